//! Writing a frozen file, with a checksum for each block on the way out.

use super::blocks::{Digest, blocks_of};
use super::header::Header;
use crate::base::error::Result;
use crate::base::hash::Seed;
use crate::base::header::LEN;
use crate::disk::{Appender, File, Temp};

/// Writes a frozen file from the front.
pub struct BlockWriter {
    out: Appender,
    sums: Sums,
}

struct Sums {
    seed: Seed,
    bytes: Vec<u8>,
    digest: Digest,
    wanted: bool,
}

impl Sums {
    /// Takes in a chunk that starts a block.
    fn add(&mut self, offset: u64, chunk: &[u8]) {
        if !self.wanted {
            return;
        }
        for (at, block) in blocks_of(offset, chunk) {
            let crc = self.seed.checksum_of(at, block);
            self.bytes.extend(crc.to_le_bytes());
        }
        self.digest.add(offset, chunk);
    }
}

impl BlockWriter {
    /// A draft is never finished, so it needs no checksums and need not reach the disk.
    pub fn new(temp: &Temp, seed: Seed, is_draft: bool) -> Result<Self> {
        let out = match is_draft || temp.is_nameless() {
            true => Appender::for_scratch(temp.file()),
            false => Appender::new(temp.file(), 0),
        };
        let digest = Digest::new(seed);
        let sums = Sums {
            seed,
            bytes: Vec::new(),
            digest,
            wanted: !is_draft,
        };
        let mut writer = Self { out, sums };
        writer.pad_to(LEN)?;
        Ok(writer)
    }

    #[inline]
    pub fn position(&self) -> usize {
        self.out.position() as usize
    }

    /// The end of what has gone out, or is on its way.
    pub fn written(&self) -> u64 {
        self.out.buffered().0
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.out
            .push(bytes, &mut |at, chunk| self.sums.add(at, chunk))
    }

    pub fn pad_to(&mut self, position: usize) -> Result<()> {
        self.push(&vec![0; position - self.position()])
    }

    /// Writes out all that was pushed, to be read back. The file can no longer be finished.
    pub fn abandon(&mut self) -> Result<()> {
        self.out.flush(&mut |_, _| {})
    }

    /// Ends the file with its digest and its checksums, and starts it with `header`, which this
    /// ties to them.
    pub fn finish(&mut self, file: &File, header: &mut Header) -> Result<()> {
        let (mut digest, (offset, chunk)) = (self.sums.digest.clone(), self.out.buffered());
        digest.add(offset, chunk);
        self.push(&digest.value.to_le_bytes())?;
        self.pad_to(header.checksums().start)?;
        self.out.flush(&mut |at, chunk| self.sums.add(at, chunk))?;
        file.write_at(self.out.position(), &self.sums.bytes)?;
        header.digest = crc32fast::hash(&self.sums.bytes);
        file.write_at(0, &header.encode())
    }
}
