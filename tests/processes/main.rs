//! The library among other processes.

#[path = "../common/mod.rs"]
mod common;

mod fork;
mod kills;
mod manners;
mod readers;
mod surroundings;
mod turns;
