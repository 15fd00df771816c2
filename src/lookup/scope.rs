//! One map of an open index: what lookups and scans are made in.

use std::path::Path;

use super::source::{Any, Source};
use crate::base::clock::{NEVER, has_passed};
use crate::base::error::{Error, Result};
use crate::base::maps::Selector;
use crate::disk::batch::{self, Answer, Quick, Steps};
use crate::frozen::maps::{Part, Tag};
use crate::frozen::{Frozen, Value};
use crate::live;
use crate::shards::Shards;

/// All the records of an index that is not live.
#[derive(Clone, Copy)]
pub enum Stored<'a> {
    File(&'a Frozen),
    Shards(&'a Shards),
}

#[derive(Clone, Copy)]
pub enum Scope<'a> {
    Live(live::Map<'a>),
    /// The only map.
    All(Stored<'a>),
    Part(Stored<'a>, &'a Part),
}

impl<'a> Source<'a> {
    #[inline(always)]
    pub fn scope(self, map: &Selector) -> Result<Scope<'a>, Box<Error>> {
        let stored = match self {
            Any::Live(snapshot) => return snapshot.select(map).map(Scope::Live),
            Any::Frozen(file) => Stored::File(file),
            Any::Sharded(shards) => Stored::Shards(shards),
        };
        let Some(maps) = self.frozen_maps()? else {
            return match map.name.is_none() {
                true => Ok(Scope::All(stored)),
                false => Err(map.missing(self.path())),
            };
        };
        let keys = |place: usize| maps.parts.get(place).map_or(0, |it| it.keys);
        Ok(
            match maps.parts.get(map.find(&maps.specs, keys, || self.path())?) {
                Some(part) => Scope::Part(stored, part),
                None => Scope::All(stored),
            },
        )
    }
}

impl<'a> Stored<'a> {
    #[inline(always)]
    fn find(self, key: &[u8]) -> Answer<'a, Value<'a>> {
        match self {
            Self::File(file) => match file.find_quickly(key) {
                Quick::Found(value) => Ok(Some(value)),
                Quick::Absent => Ok(None),
                Quick::Unsure => file.find(key),
            },
            Self::Shards(shards) => shards.find(key),
        }
    }

    #[inline(always)]
    fn find_batch(self, keys: &[impl AsRef<[u8]>], answers: &mut Vec<Answer<'a, Value<'a>>>) {
        match self {
            Self::File(file) => match file.by_word() {
                Some(file) => batch::run(file, keys, answers, finish_plain),
                None => batch::run(file, keys, answers, Frozen::finish_find),
            },
            Self::Shards(shards) => batch::run(shards, keys, answers, Shards::finish_find),
        }
    }

    pub fn path(self) -> &'a Path {
        match self {
            Self::File(file) => file.path(),
            Self::Shards(shards) => shards.dir(),
        }
    }
}

/// A value of the map with this `tag` without its deadline, and that, unless it has passed.
#[inline(always)]
fn unless_expired(found: Option<Value<'_>>, tag: Tag) -> Answer<'_, (Value<'_>, u64)> {
    Ok(match found {
        Some(value) if tag.is_timed() => {
            Some(value.split_deadline()?).filter(|it| !has_passed(it.1))
        }
        found => found.map(|value| (value, NEVER)),
    })
}

impl<'a> Scope<'a> {
    pub fn len(self) -> u64 {
        match self {
            Self::Live(map) => map.len(),
            Self::All(Stored::File(file)) => file.header.keys,
            Self::All(Stored::Shards(shards)) => shards.manifest.keys(),
            Self::Part(_, part) => part.keys,
        }
    }

    /// Refuses an index whose values cannot be lent from the map. That goes by how it was built,
    /// not by the value, so that a program does not pass on small data and fail on large.
    #[inline(always)]
    pub fn check_lending(self) -> Result<(), Box<Error>> {
        let (Self::All(stored) | Self::Part(stored, _)) = self else {
            return Ok(());
        };
        match stored {
            Stored::File(file) if file.header.compressed => Err(refusal(stored)),
            Stored::Shards(shards) if shards.compressed => Err(refusal(stored)),
            _ => Ok(()),
        }
    }

    /// [`get`](Self::get) in as few instructions as can be, for inlining into a caller's loop.
    #[inline(always)]
    pub fn get_quickly(self, key: &[u8]) -> Quick<&'a [u8]> {
        match self {
            Self::All(Stored::File(file)) if !file.header.compressed => {
                match file.find_quickly(key) {
                    Quick::Found(value) => Quick::Found(value.stored()),
                    Quick::Absent => Quick::Absent,
                    Quick::Unsure => Quick::Unsure,
                }
            }
            Self::Live(map) => map.get_quickly(key),
            _ => Quick::Unsure,
        }
    }

    #[inline(always)]
    pub fn get(self, key: &[u8]) -> Answer<'a> {
        self.check_lending()?;
        match self {
            Self::Live(map) => map.get(key),
            Self::All(Stored::File(file)) => file.get(key),
            Self::All(Stored::Shards(shards)) => shards.get(key),
            Self::Part(..) => Ok(self.entry(key)?.map(|it| it.0.stored())),
        }
    }

    #[inline(always)]
    pub fn find(self, key: &[u8]) -> Answer<'a, Value<'a>> {
        match self {
            Self::Live(map) => Ok(map.get(key)?.map(Value::plain)),
            Self::All(stored) => stored.find(key),
            Self::Part(..) => Ok(self.entry(key)?.map(|it| it.0)),
        }
    }

    /// The key's value and its deadline.
    #[inline(never)]
    pub fn entry(self, key: &[u8]) -> Answer<'a, (Value<'a>, u64)> {
        match self {
            Self::Live(map) => {
                Ok((map.entry(key, map.hash(key))?).map(|it| (Value::plain(it.0), it.1)))
            }
            Self::All(stored) => Ok(stored.find(key)?.map(|value| (value, NEVER))),
            Self::Part(stored, part) => {
                unless_expired(part.tag.with(key, |it| stored.find(it))?, part.tag)
            }
        }
    }

    /// Appends what [`get`](Self::get) gives for at most [`BATCH`](batch::BATCH) keys. The index
    /// must be one that lends.
    #[inline(always)]
    pub fn get_batch(self, keys: &[impl AsRef<[u8]>], answers: &mut Vec<Answer<'a>>) {
        match self {
            Self::Live(map) => batch::run(map, keys, answers, Steps::finish),
            Self::All(Stored::File(file)) => match file.by_word() {
                Some(file) => batch::run(file, keys, answers, Steps::finish),
                None => batch::run(file, keys, answers, Steps::finish),
            },
            Self::All(Stored::Shards(shards)) => batch::run(shards, keys, answers, Steps::finish),
            Self::Part(stored, part) => {
                let found = find_tagged(stored, part.tag, &mut keys.iter().map(AsRef::as_ref));
                answers.extend(found.into_iter().map(|it| Ok(it?.map(Value::stored))));
            }
        }
    }

    /// The same for [`find`](Self::find).
    #[inline(always)]
    pub fn find_batch(self, keys: &[impl AsRef<[u8]>], answers: &mut Vec<Answer<'a, Value<'a>>>) {
        match self {
            Self::Live(map) => batch::run(map, keys, answers, finish_plain),
            Self::All(stored) => stored.find_batch(keys, answers),
            Self::Part(stored, part) => {
                answers.extend(find_tagged(
                    stored,
                    part.tag,
                    &mut keys.iter().map(AsRef::as_ref),
                ));
            }
        }
    }
}

fn find_tagged<'a>(
    stored: Stored<'a>,
    tag: Tag,
    keys: &mut dyn ExactSizeIterator<Item = &[u8]>,
) -> Vec<Answer<'a, Value<'a>>> {
    let (mut bytes, mut answers) = (
        Vec::with_capacity(32 * keys.len()),
        Vec::with_capacity(keys.len()),
    );
    let places = Vec::from_iter(keys.map(|key| {
        let start = bytes.len();
        bytes.extend(tag.0.to_le_bytes());
        bytes.extend_from_slice(key);
        start..bytes.len()
    }));
    stored.find_batch(
        &Vec::from_iter(places.into_iter().map(|it| &bytes[it])),
        &mut answers,
    );
    let present = |found: Answer<'a, _>| Ok(unless_expired(found?, tag)?.map(|it| it.0));
    answers.into_iter().map(present).collect()
}

#[cold]
fn refusal(stored: Stored<'_>) -> Box<Error> {
    let path = stored.path().into();
    Error::Compressed { path }.into()
}

#[inline(always)]
fn finish_plain<'a, S: Steps<'a>>(index: S, key: &[u8], probe: &S::Probe) -> Answer<'a, Value<'a>> {
    Ok(index.finish(key, probe)?.map(Value::plain))
}
