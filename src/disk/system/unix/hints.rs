//! Hints to the kernel about its caches. They affect speed only, never a result.
#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;

/// Starts writing a range to disk, without waiting. A failure shows in the next sync.
pub fn start_writeback(file: &File, range: Range<u64>) {
    #[cfg(target_os = "linux")]
    if !range.is_empty() {
        use std::os::fd::AsRawFd;
        let (fd, len) = (file.as_raw_fd(), range.end - range.start);
        // SAFETY: the call takes no pointer, and `file` keeps the descriptor open.
        unsafe {
            libc::sync_file_range(fd, range.start as _, len as _, libc::SYNC_FILE_RANGE_WRITE)
        };
    }
    let _ = (file, range);
}

/// Starts reading the mapped pages at `addresses`, without waiting.
pub fn read_ahead(addresses: &[usize]) {
    // SAFETY: the call takes no pointer.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) }.max(1) as usize;
    for run in addresses.chunk_by(|a, b| a / page == b / page) {
        let start = std::ptr::without_provenance_mut(run[0] / page * page);
        // SAFETY: this advice changes no contents, and fails harmlessly where nothing is mapped.
        unsafe { libc::madvise(start, page, libc::MADV_WILLNEED) };
    }
}

/// Asks for huge pages under a vector that is yet to be filled, and then used at random.
pub fn prefer_huge_pages<T>(vector: &mut Vec<T>) {
    const HUGE: usize = 2 << 20;
    let spare = vector.spare_capacity_mut();
    let skip = spare.as_ptr().addr().wrapping_neg() % HUGE;
    let len = size_of_val(spare).saturating_sub(skip) / HUGE * HUGE;
    #[cfg(target_os = "linux")]
    if len > 0 {
        // SAFETY: the range lies within the vector, and this advice changes no contents.
        unsafe {
            libc::madvise(
                spare.as_mut_ptr().byte_add(skip).cast(),
                len,
                libc::MADV_HUGEPAGE,
            )
        };
    }
    let _ = len;
}
