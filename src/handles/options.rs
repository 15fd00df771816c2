//! The choices for opening a live index.

use std::sync::Arc;
use std::time::Duration;

#[cfg(doc)]
use crate::base::error::Error;
use crate::base::hash::Seed;
use crate::base::progress::Progress;
use crate::frozen::OnDuplicate;
use crate::live::Settings;

/// How to open a live index for writing.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.hidx");
/// let options = hidx::Options::new().capacity(10_000).sync(false).wait(true);
/// assert!(options.open(&path)?.stats().slots > 10_000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) settings: Settings,
    pub(crate) rollback_on_drop: bool,
    pub(crate) create: bool,
    pub(crate) truncate: bool,
    pub(crate) mode: u32,
    pub(crate) wait: bool,
    pub(crate) thaw_keeps: OnDuplicate,
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// The defaults: create if missing, a random seed, sync every commit, do not wait.
    pub fn new() -> Self {
        Self {
            settings: Settings::default(),
            rollback_on_drop: false,
            create: true,
            truncate: false,
            mode: 0o666,
            wait: false,
            thaw_keeps: OnDuplicate::Error,
        }
    }

    /// Whether a missing index is created. An empty file counts as a missing one.
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Whether a live index that is there is replaced by an empty one, atomically and under its
    /// lock. It may be damaged, as long as one header tells that it is a live index.
    pub fn truncate(mut self, truncate: bool) -> Self {
        self.truncate = truncate;
        self
    }

    /// The permissions of an index that is created, less those in the umask: 0o666 by default.
    /// An index that replaces a file keeps that file's.
    pub fn mode(mut self, mode: u32) -> Self {
        self.mode = mode;
        self
    }

    /// Whether dropping the handle drops its pending changes, instead of committing them.
    /// [`Index::close`](crate::Index::close) still commits.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("accounts.hidx");
    /// let options = hidx::Options::new().rollback_on_drop(true);
    /// options.open(&path)?.insert("half of a transfer", "-100")?;
    /// assert!(options.open(&path)?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn rollback_on_drop(mut self, rollback: bool) -> Self {
        self.rollback_on_drop = rollback;
        self
    }

    /// Sizes the table for this many keys in all, at 11.4 bytes each, so that it need not grow
    /// on the way there. An existing table that is smaller is rebuilt on opening. The file does
    /// not store the number: another handle may start growing it when nine tenths are used.
    pub fn capacity(mut self, keys: u64) -> Self {
        self.settings.capacity = keys;
        self
    }

    /// Derives the seeds of a new file and of this handle's rebuilds from `seed`, so that the
    /// same calls give the same bytes. Whoever knows it can choose keys that make the index slow.
    pub fn seed(mut self, seed: u64) -> Self {
        self.settings.seed = Some(Seed(seed));
        self
    }

    /// Whether each commit waits for the disk. Without that, commits still survive a kill, but
    /// a power cut may take back whole commits, as far as the last checkpoint, close or
    /// [`Index::sync`](crate::Index::sync).
    pub fn sync(mut self, sync: bool) -> Self {
        self.settings.sync = sync;
        self
    }

    /// Whether [`open`](Self::open) waits for another writer's turn to end, instead of failing
    /// with [`Error::Locked`]. [`timeout`](Self::timeout) says for how long.
    pub fn wait(mut self, wait: bool) -> Self {
        self.wait = wait;
        self
    }

    /// Ends each wait with [`Error::Timeout`] after this time: for a turn at a
    /// [`SharedIndex`](crate::SharedIndex), and for the lock under [`wait`](Self::wait).
    ///
    /// Without it, the limit is 30 seconds, but under `wait` there is none for another
    /// process. A handle that this thread was the last to write with gets 3 seconds, in case it
    /// has just been passed on, and under any limit no more than 30.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.settings.timeout = Some(limit);
        self
    }

    /// Which value [`thaw`](Self::thaw) keeps of a key that has several: [`OnDuplicate::First`]
    /// or [`OnDuplicate::Last`]. A live index has room for one, so it otherwise refuses.
    pub fn thaw_keeps(mut self, policy: OnDuplicate) -> Self {
        self.thaw_keeps = policy;
        self
    }

    /// Calls `callback` now and then during rebuilds, [`Index::freeze`](crate::Index::freeze) and
    /// [`thaw`](Self::thaw).
    pub fn progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.settings.watcher.progress = Some(Arc::new(callback));
        self
    }

    /// Lets `callback` stop a long call, or a wait for a lock, with [`Error::Cancelled`].
    ///
    /// It is asked on the calling thread, every few milliseconds or more often, and just before a
    /// new file takes the old one's place, so it should be quick. A commit is never cancelled: it only
    /// puts off its rebuild.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("cache.hidx");
    /// static STOP: AtomicBool = AtomicBool::new(false);
    /// let mut index = hidx::Options::new().cancel_if(|| STOP.load(Relaxed)).open(&path)?;
    /// STOP.store(true, Relaxed);
    /// assert!(matches!(index.compact(), Err(hidx::Error::Cancelled)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn cancel_if(mut self, callback: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        self.settings.watcher.cancel = Some(Arc::new(callback));
        self
    }
}
