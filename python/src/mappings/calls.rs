//! The calls of a mapping, which the writers, their maps and their transactions share.

use std::path::Path;
use std::time::{Duration, SystemTime};

use hidx::parts::clock::{self, NEVER};
use hidx::parts::{Change, InMap, Selector, is_plain, pinned};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

use crate::mappings::batch::{Source, Values};
use crate::mappings::map::{Map, This};
use crate::mappings::reader::Reader;
use crate::mappings::session::{Session, not_open, seen};
use crate::mappings::target::Target;
use crate::runtime::convert;
use crate::runtime::error::{self, OrRaise};
use crate::runtime::interrupt;
use crate::types::lens::{self, Asked, Lens};

type Object<'py> = Bound<'py, PyAny>;

/// Runs `job` on the bytes of a key.
#[inline(always)]
fn with_key<R>(
    this: &This<'_>,
    key: &Object<'_>,
    job: impl FnOnce(&Lens, &[u8]) -> PyResult<R>,
) -> PyResult<R> {
    let lens = Map::lens(this)?;
    job(lens, &convert::bytes(&*lens.key.encode(key)?)?)
}

/// A key's value, as `bytes`.
#[inline(always)]
fn fetch<'py>(this: &This<'py>, map: &Selector, key: &[u8]) -> PyResult<Option<Object<'py>>> {
    let py = this.py();
    if let Some(store) = Map::store(this)? {
        return convert::value(py, InMap(store, map).held(key).or_raise()?.as_deref());
    }
    let (opened, number) = Map::reach(this)?;
    let at_once = opened.handle.if_free(|session| {
        convert::value(
            py,
            seen!(session, number, |it| InMap(it, map).get(key)).or_raise()?,
        )
    });
    at_once.unwrap_or_else(|_| {
        let copy = opened.handle.detached(py, |session| {
            let found = seen!(session, number, |it| InMap(it, map).get(key));
            Ok(found.or_raise()?.map(Vec::from))
        })?;
        convert::value(py, copy.as_deref())
    })
}

/// Removes a key and gives its value. One that cannot be decoded stays.
fn take<'py>(this: &This<'py>, lens: &Lens, key: &[u8]) -> PyResult<Option<Object<'py>>> {
    if !lens.value.converts() {
        let value = Map::write(this, |session| session.pop(&lens.map, key))?;
        return convert::value(this.py(), value.as_deref());
    }
    while let Some(old) = fetch(this, &lens.map, key)? {
        let value = lens.value.decode(old.clone())?;
        if Map::_swap(this, key, Some(old.extract()?), None, None)? {
            return Ok(Some(value));
        }
    }
    Ok(None)
}

/// A key's deadline, if it is there.
fn find(this: &This<'_>, map: &Selector, key: &[u8]) -> PyResult<Option<u64>> {
    match Map::store(this)? {
        Some(store) => InMap(store, map).shared_deadline(key).or_raise(),
        None => Map::read(this, |session, number| {
            seen!(session, number, |it| InMap(it, map).deadline(key)).or_raise()
        }),
    }
}

#[inline]
fn after(ttl: Option<Duration>) -> u64 {
    ttl.map_or(NEVER, clock::deadline_after)
}

#[pymethods]
impl Map {
    #[new]
    fn new(parent: &This<'_>, lens: Py<Lens>) -> PyResult<Self> {
        Self::beside(parent, lens)
    }

    /// Return the value of `key`, or `default` if it is absent.
    #[pyo3(signature = (key, default=None))]
    fn get<'py>(
        this: &This<'py>,
        key: &Object<'py>,
        default: Option<Object<'py>>,
    ) -> PyResult<Option<Object<'py>>> {
        let found = with_key(this, key, |lens, key| fetch(this, &lens.map, key))?;
        found.map_or(Ok(default), |it| {
            Self::lens(this)?.value.decode(it).map(Some)
        })
    }

    /// Look up a list or a column of keys. Absent and null keys give None or null.
    fn get_many<'py>(this: &This<'py>, keys: &Object<'py>) -> PyResult<Object<'py>> {
        let source = match Self::store(this)? {
            Some(store) => Source::Reader(pinned(store.try_snapshot().or_raise()?)),
            None => Self::reach(this).map(|(it, number)| Source::Index(&it.handle, number))?,
        };
        source.get_many(Self::lens(this)?, keys)
    }

    /// Store a value. With `ttl`, in seconds or as a timedelta, it expires after that time.
    #[pyo3(signature = (key, value, ttl=None))]
    fn set(
        this: &This<'_>,
        key: &Object<'_>,
        value: &Object<'_>,
        #[pyo3(from_py_with = convert::ttl)] ttl: Option<Duration>,
    ) -> PyResult<()> {
        with_key(this, key, |lens, key| {
            let value = lens.value.encode(value)?;
            let value = convert::bytes(&value)?;
            Self::write(this, |it| it.insert(&lens.map, key, &value, after(ttl)))
        })
    }

    /// Have `key` expire after `ttl` from now, or with None never. Return whether it is there.
    fn set_ttl(
        this: &This<'_>,
        key: &Object<'_>,
        #[pyo3(from_py_with = convert::ttl)] ttl: Option<Duration>,
    ) -> PyResult<bool> {
        with_key(this, key, |Lens { map, .. }, key| {
            Self::write(this, |session| {
                let value = session.old(map, key)?.map(|it| it.0.to_vec());
                let moved = value.map(|value| session.insert(map, key, &value, after(ttl)));
                Ok(moved.transpose()?.is_some())
            })
        })
    }

    /// Return when `key` expires, or None if it stays. Raise KeyError if it is absent.
    fn deadline(this: &This<'_>, key: &Object<'_>) -> PyResult<Option<SystemTime>> {
        convert::deadline(
            key,
            with_key(this, key, |lens, key| find(this, &lens.map, key))?,
        )
    }

    /// Remove the expired keys of all maps now, and return how many. Writes would get to them.
    fn remove_expired(this: &This<'_>) -> PyResult<u64> {
        let (now, mut total) = (clock::now(), 0);
        loop {
            let (removed, is_done) = Self::write_long(this, |it| it.target.sweep(now))?;
            total += removed;
            if is_done {
                return Ok(total);
            }
            this.py().check_signals()?;
        }
    }

    /// Return a dict that tells of each map of the index by its name, which is "" for the unnamed.
    fn maps<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyDict>> {
        lens::listed(this.py(), Self::all_maps(this)?)
    }

    /// Remove a named map with all its entries, and return whether it was there.
    fn remove_map(this: &This<'_>, name: &str) -> PyResult<bool> {
        let map = &Selector::new(name, [""; 2]);
        Self::write(this, |it| it.change_map(map, Change::Remove))
    }

    /// Give a map another name.
    fn rename_map(this: &This<'_>, name: &str, new_name: &str) -> PyResult<()> {
        let map = &Selector::new(name, [""; 2]);
        Self::write(this, |it| {
            it.change_map(map, Change::Rename(new_name)).map(drop)
        })
    }

    /// Undo all changes since the last commit.
    fn rollback(this: &This<'_>) -> PyResult<()> {
        Self::write_long(this, Session::rollback)
    }

    /// Return counts and sizes as a dict, of all maps together.
    fn stats<'py>(this: &This<'py>) -> PyResult<Bound<'py, PyDict>> {
        let stats = match Self::store(this)? {
            Some(store) => store.try_snapshot().or_raise()?.stats(),
            None => Self::read(this, |session, number| {
                Ok(seen!(session, number, |it| it.stats()))
            })?,
        };
        convert::stats(this.py(), stats)
    }

    fn __getitem__<'py>(this: &This<'py>, key: &Object<'py>) -> PyResult<Object<'py>> {
        Self::get(this, key, None)?.ok_or_else(|| convert::key_error(key))
    }

    fn __setitem__(this: &This<'_>, key: &Object<'_>, value: &Object<'_>) -> PyResult<()> {
        Self::set(this, key, value, None)
    }

    fn __delitem__(this: &This<'_>, key: &Object<'_>) -> PyResult<()> {
        let removed = with_key(this, key, |lens, key| {
            Self::write(this, |session| session.remove(&lens.map, key))
        })?;
        removed.then_some(()).ok_or_else(|| convert::key_error(key))
    }

    fn __contains__(this: &This<'_>, key: &Object<'_>) -> PyResult<bool> {
        with_key(this, key, |lens, key| {
            Ok(find(this, &lens.map, key)?.is_some())
        })
    }

    fn __len__(this: &This<'_>) -> PyResult<usize> {
        let map = &Self::lens(this)?.map;
        let len = match Self::store(this)? {
            Some(store) => InMap(store, map).shared_count().or_raise(),
            None => Self::read(this, |session, number| {
                seen!(session, number, |it| InMap(it, map).count()).or_raise()
            }),
        };
        Ok(len? as usize)
    }

    fn _path<'a>(this: &'a This<'_>) -> PyResult<&'a Path> {
        Ok(&Self::opened(this)?.queue.path)
    }

    fn _lens(this: &This<'_>) -> PyResult<Py<Lens>> {
        Ok(Self::lens_object(this)?.clone_ref(this.py()))
    }

    /// Makes the map, or changes its types if it `retypes`. One that is as asked takes no turn.
    #[pyo3(signature = (asked, retypes=false))]
    fn _open_map(this: &This<'_>, asked: Asked, retypes: bool) -> PyResult<Py<Lens>> {
        let maps = Self::all_maps(this)?;
        let is_ready = !retypes && asked.is_met_by(&maps);
        let lens = Lens::of(this.py(), asked, &maps)?;
        let change = || {
            if retypes {
                Change::Retype
            } else {
                Change::Create
            }
        };
        if !is_ready {
            Self::write(this, |it| it.change_map(&lens.get().map, change()))?;
        }
        Ok(lens)
    }

    /// The same without a change, so that the map may be missing.
    fn _lens_for(this: &This<'_>, asked: Asked) -> PyResult<Py<Lens>> {
        Lens::of(this.py(), asked, &Self::all_maps(this)?)
    }

    /// Bound this map to so many bytes, or with None take its bound away.
    fn _bound(this: &This<'_>, max_bytes: Option<u64>) -> PyResult<()> {
        let map = &Self::lens(this)?.map;
        Self::write_long(this, |it| {
            it.change_map(map, Change::Bound(max_bytes)).map(drop)
        })
    }

    /// Has `reader` show what this call on a `SharedIndex` is to see.
    fn _snapshot(this: &This<'_>, reader: &Bound<'_, Reader>, place: Py<PyAny>) -> PyResult<()> {
        let snapshot = match Self::store(this)? {
            Some(store) => store.try_snapshot().or_raise()?,
            None => Self::read(this, |session, _| match &session.target {
                Target::Turn(all) => all.snapshot().ok_or_else(not_open),
                _ => Err(not_open()),
            })?,
        };
        let lens = Self::lens(this)?.among(this.py(), &snapshot.maps().or_raise()?)?;
        Reader::show(
            reader,
            place,
            pinned(snapshot),
            lens.map_or_else(|| Self::_lens(this), Ok)?,
        )
    }

    /// The key that `_popitem` would take.
    fn _next_key<'py>(this: &This<'py>) -> PyResult<Object<'py>> {
        let lens = Self::lens(this)?;
        lens.key
            .read(this.py(), &Self::write(this, |it| it.next_key(&lens.map))?)
    }

    fn _popitem<'py>(this: &This<'py>) -> PyResult<Object<'py>> {
        let (py, lens) = (this.py(), Self::lens(this)?);
        loop {
            // Another writer may be quicker, or it may expire.
            let stored = Self::write(this, |session| session.next_key(&lens.map))?;
            let key = lens.key.read(py, &stored)?;
            if let Some(value) = take(this, lens, &stored)? {
                return (key, value).into_bound_py_any(py);
            }
        }
    }

    fn _pop<'py>(this: &This<'py>, key: &Object<'_>) -> PyResult<Object<'py>> {
        with_key(this, key, |lens, key| take(this, lens, key))?
            .ok_or_else(|| convert::key_error(key))
    }

    fn _clear(this: &This<'_>) -> PyResult<()> {
        let map = &Self::lens(this)?.map;
        interrupt::restarting(this.py(), || {
            Self::write_long(this, |session| {
                let index = session.target.index()?;
                if !is_plain(index) {
                    return session.change_map(map, Change::Clear).map(drop);
                }
                let keys = Values::of_keys(InMap(index, map).keys())?;
                let mut keys = keys.iter().flatten();
                keys.try_for_each(|key| session.remove(map, key).map(drop))
            })
        })
    }

    /// Stores `default` unless the key is there, and returns its value, in one step.
    fn _setdefault<'py>(
        this: &This<'py>,
        key: &Object<'_>,
        default: &Object<'_>,
    ) -> PyResult<Object<'py>> {
        with_key(this, key, |lens, key| {
            // A default that is not needed may be of any type.
            let default =
                (lens.value.encode(default)).and_then(|it| Ok(convert::bytes(&it)?.into_owned()));
            let usable = default.as_deref().ok();
            let found = Self::write(this, |session| {
                let found = session.old(&lens.map, key)?.map(|it| it.0.to_vec());
                if let (None, Some(default)) = (&found, usable) {
                    session.insert(&lens.map, key, default, NEVER)?;
                }
                Ok(found)
            })?;
            lens.value.read(this.py(), &found.map_or(default, Ok)?)
        })
    }

    /// Changes a key's bytes from `old` to `new`, where None stands for absent, and returns whether
    /// it found `old`. A key that is there keeps its deadline.
    #[pyo3(signature = (key, old, new, ttl=None))]
    fn _swap(
        this: &This<'_>,
        key: &[u8],
        old: Option<&[u8]>,
        new: Option<&[u8]>,
        #[pyo3(from_py_with = convert::ttl)] ttl: Option<Duration>,
    ) -> PyResult<bool> {
        let map = &Self::lens(this)?.map;
        Self::write(this, |session| {
            let found = session.old(map, key)?;
            let deadline = found.map_or_else(|| after(ttl), |it| it.1);
            match new {
                _ if found.map(|it| it.0) != old => Ok(false),
                Some(new) => session.insert(map, key, new, deadline).map(|()| true),
                None => session.remove(map, key).map(|_| true),
            }
        })
    }

    /// Copies the keys' bytes, so that the caller may change the index while it goes over them.
    /// The number is for `_still_has`.
    fn _keys<'py>(this: &This<'py>) -> PyResult<(Bound<'py, PyList>, u64)> {
        let map = &Self::lens(this)?.map;
        let (keys, removals) = interrupt::restarting(this.py(), || {
            let (opened, number) = Self::reach(this)?;
            opened.handle.detached(this.py(), |session| {
                let keys = seen!(session, number, |it| Values::of_keys(InMap(it, map).keys()))?;
                Ok((keys, session.removals))
            })
        })?;
        Ok((keys.to_list(this.py())?, removals))
    }

    /// Whether a key from `_keys` is still there. An index that cannot tell leaves the copy as is.
    fn _still_has(this: &This<'_>, removals: u64, key: &[u8]) -> PyResult<bool> {
        let map = &Self::lens(this)?.map;
        let answer = Self::read(this, |session, number| {
            if session.removals == removals && is_plain(session.target.index()?) {
                return Ok(Ok(true));
            }
            Ok(seen!(session, number, |it| InMap(it, map).deadline(key)).map(|it| it.is_some()))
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
