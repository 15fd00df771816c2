//! Reading and writing one number, or a cell of text, exactly.

use arrow_array::ArrowPrimitiveType;
use arrow_array::types::Float16Type;
use arrow_buffer::i256;
use arrow_schema::DataType;

use super::{Fit, Fitted, Misfit, unreadable};
use crate::table::column::Avro;
use crate::table::text::{self, Scalar, unread_cell};
use crate::table::widen::{self, holds};
use crate::table::{wider_type, wire};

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

    /// For a decimal: the first with so many more digits after its point that it `is_exact`.
    pub(super) fn finer(&self, is_exact: impl Fn(u32, &DataType) -> bool) -> Option<Misfit> {
        // Not a dictionary, whose categories are stored in the old scale too.
        let ours = self.to.data_type();
        let (whole, scale) = widen::digits(ours)?;
        let (most, kind): (i16, fn(u8, i8) -> _) = match ours {
            DataType::Decimal256(..) => (76, DataType::Decimal256),
            _ => (38, DataType::Decimal128),
        };
        let finer = |scale: i8| {
            kind(
                (whole + i16::from(scale)).max(scale.into()).clamp(1, most) as u8,
                scale,
            )
        };
        let mut all = (1..).zip((scale..=most as i8).skip(1).map(finer));
        all.find(|it| is_exact(it.0, &it.1))
            .map(|it| self.needs_values(it.1))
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
        let ours = self.to.plain().data_type();
        if ours.is_string() {
            wire::put_bytes(out, cell);
            return Ok(());
        }
        let misfit = || {
            let finer = self.finer(|_, kind| text::value(cell, kind).is_some());
            finer.unwrap_or_else(|| Misfit::Refused(unread_cell(cell, ours)))
        };
        match text::value(cell, ours).ok_or_else(misfit)? {
            Scalar::Whole(number) => self.put_whole(Some(number), out)?,
            Scalar::Float(number) => self.put_float(number, out)?,
            Scalar::Boolean(truth) => out.push(truth.into()),
            Scalar::Uuid(bytes) => out.extend(bytes),
        }
        Ok(())
    }
}
