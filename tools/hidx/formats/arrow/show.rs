//! Arrow's values as cells of text.

use std::fmt::Display;
use std::io::Write;

use arrow_array::cast::AsArray;
use arrow_array::temporal_conversions::date32_to_datetime;
use arrow_array::types::*;
use arrow_array::{Array, ArrayRef, downcast_dictionary_array, downcast_integer_array};
use arrow_schema::{DataType, Field, IntervalUnit, TimeUnit};

use crate::formats::cells::{self, Cell};
use crate::formats::{jsonl, literal};

const DAY_SECONDS: i64 = 86_400;

/// The value in `row`, for which `text` may be used.
pub fn cell<'a>(
    field: &Field,
    array: &'a dyn Array,
    row: usize,
    text: &'a mut Vec<u8>,
) -> Cell<'a> {
    if array.is_null(row) {
        return Cell::Null;
    }
    text.clear();
    macro_rules! value {
        ($type:ty) => {
            array.as_primitive::<$type>().value(row)
        };
    }
    match array.data_type() {
        DataType::Null => Cell::Null,
        DataType::Boolean if array.as_boolean().value(row) => Cell::Json(b"true"),
        DataType::Boolean => Cell::Json(b"false"),
        DataType::Utf8 => Cell::Text(array.as_string::<i32>().value(row).as_bytes()),
        DataType::LargeUtf8 => Cell::Text(array.as_string::<i64>().value(row).as_bytes()),
        DataType::Utf8View => Cell::Text(array.as_string_view().value(row).as_bytes()),
        DataType::Binary => Cell::Binary(array.as_binary::<i32>().value(row)),
        DataType::LargeBinary => Cell::Binary(array.as_binary::<i64>().value(row)),
        DataType::BinaryView => Cell::Binary(array.as_binary_view().value(row)),
        DataType::FixedSizeBinary(16) if field.extension_type_name() == Some("arrow.uuid") => {
            let bytes = array.as_fixed_size_binary().value(row);
            for group in [0..4, 4..6, 6..8, 8..10, 10..16] {
                text.extend((group.start > 0).then_some(b'-'));
                literal::write_hex(text, &bytes[group]);
            }
            Cell::Word(text)
        }
        DataType::FixedSizeBinary(_) => Cell::Binary(array.as_fixed_size_binary().value(row)),
        DataType::Float16 => float(value!(Float16Type).to_f32(), text),
        DataType::Float32 => float(value!(Float32Type), text),
        DataType::Float64 => float(value!(Float64Type), text),
        DataType::Decimal32(_, scale) => decimal(value!(Decimal32Type), *scale, text),
        DataType::Decimal64(_, scale) => decimal(value!(Decimal64Type), *scale, text),
        DataType::Decimal128(_, scale) => decimal(value!(Decimal128Type), *scale, text),
        DataType::Decimal256(_, scale) => decimal(value!(Decimal256Type), *scale, text),
        DataType::Date32 => date(value!(Date32Type).into(), text),
        DataType::Date64 => date(value!(Date64Type).div_euclid(1000 * DAY_SECONDS), text),
        DataType::Time32(unit) | DataType::Time64(unit) => {
            let ticks = match array.data_type() {
                DataType::Time32(TimeUnit::Second) => value!(Time32SecondType).into(),
                DataType::Time32(_) => value!(Time32MillisecondType).into(),
                DataType::Time64(TimeUnit::Microsecond) => value!(Time64MicrosecondType),
                _ => value!(Time64NanosecondType),
            };
            time(ticks, *unit, text);
            Cell::Word(text)
        }
        DataType::Timestamp(unit, zone) => {
            let ticks = match unit {
                TimeUnit::Second => value!(TimestampSecondType),
                TimeUnit::Millisecond => value!(TimestampMillisecondType),
                TimeUnit::Microsecond => value!(TimestampMicrosecondType),
                TimeUnit::Nanosecond => value!(TimestampNanosecondType),
            };
            let day = DAY_SECONDS * per_second(*unit);
            date(ticks.div_euclid(day), text);
            text.push(b'T');
            time(ticks.rem_euclid(day), *unit, text);
            // One offset for a whole column is what other programs read best.
            text.extend(zone.as_ref().map(|_| b'Z'));
            Cell::Word(text)
        }
        DataType::Duration(unit) => {
            let ticks = match unit {
                TimeUnit::Second => value!(DurationSecondType),
                TimeUnit::Millisecond => value!(DurationMillisecondType),
                TimeUnit::Microsecond => value!(DurationMicrosecondType),
                TimeUnit::Nanosecond => value!(DurationNanosecondType),
            };
            text.extend_from_slice(if ticks < 0 { b"-PT" } else { b"PT" });
            decimal(ticks.unsigned_abs(), digits(*unit) as i8, text);
            text.push(b'S');
            Cell::Word(text)
        }
        DataType::Interval(unit) => {
            let (months, days, ticks, scale) = match unit {
                IntervalUnit::YearMonth => (value!(IntervalYearMonthType), 0, 0, 0),
                IntervalUnit::DayTime => {
                    let it = value!(IntervalDayTimeType);
                    (0, it.days, it.milliseconds.into(), 3)
                }
                IntervalUnit::MonthDayNano => {
                    let it = value!(IntervalMonthDayNanoType);
                    (it.months, it.days, it.nanoseconds, 9)
                }
            };
            let _ = write!(text, "P{months}M");
            if scale > 0 {
                let _ = write!(text, "{days}DT");
                decimal(ticks, scale, text);
                text.push(b'S');
            }
            Cell::Word(text)
        }
        DataType::List(item) => list(item, array.as_list::<i32>().value(row), text),
        DataType::LargeList(item) => list(item, array.as_list::<i64>().value(row), text),
        DataType::FixedSizeList(item, _) => list(item, array.as_fixed_size_list().value(row), text),
        DataType::Struct(fields) => {
            let mut inner = Vec::new();
            for (field, column) in fields.iter().zip(array.as_struct().columns()) {
                jsonl::write_name(text, field.name());
                cells::write_json(text, cell(field, column, row, &mut inner));
            }
            close(text)
        }
        DataType::Map(..) => {
            let (entries, mut inner) = (array.as_map().value(row), Vec::new());
            for entry in 0..entries.len() {
                let mut name = Vec::new();
                cells::write_json(
                    &mut name,
                    cell(&entries.fields()[0], entries.column(0), entry, &mut inner),
                );
                let string = serde_json::from_slice::<String>(&name);
                jsonl::write_name(
                    text,
                    &string.unwrap_or_else(|_| String::from_utf8_lossy(&name).into()),
                );
                cells::write_json(
                    text,
                    cell(&entries.fields()[1], entries.column(1), entry, &mut inner),
                );
            }
            close(text)
        }
        DataType::Dictionary(..) => downcast_dictionary_array!(
            array => array.key(row).map_or(Cell::Null, |key| cell(field, array.values(), key, text)),
            _ => Cell::Null,
        ),
        _ => downcast_integer_array!(
            array => {
                jsonl::write_json(text, &array.value(row));
                Cell::Json(text)
            }
            other => {
                let _ = write!(text, "<{other}>");
                Cell::Text(text)
            }
        ),
    }
}

/// JSON has no spelling for a float without digits, and null would say that there is none.
fn float(value: impl Into<f64> + serde::Serialize + Copy, text: &mut Vec<u8>) -> Cell<'_> {
    match value.into() {
        f64::INFINITY => Cell::Word(b"Infinity"),
        f64::NEG_INFINITY => Cell::Word(b"-Infinity"),
        other if other.is_nan() => Cell::Word(b"NaN"),
        _ => {
            jsonl::write_json(text, &value);
            Cell::Json(text)
        }
    }
}

/// Appends `units` times ten to the power of `-scale`, with every digit.
fn decimal(units: impl Display, scale: i8, text: &mut Vec<u8>) -> Cell<'_> {
    let units = units.to_string();
    let (sign, digits) = units.split_at(usize::from(units.starts_with('-')));
    let _ = match usize::try_from(scale) {
        Ok(0) => write!(text, "{units}"),
        Ok(scale) => {
            let (whole, part) = digits.split_at(digits.len().saturating_sub(scale));
            write!(text, "{sign}{whole:0>1}.{part:0>scale$}")
        }
        Err(_) => write!(text, "{units}e{}", scale.unsigned_abs()),
    };
    Cell::Json(text)
}

/// Appends the date so many days after 1970 began.
fn date(days: i64, text: &mut Vec<u8>) -> Cell<'_> {
    // The calendar repeats after 400 years, which brings every date into the library's range.
    const CYCLE_DAYS: i64 = 146_097;
    let within = date32_to_datetime(days.rem_euclid(CYCLE_DAYS) as i32);
    let within = within.unwrap_or_default().date().to_string();
    let (year, rest) = within.split_at(4);
    let _ = match year.parse().unwrap_or(0) + 400 * days.div_euclid(CYCLE_DAYS) {
        year @ 0..=9999 => write!(text, "{year:04}{rest}"),
        year => write!(text, "{year:+05}{rest}"),
    };
    Cell::Word(text)
}

/// Appends a time of day, with as many digits as the unit has.
fn time(ticks: i64, unit: TimeUnit, text: &mut Vec<u8>) {
    let (all, part) = (ticks / per_second(unit), ticks % per_second(unit));
    let _ = write!(
        text,
        "{:02}:{:02}:{:02}",
        all / 3600,
        all / 60 % 60,
        all % 60
    );
    if let width @ 1.. = digits(unit) as usize {
        let _ = write!(text, ".{part:0width$}");
    }
}

fn digits(unit: TimeUnit) -> u32 {
    match unit {
        TimeUnit::Second => 0,
        TimeUnit::Millisecond => 3,
        TimeUnit::Microsecond => 6,
        TimeUnit::Nanosecond => 9,
    }
}

pub fn per_second(unit: TimeUnit) -> i64 {
    10i64.pow(digits(unit))
}

fn list<'a>(field: &Field, items: ArrayRef, text: &'a mut Vec<u8>) -> Cell<'a> {
    let mut inner = Vec::new();
    text.push(b'[');
    for item in 0..items.len() {
        text.extend((item > 0).then_some(b','));
        cells::write_json(text, cell(field, &items, item, &mut inner));
    }
    text.push(b']');
    Cell::Json(text)
}

fn close(object: &mut Vec<u8>) -> Cell<'_> {
    object.extend_from_slice(if object.is_empty() { b"{}" } else { b"}" });
    Cell::Json(object)
}
