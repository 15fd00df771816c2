use std::path::PathBuf;

use clap::Args;
use hidx::MapInfo;
use hidx::parts::has_deadlines;

use super::backup;
use crate::formats::Format;
use crate::lookup::{self, Index};
use crate::output::records::Style;
use crate::output::{self, Output, WRITE_BYTES};
use crate::process::failure::{Failure, Result};
use crate::process::terminal;
use crate::types::{MapName, has_types_or_bound};

/// Print every record, in no particular order
///
/// A key with several values gives a record for each, in their order. A table's rows are JSON.
/// An index with maps, types or deadlines gives JSON Lines from which `load` restores all of them.
#[derive(Args)]
#[command(mut_arg("format", |it| it.value_parser(output::formats(|it| it != Format::Map))))]
#[command(after_help = "\
Examples:
  hidx dump words.hidx | sort
  hidx dump users.hidx --format csv > users.csv
  hidx dump users --format parquet > users.parquet
  hidx dump app.hidx > backup.jsonl
  hidx dump app.hidx --map users --plain --format jsonl
  hidx dump users.hidx --format db | mdb_load -n users.lmdb")]
pub struct Dump {
    /// The index: live, frozen or sharded
    index: PathBuf,
    #[command(flatten)]
    at: lookup::At,
    #[command(flatten)]
    map: MapName,
    /// Print only the keys and values of one map, without its types and deadlines
    #[arg(long)]
    plain: bool,
    #[command(flatten)]
    output: Output,
}

impl Dump {
    /// Prints what is not plain records, if the index has that and it is wanted. Returns whether it did.
    fn back_up(&self, index: &Index, info: &MapInfo) -> Result<bool> {
        let maps = if self.map.map.is_some() {
            vec![info.clone()]
        } else {
            index.maps()?
        };
        let at_hand = index.at_hand();
        let has_deadlines =
            maps.len() == 1 && at_hand.as_deref().map_or(Ok(false), has_deadlines)?;
        let has_more = has_types_or_bound(info);
        let Output {
            format,
            hex,
            raw,
            ref types,
        } = self.output;
        let is_open = !(self.plain || hex || raw || types.are_given());
        let refuse = |what: &str, advice: &str| {
            Err(Failure::usage(format!(
                "{} has {what}, which this output cannot hold\n\
                 hint: leave out --format and the like for a dump that restores all, or {advice}",
                terminal::show(&self.index)
            )))
        };
        if maps.len() == 1 && !has_deadlines && !has_more && self.map.map.is_none() {
            Ok(false)
        } else if is_open && matches!(format, None | Some(Format::Jsonl)) {
            backup::dump(index, &maps).map(|()| true)
        } else if maps.len() > 1 && !self.plain {
            refuse(
                "named maps",
                "choose one with --map, or the unnamed one with --plain",
            )
        } else if has_deadlines && !self.plain {
            refuse("deadlines", "give --plain to leave them out")
        } else {
            if has_more && !self.plain && !types.are_given() {
                terminal::note(
                    "this output does not hold the map's types or bound; --format jsonl does",
                );
            }
            Ok(false)
        }
    }

    pub fn run(mut self) -> Result {
        // Bad usage is refused before the index is looked at.
        self.output.encoder()?;
        let (index, info) = self.at.open_map(&self.index, false, &self.map)?;
        if self.output.format == Some(Format::Parquet) {
            return super::dump_parquet::run(&index, &self.index, &self.output);
        }
        if self.back_up(&index, &info)? {
            return Ok(());
        }
        self.output.adopt(&info)?;
        let style = Style::new(&self.output, &index)?;
        let stats = index.stats();
        let (mut out, mut records) = (Vec::new(), 0);
        style.begin(&mut out, &stats);
        let outcome = index.shards().try_for_each(|reader| {
            let reader = reader?;
            let mut printer = style.printer();
            let outcome = reader.records().try_for_each(|record| {
                let (key, value) = record?;
                printer.record(&mut out, key, Some(value))?;
                records += 1;
                if out.len() >= WRITE_BYTES {
                    output::print(&out)?;
                    out.clear();
                    terminal::progress("writing", records, Some(stats.values));
                }
                Ok(())
            });
            printer.flush(&mut out).and(outcome)
        });
        // Without its end, a cdb, db or gdbm dump cannot pass for a whole one.
        if outcome.is_ok() {
            style.end(&mut out, records);
        }
        output::print(&out).and(outcome)
    }
}
