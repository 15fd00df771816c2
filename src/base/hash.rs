//! The seeded universal hash, and the seeded checksum.
//!
//! Over the choice of coefficients, two different keys collide with probability at most
//!
//! - 2⁻⁶⁴ up to 16 bytes: a dot product modulo 2¹²⁸, cut to its top half, is strongly universal;
//! - 2⁻⁶³ up to 48 bytes: NH first compresses the key to 16 bytes, adding 2⁻⁶⁴;
//! - (⌈n/48⌉ + 4) · 2⁻⁶⁰ for n bytes: the hashes of 48-byte pieces are the coefficients of a
//!   polynomial modulo 2⁶¹ − 1, evaluated at a random point.
//!
//! The coefficients are a pseudorandom expansion of a 64-bit seed. This is no cryptographic
//! hash: whoever can read the file can make keys collide.

use crate::base::bytes::{u32_at, u64_at};

const PIECE: usize = 48;
const PRIME: u64 = (1 << 61) - 1;
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// The hash of a key under one file's seed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hash(pub u64);

impl Hash {
    /// Scales the hash to `0..n`, keeping hashes in order.
    #[inline(always)]
    pub fn below(self, n: usize) -> usize {
        ((u128::from(self.0) * n as u128) >> 64) as usize
    }
}

/// Picks a member of the hash family, and salts checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seed(pub u64);

impl Seed {
    /// Asks the system each time: a generator's state would be shared across `fork`.
    pub fn random() -> Self {
        #[cfg(any(unix, windows))]
        let drawn = rand::TryRng::try_next_u64(&mut rand::rngs::SysRng).unwrap_or_else(|_| {
            let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
            now.as_nanos() as u64 ^ u64::from(std::process::id()) << 40
        });
        // It need not be secret there, as nothing is built.
        #[cfg(not(any(unix, windows)))]
        let drawn = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        Self(drawn)
    }

    /// Output `n` of SplitMix64 started at this seed.
    pub const fn word(self, n: u64) -> u64 {
        let z = self.0.wrapping_add(n.wrapping_add(1).wrapping_mul(GOLDEN));
        let z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ z >> 31
    }

    /// The `n`th of the unrelated seeds that follow reproducibly from this one.
    pub fn derive(self, n: u64) -> Self {
        // Far past the words that become coefficients.
        Self(self.word((1 << 32) + n))
    }

    /// The seed of a live file that follows from this one. No frozen file, retry or shard gets
    /// it: their keys may come in hash order, and would pile up in a table with the same hash.
    pub fn for_live_file(self) -> Self {
        self.derive(1 << 31)
    }

    /// With it, intact bytes from another place or another file do not pass.
    #[inline(always)]
    fn salt(self, offset: u64) -> u32 {
        ((self.0 ^ offset).wrapping_mul(GOLDEN) >> 32) as u32
    }

    /// Starts the CRC-32 of bytes at `offset`.
    pub fn checksum(self, offset: u64) -> crc32fast::Hasher {
        crc32fast::Hasher::new_with_initial(self.salt(offset))
    }

    #[inline(always)]
    pub fn checksum_of(self, offset: u64, bytes: &[u8]) -> u32 {
        crate::base::crc::crc32(self.salt(offset), bytes)
    }
}

/// One member of the family.
#[derive(Clone)]
pub struct Hasher {
    dot: [u128; 2],
    by_length: [u128; PIECE + 1],
    nh: [u64; 6],
    point: u64,
    by_map: u64,
    #[cfg(test)]
    forced: Option<forced::Rule>,
}

impl Hasher {
    pub fn new(seed: Seed) -> Self {
        let wide = |n: usize| {
            let n = 8 + 2 * n as u64;
            u128::from(seed.word(n)) | u128::from(seed.word(n + 1)) << 64
        };
        Self {
            nh: std::array::from_fn(|n| seed.word(n as u64)),
            point: seed.word(6) % PRIME,
            by_map: seed.word(7) | 1,
            dot: std::array::from_fn(wide),
            by_length: std::array::from_fn(|len| wide(2 + len)),
            #[cfg(test)]
            forced: forced::rule_for(seed),
        }
    }

    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> Hash {
        self.hash_in(0, key)
    }

    /// That of a key of the live `map` with this number.
    #[inline(always)]
    pub fn hash_in(&self, map: u32, key: &[u8]) -> Hash {
        let h = match key.len() {
            0..=PIECE => self.piece(key),
            _ => self.long(key),
        };
        self.mix(h.wrapping_add(self.by_map.wrapping_mul(map.into())))
    }

    /// That of the two bytes of `front` and then `key`. A copy that joined them could be read only
    /// once all earlier lookups have ended.
    #[inline(always)]
    pub fn hash_after(&self, front: u16, key: &[u8]) -> Hash {
        let start = match key.len() {
            8..=46 => u64_at(key, 0),
            len @ 4..8 => {
                u64::from(u32_at(key, 0)) | u64::from(u32_at(key, len - 4)) << (8 * (len - 4))
            }
            _ => return self.hash_joined(front, key),
        };
        let near =
            |at: usize| ((u128::from(start) << 16 | u128::from(front)) >> (8 * (at % 16))) as u64;
        let word = |at: usize| {
            if at < 2 {
                near(at)
            } else {
                u64_at(key, at - 2)
            }
        };
        self.mix(self.piece_of(key.len() + 2, word, |at| near(at) as u32, |_| 0))
    }

    #[inline(never)]
    fn hash_joined(&self, front: u16, key: &[u8]) -> Hash {
        self.hash(&[&front.to_le_bytes(), key].concat())
    }

    #[inline(always)]
    fn mix(&self, h: u64) -> Hash {
        // A bijection, so it adds no collisions. Without it, regular keys would hash to
        // an arithmetic progression, which linear probing takes badly.
        let h = (h ^ h >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
        #[cfg(test)]
        let h = self.forced.map_or(h, |rule| rule(h));
        Hash(h)
    }

    #[inline(always)]
    fn piece(&self, key: &[u8]) -> u64 {
        self.piece_of(
            key.len(),
            |at| u64_at(key, at),
            |at| u32_at(key, at),
            |at| key[at],
        )
    }

    /// Loads overlap, so that each range of lengths needs no loop and no padding.
    #[inline(always)]
    fn piece_of(
        &self,
        len: usize,
        word: impl Fn(usize) -> u64,
        half: impl Fn(usize) -> u32,
        byte: impl Fn(usize) -> u8,
    ) -> u64 {
        let (a, b) = match len {
            17.. => {
                let pair = |at: usize, n: usize| {
                    let x = word(at).wrapping_add(self.nh[n]);
                    let y = word(at + 8).wrapping_add(self.nh[n + 1]);
                    u128::from(x) * u128::from(y)
                };
                let sum = pair(0, 0)
                    .wrapping_add(pair((len - 16) / 2, 2))
                    .wrapping_add(pair(len - 16, 4));
                (sum as u64, (sum >> 64) as u64)
            }
            9.. => (word(0), word(len - 8)),
            4.. => {
                let (low, high) = (half(0), half(len - 4));
                (u64::from(low) | u64::from(high) << 32, 0)
            }
            1.. => {
                let bytes = [byte(0), byte(len / 2), byte(len - 1), 0];
                (u32::from_le_bytes(bytes).into(), 0)
            }
            0 => (0, 0),
        };
        let sum = self.by_length[len]
            .wrapping_add(self.dot[0].wrapping_mul(a.into()))
            .wrapping_add(self.dot[1].wrapping_mul(b.into()));
        (sum >> 64) as u64
    }

    #[inline(never)]
    fn long(&self, key: &[u8]) -> u64 {
        // `h` stays below 2⁶² and is fully reduced only at the end.
        let step = |h: u64, piece: &[u8]| {
            let x = u128::from(h) * u128::from(self.point) + u128::from(self.piece(piece) >> 4);
            let h = (x as u64 & PRIME) + (x >> 61) as u64;
            (h & PRIME) + (h >> 61)
        };
        key.chunks(PIECE).fold(key.len() as u64, step) % PRIME
    }
}

/// Lets a test bend the hashers that its thread makes.
#[cfg(test)]
pub mod forced {
    use std::cell::Cell;

    use super::Seed;

    pub type Rule = fn(u64) -> u64;

    thread_local! {
        /// The rule, and the one seed that it applies to if not to all.
        pub static RULE: Cell<Option<(Rule, Option<Seed>)>> = const { Cell::new(None) };
    }

    pub(super) fn rule_for(seed: Seed) -> Option<Rule> {
        let (rule, only) = RULE.get()?;
        only.is_none_or(|only| only == seed).then_some(rule)
    }
}
