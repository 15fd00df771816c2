//! The native side of `hidx.write_table`, and the encoders with which Spark's tasks make rows.

use std::collections::BTreeMap;
use std::path::PathBuf;

use arrow_array::RecordBatch;
use arrow_array::builder::LargeBinaryBuilder;
use hidx::table::TableBuilder;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::columns::arrow;
use crate::columns::producer::Producer;
use crate::jobs::builder;
use crate::jobs::shard::Keep;
use crate::location;
use crate::runtime::error::OrRaise;
use crate::runtime::{convert, gil, interrupt};
use crate::tables::reading::only_batch;

/// Write the Arrow streams in `parts`, of which there is at least one, as one table.
#[pyfunction]
#[pyo3(signature = (parts, path, key, *, shards, compress, on_duplicate, seed, memory, threads, force, keep, keep_for, filesystem))]
#[expect(clippy::too_many_arguments, reason = "Python's keywords")]
pub fn _write_table<'py>(
    parts: &Bound<'py, PyAny>,
    path: &Bound<'py, PyAny>,
    key: Vec<String>,
    shards: Option<u32>,
    compress: bool,
    on_duplicate: &str,
    seed: Option<u64>,
    memory: Option<usize>,
    threads: Option<usize>,
    force: bool,
    keep: Option<&Bound<'py, PyAny>>,
    keep_for: Option<&Bound<'py, PyAny>>,
    filesystem: Option<&Bound<'py, PyAny>>,
) -> PyResult<Bound<'py, PyDict>> {
    let (py, options) = (
        parts.py(),
        builder::options(on_duplicate, seed, memory, threads)?,
    );
    let keep = Keep::of(keep, keep_for)?;
    let options = builder::with_shards(options.compress(compress).force(force), shards, keep)?;
    let (path, mut started) = (&location::of(path, filesystem)?, None);
    for part in parts.try_iter()? {
        let mut producer = Producer::open(&part?)?;
        let builder = started.take();
        started = Some(interrupt::detached(py, || {
            let create = || TableBuilder::create(path, producer.schema.clone(), &key, &options);
            let mut builder = builder.map_or_else(create, Ok).or_raise()?;
            producer.in_stretches(|batch| builder.insert(batch))?;
            Ok(builder)
        })?);
    }
    let builder =
        started.ok_or_else(|| PyValueError::new_err("there is no data, and so no schema"))?;
    convert::build_report(py, interrupt::waiting(py, || builder.finish())?)
}

#[pyclass(module = "hidx._hidx", name = "_Encoder")]
pub struct Encoder(hidx::table::Encoder);

#[pymethods]
impl Encoder {
    /// `first` is a schema, or a record batch whose dictionaries give the categories.
    #[new]
    fn new(first: &Bound<'_, PyAny>, key: Vec<String>) -> PyResult<Self> {
        (hidx::table::Encoder::new(&only_batch(first)?, &key).or_raise()).map(Self)
    }

    /// The `metadata=` that makes an index of these keys and rows a table.
    #[getter]
    fn metadata(&self) -> &BTreeMap<String, String> {
        self.0.metadata()
    }

    /// Return the keys and the rows of one batch, as binary columns for `insert_many`.
    fn encode<'py>(&mut self, batch: &Bound<'py, PyAny>) -> PyResult<Columns<'py>> {
        encoded(batch, |batch, sink| self.0.encode(batch, sink))
    }
}

/// As `_Encoder`, for a table that exists.
#[pyclass(module = "hidx._hidx", name = "_Fitter")]
pub struct Fitter(hidx::parts::Fitter);

#[pymethods]
impl Fitter {
    #[new]
    fn new(metadata: BTreeMap<String, String>, label: PathBuf) -> PyResult<Self> {
        hidx::parts::Fitter::new(&metadata, &label)
            .or_raise()
            .map(Self)
    }

    #[getter]
    fn key(&self) -> Vec<&str> {
        self.0.key()
    }

    #[getter]
    fn columns(&self) -> Vec<&str> {
        self.0.columns()
    }

    /// The entries of the metadata that have changed.
    #[getter]
    fn changes(&self) -> PyResult<BTreeMap<String, String>> {
        self.0.changes().or_raise()
    }

    /// Whether a batch was refused that an updater, which has the old rows, might take.
    #[getter]
    fn wants_rows(&self) -> bool {
        self.0.wants_rows()
    }

    /// Take in the `changes` of another.
    fn absorb(&mut self, changes: BTreeMap<String, String>) -> PyResult<()> {
        self.0.absorb(&changes).or_raise()
    }

    fn encode<'py>(&mut self, batch: &Bound<'py, PyAny>) -> PyResult<Columns<'py>> {
        encoded(batch, |batch, sink| self.0.encode(batch, sink))
    }

    /// Return the keys of one batch, as a binary column with nulls.
    fn keys<'py>(&self, batch: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let keys = self.0.keys(&only_batch(batch)?).or_raise()?;
        arrow::export(keys, &batch.py().None().into_bound(batch.py()))
    }
}

type Columns<'py> = (Bound<'py, PyAny>, Bound<'py, PyAny>);
type Sink<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> hidx::Result<()>;

fn encoded<'py>(
    batch: &Bound<'py, PyAny>,
    encode: impl FnOnce(&RecordBatch, Sink<'_>) -> hidx::Result<()> + Send,
) -> PyResult<Columns<'py>> {
    let (py, batch) = (batch.py(), only_batch(batch)?);
    let (mut keys, mut rows) = (LargeBinaryBuilder::new(), LargeBinaryBuilder::new());
    let mut append = |key: &[u8], row: &[u8]| {
        keys.append_value(key);
        rows.append_value(row);
        Ok(())
    };
    gil::detach(py, || encode(&batch, &mut append).or_raise())?;
    let export =
        |mut column: LargeBinaryBuilder| arrow::export(column.finish(), &py.None().into_bound(py));
    Ok((export(keys)?, export(rows)?))
}
