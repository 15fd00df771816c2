//! What can be saved from a damaged frozen file: the records that lie wholly in intact blocks,
//! as do the tokens that they use.

use std::collections::HashSet;
use std::ops::Range;

use super::blocks::{Digest, extent};
use super::dictionary::Dictionary;
use super::file::Frozen;
use super::header::{BLOCK, Header};
use super::value::Value;
use crate::base::bytes::u64_at;
use crate::base::error::Result;
use crate::base::header::LEN;
use crate::base::metadata::{self, Metadata};
use crate::base::progress::{Phase, Watcher};
use crate::base::stats::Layout;
use crate::disk::File;

pub struct Salvage {
    /// `None` if the file ends before its checksums, so that nothing can be checked.
    blocks: Option<Checked>,
    pub header: Header,
    /// Each key once.
    runs: Vec<Run>,
    /// `None` if it is lost.
    pub metadata: Option<Metadata>,
    pub lost: Vec<Range<u64>>,
}

/// A key's values up to the first that is lost, so that its first value is still the first.
struct Run {
    offset: usize,
    values: usize,
}

/// The header, also if one of its bytes is wrong: then one change makes its checksum pass.
pub fn mended_header(file: &File) -> Result<Header> {
    Frozen::read_header(file).or_else(|error| {
        let mut found = [0; LEN];
        file.read_at(0, &mut found)?;
        let mut changes = (0..LEN).flat_map(|at| (1..=u8::MAX).map(move |bits| (at, bits)));
        let mended = changes.find_map(|(at, bits)| {
            let mut bytes = found;
            bytes[at] ^= bits;
            Header::decode(&bytes, file.path(), 0).ok()
        });
        mended.ok_or(error)
    })
}

impl Salvage {
    /// Of the one at `start` in `file`. `lent` is what is left of the dictionary, if it has none of
    /// its own.
    pub fn new(
        file: &File,
        start: u64,
        header: Header,
        lent: Option<&Dictionary>,
        watcher: &Watcher,
    ) -> Result<Self> {
        let mut found = Self {
            blocks: None,
            header,
            runs: Vec::new(),
            metadata: (header.metadata_len == 0).then(Metadata::new),
            lost: Vec::new(),
        };
        let section = match header.layout() {
            Layout::Fixed => header.slots(),
            Layout::General => LEN..header.records_end,
        };
        let len = header
            .checksums()
            .end
            .min(file.size()?.saturating_sub(start) as usize);
        if len < header.checksums().start {
            found.lose(section);
        } else {
            let blocks = Checked::new(Frozen::map(file, start, header, len)?, lent, watcher)?;
            found.read(&blocks, section, watcher)?;
            found.metadata = blocks.metadata();
            found.blocks = Some(blocks);
        }
        if found.values() == header.values {
            found.lost.clear();
        }
        (found.lost.iter_mut()).for_each(|it| *it = start + it.start..start + it.end);
        Ok(found)
    }

    fn read(&mut self, blocks: &Checked, section: Range<usize>, watcher: &Watcher) -> Result<()> {
        let (mut at, mut starts, mut unplaced) = (section.start, None, HashSet::new());
        let (total, mut seen, mut buffer) = (section.len() as u64, 0, Vec::new());
        while at < section.end {
            let (offset, mut values, mut key, mut sound, mut ended) = (at, 0, None, true, false);
            for Intact {
                key: own,
                value,
                end,
            } in blocks.values_from(offset)
            {
                sound = sound && value.read(&mut buffer).is_ok();
                match sound {
                    true => (values, key) = (values + 1, Some(own)),
                    // One token can cost millions of scattered values.
                    false => self.lose_near(at..end, BLOCK),
                }
                (at, ended) = (end, value.is_last());
                watcher.tick(seen, Phase::Check, (at - section.start) as u64, total)?;
                seen += 1;
            }
            // A vacant slot of the fixed layout holds a copy of another slot's record.
            if let Some(key) = key
                && (blocks.leads_to(key, offset)).unwrap_or_else(|| unplaced.insert(key))
            {
                self.runs.push(Run { offset, values });
            }
            if !ended && at < section.end {
                let next = match blocks.file.header.layout() {
                    Layout::Fixed => at + blocks.file.header.width,
                    // Where a record's lengths are lost, only the slots know the next key's.
                    Layout::General => {
                        let starts = starts.get_or_insert_with(|| blocks.record_starts());
                        let next = starts.get(starts.partition_point(|&start| start <= at));
                        next.map_or(section.end, |&next| next.min(section.end))
                    }
                };
                self.lose(std::mem::replace(&mut at, next)..next);
            }
        }
        watcher.report(Phase::Check, total, total)
    }

    fn lose(&mut self, range: Range<usize>) {
        self.lose_near(range, 0);
    }

    /// Joins `range` to the last loss if no more than `gap` lies between.
    fn lose_near(&mut self, range: Range<usize>, gap: usize) {
        let (start, end) = (range.start as u64, range.end as u64);
        match self.lost.last_mut() {
            Some(last) if last.end + gap as u64 >= start => last.end = end,
            _ => self.lost.push(start..end),
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.blocks.iter().flat_map(|blocks| {
            let firsts = self.runs.iter().filter_map(|run| blocks.record(run.offset));
            firsts.map(|record| record.key)
        })
    }

    /// Whether `key`, which is not among those that are saved, may have been in it.
    pub fn may_have_lost(&self, key: &[u8]) -> bool {
        !self.lost.is_empty() && self.blocks.as_ref().is_none_or(|it| it.may_have(key))
    }

    /// What is left of it.
    pub fn dictionary(&self) -> Option<&Dictionary> {
        self.blocks.as_ref()?.file.dictionary.get()
    }

    fn values(&self) -> u64 {
        self.runs.iter().map(|run| run.values as u64).sum()
    }

    /// Each value that is saved, with its key.
    pub fn records(&self) -> impl Iterator<Item = (&[u8], Value<'_>)> {
        self.blocks.iter().flat_map(|blocks| {
            self.runs.iter().flat_map(|run| {
                let records = blocks.values_from(run.offset).take(run.values);
                records.map(|record| (record.key, record.value))
            })
        })
    }
}

#[derive(Clone, Copy)]
struct Intact<'a> {
    key: &'a [u8],
    value: Value<'a>,
    end: usize,
}

/// A file with a verdict on each block.
struct Checked {
    file: Frozen,
    /// The numbers of the damaged blocks, in order.
    damaged: Vec<usize>,
}

impl Checked {
    fn new(file: Frozen, lent: Option<&Dictionary>, watcher: &Watcher) -> Result<Self> {
        let (header, bytes) = (&file.header, file.map.for_scan());
        let (body, stored) = bytes.split_at(header.checksums().start);
        let sum = |n| {
            let block = extent(n, body.len());
            let crc = header.seed.checksum_of(block.start as u64, &body[block]);
            crc.to_le_bytes()
        };
        let sums: Vec<_> = (0..body.len().div_ceil(BLOCK)).map(sum).collect();
        let differs = |&n: &usize| stored.get(4 * n..4 * n + 4) != Some(&sums[n]);
        let mut damaged: Vec<_> = (0..sums.len()).filter(differs).collect();
        // The header's CRC agrees with these sums, so perhaps only the stored ones are damaged.
        if crc32fast::hash(sums.as_flattened()) == header.digest {
            match Digest::confirms(header, body, watcher)? {
                Some(true) => damaged.clear(),
                // Changes can cancel in that CRC, but not within a single sum.
                None if damaged.len() == 1 => damaged.clear(),
                // Some block passes by chance, and nothing tells which.
                Some(false) if damaged.is_empty() => damaged.extend(0..sums.len()),
                _ => {}
            }
        }
        let checked = Self { file, damaged };
        let (file, range) = (&checked.file, checked.file.header.dictionary());
        let intact = |part: Range<usize>| checked.is_intact(range.start + part.start, part.len());
        let own = || Dictionary::partial(file.map.slice(range.clone()), file.header.tokens, intact);
        (file.dictionary).get_or_init(|| lent.cloned().unwrap_or_else(own));
        Ok(checked)
    }

    fn is_intact(&self, at: usize, len: usize) -> bool {
        let next = self.damaged.partition_point(|&n| n < at / BLOCK);
        self.damaged.get(next).is_none_or(|n| n * BLOCK >= at + len)
    }

    fn metadata(&self) -> Option<Metadata> {
        let (file, range) = (&self.file, self.file.header.metadata());
        let intact = range.is_empty() || self.is_intact(range.start, range.len());
        let bytes = intact.then(|| &file.map.for_scan()[range])?;
        metadata::decode(bytes, file.path(), 0).ok()
    }

    fn record(&self, at: usize) -> Option<Intact<'_>> {
        let (header, bytes) = (&self.file.header, self.file.map.for_scan());
        let (key, value, end) = match header.layout() {
            Layout::General => {
                let (key, value) = self.file.unchecked_record(bytes, at)?;
                (key, value, value.end())
            }
            Layout::Fixed => {
                let end = at + header.width;
                let (key, value) = bytes[at..end].split_at(header.key_len);
                (key, Value::plain(value), end)
            }
        };
        (self.is_intact(at, end - at)).then_some(Intact { key, value, end })
    }

    /// The records of the key at `at`, as far as they are intact.
    fn values_from(&self, at: usize) -> impl Iterator<Item = Intact<'_>> {
        std::iter::successors(self.record(at), |&Intact { key, value, end }| {
            let next = (!value.is_last()).then(|| self.record(end))??;
            next.key.is_empty().then_some(Intact { key, ..next })
        })
    }

    /// Whether a lookup of `key` leads to `at`; `None` if it meets damage on the way.
    fn leads_to(&self, key: &[u8], at: usize) -> Option<bool> {
        let (file, hash) = (&self.file, self.file.hasher.hash(key));
        let slot = file.slot_of(hash);
        let known =
            self.is_intact(file.pilot_of(hash), 1) && self.is_intact(slot, file.header.width);
        known.then(|| match file.header.layout() {
            Layout::Fixed => slot == at,
            Layout::General => file.packing.offset(u64_at(file.map.for_scan(), slot)) == at,
        })
    }

    /// It is sure only if the key's slot and what that leads to rule it out.
    fn may_have(&self, key: &[u8]) -> bool {
        let (file, hash) = (&self.file, self.file.hasher.hash(key));
        let slot = file.slot_of(hash);
        if !self.is_intact(file.pilot_of(hash), 1) || !self.is_intact(slot, file.header.width) {
            return true;
        }
        let at = match file.header.layout() {
            Layout::Fixed => Some(slot),
            Layout::General => file.packing.unpack(u64_at(file.map.for_scan(), slot), hash),
        };
        at.is_some_and(|at| self.record(at).is_none_or(|it| it.key == key))
    }

    /// The offsets in all intact slots, in order.
    fn record_starts(&self) -> Vec<usize> {
        let (file, width) = (&self.file, self.file.header.width);
        let slots = file.header.slots().step_by(width);
        let mut starts: Vec<_> = slots
            .filter(|&slot| self.is_intact(slot, width))
            .map(|slot| file.packing.offset(u64_at(file.map.for_scan(), slot)))
            .collect();
        starts.sort_unstable();
        starts
    }
}
