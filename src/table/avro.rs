//! The Avro schema of a row. It follows from the columns, so reading never needs it.

use std::collections::HashSet;

use arrow_schema::DataType::{Date32, Time32, Time64, Timestamp};
use arrow_schema::TimeUnit::{Microsecond, Millisecond, Nanosecond};
use serde_json::{Value, json};

use super::column::{Avro, Column};

pub fn schema(columns: &[&Column]) -> String {
    record(columns, &mut 0).to_string()
}

/// The columns' own names where Avro allows them, and else something like them.
pub fn names(columns: &[&Column]) -> Vec<String> {
    let own: HashSet<_> = columns.iter().map(|it| it.field.name()).collect();
    let mut taken = HashSet::new();
    let name = |(position, column): (usize, &&Column)| {
        let given = column.field.name();
        let mut name = given.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        if name.is_empty() || name.starts_with(|c: char| c.is_ascii_digit()) {
            name.insert(0, '_');
        }
        while (name != *given && own.contains(&name)) || !taken.insert(name.clone()) {
            name = format!("{name}_{position}");
        }
        name
    };
    columns.iter().enumerate().map(name).collect()
}

/// Records and fixed types need names, for which `named` counts them.
fn record(columns: &[&Column], named: &mut usize) -> Value {
    let name = next_name(named);
    let fields: Vec<_> = (names(columns).into_iter().zip(columns))
        .map(|(name, column)| json!({"name": name, "type": cell(column, named)}))
        .collect();
    json!({"type": "record", "name": name, "fields": fields})
}

fn next_name(named: &mut usize) -> String {
    *named += 1;
    format!("T{named}")
}

fn cell(column: &Column, named: &mut usize) -> Value {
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
        Avro::Array => json!({"type": "array", "items": cell(&column.children[0], named)}),
        Avro::Record => record(&Vec::from_iter(&column.children), named),
    };
    json!(["null", value])
}
