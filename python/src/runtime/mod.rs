//! Living within Python: the GIL, signals, exceptions, its exit, and plain values.

pub mod convert;
pub mod error;
pub mod exit;
pub mod gil;
pub mod handle;
pub mod interrupt;
