//! Damaged files, through every way of reading and repairing them.

#[path = "../common/mod.rs"]
mod common;

mod compound;
mod single;
