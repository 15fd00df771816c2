//! What Spark's driver passes to its tasks: the generation that it saw, and a shared dictionary.

use std::path::Path;
use std::sync::Arc;

use crate::base::error::Result;
use crate::base::header;
use crate::base::stats::Kind;
use crate::handles::reader::Reader;
use crate::jobs::builder::BuildOptions;
use crate::shards::dictionary::Shared;
use crate::shards::manifest::Manifest;
pub use crate::shards::names::MANIFEST;
use crate::shards::{ShardPlan, Shards};

/// How much of a file [`kind_of`] needs. A frozen file's header has a digest of the content, so
/// these bytes also tell one version of it from another.
pub const HEADER_LEN: usize = header::LEN;

/// The kind of index whose file starts with `head`. Errors call it `path`.
pub fn kind_of(head: &[u8], path: impl AsRef<Path>) -> Result<Kind> {
    Ok(header::decode(head, path.as_ref(), 0)?.kind)
}

/// One state of a sharded index: the content of a manifest.
pub struct Generation(Arc<Manifest>);

impl Generation {
    /// Decodes and checks a manifest. Errors call it `path`.
    pub fn from_bytes(bytes: &[u8], path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self(Arc::new(Manifest::decode(bytes, path.as_ref())?)))
    }

    /// What sends a key to its shard.
    pub fn plan(&self) -> &ShardPlan {
        &self.0.plan
    }

    /// A reader of the shards in `dir`. It touches no file until a key needs one.
    pub fn open(&self, dir: impl AsRef<Path>) -> Reader {
        Reader::of_shards(Shards::new(self.0.clone(), dir.as_ref().into()))
    }
}

/// Trains the dictionary for shards that are built one by one.
#[cfg(feature = "compress")]
pub struct Trainer(crate::frozen::Sample);

#[cfg(feature = "compress")]
impl Trainer {
    /// With room for the largest sample.
    pub fn new(options: &BuildOptions) -> Self {
        Self(crate::frozen::Sample::new(
            &options.settings,
            usize::MAX,
            crate::base::hash::Seed::random(),
        ))
    }

    /// Shows it a record.
    pub fn see(&mut self, key: &[u8], value: &[u8]) {
        self.0.see(crate::base::pair::Record {
            flags: 0,
            key,
            value,
        });
    }

    /// The dictionary's file, if one is worth having. It has seen this `share` of the records.
    pub fn finish(self, share: f64) -> Result<Option<Vec<u8>>> {
        if (self.0.total as f64) < share * crate::shards::dictionary::WORTH_SHARING as f64 {
            return Ok(None);
        }
        let shared = Shared::train(&self.0, share, &std::env::temp_dir().join("dictionary"))?;
        Ok(shared.map(|it| it.bytes().into()))
    }
}

/// Has the shards of `options` borrow what [`Trainer`] gave, and their publisher write it.
pub fn with_dictionary(mut options: BuildOptions, file: Vec<u8>) -> Result<BuildOptions> {
    options.shared = Some(Shared::of(file)?);
    Ok(options)
}

/// What a build that begins now must know in order not to replace a later update.
pub fn last_change(dir: &Path) -> u64 {
    crate::shards::publish::last_change(dir)
}

/// Has a build count as begun when [`last_change`] gave this.
pub fn begun_at(mut options: BuildOptions, last_change: u64) -> BuildOptions {
    options.terms.since = Some(last_change);
    options
}
