//! The slot table: linear probing, a cache line of eight slots at a time.
//!
//! Slots never move and never become empty again (a removed key's slot points at its
//! tombstone), so a reader needs no lock: a store cannot break a probe sequence.

use std::sync::Arc;

use super::header::{Header, TABLE_START};
use crate::base::cpu;
use crate::base::error::{Error, Result};
use crate::base::hash::Hash;
use crate::disk::batch::Quick;
use crate::disk::{Fetches, File, Line, Lines};

/// Slots in a line.
pub const WIDTH: usize = 8;

/// 44 bits of offset, 12 of the hash (never zero), and a check byte.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slot(pub u64);

impl Slot {
    /// What a slot's bytes add up to. It is odd, so no run of one byte value is a slot.
    const SUM: u8 = 0xa5;
    pub const EMPTY: Self = Self((Self::SUM as u64) << 56);

    #[inline]
    pub fn new(hash: Hash, offset: u64) -> Self {
        let bits = offset | u64::from(tag(hash)) << 44;
        Self(bits | u64::from(Self::SUM.wrapping_sub(cpu::byte_sum(bits))) << 56)
    }

    #[inline(always)]
    pub fn offset(self) -> u64 {
        self.0 & ((1 << 44) - 1)
    }

    pub fn is_empty(self) -> bool {
        self.0 >> 44 & 0xfff == 0
    }
}

/// The low bits, as the high ones choose the line.
#[inline(always)]
fn tag(hash: Hash) -> u16 {
    (hash.0 as u16 & 0xfff).max(1)
}

/// A line that passed its check.
pub struct Checked {
    pub slots: [u64; WIDTH],
    /// A bit for each slot with the tag that was asked for.
    pub matching: u8,
    /// A bit for each empty slot.
    pub empty: u8,
}

/// How a search of the table ends.
pub enum Search<T> {
    Found(T),
    /// At the empty slot of this number, where the key belongs.
    Vacant(usize),
}

#[derive(Clone)]
pub struct Table {
    pub lines: Lines<{ TABLE_START as usize / 64 }>,
    file: Arc<File>,
}

impl Table {
    pub fn new(file: Arc<File>, header: &Header, writable: bool) -> Result<Self> {
        let count = header.slots as usize / WIDTH;
        let lines = Lines::new(&file, count, writable)?;
        Ok(Self { lines, file })
    }

    /// [`Error::Replaced`] unless the map is of the file that `header` was read from. Once an
    /// overlay has copied a file up, `pread` sees the copy, while maps keep the original.
    pub fn check_current(&self, header: &Header) -> Result<()> {
        let current = header.is_reached_in(self.lines.skipped(), &self.file);
        current.then_some(()).ok_or_else(|| self.file.replaced())
    }

    #[inline(always)]
    pub fn home(&self, hash: Hash) -> usize {
        hash.below(self.lines.for_lookup().len())
    }

    /// Where in memory the search for `hash` begins.
    #[inline(always)]
    pub fn address(&self, hash: Hash) -> usize {
        self.lines.for_lookup().as_ptr().addr() + 64 * self.home(hash)
    }

    #[cold]
    pub fn damaged(&self, slot: usize, reason: &'static str) -> Error {
        self.file.corrupt(TABLE_START + 8 * slot as u64, reason)
    }

    /// Reads line `n`. All eight slots are checked, so that a garbled line does not pass.
    #[inline(always)]
    fn read(&self, line: &Line, n: usize, hash: Hash) -> Result<Checked> {
        let slots = line.load();
        let [matching, empty, intact] = cpu::classify(&slots, tag(hash), Slot::SUM);
        if intact != u8::MAX {
            let slot = n * WIDTH + intact.trailing_ones() as usize;
            return Err(self.damaged(slot, "a slot fails its check"));
        }
        Ok(Checked {
            slots,
            matching,
            empty,
        })
    }

    /// All lines, in order.
    pub fn scan(&self) -> impl Iterator<Item = Result<Checked>> {
        let lines = self.lines.for_scan().iter().enumerate();
        lines.map(|(n, line)| self.read(line, n, Hash(0)))
    }

    /// Shows `accept` the number and offset of each slot that may be the key's, until it
    /// returns something.
    #[inline(always)]
    pub fn probe<T>(
        &self,
        hash: Hash,
        mut accept: impl FnMut(usize, u64) -> Result<Option<T>>,
    ) -> Result<Search<T>> {
        let lines = self.lines.for_lookup();
        let home = self.home(hash);
        let mut n = home;
        loop {
            let mut line = self.read(&lines[n], n, hash)?;
            while line.matching != 0 {
                let lane = line.matching.trailing_zeros() as usize % WIDTH;
                if let Some(found) = accept(n * WIDTH + lane, Slot(line.slots[lane]).offset())? {
                    return Ok(Search::Found(found));
                }
                line.matching &= line.matching - 1;
            }
            if line.empty != 0 {
                return Ok(Search::Vacant(
                    n * WIDTH + line.empty.trailing_zeros() as usize,
                ));
            }
            n = if n + 1 == lines.len() { 0 } else { n + 1 };
            if n == home {
                return Err(self.damaged(0, "the table has no empty slot"));
            }
        }
    }

    /// The number of the key's slot, if it points at one of `offsets`.
    pub fn position(&self, hash: Hash, offsets: &[u64]) -> Result<Search<usize>> {
        self.probe(hash, |n, offset| Ok(offsets.contains(&offset).then_some(n)))
    }

    /// What the first line says for certain: the offset in the first slot with the key's tag,
    /// or that the key is absent.
    #[inline(always)]
    pub fn first_try(&self, hash: Hash) -> Quick<u64> {
        let line = &self.lines.for_lookup()[self.home(hash)];
        let Some(n) = line.first_with_tag(tag(hash)) else {
            return match cpu::classify(&line.load(), tag(hash), Slot::SUM) {
                [0, 1..=u8::MAX, u8::MAX] => Quick::Absent,
                _ => Quick::Unsure,
            };
        };
        // The record has to bear this slot out, so the other seven need no check.
        let slot = line.word(n);
        match cpu::byte_sum(slot) {
            Slot::SUM => Quick::Found(Slot(slot).offset()),
            _ => Quick::Unsure,
        }
    }

    /// For a search that goes on to its end: asks for two more lines if the first is full.
    #[inline(always)]
    pub fn want_rest(&self, hash: Hash, fetches: &mut Fetches) {
        if !Slot(self.lines.for_lookup()[self.home(hash)].word(WIDTH - 1)).is_empty() {
            fetches.add(self.address(hash) + 64, 65);
        }
    }

    /// The offset that a lookup will most likely go to, unchecked. If the first line
    /// sends the lookup on, asks for the second.
    #[inline(always)]
    pub fn guess(&self, hash: Hash, fetches: &mut Fetches) -> Option<u64> {
        let line = &self.lines.for_lookup()[self.home(hash)];
        let found = line.first_with_tag(tag(hash));
        if found.is_none() && !Slot(line.word(WIDTH - 1)).is_empty() {
            fetches.add(self.address(hash) + 64, 1);
        }
        Some(Slot(line.word(found?)).offset())
    }
}
