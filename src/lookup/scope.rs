//! One map of an open index: what lookups and scans are made in.

use std::path::Path;

use super::source::{Any, Source};
use crate::base::error::{Error, Result};
use crate::base::maps::Selector;
use crate::disk::batch::{self, Answer, Quick, Steps};
use crate::disk::clock::NEVER;
use crate::frozen::maps::Part;
use crate::frozen::tagged::Tagged;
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
            return (map.name.is_none().then_some(Scope::All(stored)))
                .ok_or_else(|| map.missing(self.path()));
        };
        let keys = |place: usize| maps.parts.get(place).map_or(0, |it| it.keys);
        let place = (map.find_again(&maps.specs))
            .map_or_else(|| map.find(&maps.specs, keys, self.path()), Ok)?;
        Ok(match maps.parts.get(place as usize) {
            Some(part) => Scope::Part(stored, part),
            None => Scope::All(stored),
        })
    }

    /// [`Scope::get`] in as few instructions as can be, for inlining into a caller's loop. The
    /// number of a live map may be `known`.
    #[inline(always)]
    pub fn get_quickly(self, map: &Selector, known: Option<u32>, key: &[u8]) -> Quick<&'a [u8]> {
        match self {
            Any::Live(snapshot) => match known.or_else(|| snapshot.number_quickly(map)) {
                Some(id) => snapshot.map(id).get_quickly(key),
                None => Quick::Unsure,
            },
            Any::Frozen(file) if file.header.compressed => Quick::Unsure,
            Any::Frozen(file) if file.maps.is_all(map) => match file.find_quickly(key) {
                Quick::Found(value) => Quick::Found(value.stored()),
                Quick::Absent => Quick::Absent,
                Quick::Unsure => Quick::Unsure,
            },
            Any::Frozen(file) => get_tagged(file, map, key),
            Any::Sharded(_) => Quick::Unsure,
        }
    }

    /// The rest of that.
    #[inline(never)]
    pub fn get(self, map: &Selector, key: &[u8]) -> Answer<'a> {
        self.scope(map)?.get(key)
    }

    /// The same pair for [`Scope::find`].
    #[inline(always)]
    pub fn find_quickly(self, map: &Selector, key: &[u8]) -> Quick<Value<'a>> {
        match self {
            Any::Frozen(file) if file.maps.is_all(map) => file.find_quickly(key),
            Any::Live(_) => match self.get_quickly(map, None, key) {
                Quick::Found(value) => Quick::Found(Value::plain(value)),
                Quick::Absent => Quick::Absent,
                Quick::Unsure => Quick::Unsure,
            },
            _ => Quick::Unsure,
        }
    }

    #[inline(never)]
    pub fn find(self, map: &Selector, key: &[u8]) -> Answer<'a, Value<'a>> {
        self.scope(map)?.find(key)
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

impl<'a> Scope<'a> {
    pub fn len(self) -> u64 {
        match self {
            Self::Live(map) => map.len(),
            Self::All(Stored::File(file)) => file.header.keys,
            Self::All(Stored::Shards(shards)) => shards.manifest.keys(),
            // Programs size their lists by it, and the metadata may say anything.
            Self::Part(stored, part) => part.keys.min(Self::All(stored).len()),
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
            Self::Part(Stored::File(file), part) => Tagged(file, part.tag).entry(key),
            Self::Part(Stored::Shards(shards), part) => {
                let shard = shards.manifest.plan.shard_after(part.tag.0, key);
                Tagged(shards.shard(shard as usize)?.base(), part.tag).entry(key)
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
            Self::Part(Stored::File(file), part) => {
                batch::run(Tagged(file, part.tag), keys, answers, Steps::finish)
            }
            Self::Part(..) => answers.extend(keys.iter().map(|key| self.get(key.as_ref()))),
        }
    }

    /// The same for [`find`](Self::find).
    #[inline(always)]
    pub fn find_batch(self, keys: &[impl AsRef<[u8]>], answers: &mut Vec<Answer<'a, Value<'a>>>) {
        match self {
            Self::Live(map) => batch::run(map, keys, answers, finish_plain),
            Self::All(stored) => stored.find_batch(keys, answers),
            Self::Part(Stored::File(file), part) => {
                batch::run(Tagged(file, part.tag), keys, answers, Tagged::finish_find)
            }
            Self::Part(..) => answers.extend(keys.iter().map(|key| self.find(key.as_ref()))),
        }
    }
}

#[inline(never)]
fn get_tagged<'a>(file: &'a Frozen, map: &Selector, key: &[u8]) -> Quick<&'a [u8]> {
    let part =
        (file.maps.at_hand()).and_then(|it| it.parts.get(map.find_again(&it.specs)? as usize));
    let Some(part) = part else {
        return Quick::Unsure;
    };
    match Tagged(file, part.tag).entry(key) {
        Ok(found) => found.map(|it| it.0.stored()).into(),
        Err(_) => Quick::Unsure,
    }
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
