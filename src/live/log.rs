//! The log as one handle sees it: mapped records, then, in a writer, buffered ones.

use std::ops::Range;
use std::sync::Arc;

use super::header::{Header, MAX_FILE_LEN};
use super::record::{NewRecord, Record, Stream};
use crate::base::bytes::u32_at;
use crate::base::error::{Error, Result, check_limit};
use crate::base::hash::Seed;
use crate::base::view::View;
use crate::disk::{Bytes, File};

#[derive(Clone)]
pub struct Log {
    /// It is dropped before the map, which may leave the last of the work to another thread.
    pub file: Arc<File>,
    pub map: Bytes,
    pub start: u64,
    /// A preload has checked the records before this, and the slots that lead to them.
    pub checked: u64,
    pub seed: Seed,
    buffer: Vec<u8>,
}

impl Log {
    /// Maps the committed records.
    pub fn new(file: Arc<File>, header: &Header) -> Result<Self> {
        let start = header.log_start();
        Self::at(file, start, start..header.end, header.seed)
    }

    /// Maps a `range` of a log, whose bytes stand at `offset` in `file`.
    pub fn at(file: Arc<File>, offset: u64, range: Range<u64>, seed: Seed) -> Result<Self> {
        Ok(Self {
            map: Bytes::new(&file, offset, (range.end - range.start) as usize)?,
            file,
            start: range.start,
            checked: 0,
            seed,
            buffer: Vec::new(),
        })
    }

    /// The end of what is in the file.
    #[inline]
    pub fn written(&self) -> u64 {
        self.start + self.map.for_lookup().len() as u64
    }

    #[inline]
    pub fn end(&self) -> u64 {
        self.written() + self.buffer.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.end() == self.start
    }

    /// Drops the records from `end` on.
    pub fn cut_at(&mut self, end: u64) -> Result<()> {
        match end.checked_sub(self.written()) {
            Some(buffered) => self.buffer.truncate(buffered as usize),
            None => self.end_at(end)?,
        }
        Ok(())
    }

    /// Drops the buffer and ends the log at `end`, up to which the file has records.
    pub fn end_at(&mut self, end: u64) -> Result<()> {
        self.map.resize(&self.file, (end - self.start) as usize)?;
        self.buffer.clear();
        Ok(())
    }

    /// A copy that ends at `end`, which is in the file.
    pub fn up_to(&self, end: u64) -> Self {
        Self {
            file: self.file.clone(),
            map: self.map.first((end - self.start) as usize),
            buffer: Vec::new(),
            ..*self
        }
    }

    /// A copy that has the records from `offset` on in its buffer.
    pub fn buffered_from(&self, offset: u64) -> Self {
        let mapped = &self.map.for_scan()[(offset - self.start) as usize..];
        Self {
            buffer: [mapped, &self.buffer].concat(),
            ..self.up_to(offset)
        }
    }

    /// A copy of this log has written the records before `end`.
    pub fn note_written(&mut self, end: u64) -> Result<()> {
        if let Some(buffered) = end.checked_sub(self.written()) {
            self.map.resize(&self.file, (end - self.start) as usize)?;
            self.buffer.drain(..buffered as usize);
        }
        Ok(())
    }

    /// That of a record which was checked before.
    pub fn checksum_at(&self, offset: u64) -> u32 {
        u32_at(self.bytes(self.map.for_scan(), offset), 0)
    }

    /// The bytes from `offset` to the end of `mapped` or of the buffer; none if it is in neither.
    #[inline(always)]
    fn bytes<'a>(&'a self, mapped: &'a [u8], offset: u64) -> &'a [u8] {
        let at = offset.wrapping_sub(self.start) as usize;
        match at.checked_sub(mapped.len()) {
            None => &mapped[at..],
            Some(at) => self.buffer.get(at..).unwrap_or_default(),
        }
    }

    #[cold]
    fn damaged(&self, offset: u64) -> Error {
        self.file.corrupt(offset, "a record fails its check")
    }

    #[inline(always)]
    pub fn record(&self, offset: u64) -> Result<Record<'_>> {
        let at = offset.wrapping_sub(self.start) as usize;
        let bytes = self.map.for_lookup().get(at..).unwrap_or_default();
        let record = match offset < self.checked {
            true => Record::decode_unchecked(bytes, offset),
            false => Record::decode(&bytes[..bytes.len().min(View::LARGE)], offset, self.seed),
        };
        record.map_or_else(|| self.unusual_record(offset), Ok)
    }

    /// One that is buffered, large or damaged.
    #[inline(never)]
    fn unusual_record(&self, offset: u64) -> Result<Record<'_>> {
        self.scanned_record(offset)
    }

    /// The value at `offset`, if that is an intact short record of `key` and not among the last.
    #[inline(always)]
    pub fn short_value(&self, offset: u64, map: u32, key: &[u8]) -> Option<&[u8]> {
        let at = offset.wrapping_sub(self.start) as usize;
        let bytes = self.map.for_lookup().get(at..)?.first_chunk()?;
        Record::short_value(
            bytes,
            map,
            key,
            #[inline(always)]
            |body| match offset < self.checked {
                true => None,
                false => Some(self.seed.checksum_of(offset, body)),
            },
        )
    }

    /// Like [`record`](Self::record), for a caller that goes through the log in order.
    #[inline(always)]
    pub fn scanned_record(&self, offset: u64) -> Result<Record<'_>> {
        let bytes = self.bytes(self.map.for_scan(), offset);
        Record::decode(bytes, offset, self.seed).ok_or_else(|| self.damaged(offset))
    }

    /// For a record that was checked before, or will be before it is believed.
    #[inline]
    pub fn unchecked_record(&self, offset: u64) -> Option<Record<'_>> {
        Record::decode_unchecked(self.bytes(self.map.for_lookup(), offset), offset)
    }

    /// Whether two records that were checked before have the same key.
    pub fn same_key(&self, a: u64, b: u64) -> bool {
        let key = |offset| {
            let bytes = self.bytes(self.map.for_scan(), offset);
            Record::decode_unchecked(bytes, offset).map(|record| record.identity())
        };
        key(a) == key(b)
    }

    /// Follows links from `offset` to the key's last record before `limit`, if it had one.
    #[cold]
    pub fn version_before(&self, limit: u64, mut offset: u64) -> Result<Option<u64>> {
        let mut buffer = [0; 1024];
        let mut stream = Stream::new(&self.file, self.seed, &mut buffer);
        while offset >= limit {
            let record = stream.record(offset)?.ok_or_else(|| self.damaged(offset))?;
            let Some(link) = record.link else {
                return Ok(None);
            };
            offset = link;
        }
        Ok(Some(offset))
    }

    /// Where `bytes` stand in the maps, one of which has lent them.
    #[inline]
    pub fn place_of(&self, bytes: &[u8]) -> Range<usize> {
        let within = |map: &[u8]| bytes.as_ptr().addr().wrapping_sub(map.as_ptr().addr());
        let at = within(self.map.for_lookup()).min(within(self.map.for_scan()));
        at..at + bytes.len()
    }

    #[inline(always)]
    pub fn address(&self, offset: u64) -> usize {
        let at = offset.wrapping_sub(self.start) as usize;
        self.map.for_lookup().as_ptr().addr().wrapping_add(at)
    }

    /// Appends a record, buffering up to `room` bytes, and returns its checksum.
    /// After an error the log holds the records that it held before.
    #[inline]
    pub fn append(&mut self, record: NewRecord<'_>, room: usize) -> Result<u32> {
        let offset = self.end();
        let len = record.size();
        check_file_len(&self.file, offset + len as u64)?;
        if self.buffer.len() + len > room {
            self.flush()?;
            if len > room {
                return self.append_unbuffered(record);
            }
        }
        Ok(record.encode(offset, self.seed, &mut self.buffer))
    }

    #[cold]
    fn append_unbuffered(&mut self, record: NewRecord<'_>) -> Result<u32> {
        let mut end = self.end();
        let (front, value, crc) = record.encode_large(end, self.seed);
        for part in [&front, value] {
            self.file.write_at(end, part)?;
            end += part.len() as u64;
        }
        self.end_at(end)?;
        Ok(crc)
    }

    /// Writes the buffer to the file.
    pub fn flush(&mut self) -> Result<()> {
        self.file.write_at(self.written(), &self.buffer)?;
        self.end_at(self.end())
    }
}

#[inline]
pub fn check_file_len(file: &File, len: u64) -> Result<()> {
    check_limit(
        file.path(),
        "the live file's size in bytes",
        len,
        MAX_FILE_LEN,
    )
}
