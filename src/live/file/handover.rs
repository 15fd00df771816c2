//! How a file passes from one writer to the next, whether that one has ended its turn or was killed.

use super::LiveFile;
use crate::base::error::Result;
use crate::live::checkpoint::Checkpoint;
use crate::live::dropped::{self, DroppedCommit};
use crate::live::header::{self, COPIES, Stamp, Standing};
use crate::live::policy;

impl LiveFile {
    /// Whether this handle has yet to end a turn at this file.
    pub fn is_new(&self) -> bool {
        self.left_at == Stamp::NONE
    }

    /// Whether it is to end its turn as soon as it can.
    pub fn is_wanted(&self) -> bool {
        self.settings.takes_turns && self.view.file().is_wanted()
    }

    /// Catches up with the other writers, and mends what a crash left. The file must be locked.
    pub fn take_over(&mut self) -> Result<Option<DroppedCommit>> {
        let (is_first, now) = (self.is_new(), self.view.stamp_now());
        if now == self.left_at && !is_first {
            return Ok(None);
        }
        if now == Stamp::LEAVING {
            // It is still in place, so that writer was killed.
            header::set_leaving(self.view.file(), false)?;
        }
        let found = self.view.last_commit()?;
        let (header, copies) = (found.header, &found.copies.intact);
        self.view.advance(header)?;
        let dropped = match found.is_clean() {
            true => None,
            false => dropped::keep(self.view.file(), &found)?,
        };
        (self.synced, self.chain, self.pending_chain) = (header.synced, header.chain, header.chain);
        (self.has_rivals, self.unmarked) = (!is_first, false);
        self.checkpoint = Checkpoint {
            stored: header.stored,
            paid: (self.settings.checkpoint_paid(&self.view)).min(header.stored),
        };
        if let (Standing::Settled { anchor }, true) = (header.standing, found.is_clean()) {
            let is_mark = copies[1].0 == anchor && copies[1].1.sequence == header.sequence;
            self.newest = if is_mark { anchor } else { found.copy };
            (self.anchor, self.is_settled, self.unsealed) = (Some(anchor), true, true);
            // The writers that take turns go on as one. What an `Index` finds must be durable.
            if !self.settings.takes_turns {
                self.trim();
                if !self.is_synced() {
                    self.sync_log().and_then(|()| self.mark())?;
                }
            }
            return Ok(dropped);
        }
        self.trim();
        (self.newest, self.anchor, self.is_settled) = (found.copy, None, false);
        // Closing leaves no feature flag behind, whoever wrote it.
        self.unsealed = copies.iter().any(|c| c.1.spanned_target().is_some());
        // A lost copy may have been the one that announced a checkpoint.
        let checkpointing = header.target.is_some() || copies.len() < COPIES;
        if checkpointing || found.dropped_commit || header.synced < header.end {
            self.recover(copies[0].1.sequence, checkpointing)?;
        } else if header.sequence == 0 {
            // A rebuild commits by its rename, and what this handle finds must last.
            self.view.file().sync_name("inherited name")?;
        }
        Ok(dropped)
    }

    /// Writes down what the next writer needs in order to go on without a sync.
    pub fn hand_over(&mut self) -> Result<()> {
        if self.has_rivals {
            self.save_checkpoint()?;
        }
        if let (Some(anchor), false) = (self.anchor, self.is_settled) {
            self.write_header(|header| header.standing = Standing::Settled { anchor })?;
        }
        self.view.renew_stamp();
        self.left_at = self.view.stamp();
        Ok(())
    }

    /// Lets other writers go on with the checkpoint from where this one is. They cannot tell
    /// whether the power was cut since, so the stores must be durable first.
    pub fn save_checkpoint(&mut self) -> Result<()> {
        let stored = self.checkpoint.stored;
        if self.is_checkpointing() && stored > self.view.header().stored {
            self.sync_table()?;
            self.write_header(|header| header.stored = stored)?;
        }
        Ok(())
    }

    /// Makes the state that was found durable, and the only one that the headers speak of.
    /// A checkpoint that was under way is left to the commits that follow.
    fn recover(&mut self, sequence: u64, checkpointing: bool) -> Result<()> {
        let (header, log) = (*self.view.header(), self.view.log());
        // After a failed sync, the cache may hold these bytes as clean though the disk lacks
        // them. Writing the same bytes again changes nothing for a reader.
        let unsynced = &log.map.for_scan()[(header.synced - log.start) as usize..];
        for (n, chunk) in unsynced.chunks(1 << 20).enumerate() {
            let (offset, copy) = (header.synced + ((n as u64) << 20), chunk.to_vec());
            log.file.write_at(offset, &copy)?;
        }
        self.settle()?;
        self.note_synced(header.end);
        // The header of a dropped commit must be gone before new records take its place. Until
        // it is gone from the disk too, the announcement makes the next writer start over.
        for n in 1..COPIES as u64 {
            self.write_header(|next| {
                next.sequence = sequence + n - 1;
                next.target = header.target.or(Some(header.end));
            })?;
        }
        self.sync("recovery")?;
        // Later commits have links that count on a checkpoint, and it had room when it began.
        if header.spanned_target().is_some() || checkpointing && policy::has_room(&self.view) {
            return Ok(());
        }
        self.checkpoint = Checkpoint::default();
        self.write_header(|header| (header.target, header.stored) = (None, 0))
    }

    /// The previous writer may have been killed before it synced the newest header, and the file
    /// may have been moved here. Nothing can be built on header or name until it is durable.
    pub(super) fn settle(&mut self) -> Result<()> {
        let file = self.view.file();
        if self.anchor.is_none() {
            // If its sync failed instead, only writing the header again gets it to the disk.
            self.view.header().write(file, self.newest)?;
            file.sync("inherited file")?;
            self.anchor = Some(self.newest);
        }
        if !self.named {
            file.sync_name("inherited name")?;
            self.named = true;
        }
        Ok(())
    }
}
