//! Python's exit: it closes the writers that the program left open.

use std::io::Write;
use std::sync::{Mutex, PoisonError, Weak};

use pyo3::exceptions::PyImportError;
use pyo3::ffi;
use pyo3::prelude::*;

use crate::runtime::{error, gil};

pub trait Abandon: Send + Sync {
    fn abandon(&self) -> hidx::Result<()>;
}

/// Locked only with the GIL or after Python has ended, so never during a fork.
static WRITERS: Mutex<Vec<Weak<dyn Abandon>>> = Mutex::new(Vec::new());

/// Python does not free what a daemon thread or a leaked reference holds. The hook runs after
/// `atexit` functions and finalizers, which may still write.
pub fn install(_: Python<'_>) -> PyResult<()> {
    extern "C" fn at_exit() {
        close_all();
    }
    // It runs already. But unless pyo3 has seen that, it panics at an error in a late finalizer.
    Python::initialize();
    // SAFETY: the GIL is held, and `at_exit` does not call into Python.
    match unsafe { ffi::Py_AtExit(Some(at_exit)) } {
        0 => Ok(()),
        _ => Err(PyImportError::new_err("no room for hidx's exit function")),
    }
}

/// For a process that ends without the exit functions.
#[pyfunction]
pub fn _close_writers() {
    close_all();
}

/// It keeps the GIL, if there is one, so no other thread starts a call meanwhile.
fn close_all() {
    gil::begin_exit();
    let writers = WRITERS.lock().unwrap_or_else(PoisonError::into_inner);
    for writer in writers.iter().filter_map(Weak::upgrade) {
        writer.abandon().unwrap_or_else(print);
    }
    hidx::discard_temporary_files();
}

/// Has the writers closed at the end of this process, if that is a `multiprocessing` worker.
pub fn watch_worker(py: Python<'_>) -> PyResult<()> {
    let exits = py.import("hidx._mappings.exits")?;
    exits.call_method0("watch").map(drop)
}

pub fn enrol(_: Python<'_>, writer: Weak<dyn Abandon>) {
    let mut writers = WRITERS.lock().unwrap_or_else(PoisonError::into_inner);
    if writers.len() == writers.capacity() {
        writers.retain(|writer| writer.strong_count() > 0);
        let kept = writers.len();
        writers.reserve(kept);
    }
    writers.push(writer);
}

/// Closes a writer whose Python object is being freed.
pub fn collect(writer: &dyn Abandon) {
    if gil::is_finalizing() {
        return writer.abandon().unwrap_or_else(print);
    }
    Python::attach(|py| {
        let Err(failure) = gil::detach(py, || writer.abandon()) else {
            return;
        };
        let in_flight = PyErr::take(py);
        if let Err(failure) = error::on_closing(py, &failure) {
            failure.write_unraisable(py, None);
        }
        if let Some(in_flight) = in_flight {
            in_flight.restore(py);
        }
    });
}

fn print(error: hidx::Error) {
    let what = match error {
        hidx::Error::Maintenance { .. } => "warning",
        _ => "the last changes could not be committed at exit",
    };
    let _ = writeln!(std::io::stderr(), "hidx: {what}: {error}");
}
