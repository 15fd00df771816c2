//! Threads, `fork` and chance.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{mem, ptr};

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

#[cfg(not(target_os = "linux"))]
pub use std::process::id as process_id;

/// Each write asks, so the answer is kept, on a page that the kernel empties in any child.
#[cfg(target_os = "linux")]
pub fn process_id() -> u32 {
    use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::SeqCst};
    // Not a `Once`, which a child could inherit half done.
    static PAGE: AtomicPtr<AtomicU32> = AtomicPtr::new(std::ptr::null_mut());
    static NONE: AtomicU32 = AtomicU32::new(0);
    let mut page = PAGE.load(SeqCst);
    if page.is_null() {
        let map = memmap2::MmapMut::map_anon(4).ok();
        // SAFETY: the range is that map, and the advice changes nothing in this process.
        let wipe = |it: &memmap2::MmapMut| unsafe {
            libc::madvise(it.as_ptr().cast_mut().cast(), 4, libc::MADV_WIPEONFORK) == 0
        };
        let leak = |it| {
            Box::leak(Box::<memmap2::MmapMut>::new(it))
                .as_mut_ptr()
                .cast()
        };
        page = (map.filter(wipe)).map_or(NONE.as_ptr().cast(), leak);
        PAGE.store(page, SeqCst);
    }
    // SAFETY: it is a static or a map that is never freed, and is used only as this atomic.
    let kept = unsafe { &*page };
    if kept.load(SeqCst) == 0 || std::ptr::eq(kept, &NONE) {
        kept.store(std::process::id(), SeqCst);
    }
    kept.load(SeqCst)
}
