//! What stands before the value in a record of a map.
//!
//! ```text
//! | flags 2 bits, length 6 bits | map 4 | deadline 6, if flagged | replaced | steps back … |
//! ```
//!
//! It says enough for a replay to keep each map's counts without a lookup. The steps make a map's
//! records a skip list, so that they can be found in order without reading those of other maps.

use crate::base::bytes::{push_varint, take_varint, u32_at, u64_at};
use crate::disk::clock::{self, NEVER};

const NO_VALUE: u8 = 0x40;
const TIMED: u8 = 0x80;
const LENGTH: u8 = 0x3f;
const FIXED: usize = 5;

/// Each level of the skip list has a sixteenth of the records of the one below.
pub const LEVELS: usize = 6;
/// The number that a record of the catalog has for its map.
pub const CATALOG: u32 = u32::MAX;

/// The lengths of a record's data, and of all of it.
pub type Sizes = [u64; 2];

/// The bytes from a prefix to the end of its record. They are empty in a plain record.
#[derive(Clone, Copy, Default)]
pub struct Prefix<'a>(&'a [u8]);

impl<'a> Prefix<'a> {
    /// `None` if `bytes` start with none.
    #[inline(always)]
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let form = *bytes.first()?;
        let least = FIXED + clock::LEN * usize::from(form & TIMED != 0);
        (least..=bytes.len())
            .contains(&usize::from(form & LENGTH))
            .then_some(Self(bytes))
    }

    /// The length of the prefix that `bytes` start with, if that is of `map` and has a value that
    /// has not expired.
    #[inline(always)]
    pub fn len_if_current(bytes: &[u8; 16], map: u32) -> Option<usize> {
        let (word, len) = (u64_at(bytes, 0), usize::from(bytes[0] & LENGTH));
        let flags = (word ^ u64::from(map) << 8) & (0xff_ffff_ff00 | u64::from(!LENGTH));
        let is_current = flags == 0
            || flags == u64::from(TIMED) && !clock::has_passed(u64_at(bytes, FIXED) & NEVER);
        is_current.then_some(len)
    }

    #[inline(always)]
    pub fn is_plain(self) -> bool {
        self.0.is_empty()
    }

    #[inline(always)]
    fn form(self) -> u8 {
        self.0.first().copied().unwrap_or(0)
    }

    #[inline(always)]
    pub fn map(self) -> u32 {
        if self.is_plain() {
            0
        } else {
            u32_at(self.0, 1)
        }
    }

    /// What follows it.
    #[inline(always)]
    pub fn rest(self) -> &'a [u8] {
        &self.0[usize::from(self.form() & LENGTH)..]
    }

    #[inline(always)]
    pub fn value(self) -> Option<&'a [u8]> {
        (self.form() & NO_VALUE == 0).then(|| self.rest())
    }

    #[inline(always)]
    pub fn deadline(self) -> u64 {
        match self.form() & TIMED {
            0 => NEVER,
            _ => clock::split(&self.0[FIXED..]).map_or(NEVER, |it| it.0),
        }
    }

    /// The sizes of the entry that the record has replaced, and for each of its levels how far
    /// back the record before it is, or 0.
    #[inline]
    pub fn numbers(self) -> (Option<Sizes>, impl Iterator<Item = u64>) {
        let start = FIXED + clock::LEN * usize::from(self.form() & TIMED != 0);
        let mut bytes = (self.0.get(start..usize::from(self.form() & LENGTH))).unwrap_or_default();
        let mut numbers = std::iter::from_fn(move || take_varint(&mut bytes));
        let replaced = numbers
            .next()
            .filter(|&overhead| overhead > 0)
            .and_then(|overhead| {
                let data = numbers.next()?;
                Some([data, data.saturating_add(overhead)])
            });
        (replaced, numbers.take(LEVELS))
    }
}

/// A prefix on its way to the log.
pub struct NewPrefix {
    bytes: [u8; LENGTH as usize],
    len: usize,
}

impl NewPrefix {
    /// A record without `steps` has no value.
    #[inline]
    pub fn new(
        map: u32,
        deadline: u64,
        replaced: Option<Sizes>,
        steps: impl Iterator<Item = u64>,
    ) -> Self {
        let (mut bytes, mut len) = ([0; LENGTH as usize], FIXED);
        let mut form = NO_VALUE;
        bytes[1..FIXED].copy_from_slice(&map.to_le_bytes());
        if deadline != NEVER {
            bytes[FIXED..][..8].copy_from_slice(&deadline.to_le_bytes());
            (form, len) = (form | TIMED, FIXED + clock::LEN);
        }
        // At most 11 + 1 + 5 + 6 × 7 bytes, as an offset has 44 bits.
        let mut push = |byte| {
            bytes[len] = byte;
            len += 1;
        };
        push_varint(&mut push, replaced.map_or(0, |[data, all]| all - data));
        replaced.inspect(|[data, _]| push_varint(&mut push, *data));
        for step in steps {
            push_varint(&mut push, step);
            form &= !NO_VALUE;
        }
        bytes[0] = form | len as u8;
        Self { bytes, len }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    #[inline]
    pub fn prefix(&self) -> Prefix<'_> {
        Prefix(self.bytes())
    }
}
