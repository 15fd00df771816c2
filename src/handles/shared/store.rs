//! What the clones of a shared handle have in common: the writer that they take turns at, and
//! the last state that any process has committed.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::group::{self, Commit, Groups};
use crate::base::error::{Error, Result};
use crate::disk::{PerProcess, Process, TIMEOUT};
use crate::handles::index::Index;
use crate::handles::options::Options;
use crate::live::dropped::DroppedCommit;
use crate::live::header::is_withdrawn;
use crate::live::{Latest, Writer};

pub type Turn = group::Turn<Writing>;

pub struct Store {
    pub path: PathBuf,
    pub dropped: OnceLock<DroppedCommit>,
    pub latest: Arc<Latest>,
    options: Options,
    /// The process that opened it, and its writer. A forked child makes its own.
    process: Process,
    pub groups: Arc<Groups<Writing>>,
    forked: PerProcess<Option<Arc<Groups<Writing>>>>,
}

pub struct Writing {
    pub index: Index,
    /// Why the changes failed that the present turn has built on.
    pub undermined: Option<Error>,
    process: Process,
}

impl Writing {
    pub fn new(index: Index) -> Self {
        Self {
            index,
            undermined: None,
            process: Process::current(),
        }
    }

    /// A transaction that was open at a fork stays the parent's.
    #[inline]
    pub fn check_forks(&self) -> Result<()> {
        match self.process.has_forked() {
            true => self.index.writer.view().file().check_forks(),
            false => Ok(()),
        }
    }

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

    fn rest(&mut self) {
        self.index.writer.end_turn();
    }
}

impl Store {
    /// Nothing may be pending. `options` are for making the file anew.
    pub fn new(mut index: Index, mut options: Options) -> Self {
        let latest = index.writer.share();
        (options.settings, options.truncate) = (index.writer.settings().clone(), false);
        Self {
            path: index.path().into(),
            dropped: (index.dropped_commit().cloned()).map_or_else(OnceLock::new, OnceLock::from),
            latest,
            options,
            process: Process::current(),
            groups: Groups::new(Writing::new(index)).into(),
            forked: PerProcess::new(),
        }
    }

    fn groups(&self) -> Arc<Groups<Writing>> {
        if !self.process.has_forked() {
            return self.groups.clone();
        }
        let writer = || Writer::beside(self.latest.clone(), self.options.settings.clone());
        let new = || Groups::new(Writing::new(Index::of(writer()))).into();
        self.forked.with(|it| it.get_or_insert_with(new).clone())
    }

    /// Whether this thread has the turn.
    #[inline]
    pub fn is_mine(&self) -> bool {
        match self.process.has_forked() {
            false => self.groups.turns.is_mine(),
            true => self.latest.is_in_turn() && self.groups().turns.is_mine(),
        }
    }

    /// The turn among this process's threads. [`enter`](Self::enter) makes it that of all.
    pub fn queue_up(&self) -> Result<Turn> {
        if self.is_mine() {
            return Err(Error::invalid(
                "this thread has a transaction open on the index, which the call would wait for; \
                 write through the transaction, or end it first",
            ));
        }
        let (watcher, limit) = (
            &self.options.settings.watcher,
            self.options.settings.timeout,
        );
        let is_cancelled = || {
            !matches!(
                catch_unwind(AssertUnwindSafe(|| watcher.check())),
                Ok(Ok(()))
            )
        };
        Turn::take(
            self.groups(),
            &self.path,
            limit.unwrap_or(TIMEOUT),
            is_cancelled,
        )
    }

    /// Waits for the other processes, in what is left of the time since `start`.
    pub fn enter(&self, index: &mut Index, start: Instant) -> Result<()> {
        if self.latest.is_closed() {
            let path = self.path.clone();
            return Err(Error::Closed { path });
        }
        match index.writer.take_turn(start) {
            Err(Error::Removed { .. })
                if self.options.create && is_withdrawn(index.writer.view().file()) =>
            {
                drop(self.options.join(&self.path)?);
                index.writer.take_turn(start)?;
            }
            outcome => outcome?,
        }
        if let Some(dropped) = index.dropped_commit() {
            self.dropped.get_or_init(|| dropped.clone());
        }
        index.writer.check_usable()
    }

    /// Shows the index to the thread that has the turn, unless that is in the middle of a commit.
    #[cold]
    pub fn within<T>(&self, read: impl FnOnce(&Index) -> T) -> Option<T> {
        (self.groups()).look(|writing| writing.map(|writing| read(&writing.index)))
    }

    /// Gives `work` the index between two commits, and the time at which the wait began. It must
    /// leave nothing pending, and [`enter`](Self::enter) before it writes.
    pub fn alone<T>(&self, work: impl FnOnce(&mut Index, Instant) -> Result<T>) -> Result<T> {
        let (start, mut turn) = (Instant::now(), self.queue_up()?);
        turn.settle();
        let work = || turn.change(|writing| work(&mut writing.index, start));
        let outcome = catch_unwind(AssertUnwindSafe(work));
        let _ = turn.end();
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Does the maintenance that is outstanding, or if it `compacts` a whole new rebuild. It gives
    /// up its turn whenever another writer waits.
    pub fn maintain(&self, compacts: bool) -> Result<()> {
        let (groups, mut first, mut end) = (self.groups(), None, u64::MAX);
        let mut take_steps = |index: &mut Index, start| {
            self.enter(index, start)?;
            let (writer, is_first) = (&mut *index.writer, first.is_none());
            if is_first {
                writer.look_for_rebuild();
            }
            let seed = *first.get_or_insert(writer.view().header().seed);
            let is_done = |writer: &Writer| match compacts {
                true => writer.view().header().seed != seed,
                false => !writer.needs_maintenance(),
            };
            if compacts && !is_done(writer) && (is_first || !writer.is_rebuilding()) {
                writer.begin_compacting()?;
            }
            // So that it outruns the writers that it has let in.
            let grown = writer.view().header().end.saturating_sub(end);
            let owed = Cell::new(32 * grown / writer.settings().step_bytes);
            let is_wanted =
                |it: &Writer| groups.turns.waiting() > 0 || it.view().file().is_wanted();
            let is_enough = |it: &Writer| {
                is_done(it) || owed.replace(owed.get().saturating_sub(1)) == 0 && is_wanted(it)
            };
            if !is_done(writer) {
                let outcome = writer.maintain(is_enough);
                if compacts && outcome.is_err() {
                    writer.discard_rebuild();
                }
                outcome?;
            }
            end = writer.view().header().end;
            Ok(is_done(writer))
        };
        while !self.alone(&mut take_steps)? {}
        Ok(())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if self.process != Process::current() {
            // Another thread may have been changing it at the fork.
            std::mem::forget(self.groups.clone());
        }
    }
}
