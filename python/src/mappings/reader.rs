//! `hidx.Reader` and its iterator.

use std::collections::BTreeMap;

use hidx::Records as Iter;
use hidx::remote::Reader as Pinned;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use super::batch::Source;
use crate::jobs::shard::ShardPlan;
use crate::location;
use crate::runtime::convert::{self, Value};
use crate::runtime::error::{OrRaise, closed, not_open};
use crate::runtime::interrupt::waiting;

/// No borrow of this class lasts past a release of the GIL: long jobs work on a clone. So threads
/// never meet a borrow conflict, and a forked child inherits no held lock.
#[pyclass(subclass, mapping, module = "hidx._hidx")]
#[derive(Default)]
pub struct Reader {
    reader: Option<Pinned>,
    /// Its `hidx._store.Place`, once it is opened.
    place: Option<Py<PyAny>>,
    preload: bool,
    /// The one that was asked for.
    generation: Option<u64>,
    is_live: bool,
    /// How often `reader` was replaced.
    moves: u64,
}

type This<'py> = Bound<'py, Reader>;

impl Reader {
    #[inline]
    fn open(&self) -> PyResult<&Pinned> {
        let refusal =
            || (self.place.as_ref()).map_or_else(|| not_open("Reader"), |_| closed("Reader"));
        self.reader.as_ref().ok_or_else(refusal)
    }

    pub fn snapshot(this: &This<'_>) -> PyResult<Pinned> {
        this.try_borrow()?.open().cloned()
    }

    /// Runs a `job` that may have to wait.
    fn ask<R: Send>(
        this: &This<'_>,
        job: impl FnOnce(&Pinned) -> hidx::Result<R> + Send,
    ) -> PyResult<R> {
        let reader = Self::snapshot(this)?;
        waiting(this.py(), || job(&reader))
    }

    /// Gives `job` an index that is at hand, or else `fetched` all values of `key`. `job` must
    /// neither run Python code nor release the GIL.
    #[inline]
    fn look_up<R>(
        this: &This<'_>,
        key: &[u8],
        job: impl FnOnce(&hidx::Reader) -> PyResult<R>,
        fetched: impl FnOnce(Vec<Vec<u8>>) -> PyResult<R>,
    ) -> PyResult<R> {
        if let Some(reader) = this.try_borrow()?.open()?.at_hand() {
            return job(&reader);
        }
        fetched(Self::ask(this, |it| it.get_all(key))?)
    }

    fn move_to(this: &This<'_>, reader: Option<Pinned>) -> PyResult<()> {
        let mut state = this.try_borrow_mut()?;
        state.is_live = (reader.as_ref()).is_some_and(|it| it.stats().kind == hidx::Kind::Live);
        state.moves += 1;
        let _dropped_after_the_borrow = std::mem::replace(&mut state.reader, reader);
        drop(state);
        Ok(())
    }

    /// Makes it the reader of a `snapshot` of the live index at `place`.
    pub fn show(this: &This<'_>, place: Py<PyAny>, snapshot: hidx::Reader) -> PyResult<()> {
        let _dropped_after_the_borrow = this.try_borrow_mut()?.place.replace(place);
        Self::move_to(this, Some(hidx::parts::pinned(snapshot)))
    }

    fn scan(this: &This<'_>, with_values: bool) -> PyResult<Records> {
        let mut shards = Box::new(Self::snapshot(this)?.shards());
        let is_at_hand = this.try_borrow()?.open()?.at_hand().is_some();
        Ok(Records {
            snapshot: is_at_hand
                .then(|| next_of(this.py(), &mut shards))
                .transpose()?
                .flatten(),
            shards,
            with_values,
        })
    }
}

#[pymethods]
impl Reader {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs))]
    fn new(_args: &Bound<'_, PyAny>, _kwargs: Option<&Bound<'_, PyAny>>) -> Self {
        Self::default()
    }

    /// Open what is at `place` now, or the version that `_pin` gave.
    #[pyo3(signature = (place, preload=false, generation=None, pin=None))]
    fn _open(
        this: &This<'_>,
        place: Bound<'_, PyAny>,
        preload: bool,
        #[pyo3(from_py_with = convert::number)] generation: Option<u64>,
        pin: Option<&[u8]>,
    ) -> PyResult<()> {
        let (location, options) = (location::of(&place, None)?, hidx::ReadOptions::new());
        let options = generation
            .into_iter()
            .fold(options, hidx::ReadOptions::generation);
        let options = options
            .preload(preload)
            .cancel_if(crate::runtime::interrupt::is_wanted);
        let reader = waiting(this.py(), || match pin {
            Some(pin) => options.open_pinned(location, pin),
            None => options.open_at(location),
        })?;
        let mut state = this.try_borrow_mut()?;
        (state.preload, state.generation) = (preload, generation);
        let _dropped_after_the_borrow = state.place.replace(place.unbind());
        drop(state);
        Self::move_to(this, Some(reader))
    }

    /// Return the arguments that it was opened with.
    fn _origin(&self, py: Python<'_>) -> PyResult<(Py<PyAny>, bool, Option<u64>)> {
        let place = self.place.as_ref().ok_or_else(|| not_open("Reader"))?;
        Ok((place.clone_ref(py), self.preload, self.generation))
    }

    /// Return what opens this same version, unless it is live, and how keys go to its shards.
    fn _pin(this: &This<'_>) -> PyResult<(Option<Vec<u8>>, ShardPlan)> {
        Self::ask(this, |it| {
            Ok((it.pin(), hidx::parts::spread::plan(it)?.into()))
        })
    }

    /// Return whether all shards can be at hand at once.
    fn _fits(this: &This<'_>) -> PyResult<bool> {
        Self::ask(this, Pinned::fits)
    }

    fn _is_at_hand(&self) -> PyResult<bool> {
        Ok(self.open()?.at_hand().is_some())
    }

    fn _generation(this: &This<'_>) -> PyResult<Option<u64>> {
        Self::ask(this, Pinned::generation)
    }

    fn _metadata(this: &This<'_>) -> PyResult<BTreeMap<String, String>> {
        Self::ask(this, Pinned::metadata)
    }

    /// Return the value of `key`, the first if it has several, or `default` if it is absent.
    #[pyo3(signature = (key, default=None))]
    fn get<'py>(
        this: &This<'py>,
        key: &Bound<'py, PyAny>,
        default: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        let (key, py) = (&*convert::bytes(key)?, this.py());
        let find = |reader: &hidx::Reader| {
            let found = reader.find(key).or_raise()?;
            found.map(|value| to_bytes(py, value)).transpose()
        };
        let first = |all: Vec<Vec<u8>>| convert::value(py, all.first().map(Vec::as_slice));
        Ok(Self::look_up(this, key, find, first)?.or(default))
    }

    /// Return a list of all values of `key` in their order, which is empty if it is absent.
    fn get_all<'py>(this: &This<'py>, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyList>> {
        let (key, py) = (&*convert::bytes(key)?, this.py());
        let find = |reader: &hidx::Reader| {
            let values = reader.get_all(key);
            values
                .map(|value| to_bytes(py, value.or_raise()?))
                .collect()
        };
        let each = |all: Vec<Vec<u8>>| all.iter().map(|it| Value(it).into_pyobject(py)).collect();
        PyList::new(py, Self::look_up::<Vec<_>>(this, key, find, each)?)
    }

    /// Look up a list or a column of keys. Absent and null keys give None or null.
    fn get_many<'py>(this: &This<'py>, keys: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        Source::Reader(Self::snapshot(this)?).get_many(keys)
    }

    /// Move on to the newest commit or replacement. Return whether there was one.
    fn refresh(this: &This<'_>) -> PyResult<bool> {
        if let Self {
            reader: Some(reader),
            is_live: true,
            preload: false,
            ..
        } = &mut *this.try_borrow_mut()?
        {
            // This is short, and a clone would have to copy the tail at every new commit.
            return reader.refresh().or_raise();
        }
        let mut moved = false;
        loop {
            let (mut reader, moves) = (Self::snapshot(this)?, this.try_borrow()?.moves);
            if !waiting(this.py(), || reader.refresh())? {
                return Ok(moved);
            }
            moved = true;
            // Another thread may have closed it meanwhile, or moved it further.
            if this.try_borrow()?.moves == moves {
                return Self::move_to(this, Some(reader)).map(|()| true);
            }
        }
    }

    /// Return counts and sizes as a dict.
    fn stats<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyDict>> {
        let stats = this.try_borrow()?.open()?.stats();
        convert::stats(this.py(), stats)
    }

    /// Let go of the files. Iterators and lookups under way keep them until they end.
    fn close(this: &This<'_>) -> PyResult<()> {
        Self::move_to(this, None)
    }

    fn __getitem__<'py>(this: &This<'py>, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        Self::get(this, key, None)?.ok_or_else(|| convert::key_error(key))
    }

    fn __contains__(this: &This<'_>, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        let key = &*convert::bytes(key)?;
        Self::look_up(
            this,
            key,
            |it| it.contains_key(key).or_raise(),
            |all| Ok(!all.is_empty()),
        )
    }

    fn __len__(&self) -> PyResult<usize> {
        Ok(self.open()?.len() as usize)
    }

    fn __iter__(this: &This<'_>) -> PyResult<Records> {
        Self::scan(this, false)
    }

    fn _items(this: &This<'_>) -> PyResult<Records> {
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

type Shards = dyn Iterator<Item = hidx::Result<hidx::Reader>> + Send + Sync;

fn next_of(py: Python<'_>, shards: &mut Shards) -> PyResult<Option<Snapshot>> {
    let shard = waiting(py, || shards.next().transpose())?;
    Ok(shard.map(|it| Snapshot::new(it, |it| it.records())))
}

/// Streams the state that the reader had when iteration began.
#[pyclass(module = "hidx._hidx")]
struct Records {
    snapshot: Option<Snapshot>,
    shards: Box<Shards>,
    with_values: bool,
}

#[pymethods]
impl Records {
    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let convert = |(key, value): (&[u8], hidx::Value<'_>)| match self.with_values {
            true => convert::pair(py, key, value.read(&mut Vec::new()).or_raise()?),
            false => Value(key).into_pyobject(py),
        };
        loop {
            if let Some(snapshot) = &mut self.snapshot
                && let Some(item) = snapshot
                    .with_dependent_mut(|_, it| Some(it.next()?.or_raise().and_then(convert)))
            {
                return item.map(Some);
            }
            // First, so that two shards are never held at once.
            self.snapshot = None;
            // Threads may share an iterator, which they could not if it let go of the GIL at its end.
            if self.shards.size_hint().1 == Some(0) {
                return Ok(None);
            }
            self.snapshot = next_of(py, &mut self.shards)?;
        }
    }
}
