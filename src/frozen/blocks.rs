//! One CRC-32 for each 4 KiB, checked at first touch.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::header::{BLOCK, Header};
use crate::base::bytes::{u32_at, u64_at};
use crate::base::error::{Error, Result};
use crate::base::hash::{Hasher, Seed};
use crate::base::header::LEN;
use crate::base::progress::{Phase, Watcher};

/// The bytes of block `n` in a file whose checksums start at `end`. The header has its own.
pub fn extent(n: usize, end: usize) -> Range<usize> {
    (n * BLOCK).max(LEN)..((n + 1) * BLOCK).min(end)
}

/// The blocks of a `chunk` that starts one at `offset`, each with its own offset.
pub fn blocks_of(offset: u64, chunk: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    let (start, end) = (offset as usize, offset as usize + chunk.len());
    (start / BLOCK..end.div_ceil(BLOCK)).map(move |n| {
        let block = extent(n, end);
        let bytes = &chunk[block.start - start..block.end - start];
        (block.start as u64, bytes)
    })
}

/// A hash of a file's content. CRCs are linear, so like changes in two places can cancel in a
/// CRC of them, whatever the seed. The digest stands in the last block, and through that one's
/// checksum it makes the header differ wherever the content does.
#[derive(Clone)]
pub struct Digest {
    hasher: Hasher,
    pub value: u64,
}

impl Digest {
    pub fn new(seed: Seed) -> Self {
        let hasher = Hasher::new(seed);
        Self { hasher, value: 0 }
    }

    pub fn add(&mut self, offset: u64, chunk: &[u8]) {
        for (_, block) in blocks_of(offset, chunk) {
            let pair = [self.value, self.hasher.hash(block).0].map(u64::to_le_bytes);
            self.value = self.hasher.hash(pair.as_flattened()).0;
        }
    }

    /// Whether `file` has the content that its digest stands for. `None` if it has none, as
    /// files of the first release do not.
    pub fn confirms(header: &Header, file: &[u8], watcher: &Watcher) -> Result<Option<bool>> {
        const CHUNK: usize = 4096 * BLOCK;
        let (at, mut digest) = (header.content_digest().start, Self::new(header.seed));
        if u64_at(file, at) == 0 {
            return Ok(None);
        }
        for (n, chunk) in file[..at].chunks(CHUNK).enumerate() {
            digest.add((n * CHUNK) as u64, chunk);
            watcher.check()?;
        }
        Ok(Some(digest.value == u64_at(file, at)))
    }
}

/// Remembers which blocks of a mapped file have passed. The bytes never change, so threads
/// need no ordering: at worst two check the same block.
pub struct Blocks {
    pub path: PathBuf,
    /// Where they start in that file.
    pub start: u64,
    seed: Seed,
    checksums_at: usize,
    digest: u32,
    passed: Box<[AtomicU64]>,
    unchecked: AtomicUsize,
}

impl Blocks {
    pub fn new(path: &Path, header: &Header) -> Self {
        let count = header.checksums().len() / 4;
        Self {
            path: path.into(),
            start: 0,
            seed: header.seed,
            checksums_at: header.checksums().start,
            digest: header.digest,
            passed: (0..count.div_ceil(64)).map(|_| AtomicU64::new(0)).collect(),
            unchecked: AtomicUsize::new(count),
        }
    }

    pub fn corrupt(&self, offset: usize, reason: &'static str) -> Error {
        Error::corrupt(&self.path, self.start + offset as u64, reason)
    }

    /// Once all have passed, lookups need not ask.
    #[inline(always)]
    pub fn all_passed(&self) -> bool {
        self.unchecked.load(Relaxed) == 0
    }

    /// Checks the blocks under `len` bytes at `at`: at least one byte, before the checksums.
    #[inline(always)]
    pub fn check(&self, file: &[u8], at: usize, len: usize) -> Result<()> {
        let n = at / BLOCK;
        if at % BLOCK + len <= BLOCK && self.has_passed(n) {
            return Ok(());
        }
        self.check_each(file, n..(at + len).div_ceil(BLOCK))
    }

    #[inline(always)]
    fn has_passed(&self, n: usize) -> bool {
        self.passed[n / 64].load(Relaxed) & 1 << (n % 64) != 0
    }

    #[cold]
    fn check_each(&self, file: &[u8], blocks: Range<usize>) -> Result<()> {
        for n in blocks.filter(|&n| !self.has_passed(n)) {
            let block = extent(n, self.checksums_at);
            let start = block.start as u64;
            if self.seed.checksum_of(start, &file[block]) != u32_at(file, self.checksums_at + 4 * n)
            {
                return Err(self.corrupt(start as usize, "a block fails its check"));
            }
            let bit = 1 << (n % 64);
            if self.passed[n / 64].fetch_or(bit, Relaxed) & bit == 0 {
                self.unchecked.fetch_sub(1, Relaxed);
            }
        }
        Ok(())
    }

    pub fn check_all(&self, file: &[u8], watcher: &Watcher) -> Result<()> {
        if crc32fast::hash(&file[self.checksums_at..]) != self.digest {
            let reason = "the block checksums fail their check";
            return Err(self.corrupt(self.checksums_at, reason));
        }
        let count = self.checksums_at.div_ceil(BLOCK);
        for first in (0..count).step_by(4096) {
            let end = count.min(first + 4096);
            self.check_each(file, first..end)?;
            watcher.report(Phase::Check, end as u64, count as u64)?;
        }
        Ok(())
    }
}
