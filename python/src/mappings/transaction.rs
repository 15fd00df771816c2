//! The `with` block of `transaction()`. It is native so that Ctrl-C cannot land between a
//! block's end and its commit or rollback.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hidx::parts::Portable;
use pyo3::exceptions::PyGeneratorExit;
use pyo3::intern;
use pyo3::prelude::*;

use crate::mappings::map::Map;
use crate::mappings::opened::Opened;
use crate::runtime::error::{self, OrRaise};
use crate::runtime::{gil, interrupt};

#[pyclass(frozen, subclass, mapping, extends = Map, module = "hidx._hidx")]
pub struct Transaction {
    opened: Arc<Opened>,
    /// Each time that it was entered and not left. It is locked only with the GIL, and briefly.
    blocks: Mutex<Vec<Block>>,
}

struct Block {
    id: u64,
    /// Takes the transaction out of the context again, if this block put it there.
    token: Option<Py<PyAny>>,
}

type This<'py> = Bound<'py, Transaction>;

impl Transaction {
    fn blocks(&self) -> MutexGuard<'_, Vec<Block>> {
        self.blocks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn end(&self, py: Python<'_>, succeeded: bool) -> PyResult<()> {
        let block = self.blocks().pop();
        let Block { id, token } = block.unwrap_or(Block { id: 0, token: None });
        if let Some(token) = token {
            // It fails in another context, and the number that stays behind then matches nothing.
            let _ = self
                .opened
                .block
                .call_method1(py, intern!(py, "reset"), (token,));
        }
        self.opened.handle.check_owner()?;
        let warning = gil::detach(py, || {
            let (warning, turn) = self.opened.handle.locked(|session| {
                let warning = session.end(id, succeeded).map(|()| session.new_warning());
                Ok((warning, session.finished_turn()))
            })?;
            let commit = |turn| interrupt::hurried(|| Portable::commit(turn)).or_raise();
            warning.and_then(|warning| turn.map_or(Ok(()), commit).map(|()| warning))
        });
        error::warn(py, warning?)
    }

    /// Ends a block that nobody is running, and so nobody sees fail.
    fn abandon(&self, py: Python<'_>) -> PyResult<()> {
        let broken = self
            .opened
            .handle
            .regardless(py, |it| Ok(it.broken_promise()));
        drop(self.end(py, false));
        broken
            .unwrap_or(None)
            .map_or(Ok(()), |message| error::warn_that(py, message))
    }
}

#[pymethods]
impl Transaction {
    #[new]
    fn new(index: &Bound<'_, Map>) -> PyResult<PyClassInitializer<Self>> {
        let opened = Map::opened(index)?.clone();
        let (map, blocks) = (Map::of_transaction(index)?, Mutex::default());
        Ok(PyClassInitializer::from(map).add_subclass(Self { opened, blocks }))
    }

    fn __enter__(this: This<'_>) -> PyResult<This<'_>> {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let (py, id, opened) = (this.py(), NEXT.fetch_add(1, Relaxed), &this.get().opened);
        let enclosing = opened.joined(py)?;
        let warning = match enclosing {
            Some(number) => opened
                .handle
                .with(py, |it| it.join(id, number).map(|()| None))?,
            None => opened.begin(py, id)?,
        };
        this.as_super().get().belong_to(enclosing.unwrap_or(id));
        let set = || opened.block.call_method1(py, intern!(py, "set"), (id,));
        let (token, failure) = match enclosing.is_none().then(set).transpose() {
            Ok(token) => (token, Ok(())),
            Err(failure) => (None, Err(failure)),
        };
        this.get().blocks().push(Block { id, token });
        // A filter may turn the warning into an exception, and then no `__exit__` follows.
        let entered = failure.and_then(|()| error::warn(py, warning));
        entered.inspect_err(|_| drop(this.get().end(py, false)))?;
        Ok(this)
    }

    #[pyo3(signature = (error_type, /, *_rest))]
    fn __exit__(&self, error_type: &Bound<'_, PyAny>, _rest: &Bound<'_, PyAny>) -> PyResult<()> {
        let succeeded = error_type.is_none();
        if error_type.is(error_type.py().get_type::<PyGeneratorExit>()) {
            return self.abandon(error_type.py());
        }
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
        let open = self.blocks().len();
        for _ in 0..open {
            gil::attach(|py| {
                let in_flight = PyErr::take(py);
                drop(self.abandon(py));
                in_flight.map(|error| error.restore(py))
            });
        }
    }
}
