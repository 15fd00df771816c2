use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Args;
use hidx::{Options, Transaction};

use super::get::not_found;
use super::writer::Writer;
use crate::formats::Encoding;
use crate::input::key_list::KeyList;
use crate::input::{self, Source};
use crate::process::failure::Result;
use crate::process::terminal::{self, count};
use crate::types::Types;

/// Remove one key from a live index, or many in one commit
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx del words.hidx apple
  hidx del users.hidx --keys expired.txt")]
pub struct Del {
    #[command(flatten)]
    writer: Writer,
    /// The key, taken literally
    #[arg(required_unless_present = "keys", allow_negative_numbers = true)]
    #[arg(conflicts_with_all = ["keys", "encoding"])]
    key: Option<OsString>,
    /// Remove a file of keys, one a line, passing over absent ones; `-` is standard input
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    keys: Option<PathBuf>,
    /// The keys are hexadecimal
    #[arg(long)]
    hex: bool,
    /// The key file's encoding, such as windows-1252, or `bytes` to take it as it is
    #[arg(long, value_name = "LABEL")]
    encoding: Option<Encoding>,
    #[command(flatten)]
    types: Types,
}

impl Del {
    pub fn run(self) -> Result {
        let options = Options::new().create(false);
        if let Some(path) = &self.keys {
            return self.remove_many(options, path);
        }
        let key = input::argument(
            self.key.as_deref().unwrap_or_default(),
            self.hex,
            self.types.key(),
        )?;
        match self
            .writer
            .change(options, |index| Ok(index.remove(&key)?))?
        {
            true => Ok(()),
            false => Err(not_found(&self.writer.path, &self.types.key_text(&key))),
        }
    }

    fn remove_many(&self, options: Options, path: &Path) -> Result {
        let source = Source::open(path)?;
        let name = source.name.clone();
        let list = KeyList::new(self.types.key());
        let known = |index: &Transaction<'_>, count| {
            index
                .iter()
                .take(count)
                .flatten()
                .map(|it| it.0.into())
                .collect()
        };
        let remove = |index: &mut Transaction<'_>, key: &[u8]| Ok(index.remove(key)?);
        let removed = self.writer.change(options, |index| {
            list.remove_each(source, (self.encoding, self.hex), index, known, remove)
        })?;
        list.explain(&name);
        terminal::summary(&format!("removed {}", count(removed, "key")));
        Ok(())
    }
}
