//! The perfect hash function: hash and displace.
//!
//! A hash picks a bucket of about three keys. The bucket's *pilot*, one byte, names a second
//! function that sends each of them to a slot of its own. Hashes are first cut into partitions,
//! each with its own buckets and slots, so that the search for pilots runs in cache.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::base::hash::{Hash, Seed};

/// Marks a slot that no key has.
pub const VACANT: u32 = u32::MAX;
/// More keys than this in a bucket are duplicates or very bad luck.
const MAX_BUCKET: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub partitions: usize,
    /// In each partition.
    pub buckets: usize,
    /// In each partition.
    pub slots: usize,
}

impl Shape {
    /// For partitions of at most `largest` keys. Making all alike saves lookups a table.
    pub fn new(partitions: usize, largest: usize) -> Self {
        Self {
            partitions,
            buckets: largest * 3 / 8 + 2,
            slots: largest + largest / 50 + 8,
        }
    }

    #[inline(always)]
    pub fn total_buckets(&self) -> usize {
        self.partitions * self.buckets
    }

    pub fn total_slots(&self) -> usize {
        self.partitions * self.slots
    }

    /// Counted over all partitions.
    #[inline(always)]
    pub fn bucket(&self, hash: Hash) -> usize {
        hash.below(self.total_buckets())
    }

    /// Counted over all partitions.
    #[inline(always)]
    pub fn slot(&self, hash: Hash, pilot: u8) -> usize {
        hash.below(self.partitions) * self.slots + displace(hash, pilot, self.slots)
    }
}

/// The second-level functions are multiply-shift hashes, and a pilot picks the multiplier.
static MULTIPLIERS: [u64; 256] = {
    let (mut multipliers, mut n) = ([0; 256], 0);
    while n < multipliers.len() {
        multipliers[n] = Seed(0).word(n as u64) | 1;
        n += 1;
    }
    multipliers
};

#[inline(always)]
fn displace(hash: Hash, pilot: u8, slots: usize) -> usize {
    Hash(hash.0.wrapping_mul(MULTIPLIERS[usize::from(pilot)])).below(slots)
}

/// One partition's function.
pub struct Solution {
    pub pilots: Vec<u8>,
    /// For each slot, the position of its hash in the input, or [`VACANT`].
    pub occupants: Vec<u32>,
}

/// Finds pilots for the `hashes` of one partition. It gives up if two are equal, and after
/// bounded work.
pub fn solve(shape: &Shape, partition: usize, hashes: &[Hash]) -> Option<Solution> {
    let bucket_of = |hash: Hash| shape.bucket(hash) - partition * shape.buckets;
    let (starts, order) = group(hashes.len(), shape.buckets, |n| bucket_of(hashes[n]));
    let mut search = Search {
        hashes: order.iter().map(|&n| hashes[n as usize]).collect(),
        starts,
        pilots: vec![0; shape.buckets],
        sizes: vec![0; shape.slots],
        owners: vec![0; shape.slots],
    };
    search.run()?;
    let mut occupants = vec![VACANT; shape.slots];
    for (&hash, &n) in search.hashes.iter().zip(&order) {
        occupants[displace(hash, search.pilots[bucket_of(hash)], shape.slots)] = n;
    }
    let pilots = search.pilots;
    Some(Solution { pilots, occupants })
}

/// A counting sort of `0..items`: where each group starts, and the items in order.
fn group(items: usize, groups: usize, group_of: impl Fn(usize) -> usize) -> (Vec<u32>, Vec<u32>) {
    let mut starts = vec![0; groups + 1];
    (0..items).for_each(|n| starts[group_of(n)] += 1);
    (0..groups).for_each(|n| starts[n + 1] += starts[n]);
    let mut order = vec![0; items];
    for n in (0..items).rev() {
        let start = &mut starts[group_of(n)];
        *start -= 1;
        order[*start as usize] = n as u32;
    }
    (starts, order)
}

struct Search {
    /// Grouped by bucket.
    hashes: Vec<Hash>,
    starts: Vec<u32>,
    pilots: Vec<u8>,
    /// For each slot, the size of the bucket that has it, or 0.
    sizes: Vec<u8>,
    owners: Vec<u32>,
}

impl Search {
    #[inline]
    fn keys(&self, bucket: u32) -> &[Hash] {
        let bucket = bucket as usize;
        &self.hashes[self.starts[bucket] as usize..self.starts[bucket + 1] as usize]
    }

    #[inline(always)]
    fn slot(&self, hash: Hash, pilot: u8) -> usize {
        displace(hash, pilot, self.sizes.len())
    }

    /// Large buckets go first, while the table is empty. One that fits nowhere evicts others.
    fn run(&mut self) -> Option<()> {
        let rank = |n| MAX_BUCKET.saturating_sub(self.keys(n as u32).len());
        let (ranks, order) = group(self.pilots.len(), MAX_BUCKET + 1, rank);
        if ranks[1] > 0 {
            return None;
        }
        let mut evictions_left = self.hashes.len() + 1000;
        let mut homeless = BinaryHeap::new();
        for &first in &order[..ranks[MAX_BUCKET] as usize] {
            // Sparing the last few that were placed keeps evictions from going in circles.
            let (mut recent, mut bucket) = ([u32::MAX; 8], first);
            for turn in 0.. {
                recent[turn % recent.len()] = bucket;
                let pilot = match self.free_pilot(bucket) {
                    Some(pilot) => pilot,
                    None => {
                        evictions_left = evictions_left.checked_sub(1)?;
                        let pilot = self.cheapest_pilot(bucket, &recent, evictions_left as u8)?;
                        self.evict(bucket, pilot, &mut homeless);
                        pilot
                    }
                };
                self.pilots[bucket as usize] = pilot;
                self.mark(bucket, self.keys(bucket).len() as u8);
                match homeless.pop() {
                    Some((_, Reverse(next))) => bucket = next,
                    None => break,
                }
            }
        }
        Some(())
    }

    /// Tries pilots several at a time, without branches: most fail, and unpredictably.
    #[inline]
    fn free_pilot(&self, bucket: u32) -> Option<u8> {
        const STEP: usize = 4;
        let keys = self.keys(bucket);
        for first in (0..=u8::MAX).step_by(STEP) {
            let mut taken = [0; STEP];
            for &hash in keys {
                for (n, taken) in taken.iter_mut().enumerate() {
                    *taken |= self.sizes[self.slot(hash, first + n as u8)];
                }
            }
            if taken.iter().fold(false, |any, &taken| any | (taken == 0)) {
                let free = (0..STEP).filter(|&n| taken[n] == 0);
                let found = free
                    .map(|n| first + n as u8)
                    .find(|&p| self.separates(keys, p));
                if found.is_some() {
                    return found;
                }
            }
        }
        None
    }

    /// Whether `keys` get different slots. Equal hashes never do.
    #[inline]
    fn separates(&self, keys: &[Hash], pilot: u8) -> bool {
        let mut slots = [0; MAX_BUCKET];
        keys.iter().enumerate().all(|(n, &hash)| {
            slots[n] = self.slot(hash, pilot) as u32;
            !slots[..n].contains(&slots[n])
        })
    }

    /// The pilot whose victims are the easiest to place again.
    #[cold]
    fn cheapest_pilot(&self, bucket: u32, spared: &[u32], first: u8) -> Option<u8> {
        let keys = self.keys(bucket);
        let mut best = (usize::MAX, None);
        for pilot in (0..=u8::MAX).map(|n| n.wrapping_add(first)) {
            let slots = || keys.iter().map(|&hash| self.slot(hash, pilot));
            let cost = slots()
                .map(|slot| usize::from(self.sizes[slot]).pow(2))
                .sum();
            let is_spared =
                |slot: usize| self.sizes[slot] > 0 && spared.contains(&self.owners[slot]);
            if cost < best.0 && !slots().any(is_spared) && self.separates(keys, pilot) {
                best = (cost, Some(pilot));
            }
        }
        best.1
    }

    fn evict(&mut self, bucket: u32, pilot: u8, homeless: &mut BinaryHeap<(u8, Reverse<u32>)>) {
        for n in 0..self.keys(bucket).len() {
            let slot = self.slot(self.keys(bucket)[n], pilot);
            if self.sizes[slot] > 0 {
                homeless.push((self.sizes[slot], Reverse(self.owners[slot])));
                self.mark(self.owners[slot], 0);
            }
        }
    }

    /// Takes the slots that a bucket's pilot gives it or, with a `size` of 0, frees them.
    #[inline]
    fn mark(&mut self, bucket: u32, size: u8) {
        let pilot = self.pilots[bucket as usize];
        for n in self.starts[bucket as usize]..self.starts[bucket as usize + 1] {
            let slot = self.slot(self.hashes[n as usize], pilot);
            (self.sizes[slot], self.owners[slot]) = (size, bucket);
        }
    }
}
