//! The records of one update, in two nameless frozen files.

use std::path::Path;

use super::Recode;
use super::policy::Load;
use crate::base::error::{Error, Result, Shown, shown};
use crate::disk::Spool;
use crate::frozen::{Duplicates, Frozen, OnDuplicate, Settings, Stage};
use crate::shards::ShardPlan;

pub struct Gatherer {
    pub upserts: Stage,
    /// Their values are empty.
    pub removals: Stage,
}

/// No key is in both files.
pub struct Changes {
    pub upserts: Frozen,
    pub removals: Frozen,
    pub duplicates: Duplicates,
    /// For each shard, the upserted values that a snapshot has found there already.
    pub equal: Vec<u64>,
}

/// Each shard's upserts are in the bin of its number, and its removals as many bins later as
/// there are shards.
pub struct Sorted {
    pub spool: Spool,
    pub loads: Vec<Load>,
}

impl Gatherer {
    pub fn new(beside: &Path, settings: &Settings) -> Result<Self> {
        let mut settings = settings.clone();
        settings.watcher = settings.watcher.quiet();
        let upserts = Stage::nameless(beside, settings.clone())?;
        settings.on_duplicate = OnDuplicate::Last;
        Ok(Self {
            upserts,
            removals: Stage::nameless(beside, settings)?,
        })
    }

    /// The same, with what `recode` makes of each value.
    pub fn recoded(mut self, beside: &Path, recode: &Recode) -> Result<Self> {
        let mut new = Stage::nameless(beside, self.upserts.settings_mut().clone())?;
        // Repeated keys are settled at the end.
        self.upserts.settings_mut().on_duplicate = OnDuplicate::All;
        let (old, mut value) = (
            self.upserts.finish(&mut Duplicates::default())?.open()?,
            Vec::new(),
        );
        for pair in old.pairs() {
            let (key, old) = pair?;
            recode(old.stored(), &mut value)?;
            new.insert(key, &value)?;
        }
        let removals = self.removals;
        Ok(Self {
            upserts: new,
            removals,
        })
    }

    /// Errors call the index `path`, and put `note` after a key.
    pub fn finish(self, path: &Path, note: &str) -> Result<Changes> {
        let mut duplicates = Duplicates::default();
        let upserts = self.upserts.finish(&mut duplicates);
        let upserts = upserts.map_err(|it| it.repeated_in(path))?.open()?;
        let removals = self.removals.finish(&mut Duplicates::default())?.open()?;
        for pair in removals.pairs() {
            let (key, _) = pair?;
            if has(&upserts, key)? {
                let (path, key) = (shown(path), Shown(key, 200));
                return Err(Error::invalid(format!(
                    "{path}: the key \"{key}\"{note} is both upserted and deleted; leave one out"
                )));
            }
        }
        Ok(Changes {
            upserts,
            removals,
            duplicates,
            equal: Vec::new(),
        })
    }
}

pub fn has(file: &Frozen, key: &[u8]) -> Result<bool> {
    Ok(file.header.keys > 0 && file.find(key).map_err(|error| *error)?.is_some())
}

impl Changes {
    pub fn by_shard(&self, plan: &ShardPlan, settings: &Settings, beside: &Path) -> Result<Sorted> {
        let count = plan.shards() as usize;
        let (mut spool, mut loads) = (
            settings.spool(2 * count, beside),
            vec![Load::default(); count],
        );
        for (first, file) in [(0, &self.upserts), (count, &self.removals)] {
            for (n, pair) in file.pairs().enumerate() {
                let (key, value) = pair?;
                let (shard, record) = (plan.shard_of(key) as usize, value.record(key));
                spool.push_record(first + shard, record)?;
                loads[shard].values += 1;
                loads[shard].weight += (8 + key.len() + record.value.len()) as u64;
                if n.is_multiple_of(1024) {
                    settings.watcher.check()?;
                }
            }
        }
        Ok(Sorted { spool, loads })
    }

    /// For after [`by_shard`](Self::by_shard), which has met any error.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.upserts
            .pairs()
            .chain(self.removals.pairs())
            .flatten()
            .map(|it| it.0)
    }
}
