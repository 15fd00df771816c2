//! The JSON Lines that `dump` writes and `load` reads for an index with maps, types or deadlines.
//!
//! ```text
//! {"hidx":1,"maps":[{"name":"users","key_type":"u64","value_type":"string","max_bytes":null}]}
//! {"key":7,"value":"Ada","map":"users","expires":"2030-01-01T00:00:00.000Z"}
//! {"end":1}
//! ```

use std::borrow::Cow;
use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chrono::{DateTime, FixedOffset};
use hidx::parts::{Change, Edit, Selector, clock, entries};
use hidx::{MapInfo, Transaction};
use serde_json::{Value, json};

use crate::formats::json_object::{Object, contents};
use crate::formats::{self, Decoded, Scanner, bad, jsonl};
use crate::lookup::Index;
use crate::output::{self, WRITE_BYTES};
use crate::process::failure::{Failure, Result};
use crate::process::terminal;
use crate::types::{Type, Types};

/// Prints these `maps` of `index`.
pub fn dump(index: &Index, maps: &[MapInfo]) -> Result {
    let spec = |it: &MapInfo| json!({"name": it.name, "key_type": it.key_type, "value_type": it.value_type, "max_bytes": it.max_bytes});
    let (mut out, mut records) = (jsonl::BACKUP.to_vec(), 0);
    out.extend(b"1,\"maps\":");
    jsonl::write_json(&mut out, &Value::from_iter(maps.iter().map(spec)));
    out.extend(b"}\n");
    // At once, so that `load` takes a dump that fails early for one that is cut short.
    output::print(&std::mem::take(&mut out))?;
    let (mut buffer, mut scratch) = (Vec::new(), Default::default());
    let total = maps.iter().map(|it| it.keys).sum();
    for map in maps {
        let types = Types::recorded([&map.key_type, &map.value_type].map(Option::as_deref));
        for reader in
            hidx::parts::select(index.clone(), &Selector::new(&map.name, [""; 2]))?.shards()
        {
            for entry in entries(&reader?) {
                let (key, value, deadline) = entry?;
                write_field(&mut out, "{\"key", types.key(), key, &mut scratch);
                write_field(
                    &mut out,
                    ",\"value",
                    types.value(),
                    value.read(&mut buffer)?,
                    &mut scratch,
                );
                if !map.name.is_empty() {
                    out.extend(b",\"map\":");
                    jsonl::write_json(&mut out, &map.name);
                }
                if let Some(time) = clock::time_of(deadline) {
                    out.extend(
                        format!(
                            ",\"expires\":\"{}\"",
                            humantime::format_rfc3339_millis(time)
                        )
                        .bytes(),
                    );
                }
                out.extend(b"}\n");
                records += 1;
                if out.len() >= WRITE_BYTES {
                    output::print(&out)?;
                    out.clear();
                    terminal::progress("writing", records, Some(total));
                }
            }
        }
    }
    // Without it, a dump that has failed cannot pass for a whole one.
    out.extend(format!("{{\"end\":{records}}}\n").bytes());
    output::print(&out)
}

/// As text only if that gives the same bytes back.
fn write_field(
    out: &mut Vec<u8>,
    opening: &str,
    kind: &Type,
    stored: &[u8],
    [text, back]: &mut [Vec<u8>; 2],
) {
    let shown = kind
        .show(stored, text)
        .ok()
        .filter(|_| kind.read(text, back).is_ok() && back == stored);
    out.extend(opening.bytes());
    match (shown, str::from_utf8(text)) {
        (Some(true), _) => out.extend(b"\":".iter().chain(&*text)),
        (Some(false), Ok(text)) if text.len() <= jsonl::MAX_STRING => {
            out.extend(b"\":");
            jsonl::write_json(out, text);
        }
        _ => {
            let fits = kind.show(stored, text).is_ok();
            out.extend(if fits { "_base64\":" } else { "_unfit\":" }.bytes());
            jsonl::write_base64(out, stored);
        }
    }
}

fn read_field(object: &Object<'_>, name: &str, kind: &Type, stored: &mut Vec<u8>) -> Decoded<()> {
    // What did not fit its type in the index is restored all the same.
    for (suffix, must_fit) in [("base64", true), ("unfit", false)] {
        if let Some(json) = object.find(&format!("{name}_{suffix}"))? {
            *stored = (STANDARD.decode(contents(json)?))
                .map_err(|_| format!("{name}_{suffix} is not base64"))?;
            return if must_fit { kind.check(stored) } else { Ok(()) };
        }
    }
    let json = object.require(name)?;
    kind.read(
        &if kind.is_json() {
            Cow::from(json)
        } else {
            contents(json)?
        },
        stored,
    )
}

fn text_of(object: &Object<'_>, name: &str) -> Decoded<Option<String>> {
    let text = |json| serde_json::from_slice(json).map_err(|_| format!("{name} is not a string"));
    object.find(name)?.map_or(Ok(None), text)
}

fn deadline_at(time: &str) -> Decoded<u64> {
    let wrong = |_| "expires is no time with a zone, such as 2030-01-01T12:00:00Z";
    let time: DateTime<FixedOffset> = time.parse().map_err(wrong)?;
    let since = Duration::from_millis(time.timestamp_millis().max(0) as u64);
    Ok(clock::deadline_at(SystemTime::UNIX_EPOCH + since))
}

pub struct Load<'a> {
    /// The input's.
    pub name: &'a str,
    /// The one map to take, or where the only one goes.
    pub only: Option<&'a str>,
    /// For the keys that have none.
    pub deadline: u64,
}

/// A map of the dump, with where it goes, if anywhere.
type Maps = HashMap<String, Option<(Selector, Types)>>;

impl Load<'_> {
    fn failure(&self, error: formats::ReadError) -> Failure {
        Failure::of_input(self.name, 0, error)
    }

    fn make_maps(&self, header: &[u8], all: &mut Transaction<'_>) -> Result<Maps> {
        let wrong = |cause: &str| self.failure(bad(1, cause));
        let header: Value = serde_json::from_slice(header).map_err(|it| wrong(&it.to_string()))?;
        let listed = header["maps"].as_array().filter(|_| header["hidx"] == 1);
        let listed =
            listed.ok_or_else(|| wrong("this is not a dump of version 1; upgrade hidx"))?;
        let mut maps = Maps::new();
        for spec in listed {
            let name = spec["name"]
                .as_str()
                .ok_or_else(|| wrong("a map has no name"))?;
            let target = match self.only {
                Some(only) if listed.len() > 1 && only != name => None,
                only => Some(only.unwrap_or(name)),
            };
            let types = [&spec["key_type"], &spec["value_type"]].map(Value::as_str);
            let mut open = |target| -> Result<_> {
                let map = Selector::new(target, types.map(Option::unwrap_or_default));
                all.change_map(&map, Change::Create)?;
                if let bound @ Some(_) = spec["max_bytes"].as_u64() {
                    all.change_map(&map, Change::Bound(bound))?;
                }
                // Bytes that were dumped without a type must fit the one that the map has.
                let own = all.maps()?.into_iter().find(|it| it.name == target);
                let has_none = |it: &MapInfo| it.key_type.is_none() && it.value_type.is_none();
                if types != [None; 2] && own.as_ref().is_some_and(has_none) {
                    return Err(Failure::usage(
                        "the dump has types, and the unnamed map has entries without; load it into \
                         another with --map, or first record them with `hidx map INDEX '' --retype`",
                    ));
                }
                Ok((map, Types::recorded(types).fitting(own.as_ref())))
            };
            maps.insert(name.into(), target.map(&mut open).transpose()?);
        }
        match self.only.filter(|_| maps.values().all(Option::is_none)) {
            Some(only) => Err(wrong(&format!(
                "the dump has no map {}",
                formats::literal::quote(only.as_bytes())
            ))),
            None => Ok(maps),
        }
    }

    pub fn run(&self, mut scanner: Scanner, all: &mut Transaction<'_>) -> Result {
        let (mut maps, mut records, mut end) = (None, 0u64, None);
        let [mut key, mut value] = [Vec::new(), Vec::new()];
        while let Some((line, text)) = scanner
            .next_line(jsonl::line_limit)
            .map_err(|it| self.failure(it))?
        {
            let (text, at) = (text.trim_ascii(), |cause: String| {
                self.failure(bad(line, cause))
            });
            let Some(maps) = &maps else {
                maps = Some(self.make_maps(text, all)?);
                continue;
            };
            if text.is_empty() {
                continue;
            } else if end.is_some() {
                return Err(at(
                    "this follows the end of the dump; load one dump at a time".into(),
                ));
            }
            let object = Object::parse(text).map_err(at)?;
            if let Some(count) = object.find("end").map_err(at)? {
                end = Some((
                    line,
                    serde_json::from_slice::<Option<u64>>(count).unwrap_or(Some(u64::MAX)),
                ));
                continue;
            }
            records += 1;
            let name = text_of(&object, "map").map_err(at)?.unwrap_or_default();
            let unlisted = || at("the first line does not list this record's map".into());
            let Some((map, types)) = maps.get(&name).ok_or_else(unlisted)? else {
                continue;
            };
            read_field(&object, "key", types.key(), &mut key).map_err(at)?;
            read_field(&object, "value", types.value(), &mut value).map_err(at)?;
            let time = text_of(&object, "expires").map_err(at)?;
            let deadline = time.map_or(Ok(self.deadline), |it| deadline_at(&it));
            all.put(map, &key, Some(&value), deadline.map_err(at)?)?;
        }
        match end {
            Some((_, count)) if count.is_none_or(|count| count == records) => Ok(()),
            Some((line, _)) => Err(self.failure(bad(line, format!(
                "the dump has {records} records, and ends with another number; if you have edited it, end it with {{\"end\":null}}"
            )))),
            None => Err(Failure::usage(format!("{}: the dump is cut short, as it has no last line {{\"end\":…}}", self.name))),
        }
    }
}
