//! The tokens that compressed values are made of, and the decoder.
//!
//! ```text
//! dictionary:  | the tokens' bytes | a length for each token |
//! coded value: | a token's number 2 | ...
//! ```

use std::ops::Range;
use std::sync::Arc;

use crate::base::cpu;
use crate::base::pair::MAX_STORED_LEN;
use crate::base::view::View;

pub const MAX_TOKEN_LEN: usize = 16;
/// With this many lengths behind it, any token can be read as 16 bytes.
pub const MIN_TOKENS: usize = MAX_TOKEN_LEN;
pub const MAX_TOKENS: usize = 1 << 16;
/// The place of a token that no value may use. It lies past any dictionary.
const NOWHERE: u32 = u32::MAX;

/// Clones share their memory.
#[derive(Clone)]
pub struct Dictionary {
    section: View,
    /// Where each token is: its offset in the section, above a byte with its length.
    places: Arc<[u32]>,
}

impl Dictionary {
    /// A token that is empty keeps its number, and may not be used.
    #[cfg(any(test, feature = "compress"))]
    pub fn of(tokens: &[&[u8]]) -> Self {
        let mut section = tokens.concat();
        section.extend(tokens.iter().map(|token| token.len() as u8));
        Self::partial(View::of(section), tokens.len(), |_| true)
    }

    #[cfg(feature = "remote")]
    pub fn empty() -> Self {
        Self::partial(View::of(Vec::new()), 0, |_| true)
    }

    /// `None` if the lengths do not add up.
    pub fn new(section: View, tokens: usize) -> Option<Self> {
        let (bytes, lengths) = section
            .for_scan()
            .split_at(section.for_scan().len() - tokens);
        let sum: usize = lengths.iter().map(|&len| usize::from(len)).sum();
        let sane = lengths.iter().all(|&len| usize::from(len) <= MAX_TOKEN_LEN);
        (sane && sum == bytes.len()).then(|| Self::partial(section, tokens, |_| true))
    }

    /// The tokens whose bytes are `intact`, as are all lengths up to their own.
    pub fn partial(section: View, tokens: usize, intact: impl Fn(Range<usize>) -> bool) -> Self {
        let bytes = section.for_scan();
        let (lengths_at, mut end) = (bytes.len() - tokens, 0);
        let known = (lengths_at..bytes.len()).take_while(|&at| intact(at..at + 1));
        let mut places = Vec::with_capacity(tokens);
        places.extend(known.map(|at| {
            let (start, len) = (end, usize::from(bytes[at]));
            end += len;
            match (1..=MAX_TOKEN_LEN).contains(&len) && end <= lengths_at && intact(start..end) {
                true => (start << 8 | len) as u32,
                false => NOWHERE,
            }
        }));
        let places = places.into();
        Self { section, places }
    }

    /// As it goes into a file.
    pub fn section(&self) -> &[u8] {
        self.section.for_scan()
    }

    /// By their numbers. Those that may not be used are empty.
    pub fn tokens(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let places = self.places.iter().map(|&place| place as usize);
        places.map(|it| (self.section().get(it >> 8..(it >> 8) + (it & 0xff))).unwrap_or(&[]))
    }

    /// The length of the value that `codes` stand for, if they are sound.
    #[inline]
    pub fn decoded_len(&self, codes: &[u8]) -> usize {
        let len = |&code| self.places.get(usize::from(u16::from_le_bytes(code)));
        let lengths = codes.as_chunks().0.iter().filter_map(len);
        lengths.map(|&place| place as usize & 0xff).sum()
    }

    /// Writes the value that `codes` stand for into `out`, from `start`, and returns its end.
    /// It lengthens `out` as needed, by up to 4 KiB more, and leaves scraps after the value.
    #[inline]
    pub fn decode(&self, codes: &[u8], out: &mut Vec<u8>, start: usize) -> Option<usize> {
        let (codes, []) = codes.as_chunks() else {
            return None;
        };
        let (section, places, mut end) = (self.section(), &self.places[..], start);
        for codes in codes.chunks(256) {
            let room = end + MAX_TOKEN_LEN * codes.len();
            if out.len() < room {
                out.resize(room, 0);
            }
            let out = &mut out[..];
            let place_of =
                |code| Some(*places.get(usize::from(u16::from_le_bytes(code)))? as usize);
            // The tokens seldom fit the core's cache, and so short a loop has more misses in flight.
            for &code in codes {
                cpu::prefetch(section.as_ptr().addr() + (place_of(code)? >> 8));
            }
            // Copying 16 bytes is one instruction; the next token overwrites the surplus.
            for &code in codes {
                let place = place_of(code)?;
                let token = section.get(place >> 8..(place >> 8) + MAX_TOKEN_LEN)?;
                out.get_mut(end..end + MAX_TOKEN_LEN)?
                    .copy_from_slice(token);
                end += place & 0xff;
            }
            if end - start > MAX_STORED_LEN {
                return None;
            }
        }
        Some(end)
    }
}
