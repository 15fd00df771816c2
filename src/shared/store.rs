//! What the clones of a shared handle have in common: the writer that they take turns at, and
//! the last state that it has committed.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;

use super::group::{Commit, Turns};
use crate::error::{Error, Result};
use crate::index::Index;
use crate::live::Snapshot;

pub struct Store {
    pub path: PathBuf,
    pub committed: Arc<ArcSwap<Snapshot>>,
    pub turns: Turns<Writing>,
    /// The thread whose turn it is, or 0.
    holder: Arc<AtomicUsize>,
}

pub struct Writing {
    /// `None` once it is closed.
    pub index: Option<Index>,
    committed: Arc<ArcSwap<Snapshot>>,
    holder: Arc<AtomicUsize>,
}

/// Differs among the threads that are running.
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

/// Notes that this thread has the turn while users' code may run.
struct Holding<'a>(&'a AtomicUsize);

impl<'a> Holding<'a> {
    fn new(holder: &'a AtomicUsize) -> Self {
        holder.store(this_thread(), Relaxed);
        Self(holder)
    }
}

impl Drop for Holding<'_> {
    fn drop(&mut self) {
        self.0.store(0, Relaxed);
    }
}

impl Writing {
    pub fn new(mut index: Index) -> Self {
        Self {
            committed: index.writer.share(),
            index: Some(index),
            holder: Arc::default(),
        }
    }

    /// Adds all of `changes` to what is pending, or none.
    pub fn change<T, E: From<Error>>(
        &mut self,
        changes: impl FnOnce(&mut Index) -> Result<T, E>,
    ) -> std::thread::Result<Result<T, E>> {
        let _holding = Holding::new(&self.holder);
        let Some(index) = &mut self.index else {
            let path = self.committed.load().file().path().into();
            // Dropping the closure runs users' code too.
            return catch_unwind(AssertUnwindSafe(|| {
                drop(changes);
                Err(Error::Closed { path }.into())
            }));
        };
        index.writer.keep_pending(true);
        index.all_or_nothing(|index| {
            index.writer.check_usable()?;
            let value = changes(index)?;
            // What does not fit on the disk is to fail here, and not in everybody's commit.
            let log = index.writer.view().log();
            if log.end() - log.written() > 4096 {
                index.writer.flush()?;
            }
            Ok(value)
        })
    }

    fn publish(&self) {
        self.index.iter().for_each(|index| index.writer.publish());
    }
}

impl Commit for Writing {
    type Outcome = Result<(), Arc<Error>>;
    const PATIENCE: u32 = 100;

    fn commit(&mut self) -> Self::Outcome {
        let Some(index) = self.index.as_mut().filter(|it| it.writer.has_pending()) else {
            return Ok(());
        };
        let _holding = Holding::new(&self.holder);
        index.writer.keep_pending(false);
        let panicked = |_| {
            Err(Error::invalid(
                "a callback panicked, and nothing was committed",
            ))
        };
        (index.all_or_nothing(|index| index.writer.commit())).unwrap_or_else(panicked)?;
        self.publish();
        Ok(())
    }
}

impl Store {
    /// Nothing may be pending.
    pub fn new(index: Index) -> Self {
        let writing = Writing::new(index);
        Self {
            path: writing.committed.load().file().path().into(),
            committed: writing.committed.clone(),
            holder: writing.holder.clone(),
            turns: Turns::new(writing),
        }
    }

    /// Refuses the two callers whose turn might never come.
    fn check_caller(&self) -> Result<()> {
        self.committed.load().file().check_owner()?;
        if self.holder.load(Relaxed) == this_thread() {
            return Err(Error::invalid(
                "a shared index cannot be written to from within one of its own writes; \
                 in a transaction, use the closure's argument",
            ));
        }
        Ok(())
    }

    /// Makes all of `changes` or none, and returns once they are committed. One that fails waits
    /// too, as it may have seen the changes of others.
    pub fn write<T, E: From<Error>>(
        &self,
        changes: impl FnOnce(&mut Index) -> Result<T, E>,
    ) -> Result<T, E> {
        self.check_caller()?;
        let (outcome, committed) = self.turns.change(|writing| writing.change(changes));
        let outcome = outcome.unwrap_or_else(|panic| resume_unwind(panic));
        committed.map_err(|error| copy_of(&error))?;
        outcome
    }

    /// Gives `work` the index between two commits. It must leave nothing pending.
    pub fn alone<T>(&self, work: impl FnOnce(&mut Option<Index>) -> Result<T>) -> Result<T> {
        self.check_caller()?;
        self.turns.alone(|writing| {
            let _holding = Holding::new(&self.holder);
            let outcome = work(&mut writing.index);
            writing.publish();
            outcome
        })
    }
}

/// For each of the threads that it concerns.
pub fn copy_of(error: &Error) -> Error {
    match error {
        Error::Io { path, source } => Error::io(
            path,
            match source.raw_os_error() {
                Some(code) => io::Error::from_raw_os_error(code),
                None => io::Error::new(source.kind(), source.to_string()),
            },
        ),
        Error::Corrupt {
            path,
            offset,
            reason,
        } => Error::corrupt(path, *offset, reason),
        Error::Locked { path } => Error::Locked { path: path.clone() },
        Error::Poisoned { path } => Error::Poisoned { path: path.clone() },
        Error::Replaced { path } => Error::Replaced { path: path.clone() },
        other => Error::invalid(other.to_string()),
    }
}
