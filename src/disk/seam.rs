//! The point that each call passes if it changes the disk. Here it is tried again where that
//! helps, and here a test watches, fails or skips it.
//!
//! A test's hook belongs to a thread. While it is set, that thread hands no writes to others.
#![allow(
    dead_code,
    reason = "only tests look into a call, and not at every field"
)]

use std::path::Path;
use std::{fs, io};

use super::process;
use crate::base::error::is_full;

/// A call about to be made. A sync carries the name of its purpose.
#[derive(Clone, Copy, Debug)]
pub enum Call<'a> {
    Create(&'a Path),
    Lock,
    Write(&'a fs::File, u64, &'a [u8]),
    /// Making pages of a map ready for stores.
    Prepare,
    /// A store through a map, at this offset. It cannot fail.
    Store(&'a fs::File, u64),
    SetLen(&'a fs::File, u64),
    Sync(&'a fs::File, &'static str),
    SyncDir(&'a Path, &'static str),
    Rename(&'a Path, &'a Path),
    Remove(&'a Path),
}

/// What becomes of a call that does not fail.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Proceed,
    /// A sync is left out.
    Skip,
    /// A write takes only so many bytes.
    Short(usize),
}

#[cfg(test)]
pub type Hook = Box<dyn FnMut(Call<'_>) -> io::Result<Verdict>>;

#[cfg(test)]
thread_local! {
    pub static HOOK: std::cell::RefCell<Option<Hook>> = const { std::cell::RefCell::new(None) };
}

/// Makes a call: again if a signal interrupts it, or if it lacks space that is being freed.
#[inline]
pub fn through<T>(call: Call<'_>, mut make: impl FnMut(Verdict) -> io::Result<T>) -> io::Result<T> {
    loop {
        // A sync that failed may pass the second time, with nothing written.
        let may_fit = process::is_freeing() && !matches!(call, Call::Sync(..) | Call::SyncDir(..));
        match ask(call).and_then(&mut make) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if may_fit && is_full(&error) => process::wait_until_freed(),
            result => return result,
        }
    }
}

/// Whether this thread may let another make its calls.
pub fn allows_threads() -> bool {
    #[cfg(test)]
    return HOOK.with_borrow(Option::is_none);
    #[cfg(not(test))]
    true
}

#[cfg(not(test))]
fn ask(_: Call<'_>) -> io::Result<Verdict> {
    Ok(Verdict::Proceed)
}

#[cfg(test)]
fn ask(call: Call<'_>) -> io::Result<Verdict> {
    // Taken out while it runs, so that the hook may use the library itself.
    let Some(mut hook) = HOOK.take() else {
        return Ok(Verdict::Proceed);
    };
    let verdict = hook(call);
    HOOK.set(Some(hook));
    verdict
}
