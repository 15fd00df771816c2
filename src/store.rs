//! For keeping a sharded index where this library cannot reach, as in an object store.
//!
//! The caller moves the bytes, and these items supply the format and the rules. To write: build
//! each shard on local disk, upload it under its file name, and then put a [`Generation`] as
//! [`MANIFEST`], with what its [`Succession`] asks. To read: fetch the manifest, and then each
//! shard before the first key that needs it.
//!
//! ```
//! use hidx::store::{Generation, MANIFEST};
//! # let scratch = tempfile::tempdir()?;
//! # let dir = scratch.path().join("colours");
//! # let mut builder = hidx::BuildOptions::new().shards(4).create(&dir)?;
//! # builder.insert("red", "#f00")?;
//! # builder.finish()?;
//! # let download = |name: &str| dir.join(name);
//! let generation = Generation::from_bytes(&std::fs::read(download(MANIFEST))?, MANIFEST)?;
//! let reader = generation.open("colours");
//!
//! let shard = generation.plan().shard_of("red");
//! let (name, _size) = generation.files().nth(shard as usize).unwrap();
//! reader.attach_shard(shard, std::fs::File::open(download(&name))?)?;
//! assert_eq!(reader.get("red")?, Some(&b"#f00"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::reader::Reader;
use crate::shards::generations::Contents;
pub use crate::shards::generations::{Succession, is_manifest_name, is_part};
pub use crate::shards::manifest::MANIFEST;
use crate::shards::manifest::Manifest;
use crate::shards::{ShardPlan, ShardReceipt, Shards};
use crate::stats::Kind;
use crate::{header, metadata};

/// How much of a file [`kind_of`] needs. A frozen file's header has a digest of the content, so
/// these bytes also tell one version of it from another.
pub const HEADER_LEN: usize = header::LEN;

/// The kind of index whose file starts with `head`. Errors call it `path`.
///
/// # Errors
/// Those of [`Reader::open`] for such a header.
pub fn kind_of(head: &[u8], path: impl AsRef<Path>) -> Result<Kind> {
    Ok(header::decode(head, path.as_ref(), 0)?.kind)
}

/// One state of a sharded index: the content of a manifest. Clones share it.
#[derive(Clone)]
pub struct Generation(Arc<Manifest>);

impl Generation {
    /// The generation of these shards, which were built with this `metadata`.
    ///
    /// # Errors
    /// [`Error::InvalidInput`] as for [`ShardPlan::publish`], though a receipt tells only the
    /// length of its shard's metadata.
    pub fn new(
        plan: &ShardPlan,
        receipts: impl IntoIterator<Item = ShardReceipt>,
        metadata: &BTreeMap<String, String>,
    ) -> Result<Self> {
        let mut manifest = Manifest::of(plan, receipts)?;
        manifest.metadata = metadata::encode(metadata, Path::new(MANIFEST))?;
        let fits = |len| len == 0 || len == manifest.metadata.len();
        if let Some(n) = manifest.headers.iter().position(|h| !fits(h.metadata_len)) {
            let reason = format!("shard {n} was built with other metadata");
            return Err(Error::invalid(reason));
        }
        Ok(Self(Arc::new(manifest)))
    }

    /// Decodes and checks a manifest. Errors call it `path`.
    ///
    /// # Errors
    /// Those of [`Reader::open`] for such a manifest.
    pub fn from_bytes(bytes: &[u8], path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self(Arc::new(Manifest::decode(bytes, path.as_ref())?)))
    }

    /// The manifest.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.encode()
    }

    /// What sends a key to its shard.
    pub fn plan(&self) -> &ShardPlan {
        &self.0.plan
    }

    /// The file name and the size in bytes of each shard, in order. The names are made of
    /// numbers, so that even a forged manifest cannot lead out of a directory.
    pub fn files(&self) -> impl Iterator<Item = (String, u64)> {
        let sizes = self.0.headers.iter().map(|h| h.stats().file_bytes);
        self.0.shard_names().zip(sizes)
    }

    /// A reader of this generation, whichever is published. It touches no file until a key needs
    /// a shard that was not [attached](Reader::attach_shard), and then looks for it in `dir`.
    pub fn open(&self, dir: impl AsRef<Path>) -> Reader {
        Reader::of_shards(Shards::new(self.0.clone(), dir.as_ref().into()))
    }

    /// How to publish this generation and `keep` so many earlier ones, in a directory that has
    /// these `names`. `manifests` has what it holds under the names that [`is_manifest_name`]
    /// accepts. If a kept one is left out of them, nothing is removed.
    pub fn succession(
        &self,
        names: impl IntoIterator<Item = String>,
        manifests: impl IntoIterator<Item = (String, Generation)>,
        keep: u32,
    ) -> Succession {
        let manifests = manifests.into_iter().filter(|it| is_manifest_name(&it.0));
        let contents = Contents {
            names: names.into_iter().collect(),
            manifests: (manifests.map(|(name, it)| (name, Arc::unwrap_or_clone(it.0)))).collect(),
            ..Contents::default()
        };
        contents.succession(&self.0, keep)
    }
}

impl fmt::Debug for Generation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Generation");
        out.field("plan", self.plan()).finish_non_exhaustive()
    }
}
