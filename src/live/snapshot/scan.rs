//! Going through the log in order.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::panic::AssertUnwindSafe;

use super::{List, Map, Snapshot};
use crate::base::error::{Error, Result};
use crate::base::hash::Hash;
use crate::base::pair::count_down;
use crate::base::progress::Watcher;
use crate::disk::batch::{BATCH, Steps};
use crate::disk::{self, Fetches};
use crate::live::record::Record;

/// Records with their hashes, for a caller that looks each one up. It ends after an error.
pub struct Scan<'a> {
    snapshot: &'a Snapshot,
    offset: u64,
    end: u64,
    /// If it has one, it gives only these records.
    list: Option<List>,
    /// The same for those of this map.
    only: Option<u32>,
    /// Records from here on are not looked up, and come with no hash.
    plain_from: u64,
    ahead: VecDeque<(Record<'a>, Hash)>,
    /// It comes once the records before it are out.
    error: Option<AssertUnwindSafe<Error>>,
    /// How many of the table's lines have been read in order.
    lines_read: usize,
}

impl<'a> Scan<'a> {
    /// The next record, with no lookahead.
    #[inline]
    fn read(&mut self) -> Option<Result<Record<'a>>> {
        let view = self.snapshot;
        while self.offset < self.end {
            let record = match &mut self.list {
                Some(list) => {
                    (list.next(view).transpose()?).and_then(|it| view.log.record(it.offset))
                }
                None => view.log.scanned_record(self.offset),
            };
            match &record {
                Ok(_) if self.list.is_some() => {}
                Ok(record) => self.offset = record.end(),
                Err(_) => self.offset = u64::MAX,
            }
            if !matches!((&record, self.only), (Ok(it), Some(id)) if it.prefix.map() != id) {
                return Some(record);
            }
        }
        None
    }

    /// Lookups would fetch a cold table a page at a time. This reads as much of it in order as
    /// takes about the time of one such batch, so that a short scan loses little.
    #[cold]
    fn read_table(&mut self) {
        const LINES: usize = (16 << 20) / 64;
        let rest = &self.snapshot.table.lines.for_scan()[self.lines_read..];
        let part = &rest[..LINES.min(rest.len())];
        for line in part.iter().step_by(4096 / 64) {
            std::hint::black_box(line.word(0));
        }
        self.lines_read += part.len();
    }

    /// Reads a batch, and fetches the places where its keys will be looked for.
    fn read_ahead(&mut self) -> Result<()> {
        if self.offset < self.end {
            (self.snapshot.check_pending()).inspect_err(|_| self.offset = u64::MAX)?;
        }
        if self.offset < self.plain_from && disk::is_cold(BATCH as u32) {
            self.read_table();
        }
        let mut fetches = Fetches::new(false);
        while self.ahead.len() < BATCH {
            match self.read() {
                None => break,
                Some(Ok(record)) if record.offset >= self.plain_from => {
                    self.ahead.push_back((record, Hash::default()));
                }
                Some(Ok(record)) => {
                    let hash = self
                        .snapshot
                        .map(record.prefix.map())
                        .start(record.key, &mut fetches)
                        .hash;
                    self.ahead.push_back((record, hash));
                }
                Some(Err(error)) => self.error = Some(AssertUnwindSafe(error)),
            }
        }
        fetches.flush();
        for &(_, hash) in (self.ahead.iter()).take_while(|(r, _)| r.offset < self.plain_from) {
            self.snapshot.want_recent(hash, &mut fetches);
            self.snapshot.table.want_rest(hash, &mut fetches);
        }
        fetches.flush();
        Ok(())
    }
}

impl<'a> Iterator for Scan<'a> {
    type Item = Result<(Record<'a>, Hash)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.ahead.is_empty()
            && let Err(error) = self.read_ahead()
        {
            return Some(Err(error));
        }
        (self.ahead.pop_front().map(Ok)).or_else(|| self.error.take().map(|it| Err(it.0)))
    }
}

impl Snapshot {
    /// Without garbage, all of the tail is current. The table's part may not be: a writer that
    /// missed a key there has counted it twice.
    #[inline]
    fn all_current_from(&self) -> u64 {
        match self.garbage_bytes() {
            0 => self.header.checkpoint,
            _ => u64::MAX,
        }
    }

    /// For a [`Sieve`]: the records that start in `range`, which starts with one.
    pub fn scan(&self, range: Range<u64>) -> Scan<'_> {
        Scan {
            snapshot: self,
            offset: range.start,
            end: range.end,
            plain_from: self.all_current_from(),
            list: None,
            only: None,
            ahead: VecDeque::new(),
            error: None,
            lines_read: 0,
        }
    }

    /// What a copy does before it goes map by map. A scan of one map does not see its tombstones,
    /// and so believes a stale table that has as many keys too many as too few.
    pub fn check_table(&self, watcher: &Watcher) -> Result<()> {
        if self.tallies().is_none() || self.garbage_bytes() == 0 {
            return Ok(());
        }
        let mut sieve = Sieve::default();
        for (n, item) in self.scan_all().enumerate() {
            let (record, hash) = item?;
            sieve.current_value(self, &record, hash)?;
            if n.is_multiple_of(1024) {
                watcher.check()?;
            }
        }
        sieve.finish(self)
    }

    /// Every record, with its hash.
    pub(super) fn scan_all(&self) -> Scan<'_> {
        Scan {
            plain_from: u64::MAX,
            ..self.scan(self.log.start..self.log.end())
        }
    }
}

impl<'a> Map<'a> {
    pub fn pairs(self) -> Pairs<'a> {
        let (view, tally) = (self.view, self.tally());
        let mut scan = view.scan(view.log.start..view.log.end());
        if view.tallies().is_some() {
            scan.offset = tally.oldest.max(view.log.start);
            (scan.end, scan.only) = (
                view.plain_end_of(self.id).max(tally.heads[0] + 1),
                Some(self.id),
            );
            // Where it has much of the log, reading in order is quicker.
            let is_sparse = tally.record_bytes < scan.end.saturating_sub(scan.offset) / 4;
            scan.list = is_sparse.then(|| List::new(view, &tally, tally.oldest));
        }
        let (sieve, left) = (Sieve::default(), Some(tally.keys));
        Pairs { scan, sieve, left }
    }
}

/// Picks the current records from a scan, and holds the table to the log while it does.
///
/// A stale or misplaced sector of the table passes its own checks. A copy that believed it would
/// keep an old value or drop a key, and be a sound file.
#[derive(Default)]
pub struct Sieve {
    /// The records that no slot accounts for. That is right only if the key was removed before
    /// a checkpoint saw it, and then a later record says so.
    slotless: HashMap<Hash, u64>,
}

impl Sieve {
    /// The value of `record`, if it is its key's newest. Unlike a lookup, this as a rule stays
    /// off other records.
    #[inline]
    pub fn current_value<'a>(
        &mut self,
        view: &Snapshot,
        record: &Record<'a>,
        hash: Hash,
    ) -> Result<Option<&'a [u8]>> {
        if record.offset >= view.all_current_from() {
            return Ok(record.value);
        }
        self.pass_over(hash);
        let map = view.map(record.prefix.map());
        if !view.has_map(map.id) {
            return Ok(None);
        }
        let (log, offset) = (&view.log, record.offset);
        let same_key = |other| other == offset || log.same_key(other, offset);
        if let Some(newest) = view.find_in_tails(hash, same_key) {
            return Ok(record.value.filter(|_| newest == offset));
        }
        // To the end of the search, as a key may have two slots.
        let (mut own, mut later) = (false, false);
        let outdated = view.in_table(hash, |other| {
            (own, later) = (own || other == offset, later || other > offset);
            Ok((other < offset && map.has(record.key, &log.record(other)?)).then_some(()))
        })?;
        if outdated.is_some() {
            return Err(view.file().corrupt(offset, OUTDATED));
        }
        if !own && !later && record.value.is_some() {
            self.slotless.insert(hash, offset);
        }
        Ok(record.value.filter(|_| own))
    }

    /// Takes note of a record that is dealt with otherwise.
    #[inline]
    pub fn pass_over(&mut self, hash: Hash) {
        if !self.slotless.is_empty() {
            self.slotless.remove(&hash);
        }
    }

    /// To be called when it has seen the whole log.
    pub fn finish(&self, view: &Snapshot) -> Result<()> {
        match self.slotless.values().min() {
            Some(&offset) => Err(view.file().corrupt(offset, SLOTLESS)),
            None => Ok(()),
        }
    }
}

pub(super) const OUTDATED: &str = "a slot points at an outdated record";
pub(super) const SLOTLESS: &str = "no slot leads to this record";

/// A key, its value, and its deadline, which may have passed.
type Timed<'a> = (&'a [u8], &'a [u8], u64);

/// The entries of a map. It ends after an error.
pub struct Pairs<'a> {
    scan: Scan<'a>,
    sieve: Sieve,
    /// How many the header says are still to come; `None` once finished.
    left: Option<u64>,
}

impl<'a> Pairs<'a> {
    #[inline]
    fn find_next(&mut self) -> Result<Option<Timed<'a>>> {
        let view = self.scan.snapshot;
        while let Some((record, hash)) = self.scan.next().transpose()? {
            if let Some(value) = self.sieve.current_value(view, &record, hash)? {
                return Ok(Some((record.key, value, record.prefix.deadline())));
            }
        }
        // Of one map it does not see the tombstones, and the count has to do.
        (self
            .scan
            .only
            .map_or_else(|| self.sieve.finish(view), |_| Ok(())))
        .map(|()| None)
    }
}

impl<'a> Iterator for Pairs<'a> {
    type Item = Result<Timed<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let found = self.left.is_some().then(|| self.find_next())?;
        count_down(&mut self.left, found, self.scan.snapshot.file().path())
    }
}
