//! Between text and Arrow's arrays.

pub mod json_arrays;
pub mod json_types;
pub mod show;

use super::Decoded;

pub fn text(bytes: &[u8]) -> Decoded<&str> {
    str::from_utf8(bytes)
        .map_err(|_| "a table's strings have to be UTF-8; name the --encoding".into())
}

pub fn names(schema: &arrow_schema::Schema) -> Vec<String> {
    schema.fields().iter().map(|it| it.name().clone()).collect()
}
