//! Little-endian loads and key comparison, shaped for the lookup path.

/// The `N` bytes at `at`, which the caller knows to be there.
#[inline(always)]
fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[at..][..N]);
    array
}

#[inline(always)]
pub fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(array(bytes, at))
}

#[inline(always)]
pub fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(array(bytes, at))
}

#[inline(always)]
fn u128_at(bytes: &[u8], at: usize) -> u128 {
    u128::from_le_bytes(array(bytes, at))
}

/// `a == b` without a call to `memcmp` for usual keys. The fewer instructions a lookup
/// has, the more lookups the CPU overlaps.
#[inline(always)]
pub fn same(a: &[u8], b: &[u8]) -> bool {
    let len = a.len();
    if len != b.len() {
        return false;
    }
    let half = |at| u32_at(a, at) ^ u32_at(b, at);
    let word = |at| u64_at(a, at) ^ u64_at(b, at);
    let pair = |at| u128_at(a, at) ^ u128_at(b, at);
    match len {
        4..=7 => half(0) | half(len - 4) == 0,
        8..=16 => word(0) | word(len - 8) == 0,
        17..=48 => pair(0) | pair((len - 16) / 2) | pair(len - 16) == 0,
        _ => a == b,
    }
}

/// `extend_from_slice` without a call to `memcpy` for the shortest fields.
#[inline(always)]
pub fn append(out: &mut Vec<u8>, bytes: &[u8]) {
    match bytes.len() {
        2 => out.extend_from_slice(&bytes[..2]),
        8 => out.extend_from_slice(&bytes[..8]),
        _ => out.extend_from_slice(bytes),
    }
}

/// Seven bits at a time, the low ones first. The top bit of a byte says that another follows.
#[inline]
pub fn push_varint(push: &mut impl FnMut(u8), mut number: u64) {
    while number >= 0x80 {
        push(number as u8 | 0x80);
        number >>= 7;
    }
    push(number as u8);
}

#[inline]
pub fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    #[test]
    fn same_sees_every_byte() {
        for len in 0..70 {
            let a = vec![7; len];
            assert!(super::same(&a, &a.clone()));
            assert!(!super::same(&a, &vec![7; len + 1]));
            for at in 0..len {
                let mut b = a.clone();
                b[at] ^= 1;
                assert!(!super::same(&a, &b), "byte {at} of {len}");
            }
        }
    }
}
