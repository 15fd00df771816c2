//! Finding the changes that make an index equal to a snapshot.
//!
//! Most records are as they were, so each is first looked up where it stands, shard by shard. Only
//! the others are gathered, as those of any update are.

use std::collections::HashMap;
use std::path::Path;

use super::Recode;
use super::changes::{Changes, Gatherer};
use super::job::Job;
use super::site::Site;
use crate::base::error::Result;
use crate::base::metadata::essence;
use crate::base::pair::{Lengths, Record};
use crate::base::pool::in_order;
use crate::base::progress::{Phase, Watcher};
use crate::disk::batch::{BATCH, prepare};
use crate::disk::{Fetches, Spool};
use crate::frozen::{Duplicates, OnDuplicate, Settings, Stage, Value};
use crate::handles::reader::Reader;
use crate::shards::{Probes, Shard, ShardPlan};

pub struct Snapshot {
    /// A bin for each shard.
    spool: Spool,
    plan: ShardPlan,
    has_rows: bool,
    /// What the old values are compared as.
    recode: Option<Recode>,
}

/// What the records so far have had for a key of the index.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Met {
    Nothing,
    ItsValue,
    More,
}

const UPSERTS: usize = 0;
const REMOVALS: usize = 1;

impl Snapshot {
    pub fn new(site: &Site, settings: &Settings, has_rows: bool) -> Self {
        let plan = site.manifest.plan.clone();
        Self {
            spool: settings.spool(plan.shards() as usize, &site.publisher.entry),
            plan,
            has_rows,
            recode: None,
        }
    }

    /// Errors call the index `path`.
    #[inline]
    pub fn insert(&mut self, path: &Path, key: &[u8], value: &[u8]) -> Result<()> {
        Lengths::check(path, key, value)?;
        let (flags, shard) = (0, self.plan.shard_of(key) as usize);
        self.spool.push_record(shard, Record { flags, key, value })
    }

    /// Those that it has a record for.
    pub fn shards(&self) -> Vec<usize> {
        Vec::from_iter((0..self.plan.shards() as usize).filter(|&n| self.spool.size(n) > 0))
    }

    /// Makes it anew for `site`, with what `change` makes of each value.
    pub fn refill(
        &mut self,
        site: &Site,
        settings: &Settings,
        mut change: impl FnMut(&[u8], &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let (mut new, mut value) = (Self::new(site, settings, self.has_rows), Vec::new());
        for shard in self.shards() {
            self.spool.read(shard, |records| {
                for record in Record::each(records) {
                    change(record.value, &mut value)?;
                    new.insert(&site.label, record.key, &value)?;
                }
                settings.watcher.check()
            })?;
        }
        *self = new;
        Ok(())
    }

    /// What makes these `shards` of the `job`'s index equal to it.
    pub fn changes(&mut self, job: &Job, shards: &[usize]) -> Result<Changes> {
        let Job { site, settings, .. } = job;
        self.recode.clone_from(&job.recode);
        let (plan, entry) = (&site.manifest.plan, &site.publisher.entry);
        if (plan.shards(), plan.seed()) != (self.plan.shards(), self.plan.seed()) {
            // A build has come first.
            self.refill(site, settings, |old, new| {
                old.clone_into(new);
                Ok(())
            })?;
        }
        let (mut gatherer, mut done) = (Gatherer::new(entry, settings)?, 0);
        let workers = settings.workers(16 << 20).min(shards.len());
        // The user's callbacks run only on the user's thread.
        let quiet = if workers > 1 {
            Watcher::default()
        } else {
            settings.watcher.quiet()
        };
        for some in shards.chunks(4 * workers.max(1)) {
            let jobs = some.iter().zip(site.shards(some)?);
            let sift = |(&n, shard): (&usize, Shard)| {
                let mut out = Spool::new(2, 4 << 20, entry);
                let keys = site.manifest.tally(n).keys;
                self.sift(n, (&shard, keys), &mut out, &quiet).map(|()| out)
            };
            in_order(workers, jobs, sift, |out| {
                let out = out?;
                gatherer.upserts.add_bin(None, &out, UPSERTS)?;
                gatherer.removals.add_bin(None, &out, REMOVALS)?;
                done += 1;
                (settings
                    .watcher
                    .report(Phase::Check, done, shards.len() as u64))
                .map(|()| true)
            })?;
        }
        let changes = gatherer.finish(&site.label, &job.key_note)?;
        self.without_equal(changes, site, settings)
    }

    /// An old value, for which `buffer` may be used.
    #[inline]
    fn read<'a>(&self, old: Value<'a>, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        match &self.recode {
            None => old.read(buffer),
            Some(recode) => recode(&old.to_vec()?, buffer).map(|()| &buffer[..]),
        }
    }

    fn is_same(&self, a: &[u8], b: &[u8]) -> bool {
        a == b || essence(a, self.has_rows) == essence(b, self.has_rows)
    }

    /// Gives `out` the records of bin `n` but those that are the only value of their key both there
    /// and in `shard`, and those of the shard's `keys` that the bin lacks.
    fn sift(
        &self,
        n: usize,
        (shard, mut keys): (&Shard, u64),
        out: &mut Spool,
        watcher: &Watcher,
    ) -> Result<()> {
        shard.files.iter().try_for_each(|it| it.preload(watcher))?;
        let slots = shard.files.iter().map(|it| it.header.shape.total_slots());
        let mut met = Vec::from_iter(slots.map(|count| vec![Met::Nothing; count]));
        let (mut batch, mut buffer) = ([Probes::default(); BATCH], Vec::new());
        self.spool.read(n, |records| {
            let mut records = Record::each(records);
            while records.clone().next().is_some() {
                let some = records.clone().take(BATCH);
                let probes = &mut batch[..some.clone().count()];
                prepare(
                    shard,
                    some.map(|it| it.key),
                    probes,
                    &mut Fetches::new(false),
                );
                for (probes, record) in probes.iter().zip(&mut records) {
                    let found = shard.finish_find(record.key, probes);
                    if let Some((tier, old)) = found.map_err(|error| *error)? {
                        let file = &shard.files[tier];
                        let hash = if tier == probes.tier {
                            probes.probe.hash
                        } else {
                            file.hash(record.key)
                        };
                        let met = &mut met[tier][file.slot_number(hash)];
                        let (is_only, value) = (old.is_last(), self.read(old, &mut buffer)?);
                        keys = keys.saturating_sub((*met == Met::Nothing).into());
                        if *met == Met::Nothing && is_only && self.is_same(value, record.value) {
                            *met = Met::ItsValue;
                            continue;
                        } else if std::mem::replace(met, Met::More) == Met::ItsValue {
                            // The key repeats, so the record that was passed over counts after all.
                            out.push_record(UPSERTS, Record { value, ..record })?;
                        }
                    }
                    out.push_record(UPSERTS, record)?;
                }
            }
            watcher.check()
        })?;
        let (mut pairs, mut seen) = (shard.pairs(), 0u32);
        while keys > 0
            && let Some((key, value)) = pairs.next().transpose()?
        {
            let file = &shard.files[pairs.tier];
            if value.is_last() && met[pairs.tier][file.slot_number(file.hash(key))] == Met::Nothing
            {
                let (flags, value) = (0, &[][..]);
                out.push_record(REMOVALS, Record { flags, key, value })?;
                keys -= 1;
            }
            seen = seen.wrapping_add(1);
            if seen.is_multiple_of(1024) {
                watcher.check()?;
            }
        }
        Ok(())
    }

    /// A key that repeats in the snapshot or in the index can be compared only now that its values
    /// stand together.
    fn without_equal(
        &self,
        mut changes: Changes,
        site: &Site,
        settings: &Settings,
    ) -> Result<Changes> {
        let (stats, new) = (site.stats(), &changes.upserts.header);
        if stats.values == stats.keys && new.values == new.keys && changes.duplicates.count == 0 {
            return Ok(changes);
        }
        let settings = Settings {
            on_duplicate: OnDuplicate::All,
            watcher: settings.watcher.quiet(),
            ..settings.clone()
        };
        let mut stage = Stage::nameless(&site.publisher.entry, settings)?;
        let (mut equal, mut values) = (vec![0; site.manifest.count()], Vec::new());
        let before = site.reader.fetch(changes.keys())?;
        for pair in changes.upserts.pairs() {
            let (key, value) = pair?;
            values.push(value);
            if !value.is_last() {
                continue;
            }
            let new = values.iter().map(|it| it.stored());
            if let Some(count) = self.equal_values(&before, key, new)? {
                equal[self.plan.shard_of(key) as usize] += count;
                values.iter().try_for_each(|it| stage.add(it.record(key)))?;
            }
            values.clear();
            stage.watcher().check()?;
        }
        drop(before);
        (changes.upserts, changes.equal) =
            (stage.finish(&mut Duplicates::default())?.open()?, equal);
        Ok(changes)
    }

    /// How many of the `new` values `key` has already. `None` if it has just those, in that order.
    fn equal_values<'a>(
        &self,
        before: &Reader,
        key: &[u8],
        new: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
    ) -> Result<Option<u64>> {
        let old: Vec<_> = before
            .get_all(key)
            .map(|it| Ok(self.read(it?, &mut Vec::new())?.to_vec()))
            .collect::<Result<_>>()?;
        if old.len() == new.len() && old.iter().zip(new.clone()).all(|(a, b)| self.is_same(a, b)) {
            return Ok(None);
        }
        let mut left = HashMap::<_, u64>::new();
        old.iter()
            .for_each(|it| *left.entry(essence(it, self.has_rows)).or_default() += 1);
        let is_left = |value: &&'a [u8]| {
            let count = left
                .get_mut(essence(value, self.has_rows))
                .filter(|it| **it > 0);
            count.map(|it| *it -= 1).is_some()
        };
        Ok(Some(new.filter(is_left).count() as u64))
    }
}
