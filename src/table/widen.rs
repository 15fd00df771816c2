//! Which types hold all the values of others.

use arrow_buffer::i256;
use arrow_schema::{DataType, FieldRef};

/// A type that holds every value of both, if they are of one kind.
///
/// It is `one` where that will do. Timestamps take the finer unit, so a cast can still overflow.
///
/// ```
/// use hidx::table::{arrow_schema::DataType::*, wider_type};
///
/// assert_eq!(wider_type(&Int8, &UInt8), Some(Int16));
/// assert_eq!(wider_type(&Int64, &Float64), None);
/// ```
pub fn wider_type(one: &DataType, other: &DataType) -> Option<DataType> {
    use DataType::*;
    let bytes = |kind: &DataType| kind.primitive_width().unwrap_or(0);
    let larger = || {
        if bytes(other) > bytes(one) {
            other
        } else {
            one
        }
        .clone()
    };
    Some(match (one, other) {
        _ if one == other => one.clone(),
        (Null, only) | (only, Null) => only.clone(),
        (Dictionary(a, values), Dictionary(b, others)) => Dictionary(
            wider_type(a, b).unwrap_or(Int64).into(),
            wider_type(values, others)?.into(),
        ),
        (Dictionary(_, values), plain) | (plain, Dictionary(_, values)) => {
            wider_type(plain, values)?
        }
        (Utf8 | LargeUtf8 | Utf8View, Utf8 | LargeUtf8 | Utf8View) => one.clone(),
        (Binary | LargeBinary | BinaryView, Binary | LargeBinary | BinaryView) => one.clone(),
        _ if one.is_floating() && other.is_floating() => larger(),
        _ if one.is_integer() && other.is_integer() => {
            let has_sign = one.is_signed_integer() || other.is_signed_integer();
            let needs = |it: &DataType| bytes(it) << u8::from(it.is_unsigned_integer());
            match needs(one).max(needs(other)) {
                _ if !has_sign => larger(),
                2 => Int16,
                4 => Int32,
                8 => Int64,
                _ => return None,
            }
        }
        (Float64, whole) | (whole, Float64) if whole.is_integer() && bytes(whole) < 8 => Float64,
        _ if one.is_decimal() && other.is_decimal() => {
            let ((a, scale), (b, other)) = (digits(one)?, digits(other)?);
            let finer = scale.max(other);
            let digits = u8::try_from(a.max(b) + i16::from(finer)).ok()?;
            match larger() {
                Decimal256(..) => Decimal256((digits <= 76).then_some(digits)?, finer),
                Decimal32(..) if digits <= 9 => Decimal32(digits, finer),
                Decimal32(..) | Decimal64(..) if digits <= 18 => Decimal64(digits, finer),
                _ => Decimal128((digits <= 38).then_some(digits)?, finer),
            }
        }
        (Timestamp(a, zone), Timestamp(b, other)) if zone.is_some() == other.is_some() => {
            Timestamp(*a.max(b), zone.clone())
        }
        (Duration(a), Duration(b)) => Duration(*a.max(b)),
        (Time32(a) | Time64(a), Time32(b) | Time64(b)) => if a > b { one } else { other }.clone(),
        (List(a), List(b) | LargeList(b)) => List(wider_field(a, b)?),
        (LargeList(a), List(b) | LargeList(b)) => LargeList(wider_field(a, b)?),
        (FixedSizeList(a, len), FixedSizeList(b, other)) if len == other => {
            FixedSizeList(wider_field(a, b)?, *len)
        }
        (Map(a, sorted), Map(b, other)) => Map(wider_field(a, b)?, *sorted && *other),
        (Struct(fields), Struct(others)) if fields.len() == others.len() => {
            let wider = |field: &FieldRef| wider_field(field, others.find(field.name())?.1);
            Struct(fields.iter().map(wider).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

/// Those of a decimal before its point, and after it.
pub(super) fn digits(data_type: &DataType) -> Option<(i16, i8)> {
    use DataType::*;
    match *data_type {
        Decimal32(all, scale)
        | Decimal64(all, scale)
        | Decimal128(all, scale)
        | Decimal256(all, scale) => Some((i16::from(all) - i16::from(scale), scale)),
        _ => None,
    }
}

/// Whether a type that counts whole steps has this number of them.
pub(super) fn holds(data_type: &DataType, number: i256) -> bool {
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

fn wider_field(one: &FieldRef, other: &FieldRef) -> Option<FieldRef> {
    let kind = wider_type(one.data_type(), other.data_type())?;
    let nullable = one.is_nullable() || other.is_nullable();
    let field = one.as_ref().clone().with_data_type(kind);
    Some(field.with_nullable(nullable).into())
}
