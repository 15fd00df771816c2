//! For Spark's tasks, which read the generation that their driver saw, whichever is published.

use std::path::Path;
use std::sync::Arc;

use crate::error::Result;
use crate::header;
use crate::reader::Reader;
pub use crate::shards::manifest::MANIFEST;
use crate::shards::manifest::Manifest;
use crate::shards::{ShardPlan, Shards};
use crate::stats::Kind;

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
