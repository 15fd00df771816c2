//! A sharded index: a directory of frozen files, and a manifest that names them.

mod build;
pub mod dictionary;
pub mod generations;
mod history;
pub mod manifest;
pub mod names;
mod plan;
pub mod publish;
mod receipt;
mod set;
mod shard;

pub use build::{ShardBuilder, Splitter};
pub use generations::Terms;
pub use history::{Generation, Origin, history, no_generation, not_sharded};
pub use plan::{MAX_SHARDS, ShardPlan};
pub use receipt::ShardReceipt;
pub use set::Shards;
pub use shard::{Merged, Shard};
