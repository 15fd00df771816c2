//! Columns to Avro rows.
//!
//! `arrow-avro` refuses some Arrow types, rounds others, and treats yet others according to its
//! Cargo features. So each column is first cast, without loss, to the plain counterpart of its
//! Avro type.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Decimal32Type, Decimal64Type, Decimal128Type, Float16Type, Float32Type, UInt64Type,
};
use arrow_array::{
    Array, ArrayRef, ArrowPrimitiveType, BooleanArray, LargeListArray, RecordBatch,
    RecordBatchOptions, StructArray, make_array, new_empty_array, new_null_array,
};
use arrow_avro::schema::SCHEMA_METADATA_KEY;
use arrow_avro::writer::format::AvroBinaryFormat;
use arrow_avro::writer::{EncodedRows, Encoder, WriterBuilder};
use arrow_buffer::OffsetBuffer;
use arrow_schema::{DataType, Field, Fields, Schema};
use arrow_select::take::{TakeOptions, take};
use serde_json::Value;

use super::column::{Avro, Column};
use super::{avro, invalid, size};
use crate::Result;

pub struct RowWriter(Encoder);

impl RowWriter {
    pub fn new(columns: &[&Column]) -> Result<Self> {
        let empty = Vec::from_iter(columns.iter().map(|it| new_empty_array(it.data_type())));
        let (fields, _) = lower_all(columns, &empty)?;
        let schema = Schema::new_with_metadata(
            fields,
            [(SCHEMA_METADATA_KEY, avro::schema(columns, &Value::Null))],
        );
        let encoder = WriterBuilder::new(schema).build_encoder::<AvroBinaryFormat>();
        Ok(Self(encoder.map_err(invalid)?))
    }

    /// `columns` are those that `new` was given, and each array has `rows` cells of its type.
    pub fn encode(
        &mut self,
        columns: &[&Column],
        arrays: &[ArrayRef],
        rows: usize,
    ) -> Result<EncodedRows> {
        let (_, arrays) = lower_all(columns, arrays)?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(self.0.schema(), arrays, &options);
        self.0.encode(&batch.map_err(invalid)?).map_err(invalid)?;
        Ok(self.0.flush())
    }
}

pub fn each(rows: &EncodedRows) -> impl Iterator<Item = &[u8]> {
    let ends = rows.offsets().windows(2);
    ends.map(|ends| &rows.bytes()[ends[0]..ends[1]])
}

fn lower_all(columns: &[&Column], arrays: &[ArrayRef]) -> Result<(Fields, Vec<ArrayRef>)> {
    let arrays = (columns.iter().zip(arrays))
        .map(|(column, array)| lower(column, array))
        .collect::<Result<Vec<_>>>()?;
    let fields = (avro::names(columns, &Value::Null)
        .into_iter()
        .zip(columns)
        .zip(&arrays))
    .map(|((name, column), array)| field(name, column, array));
    Ok((fields.collect(), arrays))
}

/// A field that forbids nulls still does, so that Arrow refuses now what it would when reading.
fn field(name: String, column: &Column, lowered: &ArrayRef) -> Field {
    let nullable = column.field.is_nullable() || column.data_type().is_null();
    Field::new(name, lowered.data_type().clone(), nullable)
}

fn lower(column: &Column, array: &ArrayRef) -> Result<ArrayRef> {
    use DataType::*;
    let nulls = array.nulls().cloned();
    Ok(match (array.data_type(), column.avro) {
        (Dictionary(..), _) => lower(column.plain(), &unpack(array)?)?,
        (Null, _) => Arc::new(BooleanArray::new_null(array.len())),
        // In a list, `arrow-avro` takes the wrong items from a slice of booleans.
        (Boolean, _) if array.offset() > 0 => {
            let bits = array.as_boolean().values().iter().collect();
            Arc::new(BooleanArray::new(bits, nulls))
        }
        (Float16, _) => {
            let halves = array.as_primitive::<Float16Type>();
            Arc::new(halves.unary::<_, Float32Type>(|half| half.to_f32()))
        }
        (data_type, Avro::Int) if data_type.is_temporal() => retype(array, Int32)?,
        (data_type, Avro::Long) if data_type.is_temporal() => retype(array, Int64)?,
        (Interval(_), Avro::Fixed(len)) => retype(array, FixedSizeBinary(len as i32))?,
        (data_type, Avro::Decimal { precision, scale }) => {
            let narrow = Decimal128(precision, scale);
            match data_type {
                UInt64 => widen::<UInt64Type>(array, narrow),
                Decimal32(..) => widen::<Decimal32Type>(array, narrow),
                Decimal64(..) => widen::<Decimal64Type>(array, narrow),
                Decimal128(..) => retype(array, narrow)?,
                _ => retype(array, Decimal256(precision, scale))?,
            }
        }
        (_, Avro::Record) => {
            let columns = Vec::from_iter(&column.children);
            let (fields, arrays) = lower_all(&columns, array.as_struct().columns())?;
            let records = StructArray::try_new_with_length(fields, arrays, nulls, array.len());
            Arc::new(records.map_err(invalid)?)
        }
        (data_type, Avro::Array) => {
            let offsets = match data_type {
                List(_) => OffsetBuffer::from_lengths(array.as_list::<i32>().offsets().lengths()),
                Map(..) => OffsetBuffer::from_lengths(array.as_map().offsets().lengths()),
                FixedSizeList(_, len) => {
                    OffsetBuffer::from_repeated_length(*len as usize, array.len())
                }
                _ => OffsetBuffer::from_lengths(array.as_list::<i64>().offsets().lengths()),
            };
            let item = &column.children[0];
            let items = size::items(array).ok_or_else(|| invalid("a list has no items"))?;
            let items = lower(item, &items)?;
            // The items under a null list may be null whatever their field says.
            let lists = (offsets.windows(2).enumerate()).filter(|(row, _)| array.is_valid(*row));
            let mut used = lists.flat_map(|(_, ends)| ends[0]..ends[1]);
            let field = field("item".into(), item, &items);
            if !field.is_nullable() && used.any(|at: i64| items.is_null(at as usize)) {
                let name = column.field.name();
                return Err(invalid(format!(
                    "the list {name:?} has a null item, which its type forbids"
                )));
            }
            let field = Arc::new(field.with_nullable(true));
            Arc::new(LargeListArray::try_new(field, offsets, items, nulls).map_err(invalid)?)
        }
        _ => array.clone(),
    })
}

/// A dictionary array as a plain one.
pub fn unpack(array: &dyn Array) -> Result<ArrayRef> {
    let (dictionary, options) = (
        array.as_any_dictionary(),
        TakeOptions { check_bounds: true },
    );
    // Under a null struct, pyarrow leaves the code 0, even if there is no such value.
    if dictionary.values().is_empty() {
        return Ok(new_null_array(dictionary.values().data_type(), array.len()));
    }
    take(dictionary.values(), dictionary.keys(), Some(options)).map_err(invalid)
}

/// The same bytes as another type of that width.
pub fn retype(array: &dyn Array, data_type: DataType) -> Result<ArrayRef> {
    let data = array.to_data().into_builder().data_type(data_type).build();
    Ok(make_array(data.map_err(invalid)?))
}

fn widen<T: ArrowPrimitiveType<Native: Into<i128>>>(array: &dyn Array, to: DataType) -> ArrayRef {
    let wide = (array.as_primitive::<T>()).unary::<_, Decimal128Type>(Into::into);
    Arc::new(wide.with_data_type(to))
}
