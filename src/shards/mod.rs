//! A sharded index: a directory of frozen files, and a manifest that names them.

mod build;
pub mod generations;
pub mod manifest;
mod plan;
mod publish;
mod set;

pub use build::{ShardBuilder, Splitter};
pub use manifest::ShardReceipt;
pub use plan::{MAX_SHARDS, ShardPlan};
pub use publish::Terms;
pub use set::Shards;
