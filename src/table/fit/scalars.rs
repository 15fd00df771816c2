//! Reading and writing one number, or a cell of text, exactly.

use arrow_array::ArrowPrimitiveType;
use arrow_array::types::Float16Type;
use arrow_buffer::i256;
use arrow_schema::DataType;

use super::{Fit, Fitted, Misfit, unreadable};
use crate::table::column::Avro;
use crate::table::{text, widen, wider_type, wire};

impl Fit<'_> {
    pub(super) fn whole(&self, input: &mut &[u8]) -> Fitted<i256> {
        let number = match self.from.avro {
            Avro::Decimal { .. } => wire::decimal(input),
            _ => wire::long(input).map(|it| i256::from_i128(it.into())),
        };
        number.ok_or_else(unreadable)
    }

    /// `None` stands for a number that is not whole.
    pub(super) fn put_whole(&self, number: Option<i256>, out: &mut Vec<u8>) -> Fitted {
        use DataType::*;
        let (ours, number) = (
            self.to.plain().data_type(),
            number.ok_or_else(|| self.lossy())?,
        );
        if holds(ours, number) {
            match self.to.avro {
                Avro::Decimal { .. } => wire::put_wide_decimal(out, number),
                _ => wire::put_long(out, number.as_i128() as i64),
            }
            return Ok(());
        }
        let candidates = match *ours {
            Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) => {
                [Some(Decimal128(38, scale)), None]
            }
            Decimal256(_, scale) => [Some(Decimal256(76, scale)), None],
            _ if ours.is_integer() && *ours != UInt64 => {
                let both = wider_type(ours, self.from.plain().data_type());
                [
                    both.filter(|it| it.is_integer() && *it != UInt64),
                    Some(Int64),
                ]
            }
            _ => [None, None],
        };
        let wider = candidates
            .into_iter()
            .flatten()
            .find(|it| holds(it, number));
        Err(wider.map_or_else(|| self.lossy(), |it| self.needs_values(it)))
    }

    pub(super) fn float(&self, input: &mut &[u8]) -> Fitted<f64> {
        let number = match self.from.avro {
            Avro::Float => wire::fixed(input).map(|it| f32::from_le_bytes(it).into()),
            Avro::Double => wire::fixed(input).map(f64::from_le_bytes),
            _ if self.from.plain().data_type().is_decimal() => {
                let scale = widen::digits(self.from.plain().data_type()).map_or(0, |it| it.1);
                let whole = self.whole(input)?.to_string();
                // With more digits, two decimals could become one float.
                if whole.trim_matches(['-', '0']).len() > f64::DIGITS as usize {
                    return Err(self.lossy());
                }
                format!("{whole}e{}", -i16::from(scale)).parse().ok()
            }
            _ => {
                let whole = self.whole(input)?.as_i128();
                Some(
                    Some(whole as f64)
                        .filter(|&it| it as i128 == whole)
                        .ok_or_else(|| self.lossy())?,
                )
            }
        };
        number.ok_or_else(unreadable)
    }

    pub(super) fn put_float(&self, number: f64, out: &mut Vec<u8>) -> Fitted {
        // Past this, a float may stand for another integer that was rounded to it.
        const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
        let (single, is_same) = (number as f32, |it: f64| it == number || number.is_nan());
        let half = || <Float16Type as ArrowPrimitiveType>::Native::from_f32(single).to_f64();
        match self.to.plain().data_type() {
            DataType::Float64 => out.extend(number.to_le_bytes()),
            DataType::Float16 | DataType::Float32 if !is_same(single.into()) => {
                return Err(self.lossy());
            }
            DataType::Float16 if !is_same(half()) => {
                return Err(self.needs_values(DataType::Float32));
            }
            DataType::Float16 | DataType::Float32 => out.extend(single.to_le_bytes()),
            _ => {
                let is_whole = number.fract() == 0.0 && number.abs() < EXACT;
                self.put_whole(is_whole.then(|| i256::from_i128(number as i128)), out)?;
            }
        }
        Ok(())
    }

    pub(super) fn put_text(&self, cell: &[u8], out: &mut Vec<u8>) -> Fitted {
        use DataType::*;
        let ours = self.to.plain().data_type();
        let unread = || Misfit::Refused(super::unread_cell(cell, ours));
        let text = str::from_utf8(cell.trim_ascii()).map_err(|_| unread())?;
        let wide = |number: Option<i64>| number.map(|it| i256::from_i128(it.into()));
        let whole = match *ours {
            Utf8 | LargeUtf8 | Utf8View => {
                wire::put_bytes(out, cell);
                return Ok(());
            }
            Boolean => {
                return text::boolean(text)
                    .map(|it| out.push(it.into()))
                    .ok_or_else(unread);
            }
            FixedSizeBinary(_) => {
                return text::uuid(cell).map(|it| out.extend(it)).ok_or_else(unread);
            }
            Float64 => return self.put_float(text.parse().map_err(|_| unread())?, out),
            Float16 | Float32 => {
                let number = text.parse::<f64>().ok().zip(text.parse::<f32>().ok());
                let number = number.filter(|it| it.0.is_finite() == it.1.is_finite());
                return self.put_float(number.ok_or_else(unread)?.1.into(), out);
            }
            Decimal32(_, scale)
            | Decimal64(_, scale)
            | Decimal128(_, scale)
            | Decimal256(_, scale) => text::decimal(text, scale),
            Date32 => wide(text::days(text).map(Into::into)),
            Date64 => wide(text::days(text).map(|it| i64::from(it) * 86_400_000)),
            Timestamp(unit, ref zone) => wide(text::ticks(text, unit, zone.is_some())),
            Time32(unit) | Time64(unit) => text::span(text, unit, false),
            Duration(unit) => text::span(text, unit, true),
            _ => text::integer(text).map(i256::from_i128),
        };
        self.put_whole(Some(whole.ok_or_else(unread)?), out)
    }
}

/// Whether a type that counts whole steps has this number of them.
fn holds(data_type: &DataType, number: i256) -> bool {
    use DataType::*;
    let bits = 8 * data_type.primitive_width().unwrap_or(8) as u32;
    match *data_type {
        Decimal32(digits, _)
        | Decimal64(digits, _)
        | Decimal128(digits, _)
        | Decimal256(digits, _) => {
            number.checked_abs() < i256::from_i128(10).checked_pow(digits.into())
                && number != i256::MIN
        }
        _ if data_type.is_unsigned_integer() => number
            .to_i128()
            .is_some_and(|it| (0..1 << bits).contains(&it)),
        _ => number
            .to_i128()
            .is_some_and(|it| (-1 << (bits - 1)..1 << (bits - 1)).contains(&it)),
    }
}
