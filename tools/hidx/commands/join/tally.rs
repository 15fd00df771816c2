//! What a join tells of its rows at the end.

use crate::formats::keys::misspelling;
use crate::lookup::Seen;
use crate::output::destination::Destination;
use crate::process::failure::{Failure, Result};
use crate::process::terminal::{self, count};

/// What has been joined so far.
#[derive(Default)]
pub struct Tally {
    read: u64,
    written: u64,
    seen: Seen,
}

impl Tally {
    pub fn add(&mut self, read: usize, written: usize, seen: Seen) {
        self.read += read as u64;
        self.written += written as u64;
        self.seen.found |= seen.found;
        self.seen.first_key = self.seen.first_key.take().or(seen.first_key);
    }

    /// Publishes the output of the input `name`.
    pub fn finish(self, name: &str, piped: bool, destination: Destination) -> Result {
        // A program that fails before it writes anything must not cost the user a good file.
        if piped && self.read == 0 && destination.would_empty() {
            return Err(Failure::usage(format!(
                "{name} is empty, so the output file was left as it is\n\
                 hint: check the command that feeds hidx, or remove the file first"
            )));
        }
        destination.finish()?;
        if self.read == 0 {
            terminal::note(&format!("{name}: there are no rows"));
        } else if !self.seen.found {
            self.explain(name);
        }
        let (read, written) = (count(self.read, "row"), count(self.written, "row"));
        terminal::summary(&format!("read {read} and wrote {written}"));
        Ok(())
    }

    /// Warns that nothing was found, if the looks of the keys tell why.
    fn explain(&self, name: &str) {
        let cause = match &self.seen.first_key {
            Some(key) => misspelling(key),
            None => Some(
                "every row's is empty, null or of another type than the index's; check --on".into(),
            ),
        };
        if let Some(cause) = cause {
            terminal::warn(&format!("{name}: no key was found: {cause}"));
        }
    }
}
