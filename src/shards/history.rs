//! The generations of a sharded index, as users see them.

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::contents::Contents;
use super::manifest::Manifest;
use crate::base::error::{Error, Result, shown};
use crate::base::stats::Stats;

/// One state of a sharded index, from [`history`](crate::history).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Generation {
    /// It counts up from 1, and is never used again in the same directory.
    pub number: u64,
    /// When it was published, by its writer's clock.
    pub time: SystemTime,
    /// What made it.
    pub origin: Origin,
    /// Its counts and sizes. Generations share files, so their sizes do not add up.
    pub stats: Stats,
    /// How many earlier generations the index was to [keep](crate::UpdateOptions::keep) from then on.
    pub keep: u32,
    /// And [for how long](crate::UpdateOptions::keep_for) after it was replaced each was to stay.
    pub keep_for: Duration,
}

/// What made a [`Generation`]. Each displays as its name in lower case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Origin {
    /// All of it was written anew.
    #[default]
    Build,
    /// [`Updater::finish`](crate::Updater::finish).
    Update,
    /// [`Updater::compact`](crate::Updater::compact).
    Compaction,
    /// [`Updater::restore`](crate::Updater::restore).
    Restore,
}

words!(Origin: Build "build", Update "update", Compaction "compaction", Restore "restore");

impl Contents {
    pub fn history(&self) -> Vec<Generation> {
        // The start of the year 9999, past which few programs can show a time.
        const LATEST: u64 = 253_370_764_800_000;
        let all = self.generations().into_iter().enumerate().rev();
        let shown = all.filter(|(place, it)| *place == 0 || it.is_whole);
        Vec::from_iter(shown.map(|(_, it)| Generation {
            number: it.number,
            time: UNIX_EPOCH + Duration::from_millis(it.time.min(LATEST)),
            origin: it.manifest.stamp.origin,
            stats: it.manifest.stats(),
            keep: it.manifest.stamp.keep.count(),
            keep_for: it.manifest.stamp.keep.time(),
        }))
    }

    /// A generation that can be restored. Errors call the index `path`.
    pub fn restorable(&self, number: u64, path: &Path) -> Result<Manifest> {
        let mut all = self.generations().into_iter();
        let found = all.find(|it| it.number == number && it.is_whole);
        (found.map(|it| it.manifest.clone())).ok_or_else(|| no_generation(path, number))
    }
}

pub fn no_generation(path: &Path, number: u64) -> Error {
    let path = shown(path);
    Error::invalid(format!(
        "{path} has no generation {number}; its history lists those that are kept"
    ))
}

pub fn not_sharded(path: &Path) -> Error {
    let path = shown(path);
    Error::invalid(format!(
        "{path} is a single file, and only shards have generations"
    ))
}
