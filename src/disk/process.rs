//! This process and its helper threads, kept safe across `fork`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use arc_swap::ArcSwapOption;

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
    forks: usize,
}

impl Process {
    /// The one that calls.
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

    /// Whether this is a forked child of it. That takes no system call, and misses a bare `clone`.
    #[inline]
    pub fn has_forked(self) -> bool {
        self.forks != FORKS.load(SeqCst)
    }
}

/// A number that no other thread of this process has had. It is never 0.
#[inline]
pub fn this_thread() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    thread_local!(static NUMBER: u64 = NEXT.fetch_add(1, SeqCst));
    NUMBER.with(|number| *number)
}

/// A value for all threads, which a forked child starts afresh. It leaves its parent's alone: that
/// may be locked for good, and closing a connection would disturb the parent's use of it.
pub struct PerProcess<T>(ArcSwapOption<Own<T>>);

struct Own<T>(Process, Arc<Mutex<T>>);

impl<T: Default> PerProcess<T> {
    pub const fn new() -> Self {
        Self(ArcSwapOption::const_empty())
    }

    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        work(&mut self.get().lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn get(&self) -> Arc<Mutex<T>> {
        let process = Process::current();
        loop {
            let present = self.0.load();
            if let Some(own) = present.as_ref().filter(|it| it.0 == process) {
                return own.1.clone();
            }
            (self.0).compare_and_swap(&present, Some(Arc::new(Own(process, Arc::default()))));
        }
    }
}

impl<T> Drop for Own<T> {
    fn drop(&mut self) {
        if self.0 != Process::current() {
            std::mem::forget(self.1.clone());
        }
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
