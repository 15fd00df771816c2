//! Writes csv cells, so that they stay text in a spreadsheet.

use super::shape::DELIMITERS;
use crate::formats::literal;
use crate::formats::text::BOM;

pub fn begin(out: &mut Vec<u8>, keys_only: bool) {
    out.extend_from_slice(if keys_only { b"key\n" } else { b"key,value\n" });
}

/// Returns whether the cells were written exactly.
pub fn write(out: &mut Vec<u8>, key: &[u8], value: Option<&[u8]>, raw: bool) -> bool {
    // Bare, such a row would be taken for an empty one, or for the start of a second file.
    let always_quote = key.trim_ascii().is_empty() || key.starts_with(BOM);
    let mut exact = true;
    for (column, cell) in std::iter::once(key).chain(value).enumerate() {
        if column > 0 {
            out.push(b',');
        }
        let harmless = if raw { None } else { defuse(cell) };
        exact &= harmless.is_none();
        write_cell(out, harmless.as_deref().unwrap_or(cell), always_quote);
    }
    out.push(b'\n');
    exact
}

/// What to write for a cell that a spreadsheet or a terminal would act on.
pub fn defuse(cell: &[u8]) -> Option<Vec<u8>> {
    if !literal::is_text(cell, &['\t', '\n', '\r']) {
        let mut spelled = Vec::new();
        literal::write(&mut spelled, cell);
        return Some(spelled);
    }
    let is_number = |digits: &[u8]| {
        let all = digits.iter().all(|b| b.is_ascii_digit() || *b == b'.');
        all && str::from_utf8(digits).is_ok_and(|text| text.parse::<f64>().is_ok())
    };
    let formula = match cell.trim_ascii_start() {
        [b'=' | b'@', ..] => true,
        [b'+' | b'-', rest @ ..] => !is_number(rest),
        _ => matches!(cell, [b'\t' | b'\r', ..]),
    };
    formula.then(|| [b"'", cell].concat())
}

pub fn write_cell(out: &mut Vec<u8>, cell: &[u8], always_quote: bool) {
    // Quoting every possible delimiter keeps the cell whole in a spreadsheet of any locale.
    let special = |byte: &u8| DELIMITERS.contains(byte) || b"\"\r\n".contains(byte);
    if !always_quote && !cell.iter().any(special) {
        return out.extend_from_slice(cell);
    }
    out.push(b'"');
    for part in cell.split_inclusive(|&byte| byte == b'"') {
        out.extend_from_slice(part);
        if part.ends_with(b"\"") {
            out.push(b'"');
        }
    }
    out.push(b'"');
}
