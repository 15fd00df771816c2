//! An open index of any kind, and the lookups that differ by kind.

use crate::batch::{self, Answer, Probe, Steps};
use crate::error::Error;
use crate::frozen::{Frozen, Value};
use crate::live::Snapshot;
use crate::shards::Shards;

#[derive(Clone, Copy)]
pub enum Source<'a> {
    Frozen(&'a Frozen),
    Live(&'a Snapshot),
    Sharded(&'a Shards),
}

impl<'a> Source<'a> {
    /// Refuses an index whose values cannot be lent from its map. It goes by how the index was
    /// built, not by the value, so that a program does not pass on small data and fail on large.
    #[inline(always)]
    pub fn check_lends(self) -> Result<(), Box<Error>> {
        #[cold]
        fn refusal(path: &std::path::Path) -> Box<Error> {
            Box::new(Error::Compressed { path: path.into() })
        }
        match self {
            Self::Frozen(file) if file.header.compressed => Err(refusal(file.path())),
            Self::Sharded(shards) if shards.compressed => Err(refusal(shards.dir())),
            _ => Ok(()),
        }
    }

    #[inline(always)]
    pub fn get(self, key: &[u8]) -> Answer<'a> {
        self.check_lends()?;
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

    /// Appends what [`get`](Self::get) gives for at most [`BATCH`](batch::BATCH) keys.
    #[inline(always)]
    pub fn get_batch(self, keys: &[impl AsRef<[u8]>], answers: &mut Vec<Answer<'a>>) {
        if self.check_lends().is_err() {
            return answers.extend(keys.iter().map(|_| self.check_lends().map(|()| None)));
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

#[inline(always)]
fn finish_plain<'a>(index: impl Steps<'a>, key: &[u8], probe: &Probe) -> Answer<'a, Value<'a>> {
    Ok(index.finish(key, probe)?.map(Value::plain))
}
