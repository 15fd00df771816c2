//! Staging records afresh from a file that cannot be finished as it is: its keys repeat, its
//! values are still to be compressed, or its seed was unlucky.

use std::path::PathBuf;

use super::settings::Settings;
use super::stage::{BINS, Entries, Stage};
use crate::bytes::u64_at;
use crate::cpu;
use crate::disk::{self, Bytes, Fetches, Spool, Staged, Staging};
use crate::error::{Error, Result};
use crate::hash::Seed;
use crate::header::LEN;
use crate::pair::{MORE, Record};
use crate::progress::Phase;

/// The records that a stage has written.
pub struct Draft {
    map: Bytes,
    records: u64,
    path: PathBuf,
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
        let changed = || Error::corrupt(&self.path, offset as u64, "a temporary file was changed");
        let found = bytes.get(offset..).and_then(Record::decode);
        let (record, rest) = found.ok_or_else(changed)?;
        Ok((record, bytes.len() - rest.len()))
    }

    /// Gets the records at `offsets` on their way, from memory or from the disk.
    pub fn fetch(&self, offsets: &[u64]) {
        let mut fetches = Fetches::new(disk::is_cold(offsets.len() as u32));
        (offsets.iter()).for_each(|&offset| fetches.add(self.address(offset), 1));
        fetches.flush();
    }

    /// Where bytes that a walk has given stand.
    #[cfg(feature = "compress")]
    pub fn offset_of(&self, bytes: &[u8]) -> u64 {
        (bytes.as_ptr().addr() - self.map.for_scan().as_ptr().addr()) as u64
    }

    fn address(&self, offset: u64) -> usize {
        self.map.for_lookup().as_ptr().addr() + offset as usize
    }

    pub fn walk<'a>(&'a self, edits: Option<&'a Edits>) -> Walk<'a> {
        Walk {
            draft: self,
            edits,
            at: LEN,
            left: self.records,
            coming: Vec::new(),
            bins_end: 0,
            link: Link::END,
        }
    }
}

/// A further value of a key: its record, and where the link to the next one is kept, plus 1.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    offset: u64,
    next: u64,
}

impl Link {
    pub const END: Self = Self { offset: 0, next: 0 };

    fn encode(self) -> [[u8; 8]; 2] {
        [self.offset, self.next].map(u64::to_le_bytes)
    }

    fn decode(bytes: &[u8]) -> Self {
        let (offset, next) = (u64_at(bytes, 0), u64_at(bytes, 8));
        Self { offset, next }
    }
}

/// Changes to a draft, taken in any order. Each is a record's offset and the link to the values
/// that follow it, or [`Link::END`] to leave it out where it stands.
pub struct EditList {
    /// Binned by offset.
    spool: Spool,
    bin_len: usize,
    links: Option<Staging>,
    beside: PathBuf,
}

impl EditList {
    pub fn new(draft: &Draft, settings: &Settings) -> Self {
        Self {
            spool: settings.spool(BINS, &draft.path),
            bin_len: draft.len().div_ceil(BINS),
            links: None,
            beside: draft.path.clone(),
        }
    }

    #[inline]
    pub fn skip(&mut self, offset: u64) -> Result<()> {
        self.follow(offset, Link::END)
    }

    #[inline]
    pub fn follow(&mut self, offset: u64, link: Link) -> Result<()> {
        let [record, next] = link.encode();
        let bin = offset as usize / self.bin_len;
        self.spool
            .push(bin, [&offset.to_le_bytes(), &record, &next])
    }

    /// The link to the record at `offset`, and from there on to `rest`.
    pub fn link(&mut self, offset: u64, rest: Link) -> Result<Link> {
        if rest == Link::END {
            return Ok(Link { offset, next: 0 });
        }
        let links = match &mut self.links {
            Some(links) => links,
            none => none.insert(Staging::new(&self.beside, 64 << 20)?),
        };
        let next = links.position() + 1;
        links.push([rest.encode().as_flattened(), &[], &[]])?;
        Ok(Link { offset, next })
    }

    pub fn finish(self) -> Result<Edits> {
        Ok(Edits {
            spool: self.spool,
            bin_len: self.bin_len,
            links: self.links.map(Staging::finish).transpose()?,
        })
    }
}

pub struct Edits {
    spool: Spool,
    bin_len: usize,
    links: Option<Staged>,
}

/// A draft's records as they are to be: in their order, with each key's values together.
pub struct Walk<'a> {
    draft: &'a Draft,
    edits: Option<&'a Edits>,
    at: usize,
    left: u64,
    /// The edits up to `bins_end`, the next one last.
    coming: Vec<(u64, Link)>,
    bins_end: usize,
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
                Some(Link::END) => {}
                Some(link) => {
                    self.link = link;
                    let flags = MORE;
                    return Ok(Some(Record { flags, ..record }));
                }
            }
        }
        Ok(None)
    }

    fn further_value(&mut self) -> Result<Record<'a>> {
        let Link { offset, next } = self.link;
        let links = self.edits.and_then(|edits| edits.links.as_ref());
        let next = links.filter(|_| next != 0).map(|links| links.at(next - 1));
        self.link = next.map_or(Link::END, Link::decode);
        cpu::prefetch(self.draft.address(self.link.offset));
        Ok(Record {
            flags: if next.is_some() { MORE } else { 0 },
            key: &[],
            value: self.draft.record_at(offset)?.value,
        })
    }

    #[inline(always)]
    fn edit_here(&mut self) -> Result<Option<Link>> {
        if self.at >= self.bins_end {
            self.load_edits()?;
        }
        let edit = self.coming.pop_if(|edit| edit.0 == self.at as u64);
        if edit.is_some()
            && let Some((_, ahead)) = self.coming.iter().nth_back(8)
        {
            let record = self.draft.address(ahead.offset);
            [record, record + 64].into_iter().for_each(cpu::prefetch);
        }
        Ok(edit.map(|edit| edit.1))
    }

    #[cold]
    fn load_edits(&mut self) -> Result<()> {
        let Some(Edits { spool, bin_len, .. }) = self.edits else {
            self.bins_end = usize::MAX;
            return Ok(());
        };
        let bin = self.at / bin_len;
        self.bins_end = (bin + 1) * bin_len;
        spool.read(bin, |chunk| {
            let edits = chunk.chunks_exact(24);
            (self.coming).extend(edits.map(|edit| (u64_at(edit, 0), Link::decode(&edit[8..]))));
            Ok::<_, Error>(())
        })?;
        (self.coming).sort_unstable_by_key(|edit| std::cmp::Reverse(edit.0));
        Ok(())
    }
}

/// What it takes to start the stage that follows another.
pub struct Successor {
    path: PathBuf,
    model: PathBuf,
    pub seed: Seed,
    pub settings: Settings,
}

impl Successor {
    fn start(&self, is_draft: bool) -> Result<Stage> {
        let (path, model) = (&self.path, &self.model);
        Stage::start(path, model, self.seed, self.settings.clone(), is_draft)
    }

    /// A stage that will be finished as it is.
    #[cfg(feature = "compress")]
    pub fn empty(&self) -> Result<Stage> {
        self.start(false)
    }

    fn copy(&self, mut walk: Walk<'_>, is_draft: bool) -> Result<Stage> {
        let (mut new, len) = (self.start(is_draft)?, walk.draft.len() as u64);
        let watcher = &self.settings.watcher;
        // Finding the edits was the first half of that phase.
        let (phase, start) = match walk.edits {
            Some(_) => (Phase::Deduplicate, len),
            None => (Phase::Copy, 0),
        };
        while let Some(record) = walk.next_record()? {
            new.push(record)?;
            watcher.tick(new.values, phase, start + walk.position() - 1, start + len)?;
        }
        watcher.report(phase, start + len, start + len)?;
        Ok(new)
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
        })
    }

    /// Gives up the file, as the next one needs its name. A [`Draft`] keeps its bytes.
    fn retire(self) -> (Successor, Spool) {
        let next = Successor {
            path: self.path().into(),
            model: self.model,
            seed: self.seed.derive(0),
            settings: self.settings,
        };
        (next, self.spool)
    }

    /// The records with `edits` made and, if this stage was only a draft, compressed.
    pub(super) fn rewrite(mut self, edits: Option<Edits>) -> Result<Self> {
        let (draft, next) = (self.draft()?, self.retire().0);
        #[cfg(feature = "compress")]
        if next.settings.compress
            && let Some(new) = super::compress::compress(&draft, edits.as_ref(), &next)?
        {
            return Ok(new);
        }
        next.copy(draft.walk(edits.as_ref()), false)
    }

    /// The same records under another seed.
    pub(super) fn reseed(mut self) -> Result<Self> {
        let (entries, is_draft, coding) = (self.entries, self.is_draft, self.coding.clone());
        let (draft, (next, spool)) = (self.draft()?, self.retire());
        let Entries::Records { key_len, width } = entries else {
            drop(spool);
            let mut new = next.copy(draft.walk(None), is_draft)?;
            new.coding = coding;
            return Ok(new);
        };
        let mut new = next.start(is_draft)?;
        for bin in 0..BINS {
            spool.read(bin, |records| {
                let mut records = records.chunks_exact(width);
                records.try_for_each(|record| new.insert(&record[..key_len], &record[key_len..]))
            })?;
            next.settings.watcher.check()?;
        }
        Ok(new)
    }
}
