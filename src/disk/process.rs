//! This process and its helper threads, kept safe across `fork`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::system;

/// Grows in the child at each `fork`.
static FORKS: AtomicUsize = AtomicUsize::new(0);
/// The helpers that are freeing something.
static FREEING: AtomicUsize = AtomicUsize::new(0);

/// Tells a process from its descendants. Its id alone does not: ids are used again, and the
/// first process of every container has the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Process {
    id: u32,
    pub forks: usize,
}

impl Process {
    pub fn current() -> Self {
        // Not a `Once`, which a child could inherit half done. Counting twice does no harm.
        static COUNTING: AtomicBool = AtomicBool::new(false);
        extern "C" fn in_child() {
            FORKS.fetch_add(1, SeqCst);
            FREEING.store(0, SeqCst);
        }
        if !COUNTING.load(SeqCst) {
            system::at_fork(in_child);
            COUNTING.store(true, SeqCst);
        }
        let (id, forks) = (system::process_id(), FORKS.load(SeqCst));
        Self { id, forks }
    }
}

/// Runs `job` on a thread that may outlive the call, or here if none is to be had.
pub fn in_background(job: impl FnOnce() + Send + 'static) {
    match super::seam::allows_threads() {
        true => system::spawn(job),
        false => drop(catch_unwind(AssertUnwindSafe(job))),
    }
}

/// Runs `free`, which drops about so many `bytes` of memory or file. The kernel takes a second
/// to free a few gigabytes, so a large job goes to the background.
pub fn dispose(bytes: u64, free: impl FnOnce() + Send + 'static) {
    if bytes >= 4 << 20 {
        FREEING.fetch_add(1, SeqCst);
        in_background(move || {
            let _ = catch_unwind(AssertUnwindSafe(free));
            FREEING.fetch_sub(1, SeqCst);
        });
    }
}

/// Whether something that was disposed of may still take space.
pub fn is_freeing() -> bool {
    FREEING.load(SeqCst) > 0
}

pub fn wait_until_freed() {
    while is_freeing() {
        thread::sleep(Duration::from_millis(1));
    }
}
