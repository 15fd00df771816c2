//! The choices that an update is given.

use std::time::Duration;

use super::Updater;
use super::site::Site;
use crate::base::error::Result;
use crate::base::metadata::Metadata;
use crate::base::progress::callbacks;
use crate::frozen::{OnDuplicate, Settings};
#[cfg(doc)]
use crate::jobs::builder::BuildOptions;
use crate::location::{Locate, Location};
use crate::shards::Terms;

/// How to change a frozen index.
///
/// ```
/// use std::time::Duration;
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("ports");
/// # hidx::BuildOptions::new().shards(4).create(&path)?.finish()?;
/// let options = hidx::UpdateOptions::new().wait(true).keep_for(Duration::from_secs(3600));
/// let mut updater = options.open(&path)?;
/// updater.insert("https", "443")?;
/// assert_eq!(updater.finish()?.added, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct UpdateOptions {
    pub(crate) settings: Settings,
    pub(crate) terms: Terms,
    pub(crate) on_duplicate: Option<OnDuplicate>,
    pub(crate) metadata: Metadata,
    pub(crate) snapshot: bool,
    pub(crate) wait: bool,
    pub(crate) timeout: Option<Duration>,
    pub(crate) only_writer: bool,
}

impl Default for UpdateOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl UpdateOptions {
    /// The defaults: 256 MiB, all cores, no waiting, and what the index remembers.
    pub fn new() -> Self {
        Self {
            settings: Settings::default(),
            terms: Terms::default(),
            snapshot: false,
            on_duplicate: None,
            metadata: Metadata::new(),
            wait: false,
            timeout: None,
            only_writer: false,
        }
    }

    /// Has the index keep at least this many earlier generations, from now on. One that was never
    /// told keeps one.
    pub fn keep(mut self, generations: u32) -> Self {
        self.terms.keep.count = Some(generations);
        self
    }

    /// Has it also keep each generation that was the present one within this time, so that a job
    /// that takes no longer keeps its files. One that was never told keeps those of a day.
    pub fn keep_for(mut self, time: Duration) -> Self {
        self.terms.keep.set_time(time);
        self
    }

    /// Makes the index equal to what is inserted. Only the records that differ are written, and the
    /// keys that are left out are removed. That reads all of the index, and needs disk space for all
    /// that is inserted. An empty snapshot is refused, since that is what a failed export leaves.
    pub fn snapshot(mut self, snapshot: bool) -> Self {
        self.snapshot = snapshot;
        self
    }

    /// Queues behind other writers. On a disk, [`open`](Self::open) waits for its turn. In a
    /// store, an update that has lost a race is made again on top of the winner's.
    pub fn wait(mut self, wait: bool) -> Self {
        self.wait = wait;
        self
    }

    /// Limits the [wait](Self::wait), as [`Options::timeout`](crate::Options::timeout) does. In a
    /// store, no new attempt starts after this time.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = Some(limit);
        self
    }

    /// Promises that nothing else writes to the index meanwhile. A store that cannot put a file
    /// on a condition takes no update without this, as it would let one overwrite another.
    pub fn only_writer(mut self, only_writer: bool) -> Self {
        self.only_writer = only_writer;
        self
    }

    /// Says what to do when one update inserts a key twice. The default is
    /// [`All`](OnDuplicate::All) if the index was ever built or updated with that. Otherwise it is
    /// [`Error`](OnDuplicate::Error) for a table, and [`Last`](OnDuplicate::Last) for bytes.
    pub fn on_duplicate(mut self, policy: OnDuplicate) -> Self {
        self.on_duplicate = Some(policy);
        self
    }

    /// Adds or replaces an entry of the [metadata](BuildOptions::metadata). The others stay.
    /// Names that start with `hidx.`, and a table's `avro.schema`, are refused.
    pub fn metadata(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(name.into(), value.into());
        self
    }

    /// As [`BuildOptions::memory`]. At a URL, each changed key takes about 100 bytes more.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.settings.memory = bytes;
        self
    }

    /// As [`BuildOptions::threads`].
    pub fn threads(mut self, threads: usize) -> Self {
        self.settings.threads = threads;
        self
    }

    callbacks!(
        settings.watcher,
        "while the update is finished",
        "the update, or the wait for its turn"
    );

    /// Starts an update of the frozen file or the sharded index at `path`, which does not change
    /// until [`Updater::finish`].
    ///
    /// A store has no lock, so of two updates that race, one fails or [waits](Self::wait) when it
    /// is finished. Its keys are looked up as a [reader](crate::remote::Reader) would, so a large
    /// update needs the shards in the cache, where they stay valid for the next.
    ///
    /// # Errors
    /// [`Locked`](crate::Error::Locked) if another update or a build has it,
    /// [`InvalidInput`](crate::Error::InvalidInput) for a live index, or for a store that cannot
    /// put on a condition unless this is the [only writer](Self::only_writer), and those of
    /// [`ReadOptions::open`](crate::ReadOptions::open).
    pub fn open(&self, path: impl Locate) -> Result<Updater> {
        let location = Location::of(path, &self.settings.watcher)?;
        Updater::new(Site::open(&location, self)?, self)
    }
}
