//! The batches of one Parquet file.

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch, new_null_array};
use arrow_schema::{Field, SchemaRef};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader,
    ParquetRecordBatchReaderBuilder,
};
use parquet::errors::ParquetError;

use super::calendar::OldCalendar;
use super::footer::Footer;
use super::guard::{damaged, guarded};
use super::pages;
use super::types::{self, Int96};
use crate::formats::arrow::show;
use crate::formats::cells::Cell;
use crate::process::failure::{Failure, Result};
use crate::process::terminal;

const BATCH_ROWS: u64 = 8192;
/// Wide rows come in smaller batches, of about this size.
const BATCH_BYTES: u64 = 8 << 20;

pub struct Part {
    pub footer: Footer,
    /// What is not read as it was written.
    pub notes: Vec<String>,
    metadata: ArrowReaderMetadata,
    calendar: Option<OldCalendar>,
    /// Each row group is read apart. A batch that spanned two would lose its categories' order.
    group: Option<ParquetRecordBatchReader>,
    next_group: usize,
    /// The rows read so far.
    done: u64,
}

impl Part {
    pub fn open(footer: Footer, int96: &Int96) -> Result<Self> {
        let mut notes = Vec::new();
        let metadata = guarded(&footer.name, || {
            let read = |options| ArrowReaderMetadata::try_new(footer.metadata.clone(), options);
            let metadata = read(ArrowReaderOptions::new())?;
            match types::corrected(metadata.schema(), &footer, int96, &mut notes) {
                Some(schema) => read(ArrowReaderOptions::new().with_schema(schema.into())),
                None => Ok(metadata),
            }
        })?;
        Ok(Self {
            calendar: OldCalendar::of(&footer),
            footer,
            notes,
            metadata,
            group: None,
            next_group: 0,
            done: 0,
        })
    }

    pub fn schema(&self) -> SchemaRef {
        self.metadata.schema().clone()
    }

    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        let name = self.footer.name.clone();
        let batch = guarded(&name, || self.read())?;
        let rows = self.footer.metadata.file_metadata().num_rows() as u64;
        self.done += batch.as_ref().map_or(0, |batch| batch.num_rows() as u64);
        if self.done > rows || (batch.is_none() && self.done < rows) {
            return Err(damaged(&name, "it has other rows than its footer counts"));
        }
        terminal::progress("reading", self.done, Some(rows));
        let (Some(calendar), Some(old)) = (&self.calendar, &batch) else {
            return Ok(batch);
        };
        let refuse = |cause| Failure::usage(format!("{name}: {cause}"));
        calendar.convert(old).map(Some).map_err(refuse)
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
            let rows = BATCH_BYTES / pages::row_width(&self.footer.file, group)?.max(1);
            let (file, metadata) = (self.footer.file.try_clone()?, self.metadata.clone());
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
