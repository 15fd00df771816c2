//! How a writer changes its state.

use super::Snapshot;
use crate::base::error::Result;
use crate::base::hash::Hash;
use crate::base::pair::Lengths;
use crate::live::header::{Counts, Header};
use crate::live::log::Log;
use crate::live::policy::Amount;
use crate::live::record::{NewRecord, Record, chain};
use crate::live::tail::{Entry, Tail};

/// What a change needs to know of its key.
pub struct Old {
    hash: Hash,
    /// The link for the next record.
    link: Option<u64>,
    /// The sizes of the key's data and of its record, unless it is absent.
    sizes: Option<[u64; 2]>,
    /// Of its newest record, or 0.
    pub offset: u64,
}

impl Old {
    pub fn is_present(&self) -> bool {
        self.sizes.is_some()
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

    #[inline(always)]
    pub fn find(&self, key: &[u8], hash: Hash) -> Result<Old> {
        self.pending.prefetch(hash);
        let old = self.newest(key, hash)?;
        let present = old.filter(|old| old.value.is_some());
        Ok(Old {
            hash,
            link: old.and_then(|old| old.next_link(self.header.waiting_from())),
            sizes: present.map(|old| [old.data_len(), old.len as u64]),
            offset: old.map_or(0, |old| old.offset),
        })
    }

    /// Appends a pending record for the key that was found as `old`, buffering up to `room`
    /// bytes, and returns its checksum. After an error nothing has changed.
    #[inline(always)]
    pub fn replace(
        &mut self,
        old: &Old,
        key: &[u8],
        value: Option<&[u8]>,
        room: usize,
    ) -> Result<u32> {
        Lengths::check(self.file().path(), key, value.unwrap_or_default())?;
        let (offset, link) = (self.log.end(), old.link);
        let crc = self.log.append(NewRecord { key, value, link }, room)?;
        let record = Record {
            offset,
            len: (self.log.end() - offset) as usize,
            key,
            value,
            link,
        };
        self.pending
            .insert(Entry::new(old.hash, &record), &self.log);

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

    /// Writes the buffered records to the file.
    pub fn flush(&mut self) -> Result<()> {
        self.log.flush()
    }

    /// Drops the pending records from `end` on. The `counts` are those from before them.
    pub fn roll_back_to(&mut self, end: u64, counts: Counts) -> Result<()> {
        let kept = self.replay(self.header.end..end)?;
        self.log.cut_at(end)?;
        (self.pending, self.counts) = (Tail::default(), counts);
        self.pending.absorb(&mut { kept }, &self.log);
        Ok(())
    }

    /// Takes on the pending records of `other`, of which this state has committed the first.
    /// Returns `sum` with the checksums of the rest chained on.
    pub fn go_on_with(&mut self, other: &Self, mut sum: u64) -> Result<u64> {
        let mut at = self.header.end;
        (self.log, self.counts) = (other.log.clone(), other.counts);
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
        state
    }

    /// A copy that has the pending records in memory, and so outlasts their rollback.
    pub fn detached(&self) -> Self {
        self.copy_with(self.log.buffered_from(self.header.end))
    }

    fn copy_with(&self, log: Log) -> Self {
        Self {
            log,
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
        match (old.target, new.target) {
            (None, Some(_)) => self.moving = self.take_waiting(),
            (Some(target), None) if new.checkpoint == target => self.moving = Tail::default(),
            (Some(_), None) => self.waiting = std::mem::take(&mut self.moving),
            _ => self.waiting.absorb(&mut self.pending, &self.log),
        }
    }
}
