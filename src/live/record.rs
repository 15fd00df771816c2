//! A record of the log.
//!
//! ```text
//! | CRC-32 4 | lengths 2 or 8 | link 6, if flagged | key | value |
//! ```
//!
//! The link is what the key's slot held when the record was written, or was to hold after the
//! checkpoint under way. It leads a reader with an older snapshot back to the version that it
//! should see.
//!
//! A tombstone has no value. So its flag on a record that has one says that this starts with a
//! [`Prefix`].

use super::prefix::{NewPrefix, Prefix};
use crate::base::bytes::{append, same, u32_at};
use crate::base::error::Result;
use crate::base::hash::Seed;
use crate::base::pair::Lengths;
use crate::disk::File;

const TOMBSTONE: u8 = 1;
const LINKED: u8 = 2;
const MAX_HEAD: usize = 4 + 8 + 6;
/// The most bytes of a record whose lengths take two.
const MAX_SHORT: usize = 4 + 2 + 6 + 62 + 255;

#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub offset: u64,
    /// The bytes that it takes in the log.
    pub len: usize,
    pub key: &'a [u8],
    /// `None` in a tombstone.
    pub value: Option<&'a [u8]>,
    pub link: Option<u64>,
    pub prefix: Prefix<'a>,
}

impl<'a> Record<'a> {
    /// Decodes and checks the record that starts `bytes` and stands at `offset`.
    #[inline(always)]
    pub fn decode(bytes: &'a [u8], offset: u64, seed: Seed) -> Option<Self> {
        let record = Self::decode_unchecked(bytes, offset)?;
        let crc = seed.checksum_of(offset, &bytes[4..record.len]);
        (crc == u32_at(bytes, 0)).then_some(record)
    }

    /// For a record whose checksum this handle has seen or made.
    #[inline(always)]
    pub fn decode_unchecked(bytes: &'a [u8], offset: u64) -> Option<Self> {
        let (lengths, link, rest) = decode_head(bytes, offset)?;
        let (key, value, rest) = lengths.split(rest)?;
        let (prefix, value) = match (lengths.flags & TOMBSTONE, value) {
            (0, _) => (Prefix::default(), Some(value)),
            (_, []) => (Prefix::default(), None),
            _ => Prefix::decode(value).map(|it| (it, it.value()))?,
        };
        Some(Self {
            offset,
            len: bytes.len() - rest.len(),
            key,
            value,
            link,
            prefix,
        })
    }

    /// The value, if `bytes` start with a short record of `key` in `map`: one with two bytes of
    /// lengths. It is `None` too if the key has expired.
    /// `salted` gives the checksum of a record's body, unless that is not to be checked.
    #[inline(always)]
    pub fn short_value(
        bytes: &'a [u8; MAX_SHORT],
        map: u32,
        key: &[u8],
        salted: impl FnOnce(&[u8]) -> Option<u32>,
    ) -> Option<&'a [u8]> {
        let (flags_and_key, value_len) = (bytes[4], usize::from(bytes[5]));
        if key.len() >= 63 || flags_and_key & 63 != key.len() as u8 {
            return None;
        }
        let key_at = 6 + 6 * usize::from(flags_and_key >> 7);
        let (value_at, end) = (key_at + key.len(), key_at + key.len() + value_len);
        let found = same(key, &bytes[key_at..value_at])
            && salted(&bytes[4..end]).is_none_or(|crc| crc == u32_at(bytes, 0));
        let value = found.then(|| &bytes[value_at..end])?;
        if flags_and_key & TOMBSTONE << 6 == 0 {
            return (map == 0).then_some(value);
        }
        value
            .get(Prefix::len_if_current(bytes[value_at..].first_chunk()?, map)?..)
            .filter(|_| value_len > 0)
    }

    /// The link of the record that replaces this one, if those before `covered` are in the
    /// table or on their way there. A tombstone with no link gets no slot.
    #[inline]
    pub fn next_link(&self, covered: u64) -> Option<u64> {
        match self.offset < covered && (self.value.is_some() || self.link.is_some()) {
            true => Some(self.offset),
            false => self.link,
        }
    }

    #[inline(always)]
    pub fn end(&self) -> u64 {
        self.offset + self.len as u64
    }

    /// What tells its key from those of all maps.
    #[inline(always)]
    pub fn identity(&self) -> (u32, &'a [u8]) {
        (self.prefix.map(), self.key)
    }

    /// The bytes of its key and value.
    pub fn data_len(&self) -> u64 {
        (self.key.len() + self.value.map_or(0, <[u8]>::len)) as u64
    }
}

#[inline(always)]
fn decode_head(bytes: &[u8], offset: u64) -> Option<(Lengths, Option<u64>, &[u8])> {
    let (lengths, rest) = Lengths::decode(bytes.get(4..)?)?;
    if lengths.flags & LINKED == 0 {
        return Some((lengths, None, rest));
    }
    let (&[a, b, c, d, e, f], rest) = rest.split_first_chunk()?;
    let link = u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
    // Links only lead backwards, so following them ends.
    (link < offset).then_some((lengths, Some(link), rest))
}

/// A record on its way to the log.
#[derive(Clone, Copy)]
pub struct NewRecord<'a> {
    pub key: &'a [u8],
    /// Empty in a plain record.
    pub prefix: &'a [u8],
    pub value: Option<&'a [u8]>,
    pub link: Option<u64>,
}

impl<'a> NewRecord<'a> {
    pub fn of_catalog(prefix: &'a NewPrefix, body: &'a [u8]) -> Self {
        Self {
            key: &[],
            prefix: prefix.bytes(),
            value: Some(body),
            link: None,
        }
    }

    #[inline(always)]
    fn lengths(&self) -> ([u8; 8], usize) {
        let mut lengths = Lengths::of(self.key, self.value.unwrap_or_default());
        let is_flagged = self.value.is_none() || !self.prefix.is_empty();
        lengths.value += self.prefix.len();
        lengths.flags = (u8::from(is_flagged) * TOMBSTONE) | self.link.map_or(0, |_| LINKED);
        lengths.encode()
    }

    #[inline(always)]
    pub fn size(&self) -> usize {
        let head = 4 + self.lengths().1 + self.link.map_or(0, |_| 6);
        head + self.key.len() + self.prefix.len() + self.value.map_or(0, <[u8]>::len)
    }

    /// Appends all but the value, with room for the checksum.
    #[inline(always)]
    fn encode_front(&self, out: &mut Vec<u8>) {
        let (lengths, used) = self.lengths();
        out.extend_from_slice(&[0; 4]);
        append(out, &lengths[..used]);
        if let Some(link) = self.link {
            out.extend_from_slice(&link.to_le_bytes()[..6]);
        }
        append(out, self.key);
        if !self.prefix.is_empty() {
            out.extend_from_slice(self.prefix);
        }
    }

    /// Appends the whole record to `out`, and returns its checksum.
    #[inline(always)]
    pub fn encode(&self, offset: u64, seed: Seed, out: &mut Vec<u8>) -> u32 {
        let start = out.len();
        self.encode_front(out);
        append(out, self.value.unwrap_or_default());
        let crc = seed.checksum_of(offset, &out[start + 4..]);
        out[start..][..4].copy_from_slice(&crc.to_le_bytes());
        crc
    }

    /// The record in two parts, without a copy of the value, and its checksum.
    pub fn encode_large(&self, offset: u64, seed: Seed) -> (Vec<u8>, &'a [u8], u32) {
        let (mut front, value) = (Vec::new(), self.value.unwrap_or_default());
        self.encode_front(&mut front);
        let mut crc = seed.checksum(offset);
        crc.update(&front[4..]);
        crc.update(value);
        let crc = crc.finalize();
        front[..4].copy_from_slice(&crc.to_le_bytes());
        (front, value, crc)
    }
}

/// Adds a record's checksum to a commit's. Records left by an abandoned commit may each be
/// intact, but they do not make the chain that the header has.
#[inline]
pub fn chain(before: u64, crc: u32) -> u64 {
    let sum = before.rotate_left(32) ^ u64::from(crc) ^ 1 << 32;
    sum.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// What [`Stream`] tells of an intact record.
pub struct Summary {
    pub end: u64,
    pub crc: u32,
    pub link: Option<u64>,
}

/// Reads records with system calls. Past its own last commit, a handle cannot be sure that
/// the file's bytes will stay, and touching a mapped byte that is gone would be fatal.
pub struct Stream<'a> {
    file: &'a File,
    seed: Seed,
    buffer: &'a mut [u8],
    /// The part of the file that is in the buffer.
    held: std::ops::Range<u64>,
}

impl<'a> Stream<'a> {
    pub fn new(file: &'a File, seed: Seed, buffer: &'a mut [u8]) -> Self {
        Self {
            file,
            seed,
            buffer,
            held: 0..0,
        }
    }

    /// The bytes from `offset`: at least `wanted`, unless the file ends.
    fn peek(&mut self, offset: u64, wanted: usize) -> Result<&[u8]> {
        if offset < self.held.start || offset + wanted as u64 > self.held.end {
            self.held = offset..offset + self.file.read_at(offset, self.buffer)?.len() as u64;
        }
        let index = |offset| (offset - self.held.start) as usize;
        Ok(&self.buffer[index(offset)..index(self.held.end)])
    }

    /// `None` if no intact record stands at `offset`.
    pub fn record(&mut self, offset: u64) -> Result<Option<Summary>> {
        let mut sum = self.seed.checksum(offset);
        let bytes = self.peek(offset, MAX_HEAD)?;
        let Some((lengths, link, rest)) = decode_head(bytes, offset) else {
            return Ok(None);
        };
        let crc = u32_at(bytes, 0);
        let end = offset + (bytes.len() - rest.len() + lengths.key + lengths.value) as u64;
        let mut at = offset + 4;
        while at < end {
            let bytes = self.peek(at, 1)?;
            if bytes.is_empty() {
                return Ok(None);
            }
            let len = bytes.len().min((end - at) as usize);
            sum.update(&bytes[..len]);
            at += len as u64;
        }
        Ok((sum.finalize() == crc).then_some(Summary { end, crc, link }))
    }
}
