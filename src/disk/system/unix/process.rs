//! Threads, `fork` and chance.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{mem, ptr};

pub use std::process::id as process_id;

/// Has each forked child call `handler`, which may only change atomics.
pub fn at_fork(handler: extern "C" fn()) {
    // SAFETY: changing atomics is allowed right after a fork.
    unsafe { libc::pthread_atfork(None, None, Some(handler)) };
}

/// Runs `job` on a thread that may outlive the call, or here if none is to be had.
///
/// Rust's own threads take a lock of its runtime as they start and end. A child that was forked
/// just then would hang when it started one. So this is a bare POSIX thread.
pub fn spawn<F: FnOnce() + Send + 'static>(job: F) {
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
        if libc::pthread_create(&raw mut thread, ptr::null(), run::<F>, job) == 0 {
            libc::pthread_detach(thread);
        } else {
            run::<F>(job);
        }
    }
}
