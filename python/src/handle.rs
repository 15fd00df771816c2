//! A writer that threads may share, that can be closed, and that a forked child cannot touch.
//!
//! Whoever holds its lock neither runs Python code nor waits for the GIL. So no call re-enters,
//! and a daemon thread that Python stops at exit is never stopped with the lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use pyo3::prelude::*;

use crate::error::{Error, closed};
use crate::exit::{self, Abandon};
use crate::interrupt::PATIENCE;

const WAITS: &str = "hidx._mappings.waits";

/// How many forks lie behind this process. Cheaper to read than the process id.
static FORKS: AtomicU64 = AtomicU64::new(0);

pub fn count_forks() -> std::io::Result<()> {
    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
    }
    // SAFETY: the handler is async-signal-safe, and Python never unloads an extension module.
    match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
        0 => Ok(()),
        errno => Err(std::io::Error::from_raw_os_error(errno)),
    }
}

pub trait Writer: Send + Sized + 'static {
    /// What becomes of a writer that the program did not close.
    fn abandon(self) -> hidx::Result<()>;

    /// The transaction of another thread that keeps this one waiting, if any.
    fn blocker(&self) -> Option<Blocker> {
        None
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Blocker {
    /// No other transaction of this process has the number.
    pub transaction: u64,
    /// Python's number for its thread.
    pub owner: u64,
}

pub struct Handle<T: Writer> {
    name: &'static str,
    shared: Arc<Shared<T>>,
}

struct Shared<T> {
    forks: u64,
    writer: Mutex<Option<T>>,
    changed: Condvar,
}

impl<T> Shared<T> {
    /// Ask before locking: the thread that held the lock at the fork does not exist in the child.
    fn is_inherited(&self) -> bool {
        self.forks != FORKS.load(Relaxed)
    }

    fn lock(&self) -> MutexGuard<'_, Option<T>> {
        self.writer.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: Writer> Abandon for Shared<T> {
    fn abandon(&self) -> hidx::Result<()> {
        if self.is_inherited() {
            return Ok(());
        }
        self.lock().take().map_or(Ok(()), T::abandon)
    }
}

impl<T: Writer> Handle<T> {
    pub fn new(py: Python<'_>, name: &'static str, writer: T) -> Self {
        let shared = Arc::new(Shared {
            forks: FORKS.load(Relaxed),
            writer: Mutex::new(Some(writer)),
            changed: Condvar::new(),
        });
        exit::enrol(py, Arc::<Shared<T>>::downgrade(&shared));
        Self { name, shared }
    }

    /// Runs a short job with the GIL held, unless the writer is busy or cannot be used.
    #[inline]
    pub fn if_free<R>(&self, job: impl FnOnce(&mut T) -> Option<R>) -> Option<R> {
        if self.shared.is_inherited() {
            return None;
        }
        job(self.shared.writer.try_lock().ok()?.as_mut()?)
    }

    /// Runs a short job, and keeps the GIL unless it has to wait.
    #[inline]
    pub fn with<R: Send>(
        &self,
        py: Python<'_>,
        job: impl FnMut(&mut T) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        self.with_when(py, |_| true, job)
    }

    /// As [`with`](Self::with), once the writer is `ready`.
    #[inline]
    pub fn with_when<R: Send>(
        &self,
        py: Python<'_>,
        ready: impl Fn(&T) -> bool + Sync,
        mut job: impl FnMut(&mut T) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        self.if_free(|writer| ready(writer).then(|| job(writer)))
            .unwrap_or_else(|| self.detached_when(py, ready, job))
    }

    /// Runs a long job with the GIL released.
    pub fn detached<R: Send>(
        &self,
        py: Python<'_>,
        job: impl FnMut(&mut T) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        self.detached_when(py, |_| true, job)
    }

    /// As [`detached`](Self::detached), once the writer is `ready`.
    pub fn detached_when<R: Send>(
        &self,
        py: Python<'_>,
        ready: impl Fn(&T) -> bool + Sync,
        mut job: impl FnMut(&mut T) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        self.wait(py, ready, |writer| {
            job(writer.as_mut().ok_or_else(|| closed(self.name))?)
        })
    }

    /// Closes the handle, which must be open, and gives its writer.
    pub fn take(&self, py: Python<'_>) -> PyResult<T> {
        let writer = self.wait(py, |_| true, |writer| Ok(writer.take()))?;
        writer.ok_or_else(|| closed(self.name))
    }

    /// Closes the handle with a last job, unless it is closed already or is the parent's.
    pub fn close_when<R: Send>(
        &self,
        py: Python<'_>,
        ready: impl Fn(&T) -> bool + Sync,
        job: impl Fn(T) -> R + Sync,
    ) -> PyResult<Option<R>> {
        if self.shared.is_inherited() {
            return Ok(None);
        }
        self.wait(py, ready, |writer| Ok(writer.take().map(&job)))
    }

    /// Makes the threads that wait ask again whether the writer is ready.
    pub fn wake(&self) {
        self.shared.changed.notify_all();
    }

    fn wait<R: Send>(
        &self,
        py: Python<'_>,
        ready: impl Fn(&T) -> bool + Sync,
        mut job: impl FnMut(&mut Option<T>) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        let shared = &*self.shared;
        let (start, mut pause) = (Instant::now(), Duration::from_micros(20));
        // The transaction that is waiting for this thread, and which this call therefore joins.
        let (mut joined, mut waiter) = (None, None);
        while !shared.is_inherited() {
            let busy = |writer: &mut Option<T>| {
                (writer.as_ref())
                    .is_some_and(|it| !ready(it) && (joined.is_none() || it.blocker() != joined))
            };
            let done = py.detach(|| {
                let waited = (shared.changed).wait_timeout_while(shared.lock(), pause, busy);
                let (mut writer, wait) = waited.unwrap_or_else(PoisonError::into_inner);
                match wait.timed_out() {
                    true => Err(writer.as_ref().and_then(T::blocker)),
                    false => Ok(job(&mut writer)),
                }
            });
            match done {
                Ok(result) => return result,
                Err(Some(blocker)) => {
                    let waiter = match &waiter {
                        Some(waiter) => waiter,
                        None => waiter.insert(py.import(WAITS)?.call_method0("Waiter")?),
                    };
                    let waited = start.elapsed().as_secs_f64();
                    let arguments = (blocker.transaction, blocker.owner, waited);
                    let is_awaited = waiter.call_method1("is_awaited", arguments)?.is_truthy()?;
                    joined = is_awaited.then_some(blocker);
                }
                Err(None) => {}
            }
            py.check_signals()?;
            pause = PATIENCE.min(2 * pause);
        }
        Err(Error::new_err(format!(
            "this {} belongs to the parent process; open a new one after fork",
            self.name
        )))
    }
}

impl<T: Writer> Drop for Handle<T> {
    fn drop(&mut self) {
        if self.shared.is_inherited() {
            // Dropping a writer commits or deletes files that the parent is still working on.
            std::mem::forget(self.shared.clone());
        } else if self.shared.lock().is_some() {
            exit::collect(&*self.shared);
        }
    }
}
