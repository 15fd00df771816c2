//! How the cells of key columns are spelled as a key, and read back from one.

use std::io::Write;

use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, Decimal128Type};
use arrow_array::{Array, ArrayRef, LargeBinaryArray, downcast_integer_array};
use arrow_buffer::{NullBufferBuilder, OffsetBufferBuilder};
use arrow_schema::{DataType, Field, TimeUnit};
use chrono::{DateTime, NaiveDate, NaiveDateTime};

use super::column::{Avro, Column};
use super::{invalid, lower, wire, wrong_type};
use crate::Result;

/// Columns of one kind spell equal values alike, so they can be joined.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Integer,
    Bytes,
    Boolean,
    Date,
    LocalTime,
    Instant,
}

impl Kind {
    pub fn of(field: &Field) -> Result<Self> {
        use DataType::*;
        let data_type = plain(field.data_type());
        let refuse = |found: String, advice: &str| {
            let name = field.name();
            let reason = format!("the column {name:?} is {found}, which cannot be a key; {advice}");
            Err(wrong_type(reason))
        };
        let cast = "cast it to a string or an integer";
        Ok(match (data_type, field.extension_type_name()) {
            (Utf8 | LargeUtf8 | Utf8View, _) => Self::Bytes,
            (Binary | LargeBinary | BinaryView | FixedSizeBinary(_), _) => Self::Bytes,
            // Equal integers of these, such as periods, need not be equal values.
            (_, Some(extension)) => return refuse(extension.escape_debug().to_string(), cast),
            (Decimal128(_, 0), _) => Self::Integer,
            _ if data_type.is_integer() => Self::Integer,
            (Boolean, _) => Self::Boolean,
            (Date32, _) => Self::Date,
            (Timestamp(_, None), _) => Self::LocalTime,
            (Timestamp(_, Some(_)), _) => Self::Instant,
            _ if data_type.is_floating() => {
                let advice = "if these floats are whole numbers, cast them to integers, \
                              in pandas with astype(\"Int64\")";
                return refuse(data_type.to_string(), advice);
            }
            _ => return refuse(data_type.to_string(), cast),
        })
    }

    pub fn plural(self) -> &'static str {
        match self {
            Self::Integer => "integers",
            Self::Bytes => "strings or binary",
            Self::Boolean => "booleans",
            Self::Date => "dates",
            Self::LocalTime => "timestamps without a time zone",
            Self::Instant => "timestamps with a time zone",
        }
    }
}

/// The type of a dictionary's values, or else the type itself.
pub fn plain(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        plain => plain,
    }
}

/// Appends to `out` the key whose columns are spelled as `parts`.
///
/// The parts are joined by tabs. Should one of several hold a tab itself, then a tab and all
/// their lengths follow, so that different parts never give the same key.
fn compose_key(parts: &[impl AsRef<[u8]>], out: &mut Vec<u8>) {
    let parts = parts.iter().map(AsRef::as_ref).enumerate();
    for (i, part) in parts.clone() {
        out.extend((i > 0).then_some(b'\t'));
        out.extend_from_slice(part);
    }
    if parts.len() > 1 && parts.clone().any(|(_, part)| part.contains(&b'\t')) {
        for (i, part) in parts {
            out.push(if i == 0 { b'\t' } else { b',' });
            put_integer(out, part.len());
        }
    }
}

pub fn split_key(key: &[u8], count: usize) -> Option<Vec<&[u8]>> {
    if count == 1 {
        return Some(vec![key]);
    }
    let mut parts = Vec::from_iter(key.split(|&byte| byte == b'\t'));
    if parts.len() != count {
        let lengths = parts.pop()?;
        let mut rest = &key[..key.len() - lengths.len()];
        parts.clear();
        for length in str::from_utf8(lengths).ok()?.split(',') {
            parts.push(rest.split_off(..length.parse::<usize>().ok()?)?);
            rest = rest.strip_prefix(b"\t")?;
        }
        rest.is_empty().then_some(())?;
    }
    (parts.len() == count).then_some(parts)
}

/// The key of each row: null if one of its cells is null, or a date beyond the calendar.
pub fn spell(columns: &[&ArrayRef]) -> Result<LargeBinaryArray> {
    let columns = (columns.iter().map(|it| spell_column(it))).collect::<Result<Vec<_>>>()?;
    if let [only] = &columns[..] {
        return Ok(only.clone());
    }
    let mut parts = Vec::new();
    let rows = 0..columns.first().map_or(0, Array::len);
    Ok(collect(rows.map(Some), |out, row| {
        parts.clear();
        for column in &columns {
            parts.push(column.is_valid(row).then(|| column.value(row))?);
        }
        compose_key(&parts, out);
        Some(())
    }))
}

fn spell_column(array: &dyn Array) -> Result<LargeBinaryArray> {
    use DataType::*;
    fn copy<'a, T: AsRef<[u8]> + ?Sized + 'a>(
        cells: impl Iterator<Item = Option<&'a T>>,
    ) -> LargeBinaryArray {
        collect(cells, |out, cell| out.write_all(cell.as_ref()).ok())
    }
    fn integers(cells: impl Iterator<Item = Option<impl itoa::Integer>>) -> LargeBinaryArray {
        collect(cells, |out, cell| {
            put_integer(out, cell);
            Some(())
        })
    }
    Ok(match array.data_type() {
        Null => LargeBinaryArray::new_null(array.len()),
        Dictionary(..) => spell_column(&lower::unpack(array)?)?,
        Utf8 => copy(array.as_string::<i32>().iter()),
        LargeUtf8 => array.as_string::<i64>().clone().into(),
        Utf8View => copy(array.as_string_view().iter()),
        Binary => copy(array.as_binary::<i32>().iter()),
        LargeBinary => array.as_binary().clone(),
        BinaryView => copy(array.as_binary_view().iter()),
        FixedSizeBinary(_) => copy(array.as_fixed_size_binary().iter()),
        Decimal128(..) => integers(array.as_primitive::<Decimal128Type>().iter()),
        Boolean => collect(array.as_boolean().iter(), |out, cell| {
            write!(out, "{cell}").ok()
        }),
        Date32 => collect(array.as_primitive::<Date32Type>().iter(), |out, days| {
            write!(out, "{}", NaiveDate::from_epoch_days(days)?).ok()
        }),
        Timestamp(unit, zone) => {
            let (per_second, zone) = (ticks(*unit), if zone.is_some() { "Z" } else { "" });
            let cells = lower::retype(array, Int64)?;
            let cells = cells.as_primitive::<arrow_array::types::Int64Type>();
            collect(cells.iter(), |out, cell| {
                let nanos = cell.rem_euclid(per_second) * (NANOS / per_second);
                let time = DateTime::from_timestamp(cell.div_euclid(per_second), nanos as u32)?;
                write!(out, "{}T{}{zone}", time.date_naive(), time.time()).ok()
            })
        }
        _ => downcast_integer_array!(
            array => integers(array.iter()),
            other => return Err(invalid(format!("{other} cannot be a key"))),
        ),
    })
}

const NANOS: i64 = 1_000_000_000;

/// Those of a second.
pub fn ticks(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => NANOS,
    }
}

#[inline]
fn put_integer(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// `put` appends a cell's spelling, or appends nothing and gives `None`.
#[inline]
fn collect<T>(
    cells: impl Iterator<Item = Option<T>>,
    mut put: impl FnMut(&mut Vec<u8>, T) -> Option<()>,
) -> LargeBinaryArray {
    let rows = cells.size_hint().0;
    let (mut offsets, mut nulls) = (OffsetBufferBuilder::new(rows), NullBufferBuilder::new(rows));
    let mut bytes = Vec::with_capacity(20 * rows);
    for cell in cells {
        let start = bytes.len();
        nulls.append(cell.and_then(|cell| put(&mut bytes, cell)).is_some());
        offsets.push_length(bytes.len() - start);
    }
    LargeBinaryArray::new(offsets.finish(), bytes.into(), nulls.finish())
}

/// Appends the cells that `key` spells as if a row held them, so that one decoder serves both.
pub fn put_cells(out: &mut Vec<u8>, columns: &[&Column], key: &[u8]) -> Option<()> {
    if let [column] = columns {
        return put_cell(out, column, key);
    }
    let mut parts = columns.iter().zip(split_key(key, columns.len())?);
    parts.try_for_each(|(column, part)| put_cell(out, column, part))
}

fn put_cell(out: &mut Vec<u8>, column: &Column, part: &[u8]) -> Option<()> {
    let text = || str::from_utf8(part).ok();
    out.push(wire::PRESENT);
    match (column.avro, column.plain().data_type()) {
        (Avro::Bytes | Avro::String, _) => wire::put_bytes(out, part),
        (Avro::Fixed(len), _) => out.extend_from_slice((part.len() == len).then_some(part)?),
        (Avro::Boolean, _) => out.push(text()?.parse::<bool>().ok()?.into()),
        (Avro::Decimal { .. }, _) => wire::put_decimal(out, text()?.parse().ok()?),
        (_, DataType::Date32) => {
            let date: NaiveDate = text()?.parse().ok()?;
            wire::put_long(out, date.to_epoch_days().into());
        }
        (_, DataType::Timestamp(unit, _)) => {
            let time: NaiveDateTime = text()?.trim_end_matches('Z').parse().ok()?;
            let (time, per_second) = (time.and_utc(), ticks(*unit));
            let whole = i128::from(time.timestamp()) * i128::from(per_second);
            let part = i64::from(time.timestamp_subsec_nanos()) / (NANOS / per_second);
            wire::put_long(out, (whole + i128::from(part)).try_into().ok()?);
        }
        _ => wire::put_long(out, text()?.parse().ok()?),
    }
    Some(())
}
