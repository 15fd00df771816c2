//! What records have in common in both kinds of file. Each starts with flags and lengths:
//!
//! ```text
//! short: | flags 2 bits, key length 6 bits | value length 1 |
//! long:  | flags 2 bits, 63                | key length 3 | value length 4 |
//! ```

use std::path::Path;

use crate::base::bytes::u32_at;
use crate::base::error::{Error, Result, check_limit};

/// The longest key, in bytes: 1 MiB.
pub const MAX_KEY_LEN: usize = 1 << 20;
/// The longest value, in bytes: 1 GiB.
pub const MAX_VALUE_LEN: usize = 1 << 30;

/// What a map may put before a key or a value, and so may pass the limits by.
const SLACK: usize = 64;
pub const MAX_STORED_LEN: usize = MAX_VALUE_LEN + SLACK;

const LONG: u8 = 63;

#[derive(Clone, Copy)]
pub struct Lengths {
    pub flags: u8,
    pub key: usize,
    pub value: usize,
}

impl Lengths {
    /// Refuses a key or value over its limit.
    #[inline]
    pub fn check(path: &Path, key: &[u8], value: &[u8]) -> Result<()> {
        let (key, value) = (key.len() as u64, value.len() as u64);
        check_limit(path, "the key's length in bytes", key, MAX_KEY_LEN as u64)?;
        let what = "the value's length in bytes";
        check_limit(path, what, value, MAX_VALUE_LEN as u64)
    }

    #[inline]
    pub fn of(key: &[u8], value: &[u8]) -> Self {
        Self {
            flags: 0,
            key: key.len(),
            value: value.len(),
        }
    }

    /// The encoding, and how many of its bytes count.
    #[inline]
    pub fn encode(self) -> ([u8; 8], usize) {
        let (flags, key, value) = (u64::from(self.flags), self.key as u64, self.value as u64);
        if key < LONG.into() && value < 256 {
            ((flags << 6 | key | value << 8).to_le_bytes(), 2)
        } else {
            let word = flags << 6 | u64::from(LONG) | key << 8 | value << 32;
            (word.to_le_bytes(), 8)
        }
    }

    /// The lengths at the start of `bytes`, and what follows them.
    #[inline(always)]
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (&[first, second], rest) = bytes.split_first_chunk()?;
        let flags = first >> 6;
        if first & LONG != LONG {
            let (key, value) = ((first & LONG).into(), second.into());
            return Some((Self { flags, key, value }, rest));
        }
        let (long, rest) = bytes.split_first_chunk::<8>()?;
        let (key, value) = (u32_at(long, 0) as usize >> 8, u32_at(long, 4) as usize);
        let fits = key <= MAX_KEY_LEN + SLACK && value <= MAX_STORED_LEN;
        fits.then_some((Self { flags, key, value }, rest))
    }

    /// Cuts the key and the value from the start of `bytes`; the rest comes third.
    #[inline(always)]
    pub fn split(self, bytes: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
        let (key, rest) = bytes.split_at_checked(self.key)?;
        let (value, rest) = rest.split_at_checked(self.value)?;
        Some((key, value, rest))
    }
}

/// A key and its value.
pub type Pair<'a> = (&'a [u8], &'a [u8]);

/// Decodes a record of nothing but lengths, key and value, and returns what follows too.
#[inline(always)]
pub fn plain_record(bytes: &[u8]) -> Option<(Pair<'_>, &[u8])> {
    let (record, rest) = Record::decode(bytes)?;
    Some(((record.key, record.value), rest))
}

/// A flag in a frozen file: the value is a list of tokens.
pub const CODED: u8 = 1;
/// A flag in a frozen file: the next record, whose key is left out, has another value of this key.
pub const MORE: u8 = 2;

/// A record of a frozen file, as it is stored.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub flags: u8,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Record<'a> {
    /// What says in a delta that `key` was removed: a coded value of no tokens.
    pub fn removal(key: &'a [u8]) -> Self {
        let (flags, value) = (CODED, &[][..]);
        Self { flags, key, value }
    }

    /// Those that stand end to end in `bytes`.
    pub fn each(bytes: &'a [u8]) -> impl Iterator<Item = Self> + Clone {
        std::iter::successors(Self::decode(bytes), |it| Self::decode(it.1)).map(|it| it.0)
    }

    /// The record at the start of `bytes`, and what follows it.
    #[inline(always)]
    pub fn decode(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (lengths, rest) = Lengths::decode(bytes)?;
        let (flags, (key, value, rest)) = (lengths.flags, lengths.split(rest)?);
        Some((Self { flags, key, value }, rest))
    }

    /// What stands before the key, and how many of its bytes count.
    #[inline]
    pub fn lengths(self) -> ([u8; 8], usize) {
        let (flags, key, value) = (self.flags, self.key.len(), self.value.len());
        Lengths { flags, key, value }.encode()
    }
}

/// Passes on what a scan of `path` found, holding it to the number of records that the header
/// says are `left`. That becomes `None` when the scan ends or fails.
#[inline(always)]
pub fn count_down<T>(
    left: &mut Option<u64>,
    found: Result<Option<T>>,
    path: &Path,
) -> Option<Result<T>> {
    match (found, left.take()?) {
        (Ok(Some(pair)), count @ 1..) => {
            *left = Some(count - 1);
            Some(Ok(pair))
        }
        (Ok(None), 0) => None,
        (Ok(_), _) => {
            let reason = "the header's key count disagrees with the records";
            Some(Err(Error::corrupt(path, 0, reason)))
        }
        (Err(error), _) => Some(Err(error)),
    }
}

/// How much of a record to prefetch before its length is known, given the size of them all.
pub fn reach(bytes: u64, records: u64) -> usize {
    (bytes * 3 / 2).checked_div(records).unwrap_or(64).min(193) as usize
}
