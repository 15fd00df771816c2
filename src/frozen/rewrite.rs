//! Staging records afresh from a file that cannot be finished as it is: its keys repeat, its
//! values are still to be compressed, or its seed was unlucky.

use std::path::{Path, PathBuf};

use super::edits::{Cursor, Edits, Link};
use super::settings::OnDuplicate;
use super::stage::{BINS, Entries, Stage};
use crate::base::cpu;
use crate::base::error::{Error, Result};
use crate::base::hash::Seed;
use crate::base::header::LEN;
use crate::base::pair::{Lengths, MORE, Record};
use crate::base::progress::{Phase, Watcher};
use crate::disk::{self, Bytes, Fetches, Spool};

/// The records that a stage has written.
pub struct Draft {
    map: Bytes,
    records: u64,
    path: PathBuf,
    watcher: Watcher,
}

impl Draft {
    pub fn len(&self) -> usize {
        self.map.for_scan().len()
    }

    #[inline]
    pub fn record_at(&self, offset: u64) -> Result<Record<'_>> {
        Ok(self.parse(self.map.for_lookup(), offset as usize)?.0)
    }

    /// The record at `offset` of one of the maps, and its end.
    #[inline(always)]
    fn parse<'a>(&self, bytes: &'a [u8], offset: usize) -> Result<(Record<'a>, usize)> {
        let found = bytes.get(offset..).and_then(Record::decode);
        let (record, rest) = found.ok_or_else(|| changed(&self.path, offset))?;
        Ok((record, bytes.len() - rest.len()))
    }

    /// Gets the records at `offsets` on their way, from memory or from the disk.
    pub fn fetch(&self, offsets: &[u64]) {
        let mut fetches = Fetches::new(disk::is_cold(offsets.len() as u32));
        (offsets.iter()).for_each(|&offset| fetches.add(self.address(offset), 1));
        fetches.flush();
    }

    fn address(&self, offset: u64) -> usize {
        self.map.for_lookup().as_ptr().addr() + offset as usize
    }

    pub fn walk<'a>(&'a self, edits: Option<&'a Edits>) -> Walk<'a> {
        Walk {
            draft: self,
            cursor: edits.map(Edits::cursor),
            at: LEN,
            left: self.records,
            link: Link::END,
        }
    }
}

/// A draft's records as they are to be: in their order, with each key's values together.
pub struct Walk<'a> {
    draft: &'a Draft,
    cursor: Option<Cursor<'a>>,
    at: usize,
    left: u64,
    link: Link,
}

impl<'a> Walk<'a> {
    /// How far into the draft it has come.
    pub fn position(&self) -> u64 {
        self.at as u64
    }

    #[inline(always)]
    pub fn next_record(&mut self) -> Result<Option<Record<'a>>> {
        if self.link != Link::END {
            return self.further_value().map(Some);
        }
        while self.left > 0 {
            let edit = self.edit_here()?;
            let (record, end) = self.draft.parse(self.draft.map.for_scan(), self.at)?;
            (self.at, self.left) = (end, self.left - 1);
            match edit {
                None => return Ok(Some(record)),
                Some(Link::END) if self.left.is_multiple_of(1024) => self.draft.watcher.check()?,
                Some(Link::END) => {}
                Some(link) => {
                    self.link = link;
                    let flags = record.flags | MORE;
                    return Ok(Some(Record { flags, ..record }));
                }
            }
        }
        Ok(None)
    }

    fn further_value(&mut self) -> Result<Record<'a>> {
        let link = self.link;
        self.link = (self.cursor.as_ref()).map_or(Link::END, |cursor| cursor.edits.after(link));
        cpu::prefetch(self.draft.address(self.link.offset));
        let Record { flags, value, .. } = self.draft.record_at(link.offset)?;
        Ok(Record {
            flags: flags | if self.link != Link::END { MORE } else { 0 },
            key: &[],
            value,
        })
    }

    #[inline(always)]
    fn edit_here(&mut self) -> Result<Option<Link>> {
        let Some(cursor) = &mut self.cursor else {
            return Ok(None);
        };
        let edit = cursor.take(self.at)?;
        if let Some(ahead) = edit.and_then(|_| cursor.ahead()) {
            let record = self.draft.address(ahead.offset);
            [record, record + 64].into_iter().for_each(cpu::prefetch);
        }
        Ok(edit)
    }
}

impl Stage {
    /// Maps what has been written. Nothing may be added afterwards.
    pub(super) fn draft(&mut self) -> Result<Draft> {
        self.out.abandon()?;
        Ok(Draft {
            map: Bytes::new(self.temp.file(), 0, self.out.position())?,
            records: self.values,
            path: self.path().into(),
            watcher: self.watcher().quiet(),
        })
    }

    /// An empty stage under the next seed, and this one's entries. It gives up the file, as the
    /// next one needs its name; a [`Draft`] keeps the bytes.
    fn successor(self, is_draft: bool) -> Result<(Self, Spool)> {
        drop(self.out);
        let (temp, seed) = (self.temp.renew(&self.model)?, self.seed.derive(0));
        let new = Self::start(temp, &self.model, seed, self.settings, is_draft)?;
        Ok((new, self.spool))
    }

    /// An empty stage that writes over this one's file, which nothing may have mapped.
    fn over_same_file(self, seed: Seed) -> Result<Self> {
        drop((self.out, self.spool));
        Self::start(self.temp, &self.model, seed, self.settings, false)
    }

    /// The records with `edits` made and, if this stage was only a draft, compressed.
    pub(super) fn rewrite(mut self, edits: Option<Edits>) -> Result<Self> {
        let only_drops = !self.is_draft && self.settings.on_duplicate != OnDuplicate::All;
        if let Some(edits) = edits.as_ref().filter(|_| only_drops) {
            return self.close_gaps(edits);
        }
        #[cfg(feature = "compress")]
        let was_draft = self.is_draft;
        let (draft, mut new) = (self.draft()?, self.successor(false)?.0);
        let mut phase = Phase::Deduplicate;
        #[cfg(feature = "compress")]
        if was_draft {
            if edits.is_some() {
                new.watcher().report(phase, 1, 1)?;
            }
            if super::compress::compress(&draft, edits.as_ref(), &mut new)? {
                return Ok(new);
            }
            let seed = new.seed;
            new.settings.dictionary = None;
            (new, phase) = (new.over_same_file(seed)?, Phase::Copy);
            new.temp.file().set_len(0)?;
        }
        if edits.is_none() {
            phase = Phase::Copy;
        }
        new.copy(draft.walk(edits.as_ref()), phase).map(|()| new)
    }

    fn copy(&mut self, mut walk: Walk<'_>, phase: Phase) -> Result<()> {
        let len = walk.draft.len() as u64;
        // Finding the edits was the first half of that phase.
        let start = if phase == Phase::Deduplicate { len } else { 0 };
        while let Some(record) = walk.next_record()? {
            self.push(record)?;
            let done = start + walk.position() - 1;
            self.watcher().tick(self.values, phase, done, start + len)?;
        }
        self.watcher().report(phase, start + len, start + len)
    }

    /// Leaves records out within the same file, where writing never overtakes reading. That takes
    /// no further disk space or page cache. The bytes change, so they are read and not mapped.
    fn close_gaps(mut self, edits: &Edits) -> Result<Self> {
        const PIECE: usize = 256 << 10;
        self.out.abandon()?;
        let (len, file) = (self.out.position(), self.temp.file().clone());
        let seed = self.seed.derive(0);
        let mut new = self.over_same_file(seed)?;
        let (mut cursor, mut buffer) = (edits.cursor(), Vec::new());
        let (mut at, mut needed) = (LEN, 0);
        while at < len {
            let wanted = PIECE.max(needed).min(len - at);
            buffer.reserve_exact(wanted.saturating_sub(buffer.len()));
            buffer.resize(wanted, 0);
            file.read_exact_at(at as u64, &mut buffer)?;
            let (start, mut rest) = (at, &buffer[..]);
            while let Some((record, after)) = Record::decode(rest) {
                if cursor.take(at)?.is_none() {
                    new.push(record)?;
                }
                (at, rest) = (at + rest.len() - after.len(), after);
            }
            let next = Lengths::decode(rest).map_or(0, |(next, _)| 8 + next.key + next.value);
            if at == start && next <= needed {
                return Err(changed(file.path(), at));
            }
            needed = next;
            (new.watcher()).report(Phase::Deduplicate, (len + at) as u64, 2 * len as u64)?;
        }
        file.set_len(new.out.written())?;
        Ok(new)
    }

    /// The same records under another seed.
    pub(super) fn reseed(mut self) -> Result<Self> {
        let (entries, is_draft) = (self.entries, self.is_draft);
        let (draft, (mut new, spool)) = (self.draft()?, self.successor(is_draft)?);
        let Entries::Records { key_len, width } = entries else {
            drop(spool);
            new.copy(draft.walk(None), Phase::Copy)?;
            return Ok(new);
        };
        for bin in 0..BINS {
            spool.read(bin, |records| {
                let mut records = records.chunks_exact(width);
                records.try_for_each(|record| new.insert(&record[..key_len], &record[key_len..]))
            })?;
            new.watcher().check()?;
        }
        Ok(new)
    }
}

fn changed(path: &Path, offset: usize) -> Error {
    Error::corrupt(path, offset as u64, "a temporary file was changed")
}
