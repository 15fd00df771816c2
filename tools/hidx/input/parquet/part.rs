//! The batches of one Parquet file.

use std::fs::File;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch, new_null_array};
use arrow_schema::Field;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader,
    ParquetRecordBatchReaderBuilder,
};
use parquet::errors::ParquetError;

use super::guard::{damaged, guarded};
use super::{depth, types, width};
use crate::formats::arrow::show;
use crate::formats::cells::Cell;
use crate::process::failure::{Failure, Result};
use crate::process::terminal;

const BATCH_ROWS: u64 = 8192;
/// Wide rows come in smaller batches, of about this size.
const BATCH_BYTES: u64 = 8 << 20;

pub struct Part {
    pub name: String,
    pub metadata: ArrowReaderMetadata,
    /// What is not read as it was written.
    pub notes: Vec<String>,
    file: Arc<File>,
    /// Each row group is read apart. A batch that spanned two would lose its categories' order.
    group: Option<ParquetRecordBatchReader>,
    next_group: usize,
    /// The rows read so far.
    done: u64,
}

impl Part {
    pub fn open(name: &str, file: File) -> Result<Self> {
        let refuse = |cause| Failure::usage(format!("{name}: {cause}"));
        depth::check(&file).map_err(refuse)?;
        let mut notes = Vec::new();
        let metadata = guarded(name, || {
            let metadata = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new())?;
            let Some(schema) = types::corrected(&metadata, &mut notes) else {
                return Ok(metadata);
            };
            let options = ArrowReaderOptions::new().with_schema(schema.into());
            ArrowReaderMetadata::try_new(metadata.metadata().clone(), options)
        })?;
        types::check_support(metadata.metadata()).map_err(refuse)?;
        Ok(Self {
            name: name.into(),
            metadata,
            notes,
            file: file.into(),
            group: None,
            next_group: 0,
            done: 0,
        })
    }

    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        let batch = guarded(&self.name.clone(), || self.read())?;
        let rows = self.metadata.metadata().file_metadata().num_rows() as u64;
        self.done += batch.as_ref().map_or(0, |batch| batch.num_rows() as u64);
        if self.done > rows || (batch.is_none() && self.done < rows) {
            let cause = "it has other rows than its footer counts";
            return Err(damaged(&self.name, cause));
        }
        terminal::progress("reading", self.done, Some(rows));
        Ok(batch)
    }

    fn read(&mut self) -> std::result::Result<Option<RecordBatch>, ParquetError> {
        loop {
            if let Some(batch) = self.group.as_mut().and_then(Iterator::next).transpose()? {
                // The reader trusts a file further than what uses its arrays could bear.
                (batch.columns().iter()).try_for_each(|it| it.to_data().validate_full())?;
                let columns = batch.columns().iter().map(without_filler).collect();
                return Ok(Some(RecordBatch::try_new(batch.schema(), columns)?));
            }
            let Some(group) = self.metadata.metadata().row_groups().get(self.next_group) else {
                return Ok(None);
            };
            let rows = BATCH_BYTES / width::of_row(&self.file, group)?.max(1);
            let (file, metadata) = (self.file.try_clone()?, self.metadata.clone());
            let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata)
                .with_row_groups(vec![self.next_group])
                .with_batch_size(rows.clamp(1, BATCH_ROWS) as usize);
            self.group = Some(builder.build()?);
            self.next_group += 1;
        }
    }
}

/// Where a row group has only nulls, Polars fills its dictionary with an empty string.
fn without_filler(column: &ArrayRef) -> ArrayRef {
    let is_filler = |values: &ArrayRef| {
        let field = Field::new("", values.data_type().clone(), true);
        values.len() == 1
            && matches!(
                show::cell(&field, values, 0, &mut Vec::new()),
                Cell::Text([])
            )
    };
    match column.as_any_dictionary_opt() {
        Some(it) if column.null_count() == column.len() && is_filler(it.values()) => {
            new_null_array(column.data_type(), column.len())
        }
        _ => column.clone(),
    }
}
