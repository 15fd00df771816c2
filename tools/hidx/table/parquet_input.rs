//! Reads Parquet: a file, a stream, or a directory of parts such as Spark writes.

use std::cell::Cell;
use std::collections::VecDeque;
use std::fs::{self, File};
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::{fmt, io};

use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field, FieldRef, Schema, SchemaRef, TimeUnit};
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader,
    ParquetRecordBatchReaderBuilder,
};
use parquet::basic::{Compression, ConvertedType, Type};
use parquet::file::metadata::ParquetMetaData;

use crate::failure::{Failure, Result};
use crate::formats::literal::quote;
use crate::{interrupt, terminal};

const BATCH_ROWS: usize = 8192;
/// Wide rows come in smaller batches, of about this size.
const BATCH_BYTES: i64 = 8 << 20;

pub struct ParquetInput {
    pub schema: SchemaRef,
    /// That of the first part.
    pub footer: Arc<ParquetMetaData>,
    part: Part,
    /// The parts still to be opened.
    coming: VecDeque<PathBuf>,
}

struct Part {
    name: String,
    schema: SchemaRef,
    reader: ParquetRecordBatchReader,
    /// The rows that the footer promises, and those read so far.
    rows: u64,
    done: u64,
}

impl ParquetInput {
    pub fn of_file(name: &str, file: File) -> Result<Self> {
        let (part, footer) = Part::open(name, file)?;
        Ok(Self {
            schema: part.schema.clone(),
            footer,
            part,
            coming: VecDeque::new(),
        })
    }

    /// Parquet's footer comes last, so a stream has to wait in a nameless file.
    pub fn of_stream(name: &str, mut stream: impl io::Read) -> Result<Self> {
        let scratch = format!(
            "copying {name} to {}",
            terminal::show(&std::env::temp_dir())
        );
        let failure = |error| Failure::of_io(&scratch, error);
        let mut file = tempfile::tempfile().map_err(failure)?;
        io::copy(&mut stream, &mut file).map_err(failure)?;
        Self::of_file(name, file)
    }

    /// Takes the files in the order of their names, but for those that start with `_` or `.`.
    pub fn of_directory(name: &str, directory: &Path) -> Result<Self> {
        let failure = |error| Failure::of_io(name, error);
        let mut parts = Vec::new();
        for entry in fs::read_dir(directory).map_err(failure)? {
            let entry = entry.map_err(failure)?;
            if !matches!(entry.file_name().as_encoded_bytes(), [b'_' | b'.', ..]) {
                parts.push(entry.path());
            }
        }
        parts.sort();
        if let Some(inner) = parts.iter().find(|part| !part.is_file()) {
            return Err(Failure::usage(format!(
                "{} is not a file, and columns that partition a directory are not read\n\
                 hint: give one partition, or write the data without partitions",
                terminal::show(inner)
            )));
        }
        let mut coming = VecDeque::from(parts);
        let first = coming.pop_front().ok_or_else(|| {
            Failure::usage(format!(
                "{name} is a directory with no Parquet files; check the path"
            ))
        })?;
        let (name, file) = open(&first)?;
        Ok(Self {
            coming,
            ..Self::of_file(&name, file)?
        })
    }

    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            interrupt::attend();
            if let Some(batch) = self.part.next()? {
                return Ok(Some(batch));
            }
            let Some(path) = self.coming.pop_front() else {
                return Ok(None);
            };
            let (name, file) = open(&path)?;
            let (part, _) = Part::open(&name, file)?;
            if part.schema.fields() != self.schema.fields() {
                return Err(Failure::usage(format!(
                    "{name} has other columns than {}\nhint: keep only the parts of one table in the directory",
                    self.part.name
                )));
            }
            self.part = part;
        }
    }
}

fn open(path: &Path) -> Result<(String, File)> {
    let name = terminal::show(path);
    let file = File::open(path).map_err(|error| Failure::of_io(&name, error))?;
    Ok((name, file))
}

impl Part {
    fn open(name: &str, file: File) -> Result<(Self, Arc<ParquetMetaData>)> {
        let metadata = guarded(name, || {
            let metadata = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new())?;
            match with_int96_in_range(&metadata) {
                Some(schema) => {
                    let options = ArrowReaderOptions::new().with_schema(schema.into());
                    ArrowReaderMetadata::try_new(metadata.metadata().clone(), options)
                }
                None => Ok(metadata),
            }
        })?;
        let (footer, schema) = (metadata.metadata().clone(), metadata.schema().clone());
        check_support(&footer).map_err(|cause| Failure::usage(format!("{name}: {cause}")))?;
        let groups = footer.row_groups().iter();
        let width = groups
            .map(|it| it.total_byte_size() / it.num_rows().max(1))
            .max();
        let batch = (BATCH_BYTES / width.unwrap_or(1).max(1)) as usize;
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata);
        let part = Self {
            name: name.into(),
            schema,
            reader: guarded(name, || {
                builder.with_batch_size(batch.clamp(1, BATCH_ROWS)).build()
            })?,
            rows: footer.file_metadata().num_rows() as u64,
            done: 0,
        };
        Ok((part, footer))
    }

    fn next(&mut self) -> Result<Option<RecordBatch>> {
        let batch = guarded(&self.name, || {
            let batch = self.reader.next().transpose()?;
            // The reader trusts a file further than what uses its arrays could bear.
            let mut columns = batch.iter().flat_map(RecordBatch::columns);
            columns
                .try_for_each(|it| it.to_data().validate_full())
                .map(|()| batch.clone())
        })?;
        self.done += batch.as_ref().map_or(0, |batch| batch.num_rows() as u64);
        if self.done > self.rows || (batch.is_none() && self.done < self.rows) {
            return Err(damaged(
                &self.name,
                "it has other rows than its footer counts",
            ));
        }
        terminal::progress("reading", self.done, Some(self.rows));
        Ok(batch)
    }
}

fn check_support(footer: &ParquetMetaData) -> std::result::Result<(), String> {
    // The reader would drop their months without a word.
    let mut columns = footer.file_metadata().schema_descr().columns().iter();
    if let Some(column) = columns.find(|it| it.converted_type() == ConvertedType::INTERVAL) {
        let name = quote(column.path().string().as_bytes());
        return Err(format!(
            "the column {name} holds intervals, which are not read; cast it to text"
        ));
    }
    let mut chunks = footer.row_groups().iter().flat_map(|group| group.columns());
    match chunks.any(|it| matches!(it.compression(), Compression::BROTLI(_) | Compression::LZO)) {
        true => Err("Brotli and LZO are not read; write it with zstd, Snappy, gzip or LZ4".into()),
        false => Ok(()),
    }
}

/// Spark's timestamps are instants in microseconds. By default they would be read as local times
/// in nanoseconds, which wrap around outside the years 1678 to 2261.
fn with_int96_in_range(metadata: &ArrowReaderMetadata) -> Option<Schema> {
    fn mend(field: &FieldRef, leaves: &mut dyn Iterator<Item = bool>) -> FieldRef {
        let kind = match field.data_type() {
            DataType::List(item) => DataType::List(mend(item, leaves)),
            DataType::Map(entry, sorted) => DataType::Map(mend(entry, leaves), *sorted),
            DataType::Struct(fields) => {
                DataType::Struct(fields.iter().map(|it| mend(it, leaves)).collect())
            }
            _ if leaves.next() == Some(true) => {
                DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
            }
            other => other.clone(),
        };
        Field::clone(field).with_data_type(kind).into()
    }
    let leaves = metadata.parquet_schema().columns().iter();
    let mut leaves = leaves.map(|leaf| leaf.physical_type() == Type::INT96);
    let pairs = metadata.metadata().file_metadata().key_value_metadata();
    let has_types = (pairs.into_iter().flatten()).any(|pair| pair.key == ARROW_SCHEMA_META_KEY);
    if has_types || !leaves.clone().any(|is_int96| is_int96) {
        return None;
    }
    let schema = metadata.schema();
    let fields: Vec<_> = schema
        .fields()
        .iter()
        .map(|it| mend(it, &mut leaves))
        .collect();
    Some(Schema::new_with_metadata(fields, schema.metadata().clone()))
}

/// Calls into the Parquet library, which panics on some damaged files.
pub fn without_panic<T, E: fmt::Display>(
    call: impl FnOnce() -> std::result::Result<T, E>,
) -> std::result::Result<T, String> {
    thread_local!(static QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !QUIET.get() {
                report(panic);
            }
        }));
    });
    QUIET.set(true);
    // After a failure, nothing that the call touched is used again.
    let outcome = panic::catch_unwind(AssertUnwindSafe(call));
    QUIET.set(false);
    (outcome.map_err(|_| "its parts do not fit together")?).map_err(|error| error.to_string())
}

fn guarded<T, E: fmt::Display>(
    name: &str,
    call: impl FnOnce() -> std::result::Result<T, E>,
) -> Result<T> {
    without_panic(call).map_err(|cause| damaged(name, cause))
}

fn damaged(name: &str, cause: impl fmt::Display) -> Failure {
    Failure::usage(format!(
        "{name} cannot be read as Parquet ({cause})\nhint: it may be damaged or cut short; get a whole copy"
    ))
}
