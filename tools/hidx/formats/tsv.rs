//! `KEY<TAB>VALUE` lines.

use hidx::{MAX_KEY_LEN, MAX_VALUE_LEN};
use memchr::memchr;

use super::comments::{self, is_comment};
use super::header::{FirstRow, SAMPLE_ROWS};
use super::literal::{self, OPENING, is_printable, quote};
use super::suspects::Suspects;
use super::text::{BOM, Charset};
use super::{Decoded, Result, Scanner, Sink, Syntax, bad, cdb, keys};

/// The longest spelling of `len` bytes, `\xNN` for each, with room for what surrounds it.
pub const fn spelled(len: usize) -> usize {
    4 * len + 8
}

const NO_TAB: &str = "no tab between a key and a value; give --format csv for a table, \
                      --format jsonl for JSON Lines, --format map if spaces part them, \
                      or --keys-only for a list of keys";

pub fn read(
    mut scanner: Scanner,
    charset: Charset,
    syntax: &Syntax,
    sink: &mut dyn Sink,
) -> Result<()> {
    let hex = syntax.hex;
    let spelling = Spelling { charset, hex };
    let limit = |start: &[u8]| match memchr(b'\t', start) {
        None => spelled(MAX_KEY_LEN),
        Some(tab) if start[tab + 1..].starts_with(OPENING) => tab + spelled(MAX_VALUE_LEN),
        Some(tab) => tab + 1 + (MAX_VALUE_LEN << usize::from(hex)),
    };
    let (mut key_buffer, mut value_buffer) = (Vec::new(), Vec::new());
    let (mut doubts, mut suspects) = (Doubts::default(), Suspects::default());
    while let Some((line, text)) = scanner.next_line(limit)? {
        let Some(text) = content(text).filter(|text| !is_comment(text, syntax.comment)) else {
            continue;
        };
        let at = |cause| bad(line, comments::explain(text, cause));
        let (key, value) = match memchr(b'\t', text) {
            Some(tab) if syntax.keys_only => (&text[..tab], &[][..]),
            Some(tab) => (&text[..tab], &text[tab + 1..]),
            None if syntax.keys_only => (text, &[][..]),
            // Where the encoding is wrong, that is the likelier cause.
            None => return Err(at(charset.check(text).err().unwrap_or(NO_TAB.into()))),
        };
        sink.record(
            line,
            spelling.decode(key, &mut key_buffer).map_err(at)?,
            spelling.decode(value, &mut value_buffer).map_err(at)?,
        )?;
        suspects.see(line, key, key);
        if doubts.lines <= SAMPLE_ROWS {
            doubts.sample(line, text, syntax, sink);
        }
        let is_quoted = |field: &[u8], n: usize| field.starts_with(b"\"") && !syntax.as_json[n];
        if is_quoted(key, 0) || is_quoted(value, 1) {
            doubts.note_table(line, sink);
        }
    }
    doubts.note_header(sink);
    suspects.report(sink);
    Ok(())
}

/// Watches for signs that the input was not written as our tsv.
#[derive(Default)]
struct Doubts {
    lines: usize,
    /// The first record's line, the start of its text, and its cells.
    first: Option<(u64, String, FirstRow)>,
    noted_table: bool,
    noted_padding: bool,
}

impl Doubts {
    #[cold]
    fn sample(&mut self, line: u64, text: &[u8], syntax: &Syntax, sink: &mut dyn Sink) {
        self.lines += 1;
        let cells = || text.split(|&byte| byte == b'\t');
        if !syntax.keys_only && cells().nth(2).is_some() {
            self.note_table(line, sink);
        }
        if cells().next().is_some_and(|key| key.trim_ascii() != key) && !self.noted_padding {
            self.noted_padding = true;
            sink.note(&format!("line {line}: spaces around a key are part of it"));
        }
        match &mut self.first {
            Some((.., first)) => first.see_below(cells()),
            None if syntax.hex => {}
            None => {
                if syntax.keys_only
                    && let Some(what) = keys::other_format(text)
                {
                    sink.note(&format!(
                        "line {line}: each whole line is a key, but this looks like {what}; \
                         see --format"
                    ));
                }
                self.first = Some((line, quote(text), FirstRow::new(cells())));
            }
        }
    }

    fn note_table(&mut self, line: u64, sink: &mut dyn Sink) {
        if !std::mem::replace(&mut self.noted_table, true) {
            sink.note(&format!(
                "line {line}: in tsv, quotes and further tabs are part of the data; \
                 for a table from a spreadsheet, give --format csv"
            ));
        }
    }

    fn note_header(&self, sink: &mut dyn Sink) {
        if let Some((line, text, first)) = &self.first
            && first.rows_below > 1
            && (first.is_like_names() || first.is_like_a_title())
        {
            sink.note(&format!(
                "line {line}: {text} looks like a header or a title, but was stored as a record; \
                 for a table with a header, give --format csv"
            ));
        }
    }
}

/// A line without the byte-order mark that joining files leaves, or `None` for an empty row.
#[inline]
pub fn content(line: &[u8]) -> Option<&[u8]> {
    let line = line.strip_prefix(BOM).unwrap_or(line);
    (!is_blank(line)).then_some(line)
}

#[inline]
fn is_blank(text: &[u8]) -> bool {
    text.iter().all(|byte| matches!(byte, b' ' | b'\t'))
}

#[derive(Clone, Copy)]
pub struct Spelling {
    pub charset: Charset,
    pub hex: bool,
}

impl Spelling {
    #[inline]
    pub fn decode<'a>(self, field: &'a [u8], buffer: &'a mut Vec<u8>) -> Decoded<&'a [u8]> {
        if !is_printable(field) {
            self.charset.check(field)?;
        }
        if field.starts_with(OPENING) {
            literal::read(field, buffer)?;
        } else if self.hex {
            literal::read_hex(field, buffer)?;
        } else {
            return Ok(field);
        }
        Ok(buffer)
    }
}

#[inline(always)]
pub fn write(out: &mut Vec<u8>, key: &[u8], value: Option<&[u8]>, hex: bool) {
    if hex && !key.is_empty() {
        literal::write_hex(out, key);
    } else if is_blank(key) || cdb::lengths(key).is_some() {
        // As it is, the key could be taken for an empty row or for the start of another format.
        literal::write(out, key);
    } else {
        literal::write_field(out, key);
    }
    if let Some(value) = value {
        out.push(b'\t');
        if hex {
            literal::write_hex(out, value);
        } else {
            literal::write_field(out, value);
        }
    }
    out.push(b'\n');
}
