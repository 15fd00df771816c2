//! Reads cells of text as values of a column's type, however data frames spell them.

use std::sync::Arc;

use arrow_array::{
    Array, ArrayRef, BooleanArray, Date32Array, Decimal128Array, Int64Array, LargeBinaryArray,
    StringArray, make_array,
};
use arrow_buffer::{BooleanBuffer, MutableBuffer, i256};
use arrow_data::ArrayData;
use arrow_schema::{DataType, TimeUnit};
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};

use super::matching::KeyPart;
use super::{invalid, keys, lower, widen};
use crate::Result;

pub enum Scalar {
    /// So many of the type's steps: days, cents or ones.
    Whole(i256),
    Float(f64),
    Boolean(bool),
    Uuid(Vec<u8>),
}

/// What a cell stands for in a column of this `kind`, which may be too narrow for it.
pub fn value(cell: &[u8], kind: &DataType) -> Option<Scalar> {
    use DataType::*;
    let text = str::from_utf8(cell.trim_ascii()).ok()?;
    let wide = |number: i64| i256::from_i128(number.into());
    Some(Scalar::Whole(match *kind {
        Boolean => return boolean(text).map(Scalar::Boolean),
        FixedSizeBinary(16) => return uuid(cell).map(Scalar::Uuid),
        Float64 => return text.parse().ok().map(Scalar::Float),
        Float16 | Float32 => {
            let (double, single) = (text.parse::<f64>().ok()?, text.parse::<f32>().ok()?);
            return (double.is_finite() == single.is_finite())
                .then_some(Scalar::Float(single.into()));
        }
        Date32 => wide(days(text)?.into()),
        Date64 => wide(i64::from(days(text)?) * 86_400_000),
        Timestamp(unit, ref zone) => wide(ticks(text, unit, zone.is_some())?),
        Time32(unit) | Time64(unit) => span(text, unit, false)?,
        Duration(unit) => span(text, unit, true)?,
        _ if kind.is_integer() => i256::from_i128(integer(text)?),
        _ => decimal(text, widen::digits(kind)?.1)?,
    }))
}

/// Whether a cell is written as the values of this `kind` are, however many digits it has.
pub fn reads_as(cell: &str, kind: &DataType) -> bool {
    let kind = if kind.is_decimal() {
        &DataType::Float64
    } else {
        kind
    };
    value(cell.as_bytes(), kind).is_some()
}

/// The cells as a column of this `kind`, or else the row of the first that it cannot hold.
pub fn read_cells(cells: &StringArray, kind: &DataType) -> Result<Result<ArrayRef, usize>> {
    let width = match kind {
        DataType::Boolean => 1,
        DataType::FixedSizeBinary(16) => 16,
        other => other.primitive_width().unwrap_or(0),
    };
    let mut bytes = MutableBuffer::new(0);
    for (row, cell) in cells.iter().enumerate() {
        match cell.map(|it| value(it.as_bytes(), kind)) {
            None => bytes.extend_zeros(width),
            Some(Some(Scalar::Boolean(truth))) => bytes.push(u8::from(truth)),
            Some(Some(Scalar::Uuid(uuid))) => bytes.extend_from_slice(&uuid),
            Some(Some(Scalar::Float(number))) if width == 8 => bytes.push(number),
            Some(Some(Scalar::Float(number))) if width == 4 => bytes.push(number as f32),
            Some(Some(Scalar::Whole(number))) if widen::holds(kind, number) => match width {
                1 => bytes.push(number.as_i128() as i8),
                2 => bytes.push(number.as_i128() as i16),
                4 => bytes.push(number.as_i128() as i32),
                8 => bytes.push(number.as_i128() as i64),
                16 => bytes.push(number.as_i128()),
                _ => bytes.push(number),
            },
            Some(_) => return Ok(Err(row)),
        }
    }
    let values = match kind {
        DataType::Boolean => BooleanBuffer::from_iter(bytes.iter().map(|&it| it > 0)).into_inner(),
        _ => bytes.into(),
    };
    let data = ArrayData::builder(kind.clone()).len(cells.len());
    let data = data.nulls(cells.nulls().cloned()).add_buffer(values);
    Ok(Ok(make_array(data.build().map_err(invalid)?)))
}

/// The end of a sentence about a column that has this text.
pub fn unread_cell(cell: &[u8], data_type: &DataType) -> String {
    use DataType::*;
    let is_number = str::from_utf8(cell).is_ok_and(|it| it.parse::<f64>().is_ok());
    let form = match data_type {
        Date32 | Date64 | Timestamp(..) if is_number => {
            "; it may be a spreadsheet's count of days, so format the column as dates and save it again"
        }
        Date32 | Date64 => "; write it as 2024-01-31",
        Timestamp(_, None) => "; write it as 2024-01-31 12:00:00, with no offset",
        Timestamp(..) => "; write it as 2024-01-31 12:00:00+01:00, or with Z",
        Time32(_) | Time64(_) => "; write it as 12:00:00",
        Duration(_) => "; write it as PT1.5S",
        Boolean => "; write true or false",
        _ => "",
    };
    let cell = crate::base::error::Shown(cell, 60);
    format!("has \"{cell}\", which is not a value of the table's {data_type}{form}")
}

/// A cell that is no such value becomes null.
pub fn parse<'a>(
    cells: impl Iterator<Item = Option<&'a [u8]>>,
    key: &KeyPart<'_>,
) -> Result<ArrayRef> {
    let kind = keys::plain(key.field.data_type());
    parse_as(cells, kind, kind.is_binary() && key.may_hold_uuid_bytes()?)
}

/// The same for a key of this `kind`.
pub fn parse_as<'a>(
    cells: impl Iterator<Item = Option<&'a [u8]>>,
    kind: &DataType,
    may_be_uuids: bool,
) -> Result<ArrayRef> {
    if kind.is_string() || (kind.is_binary() && !may_be_uuids) {
        return Ok(Arc::new(LargeBinaryArray::from_iter(cells)));
    }
    if kind.is_binary() {
        let bytes = |cell: &[u8]| uuid(cell).unwrap_or_else(|| cell.into());
        let cells = cells.map(|cell| cell.map(bytes));
        return Ok(Arc::new(LargeBinaryArray::from_iter(cells)));
    }
    let texts = cells.map(|cell| str::from_utf8(cell?.trim_ascii()).ok());
    Ok(match kind {
        DataType::Boolean => Arc::new(BooleanArray::from_iter(texts.map(|it| boolean(it?)))),
        DataType::Date32 => Arc::new(Date32Array::from_iter(texts.map(|it| days(it?)))),
        DataType::Timestamp(unit, zone) => {
            let ticks = Int64Array::from_iter(texts.map(|it| ticks(it?, *unit, zone.is_some())));
            lower::retype(&ticks, kind.clone())?
        }
        _ => {
            let integers = Decimal128Array::from_iter(texts.map(|it| integer(it?)));
            Arc::new(integers.with_data_type(DataType::Decimal128(38, 0)))
        }
    })
}

pub fn uuid(text: &[u8]) -> Option<Vec<u8>> {
    let groups = text.trim_ascii().split(|&byte| byte == b'-');
    let is_grouped = groups.clone().map(<[u8]>::len).eq([8, 4, 4, 4, 12]);
    let digits = is_grouped.then_some(groups.flatten())?;
    let add = |sum: u128, &digit| Some(sum << 4 | u128::from(char::from(digit).to_digit(16)?));
    Some(digits.into_iter().try_fold(0, add)?.to_be_bytes().into())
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

/// pandas and spreadsheets may write a date with the time of midnight.
fn days(text: &str) -> Option<i32> {
    let midnight = || local(text).filter(|it| it.time() == NaiveTime::MIN);
    let date = text.parse::<NaiveDate>().ok();
    Some(date.or_else(|| Some(midnight()?.date()))?.to_epoch_days())
}

fn local(text: &str) -> Option<NaiveDateTime> {
    let text = text.replacen(' ', "T", 1);
    let minutes = |_| NaiveDateTime::parse_from_str(&text, "%Y-%m-%dT%H:%M");
    let midnight = |_| (text.parse()).map(|date: NaiveDate| date.and_time(NaiveTime::MIN));
    text.parse().or_else(minutes).or_else(midnight).ok()
}

/// An instant needs its offset, and a local time must have none.
fn ticks(text: &str, unit: TimeUnit, is_instant: bool) -> Option<i64> {
    let time = match is_instant {
        true => DateTime::parse_from_str(&text.replacen(' ', "T", 1), "%Y-%m-%dT%H:%M:%S%.f%#z")
            .ok()?
            .to_utc(),
        false => local(text)?.and_utc(),
    };
    let nanos =
        i128::from(time.timestamp()) * 1_000_000_000 + i128::from(time.timestamp_subsec_nanos());
    let tick = i128::from(1_000_000_000 / keys::ticks(unit));
    (nanos % tick == 0).then(|| (nanos / tick).try_into().ok())?
}

/// A number such as `-1.50` or `2e3`, times ten to the power of `scale`, if that is whole.
fn decimal(text: &str, scale: i8) -> Option<i256> {
    let (digits, power) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, part) = digits.split_once('.').unwrap_or((digits, ""));
    let part =
        Some(part.trim_end_matches('0')).filter(|it| it.bytes().all(|it| it.is_ascii_digit()))?;
    let unsigned = whole.strip_prefix(['-', '+']).unwrap_or(whole);
    if !unsigned.bytes().all(|it| it.is_ascii_digit())
        || !digits.contains(|it: char| it.is_ascii_digit())
    {
        return None;
    }
    let ten = i256::from_i128(10);
    let add = |sum: i256, digit: u8| {
        sum.checked_mul(ten)?
            .checked_add(i256::from_i128((digit - b'0').into()))
    };
    let number = unsigned
        .bytes()
        .chain(part.bytes())
        .try_fold(i256::ZERO, add)?;
    let number = if whole.starts_with('-') {
        number.wrapping_neg()
    } else {
        number
    };
    let shift = i64::from(scale) + i64::from(power.parse::<i16>().ok()?) - part.len() as i64;
    let factor = ten.checked_pow(shift.unsigned_abs().try_into().ok()?)?;
    match shift < 0 {
        true => (number.checked_rem(factor)? == i256::ZERO).then(|| number.wrapping_div(factor)),
        false => number.checked_mul(factor),
    }
}

/// A time of day, or a duration such as `PT1.5S`, in whole units.
fn span(text: &str, unit: TimeUnit, is_duration: bool) -> Option<i256> {
    let scale = keys::ticks(unit).ilog10() as i8;
    if is_duration {
        let (sign, seconds) = text.strip_suffix('S')?.split_once("PT")?;
        return decimal(&format!("{sign}{seconds}"), scale);
    }
    let nanos = (text.parse::<NaiveTime>().ok()? - NaiveTime::MIN).num_nanoseconds()?;
    decimal(&nanos.to_string(), scale - 9)
}
