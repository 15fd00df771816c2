//! The one writer of a live file. It fits checkpoints and rebuilds in among the commits, as
//! `policy.rs` asks, and decides what follows a failure.
//!
//! Both jobs go on only while nothing is pending, so a rollback never concerns them.

mod twin;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;

use super::dropped::DroppedCommit;
use super::file::LiveFile;
use super::log::check_file_len;
use super::policy::{self, Amount, Settings, is_crowded, slots_for};
use super::rebuild::Rebuild;
use super::snapshot::Snapshot;
use crate::base::error::{Error, Result};
use crate::base::progress::Watcher;
use crate::disk::Temp;
use crate::disk::batch::Probe;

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
    /// The state that other threads read, if there are any.
    published: Option<Arc<ArcSwap<Snapshot>>>,
}

/// Whether a checkpoint is under way is no part of this: the file's header says so.
enum State {
    /// A rebuild starts when it is due.
    Idle,
    /// The next commit does a whole rebuild, with room for so many keys.
    Owed { capacity: u64 },
    /// Each commit does its share.
    Rebuilding(Box<Rebuild>),
    /// A rebuild has failed, and the next waits until the log has grown to here.
    /// One that was only cancelled keeps the room that it owed.
    PutOff { until: u64, capacity: u64 },
    /// There is no telling what is on the disk, so nothing more is written.
    Poisoned,
}

impl Writer {
    pub fn new(file: LiveFile, dropped: Option<DroppedCommit>) -> Self {
        Self {
            state: match file.settings.is_rebuild_overdue(&file.view) {
                true => State::Owed { capacity: 0 },
                false => State::Idle,
            },
            file,
            dropped,
            failure: None,
            failure_seen: false.into(),
            behind: Amount::default(),
            published: None,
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

    /// Nothing may be pending, here or in [`publish`](Self::publish).
    pub fn share(&mut self) -> Arc<ArcSwap<Snapshot>> {
        let first = Arc::new(ArcSwap::new(self.view().for_readers()));
        self.published.insert(first).clone()
    }

    pub fn publish(&self) {
        if let Some(published) = &self.published {
            published.store(self.view().for_readers());
        }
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

    /// Sets or removes a key, and returns whether it was there. After an error nothing has changed.
    pub fn put(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        self.check_usable()?;
        self.view().file().note_user();
        let old = self.view().find(key, self.view().hash(key))?;
        self.with_space(|file| file.put(&old, key, value))?;
        Ok(old.is_present())
    }

    /// Inserts `pairs`. If it `stops_at_repeats`, it returns the first whose key has a change that
    /// a rollback would drop.
    #[inline]
    pub fn put_until<'a, K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        pairs: impl Iterator<Item = (&'a (K, V), &'a Probe)>,
        stops_at_repeats: bool,
    ) -> Result<Option<&'a (K, V)>> {
        self.check_usable()?;
        self.view().file().note_user();
        for (pair, probe) in pairs {
            let (key, value) = (pair.0.as_ref(), pair.1.as_ref());
            let old = self.view().find(key, probe.hash)?;
            if stops_at_repeats && old.offset >= self.file.floor() {
                return Ok(Some(pair));
            }
            self.with_space(|file| file.put(&old, key, Some(value)))?;
        }
        Ok(None)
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
        self.check_usable().map(|()| self.file.trim_records())
    }

    /// Commits, and does the commit's share of maintenance.
    pub fn commit(&mut self) -> Result<()> {
        self.check_usable()?;
        self.view().file().note_user();
        let size = self.view().pending();
        if size.records > 0 {
            self.view().file().is_in_place()?;
        }
        // A whole rebuild takes the pending records along, so its rename is the commit.
        let one_step = self.settings().is_rebuild_one_step(self.view(), size);
        while matches!(self.state, State::Owed { .. }) || one_step && self.wants_rebuild() {
            let capacity = self.capacity();
            let reserved = capacity > self.settings().capacity;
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
            self.or_poison(LiveFile::commit)?;
            self.or_poison(LiveFile::mark)?;
        }
        let size = size.and(std::mem::take(&mut self.behind));
        if size.records > 0 {
            self.do_share_of_maintenance(size, one_step);
        }
        Ok(())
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
            let outcome =
                self.advance_rebuild(policy::rebuild_share(view, commit), &Watcher::default());
            outcome.unwrap_or_else(|error| self.put_off_rebuild(error));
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

    fn is_rebuild_outstanding(&self) -> bool {
        let begun = matches!(self.state, State::Owed { .. } | State::Rebuilding(_));
        let reserved = self.capacity() > self.settings().capacity;
        begun || reserved || self.failure.is_some() || self.settings().is_rebuild_due(self.view())
    }

    fn may_rebuild(&self) -> bool {
        match self.state {
            State::PutOff { until, .. } => self.view().log().end() >= until,
            State::Poisoned => false,
            _ => true,
        }
    }

    fn wants_rebuild(&self) -> bool {
        self.may_rebuild() && self.is_rebuild_outstanding()
    }

    pub fn is_rebuilding(&self) -> bool {
        matches!(self.state, State::Rebuilding(_))
    }

    pub fn needs_maintenance(&self) -> bool {
        self.file.is_checkpointing() || self.is_rebuild_outstanding()
    }

    /// Commits, and finishes what is outstanding. If it is cancelled, commits take over again.
    pub fn maintain(&mut self) -> Result<()> {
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
        }
        Ok(())
    }

    /// Commits, and leaves the file with nothing under way and little to replay. Finishing a
    /// rebuild here is how short-lived handles get theirs done.
    pub fn close(&mut self) -> Result<()> {
        self.commit()?;
        self.check_not_removed()?;
        while self.wants_rebuild() {
            let (step, watcher) = (self.settings().step_bytes, self.settings().watcher.clone());
            let outcome = (watcher.check()).and_then(|()| self.advance_rebuild(step, &watcher));
            outcome.unwrap_or_else(|error| self.put_off_rebuild(error));
        }
        self.or_poison(LiveFile::seal)?;
        self.file.trim();
        Ok(())
    }

    /// Frees the space of what was not committed, and lets the next writer in.
    pub fn release(&mut self) {
        let _ = self.rollback();
        self.state = State::Poisoned;
        self.view().file().unlock();
    }

    /// Makes room for `additional` more keys: now, or at the commit if changes are pending.
    pub fn reserve(&mut self, additional: u64) -> Result<()> {
        self.check_usable()?;
        // The pending changes may yet be rolled back.
        let (view, mut slots) = (self.view(), self.view().header().slots);
        let [now, committed] = [view.counts(), view.header().counts];
        let used = (now.used_slots.max(committed.used_slots)).saturating_add(additional);
        let keys = now.keys.max(committed.keys).saturating_add(additional);
        let capacity = keys.max(self.capacity());
        check_file_len(view.file(), 8 * slots_for(0, capacity))?;
        if let State::Rebuilding(job) = &self.state {
            slots = slots.min(job.slots());
        }
        if !is_crowded(used, slots) {
            self.file.settings.capacity = keys.max(self.settings().capacity);
            return Ok(());
        }
        self.state = State::Owed { capacity };
        match self.has_pending() {
            true => Ok(()),
            false => self.rebuild(),
        }
    }

    /// The keys that the next rebuild leaves room for. Only its success makes that a setting.
    fn capacity(&self) -> u64 {
        match self.state {
            State::Owed { capacity } | State::PutOff { capacity, .. } => {
                capacity.max(self.settings().capacity)
            }
            _ => self.settings().capacity,
        }
    }

    fn start_rebuild(&mut self, to_come: u64) -> Result<Box<Rebuild>> {
        self.check_usable()?;
        let mut settings = self.settings().clone();
        settings.capacity = self.capacity();
        self.state = match self.state {
            State::PutOff { until, .. } => State::PutOff { until, capacity: 0 },
            _ => State::Idle,
        };
        Rebuild::start(self.view(), settings, to_come).map(Box::new)
    }

    /// Does a whole rebuild now, with the pending records.
    pub fn rebuild(&mut self) -> Result<()> {
        let mut job = self.start_rebuild(0)?;
        let (step, watcher) = (self.settings().step_bytes, self.settings().watcher.clone());
        while !job.advance(self.view(), step, &watcher)? {
            watcher.check()?;
        }
        let (temp, new) = job.finish(self.view())?;
        self.switch_to(&temp, new, &watcher).map(drop)
    }

    /// Does so much `work` of a rebuild, which this starts or ends as needed. Nothing may be
    /// pending. After an error no rebuild is under way. `watcher` gets reports, and no questions.
    fn advance_rebuild(&mut self, work: u64, watcher: &Watcher) -> Result<()> {
        self.view().file().check_owner()?;
        let mut job = match std::mem::replace(&mut self.state, State::Idle) {
            State::Rebuilding(job) => job,
            other => {
                self.state = other;
                self.start_rebuild(policy::records_during_rebuild(self.view()))?
            }
        };
        if !job.advance(self.view(), work, watcher)? {
            self.state = State::Rebuilding(job);
            return Ok(());
        }
        let (temp, mut new) = job.finish(self.view())?;
        new.settings.capacity = new.settings.capacity.max(self.capacity());
        (self.switch_to(&temp, new, &Watcher::default())).map(|old| old.free_in_background())
    }

    /// Puts `new`, whose file is `temp`, in this one's place, and returns the old state.
    pub fn switch_to(&mut self, temp: &Temp, new: LiveFile, watcher: &Watcher) -> Result<Snapshot> {
        let old = self.view().file();
        // The mode may have been changed since the start.
        temp.imitate(old.path())?;
        let renamed = temp.put_in_place(old.path(), watcher, || old.check_in_place());
        if renamed.is_ok() || temp.file().check_in_place().is_ok() {
            // Until the name is durable, nobody knows which file a power cut would leave.
            self.state = State::Poisoned;
        }
        renamed.and_then(|()| temp.confirm())?;
        let old = std::mem::replace(&mut self.file, new).view;
        (self.state, self.failure, self.failure_seen) = (State::Idle, None, false.into());
        // At once, so that the old file's space is on its way back.
        self.publish();
        old.file().unlock();
        Ok(old)
    }

    fn put_off_until_grown(&mut self, capacity: u64) {
        if self.check_usable().is_ok() {
            let until = self.view().log().end() * 9 / 8;
            self.state = State::PutOff { until, capacity };
        }
    }

    fn put_off_rebuild(&mut self, error: Error) {
        self.put_off_until_grown(0);
        if !matches!(error, Error::Cancelled) {
            self.failure = Some(error);
        }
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
            State::Rebuilding(_) => self.put_off_rebuild(error),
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
