//! Which Arrow types a table holds, and the Avro type of each.

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, TimeUnit};

use super::{wire, wrong_type};
use crate::Result;

/// Bounds every recursion over a schema.
const MAX_DEPTH: usize = 24;

/// A column, or a field within one, whose type is known to be sound.
#[derive(Clone)]
pub struct Column {
    pub field: FieldRef,
    /// For a dictionary, that of its values.
    pub avro: Avro,
    /// The item of a list or map, the fields of a struct, or the values of a dictionary.
    pub children: Vec<Column>,
    /// A dictionary's number among those of the table, counted depth first.
    pub dictionary: Option<usize>,
    /// The bytes that Arrow needs even for a null.
    pub width: usize,
    /// The greatest width among the items of all lists within.
    pub widest_item: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Avro {
    Boolean,
    Int,
    Long,
    Float,
    Double,
    Bytes,
    String,
    Decimal { precision: u8, scale: i8 },
    Fixed(usize),
    Array,
    Record,
}

impl Column {
    /// `dictionaries` counts those that came before.
    pub fn new(field: &FieldRef, dictionaries: &mut usize) -> Result<Self> {
        Self::nested(field, 0, dictionaries).map_err(|what| {
            let name = field.name();
            wrong_type(format!(
                "a table cannot hold the column {name:?}, which has {what}; cast or drop it"
            ))
        })
    }

    fn nested(field: &FieldRef, depth: usize, dictionaries: &mut usize) -> Result<Self, String> {
        use DataType::*;
        let data_type = field.data_type();
        if depth > MAX_DEPTH {
            return Err(format!("over {MAX_DEPTH} levels of nesting"));
        }
        if field.name().contains('\0') {
            return Err("a NUL character in a name".into());
        }
        let avro = avro_of(data_type).ok_or_else(|| format!("the type {data_type}"))?;
        let (mut dictionary, mut fields) = (None, children(data_type).to_vec());
        if let Dictionary(_, values) = data_type {
            fields.push(Arc::new(Field::new("value", DataType::clone(values), true)));
            dictionary = Some(*dictionaries);
            *dictionaries += 1;
        }
        let children = (fields.iter())
            .map(|field| Self::nested(field, depth + 1, dictionaries))
            .collect::<Result<Vec<_>, _>>()?;
        let inner = (children.iter()).fold(0, |sum, child| child.width.saturating_add(sum));
        let width = match data_type {
            Struct(_) => inner.saturating_add(1),
            FixedSizeList(_, len) => inner.saturating_mul(*len as usize).saturating_add(1),
            FixedSizeBinary(len) => *len as usize + 1,
            Null | Boolean => 1,
            Utf8View | BinaryView => 16,
            other => other.primitive_width().unwrap_or(8),
        };
        let own_item = if avro == Avro::Array { inner } else { 0 };
        let widest_item = (children.iter()).fold(own_item, |most, it| most.max(it.widest_item));
        Ok(Self {
            field: field.clone(),
            avro,
            children,
            dictionary,
            width,
            widest_item,
        })
    }

    pub fn data_type(&self) -> &DataType {
        self.field.data_type()
    }

    /// The column of a dictionary's values, or else this one.
    pub fn plain(&self) -> &Self {
        self.dictionary.map_or(self, |_| &self.children[0])
    }

    /// The field of a list or a struct, with these within it in place of its own.
    pub fn with_children(&self, mut fields: Vec<FieldRef>) -> FieldRef {
        use DataType::*;
        let data_type = match self.data_type() {
            List(_) => List(fields.remove(0)),
            LargeList(_) => LargeList(fields.remove(0)),
            FixedSizeList(_, len) => FixedSizeList(fields.remove(0), *len),
            Map(_, is_sorted) => Map(fields.remove(0), *is_sorted),
            _ => Struct(fields.into()),
        };
        Field::clone(&self.field).with_data_type(data_type).into()
    }

    /// Passes over a cell, and takes the width of each list item in it out of `room`.
    pub fn skip(&self, input: &mut &[u8], room: &mut usize) -> Option<()> {
        match wire::is_present(input)? {
            true => self.skip_value(input, room),
            false => Some(()),
        }
    }

    #[inline]
    pub fn skip_value(&self, input: &mut &[u8], room: &mut usize) -> Option<()> {
        let len = match self.avro {
            Avro::Boolean => 1,
            Avro::Float => 4,
            Avro::Double => 8,
            Avro::Fixed(len) => len,
            Avro::Int | Avro::Long => return wire::long(input).map(drop),
            Avro::Bytes | Avro::String | Avro::Decimal { .. } => {
                return wire::bytes(input).map(drop);
            }
            Avro::Record => return self.children.iter().try_for_each(|it| it.skip(input, room)),
            Avro::Array => {
                let item = &self.children[0];
                let skip = |input: &mut &[u8]| {
                    *room = room.checked_sub(item.width)?;
                    item.skip(input, room)
                };
                return wire::items(input, skip).map(drop);
            }
        };
        input.split_off(..len).map(drop)
    }
}

/// The fields within a nested type.
pub fn children(data_type: &DataType) -> &[FieldRef] {
    use DataType::*;
    match data_type {
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => {
            std::slice::from_ref(item)
        }
        Struct(fields) => fields,
        _ => &[],
    }
}

fn avro_of(data_type: &DataType) -> Option<Avro> {
    use DataType::*;
    use TimeUnit::*;
    let decimal = |precision: u8, scale: i8, most: u8| {
        // Avro has no other scales, so there it sees the unscaled integer.
        let fits = u8::try_from(scale).is_ok_and(|scale| scale <= precision);
        let scale = if fits { scale } else { 0 };
        (1..=most)
            .contains(&precision)
            .then_some(Avro::Decimal { precision, scale })
    };
    Some(match data_type {
        // With Avro's own null, a few bytes could stand for a list of billions.
        Null | Boolean => Avro::Boolean,
        Int8 | Int16 | Int32 | UInt8 | UInt16 | Date32 | Time32(Second | Millisecond) => Avro::Int,
        Int64 | UInt32 | Date64 | Time64(Microsecond | Nanosecond) | Duration(_) => Avro::Long,
        Timestamp(_, None) => Avro::Long,
        Timestamp(_, Some(zone)) if !zone.contains(char::is_control) => Avro::Long,
        UInt64 => decimal(20, 0, 20)?,
        Float16 | Float32 => Avro::Float,
        Float64 => Avro::Double,
        Binary | LargeBinary | BinaryView => Avro::Bytes,
        Utf8 | LargeUtf8 | Utf8View => Avro::String,
        Decimal32(precision, scale) => decimal(*precision, *scale, 9)?,
        Decimal64(precision, scale) => decimal(*precision, *scale, 18)?,
        Decimal128(precision, scale) => decimal(*precision, *scale, 38)?,
        Decimal256(precision, scale) => decimal(*precision, *scale, 76)?,
        FixedSizeBinary(len @ 1..) => Avro::Fixed(*len as usize),
        Interval(_) => Avro::Fixed(data_type.primitive_width()?),
        List(_) | LargeList(_) | FixedSizeList(_, 0..) => Avro::Array,
        Map(entries, _) => match entries.data_type() {
            Struct(pair) if pair.len() == 2 && !entries.is_nullable() && !pair[0].is_nullable() => {
                Avro::Array
            }
            _ => return None,
        },
        Struct(_) => Avro::Record,
        Dictionary(codes, values) if codes.is_dictionary_key_type() => match **values {
            Dictionary(..) => return None,
            _ => avro_of(values).filter(|avro| !matches!(avro, Avro::Array | Avro::Record))?,
        },
        _ => return None,
    })
}
