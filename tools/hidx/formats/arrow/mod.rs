//! Between text and Arrow's arrays.

pub mod json_arrays;
pub mod json_types;
#[cfg(feature = "parquet")]
pub mod lifted;
pub mod show;
pub mod strings;
pub mod type_names;

use arrow_schema::DataType;

use super::Decoded;
use super::notation::Sort;

pub fn text(bytes: &[u8]) -> Decoded<&str> {
    str::from_utf8(bytes)
        .map_err(|_| "a table's strings have to be UTF-8; name the --encoding".into())
}

pub fn names(schema: &arrow_schema::Schema) -> Vec<String> {
    schema.fields().iter().map(|it| it.name().clone()).collect()
}

/// The type of a dictionary's values, or else the type itself.
pub fn plain(kind: &DataType) -> &DataType {
    match kind {
        DataType::Dictionary(_, values) => values,
        plain => plain,
    }
}

pub fn sort_of(kind: &DataType) -> Sort {
    match plain(kind) {
        DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => Sort::Date,
        DataType::Time32(_) | DataType::Time64(_) => Sort::Time,
        DataType::Decimal128(_, 0) => Sort::Integer,
        kind if kind.is_integer() => Sort::Integer,
        kind if kind.is_numeric() => Sort::Fraction,
        _ => Sort::Other,
    }
}
