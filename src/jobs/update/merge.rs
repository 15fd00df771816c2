//! Writing one shard's new delta: its changes, and the deltas that are merged with them.

use std::path::Path;
use std::sync::OnceLock;

use super::changes::{Changes, Sorted, has};
use crate::base::error::Result;
use crate::base::hash::{Hasher, Seed};
use crate::base::pair::{MORE, Record};
use crate::disk::{Access, Temp};
use crate::frozen::header::Role;
use crate::frozen::{Built, Coder, Dictionary, Duplicates, Filter, Frozen, Settings, Stage, Value};
use crate::handles::reader::Reader;
use crate::location::publish::start_shard;
use crate::shards::Merged;
use crate::shards::delta::Tally;
use crate::shards::manifest::Manifest;

/// Of values. See [`UpdateReport`](super::UpdateReport).
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub added: u64,
    pub replaced: u64,
    pub removed: u64,
}

pub struct Merger<'a> {
    pub changes: &'a Changes,
    pub sorted: &'a Sorted,
    /// It answers for the changed keys.
    pub before: &'a Reader,
    pub manifest: &'a Manifest,
    pub entry: &'a Path,
    pub settings: Settings,
    pub shared_coder: OnceLock<Coder>,
}

/// What a shard's next delta is made from.
pub struct Layer {
    pub shard: usize,
    /// That of its base.
    pub dictionary: Dictionary,
    /// The deltas that it takes the place of.
    pub merged: Vec<Frozen>,
    /// Whether it is published as a file of its own.
    pub is_named: bool,
}

pub struct NewDelta {
    pub built: Built,
    /// The shard with it.
    pub tally: Tally,
    pub counts: Counts,
}

pub fn has_tokens(dictionary: &&Dictionary) -> bool {
    dictionary.tokens().len() > 0
}

impl Merger<'_> {
    /// `None` if the changes change nothing.
    pub fn merge(&self, layer: &Layer) -> Result<Option<NewDelta>> {
        let (shard, spool) = (layer.shard, &self.sorted.spool);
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
        let temp = match layer.is_named {
            true => start_shard(Access::like(self.entry), shard as u32)?,
            false => Temp::nameless(self.entry)?,
        };
        let mut stage = Stage::start(temp, self.entry, Seed::random(), settings, false)?;
        let older = layer.merged.iter().map(|it| it.header.keys);
        let mut filter = Filter::new(self.sorted.loads[shard].values + older.sum::<u64>());
        let hasher = Hasher::new(base.seed);
        let mut note = |key: &[u8]| filter.add(hasher.hash(key));
        let (tally, counts) = self.count(shard, &mut stage, &mut note)?;
        if spool.size(shard) == 0 && counts.removed == 0 {
            return Ok(None);
        }
        let own_coder = OnceLock::new();
        let coder = match base.role {
            Role::Whole => &own_coder,
            _ => &self.shared_coder,
        };
        let dictionary = dictionary.filter(|_| spool.size(shard) > 0);
        let coder = dictionary.map(|it| coder.get_or_init(|| Coder::new(it)));
        stage.add_bin(coder, spool, shard)?;

        let Changes {
            upserts, removals, ..
        } = self.changes;
        let mut skips_rest = None;
        for (n, pair) in Merged::new(&layer.merged, true).enumerate() {
            let (key, value) = pair?;
            // A key that is removed again was absent, and so has no new removal.
            let skips = match skips_rest {
                Some(skips) => skips,
                None => has(upserts, key)? || !value.is_removal() && has(removals, key)?,
            };
            skips_rest = (!value.is_last()).then_some(skips);
            if !skips {
                note(key);
                stage.add(value.record(key))?;
            }
            if n.is_multiple_of(1024) {
                self.settings.watcher.check()?;
            }
        }
        stage.settings_mut().filter = filter.into();
        let built = stage.finish(&mut Duplicates::default())?;
        Ok(Some(NewDelta {
            built,
            tally,
            counts,
        }))
    }

    /// Looks up what the shard's changes replace, and gives `stage` the removals that find a key.
    /// `note` gets the keys of those and of the upserts.
    fn count(
        &self,
        shard: usize,
        stage: &mut Stage,
        note: &mut impl FnMut(&[u8]),
    ) -> Result<(Tally, Counts)> {
        let (mut old, mut new, spool) = (Tally::default(), Tally::default(), &self.sorted.spool);
        // Of the key at hand, the values that no new one has taken the place of.
        let (mut left, mut is_first, mut replaced) = (0, true, 0);
        spool.read(shard, |records| {
            let keys = Record::each(records).map(|it| it.key);
            for (record, found) in Record::each(records).zip(self.before.find_many(keys)) {
                if is_first {
                    left = add_values(&mut old, record.key, found?)?;
                    note(record.key);
                    new.keys += 1;
                    new.data_bytes += record.key.len() as u64;
                }
                new.values += 1;
                new.data_bytes += record.value.len() as u64;
                replaced += u64::from(left > 0);
                (left, is_first) = (left.saturating_sub(1), record.flags & MORE == 0);
            }
            self.settings.watcher.check()
        })?;
        spool.read(self.manifest.count() + shard, |records| {
            let keys = Record::each(records).map(|it| it.key);
            for (key, found) in keys.clone().zip(self.before.find_many(keys)) {
                if add_values(&mut old, key, found?)? > 0 {
                    note(key);
                    stage.add(Record::removal(key))?;
                }
            }
            self.settings.watcher.check()
        })?;
        let counts = Counts {
            added: new.values - replaced,
            replaced: replaced.saturating_sub(self.changes.equal.get(shard).copied().unwrap_or(0)),
            removed: old.values - replaced,
        };
        let was = self.manifest.tally(shard);
        let tally = Tally {
            keys: was.keys.saturating_sub(old.keys) + new.keys,
            values: was.values.saturating_sub(old.values) + new.values,
            data_bytes: was.data_bytes.saturating_sub(old.data_bytes) + new.data_bytes,
        };
        Ok((tally, counts))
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
