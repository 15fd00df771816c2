//! Ctrl-C during long calls. [`is_wanted`] answers the library's `cancel_if`.
//!
//! Python learns of a signal only with the GIL. While no other thread has that, it is taken at
//! every question, and otherwise now and then.

use std::cell::Cell;
use std::time::{Duration, Instant};

use pyo3::ffi;
use pyo3::prelude::*;

use crate::runtime::{error, gil};

/// How long the handler of a signal may have to wait.
pub const PATIENCE: Duration = Duration::from_millis(50);
/// A wait for the GIL that is longer shows that another thread wants it.
const MOMENT: Duration = Duration::from_millis(2);

thread_local! {
    static WATCH: Cell<Option<Watch>> = const { Cell::new(None) };
}

/// Runs `job` without the GIL. Signal handlers run meanwhile, and one that raises cancels it.
pub fn detached<R: Send>(py: Python<'_>, job: impl FnOnce() -> PyResult<R> + Send) -> PyResult<R> {
    let watch = Watch {
        runs_handlers: true,
        ..Watch::default()
    };
    let (result, watch) = watch.over(|| gil::detach(py, job));
    watch.raised.map_or(result, Err)
}

/// The same for a call of the library about a frozen index.
pub fn waiting<R: Send>(
    py: Python<'_>,
    job: impl FnOnce() -> hidx::Result<R> + Send,
) -> PyResult<R> {
    detached(py, || job().map_err(error::of_frozen))
}

/// For a job that locks a handle, which a signal handler may want too: Ctrl-C cancels the job
/// before the handler runs, and the job starts over if the handler does not raise.
pub fn restarting<R>(py: Python<'_>, mut job: impl FnMut() -> PyResult<R>) -> PyResult<R> {
    gil::shield();
    loop {
        py.check_signals()?;
        match Watch::default().over(&mut job) {
            (Err(_), watch) if watch.cancelled && watch.raised.is_none() => {}
            (result, watch) => return watch.raised.map_or(result, Err),
        }
    }
}

/// For a commit: Ctrl-C puts off its rebuild, and Python handles the signal afterwards.
pub fn hurried<R>(job: impl FnOnce() -> R) -> R {
    let watch = Watch {
        next_look: Some(Instant::now() + PATIENCE),
        ..Watch::default()
    };
    watch.over(job).0
}

/// Whether the long call on this thread should end.
pub fn is_wanted() -> bool {
    ask(false)
}

fn ask(at_once: bool) -> bool {
    // Taken out, since a signal handler may make a long call of its own.
    let Ok(Some(mut watch)) = WATCH.try_with(Cell::take) else {
        return false;
    };
    watch.cancelled = watch.cancelled || watch.ask(at_once);
    let cancelled = watch.cancelled;
    WATCH.set(Some(watch));
    cancelled
}

/// Fails if the long call on this thread should end. `detached` raises the real cause instead.
pub fn check(at_once: bool) -> PyResult<()> {
    match ask(at_once) {
        true => Err(error::exception(&hidx::Error::Cancelled)),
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
    /// Only the main thread hears of signals. Most calls are never asked, and need not find out.
    is_main: Option<bool>,
    next_look: Option<Instant>,
    cancelled: bool,
    raised: Option<PyErr>,
}

impl Watch {
    fn over<R>(self, job: impl FnOnce() -> R) -> (R, Self) {
        let outer = WATCH.replace(Some(self));
        let result = job();
        (result, WATCH.replace(outer).unwrap_or_default())
    }

    fn ask(&mut self, at_once: bool) -> bool {
        if !*self.is_main.get_or_insert_with(gil::is_main_thread) {
            return gil::is_exiting();
        }
        let now = Instant::now();
        if !at_once && self.next_look.is_some_and(|it| now < it) {
            return false;
        }
        let is_wanted = gil::attach(|py| match self.runs_handlers {
            true => {
                self.raised = py.check_signals().err();
                self.raised.is_some()
            }
            false => is_interrupted(py),
        });
        self.next_look = Some(now + PATIENCE * u32::from(now.elapsed() > MOMENT));
        is_wanted.unwrap_or(false)
    }
}

/// Whether Ctrl-C is pending, which it then still is. This runs no Python code.
fn is_interrupted(py: Python<'_>) -> bool {
    // SAFETY: the GIL is held.
    let is_pending = unsafe { ffi::PyOS_InterruptOccurred() } != 0;
    if is_pending {
        // An event loop has heard of it through its descriptor, and must not hear twice.
        let wake = |fd| {
            py.import("_signal")?
                .call_method1("set_wakeup_fd", (fd,))?
                .extract::<i32>()
        };
        let descriptor = wake(-1);
        // SAFETY: it may be called at any time.
        unsafe { ffi::PyErr_SetInterrupt() };
        let _ = descriptor.and_then(wake);
    }
    is_pending
}
