//! One state of a live file, and lookups in it.
//!
//! Only this module and its children touch the fields, and they keep these true:
//!
//! - `moving`, `waiting` and `pending` index the log from the header's checkpoint to its
//!   target, from there to its end, and from there on.
//! - `counts` are the header's with the pending records applied.
//! - `catalog` is that at the end of the log, and `committed` that at the header's end.

mod changes;
mod follow;
mod list;
mod map;
mod probes;
mod scan;
mod verify;

use std::ops::Range;
use std::sync::Arc;

pub use changes::Old;
pub use list::List;
pub use map::Map;
pub use scan::{Pairs, Sieve};

use super::catalog::Catalog;
use super::header::{Counts, Header, Stamp, TABLE_START};
use super::last_commit::LastCommit;
use super::log::Log;
use super::policy::expected_tail;
use super::prefix::CATALOG;
use super::record::Record;
use super::table::{Search, Table};
use super::tail::{Entry, Tail};
use crate::base::error::{Error, Result};
use crate::base::hash::{Hash, Hasher};
use crate::base::pair::reach;
use crate::base::stats::{Kind, Stats};
use crate::disk::{Fetches, File};

/// A committed state and, in a writer, the changes made since.
#[derive(Clone)]
pub struct Snapshot {
    header: Header,
    /// The headers that it is up to date with.
    stamp: Stamp,
    counts: Counts,
    catalog: Option<Arc<Catalog>>,
    committed: Option<Arc<Catalog>>,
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
            catalog: None,
            committed: None,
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
        snapshot.catalog = snapshot.catalog_at(header.catalog, header.end)?;
        snapshot.committed = snapshot.catalog.clone();
        Ok(snapshot)
    }

    /// The catalog at `end`, which is not before the header's. Its last whole record is `at`.
    fn catalog_at(&self, at: u64, end: u64) -> Result<Option<Arc<Catalog>>> {
        let known = self.committed.clone().filter(|it| it.at == at);
        let mut offset = if known.is_some() { self.header.end } else { at };
        let Some(mut catalog) = known.or_else(|| (at > 0).then(Arc::default)) else {
            return Ok(None);
        };
        while offset < end && (catalog.has_prefixes() || offset == at) {
            let record = self.log.scanned_record(offset)?;
            let is_sound = (offset > at || record.prefix.map() == CATALOG)
                && Arc::make_mut(&mut catalog).apply(&record).is_some()
                && catalog.at >= at
                && (catalog.has_prefixes() || !catalog.needs_prefixes());
            if !is_sound {
                return Err(self
                    .file()
                    .corrupt(offset, "a record contradicts the catalog"));
            }
            offset = record.end();
        }
        Ok(Some(catalog))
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
            Some(Entry::new(self.hash_of(&record), &record))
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
    pub fn hash_of(&self, record: &Record<'_>) -> Hash {
        self.hasher.hash_in(record.prefix.map(), record.key)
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

    /// Those of all maps.
    pub fn keys(&self) -> u64 {
        self.counts.keys
    }

    #[inline(always)]
    fn may_be_recent(&self, hash: Hash) -> bool {
        self.pending.may_have(hash) || self.waiting.may_have(hash) || self.moving.may_have(hash)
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
        let catalog = self.catalog().map_or(0, |it| it.len + it.spare_len);
        (self.log.end() - self.log.start).saturating_sub(self.counts.record_bytes + catalog)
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
