//! `hidx.Index`: the calls that a transaction does not have.

use std::time::Duration;

use hidx::parts::{filled_from, seeded_like};
use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::jobs::builder;
use crate::location;
use crate::mappings::map::Map;
use crate::mappings::opened::Opened;
use crate::mappings::session::{Save, Session};
use crate::mappings::target::Target;
use crate::runtime::error::{self, OrRaise};
use crate::runtime::{convert, exit, interrupt};

#[pyclass(frozen, subclass, mapping, extends = Map, module = "hidx._hidx")]
pub struct Index;

type This<'py> = Bound<'py, Index>;

impl Index {
    fn save(this: &This<'_>, save: Save) -> PyResult<Option<String>> {
        Map::write_long(this.as_super(), |session| {
            session.save(save)?;
            Ok(session.new_warning())
        })
    }
}

#[pymethods]
impl Index {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs))]
    fn new(
        _args: &Bound<'_, PyAny>,
        _kwargs: Option<&Bound<'_, PyAny>>,
    ) -> PyClassInitializer<Self> {
        PyClassInitializer::from(Map::default()).add_subclass(Self)
    }

    #[pyo3(signature = (
        path, *, create=true, capacity=None, seed=None, sync=true, wait=false, timeout=None,
        mode=0o666, truncate=false
    ))]
    #[expect(clippy::too_many_arguments, reason = "Python's keywords")]
    fn _open(
        this: &This<'_>,
        path: &Bound<'_, PyAny>,
        create: bool,
        capacity: Option<u64>,
        seed: Option<u64>,
        sync: bool,
        wait: bool,
        #[pyo3(from_py_with = convert::timeout)] timeout: Option<Duration>,
        mode: u32,
        truncate: bool,
    ) -> PyResult<()> {
        let options = hidx::Options::new()
            .create(create)
            .sync(sync)
            .wait(wait)
            .mode(mode)
            .truncate(truncate)
            .cancel_if(interrupt::is_wanted);
        let options = capacity.into_iter().fold(options, hidx::Options::capacity);
        let options = seed.into_iter().fold(options, hidx::Options::seed);
        let options = timeout.into_iter().fold(options, hidx::Options::timeout);
        let (py, mut dropped) = (this.py(), None);
        let path = convert::path(path)?;
        Map::open_once(this.as_super(), || {
            exit::watch_worker(py)?;
            let index = interrupt::detached(py, || options.open(&path).or_raise())?;
            dropped = index.dropped_commit().map(ToString::to_string);
            let (maps, session) = (index.maps().or_raise()?, Session::new(Target::Own(index)));
            let path = location::_label(path)?.into();
            Ok((Opened::new(py, session, None, path, timeout)?, maps))
        })?;
        dropped.map_or(Ok(()), |message| error::warn_that(py, message))
    }

    /// Why the last automatic rebuild or checkpoint failed, as an exception; None if it did not.
    #[getter]
    fn maintenance_error(this: &This<'_>) -> PyResult<Option<Py<PyBaseException>>> {
        let failure = Map::read(this.as_super(), |session, _| {
            Ok(session
                .target
                .index()?
                .maintenance_error()
                .map(error::exception))
        })?;
        Ok(failure.map(|failure| failure.into_value(this.py())))
    }

    /// Make all changes so far durable and visible to readers, as one step.
    fn commit(this: &This<'_>) -> PyResult<()> {
        error::warn(this.py(), Self::save(this, Save::Commit)?)
    }

    /// Commit, then rewrite the file without its garbage.
    fn compact(this: &This<'_>) -> PyResult<()> {
        let warning = interrupt::restarting(this.py(), || Self::save(this, Save::Compact))?;
        error::warn(this.py(), warning)
    }

    /// Whether a rebuild or a checkpoint is under way, or a rebuild due.
    #[getter]
    fn needs_maintenance(this: &This<'_>) -> PyResult<bool> {
        Map::read(this.as_super(), |session, _| {
            Ok(session.target.index()?.needs_maintenance())
        })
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
        let out = &location::of(out, filesystem)?;
        let options = &Map::read(this.as_super(), |it, _| {
            Ok(seeded_like(it.target.index()?, &options))
        })?;
        // Other threads wait only for the copying, and not for a store.
        let builder = interrupt::restarting(this.py(), || {
            let mut builder = Some(interrupt::waiting(this.py(), || options.create(out))?);
            // As a write, or it could publish half of a transaction.
            Map::write_long(this.as_super(), |it| {
                let builder = builder.take().expect("a write is made once");
                filled_from(it.target.index()?, options, builder).or_raise()
            })
        })?;
        let report = interrupt::waiting(this.py(), || builder.finish())?;
        convert::build_report(this.py(), report)
    }

    fn _is_open(this: &This<'_>) -> bool {
        let failure = Map::read(this.as_super(), |_, _| Ok(())).err();
        failure.is_none_or(|it| !error::is_unusable(this.py(), &it))
    }

    /// Commit and release the file. Closing again does nothing.
    fn close(this: &This<'_>) -> PyResult<()> {
        Map::close(this.as_super())
    }
}
