//! The `with` block of `Index.transaction`. It is native so that Ctrl-C cannot land between a
//! block's end and its commit or rollback.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use pyo3::prelude::*;

use crate::error;
use crate::index::Index;
use crate::session::Session;

#[pyclass(frozen, subclass, module = "hidx._hidx")]
pub struct Transaction {
    index: Py<Index>,
    id: u64,
    entered: AtomicUsize,
}

impl Transaction {
    fn end(&self, py: Python<'_>, succeeded: bool) -> PyResult<()> {
        let handle = Index::handle(self.index.bind(py))?;
        let _ = (self.entered).fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        let ended = handle.detached(py, |session| {
            session.end(self.id, succeeded)?;
            Ok(session.new_warning())
        });
        handle.wake();
        error::warn(py, ended?)
    }
}

#[pymethods]
impl Transaction {
    #[new]
    fn new(index: Py<Index>) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self {
            index,
            id: NEXT.fetch_add(1, Relaxed),
            entered: AtomicUsize::new(0),
        }
    }

    #[getter]
    fn _index(&self) -> &Py<Index> {
        &self.index
    }

    fn __enter__(&self, py: Python<'_>) -> PyResult<&Py<Index>> {
        let handle = Index::handle(self.index.bind(py))?;
        let queue = |step: fn(&mut Session)| {
            handle.with(py, |session| {
                step(session);
                Ok(())
            })
        };
        let owner = py.import("_thread")?.call_method0("get_ident")?.extract()?;
        queue(Session::join_queue)?;
        let begun = handle.detached_when(py, Session::may_begin, |session| {
            session.begin(self.id, owner)?;
            Ok(session.new_warning())
        });
        // If another thread has closed the index, the queue is gone with it.
        let _ = queue(Session::leave_queue);
        let warning = begun.inspect_err(|_| handle.wake())?;
        self.entered.fetch_add(1, Relaxed);
        // A filter may turn the warning into an exception, and then no `__exit__` follows.
        error::warn(py, warning).inspect_err(|_| drop(self.end(py, false)))?;
        Ok(&self.index)
    }

    #[pyo3(signature = (error_type, _error, _traceback, /))]
    fn __exit__(
        &self,
        error_type: &Bound<'_, PyAny>,
        _error: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        let succeeded = error_type.is_none();
        match self.end(error_type.py(), succeeded) {
            // The block's own exception says more.
            Err(_) if !succeeded => Ok(()),
            result => result,
        }
    }
}

impl Drop for Transaction {
    /// A block that can no longer be left must not keep other threads waiting.
    fn drop(&mut self) {
        for _ in 0..self.entered.load(Relaxed) {
            Python::try_attach(|py| drop(self.end(py, false)));
        }
    }
}
