//! The native side of `hidx.Table`.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Int64Array, NullArray, RecordBatch, RecordBatchOptions};
use arrow_schema::{DataType, Field, Schema};
use hidx::remote::Table as Rows;
use hidx::table::{How, JoinOptions, Joined, Scan};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::columns::arrow;
use crate::columns::batches::{Batches, Stream};
use crate::columns::producer::failed;
use crate::mappings::reader::Reader;
use crate::runtime::error::{OrRaise, of_frozen};
use crate::runtime::interrupt;
use crate::runtime::interrupt::waiting;

#[pyclass(frozen, module = "hidx._hidx", name = "_Table")]
pub struct Table(Rows);

self_cell::self_cell!(
    struct Scanning {
        owner: hidx::table::Table,
        #[not_covariant]
        dependent: Scan,
    }
);

self_cell::self_cell!(
    struct Joining {
        owner: hidx::table::Join,
        #[not_covariant]
        dependent: Joined,
    }
);

#[pymethods]
impl Table {
    /// It stays with the state that `reader` has now.
    #[new]
    fn new(reader: &Bound<'_, Reader>) -> PyResult<Self> {
        let (py, reader) = (reader.py(), Reader::snapshot(reader)?);
        waiting(py, || Rows::new(reader)).map(Self)
    }

    #[getter]
    fn schema(&self) -> Batches {
        Batches::empty(self.0.schema())
    }

    #[getter]
    fn key(&self) -> Vec<&str> {
        self.0.key()
    }

    #[getter]
    fn generation(&self, py: Python<'_>) -> PyResult<Option<u64>> {
        waiting(py, || self.0.reader().generation())
    }

    /// Whether each key has one row.
    #[getter]
    fn is_unique(&self) -> bool {
        let stats = self.0.reader().stats();
        stats.values == stats.keys
    }

    fn __len__(&self) -> usize {
        self.0.reader().stats().values as usize
    }

    fn scan(&self) -> Stream {
        let start = |table| Scanning::new(table, |table| table.scan());
        let (mut shards, mut scan) = (self.0.reader().shards(), None::<Scanning>);
        let next = move || loop {
            if let Some(batch) = scan
                .as_mut()
                .and_then(|it| it.with_dependent_mut(|_, it| it.next()))
            {
                return batch.map(Some).or_raise();
            }
            scan = None;
            let Some(shard) = shards.next() else {
                return Ok(None);
            };
            scan = Some(start(
                shard.and_then(hidx::table::Table::new).map_err(of_frozen)?,
            ));
        };
        Stream::from_fn(self.0.schema(), next)
    }

    /// Up to `limit` whole rows of each key in `keys`, whose columns have the key's names.
    #[pyo3(signature = (keys, limit))]
    fn rows(&self, keys: &Bound<'_, PyAny>, limit: Option<usize>) -> PyResult<Batches> {
        let (py, keys, table) = (keys.py(), Batches::import(keys)?, self.0.outline());
        let find = || {
            let join = table.join(
                keys.schema,
                &table.key(),
                &JoinOptions::new().how(How::Semi),
            )?;
            let mut found = Batches::empty(table.schema());
            for batch in &keys.batches {
                let keys = join.keys(batch)?;
                let reader = self.0.reader().fetch(keys.iter().flatten())?;
                for key in keys.iter().flatten() {
                    let values = reader.get_all(key).take(limit.unwrap_or(usize::MAX));
                    let mut values = values.map(|value| Ok((key, value?)));
                    while let Some(rows) = table.decode(&mut values)? {
                        found.batches.push(rows);
                    }
                }
            }
            Ok(found)
        };
        waiting(py, find)
    }

    /// Prepare a join for data of this schema.
    #[pyo3(signature = (schema, on, how, columns, threads))]
    fn join(
        &self,
        schema: &Bound<'_, PyAny>,
        on: Vec<String>,
        how: &str,
        columns: Option<Vec<String>>,
        threads: Option<usize>,
    ) -> PyResult<Join> {
        let (schema, options) = (
            Batches::import(schema)?.schema,
            options(how, columns, threads)?,
        );
        Ok(Join(
            self.0.outline().join(schema, &on, &options).or_raise()?,
            self.0.clone(),
        ))
    }

    /// Join a frame whose own library will pick its rows: `keys` are its `on` columns, and
    /// `others` the names of the rest. Return the added columns, and the frame's row for each of
    /// their rows, or None if that is the row of the same number.
    #[pyo3(signature = (keys, others, on, how, columns, threads, string_views=false))]
    #[expect(clippy::too_many_arguments, reason = "Python's keywords")]
    fn matches(
        &self,
        keys: &Bound<'_, PyAny>,
        others: Vec<String>,
        on: Vec<String>,
        how: &str,
        columns: Option<Vec<String>>,
        threads: Option<usize>,
        string_views: bool,
    ) -> PyResult<(Batches, Option<Batches>)> {
        let (py, keys) = (keys.py(), Batches::import(keys)?);
        let options = options(how, columns, threads)?.string_views(string_views);
        let others = others
            .iter()
            .map(|name| Arc::new(Field::new(name, DataType::Null, true)));
        let whole = Schema::new(Vec::from_iter(
            keys.schema.fields().iter().cloned().chain(others),
        ));
        self.0
            .outline()
            .join(whole.into(), &on, &options)
            .or_raise()?;

        let (rows, one_to_one) = (keys.rows(), how == "left" && self.is_unique());
        interrupt::detached(py, || {
            let input = if one_to_one { keys } else { numbered(keys)? };
            let join = self
                .0
                .outline()
                .join(input.schema.clone(), &on, &options)
                .or_raise()?;
            let (joined, own) = (
                collect(&self.0, &join, input.batches)?,
                input.schema.fields().len(),
            );
            let mut added = project(&joined, own..joined.schema.fields().len())?;
            if added.batches.is_empty() {
                added = self.no_rows(&added.schema)?;
            }
            let numbers = joined.batches.iter().map(|batch| batch.column(own - 1));
            let numbers = numbers.flat_map(|it| it.as_primitive::<Int64Type>().values());
            match one_to_one || numbers.copied().eq(0..rows as i64) {
                true => Ok((added, None)),
                false => Ok((added, Some(project(&joined, own - 1..own)?))),
            }
        })
    }
}

impl Table {
    /// An empty batch of these columns that has their categories, which pandas counts to a type.
    fn no_rows(&self, columns: &Schema) -> PyResult<Batches> {
        let null = RecordBatch::try_from_iter([(UNUSED_NAME, Arc::new(NullArray::new(1)) as _)]);
        let (null, on) = (null.map_err(failed)?, vec![UNUSED_NAME; self.0.key().len()]);
        let options = JoinOptions::new().columns(columns.fields().iter().map(|it| it.name()));
        let join = self
            .0
            .outline()
            .join(null.schema(), &on, &options)
            .or_raise()?;
        let mut added = project(
            &collect(&self.0, &join, vec![null])?,
            1..1 + columns.fields().len(),
        )?;
        added.batches.iter_mut().for_each(|it| *it = it.slice(0, 0));
        Ok(added)
    }
}

#[pyclass(frozen, module = "hidx._hidx", name = "_Join")]
pub struct Join(hidx::table::Join, Rows);

#[pymethods]
impl Join {
    /// The result's schema.
    #[getter]
    fn schema(&self) -> Batches {
        Batches::empty(self.0.schema())
    }

    /// The key of each row of one batch, as a binary column with nulls.
    fn keys<'py>(&self, batch: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let (py, batch) = (batch.py(), only_batch(batch)?);
        let keys = waiting(py, || self.0.keys(&batch))?;
        arrow::export(keys, &py.None().into_bound(py))
    }

    /// Join `data`, and give the result batch by batch.
    fn run(&self, data: &Bound<'_, PyAny>) -> PyResult<Stream> {
        let batches = Batches::import(data)?.batches;
        let join = waiting(data.py(), || self.1.fetch(&self.0, &batches))?;
        let mut joined = Joining::new(join, |join| join.run(batches));
        let next = move || joined.with_dependent_mut(|_, it| it.next().transpose().or_raise());
        Ok(Stream::from_fn(self.0.schema(), next))
    }

    /// Join `data`, and give the whole result.
    fn collect(&self, data: &Bound<'_, PyAny>) -> PyResult<Batches> {
        let batches = Batches::import(data)?.batches;
        interrupt::detached(data.py(), || collect(&self.1, &self.0, batches))
    }
}

#[pyfunction]
pub fn _crossed_key(key: Vec<String>, on: Vec<String>) -> Option<String> {
    hidx::table::crossed_key(&key, &on)
}

/// No column that came from Python or from a table has this name.
const UNUSED_NAME: &str = "\0";

fn options(
    how: &str,
    columns: Option<Vec<String>>,
    threads: Option<usize>,
) -> PyResult<JoinOptions> {
    let options = JoinOptions::new()
        .cancel_if(interrupt::is_wanted)
        .threads(threads.unwrap_or(0))
        .how(match how {
            "left" => How::Left,
            "inner" => How::Inner,
            "semi" => How::Semi,
            "anti" => How::Anti,
            other => {
                let message = format!(r#"how is "left", "inner", "semi" or "anti", not {other:?}"#);
                return Err(PyValueError::new_err(message));
            }
        });
    Ok(columns.into_iter().fold(options, JoinOptions::columns))
}

fn collect(table: &Rows, join: &hidx::table::Join, input: Vec<RecordBatch>) -> PyResult<Batches> {
    let join = table.fetch(join, &input).map_err(of_frozen)?;
    let batches = join.run(input).collect::<Result<_, _>>().or_raise()?;
    let schema = join.schema();
    Ok(Batches { schema, batches })
}

/// Adds a last column that counts the rows.
fn numbered(input: Batches) -> PyResult<Batches> {
    let mut fields = input.schema.fields().to_vec();
    fields.push(Field::new(UNUSED_NAME, DataType::Int64, false).into());
    let (mut numbered, mut start) = (Batches::empty(Schema::new(fields).into()), 0);
    for batch in input.batches {
        let (mut columns, end) = (batch.columns().to_vec(), start + batch.num_rows() as i64);
        columns.push(Arc::new(Int64Array::from_iter_values(start..end)));
        let batch = RecordBatch::try_new(numbered.schema.clone(), columns);
        numbered.batches.push(batch.map_err(failed)?);
        start = end;
    }
    Ok(numbered)
}

fn project(all: &Batches, columns: std::ops::Range<usize>) -> PyResult<Batches> {
    let fields = all.schema.fields()[columns.clone()].iter();
    let fields = fields.map(|it| Field::clone(it).with_name(it.name().replace(UNUSED_NAME, "row")));
    let mut some = Batches::empty(Schema::new(Vec::from_iter(fields)).into());
    for batch in &all.batches {
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let columns = batch.columns()[columns.clone()].to_vec();
        let batch = RecordBatch::try_new_with_options(some.schema.clone(), columns, &options);
        some.batches.push(batch.map_err(failed)?);
    }
    Ok(some)
}

/// A record batch, or an empty one for a schema.
pub fn only_batch(object: &Bound<'_, PyAny>) -> PyResult<RecordBatch> {
    let Batches {
        schema,
        mut batches,
    } = Batches::import(object)?;
    match (batches.pop(), batches.is_empty()) {
        (None, _) => Ok(RecordBatch::new_empty(schema)),
        (Some(batch), true) => Ok(batch),
        _ => Err(PyValueError::new_err("expected one record batch")),
    }
}
