//! Reading a table.

use std::iter::FusedIterator;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::SchemaRef;

use super::decode::Decoder;
use super::join::Join;
use super::layout::{Layout, Sampler};
use super::options::JoinOptions;
use super::{invalid, metadata, text};
use crate::{Reader, Records, Result, Value};

/// An index that a [`TableBuilder`](super::TableBuilder) wrote, with its schema.
///
/// Clones are cheap, and threads may share one. Damaged or forged rows give
/// [`Corrupt`](crate::Error::Corrupt) or [`BadTable`](crate::Error::BadTable).
#[derive(Clone)]
pub struct Table {
    reader: Reader,
    layout: Arc<Layout>,
}

impl Table {
    /// Reads the schema from the index's metadata.
    ///
    /// # Errors
    /// [`NotATable`](crate::Error::NotATable) for any other index,
    /// [`BadTable`](crate::Error::BadTable),
    /// [`UnsupportedVersion`](crate::Error::UnsupportedVersion), and those of
    /// [`Reader::metadata`].
    pub fn new(reader: Reader) -> Result<Self> {
        Self::with_sampler(reader, None)
    }

    pub(crate) fn with_sampler(reader: Reader, sampler: Option<Sampler>) -> Result<Self> {
        let mut layout = metadata::read(reader.path(), &reader.metadata()?)?;
        layout.sampler = sampler;
        let layout = Arc::new(layout);
        Ok(Self { reader, layout })
    }

    /// The index, whose values are the rows in Avro.
    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// The schema as it was written, the key's columns included.
    pub fn schema(&self) -> SchemaRef {
        self.layout.schema.clone()
    }

    /// The names of the key's columns.
    pub fn key(&self) -> Vec<&str> {
        self.layout.key_names()
    }

    /// Prepares to add the table's columns to batches of the schema `input`. The columns named
    /// in `on` are matched with those of the key, in order.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::Error::InvalidInput) for a name that is missing or would be in
    /// the result twice, and [`WrongType`](crate::Error::WrongType) for a column whose values
    /// could never equal the key's.
    pub fn join(
        &self,
        input: SchemaRef,
        on: &[impl AsRef<str>],
        options: &JoinOptions,
    ) -> Result<Join> {
        Join::new(self.reader.clone(), self.layout.clone(), input, on, options)
    }

    /// Reads cells of text, as csv files have them, for the key's column number `part`. The
    /// result can be [joined](Self::join), and is null where a cell is no value of that type.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::Error::InvalidInput) if the key has fewer columns.
    pub fn parse_keys<'a>(
        &self,
        part: usize,
        cells: impl IntoIterator<Item = Option<&'a [u8]>>,
    ) -> Result<ArrayRef> {
        if part >= self.layout.key.len() {
            let key = self.key();
            return Err(invalid(format!("the key {key:?} has no column {part}")));
        }
        text::parse(cells.into_iter(), &self.layout.key_part(&self.reader, part))
    }

    /// All rows, in no promised order.
    pub fn scan(&self) -> Scan<'_> {
        Scan {
            table: self,
            records: Some(self.reader.records()),
        }
    }

    /// Turns keys and their values, as the [reader](Self::reader) gives them, into rows.
    ///
    /// It stops when the batch is full, at 65,536 rows or about 32 MiB, so call it until it
    /// gives none.
    ///
    /// # Errors
    /// The first among `records`, and those of damage.
    pub fn decode<'a, K: AsRef<[u8]>>(
        &self,
        records: &mut impl Iterator<Item = Result<(K, Value<'a>)>>,
    ) -> Result<Option<RecordBatch>> {
        let (all, expected) = (
            Vec::from_iter(0..self.layout.columns.len()),
            records.size_hint().0,
        );
        let mut decoder = Decoder::new(self.reader.path(), &self.layout, &all, expected);
        while !decoder.is_full()
            && let Some((key, value)) = records.next().transpose()?
        {
            decoder.push(key.as_ref(), value)?;
        }
        if decoder.rows() == 0 {
            return Ok(None);
        }
        let batch = RecordBatch::try_new(self.schema(), decoder.finish(0)?);
        batch.map(Some).map_err(invalid)
    }
}

debug!(Table, |it| path: it.reader.path(), key: it.key());

/// The batches of [`Table::scan`]. It ends after an error.
#[must_use = "iterators are lazy"]
#[derive(Debug)]
pub struct Scan<'a> {
    table: &'a Table,
    records: Option<Records<'a>>,
}

impl Iterator for Scan<'_> {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let batch = self.table.decode(self.records.as_mut()?);
        batch.inspect_err(|_| self.records = None).transpose()
    }
}

impl FusedIterator for Scan<'_> {}
