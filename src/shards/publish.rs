//! The directory of a sharded index: what it may hold, and switching it to new shards.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::manifest::{MANIFEST, Manifest, ShardReceipt, is_shard_name};
use super::plan::ShardPlan;
use crate::disk::{self, Access, Temp, Unfinished, Wait};
use crate::error::{Error, Result};
use crate::metadata::{self, Metadata};
use crate::progress::Watcher;
use crate::stats::Kind;
use crate::target::{Replace, claim};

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
        let ours = |name| name == MANIFEST || is_shard_name(name);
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
    /// [`Error::BadShard`] for the others until it refreshes.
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
        let dir = disk::resolve(dir.as_ref())?;
        let (manifest, watcher) = (dir.join(MANIFEST), &Watcher::default());
        let temp = Temp::create(&manifest, Access::like(&manifest), Wait::Briefly(watcher))?;
        self.write_manifest(temp, &dir, false, watcher, receipts)
            .map(drop)
    }

    pub(super) fn write_manifest(
        &self,
        temp: Temp,
        dir: &Path,
        force: bool,
        watcher: &Watcher,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<Manifest> {
        let mut headers = vec![None; self.shards() as usize];
        for receipt in receipts {
            let place = headers.get_mut(receipt.shard as usize);
            let place = place.filter(|_| receipt.plan == (self.shards(), self.seed()));
            let foreign = || Error::invalid("a shard's receipt is from another plan");
            place.ok_or_else(foreign)?.get_or_insert(receipt.header);
        }
        if let Some(shard) = headers.iter().position(Option::is_none) {
            return Err(Error::invalid(format!("shard {shard} has no receipt")));
        }
        let (plan, headers) = (self.clone(), headers.into_iter().flatten().collect());
        let (metadata, path) = (Vec::new(), dir.join(MANIFEST));
        let mut manifest = Manifest {
            plan,
            headers,
            metadata,
        };
        // This waits for the previous publisher to finish removing files.
        let _claim = claim(&path, Replace::for_build(Kind::Sharded, force), watcher)?;
        let (mut current, mut common) = (HashSet::new(), Metadata::new());
        for n in 0..manifest.headers.len() {
            let shard = manifest.open_shard(dir, n)?;
            current.insert(shard.path().to_owned());
            let own = shard.metadata()?;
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
        let file = temp.publish(&path, watcher)?;
        // The index is published, and a file that stays is tried again the next time.
        for name in disk::list_dir(dir).unwrap_or_default() {
            let (path, target) = (dir.join(&name), disk::target_of_temp(&name));
            if is_shard_name(&name) && !current.contains(&path) {
                let _ = Unfinished::remove(&path);
            } else if is_shard_name(target) {
                let _ = disk::sweep(&dir.join(target), Wait::No);
            }
        }
        file.unlock();
        Ok(manifest)
    }
}
