//! A writer that threads may share, that can be closed, and that a forked child cannot touch.
//!
//! Whoever holds its lock runs no Python code and waits for no turn, and only the main thread for
//! the GIL. So no call re-enters, and a daemon thread is never stopped at exit with the lock.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hidx::parts::{Process, Turns};
use pyo3::prelude::*;

use crate::runtime::error::{Error, OrRaise, closed};
use crate::runtime::exit::{self, Abandon};
use crate::runtime::{gil, interrupt};

pub trait Writer: Send + Sized + 'static {
    /// What becomes of it when the program has not said.
    fn close(self) -> hidx::Result<()>;
}

pub struct Handle<T: Writer> {
    name: &'static str,
    shared: Arc<Shared<T>>,
    /// Where the calls queue that release the GIL, if one may take long.
    queue: Option<Queue>,
}

/// Turns, with the path and the limit for their waits.
pub struct Queue {
    pub turns: Arc<Turns>,
    pub path: Arc<Path>,
    pub limit: Duration,
}

/// It ends the turn as it is dropped.
#[derive(Default)]
pub struct Turn(Arc<Turns>);

impl Queue {
    pub fn take(&self) -> hidx::Result<Turn> {
        self.turns
            .take(&self.path, self.limit, interrupt::is_wanted)?;
        Ok(Turn(self.turns.clone()))
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.release();
    }
}

struct Shared<T> {
    process: Process,
    writer: Mutex<Option<T>>,
}

impl<T> Shared<T> {
    /// Ask before locking: the thread that held the lock at the fork does not exist in the child.
    fn is_inherited(&self) -> bool {
        self.process.has_forked()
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
        // Closing may wait for a thread that wants the lock.
        let writer = self.lock().take();
        writer.map_or(Ok(()), T::close)
    }
}

impl<T: Writer> Handle<T> {
    pub fn new(py: Python<'_>, name: &'static str, writer: T) -> Self {
        let shared = Arc::new(Shared {
            process: Process::current(),
            writer: Mutex::new(Some(writer)),
        });
        exit::enrol(py, Arc::<Shared<T>>::downgrade(&shared));
        let queue = None;
        Self {
            name,
            shared,
            queue,
        }
    }

    pub fn with_queue(mut self, queue: Queue) -> Self {
        self.queue = Some(queue);
        self
    }

    /// Runs a short job with the GIL held, or gives it back if the writer is busy or cannot be used.
    #[inline]
    pub fn if_free<R, F: FnOnce(&mut T) -> R>(&self, job: F) -> Result<R, F> {
        match self.free().as_deref_mut().and_then(Option::as_mut) {
            Some(writer) => Ok(job(writer)),
            None => Err(job),
        }
    }

    #[inline(always)]
    fn free(&self) -> Option<MutexGuard<'_, Option<T>>> {
        (!self.shared.is_inherited()).then(|| self.shared.writer.try_lock().ok())?
    }

    /// Runs a short job, and keeps the GIL unless it has to wait.
    #[inline]
    pub fn with<R: Send>(
        &self,
        py: Python<'_>,
        job: impl FnOnce(&mut T) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        // Not through `if_free`, whose result would be copied at the cost of a stall.
        if let Some(writer) = self.free().as_deref_mut().and_then(Option::as_mut) {
            return job(writer);
        }
        self.detached(py, job)
    }

    /// Runs a long job with the GIL released.
    pub fn detached<R: Send>(
        &self,
        py: Python<'_>,
        job: impl FnOnce(&mut T) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        self.with_place(py, |writer| {
            job(writer.as_mut().ok_or_else(|| closed(self.name))?)
        })
    }

    /// The same for a job that may close it, or find it closed.
    pub fn with_place<R: Send>(
        &self,
        py: Python<'_>,
        mut job: impl FnOnce(&mut Option<T>) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        self.check_owner()?;
        loop {
            let outcome = gil::detach(py, || {
                match interrupt::hurried(|| self.queue.as_ref().map(Queue::take).transpose()) {
                    Ok(_turn) => Ok(job(&mut self.shared.lock())),
                    Err(refusal) => Err((refusal, job)),
                }
            });
            job = match outcome {
                Ok(done) => return done,
                Err((hidx::Error::Cancelled, job)) => py.check_signals().map(|()| job)?,
                Err((refusal, _)) => return Err(refusal).or_raise(),
            };
        }
    }

    /// As [`detached`](Self::detached), for a job that must not be given up.
    pub fn regardless<R: Send>(
        &self,
        py: Python<'_>,
        job: impl FnOnce(&mut T) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        self.check_owner()?;
        gil::detach(py, || self.locked(job))
    }

    /// The same for a caller that has released the GIL.
    pub fn locked<R>(&self, job: impl FnOnce(&mut T) -> PyResult<R>) -> PyResult<R> {
        job((self.shared.lock().as_mut()).ok_or_else(|| closed(self.name))?)
    }

    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.shared.is_inherited()
    }

    /// Closes the handle, which must be open, and gives its writer.
    pub fn take(&self, py: Python<'_>) -> PyResult<T> {
        self.with_place(py, |writer| writer.take().ok_or_else(|| closed(self.name)))
    }

    pub fn check_owner(&self) -> PyResult<()> {
        match self.shared.is_inherited() {
            true if self.name == "SharedIndex" => Err(Error::new_err(
                "this transaction belongs to the parent process; begin a new one after fork",
            )),
            true => Err(Error::new_err(format!(
                "this {} belongs to the parent process; open a new one after fork",
                self.name
            ))),
            false => Ok(()),
        }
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
