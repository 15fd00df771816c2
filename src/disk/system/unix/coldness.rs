//! Tells whether a thread's lookups are going to the disk.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::time::{Duration, Instant};

/// Lookups between two looks at the clock.
const PERIOD: u32 = 128;

/// What a thread's lookups have cost since the clock was last read.
#[derive(Clone, Copy, Default)]
struct Recent {
    lookups: u32,
    since: Option<Instant>,
    reads: Reads,
    cold: bool,
}

thread_local! {
    static RECENT: Cell<Recent> = Cell::default();
}

/// Counts `lookups`, and tells whether this thread's recent ones went to the disk.
///
/// Asking the kernel for a page ahead of time is a system call: a large gain when the page is
/// on disk, a large loss when it is cached.
pub fn is_cold(lookups: u32) -> bool {
    let mut recent = RECENT.get();
    recent.lookups += lookups;
    if recent.lookups >= PERIOD {
        let now = Instant::now();
        let quick = Duration::from_micros(PERIOD.into());
        if recent.since.is_some_and(|since| now - since < quick) {
            recent.cold = false;
        } else {
            let reads = Reads::so_far();
            // While pages are asked for ahead they no longer fault, but they are still read.
            recent.cold = reads.faults - recent.reads.faults >= 2
                || recent.cold && reads.blocks > recent.reads.blocks;
            recent.reads = reads;
        }
        (recent.lookups, recent.since) = (0, Some(now));
    }
    RECENT.set(recent);
    recent.cold
}

#[derive(Clone, Copy, Default)]
struct Reads {
    faults: libc::c_long,
    blocks: libc::c_long,
}

impl Reads {
    fn so_far() -> Self {
        #[cfg(target_os = "linux")]
        let who = libc::RUSAGE_THREAD;
        #[cfg(not(target_os = "linux"))]
        let who = libc::RUSAGE_SELF;
        // SAFETY: `rusage` is plain integers, so zeros are valid, and the call writes only to it.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(who, &mut usage);
            usage
        };
        Self {
            faults: usage.ru_majflt,
            blocks: usage.ru_inblock,
        }
    }
}
