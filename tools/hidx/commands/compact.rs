use crate::lookup;
use bytesize::ByteSize;
use clap::Args;
use hidx::{Kind, Options, UpdateOptions};

use super::updating::Updating;
use super::writer::{Writer, warn_of};
use crate::process::failure::{Failure, Result};
use crate::process::interrupt;
use crate::process::terminal::{self, count, show};

/// Rewrite an index without its replaced and removed records
///
/// In a sharded index it rewrites each shard that has a delta. The old files stay for as long as
/// their generations are kept. With --keep 0 --keep-for 0s, no file keeps a deleted value; that
/// holds for this once, and later writers keep what the index kept before.
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx compact words.hidx
  hidx compact users.d --keep 0 --keep-for 0s")]
pub struct Compact {
    #[command(flatten)]
    index: Updating,
}

impl Compact {
    pub fn run(self) -> Result {
        let Updating { path, waiting, .. } = &self.index;
        if lookup::open(path)?.stats().kind != Kind::Live {
            let updater = self.index.open(UpdateOptions::new())?;
            interrupt::before_commit();
            let report = updater.compact()?;
            let done = format!("rewrote {}", count(report.rewritten.into(), "shard"));
            self.index.summarize(&done, &report);
            return Ok(());
        } else if self.index.has_terms() {
            return Err(Failure::usage(
                "--keep, --keep-for and --only-writer are for a sharded index",
            ));
        }
        let writer = Writer {
            path: path.clone(),
            waiting: *waiting,
        };
        interrupt::watch()?;
        let index = (writer.patient(Options::new().create(false))).open_shared(path)?;
        warn_of(index.dropped_commit());
        let before = ByteSize(index.stats().file_bytes);
        index.compact()?;
        let after = ByteSize(index.stats().file_bytes);
        index.close()?;
        terminal::summary(&format!("{} went from {before} to {after}", show(path)));
        Ok(())
    }
}
