//! Taking and releasing the GIL, in ways that are safe while Python exits.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod parking;

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use pyo3::ffi;
use pyo3::prelude::*;

static IS_EXITING: AtomicBool = AtomicBool::new(false);
thread_local!(static IS_CLOSING: Cell<bool> = const { Cell::new(false) });

/// From now on this thread closes the writers, and the calls of all others end.
pub fn begin_exit() {
    IS_CLOSING.set(true);
    IS_EXITING.store(true, SeqCst);
}

/// Whether the long calls of daemon threads are to end, so that their writers can be closed.
pub fn is_exiting() -> bool {
    IS_EXITING.load(SeqCst)
}

/// Call this before Python code may run, or the GIL be released, under a frame of ours.
///
/// Up to 3.13, Python ends a daemon thread that wants the GIL at exit with `pthread_exit`. glibc
/// then unwinds the stack, which aborts the process at a frame of Rust. From the first call on,
/// such a thread stays parked instead, as in later Pythons.
#[inline]
pub fn shield() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    let _ = parking::HANDLER.try_with(|_| {});
}

pub fn detach<T: Send>(py: Python<'_>, job: impl Send + FnOnce() -> T) -> T {
    shield();
    py.detach(|| {
        let outcome = job();
        // A worker's daemon thread would go on to print that its writer is closed.
        while is_exiting() && !IS_CLOSING.get() && !is_main_thread() {
            std::thread::park();
        }
        outcome
    })
}

pub fn attach<T>(job: impl for<'py> FnOnce(Python<'py>) -> T) -> Option<T> {
    shield();
    Python::try_attach(job)
}

/// True from the moment that Python stops other threads and starts to dismantle its modules, when
/// exceptions can no longer be made or shown.
#[inline]
pub fn is_finalizing() -> bool {
    // SAFETY: this may be asked at any time.
    unsafe { ffi::Py_IsInitialized() == 0 }
}

pub fn is_main_thread() -> bool {
    // SAFETY: these calls take no pointers and cannot fail.
    #[cfg(target_os = "linux")]
    return unsafe { libc::syscall(libc::SYS_gettid) == libc::c_long::from(libc::getpid()) };
    // SAFETY: as above.
    #[cfg(not(target_os = "linux"))]
    return unsafe { libc::pthread_main_np() == 1 };
}
