//! Parks a thread that Python ends at its exit, before glibc unwinds any of its stack.

use std::ffi::c_void;
use std::ptr;

/// glibc's `struct _pthread_cleanup_buffer`.
type Buffer = [usize; 4];

unsafe extern "C" {
    fn _pthread_cleanup_push(
        buffer: *mut Buffer,
        routine: extern "C" fn(*mut c_void),
        argument: *mut c_void,
    );
}

/// glibc calls a cleanup handler once it has unwound the frame that has its buffer. One that is on
/// the heap counts as passed from the start.
pub struct Handler(*mut Buffer);

thread_local! {
    pub static HANDLER: Handler = {
        let buffer = Box::into_raw(Box::default());
        // SAFETY: the buffer has the size and alignment of glibc's, and lasts as long as the thread.
        unsafe { _pthread_cleanup_push(buffer, park, ptr::null_mut()) };
        Handler(buffer)
    };
}

extern "C" fn park(_: *mut c_void) {
    while super::is_finalizing() {
        // SAFETY: it takes no arguments.
        unsafe { libc::pause() };
    }
}

impl Drop for Handler {
    fn drop(&mut self) {
        // SAFETY: this is the box from above. Thread-local values go after the cleanup handlers
        // have had their chance, so glibc does not read it again.
        drop(unsafe { Box::from_raw(self.0) });
    }
}
