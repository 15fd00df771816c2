//! What makes a whole index, or a new generation of one.

pub mod builder;
pub mod freeze;
pub mod loader;
pub mod repair;
pub mod shards;
pub mod spread;
mod thaw;
pub mod update;
