//! Filling an empty live index in bounded memory.
//!
//! A live file's table comes before its records, so their number must be known first. They wait
//! in scratch files, are sorted roughly by hash to find the repeated keys, and are then copied.

use std::borrow::Borrow;
use std::path::PathBuf;

use crate::base::bytes::u64_at;
use crate::base::error::{Error, Result, check_limit};
use crate::base::hash::{Hasher, Seed};
use crate::base::maps::{Selector, Spec};
use crate::base::pair::{Lengths, Pair, plain_record};
use crate::base::progress::{Phase, Watcher};
use crate::base::repeats::Seen;
use crate::disk::clock::NEVER;
use crate::disk::{Bytes, Spool, Staged, Staging};
use crate::handles::index::Index;
use crate::live::catalog::Catalog;
use crate::live::{LiveFile, NewFile, Writer, log::check_file_len, successor};

/// A record's number takes five bytes of an entry.
const MAX_RECORDS: u64 = 1 << 40;

/// Fills an empty live index in one commit, from [`Index::loader`](crate::Index::loader).
///
/// Unlike [`Index::extend`](crate::Index::extend), it needs no memory for each key, and it is
/// faster. The records pass through nameless files beside the index, and for a while each takes
/// 16 bytes more. Dropped unfinished, it leaves the index empty.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let mut index = hidx::Index::open(dir.path().join("squares.hidx"))?;
/// let mut loader = index.loader()?;
/// for n in 0..1000u64 {
///     loader.insert(n.to_le_bytes(), (n * n).to_le_bytes())?;
/// }
/// loader.finish()?;
/// assert_eq!(index.len(), 1000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "nothing is stored until `finish`"]
pub struct Loader<'a> {
    writer: &'a mut Writer,
    memory: usize,
    staging: Staging,
    records: u64,
    /// The types that the map is to record, where it has none.
    types: Selector,
    /// A write failed, perhaps in the middle of a record.
    poisoned: bool,
}

impl Index {
    /// Commits, and starts filling an empty index with any number of records, in bounded memory.
    ///
    /// # Errors
    /// [`Error::InvalidInput`] if the index has keys, named maps or a bound, and those of
    /// [`compact`](Self::compact). [`extend`](Self::extend) also works where the file cannot be
    /// replaced.
    pub fn loader(&mut self) -> Result<Loader<'_>> {
        Loader::new(&mut self.writer)
    }
}

impl<'a> Loader<'a> {
    fn new(writer: &'a mut Writer) -> Result<Self> {
        let is_plain = writer
            .view()
            .catalog()
            .is_none_or(|it| it.tallies.len() == 1 && !it.specs.has_bounds);
        if writer.view().keys() > 0 || !is_plain {
            return Err(Error::invalid(
                "a loader needs an empty index without named maps or a bound; add to this one with `extend`",
            ));
        }
        // A table that was sized ahead keeps its room.
        let stats = writer.view().stats();
        if stats.used_slots == 0 {
            writer.reserve((stats.slots - 1) * 7 / 10)?;
        }
        // Whether the file can be replaced should show now, and not after all the input.
        writer.rebuild()?;
        let staging = Staging::new(writer.path(), 32 * writer.settings().step_bytes)?;
        Ok(Self {
            writer,
            memory: 256 << 20,
            staging,
            records: 0,
            types: Selector::default(),
            poisoned: false,
        })
    }

    /// Bounds the heap, in bytes: 256 MiB by default. A load cannot go below about 16 MiB,
    /// plus half a byte a record.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.memory = bytes;
        self
    }

    #[inline]
    fn check_usable(&self) -> Result<()> {
        if self.poisoned {
            let path = self.writer.path().into();
            return Err(Error::Poisoned { path });
        }
        Ok(())
    }

    /// Adds a record, at the cost of a buffered copy.
    ///
    /// # Errors
    /// [`Error::TooLarge`], after which the load can go on without the record. After
    /// [`Error::Io`] the loader is [`Poisoned`](Error::Poisoned), but not its index.
    #[inline]
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (key, value, path) = (key.as_ref(), value.as_ref(), self.writer.path());
        self.check_usable()?;
        Lengths::check(path, key, value)?;
        check_limit(path, "the number of records", self.records + 1, MAX_RECORDS)?;
        check_file_len(self.writer.view().file(), self.staging.position())?;
        let (lengths, used) = Lengths::of(key, value).encode();
        self.poisoned = true;
        self.staging.push([&lengths[..used], key, value])?;
        self.poisoned = false;
        self.records += 1;
        Ok(())
    }

    /// Commits the records, in time linear in their size. Of those with one key, the last stays.
    ///
    /// # Errors
    /// As for [`Index::compact`](crate::Index::compact). The index then stays empty.
    pub fn finish(self) -> Result<()> {
        self.finish_with(|_, _| Ok(true))
    }

    /// Like [`finish`](Self::finish), but asks `on_repeat` about each record whose key came
    /// before, given the key and the record's number, from 0. True replaces the earlier record,
    /// false keeps it, and an error ends the load. Each key's records come in their order.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("ports.hidx"))?;
    /// let mut loader = index.loader()?;
    /// loader.insert("http", "80")?;
    /// loader.insert("http", "8080")?;
    /// loader.finish_with(|_key, _number| Ok::<_, hidx::Error>(false))?;
    /// assert_eq!(index.get("http")?, Some(&b"80"[..]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// The error of `on_repeat`, or those of [`finish`](Self::finish).
    pub fn finish_with<E: From<Error>>(
        self,
        on_repeat: impl FnMut(&[u8], u64) -> Result<bool, E>,
    ) -> Result<(), E> {
        self.check_usable()?;
        let staged = self.staging.finish()?;
        let load = Load {
            path: self.writer.path().into(),
            records: self.records,
            memory: self.memory,
            watcher: self.writer.settings().watcher.clone(),
        };
        let dropped = load.find_repeats(&staged, on_repeat)?;
        Ok(load.commit(staged, &dropped, &self.types, self.writer)?)
    }
}

/// Has the load record the types of `map`, where the index has none.
pub fn record_loaded_types(loader: &mut Loader<'_>, map: &Selector) {
    loader.types = map.clone();
}

debug!(Loader<'_>, |it| path: it.writer.path());

/// The passes over the staged records.
struct Load {
    path: PathBuf,
    records: u64,
    memory: usize,
    watcher: Watcher,
}

impl Load {
    /// Shows `each` the number, offset and contents of every record.
    #[inline]
    fn scan(
        &self,
        files: impl Iterator<Item: Borrow<Bytes>>,
        phase: Phase,
        mut each: impl FnMut(u64, u64, Pair<'_>) -> Result<()>,
    ) -> Result<()> {
        let (mut n, mut offset) = (0, 0);
        for file in files {
            let mut rest = file.borrow().for_scan();
            while !rest.is_empty() {
                let changed = || Error::corrupt(&self.path, offset, "a temporary file was changed");
                let record = plain_record(rest).filter(|_| n < self.records);
                let (pair, after) = record.ok_or_else(changed)?;
                each(n, offset, pair)?;
                (n, offset) = (n + 1, offset + (rest.len() - after.len()) as u64);
                rest = after;
                self.watcher.count(phase, n, self.records)?;
            }
        }
        Ok(())
    }

    /// A bit for each record, set if another with its key stays.
    fn find_repeats<E: From<Error>>(
        &self,
        staged: &Staged,
        mut on_repeat: impl FnMut(&[u8], u64) -> Result<bool, E>,
    ) -> Result<Vec<u64>, E> {
        let bins = (self.records as usize >> 15).clamp(1, 4096);
        let memory = (bins << 14).max(1 << 20).min(self.memory / 4);
        let mut spool = Spool::new(bins, memory, &self.path);
        // The outcome does not depend on this seed, only the order of the questions.
        let hasher = Hasher::new(Seed::random());
        self.scan(staged.files(), Phase::Deduplicate, |n, offset, (key, _)| {
            let hash = hasher.hash(key);
            let words = [offset | hash.0 << 44, n | hash.0 >> 20 << 40].map(u64::to_le_bytes);
            spool.push(hash.below(bins), [&words[0], &words[1]])
        })?;
        let mut dropped = vec![0; self.records.div_ceil(64) as usize];
        let key_at = |offset| plain_record(staged.at(offset)).map_or(&[][..], |((key, _), _)| key);
        let mut seen = Seen::default();
        for bin in 0..bins {
            seen.reset();
            spool.read(bin, |entries| {
                for entry in entries.chunks_exact(16) {
                    let [first, second] = [0, 8].map(|at| u64_at(entry, at));
                    let (offset, n) = (first % (1 << 44), second % MAX_RECORDS);
                    let bits = second >> 40 << 40 | first >> 44 << 20;
                    let same_key = |&(other, _): &_| key_at(other) == key_at(offset);
                    if let Some((other, kept)) = seen.earlier(bits, same_key, (offset, n)) {
                        let replace = on_repeat(key_at(*other), n)?;
                        let loser = if replace {
                            std::mem::replace(kept, n)
                        } else {
                            n
                        };
                        dropped[loser as usize / 64] |= 1 << (loser % 64);
                    }
                }
                Ok::<_, E>(self.watcher.check()?)
            })?;
        }
        Ok(dropped)
    }

    fn commit(
        &self,
        staged: Staged,
        dropped: &[u64],
        types: &Selector,
        writer: &mut Writer,
    ) -> Result<()> {
        let repeats: u64 = dropped
            .iter()
            .map(|word| u64::from(word.count_ones()))
            .sum();
        let (old, settings) = (writer.view(), writer.settings().clone());
        let shape = settings.next_shape(old, self.records - repeats, 0);
        let temp = successor(old.file())?;
        let mut new = NewFile::new(temp.file(), shape, self.memory / 4)?;
        // Clearing may have given the map another number, and plain records are of the map 0.
        let spec = (old.catalog()).map_or_else(Spec::default, |it| it.specs.list()[0].clone());
        let mut catalog = Catalog::default();
        catalog.change(Some(0), Some(types.completed(&spec).unwrap_or(spec)), false)?;
        new.imitate(&catalog)?;
        self.scan(
            staged.into_files(),
            Phase::Copy,
            |n, _, (key, value)| match dropped[n as usize / 64] >> (n % 64) & 1 {
                0 => new.push(0, key, value, NEVER),
                _ => Ok(()),
            },
        )?;
        let new = LiveFile::own(temp.file().clone(), new.finish(&self.watcher)?, settings)?;
        writer.switch_to(&temp, new, &self.watcher).map(drop)
    }
}
