//! The Avro schema of a row. It follows from the columns, so reading never needs it.

use std::collections::HashSet;

use arrow_schema::DataType::{Date32, Time32, Time64, Timestamp};
use arrow_schema::TimeUnit::{Microsecond, Millisecond, Nanosecond};
use serde_json::{Value, json};

use super::column::{Avro, Column};

/// The fields that the `earlier` schema has keep their names.
pub fn schema(columns: &[&Column], earlier: &Value) -> String {
    record(columns, earlier, &mut 0).to_string()
}

/// The names that the `earlier` record has for the columns. New ones have their own where Avro
/// allows them and they are free, and else something like them.
pub fn names(columns: &[&Column], earlier: &Value) -> Vec<String> {
    let own: HashSet<_> = columns.iter().map(|it| it.field.name()).collect();
    let mut taken = HashSet::new();
    let name = |(position, column): (usize, &&Column)| {
        let given = column.field.name();
        let mut name = given.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        if name.is_empty() || name.starts_with(|c: char| c.is_ascii_digit()) {
            name.insert(0, '_');
        }
        // A struct that had no values may have had other fields.
        let suffix = format!("_{position}");
        let is_ours = |it: &&str| {
            it.strip_prefix(&name)
                .is_some_and(|it| it.replace(&suffix, "").is_empty())
        };
        if let Some(kept) = earlier["fields"][position]["name"].as_str().filter(is_ours)
            && taken.insert(kept.to_owned())
        {
            return kept.into();
        }
        while (name != *given && own.contains(&name)) || !taken.insert(name.clone()) {
            name += &suffix;
        }
        name
    };
    columns.iter().enumerate().map(name).collect()
}

/// Records and fixed types need names, for which `named` counts them.
fn record(columns: &[&Column], earlier: &Value, named: &mut usize) -> Value {
    let name = next_name(named);
    let field = |(at, name): (usize, String)| json!({"name": name, "type": cell(columns[at], &earlier["fields"][at]["type"], named)});
    let fields = Vec::from_iter(names(columns, earlier).into_iter().enumerate().map(field));
    json!({"type": "record", "name": name, "fields": fields})
}

fn next_name(named: &mut usize) -> String {
    *named += 1;
    format!("T{named}")
}

fn cell(column: &Column, earlier: &Value, named: &mut usize) -> Value {
    let logical = |base: &str| match column.plain().data_type() {
        Date32 => json!({"type": base, "logicalType": "date"}),
        Time32(Millisecond) => json!({"type": base, "logicalType": "time-millis"}),
        Time64(Microsecond) => json!({"type": base, "logicalType": "time-micros"}),
        Timestamp(unit @ (Millisecond | Microsecond | Nanosecond), zone) => {
            let local = if zone.is_some() { "" } else { "local-" };
            let unit = match unit {
                Millisecond => "millis",
                Microsecond => "micros",
                _ => "nanos",
            };
            json!({"type": base, "logicalType": format!("{local}timestamp-{unit}")})
        }
        _ => json!(base),
    };
    let value = match column.avro {
        Avro::Boolean => json!("boolean"),
        Avro::Int => logical("int"),
        Avro::Long => logical("long"),
        Avro::Float => json!("float"),
        Avro::Double => json!("double"),
        Avro::Bytes => json!("bytes"),
        Avro::String => json!("string"),
        Avro::Decimal { precision, scale } => json!({
            "type": "bytes", "logicalType": "decimal", "precision": precision, "scale": scale
        }),
        Avro::Fixed(size) => json!({"type": "fixed", "name": next_name(named), "size": size}),
        Avro::Array => {
            json!({"type": "array", "items": cell(&column.children[0], &earlier[1]["items"], named)})
        }
        Avro::Record => record(&Vec::from_iter(&column.children), &earlier[1], named),
    };
    json!(["null", value])
}
