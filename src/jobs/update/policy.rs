//! When deltas are merged, and when they are folded into their base. `apply` knows how.

use std::collections::BTreeMap;

use crate::frozen::header::Header;
use crate::shards::delta::{Delta, MAX_DELTAS};

/// The records that an update has for a shard.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub values: u64,
    /// The bytes that they stand for, before compression.
    pub weight: u64,
}

impl Load {
    pub fn of(header: &Header) -> Self {
        let weight = header.data_bytes.saturating_add(8 * header.values);
        let values = header.values;
        Self { values, weight }
    }

    pub fn and(self, deltas: &[Delta]) -> Self {
        let add = |sum: Self, it: Self| Self {
            values: sum.values + it.values,
            weight: sum.weight.saturating_add(it.weight),
        };
        (deltas.iter().map(|it| Self::of(&it.header))).fold(self, add)
    }
}

/// Whether a `shard` whose changes have come to this `load` is to be written anew.
pub fn is_due(base: &Header, load: Load, shard: usize) -> bool {
    // From 36% to 59%, so that shards which fill at one rate do not all come due together.
    let (share, base) = (23 + (7 * shard % 16) as u128, Load::of(base));
    let passes = |part: u64, whole: u64| 64 * u128::from(part) >= share * u128::from(whole);
    // Removals are small, but leave as much dead in the base as any other change.
    passes(load.values, base.values) || passes(load.weight, base.weight)
}

/// How many of a shard's `deltas` stay as they are. The others are merged into the new one.
/// `waste` is that of each pack.
pub fn kept(deltas: &[Delta], waste: &BTreeMap<u64, u64>) -> usize {
    // Merging the tiers above one has cost twice what merging it too would.
    let has_paid =
        |it: &Delta| deltas.len() == MAX_DELTAS && it.spent / 2 >= Load::of(&it.header).weight;
    let holds_waste =
        |it: &Delta| (it.packed).is_some_and(|it| waste[&it.tag] > (it.size / 8 * 7).max(1 << 20));
    let first = deltas.iter().position(|it| has_paid(it) || holds_waste(it));
    first.unwrap_or(deltas.len().min(MAX_DELTAS - 1))
}

/// Whether a shard of so many bytes should get a new dictionary in place of one of these `tokens`,
/// which was trained when there was far less to learn from.
pub fn has_outgrown(tokens: usize, data_bytes: u64) -> bool {
    cfg!(feature = "compress") && (tokens as u64) < (data_bytes / 1024).clamp(1, 8192)
}
