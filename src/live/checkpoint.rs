//! Moving the tail into the table, a piece of the table at a time.
//!
//! A crash keeps any subset of the stores. Redoing those of the same records in the same order
//! takes each key to the same slot; otherwise a key could end up with two. So the header names
//! the records, and the order is that of their hashes.

use super::header::{PAGE, TABLE_START};
use super::policy::usual_tail;
use super::snapshot::Snapshot;
use super::table::{Search, Slot, WIDTH};
use super::tail::{Entry, InOrder};
use super::writer::Writer;
use crate::batch::BATCH;
use crate::disk::Fetches;
use crate::error::Result;

/// How far a checkpoint has come. A writer that inherits one starts it over.
#[derive(Default)]
pub(super) struct Checkpoint {
    entries: InOrder,
    /// The pieces of the file before this one are done.
    piece: u64,
    /// The bytes of the table that commits have paid for.
    paid: u64,
}

impl Writer {
    pub(super) fn is_checkpointing(&self) -> bool {
        self.view.header().target.is_some()
    }

    /// Starts a checkpoint of all that is committed. Nothing may be pending, here or below.
    pub(super) fn announce_checkpoint(&mut self) -> Result<()> {
        self.sync_log()?;
        // Once a slot points into the last commit, no header may call that commit droppable,
        // and the next writer must know to finish the job.
        self.write_header(|header| header.target = Some(header.end))?;
        self.sync("checkpoint announcement")
    }

    /// Does `bytes` more of the table, if a checkpoint is under way, and ends it with the last.
    pub(super) fn advance_checkpoint(&mut self, bytes: u64) -> Result<()> {
        let Some(target) = self.view.header().target else {
            return Ok(());
        };
        // A forked child shares the map.
        self.view.file().check_owner()?;
        let (job, view, step) = (&mut self.checkpoint, &self.view, self.settings.step_bytes);
        job.paid = job.paid.saturating_add(bytes);
        while job.piece * step < view.log().start {
            if job.piece * step > job.paid.saturating_add(TABLE_START) {
                return Ok(());
            }
            job.store_piece(view, step)?;
        }
        view.table().lines.sync(view.file(), "table")?;
        self.note_synced(self.view.header().end);
        // If this header is lost, the checkpoint is done again.
        self.write_header(|header| (header.target, header.checkpoint) = (None, target))?;
        self.checkpoint = Checkpoint::default();
        Ok(())
    }

    pub(super) fn finish_checkpoint(&mut self) -> Result<()> {
        self.advance_checkpoint(u64::MAX)
    }
}

impl Checkpoint {
    /// Stores the slots of the keys whose search begins in the next piece.
    fn store_piece(&mut self, view: &Snapshot, step: u64) -> Result<()> {
        let (table, log, moving) = (view.table(), view.log(), view.moving());
        let piece = self.piece * step..(self.piece + 1) * step;
        let end = piece.end.saturating_sub(TABLE_START) as usize / 8;
        // A long tail dirties nearly every page, so one call may as well prepare many.
        let long = moving.records() >= usual_tail(view.header().slots) / 2;
        let stride = if long { step / 8 } else { PAGE }.max(8);
        let (mut batch, mut prepared) = (Vec::new(), 0..0);
        loop {
            let in_piece = |entry: &Entry| table.home(entry.hash) * WIDTH < end;
            let entries = std::iter::from_fn(|| self.entries.next_if(moving, in_piece));
            batch.extend(entries.take(BATCH));
            if batch.is_empty() {
                break;
            }
            fetch(view, &batch);
            for entry in batch.drain(..) {
                let Some(place) = place_of(view, entry)? else {
                    continue;
                };
                let at = TABLE_START + 8 * place as u64;
                if !prepared.contains(&at) {
                    prepared = (at / stride * stride).max(TABLE_START)..(at / stride + 1) * stride;
                    let word = |at| (at - TABLE_START) as usize / 8;
                    (table.lines).prepare(&log.file, word(prepared.start)..word(prepared.end))?;
                }
                log.file.note_store(at);
                (table.lines).store(place, Slot::new(entry.hash, entry.offset()).0);
            }
        }
        // The disk works between commits, and the sync at the end has little to wait for.
        if !prepared.is_empty() {
            log.file.start_writeback(piece);
        }
        self.piece += 1;
        Ok(())
    }
}

fn fetch(view: &Snapshot, batch: &[Entry]) {
    let mut fetches = Fetches::new(false);
    for entry in batch {
        fetches.add(view.table().address(entry.hash), 1);
        if entry.is_linked() {
            fetches.add(view.log().address(entry.offset()), 18);
        }
    }
    fetches.flush();
}

/// The slot for a record, unless it is the tombstone of a key that has none.
fn place_of(view: &Snapshot, entry: Entry) -> Result<Option<usize>> {
    let (table, log, hash, offset) = (view.table(), view.log(), entry.hash, entry.offset());
    if entry.is_linked() {
        let link = log.link_of(offset).unwrap_or(offset);
        match table.position(hash, &[link, offset])? {
            Search::Found(slot) => Ok(Some(slot)),
            Search::Vacant(_) => Err(log.file.corrupt(offset, "a record's link leads to no slot")),
        }
    } else if entry.is_tombstone() {
        Ok(None)
    } else {
        let (Search::Found(slot) | Search::Vacant(slot)) = table.position(hash, &[offset])?;
        Ok(Some(slot))
    }
}
