//! Building shards, one by one or all in one go.

use std::path::PathBuf;

use super::builder::BuildOptions;
use crate::base::error::{Error, Result};
use crate::base::hash::Seed;
use crate::base::pair::{Lengths, Record};
use crate::base::progress::Phase;
use crate::disk::{Spool, Temp, Wait};
use crate::frozen::{Built, Coder, Duplicates, Settings, Stage};
use crate::handles::pinned::Pinned;
use crate::handles::read_options::ReadOptions;
use crate::location::Locate;
use crate::location::publish::{Publisher, start_shard};
use crate::location::version::Version;
use crate::shards::dictionary::{Shared, WORTH_SHARING};
use crate::shards::manifest::Manifest;
use crate::shards::names::Name;
use crate::shards::{ShardPlan, ShardReceipt};

impl BuildOptions {
    /// Starts one shard of `plan` in `dir`, which is created if missing; see [`ShardPlan`].
    /// The plan, not [`shards`](Self::shards), says how many there are.
    ///
    /// # Errors
    /// As for [`create`](Self::create).
    pub fn create_shard(
        &self,
        dir: impl Locate,
        plan: &ShardPlan,
        shard: u32,
    ) -> Result<ShardBuilder> {
        let (location, shards) = (dir.locate()?, plan.shards());
        if shard >= shards {
            return Err(Error::invalid(format!(
                "a plan of {shards} shards has no shard {shard}"
            )));
        }
        let mut settings = self.settings_for(&location)?;
        self.shared.iter().for_each(|it| it.lend(&mut settings));
        let mut publisher = self.unchecked(&location, false)?;
        // Else a driver has checked, once for all its tasks.
        if self.terms.since.is_none() {
            publisher.check()?;
        }
        publisher.begin(false)?;
        Ok(ShardBuilder {
            digest: crc32fast::hash(&settings.metadata),
            stage: start(&publisher, shard, self.seed, settings.compress, settings)?,
            publisher,
            plan: plan.clone(),
            shard,
        })
    }

    /// [`ShardPlan::publish`], under [`keep`](Self::keep), [`force`](Self::force) and
    /// [`cancel_if`](Self::cancel_if).
    ///
    /// # Errors
    /// As for that.
    pub fn publish(
        &self,
        dir: impl Locate,
        plan: &ShardPlan,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<()> {
        self.published(dir, plan, receipts)?.conclude()
    }

    pub(super) fn published(
        &self,
        dir: impl Locate,
        plan: &ShardPlan,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<Publisher> {
        let mut publisher = self.unchecked(&dir.locate()?, false)?;
        let shared = self.shared.as_ref();
        let mut manifest = Manifest::of(
            plan,
            receipts,
            shared.map(|it| it.header),
            &mut publisher.terms,
        )?;
        publisher.lock(Wait::Briefly(&self.settings.watcher))?;
        // The receipts have shown that all have the same.
        if let Some(shard) = manifest.bases.iter().position(|it| it.metadata_len > 0) {
            let version = Version::of(&publisher.home, manifest.clone(), false);
            let shards = Pinned::new(&publisher.home, (version, None), &ReadOptions::new())?;
            manifest.metadata = shards.metadata_in(shard)?;
        }
        // Another attempt at publishing may have put the same dictionary there.
        publisher.has_fixed_names = true;
        put_dictionary(&mut publisher, shared)?;
        publisher.switch(&mut manifest, None).map(|()| publisher)
    }
}

impl ShardPlan {
    /// Makes the shards in `dir` an index, atomically replacing the one that was there. Of several
    /// receipts for one shard, the first counts. It writes one small file.
    ///
    /// Earlier generations stay as the index says. To keep more or fewer, use [`BuildOptions::publish`].
    ///
    /// # Errors
    /// [`Error::InvalidInput`] if a shard has no receipt, a receipt is from another plan, or two
    /// shards have different metadata;
    /// [`Error::BadShard`] if a shard's file is gone; [`Error::Exists`] if something other than
    /// an intact manifest has its name, which must then be removed; [`Error::Locked`] if another
    /// is building or publishing the index; [`Error::Conflict`] if it was updated after a shard
    /// was begun; [`Error::Io`]. [`Error::Maintenance`] means that the index is published, but an
    /// old file could not be removed.
    pub fn publish(
        &self,
        dir: impl Locate,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<()> {
        BuildOptions::new().publish(dir, self, receipts)
    }
}

/// Only a draft is compressed when it is finished.
fn start(
    publisher: &Publisher,
    shard: u32,
    seed: Option<Seed>,
    is_draft: bool,
    settings: Settings,
) -> Result<Stage> {
    // Keys were routed by one hash; the shard's own must have nothing to do with it.
    let seed = seed.map_or_else(Seed::random, |seed| seed.derive(u64::from(shard) + 1));
    let entry = &publisher.entry;
    Stage::start(
        start_shard(publisher.access(), shard)?,
        entry,
        seed,
        settings,
        is_draft,
    )
}

fn put_dictionary(publisher: &mut Publisher, shared: Option<&Shared>) -> Result<()> {
    if let Some(shared) = shared {
        let path = shared.name().within(publisher.dir());
        let temp = Temp::create(&path, publisher.access(), Wait::No)?;
        temp.file().write_at(0, shared.bytes())?;
        publisher.put(shared.name(), temp)?;
    }
    Ok(())
}

/// Builds one shard; see [`ShardPlan`] for an example.
///
/// Attempts at the same shard do not disturb each other or readers, so a failed or doubled
/// task is harmless. Dropped unfinished, it leaves no file.
pub struct ShardBuilder {
    stage: Stage,
    publisher: Publisher,
    plan: ShardPlan,
    shard: u32,
    /// Of the metadata.
    digest: u32,
}

impl ShardBuilder {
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
    pub fn finish(mut self) -> Result<ShardReceipt> {
        let built = self.stage.finish(&mut Duplicates::default());
        let Built { temp, header } =
            built.map_err(|it| it.repeated_in(&self.publisher.home.label()))?;
        self.publisher.put(Name::of(self.shard, &header), temp)?;
        self.publisher.hand_over()?;
        Ok(ShardReceipt {
            shard: self.shard,
            shards: self.plan.shards(),
            seed: self.plan.seed(),
            header,
            since: self.publisher.terms.since.unwrap_or_default(),
            digest: self.digest,
        })
    }
}

debug!(ShardBuilder, |it| dir: it.publisher.home, shard: it.shard);

/// Takes records for all shards, and builds the shards one after another.
pub struct Splitter {
    spool: Spool,
    /// What messages call the index.
    label: PathBuf,
    plan: ShardPlan,
    seed: Option<Seed>,
    pub settings: Settings,
}

impl Splitter {
    pub fn new(
        publisher: &Publisher,
        plan: ShardPlan,
        seed: Option<Seed>,
        settings: Settings,
    ) -> Self {
        Self {
            spool: settings.spool(plan.shards() as usize, &publisher.entry),
            label: publisher.home.label(),
            plan,
            seed,
            settings,
        }
    }

    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if !self.settings.has_tags {
            Lengths::check(&self.label, key, value)?;
        }
        let (flags, shard) = (0, self.plan.shard_of(key));
        self.spool
            .push_record(shard as usize, Record { flags, key, value })
    }

    /// Gives `publisher` the files of a manifest that is yet to be published.
    pub fn write(
        mut self,
        publisher: &mut Publisher,
        duplicates: &mut Duplicates,
    ) -> Result<Manifest> {
        // Progress is told by shard, not within each.
        let (watcher, count) = (self.settings.watcher.clone(), self.plan.shards());
        self.settings.watcher = watcher.quiet();
        let bytes: usize = (0..count as usize).map(|n| self.spool.size(n)).sum();
        let shares = self.settings.compress && count > 1 && bytes >= WORTH_SHARING;
        let shared = if shares {
            self.train(bytes, publisher)?
        } else {
            None
        };
        shared.iter().for_each(|it| it.lend(&mut self.settings));
        let coder = self.settings.dictionary.as_ref().map(Coder::new);
        let (is_draft, mut bases) = (self.settings.compress && !shares, Vec::new());
        for shard in 0..count {
            let mut stage = start(publisher, shard, self.seed, is_draft, self.settings.clone())?;
            stage.add_bin(coder.as_ref(), &self.spool, shard as usize)?;
            let Built { temp, header } = stage
                .finish(duplicates)
                .map_err(|it| it.repeated_in(&self.label))?;
            publisher.put(Name::of(shard, &header), temp)?;
            bases.push(header);
            watcher.report(Phase::Build, u64::from(shard) + 1, count.into())?;
        }
        put_dictionary(publisher, shared.as_ref())?;
        Ok(Manifest {
            dictionary: shared.as_ref().map(|it| it.header),
            metadata: self.settings.metadata.to_vec(),
            ..Manifest::new(self.plan, bases)
        })
    }

    /// Any shard is a fair sample of all, so the first few will do.
    #[cfg(feature = "compress")]
    fn train(&self, bytes: usize, publisher: &Publisher) -> Result<Option<Shared>> {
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
        Shared::train(&sample, seen as f64 / bytes as f64, &publisher.entry)
    }

    #[cfg(not(feature = "compress"))]
    fn train(&self, _: usize, _: &Publisher) -> Result<Option<Shared>> {
        Ok(None)
    }
}
