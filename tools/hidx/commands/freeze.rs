use std::path::{Path, PathBuf};

use clap::Args;

use super::target::Target;
use crate::input::OnDuplicate;
use crate::lookup::{self, Index};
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
    target: Target,
    /// What to do with a key that has several values
    #[arg(long, value_name = "POLICY", default_value = "all")]
    on_duplicate: OnDuplicate,
}

impl Freeze {
    pub fn run(self) -> Result {
        interrupt::watch()?;
        let index = Index::open(&self.index, false)?;
        let (is_table, was_compressed) = (
            lookup::is_table(&index.outline.metadata()?),
            index.stats().compressed,
        );
        let options = self
            .target
            .options(is_table)?
            .on_duplicate(self.on_duplicate.into());
        let freeze = |out: &Path| {
            // Once more, as OUT may be the same URL, and an update from before now counts as seen.
            let index = if index.remote.is_some() {
                Index::open(&self.index, false)?
            } else {
                index
            };
            options
                .freeze(&index.whole()?, out)
                .map_err(Failure::of_build)
        };
        self.target.write(&options, freeze)?;
        if was_compressed && !is_table && self.target.compress().is_none() {
            terminal::note(&format!(
                "{} was compressed, and the copy is not; give --compress for that",
                show(&self.index)
            ));
        }
        Ok(())
    }
}
