#[cfg(feature = "parquet")]
mod parquet;
mod tally;
mod text;

use std::path::PathBuf;

use clap::Args;

use crate::formats::notation::Notation;
use crate::formats::sheet::Sheet;
use crate::formats::{self, Encoding, Format, Syntax};
use crate::input::Source;
use crate::input::rows::SheetInput;
use crate::lookup::pairs::How;
use crate::lookup::{self, Choice, Lookup};
use crate::output;
use crate::output::destination::Destination;
use crate::process::failure::{Failure, Result};
use crate::process::terminal;
use crate::types::{MapName, Types, Use};

/// Add an index's value, or a table's columns, to each row of a file
///
/// The rows come out in their order and their format, with their own cells as they were written.
/// A key with several values gives several rows. An empty or null key matches nothing.
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx join prices.hidx orders.csv --on sku --as price > priced.csv
  hidx join users.hidx events.parquet --on user_id --columns name,plan -o joined.parquet
  zcat events.jsonl.gz | hidx join blocked.hidx --on user.id --how anti")]
pub struct Join {
    /// The index: live, frozen or sharded
    index: PathBuf,
    #[command(flatten)]
    at: lookup::At,
    /// The rows: csv, tsv or jsonl (plain, gzip or zstd), or Parquet; `-` is standard input
    #[arg(default_value = "-")]
    input: PathBuf,
    /// The input's column (a name, or a number from 1) or jsonl field that holds the key; repeat
    /// it for a key of several parts
    #[arg(long, value_name = "COLUMN", required = true)]
    on: Vec<String>,
    /// Which rows come out
    #[arg(long, value_name = "KIND", default_value = "left")]
    how: How,
    #[command(flatten)]
    map: MapName,
    #[command(flatten)]
    choice: Choice,
    /// Write this file, whole or not at all, in place of standard output; .gz and .zst compress
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write bytes exactly: no guard on new csv cells that look like formulas, no care for a
    /// terminal, and in Parquet the value as binary
    #[arg(long)]
    raw: bool,
    /// Read and check the whole index first, which pays when the keys touch much of it
    #[arg(long)]
    preload: bool,
    /// The format of the input and the output [default: by its extension or its start]
    #[arg(long, help_heading = "Input", value_parser = output::formats(Format::has_rows))]
    format: Option<Format>,
    /// The first csv or tsv row is data
    #[arg(long, help_heading = "Input")]
    no_header: bool,
    /// A csv or tsv row may leave out its last cells, which are then empty
    #[arg(long, help_heading = "Input")]
    short_rows: bool,
    /// The csv delimiter: one character, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", help_heading = "Input")]
    #[arg(value_parser = formats::parse_delimiter)]
    delimiter: Option<u8>,
    /// Copy lines that start with this character as they are
    #[arg(long, value_name = "CHAR", help_heading = "Input")]
    #[arg(value_parser = formats::parse_mark)]
    comment: Option<u8>,
    /// The text's encoding, such as windows-1252, or `bytes` to take it as it is
    /// [default: UTF-8, or UTF-16 with a byte-order mark]
    #[arg(long, value_name = "LABEL", help_heading = "Input")]
    encoding: Option<Encoding>,
    #[command(flatten)]
    notation: Notation,
}

struct Job {
    /// The input's name.
    name: String,
    piped: bool,
    lookup: Lookup,
    /// The input's columns that make the key.
    on: Vec<String>,
    raw: bool,
}

impl Job {
    /// Refuses a column of the input that a new one would hide.
    fn check_names(&self, names: &[String]) -> Result {
        let checked = (names.iter()).try_for_each(|it| self.lookup.check_name(it.as_bytes()));
        checked.map_err(|cause| Failure::usage(format!("{}: {cause}", self.name)))
    }
}

impl Join {
    pub fn run(self) -> Result {
        let (index, info) = self.at.open_map(&self.index, self.preload, &self.map)?;
        let types = Types::default().for_map(Some(&info), Use::Read, [false, self.raw])?;
        let lookup = Lookup::new(index, types, &self.on, self.how, &self.choice)?;
        (self.notation.check(lookup.table.is_some())).map_err(Failure::usage)?;
        let source = Source::open(&self.input)?;
        let destination =
            Destination::open(self.output.as_deref(), Some(&source), &self.index, self.raw)?;
        let job = Job {
            name: source.name.clone(),
            piped: source.piped,
            lookup,
            on: self.on.clone(),
            raw: self.raw,
        };
        let syntax = Syntax {
            key: self.on.clone(),
            no_header: self.no_header,
            short_rows: self.short_rows,
            delimiter: self.delimiter,
            comment: self.comment,
            encoding: self.encoding,
            ..Syntax::default()
        };
        let input = SheetInput::open(source, &self.input, self.format, &syntax)?;
        self.check_extension(&input)?;
        match input {
            SheetInput::Text(sheet) => text::run(job, sheet, self.notation, destination),
            #[cfg(feature = "parquet")]
            SheetInput::Parquet(file) => parquet::run(job, *file, destination),
        }
    }

    /// A name that promises another format would mislead whatever reads the file next.
    fn check_extension(&self, input: &SheetInput) -> Result {
        let Some(path) = &self.output else {
            return Ok(());
        };
        let format = match (input, Format::of_name(path)) {
            (SheetInput::Text(Sheet::Grid(_)), Some(Format::Csv | Format::Tsv))
            | (SheetInput::Text(Sheet::Objects(_)), Some(Format::Jsonl))
            | (SheetInput::Text(Sheet::Empty), _)
            | (_, None) => return Ok(()),
            (SheetInput::Text(Sheet::Grid(_)), _) => "csv or tsv",
            (SheetInput::Text(Sheet::Objects(_)), _) => "jsonl",
            #[cfg(feature = "parquet")]
            (SheetInput::Parquet(_), Some(Format::Parquet)) => return Ok(()),
            #[cfg(feature = "parquet")]
            (SheetInput::Parquet(_), _) => "Parquet",
        };
        Err(Failure::usage(format!(
            "{} is named like another format, but join writes what it reads, here {format}\n\
             hint: choose a name that fits",
            terminal::show(path)
        )))
    }
}
