//! An open index of any kind, and all that differs by kind.

use std::path::Path;
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::header;
use crate::base::metadata::Metadata;
use crate::base::progress::Watcher;
use crate::base::stats::{Kind, Stats};
use crate::base::view::View;
use crate::disk::batch::{self, Answer, Quick, Steps};
use crate::frozen::header::Role;
use crate::frozen::{Frozen, Value};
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
            Self::Frozen(file) => file.verify(watcher, |_| true).map(|()| Vec::new()),
            Self::Live(snapshot) => snapshot.verify(watcher),
            Self::Sharded(shards) => shards.verify(watcher).map(|()| Vec::new()),
        }
    }

    pub fn keys(self) -> u64 {
        match self {
            Self::Frozen(file) => file.header.keys,
            Self::Live(snapshot) => snapshot.keys(),
            Self::Sharded(shards) => shards.manifest.keys(),
        }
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

    /// Its path, if its values cannot be lent from the map. That goes by how the index was built,
    /// not by the value, so that a program does not pass on small data and fail on large.
    #[inline(always)]
    pub fn compressed(self) -> Option<&'a Path> {
        match self {
            Self::Frozen(file) if file.header.compressed => Some(file.path()),
            Self::Sharded(shards) if shards.compressed => Some(shards.dir()),
            _ => None,
        }
    }

    /// [`get`](Self::get) in as few instructions as can be, for inlining into a caller's loop.
    #[inline(always)]
    pub fn get_quickly(self, key: &[u8]) -> Quick<&'a [u8]> {
        match self {
            Self::Frozen(file) if !file.header.compressed => match file.find_quickly(key) {
                Quick::Found(value) => Quick::Found(value.stored()),
                Quick::Absent => Quick::Absent,
                Quick::Unsure => Quick::Unsure,
            },
            Self::Live(snapshot) => snapshot.get_quickly(key),
            _ => Quick::Unsure,
        }
    }

    #[inline(always)]
    pub fn get(self, key: &[u8]) -> Answer<'a> {
        if let Some(path) = self.compressed() {
            return refuse(path);
        }
        match self {
            Self::Frozen(file) => file.get(key),
            Self::Live(snapshot) => snapshot.get(key),
            Self::Sharded(shards) => shards.get(key),
        }
    }

    #[inline(always)]
    pub fn find(self, key: &[u8]) -> Answer<'a, Value<'a>> {
        match self {
            Self::Frozen(file) => file.find(key),
            Self::Live(snapshot) => Ok(snapshot.get(key)?.map(Value::plain)),
            Self::Sharded(shards) => shards.find(key),
        }
    }

    /// [`find`](Self::find) with the short path of a frozen file inlined.
    #[inline(always)]
    pub fn find_any(self, key: &[u8]) -> Result<Option<Value<'a>>> {
        if let Self::Frozen(file) = self {
            match file.find_quickly(key) {
                Quick::Found(value) => return Ok(Some(value)),
                Quick::Absent => return Ok(None),
                Quick::Unsure => {}
            }
        }
        self.find(key).map_err(|error| *error)
    }

    /// Appends what [`get`](Self::get) gives for at most [`BATCH`](batch::BATCH) keys.
    #[inline(always)]
    pub fn get_batch(self, keys: &[impl AsRef<[u8]>], answers: &mut Vec<Answer<'a>>) {
        if let Some(path) = self.compressed() {
            return answers.extend(keys.iter().map(|_| refuse(path)));
        }
        match self {
            Self::Frozen(file) => match file.by_word() {
                Some(file) => batch::run(file, keys, answers, Steps::finish),
                None => batch::run(file, keys, answers, Steps::finish),
            },
            Self::Live(snapshot) => batch::run(snapshot, keys, answers, Steps::finish),
            Self::Sharded(shards) => batch::run(shards, keys, answers, Steps::finish),
        }
    }

    /// The same for [`find`](Self::find).
    #[inline(always)]
    pub fn find_batch(self, keys: &[impl AsRef<[u8]>], answers: &mut Vec<Answer<'a, Value<'a>>>) {
        match self {
            Self::Frozen(file) => match file.by_word() {
                Some(file) => batch::run(file, keys, answers, finish_plain),
                None => batch::run(file, keys, answers, Frozen::finish_find),
            },
            Self::Live(snapshot) => batch::run(snapshot, keys, answers, finish_plain),
            Self::Sharded(shards) => batch::run(shards, keys, answers, Shards::finish_find),
        }
    }
}

#[cold]
fn refuse<'a>(path: &Path) -> Answer<'a> {
    Err(Box::new(Error::Compressed { path: path.into() }))
}

#[inline(always)]
fn finish_plain<'a, S: Steps<'a>>(index: S, key: &[u8], probe: &S::Probe) -> Answer<'a, Value<'a>> {
    Ok(index.finish(key, probe)?.map(Value::plain))
}
