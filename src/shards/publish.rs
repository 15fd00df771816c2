//! The directory of a sharded index: what it may hold, and switching it to new shards.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::generations::{Contents, is_part};
use super::manifest::{MANIFEST, Manifest, ShardReceipt};
use super::plan::ShardPlan;
use crate::disk::{self, Access, Temp, Wait};
use crate::error::{Error, Result};
use crate::metadata::{self, Metadata};
use crate::progress::Watcher;
use crate::stats::Kind;
use crate::target::{Replace, claim};

/// What a new generation may replace, and how many earlier ones stay.
#[derive(Clone, Copy, Debug, Default)]
pub struct Terms {
    pub force: bool,
    /// `None` leaves it to the place: none on a disk.
    pub keep: Option<u32>,
}

/// Resolves `dir`, and checks that it is missing, a sharded index or the makings of one.
pub fn check_dir(dir: &Path, force: bool, watcher: &Watcher) -> Result<PathBuf> {
    let path = disk::resolve(dir)?;
    let found = if !path.exists() {
        return Ok(path);
    } else if !path.is_dir() {
        "a file, where shards need a directory"
    } else {
        let (manifest, names) = (path.join(MANIFEST), disk::list_dir(&path)?);
        claim(&manifest, Replace::for_build(Kind::Sharded, force), watcher)?;
        // A new ext4 volume is empty but for this directory.
        let ours = |name: &OsStr| name == "lost+found" || name.to_str().is_some_and(is_part);
        if force || manifest.exists() || names.iter().all(|name| ours(disk::target_of_temp(name))) {
            return Ok(path);
        }
        "a directory with other files in it"
    };
    Err(Error::Exists { path, found })
}

impl ShardPlan {
    /// Makes the shards in `dir` an index, atomically replacing the one that was there, and
    /// then removes all other shard files in it. Of several receipts for one shard, the first
    /// counts. It reads each shard's header and metadata, and writes one small file.
    ///
    /// A reader of the old index keeps the shards that it has opened, and gets
    /// [`Error::BadShard`] for the others until it refreshes. To keep earlier generations, use
    /// [`BuildOptions::publish`](crate::BuildOptions::publish).
    ///
    /// # Errors
    /// [`Error::InvalidInput`] if a shard has no receipt, a receipt is from another plan, or two
    /// shards have different metadata;
    /// [`Error::BadShard`] if a shard's file is gone; [`Error::Exists`] if something other than
    /// an intact manifest has its name, which must then be removed; [`Error::Locked`] if another
    /// is building or publishing the index; [`Error::Io`].
    pub fn publish(
        &self,
        dir: impl AsRef<Path>,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<()> {
        self.publish_on(
            Terms::default(),
            dir.as_ref(),
            &Watcher::default(),
            receipts,
        )
    }

    pub(crate) fn publish_on(
        &self,
        terms: Terms,
        dir: &Path,
        watcher: &Watcher,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<()> {
        let dir = disk::resolve(dir)?;
        let manifest = dir.join(MANIFEST);
        let temp = Temp::create(&manifest, Access::like(&manifest), Wait::Briefly(watcher))?;
        self.write_manifest(temp, &dir, terms, watcher, receipts)
            .map(drop)
    }

    pub(super) fn write_manifest(
        &self,
        temp: Temp,
        dir: &Path,
        Terms { force, keep }: Terms,
        watcher: &Watcher,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<Manifest> {
        let (mut manifest, path) = (Manifest::of(self, receipts)?, dir.join(MANIFEST));
        // This waits for the previous publisher to finish removing files.
        let claim = claim(&path, Replace::for_build(Kind::Sharded, force), watcher)?;
        let mut common = Metadata::new();
        for n in 0..manifest.headers.len() {
            let own = manifest.open_shard(dir, n)?.metadata()?;
            if common.is_empty() {
                common = own;
            } else if !own.is_empty() && own != common {
                return Err(Error::invalid(format!(
                    "shard {n} was built with other metadata than those before it"
                )));
            }
        }
        manifest.metadata = metadata::encode(&common, &path)?;
        temp.file().write_at(0, &manifest.encode())?;
        let keep = keep.unwrap_or(0);
        let contents = match Contents::of(dir) {
            // A directory may be closed to listing, and then nothing is removed from it.
            Err(_) if keep == 0 => Contents::default(),
            contents => contents?,
        };
        let succession = contents.succession(&manifest, keep);
        if let (Some(name), Some(old)) = (succession.keep_as, contents.manifests.get(MANIFEST)) {
            let kept = dir.join(name);
            let copy = Temp::create(&kept, Access::like(&path), Wait::No)?;
            copy.file().write_at(0, &old.encode())?;
            copy.publish(watcher, || Ok(()))?;
        }
        temp.publish(watcher, || claim.check())?;
        // The index is published, and a file that stays is tried again the next time.
        for name in succession.retired.iter().chain(&succession.strays) {
            // What is unused was judged by our manifest, so that must still be the one.
            let _ = disk::remove_if(&dir.join(name), || temp.file().check_in_place().is_ok());
        }
        for name in contents.names.iter().map(OsStr::new) {
            let target = disk::target_of_temp(name);
            if target != name && target != MANIFEST && target.to_str().is_some_and(is_part) {
                disk::sweep(&dir.join(target));
            }
        }
        Ok(manifest)
    }
}
