//! The 128-byte header that every kind of file starts with.
//!
//! ```text
//! | magic 8 | version 2 | kind 2 | features 4 | 13 words of 8 | spare 4 | CRC-32 4 |
//! ```
//!
//! Each kind gives the words its own meaning. Every future version keeps the magic, the
//! version and the checksum where they are, so that "newer" can be told from "damaged".

use std::path::Path;

use crate::base::bytes::{u32_at, u64_at};
use crate::base::error::{Error, Result};
use crate::base::hash::{Hasher, Seed};
use crate::base::stats::Kind;

pub const LEN: usize = 128;
pub const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"\x89hidx\r\n\0";
/// Of the file that keeps the bytes of a dropped commit.
pub const TORN_MAGIC: [u8; 8] = *b"\x89torn\r\n\0";
const SPARE_AT: usize = LEN - 8;
const CRC_AT: usize = LEN - 4;
const KINDS: [Kind; 3] = [Kind::Live, Kind::Frozen, Kind::Sharded];

/// Where the feature flags stand.
pub const FLAGS: std::ops::Range<usize> = 12..16;
/// In a live file: commits have followed the start of the checkpoint that is under way.
pub const SPANNING_CHECKPOINT: u32 = 1;

/// In a frozen file: values may be coded against a dictionary.
pub const COMPRESSED: u32 = 2;
/// In a frozen file: some key has several values.
pub const SEVERAL_VALUES: u32 = 4;
/// In a frozen file or a manifest: there is metadata.
pub const METADATA: u32 = 8;

/// In a frozen file: its dictionary stands in another. In a manifest: it names that file.
pub const SHARED_DICTIONARY: u32 = 0x10;
/// In a frozen file: it has the changes to a shard. In a manifest: it names such files.
pub const DELTA: u32 = 0x20;
/// In a manifest: its metadata is newer than that of some shard.
pub const REVISED: u32 = 0x40;

/// In a frozen file: its metadata has the types of its one map.
pub const TYPES: u32 = 0x80;
/// In a live file: it has a catalog. In a frozen one: its keys start with the number of a map.
pub const MAPS: u32 = 0x100;

/// In a manifest: a shard may have several deltas, and a delta may lie in a pack. In a delta: it
/// has a filter.
pub const TIERS: u32 = 0x200;

pub const TEXT: &str = "a text file";

pub type Words = [u64; 13];

/// What a header says.
pub struct Fields {
    pub kind: Kind,
    pub flags: u32,
    pub words: Words,
    pub spare: u32,
}

pub fn encode(kind: Kind, flags: u32, words: &Words, spare: u32) -> [u8; LEN] {
    let mut bytes = [0; LEN];
    bytes[SPARE_AT..CRC_AT].copy_from_slice(&spare.to_le_bytes());
    bytes[..8].copy_from_slice(&MAGIC);
    bytes[8] = VERSION as u8;
    bytes[10] = KINDS.iter().position(|&k| k == kind).unwrap_or(0) as u8 + 1;
    bytes[FLAGS].copy_from_slice(&flags.to_le_bytes());
    for (place, word) in bytes[16..].chunks_exact_mut(8).zip(words) {
        place.copy_from_slice(&word.to_le_bytes());
    }
    let crc = checksum(&bytes);
    bytes[CRC_AT..].copy_from_slice(&crc.to_le_bytes());
    bytes
}

/// Decodes the header at the start of `bytes`, which come from `offset` in `path`.
pub fn decode(bytes: &[u8], path: &Path, offset: u64) -> Result<Fields> {
    let sealed = bytes.len() >= LEN && checksum(bytes) == u32_at(bytes, CRC_AT);
    let magic = bytes.starts_with(&MAGIC);
    if !sealed && !magic {
        let (path, found) = (path.into(), describe(bytes));
        return Err(Error::NotAnIndex { path, found });
    }
    if !sealed || !magic {
        return Err(Error::corrupt(path, offset, "the header fails its check"));
    }
    let (found, kind) = (u32_at(bytes, 8) & 0xffff, u32_at(bytes, 8) >> 16);
    if found != VERSION {
        return Err(Error::UnsupportedVersion {
            path: path.into(),
            found,
            supported: VERSION,
        });
    }
    let kind = KINDS.get((kind as usize).wrapping_sub(1)).copied();
    let flags = u32_at(bytes, FLAGS.start);
    let known = match kind {
        Some(Kind::Live) => SPANNING_CHECKPOINT | MAPS,
        Some(Kind::Frozen) => {
            COMPRESSED
                | SEVERAL_VALUES
                | METADATA
                | SHARED_DICTIONARY
                | DELTA
                | TYPES
                | MAPS
                | TIERS
        }
        Some(Kind::Sharded) => METADATA | SHARED_DICTIONARY | DELTA | REVISED | TIERS,
        None => 0,
    };
    if flags & !known != 0 {
        let (path, flags) = (path.into(), flags & !known);
        return Err(Error::UnsupportedFeature { path, flags });
    }
    Ok(Fields {
        kind: kind.ok_or_else(|| Error::corrupt(path, offset, "unknown kind of index"))?,
        flags,
        words: std::array::from_fn(|n| u64_at(bytes, 16 + 8 * n)),
        spare: u32_at(bytes, SPARE_AT),
    })
}

/// What names a file by its header, or ties a manifest to its body. Not a CRC-32: headers end in
/// their own, so any list of them would have the same one.
pub fn digest(bytes: &[u8]) -> u64 {
    Hasher::new(Seed(0)).hash(bytes).0
}

/// Takes the magic as it should be, so that an index with a damaged one is still recognised.
fn checksum(bytes: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&MAGIC);
    crc.update(&bytes[8..CRC_AT]);
    crc.finalize()
}

fn describe(start: &[u8]) -> &'static str {
    let text = |b: &u8| !b.is_ascii_control() || b.is_ascii_whitespace();
    match start {
        [] => "an empty file",
        _ if start.starts_with(&TORN_MAGIC) => "a dropped commit, which only `repair` reads",
        [0x1f, 0x8b, ..] => "a gzip file",
        _ if start.iter().all(text) => TEXT,
        _ => "a file of another format",
    }
}
