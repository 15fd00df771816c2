use std::path::PathBuf;

use clap::Args;

use super::target::Target;
use crate::input::OnDuplicate;
use crate::lookup;
use crate::process::failure::{Failure, Result};
use crate::process::interrupt;
use crate::process::terminal::{self, show};

/// Copy an index to a frozen one: read-only, smaller and faster
///
/// The copy has the metadata too, and a table stays a table.
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx freeze live.hidx frozen.hidx
  hidx freeze live.hidx small.hidx --compress --meta source=crm
  hidx freeze frozen.hidx sharded.hidx --shards 8")]
pub struct Freeze {
    /// The index to copy: live, frozen or sharded
    index: PathBuf,
    #[command(flatten)]
    at: lookup::At,
    #[command(flatten)]
    target: Target,
    /// What to do with a key that has several values [default: all]
    #[arg(long, value_name = "POLICY")]
    on_duplicate: Option<OnDuplicate>,
}

impl Freeze {
    pub fn run(self) -> Result {
        interrupt::watch()?;
        let index = self.at.open(&self.index)?;
        let (is_table, was_compressed) = (
            lookup::is_table(&index.metadata()?),
            index.stats().compressed,
        );
        let policy = self.on_duplicate.map(Into::into);
        let options = (policy.into_iter()).fold(
            self.target.options(is_table)?,
            hidx::BuildOptions::on_duplicate,
        );
        let report = hidx::parts::freeze_newest(&options, index, &self.target.out);
        self.target.summarize(&report.map_err(Failure::of_build)?);
        if was_compressed && !is_table && self.target.compress().is_none() {
            terminal::note(&format!(
                "{} was compressed, and the copy is not; give --compress for that",
                show(&self.index)
            ));
        }
        Ok(())
    }
}
