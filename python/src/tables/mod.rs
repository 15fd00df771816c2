//! Writing tables, and joining them.

pub mod reading;
pub mod writing;
