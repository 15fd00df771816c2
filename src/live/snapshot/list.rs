//! Going through the records of one map, oldest first, without reading those of the others.
//!
//! Its list leads backwards. So each batch takes a search from the newest record, down the
//! levels, for a place a little past the last batch.

use super::Snapshot;
use crate::base::error::{Error, Result};
use crate::live::catalog::Tally;
use crate::live::prefix::LEVELS;
use crate::live::record::Record;

/// It borrows nothing, so a writer can append to the log between two of its steps.
pub struct List {
    id: u32,
    heads: [u64; LEVELS],
    plain_end: u64,
    /// No record before this is still to come.
    pub from: u64,
    /// The offsets of the next records, the last first.
    batch: Vec<u64>,
    /// A batch ends with a record of this level. The first is short, as it may be enough.
    level: usize,
}

impl List {
    pub fn new(view: &Snapshot, tally: &Tally, from: u64) -> Self {
        Self {
            id: tally.id,
            heads: tally.heads,
            plain_end: view.plain_end_of(tally.id),
            from: from.max(view.log.start),
            batch: Vec::new(),
            level: 1,
        }
    }

    /// The next record with a value, current or not. The caller must check it before believing it,
    /// and then knows that none before it was passed over.
    pub fn next<'a>(&mut self, view: &'a Snapshot) -> Result<Option<Record<'a>>> {
        while self.from < self.plain_end {
            let record = view.log.scanned_record(self.from)?;
            self.from = record.end();
            if record.value.is_some() {
                return Ok(Some(record));
            }
        }
        if self.batch.is_empty() {
            self.search(view)?;
        }
        let record = self
            .batch
            .pop()
            .map(|offset| self.read(view, offset))
            .transpose()?;
        Ok(record.inspect(|record| self.from = record.end()))
    }

    fn read<'a>(&self, view: &'a Snapshot, offset: u64) -> Result<Record<'a>> {
        let record = view.log.unchecked_record(offset);
        (record.filter(|it| it.prefix.map() == self.id)).ok_or_else(|| broken(view, offset))
    }

    /// The record before the one at `offset` on this `level`, or 0.
    fn before(&self, view: &Snapshot, offset: u64, level: usize) -> Result<u64> {
        match self.read(view, offset)?.prefix.numbers().1.nth(level) {
            Some(0) => Ok(0),
            step => step
                .and_then(|it| offset.checked_sub(it))
                .ok_or_else(|| broken(view, offset)),
        }
    }

    fn search(&mut self, view: &Snapshot) -> Result<()> {
        let mut last = None;
        for level in (self.level..LEVELS).rev() {
            let mut next = last.map_or(Ok(self.heads[level]), |it| self.before(view, it, level))?;
            while next >= self.from {
                (last, next) = (Some(next), self.before(view, next, level)?);
            }
        }
        let mut next = last.unwrap_or(self.heads[0]);
        while next >= self.from {
            self.batch.push(next);
            next = self.before(view, next, 0)?;
        }
        self.level = 2;
        Ok(())
    }
}

#[cold]
pub(super) fn broken(view: &Snapshot, offset: u64) -> Error {
    view.file()
        .corrupt(offset, "a map's list of records is broken")
}
