use std::path::PathBuf;

use clap::Args;

use crate::formats::literal::quote;
use crate::output;
use crate::process::failure::Result;
use crate::process::terminal::{self, count, show};
use crate::process::{interrupt, progress};

/// Save the intact records of a damaged index to a new one
///
/// The new index is live, unless it takes a frozen or sharded one to hold compressed values,
/// several values a key or metadata.
#[derive(Args)]
#[command(after_help = "Example:\n  hidx repair damaged.hidx saved.hidx")]
pub struct Repair {
    /// The damaged index, which is only read
    index: PathBuf,
    /// The index to write; it must not exist yet
    out: PathBuf,
}

impl Repair {
    pub fn run(self) -> Result {
        interrupt::watch()?;
        let options = hidx::ReadOptions::new().progress(progress::report);
        let report = options.repair(&self.index, &self.out)?;
        terminal::clear_progress();

        let mut text = format!("saved {}", count(report.saved, "key"));
        if let Some(expected) = report.expected {
            text += &format!(" of {}", indicatif::HumanCount(expected));
        }
        text += &format!(" to {}", show(&self.out));
        if report.kind != hidx::Kind::Live {
            text += &format!("\nit is a {} index", report.kind);
        }
        if report.values > report.saved {
            text += &format!(" with {}", count(report.values, "value"));
        }
        text += "\n";
        for loss in &report.lost {
            let (bytes, path) = (count(loss.len, "byte"), show(&loss.path));
            text += &format!("lost {bytes} at offset {} of {path}\n", loss.offset);
        }
        for commit in &report.dropped {
            let (keys, path) = (count(commit.saved, "key"), show(&commit.path));
            text +=
                &format!("{path} has {keys} of a dropped commit, which may not have returned\n");
            for key in &commit.removed {
                text += &format!("that commit removed {}\n", quote(key));
            }
        }
        if report.maybe_stale > 0 {
            terminal::warn(&format!(
                "{} may be out of date, since a lost record may have been a newer version or a \
                 removal; compare with a backup or the source data",
                count(report.maybe_stale, "saved key")
            ));
        }
        output::print(text.as_bytes())
    }
}
