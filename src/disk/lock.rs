//! The lock of a writer or a publisher, and ways to wait for it.

use std::io::ErrorKind;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use super::seam::{Call, through};
use super::{File, system};
use crate::error::{Error, Result};
use crate::progress::Watcher;

/// How long a lock that is meant to be held for a moment is waited for.
const MOMENT: Duration = Duration::from_secs(3);

/// What to do while another holds a lock. The watcher may cancel the wait.
#[derive(Clone, Copy)]
pub enum Wait<'a> {
    No,
    Briefly(&'a Watcher),
    Forever(&'a Watcher),
}

impl File {
    /// Takes the lock. It belongs to this open file, not to the process, so a second handle
    /// in the same process is refused too, and it ends when its holder dies.
    pub fn lock(&self, wait: Wait<'_>) -> Result<()> {
        let (start, mut pause) = (Instant::now(), Duration::from_micros(100));
        // The kernel's own wait has no time limit, and cannot be cancelled.
        let blocking = matches!(wait, Wait::Forever(watcher) if !watcher.can_cancel());
        loop {
            match through(Call::Lock, |_| system::lock(&self.raw, blocking)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(self.error(error)),
                Ok(()) => break,
            }
            match wait {
                Wait::Forever(watcher) => watcher.check()?,
                Wait::Briefly(watcher) if start.elapsed() < MOMENT => watcher.check()?,
                _ => {
                    let path = self.path().into();
                    return Err(Error::Locked { path });
                }
            }
            thread::sleep(pause);
            pause = (2 * pause).min(Duration::from_millis(20));
        }
        self.locked.store(true, Relaxed);
        Ok(())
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
        }
    }
}

impl Drop for File {
    /// Closing is not enough while a map or a forked child still has the file.
    fn drop(&mut self) {
        self.unlock();
    }
}
