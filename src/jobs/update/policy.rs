//! When a delta is folded into its base. `apply` knows how.

use crate::frozen::header::Header;
use crate::shards::manifest::Delta;

/// Shards take turns, so that an update rewrites one in so many at most.
const TURNS: usize = 8;

/// The bytes that a file's records stand for, before compression.
pub fn weight(header: &Header) -> u64 {
    header.data_bytes.saturating_add(8 * header.values)
}

/// Whether an update of the generation `number` should fold this delta of `shard`, one of `count`.
pub fn is_due(base: &Header, delta: &Delta, shard: usize, count: usize, number: u64) -> bool {
    // Removals are small, but leave as much dead in the base as any other change.
    let passes = |share: u64| {
        delta.header.values * share >= base.values
            || weight(&delta.header).saturating_mul(share) >= weight(base)
    };
    let has_turn = (shard as u64 + number).is_multiple_of(TURNS.min(count) as u64);
    // Many small updates can write more by copying a delta than folding it would.
    passes(2) || has_turn && (passes(10) || delta.spent >= weight(base))
}

/// Whether a shard of so many bytes should get a new dictionary in place of one of these `tokens`,
/// which was trained when there was far less to learn from.
pub fn has_outgrown(tokens: usize, data_bytes: u64) -> bool {
    cfg!(feature = "compress") && (tokens as u64) < (data_bytes / 1024).clamp(1, 8192)
}
