//! Where an index lies, as an update sees it.

use std::path::PathBuf;
use std::sync::Arc;

use crate::base::error::Result;
use crate::base::metadata::Metadata;
use crate::base::stats::Stats;
use crate::disk::Temp;
use crate::frozen::{Built, Dictionary, Frozen};
use crate::handles::reader::Reader;
use crate::shards::Generation;
use crate::shards::manifest::Manifest;

/// The state of the index that an update starts from.
pub struct Present {
    /// A single file counts as one shard.
    pub manifest: Arc<Manifest>,
    pub is_file: bool,
    pub number: Option<u64>,
    /// What messages call the index.
    pub label: PathBuf,
    /// The local manifest, or the single file, beside which new files are made.
    pub entry: PathBuf,
}

impl Present {
    pub fn metadata(&self) -> Result<Metadata> {
        self.manifest.metadata(&self.label)
    }

    pub fn stats(&self) -> Stats {
        match self.is_file {
            true => self.manifest.bases[0].stats(),
            false => self.manifest.stats(),
        }
    }

    pub fn move_to(&mut self, manifest: Manifest) {
        self.number = (!self.is_file).then_some(manifest.stamp.number);
        self.manifest = manifest.into();
    }
}

/// What a shard's next delta is made from.
pub struct Layer {
    /// That of its base.
    pub dictionary: Dictionary,
    pub delta: Option<Frozen>,
}

pub trait Site: Send + Sync {
    fn present(&self) -> &Present;

    /// A reader of the present state that answers for `keys`.
    fn reader(&self, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<Reader>;

    fn layers(&self, shards: &[usize]) -> Result<Vec<Layer>>;

    fn base(&self, shard: usize) -> Result<Frozen>;

    /// The manifest of a generation that can be restored.
    fn kept(&self, number: u64) -> Result<Manifest>;

    fn history(&self) -> Result<Vec<Generation>>;

    /// Where a single file's successor is to be written.
    fn successor(&mut self) -> Result<Temp>;

    /// Takes a shard's new base or delta.
    fn put(&mut self, shard: usize, built: Built) -> Result<()>;

    /// Makes all that was put durable.
    fn flush(&mut self) -> Result<()>;

    /// Makes `new` the present state, or fails with a conflict if that is no longer ours.
    fn publish(&mut self, new: Manifest) -> Result<()>;

    /// Removes what was put and is certainly not published.
    fn abandon(&mut self) {}

    /// Moves on to another writer's state, and says whether there was one.
    fn catch_up(&mut self) -> Result<bool> {
        Ok(false)
    }
}
