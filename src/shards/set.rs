//! An open sharded index. Each shard is opened when a key first needs it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::manifest::Manifest;
use super::names::MANIFEST;
use super::shard::Shard;
use crate::base::error::Result;
use crate::base::metadata::Metadata;
use crate::base::progress::{Phase, Watcher};
use crate::disk::batch::{Answer, Probe, Steps};
use crate::disk::system;
use crate::disk::{Fetches, File};
use crate::frozen::maps::LazyMaps;
use crate::frozen::{Frozen, Value};

pub struct Shards {
    pub manifest: Arc<Manifest>,
    /// The generation's, if it can be told.
    pub number: Option<u64>,
    manifest_path: PathBuf,
    /// The manifest, held open so that no other file can take its identity.
    held: Option<File>,
    pub compressed: bool,
    pub maps: LazyMaps,
    dir: PathBuf,
    opened: Vec<OnceLock<Box<Shard>>>,
    /// The file with the shared dictionary.
    lender: OnceLock<Frozen>,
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

    /// The same, as the generation of this `number`, whose manifest came from `file`.
    pub fn of(mut self, number: Option<u64>, file: Option<File>) -> Self {
        self.number = number;
        if let Some(file) = file {
            self.manifest_path = file.path().into();
            self.held = Some(file).filter(|_| system::RENAMES_OVER_OPEN_FILES);
        }
        self
    }

    pub fn new(manifest: Arc<Manifest>, dir: PathBuf) -> Self {
        Self {
            opened: manifest.bases.iter().map(|_| OnceLock::new()).collect(),
            compressed: manifest.is_compressed(),
            maps: LazyMaps::new(manifest.map_flags()),
            number: Some(manifest.stamp.number).filter(|&number| number > 0),
            manifest,
            manifest_path: dir.join(MANIFEST),
            held: None,
            dir,
            lender: OnceLock::new(),
        }
    }

    /// Takes `shard`, which has the right headers, for shard `n`, unless that is open already.
    #[cfg(feature = "remote")]
    pub fn attach(&self, n: usize, shard: Shard) {
        self.opened[n].get_or_init(|| Box::new(shard));
    }

    #[cfg(feature = "remote")]
    pub fn opened(&self, n: usize) -> Option<&Shard> {
        Some(self.opened.get(n)?.get()?)
    }

    pub fn count(&self) -> usize {
        self.opened.len()
    }

    #[inline]
    pub fn shard(&self, n: usize) -> Result<&Shard> {
        match self.opened[n].get() {
            Some(shard) => Ok(shard),
            None => self.open_shard(n),
        }
    }

    #[cold]
    fn open_shard(&self, n: usize) -> Result<&Shard> {
        let open = |file| self.manifest.open(&self.dir, file);
        let (base, delta) = (open(n)?, self.manifest.delta_of(n).map(open).transpose()?);
        let shared = self
            .manifest
            .lender_of(n)
            .map(|file| self.lender(file)?.dictionary());
        let shard = Box::new(Shard::new(base, delta, shared.transpose()?)?);
        Ok(self.opened[n].get_or_init(|| shard))
    }

    fn lender(&self, file: usize) -> Result<&Frozen> {
        if let Some(lender) = self.lender.get() {
            return Ok(lender);
        }
        let lender = self.manifest.open(&self.dir, file)?;
        Ok(self.lender.get_or_init(|| lender))
    }

    pub fn get(&self, key: &[u8]) -> Answer<'_> {
        Ok(self.find(key)?.map(Value::stored))
    }

    pub fn find(&self, key: &[u8]) -> Answer<'_, Value<'_>> {
        self.shard(self.manifest.plan.shard_of(key) as usize)?
            .find(key)
    }

    /// The last of the [`Steps`], for any shards.
    #[inline]
    pub fn finish_find<'a>(&'a self, key: &[u8], probe: &Probes<'a>) -> Answer<'a, Value<'a>> {
        let Some(Shard { base, delta }) = probe.shard else {
            return self.find(key);
        };
        if let Some(delta) = delta
            && let Some(value) = delta.finish_find(key, &probe.delta)?
        {
            return Ok((!value.is_removal()).then_some(value));
        }
        base.finish_find(key, &probe.base)
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn metadata(&self) -> Result<Metadata> {
        self.manifest.metadata(&self.manifest_path)
    }

    pub fn preload(&self, watcher: &Watcher) -> Result<()> {
        let quiet = watcher.quiet();
        self.check_each(watcher, |_, shard| {
            shard.files().try_for_each(|it| it.preload(&quiet))
        })
    }

    pub fn verify(&self, watcher: &Watcher) -> Result<()> {
        let (path, quiet) = (self.manifest_path.clone(), watcher.quiet());
        self.check_each(watcher, |n, shard| {
            shard.verify(&self.manifest, &path, n, &quiet)
        })?;
        (self.lender.get()).map_or(Ok(()), |lender| lender.verify(&quiet, |_| false))
    }

    fn check_each(
        &self,
        watcher: &Watcher,
        check: impl Fn(usize, &Shard) -> Result<()>,
    ) -> Result<()> {
        for n in 0..self.count() {
            check(n, self.shard(n)?)?;
            watcher.report(Phase::Check, n as u64 + 1, self.count() as u64)?;
        }
        Ok(())
    }
}

/// A lookup under way in a shard's two files at once.
#[derive(Clone, Copy, Default)]
pub struct Probes<'a> {
    /// `None` if it failed to open.
    shard: Option<&'a Shard>,
    base: Probe,
    delta: Probe,
}

impl<'a> Steps<'a> for &'a Shards {
    type Probe = Probes<'a>;

    #[inline]
    fn start(self, key: &[u8], fetches: &mut Fetches) -> Probes<'a> {
        let Ok(shard) = self.shard(self.manifest.plan.shard_of(key) as usize) else {
            return Probes::default();
        };
        Probes {
            shard: Some(shard),
            base: shard.base.start(key, fetches),
            delta: shard
                .delta
                .as_ref()
                .map(|it| it.start(key, fetches))
                .unwrap_or_default(),
        }
    }

    #[inline]
    fn find_slot(self, probe: &mut Probes<'a>, fetches: &mut Fetches) {
        if let Some(Shard { base, delta }) = probe.shard {
            base.find_slot(&mut probe.base, fetches);
            delta
                .iter()
                .for_each(|it| it.find_slot(&mut probe.delta, fetches));
        }
    }

    #[inline]
    fn find_record(self, probe: &Probes<'a>, fetches: &mut Fetches) {
        if let Some(Shard { base, delta }) = probe.shard {
            base.find_record(&probe.base, fetches);
            delta
                .iter()
                .for_each(|it| it.find_record(&probe.delta, fetches));
        }
    }

    #[inline]
    fn finish(self, key: &[u8], probe: &Probes<'a>) -> Answer<'a> {
        Ok(self.finish_find(key, probe)?.map(Value::stored))
    }
}
