//! The Arrow types that a file's columns are read as.

use std::collections::HashMap;

use arrow_array::ArrayRef;
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{DataType, Field, FieldRef, Schema, TimeUnit};
use parquet::basic::{ConvertedType, Encoding, Type};
use parquet::file::metadata::ColumnChunkMetaData;

use super::footer::Footer;
use super::guard::without_panic;
use crate::formats::literal::quote;

/// What the INT96 timestamps of each column need, by its path.
pub type Int96 = HashMap<String, Needs>;

#[derive(Clone, Copy, Default)]
pub struct Needs {
    pub nanoseconds: bool,
    /// Years outside 1678 to 2261, which nanoseconds cannot count.
    pub far_years: bool,
}

pub fn is_spark(footer: &Footer) -> bool {
    let pairs = footer.metadata.file_metadata().key_value_metadata();
    (pairs.into_iter().flatten()).any(|pair| pair.key.starts_with("org.apache.spark."))
}

/// The schema to ask the library for, where that is not its `own` choice. `notes` gets what the
/// user should know of it.
pub fn corrected(
    own: &Schema,
    file: &Footer,
    int96: &Int96,
    notes: &mut Vec<String>,
) -> Option<Schema> {
    use DataType::{Binary, Date32, Date64, Timestamp, Utf8};
    let footer = &file.metadata;
    let zones = file.written.as_ref().map(written_zones).unwrap_or_default();
    let mut leaves = footer
        .file_metadata()
        .schema_descr()
        .columns()
        .iter()
        .enumerate();
    let mut correct = |mut field: Field| {
        let Some((at, leaf)) = leaves.next() else {
            return field;
        };
        let name = || quote(leaf.path().parts()[0].as_bytes());
        let zone = zones.get(at).cloned().flatten();
        match (leaf.physical_type(), field.data_type().clone()) {
            // Spark's are instants in microseconds.
            (Type::INT96, _) if is_spark(file) => {
                field.set_data_type(Timestamp(TimeUnit::Microsecond, Some("UTC".into())));
            }
            (Type::INT96, _) => {
                let needs = int96
                    .get(&leaf.path().string())
                    .copied()
                    .unwrap_or_default();
                if needs.far_years && needs.nanoseconds {
                    notes.push(format!(
                        "{} is cut to microseconds, as it has years outside 1678 to 2261",
                        name()
                    ));
                }
                field.set_data_type(match needs.far_years {
                    true => Timestamp(TimeUnit::Microsecond, zone),
                    false => Timestamp(TimeUnit::Nanosecond, zone),
                });
            }
            // The library restores a zone only if the unit was stored as it was.
            (_, Timestamp(unit, Some(_))) if zone.is_some() => {
                field.set_data_type(Timestamp(unit, zone));
            }
            (Type::INT32, Date64) => field.set_data_type(Date32),
            (_, Binary) if leaf.converted_type() == ConvertedType::ENUM => {
                field.set_data_type(Utf8)
            }
            _ => {}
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
            notes.push(format!(
                "the categories of {} are read without their order",
                name()
            ));
        }
        match (is_listed, is_text) {
            (true, _) => field,
            (_, true) => field.with_dict_is_ordered(false),
            _ if *values == Date64 => field.with_data_type(Date32),
            _ => field.with_data_type(*values),
        }
    };
    let fields = own.fields().iter().map(|it| map_leaves(it, &mut correct));
    let schema = Schema::new_with_metadata(Vec::from_iter(fields), own.metadata().clone());
    // Equality passes over a dictionary's order.
    (schema != *own || !notes.is_empty()).then_some(schema)
}

/// The time zone of each of Parquet's columns.
fn written_zones(written: &Schema) -> Vec<Option<std::sync::Arc<str>>> {
    let mut zones = Vec::new();
    for column in written.fields() {
        map_leaves(column, &mut |field| {
            zones.push(match field.data_type() {
                DataType::Timestamp(_, zone) => zone.clone(),
                DataType::Dictionary(_, values) => match &**values {
                    DataType::Timestamp(_, zone) => zone.clone(),
                    _ => None,
                },
                _ => None,
            });
            field
        });
    }
    zones
}

/// `column` with the type of `field`, unless a value would change.
pub fn convert(column: &ArrayRef, field: &Field) -> Result<ArrayRef, String> {
    let (from, to) = (column.data_type(), field.data_type());
    if from == to {
        return Ok(column.clone());
    }
    let options = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    let cast = |column: &ArrayRef, to| without_panic(|| cast_with_options(column, to, &options));
    let converted = cast(column, to).and_then(|converted| {
        let is_rounded =
            from.is_integer() && to.is_floating() && cast(&converted, from)? != column.clone();
        (!is_rounded)
            .then_some(converted)
            .ok_or("it would be rounded".into())
    });
    converted.map_err(|cause| {
        let name = quote(field.name().as_bytes());
        format!("a value of the column {name} does not fit {to} ({cause}); cast the column")
    })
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
