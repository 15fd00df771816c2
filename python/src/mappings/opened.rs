//! What a handle and its transactions have in common, and which transaction a call belongs to.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use pyo3::exceptions::PyException;
use pyo3::intern;
use pyo3::prelude::*;

use crate::mappings::session::Session;
use crate::mappings::shared::Shared;
use crate::mappings::target::Target;
use crate::runtime::error::{self, Error, OrRaise};
use crate::runtime::handle::{Handle, Queue, Turn, Writer};
use crate::runtime::{gil, interrupt};

pub struct Opened {
    pub handle: Handle<Session>,
    /// For transactions, and the writes that wait for one.
    pub queue: Queue,
    /// A `ContextVar` with the number of the transaction whose block is running. It tells the
    /// block from other coroutines of its thread.
    pub block: Py<PyAny>,
    /// The address of that block's asyncio task, or 0.
    task: AtomicUsize,
    pub shared: Option<Shared>,
}

/// The same of the task that is running.
fn current_task(py: Python<'_>) -> PyResult<usize> {
    gil::shield();
    let task = || {
        let modules = py
            .import(intern!(py, "sys"))?
            .getattr(intern!(py, "modules"))?;
        (modules.get_item(intern!(py, "asyncio"))?).call_method0(intern!(py, "current_task"))
    };
    match task() {
        // There is no asyncio, or no event loop.
        Err(error) if error.is_instance_of::<PyException>(py) => Ok(0),
        task => Ok(task?.as_ptr().addr()),
    }
}

impl Opened {
    pub fn new(
        py: Python<'_>,
        mut session: Session,
        shared: Option<Shared>,
        path: PathBuf,
        timeout: Option<Duration>,
    ) -> PyResult<Self> {
        session.store = shared.as_ref().map(|it| it.store.clone());
        let name = shared.as_ref().map_or("Index", |_| "SharedIndex");
        let queue = || Queue {
            turns: Default::default(),
            path: path.as_path().into(),
            limit: timeout.unwrap_or(hidx::DEFAULT_TIMEOUT),
        };
        let handle = Handle::new(py, name, session).with_queue(queue());
        let variable = py.import("contextvars")?.getattr("ContextVar")?;
        Ok(Self {
            handle,
            queue: queue(),
            block: variable.call1(("hidx.transaction",))?.unbind(),
            task: 0.into(),
            shared,
        })
    }

    /// [`enclosing`](Self::enclosing) for a write. A task that the block has started has its
    /// context, but may be working for somebody else.
    #[inline]
    pub fn joined(&self, py: Python<'_>) -> PyResult<Option<u64>> {
        match (self.enclosing(py)?, self.task.load(Relaxed)) {
            (Some(_), task) if task != 0 && task != current_task(py)? => Err(other_coroutine()),
            (number, _) => Ok(number),
        }
    }

    /// The transaction within whose block this call is made.
    #[inline]
    pub fn enclosing(&self, py: Python<'_>) -> PyResult<Option<u64>> {
        match self.queue.turns.is_mine() || gil::is_finalizing() {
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

    /// Sees to it that a wait for the open transaction can end.
    pub fn prepare_to_wait(&self, py: Python<'_>) -> PyResult<()> {
        self.handle.check_owner()?;
        if gil::is_finalizing() {
            // No other thread will run again, and a finalizer may still have to write.
            return self.handle.regardless(py, Session::give_up);
        }
        // Without an event loop, another thread may yet end the block, as in a generator.
        match self.queue.turns.is_mine() && current_task(py)? != 0 {
            true => Err(other_coroutine()),
            false => Ok(()),
        }
    }

    fn take_turn(&self, py: Python<'_>) -> PyResult<Turn> {
        self.prepare_to_wait(py)?;
        match gil::is_finalizing() {
            true => Ok(Turn::default()),
            false => interrupt::detached(py, || self.queue.take().or_raise()),
        }
    }

    /// Waits for the turn, and starts a transaction with this `block`. Returns any warning.
    pub fn begin(&self, py: Python<'_>, block: u64) -> PyResult<Option<String>> {
        let task = current_task(py)?;
        let begin = |session: &mut Session, turn| {
            self.task.store(task, Relaxed);
            session.begin(block, turn).map(|()| session.new_warning())
        };
        let Some(shared) = &self.shared else {
            let turn = self.take_turn(py)?;
            return self.handle.detached(py, |session| begin(session, turn));
        };
        // The library's turn comes first, and ends last. So ours is free.
        shared.in_turn(py, self, false, |all| {
            let turn = self.queue.take().or_raise()?;
            self.handle.locked(|session| {
                session.target = Target::Turn(all);
                begin(session, turn)
            })
        })
    }

    /// Commits and releases the file. Closing again does nothing.
    pub fn close(&self, py: Python<'_>) -> PyResult<()> {
        let (number, mut broken) = (self.joined(py)?, None);
        let closed = self.in_turn(py, || {
            self.handle.with_place(py, |place| {
                let committed = match place {
                    Some(session) if !session.admits(number)? => return Ok(None),
                    Some(session) => session.last_commit()?,
                    None => Ok(()),
                };
                broken = place.as_ref().and_then(Session::broken_promise);
                self.shared.iter().for_each(Shared::note_closed);
                place.iter_mut().for_each(|session| session.store = None);
                let close = |session| interrupt::hurried(|| Writer::close(session));
                Ok(Some(committed.and(place.take().map_or(Ok(()), close))))
            })
        })?;
        // Without the session's lock, which a thread that has the turn may be waiting for.
        let closed = closed.and(self.shared.as_ref().map_or(Ok(()), |it| it.close(py)));
        closed.or_else(|failure| error::on_closing(py, &failure))?;
        broken.map_or(Ok(()), |message| error::warn_that(py, message))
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

fn other_coroutine() -> PyErr {
    Error::new_err(
        "another coroutine of this thread has a transaction open, and cannot end it while this call \
         waits; guard both with an asyncio.Lock, or write through the transaction",
    )
}
