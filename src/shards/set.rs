//! An open sharded index. Each shard is opened when a key first needs it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::files::Packs;
use super::manifest::Manifest;
use super::names::MANIFEST;
use super::shard::{Probes, Shard};
use crate::base::error::Result;
use crate::base::metadata::Metadata;
use crate::base::progress::{Phase, Watcher};
use crate::disk::batch::{Answer, Steps};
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
    opened: Vec<OnceLock<Shard>>,
    packs: Packs,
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
            packs: manifest.packs(),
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
        self.opened[n].get_or_init(|| shard);
    }

    #[cfg(feature = "remote")]
    pub fn opened(&self, n: usize) -> Option<&Shard> {
        self.opened.get(n)?.get()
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

    /// One of the manifest's files, by itself.
    pub fn open(&self, file: usize) -> Result<Frozen> {
        self.manifest.open(&self.dir, file, &self.packs)
    }

    #[cold]
    fn open_shard(&self, n: usize) -> Result<&Shard> {
        let open = |file| self.open(file);
        let files: Vec<_> = self.manifest.files_of(n).map(open).collect::<Result<_>>()?;
        let shared = self
            .manifest
            .lender_of(n)
            .map(|file| self.lender(file)?.dictionary());
        let shard = Shard::new(files, shared.transpose()?)?;
        Ok(self.opened[n].get_or_init(|| shard))
    }

    fn lender(&self, file: usize) -> Result<&Frozen> {
        if let Some(lender) = self.lender.get() {
            return Ok(lender);
        }
        let lender = self.open(file)?;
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
    pub fn finish_find<'a>(
        &'a self,
        key: &[u8],
        (shard, probes): &(Option<&'a Shard>, Probes),
    ) -> Answer<'a, Value<'a>> {
        match shard {
            Some(shard) => Ok(shard.finish_find(key, probes)?.map(|it| it.1)),
            None => self.find(key),
        }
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
            shard.files.iter().try_for_each(|it| it.preload(&quiet))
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

impl<'a> Steps<'a> for &'a Shards {
    /// There is no shard if it failed to open.
    type Probe = (Option<&'a Shard>, Probes);

    #[inline]
    fn start(self, key: &[u8], fetches: &mut Fetches) -> Self::Probe {
        match self.shard(self.manifest.plan.shard_of(key) as usize) {
            Ok(shard) => (Some(shard), shard.start(key, fetches)),
            Err(_) => Default::default(),
        }
    }

    #[inline]
    fn choose_file(self, (shard, probes): &mut Self::Probe) {
        shard.iter().for_each(|it| it.choose_file(probes));
    }

    #[inline]
    fn enter_file(self, key: &[u8], (shard, probes): &mut Self::Probe, fetches: &mut Fetches) {
        shard
            .iter()
            .for_each(|it| it.enter_file(key, probes, fetches));
    }

    #[inline]
    fn find_slot(self, (shard, probes): &mut Self::Probe, fetches: &mut Fetches) {
        shard.iter().for_each(|it| it.find_slot(probes, fetches));
    }

    #[inline]
    fn find_record(self, (shard, probes): &Self::Probe, fetches: &mut Fetches) {
        shard.iter().for_each(|it| it.find_record(probes, fetches));
    }

    #[inline]
    fn finish(self, key: &[u8], probe: &Self::Probe) -> Answer<'a> {
        Ok(self.finish_find(key, probe)?.map(Value::stored))
    }
}
