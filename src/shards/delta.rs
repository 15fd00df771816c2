//! What a manifest knows of a delta.
//!
//! ```text
//! | its header | shard | keys | values | data bytes | spent | pack's tag | start | pack's size |
//! ```
//!
//! The last three are there only under the flag `TIERS`.

use std::path::Path;

use crate::base::bytes::u64_at;
use crate::base::error::Result;
use crate::base::header::LEN;
use crate::frozen::header::{Header, MAX_OFFSET, Role};

/// The most that a shard has. With more, one key from a store could take over ten requests.
pub const MAX_DELTAS: usize = 4;

/// What a shard holds.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    pub keys: u64,
    pub values: u64,
    pub data_bytes: u64,
}

impl Tally {
    pub fn of(header: &Header) -> Self {
        Self {
            keys: header.keys,
            values: header.values,
            data_bytes: header.data_bytes,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Delta {
    pub header: Header,
    /// The shard up to and with this delta.
    pub merged: Tally,
    /// The data in all deltas that were written on top of it.
    pub spent: u64,
    /// `None` if it has a file to itself.
    pub packed: Option<Packed>,
}

/// A place in a pack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Packed {
    pub tag: u64,
    pub start: u64,
    /// That of the whole pack.
    pub size: u64,
}

impl Delta {
    pub const LEN: usize = LEN + 64;
    /// Without the flag.
    pub const SHORT_LEN: usize = LEN + 40;

    pub fn encode(&self, shard: usize) -> Vec<u8> {
        let Tally {
            keys,
            values,
            data_bytes,
        } = self.merged;
        let own = [shard as u64, keys, values, data_bytes, self.spent];
        let place = self.packed.map_or([0; 3], |it| [it.tag, it.start, it.size]);
        let words = own.into_iter().chain(place).flat_map(u64::to_le_bytes);
        self.header.encode().into_iter().chain(words).collect()
    }

    /// From an entry of either length. It gives the shard too.
    pub fn decode(bytes: &[u8], path: &Path, offset: u64) -> Result<(usize, Self)> {
        let word = |n: usize| {
            bytes
                .get(LEN + 8 * n..LEN + 8 * n + 8)
                .map(|it| u64_at(it, 0))
        };
        let [shard, keys, values, data_bytes, spent, tag, start, size] =
            std::array::from_fn(|n| word(n).unwrap_or(0));
        let delta = Self {
            header: Header::decode(bytes, path, offset)?,
            merged: Tally {
                keys,
                values,
                data_bytes,
            },
            spent,
            packed: (size > 0).then_some(Packed { tag, start, size }),
        };
        Ok((usize::try_from(shard).unwrap_or(usize::MAX), delta))
    }

    /// Whether it can lie on a shard with this `base`, which holds so much `below` it.
    pub fn fits(&self, base: &Header, below: Tally) -> bool {
        let Self { header, merged, .. } = self;
        let has_room =
            |it: Packed| it.size <= MAX_OFFSET && it.start.saturating_add(header.size()) <= it.size;
        header.role == Role::Delta(base.tag())
            && header.compressed == base.compressed
            && merged.keys <= below.keys + header.keys
            && (merged.keys..=below.values + header.values).contains(&merged.values)
            && merged.data_bytes <= below.data_bytes.saturating_add(header.data_bytes)
            && self.packed.is_none_or(has_room)
    }
}
