//! What pandas does with a frame's index in Parquet.

use arrow_schema::Schema;
use serde_json::Value;

use crate::formats::literal::quote;

/// Whether `column` only holds the row labels of a frame.
pub fn is_unnamed_index(schema: &Schema, column: &str) -> bool {
    column.starts_with("__index_level_") && levels(schema).iter().any(|level| level == column)
}

/// A note on a named index that the file only describes.
pub fn range_index(schema: &Schema) -> Option<String> {
    let levels = levels(schema);
    let name = levels.iter().find_map(|level| level["name"].as_str())?;
    Some(format!(
        "pandas' index {} is a range and no column; to make it one, write with index=True",
        quote(name.as_bytes())
    ))
}

/// The description of a frame without its range of row labels, which other rows do not have.
pub fn without_range(description: &str) -> Option<String> {
    let mut description: Value = serde_json::from_str(description).ok()?;
    let levels = description.get_mut("index_columns")?.as_array_mut()?;
    let range = levels.iter().position(Value::is_object)?;
    levels.remove(range);
    Some(description.to_string())
}

fn levels(schema: &Schema) -> Vec<Value> {
    let parse = || {
        let description: Value = serde_json::from_str(schema.metadata().get("pandas")?).ok()?;
        description["index_columns"].as_array().cloned()
    };
    parse().unwrap_or_default()
}
