//! Which of a file's columns can be read, and as what.

use arrow_schema::{DataType, Field, FieldRef, Schema, TimeUnit};
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::basic::{Compression, ConvertedType, Encoding, Type};
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

use crate::formats::literal::quote;

pub fn check_support(footer: &ParquetMetaData) -> Result<(), String> {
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

/// The schema to ask the library for, where that is not its own choice. `notes` gets what the
/// user should know of it.
pub fn corrected(metadata: &ArrowReaderMetadata, notes: &mut Vec<String>) -> Option<Schema> {
    let (own, footer) = (metadata.schema(), metadata.metadata());
    let pairs = footer.file_metadata().key_value_metadata();
    let has_types = (pairs.into_iter().flatten()).any(|pair| pair.key == ARROW_SCHEMA_META_KEY);
    let mut leaves = metadata.parquet_schema().columns().iter().enumerate();
    let mut correct = |field: Field| {
        let Some((at, leaf)) = leaves.next() else {
            return field;
        };
        // Spark's timestamps are instants in microseconds. By default they would be read as local
        // times in nanoseconds, which wrap around outside the years 1678 to 2261.
        if leaf.physical_type() == Type::INT96 && !has_types {
            let instant = DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()));
            return field.with_data_type(instant);
        }
        let DataType::Dictionary(_, values) = field.data_type().clone() else {
            return field;
        };
        // Only a dictionary page of strings has the categories as they were. The library would
        // list others as they come, or fail.
        let is_text = leaf.physical_type() == Type::BYTE_ARRAY && !values.is_numeric();
        let mut chunks = footer.row_groups().iter().map(|group| group.column(at));
        let is_listed = is_text && chunks.all(|it| it.num_values() == 0 || has_dictionary(it));
        if !is_listed && field.dict_is_ordered() == Some(true) {
            let name = quote(leaf.path().parts()[0].as_bytes());
            notes.push(format!(
                "the categories of {name} are read without their order"
            ));
        }
        match (is_listed, is_text) {
            (true, _) => field,
            (_, true) => field.with_dict_is_ordered(false),
            _ => field.with_data_type(*values),
        }
    };
    let fields = own.fields().iter().map(|it| map_leaves(it, &mut correct));
    let schema = Schema::new_with_metadata(Vec::from_iter(fields), own.metadata().clone());
    // Equality passes over a dictionary's order.
    (schema != **own || !notes.is_empty()).then_some(schema)
}

pub fn has_dictionary(chunk: &ColumnChunkMetaData) -> bool {
    (chunk.encodings())
        .any(|it| matches!(it, Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY))
}

/// Changes the fields that have no others within them, in the order of Parquet's columns.
pub fn map_leaves(field: &Field, change: &mut dyn FnMut(Field) -> Field) -> Field {
    use DataType::*;
    let mut inner = |field: &FieldRef| FieldRef::new(map_leaves(field, change));
    let kind = match field.data_type() {
        List(item) => List(inner(item)),
        LargeList(item) => LargeList(inner(item)),
        ListView(item) => ListView(inner(item)),
        LargeListView(item) => LargeListView(inner(item)),
        FixedSizeList(item, len) => FixedSizeList(inner(item), *len),
        Map(entry, sorted) => Map(inner(entry), *sorted),
        Struct(fields) => Struct(fields.iter().map(inner).collect()),
        _ => return change(field.clone()),
    };
    field.clone().with_data_type(kind)
}
