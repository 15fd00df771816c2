//! Avro's primitive encodings. Each reader takes a value off the front of `input`, and gives
//! `None` if there is no valid one.

use arrow_buffer::i256;

/// The branches of the union `["null", T]` that every cell is, as they are encoded.
pub const NULL: u8 = 0;
pub const PRESENT: u8 = 2;

#[inline(always)]
pub fn fixed<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    let (bytes, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(*bytes)
}

/// Reads the start of a cell, and says whether a value follows.
#[inline(always)]
pub fn is_present(input: &mut &[u8]) -> Option<bool> {
    match fixed(input)? {
        [PRESENT] => Some(true),
        [NULL] => Some(false),
        _ => None,
    }
}

#[inline(always)]
pub fn boolean(input: &mut &[u8]) -> Option<bool> {
    let [byte] = fixed(input)?;
    (byte < 2).then_some(byte == 1)
}

#[inline(always)]
pub fn long(input: &mut &[u8]) -> Option<i64> {
    let mut zigzag = 0;
    for shift in (0..64).step_by(7) {
        let [byte] = fixed(input)?;
        zigzag |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            let number = (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64);
            return (shift < 63 || byte < 2).then_some(number);
        }
    }
    None
}

#[inline(always)]
pub fn bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = usize::try_from(long(input)?).ok()?;
    input.split_off(..len)
}

/// The unscaled value of a decimal.
pub fn decimal(input: &mut &[u8]) -> Option<i256> {
    let bytes = bytes(input)?;
    let mut wide = [if *bytes.first()? < 0x80 { 0 } else { 0xff }; 32];
    wide[32usize.checked_sub(bytes.len())?..].copy_from_slice(bytes);
    Some(i256::from_be_bytes(wide))
}

/// Calls `item` for each item of an array, and returns their number. Every item is a cell and
/// so takes a byte at least, which bounds the loop whatever the counts say.
#[inline]
pub fn items(input: &mut &[u8], mut item: impl FnMut(&mut &[u8]) -> Option<()>) -> Option<usize> {
    let mut total = 0;
    loop {
        let count = long(input)?;
        match count {
            0 => return Some(total),
            // The block's size in bytes follows.
            ..0 => drop(long(input)?),
            _ => {}
        }
        for _ in 0..count.unsigned_abs() {
            item(input)?;
            total += 1;
        }
    }
}

pub fn put_long(out: &mut Vec<u8>, number: i64) {
    let mut zigzag = ((number << 1) ^ (number >> 63)) as u64;
    while zigzag >= 0x80 {
        out.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    out.push(zigzag as u8);
}

pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_long(out, bytes.len() as i64);
    out.extend_from_slice(bytes);
}

pub fn put_decimal(out: &mut Vec<u8>, unscaled: i128) {
    put_wide_decimal(out, i256::from_i128(unscaled));
}

/// Writes a decimal in as few bytes as keep its sign.
pub fn put_wide_decimal(out: &mut Vec<u8>, unscaled: i256) {
    let (bytes, sign) = (
        unscaled.to_be_bytes(),
        if unscaled.is_negative() { 0xff } else { 0 },
    );
    let is_spare = |pair: &&[u8]| pair[0] == sign && (pair[1] ^ sign) < 0x80;
    put_bytes(out, &bytes[bytes.windows(2).take_while(is_spare).count()..]);
}
