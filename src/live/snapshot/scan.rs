//! Going through the log in order.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use super::Snapshot;
use crate::base::bytes::same;
use crate::base::error::Result;
use crate::base::hash::Hash;
use crate::base::pair::{Pair, count_down};
use crate::disk::batch::{BATCH, Steps};
use crate::disk::{self, Fetches};
use crate::live::record::Record;

/// Records with their hashes, for a caller that looks each one up. It ends after an error.
pub struct Scan<'a> {
    snapshot: &'a Snapshot,
    offset: u64,
    end: u64,
    /// Records from here on are not looked up, and come with no hash.
    plain_from: u64,
    ahead: VecDeque<(Record<'a>, Hash)>,
    /// How many of the table's lines have been read in order.
    lines_read: usize,
}

impl<'a> Scan<'a> {
    /// The next record, with no lookahead.
    #[inline]
    fn read(&mut self) -> Option<Result<Record<'a>>> {
        if self.offset >= self.end {
            return None;
        }
        let record = self.snapshot.log.scanned_record(self.offset);
        self.offset = record
            .as_ref()
            .map_or(u64::MAX, |r| r.offset + r.len as u64);
        Some(record)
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
            let offset = self.offset;
            match self.read() {
                None => break,
                Some(Ok(record)) if record.offset >= self.plain_from => {
                    self.ahead.push_back((record, Hash::default()));
                }
                Some(Ok(record)) => {
                    let hash = self.snapshot.start(record.key, &mut fetches).hash;
                    self.ahead.push_back((record, hash));
                }
                Some(Err(error)) if self.ahead.is_empty() => return Err(error),
                // The error comes again once the records before it are out.
                Some(Err(_)) => {
                    self.offset = offset;
                    break;
                }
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
        self.ahead.pop_front().map(Ok)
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
            ahead: VecDeque::new(),
            lines_read: 0,
        }
    }

    /// Every record, with its hash.
    pub(super) fn scan_all(&self) -> Scan<'_> {
        Scan {
            plain_from: u64::MAX,
            ..self.scan(self.log.start..self.log.end())
        }
    }

    pub fn pairs(&self) -> Pairs<'_> {
        Pairs {
            scan: self.scan(self.log.start..self.log.end()),
            sieve: Sieve::default(),
            left: Some(self.counts.keys),
        }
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
        let (log, offset) = (&view.log, record.offset);
        let same_key = |other| other == offset || log.same_key(other, offset);
        if let Some(newest) = view.find_in_tails(hash, same_key) {
            return Ok(record.value.filter(|_| newest == offset));
        }
        // To the end of the search, as a key may have two slots.
        let (mut own, mut later) = (false, false);
        let outdated = view.in_table(hash, |other| {
            (own, later) = (own || other == offset, later || other > offset);
            Ok((other < offset && same(record.key, log.record(other)?.key)).then_some(()))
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

/// The current keys and values. It ends after an error.
pub struct Pairs<'a> {
    scan: Scan<'a>,
    sieve: Sieve,
    /// How many the header says are still to come; `None` once finished.
    left: Option<u64>,
}

impl<'a> Pairs<'a> {
    #[inline]
    fn find_next(&mut self) -> Result<Option<Pair<'a>>> {
        let view = self.scan.snapshot;
        while let Some((record, hash)) = self.scan.next().transpose()? {
            if let Some(value) = self.sieve.current_value(view, &record, hash)? {
                return Ok(Some((record.key, value)));
            }
        }
        self.sieve.finish(view).map(|()| None)
    }
}

impl<'a> Iterator for Pairs<'a> {
    type Item = Result<Pair<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let found = self.left.is_some().then(|| self.find_next())?;
        count_down(&mut self.left, found, self.scan.snapshot.file().path())
    }
}
