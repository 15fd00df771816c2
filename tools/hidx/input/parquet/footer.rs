//! Reads a file's footer, and refuses by name what cannot be read.

use std::fs::File;
use std::sync::Arc;

use arrow_ipc::Field as StoredField;
use arrow_schema::Schema;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::basic::{Compression, ConvertedType};
use parquet::file::metadata::{FileMetaData, FooterTail, ParquetMetaData, ParquetMetaDataReader};
use parquet::file::reader::{ChunkReader, Length};
use thrift::protocol::{TCompactInputProtocol, TInputProtocol, TType};

use super::guard::{guarded, without_panic};
use crate::formats::literal::quote;
use crate::process::failure::{Failure, Result};

/// A list takes two levels, so this is twice what a table can hold.
const MAX_DEPTH: usize = 100;

const ENCRYPTED: &str = "it is encrypted; decrypt it with the program that has the key, or give \
                         its frame to hidx.write_table or Table.join in Python";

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
        // Other faults are left for the library to name.
        if let Ok(Some(cause)) = without_panic(|| find_obstacle(&file)) {
            return Err(refuse(cause));
        }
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

/// The library follows a schema by recursion, and a stack that overflows cannot be caught. It also
/// takes an encrypted column for damage.
///
/// The footer's field 2 lists the schema's elements depth first, and field 5 of each is the number
/// of its children. The footer's field 8 tells of encryption.
fn find_obstacle(file: &File) -> std::result::Result<Option<String>, Box<dyn std::error::Error>> {
    let end = file.len().saturating_sub(8);
    let tail = FooterTail::try_from(&file.get_bytes(end, 8)?[..])?;
    if tail.is_encrypted_footer() {
        return Ok(Some(ENCRYPTED.into()));
    }
    let start = end.saturating_sub(tail.metadata_length() as u64);
    let mut footer = TCompactInputProtocol::new(file.get_read(start)?);
    let mut is_encrypted = false;
    footer.read_struct_begin()?;
    loop {
        let field = footer.read_field_begin()?;
        // Damage can look like this too, but then the rest seldom parses.
        is_encrypted |= field.id == Some(8) && field.field_type == TType::Struct;
        match field.id {
            None => return Ok(is_encrypted.then(|| ENCRYPTED.into())),
            Some(2) if is_too_deep(&mut footer)? => {
                let cause = format!("its columns nest over {MAX_DEPTH} levels deep; flatten them");
                return Ok(Some(cause));
            }
            Some(2) => {}
            Some(_) => footer.skip(field.field_type)?,
        }
    }
}

fn is_too_deep(schema: &mut impl TInputProtocol) -> thrift::Result<bool> {
    // For each group that is open, the children still to come.
    let mut open: Vec<i32> = Vec::new();
    for _ in 0..schema.read_list_begin()?.size {
        while open.pop_if(|left| *left <= 0).is_some() {}
        if open.len() > MAX_DEPTH {
            return Ok(true);
        }
        open.last_mut().into_iter().for_each(|left| *left -= 1);
        schema.read_struct_begin()?;
        loop {
            let field = schema.read_field_begin()?;
            match field.id {
                None => break schema.read_struct_end()?,
                Some(5) => open.push(schema.read_i32()?),
                Some(_) => schema.skip(field.field_type)?,
            }
        }
    }
    Ok(false)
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
