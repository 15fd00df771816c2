//! Ctrl-C during long calls. [`is_wanted`] answers the library's `cancel_if`.
//!
//! Python learns of a signal only with the GIL, which is too dear to take at every question. So
//! while a long call runs, SIGINT passes through a counter on its way to Python's handler.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{mem, ptr};

use pyo3::prelude::*;

use crate::exit;

/// How long the handlers of other signals may have to wait.
pub const PATIENCE: Duration = Duration::from_millis(50);

thread_local! {
    static WATCH: Cell<Option<Watch>> = const { Cell::new(None) };
}

/// Runs `job` without the GIL. Signal handlers run meanwhile, and one that raises cancels it.
pub fn detached<R: Send>(py: Python<'_>, job: impl FnOnce() -> PyResult<R> + Send) -> PyResult<R> {
    let watch = Watch {
        runs_handlers: true,
        ..Watch::default()
    };
    let (result, watch) = watch.over(|| exit::detach(py, job));
    watch.raised.map_or(result, Err)
}

/// For a job that locks a handle, which a signal handler may want too: Ctrl-C cancels the job
/// before the handler runs, and the job starts over if the handler does not raise.
pub fn restarting<R>(py: Python<'_>, mut job: impl FnMut() -> PyResult<R>) -> PyResult<R> {
    exit::shield();
    loop {
        let mut watch = Watch::default();
        watch.start();
        py.check_signals()?;
        match watch.over(&mut job) {
            (Err(_), watch) if watch.cancelled => {}
            (result, _) => return result,
        }
    }
}

/// For a commit: Ctrl-C puts off its rebuild, and Python handles the signal afterwards.
pub fn hurried<R>(job: impl FnOnce() -> R) -> R {
    Watch::default().over(job).0
}

/// Whether the long call on this thread should end.
pub fn is_wanted() -> bool {
    // Taken out, since a signal handler may make a long call of its own.
    let Ok(Some(mut watch)) = WATCH.try_with(Cell::take) else {
        return false;
    };
    watch.cancelled = watch.cancelled || watch.ask();
    let cancelled = watch.cancelled;
    WATCH.set(Some(watch));
    cancelled
}

/// Fails if the long call on this thread should end. `detached` raises the real cause instead.
pub fn check() -> PyResult<()> {
    match is_wanted() {
        true => Err(crate::error::exception(&hidx::Error::Cancelled)),
        false => Ok(()),
    }
}

/// Ends the long call on this thread with `error`, and says whether there is one.
pub fn raise_later(error: PyErr) -> bool {
    let Ok(Some(mut watch)) = WATCH.try_with(Cell::take) else {
        return false;
    };
    (watch.cancelled, watch.raised) = (true, watch.raised.or(Some(error)));
    WATCH.set(Some(watch));
    true
}

#[derive(Default)]
struct Watch {
    runs_handlers: bool,
    started: bool,
    /// The count of SIGINTs at the last look. Only the main thread has one, or runs handlers.
    seen: Option<usize>,
    handled_at: Option<Instant>,
    hook: Option<Hook>,
    cancelled: bool,
    raised: Option<PyErr>,
}

impl Watch {
    fn over<R>(self, job: impl FnOnce() -> R) -> (R, Self) {
        let outer = WATCH.replace(Some(self));
        let result = job();
        (result, WATCH.replace(outer).unwrap_or_default())
    }

    /// Most calls are never asked, so they are spared these system calls.
    fn start(&mut self) {
        if !mem::replace(&mut self.started, true) && is_main_thread() {
            self.seen = Some(SIGINTS.load(SeqCst));
            self.hook = Hook::install();
        }
    }

    fn ask(&mut self) -> bool {
        self.start();
        let Some(seen) = &mut self.seen else {
            return exit::is_exiting();
        };
        let count = SIGINTS.load(SeqCst);
        let signalled = mem::replace(seen, count) != count;
        if !self.runs_handlers {
            return signalled;
        }
        if signalled || self.handled_at.is_none_or(|at| at.elapsed() >= PATIENCE) {
            self.raised = exit::attach(|py| py.check_signals().err()).flatten();
            self.handled_at = Some(Instant::now());
        }
        self.raised.is_some()
    }
}

pub fn is_main_thread() -> bool {
    // SAFETY: these calls take no pointers and cannot fail.
    #[cfg(target_os = "linux")]
    return unsafe { libc::syscall(libc::SYS_gettid) == libc::c_long::from(libc::getpid()) };
    // SAFETY: as above.
    #[cfg(not(target_os = "linux"))]
    return unsafe { libc::pthread_main_np() == 1 };
}

static SIGINTS: AtomicUsize = AtomicUsize::new(0);
static NEXT_HANDLER: AtomicUsize = AtomicUsize::new(0);
static NEXT_TAKES_INFO: AtomicBool = AtomicBool::new(false);

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

extern "C" fn count(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let next = NEXT_HANDLER.load(SeqCst);
    // SAFETY: `install` stored a function that was SIGINT's handler, and which of the two
    // signatures it has, before it made this one the handler.
    unsafe {
        match NEXT_TAKES_INFO.load(SeqCst) {
            true => mem::transmute::<usize, Handler>(next)(signal, info, context),
            false => mem::transmute::<usize, extern "C" fn(c_int)>(next)(signal),
        }
    }
    // Last, so that whoever sees the count finds the signal pending in Python.
    SIGINTS.fetch_add(1, SeqCst);
}

/// Keeps [`count`] in front of SIGINT's action, which it holds.
struct Hook(Box<libc::sigaction>);

impl Hook {
    fn install() -> Option<Self> {
        let (old, ours) = (action(), count as Handler as usize);
        if [libc::SIG_DFL, libc::SIG_IGN, ours].contains(&old.sa_sigaction) {
            return None;
        }
        NEXT_HANDLER.store(old.sa_sigaction, SeqCst);
        NEXT_TAKES_INFO.store(old.sa_flags & libc::SA_SIGINFO != 0, SeqCst);
        let mut new = old;
        (new.sa_sigaction, new.sa_flags) = (ours, old.sa_flags | libc::SA_SIGINFO);
        // SAFETY: `count` has the signature that SA_SIGINFO asks for, and is as
        // async-signal-safe as the handler it calls. Python never unloads an extension module.
        unsafe { libc::sigaction(libc::SIGINT, &new, ptr::null_mut()) };
        Some(Self(Box::new(old)))
    }
}

impl Drop for Hook {
    fn drop(&mut self) {
        // A signal handler may have set another action meanwhile.
        if action().sa_sigaction == count as Handler as usize {
            // SAFETY: this is the action that `install` found.
            unsafe { libc::sigaction(libc::SIGINT, &*self.0, ptr::null_mut()) };
        }
    }
}

fn action() -> libc::sigaction {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action = mem::zeroed();
        libc::sigaction(libc::SIGINT, ptr::null(), &mut action);
        action
    }
}
