//! Avro cells to Arrow arrays. Whatever does not fit the column's type gives `None`.
//!
//! `arrow-avro`'s decoder would need a pass before it against forged rows, and one after it to
//! restore the types. It also picks the code for each cell anew, which makes it the slowest part
//! of a join. Here one call takes a column's cell from each of many rows.

use arrow_array::types::{BinaryType, ByteArrayType, Float16Type};
use arrow_array::types::{LargeBinaryType, LargeUtf8Type, Utf8Type};
use arrow_array::{
    Array, ArrowPrimitiveType, BinaryViewArray, GenericByteArray, OffsetSizeTrait, StringViewArray,
};
use arrow_buffer::{
    ArrowNativeType, BooleanBufferBuilder, Buffer, NullBuffer, NullBufferBuilder, OffsetBuffer,
    i256,
};
use arrow_data::{ArrayData, ArrayDataBuilder};
use arrow_schema::DataType;

use super::categories::{Categories, next_value};
use super::column::Column;
use super::wire;

/// An array in the making.
pub trait Cells {
    fn read(&mut self, input: &mut &[u8]) -> Option<()>;
    /// Reads a cell off the front of each row.
    fn read_each(&mut self, rows: &mut [&[u8]]) -> Option<()>;
    /// Reads a value that is not marked as present.
    fn read_bare(&mut self, input: &mut &[u8]) -> Option<()>;
    fn add_null(&mut self);
    /// Makes room for `times` as much as there is.
    fn reserve(&mut self, times: f64);
    fn finish(self: Box<Self>) -> Option<ArrayData>;
}

/// The same without the nulls. `finish` is given the type, the length and the nulls.
trait Values {
    fn read(&mut self, input: &mut &[u8]) -> Option<()>;
    fn fill_null(&mut self);
    fn reserve(&mut self, times: f64);
    fn finish(self, data: ArrayDataBuilder, nulls: Option<NullBuffer>) -> Option<ArrayData>;
}

struct Nullable<'a, V> {
    data_type: &'a DataType,
    values: V,
    nulls: NullBufferBuilder,
}

impl<V: Values> Cells for Nullable<'_, V> {
    #[inline(always)]
    fn read(&mut self, input: &mut &[u8]) -> Option<()> {
        if wire::is_present(input)? {
            return self.read_bare(input);
        }
        self.add_null();
        Some(())
    }

    fn read_each(&mut self, rows: &mut [&[u8]]) -> Option<()> {
        for row in rows {
            let mut rest = *row;
            self.read(&mut rest)?;
            *row = rest;
        }
        Some(())
    }

    #[inline(always)]
    fn read_bare(&mut self, input: &mut &[u8]) -> Option<()> {
        self.nulls.append_non_null();
        self.values.read(input)
    }

    fn add_null(&mut self) {
        self.nulls.append_null();
        self.values.fill_null();
    }

    fn reserve(&mut self, times: f64) {
        self.values.reserve(times);
    }

    fn finish(mut self: Box<Self>) -> Option<ArrayData> {
        let data = ArrayData::builder(self.data_type.clone()).len(self.nulls.len());
        self.values.finish(data, self.nulls.finish())
    }
}

pub fn cells<'a>(column: &'a Column, categories: &'a [Categories]) -> Box<dyn Cells + 'a> {
    use DataType::*;
    fn boxed<'a>(column: &'a Column, values: impl Values + 'a) -> Box<dyn Cells + 'a> {
        Box::new(Nullable {
            data_type: column.data_type(),
            values,
            nulls: NullBufferBuilder::new(0),
        })
    }
    macro_rules! numbers {
        ($native:ty, $read:expr) => {
            boxed(column, Numbers(Vec::<$native>::new(), $read))
        };
    }
    let child = |child| cells(child, categories);
    match column.data_type() {
        Null => boxed(column, Nothing),
        Boolean => boxed(column, BooleanBufferBuilder::new(0)),
        Int8 => numbers!(i8, integer),
        Int16 => numbers!(i16, integer),
        Int32 | Date32 | Time32(_) => numbers!(i32, integer),
        UInt8 => numbers!(u8, integer),
        UInt16 => numbers!(u16, integer),
        UInt32 => numbers!(u32, integer),
        UInt64 => numbers!(u64, decimal),
        Float16 => numbers!(Half, |it: &mut &[u8]| float(it).map(Half::from_f32)),
        Float32 => numbers!(f32, float),
        Float64 => numbers!(f64, double),
        Decimal32(..) => numbers!(i32, decimal),
        Decimal64(..) => numbers!(i64, decimal),
        Decimal128(..) => numbers!(i128, decimal),
        Decimal256(..) => numbers!(i256, wire::decimal),
        Utf8 => boxed(column, Strings::<Utf8Type>::new(Array::into_data)),
        LargeUtf8 => boxed(column, Strings::<LargeUtf8Type>::new(Array::into_data)),
        Binary => boxed(column, Strings::<BinaryType>::new(Array::into_data)),
        LargeBinary => boxed(column, Strings::<LargeBinaryType>::new(Array::into_data)),
        Utf8View => boxed(
            column,
            Strings::<Utf8Type>::new(|it| StringViewArray::from(&it).into()),
        ),
        BinaryView => boxed(
            column,
            Strings::<BinaryType>::new(|it| BinaryViewArray::from(&it).into()),
        ),
        FixedSizeBinary(len) => boxed(column, Fixed(Vec::new(), *len as usize)),
        Interval(_) => boxed(column, Fixed(Vec::new(), column.width)),
        List(_) | Map(..) => boxed(column, Lists(vec![0i32], child(&column.children[0]))),
        LargeList(_) => boxed(column, Lists(vec![0i64], child(&column.children[0]))),
        FixedSizeList(_, len) => boxed(
            column,
            FixedLists(*len as usize, child(&column.children[0])),
        ),
        Struct(_) => boxed(column, Vec::from_iter(column.children.iter().map(child))),
        Dictionary(codes, _) => {
            let coded = Coded {
                column,
                listed: &categories[column.dictionary.unwrap_or_default()],
                others: Categories::default(),
                codes: Vec::new(),
                code_type: codes,
            };
            boxed(column, coded)
        }
        // `Column` admits no others but those that are stored as a long.
        _ => numbers!(i64, wire::long),
    }
}

type Half = <Float16Type as ArrowPrimitiveType>::Native;

#[inline(always)]
fn integer<N: TryFrom<i64>>(input: &mut &[u8]) -> Option<N> {
    wire::long(input)?.try_into().ok()
}

fn decimal<N: TryFrom<i128>>(input: &mut &[u8]) -> Option<N> {
    wire::decimal(input)?.to_i128()?.try_into().ok()
}

#[inline(always)]
fn float(input: &mut &[u8]) -> Option<f32> {
    wire::fixed(input).map(f32::from_le_bytes)
}

#[inline(always)]
fn double(input: &mut &[u8]) -> Option<f64> {
    wire::fixed(input).map(f64::from_le_bytes)
}

fn grow<T>(buffer: &mut Vec<T>, times: f64) {
    buffer.reserve_exact((buffer.len() as f64 * (times - 1.0)) as usize);
}

/// Arrow checks here that the parts fit together, and that no null stands where none may.
fn build(data: ArrayDataBuilder, nulls: Option<NullBuffer>) -> Option<ArrayData> {
    data.nulls(nulls).align_buffers(true).build().ok()
}

struct Nothing;

impl Values for Nothing {
    fn read(&mut self, _: &mut &[u8]) -> Option<()> {
        None
    }

    fn fill_null(&mut self) {}

    fn reserve(&mut self, _: f64) {}

    fn finish(self, data: ArrayDataBuilder, _: Option<NullBuffer>) -> Option<ArrayData> {
        build(data, None)
    }
}

impl Values for BooleanBufferBuilder {
    #[inline(always)]
    fn read(&mut self, input: &mut &[u8]) -> Option<()> {
        wire::boolean(input).map(|value| self.append(value))
    }

    fn fill_null(&mut self) {
        self.append(false);
    }

    fn reserve(&mut self, _: f64) {}

    fn finish(mut self, data: ArrayDataBuilder, nulls: Option<NullBuffer>) -> Option<ArrayData> {
        build(data.add_buffer(Self::finish(&mut self).into_inner()), nulls)
    }
}

struct Numbers<N, R>(Vec<N>, R);

impl<N: ArrowNativeType, R: Fn(&mut &[u8]) -> Option<N>> Values for Numbers<N, R> {
    #[inline(always)]
    fn read(&mut self, input: &mut &[u8]) -> Option<()> {
        self.1(input).map(|number| self.0.push(number))
    }

    fn fill_null(&mut self) {
        self.0.push(N::default());
    }

    fn reserve(&mut self, times: f64) {
        grow(&mut self.0, times);
    }

    fn finish(self, data: ArrayDataBuilder, nulls: Option<NullBuffer>) -> Option<ArrayData> {
        build(data.add_buffer(self.0.into()), nulls)
    }
}

struct Fixed(Vec<u8>, usize);

impl Values for Fixed {
    fn read(&mut self, input: &mut &[u8]) -> Option<()> {
        (input.split_off(..self.1)).map(|bytes| self.0.extend_from_slice(bytes))
    }

    fn fill_null(&mut self) {
        self.0.resize(self.0.len() + self.1, 0);
    }

    fn reserve(&mut self, times: f64) {
        grow(&mut self.0, times);
    }

    fn finish(self, data: ArrayDataBuilder, nulls: Option<NullBuffer>) -> Option<ArrayData> {
        build(data.add_buffer(self.0.into()), nulls)
    }
}

struct Strings<T: ByteArrayType> {
    offsets: Vec<T::Offset>,
    bytes: Vec<u8>,
    convert: fn(GenericByteArray<T>) -> ArrayData,
}

impl<T: ByteArrayType> Strings<T> {
    fn new(convert: fn(GenericByteArray<T>) -> ArrayData) -> Self {
        Self {
            offsets: vec![T::Offset::default()],
            bytes: Vec::new(),
            convert,
        }
    }
}

impl<T: ByteArrayType> Values for Strings<T> {
    #[inline(always)]
    fn read(&mut self, input: &mut &[u8]) -> Option<()> {
        self.bytes.extend_from_slice(wire::bytes(input)?);
        self.offsets.push(T::Offset::from_usize(self.bytes.len())?);
        Some(())
    }

    fn fill_null(&mut self) {
        self.offsets.push(T::Offset::usize_as(self.bytes.len()));
    }

    fn reserve(&mut self, times: f64) {
        grow(&mut self.offsets, times);
        // The rows so far are only a sample.
        grow(&mut self.bytes, times * 1.1);
    }

    fn finish(self, _: ArrayDataBuilder, nulls: Option<NullBuffer>) -> Option<ArrayData> {
        let offsets = OffsetBuffer::new(self.offsets.into());
        let array = GenericByteArray::try_new(offsets, self.bytes.into(), nulls);
        array.ok().map(self.convert)
    }
}

struct Lists<'a, O>(Vec<O>, Box<dyn Cells + 'a>);

impl<O: OffsetSizeTrait> Values for Lists<'_, O> {
    fn read(&mut self, input: &mut &[u8]) -> Option<()> {
        let end = self.0.last()?.as_usize() + wire::items(input, |input| self.1.read(input))?;
        O::from_usize(end).map(|end| self.0.push(end))
    }

    fn fill_null(&mut self) {
        self.0.extend(self.0.last().copied());
    }

    fn reserve(&mut self, times: f64) {
        grow(&mut self.0, times);
        self.1.reserve(times * 1.1);
    }

    fn finish(self, data: ArrayDataBuilder, nulls: Option<NullBuffer>) -> Option<ArrayData> {
        let data = data.add_buffer(self.0.into());
        build(data.add_child_data(self.1.finish()?), nulls)
    }
}

struct FixedLists<'a>(usize, Box<dyn Cells + 'a>);

impl Values for FixedLists<'_> {
    fn read(&mut self, input: &mut &[u8]) -> Option<()> {
        (wire::items(input, |input| self.1.read(input))? == self.0).then_some(())
    }

    fn fill_null(&mut self) {
        (0..self.0).for_each(|_| self.1.add_null());
    }

    fn reserve(&mut self, times: f64) {
        self.1.reserve(times);
    }

    fn finish(self, data: ArrayDataBuilder, nulls: Option<NullBuffer>) -> Option<ArrayData> {
        build(data.add_child_data(self.1.finish()?), nulls)
    }
}

/// The fields of a struct.
impl Values for Vec<Box<dyn Cells + '_>> {
    fn read(&mut self, input: &mut &[u8]) -> Option<()> {
        self.iter_mut().try_for_each(|field| field.read(input))
    }

    fn fill_null(&mut self) {
        self.iter_mut().for_each(|field| field.add_null());
    }

    fn reserve(&mut self, times: f64) {
        self.iter_mut().for_each(|field| field.reserve(times));
    }

    fn finish(self, data: ArrayDataBuilder, nulls: Option<NullBuffer>) -> Option<ArrayData> {
        let fields = self.into_iter().map(Cells::finish).collect::<Option<_>>()?;
        build(data.child_data(fields), nulls)
    }
}

/// A dictionary array: the categories that the metadata lists, then the others as they come.
struct Coded<'a> {
    column: &'a Column,
    listed: &'a Categories,
    others: Categories,
    codes: Vec<usize>,
    code_type: &'a DataType,
}

impl Values for Coded<'_> {
    #[inline]
    fn read(&mut self, input: &mut &[u8]) -> Option<()> {
        let value = next_value(self.column, input)?;
        let other = || self.listed.len() + self.others.add(value);
        self.codes
            .push(self.listed.code(value).unwrap_or_else(other));
        Some(())
    }

    fn fill_null(&mut self) {
        self.codes.push(0);
    }

    fn reserve(&mut self, times: f64) {
        grow(&mut self.codes, times);
    }

    fn finish(self, data: ArrayDataBuilder, nulls: Option<NullBuffer>) -> Option<ArrayData> {
        fn narrow<N: ArrowNativeType>(codes: Vec<usize>) -> Option<Buffer> {
            let codes: Option<Vec<N>> = codes.into_iter().map(N::from_usize).collect();
            codes.map(Buffer::from_vec)
        }
        let mut values = cells(self.column.plain(), &[]);
        for mut encoded in [self.listed.encoded(), self.others.encoded()] {
            while !encoded.is_empty() {
                values.read_bare(&mut encoded)?;
            }
        }
        // Arrow refuses a code that is negative as a signed integer.
        let codes = match self.code_type.primitive_width()? {
            1 => narrow::<u8>(self.codes),
            2 => narrow::<u16>(self.codes),
            4 => narrow::<u32>(self.codes),
            _ => narrow::<u64>(self.codes),
        };
        let data = data.add_buffer(codes?);
        build(data.add_child_data(values.finish()?), nulls)
    }
}
