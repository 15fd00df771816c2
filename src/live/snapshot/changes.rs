//! How a writer changes its state.

use std::sync::Arc;

use super::{Map, Snapshot};
use crate::base::error::Result;
use crate::base::hash::Hash;
use crate::disk::clock::{NEVER, has_passed};
use crate::live::catalog::Catalog;
use crate::live::header::{Counts, Header};
use crate::live::log::Log;
use crate::live::policy::Amount;
use crate::live::prefix::{CATALOG, NewPrefix, Prefix, Sizes};
use crate::live::record::{NewRecord, Record, chain};
use crate::live::tail::{Entry, Tail};

/// What a change needs to know of its key.
pub struct Old {
    pub map: u32,
    hash: Hash,
    /// The link for the next record.
    link: Option<u64>,
    /// Those of its entry, if it has one. That may have expired.
    pub sizes: Option<Sizes>,
    deadline: u64,
    /// Of its newest record, or 0.
    pub offset: u64,
}

impl Old {
    #[inline]
    pub fn is_present(&self) -> bool {
        self.sizes.is_some() && !has_passed(self.deadline)
    }
}

impl Map<'_> {
    #[inline(always)]
    pub fn find(self, key: &[u8], hash: Hash) -> Result<Old> {
        self.view.pending.prefetch(hash);
        let old = self.newest(key, hash)?;
        let present = old.filter(|old| old.value.is_some());
        Ok(Old {
            map: self.id,
            hash,
            link: old.and_then(|old| old.next_link(self.view.header.waiting_from())),
            sizes: present.map(|old| [old.data_len(), old.len as u64]),
            deadline: old.map_or(NEVER, |old| old.prefix.deadline()),
            offset: old.map_or(0, |old| old.offset),
        })
    }
}

impl Snapshot {
    pub fn moving(&self) -> &Tail {
        &self.moving
    }

    pub fn waiting(&self) -> Amount {
        Amount {
            records: self.waiting.records(),
            bytes: self.header.end - self.header.waiting_from(),
        }
    }

    #[inline]
    pub fn pending(&self) -> Amount {
        Amount {
            records: self.pending.records(),
            bytes: self.log.end() - self.header.end,
        }
    }

    /// Appends a pending record for the key that was found as `old`, buffering up to `room`
    /// bytes, and returns its checksum. After an error nothing has changed.
    #[inline(always)]
    pub fn replace(
        &mut self,
        old: &Old,
        key: &[u8],
        value: Option<&[u8]>,
        deadline: u64,
        room: usize,
    ) -> Result<u32> {
        let (offset, link, seed) = (self.log.end(), old.link, self.header.seed);
        let place = self
            .tallies()
            .and_then(|it| Some((it, it.place_of(old.map)?)));
        let (place, prefix) = place
            .map(|(it, n)| {
                (
                    n,
                    it.tallies[n].prefix(seed, offset, value.map(|_| deadline), old.sizes),
                )
            })
            .unzip();
        let new = NewRecord {
            key,
            prefix: prefix.as_ref().map_or(&[], NewPrefix::bytes),
            value,
            link,
        };
        let crc = self.log.append(new, room)?;
        let record = Record {
            offset,
            len: (self.log.end() - offset) as usize,
            key,
            value,
            link,
            prefix: prefix.as_ref().map_or(Prefix::default(), NewPrefix::prefix),
        };
        self.pending
            .insert(Entry::new(old.hash, &record), &self.log);
        if let (Some(catalog), Some(place)) = (&mut self.catalog, place) {
            Arc::make_mut(catalog).count(place, &record);
        }

        // Saturating, because a forged header may have any counts.
        let (counts, slot) = (&mut self.counts, u64::from(link.is_none()));
        if let Some([data, len]) = old.sizes {
            counts.keys = counts.keys.saturating_sub(1);
            counts.used_slots = counts.used_slots.saturating_sub(slot);
            counts.data_bytes = counts.data_bytes.saturating_sub(data);
            counts.record_bytes = counts.record_bytes.saturating_sub(len);
        }
        if value.is_some() {
            counts.keys += 1;
            counts.used_slots += slot;
            counts.data_bytes += record.data_len();
            counts.record_bytes += record.len as u64;
        }
        Ok(crc)
    }

    /// Appends a pending record that makes `next` the catalog, as [`replace`](Self::replace) does.
    pub fn amend(&mut self, mut next: Catalog, room: usize) -> Result<u32> {
        let (offset, old) = (self.log.end(), self.catalog.clone().unwrap_or_default());
        if next.needs_prefixes() {
            next.end_plain(offset, self.counts);
        }
        let is_whole = !old.has_prefixes() || old.is_far_behind(offset);
        let body = next.encode((!is_whole).then_some(&old));
        let prefix = NewPrefix::new(CATALOG, NEVER, None, std::iter::empty());
        let crc = self
            .log
            .append(NewRecord::of_catalog(&prefix, &body), room)?;
        // In the tail it is a tombstone without a slot, and so takes none.
        let record = Record {
            offset,
            len: (self.log.end() - offset) as usize,
            key: &[],
            value: None,
            link: None,
            prefix: prefix.prefix(),
        };
        (self.pending).insert(Entry::new(self.hash_of(&record), &record), &self.log);
        if is_whole {
            (next.at, next.len) = (offset, record.len as u64);
        }
        old.subtract_dropped(&next, &mut self.counts);
        self.catalog = Some(next.into());
        Ok(crc)
    }

    /// The catalog's last whole record, or 0.
    pub fn catalog_offset(&self) -> u64 {
        self.catalog().map_or(0, |it| it.at)
    }

    /// Writes the buffered records to the file.
    pub fn flush(&mut self) -> Result<()> {
        self.log.flush()
    }

    /// Drops the pending records from `end` on. The `counts` and the offset of the `catalog` are
    /// those from before them.
    pub fn roll_back_to(&mut self, end: u64, counts: Counts, catalog: u64) -> Result<()> {
        let (kept, catalog) = (
            self.replay(self.header.end..end)?,
            self.catalog_at(catalog, end)?,
        );
        self.log.cut_at(end)?;
        (self.pending, self.counts, self.catalog) = (Tail::default(), counts, catalog);
        self.pending.absorb(&mut { kept }, &self.log);
        Ok(())
    }

    /// Takes on the pending records of `other`, of which this state has committed the first.
    /// Returns `sum` with the checksums of the rest chained on.
    pub fn go_on_with(&mut self, other: &Self, mut sum: u64) -> Result<u64> {
        let mut at = self.header.end;
        (self.log, self.counts) = (other.log.clone(), other.counts);
        self.catalog = other.catalog.clone();
        self.log.note_written(at)?;
        let mut rest = self.replay(at..self.log.end())?;
        self.pending.absorb(&mut rest, &self.log);
        while at < self.log.end() {
            sum = chain(sum, self.log.checksum_at(at));
            at += self.log.scanned_record(at)?.len as u64;
        }
        Ok(sum)
    }

    /// The last commit, without what is pending.
    pub fn committed(&self) -> Self {
        let mut state = self.copy_with(self.log.up_to(self.header.end));
        (state.pending, state.counts) = (Tail::default(), self.header.counts);
        state.catalog = self.committed.clone();
        state
    }

    /// A copy that has the pending records in memory, and so outlasts their rollback.
    pub fn detached(&self) -> Self {
        self.copy_with(self.log.buffered_from(self.header.end))
    }

    fn copy_with(&self, log: Log) -> Self {
        Self {
            log,
            catalog: self.catalog.clone(),
            committed: self.committed.clone(),
            hasher: self.hasher.clone(),
            table: self.table.clone(),
            moving: self.moving.clone(),
            waiting: self.waiting.clone(),
            pending: self.pending.clone(),
            ..*self
        }
    }

    /// Takes on a header that the writer has written. It commits all that is pending, or it
    /// announces a checkpoint, ends one, or takes back one that no commit has followed.
    pub fn adopt(&mut self, new: Header) {
        let old = std::mem::replace(&mut self.header, new);
        if new.end > old.end {
            self.committed = self.catalog.clone();
        }
        match (old.target, new.target) {
            (None, Some(_)) => self.moving = self.take_waiting(),
            (Some(target), None) if new.checkpoint == target => self.moving = Tail::default(),
            (Some(_), None) => self.waiting = std::mem::take(&mut self.moving),
            _ => self.waiting.absorb(&mut self.pending, &self.log),
        }
    }
}
