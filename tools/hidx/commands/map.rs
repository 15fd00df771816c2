use std::path::Path;

use bytesize::ByteSize;
use clap::Args;
use hidx::parts::{Change, Edit, InMap, Selector};
use hidx::{MapInfo, Options, Transaction, codec::Raw};
use serde_json::{Value, json};

use super::writer::Writer;
use crate::process::failure::{Code, Failure, Result};
use crate::process::terminal::{self, count, field, show};
use crate::types::Types;
use crate::{lookup, output};

/// List the maps of an index; or make, change or remove one
///
/// With NAME and no other option, it makes that map unless it is there.
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx map app.hidx
  hidx map app.hidx users --key-type u64 --value-type msgpack
  hidx map app.hidx thumbnails --max-bytes 1GiB
  hidx map app.hidx sessions --clear")]
pub struct Map {
    #[command(flatten)]
    writer: Writer,
    /// The map; '' is the unnamed one
    name: Option<String>,
    /// Make it a cache of this size, in which the oldest entries make room; `none` ends that
    #[arg(long, value_name = "SIZE", requires = "name", value_parser = parse_bound)]
    max_bytes: Option<Bound>,
    /// Allow a bound that removes entries at once
    #[arg(long, requires = "max_bytes")]
    force: bool,
    /// Record the given types in place of its own, if all entries fit them
    #[arg(long, requires = "name")]
    retype: bool,
    /// Remove all its entries
    #[arg(long, requires = "name")]
    clear: bool,
    /// Give it this name
    #[arg(long, value_name = "NEW", requires = "name")]
    rename: Option<String>,
    /// Remove it, with all its entries
    #[arg(long, requires = "name", conflicts_with_all = ["max_bytes", "retype", "clear", "rename"])]
    remove: bool,
    /// Print the list as JSON
    #[arg(long, conflicts_with = "name")]
    json: bool,
    #[command(flatten)]
    types: Types,
    /// Only for the options that name it.
    #[arg(long, hide = true, exclusive = true)]
    hex: bool,
}

#[derive(Clone, Copy)]
struct Bound(Option<u64>);

fn parse_bound(text: &str) -> std::result::Result<Bound, String> {
    match text {
        "none" => Ok(Bound(None)),
        _ => text
            .parse()
            .map(|size: ByteSize| Bound(Some(size.as_u64()))),
    }
}

impl Map {
    pub fn run(self) -> Result {
        let Some(name) = &self.name else {
            return match self.types.are_given() {
                true => Err(Failure::usage("name the map that is to have these types")),
                false => list(&self.writer.path, self.json),
            };
        };
        let makes = !(self.retype || self.clear || self.remove || self.rename.is_some());
        let options = Options::new().create(makes);
        (self.writer).change(options, |all| self.change(all, name, makes))?;
        terminal::summary(&format!("{} has been changed", show(&self.writer.path)));
        Ok(())
    }

    fn change(&self, all: &mut Transaction<'_>, name: &str, makes: bool) -> Result {
        let any = Selector::new(name, [""; 2]);
        let found = all.maps()?.into_iter().find(|it| it.name == name);
        if self.remove && found.is_none() {
            let (path, name) = (show(&self.writer.path), field(name.as_bytes()));
            return Err(Failure::new(
                Code::NotFound,
                format!("{path} has no map \"{name}\""),
            ));
        } else if self.remove {
            return Ok(all.remove_map(name).map(drop)?);
        }
        if self.clear {
            all.empty(&any)?;
        }
        let given = self.types.names();
        if self.retype {
            if !self.types.are_given() {
                return Err(Failure::usage(
                    "--retype needs --key-type, --value-type or both",
                ));
            }
            let own = found.map_or([None, None], |it| [it.key_type, it.value_type]);
            let new = [0, 1].map(|side| {
                given[side]
                    .as_ref()
                    .or(own[side].as_ref())
                    .map_or("", String::as_str)
            });
            all.change_map(&Selector::new(name, new), Change::Retype)?;
            let mut text = Vec::new();
            for pair in all.map::<Raw, Raw>(name)?.iter() {
                let (key, value) = pair?;
                self.types.show_key(key, &mut text)?;
                self.types.show_value(key, value, &mut text)?;
            }
        } else if makes || found.is_some() {
            let types = given.each_ref().map(|it| it.as_deref().unwrap_or(""));
            all.change_map(&Selector::new(name, types), Change::Create)?;
            if name.is_empty()
                && found.is_some_and(|it| {
                    it.keys > 0 && it.key_type.is_none() && it.value_type.is_none()
                })
                && self.types.are_given()
            {
                return Err(Failure::usage(
                    "the unnamed map has entries; give --retype to record types for it",
                ));
            }
        }
        if let Some(Bound(bound)) = self.max_bytes {
            all.remove_expired()?;
            let before = InMap(&*all, &any).count()?;
            all.change_map(&any, Change::Bound(bound))?;
            let lost = before.saturating_sub(InMap(&*all, &any).count()?);
            if lost > 0 && !self.force {
                return Err(Failure::usage(format!(
                    "that bound would remove {lost} of the map's {before} entries; give a larger \
                     one, such as 1GiB, or add --force"
                )));
            }
        }
        Ok((self.rename.iter()).try_for_each(|new| all.rename_map(name, new))?)
    }
}

fn list(path: &Path, as_json: bool) -> Result {
    let maps = lookup::open(path)?.maps()?;
    terminal::clear_progress();
    match as_json {
        true => output::print_json(&json(&maps)),
        false => output::print(lines(&maps, "").as_bytes()),
    }
}

pub fn json(maps: &[MapInfo]) -> Value {
    let one = |it: &MapInfo| {
        json!({
            "name": it.name, "key_type": it.key_type, "value_type": it.value_type,
            "max_bytes": it.max_bytes, "keys": it.keys, "data_bytes": it.data_bytes,
        })
    };
    maps.iter().map(one).collect()
}

pub fn lines(maps: &[MapInfo], indent: &str) -> String {
    let line = |it: &MapInfo| {
        let name = if it.name.is_empty() {
            "(unnamed)".into()
        } else {
            field(it.name.as_bytes())
        };
        let [key, value] = [&it.key_type, &it.value_type]
            .map(|it| field(it.as_deref().unwrap_or("bytes").as_bytes()));
        let bound = it
            .max_bytes
            .map_or(String::new(), |it| format!(", at most {}", ByteSize(it)));
        let (keys, size) = (count(it.keys, "key"), ByteSize(it.data_bytes));
        format!("{indent}{name:15} {key} to {value}, {keys}, {size}{bound}\n")
    };
    maps.iter().map(line).collect()
}
