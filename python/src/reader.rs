//! `hidx.Reader` and its iterator.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hidx::Records as Iter;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use crate::batch::Source;
use crate::convert::{self, Value};
use crate::error::{OrRaise, closed};
use crate::interrupt;

/// No borrow of this class lasts past a release of the GIL: long jobs work on a clone. So threads
/// never meet a borrow conflict, and a forked child inherits no held lock.
#[pyclass(subclass, mapping, module = "hidx._hidx")]
#[derive(Default)]
pub struct Reader {
    reader: Option<hidx::Reader>,
    /// In its place for an index in a store: a `hidx._remote.RemoteReader`, which gets all calls.
    remote: Option<Py<PyAny>>,
    /// `None` until it is opened.
    path: Option<PathBuf>,
    preload: bool,
    /// How often `reader` was replaced.
    moves: u64,
}

type This<'py> = Bound<'py, Reader>;

impl Reader {
    pub fn of(reader: hidx::Reader) -> Self {
        Self {
            path: Some(reader.path().into()),
            reader: Some(reader),
            ..Self::default()
        }
    }

    /// `job` must neither run Python code nor release the GIL. `remotely` stands in for it.
    #[inline]
    fn with<'py, R>(
        this: &This<'py>,
        job: impl FnOnce(&hidx::Reader) -> PyResult<R>,
        remotely: impl FnOnce(Bound<'py, PyAny>) -> PyResult<R>,
    ) -> PyResult<R> {
        let mut state = this.try_borrow()?;
        if state.reader.is_none() {
            drop(state);
            if let Some(remote) = Self::_remote(this)? {
                return remotely(remote);
            }
            state = this.try_borrow()?;
        }
        job(state.reader.as_ref().ok_or_else(|| closed("Reader"))?)
    }

    #[cold]
    fn opened<'py>(this: &This<'py>) -> PyResult<PyRef<'py, Self>> {
        if this.try_borrow()?.path.is_none() {
            convert::open_late(this)?;
        }
        Ok(this.try_borrow()?)
    }

    pub fn snapshot(this: &This<'_>) -> PyResult<hidx::Reader> {
        Self::with(this, |reader| Ok(reader.clone()), |_| Err(closed("Reader")))
    }

    fn scan<'py>(this: &This<'py>, with_values: bool) -> PyResult<Bound<'py, PyAny>> {
        match Self::_remote(this)? {
            Some(remote) => remote.call_method1("scan", (with_values,)),
            None => Records::new(Self::snapshot(this)?, with_values).into_bound_py_any(this.py()),
        }
    }

    fn move_to(&mut self, reader: Option<hidx::Reader>) {
        (self.reader, self.moves) = (reader, self.moves + 1);
    }
}

#[pymethods]
impl Reader {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    #[pyo3(signature = (path, *, preload=false))]
    fn _open(
        this: &This<'_>,
        #[pyo3(from_py_with = convert::path)] path: PathBuf,
        preload: bool,
    ) -> PyResult<()> {
        let options = hidx::ReadOptions::new()
            .preload(preload)
            .cancel_if(interrupt::is_wanted);
        let reader = interrupt::detached(this.py(), || options.open(&path).or_raise())?;
        let mut state = this.try_borrow_mut()?;
        (state.path, state.preload) = (Some(path), preload);
        state.move_to(Some(reader));
        let _dropped_after_the_borrow = state.remote.take();
        drop(state);
        Ok(())
    }

    fn _open_remote(this: &This<'_>, remote: Py<PyAny>, preload: bool) -> PyResult<()> {
        let mut state = this.try_borrow_mut()?;
        (state.path, state.preload) = (Some(PathBuf::new()), preload);
        state.move_to(None);
        let _dropped_after_the_borrow = state.remote.replace(remote);
        drop(state);
        Ok(())
    }

    fn _remote<'py>(this: &This<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let state = Self::opened(this)?;
        Ok(state.remote.as_ref().map(|it| it.bind(this.py()).clone()))
    }

    /// Take the file at `path` for this shard.
    fn _attach(this: &This<'_>, shard: u32, path: PathBuf) -> PyResult<()> {
        let file = std::fs::File::open(path)?;
        Self::snapshot(this)?.attach_shard(shard, file).or_raise()
    }

    fn _path(this: &This<'_>) -> PyResult<Option<PathBuf>> {
        Ok(Self::opened(this)?.path.clone())
    }

    fn _preloads(&self) -> bool {
        self.preload
    }

    fn _metadata(this: &This<'_>) -> PyResult<BTreeMap<String, String>> {
        Self::with(
            this,
            |reader| reader.metadata().or_raise(),
            |remote| remote.call_method1("for_all", ("_metadata",))?.extract(),
        )
    }

    /// Return the value of `key`, the first if it has several, or `default` if it is absent.
    #[pyo3(signature = (key, default=None))]
    fn get<'py>(
        this: &This<'py>,
        key: &Bound<'py, PyAny>,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        let bytes = convert::bytes(key)?;
        let find = |reader: &hidx::Reader| {
            let found = reader.find(bytes).or_raise()?;
            found.map(|value| to_bytes(this.py(), value)).transpose()
        };
        let value = Self::with(this, find, |remote| {
            let found = remote.call_method1("for_key", ("get", key))?;
            Ok((!found.is_none()).then_some(found))
        })?;
        Ok(value.or(default))
    }

    /// Return a list of all values of `key` in their order, which is empty if it is absent.
    fn get_all<'py>(this: &This<'py>, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyList>> {
        let (bytes, py) = (convert::bytes(key)?, this.py());
        let find = |reader: &hidx::Reader| {
            let values = reader.get_all(bytes);
            values
                .map(|value| to_bytes(py, value.or_raise()?))
                .collect()
        };
        let values: Vec<_> = Self::with(this, find, |remote| {
            remote.call_method1("for_key", ("get_all", key))?.extract()
        })?;
        PyList::new(py, values)
    }

    /// Look up a list or a column of keys. Absent and null keys give None or null.
    fn get_many<'py>(this: &This<'py>, keys: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        match Self::_remote(this)? {
            Some(remote) => Source::Remote(remote.as_unbound()).get_many(keys),
            None => Source::Reader(Self::snapshot(this)?).get_many(keys),
        }
    }

    /// Move on to the newest commit or replacement. Return whether there was one.
    fn refresh(this: &This<'_>) -> PyResult<bool> {
        if let Some(remote) = Self::_remote(this)? {
            return remote.call_method0("refresh")?.extract();
        }
        if !this.try_borrow()?.preload {
            // This is short, and a clone would have to copy the tail at every new commit.
            let reader = &mut this.try_borrow_mut()?.reader;
            let reader = reader.as_mut().ok_or_else(|| closed("Reader"))?;
            return reader.refresh().or_raise();
        }
        let mut moved = false;
        loop {
            let (mut reader, moves) = (Self::snapshot(this)?, this.try_borrow()?.moves);
            if !interrupt::detached(this.py(), || reader.refresh().or_raise())? {
                return Ok(moved);
            }
            moved = true;
            // Another thread may have closed it meanwhile, or moved it further.
            let mut state = this.try_borrow_mut()?;
            if state.moves == moves {
                state.move_to(Some(reader));
                return Ok(true);
            }
        }
    }

    /// Return counts and sizes as a dict.
    fn stats<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyDict>> {
        match Self::_remote(this)? {
            Some(remote) => Ok(remote.call_method1("for_all", ("stats",))?.cast_into()?),
            None => convert::stats(this.py(), Self::snapshot(this)?.stats()),
        }
    }

    /// Let go of the files. Iterators and lookups under way keep them until they end.
    fn close(this: &This<'_>) -> PyResult<()> {
        let (py, mut state) = (this.py(), this.try_borrow_mut()?);
        state.move_to(None);
        let remote = state.remote.as_ref().map(|it| it.clone_ref(py));
        drop(state);
        remote.map_or(Ok(()), |it| it.call_method0(py, "close").map(drop))
    }

    fn __getitem__<'py>(this: &This<'py>, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        Self::get(this, key, None)?.ok_or_else(|| convert::key_error(key))
    }

    fn __contains__(this: &This<'_>, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        let bytes = convert::bytes(key)?;
        Self::with(
            this,
            |reader| reader.contains_key(bytes).or_raise(),
            |remote| {
                remote
                    .call_method1("for_key", ("__contains__", key))?
                    .extract()
            },
        )
    }

    fn __len__(this: &This<'_>) -> PyResult<usize> {
        Self::with(
            this,
            |reader| Ok(reader.len() as usize),
            |remote| remote.call_method1("for_all", ("__len__",))?.extract(),
        )
    }

    fn __iter__<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyAny>> {
        Self::scan(this, false)
    }

    fn _items<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyAny>> {
        Self::scan(this, true)
    }
}

#[inline(always)]
fn to_bytes<'py>(py: Python<'py>, value: hidx::Value<'_>) -> PyResult<Bound<'py, PyAny>> {
    Value(value.read(&mut Vec::new()).or_raise()?).into_pyobject(py)
}

self_cell::self_cell!(
    struct Snapshot {
        owner: hidx::Reader,
        #[not_covariant]
        dependent: Iter,
    }
);

/// Streams the state that the reader had when iteration began.
#[pyclass(module = "hidx._hidx")]
struct Records {
    snapshot: Snapshot,
    with_values: bool,
}

impl Records {
    fn new(reader: hidx::Reader, with_values: bool) -> Self {
        Self {
            snapshot: Snapshot::new(reader, |reader| reader.records()),
            with_values,
        }
    }
}

#[pymethods]
impl Records {
    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.snapshot.with_dependent_mut(|_, records| {
            let Some((key, value)) = records.next().transpose().or_raise()? else {
                return Ok(None);
            };
            match self.with_values {
                true => convert::pair(py, key, value.read(&mut Vec::new()).or_raise()?).map(Some),
                false => Value(key).into_pyobject(py).map(Some),
            }
        })
    }
}
