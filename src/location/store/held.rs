//! The copies of a version's shards that a reader has mapped.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::published::Published;
use crate::base::error::Result;
use crate::base::maps::UNNAMED;
use crate::base::progress::Watcher;
use crate::frozen::header::BLOCK;
use crate::frozen::{Dictionary, Frozen};
use crate::location::Backend;
use crate::lookup::iter::FindMany;
use crate::lookup::source::{Any, Opened};
use crate::shards::{Shard, Shards};

/// The shards that are mapped. It only grows; to let go, it is dropped.
pub struct Held {
    /// Unset for a single file until that is mapped.
    opened: OnceLock<Opened>,
    /// The one that the shards share.
    pub dictionary: OnceLock<Dictionary>,
    pub bytes: AtomicU64,
    /// For each shard, the keys that were checked one by one.
    asked: Box<[AtomicU64]>,
    /// Whether all shards are mapped and checked.
    is_whole: AtomicBool,
}

impl Held {
    pub fn new(version: &Published) -> Arc<Self> {
        let opened = OnceLock::new();
        if version.is_sharded() {
            let shards = Shards::new(version.manifest.clone(), version.place.label(""));
            opened.get_or_init(|| Opened::Sharded(shards.into()));
        }
        Arc::new(Self {
            opened,
            dictionary: OnceLock::new(),
            bytes: 0.into(),
            asked: (0..version.count()).map(|_| 0.into()).collect(),
            is_whole: false.into(),
        })
    }

    pub fn opened(&self) -> Option<&Opened> {
        self.opened.get()
    }

    /// A shard's base and its deltas, if it is mapped.
    pub fn files(&self, n: usize) -> impl Iterator<Item = &Frozen> {
        let (file, shard) = match self.opened().map(Opened::source) {
            Some(Any::Frozen(file)) => (Some(file), None),
            Some(Any::Sharded(shards)) => (None, shards.opened(n)),
            _ => (None, None),
        };
        file.into_iter()
            .chain(shard.into_iter().flat_map(|it| &it.files))
    }

    pub fn has(&self, n: usize) -> bool {
        self.files(n).next().is_some()
    }

    /// All of it, if all shards are mapped and checked.
    pub fn whole(&self) -> Option<&Opened> {
        let is_checked = |n| self.has(n) && self.files(n).all(Frozen::is_checked);
        if !self.is_whole.load(Relaxed) && !(0..self.asked.len()).all(is_checked) {
            return None;
        }
        self.is_whole.store(true, Relaxed);
        self.opened()
    }

    pub fn attach(&self, n: usize, mut shard: Shard) {
        (self.bytes).fetch_add(shard.files.iter().map(|it| it.header.size()).sum(), Relaxed);
        match self.opened().map(Opened::source) {
            Some(Any::Sharded(shards)) => shards.attach(n, shard),
            _ => drop(
                self.opened
                    .set(Opened::Frozen(shard.files.remove(0).into())),
            ),
        }
    }

    /// Checks all that the keys will read in their shard, so that damage shows while it can
    /// still be mended.
    pub fn check(&self, n: usize, keys: &[&[u8]], watcher: &Watcher) -> Result<()> {
        let (Some(opened), false) = (self.opened(), self.files(n).all(Frozen::is_checked)) else {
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
        for first in FindMany::new(opened.source().scope(&UNNAMED), keys.iter()) {
            for value in first?.into_iter().flat_map(|it| it.onward()) {
                value?.read(&mut buffer)?;
            }
        }
        Ok(())
    }
}
