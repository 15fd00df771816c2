//! What has to be known of a file's values before they are read as arrays.

use std::collections::HashSet;
use std::fs::File;
use std::sync::Arc;

use parquet::basic::Type;
use parquet::column::page::{Page, PageReader};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::Int96Type;
use parquet::errors::Result;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;

use super::footer::Footer;
use super::guard::guarded;
use super::types::{Int96, Needs, has_dictionary};
use crate::process::failure;

/// A number, or a string's offset, and its levels.
const CELL_BYTES: u64 = 12;

/// The memory that a decoded row takes, as the mean over a row group or more. Its size in the file
/// says little, as a dictionary or a run stores any number of equal values in a few bytes.
pub fn row_width(file: &Arc<File>, group: &RowGroupMetaData) -> Result<u64> {
    let mut total = 0u64;
    for chunk in group.columns() {
        let cells = chunk.num_values() as u64;
        let bytes = match (chunk.column_type(), chunk.unencoded_byte_array_data_bytes()) {
            (Type::BYTE_ARRAY, Some(bytes)) => bytes as u64,
            (Type::BYTE_ARRAY, None) => {
                let mut longest = 0;
                each_entry(file, chunk, |entry| longest = entry.len().max(longest))?;
                cells.saturating_mul(longest as u64)
            }
            _ => cells.saturating_mul(chunk.column_descr().type_length().max(0) as u64),
        };
        total = total
            .saturating_add(bytes.max(chunk.uncompressed_size() as u64))
            .saturating_add(cells.saturating_mul(CELL_BYTES));
    }
    Ok(total / group.num_rows().max(1) as u64)
}

/// Adds the categories of a column, until there are more than 16 bits can number.
pub fn list_categories(
    footer: &Footer,
    column: usize,
    listed: &mut HashSet<Vec<u8>>,
) -> Result<()> {
    let leaves = footer.metadata.file_metadata().schema_descr();
    let own = (0..leaves.num_columns()).filter(|&at| leaves.get_column_root_idx(at) == column);
    for leaf in own {
        for group in footer.metadata.row_groups() {
            each_entry(&footer.file, group.column(leaf), |entry| {
                if listed.len() <= 1 << 16 && !listed.contains(entry) {
                    listed.insert(entry.into());
                }
            })?;
        }
    }
    Ok(())
}

/// Visits the strings in the chunk's dictionary, if it has one.
fn each_entry(
    file: &Arc<File>,
    chunk: &ColumnChunkMetaData,
    mut visit: impl FnMut(&[u8]),
) -> Result<()> {
    if !has_dictionary(chunk) || chunk.column_type() != Type::BYTE_ARRAY {
        return Ok(());
    }
    let mut pages = SerializedPageReader::new(file.clone(), chunk, 0, None)?;
    let Some(Page::DictionaryPage { buf, .. }) = pages.get_next_page()? else {
        return Ok(());
    };
    let mut entries = &buf[..];
    while let Some((len, rest)) = entries.split_first_chunk() {
        let (entry, rest) = rest.split_at(rest.len().min(u32::from_le_bytes(*len) as usize));
        visit(entry);
        entries = rest;
    }
    Ok(())
}

/// Reads all INT96 timestamps for what they need. Returns whether there is such a column.
pub fn survey_int96(footer: &Footer, columns: &mut Int96) -> failure::Result<bool> {
    let leaves = footer
        .metadata
        .file_metadata()
        .schema_descr()
        .columns()
        .iter();
    for (at, leaf) in (leaves.enumerate()).filter(|(_, it)| it.physical_type() == Type::INT96) {
        let needs = columns.entry(leaf.path().string()).or_default();
        for group in footer.metadata.row_groups() {
            guarded(&footer.name, || {
                read_int96(&footer.file, group.column(at), needs)
            })?;
        }
    }
    Ok(!columns.is_empty())
}

fn read_int96(file: &Arc<File>, chunk: &ColumnChunkMetaData, needs: &mut Needs) -> Result<()> {
    const JULIAN_1970: i128 = 2_440_588;
    let pages = SerializedPageReader::new(file.clone(), chunk, 0, None)?;
    let mut reader = ColumnReaderImpl::<Int96Type>::new(chunk.column_descr_ptr(), Box::new(pages));
    loop {
        let (mut nulls, mut lists, mut values) = (Vec::new(), Vec::new(), Vec::new());
        if reader
            .read_records(8192, Some(&mut nulls), Some(&mut lists), &mut values)?
            .0
            == 0
        {
            return Ok(());
        }
        for value in values {
            let [low, high, day] = [0, 1, 2].map(|at| value.data()[at]);
            let within = (u64::from(high) << 32 | u64::from(low)) as i64;
            let nanos =
                (i128::from(day as i32) - JULIAN_1970) * 86_400_000_000_000 + i128::from(within);
            needs.nanoseconds |= within % 1000 != 0;
            needs.far_years |= i64::try_from(nanos).is_err();
        }
    }
}
