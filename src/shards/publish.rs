//! The directory of a sharded index: what it may hold, and switching it to new shards.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::dictionary::Shared;
use super::generations::{Contents, STRAY_AGE, Terms, millis, written};
use super::manifest::{MISSING, Manifest};
use super::names::{MANIFEST, Name};
use super::plan::ShardPlan;
use super::receipt::ShardReceipt;
use crate::base::error::{Error, Result};
use crate::base::header::LEN;
use crate::base::metadata::{self, Metadata};
use crate::base::progress::Watcher;
use crate::base::stats::Kind;
use crate::disk::{self, Access, File, Temp, Wait};
use crate::location::target::{Replace, claim};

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
        let ours =
            |name: &OsStr| name == "lost+found" || name.to_str().and_then(Name::parse).is_some();
        if force || manifest.exists() || names.iter().all(|name| ours(disk::target_of_temp(name))) {
            return Ok(path);
        }
        "a directory with other files in it"
    };
    Err(Error::Exists { path, found })
}

/// See [`Terms::since`].
pub fn last_change(dir: &Path) -> u64 {
    let read = |file: File| Ok(Manifest::last_change(file.read_at(0, &mut [0; LEN])?));
    File::open(&dir.join(MANIFEST), false)
        .and_then(read)
        .unwrap_or(0)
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
    /// is building or publishing the index; [`Error::Conflict`] if it was updated after a shard
    /// was begun; [`Error::Io`].
    pub fn publish(
        &self,
        dir: impl AsRef<Path>,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<()> {
        self.publish_on(
            Terms::default(),
            dir.as_ref(),
            None,
            &Watcher::default(),
            receipts,
        )
    }

    pub(crate) fn publish_on(
        &self,
        terms: Terms,
        dir: &Path,
        shared: Option<&Shared>,
        watcher: &Watcher,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<()> {
        let dir = disk::resolve(dir)?;
        let manifest = dir.join(MANIFEST);
        let temp = Temp::create(&manifest, Access::like(&manifest), Wait::Briefly(watcher))?;
        self.write_manifest(temp, &dir, terms, shared, watcher, receipts)
            .map(drop)
    }

    pub(super) fn write_manifest(
        &self,
        temp: Temp,
        dir: &Path,
        mut terms: Terms,
        shared: Option<&Shared>,
        watcher: &Watcher,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<Manifest> {
        let mut manifest = Manifest::of(self, receipts, shared.map(|it| it.header), &mut terms)?;
        let mut common = Metadata::new();
        for n in 0..manifest.count() {
            let own = manifest.open(dir, n)?.metadata()?;
            if common.is_empty() {
                common = own;
            } else if !own.is_empty() && own != common {
                return Err(Error::invalid(format!(
                    "shard {n} was built with other metadata than those before it"
                )));
            }
        }
        manifest.metadata = metadata::encode(&common, &dir.join(MANIFEST))?;
        shared.map_or(Ok(()), |it| it.write(dir, &temp, watcher))?;
        switch(&temp, dir, &mut manifest, None, terms, watcher).map(|()| manifest)
    }
}

/// Stamps `new`, publishes it through `temp`, and removes what is no longer needed. It is a build,
/// or else was made from `parent`.
pub fn switch(
    temp: &Temp,
    dir: &Path,
    new: &mut Manifest,
    parent: Option<&Manifest>,
    terms: Terms,
    watcher: &Watcher,
) -> Result<()> {
    let path = dir.join(MANIFEST);
    // This waits for the previous publisher to finish removing files.
    let claim = claim(
        &path,
        Replace::for_build(Kind::Sharded, terms.force),
        watcher,
    )?;
    for (file, header) in new.files() {
        let path = new.name(file, header).within(dir);
        path.metadata()
            .map_err(|_| new.bad_file(file, &path, MISSING))?;
    }
    let listed = Contents::listed(dir).and_then(|contents| {
        let kept = contents.worth_reading(terms);
        contents.reading(dir, &kept)
    });
    let contents = match listed {
        // A directory may be closed to listing, and then nothing is removed from it.
        Err(_) if terms.keep.unwrap_or(0) == 0 && terms.keep_for.is_zero() => {
            Contents::default().reading(dir, &[])?
        }
        contents => contents?,
    };
    let mut succession = contents.succession(new, parent, terms, dir)?;
    temp.file().write_at(0, &new.encode())?;
    if let Some((name, bytes)) = succession.copy {
        let copy = Temp::create(&dir.join(name), Access::like(&path), Wait::No)?;
        copy.file().write_at(0, &bytes)?;
        copy.publish(watcher, || Ok(()))?;
    }
    temp.publish(watcher, || claim.check())?;
    if parent.is_some() {
        // Builders of single shards take no lock, but whoever writes a delta has the one we hold.
        let is_old = |time| time < millis(SystemTime::now()).saturating_sub(STRAY_AGE);
        succession.strays.retain(|name| {
            matches!(Name::parse(name), Some(Name::Delta(..)))
                || written(&dir.join(name)).is_some_and(is_old)
        });
    }
    // The index is published, and a file that stays is tried again the next time.
    for name in succession.retired.iter().chain(&succession.strays) {
        // What is unused was judged by our manifest, so that must still be the one.
        let _ = disk::remove_if(&dir.join(name), || temp.file().check_in_place().is_ok());
    }
    for name in contents.names.keys().map(OsStr::new) {
        let target = disk::target_of_temp(name);
        if target != name && target != MANIFEST && target.to_str().and_then(Name::parse).is_some() {
            disk::sweep(&dir.join(target));
        }
    }
    Ok(())
}
