//! What a join tells of its rows at the end.

use super::Job;
use crate::lookup::Seen;
use crate::output::destination::Destination;
use crate::process::failure::{Failure, Result};
use crate::process::terminal::{self, count};

/// What has been joined so far.
#[derive(Default)]
pub(super) struct Tally {
    read: u64,
    written: u64,
    seen: Seen,
}

impl Tally {
    pub fn add(&mut self, read: usize, written: usize, seen: Seen) {
        self.read += read as u64;
        self.written += written as u64;
        self.seen.merge(seen);
    }

    /// Publishes the output.
    pub fn finish(self, job: &Job, destination: Destination) -> Result {
        let (name, types) = (&job.name, job.lookup.key_types());
        // A program that fails before it writes anything must not cost the user a good file.
        if job.piped && self.read == 0 && destination.would_empty() {
            return Err(Failure::usage(format!(
                "{name} is empty, so the output file was left as it is\n\
                 hint: check the command that feeds hidx, or remove the file first"
            )));
        }
        destination.finish()?;
        if self.read == 0 {
            terminal::note(&format!("{name}: there are no rows"));
        } else if self.seen.matched == 0 {
            let cause = self.seen.explain(&job.lookup.index, &job.on, &types);
            terminal::warn(&format!("{name}: no key was found: {cause}"));
        }
        self.seen.warn_of_cells(name, &job.on, &types);
        let (read, written) = (count(self.read, "row"), count(self.written, "row"));
        let matched = indicatif::HumanCount(self.seen.matched);
        terminal::summary(&format!(
            "read {read}, matched {matched} and wrote {written}"
        ));
        Ok(())
    }
}
