//! Ctrl-C in a command that writes: remove what is unfinished, then die of the signal.
//!
//! An existing index needs nothing undone, because what was not committed does not count.
//!
//! A thread waits for the signal. Where none can be had, the signal kills as it always does.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::{fs, io, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::{flag, iterator::Signals, low_level};

use crate::process::failure::{Failure, Result};
use crate::process::terminal;

/// The signal that has come, or 0.
static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);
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
    // A handler cannot be taken back, so none is added before the thread runs.
    let mut signals = Signals::new([0; 0])?;
    let handle = signals.handle();
    let watcher = thread::Builder::new().spawn(move || {
        if let Some(signal) = signals.forever().next() {
            die(signal, new_file().as_ref());
        }
    });
    let ignored = ignored_signals();
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        if watcher.is_ok() && ignored & 1 << (signal - 1) == 0 {
            handle.add_signal(signal)?;
            flag::register_usize(signal, SIGNAL.clone(), signal as usize)?;
        }
    }
    Ok(())
}

fn die(signal: i32, new_file: Option<&PathBuf>) -> ! {
    hidx::discard_temporary_files();
    if let Some(path) = new_file {
        let _ = hidx::parts::take_back(path);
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
