//! Prefetch and SIMD, each with a plain fallback.
#![allow(unsafe_code)]

use std::sync::atomic::AtomicU64;

/// Starts loading the cache line at `address`, which need not be valid.
///
/// It goes to the second-level cache, which can have about twice as many misses in flight.
#[inline(always)]
pub fn prefetch(address: usize) {
    let address = std::ptr::without_provenance::<i8>(address);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults and changes nothing that a program can see.
    // SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults and changes nothing that a program can see.
    unsafe {
        std::arch::asm!(
            "prfm pldl2keep, [{}]",
            in(reg) address,
            options(nostack, readonly, preserves_flags)
        );
    }
    let _ = address;
}

/// For eight words, a bit each: whether bits 44 to 55 equal `tag`; whether they are zero;
/// and whether the word's bytes add up to `sum` modulo 256.
#[inline(always)]
pub fn classify(words: &[u64; 8], tag: u16, sum: u8) -> [u8; 3] {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64, and these intrinsics touch only registers.
    unsafe {
        use std::arch::x86_64::*;
        let zero = _mm_setzero_si128();
        let pair = |n: usize| _mm_set_epi64x(words[n + 1] as i64, words[n] as i64);
        let pairs = [pair(0), pair(2), pair(4), pair(6)];
        // Each 64-bit lane holds a small number, which survives both narrowings.
        let narrow = |[a, b, c, d]: [__m128i; 4]| {
            _mm_packs_epi32(_mm_packs_epi32(a, b), _mm_packs_epi32(c, d))
        };
        let tags = narrow(pairs.map(|p| _mm_srli_epi64::<52>(_mm_slli_epi64::<8>(p))));
        let sums = narrow(pairs.map(|p| _mm_sad_epu8(p, zero)));
        let sums = _mm_and_si128(sums, _mm_set1_epi16(0xff));
        let equal = |lanes, to: i16| {
            let same = _mm_cmpeq_epi16(lanes, _mm_set1_epi16(to));
            _mm_movemask_epi8(_mm_packs_epi16(same, zero)) as u8
        };
        [
            equal(tags, tag as i16),
            equal(tags, 0),
            equal(sums, sum.into()),
        ]
    }
    #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
    // SAFETY: NEON is part of every Unix on aarch64, and these intrinsics touch only registers.
    unsafe {
        use std::arch::aarch64::*;
        let pair = |n: usize| vcombine_u64(vcreate_u64(words[n]), vcreate_u64(words[n + 1]));
        let pairs = [pair(0), pair(2), pair(4), pair(6)];
        // The tag starts at bit 12 of a word's upper half.
        let [a, b, c, d] = pairs.map(|p| vreinterpretq_u32_u64(p));
        let tags = vshrn_high_n_u32::<12>(vshrn_n_u32::<12>(vuzp2q_u32(a, b)), vuzp2q_u32(c, d));
        let tags = vandq_u16(tags, vdupq_n_u16(0xfff));
        // Three rounds of adding neighbours leave one byte for each word.
        let [a, b, c, d] = pairs.map(|p| vreinterpretq_u8_u64(p));
        let sums = vpaddq_u8(vpaddq_u8(a, b), vpaddq_u8(c, d));
        let sums = vpadd_u8(vget_low_u8(sums), vget_high_u8(sums));
        let bits = |lanes| vaddv_u8(vand_u8(lanes, vcreate_u8(0x8040_2010_0804_0201)));
        [
            bits(vmovn_u16(vceqq_u16(tags, vdupq_n_u16(tag)))),
            bits(vmovn_u16(vceqzq_u16(tags))),
            bits(vceq_u8(sums, vdup_n_u8(sum))),
        ]
    }
    #[cfg(not(any(
        target_arch = "x86_64",
        all(target_arch = "aarch64", target_endian = "little")
    )))]
    classify_plainly(words, tag, sum)
}

/// The place of the first of eight little-endian words whose bits 44 to 55 equal `tag`.
/// It is only a hint, as the words may change meanwhile.
#[inline(always)]
pub fn first_with_tag(words: &[AtomicU64; 8], tag: u16) -> Option<usize> {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64. The assembly reads the 64 bytes of `words`, as relaxed
    // loads of each byte would; Rust has no atomic load of a vector. The rest touches registers.
    let (found, bits) = unsafe {
        use std::arch::x86_64::*;
        let (a, b, c, d): (__m128, __m128, __m128, __m128);
        std::arch::asm!(
            "movups {1}, [{0}]", "movups {2}, [{0} + 16]",
            "movups {3}, [{0} + 32]", "movups {4}, [{0} + 48]",
            in(reg) words, out(xmm_reg) a, out(xmm_reg) b, out(xmm_reg) c, out(xmm_reg) d,
            options(nostack, readonly, preserves_flags)
        );
        // The tag is bits 12 to 23 of a word's upper half.
        let tags = |a, b| {
            let halves = _mm_castps_si128(_mm_shuffle_ps::<0xdd>(a, b));
            _mm_srli_epi32::<20>(_mm_slli_epi32::<8>(halves))
        };
        let tags = _mm_packs_epi32(tags(a, b), tags(c, d));
        let same = _mm_cmpeq_epi16(tags, _mm_set1_epi16(tag as i16));
        (_mm_movemask_epi8(same) as u32, 2)
    };
    #[cfg(not(target_arch = "x86_64"))]
    let (found, bits) = {
        let load = |n: usize| u64::from_le(words[n].load(std::sync::atomic::Ordering::Relaxed));
        (classify(&std::array::from_fn(load), tag, 0)[0], 1)
    };
    (found != 0).then(|| found.trailing_zeros() as usize / bits)
}

#[allow(dead_code, reason = "where there is SIMD, only its test calls this")]
#[inline(always)]
fn classify_plainly(words: &[u64; 8], tag: u16, sum: u8) -> [u8; 3] {
    let mut masks = [0; 3];
    for (n, &word) in words.iter().enumerate() {
        let found = (word >> 44) as u16 & 0xfff;
        masks[0] |= u8::from(found == tag) << n;
        masks[1] |= u8::from(found == 0) << n;
        masks[2] |= u8::from(byte_sum_plainly(word) == sum) << n;
    }
    masks
}

/// The sum of a word's bytes, modulo 256.
#[inline(always)]
pub fn byte_sum(word: u64) -> u8 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64, and these intrinsics touch only registers.
    unsafe {
        use std::arch::x86_64::*;
        let sum = _mm_sad_epu8(_mm_cvtsi64_si128(word as i64), _mm_setzero_si128());
        _mm_cvtsi128_si32(sum) as u8
    }
    #[cfg(not(target_arch = "x86_64"))]
    byte_sum_plainly(word)
}

#[inline(always)]
fn byte_sum_plainly(word: u64) -> u8 {
    const EVEN: u64 = 0x00ff_00ff_00ff_00ff;
    let pairs = (word & EVEN) + (word >> 8 & EVEN);
    (pairs.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u8
}

#[cfg(target_arch = "x86_64")]
pub use vectors::{Carryless, Lanes};

#[cfg(target_arch = "x86_64")]
mod vectors {
    use std::arch::asm;
    use std::arch::x86_64::*;

    /// Sixteen bytes in a register.
    #[derive(Clone, Copy)]
    pub struct Lanes(__m128i);

    /// Runs intrinsics of SSE2 that touch only registers.
    macro_rules! sse2 {
        ($intrinsics:expr) => {
            // SAFETY: SSE2 is part of x86-64.
            unsafe { $intrinsics }
        };
    }

    impl Lanes {
        #[inline(always)]
        pub fn of([low, high]: [u64; 2]) -> Self {
            Self(sse2!(_mm_set_epi64x(high as i64, low as i64)))
        }

        #[inline(always)]
        pub fn of_bytes(bytes: &[u8; 16]) -> Self {
            // SAFETY: it reads the 16 bytes, at any alignment.
            Self(unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) })
        }

        /// Keeps the bytes whose like in `mask` has its top bit set.
        #[inline(always)]
        pub fn where_negative(self, mask: Self) -> Self {
            Self(sse2!(_mm_and_si128(
                self.0,
                _mm_cmplt_epi8(mask.0, _mm_setzero_si128())
            )))
        }

        #[inline(always)]
        pub fn high_half(self) -> Self {
            Self(sse2!(_mm_srli_si128::<8>(self.0)))
        }

        #[inline(always)]
        pub fn low_word(self) -> u32 {
            sse2!(_mm_cvtsi128_si32(self.0)) as u32
        }
    }

    impl std::ops::BitXor for Lanes {
        type Output = Self;

        #[inline(always)]
        fn bitxor(self, other: Self) -> Self {
            Self(sse2!(_mm_xor_si128(self.0, other.0)))
        }
    }

    /// Proof that the CPU has the two instructions below. They are written in assembly, as their
    /// intrinsics are not inlined into code that is compiled for any CPU.
    #[derive(Clone, Copy)]
    pub struct Carryless(());

    impl Carryless {
        #[inline(always)]
        pub fn detect() -> Option<Self> {
            (is_x86_feature_detected!("pclmulqdq") & is_x86_feature_detected!("ssse3"))
                .then_some(Self(()))
        }

        /// Multiplies the halves of `a` and `b` that bits 0 and 4 of `HALVES` choose.
        #[inline(always)]
        pub fn multiply<const HALVES: u8>(self, mut a: Lanes, b: Lanes) -> Lanes {
            // SAFETY: `self` shows that the instruction exists, and it touches only registers.
            unsafe {
                asm!("pclmulqdq {}, {}, {}", inout(xmm_reg) a.0, in(xmm_reg) b.0, const HALVES,
                    options(nomem, nostack, preserves_flags));
            }
            a
        }

        /// Takes each byte from the place in `a` that `places` names; 255 gives a zero.
        #[inline(always)]
        pub fn shuffle(self, mut a: Lanes, places: Lanes) -> Lanes {
            // SAFETY: as above.
            unsafe {
                asm!("pshufb {}, {}", inout(xmm_reg) a.0, in(xmm_reg) places.0,
                    options(nomem, nostack, preserves_flags));
            }
            a
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::hash::Seed;

    #[test]
    fn simd_agrees_with_the_fallback() {
        for round in 0..10_000 {
            let mut words: [u64; 8] = std::array::from_fn(|n| Seed(round).derive(n as u64).0);
            let at = round as usize % 8;
            words[(at + 3) % 8] &= !(0xfff << 44);
            let (tag, sum) = ((words[at] >> 44) as u16 & 0xfff, byte_sum(words[7 - at]));
            let masks = classify(&words, tag, sum);
            assert_eq!(masks, classify_plainly(&words, tag, sum));
            assert!(masks.iter().all(|&mask| mask != 0));
            let line = words.map(|word| AtomicU64::new(word.to_le()));
            let first = masks[0].trailing_zeros() as usize;
            assert_eq!(first_with_tag(&line, tag), Some(first));
            assert_eq!(first_with_tag(&line, 0x1000), None);
        }
    }
}
