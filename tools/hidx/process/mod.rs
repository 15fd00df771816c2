//! The process itself: its messages, exit codes, signals and threads.

pub mod failure;
pub mod interrupt;
pub mod progress;
pub mod relay;
pub mod terminal;
