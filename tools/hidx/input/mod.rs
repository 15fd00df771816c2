//! What comes in. Every reader starts from a [`Source`], and keeps the limits of `formats`.

#[cfg(feature = "table")]
pub mod batches;
pub mod key_list;
#[cfg(feature = "parquet")]
pub mod parquet;
pub mod pieces;
pub mod records;
pub mod rows;
mod source;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use hidx::MapInfo;

use self::records::Records;
pub use self::source::Source;
use crate::formats::literal::{self, quote};
use crate::formats::{Format, Scanner, Syntax};
use crate::process::failure::{Code, Failure, REPEAT_ADVICE, Result};
use crate::process::terminal;
use crate::types::{Type, Types, Use};

/// The bytes that an argument stands for.
pub fn argument(text: &OsStr, hex: bool, of_type: &Type) -> Result<Vec<u8>> {
    let (text, mut bytes) = (text.as_bytes(), Vec::new());
    match hex {
        true => {
            let read = literal::read_hex(text, &mut bytes);
            (read.map_err(|cause| format!("{}: {cause}", quote(text))))
                .and_then(|()| of_type.check(&bytes))
        }
        false => of_type.read(text, &mut bytes),
    }
    .map_err(Failure::usage)?;
    Ok(bytes)
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum OnDuplicate {
    /// Keep the last value
    Last,
    /// Keep the first value
    First,
    /// Fail
    Error,
    /// Keep every value, in order; only a frozen index can
    All,
}

impl From<OnDuplicate> for hidx::OnDuplicate {
    fn from(policy: OnDuplicate) -> Self {
        match policy {
            OnDuplicate::Last => Self::Last,
            OnDuplicate::First => Self::First,
            OnDuplicate::Error => Self::Error,
            OnDuplicate::All => Self::All,
        }
    }
}

/// The arguments of a command that reads records.
#[derive(Args)]
pub struct Input {
    /// The records, plain, gzip or zstd; `-` is standard input
    #[arg(default_value = "-")]
    pub input: PathBuf,
    /// The input's format [default: by its extension or its start, else tsv]
    #[arg(long, help_heading = "Input")]
    pub format: Option<Format>,
    /// What to do when the input repeats a key [default: last; for cdb and map, first; for a
    /// table, error]
    #[arg(long, value_name = "POLICY", help_heading = "Input")]
    pub on_duplicate: Option<OnDuplicate>,
    #[command(flatten, next_help_heading = "Input")]
    pub syntax: Syntax,
    #[command(flatten)]
    pub types: Types,
}

impl Input {
    /// Reads just enough to know the format. The records are for `map`, if that is there.
    pub fn records(&self, source: Source, map: Option<&MapInfo>) -> Result<Records> {
        let name = source.name.clone();
        let parser = self
            .syntax
            .open(Scanner::new(source), &self.input, self.format);
        let mut parser = parser.map_err(|error| Failure::of_input(&name, 0, error))?;
        let as_stored = parser.syntax.hex || parser.format.is_binary() || parser.is_backup;
        let types = self.types.for_map(map, Use::Write, [as_stored; 2])?;
        parser.want_json([types.key(), types.value()].map(Type::is_json));
        let on_duplicate = self.on_duplicate.unwrap_or(match parser.format {
            Format::Cdb | Format::Map => OnDuplicate::First,
            _ => OnDuplicate::Last,
        });
        Ok(Records {
            name,
            on_duplicate,
            parser,
            types,
            notes: true,
        })
    }

    /// Warns of `count` repeats, unless the user has said what to do with them.
    pub fn warn_of_repeats(
        &self,
        types: &Types,
        policy: OnDuplicate,
        count: u64,
        some: &[Vec<u8>],
    ) {
        if count == 0 || self.on_duplicate.is_some() {
            return;
        }
        let some: Vec<_> = some.iter().map(|key| quote(&types.key_text(key))).collect();
        terminal::warn(&format!(
            "{} in the input, such as {}; the {} value of each was kept (see --on-duplicate; \
             `hidx build --on-duplicate all` keeps every value)",
            terminal::count(count, "duplicate key"),
            some.join(", "),
            if policy == OnDuplicate::First {
                "first"
            } else {
                "last"
            },
        ));
    }
}

/// The failure for `--on-duplicate error`.
pub fn repeated_key(name: &str, line: Option<u64>, key: &[u8]) -> Failure {
    let line = line.map_or(String::new(), |line| format!(" line {line}:"));
    let message = format!(
        "{name}:{line} duplicate key {}; {REPEAT_ADVICE}",
        quote(key)
    );
    Failure::new(Code::BadInput, message)
}
