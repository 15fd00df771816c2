//! Writing each touched shard's new delta, or its new base.

use std::path::Path;
use std::sync::OnceLock;

use super::changes::{Changes, has};
use super::policy;
use super::site::{Layer, Site};
use crate::base::error::Result;
use crate::base::hash::Seed;
use crate::base::pair::{CODED, MORE, Record};
use crate::base::pool::in_order;
use crate::base::progress::{Phase, Watcher};
use crate::disk::{Spool, Temp, Wait};
use crate::frozen::header::{Header, Role};
use crate::frozen::{Built, Coder, Dictionary, Duplicates, Frozen, Settings, Stage, Value};
use crate::handles::reader::Reader;
use crate::location::publish::start_shard;
use crate::shards::Shard;
use crate::shards::manifest::{Delta, Manifest, Tally};

/// Deltas of up to this size are built side by side, as nobody waits long to cancel one.
const SMALL: u64 = 32 << 20;

pub struct Goal {
    /// With the metadata that the index is to have.
    pub settings: Settings,
    /// Whether that is new.
    pub revises: bool,
    pub compacts: bool,
}

/// Of values. See [`UpdateReport`](super::UpdateReport).
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub added: u64,
    pub replaced: u64,
    pub removed: u64,
}

/// A shard that has changed. Without a delta, its base is new.
pub struct Outcome {
    pub shard: usize,
    pub base: Header,
    pub delta: Option<Delta>,
    pub counts: Counts,
}

pub fn apply(site: &mut Site, changes: &Changes, goal: &Goal) -> Result<Vec<Outcome>> {
    let (reader, watcher) = (site.reader.clone(), &goal.settings.watcher);
    let (manifest, entry) = (&*site.manifest.clone(), &site.publisher.entry.clone());
    let (count, is_file, number) = (manifest.count(), site.is_file, site.number);
    let is_revised = goal.revises || manifest.is_revised;
    let spool = changes.by_shard(&manifest.plan, &goal.settings, entry)?;
    let must_fold = |n: usize| match is_file {
        true => goal.revises,
        false => goal.compacts && (is_revised || manifest.deltas[n].is_some()),
    };
    let incoming = |n| (spool.size(n) + spool.size(count + n)) as u64;
    let touched = Vec::from_iter((0..count).filter(|&n| incoming(n) > 0 || must_fold(n)));

    let size = |&n: &usize| incoming(n) + manifest.deltas[n].map_or(0, |it| it.header.size());
    let workers = match touched.iter().map(size).max() {
        Some(..=SMALL) => goal.settings.workers(SMALL as usize).min(touched.len()),
        _ => 1,
    };
    let mut settings = Settings {
        watcher: watcher.quiet(),
        ..goal.settings.clone()
    };
    let for_folds = settings.clone();
    if workers > 1 {
        // The user's callbacks run only on the user's thread.
        (settings.threads, settings.watcher) = (1, Watcher::default());
    }
    if !is_revised {
        settings.metadata = Default::default();
    }
    let merger = Merger {
        before: reader.fetch(changes.keys())?.into_owned(),
        shared_coder: OnceLock::new(),
        changes,
        spool: &spool,
        manifest,
        entry,
        is_file,
        settings,
    };

    let (mut outcomes, mut done) = (Vec::new(), 0);
    let jobs = touched.iter().copied().zip(site.layers(&touched)?);
    let merge = |(n, layer): (usize, Layer)| merger.merge(n, &layer).map(|new| (n, layer, new));
    in_order(workers, jobs, merge, |merged| {
        let (shard, layer, new) = merged?;
        let (mut base, mut delta) = (manifest.bases[shard], new.as_ref().map(|it| it.delta));
        let counts = new.as_ref().map(|it| it.counts).unwrap_or_default();
        let is_due =
            |delta: Delta| policy::is_due(&base, &delta, shard, count, number.unwrap_or(0));
        let built =
            if must_fold(shard) || delta.is_some_and(|it| is_file || goal.compacts || is_due(it)) {
                let top = new
                    .as_ref()
                    .map(|it| it.built.open())
                    .transpose()?
                    .or(layer.delta);
                let tally = delta.take().map_or(manifest.tally(shard), |it| it.merged);
                let old = Shard::new(site.base(shard)?, top, Some(&layer.dictionary))?;
                let temp = if is_file {
                    site.publisher.take_lock(Wait::No)?
                } else {
                    start_shard(crate::disk::Access::like(entry), shard as u32)?
                };
                let mut built = fold(&old, tally, temp, entry, for_folds.clone())?;
                if is_file {
                    built.header.updates = base.updates.saturating_add(1);
                    built.temp.file().write_at(0, &built.header.encode())?;
                }
                base = built.header;
                Some(built)
            } else {
                new.map(|it| it.built)
            };
        if let Some(built) = built {
            site.put(shard, built)?;
            outcomes.push(Outcome {
                shard,
                base,
                delta,
                counts,
            });
        }
        done += 1;
        watcher
            .report(Phase::Build, done, touched.len() as u64)
            .map(|()| true)
    })?;
    Ok(outcomes)
}

fn has_tokens(dictionary: &&Dictionary) -> bool {
    dictionary.tokens().len() > 0
}

struct Merger<'a> {
    changes: &'a Changes,
    /// See [`Changes::by_shard`].
    spool: &'a Spool,
    before: Reader,
    manifest: &'a Manifest,
    entry: &'a Path,
    is_file: bool,
    settings: Settings,
    shared_coder: OnceLock<Coder>,
}

struct NewDelta {
    built: Built,
    delta: Delta,
    counts: Counts,
}

impl Merger<'_> {
    /// The shard's changes, on top of those in its delta. `None` if they change nothing.
    fn merge(&self, shard: usize, layer: &Layer) -> Result<Option<NewDelta>> {
        let (base, dictionary) = (
            &self.manifest.bases[shard],
            Some(&layer.dictionary).filter(has_tokens),
        );
        let settings = Settings {
            compress: base.compressed,
            role: Role::Delta(base.tag()),
            dictionary: dictionary.cloned(),
            ..self.settings.clone()
        };
        let temp = match self.is_file {
            true => Temp::nameless(self.entry)?,
            false => start_shard(crate::disk::Access::like(self.entry), shard as u32)?,
        };
        let mut stage = Stage::start(temp, self.entry, Seed::random(), settings, false)?;
        let (merged, counts) = self.count(shard, &mut stage)?;
        if counts == Counts::default() {
            return Ok(None);
        }
        let own_coder = OnceLock::new();
        let coder = if base.role == Role::Whole {
            &own_coder
        } else {
            &self.shared_coder
        };
        let dictionary = dictionary.filter(|_| self.spool.size(shard) > 0);
        stage.add_bin(
            dictionary.map(|it| coder.get_or_init(|| Coder::new(it))),
            self.spool,
            shard,
        )?;

        let Changes {
            upserts, removals, ..
        } = self.changes;
        let mut skips_rest = None;
        for (n, pair) in layer.delta.iter().flat_map(Frozen::pairs).enumerate() {
            let (key, value) = pair?;
            // A key that is removed again was absent, and so has no new removal.
            let skips = match skips_rest {
                Some(skips) => skips,
                None => has(upserts, key)? || !value.is_removal() && has(removals, key)?,
            };
            skips_rest = (!value.is_last()).then_some(skips);
            if !skips {
                stage.add(value.record(key))?;
            }
            if n.is_multiple_of(1024) {
                self.settings.watcher.check()?;
            }
        }
        let built = stage.finish(&mut Duplicates::default())?;
        let spent = self.manifest.deltas[shard].map_or(0, |it| it.spent);
        let (header, spent) = (
            built.header,
            spent.saturating_add(policy::weight(&built.header)),
        );
        Ok(Some(NewDelta {
            built,
            delta: Delta {
                header,
                merged,
                spent,
            },
            counts,
        }))
    }

    /// Looks up what the shard's changes replace, and gives `stage` the removals that find a key.
    fn count(&self, shard: usize, stage: &mut Stage) -> Result<(Tally, Counts)> {
        let (mut old, mut new, mut counts) =
            (Tally::default(), Tally::default(), Counts::default());
        // Of the key at hand, the values that no new one has taken the place of.
        let (mut left, mut is_first) = (0, true);
        self.spool.read(shard, |records| {
            let keys = Record::each(records).map(|it| it.key);
            for (record, found) in Record::each(records).zip(self.before.find_many(keys)) {
                if is_first {
                    left = add_values(&mut old, record.key, found?)?;
                    new.keys += 1;
                    new.data_bytes += record.key.len() as u64;
                }
                new.values += 1;
                new.data_bytes += record.value.len() as u64;
                counts.replaced += u64::from(left > 0);
                (left, is_first) = (left.saturating_sub(1), record.flags & MORE == 0);
            }
            self.settings.watcher.check()
        })?;
        self.spool.read(self.manifest.count() + shard, |records| {
            let keys = Record::each(records).map(|it| it.key);
            for (key, found) in keys.clone().zip(self.before.find_many(keys)) {
                if add_values(&mut old, key, found?)? > 0 {
                    stage.add(Record::removal(key))?;
                }
            }
            self.settings.watcher.check()
        })?;
        (counts.added, counts.removed) =
            (new.values - counts.replaced, old.values - counts.replaced);
        let was = self.manifest.tally(shard);
        let merged = Tally {
            keys: was.keys.saturating_sub(old.keys) + new.keys,
            values: was.values.saturating_sub(old.values) + new.values,
            data_bytes: was.data_bytes.saturating_sub(old.data_bytes) + new.data_bytes,
        };
        Ok((merged, counts))
    }
}

/// Counts `key` and its values, if it has any, and returns their number.
fn add_values(tally: &mut Tally, key: &[u8], first: Option<Value<'_>>) -> Result<u64> {
    let before = tally.values;
    if let Some(first) = first {
        tally.keys += 1;
        tally.data_bytes += key.len() as u64;
        for value in first.onward() {
            tally.values += 1;
            tally.data_bytes += value?.len()? as u64;
        }
    }
    Ok(tally.values - before)
}

/// A base with all that `old` holds, which is this `tally`. As a rule, values keep their codes.
fn fold(
    old: &Shard,
    tally: Tally,
    temp: Temp,
    model: &Path,
    mut settings: Settings,
) -> Result<Built> {
    let (header, dictionary) = (&old.base.header, old.base.dictionary()?);
    let trains =
        header.compressed && policy::has_outgrown(dictionary.tokens().len(), tally.data_bytes);
    settings.compress = header.compressed;
    if !trains {
        (settings.role, settings.dictionary) =
            (header.role, Some(dictionary).filter(has_tokens).cloned());
    }
    let (mut stage, mut buffer) = (
        Stage::start(temp, model, Seed::random(), settings, trains)?,
        Vec::new(),
    );
    for (n, pair) in old.pairs().enumerate() {
        let (key, value) = pair?;
        let mut record = value.record(key);
        if trains {
            (record.flags, record.value) = (record.flags & !CODED, value.read(&mut buffer)?);
        }
        stage.add(record)?;
        if n.is_multiple_of(1024) {
            stage.watcher().check()?;
        }
    }
    stage.finish(&mut Duplicates::default())
}
