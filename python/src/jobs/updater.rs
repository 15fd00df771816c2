//! `hidx.Updater` and `hidx.history`, and the native side of `hidx.update_table`.

use std::collections::BTreeMap;
use std::time::Duration;

use hidx::parts::spread;
use hidx::table::TableUpdater;
use hidx::{UpdateOptions, UpdateReport};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::columns::producer::Producer;
use crate::columns::rows;
use crate::columns::rows::Rows;
use crate::jobs::builder::{self, Sink, Target};
use crate::jobs::shard::{Keep, ShardPlan};
use crate::location;
use crate::runtime::error::OrRaise;
use crate::runtime::interrupt::waiting;
use crate::runtime::{convert, interrupt};
use crate::types::lens::{Asked, Lens};

/// Changes some keys of a frozen or sharded index, all or nothing. Nothing changes at `path` until
/// `finish`, or the end of a `with` block. `insert` replaces all values that a key had. With
/// `snapshot=True`, the index becomes equal to what is inserted.
#[pyclass(frozen, extends = Sink, module = "hidx")]
pub struct Updater;

type Metadata = BTreeMap<String, String>;
type Start = (Vec<u8>, ShardPlan);
type This<'py> = Bound<'py, Updater>;
type Report<'py> = PyResult<Bound<'py, PyDict>>;

impl Updater {
    fn start(
        py: Python<'_>,
        open: impl FnOnce() -> hidx::Result<hidx::Updater> + Send,
    ) -> PyResult<PyClassInitializer<Self>> {
        let updater = waiting(py, open)?;
        let lens = Lens::of(py, Asked::default(), &[hidx::parts::updated_map(&updater)])?;
        Ok(Sink::new(py, "Updater", Target::Update(updater.into()), lens).add_subclass(Self))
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

    fn end<'py>(
        this: &This<'py>,
        job: impl FnOnce(hidx::Updater) -> hidx::Result<UpdateReport> + Send,
    ) -> Report<'py> {
        let updater = Self::take(this)?;
        convert::update_report(this.py(), waiting(this.py(), || job(updater))?)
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
        path, *, snapshot=false, on_duplicate=None, metadata=None, keep=None, keep_for=None,
        wait=false, timeout=None, only_writer=false, memory=None, threads=None, filesystem=None
    ))]
    #[expect(clippy::too_many_arguments, reason = "Python's keywords")]
    fn new(
        path: &Bound<'_, PyAny>,
        snapshot: bool,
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
            .snapshot(snapshot)
            .wait(wait)
            .only_writer(only_writer);
        let Keep(keep, keep_for) = Keep::of(keep, keep_for)?;
        let options = keep.into_iter().fold(options, UpdateOptions::keep);
        let options = keep_for.into_iter().fold(options, UpdateOptions::keep_for);
        let options = timeout.into_iter().fold(options, UpdateOptions::timeout);
        let options = memory.into_iter().fold(options, UpdateOptions::memory);
        let location = location::of(path, filesystem)?;
        Self::start(path.py(), || options.open(location))
    }

    /// Remove a key with all its values, if it is there.
    fn remove(this: &This<'_>, key: &Bound<'_, PyAny>) -> PyResult<()> {
        let key = this.as_super().get().1.get().key.encode(key)?;
        let key = &*convert::bytes(&key)?;
        Self::with(this, |updater| updater.remove(key))
    }

    /// Remove a list or a column of keys, without nulls.
    fn remove_many(this: &This<'_>, keys: &Bound<'_, PyAny>) -> PyResult<()> {
        if let Rows::Objects(keys) = Rows::of(keys)? {
            return keys.iter().try_for_each(|key| Self::remove(this, key));
        }
        let keys = (this.as_super().get().1.get().key).column(rows::dense(keys, "keys")?, false)?;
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

    #[pyo3(signature = (error_type, /, *_rest))]
    fn __exit__(
        this: &This<'_>,
        error_type: &Bound<'_, PyAny>,
        _rest: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        (this.as_super().get()).leave(error_type, || Self::finish(this).map(drop))
    }

    fn _compact<'py>(this: &This<'py>) -> Report<'py> {
        Self::end(this, hidx::Updater::compact)
    }

    fn _restore<'py>(this: &This<'py>, generation: &Bound<'py, PyAny>) -> Report<'py> {
        let number = convert::number(generation)?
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
                interrupt::detached(py, || producer.in_stretches(|it| change(&mut updater, it)))?;
            }
        }
        convert::update_report(py, waiting(this.py(), || updater.finish())?)
    }

    // The rest is for Spark, whose tasks each write a share.

    #[staticmethod]
    fn _share<'py>(
        place: &Bound<'py, PyAny>,
        pin: Vec<u8>,
        snapshot: bool,
        on_duplicate: Option<&str>,
        threads: Option<usize>,
    ) -> PyResult<This<'py>> {
        let (py, options) = (
            place.py(),
            options(on_duplicate, None, threads)?.snapshot(snapshot),
        );
        let location = location::of(place, None)?;
        Bound::new(
            py,
            Self::start(py, || spread::share(&location, &pin, &options))?,
        )
    }

    /// Return what its shares start from and their plan, unless it is a single file; the metadata;
    /// and whether a key may have several values.
    fn _pin(this: &This<'_>) -> PyResult<(Option<Start>, Metadata, bool)> {
        Self::with(this, |updater| {
            let pin = spread::pin(updater).map(|(pin, plan)| (pin, plan.into()));
            let (metadata, has_several) = hidx::parts::remembered(updater);
            Ok((pin, metadata.clone(), has_several))
        })
    }

    fn _on_duplicate(this: &This<'_>, policy: &str) -> PyResult<()> {
        let policy = builder::policy(policy)?;
        Self::with(this, |updater| {
            hidx::parts::set_on_duplicate(updater, policy);
            Ok(())
        })
    }

    fn _take_rows(this: &This<'_>, key: Vec<String>, metadata: Metadata) -> PyResult<()> {
        let key = Vec::from_iter(key.iter().map(String::as_str));
        Self::with(this, |updater| {
            spread::take_rows(updater, &key, metadata.clone());
            Ok(())
        })
    }

    fn _finish_share(this: &This<'_>) -> PyResult<Vec<Vec<u8>>> {
        let updater = Self::take(this)?;
        waiting(this.py(), || spread::finish_share(updater))
    }

    fn _finish_shares<'py>(this: &This<'py>, receipts: Vec<Vec<u8>>) -> Report<'py> {
        Self::end(this, |updater| spread::finish_shares(updater, &receipts))
    }
}

fn options(
    on_duplicate: Option<&str>,
    metadata: Option<&Bound<'_, PyAny>>,
    threads: Option<usize>,
) -> PyResult<UpdateOptions> {
    let policy = on_duplicate.map(builder::policy).transpose()?;
    let options = policy.into_iter().fold(
        UpdateOptions::new().cancel_if(interrupt::is_wanted),
        UpdateOptions::on_duplicate,
    );
    let options = threads.into_iter().fold(options, UpdateOptions::threads);
    let entries = builder::entries(metadata)?.into_iter();
    Ok(entries.fold(options, |it, (name, value)| it.metadata(name, value)))
}

/// Return the generations that a sharded index has kept, from the oldest to the present one.
#[pyfunction]
#[pyo3(signature = (path, *, filesystem=None))]
pub fn history<'py>(
    path: &Bound<'py, PyAny>,
    filesystem: Option<&Bound<'py, PyAny>>,
) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let py = path.py();
    let location = location::of(path, filesystem)?;
    let all = waiting(py, || hidx::history(location))?;
    all.into_iter()
        .map(|it| convert::generation(py, it))
        .collect()
}
