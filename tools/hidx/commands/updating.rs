//! What `update`, `restore` and `compact` share.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use hidx::{UpdateOptions, UpdateReport, Updater};

use super::keeping::{self, Keeping};
use super::writer::Waiting;
use crate::process::failure::Result;
use crate::process::terminal::{self, count, show};
use crate::process::{interrupt, progress};

/// The arguments of a command that makes a new generation.
#[derive(Args)]
pub struct Updating {
    /// The index, or its URL
    #[arg(value_name = "INDEX")]
    pub path: PathBuf,
    #[command(flatten)]
    pub waiting: Waiting,
    #[command(flatten)]
    keeping: Keeping,
    /// Promise that nothing else writes to the URL, where the store cannot rule that out
    #[arg(long)]
    only_writer: bool,
}

impl Updating {
    /// Whether an option was given that means nothing to a live index.
    pub fn has_terms(&self) -> bool {
        self.keeping.is_given() || self.only_writer
    }

    pub fn open(&self, options: UpdateOptions) -> Result<Updater> {
        interrupt::watch()?;
        let limit = self.waiting.limit();
        let options = options
            .only_writer(self.only_writer)
            .progress(progress::report);
        let options = options
            .wait(limit.is_some())
            .timeout(limit.unwrap_or(Duration::MAX));
        let options = self
            .keeping
            .keep
            .into_iter()
            .fold(options, UpdateOptions::keep);
        let options = (self.keeping.keep_for.into_iter()).fold(options, UpdateOptions::keep_for);
        Ok(options.open(&self.path)?)
    }

    /// Says what the index holds now, after what was `done`.
    pub fn summarize(&self, done: &str, report: &UpdateReport) {
        let (path, keys) = (show(&self.path), count(report.stats.keys, "key"));
        keeping::tell(&report.removed_generations, report.warning.as_ref());
        let written = ByteSize(report.written_bytes);
        terminal::summary(&match (report.generation, report.rewritten) {
            (None, 0) => format!("{done}; {path} holds {keys}"),
            (None, _) => format!(
                "{done}; {path} holds {keys}, and as a single file it was rewritten ({written})"
            ),
            (Some(number), _) => {
                format!("{done}; generation {number} of {path} holds {keys} ({written} written)")
            }
        });
    }
}
