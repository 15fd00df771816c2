//! Building shards, one by one or all in one go.

use std::fmt;
use std::path::{Path, PathBuf};

use super::dictionary::{Shared, WORTH_SHARING};
use super::generations::Terms;
use super::manifest::Manifest;
use super::names::{MANIFEST, Name, attempt};
use super::plan::ShardPlan;
use super::publish::{check_dir, last_change};
use super::receipt::ShardReceipt;
use crate::base::error::{Error, Result};
use crate::base::hash::Seed;
use crate::base::pair::{Lengths, Record};
use crate::base::progress::Phase;
use crate::disk::{self, Access, Spool, Temp, Wait};
use crate::frozen::{Built, Coder, Duplicates, Settings, Stage};

/// Builds one shard; see [`ShardPlan`] for an example.
///
/// Attempts at the same shard do not disturb each other or readers, so a failed or doubled
/// task is harmless. Dropped unfinished, it leaves no file.
pub struct ShardBuilder {
    stage: Stage,
    dir: PathBuf,
    plan: ShardPlan,
    shard: u32,
    /// See [`Terms::since`].
    since: u64,
}

impl ShardBuilder {
    /// `dir` is resolved, and [`check_dir`] has passed it.
    fn new(
        dir: &Path,
        plan: &ShardPlan,
        shard: u32,
        seed: Option<Seed>,
        settings: Settings,
        is_draft: bool,
    ) -> Result<Self> {
        // Keys were routed by one hash; the shard's own must have nothing to do with it.
        let seed = seed.map_or_else(Seed::random, |seed| seed.derive(u64::from(shard) + 1));
        let model = dir.join(MANIFEST);
        let temp = Temp::create(&attempt(dir, shard), Access::like(&model), Wait::No)?;
        Ok(Self {
            stage: Stage::start(temp, &model, seed, settings, is_draft)?,
            since: u64::MAX,
            dir: dir.into(),
            plan: plan.clone(),
            shard,
        })
    }

    pub(crate) fn create(
        dir: &Path,
        terms: Terms,
        plan: &ShardPlan,
        shard: u32,
        seed: Option<Seed>,
        settings: Settings,
    ) -> Result<Self> {
        if shard >= plan.shards() {
            let shards = plan.shards();
            return Err(Error::invalid(format!(
                "a plan of {shards} shards has no shard {shard}"
            )));
        }
        let dir = check_dir(dir, terms.force, &settings.watcher)?;
        disk::create_dir(&dir)?;
        // Even if another made it: that one may have been killed before its sync.
        disk::sync_parent(&dir, "shard directory")?;
        let (since, is_draft) = (
            terms.since.unwrap_or_else(|| last_change(&dir)),
            settings.compress,
        );
        Self::new(&dir, plan, shard, seed, settings, is_draft).map(|it| Self { since, ..it })
    }

    /// Adds a record, at the cost of [`Builder::insert`](crate::Builder::insert) and one hash.
    ///
    /// # Errors
    /// [`Error::InvalidInput`] if the key belongs to another shard; otherwise as for
    /// [`Builder::insert`](crate::Builder::insert).
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (ours, theirs) = (self.shard, self.plan.shard_of(&key));
        if theirs != ours {
            return Err(Error::invalid(format!(
                "a key of shard {theirs} was given to shard {ours}"
            )));
        }
        self.stage.insert(key.as_ref(), value.as_ref())
    }

    /// Writes the shard durably, at the cost of [`Builder::finish`](crate::Builder::finish).
    /// Readers see it once its receipt is published.
    ///
    /// # Errors
    /// As for [`Builder::finish`](crate::Builder::finish).
    pub fn finish(self) -> Result<ShardReceipt> {
        self.finish_into(&mut Duplicates::default(), None)
    }

    /// The file goes if `manifest` is never published, unless the same shard was there before.
    fn finish_into(
        self,
        duplicates: &mut Duplicates,
        manifest: Option<&Temp>,
    ) -> Result<ShardReceipt> {
        let watcher = self.stage.watcher().clone();
        let Built { temp, header } = self.stage.finish(duplicates)?;
        let path = Name::of(self.shard, &header).within(&self.dir);
        if let Some(manifest) = manifest.filter(|_| !path.exists()) {
            manifest.answer_for(&path)?;
        }
        // Another attempt may put the same bytes there next. Publishing checks what is there.
        temp.put_in_place(&path, &watcher, || Ok(()))?;
        disk::sync_parent(&path, "new name")?;
        Ok(ShardReceipt {
            shard: self.shard,
            shards: self.plan.shards(),
            seed: self.plan.seed(),
            header,
            since: self.since,
        })
    }
}

impl fmt::Debug for ShardBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("ShardBuilder");
        out.field("dir", &self.dir).field("shard", &self.shard);
        out.finish_non_exhaustive()
    }
}

/// Takes records for all shards, and builds the shards one after another.
pub struct Splitter {
    spool: Spool,
    /// The next manifest. Holding it keeps out updates, and other builders of the whole index.
    temp: Temp,
    dir: PathBuf,
    terms: Terms,
    plan: ShardPlan,
    seed: Option<Seed>,
    settings: Settings,
}

impl Splitter {
    pub fn create(
        dir: &Path,
        terms: Terms,
        plan: ShardPlan,
        seed: Option<Seed>,
        settings: Settings,
    ) -> Result<Self> {
        let dir = check_dir(dir, terms.force, &settings.watcher)?;
        let (is_new, manifest) = (disk::create_dir(&dir)?, dir.join(MANIFEST));
        let temp = Temp::create(&manifest, Access::like(&manifest), Wait::No);
        if is_new {
            match &temp {
                Ok(temp) => temp.answer_for(&dir)?,
                Err(_) => disk::remove_dir(&dir),
            }
        }
        let temp = temp?;
        disk::sync_parent(&dir, "shard directory")?;
        Ok(Self {
            spool: settings.spool(plan.shards() as usize, &manifest),
            temp,
            dir,
            terms,
            plan,
            seed,
            settings,
        })
    }

    pub fn path(&self) -> &Path {
        &self.dir
    }

    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        Lengths::check(&self.dir, key, value)?;
        let (flags, shard) = (0, self.plan.shard_of(key));
        self.spool
            .push_record(shard as usize, Record { flags, key, value })
    }

    pub fn finish(mut self, duplicates: &mut Duplicates) -> Result<Manifest> {
        // Progress is told by shard, not within each.
        let (watcher, count) = (self.settings.watcher.clone(), self.plan.shards());
        self.settings.watcher = watcher.quiet();
        let bytes: usize = (0..count as usize).map(|n| self.spool.size(n)).sum();
        let shares = self.settings.compress && count > 1 && bytes >= WORTH_SHARING;
        let shared = if shares { self.train(bytes)? } else { None };
        shared.iter().for_each(|it| it.lend(&mut self.settings));
        let coder = self.settings.dictionary.as_ref().map(Coder::new);
        let (is_draft, mut receipts) = (self.settings.compress && !shares, Vec::new());
        for shard in 0..count {
            let (settings, bin) = (self.settings.clone(), shard as usize);
            let mut builder =
                ShardBuilder::new(&self.dir, &self.plan, shard, self.seed, settings, is_draft)?;
            builder.stage.add_bin(coder.as_ref(), &self.spool, bin)?;
            receipts.push(builder.finish_into(duplicates, Some(&self.temp))?);
            watcher.report(Phase::Build, u64::from(shard) + 1, count.into())?;
        }
        let (temp, terms) = (self.temp, self.terms);
        (self.plan).write_manifest(temp, &self.dir, terms, shared.as_ref(), &watcher, receipts)
    }

    /// Any shard is a fair sample of all, so the first few will do.
    #[cfg(feature = "compress")]
    fn train(&self, bytes: usize) -> Result<Option<Shared>> {
        let seed = self.seed.map_or_else(Seed::random, |seed| seed.derive(0));
        let (mut sample, mut seen) = (crate::frozen::Sample::new(&self.settings, bytes, seed), 0);
        for bin in 0..self.plan.shards() as usize {
            self.spool.read(bin, |records| {
                Record::each(records).for_each(|record| sample.see(record));
                self.settings.watcher.check()
            })?;
            seen += self.spool.size(bin);
            if seen >= 4 * sample.wanted {
                break;
            }
        }
        Shared::train(&sample, seen as f64 / bytes as f64, self.temp.file().path())
    }

    #[cfg(not(feature = "compress"))]
    fn train(&self, _: usize) -> Result<Option<Shared>> {
        Ok(None)
    }
}
