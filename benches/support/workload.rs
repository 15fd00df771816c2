//! The keys and values of every benchmark, and the timed loop that looks them up.
//!
//! A record is a function of its number, so that no workload has to fit in memory. Numbers from
//! `len()` up give keys that are not in the set.

use std::hint::black_box;
use std::ops::Range;
use std::time::Instant;
use std::{fs, io};

/// Debian's `wamerican-insane`.
pub const WORD_LIST: &str = "/usr/share/dict/american-english-insane";

const MAX_KEY_LEN: usize = 64;
const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
/// Values are cut from this many bytes of random text, which stay in the CPU's cache.
const TEXT_LEN: usize = 1 << 16;

pub type Pair<'a> = (&'a [u8], &'a [u8]);

#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// Random 8-byte keys, 8-byte values.
    Ids,
    /// Text: keys of 12 to 40 bytes, values of 20 to 180.
    Records,
    /// English words, each with its line number.
    Words,
}

impl Shape {
    pub fn name(self) -> &'static str {
        match self {
            Shape::Ids => "ids",
            Shape::Records => "records",
            Shape::Words => "words",
        }
    }
}

/// A key that needs no allocation.
pub struct Key {
    bytes: [u8; MAX_KEY_LEN],
    len: usize,
}

impl AsRef<[u8]> for Key {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub struct Workload {
    pub shape: Shape,
    name: &'static str,
    len: u64,
    text: Vec<u8>,
    words: Vec<(String, String)>,
}

impl Workload {
    /// A set of `len` keys, or the whole word list if that is shorter.
    pub fn new(shape: Shape, mut len: u64) -> io::Result<Self> {
        let mut words = Vec::new();
        if shape == Shape::Words {
            let list = fs::read_to_string(WORD_LIST)
                .map_err(|error| io::Error::new(error.kind(), format!("{WORD_LIST}: {error}")))?;
            let lines = list.lines().take(len as usize).zip(1u64..);
            words.extend(lines.map(|(word, line)| (word.to_owned(), line.to_string())));
            len = words.len() as u64;
        }
        let letters = (0..TEXT_LEN as u64 + 256).map(|i| ALPHABET[mix(!i) as usize % 64]);
        Ok(Self {
            shape,
            name: shape.name(),
            len,
            text: letters.collect(),
            words,
        })
    }

    /// Records that are given, as the words are. Their keys are shorter than 64 bytes.
    #[allow(dead_code, reason = "only the comparison with peers has such sets")]
    pub fn listed(name: &'static str, records: Vec<(String, String)>) -> Self {
        Self {
            shape: Shape::Words,
            name,
            len: records.len() as u64,
            text: vec![0; TEXT_LEN],
            words: records,
        }
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    #[inline]
    pub fn key(&self, number: u64) -> Key {
        let id = mix(number);
        let mut bytes = [0; MAX_KEY_LEN];
        let len = match self.shape {
            Shape::Ids => {
                bytes[..8].copy_from_slice(&id.to_le_bytes());
                8
            }
            Shape::Records => {
                // Eleven letters spell all 64 bits, which keeps the keys distinct.
                for (place, byte) in bytes[..11].iter_mut().enumerate() {
                    *byte = ALPHABET[(id >> (6 * place)) as usize % 64];
                }
                bytes[11..40].copy_from_slice(&self.text[id as usize % TEXT_LEN..][..29]);
                12 + (id >> 32) as usize % 29
            }
            Shape::Words => {
                let word = self.words[(number % self.len) as usize].0.as_bytes();
                bytes[..word.len()].copy_from_slice(word);
                bytes[word.len()] = b'#';
                word.len() + usize::from(number >= self.len)
            }
        };
        Key { bytes, len }
    }

    #[inline]
    pub fn value(&self, number: u64) -> &[u8] {
        let random = mix(!number) as usize;
        let text = &self.text[random % TEXT_LEN..];
        match self.shape {
            Shape::Ids => &text[..8],
            Shape::Records => &text[..20 + (random >> 32) % 161],
            Shape::Words => self.words[(number % self.len) as usize].1.as_bytes(),
        }
    }

    /// Generates records as they are needed.
    pub fn stream(&self, numbers: Range<u64>) -> impl Iterator<Item = (Key, &[u8])> {
        numbers.map(|number| (self.key(number), self.value(number)))
    }

    /// Generates records beforehand.
    pub fn batch(&self, numbers: impl Iterator<Item = u64>) -> Batch<'_> {
        let mut batch = Batch {
            key_bytes: Vec::new(),
            entries: Vec::new(),
        };
        for number in numbers {
            let key = self.key(number);
            batch.key_bytes.extend_from_slice(key.as_ref());
            batch.entries.push((key.len, self.value(number)));
        }
        batch
    }

    /// Independent random picks among the keys in the set, or among as many outside it.
    pub fn queries(&self, count: usize, present: bool, seed: u64) -> Queries<'_> {
        let first = if present { 0 } else { self.len };
        let picks = (0..count as u64).map(|i| first + mix(mix(seed).wrapping_add(i)) % self.len);
        Queries {
            batch: self.batch(picks),
            present,
        }
    }

    /// Every eighth key in order of arrival: enough to touch each page of records.
    pub fn sweep(&self) -> Queries<'_> {
        Queries {
            batch: self.batch((0..self.len).step_by(8)),
            present: true,
        }
    }
}

/// Records whose keys lie end to end in memory.
pub struct Batch<'a> {
    key_bytes: Vec<u8>,
    entries: Vec<(usize, &'a [u8])>,
}

impl Batch<'_> {
    pub fn pairs(&self) -> impl ExactSizeIterator<Item = Pair<'_>> {
        let mut end = 0;
        self.entries.iter().map(move |&(key_len, value)| {
            end += key_len;
            (&self.key_bytes[end - key_len..end], value)
        })
    }
}

pub struct Queries<'a> {
    pub batch: Batch<'a>,
    present: bool,
}

/// What a run of lookups cost, and whether its answers were the expected ones.
pub struct Timing {
    pub ns_per_key: f64,
    pub correct: bool,
}

impl Queries<'_> {
    /// The first `limit` keys, and the [`fold`] of their answers.
    pub fn keys(&self, limit: usize) -> (Vec<&[u8]>, u64) {
        let pairs = || self.batch.pairs().take(limit);
        let answers = pairs().map(|(_, value)| digest(self.present.then_some(value)));
        (pairs().map(|(key, _)| key).collect(), answers.fold(0, fold))
    }

    /// Times `lookups` on the first `limit` keys.
    pub fn time<E>(
        &self,
        limit: usize,
        lookups: impl FnOnce(&[&[u8]]) -> Result<u64, E>,
    ) -> Result<Timing, E> {
        let (keys, expected) = self.keys(limit);
        let start = Instant::now();
        // Without `black_box` on both sides the compiler may move the loop out of the timed part.
        let answers = black_box(lookups(black_box(&keys)))?;
        let ns_per_key = start.elapsed().as_nanos() as f64 / keys.len() as f64;
        Ok(Timing {
            ns_per_key,
            correct: answers == expected,
        })
    }
}

/// The one lookup loop, compiled anew for each engine. `get` returns the [`digest`] of its answer.
#[inline(always)]
pub fn get_each<E>(keys: &[&[u8]], mut get: impl FnMut(&[u8]) -> Result<u64, E>) -> Result<u64, E> {
    let mut answers = 0;
    for key in keys {
        answers = fold(answers, get(key)?);
    }
    Ok(answers)
}

/// A `get` loop over a hidx file.
pub fn get_loop(reader: &hidx::Reader, keys: &[&[u8]]) -> Result<u64, hidx::Error> {
    get_each(keys, |key| reader.get(key).map(digest))
}

/// The same lookups in one call of `get_many`.
pub fn get_many(reader: &hidx::Reader, keys: &[&[u8]]) -> Result<u64, hidx::Error> {
    let mut answers = 0;
    for answer in reader.get_many(keys.iter().copied()) {
        answers = fold(answers, digest(answer?));
    }
    Ok(answers)
}

/// Reads an answer: its length and its first and last eight bytes.
#[inline(always)]
pub fn digest(answer: Option<&[u8]>) -> u64 {
    let Some(value) = answer else { return 1 };
    let ends = match (value.first_chunk(), value.last_chunk()) {
        (Some(&first), Some(&last)) => {
            u64::from_le_bytes(first).wrapping_add(u64::from_le_bytes(last).rotate_left(8))
        }
        _ => value
            .iter()
            .fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    ends.wrapping_add(value.len() as u64)
}

/// Sums digests so that their order counts. No lookup has to wait for the sum.
#[inline(always)]
pub fn fold(answers: u64, digest: u64) -> u64 {
    answers.rotate_left(5).wrapping_add(digest)
}

/// One step of SplitMix64, a bijection.
#[inline]
pub fn mix(number: u64) -> u64 {
    let mut x = number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}
