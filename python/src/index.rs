//! `hidx.Index`.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use pyo3::exceptions::{PyBaseException, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use crate::batch::{Source, Values};
use crate::builder;
use crate::convert::{self, Value};
use crate::error::{self, OrRaise};
use crate::handle::Handle;
use crate::interrupt;
use crate::session::{Save, Session};
use crate::store::Destination;

#[pyclass(frozen, subclass, mapping, module = "hidx._hidx")]
pub struct Index(OnceLock<Opened>);

struct Opened {
    handle: Handle<Session>,
    path: PathBuf,
}

type This<'py> = Bound<'py, Index>;

impl Index {
    #[inline]
    fn opened<'a>(this: &'a This<'_>) -> PyResult<&'a Opened> {
        if let Some(opened) = this.get().0.get() {
            return Ok(opened);
        }
        convert::open_late(this)?;
        this.get().0.get().ok_or_else(|| error::closed("Index"))
    }

    #[inline]
    pub fn handle<'a>(this: &'a This<'_>) -> PyResult<&'a Handle<Session>> {
        Ok(&Self::opened(this)?.handle)
    }

    #[inline]
    fn read<R: Send>(
        this: &This<'_>,
        job: impl FnMut(&mut Session) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        Self::handle(this)?.with(this.py(), job)
    }

    /// A short change. It waits for the end of another thread's transaction.
    #[inline]
    fn write<R: Send>(
        this: &This<'_>,
        job: impl FnMut(&mut Session) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        Self::handle(this)?.with_when(this.py(), Session::may_write, job)
    }

    /// As [`write`](Self::write), without the GIL.
    fn write_long<R: Send>(
        this: &This<'_>,
        job: impl FnMut(&mut Session) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        Self::handle(this)?.detached_when(this.py(), Session::may_write, job)
    }

    fn save(this: &This<'_>, save: Save) -> PyResult<Option<String>> {
        Self::write_long(this, |session| {
            session.save(save)?;
            Ok(session.new_warning())
        })
    }
}

#[pymethods]
impl Index {
    #[new]
    fn new() -> Self {
        Self(OnceLock::new())
    }

    #[pyo3(signature = (
        path, *, create=true, capacity=None, seed=None, sync=true, wait=false, mode=0o666,
        truncate=false
    ))]
    #[expect(clippy::too_many_arguments, reason = "Python's keywords")]
    fn _open(
        this: &This<'_>,
        #[pyo3(from_py_with = convert::path)] path: PathBuf,
        create: bool,
        capacity: Option<u64>,
        seed: Option<u64>,
        sync: bool,
        wait: bool,
        mode: u32,
        truncate: bool,
    ) -> PyResult<()> {
        let twice = || PyValueError::new_err("an Index opens only once");
        if this.get().0.get().is_some() {
            return Err(twice());
        }
        let mut options = hidx::Options::new()
            .create(create)
            .sync(sync)
            .wait(wait)
            .mode(mode)
            .truncate(truncate)
            .cancel_if(interrupt::is_wanted);
        if let Some(capacity) = capacity {
            options = options.capacity(capacity);
        }
        if let Some(seed) = seed {
            options = options.seed(seed);
        }
        let index = interrupt::detached(this.py(), || options.open(&path).or_raise())?;
        let handle = Handle::new(this.py(), "Index", Session::new(index));
        (this.get().0.set(Opened { handle, path })).map_err(|_| twice())
    }

    fn _path<'a>(this: &'a This<'_>) -> PyResult<&'a Path> {
        Ok(&Self::opened(this)?.path)
    }

    /// Why the last automatic rebuild or checkpoint failed, as an exception; None if it did not.
    #[getter]
    fn maintenance_error(this: &This<'_>) -> PyResult<Option<Py<PyBaseException>>> {
        let failure = Self::read(this, |session| {
            Ok(session.index().maintenance_error().map(error::exception))
        })?;
        Ok(failure.map(|failure| failure.into_value(this.py())))
    }

    /// Return the value of `key`, or `default` if it is absent.
    #[pyo3(signature = (key, default=None))]
    fn get<'py>(
        this: &This<'py>,
        key: &Bound<'py, PyAny>,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        let (py, handle, key) = (this.py(), Self::handle(this)?, convert::bytes(key)?);
        let at_once = handle.if_free(|session| {
            let found = session.index().get(&key).or_raise();
            Some(found.and_then(|found| convert::value(py, found)))
        });
        let value = at_once.unwrap_or_else(|| {
            let copy = handle.detached(py, |session| {
                Ok(session.index().get(&key).or_raise()?.map(Vec::from))
            })?;
            convert::value(py, copy.as_deref())
        })?;
        Ok(value.or(default))
    }

    /// Look up a list or a column of keys. Absent and null keys give None or null.
    fn get_many<'py>(this: &This<'py>, keys: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        Source::Index(Self::handle(this)?).get_many(keys)
    }

    /// Make all changes so far durable and visible to readers, as one step.
    fn commit(this: &This<'_>) -> PyResult<()> {
        error::warn(this.py(), Self::save(this, Save::Commit)?)
    }

    /// Undo all changes since the last commit.
    fn rollback(this: &This<'_>) -> PyResult<()> {
        Self::write_long(this, Session::rollback)
    }

    /// Commit, then rewrite the file without its garbage.
    fn compact(this: &This<'_>) -> PyResult<()> {
        let warning = interrupt::restarting(this.py(), || Self::save(this, Save::Compact))?;
        error::warn(this.py(), warning)
    }

    /// Whether a rebuild or a checkpoint is under way, or a rebuild due.
    #[getter]
    fn needs_maintenance(this: &This<'_>) -> PyResult<bool> {
        Self::read(this, |session| Ok(session.index().needs_maintenance()))
    }

    /// Commit, then finish the maintenance that commits would otherwise do bit by bit.
    fn maintain(this: &This<'_>) -> PyResult<()> {
        let warning = interrupt::restarting(this.py(), || Self::save(this, Save::Maintain))?;
        error::warn(this.py(), warning)
    }

    /// Write the records to a frozen index at `out`, and return the build report.
    #[pyo3(signature = (out, *, compress=false, metadata=None, filesystem=None))]
    fn freeze<'py>(
        this: &This<'py>,
        out: &Bound<'py, PyAny>,
        compress: bool,
        metadata: Option<&Bound<'_, PyAny>>,
        filesystem: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let options = builder::options("last", None, None, None)?;
        let options = builder::with_content(options, compress, metadata)?;
        let destination = Destination::new(out, filesystem, &options)?;
        let out = &destination.path;
        // As a write, or it could publish half of a transaction.
        let report = interrupt::restarting(this.py(), || {
            Self::write_long(this, |session| {
                session.index().freeze_with(&options, out).or_raise()
            })
        });
        convert::build_report(this.py(), destination.deliver(this.py(), report)?)
    }

    /// Return counts and sizes as a dict.
    fn stats<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyDict>> {
        let stats = Self::read(this, |session| Ok(session.index().stats()))?;
        convert::stats(this.py(), stats)
    }

    /// Commit and release the file. Closing again does nothing.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        let Some(Opened { handle, .. }) = self.0.get() else {
            return Ok(());
        };
        let close = |session: Session| interrupt::hurried(|| session.close());
        match handle.close_when(py, Session::may_write, close)? {
            Some(Err(failure)) => error::on_closing(py, &failure),
            _ => Ok(()),
        }
    }

    /// The key that `_popitem` would take.
    fn _next_key<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyAny>> {
        let key = Self::write(this, Session::next_key)?;
        Value(&key).into_pyobject(this.py())
    }

    fn _popitem<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyAny>> {
        let (key, value) = Self::write(this, |session| {
            let key = session.next_key()?;
            let value = session.pop(&key)?.unwrap_or_default();
            Ok((key, value))
        })?;
        convert::pair(this.py(), &key, &value)
    }

    fn _clear(this: &This<'_>) -> PyResult<()> {
        interrupt::restarting(this.py(), || {
            Self::write_long(this, |session| {
                let keys = Values::keys_of(session.index())?;
                let mut keys = keys.iter().flatten();
                keys.try_for_each(|key| session.remove(key).map(drop))
            })
        })
    }

    fn __getitem__<'py>(this: &This<'py>, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        Self::get(this, key, None)?.ok_or_else(|| convert::key_error(key))
    }

    fn __setitem__(
        this: &This<'_>,
        key: &Bound<'_, PyAny>,
        value: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        let (key, value) = (convert::bytes(key)?, convert::bytes(value)?);
        Self::write(this, |session| session.insert(&key, &value))
    }

    fn __delitem__(this: &This<'_>, key: &Bound<'_, PyAny>) -> PyResult<()> {
        let bytes = convert::bytes(key)?;
        let removed = Self::write(this, |session| session.remove(&bytes))?;
        removed.then_some(()).ok_or_else(|| convert::key_error(key))
    }

    fn __contains__(this: &This<'_>, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        let key = convert::bytes(key)?;
        Self::read(this, |session| {
            session.index().contains_key(&key).or_raise()
        })
    }

    fn __len__(this: &This<'_>) -> PyResult<usize> {
        Self::read(this, |session| Ok(session.index().len() as usize))
    }

    fn _pop<'py>(this: &This<'py>, key: &Bound<'_, PyAny>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let key = convert::bytes(key)?;
        let value = Self::write(this, |session| session.pop(&key))?;
        convert::value(this.py(), value.as_deref())
    }

    /// Stores `default` unless the key is there, and returns its value, in one step.
    fn _setdefault<'py>(
        this: &This<'py>,
        key: &Bound<'_, PyAny>,
        default: &Bound<'_, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        // A default that is not needed may be of any type.
        let (key, default) = (convert::bytes(key)?, convert::bytes(default));
        let usable = default.as_deref().ok();
        let found = Self::write(this, |session| {
            let found = session.index().get(&key).or_raise()?.map(Vec::from);
            if let (None, Some(default)) = (&found, usable) {
                session.insert(&key, default)?;
            }
            Ok(found)
        })?;
        Value(&found.map_or(default, |found| Ok(found.into()))?).into_pyobject(this.py())
    }

    /// Copies the keys, so that the caller may change the index while it goes over them. The
    /// number is for `_still_has`.
    fn _keys<'py>(this: &This<'py>) -> PyResult<(Bound<'py, PyList>, u64)> {
        let (keys, removals) = interrupt::restarting(this.py(), || {
            Self::handle(this)?.detached(this.py(), |session| {
                Ok((Values::keys_of(session.index())?, session.removals))
            })
        })?;
        Ok((keys.to_list(this.py())?, removals))
    }

    /// Whether a key from `_keys` is still there. An index that cannot tell leaves the copy as is.
    fn _still_has(this: &This<'_>, removals: u64, key: &[u8]) -> PyResult<bool> {
        let answer = Self::read(this, |session| {
            Ok(match session.removals == removals {
                true => Ok(true),
                false => session.index().contains_key(key),
            })
        });
        answer.unwrap_or(Ok(true)).or_raise()
    }

    /// Two numbers, which change whenever a key may have come, and gone.
    fn _changes(this: &This<'_>) -> PyResult<(u64, u64)> {
        Self::read(this, |session| Ok((session.additions, session.removals)))
    }

    fn _pending_bytes(this: &This<'_>) -> PyResult<usize> {
        Self::read(this, |session| Ok(session.pending_bytes))
    }

    /// How often `popitem` has searched the log.
    fn _searches(this: &This<'_>) -> PyResult<u64> {
        Self::read(this, |session| Ok(session.candidates.searches))
    }
}
