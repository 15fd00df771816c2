//! Files of keys: one a line, spelled as in tsv.

use hidx::MAX_KEY_LEN;
use memchr::memchr_iter;

use super::literal::{is_printable, quote};
use super::text::{self, Encoding};
use super::tsv::{Spelling, content, spelled};
use super::{Result, Scanner, Sink, bad, cdb, db, gdbm};

const TAB: &str = r#"a tab in a file of keys; keep the key's columns with `cut -f1`, or spell the key as b"a\tb""#;

/// Handed out in pieces that threads can parse side by side.
pub struct KeyFile {
    scanner: Scanner,
    spelling: Spelling,
    /// Whether a blank line stands for the empty key, so that each line gets an answer.
    pub keep_blanks: bool,
}

/// Whole lines of a [`KeyFile`].
pub struct Piece(KeyFile);

impl KeyFile {
    pub fn new(scanner: Scanner, encoding: Option<Encoding>, hex: bool) -> Result<Self> {
        let (scanner, charset) = text::decode(scanner, encoding)?;
        Ok(Self {
            scanner,
            spelling: Spelling { charset, hex },
            keep_blanks: false,
        })
    }

    /// The lines that have arrived. Errors count lines from the start of the piece.
    pub fn next_piece(&mut self) -> Result<Option<Piece>> {
        let lines = self.scanner.next_lines(spelled(MAX_KEY_LEN))?;
        Ok(lines.map(|scanner| Piece(Self { scanner, ..*self })))
    }
}

impl Piece {
    /// Gives `sink` each key, and returns the number of lines, which count from the piece's start.
    ///
    /// `composite` tells whether a line with so many tabs is a key of several parts.
    pub fn read(self, sink: &mut impl Sink, composite: impl Fn(usize) -> bool) -> Result<u64> {
        let KeyFile {
            mut scanner,
            spelling,
            keep_blanks,
        } = self.0;
        let mut buffer = Vec::new();
        while let Some((line, text)) = scanner.next_line(|_| usize::MAX)? {
            let Some(text) = content(text).or(keep_blanks.then_some(b"")) else {
                continue;
            };
            if !is_printable(text)
                && let tabs @ 1.. = memchr_iter(b'\t', text).count()
                && !composite(tabs)
            {
                return Err(bad(line, TAB));
            }
            let key = spelling.decode(text, &mut buffer);
            sink.record(line, key.map_err(|cause| bad(line, cause))?, &[])?;
        }
        Ok(scanner.line - 1)
    }
}

/// The format that a line seems to belong to, if that is not a list of keys.
pub fn other_format(line: &[u8]) -> Option<&'static str> {
    Some(match line.trim_ascii() {
        [b'{', b'"', ..] | [b'{' | b'['] | [b'[', b'"' | b'{', ..] => "JSON",
        _ if cdb::lengths(line).is_some() || line == db::START || gdbm::is_start(line) => {
            "a database's dump"
        }
        _ if line.iter().any(|byte| b",;|".contains(byte)) => "a csv table",
        _ => return None,
    })
}

/// What is likely wrong with a line whose key was not found, if its looks tell.
pub fn misfit(key: &[u8]) -> Option<String> {
    let (what, advice) = match other_format(key) {
        Some(what @ "JSON") => (what, "print the keys alone, as with `jq -r .id`"),
        Some(what @ "a csv table") => (what, "keep one column, as with `cut -d, -f1`"),
        Some(what) => (what, "give one key a line"),
        None if misspelling(key).is_none() && key.windows(2).any(|pair| pair == b"  ") => (
            "a table aligned with spaces",
            "keep one column, as with `awk '{print $1}'`",
        ),
        None => return misspelling(key),
    };
    Some(format!("{} looks like {what}; {advice}", quote(key)))
}

/// What is likely wrong with a key that was not found, if its looks tell.
pub fn misspelling(key: &[u8]) -> Option<String> {
    let is_whole_float = |digits: &[u8]| super::decimal(digits).is_some();
    let (what, advice) = match key {
        [b'"', .., b'"'] | [b'\'', .., b'\''] => ("quoted text", "remove the quotes"),
        _ if key.trim_ascii() != key => ("padded text", "remove the spaces around the keys"),
        _ if key.strip_suffix(b".0").is_some_and(is_whole_float) => {
            ("a column of floats", "write whole numbers without .0")
        }
        _ => return None,
    };
    Some(format!("{} looks like {what}; {advice}", quote(key)))
}
