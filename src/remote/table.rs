//! A table at a URL, or at a path.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;

use super::Reader;
use crate::base::error::Result;
use crate::table::{self, Join, JoinOptions};

/// A [table](crate::table) at a URL, or at a path. A join fetches only the rows that it is asked for.
///
/// To scan it, make a [`table::Table`] of each of the reader's [`shards`](Reader::shards).
///
/// ```no_run
/// use hidx::remote::{Reader, Table};
/// # use hidx::table::{arrow_array::RecordBatch, arrow_schema::Schema};
/// # let events = RecordBatch::new_empty(Schema::empty().into());
///
/// let users = Table::new(Reader::open("s3://shop/users")?)?;
/// let named = users.join(&events, &["user_id"], &hidx::table::JoinOptions::new())?;
/// # Ok::<(), hidx::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Table {
    reader: Reader,
    outline: table::Table,
}

impl Table {
    /// Reads the schema from the index's metadata.
    ///
    /// # Errors
    /// As for [`table::Table::new`].
    pub fn new(reader: Reader) -> Result<Self> {
        // A panic leaves nothing in a reader half done.
        let source = AssertUnwindSafe(reader.clone());
        let sample = Arc::new(move || Ok(source.samples(1)?.pop()));
        let outline = table::Table::with_sampler(reader.outline()?.clone(), Some(sample))?;
        Ok(Self { reader, outline })
    }

    /// The index, whose values are the rows in Avro.
    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// The schema as it was written, the key's columns included.
    pub fn schema(&self) -> SchemaRef {
        self.outline.schema()
    }

    /// The names of the key's columns.
    pub fn key(&self) -> Vec<&str> {
        self.outline.key()
    }

    /// Adds the table's columns to `batch`, as [`table::Table::join`] and [`Join::run`] do.
    ///
    /// # Errors
    /// Theirs, and those of [`Reader::get`].
    pub fn join(
        &self,
        batch: &RecordBatch,
        on: &[impl AsRef<str>],
        options: &JoinOptions,
    ) -> Result<Vec<RecordBatch>> {
        let (join, batches) = (
            self.outline.join(batch.schema(), on, options)?,
            [batch.clone()],
        );
        self.fetch(&join, &batches)?.run(batches).collect()
    }

    /// The table without its rows. Its joins run once they have been through [`fetch`](Self::fetch).
    pub fn outline(&self) -> &table::Table {
        &self.outline
    }

    /// `join` with the rows that `batches` need.
    ///
    /// # Errors
    /// Those of [`Join::keys`] and [`Reader::get`].
    pub fn fetch(&self, join: &Join, batches: &[RecordBatch]) -> Result<Join> {
        if let Some(reader) = self.reader.at_hand() {
            return Ok(join.reading(&reader));
        }
        let keys = batches
            .iter()
            .map(|it| join.keys(it))
            .collect::<Result<Vec<_>>>()?;
        Ok(join.reading(&*self.reader.fetch(keys.iter().flatten().flatten())?))
    }
}
