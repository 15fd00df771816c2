//! Going through a frozen file in order: iteration and verification.

use super::blocks::Digest;
use super::file::Frozen;
use super::value::Value;
use crate::base::bytes::u64_at;
use crate::base::error::Result;
use crate::base::header::LEN;
use crate::base::pair::count_down;
use crate::base::progress::{Phase, Watcher};
use crate::base::stats::Layout;
use crate::disk::Fetches;
use crate::disk::batch::{BATCH, Probe, Steps};

/// Each value, with its key. It ends after an error.
pub struct Pairs<'a> {
    file: &'a Frozen,
    /// The next record or, in the fixed layout, slot.
    at: usize,
    end: usize,
    /// How many the header says are still to come; `None` once finished.
    left: Option<u64>,
    /// The key of the last value, if another of its values follows.
    key: Option<&'a [u8]>,
}

impl<'a> Pairs<'a> {
    #[inline(always)]
    fn find_next(&mut self) -> Result<Option<(&'a [u8], Value<'a>)>> {
        let file = self.file;
        let (bytes, header) = (file.map.for_scan(), &file.header);
        while self.at < self.end || self.key.is_some() {
            let at = self.at;
            if header.layout() == Layout::General {
                let (key, value) = match self.key {
                    Some(key) => (key, file.further_value(bytes, at)?),
                    None => file.record(bytes, at, true)?,
                };
                (self.at, self.key) = (value.end(), (!value.is_last()).then_some(key));
                return Ok(Some((key, value)));
            }
            self.at += header.width;
            file.blocks.check(bytes, at, header.width)?;
            let (key, value) = bytes[at..self.at].split_at(header.key_len);
            let hash = file.hasher.hash(key);
            file.blocks.check(bytes, file.pilot_of(hash), 1)?;
            if file.slot_of(hash) == at {
                return Ok(Some((key, Value::plain(value))));
            }
        }
        Ok(None)
    }
}

impl<'a> Iterator for Pairs<'a> {
    type Item = Result<(&'a [u8], Value<'a>)>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let found = self.left.is_some().then(|| self.find_next())?;
        count_down(&mut self.left, found, self.file.path())
    }
}

impl Frozen {
    pub fn pairs(&self) -> Pairs<'_> {
        let section = match self.header.layout() {
            Layout::Fixed => self.header.slots(),
            Layout::General => LEN..self.header.records_end,
        };
        Pairs {
            file: self,
            at: section.start,
            end: section.end,
            left: Some(self.header.values),
            key: None,
        }
    }

    /// Checks that each key's slot leads to the offset beside it, and empties `batch`.
    fn verify_slots(&self, batch: &mut Vec<(usize, &[u8])>) -> Result<()> {
        let fetches = &mut Fetches::new(false);
        let mut probes: Vec<Probe> = batch
            .iter()
            .map(|(_, key)| self.start(key, fetches))
            .collect();
        fetches.flush();
        probes
            .iter_mut()
            .for_each(|probe| self.find_slot(probe, fetches));
        fetches.flush();
        for ((offset, _), probe) in batch.drain(..).zip(probes) {
            let slot = u64_at(self.map.for_lookup(), probe.slot);
            if self.packing.unpack(slot, probe.hash) != Some(offset) {
                return Err(self.corrupt(offset, "no slot leads to this record"));
            }
        }
        Ok(())
    }

    /// Checks every block, that keys and slots pair off, and that each value can be decoded.
    /// `belongs` sees each key.
    pub fn verify(&self, watcher: &Watcher, belongs: impl Fn(&[u8]) -> bool) -> Result<()> {
        let (bytes, header) = (self.map.for_scan(), &self.header);
        let general = header.layout() == Layout::General;
        self.blocks.check_all(bytes, &watcher.quiet())?;
        let (mut pairs, mut batch) = (self.pairs(), Vec::new());
        self.metadata()?;
        self.dictionary()?;
        let (mut keys, mut values, mut data_bytes, mut buffer) = (0, 0, 0, Vec::new());
        while let (offset, first, Some(pair)) = (pairs.at, pairs.key.is_none(), pairs.next()) {
            let (key, value) = pair?;
            (values, data_bytes) = (
                values + 1,
                data_bytes + value.read(&mut buffer)?.len() as u64,
            );
            watcher.count(Phase::Check, values, header.values)?;
            if !first {
                continue;
            }
            if !belongs(key) {
                return Err(self.corrupt(offset, "a key belongs to another shard"));
            }
            // In the fixed layout, iteration has shown that each record is in its slot.
            if general {
                batch.push((offset, key));
                if batch.len() == BATCH {
                    self.verify_slots(&mut batch)?;
                }
            }
            (keys, data_bytes) = (keys + 1, data_bytes + key.len() as u64);
        }
        self.verify_slots(&mut batch)?;
        let slots = header.slots().step_by(header.width);
        let filled = slots.filter(|&slot| self.packing.offset(u64_at(bytes, slot)) != 0);
        if general && filled.count() as u64 != keys {
            return Err(self.corrupt(header.slots().start, "a slot leads to no record"));
        }
        if keys != header.keys || data_bytes != header.data_bytes {
            return Err(self.corrupt(0, "the header's counts disagree with the records"));
        }
        if Digest::confirms(header, bytes, watcher)? == Some(false) {
            return Err(self.corrupt(LEN, "the content fails its digest"));
        }
        Ok(())
    }
}
