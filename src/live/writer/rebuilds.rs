//! Starting, advancing and ending the writer's rebuilds.

use super::{State, Writer};
use crate::base::error::{Error, Result};
use crate::base::progress::Watcher;
use crate::disk::{self, Temp};
use crate::live::file::LiveFile;
use crate::live::header::leave;
use crate::live::log::check_file_len;
use crate::live::policy::{self, is_crowded, slots_for};
use crate::live::rebuild::{Parked, Rebuild};
use crate::live::snapshot::Snapshot;

impl Writer {
    pub(super) fn is_rebuild_outstanding(&self) -> bool {
        let begun = matches!(self.state, State::Owed { .. }) || self.is_rebuilding();
        let reserved = self.capacity() > self.settings().capacity;
        begun || reserved || self.failure.is_some() || self.settings().is_rebuild_due(self.view())
    }

    pub(super) fn may_rebuild(&self) -> bool {
        match self.state {
            State::PutOff { until, .. } => self.view().log().end() >= until,
            State::Poisoned => false,
            _ => true,
        }
    }

    pub(super) fn wants_rebuild(&self) -> bool {
        self.may_rebuild() && self.is_rebuild_outstanding()
    }

    pub fn is_rebuilding(&self) -> bool {
        matches!(self.state, State::Rebuilding(_) | State::Parked(_))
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
    pub(super) fn capacity(&self) -> u64 {
        match self.state {
            State::Owed { capacity } | State::PutOff { capacity, .. } => {
                capacity.max(self.settings().capacity)
            }
            _ => self.settings().capacity,
        }
    }

    pub(super) fn start_rebuild(&mut self, to_come: u64) -> Result<Box<Rebuild>> {
        self.check_usable()?;
        self.discard_rebuild();
        let mut settings = self.settings().clone();
        settings.capacity = self.capacity();
        self.state = match self.state {
            State::PutOff { until, .. } => State::PutOff { until, capacity: 0 },
            _ => State::Idle,
        };
        Rebuild::start(self.view(), settings, to_come).map(Box::new)
    }

    /// Gives up a rebuild that is under way, and frees its space.
    pub fn discard_rebuild(&mut self) {
        if let State::Parked(_) = self.state {
            drop(Temp::take_up(self.path(), None));
        }
        if self.is_rebuilding() {
            self.state = State::Idle;
        }
    }

    /// Leaves the rebuild that is under way, if any, to whoever has the next turn.
    pub(super) fn park(&mut self) {
        (self.try_parking()).unwrap_or_else(|error| self.put_off_rebuild(error));
    }

    fn try_parking(&mut self) -> Result<()> {
        if let State::Rebuilding(_) = self.state {
            self.or_poison(LiveFile::sync_log)?;
        }
        self.state = match std::mem::replace(&mut self.state, State::Idle) {
            State::Rebuilding(job) => State::Parked(job.park(self.view())?),
            other => other,
        };
        Ok(())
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
    pub(super) fn advance_rebuild(&mut self, work: u64, watcher: &Watcher) -> Result<()> {
        self.view().file().check_owner()?;
        let job = match std::mem::replace(&mut self.state, State::Idle) {
            State::Rebuilding(job) => Some(job),
            State::Parked(kept) => match self.resume_rebuild(kept)? {
                // Another writer has given it up.
                None if !self.wants_rebuild() => return Ok(()),
                job => job,
            },
            State::Idle if self.settings().takes_turns => self.resume_rebuild(Parked::default())?,
            other => {
                self.state = other;
                None
            }
        };
        let to_come = policy::records_during_rebuild(self.view());
        let mut job = job.map_or_else(|| self.start_rebuild(to_come), Ok)?;
        if !job.advance(self.view(), work, watcher)? {
            self.state = State::Rebuilding(job);
            return Ok(());
        }
        let (temp, mut new) = job.finish(self.view())?;
        new.settings.capacity = new.settings.capacity.max(self.capacity());
        (self.switch_to(&temp, new, &Watcher::default())).map(|old| old.free_in_background())
    }

    fn resume_rebuild(&self, kept: Parked) -> Result<Option<Box<Rebuild>>> {
        Ok(Rebuild::resume(self.view(), self.settings(), kept)?.map(Box::new))
    }

    /// Puts `new`, whose file is `temp`, in this one's place, and returns the old state.
    pub fn switch_to(&mut self, temp: &Temp, new: LiveFile, watcher: &Watcher) -> Result<Snapshot> {
        let old = self.view().file();
        // The mode may have been changed since the start.
        temp.imitate(old.path())?;
        let rename = || temp.put_in_place(old.path(), watcher, || old.check_in_place());
        let renamed = leave(old, rename);
        if renamed.is_ok() || temp.file().check_in_place().is_ok() {
            // Until the name is durable, nobody knows which file a power cut would leave.
            self.state = State::Poisoned;
        }
        renamed.and_then(|()| temp.confirm())?;
        let old = self.move_to(new);
        // At once, so that the old file's space is on its way back.
        self.publish();
        old.file().unlock();
        Ok(old)
    }

    /// Goes on with another file, and returns the state of the old one.
    pub(super) fn move_to(&mut self, new: LiveFile) -> Snapshot {
        (self.state, self.failure, self.failure_seen) = (State::Idle, None, false.into());
        self.prepaid = 0;
        std::mem::replace(&mut self.file, new).view
    }

    /// Frees the space of a rebuild that another writer has left, and returns whether it did.
    pub(super) fn discard_leftover(&mut self) -> bool {
        let name = disk::temp_name(self.path());
        if self.view().file().is_locked() && self.check_usable().is_ok() && name.exists() {
            self.look_for_rebuild();
            self.discard_rebuild();
            return !name.exists();
        }
        false
    }

    pub(super) fn put_off_until_grown(&mut self, capacity: u64) {
        if self.check_usable().is_ok() {
            let until = self.view().log().end() * 9 / 8;
            self.state = State::PutOff { until, capacity };
        }
    }

    pub(super) fn put_off_rebuild(&mut self, error: Error) {
        self.discard_rebuild();
        self.put_off_until_grown(0);
        if !matches!(error, Error::Cancelled) {
            self.failure = Some(error);
        }
    }
}
