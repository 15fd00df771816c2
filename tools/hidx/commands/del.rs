use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use hidx::parts::{Edit, InMap, clock::NEVER};
use hidx::{Options, Transaction};

use super::get::not_found;
use super::writer::Writer;
use crate::formats::Encoding;
use crate::input::key_list::KeyList;
use crate::input::{self, Source};
use crate::process::failure::Result;
use crate::process::terminal::{self, count};
use crate::types::{MapName, Types, Use};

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
    map: MapName,
    #[command(flatten)]
    types: Types,
}

impl Del {
    pub fn run(self) -> Result {
        let (source, map) = (
            self.keys.as_deref().map(Source::open).transpose()?,
            self.map.selector(),
        );
        let options = Options::new().create(false);
        let remove = |all: &mut Transaction<'_>, key: &[u8]| Ok(all.put(&map, key, None, NEVER)?);
        let types = |all: &Transaction<'_>| {
            InMap(all, &map).count()?;
            (self.types).for_map(
                self.map.among(all.maps()?).as_ref(),
                Use::Read,
                [self.hex, true],
            )
        };
        let Some(source) = source else {
            let absent = self.writer.change(options, |all| {
                let (text, types) = (self.key.as_deref().unwrap_or_default(), types(all)?);
                let key = input::argument(text, self.hex, types.key())?;
                Ok((!remove(all, &key)?).then(|| types.key_text(&key)))
            })?;
            return absent.map_or(Ok(()), |key| Err(not_found(&self.writer.path, &key)));
        };
        let name = source.name.clone();
        let known = |all: &Transaction<'_>, count| {
            InMap(all, &map)
                .keys()
                .take(count)
                .flatten()
                .map(Vec::from)
                .collect()
        };
        let (list, removed) = self.writer.change(options, |all| {
            let list = KeyList::new(types(all)?.key());
            let removed =
                list.remove_each(source, (self.encoding, self.hex), all, known, remove)?;
            Ok((list, removed))
        })?;
        list.explain(&name);
        terminal::summary(&format!("removed {}", count(removed, "key")));
        Ok(())
    }
}
