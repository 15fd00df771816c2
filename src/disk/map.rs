//! Memory maps. They are sound because the rest of the crate keeps three rules:
//!
//! 1. Bytes that a [`Bytes`] shows exist in the file, and are not changed or cut off while it
//!    shows them. Committed records and frozen files never change, and a writer shrinks its
//!    own view before it gives up uncommitted records.
//! 2. What changes in place, a live file's headers and slots, is reached only through
//!    [`Lines`], as atomics.
//! 3. Files are replaced by rename, which leaves a mapped file as it was.
//!
//! No code can defend against another program that truncates or overwrites a mapped file.
#![allow(unsafe_code)]

use std::ops::Range;
use std::ptr::NonNull;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use memmap2::{MmapOptions, MmapRaw};

use super::seam::{Call, through};
use super::{File, system};
use crate::base::cpu;
use crate::base::error::Result;
use crate::base::progress::Watcher;
use crate::base::view::Owner;

/// A part of a file, mapped twice: lookups want no readahead, and scans want all they can get.
#[derive(Clone)]
struct Region {
    /// The start of the first map, kept here to save each lookup a load.
    base: NonNull<u8>,
    maps: Arc<Maps>,
}

struct Maps {
    /// For lookups, then for scans. With 32 bits there is room only for one, which does for both.
    both: Vec<MmapRaw>,
    /// Where they start in the file.
    offset: u64,
    in_background: AtomicBool,
}

impl Drop for Maps {
    fn drop(&mut self) {
        const PIECE: usize = 4 << 20;
        if !*self.in_background.get_mut() {
            return;
        }
        let both = std::mem::take(&mut self.both);
        super::dispose(self.offset + both[0].len() as u64, move || {
            // Unmapping would empty the page tables in one go, under a lock that the process's
            // other threads need in order to map or allocate.
            for map in &both {
                for at in (0..map.len()).step_by(PIECE) {
                    system::release_pages(map, at, PIECE.min(map.len() - at));
                }
            }
        });
    }
}

// SAFETY: `base` only points into `maps`, which may be sent and shared.
unsafe impl Send for Region {}
// SAFETY: as above.
unsafe impl Sync for Region {}

impl Region {
    fn new(file: &File, offset: u64, len: usize, write: bool) -> Result<Self> {
        let mut options = MmapOptions::new();
        options.offset(offset).len(len.max(1));
        let lookups = match write {
            true => options.map_raw(&file.raw),
            false => options.map_raw_read_only(&file.raw),
        };
        let lookups = lookups.map_err(|e| file.error(e))?;
        let scans = system::IS_64_BIT.then(|| options.map_raw_read_only(&file.raw));
        let scans = scans.transpose().map_err(|e| file.error(e))?;
        system::stop_readahead(&lookups);
        let base = NonNull::new(lookups.as_mut_ptr());
        Ok(Self {
            base: base.ok_or_else(|| file.error(std::io::ErrorKind::OutOfMemory.into()))?,
            maps: Arc::new(Maps {
                both: [lookups].into_iter().chain(scans).collect(),
                offset,
                in_background: false.into(),
            }),
        })
    }

    #[inline(always)]
    fn scans(&self) -> &MmapRaw {
        &self.maps.both[usize::from(system::IS_64_BIT)]
    }

    /// Brings the first `len` bytes into memory.
    fn populate(&self, len: usize, watcher: &Watcher) -> Result<()> {
        const PIECE: usize = 64 << 20;
        // The start goes last. Reading the header has begun a readahead in small pages, which the
        // kernel would carry on through all of the file.
        const START: usize = 2 << 20;
        let pieces = (START..len).step_by(PIECE).map(|at| (at, PIECE));
        for (at, most) in pieces.chain([(0, START)]) {
            system::populate(&self.maps.both[0], self.scans(), at, most.min(len - at));
            watcher.check()?;
        }
        Ok(())
    }

    /// Lengthens both maps and keeps their pages mapped, unless a clone shares them or the
    /// system has no such call. Nothing borrows from them, as `self` is borrowed mutably.
    fn grow_in_place(&mut self, len: usize) -> bool {
        let Some(Maps { both: maps, .. }) = Arc::get_mut(&mut self.maps) else {
            return false;
        };
        // The one that tells the length goes last.
        let grown = maps.iter_mut().rev().all(|map| system::grow(map, len));
        self.base = NonNull::new(maps[0].as_mut_ptr()).unwrap_or(self.base);
        grown
    }
}

/// Bytes of a file that do not change.
#[derive(Clone)]
pub struct Bytes {
    region: Region,
    len: usize,
}

impl Bytes {
    /// Shows `len` bytes from `offset`, for which the caller keeps rule 1.
    pub fn new(file: &File, offset: u64, len: usize) -> Result<Self> {
        Ok(Self {
            region: Region::new(file, offset, len, false)?,
            len,
        })
    }

    /// A clone that shows at most `len` bytes.
    pub fn first(&self, len: usize) -> Self {
        let (region, len) = (self.region.clone(), len.min(self.len));
        Self { region, len }
    }

    /// Shows more bytes, or fewer, under rule 1.
    pub fn resize(&mut self, file: &File, len: usize) -> Result<()> {
        if len > self.region.maps.both[0].len() {
            // Mapping past the file's end is allowed, and makes the next remap a distant one.
            let room = len + len / 8 + (1 << 20);
            if !self.region.grow_in_place(room) {
                self.region = Region::new(file, self.region.maps.offset, room, false)?;
            }
        }
        self.len = len;
        Ok(())
    }

    #[inline(always)]
    pub fn for_lookup(&self) -> &[u8] {
        // SAFETY: the map covers `len` bytes and lives as long as `self`; rule 1 holds.
        unsafe { slice::from_raw_parts(self.region.base.as_ptr(), self.len) }
    }

    #[inline]
    pub fn for_scan(&self) -> &[u8] {
        // SAFETY: as in `for_lookup`; this map is no shorter.
        unsafe { slice::from_raw_parts(self.region.scans().as_ptr(), self.len) }
    }

    pub fn free_in_background(&self) {
        self.region.maps.in_background.store(true, Relaxed);
    }
}

impl Owner for Bytes {
    fn both(&self) -> [&[u8]; 2] {
        [self.for_lookup(), self.for_scan()]
    }

    fn populate(&self, watcher: &Watcher) -> Result<()> {
        self.region.populate(self.len, watcher)
    }
}

/// One cache line of a file, which a writer may change at any time.
#[repr(transparent)]
pub struct Line([AtomicU64; 8]);

impl Line {
    /// Relaxed loads are the kind that is allowed on read-only memory. They are enough: what
    /// a new slot points to is read with a system call, not through a map.
    #[inline(always)]
    pub fn word(&self, n: usize) -> u64 {
        u64::from_le(self.0[n % 8].load(Relaxed))
    }

    /// See [`cpu::first_with_tag`].
    #[inline(always)]
    pub fn first_with_tag(&self, tag: u16) -> Option<usize> {
        cpu::first_with_tag(&self.0, tag)
    }

    #[inline(always)]
    pub fn load(&self) -> [u64; 8] {
        std::array::from_fn(|n| self.word(n))
    }
}

/// The start of a file, as [`Line`]s: so many, after the first `SKIP`.
#[derive(Clone)]
pub struct Lines<const SKIP: usize> {
    region: Region,
    count: usize,
    writable: bool,
}

impl<const SKIP: usize> Lines<SKIP> {
    /// All the lines must exist.
    pub fn new(file: &File, count: usize, writable: bool) -> Result<Self> {
        Ok(Self {
            region: Region::new(file, 0, (SKIP + count) * 64, writable)?,
            count,
            writable,
        })
    }

    #[inline(always)]
    fn lines(&self, map: *const u8, first: usize, count: usize) -> &[Line] {
        // SAFETY: callers give one of the two maps, and lines within it. It is aligned, and
        // lives as long as `self`. Any bits are a valid line, and are accessed atomically (rule 2).
        unsafe { slice::from_raw_parts(map.cast::<Line>().add(first), count) }
    }

    #[inline(always)]
    pub fn for_lookup(&self) -> &[Line] {
        self.lines(self.region.base.as_ptr(), SKIP, self.count)
    }

    pub fn for_scan(&self) -> &[Line] {
        self.lines(self.region.scans().as_ptr(), SKIP, self.count)
    }

    pub fn skipped(&self) -> &[Line] {
        self.lines(self.region.base.as_ptr(), 0, SKIP)
    }

    /// Gets some `bytes` of the file ready for stores. Where overwriting takes new blocks, as on
    /// btrfs or after a reflink copy, a full disk is an error here and would be SIGBUS in a store.
    pub fn prepare(&self, file: &File, bytes: Range<u64>) -> Result<()> {
        let map = &self.region.maps.both[0];
        let (at, end) = (bytes.start as usize, map.len().min(bytes.end as usize));
        let prepare = |_| system::prepare_for_stores(map, at, end - at);
        through(Call::Prepare, prepare).map_err(|e| file.error(e))
    }

    /// Sets word `n` of the table.
    pub fn store(&self, n: usize, word: u64) {
        assert!(self.writable);
        self.for_lookup()[n / 8].0[n % 8].store(word.to_le(), Relaxed);
    }

    /// Makes all stores durable.
    pub fn sync(&self, file: &File, purpose: &'static str) -> Result<()> {
        // POSIX promises this only of msync, and macOS empties the drive's cache only in the
        // other call.
        file.sync_by(purpose, || {
            self.region.maps.both[0].flush()?;
            file.raw.sync_data()
        })
    }

    pub fn populate(&self, watcher: &Watcher) -> Result<()> {
        self.region.populate((SKIP + self.count) * 64, watcher)
    }

    pub fn free_in_background(&self) {
        self.region.maps.in_background.store(true, Relaxed);
    }
}
