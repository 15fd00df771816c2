//! The frozen header, and the places of the sections that follow from it.

use std::cmp::Ordering;
use std::ops::Range;
use std::path::Path;

use super::dictionary::{MAX_TOKEN_LEN, MAX_TOKENS, MIN_TOKENS};
use super::perfect::Shape;
use crate::base::error::{Error, Result};
use crate::base::hash::Seed;
use crate::base::header::{self, Fields, LEN};
use crate::base::header::{
    COMPRESSED, DELTA, MAPS, METADATA, SEVERAL_VALUES, SHARED_DICTIONARY, TIERS, TYPES,
};
use crate::base::metadata;
use crate::base::pair::{CODED, MORE};
use crate::base::stats::{Kind, Layout, Stats};
use crate::disk::system;

/// The bytes under one checksum.
pub const BLOCK: usize = 4096;
pub const MAX_KEYS: u64 = 1 << 30;
/// The largest record that sits in its slot.
pub const MAX_FIXED: usize = 64;
/// No section ends past this, so sums of offsets cannot overflow.
pub const MAX_OFFSET: u64 = 1 << 56;

/// Which other file a frozen one needs, by its [`tag`](Header::tag).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Whole,
    /// A shard whose values are coded against the dictionary in that file.
    Borrows(u64),
    /// The changes to that shard, coded against its dictionary.
    Delta(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub role: Role,
    pub seed: Seed,
    pub keys: u64,
    pub values: u64,
    pub shape: Shape,
    /// The bytes in a slot.
    pub width: usize,
    /// In the fixed layout, the length of every key; 0 in the general one.
    pub key_len: usize,
    /// In the general layout, how many of a slot's low bits are the offset.
    pub offset_bits: u32,
    pub records_end: usize,
    pub data_bytes: u64,
    /// The CRC-32 of the block checksums, which ties the header to the content.
    pub digest: u32,
    /// Whether values may be coded. There are no tokens if none is.
    pub compressed: bool,
    pub tokens: usize,
    pub dictionary_len: usize,
    pub metadata_len: usize,
    /// The size of a delta's filter, in words of 8 bytes. It then has no metadata.
    pub filter_words: usize,
    /// [`MAPS`] or [`TYPES`], if the metadata has that entry.
    pub map_flags: u32,
    /// How often a single file has been rewritten by an update since it was built.
    pub updates: u32,
}

impl Header {
    pub fn layout(&self) -> Layout {
        match self.key_len {
            0 => Layout::General,
            _ => Layout::Fixed,
        }
    }

    /// It stands for all of the content, and is part of a shard's name.
    pub fn tag(&self) -> u64 {
        header::digest(&self.encode())
    }

    pub fn is_delta(&self) -> bool {
        matches!(self.role, Role::Delta(_))
    }

    /// The length of the file.
    pub fn size(&self) -> u64 {
        self.checksums().end as u64
    }

    pub fn check_size(&self, size: u64, path: &Path) -> Result<()> {
        let reason = match size.cmp(&self.size()) {
            Ordering::Less => "the file is cut short",
            Ordering::Equal => return Ok(()),
            Ordering::Greater => "the file goes on past its end",
        };
        Err(Error::corrupt(path, size.min(self.size()), reason))
    }

    pub fn filter(&self) -> Range<usize> {
        let start = self.records_end.next_multiple_of(8);
        start..start + 8 * self.filter_words
    }

    pub fn slots(&self) -> Range<usize> {
        let start = self.filter().end.next_multiple_of(64);
        start..start + self.shape.total_slots() * self.width
    }

    pub fn pilots(&self) -> Range<usize> {
        self.slots().end..self.slots().end + self.shape.total_buckets()
    }

    pub fn dictionary(&self) -> Range<usize> {
        self.pilots().end..self.pilots().end + self.dictionary_len
    }

    pub fn metadata(&self) -> Range<usize> {
        self.dictionary().end..self.dictionary().end + self.metadata_len
    }

    /// Where the [`Digest`](super::blocks::Digest) of all before it stands.
    pub fn content_digest(&self) -> Range<usize> {
        self.metadata().end..self.metadata().end + 8
    }

    pub fn checksums(&self) -> Range<usize> {
        // With the digest behind it, any slot can be read as eight bytes.
        let start = self.content_digest().end.next_multiple_of(8);
        start..start + 4 * start.div_ceil(BLOCK)
    }

    pub fn flags(&self) -> u32 {
        let flag = |flag, is_set| if is_set { flag } else { 0 };
        flag(COMPRESSED, self.compressed)
            | flag(SEVERAL_VALUES, self.values > self.keys)
            | flag(METADATA, self.metadata_len > 0)
            | flag(SHARED_DICTIONARY, matches!(self.role, Role::Borrows(_)))
            | flag(DELTA, self.is_delta())
            | flag(TIERS, self.filter_words > 0)
            | self.map_flags
    }

    /// The flags that its records may have. Others are ignored, as the first release did.
    pub fn record_flags(&self) -> u8 {
        (u8::from(self.compressed || self.is_delta()) * CODED)
            | (u8::from(self.values > self.keys) * MORE)
    }

    pub fn encode(&self) -> [u8; LEN] {
        let halves = |low: usize, high: usize| low as u64 | (high as u64) << 32;
        let words = [
            self.seed.0,
            self.keys,
            self.shape.partitions as u64,
            self.shape.buckets as u64,
            self.shape.slots as u64,
            self.width as u64,
            self.key_len as u64,
            self.offset_bits.into(),
            self.records_end as u64,
            self.data_bytes,
            self.digest.into(),
            halves(
                (self.values - self.keys) as usize,
                self.metadata_len + self.filter_words,
            ),
            match self.role {
                Role::Whole => halves(self.tokens, self.dictionary_len),
                Role::Borrows(tag) | Role::Delta(tag) => tag,
            },
        ];
        header::encode(Kind::Frozen, self.flags(), &words, self.updates)
    }

    /// Decodes the header at the start of `bytes`, which come from `offset` in `path`.
    pub fn decode(bytes: &[u8], path: &Path, offset: u64) -> Result<Self> {
        let fields = header::decode(bytes, path, offset)?;
        if !system::IS_64_BIT && fields.kind == Kind::Frozen {
            system::check_size(path, rough_size(&fields))?;
        }
        let header = Self::from_fields(&fields).filter(|_| fields.kind == Kind::Frozen);
        header.ok_or_else(|| Error::corrupt(path, offset, "the header contradicts itself"))
    }

    fn from_fields(fields: &Fields) -> Option<Self> {
        let Fields { flags, words, .. } = *fields;
        let half = |flag, n: usize, shift| match flags & flag {
            0 => 0,
            _ => (words[n] >> shift) as u32 as usize,
        };
        let small = |n: usize| u32::try_from(words[n]).ok();
        let shape = Shape {
            partitions: small(2)? as usize,
            buckets: small(3)? as usize,
            slots: small(4)? as usize,
        };
        let (role, own_dictionary) = match flags & (SHARED_DICTIONARY | DELTA) {
            0 => (Role::Whole, COMPRESSED),
            DELTA => (Role::Delta(words[12]), 0),
            _ => (Role::Borrows(words[12]), 0),
        };
        let header = Self {
            role,
            seed: Seed(words[0]),
            keys: words[1],
            values: words[1].checked_add(half(SEVERAL_VALUES, 11, 0) as u64)?,
            shape,
            width: small(5)? as usize,
            key_len: small(6)? as usize,
            offset_bits: small(7)?,
            records_end: words[8] as usize,
            data_bytes: words[9],
            digest: small(10)?,
            compressed: flags & COMPRESSED != 0,
            tokens: half(own_dictionary, 12, 0),
            dictionary_len: half(own_dictionary, 12, 32),
            metadata_len: half(METADATA, 11, 32),
            filter_words: half(TIERS, 11, 32),
            map_flags: flags & (MAPS | TYPES),
            updates: fields.spare,
        };
        let Self { width, tokens, .. } = header;
        let slots_fit = match header.layout() {
            Layout::Fixed => {
                [header.key_len, width, MAX_FIXED].is_sorted()
                    && header.records_end == LEN
                    && header.values == header.keys
            }
            Layout::General => {
                width <= 8 && (1..8 * width).contains(&(header.offset_bits as usize))
            }
        };
        let dictionary_fits = (tokens == 0 || (MIN_TOKENS..=MAX_TOKENS).contains(&tokens))
            && (tokens..=tokens * (MAX_TOKEN_LEN + 1)).contains(&header.dictionary_len);
        // A token takes two bytes of a value.
        let is_coded = tokens > 0 || (header.compressed && role != Role::Whole);
        let growth = if is_coded { MAX_TOKEN_LEN / 2 } else { 1 };
        let sane = slots_fit
            && dictionary_fits
            && (header.compressed || !matches!(role, Role::Borrows(_)))
            && header.flags() == flags
            && (flags & MAPS == 0
                || flags & (TYPES | SEVERAL_VALUES | DELTA) == 0 && header.key_len == 0)
            && (flags & TIERS == 0 || flags & (DELTA | METADATA) == DELTA && header.key_len == 0)
            && header.metadata_len <= metadata::MAX_ENCODED
            && header.values <= MAX_KEYS
            && (header.values == header.keys || header.values <= words[8] / 2)
            && (1..=1 << 32).contains(&(shape.total_slots() as u64))
            && (1..=1 << 32).contains(&(shape.total_buckets() as u64))
            && header.keys <= MAX_KEYS.min(shape.total_slots() as u64)
            && (LEN as u64..=MAX_OFFSET).contains(&words[8])
            && header.data_bytes <= growth as u64 * header.slots().end as u64;
        sane.then_some(header)
    }

    pub fn stats(&self) -> Stats {
        let sections = [
            LEN..self.records_end,
            self.slots().start - self.filter().len()..self.slots().end,
            self.pilots(),
            self.checksums(),
            self.dictionary(),
            self.metadata(),
        ];
        let sizes = sections.map(|section| section.len() as u64);
        let file_bytes = self.size();
        Stats {
            layout: Some(self.layout()),
            keys: self.keys,
            values: self.values,
            compressed: self.compressed,
            slots: self.shape.total_slots() as u64,
            used_slots: self.keys,
            data_bytes: self.data_bytes,
            file_bytes,
            header_bytes: file_bytes - sizes.iter().sum::<u64>(),
            record_bytes: sizes[0],
            slot_bytes: sizes[1],
            pilot_bytes: sizes[2],
            checksum_bytes: sizes[3],
            dictionary_bytes: sizes[4],
            metadata_bytes: sizes[5],
            ..Stats::empty(Kind::Frozen, header::VERSION)
        }
    }
}

/// A little over the file's size, whatever the fields are. If that fits a `usize`, so do all offsets.
fn rough_size(Fields { flags, words, .. }: &Fields) -> u64 {
    let [partitions, buckets, slots, width] = [2, 3, 4, 5].map(|n| words[n].max(1));
    let each = slots.saturating_mul(width).saturating_add(buckets);
    let filter = if flags & TIERS == 0 {
        0
    } else {
        8 * (words[11] >> 32)
    };
    let content = (each.saturating_mul(partitions).saturating_add(words[8])).saturating_add(filter);
    // The dictionary and the metadata have limits of their own.
    let extras = if flags & (COMPRESSED | METADATA) == 0 {
        0
    } else {
        11 << 20
    };
    content.saturating_add(content / 1000 + 20_000 + extras)
}
