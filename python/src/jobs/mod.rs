//! Building and updating frozen indexes.

pub mod builder;
pub mod shard;
pub mod updater;
