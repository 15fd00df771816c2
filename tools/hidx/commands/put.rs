use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::Args;
use hidx::{MAX_VALUE_LEN, Options};

use super::writer::Writer;
use crate::formats::literal::quote;
use crate::input::{self, Source};
use crate::process::failure::{Code, Failure, Result};
use crate::process::terminal;
use crate::types::Types;

/// Add or replace one record in a live index, creating it
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx put words.hidx apple 'a fruit'
  hidx put photos.hidx cat < cat.jpg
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
    types: Types,
}

impl Put {
    pub fn run(self) -> Result {
        let key = input::argument(&self.key, self.hex, self.types.key())?;
        let value = match self.value == "-" {
            true if self.types.value().is_bytes() => read_value()?,
            true => input::argument(OsStr::from_bytes(&read_value()?), false, self.types.value())?,
            false => input::argument(&self.value, self.hex, self.types.value())?,
        };
        let nothing_came = self.value == "-" && value.is_empty();
        let emptied = self.writer.change(Options::new(), |index| {
            let emptied = nothing_came && matches!(index.get(&key), Ok(Some([_, ..])));
            index.insert(&key, value)?;
            Ok(emptied)
        })?;
        // An empty value is a value like any other, but a failed pipe gives one too.
        if emptied {
            terminal::warn(&format!(
                "standard input was empty, so the value of {} is now empty",
                quote(&self.types.key_text(&key))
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
