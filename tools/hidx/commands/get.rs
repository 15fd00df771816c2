use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use clap::Args;

use super::get_keys::{self, Missing, Speller};
use crate::formats::notation::Notation;
use crate::formats::{Encoding, ReadError, literal};
use crate::input::{self, Source};
use crate::lookup::{self, Index, Table};
use crate::output::records::Style;
use crate::output::{self, Output, WRITE_BYTES};
use crate::process::failure::{Code, Failure, Result};
use crate::process::terminal;
use crate::types::MapName;

/// Print one key's value, or the records of many keys
///
/// A table's rows are printed as JSON.
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx get words.hidx apple
  hidx get s3://shop/users 42
  hidx get synonyms.hidx big --all
  hidx get app.hidx --map users 7
  hidx get photos.hidx cat --raw > cat.jpg
  hidx get users.hidx --keys ids.txt --format jsonl
  cut -f1 orders.tsv | hidx get users.hidx --keys - --missing only")]
pub struct Get {
    /// The index: live, frozen or sharded, or a URL
    index: PathBuf,
    #[command(flatten)]
    at: lookup::At,
    /// The key, taken literally; for a table, in any spelling that `join` reads
    #[arg(required_unless_present = "keys", allow_negative_numbers = true)]
    #[arg(conflicts_with_all = ["keys", "missing", "encoding", "format"])]
    key: Option<OsString>,
    /// Look up a file of keys, one a line, and print their records in order; `-` is standard input
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    keys: Option<PathBuf>,
    /// Print each of the key's values, not only the first; --keys always does
    #[arg(long)]
    all: bool,
    /// What to do with keys that are not in the index
    #[arg(long, value_name = "POLICY", default_value = "skip")]
    missing: Missing,
    /// Read and check the whole index first, which pays when the keys touch much of it
    #[arg(long)]
    preload: bool,
    /// The key file's encoding, such as windows-1252, or `bytes` to take it as it is
    #[arg(long, value_name = "LABEL")]
    encoding: Option<Encoding>,
    #[command(flatten)]
    map: MapName,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    notation: Notation,
}

impl Get {
    pub fn run(mut self) -> Result {
        let (index, info) = self.at.open_map(&self.index, self.preload, &self.map)?;
        self.output.adopt(&info)?;
        if self.map.map.is_none() && info.keys == 0 && index.maps()?.len() > 1 {
            terminal::note("the index has only named maps; choose one with --map");
        }
        let speller = self.speller(&index)?;
        let Some(path) = &self.keys else {
            return self.get_one(&index, speller);
        };
        let style = match self.missing {
            Missing::Only => Style::of_keys(&self.output)?,
            _ => Style::new(&self.output, &index)?,
        };
        let source = Source::open(path)?;
        let name = source.name.clone();
        let keys = source.keys(self.encoding, self.output.hex)?;
        get_keys::run(index, name, keys, self.missing, style, speller)
    }

    /// The table, if its keys can be given as its rows show them and have to be respelled.
    fn speller(&self, index: &Index) -> Result<Option<Speller>> {
        let is_literal =
            self.output.hex || self.output.types.are_given() || !cfg!(feature = "table");
        let table = if is_literal {
            None
        } else {
            Table::open(index)?
        };
        (self.notation.check(table.is_some())).map_err(Failure::usage)?;
        Ok((table.filter(Table::respells)).map(|it| Speller(it, self.notation)))
    }

    fn get_one(&self, index: &Index, speller: Option<Speller>) -> Result {
        let Output {
            hex,
            raw,
            ref types,
            ..
        } = self.output;
        let key = input::argument(self.key.as_deref().unwrap_or_default(), hex, types.key())?;
        let fail = |error| match error {
            ReadError::Bad { cause, .. } => Failure::usage(cause),
            other => Failure::of_input("KEY", 0, other),
        };
        let respelled = speller.map(|it| it.respell([&key[..]].into_iter(), |_| 1, fail));
        let respelled = respelled.transpose()?;
        let stored = (respelled.as_ref().and_then(|it| it.0.get(0))).unwrap_or(&key);
        let style = Style::new(&self.output, index)?;
        let reader = index.fetch([stored])?;
        let mut rows = style.has_rows().then(|| style.printer());
        let first = reader.find(stored)?;
        let first = first.ok_or_else(|| not_found(&self.index, &types.key_text(&key)))?;
        terminal::clear_progress();
        let guarded = !raw && io::stdout().is_terminal();
        let (mut out, mut buffer, mut text) = (Vec::new(), Vec::new(), Vec::new());
        for value in first.onward().take(if self.all { usize::MAX } else { 1 }) {
            if out.len() >= WRITE_BYTES {
                output::print(&out)?;
                out.clear();
            }
            if let Some(rows) = &mut rows {
                rows.record(&mut out, stored, Some(value?))?;
                continue;
            }
            let mut value = value?.read(&mut buffer)?;
            if !types.value().is_bytes() {
                types.show_value(stored, value, &mut text)?;
                value = &text;
            }
            if hex {
                literal::write_hex(&mut out, value);
            } else if guarded && !literal::is_text(value, &['\t', '\n']) {
                literal::write(&mut out, value);
            } else if value.len() < WRITE_BYTES {
                out.extend_from_slice(value);
            } else {
                output::print(&out).and_then(|()| output::print(value))?;
                out.clear();
            }
            if !raw {
                out.push(b'\n');
            }
        }
        rows.map_or(Ok(()), |mut rows| rows.flush(&mut out))?;
        output::print(&out)
    }
}

pub fn not_found(index: &Path, key: &[u8]) -> Failure {
    let (index, key) = (terminal::show(index), literal::quote(key));
    Failure::new(Code::NotFound, format!("{index}: key {key} not found"))
}
