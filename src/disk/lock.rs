//! The lock of a writer or a publisher, and ways to wait for it.

use std::cell::{Cell, OnceCell};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::identity::Tag;
use super::process::{PerProcess, this_thread};
use super::queue::{Files, Queue};
use super::seam::{Call, through};
use super::{File, system};
use crate::base::error::{Error, Result};
use crate::base::progress::{Phase, Watcher};

/// The limit on a wait for a turn or a lock, unless [`Options::timeout`](crate::Options::timeout)
/// sets another.
pub const TIMEOUT: Duration = Duration::from_secs(30);
/// How long a lock that is meant to be held for a moment is waited for.
const MOMENT: Duration = Duration::from_secs(3);
/// A shorter wait is not reported.
const NOTICEABLE: Duration = Duration::from_millis(300);

/// The open files of this process that have a [`Key`].
static KEYED: PerProcess<Vec<Arc<Tag>>> = PerProcess::new();

/// What a file needs in order to be locked.
pub(super) struct Key {
    private: system::Private,
    queue: Queue,
    tag: Arc<Tag>,
}

impl Drop for Key {
    fn drop(&mut self) {
        KEYED.with(|all| all.retain(|tag| !Arc::ptr_eq(tag, &self.tag)));
    }
}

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
    is_reported: Cell<bool>,
}

impl Drop for Patience<'_> {
    fn drop(&mut self) {
        if self.is_reported.get() && !std::thread::panicking() {
            self.watcher.notify(Phase::Wait, 1, 1);
        }
    }
}

impl<'a> Patience<'a> {
    pub fn new(watcher: &'a Watcher, timeout: Option<Duration>) -> Self {
        Self {
            watcher,
            timeout,
            start: OnceCell::new(),
            ours_since: Cell::new(None),
            is_reported: Cell::new(false),
        }
    }

    /// For a wait that is under way.
    pub fn since(mut self, start: Instant) -> Self {
        self.start = start.into();
        self
    }

    fn waited(&self) -> Duration {
        self.start.get_or_init(Instant::now).elapsed()
    }

    /// Fails once the wait for `file` is to end.
    pub fn check(&self, file: &File) -> Result<()> {
        self.watcher.check()?;
        if self.waited() >= NOTICEABLE && !self.is_reported.replace(true) {
            self.watcher.notify(Phase::Wait, 0, 1);
        }
        let is_it = |tag: &&Arc<Tag>| tag.locked.load(Relaxed) && tag.identity() == file.identity();
        let user = KEYED.with(|all| all.iter().find(is_it).map(|tag| tag.user.load(Relaxed)));
        let since = self.ours_since.get().unwrap_or_else(Instant::now);
        self.ours_since.set(user.map(|_| since));
        let (waited_for, most) = match user {
            None => (
                "another process to end its transaction, or to close it",
                Duration::MAX,
            ),
            // The handle may have gone to another thread, which is about to close it.
            Some(user) if user == this_thread() => (
                "a handle or a transaction that this same thread was the last to use",
                self.timeout.map_or(MOMENT, |_| TIMEOUT),
            ),
            Some(_) => (
                "another thread to close it",
                self.timeout.map_or(TIMEOUT, |_| Duration::MAX),
            ),
        };
        match self.timeout {
            Some(limit) if self.waited() >= limit => Err(limit),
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
        self.lock_by(self.path(), wait, || {})
    }

    /// The same by the `name` that it has for now, with something to do `meanwhile` before each sleep.
    pub fn lock_by(&self, name: &Path, wait: Wait<'_>, mut meanwhile: impl FnMut()) -> Result<()> {
        if self.key.get().is_none() {
            let private = system::Private::new(&self.raw, name).map_err(|e| self.error(e))?;
            let (queue, tag) = (Queue::default(), self.tag.clone());
            KEYED.with(|all| all.push(tag.clone()));
            let _ = self.key.set(Key {
                private,
                queue,
                tag,
            });
        }
        let (queue, files) = self.queue().ok_or_else(|| self.inherited())?;
        let is_won = || match through(Call::Lock, |_| system::lock(files[0])) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            outcome => outcome.map(|()| true).map_err(|e| self.error(e)),
        };
        let locked = || {
            let path = self.path().into();
            Err(Error::Locked { path })
        };
        let passes = !matches!(wait, Wait::With(_)) || queue.seemed_empty();
        if !(passes && is_won()?) {
            let (start, waited) = match wait {
                Wait::No => return locked(),
                Wait::Briefly(_) => (Instant::now(), Duration::ZERO),
                Wait::With(patience) => (Instant::now(), patience.waited()),
            };
            // The kernel's own wait has no time limit and no order, and cannot be cancelled.
            let mut place = queue.join(files, waited);
            while !(place.is_first() && is_won()?) {
                match wait {
                    Wait::With(patience) => patience.check(self)?,
                    Wait::Briefly(watcher) if start.elapsed() < MOMENT => watcher.check()?,
                    _ => return locked(),
                }
                meanwhile();
                place.sleep();
            }
        }
        self.note_user();
        self.tag.locked.store(true, Relaxed);
        Ok(())
    }

    /// `None` before the first lock, and in a forked child.
    fn queue(&self) -> Option<(&Queue, Files<'_>)> {
        let key = self.key.get()?;
        Some((&key.queue, [key.private.instead_of(&self.raw)?, &self.raw]))
    }

    #[inline]
    pub fn is_locked(&self) -> bool {
        self.tag.locked.load(Relaxed) && self.check_forks().is_ok()
    }

    /// Whether another has been waiting for the lock for a while.
    pub fn is_wanted(&self) -> bool {
        (self.queue()).is_some_and(|(queue, files)| queue.has_waiters(files))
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
        if self.tag.locked.swap(false, Relaxed)
            && !self.is_inherited()
            && let Some((queue, files)) = self.queue()
        {
            system::unlock(files[0]);
            queue.call_next(files);
        }
    }
}
