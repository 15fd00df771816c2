//! A live file that is open for writing: how it changes, though not when.
//!
//! The order of the writes and syncs here is what keeps the promise about power cuts. A call
//! that failed may be made again, unless what failed was a sync.

mod handover;

use std::sync::Arc;

use super::catalog::Catalog;
use super::checkpoint::Checkpoint;
use super::header::{COPIES, Counts, Header, Stamp, Standing};
use super::policy::Settings;
use super::record::chain;
use super::snapshot::{Old, Snapshot};
use crate::base::error::Result;
use crate::disk::File;
use crate::disk::clock::NEVER;

/// Zeros written ahead of a stream of small commits. A sync is quicker when it need not
/// record a new file length and new blocks.
const ZEROS: u64 = 256 << 10;

pub struct LiveFile {
    pub view: Snapshot,
    pub settings: Settings,
    /// The slots that were used when this handle came by the file.
    pub slots_found: u64,
    /// The header copy with the last commit, and not its mark.
    newest: usize,
    /// The copy that the last sync covered, if that is known.
    anchor: Option<usize>,
    /// Whether the file's name is known to be durable.
    pub named: bool,
    /// Whether the newest header or mark calls the file settled.
    is_settled: bool,
    /// Whether no header calls the last commit synced.
    unmarked: bool,
    /// The log is durable up to here.
    synced: u64,
    /// The chain over the committed records past `synced`.
    chain: u64,
    /// The same with the pending records added.
    pending_chain: u64,
    /// Where a rollback stops, if not at the last commit.
    floor: Option<Floor>,
    /// Whether closing must write the headers again.
    unsealed: bool,
    /// How far the checkpoint has come that the header announces, if it does.
    checkpoint: Checkpoint,
    /// The headers as this handle's last turn left them.
    left_at: Stamp,
    /// Whether another writer has had a turn since this one last ended a checkpoint.
    has_rivals: bool,
    /// The commits that this handle has made to this file.
    commits: u64,
    zeros_end: u64,
}

/// A state among the pending changes.
#[derive(Clone, Copy)]
struct Floor {
    end: u64,
    counts: Counts,
    catalog: u64,
    chain: u64,
}

impl LiveFile {
    /// Takes on a file that this handle made, and that is synced whole before it gets its name.
    pub fn own(file: Arc<File>, header: Header, settings: Settings) -> Result<Self> {
        let mut own = Self::found(Snapshot::new(file, header, true)?, settings);
        (own.anchor, own.named) = (Some(0), true);
        Ok(own)
    }

    /// Another's file. It must be [taken over](Self::take_over) before it is changed.
    pub fn found(view: Snapshot, settings: Settings) -> Self {
        let header = *view.header();
        Self {
            view,
            settings,
            slots_found: header.counts.used_slots,
            newest: 0,
            anchor: None,
            named: false,
            is_settled: false,
            unmarked: false,
            synced: header.synced,
            chain: header.chain,
            pending_chain: header.chain,
            floor: None,
            unsealed: false,
            checkpoint: Checkpoint::default(),
            left_at: Stamp::NONE,
            has_rivals: false,
            commits: 0,
            zeros_end: 0,
        }
    }

    /// Sets or removes the key that was found as `old`. After an error nothing has changed.
    #[inline(always)]
    pub fn put(
        &mut self,
        old: &Old,
        key: &[u8],
        value: Option<&[u8]>,
        deadline: u64,
    ) -> Result<()> {
        if value.is_none() && old.sizes.is_none() {
            return Ok(());
        }
        if deadline != NEVER && self.view.tallies().is_none() {
            let mut catalog = self.catalog();
            catalog.end_plain(self.view.log().end(), self.view.counts());
            self.amend(catalog)?;
        }
        let crc = (self.view).replace(old, key, value, deadline, self.settings.buffer_bytes)?;
        self.pending_chain = chain(self.pending_chain, crc);
        if (self.view.tallies()).is_some_and(|it| it.is_far_behind(self.view.log().end())) {
            // It only keeps replays short, and the next record tries again.
            let _ = self.amend(self.catalog());
        }
        Ok(())
    }

    /// A copy, to be changed and given to [`amend`](Self::amend).
    pub fn catalog(&self) -> Catalog {
        self.view.catalog().cloned().unwrap_or_default()
    }

    /// After an error nothing has changed.
    pub fn amend(&mut self, catalog: Catalog) -> Result<()> {
        let crc = self.view.amend(catalog, self.settings.buffer_bytes)?;
        self.pending_chain = chain(self.pending_chain, crc);
        Ok(())
    }

    /// Makes what is pending now safe from rollbacks, or all of it unsafe again.
    pub fn keep_pending(&mut self, keep: bool) {
        let floor = Floor {
            end: self.view.log().end(),
            counts: self.view.counts(),
            catalog: self.view.catalog_offset(),
            chain: self.pending_chain,
        };
        self.floor = (keep && floor.end > self.view.header().end).then_some(floor);
    }

    /// Where the records start that a rollback drops.
    #[inline]
    pub fn floor(&self) -> u64 {
        self.floor.map_or(self.view.header().end, |floor| floor.end)
    }

    pub fn rollback(&mut self) -> Result<()> {
        let (
            Header {
                end,
                counts,
                catalog,
                ..
            },
            chain,
        ) = (*self.view.header(), self.chain);
        let floor = self.floor.unwrap_or(Floor {
            end,
            counts,
            catalog,
            chain,
        });
        self.view
            .roll_back_to(floor.end, floor.counts, floor.catalog)?;
        self.pending_chain = floor.chain;
        Ok(())
    }

    /// Commits the pending records, which have been flushed. They share one sync with the
    /// header. If only that reaches the disk, its chain does not match, and the last one stands.
    pub fn commit(&mut self) -> Result<()> {
        self.settle()?;
        let (start, end) = (self.view.header().end, self.view.log().end());
        self.chain = self.pending_chain;
        let header = self.write_copy(Header {
            end,
            counts: self.view.counts(),
            catalog: self.view.catalog_offset(),
            standing: match (self.settings.sync, self.anchor) {
                (true, _) => Standing::Syncing,
                (_, Some(anchor)) if self.settings.takes_turns => Standing::Settled { anchor },
                _ => Standing::Unknown,
            },
            ..*self.view.header()
        })?;
        if self.settings.sync {
            self.view.file().sync("commit")?;
            self.note_synced(end);
        } else {
            // Or the sync before the next checkpoint would be a pause.
            let step = self.settings.step_bytes;
            (self.view.file()).start_writeback(start / step * step..end / step * step);
        }
        self.view.adopt(header);
        (self.floor, self.commits) = (None, self.commits + 1);
        Ok(())
    }

    /// A copy that can commit, and will never cut the file.
    pub fn twin(&self) -> Self {
        Self {
            view: self.view.clone(),
            settings: self.settings.clone(),
            zeros_end: 0,
            ..*self
        }
    }

    /// Takes on the commit in which its `twin` has settled what was safe from rollbacks.
    pub fn follow(&mut self, mut twin: Self) -> Result<()> {
        twin.pending_chain = twin.view.go_on_with(&self.view, twin.chain)?;
        twin.zeros_end = self.zeros_end;
        *self = twin;
        Ok(())
    }

    pub fn is_synced(&self) -> bool {
        self.synced == self.view.header().end
    }

    pub fn is_checkpointing(&self) -> bool {
        self.view.header().target.is_some()
    }

    /// Starts a checkpoint of all that is committed. Nothing may be pending, here or below.
    pub fn announce_checkpoint(&mut self) -> Result<()> {
        self.sync_log()?;
        // Once a slot points into the last commit, no header may call that commit droppable,
        // and the next writer must know to finish the job.
        self.write_header(|header| (header.target, header.stored) = (Some(header.end), 0))?;
        self.checkpoint = Checkpoint::default();
        self.sync("checkpoint announcement")
    }

    /// Does `bytes` more of the table, if a checkpoint is under way, and ends it with the last.
    pub fn advance_checkpoint(&mut self, bytes: u64) -> Result<()> {
        let (view, step) = (&self.view, self.settings.step_bytes);
        if let Some(target) = view.header().target
            && self.checkpoint.advance(view, bytes, step)?
        {
            self.sync_table()?;
            // If this header is lost, the checkpoint is done again.
            self.write_header(|it| (it.target, it.checkpoint, it.stored) = (None, target, 0))?;
            (self.checkpoint, self.has_rivals) = (Checkpoint::default(), false);
        }
        Ok(())
    }

    fn sync_table(&mut self) -> Result<()> {
        self.unsettle()?;
        (self.view.table().lines).sync(self.view.file(), "table")?;
        self.note_synced(self.view.header().end);
        Ok(())
    }

    /// Before a sync: if it fails, the next writer must not trust the cache.
    fn unsettle(&mut self) -> Result<()> {
        match self.view.header().standing {
            Standing::Settled { .. } => self.write_header(|_| {}),
            _ => Ok(()),
        }
    }

    /// Does up to `bytes` of the table, so as to leave no checkpoint under way and little to replay.
    /// All three headers then vouch for the whole log, so that any one of them will do.
    pub fn seal(&mut self, bytes: u64) -> Result<()> {
        let step = self.settings.step_bytes;
        let advance = |file: &mut Self| {
            for _ in 0..bytes.div_ceil(step) {
                file.advance_checkpoint(step)?;
                if !file.is_checkpointing() || file.is_wanted() {
                    break;
                }
            }
            Ok(())
        };
        advance(self)?;
        if !self.is_checkpointing() && self.settings.is_checkpoint_due_at_close(&self.view) {
            self.announce_checkpoint()?;
            advance(self)?;
            self.save_checkpoint()?;
            // The announcement and the end are the other two headers.
            self.write_header(|_| {})?;
        } else if self.unsealed {
            self.save_checkpoint()?;
            self.sync_log()?;
            self.write_header(|_| {})?;
            self.sync("seal")?;
            (1..COPIES).try_for_each(|_| self.write_header(|_| {}))?;
        }
        Ok(())
    }

    /// Gives an own file its first headers again, so that it can be synced whole and named.
    pub fn start_afresh(&mut self) -> Result<()> {
        let mut header = *self.view.header();
        if header.sequence > 0 {
            (header.sequence, header.synced, header.chain) = (0, header.end, 0);
            header.standing = Standing::Unknown;
            (0..COPIES).try_for_each(|copy| header.write(self.view.file(), copy))?;
            self.view.adopt(header);
        }
        (self.newest, self.unsealed, self.unmarked, self.commits) = (0, false, false, 0);
        (self.slots_found, self.is_settled) = (header.counts.used_slots, false);
        self.note_synced(header.end);
        Ok(())
    }

    /// Writes the next header, as `change` makes it from the current one.
    fn write_header(&mut self, change: impl FnOnce(&mut Header)) -> Result<()> {
        let mut header = *self.view.header();
        header.standing = Standing::Unknown;
        change(&mut header);
        let header = self.write_copy(header)?;
        self.view.adopt(header);
        Ok(())
    }

    fn write_copy(&mut self, mut header: Header) -> Result<Header> {
        header.sequence += 1;
        (header.synced, header.chain) = (self.synced, self.chain);
        let copy = self.spare_copy();
        header.write(self.view.file(), copy)?;
        (self.newest, self.unsealed, self.unmarked) = (copy, true, header.synced < header.end);
        self.is_settled = matches!(header.standing, Standing::Settled { .. });
        Ok(header)
    }

    fn spare_copy(&self) -> usize {
        let next = (self.newest + 1) % COPIES;
        (next + usize::from(Some(next) == self.anchor)) % COPIES
    }

    /// Says that the last commit is durable, if it is. Damage to it then passes for no torn write.
    pub fn mark(&mut self) -> Result<()> {
        if self.unmarked && self.is_synced() {
            let mark = self.view.header().mark(self.newest);
            mark.write(self.view.file(), self.spare_copy())?;
            (self.unmarked, self.is_settled) = (false, true);
        }
        Ok(())
    }

    /// Makes all commits durable, if they are not.
    pub fn sync_log(&mut self) -> Result<()> {
        self.settle()?;
        match self.is_synced() {
            true => Ok(()),
            false => self.sync("log"),
        }
    }

    fn sync(&mut self, purpose: &'static str) -> Result<()> {
        self.unsettle()?;
        self.view.file().sync(purpose)?;
        self.note_synced(self.view.header().end);
        Ok(())
    }

    /// The newest header is durable, and the log up to its `end`.
    fn note_synced(&mut self, end: u64) {
        (self.anchor, self.synced) = (Some(self.newest), end);
        (self.chain, self.pending_chain) = (0, 0);
    }

    /// Only a help, so it may fail.
    pub fn write_zeros_ahead(&mut self) {
        let (end, small) = (
            self.view.log().end(),
            self.view.pending().bytes < ZEROS / 16,
        );
        if self.settings.sync && small && self.commits >= 8 && end > self.zeros_end {
            self.zeros_end = end + ZEROS;
            // A page at a time, or the kernel would cache them in large units and write
            // those back whole.
            let mut pages = (end..self.zeros_end).step_by(4096);
            let _ = pages.try_for_each(|offset| self.view.file().write_at(offset, &[0; 4096]));
        }
    }

    /// Gives back the space past the log, and returns whether there was any.
    pub fn trim(&mut self) -> bool {
        let (file, end) = (self.view.file(), self.view.log().written());
        self.zeros_end = 0;
        file.size().is_ok_and(|size| size > end) && file.set_len(end).is_ok()
    }

    /// The same, if zeros were written there.
    pub fn drop_zeros(&mut self) -> bool {
        self.zeros_end > self.view.log().written() && self.trim()
    }

    /// The same, unless all that lies there is zeros.
    pub fn trim_records(&mut self) {
        // The file's size tells of a write that failed halfway, which the log does not.
        if (self.view.file().size()).is_ok_and(|size| size > self.zeros_end) {
            self.trim();
        }
    }
}
