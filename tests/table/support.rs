use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use arrow_select::concat::concat_batches;
use hidx::table::{JoinOptions, Table, TableBuilder};
use hidx::{BuildOptions, Error, Reader, Result};

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("table")
    }

    pub fn is_empty(&self) -> bool {
        self.0.path().read_dir().unwrap().next().is_none()
    }

    /// Uncompressed, since training a dictionary takes longer than all the rest.
    pub fn write(&self, batches: &[RecordBatch], key: &[&str]) -> Result<Table> {
        write(
            &self.path(),
            batches,
            key,
            &TableBuilder::options().compress(false),
        )
    }
}

pub fn write(
    path: &Path,
    batches: &[RecordBatch],
    key: &[&str],
    options: &BuildOptions,
) -> Result<Table> {
    let mut builder = TableBuilder::create(path, batches[0].schema(), key, options)?;
    batches.iter().try_for_each(|batch| builder.insert(batch))?;
    builder.finish()?;
    Table::new(Reader::open(path)?)
}

pub fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, it)| (name, it, true))).unwrap()
}

pub fn ids(ids: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(ids))
}

/// The result as one batch.
pub fn join(
    table: &Table,
    input: &RecordBatch,
    on: &[&str],
    options: &JoinOptions,
) -> Result<RecordBatch> {
    let join = table.join(input.schema(), on, options)?;
    let batches = join.run([input.clone()]).collect::<Result<Vec<_>>>()?;
    Ok(concat_batches(&join.schema(), &batches).unwrap())
}

pub fn scan(table: &Table) -> Result<RecordBatch> {
    let batches = table.scan().collect::<Result<Vec<_>>>()?;
    Ok(concat_batches(&table.schema(), &batches).unwrap())
}

#[track_caller]
pub fn assert_wrong_type<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    let error = result.unwrap_err();
    assert!(matches!(error, Error::WrongType { .. }), "{error:?}");
    assert!(error.to_string().contains(words), "{error}");
}

#[track_caller]
pub fn assert_invalid<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    let error = result.unwrap_err();
    assert!(matches!(error, Error::InvalidInput { .. }), "{error:?}");
    assert!(error.to_string().contains(words), "{error}");
}
