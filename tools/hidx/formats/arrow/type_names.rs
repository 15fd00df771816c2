//! The types that `--type` can give to a column of text.

use arrow_schema::DataType::{self, *};
use arrow_schema::{Field, TimeUnit};

use crate::formats::Decoded;
use crate::formats::literal::quote;

const NAMES: &str = "string, bool, int8 to int64, uint8 to uint64, float32, float64, \
                     decimal(DIGITS,SCALE), date, time, timestamp, timestamptz or uuid";

/// Parses `COLUMN=TYPE`.
pub fn field(argument: &str) -> Decoded<Field> {
    let refusal = || {
        format!(
            "--type {}: give COLUMN=TYPE, where TYPE is {NAMES}",
            quote(argument.as_bytes())
        )
    };
    let (column, name) = argument.rsplit_once('=').ok_or_else(refusal)?;
    let name = name.to_ascii_lowercase().replace(' ', "");
    let field = Field::new(column, kind(&name).ok_or_else(refusal)?, true);
    Ok(match &name[..] {
        "uuid" => field.with_metadata([("ARROW:extension:name", "arrow.uuid")]),
        _ => field,
    })
}

fn kind(name: &str) -> Option<DataType> {
    let (name, within) = match name.split_once('(') {
        Some((name, rest)) => (name, Some(rest.strip_suffix(')')?)),
        None => (name, None),
    };
    let unit = match within {
        Some("s") => Some(TimeUnit::Second),
        Some("ms") => Some(TimeUnit::Millisecond),
        Some("us") | None => Some(TimeUnit::Microsecond),
        Some("ns") => Some(TimeUnit::Nanosecond),
        _ => None,
    };
    Some(match (name, within) {
        ("timestamp", _) => Timestamp(unit?, None),
        ("timestamptz", _) => Timestamp(unit?, Some("UTC".into())),
        ("decimal", Some(within)) => {
            let (digits, scale) = within.split_once(',').unwrap_or((within, "0"));
            let (digits, scale) = (digits.parse().ok()?, scale.parse::<u8>().ok()?);
            ((1..=38).contains(&digits) && scale <= digits)
                .then_some(Decimal128(digits, scale as i8))?
        }
        (_, Some(_)) => return None,
        ("string", _) => Utf8,
        ("bool" | "boolean", _) => Boolean,
        ("int" | "integer", _) => Int64,
        ("float" | "double", _) => Float64,
        ("date", _) => Date32,
        ("time", _) => Time64(TimeUnit::Microsecond),
        ("uuid", _) => FixedSizeBinary(16),
        _ => [
            Int8, Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64, Float32, Float64,
        ]
        .into_iter()
        .find(|it| it.to_string().eq_ignore_ascii_case(name))?,
    })
}
