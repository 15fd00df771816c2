//! The library through its public API, within one process.

#[path = "../common/mod.rs"]
mod common;

mod api;
mod bytes;
mod compat;
mod features;
mod generations;
mod last_commit;
mod loader;
mod probes;
mod repair;
mod rooms;
mod shards;
mod shared;
mod updates;
