//! A sharded index: a directory of frozen files, and a manifest that names them.
//!
//! `set` and `shard` read one generation. `contents` tells which generations a directory has,
//! `succession` stamps a new one, and `cleanup` says what then goes. Those three do no I/O, so
//! their rules hold for disks and stores alike.

pub mod cleanup;
pub mod contents;
pub mod delta;
pub mod dictionary;
pub mod files;
mod history;
pub mod manifest;
pub mod names;
mod plan;
mod receipt;
mod set;
mod shard;
pub mod succession;

pub use history::{Generation, Origin, no_generation, not_sharded};
pub use plan::{MAX_SHARDS, ShardPlan};
pub use receipt::ShardReceipt;
pub use set::Shards;
pub use shard::{Merged, Probes, Shard};
pub use succession::Terms;
