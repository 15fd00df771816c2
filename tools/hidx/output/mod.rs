//! What goes out. This file has standard output, and the arguments that choose a format.

pub mod destination;
#[cfg(feature = "parquet")]
pub mod parquet;
pub mod records;
#[cfg(feature = "parquet")]
mod spark_schema;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::Once;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use hidx::MapInfo;

use crate::formats::{Encoder, Format, jsonl};
use crate::process::failure::{Code, Failure, Result};
use crate::process::terminal;
use crate::types::{Types, Use};

/// How much output is worth gathering for one write.
pub const WRITE_BYTES: usize = 256 << 10;

/// Writes without a buffer: callers bring large pieces, and want them out at once.
pub fn print(bytes: &[u8]) -> Result {
    let file = io::stdout().as_fd().try_clone_to_owned();
    file.and_then(|file| File::from(file).write_all(bytes))
        .map_err(Failure::of_output)
}

pub fn print_json(value: &serde_json::Value) -> Result {
    let mut text = Vec::new();
    jsonl::write_json(&mut text, value);
    text.push(b'\n');
    print(&text)
}

/// The arguments of a command that writes records.
#[derive(Args)]
pub struct Output {
    /// The output's format [default: tsv; for a table, jsonl]
    #[arg(long, value_parser = formats(Format::is_written))]
    pub format: Option<Format>,
    /// Take and write keys and values as hexadecimal
    #[arg(long)]
    pub hex: bool,
    /// Write bytes exactly: no guard on csv cells that look like formulas, no newline after a
    /// single value, no care for a terminal, and except in csv typed values and a table's rows
    /// as they are stored
    #[arg(long)]
    pub raw: bool,
    #[command(flatten)]
    pub types: Types,
}

/// Parses the name of a format that `fits`.
pub fn formats(fits: fn(Format) -> bool) -> impl TypedValueParser<Value = Format> {
    let formats = Format::value_variants().iter().filter(|&&it| fits(it));
    PossibleValuesParser::new(formats.filter_map(Format::to_possible_value))
        .try_map(|name| Format::from_str(&name, false))
}

impl Output {
    /// Takes on the types of `map`, unless the output is to have the stored bytes.
    pub fn adopt(&mut self, map: &MapInfo) -> Result {
        let as_stored = self.hex || self.format.is_some_and(Format::is_binary);
        let is_raw = self.raw && self.format != Some(Format::Csv);
        self.types =
            (self.types).for_map(Some(map), Use::Read, [as_stored, as_stored || is_raw])?;
        Ok(())
    }

    pub fn encoder(&self) -> Result<Encoder> {
        let format = self.format.unwrap_or_default();
        if self.hex && format != Format::Tsv {
            let message = "--hex applies only to tsv; leave out --hex or --format";
            return Err(Failure::new(Code::BadInput, message));
        }
        if io::stdout().is_terminal() {
            if format == Format::Cdb && !self.raw {
                let message = "cdb text can hold control codes; redirect it, or insist with --raw";
                return Err(Failure::new(Code::BadInput, message));
            }
            // A bar would be drawn over the records.
            terminal::clear_progress();
        }
        Ok(Encoder {
            format,
            hex: self.hex,
            raw: self.raw,
            ..Encoder::default()
        })
    }
}

/// Appends a record, and says so the first time that one cannot be written exactly.
#[inline(always)]
pub fn encode(encoder: &Encoder, out: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    if !encoder.record(out, key, value) {
        note_altered_cells();
    }
}

#[cold]
pub fn note_altered_cells() {
    static NOTED: Once = Once::new();
    NOTED.call_once(|| {
        terminal::note(
            "csv cells that look like formulas get a leading ', and binary ones are spelled \
             b\"...\"; --raw writes them exactly",
        );
    });
}
