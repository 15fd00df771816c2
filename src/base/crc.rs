//! The CRC-32 of a short record in a few dozen instructions, inlined into the lookup.
//!
//! crc32fast is as quick on long input, but its call and its choice of method keep the CPU from
//! starting on the next lookup.

/// Goes on from the CRC `initial`, as [`crc32fast::Hasher::new_with_initial`] does.
#[inline(always)]
pub fn crc32(initial: u32, bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if (16..=256).contains(&bytes.len())
        && let Some(cpu) = crate::base::cpu::Carryless::detect()
    {
        return folding::crc32(cpu, initial, bytes);
    }
    plainly(initial, bytes)
}

#[inline(never)]
fn plainly(initial: u32, bytes: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new_with_initial(initial);
    crc.update(bytes);
    crc.finalize()
}

/// A lane is a polynomial whose highest power is in its lowest bit. Multiplying 128 bits by the
/// remainder of a power of x moves them on in the message without changing its CRC.
#[cfg(target_arch = "x86_64")]
mod folding {
    use crate::base::cpu::{Carryless, Lanes};

    /// Without its highest term.
    const POLYNOMIAL: u64 = 0xedb8_8320;

    /// The low 64 bits of the quotient of x^n by the polynomial, and the remainder.
    const fn divide(n: u32) -> [u64; 2] {
        let (mut quotient, mut remainder, mut step) = (0, 1 << 31, 0);
        while step < n {
            quotient = quotient >> 1 | (remainder & 1) << 63;
            remainder = remainder >> 1 ^ ((remainder & 1) * POLYNOMIAL);
            step += 1;
        }
        [quotient, remainder]
    }

    /// The factors that move both halves on by 128 bits. A product comes out one place higher.
    const ONWARD: [u64; 2] = [divide(128 + 31)[1], divide(64 + 31)[1]];
    /// For Barrett's reduction: the reciprocal, and the whole polynomial.
    const REDUCE: [u64; 2] = [divide(64 + 31)[0], POLYNOMIAL << 1 | 1];

    /// Any 16 of these, as a shuffle, shift by whole bytes.
    static SHIFTS: [u8; 48] = {
        let (mut shifts, mut n) = ([0xff; 48], 0);
        while n < 16 {
            shifts[16 + n] = n as u8;
            n += 1;
        }
        shifts
    };

    #[inline(always)]
    pub fn crc32(cpu: Carryless, initial: u32, bytes: &[u8]) -> u32 {
        let load = |bytes: &[u8]| Lanes::of_bytes(bytes.first_chunk().unwrap_or(&[0; 16]));
        let (onward, reduce) = (Lanes::of(ONWARD), Lanes::of(REDUCE));
        let fold = |x| cpu.multiply::<0x00>(x, onward) ^ cpu.multiply::<0x11>(x, onward);
        let mut x = load(bytes) ^ Lanes::of([(!initial).into(), 0]);
        let mut rest = &bytes[16..];
        while rest.len() >= 16 {
            (x, rest) = (fold(x) ^ load(rest), &rest[16..]);
        }
        // The last bytes push as many out of `x`, and those are folded in.
        let (up, down) = (
            load(&SHIFTS[rest.len()..]),
            load(&SHIFTS[16 + rest.len()..]),
        );
        let last = load(&bytes[bytes.len() - 16..]).where_negative(down);
        x = fold(cpu.shuffle(x, up)) ^ cpu.shuffle(x, down) ^ last;
        // Down to 96 bits, and then to the remainder.
        x = cpu.multiply::<0x10>(x, onward) ^ x.high_half();
        let quotient = cpu.multiply::<0x00>(x, reduce);
        !(x ^ cpu.multiply::<0x10>(quotient, reduce))
            .high_half()
            .low_word()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_length_agrees_with_the_plain_path() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..300).cycle().take(30_000) {
            let (initial, bytes) = (rng.u32(..), Vec::from_iter((0..len).map(|_| rng.u8(..))));
            assert_eq!(
                super::crc32(initial, &bytes),
                super::plainly(initial, &bytes),
                "{len}"
            );
        }
    }
}
