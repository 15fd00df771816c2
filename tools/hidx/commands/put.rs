use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::Args;
use hidx::parts::Edit;
use hidx::{MAX_VALUE_LEN, Options};

use super::writer::{Placing, Writer};
use crate::formats::literal::quote;
use crate::input::{self, Source};
use crate::process::failure::{Code, Failure, Result};
use crate::process::terminal;
use crate::types::{Types, Use};

/// Add or replace one record in a live index, creating it
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx put words.hidx apple 'a fruit'
  hidx put photos.hidx cat < cat.jpg
  hidx put app.hidx --map sessions 4f1c 7 --ttl 1h
  hidx put ids.hidx --hex 00ff 0a0b
  hidx put users.hidx 7 '{\"name\": \"Ada\"}' --key-type u64 --value-type msgpack")]
pub struct Put {
    #[command(flatten)]
    writer: Writer,
    /// The key, taken literally
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// The value; `-` takes the exact bytes of standard input
    #[arg(allow_negative_numbers = true, default_value = "-")]
    value: OsString,
    /// The KEY and VALUE arguments are hexadecimal
    #[arg(long)]
    hex: bool,
    #[command(flatten)]
    placing: Placing,
    #[command(flatten)]
    types: Types,
}

impl Put {
    pub fn run(self) -> Result {
        let piped = (self.value == "-").then(read_value).transpose()?;
        let emptied = self.writer.change(Options::new(), |all| {
            let info = self.placing.map.among(all.maps()?);
            let types = self
                .types
                .for_map(info.as_ref(), Use::Write, [self.hex; 2])?;
            let key = input::argument(&self.key, self.hex, types.key())?;
            let value = match piped {
                Some(bytes) if types.value().is_bytes() => types
                    .value()
                    .check(&bytes)
                    .map_err(Failure::usage)
                    .map(|()| bytes)?,
                Some(text) => input::argument(OsStr::from_bytes(&text), false, types.value())?,
                None => input::argument(&self.value, self.hex, types.value())?,
            };
            let map = self.placing.open(all, &self.types)?;
            let nothing_came = self.value == "-" && value.is_empty();
            let emptied = nothing_came && matches!(all.old(&map, &key), Ok(Some(([_, ..], _))));
            all.put(&map, &key, Some(&value), self.placing.deadline())?;
            Ok(emptied.then(|| types.key_text(&key)))
        })?;
        // An empty value is a value like any other, but a failed pipe gives one too.
        if let Some(key) = emptied {
            terminal::warn(&format!(
                "standard input was empty, so the value of {} is now empty",
                quote(&key)
            ));
        }
        Ok(())
    }
}

fn read_value() -> Result<Vec<u8>> {
    let mut value = Vec::new();
    let mut source = Source::open(Path::new("-"))?.take(MAX_VALUE_LEN as u64 + 1);
    match source.read_to_end(&mut value) {
        Ok(0..=MAX_VALUE_LEN) => Ok(value),
        Ok(_) => {
            let message = "standard input: the value is over the limit of 1 GiB; split it";
            Err(Failure::new(Code::BadInput, message))
        }
        Err(error) => Err(Failure::of_io("standard input", error)),
    }
}
