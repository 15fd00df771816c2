//! How much memory a row takes once it is decoded. Its size in the file says little, as a
//! dictionary or a run stores any number of equal values in a few bytes.

use std::fs::File;
use std::sync::Arc;

use parquet::basic::Type;
use parquet::column::page::{Page, PageReader};
use parquet::errors::Result;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;

use super::types::has_dictionary;

/// A number, or a string's offset, and its levels.
const CELL_BYTES: u64 = 12;

/// The mean over a row group, or more.
pub fn of_row(file: &Arc<File>, group: &RowGroupMetaData) -> Result<u64> {
    let mut total = 0u64;
    for chunk in group.columns() {
        let cells = chunk.num_values() as u64;
        let bytes = match (chunk.column_type(), chunk.unencoded_byte_array_data_bytes()) {
            (Type::BYTE_ARRAY, Some(bytes)) => bytes as u64,
            (Type::BYTE_ARRAY, None) => cells.saturating_mul(longest_entry(file, chunk)?),
            _ => cells.saturating_mul(chunk.column_descr().type_length().max(0) as u64),
        };
        total = total
            .saturating_add(bytes.max(chunk.uncompressed_size() as u64))
            .saturating_add(cells.saturating_mul(CELL_BYTES));
    }
    Ok(total / group.num_rows().max(1) as u64)
}

/// The length of the longest string in the chunk's dictionary, if it has one.
fn longest_entry(file: &Arc<File>, chunk: &ColumnChunkMetaData) -> Result<u64> {
    if !has_dictionary(chunk) {
        return Ok(0);
    }
    let mut pages = SerializedPageReader::new(file.clone(), chunk, 0, None)?;
    let Some(Page::DictionaryPage { buf, .. }) = pages.get_next_page()? else {
        return Ok(0);
    };
    let (mut entries, mut longest) = (&buf[..], 0);
    while let Some((len, rest)) = entries.split_first_chunk() {
        let len = rest.len().min(u32::from_le_bytes(*len) as usize);
        (entries, longest) = (&rest[len..], longest.max(len));
    }
    Ok(longest as u64)
}
