use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use clap::Args;

use super::keeping::generations;
use crate::formats::Encoder;
use crate::formats::literal::quote;
use crate::process::failure::{Failure, Result};
use crate::process::interrupt;
use crate::process::terminal::{self, count, show};
use crate::{lookup, output};

/// Save the intact records of a damaged index to a new one
///
/// The new index is live, unless it takes a frozen or sharded one to hold compressed values,
/// several values a key or metadata. For a sharded index, the keys that may be out of date are
/// listed in OUT.stale.
#[derive(Args)]
#[command(after_help = "Example:\n  hidx repair damaged.hidx saved.hidx")]
pub struct Repair {
    /// The damaged index, which is only read
    index: PathBuf,
    #[command(flatten)]
    at: lookup::At,
    /// The index to write; it must not exist yet
    out: PathBuf,
}

impl Repair {
    /// Writes a new file of `keys` beside the output, as `get --keys` reads it.
    fn list(&self, keys: &[Vec<u8>]) -> Result<PathBuf> {
        let (mut text, out) = (Vec::new(), self.out.components().as_path());
        let encoder = Encoder {
            keys_only: true,
            ..Encoder::default()
        };
        keys.iter()
            .for_each(|key| _ = encoder.record(&mut text, key, b""));
        let write = || {
            let beside = std::path::absolute(out)?;
            let mut file = tempfile::NamedTempFile::new_in(beside.parent().unwrap_or(&beside))?;
            file.write_all(&text)?;
            let ends = [".stale".into()]
                .into_iter()
                .chain((2..).map(|n| format!(".stale-{n}")));
            let mut names =
                ends.map(|end| PathBuf::from(OsString::from_iter([out.as_os_str(), end.as_ref()])));
            let path = names.find(|it| !it.exists()).unwrap_or_default();
            file.persist_noclobber(&path)
                .map(|_| path)
                .map_err(|it| it.error)
        };
        write().map_err(Failure::of_output)
    }

    pub fn run(self) -> Result {
        interrupt::watch()?;
        let report = self.at.options().repair(&self.index, &self.out)?;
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
            text += &match loss.len {
                0 => format!("lost {path}\n"),
                _ => format!("lost {bytes} at offset {} of {path}\n", loss.offset),
            };
        }
        for commit in &report.dropped {
            let (keys, path) = (count(commit.saved, "key"), show(&commit.path));
            text +=
                &format!("{path} has {keys} of a dropped commit, which may not have returned\n");
            for key in &commit.removed {
                text += &format!("that commit removed {}\n", quote(key));
            }
        }
        if !report.incomplete.is_empty() {
            text += &format!(
                "the changes of {} may be missing\n",
                generations(&report.incomplete)
            );
        }
        if !report.stale_keys.is_empty() {
            let path = self.list(&report.stale_keys)?;
            text += &format!("{} lists the keys that may be out of date\n", show(&path));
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
