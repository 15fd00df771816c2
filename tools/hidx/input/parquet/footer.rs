//! Reads a file's footer, and refuses by name what cannot be read.

use std::fs::File;
use std::sync::Arc;

use arrow_ipc::Field as StoredField;
use arrow_schema::Schema;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::basic::{Compression, ConvertedType};
use parquet::file::metadata::{FileMetaData, ParquetMetaData, ParquetMetaDataReader};

use super::guard::{guarded, without_panic};
use super::thrift;
use crate::formats::literal::quote;
use crate::process::failure::{Failure, Result};

/// An open Parquet file.
pub struct Footer {
    pub name: String,
    pub file: Arc<File>,
    pub metadata: Arc<ParquetMetaData>,
    /// The Arrow types that the writer had, if it stored them.
    pub written: Option<Schema>,
}

impl Footer {
    pub fn read(name: &str, file: Arc<File>) -> Result<Self> {
        let refuse = |cause| Failure::usage(format!("{name}: {cause}"));
        thrift::check(&file).map_err(refuse)?;
        let metadata = guarded(name, || {
            ParquetMetaDataReader::new().parse_and_finish(&*file)
        })?;
        check_support(&metadata).map_err(refuse)?;
        let mut footer = Self {
            name: name.into(),
            file,
            metadata: with_rows_counted(metadata).into(),
            written: None,
        };
        let stored = footer.entry(ARROW_SCHEMA_META_KEY);
        footer.written = stored.map_or(Ok(None), written_schema).map_err(refuse)?;
        Ok(footer)
    }

    /// A value of the file's metadata.
    pub fn entry(&self, key: &str) -> Option<&str> {
        let pairs = self.metadata.file_metadata().key_value_metadata()?;
        let pair = pairs.iter().find(|pair| pair.key == key)?;
        Some(pair.value.as_deref().unwrap_or_default())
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

/// Some early writers left the file's count at 0, and other readers go by the row groups.
fn with_rows_counted(footer: ParquetMetaData) -> ParquetMetaData {
    let (file, groups) = (footer.file_metadata(), footer.row_groups());
    if file.num_rows() != 0 {
        return footer;
    }
    let file = FileMetaData::new(
        file.version(),
        (groups.iter()).fold(0, |sum, group| group.num_rows().saturating_add(sum)),
        file.created_by().map(Into::into),
        file.key_value_metadata().cloned(),
        file.schema_descr_ptr(),
        file.column_orders().cloned(),
    );
    ParquetMetaData::new(file, groups.into())
}

/// Faults of the encoding are left for the library to name.
fn written_schema(text: &str) -> std::result::Result<Option<Schema>, String> {
    let bytes = BASE64_STANDARD.decode(text).unwrap_or_default();
    let bytes = match &bytes[..] {
        [255, 255, 255, 255, _, _, _, _, message @ ..] | message => message,
    };
    let message = arrow_ipc::root_as_message(bytes).ok();
    let Some(schema) = message.and_then(|it| it.header_as_schema()) else {
        return Ok(None);
    };
    if let Some(column) = schema
        .fields()
        .into_iter()
        .flatten()
        .find(has_wide_integers)
    {
        return Err(format!(
            "the column {} holds 128-bit integers, which only Polars reads; \
             cast it to Decimal(38, 0) or to String",
            quote(column.name().unwrap_or_default().as_bytes())
        ));
    }
    Ok(without_panic(|| arrow_ipc::convert::try_fb_to_schema(schema)).ok())
}

/// The message's verifier has bounded the depth.
fn has_wide_integers(field: &StoredField<'_>) -> bool {
    let mut children = field.children().into_iter().flatten();
    field.type_as_int().is_some_and(|it| it.bitWidth() > 64)
        || children.any(|it| has_wide_integers(&it))
}
