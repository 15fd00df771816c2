//! The lock of a writer or a publisher, and ways to wait for it.

use std::cell::{Cell, OnceCell};
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use super::identity::Tag;
use super::process::{PerProcess, this_thread};
use super::seam::{Call, through};
use super::{File, system};
use crate::base::error::{Error, Result};
use crate::base::progress::Watcher;

/// The limit on a wait for a turn or a lock, unless [`Options::timeout`](crate::Options::timeout)
/// sets another.
pub const TIMEOUT: Duration = Duration::from_secs(30);
/// How long a lock that is meant to be held for a moment is waited for.
const MOMENT: Duration = Duration::from_secs(3);

/// The files that this process has locked.
static HELD: PerProcess<Vec<Arc<Tag>>> = PerProcess::new();

/// What to do while another holds a lock. The watcher may cancel the wait.
#[derive(Clone, Copy)]
pub enum Wait<'a> {
    No,
    Briefly(&'a Watcher),
    With(&'a Patience<'a>),
}

/// One wait that the user has asked for. It may take in several files, as a rebuild makes a new one.
pub struct Patience<'a> {
    watcher: &'a Watcher,
    timeout: Option<Duration>,
    /// Set when it first has to wait, as some systems have no clock.
    start: OnceCell<Instant>,
    /// Since when the holder has been in this process.
    ours_since: Cell<Option<Instant>>,
}

impl<'a> Patience<'a> {
    pub fn new(watcher: &'a Watcher, timeout: Option<Duration>) -> Self {
        Self {
            watcher,
            timeout,
            start: OnceCell::new(),
            ours_since: Cell::new(None),
        }
    }

    /// Fails once the wait for `file` is to end.
    fn check(&self, file: &File) -> Result<()> {
        self.watcher.check()?;
        let start = self.start.get_or_init(Instant::now);
        let is_it = |tag: &&Arc<Tag>| tag.identity() == file.identity();
        let user = HELD.with(|held| held.iter().find(is_it).map(|tag| tag.user.load(Relaxed)));
        let since = self.ours_since.get().unwrap_or_else(Instant::now);
        self.ours_since.set(user.map(|_| since));
        let (waited_for, most) = match user {
            None => ("another process to close it", Duration::MAX),
            // The handle may have gone to another thread, which is about to close it.
            Some(user) if user == this_thread() => (
                "a handle that this same thread was the last to use",
                self.timeout.map_or(MOMENT, |_| TIMEOUT),
            ),
            Some(_) => (
                "another thread to close it",
                self.timeout.map_or(TIMEOUT, |_| Duration::MAX),
            ),
        };
        match self.timeout {
            Some(limit) if start.elapsed() >= limit => Err(limit),
            _ if since.elapsed() >= most => Err(most),
            _ => Ok(()),
        }
        .map_err(|limit| Error::timeout(file.path(), waited_for, limit))
    }
}

impl File {
    /// Takes the lock. It belongs to this open file, not to the process, so a second handle
    /// in the same process is refused too, and it ends when its holder dies.
    pub fn lock(&self, wait: Wait<'_>) -> Result<()> {
        let (mut start, mut pause) = (None, Duration::from_micros(100));
        // The kernel's own wait has no time limit, and cannot be cancelled.
        while let Err(error) = through(Call::Lock, |_| system::lock(&self.raw)) {
            let start = start.get_or_insert_with(Instant::now);
            match wait {
                _ if error.kind() != ErrorKind::WouldBlock => return Err(self.error(error)),
                Wait::With(patience) => patience.check(self)?,
                Wait::Briefly(watcher) if start.elapsed() < MOMENT => watcher.check()?,
                _ => {
                    let path = self.path().into();
                    return Err(Error::Locked { path });
                }
            }
            thread::sleep(pause);
            pause = (2 * pause).min(Duration::from_millis(20));
        }
        self.note_user();
        self.locked.store(true, Relaxed);
        HELD.with(|held| held.push(self.tag.clone()));
        Ok(())
    }

    /// Notes that this thread has the handle now.
    #[inline]
    pub fn note_user(&self) {
        self.tag.user.store(this_thread(), Relaxed);
    }

    /// Locks a file that is open for reading. Opening it for writing would make an overlay copy
    /// all of it, so that is done only where the lock demands it, as on NFS.
    pub fn into_locked(self, wait: Wait<'_>) -> Result<Self> {
        match self.lock(wait) {
            Err(Error::Io { source, .. }) if system::wants_write_access(&source) => {
                let file = Self::open(self.path(), true)?;
                self.is_in_place()?;
                file.lock(wait).map(|()| file)
            }
            locked => locked.map(|()| self),
        }
    }

    pub fn unlock(&self) {
        if self.locked.swap(false, Relaxed) && !self.is_inherited() {
            system::unlock(&self.raw);
            HELD.with(|held| held.retain(|tag| !Arc::ptr_eq(tag, &self.tag)));
        }
    }
}
