//! Turns JSON objects into Arrow's arrays, once their types are known.

use std::sync::Arc;

use arrow_array::builder::{
    BooleanBuilder, Decimal128Builder, Float64Builder, Int64Builder, NullBufferBuilder,
    StringBuilder, UInt64Builder,
};
use arrow_array::{ArrayRef, ListArray, StructArray};
use arrow_buffer::OffsetBuffer;
use arrow_schema::{ArrowError, DataType, FieldRef, Fields};

use super::json_types::{Columns, Type, number};
use crate::formats::Decoded;
use crate::formats::json_object::{Object, contents, items};

pub const CHANGED: &str = "the file changed while it was read; run the command again";

/// The cells that a line may have beyond one for each of its bytes. An object in a list has a
/// cell for every field that any other has.
const SPARE_CELLS: usize = 1 << 22;

/// The rows so far of an object's fields.
pub struct Arrays<'t> {
    columns: &'t Columns,
    builders: Vec<Builder<'t>>,
}

enum Builder<'t> {
    Boolean(BooleanBuilder),
    Signed(Int64Builder),
    Unsigned(UInt64Builder),
    Decimal(Decimal128Builder),
    Float(Float64Builder),
    Text(StringBuilder),
    /// With each list's length.
    List(FieldRef, Box<Self>, Vec<usize>, NullBufferBuilder),
    Struct(Fields, Arrays<'t>, NullBufferBuilder),
}

impl<'t> Arrays<'t> {
    pub fn new(columns: &'t Columns) -> Self {
        let builders = columns.fields.iter().map(|(_, kind)| Builder::new(kind));
        let builders = builders.collect();
        Self { columns, builders }
    }

    /// Adds a row, and returns the number of its cells. Fields that are no columns are passed over.
    pub fn push_row(&mut self, object: &Object<'_>) -> Decoded<usize> {
        let most = SPARE_CELLS + object.text.len();
        let mut room = most;
        self.push(Some(object), &mut room).map(|()| most - room)
    }

    fn push(&mut self, object: Option<&Object<'_>>, room: &mut usize) -> Decoded<()> {
        let mut values = vec![None; self.builders.len()];
        for (guess, (name, json)) in object.iter().flat_map(|it| it.fields()).enumerate() {
            if let Some(place) = self.columns.place(name, guess) {
                values[place] = Some(json);
            }
        }
        let mut cells = self.builders.iter_mut().zip(values);
        cells.try_for_each(|(builder, json)| builder.push(json, room))
    }

    /// Takes the rows out.
    pub fn finish(&mut self) -> Result<Vec<ArrayRef>, ArrowError> {
        self.builders.iter_mut().map(Builder::finish).collect()
    }
}

impl<'t> Builder<'t> {
    fn new(kind: &'t Type) -> Self {
        let nulls = NullBufferBuilder::new(0);
        match (kind, kind.arrow()) {
            (Type::List(items), DataType::List(field)) => {
                Self::List(field, Self::new(items).into(), Vec::new(), nulls)
            }
            (Type::Struct(columns), DataType::Struct(fields)) => {
                Self::Struct(fields, Arrays::new(columns), nulls)
            }
            (_, DataType::Boolean) => Self::Boolean(BooleanBuilder::new()),
            (_, DataType::Int64) => Self::Signed(Int64Builder::new()),
            (_, DataType::UInt64) => Self::Unsigned(UInt64Builder::new()),
            (_, DataType::Float64) => Self::Float(Float64Builder::new()),
            (_, decimal @ DataType::Decimal128(..)) => {
                Self::Decimal(Decimal128Builder::new().with_data_type(decimal))
            }
            _ => Self::Text(StringBuilder::new()),
        }
    }

    fn push(&mut self, json: Option<&[u8]>, room: &mut usize) -> Decoded<()> {
        fn parse<T: std::str::FromStr>(json: Option<&[u8]>) -> Decoded<Option<T>> {
            json.map(|json| number(json).ok_or(CHANGED.into()))
                .transpose()
        }
        *room = room.checked_sub(1).ok_or(
            "the objects in its lists lack millions of fields that others have; \
             leave that column out with --value",
        )?;
        let json = json.filter(|json| *json != b"null");
        match self {
            Self::Boolean(builder) => builder.append_option(parse(json)?),
            Self::Signed(builder) => builder.append_option(parse(json)?),
            // Only a signed parser knows that -0 is no negative number.
            Self::Unsigned(builder) => {
                builder.append_option(parse::<i128>(json)?.map(|it| it as u64))
            }
            Self::Decimal(builder) => builder.append_option(parse(json)?),
            Self::Float(builder) => builder.append_option(parse(json)?),
            Self::Text(builder) => {
                let text = json.map(contents).transpose()?;
                builder.append_option(text.as_deref().map(super::text).transpose()?);
            }
            Self::List(_, inner, lengths, nulls) => {
                let items = json.map(items).transpose()?.unwrap_or_default();
                items
                    .iter()
                    .try_for_each(|item| inner.push(Some(item), room))?;
                lengths.push(items.len());
                nulls.append(json.is_some());
            }
            Self::Struct(_, inner, nulls) => {
                inner.push(json.map(Object::parse).transpose()?.as_ref(), room)?;
                nulls.append(json.is_some());
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<ArrayRef, ArrowError> {
        Ok(match self {
            Self::Boolean(builder) => Arc::new(builder.finish()),
            Self::Signed(builder) => Arc::new(builder.finish()),
            Self::Unsigned(builder) => Arc::new(builder.finish()),
            Self::Decimal(builder) => Arc::new(builder.finish()),
            Self::Float(builder) => Arc::new(builder.finish()),
            Self::Text(builder) => Arc::new(builder.finish()),
            Self::List(field, inner, lengths, nulls) => {
                let offsets = OffsetBuffer::from_lengths(lengths.drain(..));
                Arc::new(ListArray::try_new(
                    field.clone(),
                    offsets,
                    inner.finish()?,
                    nulls.finish(),
                )?)
            }
            Self::Struct(fields, inner, nulls) => Arc::new(StructArray::try_new(
                fields.clone(),
                inner.finish()?,
                nulls.finish(),
            )?),
        })
    }
}
