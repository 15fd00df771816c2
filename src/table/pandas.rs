//! The description of a frame that pandas keeps in a schema's metadata.

use arrow_schema::{FieldRef, Schema};
use serde_json::Value;

/// pandas' description of the table, with that of `field` as `theirs` has it, or else left out.
pub fn describe(field: &FieldRef, ours: &Schema, theirs: &Schema) -> Option<String> {
    let parse =
        |schema: &Schema| serde_json::from_str::<Value>(schema.metadata().get("pandas")?).ok();
    let is_ours = |it: &Value| {
        it.get("field_name")
            .or(it.get("name"))
            .is_some_and(|it| it == field.name())
    };
    let is_alike = theirs
        .fields()
        .find(field.name())
        .is_some_and(|it| it.1.data_type() == field.data_type());
    let new = parse(theirs).filter(|_| is_alike).and_then(|it| {
        it.get("columns")?
            .as_array()?
            .iter()
            .find(|it| is_ours(it))
            .cloned()
    });
    let mut description = parse(ours)?;
    let columns = description.get_mut("columns")?.as_array_mut()?;
    match (columns.iter().position(is_ours), new) {
        (Some(at), Some(new)) => columns[at] = new,
        (Some(at), None) => _ = columns.remove(at),
        (None, new) => columns.extend(new),
    }
    Some(description.to_string())
}

/// pandas' description of a frame, without what the Arrow types say anyway.
pub fn shorten(description: &str) -> Option<String> {
    let mut description: Value = serde_json::from_str(description).ok()?;
    let columns = description.get_mut("columns")?.as_array_mut()?;
    columns.retain_mut(|column| {
        let is_renamed = column["name"] != column["field_name"];
        let says_more = is_renamed || column["numpy_type"] != column["pandas_type"];
        if let Some(column) = column.as_object_mut() {
            column.retain(|name, value| match &name[..] {
                "field_name" => is_renamed,
                "metadata" => !value.is_null(),
                _ => true,
            });
        }
        says_more
    });
    Some(description.to_string())
}
