use std::path::PathBuf;

use clap::Args;

use crate::formats::literal::quote;
use crate::input::OnDuplicate;
use crate::lookup;
use crate::process::failure::{Failure, Result};
use crate::process::interrupt;
use crate::process::terminal::{self, count, show};

/// Copy a frozen index to a live one, which can be changed
///
/// A live index has one value a key, and neither compression nor metadata.
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx thaw frozen.hidx live.hidx
  hidx thaw several.hidx live.hidx --on-duplicate last")]
pub struct Thaw {
    /// The index to copy
    frozen: PathBuf,
    #[command(flatten)]
    at: lookup::At,
    /// The live index to write; it must not exist yet
    out: PathBuf,
    /// Derive the hash function from this number, not at random
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// What to do with a key that has several values
    #[arg(long, value_name = "POLICY", default_value = "error")]
    on_duplicate: OnDuplicate,
}

impl Thaw {
    pub fn run(self) -> Result {
        interrupt::watch()?;
        let reader = self.at.open(&self.frozen)?.download()?;
        let (stats, metadata) = (reader.stats(), reader.metadata()?);
        let options = super::live_options(self.seed);
        let options = match self.on_duplicate {
            OnDuplicate::First | OnDuplicate::Last => options.thaw_keeps(self.on_duplicate.into()),
            OnDuplicate::Error if stats.values == stats.keys => options,
            OnDuplicate::Error | OnDuplicate::All => {
                return Err(Failure::usage(format!(
                    "{} has {} for {}, and a live index holds one value a key\n\
                     hint: say which to keep, with --on-duplicate first or last",
                    show(&self.frozen),
                    count(stats.values, "value"),
                    count(stats.keys, "key"),
                )));
            }
        };
        options.thaw(&reader, &self.out)?;
        if crate::lookup::is_table(&metadata) {
            terminal::warn(
                "a live index holds no metadata, so the copy is no table, and its values are Avro \
                 without their schema; for JSON, pipe `hidx dump --format tsv` into `hidx load`",
            );
        } else if !metadata.is_empty() {
            let names: Vec<_> = metadata
                .keys()
                .take(10)
                .map(|it| quote(it.as_bytes()))
                .collect();
            let more = if metadata.len() > names.len() {
                ", ..."
            } else {
                ""
            };
            terminal::note(&format!(
                "a live index holds no metadata, so this was left behind: {}{more}",
                names.join(", ")
            ));
        }
        let keys = count(hidx::Reader::open(&self.out)?.stats().keys, "key");
        terminal::summary(&format!("{} holds {keys}", show(&self.out)));
        Ok(())
    }
}
