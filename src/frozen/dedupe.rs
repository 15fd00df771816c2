//! Finding the keys that were staged more than once, and settling which values stay.
//!
//! Equal hashes are taken for equal keys, and that is confirmed afterwards, many at a time.

use super::edits::{EditList, Link};
use super::rewrite::Draft;
use super::settings::OnDuplicate;
use super::stage::{BINS, Entries, Stage};
use crate::base::bytes::u64_at;
use crate::base::error::{Error, Result};
use crate::base::hash::Hash;
use crate::base::pool::in_order;
use crate::base::progress::Phase;
use crate::base::repeats::Seen;
use crate::disk::batch::BATCH;

/// The records that were dropped.
#[derive(Clone, Default)]
pub struct Duplicates {
    pub count: u64,
    /// A few of their keys.
    pub keys: Vec<Vec<u8>>,
}

/// What equal hashes turned out to mean.
pub enum Repeats {
    /// No key repeats, or none does any more.
    None,
    /// The records must be rewritten with these changes.
    Edit(Box<EditList>),
    /// Different keys have one hash, and only another seed can tell the rest.
    Collision,
}

impl Stage {
    pub(super) fn settle_repeats(&mut self, duplicates: &mut Duplicates) -> Result<Repeats> {
        let bins = self.bins_with_equal_hashes()?;
        if bins.is_empty() {
            return Ok(Repeats::None);
        }
        if self.settings.on_duplicate == OnDuplicate::All {
            self.leave_fixed_layout()?;
        }
        let mut found = duplicates.clone();
        let repeats = match self.entries {
            Entries::Records { key_len, .. } => self.drop_entries(&bins, key_len, &mut found)?,
            _ => self.list_edits(&bins, &mut found)?,
        };
        if !matches!(repeats, Repeats::Collision) {
            *duplicates = found;
        }
        Ok(repeats)
    }

    /// Every build asks this, so it is quick: a few nanoseconds a record, on all cores.
    fn bins_with_equal_hashes(&self) -> Result<Vec<usize>> {
        const AT_ONCE: usize = 16;
        let average = self.values as usize / BINS;
        let workers = match average {
            ..100 => 1,
            _ => self.settings.workers(64 * average),
        };
        let (spool, entries, hasher) = (&self.spool, self.entries, &self.hasher);
        let survey = |first| -> Result<Vec<usize>> {
            let (mut bins, mut seen) = (Vec::new(), Seen::with_room(2 * average));
            for bin in first..first + AT_ONCE {
                let count = spool.size(bin) / entries.width();
                // Only repeats make a bin so large.
                let mut equal = count > 2 * average + 100;
                if !equal && count > 1 {
                    seen.reset();
                    spool.read(bin, |chunk| {
                        for entry in chunk.chunks_exact(entries.width()) {
                            let hash = entries.hash(entry, hasher);
                            equal |= seen.earlier(bits(hash), |()| true, ()).is_some();
                        }
                        Ok::<_, Error>(())
                    })?;
                }
                bins.extend(equal.then_some(bin));
            }
            Ok(bins)
        };
        let mut bins = Vec::new();
        in_order(workers, (0..BINS).step_by(AT_ONCE), survey, |found| {
            bins.extend(found?);
            self.watcher().check().map(|()| true)
        })?;
        Ok(bins)
    }

    /// For entries that are the records themselves, so that nothing has to be rewritten.
    fn drop_entries(
        &mut self,
        bins: &[usize],
        key_len: usize,
        found: &mut Duplicates,
    ) -> Result<Repeats> {
        let (width, before) = (self.entries.width(), found.count);
        let mut survivors = self.settings.spool(BINS, self.path());
        let (mut kept, mut seen, mut collision) = (Vec::new(), Seen::default(), false);
        for (done, &bin) in (1..).zip(bins) {
            self.spool.read(bin, |chunk| {
                for entry in chunk.chunks_exact(width) {
                    let key = &entry[..key_len];
                    let hash = self.hasher.hash(key);
                    let Some(&mut at) = seen.earlier(bits(hash), |_| true, kept.len()) else {
                        kept.extend_from_slice(entry);
                        continue;
                    };
                    if kept[at..][..key_len] != *key {
                        collision = true;
                    } else {
                        self.note(key, found)?;
                        if self.settings.on_duplicate == OnDuplicate::Last {
                            kept[at..][..width].copy_from_slice(entry);
                        }
                    }
                }
                self.watcher().check()
            })?;
            if collision {
                return Ok(Repeats::Collision);
            }
            survivors.push(bin, [&kept])?;
            seen.reset();
            kept.clear();
            (self.watcher()).report(Phase::Deduplicate, done, bins.len() as u64)?;
        }
        // Whichever has fewer bins to give is copied into the other.
        let mut bins = bins.to_vec();
        if bins.len() > BINS / 2 {
            std::mem::swap(&mut self.spool, &mut survivors);
            bins = (0..BINS)
                .filter(|n| bins.binary_search(n).is_err())
                .collect();
        }
        for bin in bins {
            self.spool.clear(bin);
            survivors.read(bin, |chunk| self.spool.push(bin, [chunk]))?;
            self.watcher().check()?;
        }
        self.keys -= found.count - before;
        (self.values, self.stored_bytes) = (self.keys, self.keys * width as u64);
        self.data_bytes = self.stored_bytes;
        Ok(Repeats::None)
    }

    /// Goes through each bin backwards, so that a key's values can be chained in their order
    /// with memory for the keys alone.
    fn list_edits(&mut self, bins: &[usize], found: &mut Duplicates) -> Result<Repeats> {
        let draft = self.draft()?;
        let mut edits = EditList::new(self.path(), draft.len(), &self.settings);
        let (mut seen, mut pairs, mut collision) = (Seen::default(), Vec::new(), false);
        for (done, &bin) in (1..).zip(bins) {
            self.spool.read_backwards(bin, |chunk| {
                for entry in chunk.rchunks_exact(16) {
                    let (hash, offset) = (Hash(u64_at(entry, 0)), u64_at(entry, 8));
                    let new = (offset, Link::END);
                    let Some((first, rest)) = seen.earlier(bits(hash), |_| true, new) else {
                        continue;
                    };
                    pairs.push([offset, *first]);
                    if self.settings.on_duplicate == OnDuplicate::All {
                        *rest = edits.link(*first, *rest)?;
                    }
                    edits.skip(match self.settings.on_duplicate {
                        OnDuplicate::Last => offset,
                        _ => std::mem::replace(first, offset),
                    })?;
                }
                collision |= !self.confirm(&draft, &pairs, found)?;
                pairs.clear();
                self.watcher().check()
            })?;
            if collision {
                return Ok(Repeats::Collision);
            }
            for (first, rest) in seen.kept().filter(|(_, rest)| *rest != Link::END) {
                edits.follow(first, rest)?;
            }
            seen.reset();
            // Rewriting is the other half.
            (self.watcher()).report(Phase::Deduplicate, done, 2 * bins.len() as u64)?;
        }
        Ok(Repeats::Edit(Box::new(edits)))
    }

    /// Whether the records at each pair of offsets have the same key.
    fn confirm(&self, draft: &Draft, pairs: &[[u64; 2]], found: &mut Duplicates) -> Result<bool> {
        for batch in pairs.chunks(BATCH / 2) {
            draft.fetch(batch.as_flattened());
            for &[one, other] in batch {
                let key = draft.record_at(one)?.key;
                if key != draft.record_at(other)?.key {
                    return Ok(false);
                }
                self.note(key, found)?;
            }
        }
        Ok(true)
    }

    #[inline]
    fn note(&self, key: &[u8], found: &mut Duplicates) -> Result<()> {
        match self.settings.on_duplicate {
            OnDuplicate::All => {}
            OnDuplicate::Error => {
                let (path, key) = (self.path().into(), key.into());
                return Err(Error::DuplicateKey { path, key });
            }
            OnDuplicate::First | OnDuplicate::Last => {
                found.count += 1;
                if found.keys.len() < 5 && !found.keys.iter().any(|known| known == key) {
                    found.keys.push(key.into());
                }
            }
        }
        Ok(())
    }
}

/// What tells the hashes of one bin apart.
#[inline(always)]
fn bits(hash: Hash) -> u64 {
    hash.0 << BINS.ilog2()
}
