//! Reads cells of text as values of a column's type, however data frames spell them.

use std::sync::Arc;

use arrow_array::{
    ArrayRef, BooleanArray, Date32Array, Decimal128Array, Int64Array, LargeBinaryArray,
};
use arrow_buffer::i256;
use arrow_schema::{DataType, TimeUnit};
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};

use super::matching::KeyPart;
use super::{keys, lower};
use crate::Result;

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

pub fn boolean(text: &str) -> Option<bool> {
    text.to_ascii_lowercase().parse().ok()
}

/// pandas writes `42.0` once a column has a null. Past 2⁵³ such a float may be another id, rounded.
pub fn integer(text: &str) -> Option<i128> {
    let Some((whole, zeros)) = text.split_once('.') else {
        return text.parse().ok();
    };
    let number: i128 = whole.parse().ok()?;
    let is_exact = number.unsigned_abs() < 1 << f64::MANTISSA_DIGITS;
    (is_exact && zeros.bytes().all(|digit| digit == b'0')).then_some(number)
}

/// pandas and spreadsheets may write a date with the time of midnight.
pub fn days(text: &str) -> Option<i32> {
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
pub fn ticks(text: &str, unit: TimeUnit, is_instant: bool) -> Option<i64> {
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
pub fn decimal(text: &str, scale: i8) -> Option<i256> {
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
pub fn span(text: &str, unit: TimeUnit, is_duration: bool) -> Option<i256> {
    let scale = keys::ticks(unit).ilog10() as i8;
    if is_duration {
        let (sign, seconds) = text.strip_suffix('S')?.split_once("PT")?;
        return decimal(&format!("{sign}{seconds}"), scale);
    }
    let nanos = (text.parse::<NaiveTime>().ok()? - NaiveTime::MIN).num_nanoseconds()?;
    decimal(&nanos.to_string(), scale - 9)
}
