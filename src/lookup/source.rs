//! An open index of any kind, and all that differs by kind.

use std::path::Path;
use std::sync::Arc;

use super::iter::Records;
use super::scope::Scope;
use crate::base::error::{Error, Result};
use crate::base::header;
use crate::base::maps::{MapInfo, Selector, Spec};
use crate::base::metadata::Metadata;
use crate::base::progress::{Phase, Watcher};
use crate::base::stats::{Kind, Stats};
use crate::base::view::View;
use crate::disk::clock::NEVER;
use crate::disk::mode_of_copy;
use crate::frozen::Frozen;
use crate::frozen::header::Role;
use crate::frozen::maps::{LazyMaps, Maps, Tag};
use crate::live::Snapshot;
use crate::shards::Shards;

#[derive(Clone, Copy)]
pub enum Any<F, L, S> {
    Frozen(F),
    Live(L),
    Sharded(S),
}

/// As a reader holds it.
pub type Opened = Any<Arc<Frozen>, Arc<Snapshot>, Arc<Shards>>;
/// Borrowed from a reader or a writer.
pub type Source<'a> = Any<&'a Frozen, &'a Snapshot, &'a Shards>;

impl Opened {
    /// Errors call the bytes `path`.
    pub fn of(bytes: View, path: &Path) -> Result<Self> {
        let found = match header::decode(bytes.for_lookup(), path, 0)?.kind {
            Kind::Live => "a live index, which needs a file; freeze it",
            kind => {
                let file = (kind == Kind::Frozen).then(|| Frozen::of(bytes, path));
                match file.transpose()?.filter(|it| it.header.role == Role::Whole) {
                    Some(file) => return Ok(Self::Frozen(file.into())),
                    None => "only a part of a sharded index; freeze that into one file",
                }
            }
        };
        Err(Error::invalid(format!("the bytes are {found}")))
    }

    pub fn preload(&mut self, watcher: &Watcher) -> Result<()> {
        match self {
            Self::Frozen(file) => file.preload(watcher),
            Self::Live(snapshot) => Arc::make_mut(snapshot).preload(watcher),
            Self::Sharded(shards) => shards.preload(watcher),
        }
    }

    #[inline(always)]
    pub fn source(&self) -> Source<'_> {
        match self {
            Self::Frozen(file) => Any::Frozen(file),
            Self::Live(snapshot) => Any::Live(snapshot),
            Self::Sharded(shards) => Any::Sharded(shards),
        }
    }
}

impl<'a> Source<'a> {
    /// Returns the warnings, which only a live file can have.
    pub fn verify(self, watcher: &Watcher) -> Result<Vec<String>> {
        match self {
            Self::Frozen(file) => file.verify(watcher, |_| true)?,
            Self::Live(snapshot) => return snapshot.verify(watcher),
            Self::Sharded(shards) => shards.verify(watcher)?,
        }
        self.verify_maps(watcher).map(|()| Vec::new())
    }

    /// Checks that each record is of a map, in their order, and that the counts agree.
    fn verify_maps(self, watcher: &Watcher) -> Result<()> {
        let maps = self.frozen_maps().map_err(|error| *error)?;
        let Some(maps) = maps.filter(|it| !it.parts.is_empty()) else {
            return Ok(());
        };
        let wrong = || {
            Error::corrupt(
                self.path(),
                0,
                "the list of maps disagrees with the records",
            )
        };
        let (mut found, mut last) = (vec![[0; 2]; maps.parts.len()], (0, 0));
        let mut records = Records::stored(self);
        while let Some((stored, value)) = records.next().transpose()? {
            let (tag, key) = Tag::split(stored).ok_or_else(wrong)?;
            let place = (records.shard(), tag.place());
            if maps.parts.get(tag.place()).is_none_or(|it| it.tag != tag) || place < last {
                return Err(wrong());
            }
            let value = match tag.is_timed() {
                true => value.split_deadline().map_err(|error| *error)?.0,
                false => value,
            };
            let [keys, data] = &mut found[tag.place()];
            (*keys, *data, last) = (*keys + 1, *data + (key.len() + value.len()?) as u64, place);
            watcher.tick(*keys, Phase::Check, 1, 1)?;
        }
        let listed = maps.parts.iter().map(|it| [it.keys, it.data_bytes]);
        listed.eq(found).then_some(()).ok_or_else(wrong)
    }

    pub fn stats(self) -> Stats {
        match self {
            Self::Frozen(file) => file.header.stats(),
            Self::Live(snapshot) => snapshot.stats(),
            Self::Sharded(shards) => shards.manifest.stats(),
        }
    }

    pub fn metadata(self) -> Result<Metadata> {
        match self {
            Self::Frozen(file) => file.metadata(),
            Self::Live(_) => Ok(Metadata::new()),
            Self::Sharded(shards) => shards.metadata(),
        }
    }

    pub fn path(self) -> &'a Path {
        match self {
            Self::Frozen(file) => file.path(),
            Self::Live(snapshot) => snapshot.file().path(),
            Self::Sharded(shards) => shards.dir(),
        }
    }

    /// That of a copy, which is to be no more open to others than this.
    pub fn mode(self) -> u32 {
        mode_of_copy(&Shards::entry_point(self.path()))
    }

    /// What the metadata says of maps, if it says anything.
    #[inline(always)]
    pub fn frozen_maps(self) -> Result<Option<&'a Maps>, Box<Error>> {
        let maps = match self {
            Self::Frozen(file) => &file.maps,
            Self::Live(_) => return Ok(None),
            Self::Sharded(shards) => &shards.maps,
        };
        match maps.flags {
            0 => Ok(None),
            _ => maps.at_hand().map_or_else(|| self.load(maps), Ok).map(Some),
        }
    }

    #[cold]
    fn load(self, maps: &'a LazyMaps) -> Result<&'a Maps, Box<Error>> {
        Ok(maps.load(self.metadata()?, self.path())?)
    }

    /// All maps by name, and so the unnamed one first.
    pub fn maps(self) -> Result<Vec<MapInfo>> {
        let Stats {
            keys, data_bytes, ..
        } = self.stats();
        let mut maps = match (self, self.frozen_maps().map_err(|error| *error)?) {
            (Self::Live(snapshot), _) => snapshot.maps(),
            (_, Some(maps)) => maps.list([keys, data_bytes]),
            (_, None) => vec![Spec::default().info(keys, data_bytes)],
        };
        maps.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(maps)
    }

    /// Whether any key may have a deadline.
    pub fn may_have_deadlines(self, map: &Selector) -> Result<bool> {
        Ok(match self.scope(map).map_err(|error| *error)? {
            Scope::Live(map) => map.tally().soonest != NEVER,
            Scope::All(_) => false,
            Scope::Part(_, part) => part.tag.is_timed(),
        })
    }
}
