//! Which of a file's columns can be read, and as what.

use arrow_schema::{DataType, Field, FieldRef, Schema, TimeUnit};
use parquet::arrow::ARROW_SCHEMA_META_KEY;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::basic::{Compression, ConvertedType, Type};
use parquet::file::metadata::ParquetMetaData;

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

/// Spark's timestamps are instants in microseconds. By default they would be read as local times
/// in nanoseconds, which wrap around outside the years 1678 to 2261.
pub fn with_int96_in_range(metadata: &ArrowReaderMetadata) -> Option<Schema> {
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

/// Only a dictionary of strings is read as it was written. The reader lists other categories as
/// they come, and that must not pass for their order.
/// `None` if there are none; `names` gets their columns'.
pub fn without_false_orders(schema: &Schema, names: &mut Vec<String>) -> Option<Schema> {
    let fields = schema.fields().iter();
    let fields = Vec::from_iter(fields.map(|it| without_false_order(it, names)));
    (!names.is_empty()).then(|| Schema::new_with_metadata(fields, schema.metadata().clone()))
}

fn without_false_order(field: &FieldRef, names: &mut Vec<String>) -> FieldRef {
    use DataType::*;
    let mut inner = |field| without_false_order(field, names);
    let kind = match field.data_type() {
        List(item) => List(inner(item)),
        LargeList(item) => LargeList(inner(item)),
        FixedSizeList(item, len) => FixedSizeList(inner(item), *len),
        Map(entry, sorted) => Map(inner(entry), *sorted),
        Struct(fields) => Struct(fields.iter().map(inner).collect()),
        Dictionary(_, values)
            if field.dict_is_ordered() == Some(true) && !is_read_in_order(values) =>
        {
            names.push(field.name().clone());
            return Field::clone(field).with_dict_is_ordered(false).into();
        }
        _ => return field.clone(),
    };
    Field::clone(field).with_data_type(kind).into()
}

fn is_read_in_order(values: &DataType) -> bool {
    use DataType::*;
    matches!(
        values,
        Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView
    )
}
