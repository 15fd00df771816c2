//! What Linux offers to those who wait for a lock: marks on a file that end with their process,
//! and a sleep that another process can end. Neither writes to the file. They affect only who goes
//! first, so failures are ignored.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::ptr;
use std::sync::OnceLock;
use std::time::Duration;

use memmap2::{MmapOptions, MmapRaw};

/// Tickets lie past the end of any file.
const TICKETS: u64 = 1 << 62;

/// A request about a `range` of tickets, and its answer. An empty range has no end.
fn ask(file: &File, request: i32, kind: i32, range: Range<u64>) -> Option<libc::flock> {
    // SAFETY: `flock` is plain integers, so zeros are valid, and the call writes only to it.
    unsafe {
        let mut lock = std::mem::zeroed::<libc::flock>();
        (lock.l_type, lock.l_start) = (kind as _, (TICKETS | range.start) as _);
        lock.l_len = range.end.saturating_sub(range.start) as _;
        (libc::fcntl(file.as_raw_fd(), request, &raw mut lock) == 0).then_some(lock)
    }
}

/// On NFS and SMB the lock itself is one on all bytes, which a ticket would block.
fn is_local(file: &File) -> bool {
    // SAFETY: `statfs` is plain integers, so zeros are valid, and the call writes only to it.
    unsafe {
        let mut found = std::mem::zeroed::<libc::statfs>();
        libc::fstatfs(file.as_raw_fd(), &raw mut found) == 0
            && !matches!(found.f_type as u32, 0x6969 | 0xfe53_4d42 | 0xff53_4d42)
    }
}

/// Adds a `range` to this open file's ticket.
pub fn extend_ticket(file: &File, range: Range<u64>) {
    if is_local(file) {
        ask(file, libc::F_OFD_SETLK, libc::F_RDLCK, range);
    }
}

pub fn return_ticket(file: &File) {
    ask(file, libc::F_OFD_SETLK, libc::F_UNLCK, 0..0);
}

/// Another's ticket that includes `point`; as a rule the one that was taken first.
pub fn ticket_at(file: &File, point: u64) -> Option<Range<u64>> {
    let lock = ask(file, libc::F_OFD_GETLK, libc::F_WRLCK, point..point + 1)?;
    let start = (lock.l_start as u64).checked_sub(TICKETS)?;
    (i32::from(lock.l_type) == libc::F_RDLCK).then_some(start..start + lock.l_len as u64)
}

/// A futex on the magic at the start of a file. Each sleeper listens on one of 32 channels.
#[derive(Default)]
pub struct Bell(OnceLock<Option<MmapRaw>>);

impl Bell {
    fn call(
        &self,
        file: &File,
        request: i32,
        value: u32,
        until: *const libc::timespec,
        channel: u64,
    ) -> bool {
        let map = || MmapOptions::new().len(4).map_raw_read_only(file).ok();
        self.0.get_or_init(map).as_ref().is_some_and(|map| {
            let (word, channel) = (map.as_ptr(), 1u32 << (channel % 32));
            // SAFETY: the kernel only reads the word, and fails if the file lacks it. `until` is
            // null or valid.
            unsafe {
                libc::syscall(
                    libc::SYS_futex,
                    word,
                    request,
                    value,
                    until,
                    0usize,
                    channel,
                ) >= 0
            }
        })
    }

    pub fn ring(&self, file: &File, channel: u64) {
        self.call(
            file,
            libc::FUTEX_WAKE_BITSET,
            i32::MAX as u32,
            ptr::null(),
            channel,
        );
    }

    /// Sleeps for a `pause`, and returns whether a ring has cut that short.
    pub fn sleep(&self, file: &File, channel: u64, pause: Duration) -> bool {
        let until = clock(libc::CLOCK_MONOTONIC) + pause;
        let until = libc::timespec {
            tv_sec: until.as_secs() as _,
            tv_nsec: until.subsec_nanos().into(),
        };
        let magic = u32::from_ne_bytes(*b"\x89hid");
        let was_rung = self.call(
            file,
            libc::FUTEX_WAIT_BITSET,
            magic,
            &raw const until,
            channel,
        );
        if !was_rung && io::Error::last_os_error().kind() != io::ErrorKind::TimedOut {
            std::thread::sleep(pause);
        }
        was_rung
    }
}

#[inline]
fn clock(kind: libc::clockid_t) -> Duration {
    let mut now = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call writes only to `now`.
    unsafe { libc::clock_gettime(kind, &raw mut now) };
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

/// A time that never goes back and may lag by some milliseconds. It takes no system call.
#[inline]
pub fn rough_time() -> Duration {
    clock(libc::CLOCK_MONOTONIC_COARSE)
}

/// The time since 1970, under the same terms.
#[inline]
pub fn rough_date() -> Option<Duration> {
    Some(clock(libc::CLOCK_REALTIME_COARSE))
}
