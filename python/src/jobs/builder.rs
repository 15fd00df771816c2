//! `hidx.Builder` and `hidx.ShardBuilder`, and the base class that takes their records.

use std::time::Instant;

use hidx::{BuildOptions, OnDuplicate};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyMapping};

use crate::columns::rows;
use crate::jobs::shard::{Keep, ShardPlan};
use crate::location;
use crate::runtime::error::OrRaise;
use crate::runtime::handle::{Handle, Writer};
use crate::runtime::interrupt::{self, waiting};
use crate::runtime::{convert, gil};
use crate::types::lens::{Asked, Lens};

pub enum Target {
    Whole(hidx::Builder),
    Shard(Box<hidx::ShardBuilder>),
    Update(Box<hidx::Updater>),
}

impl Target {
    fn insert(&mut self, key: &[u8], value: &[u8]) -> PyResult<()> {
        match self {
            Self::Whole(builder) => builder.insert(key, value).or_raise(),
            Self::Shard(builder) => builder.insert(key, value).or_raise(),
            Self::Update(updater) => updater.insert(key, value).or_raise(),
        }
    }
}

impl Writer for Target {
    fn close(self) -> hidx::Result<()> {
        Ok(())
    }
}

#[pyclass(frozen, subclass, module = "hidx._hidx", name = "_Sink")]
pub struct Sink(pub Handle<Target>, pub Py<Lens>);

impl Sink {
    pub fn new(
        py: Python<'_>,
        name: &'static str,
        target: Target,
        lens: Py<Lens>,
    ) -> PyClassInitializer<Self> {
        Self(Handle::new(py, name, target), lens).into()
    }

    /// Has `add` take so many records, without the GIL.
    pub fn add_each<R: Send>(
        &self,
        py: Python<'_>,
        (mut records, mut left): (impl Iterator<Item = R> + Send, usize),
        add: impl Fn(&mut Target, R) -> PyResult<()> + Sync,
    ) -> PyResult<()> {
        while left > 0 {
            py.check_signals()?;
            self.0.detached(py, |target| {
                let start = Instant::now();
                // Signal handlers can run only between two of these stretches.
                while left > 0 && start.elapsed() < interrupt::PATIENCE {
                    (records.by_ref().take(256)).try_for_each(|record| add(target, record))?;
                    left = left.saturating_sub(256);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// The end of a `with` block, which calls `finish` unless it has failed or done so itself.
    pub fn leave(
        &self,
        error_type: &Bound<'_, PyAny>,
        finish: impl FnOnce() -> PyResult<()>,
    ) -> PyResult<()> {
        if error_type.is_none() && self.0.with(error_type.py(), |_| Ok(())).is_ok() {
            finish()?;
        }
        self.discard(error_type.py());
        Ok(())
    }
}

#[pymethods]
impl Sink {
    /// Add one record.
    fn insert(&self, key: &Bound<'_, PyAny>, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let (key, value) = (
            self.1.get().key.encode(key)?,
            self.1.get().value.encode(value)?,
        );
        let (py, key, value) = (key.py(), convert::bytes(&key)?, convert::bytes(&value)?);
        self.0.with(py, |target| target.insert(&key, &value))
    }

    /// Add the records of a mapping or of an iterable of (key, value) pairs.
    fn update(&self, records: &Bound<'_, PyAny>) -> PyResult<()> {
        gil::shield();
        let items = records.getattr_opt("items")?.map(|items| items.call0());
        for pair in items.transpose()?.as_ref().unwrap_or(records).try_iter()? {
            let [key, value]: [Bound<PyAny>; 2] = pair?.extract()?;
            self.insert(&key, &value)?;
            records.py().check_signals()?;
        }
        Ok(())
    }

    /// Add records from two columns of one length, without nulls.
    fn insert_many(&self, keys: &Bound<'_, PyAny>, values: &Bound<'_, PyAny>) -> PyResult<()> {
        let py = keys.py();
        let keys = self.1.get().key.column(rows::dense(keys, "keys")?, false)?;
        let values = self
            .1
            .get()
            .value
            .column(rows::dense(values, "values")?, false)?;
        if keys.len() != values.len() {
            let message = format!("{} keys but {} values", keys.len(), values.len());
            return Err(PyValueError::new_err(message));
        }
        let records = keys.iter().flatten().zip(values.iter().flatten());
        self.add_each(py, (records, keys.len()), |target, (key, value)| {
            target.insert(key, value)
        })
    }

    /// Give up, and remove its temporary files.
    fn discard(&self, py: Python<'_>) {
        if let Ok(target) = self.0.take(py) {
            gil::detach(py, || drop(target));
        }
    }
}

/// Writes a frozen index. Nothing appears at `path` until `finish`, or the end of a `with` block.
#[pyclass(frozen, extends = Sink, module = "hidx")]
pub struct Builder;

#[pymethods]
impl Builder {
    #[new]
    #[pyo3(signature = (
        path, *, shards=None, on_duplicate="last", seed=None, memory=None, threads=None, force=false,
        compress=false, metadata=None, keep=None, keep_for=None, filesystem=None, key_type=None,
        value_type=None
    ))]
    #[expect(clippy::too_many_arguments, reason = "Python's keywords")]
    fn new(
        py: Python<'_>,
        path: &Bound<'_, PyAny>,
        shards: Option<u32>,
        on_duplicate: &str,
        seed: Option<u64>,
        memory: Option<usize>,
        threads: Option<usize>,
        force: bool,
        compress: bool,
        metadata: Option<&Bound<'_, PyAny>>,
        keep: Option<&Bound<'_, PyAny>>,
        keep_for: Option<&Bound<'_, PyAny>>,
        filesystem: Option<&Bound<'_, PyAny>>,
        key_type: Option<&Bound<'_, PyAny>>,
        value_type: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<PyClassInitializer<Self>> {
        let asked = py
            .import("hidx._types")?
            .call_method1("ask", ("", key_type, value_type))?;
        let lens = Lens::of(py, asked.extract()?, &[])?;
        let options = options(on_duplicate, seed, memory, threads)?.force(force);
        let options = with_shards(
            with_content(options, compress, metadata)?,
            shards,
            Keep::of(keep, keep_for)?,
        )?;
        let location = location::of(path, filesystem)?;
        let mut builder = waiting(py, || options.create(location))?;
        if key_type.or(value_type).is_some() {
            hidx::parts::record_types(&mut builder, &lens.get().map);
        }
        Ok(Sink::new(py, "Builder", Target::Whole(builder), lens).add_subclass(Self))
    }

    /// Publish the index and return the build report.
    fn finish<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyDict>> {
        let (py, Sink(handle, _)) = (this.py(), this.as_super().get());
        let Target::Whole(builder) = handle.take(py)? else {
            unreachable!("`new` made this target");
        };
        convert::build_report(py, waiting(py, || builder.finish())?)
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    #[pyo3(signature = (error_type, /, *_rest))]
    fn __exit__(
        this: &Bound<'_, Self>,
        error_type: &Bound<'_, PyAny>,
        _rest: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        (this.as_super().get()).leave(error_type, || Self::finish(this).map(drop))
    }
}

/// Writes one shard of a `ShardPlan` into the directory `path`.
#[pyclass(frozen, extends = Sink, module = "hidx")]
pub struct ShardBuilder;

#[pymethods]
impl ShardBuilder {
    #[new]
    #[pyo3(signature = (
        path, plan, shard, *, on_duplicate="last", seed=None, memory=None, threads=None,
        compress=false, metadata=None, filesystem=None
    ))]
    #[expect(clippy::too_many_arguments, reason = "Python's keywords")]
    fn new(
        py: Python<'_>,
        path: &Bound<'_, PyAny>,
        plan: &ShardPlan,
        shard: u32,
        on_duplicate: &str,
        seed: Option<u64>,
        memory: Option<usize>,
        threads: Option<usize>,
        compress: bool,
        metadata: Option<&Bound<'_, PyAny>>,
        filesystem: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<PyClassInitializer<Self>> {
        let options = options(on_duplicate, seed, memory, threads)?;
        let options = with_content(options, compress, metadata)?;
        let (options, location) = (plan.lend(options)?, location::of(path, filesystem)?);
        let builder = waiting(py, || options.create_shard(location, &plan.0, shard))?;
        Ok(Sink::new(
            py,
            "ShardBuilder",
            Target::Shard(builder.into()),
            Lens::of(py, Asked::default(), &[])?,
        )
        .add_subclass(Self))
    }

    /// Write the shard and return its receipt, a line of text for `ShardPlan.publish`.
    fn finish(this: &Bound<'_, Self>) -> PyResult<String> {
        let (py, Sink(handle, _)) = (this.py(), this.as_super().get());
        let Target::Shard(builder) = handle.take(py)? else {
            unreachable!("`new` made this target");
        };
        Ok(waiting(py, || builder.finish())?.to_string())
    }
}

pub fn options(
    on_duplicate: &str,
    seed: Option<u64>,
    memory: Option<usize>,
    threads: Option<usize>,
) -> PyResult<BuildOptions> {
    let options = BuildOptions::new().cancel_if(interrupt::is_wanted);
    let options = options.on_duplicate(policy(on_duplicate)?);
    let options = seed.into_iter().fold(options, BuildOptions::seed);
    let options = memory.into_iter().fold(options, BuildOptions::memory);
    Ok(threads.into_iter().fold(options, BuildOptions::threads))
}

/// The argument `on_duplicate`.
pub fn policy(on_duplicate: &str) -> PyResult<OnDuplicate> {
    Ok(match on_duplicate {
        "last" => OnDuplicate::Last,
        "first" => OnDuplicate::First,
        "error" => OnDuplicate::Error,
        "all" => OnDuplicate::All,
        other => {
            let message =
                format!(r#"on_duplicate is "last", "first", "all" or "error", not {other:?}"#);
            return Err(PyValueError::new_err(message));
        }
    })
}

/// Adds the arguments `shards` and `keep`.
pub fn with_shards(
    options: BuildOptions,
    shards: Option<u32>,
    keep: Keep,
) -> PyResult<BuildOptions> {
    if shards.is_none() && (keep.0 > Some(0) || keep.1.is_some_and(|it| !it.is_zero())) {
        let message = "keep= and keep_for= need shards=: a single file has no earlier generations";
        return Err(PyValueError::new_err(message));
    }
    let options = shards.into_iter().fold(options, BuildOptions::shards);
    Ok(keep.for_build(options))
}

/// Adds the arguments `compress` and `metadata`.
pub fn with_content(
    options: BuildOptions,
    compress: bool,
    metadata: Option<&Bound<'_, PyAny>>,
) -> PyResult<BuildOptions> {
    let entries = entries(metadata)?.into_iter();
    Ok(
        entries.fold(options.compress(compress), |it, (name, value)| {
            it.metadata(name, value)
        }),
    )
}

/// The argument `metadata`.
pub fn entries(metadata: Option<&Bound<'_, PyAny>>) -> PyResult<Vec<(String, String)>> {
    gil::shield();
    let Some(metadata) = metadata else {
        return Ok(Vec::new());
    };
    let refusal = || PyTypeError::new_err("metadata is a mapping from str to str");
    let items = metadata
        .cast::<PyMapping>()
        .map_err(|_| refusal())?
        .items()?;
    items
        .iter()
        .map(|item| item.extract().map_err(|_| refusal()))
        .collect()
}
