//! Random types, and random arrays of them.

use std::sync::Arc;

use arrow_array::*;
use arrow_buffer::{Buffer, NullBuffer, OffsetBuffer, i256};
use arrow_data::ArrayData;
use arrow_schema::DataType::{self, *};
use arrow_schema::{Field, FieldRef, IntervalUnit, TimeUnit};
use fastrand::Rng;

/// The golden table has these, so add new ones at the end.
pub fn flat_types() -> Vec<DataType> {
    use TimeUnit::*;
    let mut types = vec![
        Null, Boolean, Int8, Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64,
    ];
    types.extend([
        Float16,
        Float32,
        Float64,
        Date32,
        Date64,
        FixedSizeBinary(3),
    ]);
    types.extend([Utf8, LargeUtf8, Utf8View, Binary, LargeBinary, BinaryView]);
    types.extend([
        Time32(Second),
        Time32(Millisecond),
        Time64(Microsecond),
        Time64(Nanosecond),
    ]);
    types.extend([
        Decimal32(9, 2),
        Decimal64(18, 0),
        Decimal128(38, 38),
        Decimal256(76, 10),
    ]);
    types.extend([Decimal128(5, -2), Decimal256(5, 7)]);
    let units = [
        IntervalUnit::YearMonth,
        IntervalUnit::DayTime,
        IntervalUnit::MonthDayNano,
    ];
    types.extend(units.map(Interval));
    for unit in [Second, Millisecond, Microsecond, Nanosecond] {
        let zone = Some("Europe/Oslo".into());
        types.extend([Duration(unit), Timestamp(unit, None), Timestamp(unit, zone)]);
    }
    types
}

pub fn field(rng: &mut Rng, name: &str, depth: u32) -> FieldRef {
    let inner = |rng: &mut Rng, name| field(rng, name, depth - 1);
    let flat = rng.choice(flat_types()).unwrap();
    let data_type = match rng.u32(..if depth == 0 { 4 } else { 10 }) {
        0..3 => flat,
        3 => {
            let codes = rng
                .choice([Int8, UInt8, Int16, Int32, UInt32, Int64])
                .unwrap();
            Dictionary(codes.into(), if flat == Null { Utf8 } else { flat }.into())
        }
        4 => List(inner(rng, "item")),
        5 => LargeList(inner(rng, "element")),
        6 => FixedSizeList(inner(rng, ""), rng.i32(0..4)),
        7 => {
            let key = Field::new("key", rng.choice([Utf8, Int32]).unwrap(), false);
            let pair = Struct([key.into(), inner(rng, "value")].into());
            Map(Field::new("entries", pair, false).into(), rng.bool())
        }
        _ => {
            let names = &["a b", "a_b", "1", "a b"][..rng.usize(..5)];
            Struct(names.iter().map(|name| inner(rng, name)).collect())
        }
    };
    let nullable = data_type == Null || rng.u8(..4) > 0;
    let field = Field::new(name, data_type, nullable).with_dict_is_ordered(rng.bool());
    Arc::new(
        field.with_metadata(
            [("note", "é\n\"")]
                .into_iter()
                .take(rng.usize(..2))
                .collect::<arrow_schema::Metadata>(),
        ),
    )
}

/// A slice of a longer array, so that offsets are put to the test.
pub fn array(rng: &mut Rng, field: &Field, len: usize) -> ArrayRef {
    let before = rng.usize(..3);
    whole(rng, field, before + len + 1).slice(before, len)
}

fn whole(rng: &mut Rng, field: &Field, len: usize) -> ArrayRef {
    let nulls = (field.is_nullable() && rng.bool())
        .then(|| NullBuffer::from_iter((0..len).map(|_| rng.u8(..4) > 0)));
    let data = ArrayData::builder(field.data_type().clone()).len(len);
    let text = |rng: &mut Rng| String::from_iter((0..rng.usize(..9)).map(|_| rng.char(..)));
    let texts = Vec::from_iter((0..len).map(|_| text(rng)));
    let lengths = Vec::from_iter((0..len).map(|_| rng.usize(..4)));
    let items = lengths.iter().sum();
    let data = match field.data_type() {
        Null => return Arc::new(NullArray::new(len)),
        Boolean => data.add_buffer(Buffer::from_iter((0..len).map(|_| rng.bool()))),
        Utf8 => StringArray::from(texts).into_data().into_builder(),
        LargeUtf8 => LargeStringArray::from(texts).into_data().into_builder(),
        Utf8View => StringViewArray::from(texts).into_data().into_builder(),
        Binary => BinaryArray::from_iter_values(texts)
            .into_data()
            .into_builder(),
        LargeBinary => LargeBinaryArray::from_iter_values(texts)
            .into_data()
            .into_builder(),
        BinaryView => BinaryViewArray::from_iter_values(texts)
            .into_data()
            .into_builder(),
        // Converting a signalling NaN makes it a quiet one.
        Float16 => data.add_buffer(Buffer::from_iter((0..len).map(|_| rng.u16(..) | 0x200))),
        Decimal128(5, _) => {
            data.add_buffer(Buffer::from_iter((0..len).map(|_| rng.i128(-999..999))))
        }
        Decimal256(5, _) => {
            data.add_buffer(Buffer::from_iter((0..len).map(|_| i256::from(rng.i16(..)))))
        }
        List(item) | Map(item, _) => data
            .add_buffer(
                OffsetBuffer::<i32>::from_lengths(lengths)
                    .into_inner()
                    .into(),
            )
            .add_child_data(array(rng, item, items).into_data()),
        LargeList(item) => data
            .add_buffer(
                OffsetBuffer::<i64>::from_lengths(lengths)
                    .into_inner()
                    .into(),
            )
            .add_child_data(array(rng, item, items).into_data()),
        FixedSizeList(item, size) => {
            data.add_child_data(array(rng, item, len * *size as usize).into_data())
        }
        Struct(fields) => data.child_data(
            fields
                .iter()
                .map(|it| array(rng, it, len).into_data())
                .collect(),
        ),
        Dictionary(codes, values) => {
            let values = Field::new("", DataType::clone(values), false);
            let width = codes.primitive_width().unwrap();
            let codes = lengths
                .iter()
                .flat_map(|code| code.to_le_bytes().into_iter().take(width));
            let values = array(rng, &values, 5);
            data.add_buffer(Buffer::from_iter(codes))
                .add_child_data(values.into_data())
        }
        other => {
            let width = other.primitive_width().unwrap_or(3);
            let mut bytes = vec![0; len * width];
            for number in bytes.chunks_mut(width) {
                // Small numbers of either sign, and the extremes, as often as any others.
                number.fill(rng.choice([0, 0xff]).unwrap());
                let random = rng.usize(..=width);
                rng.fill(&mut number[..random]);
                number[width - 1] ^= rng.choice([0, 0, 0x80]).unwrap();
            }
            data.add_buffer(bytes.into())
        }
    };
    make_array(data.nulls(nulls).align_buffers(true).build().unwrap())
}

/// Random columns, and somewhere among them `id`, which counts the rows.
pub fn batch(rng: &mut Rng, rows: usize) -> RecordBatch {
    let names = &["plain", "two words", "two_words", "", "9é"][..rng.usize(..6)];
    let mut fields = Vec::from_iter(names.iter().map(|name| field(rng, name, 3)));
    let mut arrays = Vec::from_iter(fields.iter().map(|field| array(rng, field, rows)));
    let at = rng.usize(..=fields.len());
    fields.insert(at, Field::new("id", Int64, false).into());
    arrays.insert(at, Arc::new(Int64Array::from_iter_values(0..rows as i64)));
    let schema = arrow_schema::Schema::new_with_metadata(fields, [("from", "a test")]);
    RecordBatch::try_new(schema.into(), arrays).unwrap()
}
