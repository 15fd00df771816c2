//! What an `Index` and its transactions have in common, and which transaction a call belongs to.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hidx::Turns;
use pyo3::intern;
use pyo3::prelude::*;

use crate::error::{Error, OrRaise};
use crate::handle::Handle;
use crate::interrupt;
use crate::session::{Session, Turn};

pub struct Opened {
    pub handle: Handle<Session>,
    pub path: PathBuf,
    /// A `ContextVar` with the number of the transaction whose block is running. It tells the
    /// block from other coroutines of its thread.
    pub block: Py<PyAny>,
    turns: Arc<Turns>,
    timeout: Duration,
}

impl Opened {
    pub fn new(
        py: Python<'_>,
        index: hidx::Index,
        path: PathBuf,
        timeout: Option<Duration>,
    ) -> PyResult<Self> {
        let handle = Handle::new(py, "Index", Session::new(index));
        let variable = py.import("contextvars")?.getattr("ContextVar")?;
        Ok(Self {
            handle,
            path,
            block: variable.call1(("hidx.transaction",))?.unbind(),
            turns: Arc::default(),
            timeout: timeout.unwrap_or(hidx::DEFAULT_TIMEOUT),
        })
    }

    /// The transaction within whose block this call is made.
    #[inline]
    pub fn enclosing(&self, py: Python<'_>) -> PyResult<Option<u64>> {
        match self.turns.is_mine() {
            true => self.in_context(py),
            false => Ok(None),
        }
    }

    fn in_context(&self, py: Python<'_>) -> PyResult<Option<u64>> {
        let number = self
            .block
            .call_method1(py, intern!(py, "get"), (py.None(),))?;
        let number: Option<u64> = number.extract(py)?;
        // A task may outlive the block that started it.
        let is_open = |session: &mut Session| Ok(session.admits(number).is_ok());
        Ok(self.handle.with(py, is_open)?.then_some(number).flatten())
    }

    pub fn take_turn(&self, py: Python<'_>) -> PyResult<Turn> {
        self.handle.check_owner()?;
        if self.turns.is_mine() {
            return Err(Error::new_err(
                "another coroutine of this thread has a transaction open, and cannot end it while \
                 this call waits; guard both with an asyncio.Lock, or write through the transaction",
            ));
        }
        interrupt::detached(py, || {
            let taken = (self.turns).take(&self.path, self.timeout, interrupt::is_wanted);
            taken.or_raise().map(|()| Turn(self.turns.clone()))
        })
    }

    /// Makes `attempt` give something, which it does when no other transaction is open.
    #[inline]
    pub fn in_turn<R>(
        &self,
        py: Python<'_>,
        mut attempt: impl FnMut() -> PyResult<Option<R>>,
    ) -> PyResult<R> {
        let mut _turn = None;
        loop {
            match attempt()? {
                Some(done) => return Ok(done),
                None => _turn = Some(self.take_turn(py)?),
            }
        }
    }
}
