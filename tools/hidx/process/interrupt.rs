//! Ctrl-C in a command that writes: remove what is unfinished, then die of the signal.
//!
//! An existing index needs nothing undone, because what was not committed does not count.
//!
//! A thread waits for the signal. Where none can be had, the command itself looks for it
//! whenever it reads, waits or reports progress.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::{fs, io, thread};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::{flag, iterator::Signals, low_level};

use crate::process::failure::{Failure, Result};
use crate::process::terminal;

/// The signal that has come, or 0.
static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);
static UNATTENDED: AtomicBool = AtomicBool::new(false);
static COMMITTING: AtomicBool = AtomicBool::new(false);
static NEW_FILE: Mutex<Option<PathBuf>> = Mutex::new(None);

/// The index or output that this process created and has not finished. Cleaning up waits for the
/// guard, so creating the file and naming it here can be one step.
pub fn new_file() -> MutexGuard<'static, Option<PathBuf>> {
    NEW_FILE.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn watch() -> Result {
    install().map_err(|error| Failure::of_io("cannot handle signals", error))
}

fn install() -> io::Result<()> {
    // With any handler, passing `ulimit -f` is a failed write and no longer a kill.
    flag::register(SIGXFSZ, Arc::default())?;
    let ignored = ignored_signals();
    let mut wanted = vec![SIGINT, SIGTERM, SIGHUP];
    wanted.retain(|signal| ignored & 1 << (signal - 1) == 0);
    let mut signals = Signals::new(&wanted)?;
    for &signal in &wanted {
        flag::register_usize(signal, SIGNAL.clone(), signal as usize)?;
    }
    let watcher = thread::Builder::new().spawn(move || {
        if let Some(signal) = signals.forever().next() {
            die(signal, new_file().as_ref());
        }
    });
    if watcher.is_err() {
        UNATTENDED.store(true, Ordering::Relaxed);
        // A second signal kills at once, in case we are stuck where nothing looks for the first.
        let seen = Arc::<AtomicBool>::default();
        for signal in wanted {
            flag::register_conditional_default(signal, seen.clone())?;
            flag::register(signal, seen.clone())?;
        }
    }
    Ok(())
}

fn die(signal: i32, new_file: Option<&PathBuf>) -> ! {
    hidx::discard_temporary_files();
    if let Some(path) = new_file {
        let _ = fs::remove_file(path);
    }
    terminal::clear_progress();
    if new_file.is_none() && COMMITTING.load(Ordering::SeqCst) {
        terminal::warn("interrupted after the commit began; the index has all of it or none");
    }
    let _ = low_level::emulate_default_handler(signal);
    std::process::exit(128 + signal)
}

/// The mask of signals that our parent, such as `nohup`, asked us to ignore. Where the system
/// does not tell, SIGHUP is left alone.
fn ignored_signals() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
        .unwrap_or(1 << (SIGHUP - 1))
}

/// Call it before a commit: Ctrl-C also kills the program that feeds us, which looks like the end
/// of the input. A later signal may come too late to keep the old index, and then says so.
pub fn before_commit() {
    yield_to_signal();
    COMMITTING.store(true, Ordering::SeqCst);
}

/// Never returns once a signal has come.
pub fn yield_to_signal() {
    if let signal @ 1.. = SIGNAL.load(Ordering::SeqCst) {
        die(signal as i32, new_file().as_ref());
    }
}

/// Whether no thread waits for signals, so that a call that blocks would be deaf to them.
fn is_unattended() -> bool {
    UNATTENDED.load(Ordering::Relaxed)
}

/// Does the waiting thread's job if there is none.
pub fn attend() {
    // The caller may be creating the index, with the guard held.
    if is_unattended() && NEW_FILE.try_lock().is_ok() {
        yield_to_signal();
    }
}

/// For `cancel_if`, so that a wait for a lock [attends](attend).
pub fn never_cancels() -> bool {
    attend();
    false
}

/// Call it before a read that may block: a read is resumed after a signal, and `poll` is not.
pub fn attend_until_readable(file: impl AsFd) {
    // The timeout covers a signal that comes just before the call.
    let timeout = Timespec {
        tv_sec: 1,
        tv_nsec: 0,
    };
    while is_unattended() {
        attend();
        match poll(&mut [PollFd::new(&file, PollFlags::IN)], Some(&timeout)) {
            Ok(0) | Err(rustix::io::Errno::INTR) => {}
            _ => return,
        }
    }
}
