//! `hidx.Reader`.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::SystemTime;

use hidx::parts::clock::NEVER;
use hidx::parts::{InMap, get_quickly, select};
use hidx::remote::Reader as Pinned;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::batch::Source;
use super::records::{Records, to_bytes};
use crate::jobs::shard::ShardPlan;
use crate::location;
use crate::runtime::convert::{self, Value};
use crate::runtime::error::{OrRaise, closed, not_open};
use crate::runtime::interrupt::waiting;
use crate::types::lens::{self, Asked, Lens};

/// No borrow of this class lasts past a release of the GIL: long jobs work on a clone. So threads
/// never meet a borrow conflict, and a forked child inherits no held lock.
#[pyclass(subclass, mapping, module = "hidx._hidx")]
#[derive(Default)]
pub struct Reader {
    reader: Option<Pinned>,
    /// Its `hidx._store.Place`, once it is opened.
    place: Option<Py<PyAny>>,
    /// It is there once `place` is.
    lens: Option<Py<Lens>>,
    preload: bool,
    /// The one that was asked for.
    generation: Option<u64>,
    is_live: bool,
    /// How often `reader` was replaced.
    moves: u64,
}

type This<'py> = Bound<'py, Reader>;

#[inline(always)]
fn first_value<'py>(
    py: Python<'py>,
    reader: &hidx::Reader,
    key: &[u8],
) -> PyResult<Option<Bound<'py, PyAny>>> {
    // A slice stays in registers, where a `Value` would go through memory.
    if let Some(found) = get_quickly(reader, key) {
        return convert::value(py, found);
    }
    let found = reader.find(key).or_raise()?;
    found.map(|value| to_bytes(py, value)).transpose()
}

impl Reader {
    #[inline]
    fn open(&self) -> PyResult<&Pinned> {
        let refusal =
            || (self.place.as_ref()).map_or_else(|| not_open("Reader"), |_| closed("Reader"));
        self.reader.as_ref().ok_or_else(refusal)
    }

    /// The index, if it is at hand and its keys and values are not converted.
    #[inline(always)]
    fn on_bytes(&self) -> Option<Cow<'_, hidx::Reader>> {
        let lens = self.lens.as_ref()?.get();
        let is_plain = !lens.key.converts() && !lens.value.converts();
        self.reader.as_ref().filter(|_| is_plain)?.at_hand()
    }

    #[inline(never)]
    fn get_slowly<'py>(
        this: &This<'py>,
        key: &Bound<'py, PyAny>,
    ) -> PyResult<Option<Bound<'py, PyAny>>> {
        let (lens, py) = (Self::lens(this)?, this.py());
        let find = |reader: &hidx::Reader, key: &[u8]| first_value(py, reader, key);
        let first = |all: Vec<Vec<u8>>| convert::value(py, all.first().map(Vec::as_slice));
        let found = Self::look_up(this, (lens.get(), key), find, first)?;
        found.map(|it| lens.get().value.decode(it)).transpose()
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

    #[inline]
    fn lens(this: &This<'_>) -> PyResult<Py<Lens>> {
        let lens = this
            .try_borrow()?
            .lens
            .as_ref()
            .map(|it| it.clone_ref(this.py()));
        lens.ok_or_else(|| not_open("Reader"))
    }

    /// Gives `job` an index that is at hand, or else `fetched` all values of `key`. `job` must
    /// neither run Python code nor release the GIL.
    #[inline(always)]
    fn look_up<R>(
        this: &This<'_>,
        (lens, key): (&Lens, &Bound<'_, PyAny>),
        job: impl FnOnce(&hidx::Reader, &[u8]) -> PyResult<R>,
        fetched: impl FnOnce(Vec<Vec<u8>>) -> PyResult<R>,
    ) -> PyResult<R> {
        let key = lens.key.encode(key)?;
        let key = &*convert::bytes(&key)?;
        if let Some(reader) = this.try_borrow()?.open()?.at_hand() {
            return job(&reader, key);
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

    /// Makes it a `reader` of one map of the index at `place`.
    pub fn show(this: &This<'_>, place: Py<PyAny>, reader: Pinned, lens: Py<Lens>) -> PyResult<()> {
        let reader = select(reader, &lens.get().map).or_raise()?;
        let mut state = this.try_borrow_mut()?;
        let _dropped_after_the_move = (state.place.replace(place), state.lens.replace(lens));
        drop(state);
        Self::move_to(this, Some(reader))
    }

    /// Takes up the types that its map has after a refresh. Until then, its calls refuse them.
    fn follow_types(this: &This<'_>) -> PyResult<()> {
        let maps = Self::ask(this, Pinned::maps)?;
        match Self::lens(this)?.get().among(this.py(), &maps)? {
            Some(lens) => {
                let place = this.try_borrow()?._origin(this.py())?.0;
                Self::show(this, place, Self::snapshot(this)?, lens)
            }
            None => Ok(()),
        }
    }

    fn advance(this: &This<'_>) -> PyResult<bool> {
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

    fn scan(this: &This<'_>, with_values: bool) -> PyResult<Records> {
        Records::new(
            this.py(),
            &Self::snapshot(this)?,
            Self::lens(this)?,
            with_values,
        )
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
    #[pyo3(signature = (place, preload=false, generation=None, pin=None, asked=None))]
    fn _open(
        this: &This<'_>,
        place: Bound<'_, PyAny>,
        preload: bool,
        #[pyo3(from_py_with = convert::number)] generation: Option<u64>,
        pin: Option<&[u8]>,
        asked: Option<Asked>,
    ) -> PyResult<()> {
        let (location, options) = (location::of(&place, None)?, hidx::ReadOptions::new());
        let options = generation
            .into_iter()
            .fold(options, hidx::ReadOptions::generation);
        let options = options
            .preload(preload)
            .cancel_if(crate::runtime::interrupt::is_wanted);
        let (maps, reader) = waiting(this.py(), || {
            let reader = match pin {
                Some(pin) => options.open_pinned(location, pin)?,
                None => options.open_at(location)?,
            };
            Ok((reader.maps()?, reader))
        })?;
        let lens = Lens::of(this.py(), asked.unwrap_or_default(), &maps)?;
        Self::show(this, place.unbind(), reader, lens)?;
        let mut state = this.try_borrow_mut()?;
        (state.preload, state.generation) = (preload, generation);
        Ok(())
    }

    /// Read another map of the state that `parent` has.
    fn _open_beside(this: &This<'_>, parent: &This<'_>, asked: Asked) -> PyResult<()> {
        let (place, preload, generation) = parent.try_borrow()?._origin(this.py())?;
        let reader = Self::snapshot(parent)?;
        let lens = Lens::of(this.py(), asked, &reader.maps().or_raise()?)?;
        Self::show(this, place, reader, lens)?;
        let mut state = this.try_borrow_mut()?;
        (state.preload, state.generation) = (preload, generation);
        Ok(())
    }

    fn _lens(this: &This<'_>) -> PyResult<Py<Lens>> {
        Self::lens(this)
    }

    /// Return a dict that tells of each map of the index by its name, which is "" for the unnamed.
    fn maps<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyDict>> {
        lens::listed(this.py(), Self::ask(this, Pinned::maps)?)
    }

    /// Return when `key` expires, or None if it stays. Raise KeyError if it is absent.
    fn deadline(this: &This<'_>, key: &Bound<'_, PyAny>) -> PyResult<Option<SystemTime>> {
        let lens = Self::lens(this)?;
        let find =
            |it: &hidx::Reader, key: &[u8]| InMap(it, &lens.get().map).deadline(key).or_raise();
        let fetched = |all: Vec<_>| Ok(all.first().map(|_| NEVER));
        convert::deadline(key, Self::look_up(this, (lens.get(), key), find, fetched)?)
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
        // Under one borrow, as each costs two atomic instructions.
        if convert::is_lent(key)
            && let Some(reader) = this.try_borrow()?.on_bytes()
        {
            return Ok(first_value(this.py(), &reader, &convert::bytes(key)?)?.or(default));
        }
        Ok(Self::get_slowly(this, key)?.or(default))
    }

    /// Return a list of all values of `key` in their order, which is empty if it is absent.
    fn get_all<'py>(this: &This<'py>, key: &Bound<'py, PyAny>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let (lens, py) = (Self::lens(this)?, this.py());
        let find = |reader: &hidx::Reader, key: &[u8]| {
            let values = reader.get_all(key);
            values
                .map(|value| to_bytes(py, value.or_raise()?))
                .collect()
        };
        let each = |all: Vec<Vec<u8>>| all.iter().map(|it| Value(it).into_pyobject(py)).collect();
        let all: Vec<_> = Self::look_up(this, (lens.get(), key), find, each)?;
        all.into_iter()
            .map(|it| lens.get().value.decode(it))
            .collect()
    }

    /// Look up a list or a column of keys. Absent and null keys give None or null.
    fn get_many<'py>(this: &This<'py>, keys: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        Source::Reader(Self::snapshot(this)?).get_many(Self::lens(this)?.get(), keys)
    }

    /// Move on to the newest commit or replacement. Return whether there was one.
    fn refresh(this: &This<'_>) -> PyResult<bool> {
        let has_moved = Self::advance(this)?;
        if has_moved {
            Self::follow_types(this)?;
        }
        Ok(has_moved)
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
        if convert::is_lent(key)
            && let Some(reader) = this.try_borrow()?.on_bytes()
        {
            return reader.contains_key(convert::bytes(key)?).or_raise();
        }
        Self::look_up(
            this,
            (Self::lens(this)?.get(), key),
            |it, key| it.contains_key(key).or_raise(),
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
