//! An in-memory index of records that the slot table does not cover: the newest for each key.
//!
//! It is several linear-probing tables that grow one at a time. Growing or sorting one
//! is no pause, and memory peaks at 35 bytes a key. Most keys that are looked up are not here,
//! so each table has a Bloom filter, which is small enough to stay in the CPU's cache.
//!
//! Clones share the tables, and a change copies the one that it falls in.

use std::sync::Arc;

use super::log::Log;
use super::record::Record;
use crate::base::cpu;
use crate::base::hash::Hash;
use crate::disk::batch::BATCH;
use crate::disk::{self, Fetches};

const MIN_SEGMENTS: usize = 16;
/// The keys that a segment is meant for.
const SEGMENT_KEYS: u64 = 1024;
/// So many places share a word of the filter.
const PLACES_PER_WORD: usize = 8;

/// Stands for one record. All zeros is a vacant place, as no record has offset 0.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub hash: Hash,
    /// The offset, above the flags.
    bits: u64,
}

impl Entry {
    #[inline]
    pub fn new(hash: Hash, record: &Record<'_>) -> Self {
        let flags = u64::from(record.link.is_some()) << 1 | u64::from(record.value.is_none());
        let bits = record.offset << 2 | flags;
        Self { hash, bits }
    }

    #[inline]
    pub fn offset(self) -> u64 {
        self.bits >> 2
    }

    pub fn is_tombstone(self) -> bool {
        self.bits & 1 != 0
    }

    /// Whether the key has a slot already.
    pub fn is_linked(self) -> bool {
        self.bits & 2 != 0
    }

    #[inline]
    fn is_vacant(self) -> bool {
        self.bits == 0
    }
}

/// For use at random.
fn zeros<T: Clone + Default>(len: usize) -> Vec<T> {
    let mut vector = Vec::with_capacity(len);
    disk::prefer_huge_pages(&mut vector);
    vector.resize(len, T::default());
    vector
}

#[derive(Clone, Default)]
struct Segment {
    entries: Vec<Entry>,
    filter: Vec<u64>,
    len: usize,
}

impl Segment {
    /// Goes by the low half of the hash, so that keys sorted by hash do not pile up.
    #[inline(always)]
    fn home(&self, hash: Hash) -> usize {
        Hash(hash.0 << 32).below(self.entries.len())
    }

    #[inline(always)]
    fn address(&self, hash: Hash) -> usize {
        self.entries.as_ptr().addr() + self.home(hash) * size_of::<Entry>()
    }

    /// The word of the filter for `hash`, and its three bits there. They come from a part of
    /// the hash that chooses neither the segment nor the place.
    #[inline(always)]
    fn filter_bits(&self, hash: Hash) -> (usize, u64) {
        let bit = |shift: u32| 1 << (hash.0 >> shift & 63);
        (
            self.home(hash) / PLACES_PER_WORD,
            bit(32) | bit(38) | bit(44),
        )
    }

    #[inline(always)]
    fn may_have(&self, hash: Hash) -> bool {
        let (n, bits) = self.filter_bits(hash);
        self.filter.get(n).is_some_and(|word| word & bits == bits)
    }

    #[inline(always)]
    fn set(&mut self, at: usize, entry: Entry) {
        let (n, bits) = self.filter_bits(entry.hash);
        self.filter[n] |= bits;
        self.entries[at] = entry;
    }

    /// The place of the entry with `hash` that `same_key` accepts, or else a vacant place.
    /// Out of range if the segment has no places yet.
    #[inline(always)]
    fn place(&self, hash: Hash, mut same_key: impl FnMut(u64) -> bool) -> usize {
        let mut at = self.home(hash);
        while let Some(entry) = self.entries.get(at) {
            if entry.is_vacant() || entry.hash == hash && same_key(entry.offset()) {
                break;
            }
            at = if at + 1 == self.entries.len() {
                0
            } else {
                at + 1
            };
        }
        at
    }

    #[cold]
    fn grow(&mut self, places: usize) {
        self.filter = zeros(places.div_ceil(PLACES_PER_WORD));
        for entry in std::mem::replace(&mut self.entries, zeros(places)) {
            if !entry.is_vacant() {
                let at = self.place(entry.hash, |_| false);
                self.set(at, entry);
            }
        }
    }

    /// By hash, then offset: an order that does not depend on how they came.
    fn sorted(&self) -> Vec<Entry> {
        let mut entries = Vec::with_capacity(self.len);
        entries.extend(self.entries.iter().filter(|entry| !entry.is_vacant()));
        entries.sort_unstable();
        entries
    }
}

#[derive(Clone, Default)]
pub struct Tail {
    /// There may be none until the first entry.
    segments: Vec<Arc<Segment>>,
    /// The keys that it is expected to reach, which decide the number of segments.
    expected: u64,
    records: u64,
}

impl Tail {
    /// An empty one that is `expected` to reach so many keys, with room for `keys` at once.
    pub fn new(expected: u64, keys: usize) -> Self {
        let mut tail = Self {
            expected,
            ..Self::default()
        };
        if keys as u64 > expected / 256 {
            tail.make_segments();
            let places = keys * 3 / 2 / tail.segments.len();
            (tail.segments.iter_mut()).for_each(|segment| Arc::make_mut(segment).grow(places));
        }
        tail
    }

    #[cold]
    fn make_segments(&mut self) {
        let count = ((self.expected / SEGMENT_KEYS) as usize).clamp(MIN_SEGMENTS, 1 << 14);
        self.segments = vec![Arc::default(); count];
    }

    /// How many records it has taken in, superseded ones too.
    #[inline(always)]
    pub fn records(&self) -> u64 {
        self.records
    }

    #[inline(always)]
    fn segment(&self, hash: Hash) -> Option<&Segment> {
        self.segments
            .get(hash.below(self.segments.len()))
            .map(|it| &**it)
    }

    /// False only if no entry has `hash`.
    #[inline(always)]
    pub fn may_have(&self, hash: Hash) -> bool {
        self.segment(hash).is_some_and(|s| s.may_have(hash))
    }

    /// The offset of the entry with `hash` that `same_key` accepts.
    #[inline(always)]
    pub fn find(&self, hash: Hash, same_key: impl FnMut(u64) -> bool) -> Option<u64> {
        let segment = self.segment(hash).filter(|s| s.may_have(hash))?;
        let entry = segment.entries.get(segment.place(hash, same_key))?;
        (!entry.is_vacant()).then_some(entry.offset())
    }

    /// Asks for what [`may_have`](Self::may_have) reads.
    #[inline(always)]
    pub fn want_filter(&self, hash: Hash, fetches: &mut Fetches) {
        if let Some(segment) = self.segment(hash) {
            let at = 8 * segment.filter_bits(hash).0;
            fetches.add(segment.filter.as_ptr().addr() + at, 1);
        }
    }

    /// Starts loading the place for `hash`, so that an insert need not wait for the filter first.
    #[inline(always)]
    pub fn prefetch(&self, hash: Hash) {
        if let Some(segment) = self.segment(hash) {
            cpu::prefetch(segment.address(hash));
        }
    }

    /// Asks for the place where the search for `hash` begins.
    #[inline(always)]
    pub fn want_entry(&self, hash: Hash, fetches: &mut Fetches) {
        if let Some(segment) = self.segment(hash) {
            fetches.add(segment.address(hash), 129);
        }
    }

    /// Takes in a record of `log`. Of two with the same key, the later one stays.
    #[inline]
    pub fn insert(&mut self, entry: Entry, log: &Log) {
        if self.segments.is_empty() {
            self.make_segments();
        }
        let n = entry.hash.below(self.segments.len());
        let segment = Arc::make_mut(&mut self.segments[n]);
        // Counting the new entry, so that a vacant place is always left to end a search.
        if 4 * (segment.len + 1) > 3 * segment.entries.len() {
            // Memory matters only once it is past the size that it is meant for.
            let (places, meant) = (segment.entries.len(), SEGMENT_KEYS as usize * 3 / 2);
            segment.grow((places * 3 / 2).max(meant.min(places * 3)).max(8));
        }
        let at = segment.place(entry.hash, |other| log.same_key(other, entry.offset()));
        let found = segment.entries[at];
        segment.len += usize::from(found.is_vacant());
        if entry.bits > found.bits {
            segment.set(at, entry);
        }
        self.records += 1;
    }

    pub fn extend(&mut self, mut entries: impl Iterator<Item = Entry>, log: &Log) {
        let (mut batch, mut fetches) = (Vec::new(), Fetches::new(false));
        loop {
            batch.extend(entries.by_ref().take(BATCH));
            if batch.is_empty() {
                return;
            }
            for entry in &batch {
                self.want_filter(entry.hash, &mut fetches);
                self.want_entry(entry.hash, &mut fetches);
            }
            fetches.flush();
            batch.drain(..).for_each(|entry| self.insert(entry, log));
        }
    }

    /// Takes in all of `other`, which is left empty.
    pub fn absorb(&mut self, other: &mut Self, log: &Log) {
        let records = self.records + other.records;
        // A small one does not get to choose the number of segments.
        if other.records > self.records.max(self.expected) {
            std::mem::swap(self, other);
        }
        if other.records < self.records / 8 {
            let places = other.segments.iter().flat_map(|segment| &segment.entries);
            self.extend(places.copied().filter(|entry| !entry.is_vacant()), log);
        } else {
            // In the order of their places so many would pile up at the front, at quadratic cost.
            self.extend(other.in_order(), log);
        }
        self.records = records;
        other.clear();
    }

    /// Keeps a little room that was well used, as the next commit is likely to be like the last.
    pub fn clear(&mut self) {
        let places: usize = self.segments.iter().map(|s| s.entries.len()).sum();
        if places > (4 * self.records as usize).min(1 << 15) {
            self.segments = Vec::new();
        }
        for segment in self.segments.iter_mut().filter(|segment| segment.len > 0) {
            let segment = Arc::make_mut(segment);
            segment.entries.fill(Entry::default());
            segment.filter.fill(0);
            segment.len = 0;
        }
        self.records = 0;
    }

    /// The entries by hash, then offset.
    pub fn in_order(&self) -> impl Iterator<Item = Entry> {
        self.in_order_from(Hash(0))
    }

    /// The same from `first`, or a little before it.
    pub fn in_order_from(&self, first: Hash) -> impl Iterator<Item = Entry> {
        let segments = self.segments.iter().skip(first.below(self.segments.len()));
        segments.flat_map(|segment| segment.sorted())
    }
}
