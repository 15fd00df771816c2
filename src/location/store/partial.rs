//! Lookups in a frozen file of which only some blocks are at hand. Nothing here makes a request.

use std::collections::HashMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use crate::base::bytes::{u32_at, u64_at};
use crate::base::error::{Error, Result};
use crate::base::hash::Hasher;
use crate::base::header::LEN;
use crate::base::metadata::{self, Metadata};
use crate::base::pair::{CODED, Lengths, MORE};
use crate::base::view::View;
use crate::frozen::blocks::extent;
use crate::frozen::header::{BLOCK, Header};
use crate::frozen::{Dictionary, Packing};

/// Pilots of up to this size come with the file's end, which saves each key a request. So do a
/// delta's slots, which then tell without one that a key is absent.
const FEW: usize = 2 << 20;

/// Blocks that have passed their check, by file and number.
pub type Blocks = HashMap<(usize, usize), Arc<[u8]>>;

/// Why a lookup has no answer yet.
pub enum Halt {
    /// It needs these bytes of the file.
    Wants(Range<usize>),
    Failed(Error),
}

/// A value as it is stored.
pub struct Stored {
    bytes: Vec<u8>,
    is_coded: bool,
    /// Its place in the file.
    at: usize,
}

impl Stored {
    /// See [`Record::removal`](crate::base::pair::Record::removal).
    pub fn is_removal(&self) -> bool {
        self.is_coded && self.bytes.is_empty()
    }

    /// It is from the file at `path`.
    pub fn decode(self, dictionary: &Dictionary, path: impl Fn() -> PathBuf) -> Result<Vec<u8>> {
        if !self.is_coded {
            return Ok(self.bytes);
        }
        let mut value = Vec::new();
        let len = dictionary.decode(&self.bytes, &mut value, 0);
        let damage = || Error::corrupt(&path(), self.at as u64, "a value cannot be decoded");
        value.truncate(len.ok_or_else(damage)?);
        Ok(value)
    }
}

/// A file's end, checked: the dictionary, the metadata, the checksums, and the pilots if few.
pub struct End {
    file: usize,
    path: PathBuf,
    header: Header,
    hasher: Hasher,
    /// From [`start`](Self::start) on.
    bytes: View,
    start: usize,
    pub dictionary: Dictionary,
}

impl End {
    /// Where it starts in the file, which is at a block.
    pub fn start(header: &Header) -> usize {
        let pilots = header.pilots();
        let first = match header.is_delta() {
            true if header.size() <= 64 << 10 => 0,
            true if pilots.end - header.slots().start <= 2 * FEW => header.slots().start,
            _ if pilots.len() <= FEW => pilots.start,
            _ => pilots.end,
        };
        first / BLOCK * BLOCK
    }

    /// `bytes` are all from [`start`](Self::start) on.
    pub fn new(file: usize, path: PathBuf, header: &Header, bytes: Vec<u8>) -> Result<Self> {
        let mut end = Self {
            file,
            path,
            header: *header,
            hasher: Hasher::new(header.seed),
            bytes: View::of(bytes),
            start: Self::start(header),
            dictionary: Dictionary::empty(),
        };
        // This ties every block to the header, so no other version's can pass.
        let sums = header.checksums();
        if crc32fast::hash(end.section(sums.clone())) != header.digest {
            return Err(end.corrupt(sums.start, "the block checksums fail their check"));
        }
        for n in end.start / BLOCK..sums.start.div_ceil(BLOCK) {
            end.check(n, end.section(end.block(n)))?;
        }
        let Range {
            start: from,
            end: to,
        } = header.dictionary();
        let found = Dictionary::new(
            end.bytes.slice(from - end.start..to - end.start),
            header.tokens,
        );
        end.dictionary = found.ok_or_else(|| end.corrupt(from, "the dictionary is malformed"))?;
        Ok(end)
    }

    /// The memory that it takes.
    pub fn weight(&self) -> usize {
        self.bytes.for_scan().len() + 4 * self.header.tokens
    }

    /// Where block `n` lies. The first includes the header.
    pub fn block(&self, n: usize) -> Range<usize> {
        n * BLOCK..extent(n, self.header.checksums().start).end
    }

    /// The numbers of the blocks under `range` that are not part of this end.
    pub fn blocks_of(&self, range: &Range<usize>) -> Range<usize> {
        range.start / BLOCK..range.end.min(self.start).div_ceil(BLOCK)
    }

    pub fn check(&self, n: usize, block: &[u8]) -> Result<()> {
        let (sums, skipped) = (self.header.checksums(), if n == 0 { LEN } else { 0 });
        let start = n * BLOCK + skipped;
        let found = (self.header.seed).checksum_of(start as u64, &block[skipped..]);
        match found == u32_at(self.section(sums), 4 * n) {
            true => Ok(()),
            false => Err(self.corrupt(start, "a block fails its check")),
        }
    }

    pub fn metadata(&self) -> Result<Metadata> {
        let range = self.header.metadata();
        metadata::decode(self.section(range.clone()), &self.path, range.start)
    }

    fn section(&self, range: Range<usize>) -> &[u8] {
        &self.bytes.for_scan()[range.start - self.start..range.end - self.start]
    }

    fn corrupt(&self, offset: usize, reason: &'static str) -> Error {
        Error::corrupt(&self.path, offset as u64, reason)
    }

    /// A copy of `range`, which lies before the checksums. If some is missing, it wants `ahead`
    /// bytes more, up to the end of the records.
    fn read(&self, blocks: &Blocks, range: Range<usize>, ahead: usize) -> Result<Vec<u8>, Halt> {
        if !(self.blocks_of(&range)).all(|n| blocks.contains_key(&(self.file, n))) {
            let end = (range.end + ahead).min(self.header.records_end);
            return Err(Halt::Wants(range.start..end.max(range.end)));
        }
        let mut bytes = Vec::with_capacity(range.len());
        for n in range.start / BLOCK..range.end.div_ceil(BLOCK) {
            let (at, found) = (n * BLOCK, blocks.get(&(self.file, n)).map(|it| &it[..]));
            let block = found.unwrap_or_else(|| self.section(self.block(n)));
            bytes.extend(&block[range.start.max(at) - at..range.end.min(at + BLOCK) - at]);
        }
        Ok(bytes)
    }

    /// The values of `key`, in their order.
    pub fn values(&self, blocks: &Blocks, key: &[u8]) -> Result<Vec<Stored>, Halt> {
        let (header, hash) = (&self.header, self.hasher.hash(key));
        if header.keys == 0 || (header.key_len != 0 && header.key_len != key.len()) {
            return Ok(Vec::new());
        }
        let at = header.pilots().start + header.shape.bucket(hash);
        let pilot = self.read(blocks, at..at + 1, 0)?[0];
        let at = header.slots().start + header.shape.slot(hash, pilot) * header.width;
        let mut slot = self.read(blocks, at..at + header.width, 0)?;
        if header.key_len != 0 {
            let plain = |value: &[u8]| Stored {
                bytes: value.into(),
                is_coded: false,
                at,
            };
            return Ok(Vec::from_iter(slot.strip_prefix(key).map(plain)));
        }
        slot.resize(8, 0);
        let Some(first) = Packing::new(header).unpack(u64_at(&slot, 0), hash) else {
            return Ok(Vec::new());
        };
        // Twice the usual, so that most records take one request.
        let usual = (2 * header.records_end / header.keys as usize).min(64 << 10);
        let (mut values, mut at) = (Vec::new(), first);
        loop {
            // The further a key's values go on, the more is asked for at once.
            let ahead = usual.max(4 * (at - first));
            let (lengths, start) = self.lengths(blocks, at, ahead)?;
            let (middle, flags) = (start + lengths.key, lengths.flags & header.record_flags());
            let found = self.read(blocks, start..middle, ahead)?;
            if at == first && found != key {
                return Ok(values);
            } else if at != first && !found.is_empty() {
                let reason = "a key's further value has a key of its own";
                return Err(Halt::Failed(self.corrupt(at, reason)));
            }
            at = middle + lengths.value;
            let value = self.read(
                blocks,
                middle..at,
                if flags & MORE != 0 { ahead } else { 0 },
            )?;
            values.push(Stored {
                bytes: value,
                is_coded: flags & CODED != 0,
                at: middle,
            });
            if flags & MORE == 0 {
                return Ok(values);
            }
        }
    }

    /// Any one key of a file that has some.
    pub fn first_key(&self, blocks: &Blocks) -> Result<Vec<u8>, Halt> {
        let (len, start) = match self.header.key_len {
            0 => self.lengths(blocks, LEN, 0).map(|it| (it.0.key, it.1))?,
            // Even an empty slot holds some record.
            len => (len, self.header.slots().start),
        };
        self.read(blocks, start..start + len, 0)
    }

    /// The lengths of the record at `at`, and where its key starts.
    fn lengths(&self, blocks: &Blocks, at: usize, ahead: usize) -> Result<(Lengths, usize), Halt> {
        let end = self.header.records_end;
        let bytes = self.read(blocks, at.min(end)..(at + 8).min(end), ahead)?;
        let found = Lengths::decode(&bytes).map(|(it, rest)| (it, at + bytes.len() - rest.len()));
        let found = found.filter(|(it, start)| start + it.key + it.value <= end);
        let reason = "a record runs past the end of the records";
        found.ok_or_else(|| Halt::Failed(self.corrupt(at, reason)))
    }
}
