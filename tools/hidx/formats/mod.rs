//! The text forms of records, in both directions.
//!
//! A parser pushes records into a [`Sink`]; an [`Encoder`] appends them to a buffer. Nothing
//! here opens a file or prints, so the fuzz targets compile this directory as it is.

#[cfg(feature = "table")]
pub mod arrow;
mod batch;
mod cdb;
pub mod cells;
mod comments;
mod csv;
mod db;
mod gdbm;
pub mod grid;
mod header;
pub mod json_object;
pub mod jsonl;
mod key_column;
pub mod keys;
pub mod literal;
mod map;
pub mod notation;
mod recipe;
mod scanner;
pub mod sheet;
mod suspects;
mod text;
mod tsv;

use std::io;
use std::path::Path;

use clap::{Args, ValueEnum};
use hidx::{MAX_KEY_LEN, MAX_VALUE_LEN};

pub use batch::{Batch, Key};
pub use comments::parse_mark;
#[cfg(feature = "table")]
pub use csv::columns::{find_column, find_field};
pub use csv::parse_delimiter;
pub use key_column::KeyColumn;
pub use keys::KeyFile;
pub use recipe::{Column, Recipe};
pub use scanner::Scanner;
pub use text::{BOM, Charset, Encoding};

#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum)]
pub enum Format {
    /// KEY<TAB>VALUE lines; a field that is not plain text is spelled b"a\tb\xff"
    #[default]
    Tsv,
    /// A table under a header row, as spreadsheets save it
    Csv,
    /// One JSON object a line
    Jsonl,
    /// The text of cdbmake, cdbdump, cdb -c and cdb -d
    Cdb,
    /// The text of mdb_dump, mdb_load, db_dump and db_load
    Db,
    /// The text of gdbm_dump and gdbm_load
    Gdbm,
    /// KEY, white space, VALUE, as in Postfix tables and cdb -d -m
    Map,
    /// Typed columns, for tables and join
    Parquet,
}

impl Format {
    /// What the extension says, also before `.gz` or `.zst`.
    pub fn of_name(path: &Path) -> Option<Self> {
        let name = path.to_string_lossy().to_ascii_lowercase();
        let name = match name.rsplit_once('.') {
            Some((inner, "gz" | "zst" | "zstd")) => inner,
            _ => &name,
        };
        match name.rsplit_once('.')?.1 {
            "csv" => Some(Self::Csv),
            "tsv" => Some(Self::Tsv),
            "jsonl" | "ndjson" => Some(Self::Jsonl),
            "parquet" => Some(Self::Parquet),
            _ => None,
        }
    }

    /// Goes by the file's extension, then by how the input starts.
    fn detect(path: &Path, scanner: &mut Scanner) -> Result<Self> {
        if let Some(format @ (Self::Csv | Self::Jsonl)) = Self::of_name(path) {
            return Ok(format);
        }
        let line = scanner.peek_line(MAX_KEY_LEN)?;
        let (line, start) = (&scanner.rest()[..line], scanner.rest());
        let has_tab = line.contains(&b'\t');
        Ok(if cdb::is_start(start, has_tab) {
            Self::Cdb
        } else if line == db::START {
            Self::Db
        } else if !has_tab && gdbm::is_start(line) {
            Self::Gdbm
        } else {
            Self::Tsv
        })
    }

    /// A map has no spelling for most bytes, so it is only read.
    pub fn is_written(self) -> bool {
        !matches!(self, Self::Map | Self::Parquet)
    }

    /// Whether it has columns or fields, which `join` and tables need.
    pub fn has_rows(self) -> bool {
        matches!(self, Self::Tsv | Self::Csv | Self::Jsonl | Self::Parquet)
    }

    /// Whether it is another store's dump, which holds bytes as they are stored.
    pub fn is_binary(self) -> bool {
        matches!(self, Self::Cdb | Self::Db | Self::Gdbm)
    }

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// Why reading ended early.
#[derive(Debug)]
pub enum ReadError {
    Bad {
        line: u64,
        cause: String,
    },
    /// The input is a kind of file that we do not read: what it is, and what to do.
    Foreign(&'static str),
    /// The options do not fit the format.
    Usage(String),
    Io(io::Error),
    /// The sink wants no more.
    Stopped,
}

pub type Result<T> = std::result::Result<T, ReadError>;

/// The outcome of decoding a piece of a line; the caller adds the line's number.
pub type Decoded<T> = std::result::Result<T, String>;

pub fn bad(line: u64, cause: impl Into<String>) -> ReadError {
    let cause = cause.into();
    ReadError::Bad { line, cause }
}

/// Refuses lengths that no index can hold.
fn check_lengths(line: u64, key: usize, value: usize) -> Result<()> {
    for (what, len, limit) in [("key", key, MAX_KEY_LEN), ("value", value, MAX_VALUE_LEN)] {
        if len > limit {
            let cause = format!(
                "a {what} of {len} bytes is over the limit of {limit}; shorten or remove it"
            );
            return Err(bad(line, cause));
        }
    }
    Ok(())
}

/// Makes one key of several parts, in `key`.
pub fn join_key<P: AsRef<[u8]>>(
    parts: impl Iterator<Item = Decoded<P>>,
    key: &mut Vec<u8>,
) -> Decoded<&[u8]> {
    key.clear();
    for part in parts {
        let part = part?;
        // Else the parts "a\tb", "c" and "a", "b\tc" would make the same key.
        if part.as_ref().contains(&b'\t') {
            return Err(format!(
                "{} holds a tab, which is what joins the parts of a key; remove it",
                literal::quote(part.as_ref())
            ));
        }
        key.extend_from_slice(part.as_ref());
        key.push(b'\t');
    }
    key.pop();
    Ok(key)
}

/// Receives what a parser finds.
pub trait Sink {
    /// Takes the record that starts on `line`.
    fn record(&mut self, line: u64, key: &[u8], value: &[u8]) -> Result<()>;

    /// Takes word of a choice that the parser made for the user.
    fn note(&mut self, _text: &str) {}

    /// Takes the csv columns of the key, and of the value.
    fn columns(&mut self, _columns: [Vec<Column>; 2]) {}
}

/// How to read records.
#[derive(Args, Clone, Default)]
pub struct Syntax {
    /// The key's csv column (a name, or a number from 1) or jsonl field (such as user.id); repeat
    /// it to join several with tabs
    #[arg(long, value_name = "COLUMN")]
    pub key: Vec<String>,
    /// The value's csv column or jsonl field; repeat it to store several as a JSON object
    #[arg(long, value_name = "COLUMN")]
    pub value: Vec<String>,
    /// Store each key with an empty value, as for a word list
    #[arg(long, conflicts_with = "value")]
    pub keys_only: bool,
    /// The first csv row is data
    #[arg(long)]
    pub no_header: bool,
    /// A csv row may leave out its last cells, which are then empty
    #[arg(long)]
    pub short_rows: bool,
    /// The csv delimiter: one character, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = csv::parse_delimiter)]
    pub delimiter: Option<u8>,
    /// Pass over lines that start with this character [default: none; for map, #]
    #[arg(long, value_name = "CHAR", value_parser = comments::parse_mark)]
    pub comment: Option<u8>,
    /// The tsv keys and values are hexadecimal
    #[arg(long)]
    pub hex: bool,
    /// The text's encoding, such as windows-1252, or `bytes` to take it as it is
    /// [default: UTF-8, or UTF-16 with a byte-order mark]
    #[arg(long, value_name = "LABEL")]
    pub encoding: Option<Encoding>,
    /// Whether a jsonl key, and a value, is wanted as JSON, so that a string keeps its quotes.
    #[arg(skip)]
    pub as_json: [bool; 2],
    /// Whether a guess among csv columns is refused, as a wrong one would overwrite good values.
    #[arg(skip)]
    pub must_choose: bool,
    /// Whether `key` is a table's own, so that the user cannot choose another.
    #[arg(skip)]
    pub has_fixed_key: bool,
    /// That of the index that is updated.
    #[arg(skip)]
    pub recipe: Option<Box<Recipe>>,
}

impl Syntax {
    /// Reads just enough of the input at `path` to know its encoding and, unless given, its format.
    pub fn open(&self, scanner: Scanner, path: &Path, format: Option<Format>) -> Result<Parser> {
        let (mut scanner, charset) = text::decode(scanner, self.encoding)?;
        let is_backup = matches!(format, None | Some(Format::Jsonl))
            && self.key.is_empty()
            && jsonl::is_backup(&mut scanner)?;
        let (mut syntax, given) = (self.clone(), format);
        let mut format = match format {
            _ if is_backup => Format::Jsonl,
            Some(format) => format,
            None => Format::detect(path, &mut scanner)?,
        };
        let mut first = &[][..];
        if !format.is_binary() {
            let line = scanner.peek_line(MAX_KEY_LEN)?;
            first = &scanner.rest()[..line];
        }
        let has_tab = first.contains(&b'\t');
        if let Some(recipe) = &self.recipe {
            // It is tsv only for want of other signs, unless it has a tab where the build had none.
            if given.is_none() && format == Format::Tsv && (recipe.has_tab || !has_tab) {
                format = recipe.format.filter(|it| !it.is_binary()).unwrap_or(format);
            }
            // A dump is spelled in its own way.
            if first.trim_ascii_end() != b"key,value" {
                recipe.lend_spelling(&mut syntax, given, format);
            }
            let cells = String::from_utf8_lossy(first);
            let cells = Vec::from_iter(cells.split('\t').map(|it| it.trim_matches('"').into()));
            if format == Format::Tsv && !self.hex && recipe.is_named_in(&cells) {
                (format, syntax.delimiter) = (Format::Csv, Some(b'\t'));
            }
            if format != Format::Csv {
                recipe.lend_columns(&mut syntax, format, &[]);
            }
        }
        syntax.check(format)?;
        Ok(Parser {
            format,
            has_tab,
            is_backup,
            scanner,
            charset,
            syntax,
        })
    }

    /// Whether any but the encoding was given.
    pub fn has_options(&self) -> bool {
        let flags = [self.keys_only, self.no_header, self.short_rows, self.hex];
        let marks = self.delimiter.or(self.comment);
        flags.contains(&true) || marks.is_some() || self.key.len() + self.value.len() > 0
    }

    /// Checks the options for whole rows, which have a key in any format.
    pub fn check_rows(&self, format: Format) -> Result<()> {
        let mut others = self.clone();
        others.key.clear();
        others.check(format)
    }

    /// An option that did nothing would leave the user with an index they did not ask for.
    fn check(&self, format: Format) -> Result<()> {
        use Format::{Csv, Jsonl, Map, Tsv};
        let options: [(&str, bool, &[Format]); 9] = [
            ("key", !self.key.is_empty(), &[Csv, Jsonl]),
            ("value", !self.value.is_empty(), &[Csv, Jsonl]),
            ("keys-only", self.keys_only, &[Tsv, Csv, Jsonl, Map]),
            ("comment", self.comment.is_some(), &[Tsv, Csv, Jsonl, Map]),
            ("no-header", self.no_header, &[Csv]),
            ("short-rows", self.short_rows, &[Csv]),
            ("delimiter", self.delimiter.is_some(), &[Csv]),
            ("hex", self.hex, &[Tsv]),
            ("encoding", self.encoding.is_some(), &[Tsv, Csv, Jsonl, Map]),
        ];
        for (option, given, formats) in options {
            if given && !formats.contains(&format) {
                let names: Vec<_> = formats.iter().map(|format| format.name()).collect();
                return Err(ReadError::Usage(format!(
                    "--{option} does not apply to {} input; leave it out, or give --format {}",
                    format.name(),
                    names.join(" or ")
                )));
            }
        }
        Ok(())
    }
}

const BACKUP: &str =
    "a dump with maps, types or deadlines; restore it with `hidx load`, and `hidx freeze` that";

/// An input that is ready to be read.
pub struct Parser {
    pub format: Format,
    /// Whether it is a dump with maps, types or deadlines, which only `load` takes.
    pub is_backup: bool,
    pub scanner: Scanner,
    has_tab: bool,
    charset: Charset,
    pub syntax: Syntax,
}

impl Parser {
    /// Whether there is not one byte of text, once the input is decompressed and decoded.
    pub fn is_empty(&mut self) -> Result<bool> {
        Ok(!self.scanner.need(1)?)
    }

    /// As yet without its columns.
    pub fn recipe(&self) -> Recipe {
        Recipe {
            format: Some(self.format),
            has_tab: self.has_tab,
            syntax: self.syntax.clone(),
            ..Recipe::default()
        }
    }

    /// See [`Syntax::as_json`].
    pub fn want_json(&mut self, as_json: [bool; 2]) {
        self.syntax.as_json = as_json;
    }

    pub fn read(self, sink: &mut dyn Sink) -> Result<()> {
        match self.format {
            _ if self.is_backup => Err(ReadError::Foreign(BACKUP)),
            Format::Tsv => tsv::read(self.scanner, self.charset, &self.syntax, sink),
            Format::Csv => csv::read(self.scanner, self.charset, &self.syntax, sink),
            Format::Jsonl => jsonl::read(self.scanner, self.charset, &self.syntax, sink),
            Format::Cdb => cdb::read(self.scanner, sink),
            Format::Db => db::read(self.scanner, sink),
            Format::Gdbm => gdbm::read(self.scanner, sink),
            Format::Map => map::read(self.scanner, self.charset, &self.syntax, sink),
            Format::Parquet => Err(ReadError::Foreign(text::PARQUET)),
        }
    }
}

/// Writes records. It keeps no state, so threads can encode pieces of one output.
#[derive(Clone, Copy, Default)]
pub struct Encoder {
    /// One that [`Format::is_written`].
    pub format: Format,
    /// In tsv, write hexadecimal.
    pub hex: bool,
    /// In csv, write cells exactly, even those that a spreadsheet would run.
    pub raw: bool,
    /// Leave values out, or write them empty where the format needs one.
    pub keys_only: bool,
    /// Whether the key, and the value, is JSON already, which jsonl then leaves as it is.
    pub is_json: [bool; 2],
}

impl Encoder {
    /// Starts an output of at most this many records, and bytes in their keys and values.
    pub fn begin(&self, out: &mut Vec<u8>, records: u64, data_bytes: u64) {
        match self.format {
            Format::Csv => csv::write::begin(out, self.keys_only),
            Format::Db => db::begin(out, records, data_bytes),
            Format::Gdbm => gdbm::begin(out),
            Format::Tsv | Format::Jsonl | Format::Cdb | Format::Map | Format::Parquet => {}
        }
    }

    /// Appends a record. Returns false if it was altered so as to stay text in a spreadsheet.
    #[inline(always)]
    pub fn record(&self, out: &mut Vec<u8>, key: &[u8], value: &[u8]) -> bool {
        let value = (!self.keys_only).then_some(value);
        match self.format {
            Format::Tsv | Format::Map | Format::Parquet => tsv::write(out, key, value, self.hex),
            Format::Csv => return csv::write::write(out, key, value, self.raw),
            Format::Jsonl => jsonl::write(out, key, value, self.is_json),
            Format::Cdb => cdb::write(out, key, value.unwrap_or_default()),
            Format::Db => db::write(out, key, value.unwrap_or_default()),
            Format::Gdbm => gdbm::write(out, key, value.unwrap_or_default()),
        }
        true
    }

    /// Ends an output that holds this many records.
    pub fn end(&self, out: &mut Vec<u8>, records: u64) {
        match self.format {
            Format::Cdb => out.push(b'\n'),
            Format::Db => db::end(out),
            Format::Gdbm => gdbm::end(out, records),
            Format::Tsv | Format::Csv | Format::Jsonl | Format::Map | Format::Parquet => {}
        }
    }
}

/// Lengthens `buffer` to at least `len`. Doubling would make a row of 1 GiB take two.
fn grow(buffer: &mut Vec<u8>, len: usize) -> io::Result<()> {
    if len > buffer.capacity() {
        buffer.try_reserve_exact(len + len.min(1 << 26) - buffer.len())?;
    }
    buffer.resize(len.max(buffer.len()), 0);
    Ok(())
}

/// Parses a number made of decimal digits alone.
fn decimal(digits: &[u8]) -> Option<usize> {
    digits.first().filter(|first| first.is_ascii_digit())?;
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Appends formatted text to a `Vec<u8>`, which cannot fail.
fn append(out: &mut Vec<u8>, text: std::fmt::Arguments<'_>) {
    let _ = io::Write::write_fmt(out, text);
}
