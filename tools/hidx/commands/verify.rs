use std::path::PathBuf;

use clap::Args;
use hidx::Error;
use serde_json::json;

use crate::lookup;
use crate::output;
use crate::process::failure::Result;
use crate::process::terminal::{self, count, show};

/// Check every checksum and the index's structure
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx verify words.hidx
  hidx verify words.hidx --json")]
pub struct Verify {
    /// The index: live, frozen or sharded
    index: PathBuf,
    #[command(flatten)]
    at: lookup::At,
    /// Print the outcome as one JSON object
    #[arg(long)]
    json: bool,
}

impl Verify {
    pub fn run(self) -> Result {
        let outcome = self.at.options().verify(&self.index);
        terminal::clear_progress();
        let report = outcome.inspect_err(|error| {
            if self.json && !matches!(error, Error::InvalidInput { .. }) {
                let offset = match error {
                    Error::Corrupt { offset, .. } => Some(offset),
                    _ => None,
                };
                // The exit code must tell of the damage even if this cannot be written.
                let error = error.to_string();
                let _ = output::print_json(&json!({"ok": false, "error": error, "offset": offset}));
            }
        })?;
        let (kind, keys) = (report.stats.kind.to_string(), report.stats.keys);
        if self.json {
            let warnings = report.warnings;
            let json = json!({"ok": true, "kind": kind, "keys": keys, "warnings": warnings});
            return output::print_json(&json);
        }
        for warning in &report.warnings {
            terminal::warn(warning);
        }
        let line = format!(
            "{}: ok, {kind}, {}\n",
            show(&self.index),
            count(keys, "key")
        );
        output::print(line.as_bytes())
    }
}
