//! Writing a whole live file from its records: first the log, then the table, piece by piece.

use std::sync::Arc;

use super::catalog::Catalog;
use super::header::{COPIES, Counts, Header, Shape, TABLE_START};
use super::log::check_file_len;
use super::prefix::{CATALOG, NewPrefix};
use super::record::{NewRecord, Record};
use super::runs::Runs;
use super::table::{Slot, WIDTH};
use crate::base::bytes::u64_at;
use crate::base::error::{Error, Result};
use crate::base::hash::{Hash, Hasher};
use crate::base::progress::Watcher;
use crate::disk::clock::NEVER;
use crate::disk::{Appender, File, Spool};

const EMPTY: [u8; 8] = Slot::EMPTY.0.to_le_bytes();

pub(super) type Progress = [u64; 9];

pub struct NewFile {
    file: Arc<File>,
    shape: Shape,
    hasher: Hasher,
    counts: Counts,
    catalog: Catalog,
    log: Appender,
    /// Room to encode a record.
    record: Vec<u8>,
    /// The hash and the offset of each record, by piece of the table.
    spool: Spool,
    /// The same of the records that earlier turns have added.
    runs: Runs,
    /// The table is filled in so many pieces, each small enough for the CPU's cache.
    pieces: usize,
    next_piece: usize,
    table: Appender,
    /// The slots that follow those written, as far as any is filled.
    window: Vec<[u8; 8]>,
}

impl NewFile {
    /// Starts on the empty `file`. Its spool takes at most `memory`, and never over 64 MiB.
    pub fn new(file: &Arc<File>, shape: Shape, memory: usize) -> Result<Self> {
        let log_start = TABLE_START + 8 * shape.slots;
        check_file_len(file, log_start)?;
        let pieces = (shape.slots as usize >> 16).clamp(1, 2048);
        Ok(Self {
            file: file.clone(),
            shape,
            hasher: Hasher::new(shape.seed),
            counts: Counts::default(),
            catalog: Catalog::default(),
            log: Appender::new(file, log_start),
            record: Vec::new(),
            spool: Spool::new(pieces, (pieces << 15).max(1 << 20).min(memory), file.path()),
            runs: Runs::new(pieces),
            pieces,
            next_piece: 0,
            table: Appender::new(file, TABLE_START),
            window: Vec::new(),
        })
    }

    /// Writes out all that is in memory, and returns what [`resume`](Self::resume) needs. The log
    /// is not expected to grow by more than `log_bytes`.
    pub(super) fn park(mut self, log_bytes: u64) -> Result<Progress> {
        self.log.flush(&mut |_, _| {})?;
        self.table.flush(&mut |_, _| {})?;
        if self.runs.end == 0 {
            self.runs.end = self.log.position() + log_bytes;
        }
        // If the log has only run into older chunks, their checksums will tell.
        if self.log.position() > self.runs.end {
            return Err(self
                .file
                .corrupt(self.runs.end, "a temporary file was changed"));
        }
        let more = [self.window.as_flattened(), &self.catalog.encode(None)].concat();
        let [at, len] = (self.runs).save(&self.file, &self.spool, &more)?;
        let Counts {
            keys,
            used_slots,
            data_bytes,
            record_bytes,
        } = self.counts;
        let (end, piece) = (self.log.position(), self.next_piece as u64);
        Ok([
            keys,
            used_slots,
            data_bytes,
            record_bytes,
            end,
            piece,
            self.window.len() as u64,
            at,
            len,
        ])
    }

    pub(super) fn resume(file: &Arc<File>, shape: Shape, parked: Progress) -> Result<Self> {
        let [
            keys,
            used_slots,
            data_bytes,
            record_bytes,
            end,
            piece,
            window,
            at,
            len,
        ] = parked;
        let mut new = Self::new(file, shape, usize::MAX)?;
        let more;
        (new.runs, more) = Runs::load(file, new.pieces, [at, len])?;
        let changed = || file.corrupt(at, "a temporary file was changed");
        let (window, catalog) = more
            .split_at_checked(8 * window as usize)
            .ok_or_else(changed)?;
        new.catalog = Catalog::decode(catalog).ok_or_else(changed)?;
        new.window = window.as_chunks().0.into();
        new.next_piece = (piece as usize).min(new.pieces - 1);
        new.counts = Counts {
            keys,
            used_slots,
            data_bytes,
            record_bytes,
        };
        new.log = Appender::new(file, end);
        new.table = Appender::new(
            file,
            TABLE_START + 8 * new.first_slot(new.next_piece) as u64,
        );
        Ok(new)
    }

    /// No key of this `piece` or a later one starts before this.
    fn first_slot(&self, piece: usize) -> usize {
        piece * (self.shape.slots as usize / WIDTH) / self.pieces * WIDTH
    }

    pub(super) fn is_at_last_piece(&self) -> bool {
        self.next_piece + 1 == self.pieces
    }

    /// Takes on the maps of `catalog`. What it has of other maps becomes garbage.
    pub fn imitate(&mut self, catalog: &Catalog) -> Result<()> {
        let mut next = self.catalog.clone();
        next.imitate(catalog);
        self.catalog.subtract_dropped(&next, &mut self.counts);
        self.catalog = next;
        // For `repair`, as the one that counts comes last, and is the first to be cut off.
        if self.log.position() == TABLE_START + 8 * self.shape.slots && self.catalog.says_anything()
        {
            self.catalog.spare_len = self.push_catalog()?;
        }
        Ok(())
    }

    /// Returns the record's length.
    fn push_catalog(&mut self) -> Result<u64> {
        let prefix = NewPrefix::new(CATALOG, NEVER, None, std::iter::empty());
        self.append(NewRecord::of_catalog(&prefix, &self.catalog.encode(None)))
    }

    /// The same.
    #[inline(always)]
    fn append(&mut self, new: NewRecord<'_>) -> Result<u64> {
        let (offset, seed) = (self.log.position(), self.shape.seed);
        if new.size() < 1 << 16 {
            self.record.clear();
            new.encode(offset, seed, &mut self.record);
            self.log.push(&self.record, &mut |_, _| {})?;
        } else {
            let (front, value, _) = new.encode_large(offset, seed);
            self.log.push(&front, &mut |_, _| {})?;
            self.log.push(value, &mut |_, _| {})?;
        }
        check_file_len(&self.file, self.log.position()).map(|()| self.log.position() - offset)
    }

    /// Adds a record to one of its maps. No key may come twice, nor any after the first piece of
    /// the table.
    #[inline]
    pub fn push(&mut self, map: u32, key: &[u8], value: &[u8], deadline: u64) -> Result<()> {
        let (hash, offset) = (self.hasher.hash_in(map, key), self.log.position());
        let mut new = NewRecord {
            key,
            prefix: &[],
            value: Some(value),
            link: None,
        };
        if map == 0 && deadline == NEVER && !self.catalog.has_prefixes() {
            self.append(new)?;
        } else {
            self.catalog.end_plain(offset, self.counts);
            let unknown = || self.file.corrupt(offset, "a record is of no map");
            let place = self.catalog.place_of(map).ok_or_else(unknown)?;
            let prefix =
                self.catalog.tallies[place].prefix(self.shape.seed, offset, Some(deadline), None);
            new.prefix = prefix.bytes();
            let record = Record {
                offset,
                len: self.append(new)? as usize,
                key,
                value: new.value,
                link: None,
                prefix: prefix.prefix(),
            };
            self.catalog.tallies[place].apply(&record);
        }
        let entry = [&hash.0.to_le_bytes()[..], &offset.to_le_bytes()];
        self.spool.push(hash.below(self.pieces), entry)?;
        self.counts.keys += 1;
        self.counts.used_slots += 1;
        self.counts.data_bytes += (key.len() + value.len()) as u64;
        self.counts.record_bytes += self.log.position() - offset;
        Ok(())
    }

    /// Writes the table and the headers.
    pub fn finish(mut self, watcher: &Watcher) -> Result<Header> {
        loop {
            match self.write_piece()? {
                Some(header) => return Ok(header),
                None => watcher.check()?,
            }
        }
    }

    pub(super) fn into_spool(self) -> Spool {
        self.spool
    }

    /// In the units of [`RECORD_WORK`](super::policy::RECORD_WORK).
    pub(super) fn work_of_a_piece(&self) -> u64 {
        (8 * self.shape.slots + 32 * self.counts.keys) / self.pieces as u64
    }

    /// Writes the next piece of the table, and after the last one the headers. It writes every
    /// block: a store into a hole on a full disk would be SIGBUS.
    pub(super) fn write_piece(&mut self) -> Result<Option<Header>> {
        if self.next_piece == 0 {
            self.log.flush(&mut |_, _| {})?;
            if self.counts.used_slots >= self.shape.slots {
                let reason = "the header's key count disagrees with the records";
                return Err(Error::corrupt(self.file.path(), 0, reason));
            }
        }
        let lines = self.shape.slots as usize / WIDTH;
        let done = (self.table.position() - TABLE_START) as usize / 8;
        let end = self.first_slot(self.next_piece + 1);
        let window = &mut self.window;
        window.resize(window.len().max(end + WIDTH - done), EMPTY);
        // How many slots of each line are filled, at least. It saves searching them.
        let mut filled = vec![0u8; window.len() / WIDTH + 1];
        let mut place = |entries: &[u8]| {
            for entry in entries.chunks_exact(16) {
                let (hash, offset) = (Hash(u64_at(entry, 0)), u64_at(entry, 8));
                let slot = Slot::new(hash, offset).0.to_le_bytes();
                let start = (hash.below(lines) * WIDTH).wrapping_sub(done);
                let changed = || self.file.corrupt(0, "a temporary file was changed");
                let skip = filled.get_mut(start / WIDTH).ok_or_else(changed)?;
                let from = start + usize::from(*skip);
                *skip = skip.saturating_add(1);
                match window.iter_mut().skip(from).find(|slot| **slot == EMPTY) {
                    Some(place) => *place = slot,
                    None => window.push(slot),
                }
            }
            Ok(())
        };
        self.runs.read(&self.file, self.next_piece, &mut place)?;
        self.spool.read(self.next_piece, place)?;
        (self.table).push(window[..end - done].as_flattened(), &mut |_, _| {})?;
        window.drain(..end - done);
        self.next_piece += 1;
        if self.next_piece < self.pieces {
            return Ok(None);
        }
        self.table.flush(&mut |_, _| {})?;
        self.wrap_around()?;
        let catalog = self.catalog.says_anything().then_some(self.log.position());
        if let Some(offset) = catalog {
            if self.catalog.needs_prefixes() {
                self.catalog.end_plain(offset, self.counts);
            }
            self.push_catalog()?;
            self.log.flush(&mut |_, _| {})?;
        }
        if self.runs.end > 0 {
            self.file.set_len(self.log.position())?;
        }
        let mut header = Header::first(self.shape, self.log.position(), self.counts);
        header.catalog = catalog.unwrap_or(0);
        (0..COPIES).try_for_each(|copy| header.write(&self.file, copy))?;
        Ok(Some(header))
    }

    /// What ran off the end of the table takes its first empty slots.
    fn wrap_around(&mut self) -> Result<()> {
        self.window.retain(|slot| *slot != EMPTY);
        let mut offset = TABLE_START;
        while let Some(slot) = self.window.last() {
            let mut found = [0; 8];
            self.file.read_exact_at(offset, &mut found)?;
            if found == EMPTY {
                self.file.write_at(offset, slot)?;
                self.window.pop();
            }
            offset += 8;
        }
        Ok(())
    }
}
