//! What the clones of a shared handle have in common: the writer that they take turns at, and
//! the last state that it has committed.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::group::{self, Commit, Groups};
use crate::base::error::{Error, Result};
use crate::disk::{File, TIMEOUT};
use crate::handles::index::Index;
use crate::live::dropped::DroppedCommit;
use crate::live::{Snapshot, Writer};

pub type Turn<'a> = group::Turn<'a, Writing>;

pub struct Store {
    pub path: PathBuf,
    pub dropped: Option<DroppedCommit>,
    pub committed: Arc<ArcSwap<Snapshot>>,
    pub groups: Groups<Writing>,
    timeout: Duration,
}

pub struct Writing {
    pub index: Index,
    /// Why the changes failed that the present turn has built on.
    pub undermined: Option<Error>,
}

impl Writing {
    /// Drops the changes of the whole group. The turn's cannot stay without them.
    fn drop_all(&mut self) {
        self.index.writer.keep_pending(false);
        // If this fails, the writer is poisoned.
        let _ = self.index.writer.rollback();
    }

    /// Makes the turn's changes fit to be committed with those of others.
    pub fn prepare(&mut self) -> Result<()> {
        self.check()?;
        // What does not fit on the disk is to fail here, and not in everybody's commit. A
        // hurried one could not even take a rebuild's space.
        let log = self.index.writer.view().log();
        match log.end() - log.written() > 4096 || self.index.writer.is_rebuilding() {
            true => self.index.writer.flush(),
            false => Ok(()),
        }
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        (self.undermined.as_ref()).map_or(Ok(()), |error| Err(error.copy()))
    }
}

impl Commit for Writing {
    type Outcome = Result<(), Arc<Error>>;
    type Hurried = (Self::Outcome, Box<Writer>);
    const PATIENCE: u32 = 100;

    fn has_pending(&self) -> bool {
        self.index.writer.has_pending()
    }

    fn keep(&mut self) {
        self.index.writer.keep_pending(true);
    }

    fn commit(&mut self) -> Self::Outcome {
        let writer = &mut self.index.writer;
        if writer.has_pending() || writer.is_behind() {
            let panicked = |_| {
                Err(Error::invalid(
                    "a callback panicked, and nothing was committed",
                ))
            };
            let outcome = catch_unwind(AssertUnwindSafe(|| writer.commit()));
            (outcome.unwrap_or_else(panicked)).inspect_err(|_| self.drop_all())?;
            self.index.writer.publish();
        }
        self.undermined
            .take()
            .map_or(Ok(()), |error| Err(error.into()))
    }

    fn hurry(&self) -> (Self::Outcome, Self::Hurried) {
        let mut twin = Box::new(self.index.writer.twin());
        let outcome = twin.commit_kept().map_err(Arc::new);
        (outcome.clone(), (outcome, twin))
    }

    fn catch_up(&mut self, (outcome, twin): Self::Hurried) {
        let outcome = outcome.map_err(|error| error.copy());
        if let Err(error) = self.index.writer.follow(*twin, outcome) {
            self.drop_all();
            self.undermined = Some(error);
        }
    }
}

impl Store {
    /// Nothing may be pending.
    pub fn new(mut index: Index) -> Self {
        Self {
            path: index.path().into(),
            dropped: index.dropped_commit().cloned(),
            committed: index.writer.share(),
            timeout: index.writer.settings().timeout.unwrap_or(TIMEOUT),
            groups: Groups::new(Writing {
                index,
                undermined: None,
            }),
        }
    }

    pub fn take_turn(&self) -> Result<Turn<'_>> {
        // The thread that had the turn at a fork does not exist in the child.
        self.with_file(File::check_owner)?;
        if self.groups.turns.is_mine() {
            return Err(Error::invalid(
                "this thread has a transaction open on the index, which the call would wait for; \
                 write through the transaction, or end it first",
            ));
        }
        let mut turn = self.groups.take(&self.path, self.timeout)?;
        turn.change(|writing| writing.undermined = None);
        Ok(turn)
    }

    fn with_file<T>(&self, ask: impl FnOnce(&File) -> T) -> T {
        ask(self.committed.load().file())
    }

    /// Shows the index to the thread that has the turn, unless that is in the middle of a commit.
    #[cold]
    pub fn within<T>(&self, read: impl FnOnce(&Index) -> T) -> Option<T> {
        if self.with_file(File::is_inherited) {
            return None;
        }
        (self.groups).look(|writing| writing.map(|writing| read(&writing.index)))
    }

    /// Gives `work` the index between two commits. It must leave nothing pending.
    pub fn alone<T>(&self, work: impl FnOnce(&mut Index) -> Result<T>) -> Result<T> {
        let mut turn = self.take_turn()?;
        turn.settle();
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            turn.change(|Writing { index, .. }| {
                let outcome = work(index);
                index.writer.publish();
                outcome
            })
        }));
        let _ = turn.end();
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
