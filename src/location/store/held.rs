//! The copies of a version's shards that a reader has mapped.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::version::Version;
use crate::Reader;
use crate::base::error::Result;
use crate::base::progress::Watcher;
use crate::frozen::header::BLOCK;
use crate::frozen::{Dictionary, Frozen};
use crate::lookup::source::{Any, Opened};
use crate::shards::{Shard, Shards};

/// A reader and the shards that it maps. It only grows; to let go, it is dropped.
pub struct Held {
    /// Unset for a single file until that is mapped.
    reader: OnceLock<Reader>,
    /// The one that the shards share.
    pub dictionary: OnceLock<Dictionary>,
    pub bytes: AtomicU64,
    /// For each shard, the keys that were checked one by one.
    asked: Box<[AtomicU64]>,
    /// Whether all shards are mapped and checked.
    is_whole: AtomicBool,
}

impl Held {
    pub fn new(version: &Version) -> Arc<Self> {
        let reader = OnceLock::new();
        if version.is_sharded() {
            let shards = Shards::new(version.manifest.clone(), version.place.label(""));
            reader.get_or_init(|| Reader::of_shards(shards));
        }
        Arc::new(Self {
            reader,
            dictionary: OnceLock::new(),
            bytes: 0.into(),
            asked: (0..version.count()).map(|_| 0.into()).collect(),
            is_whole: false.into(),
        })
    }

    pub fn reader(&self) -> Option<&Reader> {
        self.reader.get()
    }

    /// A shard's base and its delta, if it is mapped.
    pub fn files(&self, n: usize) -> impl Iterator<Item = &Frozen> {
        let (file, shard) = match self.reader().map(Reader::source) {
            Some(Any::Frozen(file)) => (Some(file), None),
            Some(Any::Sharded(shards)) => (None, shards.opened(n)),
            _ => (None, None),
        };
        file.into_iter()
            .chain(shard.into_iter().flat_map(Shard::files))
    }

    pub fn has(&self, n: usize) -> bool {
        self.files(n).next().is_some()
    }

    /// The reader, if all shards are mapped and checked.
    pub fn whole(&self) -> Option<&Reader> {
        let is_checked = |n| self.has(n) && self.files(n).all(Frozen::is_checked);
        if !self.is_whole.load(Relaxed) && !(0..self.asked.len()).all(is_checked) {
            return None;
        }
        self.is_whole.store(true, Relaxed);
        self.reader()
    }

    pub fn attach(&self, n: usize, shard: Shard) {
        (self.bytes).fetch_add(shard.files().map(|it| it.header.size()).sum(), Relaxed);
        match self.reader().map(Reader::source) {
            Some(Any::Sharded(shards)) => shards.attach(n, shard),
            _ => drop(self.reader.set(reader_of(shard.base))),
        }
    }

    /// Checks all that the keys will read in their shard, so that damage shows while it can
    /// still be mended.
    pub fn check(&self, n: usize, keys: &[&[u8]], watcher: &Watcher) -> Result<()> {
        let (Some(reader), false) = (self.reader(), self.files(n).all(Frozen::is_checked)) else {
            return Ok(());
        };
        let asked = self.asked[n].fetch_add(keys.len() as u64, Relaxed) + keys.len() as u64;
        if self
            .files(n)
            .all(|file| asked > file.header.size() / BLOCK as u64)
        {
            return self.files(n).try_for_each(|file| file.preload(watcher));
        }
        let mut buffer = Vec::new();
        for first in reader.find_many(keys) {
            for value in first?.into_iter().flat_map(|it| it.onward()) {
                value?.read(&mut buffer)?;
            }
        }
        Ok(())
    }
}

pub fn reader_of(file: Frozen) -> Reader {
    let path = file.path().into();
    Reader::of(Opened::Frozen(Arc::new(file)), path)
}
