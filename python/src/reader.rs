//! `hidx.Reader` and its iterator.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hidx::Records as Iter;
use hidx::remote::{Options, Reader as Remote};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use crate::batch::Source;
use crate::convert::{self, Value};
use crate::error::{OrRaise, closed};
use crate::interrupt;
use crate::store::{self, waiting};

/// No borrow of this class lasts past a release of the GIL: long jobs work on a clone. So threads
/// never meet a borrow conflict, and a forked child inherits no held lock.
#[pyclass(subclass, mapping, module = "hidx._hidx")]
#[derive(Default)]
pub struct Reader {
    reader: Option<hidx::Reader>,
    /// In its place for an index in a store.
    remote: Option<Remote>,
    /// That index's `hidx._store.Store`.
    store: Option<Py<PyAny>>,
    ranges: bool,
    /// `None` until it is opened.
    path: Option<PathBuf>,
    preload: bool,
    /// The one that was asked for.
    generation: Option<u64>,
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
        remotely: impl FnOnce(Remote) -> PyResult<R>,
    ) -> PyResult<R> {
        let mut state = this.try_borrow()?;
        if state.reader.is_none() {
            drop(state);
            if let Some(remote) = Self::remote(this)? {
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
        let Some(remote) = Self::remote(this)? else {
            return Records::new(Self::snapshot(this)?, with_values).into_bound_py_any(this.py());
        };
        let shards = Shards(Box::new(remote.shards()), with_values);
        let chain = this.py().import("itertools")?.getattr("chain")?;
        chain.call_method1("from_iterable", (shards,))
    }

    pub fn remote(this: &This<'_>) -> PyResult<Option<Remote>> {
        Ok(Self::opened(this)?.remote.clone())
    }

    fn move_to(&mut self, reader: Option<hidx::Reader>, remote: Option<Remote>) {
        (self.reader, self.remote, self.moves) = (reader, remote, self.moves + 1);
    }
}

#[pymethods]
impl Reader {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    #[pyo3(signature = (path, *, preload=false, generation=None))]
    fn _open(
        this: &This<'_>,
        #[pyo3(from_py_with = convert::path)] path: PathBuf,
        preload: bool,
        #[pyo3(from_py_with = number)] generation: Option<u64>,
    ) -> PyResult<()> {
        let options = generation
            .into_iter()
            .fold(hidx::ReadOptions::new(), hidx::ReadOptions::generation)
            .preload(preload)
            .cancel_if(interrupt::is_wanted);
        let reader = interrupt::detached(this.py(), || options.open(&path).or_raise())?;
        let mut state = this.try_borrow_mut()?;
        (state.path, state.preload, state.generation) = (Some(path), preload, generation);
        state.move_to(Some(reader), None);
        let _dropped_after_the_borrow = state.store.take();
        drop(state);
        Ok(())
    }

    /// Open what is in `store` now, or the version that `_pin` gave.
    #[pyo3(signature = (store, *, preload=false, ranges=false, generation=None, pin=None))]
    fn _open_remote(
        this: &This<'_>,
        store: Bound<'_, PyAny>,
        preload: bool,
        ranges: bool,
        #[pyo3(from_py_with = number)] generation: Option<u64>,
        pin: Option<(Vec<u8>, bool)>,
    ) -> PyResult<()> {
        let options = generation
            .into_iter()
            .fold(Options::new(), Options::generation);
        let place = store::place(&store, options.preload(preload).ranges(ranges))?;
        let open = || pin.map_or_else(|| place.open(), |pin| place.open_pinned(pin));
        let remote = waiting(this.py(), open)?;
        let mut state = this.try_borrow_mut()?;
        (state.path, state.preload, state.ranges) = (Some(PathBuf::new()), preload, ranges);
        state.generation = generation;
        let _dropped_after_the_borrow = (state.remote.take(), state.store.replace(store.unbind()));
        state.move_to(None, Some(remote));
        drop(state);
        Ok(())
    }

    fn _store<'py>(this: &This<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let state = Self::opened(this)?;
        Ok(state.store.as_ref().map(|it| it.bind(this.py()).clone()))
    }

    fn _pin(this: &This<'_>) -> PyResult<(Vec<u8>, bool)> {
        Ok(Self::remote(this)?.ok_or_else(|| closed("Reader"))?.pin())
    }

    /// Return whether all shards can be at hand at once.
    fn _fits(this: &This<'_>) -> PyResult<bool> {
        Self::remote(this)?.map_or(Ok(true), |it| waiting(this.py(), || it.fits()))
    }

    fn _path(this: &This<'_>) -> PyResult<Option<PathBuf>> {
        Ok(Self::opened(this)?.path.clone())
    }

    /// Return `preload`, `ranges` and `generation`.
    fn _options(&self) -> (bool, bool, Option<u64>) {
        (self.preload, self.ranges, self.generation)
    }

    fn _generation(this: &This<'_>) -> PyResult<Option<u64>> {
        Self::with(
            this,
            |it| Ok(it.generation()),
            |it| waiting(this.py(), || it.generation()),
        )
    }

    fn _metadata(this: &This<'_>) -> PyResult<BTreeMap<String, String>> {
        Self::with(
            this,
            |reader| reader.metadata().or_raise(),
            |remote| waiting(this.py(), || remote.metadata()),
        )
    }

    /// Return the value of `key`, the first if it has several, or `default` if it is absent.
    #[pyo3(signature = (key, default=None))]
    fn get<'py>(
        this: &This<'py>,
        key: &Bound<'py, PyAny>,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        let bytes = &*convert::bytes(key)?;
        let find = |reader: &hidx::Reader| {
            let found = reader.find(bytes).or_raise()?;
            found.map(|value| to_bytes(this.py(), value)).transpose()
        };
        let value = Self::with(this, find, |remote| {
            let found = waiting(this.py(), || remote.get(bytes))?;
            found
                .map(|it| Value(&it).into_pyobject(this.py()))
                .transpose()
        })?;
        Ok(value.or(default))
    }

    /// Return a list of all values of `key` in their order, which is empty if it is absent.
    fn get_all<'py>(this: &This<'py>, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyList>> {
        let (bytes, py) = (&*convert::bytes(key)?, this.py());
        let find = |reader: &hidx::Reader| {
            let values = reader.get_all(bytes);
            values
                .map(|value| to_bytes(py, value.or_raise()?))
                .collect()
        };
        let values: Vec<_> = Self::with(this, find, |remote| {
            let values = waiting(py, || remote.get_all(bytes))?;
            values
                .iter()
                .map(|it| Value(it).into_pyobject(py))
                .collect()
        })?;
        PyList::new(py, values)
    }

    /// Look up a list or a column of keys. Absent and null keys give None or null.
    fn get_many<'py>(this: &This<'py>, keys: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        match Self::remote(this)? {
            Some(remote) => (remote.fetched())
                .map_or(Source::Remote(remote), Source::Reader)
                .get_many(keys),
            None => Source::Reader(Self::snapshot(this)?).get_many(keys),
        }
    }

    /// Move on to the newest commit or replacement. Return whether there was one.
    fn refresh(this: &This<'_>) -> PyResult<bool> {
        if let Some(mut remote) = Self::remote(this)? {
            let moves = this.try_borrow()?.moves;
            let moved = waiting(this.py(), || remote.refresh())?;
            // Another thread may have closed it meanwhile, or moved it further.
            let mut state = this.try_borrow_mut()?;
            if moved && state.moves == moves {
                state.move_to(None, Some(remote));
            }
            return Ok(moved);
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
                state.move_to(Some(reader), None);
                return Ok(true);
            }
        }
    }

    /// Return counts and sizes as a dict.
    fn stats<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyDict>> {
        let stats = Self::with(this, |it| Ok(it.stats()), |it| Ok(it.stats()))?;
        convert::stats(this.py(), stats)
    }

    /// Let go of the files. Iterators and lookups under way keep them until they end.
    fn close(this: &This<'_>) -> PyResult<()> {
        let mut state = this.try_borrow_mut()?;
        let _dropped_after_the_borrow = state.remote.take();
        state.move_to(None, None);
        drop(state);
        Ok(())
    }

    fn __getitem__<'py>(this: &This<'py>, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        Self::get(this, key, None)?.ok_or_else(|| convert::key_error(key))
    }

    fn __contains__(this: &This<'_>, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        let bytes = &*convert::bytes(key)?;
        Self::with(
            this,
            |reader| reader.contains_key(bytes).or_raise(),
            |remote| Ok(waiting(this.py(), || remote.get(bytes))?.is_some()),
        )
    }

    fn __len__(this: &This<'_>) -> PyResult<usize> {
        Self::with(
            this,
            |reader| Ok(reader.len() as usize),
            |remote| Ok(remote.len() as usize),
        )
    }

    fn __iter__<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyAny>> {
        Self::scan(this, false)
    }

    fn _items<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyAny>> {
        Self::scan(this, true)
    }
}

/// The argument `generation`.
pub fn number(given: &Bound<'_, PyAny>) -> PyResult<Option<u64>> {
    let refusal =
        |_| PyValueError::new_err("generation is one of the numbers that hidx.history gives");
    given.extract().map_err(refusal)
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

/// The [`Records`] of each shard in a store, with or without their values.
#[pyclass(module = "hidx._hidx")]
struct Shards(
    Box<dyn Iterator<Item = hidx::Result<hidx::Reader>> + Send + Sync>,
    bool,
);

#[pymethods]
impl Shards {
    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__(&mut self, py: Python<'_>) -> PyResult<Option<Records>> {
        let shard = waiting(py, || self.0.next().transpose())?;
        Ok(shard.map(|reader| Records::new(reader, self.1)))
    }
}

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
