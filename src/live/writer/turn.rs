//! How a writer comes by the file and leaves it: once for an `Index`, and at each turn otherwise.

use std::sync::Arc;
use std::time::Instant;

use super::{State, Writer};
use crate::base::error::{Error, Result};
use crate::disk::{self, File, Patience, TIMEOUT, Wait};
use crate::live::file::LiveFile;
use crate::live::header::{Stamp, Standing};
use crate::live::latest::Latest;
use crate::live::policy::{Amount, Settings};
use crate::live::rebuild::Parked;
use crate::live::snapshot::Snapshot;

/// The bytes of a log that are quick to replay.
const NEAR: u64 = 512 << 10;

/// Whether a copy of `state` is a better way to get there than a replay from `other`. Two states
/// that share their tail copy a part of it at each change, so near ones go their own ways.
fn is_far_ahead(state: &Snapshot, other: &Snapshot) -> bool {
    !std::ptr::eq(state.file(), other.file()) || state.header().end > other.header().end + NEAR
}

impl Writer {
    /// Takes over a locked file.
    pub fn open(file: File, settings: Settings) -> Result<Self> {
        let view = Snapshot::open_to_write(file.into())?;
        let mut writer = Self::new(LiveFile::found(view, settings));
        writer.take_over().map(|()| writer)
    }

    /// One that takes turns, and does not have one.
    pub fn beside(latest: Arc<Latest>, mut settings: Settings) -> Self {
        settings.takes_turns = true;
        let mut writer = Self::new(LiveFile::found(Snapshot::clone(&latest.known()), settings));
        writer.latest = Some(latest);
        writer
    }

    /// Ends its hold on the file. From now on it takes turns. Nothing may be pending.
    pub fn share(&mut self) -> Arc<Latest> {
        self.file.settings.takes_turns = true;
        let new = || {
            self.file.view.renew_stamp();
            Latest::new(&self.file.view).into()
        };
        let latest = self.latest.get_or_insert_with(new).clone();
        self.end_turn();
        latest
    }

    /// Has its threads see a commit of this `size` at the same moment as other processes. A large
    /// one they get just after, and need not replay.
    pub(super) fn note_commit(&self, size: Amount) {
        if let (Some(latest), 1..NEAR) = (&self.latest, size.bytes) {
            latest.note_commit();
        }
    }

    /// Has its threads see all that it has committed.
    pub(super) fn publish(&mut self) {
        let Some(latest) = &self.latest else {
            return;
        };
        self.file.view.renew_stamp();
        // Beside a sync, a copy costs the writer little.
        if self.settings().sync && latest.has_been_read()
            || is_far_ahead(self.view(), &latest.known())
        {
            latest.publish(self.view());
        }
        latest.note_turn(self.view().stamp());
    }

    /// Waits for the turn, unless it has it, until the limit has passed since `start`.
    pub fn take_turn(&mut self, start: Instant) -> Result<()> {
        if self.view().file().is_locked() {
            return Ok(());
        }
        let (watcher, limit) = (self.settings().watcher.clone(), self.settings().timeout);
        let patience = Patience::new(&watcher, limit.or(Some(TIMEOUT))).since(start);
        self.lock(Wait::With(&patience))
    }

    fn lock(&mut self, wait: Wait<'_>) -> Result<()> {
        let Some(latest) = self.latest.clone() else {
            return Ok(());
        };
        if let State::Poisoned = self.state {
            return self.check_usable();
        }
        loop {
            self.catch_up_with(&latest.known());
            let file = self.view().log().file.clone();
            if !file.is_inherited() {
                // Others need not wait for this part of the replay. The turn will meet any error.
                file.lock_by(file.path(), wait, || drop(self.file.view.follow()))?;
                match file.is_in_place().inspect_err(|_| file.unlock()) {
                    Ok(_) => break,
                    Err(Error::Replaced { .. }) => {}
                    Err(error) => return Err(error),
                }
            }
            latest.reopen(&file)?;
        }
        if let Err(error) = self.take_over() {
            self.state = State::Poisoned;
            self.view().file().unlock();
            return Err(error);
        }
        latest.note_turn(self.view().stamp_now());
        self.is_path_checked = true;
        Ok(())
    }

    /// Spares it the replay that a read has done.
    fn catch_up_with(&mut self, known: &Snapshot) {
        if !std::ptr::eq(known.file(), self.view().file()) {
            let new = LiveFile::found(known.clone(), self.settings().clone());
            self.move_to(new).free_in_background();
        } else if is_far_ahead(known, self.view()) {
            self.file.view = known.clone();
        }
    }

    fn take_over(&mut self) -> Result<()> {
        if self.file.is_new() {
            // First, as recovery may need the space.
            self.look_for_rebuild();
        }
        let (is_new, mut dropped) = (self.file.is_new(), None);
        self.with_space(|file| file.take_over().map(|found| dropped = found))?;
        self.dropped = self.dropped.take().or(dropped);
        if is_new && self.settings().is_rebuild_overdue(self.view()) {
            self.discard_rebuild();
            self.state = State::Owed { capacity: 0 };
        }
        Ok(())
    }

    /// Takes note of a rebuild that another writer has parked, or removes what a killed one left.
    pub fn look_for_rebuild(&mut self) {
        match Parked::is_beside(self.path()) {
            true if self.is_rebuilding() => {}
            true => self.state = State::Parked(Parked::default()),
            false => disk::sweep(self.path()),
        }
    }

    /// For a handle that has just been opened. If the last commit is in doubt, as after a power
    /// cut, it waits until this or another writer has settled that.
    pub fn settle_doubts(&mut self, patience: &Patience<'_>) -> Result<()> {
        // In this order, a doubt that is settled meanwhile changes the stamp.
        let (stamp, found) = (self.view().stamp_now(), self.view().last_commit()?);
        if found.is_clean() && found.header.standing != Standing::Syncing && stamp != Stamp::LEAVING
        {
            return Ok(());
        }
        loop {
            match self.lock(Wait::No) {
                Err(Error::Locked { .. })
                    if self.view().stamp_now() == stamp && stamp != Stamp::LEAVING =>
                {
                    patience.check(self.view().file())?;
                    std::thread::sleep(std::time::Duration::from_micros(200));
                }
                Err(Error::Locked { .. }) => return Ok(()),
                outcome => {
                    self.end_turn();
                    return outcome;
                }
            }
        }
    }

    /// Whether it has the file for closing it. That is worth a wait only to make commits durable.
    pub fn take_last_turn(&mut self) -> Result<bool> {
        let has_written = self.written.records > 0;
        if self.latest.is_none() || self.view().file().is_locked() {
            return Ok(true);
        } else if let State::Poisoned = self.state {
            return self.check_usable().map(|()| false);
        } else if has_written && !self.file.is_synced() && !self.settings().sync {
            return self.take_turn(Instant::now()).map(|()| true);
        } else if !has_written && !self.needs_maintenance() {
            return Ok(false);
        }
        match self.lock(Wait::No) {
            Err(Error::Locked { .. }) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Lets the next writer in, if this one takes turns. Nothing may be pending.
    pub fn end_turn(&mut self) {
        if self.latest.is_none() || !self.view().file().is_locked() {
            return;
        }
        self.park();
        if self.check_usable().is_ok()
            && let Err(error) = self.or_poison(LiveFile::hand_over)
        {
            self.failure = Some(error);
        }
        // A writer that has failed leaves its threads to go by the file.
        if self.check_usable().is_ok() {
            self.publish();
        }
        self.latest.as_ref().inspect(|it| it.note_turn(Stamp::NONE));
        self.view().file().unlock();
    }

    /// The work of a rebuild to do now for a commit's `share`. A step that is parked costs syncs, so
    /// it is a whole one, and is done ahead: then a process that commits only once has done one too.
    pub(super) fn work_now(&mut self, share: u64) -> Option<u64> {
        if !self.settings().takes_turns {
            return Some(share);
        }
        let owed = share.saturating_sub(self.prepaid);
        let work = (owed > 0).then(|| owed.max(self.settings().step_bytes));
        self.prepaid = self.prepaid.saturating_add(work.unwrap_or(0)) - share;
        work
    }

    /// Starts a rebuild that [`maintain`](Self::maintain) goes on with, in place of an earlier one.
    pub fn begin_compacting(&mut self) -> Result<()> {
        self.state = State::Rebuilding(self.start_rebuild(0)?);
        Ok(())
    }
}
