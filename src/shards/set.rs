//! An open sharded index. Each shard is opened when a key first needs it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::manifest::{MANIFEST, Manifest};
use crate::batch::{Answer, Probe, Steps};
use crate::disk::{Fetches, File};
use crate::error::Result;
use crate::frozen::{Frozen, Value};
use crate::metadata::Metadata;
use crate::progress::{Phase, Watcher};

pub struct Shards {
    pub manifest: Arc<Manifest>,
    /// The manifest's, held open so that no other file can take its identity.
    file: Option<File>,
    pub compressed: bool,
    dir: PathBuf,
    opened: Vec<OnceLock<Box<Frozen>>>,
}

impl Shards {
    /// The file to open for the index at `path`: its manifest if it has one, or else itself.
    pub fn entry_point(path: &Path) -> PathBuf {
        let manifest = path.join(MANIFEST);
        if manifest.exists() {
            manifest
        } else {
            path.into()
        }
    }

    /// Reads only the manifest.
    pub fn open(file: File) -> Result<Self> {
        let manifest = Manifest::read(&file)?;
        // A link to the directory may be repointed before the last shard is opened.
        let dir = crate::disk::resolve(file.path().parent().unwrap_or(file.path()))?;
        Ok(Self {
            file: Some(file),
            ..Self::new(Arc::new(manifest), dir)
        })
    }

    pub fn new(manifest: Arc<Manifest>, dir: PathBuf) -> Self {
        Self {
            opened: manifest.headers.iter().map(|_| OnceLock::new()).collect(),
            compressed: manifest.is_compressed(),
            manifest,
            file: None,
            dir,
        }
    }

    /// Takes `file`, which has its header, for shard `n`, unless that is open already.
    #[cfg(feature = "remote")]
    pub fn attach(&self, n: usize, file: Frozen) {
        self.opened[n].get_or_init(|| Box::new(file));
    }

    #[inline(always)]
    pub fn opened(&self, n: usize) -> Option<&Frozen> {
        Some(self.opened.get(n)?.get()?)
    }

    fn manifest_path(&self) -> PathBuf {
        match &self.file {
            Some(file) => file.path().into(),
            None => self.dir.join(MANIFEST),
        }
    }

    pub fn count(&self) -> usize {
        self.opened.len()
    }

    #[inline]
    pub fn shard(&self, n: usize) -> Result<&Frozen> {
        match self.opened[n].get() {
            Some(shard) => Ok(shard),
            None => self.open_shard(n),
        }
    }

    #[cold]
    fn open_shard(&self, n: usize) -> Result<&Frozen> {
        let shard = Box::new(self.manifest.open_shard(&self.dir, n)?);
        Ok(self.opened[n].get_or_init(|| shard))
    }

    pub fn get(&self, key: &[u8]) -> Answer<'_> {
        self.shard(self.manifest.plan.shard_of(key) as usize)?
            .get(key)
    }

    pub fn find(&self, key: &[u8]) -> Answer<'_, Value<'_>> {
        self.shard(self.manifest.plan.shard_of(key) as usize)?
            .find(key)
    }

    /// The last of the [`Steps`], for any shards.
    #[inline]
    pub fn finish_find(&self, key: &[u8], probe: &Probe) -> Answer<'_, Value<'_>> {
        match self.of(probe) {
            Some(file) => file.finish_find(key, probe),
            None => self.find(key),
        }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn metadata(&self) -> Result<Metadata> {
        self.manifest.metadata(&self.manifest_path())
    }

    pub fn keys(&self) -> u64 {
        self.manifest.headers.iter().map(|header| header.keys).sum()
    }

    pub fn preload(&self, watcher: &Watcher) -> Result<()> {
        self.check_each(watcher, |_, shard| shard.preload(&watcher.quiet()))
    }

    pub fn verify(&self, watcher: &Watcher) -> Result<()> {
        let (path, quiet) = (self.manifest_path(), watcher.quiet());
        self.check_each(watcher, |n, shard| {
            self.manifest.verify_shard(&path, n, shard, &quiet)
        })
    }

    fn check_each(
        &self,
        watcher: &Watcher,
        check: impl Fn(u32, &Frozen) -> Result<()>,
    ) -> Result<()> {
        for n in 0..self.count() {
            check(n as u32, self.shard(n)?)?;
            watcher.report(Phase::Check, n as u64 + 1, self.count() as u64)?;
        }
        Ok(())
    }

    /// The shard of a probe, unless it failed to open.
    #[inline(always)]
    fn of(&self, probe: &Probe) -> Option<&Frozen> {
        self.opened(probe.shard as usize)
    }
}

impl<'a> Steps<'a> for &'a Shards {
    #[inline]
    fn start(self, key: &[u8], fetches: &mut Fetches) -> Probe {
        let shard = self.manifest.plan.shard_of(key);
        let (probe, shard) = match self.shard(shard as usize) {
            Ok(file) => (file.start(key, fetches), shard),
            Err(_) => (Probe::default(), u32::MAX),
        };
        Probe { shard, ..probe }
    }

    #[inline]
    fn find_slot(self, probe: &mut Probe, fetches: &mut Fetches) {
        if let Some(file) = self.of(probe) {
            file.find_slot(probe, fetches);
        }
    }

    #[inline]
    fn find_record(self, probe: &Probe, fetches: &mut Fetches) {
        if let Some(file) = self.of(probe) {
            file.find_record(probe, fetches);
        }
    }

    #[inline]
    fn finish(self, key: &[u8], probe: &Probe) -> Answer<'a> {
        match self.of(probe) {
            Some(file) => file.finish(key, probe),
            None => self.get(key),
        }
    }
}
