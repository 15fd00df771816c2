//! An open frozen file, and lookups in it: pilot, slot, record.

use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;

use super::blocks::Blocks;
use super::dictionary::Dictionary;
use super::header::Header;
use super::maps::LazyMaps;
use super::value::Value;
use crate::base::bytes::{same, u64_at};
use crate::base::cpu;
use crate::base::error::{Error, Result};
use crate::base::hash::{Hash, Hasher};
use crate::base::metadata::{self, Metadata};
use crate::base::pair::{Record, reach};
use crate::base::progress::Watcher;
use crate::base::view::View;
use crate::disk::Fetches;
use crate::disk::batch::{Answer, Probe, Quick, Steps};

/// A slot of the general layout: the offset, under as many low bits of the hash as fit.
/// With them, an absent key seldom touches a record. Offset 0 is an empty slot.
#[derive(Clone, Copy)]
pub struct Packing {
    offset_bits: u32,
    offset_mask: u64,
    tag_mask: u64,
}

impl Packing {
    pub fn new(header: &Header) -> Self {
        let offset_bits = header.offset_bits.min(63);
        let offset_mask = (1 << offset_bits) - 1;
        let slot_mask = u64::MAX >> (64 - 8 * header.width.min(8));
        Self {
            offset_bits,
            offset_mask,
            tag_mask: slot_mask & !offset_mask,
        }
    }

    #[inline]
    pub fn pack(self, hash: Hash, offset: u64) -> u64 {
        hash.0 << self.offset_bits | offset
    }

    #[inline(always)]
    pub fn offset(self, slot: u64) -> usize {
        (slot & self.offset_mask) as usize
    }

    /// The offset in `slot` if its record may have this hash.
    #[inline(always)]
    pub fn unpack(self, slot: u64, hash: Hash) -> Option<usize> {
        let matches = (slot ^ hash.0 << self.offset_bits) & self.tag_mask == 0;
        (matches && self.offset(slot) != 0).then_some(self.offset(slot))
    }
}

pub struct Frozen {
    pub header: Header,
    pub maps: LazyMaps,
    pub(super) map: View,
    pub(super) blocks: Blocks,
    pub(super) hasher: Hasher,
    pub(super) packing: Packing,
    slots_at: usize,
    pilots_at: usize,
    buckets: usize,
    has_words: bool,
    /// How much of a record, and of a slot, to prefetch.
    record_reach: usize,
    slot_reach: usize,
    record_flags: u8,
    /// Its own is made when the first value is decoded.
    pub(super) dictionary: OnceLock<Dictionary>,
}

impl Frozen {
    /// Reads only the header. Errors call the bytes `path`.
    pub fn of(map: View, path: &Path) -> Result<Self> {
        let header = Header::decode(map.for_lookup(), path, 0)?;
        header.check_size(map.for_lookup().len() as u64, path)?;
        Ok(Self::new(map, path, header))
    }

    /// `map` reaches to the checksums. Checking a block needs the whole file.
    pub(super) fn new(map: View, path: &Path, header: Header) -> Self {
        Self {
            header,
            maps: LazyMaps::new(header.map_flags),
            map,
            blocks: Blocks::new(path, &header),
            hasher: Hasher::new(header.seed),
            packing: Packing::new(&header),
            slots_at: header.slots().start,
            pilots_at: header.pilots().start,
            buckets: header.shape.total_buckets(),
            has_words: (header.key_len, header.width, header.compressed) == (8, 16, false),
            record_reach: reach(header.records_end as u64, header.values),
            // Such slots never straddle two cache lines.
            slot_reach: if header.width.is_power_of_two() {
                1
            } else {
                header.width
            },
            record_flags: header.record_flags(),
            dictionary: OnceLock::new(),
        }
    }

    pub fn path(&self) -> &Path {
        &self.blocks.path
    }

    #[cfg(feature = "remote")]
    pub fn is_checked(&self) -> bool {
        self.blocks.all_passed()
    }

    /// Brings the file into memory and checks all of it.
    pub fn preload(&self, watcher: &Watcher) -> Result<()> {
        self.map.populate(watcher)?;
        self.blocks.check_all(self.map.for_scan(), watcher)
    }

    #[cold]
    pub fn corrupt(&self, offset: usize, reason: &'static str) -> Error {
        self.blocks.corrupt(offset, reason)
    }

    /// The bytes of a section, once its blocks have passed.
    pub(super) fn section(&self, range: Range<usize>) -> Result<&[u8]> {
        let bytes = self.map.for_scan();
        if !range.is_empty() {
            self.blocks.check(bytes, range.start, range.len())?;
        }
        Ok(&bytes[range])
    }

    pub fn metadata(&self) -> Result<Metadata> {
        let range = self.header.metadata();
        metadata::decode(self.section(range.clone())?, self.path(), range.start)
    }

    /// For a file that has no dictionary of its own.
    pub fn borrowing(self, dictionary: &Dictionary) -> Self {
        let dictionary = dictionary.clone().into();
        Self { dictionary, ..self }
    }

    #[inline]
    pub fn dictionary(&self) -> Result<&Dictionary> {
        self.dictionary
            .get()
            .map_or_else(|| self.load_dictionary(), Ok)
    }

    #[cold]
    fn load_dictionary(&self) -> Result<&Dictionary> {
        let range = self.header.dictionary();
        self.section(range.clone())?;
        let found = Dictionary::new(self.map.slice(range.clone()), self.header.tokens);
        let found =
            found.ok_or_else(|| self.corrupt(range.start, "the dictionary is malformed"))?;
        Ok(self.dictionary.get_or_init(|| found))
    }

    /// See [`Dictionary::decode`].
    pub(super) fn decode(
        &self,
        value: Value<'_>,
        out: &mut Vec<u8>,
        start: usize,
    ) -> Result<usize, Box<Error>> {
        let end = self.dictionary()?.decode(value.stored(), out, start);
        let at = value.end() - value.stored().len();
        end.ok_or_else(|| self.corrupt(at, "a value cannot be decoded").into())
    }

    /// For a file that is not compressed.
    #[inline(never)]
    pub fn get(&self, key: &[u8]) -> Answer<'_> {
        let hash = self.hasher.hash(key);
        let value = self.read_slot(key, hash, self.slot_of(hash))?;
        Ok(value.map(Value::stored))
    }

    #[inline(never)]
    pub fn find(&self, key: &[u8]) -> Answer<'_, Value<'_>> {
        let hash = self.hasher.hash(key);
        self.read_slot(key, hash, self.slot_of(hash))
    }

    /// The last of the [`Steps`], for any file.
    #[inline(always)]
    pub fn finish_find(&self, key: &[u8], probe: &Probe) -> Answer<'_, Value<'_>> {
        self.read_slot(key, probe.hash, probe.slot)
    }

    /// The number of the slot that a key leads to, which no other of the file's keys does.
    #[inline]
    pub fn slot_number(&self, hash: Hash) -> usize {
        let pilot = self.map.for_lookup()[self.pilot_of(hash)];
        self.header.shape.slot(hash, pilot)
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> Hash {
        self.hasher.hash(key)
    }

    /// [`find`](Self::find) in as few instructions as can be, for inlining into a caller's loop.
    /// It is unsure while blocks are unchecked, or if there is an error to report.
    #[inline(always)]
    pub fn find_quickly(&self, key: &[u8]) -> Quick<Value<'_>> {
        if !self.blocks.all_passed() {
            return Quick::Unsure;
        }
        if key.len() == 8 && self.header.key_len == 8 {
            let value = ByWord(self).read_slot(key, self.slot_of(self.hasher.hash(key)));
            return value.map(Value::plain).into();
        }
        let hash = self.hasher.hash(key);
        let (bytes, slot) = (self.map.for_lookup(), self.slot_of(hash));
        let (found, value) = if self.header.key_len != 0 {
            self.fixed_record(slot)
        } else {
            let Some(offset) = self.packing.unpack(u64_at(bytes, slot), hash) else {
                return Quick::Absent;
            };
            // The rest of the record would otherwise be a second miss after the first.
            cpu::prefetch(self.address() + offset + 64);
            cpu::prefetch(self.address() + offset + 128);
            let Some(record) = self.unchecked_record(bytes, offset) else {
                return Quick::Unsure;
            };
            record
        };
        same(key, found).then_some(value).into()
    }

    /// The same if keys and values are 8 bytes each, which is so common and so short a lookup that
    /// constant widths matter.
    #[inline(always)]
    pub fn find_word(&self, key: &[u8]) -> Quick<&[u8]> {
        let (Ok(key), true) = (
            <&[u8; 8]>::try_from(key),
            self.has_words && self.blocks.all_passed(),
        ) else {
            return Quick::Unsure;
        };
        let (hash, bytes) = (self.hasher.hash(key), self.map.for_lookup());
        let pilot = bytes.get(self.pilot_of(hash));
        let slot = pilot.map(|&pilot| self.slots_at / 16 + self.header.shape.slot(hash, pilot));
        match slot.and_then(|slot| bytes.as_chunks::<16>().0.get(slot)) {
            Some(record) => (record[..8] == *key).then(|| &record[8..]).into(),
            None => Quick::Unsure,
        }
    }

    /// An empty slot holds a record that belongs elsewhere, and so matches no key here.
    #[inline(always)]
    fn fixed_record(&self, slot: usize) -> (&[u8], Value<'_>) {
        let record = &self.map.for_lookup()[slot..][..self.header.width];
        let (key, value) = record.split_at(self.header.key_len);
        (key, Value::plain(value))
    }

    #[inline(always)]
    pub(super) fn address(&self) -> usize {
        self.map.for_lookup().as_ptr().addr()
    }

    pub fn by_word(&self) -> Option<ByWord<'_>> {
        (self.header.key_len == 8 && self.blocks.all_passed()).then_some(ByWord(self))
    }

    #[inline(always)]
    pub(super) fn pilot_of(&self, hash: Hash) -> usize {
        self.pilots_at + hash.below(self.buckets)
    }

    /// Where the slot for `hash` is. Any pilot, even a damaged one, gives a place in the table.
    #[inline(always)]
    pub(super) fn slot_of(&self, hash: Hash) -> usize {
        let pilot = self.map.for_lookup()[self.pilot_of(hash)];
        self.slots_at + self.header.shape.slot(hash, pilot) * self.header.width
    }

    #[inline(always)]
    fn read_slot(&self, key: &[u8], hash: Hash, slot: usize) -> Answer<'_, Value<'_>> {
        self.read_slot_if(
            #[inline(always)]
            |found| same(key, found),
            hash,
            slot,
        )
    }

    #[inline(always)]
    pub(super) fn read_slot_if(
        &self,
        is_key: impl Fn(&[u8]) -> bool,
        hash: Hash,
        slot: usize,
    ) -> Answer<'_, Value<'_>> {
        let (bytes, Header { width, key_len, .. }) = (self.map.for_lookup(), self.header);
        let checking = !self.blocks.all_passed();
        if checking {
            self.blocks.check(bytes, self.pilot_of(hash), 1)?;
            self.blocks.check(bytes, slot, width)?;
        }
        let (found, value) = if key_len != 0 {
            self.fixed_record(slot)
        } else {
            let Some(offset) = self.packing.unpack(u64_at(bytes, slot), hash) else {
                return Ok(None);
            };
            self.record(bytes, offset, checking)?
        };
        Ok(is_key(found).then_some(value))
    }

    #[inline(always)]
    pub(super) fn unchecked_record<'a>(
        &'a self,
        bytes: &'a [u8],
        offset: usize,
    ) -> Option<(&'a [u8], Value<'a>)> {
        let records_end = self.header.records_end;
        let (record, rest) = Record::decode(bytes.get(offset..records_end)?)?;
        let (flags, end) = (record.flags & self.record_flags, records_end - rest.len());
        Some((record.key, Value::new(record.value, flags, self, end)))
    }

    /// The record at `offset` of `bytes`, one of the two maps.
    #[inline(always)]
    pub(super) fn record<'a>(
        &'a self,
        bytes: &'a [u8],
        offset: usize,
        checking: bool,
    ) -> Result<(&'a [u8], Value<'a>)> {
        let Some((key, value)) = self.unchecked_record(bytes, offset) else {
            return Err(self.corrupt(offset, "a record runs past the end of the records"));
        };
        let end = value.end();
        // Damaged lengths show here too: the blocks under them are among those checked.
        if checking {
            let large = end - offset > View::LARGE;
            let bytes = if large { self.map.for_scan() } else { bytes };
            self.blocks.check(bytes, offset, end - offset)?;
        }
        Ok((key, value))
    }

    /// The value at `offset`, which follows another of its key.
    pub(super) fn further_value<'a>(&'a self, bytes: &'a [u8], offset: usize) -> Result<Value<'a>> {
        match self.record(bytes, offset, true)? {
            ([], value) => Ok(value),
            _ => Err(self.corrupt(offset, "a key's further value has a key of its own")),
        }
    }
}

impl<'a> Steps<'a> for &'a Frozen {
    type Probe = Probe;

    #[inline(always)]
    fn start(self, key: &[u8], fetches: &mut Fetches) -> Probe {
        let hash = self.hasher.hash(key);
        fetches.add(self.address() + self.pilot_of(hash), 1);
        Probe {
            hash,
            ..Probe::default()
        }
    }

    #[inline(always)]
    fn find_slot(self, probe: &mut Probe, fetches: &mut Fetches) {
        probe.slot = self.slot_of(probe.hash);
        fetches.add(self.address() + probe.slot, self.slot_reach);
    }

    #[inline(always)]
    fn find_record(self, probe: &Probe, fetches: &mut Fetches) {
        if self.header.key_len == 0 {
            let slot = u64_at(self.map.for_lookup(), probe.slot);
            if let Some(offset) = self.packing.unpack(slot, probe.hash) {
                fetches.add(self.address() + offset, self.record_reach);
            }
        }
    }

    #[inline(always)]
    fn finish(self, key: &[u8], probe: &Probe) -> Answer<'a> {
        Ok(self.finish_find(key, probe)?.map(Value::stored))
    }
}

/// A fixed-layout file with 8-byte keys, all of it checked. Such tables of ids are common, and
/// their lookups are so short that leaving out the other cases matters.
#[derive(Clone, Copy)]
pub struct ByWord<'a>(&'a Frozen);

impl<'a> ByWord<'a> {
    #[inline(always)]
    fn read_slot(self, key: &[u8], slot: usize) -> Option<&'a [u8]> {
        let record = &self.0.map.for_lookup()[slot..][..self.0.header.width];
        let (found, value) = record.split_first_chunk::<8>()?;
        (found == <&[u8; 8]>::try_from(key).ok()?).then_some(value)
    }
}

impl<'a> Steps<'a> for ByWord<'a> {
    type Probe = Probe;

    #[inline(always)]
    fn start(self, key: &[u8], fetches: &mut Fetches) -> Probe {
        // A key of another length may go anywhere, as it matches nothing.
        self.0.start(key.first_chunk().unwrap_or(&[0; 8]), fetches)
    }

    #[inline(always)]
    fn find_slot(self, probe: &mut Probe, fetches: &mut Fetches) {
        self.0.find_slot(probe, fetches);
    }

    #[inline(always)]
    fn find_record(self, _: &Probe, _: &mut Fetches) {}

    #[inline(always)]
    fn finish(self, key: &[u8], probe: &Probe) -> Answer<'a> {
        Ok(self.read_slot(key, probe.slot))
    }
}
