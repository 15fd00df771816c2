//! Spellings of arbitrary bytes as text: `b"a\tb\xff"` and hexadecimal.

use super::Decoded;
use super::text::BOM;

pub const OPENING: &[u8] = b"b\"";

/// Whether every byte is printable ASCII. Nearly all fields are, so this is the hot path.
#[inline(always)]
pub fn is_printable(bytes: &[u8]) -> bool {
    // Whole blocks without an early exit become vector code. The last block overlaps the one
    // before it, which saves a loop over the remainder.
    #[inline(always)]
    fn blocks<const N: usize>(bytes: &[u8], last: &[u8; N]) -> bool {
        let odd = |block: &[u8; N]| block.iter().fold(false, |odd, &b| odd | !printable(b));
        !odd(last) && !bytes.as_chunks().0.iter().any(odd)
    }
    #[inline(always)]
    fn printable(byte: u8) -> bool {
        (b' '..=b'~').contains(&byte)
    }
    if let Some(last) = bytes.last_chunk::<16>() {
        blocks(bytes, last)
    } else if let Some(last) = bytes.last_chunk::<4>() {
        blocks(bytes, last)
    } else {
        bytes.iter().all(|&byte| printable(byte))
    }
}

/// Whether the bytes are UTF-8 with no control character but those in `allowed`.
pub fn is_text(bytes: &[u8], allowed: &[char]) -> bool {
    let fine = |c: char| !c.is_control() || allowed.contains(&c);
    is_printable(bytes) || str::from_utf8(bytes).is_ok_and(|text| text.chars().all(fine))
}

/// Appends a field as it is if it would be read back so, and otherwise as a literal.
#[inline(always)]
pub fn write_field(out: &mut Vec<u8>, field: &[u8]) {
    if is_printable(field) && !field.starts_with(OPENING) {
        out.extend_from_slice(field);
    } else {
        write_unusual_field(out, field);
    }
}

#[inline(never)]
fn write_unusual_field(out: &mut Vec<u8>, field: &[u8]) {
    if !field.starts_with(BOM) && !field.starts_with(OPENING) && is_text(field, &[]) {
        out.extend_from_slice(field);
    } else {
        write(out, field);
    }
}

/// Appends `b"..."`. Characters that can be shown stay as they are.
pub fn write(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend_from_slice(OPENING);
    escape(out, bytes, |c| {
        c.is_control() || matches!(c, '\\' | '"' | '\u{feff}')
    });
    out.push(b'"');
}

/// Lines for a terminal: all control codes but tabs and line ends are spelled out.
pub fn tame(bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    for line in bytes.split_inclusive(|&byte| byte == b'\n') {
        let text = line.strip_suffix(b"\r\n");
        let is_odd = |c: char| c.is_control() && !matches!(c, '\t' | '\n');
        escape(&mut out, text.unwrap_or(line), is_odd);
        out.extend(text.map(|_| b'\n'));
    }
    out
}

/// Appends bytes, with escapes for odd characters and for what is not UTF-8.
fn escape(out: &mut Vec<u8>, bytes: &[u8], is_odd: impl Fn(char) -> bool) {
    for chunk in bytes.utf8_chunks() {
        let mut rest = chunk.valid();
        while let Some((at, odd)) = rest.match_indices(&is_odd).next() {
            out.extend_from_slice(&rest.as_bytes()[..at]);
            out.extend(odd.as_bytes().escape_ascii());
            rest = &rest[at + odd.len()..];
        }
        out.extend_from_slice(rest.as_bytes());
        out.extend(chunk.invalid().escape_ascii());
    }
}

/// Decodes a field that starts with [`OPENING`] into `out`.
pub fn read(field: &[u8], out: &mut Vec<u8>) -> Decoded<()> {
    out.clear();
    let mut rest = &field[OPENING.len()..];
    let problem = loop {
        let (byte, len) = match *rest {
            [b'"'] => return Ok(()),
            [] => break "has no closing quote",
            [b'"', ..] => break "goes on after its closing quote",
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', byte @ (b'\\' | b'"'), ..] => (byte, 2),
            [b'\\', b'x', high, low, ..] => match hex_byte(high, low) {
                Some(byte) => (byte, 4),
                None => break r"has a \x without two hex digits",
            },
            [b'\\', ..] => break r#"has an escape other than \t \n \r \\ \" \xNN"#,
            [byte, ..] => (byte, 1),
        };
        out.push(byte);
        rest = &rest[len..];
    };
    Err(format!(
        r#"a field that starts with b" is a byte string, and this one {problem}; correct it, or spell the text b"x as b"b\"x""#
    ))
}

pub fn hex_byte(high: u8, low: u8) -> Option<u8> {
    let digit = |digit| char::from(digit).to_digit(16);
    Some((digit(high)? << 4 | digit(low)?) as u8)
}

pub fn write_hex(out: &mut Vec<u8>, bytes: &[u8]) {
    let start = out.len();
    out.resize(start + 2 * bytes.len(), 0);
    hex::encode_to_slice(bytes, &mut out[start..]).expect("there is just room");
}

/// Decodes hexadecimal into `out`.
pub fn read_hex(digits: &[u8], out: &mut Vec<u8>) -> Decoded<()> {
    out.resize(digits.len() / 2, 0);
    hex::decode_to_slice(digits, out)
        .map_err(|error| format!("bad hexadecimal ({error}); write two of 0-9 a-f for each byte"))
}

/// A key or a name for a message: quoted, escaped, and cut if it is long.
pub fn quote(bytes: &[u8]) -> String {
    let mut len = bytes.len().min(60);
    // Finish a character that the cut would split.
    while len < 63 && bytes.get(len).is_some_and(|byte| byte & 0xc0 == 0x80) {
        len += 1;
    }
    let mut out = Vec::new();
    write(&mut out, &bytes[..len]);
    let more = if len < bytes.len() { "..." } else { "" };
    format!("{}{more}", String::from_utf8_lossy(&out[1..]))
}
