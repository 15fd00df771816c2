//! Moving on to what another handle has committed.

use std::ops::Range;
use std::sync::Arc;

use super::Snapshot;
use crate::base::error::{Error, Result};
use crate::base::header::{self, LEN};
use crate::base::stats::Kind;
use crate::disk::File;
use crate::live::header::{Copies, Header, Stamp};
use crate::live::last_commit::LastCommit;

impl Snapshot {
    /// The last commit that has returned, for a handle that may write.
    pub fn open_to_write(file: Arc<File>) -> Result<Self> {
        let found = LastCommit::find(&file, None).map_err(|error| {
            let mut head = [0; LEN];
            let head = file.read_at(0, &mut head).unwrap_or_default();
            let path = file.path().into();
            match header::decode(head, file.path(), 0) {
                Ok(fields) if fields.kind != Kind::Live => Error::Frozen { path },
                _ => error,
            }
        })?;
        let mut view = Self::new(file, found.returned().unwrap_or(found.header), true)?;
        view.stamp = found.stamp();
        Ok(view)
    }

    #[inline(always)]
    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// That of the file, at the cost of four loads.
    #[inline(always)]
    pub fn stamp_now(&self) -> Stamp {
        Stamp::now(self.table.lines.skipped())
    }

    /// For the writer, in whose turn all headers are its own.
    pub fn renew_stamp(&mut self) {
        self.stamp = Some(self.stamp_now())
            .filter(|&it| it != Stamp::LEAVING)
            .unwrap_or(Stamp::NONE);
    }

    /// The file's last commit. As a rule that takes no system call.
    pub fn last_commit(&self) -> Result<LastCommit> {
        let mapped = || Copies::mapped(self.table.lines.skipped(), self.file());
        let found = match (self.stamp != Stamp::NONE).then(mapped).flatten() {
            Some(copies) => LastCommit::newest_of(copies),
            None => LastCommit::find(self.file(), Some(&self.header))?,
        };
        let is_ours = found.header.continues(&self.header);
        is_ours.then_some(found).ok_or_else(|| self.overwritten())
    }

    /// Moves on to the last commit that has returned.
    pub fn follow(&mut self) -> Result<()> {
        let mut found = self.last_commit()?;
        // Only a forged file fails again and again.
        for _ in 0..100 {
            match found.returned() {
                Some(_) => break,
                None => found = self.last_commit()?,
            }
        }
        let header = found.returned().unwrap_or(found.header);
        if header.sequence >= self.header.sequence && header.continues(&self.header) {
            self.advance(header)?;
        }
        self.stamp = found.stamp();
        Ok(())
    }

    fn overwritten(&self) -> Error {
        self.file().corrupt(0, "the file was overwritten in place")
    }

    /// The header of a later commit than this one, if there is any. `Replaced` if the file
    /// must be opened again.
    pub fn newer(&self) -> Result<Option<Header>> {
        let old = &self.header;
        let new = LastCommit::find(self.file(), Some(old))?.header;
        let same_file = new.continues(old);
        if same_file && new.end == old.end {
            return Ok(None);
        }
        self.table.check_current(&new)?;
        same_file
            .then_some(Some(new))
            .ok_or_else(|| self.overwritten())
    }

    /// Moves a reader on to `new`, or after an error leaves it where it was.
    pub fn advance(&mut self, new: Header) -> Result<()> {
        let (old, split) = (self.header, new.waiting_from());
        let same_moving = (old.checkpoint, old.waiting_from()) == (new.checkpoint, split);
        let moving = if same_moving { split } else { new.checkpoint }..split;
        // What was waiting is the start of one of the new parts, unless it has been moved.
        let extends = |part: &Range<u64>| part.start == old.waiting_from() && part.end >= old.end;
        self.log.end_at(new.end)?;
        let catalog = match self.catalog_at(new.catalog, new.end) {
            Ok(catalog) => catalog,
            Err(error) => return self.log.end_at(old.end).and(Err(error)),
        };
        // As a rule there are only a few more commits.
        if same_moving
            && new.end - old.end < 1 << 20
            && let Ok(added) = self.entries(old.end..new.end, |it| Vec::from_iter(it))
        {
            self.waiting.extend(added.into_iter(), &self.log);
            (self.header, self.counts) = (new, new.counts);
            (self.catalog, self.committed) = (catalog.clone(), catalog);
            return Ok(());
        }
        let [moving, waiting] = [moving, split..new.end].map(|part| {
            let start = if extends(&part) { old.end } else { part.start };
            self.replay(start..part.end).map(|added| (part, added))
        });
        let parts = match moving.and_then(|moving| Ok([moving, waiting?])) {
            Ok(parts) => parts,
            Err(error) => return self.log.end_at(old.end).and(Err(error)),
        };
        let [moving, waiting] = parts.map(|(part, mut added)| {
            if !extends(&part) {
                return added;
            }
            let mut tail = self.take_waiting();
            tail.absorb(&mut added, &self.log);
            tail
        });
        if !same_moving {
            self.moving = moving;
        }
        (self.header, self.counts, self.waiting) = (new, new.counts, waiting);
        (self.catalog, self.committed) = (catalog.clone(), catalog);
        Ok(())
    }
}
