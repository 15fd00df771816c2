//! Spark's own description of a Parquet file, which it believes over the file's schema.
//!
//! Without the new columns in it, Spark would not see them. Without the description, it would see
//! its intervals as integers and its vectors as structs.

use arrow_schema::{DataType, Field, TimeUnit};
use serde_json::{Value, json};

pub const NAME: &str = "org.apache.spark.sql.parquet.row.metadata";

/// The description with these fields at its end, if Spark has a type for each.
pub fn extend(description: &str, added: &[Field]) -> Option<String> {
    let mut description: Value = serde_json::from_str(description).ok()?;
    let fields = description.get_mut("fields")?.as_array_mut()?;
    for field in added {
        fields.push(describe(field)?);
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
        Int16 => json!("short"),
        Int32 => json!("integer"),
        Int64 => json!("long"),
        Float32 => json!("float"),
        Float64 => json!("double"),
        Utf8 | LargeUtf8 | Utf8View => json!("string"),
        Binary | LargeBinary | BinaryView => json!("binary"),
        Date32 => json!("date"),
        Timestamp(TimeUnit::Millisecond | TimeUnit::Microsecond, zone) => {
            json!(zone.as_ref().map_or("timestamp_ntz", |_| "timestamp"))
        }
        Decimal128(precision, scale @ 0..) => json!(format!("decimal({precision},{scale})")),
        Dictionary(_, values) => kind(values)?,
        List(item) | LargeList(item) => {
            json!({"type": "array", "elementType": kind(item.data_type())?, "containsNull": true})
        }
        Struct(fields) => {
            let fields: Option<Vec<_>> = fields.iter().map(|field| describe(field)).collect();
            json!({"type": "struct", "fields": fields?})
        }
        _ => return None,
    })
}
