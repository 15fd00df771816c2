//! A delta's filter: a Bloom filter in which a key's five bits share one word.
//!
//! It takes the hash that the shard's base gives the key, so one hash serves all of a shard's filters.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::file::Frozen;
use super::header::{BLOCK, MAX_KEYS};
use crate::base::bytes::u64_at;
use crate::base::hash::Hash;
use crate::base::view::View;
use crate::disk::Fetches;

#[inline(always)]
fn bits(hash: Hash) -> u64 {
    // The high bits choose the word.
    let mixed = hash.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (0..5).fold(0, |all, n| all | 1 << (mixed >> (58 - 6 * n) & 63))
}

/// One that is being filled.
#[derive(Default)]
pub struct Filter(pub(super) Vec<[u8; 8]>);

impl Filter {
    /// With 16 bits for each of so many keys, about one absent key in 200 passes.
    pub fn new(keys: u64) -> Self {
        Self(vec![[0; 8]; (keys.min(MAX_KEYS) / 4 + 1) as usize])
    }

    #[inline]
    pub fn add(&mut self, hash: Hash) {
        let at = hash.below(self.0.len());
        self.0[at] = (u64::from_le_bytes(self.0[at]) | bits(hash)).to_le_bytes();
    }
}

impl Frozen {
    /// Whether a key with this `hash` in the base may be here. A damaged filter rules nothing out.
    #[inline]
    pub fn may_have(&self, hash: Hash) -> bool {
        let at = self.header.filter().start + 8 * hash.below(self.header.filter_words);
        let bytes = self.map.for_lookup();
        self.header.filter_words == 0
            || !u64_at(bytes, at) & bits(hash) == 0
            || !self.blocks.all_passed() && self.blocks.check(bytes, at, 8).is_err()
    }
}

/// Those of a shard's deltas, side by side for batches.
pub struct Filters<const N: usize> {
    /// Made up with empty ones, so that no loop's end has to be predicted.
    all: [View; N],
    /// How many more keys are to come before it pays to check all of them.
    patience: AtomicUsize,
    are_checked: AtomicBool,
}

impl<const N: usize> Filters<N> {
    /// Of at most `N`. `None` without any.
    pub fn of(deltas: &[Frozen]) -> Option<Self> {
        let view = |it: &Frozen| match it.header.filter_words {
            0 => View::of([u8::MAX; 8]),
            _ => it.map.slice(it.header.filter()),
        };
        let bytes: usize = deltas.iter().map(|it| it.header.filter().len()).sum();
        (!deltas.is_empty()).then(|| Self {
            all: std::array::from_fn(|n| deltas.get(n).map_or(View::of([0; 8]), view)),
            patience: (bytes / BLOCK).into(),
            are_checked: false.into(),
        })
    }

    #[inline(always)]
    fn words(&self, hash: Hash) -> impl Iterator<Item = &[u8; 8]> {
        let all = self.all.iter().map(|it| it.for_lookup().as_chunks().0);
        all.map(move |words| &words[hash.below(words.len())])
    }

    #[inline(always)]
    pub fn want(&self, hash: Hash, fetches: &mut Fetches) {
        self.words(hash)
            .for_each(|it| fetches.add(it.as_ptr().addr(), 1));
    }

    /// The last of the `deltas` that [may have](Frozen::may_have) the key, counted from 1, or 0.
    #[inline(always)]
    pub fn newest(&self, deltas: &[Frozen], hash: Hash) -> usize {
        if !self.are_checked.load(Relaxed) {
            return self.newest_with_checks(deltas, hash);
        }
        // Without branches, which could not be predicted.
        let (bits, words) = (bits(hash), (1..).zip(self.words(hash)));
        let passing =
            words.map(|(n, word)| n * usize::from(!u64::from_le_bytes(*word) & bits == 0));
        passing.fold(0, usize::max)
    }

    #[cold]
    fn newest_with_checks(&self, deltas: &[Frozen], hash: Hash) -> usize {
        if self.patience.fetch_sub(1, Relaxed) == 0 {
            let is_sound = |it: &Frozen| it.section(it.header.filter()).is_ok();
            self.are_checked.store(deltas.iter().all(is_sound), Relaxed);
        }
        (deltas.iter().rposition(|it| it.may_have(hash))).map_or(0, |at| at + 1)
    }
}
