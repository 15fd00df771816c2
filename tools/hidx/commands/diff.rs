use std::path::PathBuf;

use clap::Args;
use hidx::Value;

use crate::formats::Format;
use crate::lookup::{At, Index};
use crate::output::records::Style;
use crate::output::{self, Output};
use crate::process::failure::Result;
use crate::process::terminal;
use crate::types::MapName;

/// Print what changed between two generations of a sharded index, in no particular order
///
/// Each line is `-` for a record of OLD or `+` for one of NEW, a tab, and the record as `dump`
/// prints it. A key that was replaced has both.
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx diff users.d 6 7
  hidx diff s3://shop/users 6 --json | jq 'select(.new == [])'")]
pub struct Diff {
    /// The sharded index, or its URL
    index: PathBuf,
    /// One of the numbers that `hidx history` lists
    old: u64,
    /// Another [default: the present one]
    new: Option<u64>,
    /// Print an object for each key, with the lists `old` and `new` of its records
    #[arg(long)]
    json: bool,
    /// Write keys and values as hexadecimal
    #[arg(long, conflicts_with = "json")]
    hex: bool,
}

impl Diff {
    fn open(&self, generation: Option<u64>) -> Result<(Index, Style)> {
        let (index, info) = At { generation }.open_map(&self.index, false, &MapName::default())?;
        let mut output = Output {
            format: self.json.then_some(Format::Jsonl),
            hex: self.hex,
            raw: false,
            types: Default::default(),
        };
        output.adopt(&info)?;
        let style = Style::new(&output, &index)?;
        Ok((index, style))
    }

    pub fn run(self) -> Result {
        let ((old, old_style), (new, new_style)) =
            (self.open(Some(self.old))?, self.open(self.new)?);
        let (mut added, mut replaced, mut removed) = (0u64, 0u64, 0u64);
        old.diff(&new, |some| {
            let old = Printed::of(&old_style, some.iter().map(|it| (it.key, it.old)))?;
            let new = Printed::of(&new_style, some.iter().map(|it| (it.key, it.new)))?;
            let mut out = Vec::new();
            for (old, new) in old.by_key().zip(new.by_key()) {
                *match (&old[..], &new[..]) {
                    // After a build, equal rows may be stored in other types.
                    _ if old == new => continue,
                    ([], _) => &mut added,
                    (_, []) => &mut removed,
                    _ => &mut replaced,
                } += 1;
                if self.json {
                    let [old, new] = [old, new].map(|it| it.join(&b','));
                    out.extend([&b"{\"old\":["[..], &old, b"],\"new\":[", &new, b"]}\n"].concat());
                    continue;
                }
                for (sign, lines) in [(b"-\t", old), (b"+\t", new)] {
                    (lines.iter()).for_each(|it| out.extend([sign, *it, b"\n"].concat()));
                }
            }
            output::print(&out)
        })?;
        terminal::summary(&format!(
            "keys: {added} added, {replaced} replaced and {removed} removed"
        ));
        Ok(())
    }
}

/// The records of some keys, a line each, and how many each key has.
struct Printed {
    text: Vec<u8>,
    counts: Vec<usize>,
}

impl Printed {
    fn of<'a>(
        style: &Style,
        keys: impl Iterator<Item = (&'a [u8], Option<Value<'a>>)>,
    ) -> Result<Self> {
        let (mut printer, mut text, mut counts) = (style.printer(), Vec::new(), Vec::new());
        for (key, first) in keys {
            let mut count = 0;
            for value in first.into_iter().flat_map(Value::onward) {
                printer.record(&mut text, key, Some(value?))?;
                count += 1;
            }
            counts.push(count);
        }
        printer.flush(&mut text).map(|()| Self { text, counts })
    }

    fn by_key(&self) -> impl Iterator<Item = Vec<&[u8]>> {
        let mut lines = self.text.split(|&it| it == b'\n');
        (self.counts.iter()).map(move |&count| lines.by_ref().take(count).collect())
    }
}
