//! Spark's own description of a Parquet file, which it believes over the file's schema.
//!
//! Without the new columns in it, Spark would not see them. Without the description, it would see
//! its intervals as integers and its vectors as structs.

use arrow_schema::{DataType, Field, TimeUnit};
use serde_json::{Value, json};

use crate::formats::literal::quote;
use crate::process::terminal;

pub const NAME: &str = "org.apache.spark.sql.parquet.row.metadata";

/// The description with these fields at its end. `None`, and a note, unless Spark has a type for each.
pub fn extend(description: &str, added: &[Field]) -> Option<String> {
    let mut description: Value = serde_json::from_str(description).ok()?;
    let fields = description.get_mut("fields")?.as_array_mut()?;
    for field in added {
        let Some(described) = describe(field) else {
            terminal::note(&format!(
                "Spark has no type for {}, so its own description of the columns is left out; \
                 it will read intervals as integers, and vectors as structs",
                quote(field.name().as_bytes())
            ));
            return None;
        };
        fields.push(described);
    }
    Some(description.to_string())
}

fn describe(field: &Field) -> Option<Value> {
    let kind = kind(field.data_type())?;
    Some(json!({"name": field.name(), "type": kind, "nullable": true, "metadata": {}}))
}

fn kind(arrow: &DataType) -> Option<Value> {
    use DataType::*;
    Some(match arrow {
        Boolean => json!("boolean"),
        Int8 => json!("byte"),
        Int16 | UInt8 => json!("short"),
        Int32 | UInt16 => json!("integer"),
        Int64 | UInt32 => json!("long"),
        UInt64 => json!("decimal(20,0)"),
        Float32 => json!("float"),
        Float64 => json!("double"),
        Utf8 | LargeUtf8 | Utf8View => json!("string"),
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => json!("binary"),
        Date32 => json!("date"),
        Timestamp(TimeUnit::Millisecond | TimeUnit::Microsecond, zone) => {
            json!(zone.as_ref().map_or("timestamp_ntz", |_| "timestamp"))
        }
        Duration(TimeUnit::Microsecond) => json!("interval day to second"),
        Decimal32(precision, scale @ 0..)
        | Decimal64(precision, scale @ 0..)
        | Decimal128(precision, scale @ 0..) => json!(format!("decimal({precision},{scale})")),
        Dictionary(_, values) => kind(values)?,
        Map(entry, _) => {
            let Struct(pair) = entry.data_type() else {
                return None;
            };
            let (key, value) = (
                kind(pair.first()?.data_type())?,
                kind(pair.last()?.data_type())?,
            );
            json!({"type": "map", "keyType": key, "valueType": value, "valueContainsNull": true})
        }
        List(item) | LargeList(item) | FixedSizeList(item, _) => {
            json!({"type": "array", "elementType": kind(item.data_type())?, "containsNull": true})
        }
        Struct(fields) => {
            let fields: Option<Vec<_>> = fields.iter().map(|field| describe(field)).collect();
            json!({"type": "struct", "fields": fields?})
        }
        _ => return None,
    })
}
