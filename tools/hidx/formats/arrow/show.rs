//! Arrow's values as cells of text.
//!
//! Arrow's own formatters drop a time's last zeros, spell bytes as hexadecimal and NaN as null, and
//! fail on far dates.

use std::io::Write;

use arrow_array::cast::AsArray;
use arrow_array::temporal_conversions::date32_to_datetime;
use arrow_array::types::*;
use arrow_array::{
    Array, ArrayRef, downcast_dictionary_array, downcast_integer_array, downcast_temporal_array,
};
use arrow_buffer::ArrowNativeType;
use arrow_data::decimal::{DecimalNativeType, format_decimal};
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
        DataType::Date32 => date(ticks(array, row), text),
        DataType::Date64 => date(ticks(array, row).div_euclid(1000 * DAY_SECONDS), text),
        DataType::Time32(unit) | DataType::Time64(unit) => time(ticks(array, row), *unit, text),
        DataType::Timestamp(unit, zone) => {
            let (ticks, day) = (ticks(array, row), DAY_SECONDS * per_second(*unit));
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
            decimal(i128::from(ticks).abs(), digits(*unit) as i8, text);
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
        DataType::Struct(fields) => join(b"{}", fields.len(), text, |at, text, inner| {
            jsonl::write_json(text, fields[at].name());
            text.push(b':');
            let column = array.as_struct().column(at);
            cells::write_json(text, cell(&fields[at], column, row, inner));
        }),
        DataType::Map(..) => {
            let entries = array.as_map().value(row);
            let (fields, columns) = (entries.fields(), entries.columns());
            join(b"{}", entries.len(), text, |at, text, inner| {
                match cell(&fields[0], &columns[0], at, inner) {
                    Cell::Json(name) => cells::write_json(text, Cell::Word(name)),
                    name => cells::write_json(text, name),
                }
                text.push(b':');
                cells::write_json(text, cell(&fields[1], &columns[1], at, inner));
            })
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
fn decimal(units: impl DecimalNativeType, scale: i8, text: &mut Vec<u8>) -> Cell<'_> {
    text.extend(format_decimal(units, scale).bytes());
    Cell::Json(text)
}

/// The count behind a date, a time or a timestamp.
fn ticks(array: &dyn Array, row: usize) -> i64 {
    downcast_temporal_array!(array => array.value(row).to_i64().unwrap_or(0), _ => 0)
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
fn time(ticks: i64, unit: TimeUnit, text: &mut Vec<u8>) -> Cell<'_> {
    let (all, part) = (ticks / per_second(unit), ticks % per_second(unit));
    let (hours, minutes, seconds) = (all / 3600, all / 60 % 60, all % 60);
    let _ = write!(text, "{hours:02}:{minutes:02}:{seconds:02}");
    if let width @ 1.. = digits(unit) as usize {
        let _ = write!(text, ".{part:0width$}");
    }
    Cell::Word(text)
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
    join(b"[]", items.len(), text, |at, text, inner| {
        cells::write_json(text, cell(field, &items, at, inner));
    })
}

/// An array or an object. `write` appends an item, and has a buffer for it.
fn join<'a>(
    brackets: &[u8; 2],
    len: usize,
    text: &'a mut Vec<u8>,
    write: impl Fn(usize, &mut Vec<u8>, &mut Vec<u8>),
) -> Cell<'a> {
    let mut inner = Vec::new();
    text.push(brackets[0]);
    for at in 0..len {
        text.extend((at > 0).then_some(b','));
        write(at, text, &mut inner);
    }
    text.push(brackets[1]);
    Cell::Json(text)
}
