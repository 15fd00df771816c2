use std::ffi::OsString;
use std::time::Duration;

use clap::Args;
use hidx::Options;
use hidx::parts::{Edit, clock};

use super::get::not_found;
use super::writer::{Writer, parse_ttl};
use crate::process::failure::Result;
use crate::types::{MapName, Types, Use};
use crate::{input, lookup, output};

/// Print when a key expires; or move its deadline, or take it away
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx expire app.hidx --map sessions 4f1c
  hidx expire app.hidx --map sessions 4f1c --ttl 2h
  hidx expire app.hidx --map sessions 4f1c --never")]
pub struct Expire {
    #[command(flatten)]
    writer: Writer,
    /// The key, taken literally
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Have it expire after this time from now, such as 90s, 10m or 7d
    #[arg(long, value_name = "TIME", value_parser = parse_ttl)]
    ttl: Option<Duration>,
    /// Have it stay
    #[arg(long, conflicts_with = "ttl")]
    never: bool,
    /// The key is hexadecimal
    #[arg(long)]
    hex: bool,
    #[command(flatten)]
    map: MapName,
    #[command(flatten)]
    types: Types,
}

impl Expire {
    pub fn run(self) -> Result {
        let (index, info) = lookup::At::default().open_map(&self.writer.path, false, &self.map)?;
        let types = self
            .types
            .for_map(Some(&info), Use::Read, [self.hex, true])?;
        let key = input::argument(&self.key, self.hex, types.key())?;
        let absent = || not_found(&self.writer.path, &types.key_text(&key));
        if self.ttl.is_none() && !self.never {
            let deadline = index
                .fetch([&key[..]])?
                .deadline(&key)?
                .ok_or_else(absent)?;
            let text = deadline.map_or("never".into(), |it| {
                humantime::format_rfc3339_millis(it).to_string()
            });
            return output::print((text + "\n").as_bytes());
        }
        let moved = self.writer.change(Options::new().create(false), |all| {
            let deadline = self.ttl.map_or(clock::NEVER, clock::deadline_after);
            Ok(all.move_deadline(&self.map.selector(), &key, deadline)?)
        })?;
        moved.then_some(()).ok_or_else(absent)
    }
}
