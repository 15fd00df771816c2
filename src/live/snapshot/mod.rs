//! One state of a live file, and lookups in it.
//!
//! Only this module and its children touch the fields, and they keep these true:
//!
//! - `moving`, `waiting` and `pending` index the log from the header's checkpoint to its
//!   target, from there to its end, and from there on.
//! - `counts` are the header's with the pending records applied.

mod changes;
mod follow;
mod probes;
mod scan;
mod verify;

use std::ops::Range;
use std::sync::Arc;

pub use changes::Old;
pub use scan::{Pairs, Sieve};

use super::header::{Counts, Header, Stamp, TABLE_START};
use super::last_commit::LastCommit;
use super::log::Log;
use super::policy::expected_tail;
use super::record::Record;
use super::table::{Search, Table};
use super::tail::{Entry, Tail};
use crate::base::bytes::same;
use crate::base::cpu;
use crate::base::error::{Error, Result};
use crate::base::hash::{Hash, Hasher};
use crate::base::pair::reach;
use crate::base::stats::{Kind, Stats};
use crate::disk::batch::{Answer, Probe, Quick, Steps};
use crate::disk::{Fetches, File};

/// A committed state and, in a writer, the changes made since.
#[derive(Clone)]
pub struct Snapshot {
    header: Header,
    /// The headers that it is up to date with.
    stamp: Stamp,
    counts: Counts,
    hasher: Hasher,
    table: Table,
    log: Log,
    moving: Tail,
    waiting: Tail,
    /// Kept apart so that a rollback only has to drop it.
    pending: Tail,
    /// How much of a record to prefetch.
    reach: usize,
}

impl Snapshot {
    /// The last commit, for reading. `Replaced` if the file must be opened again.
    pub fn open(file: File) -> Result<Self> {
        crate::disk::system::check_live(file.path())?;
        let header = LastCommit::find(&file, None)?.header;
        Self::new(Arc::new(file), header, false)
    }

    pub fn new(file: Arc<File>, header: Header, writable: bool) -> Result<Self> {
        let mut snapshot = Self {
            header,
            stamp: Stamp::NONE,
            counts: header.counts,
            hasher: Hasher::new(header.seed),
            table: Table::new(file.clone(), &header, writable)?,
            log: Log::new(file, &header)?,
            moving: Tail::default(),
            waiting: Tail::default(),
            pending: Tail::default(),
            reach: reach(header.counts.record_bytes, header.counts.keys),
        };
        if !writable {
            snapshot.table.check_current(&header)?;
        }
        snapshot.moving = snapshot.replay(header.checkpoint..header.waiting_from())?;
        snapshot.waiting = snapshot.replay(header.waiting_from()..header.end)?;
        Ok(snapshot)
    }

    /// Checks and indexes the records in a `range` of the log.
    fn replay(&self, range: Range<u64>) -> Result<Tail> {
        // A guess, as growing would take longer than the rest of the replay.
        let usual = expected_tail(self.header.slots);
        let keys = ((range.end - range.start) / self.reach.max(32) as u64 * 3 / 2).min(usual);
        let mut tail = Tail::new(usual, keys as usize);
        self.entries(range, |entries| tail.extend(entries, &self.log))?;
        Ok(tail)
    }

    /// Checks the records in a `range` of the log, as `take` goes through all their entries.
    #[inline]
    fn entries<T>(
        &self,
        Range { mut start, end }: Range<u64>,
        take: impl FnOnce(&mut dyn Iterator<Item = Entry>) -> T,
    ) -> Result<T> {
        let mut outcome = Ok(());
        let entries = std::iter::from_fn(|| {
            let record = (start < end).then(|| self.log.scanned_record(start))?;
            let record = record.map_err(|error| outcome = Err(error)).ok()?;
            start += record.len as u64;
            Some(Entry::new(self.hasher.hash(record.key), &record))
        });
        let taken = take(&mut entries.fuse());
        outcome?;
        match start == end {
            true => Ok(taken),
            false => Err((self.file()).corrupt(end, "the header points into a record")),
        }
    }

    fn take_waiting(&mut self) -> Tail {
        let empty = Tail::new(expected_tail(self.header.slots), 0);
        std::mem::replace(&mut self.waiting, empty)
    }

    /// Spares whoever drops the last clone the wait for the kernel to free the file.
    pub fn free_in_background(&self) {
        self.table.lines.free_in_background();
        self.log.map.free_in_background();
    }

    pub fn for_readers(&self) -> Arc<Self> {
        self.free_in_background();
        Arc::new(self.clone())
    }

    pub fn file(&self) -> &File {
        &self.log.file
    }

    #[inline]
    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    #[inline]
    pub fn log(&self) -> &Log {
        &self.log
    }

    #[inline]
    pub fn table(&self) -> &Table {
        &self.table
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> Hash {
        self.hasher.hash(key)
    }

    /// The parts of the log that the table does not cover, newest first.
    #[inline(always)]
    fn tails(&self) -> [&Tail; 3] {
        [&self.pending, &self.waiting, &self.moving]
    }

    #[inline(always)]
    fn tail_records(&self) -> u64 {
        self.pending.records() + self.waiting.records() + self.moving.records()
    }

    pub fn keys(&self) -> u64 {
        self.counts.keys
    }

    /// [`get`](Self::get) for inlining into a caller's loop. It is unsure if there is a tail.
    #[inline(always)]
    pub fn get_quickly(&self, key: &[u8]) -> Quick<&[u8]> {
        if self.tail_records() != 0 {
            return Quick::Unsure;
        }
        // Ids are common, and a known length saves a fifth of the instructions.
        match <&[u8; 8]>::try_from(key) {
            Ok(id) => self.first_try(id, self.hasher.hash(id)),
            Err(_) => self.first_try(key, self.hasher.hash(key)),
        }
    }

    #[inline(never)]
    pub fn get(&self, key: &[u8]) -> Answer<'_> {
        let hash = self.hasher.hash(key);
        let recent = self.tail_records() != 0 && {
            // The slot is needed next unless the key is a recent one.
            cpu::prefetch(self.table.address(hash));
            self.may_be_recent(hash)
        };
        self.get_hashed(key, hash, recent)
    }

    #[inline(always)]
    fn may_be_recent(&self, hash: Hash) -> bool {
        self.pending.may_have(hash) || self.waiting.may_have(hash) || self.moving.may_have(hash)
    }

    #[inline(always)]
    fn get_hashed(&self, key: &[u8], hash: Hash, recent: bool) -> Answer<'_> {
        if !recent {
            match self.first_try(key, hash) {
                Quick::Found(value) => return Ok(Some(value)),
                Quick::Absent => return Ok(None),
                Quick::Unsure => {}
            }
        }
        self.get_thoroughly(key, hash)
    }

    /// Answers for a key that is not in the tail, if the first line and the first record that it
    /// offers settle the matter, as they mostly do.
    ///
    /// With no loop and no error to build, it is short enough for the CPU to start
    /// on the next lookup while this one waits for memory.
    #[inline(always)]
    fn first_try(&self, key: &[u8], hash: Hash) -> Quick<&[u8]> {
        let offset = match self.table.first_try(hash) {
            Quick::Found(offset) => offset,
            Quick::Absent => return Quick::Absent,
            Quick::Unsure => return Quick::Unsure,
        };
        // The rest of the record would otherwise be a second miss after the first.
        let address = self.log.address(offset);
        cpu::prefetch(address.wrapping_add(self.reach));
        if self.reach > 64 {
            cpu::prefetch(address.wrapping_add(64));
            cpu::prefetch(address.wrapping_add(self.reach - 64));
        }
        if offset >= self.header.checkpoint {
            return Quick::Unsure;
        }
        (self.log.short_value(offset, key)).map_or(Quick::Unsure, Quick::Found)
    }

    #[inline(never)]
    fn get_thoroughly(&self, key: &[u8], hash: Hash) -> Answer<'_> {
        if self.pending.may_have(hash) && self.pending.find(hash, |_| true).is_some() {
            self.check_pending()?;
        }
        Ok(self.newest(key, hash)?.and_then(|record| record.value))
    }

    /// A forked child maps its parent's pending records, which a rollback cuts off or overwrites.
    #[inline]
    fn check_pending(&self) -> Result<()> {
        match self.log.written() > self.header.end && self.file().check_forks().is_err() {
            true => Err(Error::invalid(
                "a forked child cannot read what its parent had not committed; commit before the fork",
            )),
            false => Ok(()),
        }
    }

    /// The key's newest record, which may be a tombstone.
    #[inline(always)]
    fn newest(&self, key: &[u8], hash: Hash) -> Result<Option<Record<'_>>> {
        // The slot is needed next unless the key is a recent one.
        cpu::prefetch(self.table.address(hash));
        if let Some(offset) = self.in_tail(key, hash) {
            return self.log.record(offset).map(Some);
        }
        self.in_table(hash, |offset| {
            let record = self.log.record(offset)?;
            Ok(same(key, record.key).then_some(record))
        })
    }

    /// The offset of the key's newest record past the checkpoint. If a record that could be
    /// the key's is damaged, that is the one returned, so that reading it reports the damage.
    #[inline]
    fn in_tail(&self, key: &[u8], hash: Hash) -> Option<u64> {
        let same_key = |offset| self.log.record(offset).map_or(true, |r| same(key, r.key));
        self.find_in_tails(hash, same_key)
    }

    #[inline(always)]
    fn find_in_tails(&self, hash: Hash, same_key: impl Fn(u64) -> bool + Copy) -> Option<u64> {
        (self.pending.find(hash, same_key))
            .or_else(|| self.waiting.find(hash, same_key))
            .or_else(|| self.moving.find(hash, same_key))
    }

    /// Shows `accept` the offsets that may be the key's in the table as it stood at this
    /// snapshot's checkpoint, until it returns something.
    #[inline(always)]
    fn in_table<T>(
        &self,
        hash: Hash,
        mut accept: impl FnMut(u64) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let found = self
            .table
            .probe(hash, |_, offset| match self.as_of_checkpoint(offset)? {
                Some(offset) => accept(offset),
                None => Ok(None),
            });
        Ok(match found? {
            Search::Found(found) => Some(found),
            Search::Vacant(_) => None,
        })
    }

    /// What a slot that holds `offset` now held at this snapshot's checkpoint.
    #[inline(always)]
    fn as_of_checkpoint(&self, offset: u64) -> Result<Option<u64>> {
        if offset < self.header.checkpoint {
            return Ok(Some(offset));
        }
        self.log.version_before(self.header.checkpoint, offset)
    }

    pub fn garbage_bytes(&self) -> u64 {
        (self.log.end() - self.log.start).saturating_sub(self.counts.record_bytes)
    }

    pub fn stats(&self) -> Stats {
        Stats {
            keys: self.counts.keys,
            values: self.counts.keys,
            slots: self.header.slots,
            used_slots: self.counts.used_slots,
            tail_records: self.tail_records(),
            data_bytes: self.counts.data_bytes,
            garbage_bytes: self.garbage_bytes(),
            file_bytes: self.log.end(),
            header_bytes: TABLE_START,
            slot_bytes: self.log.start - TABLE_START,
            record_bytes: self.log.end() - self.log.start,
            ..Stats::empty(Kind::Live, crate::base::header::VERSION)
        }
    }

    /// Asks for the key's place in the parts of the tail that may have it.
    #[inline(always)]
    fn want_recent(&self, hash: Hash, fetches: &mut Fetches) {
        for tail in [&self.waiting, &self.moving] {
            if tail.may_have(hash) {
                tail.want_entry(hash, fetches);
            }
        }
    }
}

impl<'a> Steps<'a> for &'a Snapshot {
    type Probe = Probe;

    #[inline(always)]
    fn start(self, key: &[u8], fetches: &mut Fetches) -> Probe {
        let hash = self.hasher.hash(key);
        fetches.add(self.table.address(hash), 1);
        if self.tail_records() != 0 {
            // An insert goes here whatever the filter says.
            self.pending.want_entry(hash, fetches);
            (self.tails().iter()).for_each(|tail| tail.want_filter(hash, fetches));
        }
        Probe {
            hash,
            ..Probe::default()
        }
    }

    /// The hash alone tells where the slot is, which leaves the tail to this step.
    #[inline(always)]
    fn find_slot(self, probe: &mut Probe, fetches: &mut Fetches) {
        probe.recent = self.tail_records() != 0 && self.may_be_recent(probe.hash);
        if probe.recent {
            self.want_recent(probe.hash, fetches);
        }
    }

    #[inline]
    fn find_record(self, probe: &Probe, fetches: &mut Fetches) {
        let recent = probe
            .recent
            .then(|| self.find_in_tails(probe.hash, |_| true));
        let recent = recent.flatten();
        if let Some(offset) = recent.or_else(|| self.table.guess(probe.hash, fetches)) {
            fetches.add(self.log.address(offset), self.reach);
        }
    }

    #[inline]
    fn finish(self, key: &[u8], probe: &Probe) -> Answer<'a> {
        self.get_hashed(key, probe.hash, probe.recent)
    }
}
