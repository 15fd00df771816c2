//! A sharded index: a directory of frozen files, and a manifest that names them.

pub mod dictionary;
pub mod generations;
mod history;
pub mod manifest;
pub mod names;
mod plan;
mod receipt;
mod set;
mod shard;

pub use generations::Terms;
pub use history::{Generation, Origin, no_generation, not_sharded};
pub use plan::{MAX_SHARDS, ShardPlan};
pub use receipt::ShardReceipt;
pub use set::Shards;
pub use shard::{Merged, Shard};
