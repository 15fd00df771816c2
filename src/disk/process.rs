//! This process and its helper threads, kept safe across `fork`.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{mem, ptr, thread};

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
            // SAFETY: the handler only changes atomics, which is allowed right after a fork.
            unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
            COUNTING.store(true, SeqCst);
        }
        let (id, forks) = (std::process::id(), FORKS.load(SeqCst));
        Self { id, forks }
    }
}

/// Runs `job` on a thread that may outlive the call, or here if none is to be had.
///
/// Rust's own threads take a lock of its runtime as they start and end. A child that was forked
/// just then would hang when it started one. So this is a bare POSIX thread.
pub fn in_background<F: FnOnce() + Send + 'static>(job: F) {
    extern "C" fn run<F: FnOnce()>(job: *mut c_void) -> *mut c_void {
        // SAFETY: this is the box from below, and is called once for it.
        let job = unsafe { Box::from_raw(job.cast::<F>()) };
        let _ = catch_unwind(AssertUnwindSafe(job));
        ptr::null_mut()
    }
    let job = Box::into_raw(Box::new(job)).cast();
    // SAFETY: zeros are a valid `pthread_t`, which is detached only once it has been set. The
    // job may be sent and borrows nothing, and either the new thread or this one runs it.
    unsafe {
        let mut thread = mem::zeroed();
        if super::seam::allows_threads()
            && libc::pthread_create(&raw mut thread, ptr::null(), run::<F>, job) == 0
        {
            libc::pthread_detach(thread);
        } else {
            run::<F>(job);
        }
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
