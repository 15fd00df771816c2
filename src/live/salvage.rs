//! What can be saved from a damaged live file. The log is the truth; the table only tells
//! whether a lost record could have been a newer one.

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::Arc;

use crc32fast::Hasher as Crc;

use super::catalog::FoundMaps;
use super::dropped::Torn;
use super::header::{COPIES, Copies, Counts, Header, MAX_FILE_LEN, PAGE, Shape, TABLE_START};
use super::last_commit::is_whole;
use super::log::Log;
use super::prefix::CATALOG;
use super::record::{Record, Stream};
use super::table::{Search, Table};
use super::tail::{Entry, Tail};
use crate::base::bytes::{u32_at, u64_at};
use crate::base::error::{Error, Result};
use crate::base::hash::{Hash, Hasher, Seed};
use crate::base::progress::{Phase, Watcher};
use crate::disk::File;

/// The distance between two running checksums of the log.
const STRIDE: usize = 1024;

#[derive(Default)]
pub struct Salvage {
    log: Option<Log>,
    /// Each key's newest intact record, unless that is a tombstone.
    pub offsets: Vec<u64>,
    pub expected: Option<u64>,
    pub lost: Vec<Range<u64>>,
    pub maybe_stale: u64,
    /// What follows the last whole commit, and may be another.
    pub torn: Option<Torn>,
    /// Of a dropped commit: the keys that it removed.
    pub removed: Vec<Vec<u8>>,
    pub maps: FoundMaps,
}

impl Salvage {
    /// `None` if nothing shows that this is a live file, and what its seed is.
    pub fn new(file: &Arc<File>, watcher: &Watcher) -> Result<Option<Self>> {
        let mut found = Self::default();
        // A commit may have reached as far as `claimed`.
        let (header, claimed) = match Copies::read(file) {
            Ok(copies) => {
                let (header, claimed) = (last_commit(file, &copies)?, copies.reach(file.size()?));
                let (seed, range) = (header.seed, header.end..claimed);
                found.torn = (!range.is_empty()).then_some(Torn { seed, range });
                found.expected = Some(header.counts.keys);
                (header, claimed)
            }
            Err(Error::Corrupt { .. } | Error::NotAnIndex { .. }) => match guess(file)? {
                Some(header) => (header, header.end),
                None => return Ok(None),
            },
            Err(error) => return Err(error),
        };
        let end = header.end.min(file.size()?).max(header.log_start());
        let unread = Some(end..claimed).filter(|range| !range.is_empty());
        if end == header.log_start() {
            found.lost.extend(unread);
        } else {
            found.read(file, &Header { end, ..header }, unread, watcher)?;
        }
        Ok(Some(found))
    }

    fn read(
        &mut self,
        file: &Arc<File>,
        header: &Header,
        unread: Option<Range<u64>>,
        watcher: &Watcher,
    ) -> Result<()> {
        let log = Log::new(file.clone(), header)?;
        let table = Table::new(file.clone(), header, false)?;
        if self.expected.is_some() {
            table.check_current(header)?;
        }
        let has_slot =
            |hash, offset| matches!(table.position(hash, &[offset]), Ok(Search::Found(_)));
        let end = unread.map_or(header.end, |range| range.end);
        let newest = self.search(&log, end, has_slot, watcher)?;
        let last_lost = self.lost.last().map_or(0, |range| range.end);
        for entry in newest.in_order().filter(|entry| !entry.is_tombstone()) {
            let offset = entry.offset();
            if !self.maps.admit(log.record(offset)?.prefix.map()) {
                continue;
            }
            let certain = last_lost <= offset
                || last_lost <= header.checkpoint
                    && has_slot(entry.hash, offset)
                    && self.maps.is_sure_after(last_lost, header.catalog);
            self.maybe_stale += u64::from(!certain);
            self.offsets.push(offset);
        }
        self.offsets.sort_unstable();
        self.log = Some(log);
        Ok(())
    }

    /// `None` unless `file` is the copy of a dropped commit, which followed these `maps`.
    pub fn of_torn(file: &Arc<File>, maps: FoundMaps, watcher: &Watcher) -> Result<Option<Self>> {
        let Some((torn, log)) = Torn::read(file)? else {
            return Ok(None);
        };
        let mut found = Self {
            maps,
            ..Self::default()
        };
        let newest = found.search(&log, torn.range.end, |_, _| false, watcher)?;
        for entry in newest.in_order() {
            let record = log.record(entry.offset())?;
            match entry.is_tombstone() {
                _ if !found.maps.admit(record.prefix.map()) => {}
                true => found.removed.push(record.key.into()),
                false => found.offsets.push(entry.offset()),
            }
        }
        found.offsets.sort_unstable();
        found.removed.sort_unstable();
        found.log = Some(log);
        Ok(Some(found))
    }

    /// Indexes the intact records of a `log` that should reach `claimed`, and notes the gaps.
    fn search(
        &mut self,
        log: &Log,
        claimed: u64,
        has_slot: impl Fn(Hash, u64) -> bool,
        watcher: &Watcher,
    ) -> Result<Tail> {
        let (hasher, checker) = (Hasher::new(log.seed), Checker::new(log));
        let hash = |record: &Record<'_>| hasher.hash_in(record.prefix.map(), record.key);
        let (mut newest, total) = (Tail::default(), log.end() - log.start);
        // `good` is the end of the last intact record.
        let (mut at, mut good) = (log.start, log.start);
        while at < log.end() {
            // In gigabytes of noise something passes a CRC-32, so a long gap needs a witness.
            let Some(record) = checker.record(at).filter(|record| {
                let next = at + record.len as u64;
                at - good <= PAGE
                    || next == log.end()
                    || checker.record(next).is_some()
                    || has_slot(hash(record), at)
            }) else {
                at += 1;
                continue;
            };
            self.lost.extend((good < at).then_some(good..at));
            watcher.tick(newest.records(), Phase::Check, at - log.start, total)?;
            newest.insert(Entry::new(hash(&record), &record), log);
            if record.prefix.map() == CATALOG {
                self.maps.take_in(&record);
            }
            at += record.len as u64;
            good = at;
        }
        watcher.report(Phase::Check, total, total)?;
        self.lost.extend((good < claimed).then_some(good..claimed));
        Ok(newest)
    }

    pub fn records(&self) -> impl Iterator<Item = Result<Record<'_>>> {
        self.log.iter().flat_map(|log| {
            let offsets = self.offsets.iter();
            offsets.map(|&offset| log.scanned_record(offset))
        })
    }
}

/// The state that opening would choose, or failing that, what was durable before the newest.
fn last_commit(file: &File, copies: &Copies) -> Result<Header> {
    let newest = copies.intact[0].1;
    for (_, header) in &copies.intact {
        if header.end >= newest.synced && is_whole(file, header, None)? {
            return Ok(*header);
        }
    }
    let end = newest.synced;
    Ok(Header { end, ..newest })
}

/// Makes up a header from the remains of three: a seed and a table size under which the first
/// record is intact, or on which two copies agree. The log then ends where the file does.
fn guess(file: &File) -> Result<Option<Header>> {
    let mut copies = [[0; 32]; COPIES];
    for (n, copy) in copies.iter_mut().enumerate() {
        file.read_at(n as u64 * PAGE, copy)?;
    }
    let (end, mut agreed) = (file.size()?.min(MAX_FILE_LEN), None);
    for (a, b) in copies.iter().flat_map(|a| copies.iter().zip([a; COPIES])) {
        let (seed, slots) = (Seed(u64_at(a, 16)), u64_at(b, 24));
        let fits = (1..=end.saturating_sub(TABLE_START) / 8).contains(&slots);
        if !fits || !slots.is_multiple_of(PAGE / 8) {
            continue;
        }
        let start = TABLE_START + 8 * slots;
        let empty = Header::first(Shape { seed, slots }, start, Counts::default());
        let header = Header { end, ..empty };
        if Stream::new(file, seed, &mut [0; 4096])
            .record(start)?
            .is_some()
        {
            return Ok(Some(header));
        }
        let start = header.encode();
        if copies.iter().filter(|c| start.starts_with(*c)).count() > 1 {
            agreed = Some(header);
        }
    }
    Ok(agreed)
}

/// Checks a record in bounded time. Noise can claim any length at every offset, so that
/// checking each claim byte by byte would take quadratic time.
struct Checker<'a> {
    bytes: &'a [u8],
    start: u64,
    seed: Seed,
    /// The CRC-32 of the log up to each multiple of [`STRIDE`].
    running: OnceCell<Vec<u32>>,
}

impl<'a> Checker<'a> {
    fn new(log: &'a Log) -> Self {
        Self {
            bytes: log.map.for_scan(),
            start: log.start,
            seed: log.seed,
            running: OnceCell::new(),
        }
    }

    fn record(&self, offset: u64) -> Option<Record<'a>> {
        let at = (offset - self.start) as usize;
        let record = Record::decode_unchecked(&self.bytes[at..], offset)?;
        if record.len <= 2 * STRIDE {
            return Record::decode(&self.bytes[at..], offset, self.seed);
        }
        // A CRC is linear: what comes before the record cancels out, and the salt comes in.
        let salt = self.seed.checksum(offset).finalize();
        let mut crc = Crc::new_with_initial(salt ^ self.crc_up_to(at + 4));
        let after = self.crc_up_to(at + record.len);
        crc.combine(&Crc::new_with_initial_len(after, record.len as u64 - 4));
        (crc.finalize() == u32_at(self.bytes, at)).then_some(record)
    }

    fn crc_up_to(&self, end: usize) -> u32 {
        let extend = |crc, bytes| {
            let mut crc = Crc::new_with_initial(crc);
            crc.update(bytes);
            crc.finalize()
        };
        let running = self.running.get_or_init(|| {
            let mut running = vec![0];
            for (n, chunk) in self.bytes.chunks(STRIDE).enumerate() {
                running.push(extend(running[n], chunk));
            }
            running
        });
        extend(running[end / STRIDE], &self.bytes[end - end % STRIDE..end])
    }
}
