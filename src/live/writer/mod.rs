//! A writer of a live file. It fits checkpoints and rebuilds in among the commits, as
//! `policy.rs` asks, and decides what follows a failure.
//!
//! Both jobs go on only while nothing is pending, so a rollback never concerns them.

mod maps;
mod rebuilds;
mod sweep;
mod turn;
mod twin;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use self::maps::Change;
use super::dropped::DroppedCommit;
use super::file::LiveFile;
use super::latest::Latest;
use super::policy::{self, Amount, Settings};
use super::rebuild::{Parked, Rebuild};
use super::snapshot::Snapshot;
use crate::base::error::{Error, Result};
use crate::base::progress::Watcher;

pub struct Writer {
    file: LiveFile,
    state: State,
    /// What recovery has dropped.
    pub dropped: Option<DroppedCommit>,
    /// For the user: why the last rebuild or checkpoint failed beside a good commit.
    failure: Option<Error>,
    /// Whoever has seen one failure is not told of its repeats.
    failure_seen: AtomicBool,
    /// The commits of a twin, whose share of maintenance falls to the next.
    behind: Amount,
    /// What its threads read, if it takes turns.
    latest: Option<Arc<Latest>>,
    /// All that it has committed.
    written: Amount,
    /// The work of a rebuild that it has done ahead of its commits.
    prepaid: u64,
    /// Whether the turn has just made sure of the path, and no user's code has run since.
    pub is_path_checked: bool,
}

/// Whether a checkpoint is under way is no part of this: the file's header says so.
enum State {
    /// A rebuild starts when it is due.
    Idle,
    /// The next commit does a whole rebuild, with room for so many keys.
    Owed { capacity: u64 },
    /// Each commit does its share.
    Rebuilding(Box<Rebuild>),
    /// The same between turns, when the rebuild is all in its file.
    Parked(Parked),
    /// A rebuild has failed, and the next waits until the log has grown to here.
    /// One that was only cancelled keeps the room that it owed.
    PutOff { until: u64, capacity: u64 },
    /// There is no telling what is on the disk, so nothing more is written.
    Poisoned,
}

impl Writer {
    pub fn new(file: LiveFile) -> Self {
        Self {
            state: State::Idle,
            file,
            dropped: None,
            failure: None,
            failure_seen: false.into(),
            behind: Amount::default(),
            latest: None,
            written: Amount::default(),
            prepaid: 0,
            is_path_checked: false,
        }
    }

    #[inline(always)]
    pub fn view(&self) -> &Snapshot {
        &self.file.view
    }

    pub fn settings(&self) -> &Settings {
        &self.file.settings
    }

    pub fn path(&self) -> &Path {
        self.view().file().path()
    }

    pub fn has_pending(&self) -> bool {
        self.view().pending().records > 0
    }

    pub fn failure(&self) -> Option<&Error> {
        (self.failure.as_ref()).inspect(|_| self.failure_seen.store(true, Relaxed))
    }

    pub fn take_unseen_failure(&mut self) -> Option<Error> {
        self.failure
            .take()
            .filter(|_| !*self.failure_seen.get_mut())
    }

    #[inline]
    pub fn check_usable(&self) -> Result<()> {
        if let State::Poisoned = self.state {
            let path = self.path().into();
            return Err(Error::Poisoned { path });
        }
        self.view().file().check_forks()
    }

    /// See [`LiveFile::keep_pending`].
    pub fn keep_pending(&mut self, keep: bool) {
        self.file.keep_pending(keep);
    }

    /// Writes the buffered records to the file.
    pub fn flush(&mut self) -> Result<()> {
        self.with_space(|file| file.view.flush())
    }

    pub fn rollback(&mut self) -> Result<()> {
        (self.file.rollback()).inspect_err(|_| self.state = State::Poisoned)?;
        // After a failed sync, what lies past the end may be a commit that readers see.
        self.check_usable()?;
        // Without the turn, it is another writer's.
        if self.view().file().is_locked() {
            self.file.trim_records();
        }
        Ok(())
    }

    /// Commits, and does the commit's share of maintenance.
    pub fn commit(&mut self) -> Result<()> {
        self.check_usable()?;
        self.view().file().note_user();
        let size = self.view().pending();
        if size.records > u64::from(std::mem::take(&mut self.is_path_checked)) {
            self.view().file().is_in_place()?;
        }
        self.do_share_of_sweeping(size);
        let size = self.view().pending();
        self.written = self.written.and(size);
        // A whole rebuild takes the pending records along, so its rename is the commit.
        let one_step = self.settings().is_rebuild_one_step(self.view(), size);
        while matches!(self.state, State::Owed { .. }) || one_step && self.wants_rebuild() {
            let capacity = self.capacity();
            let reserved = capacity > self.settings().capacity;
            self.note_commit(size);
            match self.rebuild() {
                Ok(()) => return Ok(()),
                Err(error) if matches!(self.state, State::Poisoned) => return Err(error),
                Err(error @ (Error::Replaced { .. } | Error::Removed { .. }))
                    if size.records > 0 =>
                {
                    return Err(error);
                }
                Err(Error::Cancelled) => self.put_off_until_grown(capacity),
                // A smaller file may still fit.
                Err(error) if reserved && error.is_full() => self.failure = Some(error),
                // The old file is untouched, and can still take the commit.
                Err(error) => self.put_off_rebuild(error),
            }
        }
        if size.records > 0 {
            self.flush()?;
            self.file.write_zeros_ahead();
            self.commit_flushed(size)?;
        }
        let size = size.and(std::mem::take(&mut self.behind));
        if size.records > 0 {
            self.do_share_of_maintenance(size, one_step);
        }
        Ok(())
    }

    fn commit_flushed(&mut self, size: Amount) -> Result<()> {
        if !self.settings().sync {
            self.note_commit(size);
        }
        self.or_poison(LiveFile::commit)?;
        self.note_commit(size);
        self.or_poison(LiveFile::mark).map(|()| self.publish())
    }

    /// Commits, and makes all commits durable.
    pub fn sync(&mut self) -> Result<()> {
        self.commit()?;
        self.check_not_removed()?;
        self.or_poison(LiveFile::sync_log)?;
        self.or_poison(LiveFile::mark)
    }

    /// Syncing a file that has no name makes nothing durable.
    fn check_not_removed(&self) -> Result<()> {
        match self.view().file().is_in_place() {
            Err(error @ Error::Removed { .. }) => Err(error),
            _ => Ok(()),
        }
    }

    fn do_share_of_maintenance(&mut self, commit: Amount, one_step: bool) {
        let (view, found) = (self.view(), self.file.slots_found);
        let near = !one_step && self.settings().is_rebuild_near(view, found);
        if self.wants_rebuild() || near && self.may_rebuild() {
            // No callback runs here: if it panicked, a transaction would seem to have failed.
            if let Some(work) = self.work_now(policy::rebuild_share(view, commit)) {
                let outcome = self.advance_rebuild(work, &Watcher::default());
                outcome.unwrap_or_else(|error| self.put_off_rebuild(error));
            }
        }
        let checkpoint = |file: &mut LiveFile| {
            file.advance_checkpoint(file.settings.checkpoint_share(&file.view, commit))?;
            if !file.is_checkpointing() && file.settings.is_checkpoint_due(&file.view) {
                file.announce_checkpoint()?;
                file.advance_checkpoint(file.settings.checkpoint_share(&file.view, commit))?;
            }
            Ok(())
        };
        if self.check_usable().is_ok()
            && let Err(error) = self.or_poison(checkpoint)
        {
            self.failure = Some(error);
        }
    }

    pub fn needs_maintenance(&self) -> bool {
        self.file.is_checkpointing() || self.is_rebuild_outstanding()
    }

    /// Commits, and does what is outstanding until that is done, or after a step `is_enough`.
    /// If it is cancelled, commits take over again.
    pub fn maintain(&mut self, is_enough: impl Fn(&Self) -> bool) -> Result<()> {
        self.check_usable()?;
        if self.has_pending() {
            self.commit()?;
        }
        while self.needs_maintenance() {
            self.check_usable()?;
            let (step, watcher) = (self.settings().step_bytes, self.settings().watcher.clone());
            watcher.check()?;
            match self.is_rebuild_outstanding() {
                true => self.advance_rebuild(step, &watcher)?,
                false => self.or_poison(|file| file.advance_checkpoint(step))?,
            }
            if is_enough(self) {
                break;
            }
        }
        Ok(())
    }

    /// Commits, and leaves the file with nothing under way and little to replay. One that takes
    /// turns goes only as far as its own commits warrant, or until another waits.
    pub fn close(&mut self) -> Result<()> {
        if !self.take_last_turn()? {
            return Ok(());
        }
        self.commit()?;
        self.check_not_removed()?;
        let (step, watcher) = (self.settings().step_bytes, self.settings().watcher.clone());
        let [work, bytes] = self.settings().closing_shares(self.view(), self.written);
        for n in 0..work.div_ceil(step) {
            if !self.wants_rebuild() || n > 0 && self.file.is_wanted() {
                break;
            }
            let outcome = (watcher.check()).and_then(|()| self.advance_rebuild(step, &watcher));
            outcome.unwrap_or_else(|error| self.put_off_rebuild(error));
        }
        self.park();
        self.or_poison(|file| file.seal(bytes))?;
        self.file.trim();
        self.end_turn();
        self.check_usable()
    }

    /// Frees the space of what was not committed, and lets the next writer in.
    pub fn release(&mut self) {
        let _ = self.rollback();
        self.state = State::Poisoned;
        self.latest.as_ref().inspect(|latest| latest.close());
        self.view().file().unlock();
    }

    /// The one rule for a full disk: records, headers and slots have a better claim to it than
    /// a rebuild or zeros. The seam has waited for the files that were on their way out.
    #[inline(always)]
    fn with_space(&mut self, mut write: impl FnMut(&mut LiveFile) -> Result<()>) -> Result<()> {
        while let Err(error) = write(&mut self.file) {
            self.make_space(error)?;
        }
        Ok(())
    }

    #[cold]
    fn make_space(&mut self, error: Error) -> Result<()> {
        if !error.is_full() || self.view().file().has_failed_a_sync() {
            return Err(error);
        }
        match self.state {
            _ if self.is_rebuilding() => self.put_off_rebuild(error),
            _ if self.discard_leftover() => self.put_off_rebuild(error),
            _ if self.file.drop_zeros() => {}
            _ => return Err(error),
        }
        Ok(())
    }

    /// For the writes whose failure leaves the disk's state in doubt.
    fn or_poison(&mut self, write: impl FnMut(&mut LiveFile) -> Result<()>) -> Result<()> {
        self.check_usable()?;
        (self.with_space(write)).inspect_err(|_| self.state = State::Poisoned)
    }
}
