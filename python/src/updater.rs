//! `hidx.Updater` and `hidx.history`, and the native side of `hidx.update_table`.

use std::collections::BTreeMap;
use std::time::Duration;

use hidx::remote::Options;
use hidx::table::TableUpdater;
use hidx::{UpdateOptions, UpdateReport};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::builder::{self, Sink, Target};
use crate::error::OrRaise;
use crate::exit;
use crate::producer::Producer;
use crate::rows::Rows;
use crate::store::{self, Location, waiting};
use crate::table_writing::in_stretches;
use crate::{convert, interrupt, reader, rows, shard};

/// Changes some keys of a frozen or sharded index, all or nothing. Nothing changes at `path` until
/// `finish`, or the end of a `with` block. `insert` replaces all values that a key had.
#[pyclass(frozen, extends = Sink, module = "hidx")]
pub struct Updater {
    is_remote: bool,
}

type Metadata = BTreeMap<String, String>;
type This<'py> = Bound<'py, Updater>;
type Report<'py> = PyResult<Bound<'py, PyDict>>;

impl Updater {
    /// With a `pin`, it is a share of that update.
    fn start(
        py: Python<'_>,
        location: Location<'_>,
        options: UpdateOptions,
        pin: Option<Vec<u8>>,
    ) -> PyResult<PyClassInitializer<Self>> {
        let (is_remote, options) = (
            matches!(location, Location::Store(_)),
            options.cancel_if(interrupt::is_wanted),
        );
        let updater = match location {
            Location::Local(path) => interrupt::detached(py, || {
                pin.map_or_else(
                    || options.open(&path),
                    |pin| options.open_share(&path, &pin),
                )
                .or_raise()
            })?,
            Location::Store(store) => {
                let place = store::place(&store, Options::new())?;
                waiting(py, || {
                    pin.map_or_else(
                        || place.update(&options),
                        |pin| place.update_share(pin, &options),
                    )
                })?
            }
        };
        Ok(Sink::of(py, updater).add_subclass(Self { is_remote }))
    }

    fn with<R: Send>(
        this: &This<'_>,
        mut job: impl FnMut(&mut hidx::Updater) -> hidx::Result<R> + Send,
    ) -> PyResult<R> {
        (this.as_super().get().0).with(this.py(), |target| job(inner(target)).or_raise())
    }

    /// Closes it.
    fn take(this: &This<'_>) -> PyResult<hidx::Updater> {
        match this.as_super().get().0.take(this.py())? {
            Target::Update(updater) => Ok(*updater),
            _ => unreachable!("`start` made this target"),
        }
    }

    fn run<R: Send>(this: &This<'_>, job: impl FnOnce() -> hidx::Result<R> + Send) -> PyResult<R> {
        match this.get().is_remote {
            true => waiting(this.py(), job),
            false => interrupt::detached(this.py(), || job().or_raise()),
        }
    }

    fn end<'py>(
        this: &This<'py>,
        job: impl FnOnce(hidx::Updater) -> hidx::Result<UpdateReport> + Send,
    ) -> Report<'py> {
        let updater = Self::take(this)?;
        convert::update_report(this.py(), Self::run(this, || job(updater))?)
    }
}

fn inner(target: &mut Target) -> &mut hidx::Updater {
    match target {
        Target::Update(updater) => updater,
        _ => unreachable!("`start` made this target"),
    }
}

#[pymethods]
impl Updater {
    #[new]
    #[pyo3(signature = (
        path, *, on_duplicate=None, metadata=None, keep=None, keep_for=None, wait=false,
        timeout=None, only_writer=false, memory=None, threads=None, filesystem=None
    ))]
    #[expect(clippy::too_many_arguments, reason = "Python's keywords")]
    fn new(
        path: &Bound<'_, PyAny>,
        on_duplicate: Option<&str>,
        metadata: Option<&Bound<'_, PyAny>>,
        keep: Option<&Bound<'_, PyAny>>,
        keep_for: Option<&Bound<'_, PyAny>>,
        wait: bool,
        #[pyo3(from_py_with = convert::timeout)] timeout: Option<Duration>,
        only_writer: bool,
        memory: Option<usize>,
        threads: Option<usize>,
        filesystem: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<PyClassInitializer<Self>> {
        let options = options(on_duplicate, metadata, threads)?
            .wait(wait)
            .only_writer(only_writer);
        let options = shard::generations(keep)?
            .into_iter()
            .fold(options, UpdateOptions::keep);
        let keep_for = keep_for.map(duration).transpose()?;
        let options = keep_for.into_iter().fold(options, UpdateOptions::keep_for);
        let options = timeout.into_iter().fold(options, UpdateOptions::timeout);
        let options = memory.into_iter().fold(options, UpdateOptions::memory);
        Self::start(path.py(), Location::of(path, filesystem)?, options, None)
    }

    /// Remove a key with all its values, if it is there.
    fn remove(this: &This<'_>, key: &Bound<'_, PyAny>) -> PyResult<()> {
        let key = &*convert::bytes(key)?;
        Self::with(this, |updater| updater.remove(key))
    }

    /// Remove a list or a column of keys, without nulls.
    fn remove_many(this: &This<'_>, keys: &Bound<'_, PyAny>) -> PyResult<()> {
        if let Rows::Objects(keys) = Rows::of(keys)? {
            return keys.iter().try_for_each(|key| Self::remove(this, key));
        }
        let keys = rows::dense(keys, "keys")?;
        let remove = |target: &mut Target, key| inner(target).remove(key).or_raise();
        (this.as_super().get()).add_each(this.py(), (keys.iter().flatten(), keys.len()), remove)
    }

    /// Publish the changes and return the report.
    fn finish<'py>(this: &This<'py>) -> Report<'py> {
        Self::end(this, hidx::Updater::finish)
    }

    fn __enter__(this: This<'_>) -> This<'_> {
        this
    }

    #[pyo3(signature = (error_type, _error, _traceback, /))]
    fn __exit__(
        this: &This<'_>,
        error_type: &Bound<'_, PyAny>,
        _error: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        (this.as_super().get()).leave(error_type, || Self::finish(this).map(drop))
    }

    fn _compact<'py>(this: &This<'py>) -> Report<'py> {
        Self::end(this, hidx::Updater::compact)
    }

    fn _restore<'py>(this: &This<'py>, generation: &Bound<'py, PyAny>) -> Report<'py> {
        let number = reader::number(generation)?
            .ok_or_else(|| PyValueError::new_err("name a generation"))?;
        Self::end(this, |updater| updater.restore(number))
    }

    /// Upsert and delete the rows of these Arrow streams, and finish.
    fn _change_table<'py>(
        this: &This<'py>,
        upserts: &Bound<'py, PyAny>,
        deletes: &Bound<'py, PyAny>,
    ) -> Report<'py> {
        let (py, mut updater) = (this.py(), TableUpdater::new(Self::take(this)?).or_raise()?);
        for (parts, change) in [
            (upserts, TableUpdater::upsert as fn(&mut _, &_) -> _),
            (deletes, TableUpdater::delete),
        ] {
            for part in parts.try_iter()? {
                let mut producer = Producer::open(&part?)?;
                interrupt::detached(py, || {
                    in_stretches(&mut producer, |it| change(&mut updater, it))
                })?;
            }
        }
        convert::update_report(py, Self::run(this, || updater.finish())?)
    }

    // The rest is for Spark, whose tasks each write a share.

    #[staticmethod]
    fn _share<'py>(
        place: &Bound<'py, PyAny>,
        pin: Vec<u8>,
        on_duplicate: Option<&str>,
        threads: Option<usize>,
    ) -> PyResult<This<'py>> {
        let (py, options) = (place.py(), options(on_duplicate, None, threads)?);
        Bound::new(
            py,
            Self::start(py, Location::of(place, None)?, options, Some(pin))?,
        )
    }

    /// Return the manifest, unless it is a single file, and the metadata.
    fn _pin(this: &This<'_>) -> PyResult<(Option<Vec<u8>>, Metadata)> {
        Self::with(this, |updater| {
            Ok((updater.pin(), updater.metadata().clone()))
        })
    }

    fn _take_rows(this: &This<'_>, key: Vec<String>, metadata: Metadata) -> PyResult<()> {
        Self::with(this, |updater| {
            updater.take_rows(&Vec::from_iter(key.iter().map(String::as_str)));
            updater.set_metadata(metadata.clone());
            Ok(())
        })
    }

    fn _finish_share(this: &This<'_>) -> PyResult<Vec<Vec<u8>>> {
        let updater = Self::take(this)?;
        Self::run(this, || updater.finish_share())
    }

    fn _finish_shares<'py>(this: &This<'py>, receipts: Vec<Vec<u8>>) -> Report<'py> {
        Self::end(this, |updater| updater.finish_shares(&receipts))
    }
}

fn options(
    on_duplicate: Option<&str>,
    metadata: Option<&Bound<'_, PyAny>>,
    threads: Option<usize>,
) -> PyResult<UpdateOptions> {
    let policy = on_duplicate.map(builder::policy).transpose()?;
    let options = policy
        .into_iter()
        .fold(UpdateOptions::new(), UpdateOptions::on_duplicate);
    let options = threads.into_iter().fold(options, UpdateOptions::threads);
    let entries = builder::entries(metadata)?.into_iter();
    Ok(entries.fold(options, |it, (name, value)| it.metadata(name, value)))
}

/// The argument `keep_for`.
fn duration(given: &Bound<'_, PyAny>) -> PyResult<Duration> {
    let seconds = given
        .call_method0("total_seconds")
        .unwrap_or_else(|_| given.clone());
    let seconds = seconds.extract::<f64>().ok().filter(|&it| it >= 0.0);
    let refusal =
        || PyValueError::new_err("keep_for is a timedelta or a number of seconds, from 0 on");
    Ok(Duration::try_from_secs_f64(seconds.ok_or_else(refusal)?).unwrap_or(Duration::MAX))
}

/// Return the generations that a sharded index has kept, from the oldest to the present one.
#[pyfunction]
#[pyo3(signature = (path, *, filesystem=None))]
pub fn history<'py>(
    path: &Bound<'py, PyAny>,
    filesystem: Option<&Bound<'py, PyAny>>,
) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let py = path.py();
    let all = match Location::of(path, filesystem)? {
        Location::Local(path) => exit::detach(py, || hidx::history(path)).or_raise()?,
        Location::Store(store) => {
            let place = store::place(&store, Options::new())?;
            waiting(py, || place.history())?
        }
    };
    all.into_iter()
        .map(|it| convert::generation(py, it))
        .collect()
}
