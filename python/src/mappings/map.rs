//! The calls of a mapping, which the writers and their transactions share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use hidx::parts::pinned;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use crate::mappings::batch::{Source, Values};
use crate::mappings::opened::Opened;
use crate::mappings::session::{Session, seen};
use crate::runtime::convert::{self, Value};
use crate::runtime::error::{self, OrRaise};
use crate::runtime::interrupt;

#[pyclass(frozen, subclass, mapping, module = "hidx._hidx")]
#[derive(Default)]
pub struct Map {
    opened: OnceLock<Arc<Opened>>,
    /// In a transaction, its number, or 0 before it begins.
    transaction: Option<AtomicU64>,
}

type This<'py> = Bound<'py, Map>;

impl Map {
    pub fn of_transaction(opened: Arc<Opened>) -> Self {
        let (opened, transaction) = (opened.into(), Some(0.into()));
        Self {
            opened,
            transaction,
        }
    }

    pub fn belong_to(&self, number: u64) {
        self.transaction
            .iter()
            .for_each(|it| it.store(number, Relaxed));
    }

    #[inline]
    fn own(&self) -> Option<u64> {
        self.transaction.as_ref().map(|it| it.load(Relaxed))
    }

    pub fn open_once(&self, open: impl FnOnce() -> PyResult<Opened>) -> PyResult<()> {
        let twice = || PyValueError::new_err("an index opens only once");
        match self.opened.get() {
            Some(_) => Err(twice()),
            None => self.opened.set(open()?.into()).map_err(|_| twice()),
        }
    }

    pub fn close(this: &This<'_>) -> PyResult<()> {
        match this.get().opened.get() {
            Some(it) if it.shared.is_some() || !it.handle.is_inherited() => {
                Self::opened(this)?.close(this.py())
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn opened<'a>(this: &'a This<'_>) -> PyResult<&'a Arc<Opened>> {
        let mut opened = (this.get().opened.get()).ok_or_else(|| error::not_open("Index"))?;
        // A transaction stays with the process that began it.
        while let Some(shared) = &opened.shared
            && opened.handle.is_inherited()
            && this.get().transaction.is_none()
        {
            opened = shared.in_child(this.py(), opened)?;
        }
        Ok(opened)
    }

    /// The `SharedIndex` that is to answer a read, if the call belongs to none of its transactions.
    #[inline]
    pub fn store<'a>(this: &'a This<'_>) -> PyResult<Option<&'a hidx::SharedIndex>> {
        let opened = Self::opened(this)?;
        let Some(shared) = opened
            .shared
            .as_ref()
            .filter(|_| this.get().own().is_none())
        else {
            return Ok(None);
        };
        (opened.enclosing(this.py())?.is_none())
            .then(|| shared.open())
            .transpose()
    }

    /// The index, and the transaction that this call belongs to.
    #[inline]
    fn reach<'a>(this: &'a This<'_>) -> PyResult<(&'a Opened, Option<u64>)> {
        let opened = Self::opened(this)?;
        match this.get().own() {
            Some(number) => Ok((opened, Some(number))),
            None => Ok((opened, opened.enclosing(this.py())?)),
        }
    }

    #[inline]
    pub fn read<R: Send>(
        this: &This<'_>,
        job: impl FnOnce(&mut Session, Option<u64>) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        let (opened, number) = Self::reach(this)?;
        (opened.handle).with(this.py(), |session| job(session, number))
    }

    /// A short change. It waits for the end of a transaction that it is no part of.
    #[inline]
    fn write<R: Send>(
        this: &This<'_>,
        job: impl FnMut(&mut Session) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        Self::change(this, false, job)
    }

    /// As [`write`](Self::write), without the GIL.
    pub fn write_long<R: Send>(
        this: &This<'_>,
        job: impl FnMut(&mut Session) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        Self::change(this, true, job)
    }

    #[inline]
    fn change<R: Send>(
        this: &This<'_>,
        is_long: bool,
        mut job: impl FnMut(&mut Session) -> PyResult<R> + Send,
    ) -> PyResult<R> {
        let (py, opened) = (this.py(), Self::opened(this)?);
        let number = this
            .get()
            .own()
            .map_or_else(|| opened.joined(py), |it| Ok(Some(it)))?;
        if let (Some(shared), None) = (&opened.shared, number) {
            return shared.write(py, opened, job);
        }
        // Its caller may take such a write for a commit.
        let is_inner = opened.shared.is_some() && this.get().own().is_none();
        let mut run = |it: &mut Session| job(it).inspect(|_| it.note_inner(is_inner));
        let mut attempt = |it: &mut Session| it.admits(number)?.then(|| run(it)).transpose();
        opened.in_turn(py, || match is_long {
            true => opened.handle.detached(py, &mut attempt),
            false => opened.handle.with(py, &mut attempt),
        })
    }
}

#[pymethods]
impl Map {
    /// Return the value of `key`, or `default` if it is absent.
    #[pyo3(signature = (key, default=None))]
    fn get<'py>(
        this: &This<'py>,
        key: &Bound<'py, PyAny>,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        let (py, key) = (this.py(), convert::bytes(key)?);
        if let Some(store) = Self::store(this)? {
            return Ok(convert::value(py, store.get(&key).or_raise()?.as_deref())?.or(default));
        }
        let (opened, number) = Self::reach(this)?;
        let at_once = opened.handle.if_free(|session| {
            convert::value(py, seen!(session, number, |it| it.get(&key)).or_raise()?)
        });
        let value = at_once.unwrap_or_else(|_| {
            let copy = opened.handle.detached(py, |session| {
                Ok(seen!(session, number, |it| it.get(&key))
                    .or_raise()?
                    .map(Vec::from))
            })?;
            convert::value(py, copy.as_deref())
        })?;
        Ok(value.or(default))
    }

    /// Look up a list or a column of keys. Absent and null keys give None or null.
    fn get_many<'py>(this: &This<'py>, keys: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        if let Some(store) = Self::store(this)? {
            return Source::Reader(pinned(store.try_snapshot().or_raise()?)).get_many(keys);
        }
        let (opened, number) = Self::reach(this)?;
        Source::Index(&opened.handle, number).get_many(keys)
    }

    /// Undo all changes since the last commit.
    fn rollback(this: &This<'_>) -> PyResult<()> {
        Self::write_long(this, Session::rollback)
    }

    /// Return counts and sizes as a dict.
    fn stats<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyDict>> {
        let stats = match Self::store(this)? {
            Some(store) => store.try_snapshot().or_raise()?.stats(),
            None => Self::read(this, |session, number| {
                Ok(seen!(session, number, |it| it.stats()))
            })?,
        };
        convert::stats(this.py(), stats)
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
                let keys = Values::of_keys(session.target.index()?.iter())?;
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
        if let Some(store) = Self::store(this)? {
            return store.contains_key(&key).or_raise();
        }
        Self::read(this, |session, number| {
            seen!(session, number, |it| it.contains_key(&key)).or_raise()
        })
    }

    fn __len__(this: &This<'_>) -> PyResult<usize> {
        if let Some(store) = Self::store(this)? {
            return Ok(store.try_snapshot().or_raise()?.len() as usize);
        }
        Self::read(this, |session, number| {
            Ok(seen!(session, number, |it| it.len()) as usize)
        })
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
            let found = session.target.index()?.get(&key).or_raise()?.map(Vec::from);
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
            let (opened, number) = Self::reach(this)?;
            opened.handle.detached(this.py(), |session| {
                let keys = Values::of_keys(seen!(session, number, |it| it.iter()))?;
                Ok((keys, session.removals))
            })
        })?;
        Ok((keys.to_list(this.py())?, removals))
    }

    /// Whether a key from `_keys` is still there. An index that cannot tell leaves the copy as is.
    fn _still_has(this: &This<'_>, removals: u64, key: &[u8]) -> PyResult<bool> {
        let answer = Self::read(this, |session, number| {
            Ok(match session.removals == removals {
                true => Ok(true),
                false => seen!(session, number, |it| it.contains_key(key)),
            })
        });
        match answer {
            Err(error) if error::is_unusable(this.py(), &error) => Ok(true),
            answer => answer?.or_raise(),
        }
    }

    /// Two numbers, which change whenever a key may have come, and gone.
    fn _changes(this: &This<'_>) -> PyResult<(u64, u64)> {
        Self::read(this, |session, number| {
            // Those outside a transaction see other keys, so they get a number of their own.
            let step = u64::from(!session.admits(number)?);
            session.additions += 2 * step;
            Ok((session.additions - step, session.removals))
        })
    }

    fn _pending_bytes(this: &This<'_>) -> PyResult<usize> {
        Self::read(this, |session, _| Ok(session.pending_bytes))
    }
}
