//! What can be asked of a shared map of a file.
#![allow(unsafe_code)]

use std::io;

use memmap2::{Advice, MmapRaw, UncheckedAdvice};

pub fn stop_readahead(map: &MmapRaw) {
    let _ = map.advise(Advice::Random);
}

/// Reads a range through `scans`, in huge pages where possible, and maps it for `lookups`.
pub fn populate(lookups: &MmapRaw, scans: &MmapRaw, at: usize, len: usize) {
    #[cfg(target_os = "linux")]
    {
        let _ = scans.advise(Advice::HugePage);
        let _ = [scans, lookups].map(|map| map.advise_range(Advice::PopulateRead, at, len));
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (lookups, scans.advise_range(Advice::WillNeed, at, len));
}

/// Empties the page tables of a range.
pub fn release_pages(map: &MmapRaw, at: usize, len: usize) {
    // SAFETY: in a shared map of a file this advice changes no contents.
    let _ = unsafe { map.unchecked_advise_range(UncheckedAdvice::DontNeed, at, len) };
}

/// Lengthens a map and keeps its pages mapped, if the system can. It may move.
pub fn grow(map: &mut MmapRaw, len: usize) -> bool {
    #[cfg(target_os = "linux")]
    // SAFETY: a raw map lends nothing, and this one is not shared. Bytes past the file's end
    // are mapped but never shown.
    return unsafe { map.remap(len, memmap2::RemapOptions::new().may_move(true)) }.is_ok();
    #[cfg(not(target_os = "linux"))]
    (false, map, len).0
}

/// Claims the disk space that stores to a range will need, if the system can.
pub fn prepare_for_stores(map: &MmapRaw, at: usize, len: usize) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    if let Err(error) = map.advise_range(Advice::PopulateWrite, at, len) {
        let reason = "no space to change a page of the table, or the page is unreadable";
        return match error.raw_os_error() {
            Some(libc::EFAULT) => Err(io::Error::new(io::ErrorKind::StorageFull, reason)),
            Some(libc::ENOMEM | libc::EHWPOISON) => Err(error),
            // The kernel is too old to know the request, or a sandbox forbids it.
            _ => Ok(()),
        };
    }
    let _ = (map, at, len);
    Ok(())
}
