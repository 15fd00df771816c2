//! `hidx.SharedIndex`. Outside a transaction, its calls go straight to the library's handle.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use hidx::parts::Portable;
use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;

use crate::mappings::map::Map;
use crate::mappings::opened::Opened;
use crate::mappings::session::{Session, not_open};
use crate::mappings::target::Target;
use crate::runtime::error::{self, Error, OrRaise};
use crate::runtime::handle::Writer;
use crate::runtime::{convert, exit, gil, interrupt};

pub struct Shared {
    pub store: hidx::SharedIndex,
    is_closed: AtomicBool,
    /// For single writes. It is locked only within the turn.
    session: Mutex<Session>,
    /// What takes its place in a forked child. It is set with the GIL, and so never during a fork.
    child: OnceLock<Arc<Opened>>,
}

impl Shared {
    fn opened(
        py: Python<'_>,
        store: hidx::SharedIndex,
        limit: Option<Duration>,
    ) -> PyResult<Opened> {
        exit::watch_worker(py)?;
        let path = store.path().into();
        let shared = Self {
            store,
            is_closed: false.into(),
            session: Session::new(Target::Idle).into(),
            child: OnceLock::new(),
        };
        Opened::new(py, Session::new(Target::Idle), Some(shared), path, limit)
    }

    #[inline]
    pub fn in_child(&self, py: Python<'_>, parent: &Opened) -> PyResult<&Arc<Opened>> {
        if let Some(child) = self.child.get() {
            return Ok(child);
        }
        let child = Self::opened(py, self.store.clone(), Some(parent.queue.limit))?;
        if self.is_closed.load(Relaxed) {
            child.close(py)?;
        }
        Ok(self.child.get_or_init(|| child.into()))
    }

    #[inline]
    pub fn open(&self) -> PyResult<&hidx::SharedIndex> {
        match self.is_closed.load(Relaxed) {
            true => Err(error::closed("SharedIndex")),
            false => Ok(&self.store),
        }
    }

    pub fn note_closed(&self) {
        self.is_closed.store(true, Relaxed);
    }

    pub fn close(&self, py: Python<'_>) -> hidx::Result<()> {
        let mut session = Session::new(Target::Idle);
        session.store = Some(self.store.clone());
        gil::detach(py, || interrupt::hurried(|| session.close()))
    }

    /// Waits for the turn, and gives it to `job`, both without the GIL.
    pub fn in_turn<R: Send>(
        &self,
        py: Python<'_>,
        opened: &Opened,
        is_single: bool,
        mut job: impl FnMut(Portable) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        interrupt::restarting(py, || {
            let store = self.open()?;
            opened.prepare_to_wait(py)?;
            gil::detach(py, || job(Portable::begin(store, is_single).or_raise()?))
        })
    }

    /// Makes `job` a transaction of its own.
    pub fn write<R: Send>(
        &self,
        py: Python<'_>,
        opened: &Opened,
        mut job: impl FnMut(&mut Session) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        let (done, warning) = self.in_turn(py, opened, true, |all| {
            let mut session = self.session.lock().unwrap_or_else(|it| it.into_inner());
            session.target = Target::Turn(all);
            let (done, warning) = (job(&mut session), session.new_warning());
            let all = session.target.take_turn().ok_or_else(not_open)?;
            drop(session);
            let done = done?;
            interrupt::hurried(|| all.commit()).or_raise()?;
            Ok((done, warning))
        })?;
        error::warn(py, warning).map(|()| done)
    }
}

#[pyclass(frozen, subclass, mapping, extends = Map, module = "hidx._hidx")]
pub struct SharedIndex;

type This<'py> = Bound<'py, SharedIndex>;

impl SharedIndex {
    /// Runs a `job` that takes turns of its own.
    fn alone<R: Send>(
        this: &This<'_>,
        job: impl Fn(&hidx::SharedIndex) -> hidx::Result<R> + Sync,
    ) -> PyResult<R> {
        let within =
            || Error::new_err("this call would wait for the open transaction; end that first");
        interrupt::restarting(this.py(), || {
            let store = Map::store(this.as_super())?.ok_or_else(within)?;
            Map::opened(this.as_super())?.prepare_to_wait(this.py())?;
            gil::detach(this.py(), || job(store).or_raise())
        })
    }
}

#[pymethods]
impl SharedIndex {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs))]
    fn new(
        _args: &Bound<'_, PyAny>,
        _kwargs: Option<&Bound<'_, PyAny>>,
    ) -> PyClassInitializer<Self> {
        PyClassInitializer::from(Map::default()).add_subclass(Self)
    }

    #[pyo3(signature = (path, *, create=true, capacity=None, sync=true, timeout=None, mode=0o666))]
    fn _open(
        this: &This<'_>,
        path: &Bound<'_, PyAny>,
        create: bool,
        capacity: Option<u64>,
        sync: bool,
        #[pyo3(from_py_with = convert::timeout)] timeout: Option<Duration>,
        mode: u32,
    ) -> PyResult<()> {
        let options = hidx::Options::new().create(create).sync(sync).mode(mode);
        let options = options.cancel_if(interrupt::is_wanted);
        let options = capacity.into_iter().fold(options, hidx::Options::capacity);
        let options = timeout.into_iter().fold(options, hidx::Options::timeout);
        let (py, path, mut dropped) = (this.py(), convert::path(path)?, None);
        Map::open_once(this.as_super(), || {
            let store = interrupt::detached(py, || options.open_shared(&path).or_raise())?;
            dropped = store.dropped_commit().map(ToString::to_string);
            let maps = store.maps().or_raise()?;
            Ok((Shared::opened(py, store, timeout)?, maps))
        })?;
        dropped.map_or(Ok(()), |message| error::warn_that(py, message))
    }

    /// The owner and the mode of the file that it has open.
    fn _owner(this: &This<'_>) -> PyResult<Option<(u32, u32)>> {
        hidx::parts::owner(Map::store(this.as_super())?.ok_or_else(not_open)?).or_raise()
    }

    /// Why this handle's last rebuild or checkpoint failed, as an exception; None if it did not.
    #[getter]
    fn maintenance_error(this: &This<'_>) -> PyResult<Option<Py<PyBaseException>>> {
        let failure = match Map::store(this.as_super())? {
            Some(_) => Self::alone(this, |it| Ok(it.maintenance_error()))?
                .as_ref()
                .map(error::exception),
            None => Map::read(this.as_super(), |session, _| {
                Ok(session
                    .target
                    .index()?
                    .maintenance_error()
                    .map(error::exception))
            })?,
        };
        Ok(failure.map(|failure| failure.into_value(this.py())))
    }

    /// Make all writes so far durable. That adds something only under `sync=False`.
    fn sync(this: &This<'_>) -> PyResult<()> {
        Self::alone(this, hidx::SharedIndex::sync)
    }

    /// Rewrite the file without its garbage. Other writers go on between its steps.
    fn compact(this: &This<'_>) -> PyResult<()> {
        Self::alone(this, hidx::SharedIndex::compact)
    }

    /// Finish the maintenance that writes would otherwise do bit by bit.
    fn maintain(this: &This<'_>) -> PyResult<()> {
        Self::alone(this, hidx::SharedIndex::maintain)
    }

    /// Make this handle's writes durable, and close it. Closing again does nothing.
    fn close(this: &This<'_>) -> PyResult<()> {
        Map::close(this.as_super())
    }
}
