//! Copying the index into a new file that takes its place, in steps between commits.
//!
//! 1. Copy the records that were there at the start, if they are still current when reached.
//! 2. Write their table.
//! 3. Catch up: apply the later records to the new file.
//! 4. Rename. Until then the new file is nobody's, and a crash loses only the work.

mod parking;

pub use parking::Parked;

use super::file::LiveFile;
use super::header::{Header, Shape};
use super::new_file::NewFile;
use super::policy::{INSERT_WORK, RECORD_WORK, Settings};
use super::record::Record;
use super::snapshot::{Sieve, Snapshot};
use crate::base::error::{Error, Result};
use crate::base::progress::{Phase, Watcher};
use crate::disk::batch::{BATCH, Probe};
use crate::disk::{self, Access, File, Temp, Wait};

pub(super) struct Rebuild {
    temp: Temp,
    settings: Settings,
    shape: Shape,
    stage: Stage,
    /// The next record of the old log.
    at: u64,
    /// Where the old log ended at the start.
    later: u64,
    /// The most that the new log may yet grow by in copying. Only its first parking needs that.
    room: u64,
    sieve: Sieve,
    /// Work that was asked for and not yet done, or less than none after a large record.
    credit: i64,
    /// Whether its file says how far an earlier turn has come.
    has_note: bool,
}

enum Stage {
    Writing(Box<NewFile>),
    CatchingUp(Box<LiveFile>),
}

impl Rebuild {
    /// Starts a file for the keys of `old`, and for those that are `to_come` meanwhile.
    pub fn start(old: &Snapshot, settings: Settings, to_come: u64) -> Result<Self> {
        let (temp, log) = (successor(old.file())?, old.log());
        let shape = settings.next_shape(old, old.keys(), to_come);
        Ok(Self {
            stage: Stage::Writing(NewFile::new(temp.file(), shape, usize::MAX)?.into()),
            temp,
            settings,
            shape,
            at: log.start,
            later: log.end(),
            // A step in a map's list grows by up to six bytes where garbage is left out.
            room: old.counts().record_bytes
                + old.tallies().map_or(0, |it| 8 * old.keys() + 2 * it.len),
            sieve: Sieve::default(),
            credit: 0,
            has_note: false,
        })
    }

    pub fn slots(&self) -> u64 {
        self.shape.slots
    }

    /// Does about so much more `work`. True once the new file holds what `old` does.
    pub fn advance(&mut self, old: &Snapshot, work: u64, watcher: &Watcher) -> Result<bool> {
        self.credit = self.credit.saturating_add_unsigned(work);
        // Tiny steps would spend their time getting started.
        if self.credit < self.settings.step_bytes as i64 / 8 {
            return Ok(false);
        }
        if let (Stage::Writing(new), Some(catalog)) = (&mut self.stage, old.catalog()) {
            new.imitate(catalog)?;
        }
        while self.credit > 0 {
            match &mut self.stage {
                Stage::Writing(_) if self.at < self.later => self.copy(old, watcher)?,
                Stage::Writing(new) if self.has_note && new.is_at_last_piece() => {
                    // That piece cannot be written twice.
                    self.erase_note()?;
                    self.temp.file().sync("erased note")?;
                }
                Stage::Writing(new) => {
                    self.credit -= new.work_of_a_piece() as i64;
                    if let Some(header) = new.write_piece()? {
                        self.start_catching_up(header)?;
                    }
                }
                Stage::CatchingUp(_) if self.at < old.log().end() => self.catch_up(old)?,
                Stage::CatchingUp(new) if new.is_checkpointing() => {
                    new.advance_checkpoint(std::mem::take(&mut self.credit) as u64 / 2)?;
                }
                Stage::CatchingUp(new) if is_due_its_first_checkpoint(new) => {
                    new.announce_checkpoint()?;
                }
                Stage::CatchingUp(_) => return Ok(true),
            }
        }
        Ok(false)
    }

    /// The part of the old log before `end` that the credit may reach.
    fn reach(&self, end: u64) -> std::ops::Range<u64> {
        self.at..end.min(self.at + self.credit as u64)
    }

    fn copy(&mut self, old: &Snapshot, watcher: &Watcher) -> Result<()> {
        let mut scan = old.scan(self.reach(self.later));
        let Stage::Writing(new) = &mut self.stage else {
            return Ok(());
        };
        while self.credit > 0
            && let Some((record, hash)) = scan.next().transpose()?
        {
            if let Some(value) = self.sieve.current_value(old, &record, hash)? {
                new.push(
                    record.prefix.map(),
                    record.key,
                    value,
                    record.prefix.deadline(),
                )?;
                self.room = self.room.saturating_sub(record.len as u64);
            }
            self.at += record.len as u64;
            self.credit -= record.len as i64 + RECORD_WORK as i64;
        }
        let start = old.log().start;
        watcher.notify(Phase::Copy, self.at - start, self.later - start);
        Ok(())
    }

    fn start_catching_up(&mut self, header: Header) -> Result<()> {
        let mut new = LiveFile::own(self.temp.file().clone(), header, self.settings.clone())?;
        new.settings.sync = false;
        let written = std::mem::replace(&mut self.stage, Stage::CatchingUp(new.into()));
        if let Stage::Writing(written) = written {
            // Without the file, which must not outlive a rebuild that is given up.
            let spool = written.into_spool();
            disk::dispose(8 * self.shape.slots, move || drop(spool));
        }
        Ok(())
    }

    fn catch_up(&mut self, old: &Snapshot) -> Result<()> {
        let (mut scan, mut batch) = (old.scan(self.reach(old.log().end())), Vec::new());
        let Stage::CatchingUp(new) = &mut self.stage else {
            return Ok(());
        };
        // No number is used twice, so the maps that are left say which records still matter.
        if let Some(catalog) = old.catalog() {
            let mut next = new.catalog();
            next.imitate(catalog);
            if next != new.catalog() {
                new.amend(next)?;
            }
        }
        loop {
            while self.credit > 0
                && batch.len() < BATCH
                && let Some((record, hash)) = scan.next().transpose()?
            {
                self.sieve.pass_over(hash);
                self.at += record.len as u64;
                self.credit -= record.len as i64 + INSERT_WORK as i64;
                batch.extend(old.has_map(record.prefix.map()).then_some(record));
            }
            if batch.is_empty() {
                return new.view.flush().and_then(|()| new.commit());
            }
            let probes = &mut [Probe::default(); BATCH][..batch.len()];
            new.view.prepare(&batch, probes);
            for (
                Record {
                    key, value, prefix, ..
                },
                probe,
            ) in batch.drain(..).zip(probes)
            {
                let found = new.view.map(prefix.map()).find(key, probe.hash)?;
                new.put(&found, key, value, prefix.deadline())?;
            }
        }
    }

    /// The finished file, if it agrees with what `old` says of itself.
    pub fn finish(mut self, old: &Snapshot) -> Result<(Temp, LiveFile)> {
        if self.has_note {
            self.erase_note()?;
        }
        let Stage::CatchingUp(mut new) = self.stage else {
            return Err(Error::invalid("the rebuild is not finished"));
        };
        self.sieve.finish(old)?;
        let [ours, theirs] = [new.view.counts(), old.counts()];
        if (ours.keys, ours.data_bytes) != (theirs.keys, theirs.data_bytes) {
            let reason = "the header's counts disagree with the records";
            return Err(old.file().corrupt(0, reason));
        }
        new.settings = self.settings;
        new.start_afresh().map(|()| (self.temp, *new))
    }
}

/// A long tail would slow the first lookups and every reader's refresh.
fn is_due_its_first_checkpoint(new: &LiveFile) -> bool {
    let header = new.view.header();
    header.synced == header.checkpoint && new.settings.is_checkpoint_due(&new.view)
}

/// The file that is to replace `old`.
pub fn successor(old: &File) -> Result<Temp> {
    old.check_owner()?;
    old.check_in_place()?;
    // A process that has lost the race to create the index may not know that yet.
    let wait = Wait::Briefly(&Watcher::default());
    Temp::create(old.path(), Access::like(old.path()), wait)
}
