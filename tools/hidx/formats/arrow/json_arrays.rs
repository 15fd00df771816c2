//! Turns JSON objects into Arrow's arrays, once their types are known.
//!
//! `arrow-json` gets values and not text, as its parser cannot keep an array or an object as text,
//! sets no bound on cells, and takes some escaped characters past U+1FFFF for others.

use std::cell::Cell;

use arrow_json::{ReaderBuilder, StructMode, reader::Decoder};
use arrow_schema::{ArrowError, SchemaRef};
use serde::ser::{Error, Serialize, Serializer};

use super::json_types::{Columns, Type};
use crate::formats::Decoded;
use crate::formats::json_object::{Object, contents, items};

/// The cells that a line's lists may have beyond one for each of its bytes. An object in a list
/// has a cell for every field that any other has.
const SPARE_CELLS: usize = 1 << 22;
const SPARSE: &str = "the objects in its lists lack millions of fields that others have; \
                      leave that column out with --value";

pub fn decoder(schema: SchemaRef) -> Result<Decoder, ArrowError> {
    // The size only reserves memory, which a wide schema would multiply.
    let builder = ReaderBuilder::new(schema).with_batch_size(1);
    builder
        .with_struct_mode(StructMode::ListOnly)
        .build_decoder()
}

/// Adds a row, and returns how many cells its lists have.
pub fn push_row(decoder: &mut Decoder, columns: &Columns, object: &Object<'_>) -> Decoded<usize> {
    let most = SPARE_CELLS + object.text.len();
    let room = Cell::new(most);
    match decoder.serialize(&[values(columns, object, &room)]) {
        Ok(()) => Ok(most - room.get()),
        Err(ArrowError::JsonError(cause)) => Err(cause),
        Err(other) => Err(other.to_string()),
    }
}

/// A type, the JSON of one of its values, and the cells that the line may still have.
struct Value<'a>(&'a Type, &'a [u8], &'a Cell<usize>);

/// One for each column. Fields that are no columns are passed over.
fn values<'a>(columns: &'a Columns, object: &Object<'a>, room: &'a Cell<usize>) -> Vec<Value<'a>> {
    let mut values = Vec::from_iter(columns.fields.iter().map(|it| Value(&it.1, b"null", room)));
    for (guess, (name, json)) in object.fields().enumerate() {
        if let Some(place) = columns.place(name, guess) {
            values[place].1 = json;
        }
    }
    values
}

impl Serialize for Value<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let &Self(kind, json, room) = self;
        match (kind, json) {
            (_, b"null") => out.serialize_none(),
            (Type::Boolean, b"true" | b"false") => out.serialize_bool(json == b"true"),
            // The parser for unsigned integers takes no sign.
            (Type::Integer(..), b"-0") => out.serialize_str("0"),
            (Type::List(kind), _) => {
                let items = items(json).map_err(Error::custom)?;
                let left =
                    (items.iter()).try_fold(room.get(), |it, _| it.checked_sub(kind.cells()));
                room.set(left.ok_or_else(|| Error::custom(SPARSE))?);
                out.collect_seq(items.into_iter().map(|item| Value(kind, item, room)))
            }
            (Type::Struct(columns), _) if !columns.fields.is_empty() => {
                let object = Object::parse(json).map_err(Error::custom)?;
                out.collect_seq(values(columns, &object, room))
            }
            // Numbers too, so that they keep their digits until they have their type.
            _ => {
                let text = contents(json).map_err(Error::custom)?;
                out.serialize_str(super::text(&text).map_err(Error::custom)?)
            }
        }
    }
}
