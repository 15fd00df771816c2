//! Moving the tail into the table, a piece of the table at a time.
//!
//! A crash keeps any subset of the stores. Redoing those of the same records in the same order
//! takes each key to the same slot; otherwise a key could end up with two. So the header names
//! the records, and the order is that of their hashes.

use super::header::{PAGE, TABLE_START};
use super::snapshot::Snapshot;
use super::table::{Search, Slot, WIDTH};
use super::tail::Entry;
use crate::base::error::Result;
use crate::base::hash::Hash;
use crate::disk::Fetches;
use crate::disk::batch::BATCH;

/// How far a checkpoint has come. After an error its piece starts over.
#[derive(Clone, Copy, Default)]
pub(super) struct Checkpoint {
    /// The slots are stored of the keys whose search begins before this offset.
    pub stored: u64,
    /// The bytes of the table that commits have paid for.
    pub paid: u64,
}

impl Checkpoint {
    /// Does `bytes` more of the table, in pieces of `step`. True once all slots are stored.
    pub fn advance(&mut self, view: &Snapshot, bytes: u64, step: u64) -> Result<bool> {
        // A forked child shares the map.
        view.file().check_owner()?;
        self.paid = self.paid.saturating_add(bytes);
        while self.stored < view.log().start {
            if self.stored > self.paid.saturating_add(TABLE_START) {
                return Ok(false);
            }
            self.store_piece(view, step)?;
        }
        Ok(true)
    }

    /// Stores the slots of the keys whose search begins in the next piece.
    fn store_piece(&mut self, view: &Snapshot, step: u64) -> Result<()> {
        let (table, log) = (view.table(), view.log());
        let piece = self.stored..(self.stored / step + 1) * step;
        let [first, end] = [piece.start, piece.end].map(|at| at.saturating_sub(TABLE_START) / 64);
        let lines = u128::from(view.header().slots / WIDTH as u64);
        let home = |entry: &Entry| table.home(entry.hash) as u64;
        let mut entries = (view.moving())
            .in_order_from(Hash(((u128::from(first) << 64) / lines) as u64))
            .skip_while(|entry| home(entry) < first)
            .take_while(|entry| home(entry) < end)
            .fuse();
        // A page, but for the tiny pieces of tests.
        let stride = (step / 8).clamp(8, PAGE);
        let (mut batch, mut prepared) = (Vec::new(), 0..0);
        loop {
            batch.extend(entries.by_ref().take(BATCH));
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
                    // One page at a time: to find room for the next, a full btrfs writes back
                    // those before it, and a store to them would need room again.
                    prepared = (at / stride * stride).max(TABLE_START)..(at / stride + 1) * stride;
                    table.lines.prepare(&log.file, prepared.clone())?;
                }
                log.file.note_store(at);
                (table.lines).store(place, Slot::new(entry.hash, entry.offset()).0);
            }
        }
        // The disk works between commits, and the sync at the end has little to wait for.
        self.stored = piece.end;
        if !prepared.is_empty() {
            log.file.start_writeback(piece);
        }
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
        let link = (log.unchecked_record(offset).and_then(|it| it.link)).unwrap_or(offset);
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
