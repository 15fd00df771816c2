//! Bins of bytes that spill to a nameless file: the way to sort roughly in bounded memory.

use std::path::{Path, PathBuf};

use super::File;
use crate::base::bytes::append;
use crate::base::cpu;
use crate::base::error::{Error, Result};
use crate::base::pair::Record;

pub struct Spool {
    buffers: Vec<Vec<u8>>,
    /// For each bin, the offset and length of its chunks in the file.
    chunks: Vec<Vec<(u64, usize)>>,
    /// The most bytes that a bin keeps in memory.
    limit: usize,
    beside: PathBuf,
    file: Option<File>,
    end: u64,
}

impl Spool {
    /// Bins that hold `memory` bytes between them, and spill on the disk of `beside`.
    pub fn new(bins: usize, memory: usize, beside: &Path) -> Self {
        Self {
            buffers: vec![Vec::new(); bins],
            chunks: vec![Vec::new(); bins],
            limit: (memory / bins).max(1024),
            beside: beside.into(),
            file: None,
            end: 0,
        }
    }

    /// Adds one entry, given in parts. After an error the bin is as it was.
    #[inline(always)]
    pub fn push<const N: usize>(&mut self, bin: usize, parts: [&[u8]; N]) -> Result<()> {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let buffer = &mut self.buffers[bin];
        if len > buffer.capacity() - buffer.len() {
            return self.push_slowly(bin, &parts, len);
        }
        // There are more bins than the CPU can follow streams.
        cpu::prefetch(buffer.as_ptr_range().end.addr() + 64);
        for part in parts {
            append(buffer, part);
        }
        Ok(())
    }

    /// Adds a record as it would stand in a frozen file.
    #[inline]
    pub fn push_record(&mut self, bin: usize, record: Record<'_>) -> Result<()> {
        let (lengths, used) = record.lengths();
        self.push(bin, [&lengths[..used], record.key, record.value])
    }

    #[cold]
    fn push_slowly(&mut self, bin: usize, parts: &[&[u8]], len: usize) -> Result<()> {
        // Bins fill at one rate, and would otherwise all spill at once.
        let limit = self.limit - self.limit / 4 * bin / self.buffers.len();
        if self.buffers[bin].len() + len > limit {
            // An entry that no buffer could hold goes out along with the bin.
            let large = len > limit;
            self.spill(bin, if large { parts } else { &[] })?;
            if large {
                return Ok(());
            }
        }
        let buffer = &mut self.buffers[bin];
        let wanted = (4 * (buffer.len() + len)).min(limit);
        buffer.reserve_exact(wanted - buffer.len());
        parts.iter().for_each(|part| buffer.extend_from_slice(part));
        Ok(())
    }

    fn spill(&mut self, bin: usize, extra: &[&[u8]]) -> Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(File::scratch(&self.beside)?),
        };
        file.give_up();
        let mut end = self.end;
        for part in [&self.buffers[bin][..]].iter().chain(extra) {
            file.write_at(end, part)?;
            end += part.len() as u64;
        }
        self.chunks[bin].push((self.end, (end - self.end) as usize));
        self.buffers[bin].clear();
        self.end = end;
        Ok(())
    }

    /// The bytes in a bin.
    pub fn size(&self, bin: usize) -> usize {
        let spilled: usize = self.chunks[bin].iter().map(|&(_, len)| len).sum();
        spilled + self.buffers[bin].len()
    }

    /// Forgets a bin's entries.
    pub fn clear(&mut self, bin: usize) {
        self.chunks[bin].clear();
        self.buffers[bin].clear();
    }

    /// Shows a bin's entries in the order they came, several whole ones at a time.
    pub fn read<E: From<Error>>(
        &self,
        bin: usize,
        mut each: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.read_chunks(self.chunks[bin].iter(), &mut each)?;
        each(&self.buffers[bin])
    }

    /// Copies of the same stretches.
    pub fn stretches(&self, bin: usize) -> impl Iterator<Item = Result<Vec<u8>>> {
        let spilled = (self.file.iter()).flat_map(move |file| {
            self.chunks[bin].iter().map(|&(offset, len)| {
                let mut chunk = vec![0; len];
                file.read_exact_at(offset, &mut chunk).map(|()| chunk)
            })
        });
        spilled.chain(std::iter::once_with(move || Ok(self.buffers[bin].clone())))
    }

    /// The length of a bin's longest stretch.
    pub fn longest(&self, bin: usize) -> usize {
        (self.chunks[bin].iter()).fold(self.buffers[bin].len(), |most, it| most.max(it.1))
    }

    /// Shows the same stretches, the last one first.
    pub fn read_backwards(
        &self,
        bin: usize,
        mut each: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        each(&self.buffers[bin])?;
        self.read_chunks(self.chunks[bin].iter().rev(), each)
    }

    fn read_chunks<'a, E: From<Error>>(
        &self,
        chunks: impl Iterator<Item = &'a (u64, usize)>,
        mut each: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        if let Some(file) = &self.file {
            let mut chunk = Vec::new();
            for &(offset, len) in chunks {
                chunk.resize(len, 0);
                file.read_exact_at(offset, &mut chunk)?;
                each(&chunk)?;
            }
        }
        Ok(())
    }
}
