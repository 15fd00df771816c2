//! What only Unix has, left out. `unix` says what each function is for.

use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::mpsc::channel;

use memmap2::MmapRaw;

pub fn set_mode(_: &mut OpenOptions, _: u32) {}
pub fn start_writeback(_: &File, _: Range<u64>) {}
pub fn read_ahead(_: &[usize]) {}
pub fn prefer_huge_pages<T>(_: &mut Vec<T>) {}
pub fn stop_readahead(_: &MmapRaw) {}
pub fn populate(_: &MmapRaw, _: &MmapRaw, _: usize, _: usize) {}
pub fn release_pages(_: &MmapRaw, _: usize, _: usize) {}
pub fn at_fork(_: extern "C" fn()) {}

pub fn imitate(_: &File, _: &Path, _: &Metadata) -> io::Result<()> {
    Ok(())
}

pub fn sync_dir(_: &Path) -> io::Result<()> {
    Ok(())
}

pub fn prepare_for_stores(_: &MmapRaw, _: usize, _: usize) -> io::Result<()> {
    Ok(())
}

pub fn rules_out_dir_sync(_: &io::Error) -> bool {
    false
}

pub fn wants_write_access(_: &io::Error) -> bool {
    false
}

pub fn grow(_: &mut MmapRaw, _: usize) -> bool {
    false
}

pub fn is_cold(_: u32) -> bool {
    false
}

pub fn link_loop() -> io::Error {
    io::Error::other("too many levels of symbolic links")
}

/// It only tells a process from a forked child.
pub fn process_id() -> u32 {
    0
}

pub fn spawn<F: FnOnce() + Send + 'static>(job: F) {
    // Sent afterwards, so that it comes back if no thread starts.
    let (to, from) = channel::<F>();
    let _ = std::thread::Builder::new().spawn(move || from.recv().map(|job| job()));
    let _ = to.send(job).map_err(|unsent| unsent.0());
}

/// Without `fork`, a file needs no stand-in.
pub struct Private;

impl Private {
    pub fn new(_: &File, _: &Path) -> io::Result<Self> {
        Ok(Self)
    }

    pub fn instead_of<'a>(&'a self, file: &'a File) -> Option<&'a File> {
        Some(file)
    }
}
