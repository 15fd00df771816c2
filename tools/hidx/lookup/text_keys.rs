//! Reads cells of text as values of a key's type, however data frames spell them.

use std::sync::Arc;

use arrow_array::{
    ArrayRef, BooleanArray, Date32Array, Decimal128Array, Int64Array, LargeBinaryArray, make_array,
};
use arrow_schema::{DataType, TimeUnit};
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};

use crate::formats::KeyColumn;
use crate::formats::arrow::show::per_second;

/// A cell that is no such value becomes null, and so matches nothing.
pub fn parse(cells: &KeyColumn, kind: &DataType) -> ArrayRef {
    let texts = cells
        .iter()
        .map(|cell| str::from_utf8(cell?.trim_ascii()).ok());
    match kind {
        DataType::Dictionary(_, values) => parse(cells, values),
        DataType::Boolean => Arc::new(BooleanArray::from_iter(texts.map(|it| boolean(it?)))),
        DataType::Date32 => {
            let days = |text: &str| Some(text.parse::<NaiveDate>().ok()?.to_epoch_days());
            Arc::new(Date32Array::from_iter(texts.map(|it| days(it?))))
        }
        DataType::Timestamp(unit, zone) => {
            let ticks = Int64Array::from_iter(texts.map(|it| ticks(it?, *unit, zone.is_some())));
            let ticks = arrow_array::Array::into_data(ticks)
                .into_builder()
                .data_type(kind.clone());
            make_array(ticks.build().expect("a timestamp is a 64-bit integer"))
        }
        DataType::FixedSizeBinary(16) => {
            let bytes = |cell: &[u8]| uuid(cell).unwrap_or_else(|| cell.into());
            Arc::new(LargeBinaryArray::from_iter(
                cells.iter().map(|cell| cell.map(bytes)),
            ))
        }
        _ if kind.is_numeric() => {
            let integers = Decimal128Array::from_iter(texts.map(|it| integer(it?)));
            Arc::new(integers.with_data_type(DataType::Decimal128(38, 0)))
        }
        _ => Arc::new(LargeBinaryArray::from_iter(cells.iter())),
    }
}

/// A row shows all of a timestamp's decimals, and a UUID as text.
pub fn is_shown_otherwise(kind: &DataType) -> bool {
    match kind {
        DataType::Dictionary(_, values) => is_shown_otherwise(values),
        _ => matches!(
            kind,
            DataType::Timestamp(..) | DataType::FixedSizeBinary(16)
        ),
    }
}

fn uuid(text: &[u8]) -> Option<Vec<u8>> {
    let groups = text.trim_ascii().split(|&byte| byte == b'-');
    groups
        .clone()
        .map(<[u8]>::len)
        .eq([8, 4, 4, 4, 12])
        .then_some(())?;
    hex::decode(groups.collect::<Vec<_>>().concat()).ok()
}

fn boolean(text: &str) -> Option<bool> {
    text.to_ascii_lowercase().parse().ok()
}

/// pandas writes `42.0` once a column has a null. Past 2⁵³ such a float may be another id, rounded.
fn integer(text: &str) -> Option<i128> {
    let Some((whole, zeros)) = text.split_once('.') else {
        return text.parse().ok();
    };
    let number: i128 = whole.parse().ok()?;
    let is_exact = number.unsigned_abs() < 1 << f64::MANTISSA_DIGITS;
    (is_exact && zeros.bytes().all(|digit| digit == b'0')).then_some(number)
}

/// An instant needs its offset, and a local time must have none.
fn ticks(text: &str, unit: TimeUnit, is_instant: bool) -> Option<i64> {
    let text = text.replacen(' ', "T", 1);
    let time = match is_instant {
        true => DateTime::parse_from_str(&text, "%Y-%m-%dT%H:%M:%S%.f%#z")
            .ok()?
            .to_utc(),
        false => {
            let midnight = |_| {
                text.parse()
                    .map(|date: NaiveDate| date.and_time(NaiveTime::MIN))
            };
            text.parse::<NaiveDateTime>()
                .or_else(midnight)
                .ok()?
                .and_utc()
        }
    };
    let nanos =
        i128::from(time.timestamp()) * 1_000_000_000 + i128::from(time.timestamp_subsec_nanos());
    let tick = i128::from(1_000_000_000 / per_second(unit));
    (nanos % tick == 0).then(|| (nanos / tick).try_into().ok())?
}
