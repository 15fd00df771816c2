use std::path::PathBuf;

use clap::Args;

use crate::lookup;
use crate::output::records::Style;
use crate::output::{self, Output, WRITE_BYTES};
use crate::process::failure::Result;
use crate::process::terminal;

/// Print every record, in no particular order
///
/// A key with several values gives a record for each, in their order. A table's rows are JSON.
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx dump words.hidx | sort
  hidx dump users.hidx --format csv > users.csv
  hidx dump users.hidx --key-type u64 --value-type msgpack --format jsonl
  hidx dump users.hidx --format db | mdb_load -n users.lmdb")]
pub struct Dump {
    /// The index: live, frozen or sharded
    index: PathBuf,
    #[command(flatten)]
    output: Output,
}

impl Dump {
    pub fn run(self) -> Result {
        // Bad usage is refused before the index is looked at.
        self.output.encoder()?;
        let index = lookup::open(&self.index, false)?;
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
