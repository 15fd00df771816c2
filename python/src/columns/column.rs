//! Arrow data of each type that can stand for keys or values, as rows of bytes.

use std::fmt::Write;

use arrow_array::builder::LargeStringBuilder;
use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BinaryArray, BinaryViewArray, FixedSizeBinaryArray, LargeBinaryArray,
    downcast_integer_array, downcast_run_array,
};
use arrow_schema::{DataType, Field};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;

pub const CAST_FLOATS: &str = "floats have no one spelling as text; if they are whole numbers, \
    cast them to integers, in pandas with astype(\"Int64\")";

pub struct Column {
    pub chunks: Vec<Chunk>,
    /// Whether its type can hold more than 2 GiB.
    pub large: bool,
}

impl Column {
    pub fn new(field: &Field, arrays: &[ArrayRef]) -> PyResult<Self> {
        use DataType::*;
        let data_type = decoded(field.data_type());
        let large = matches!(data_type, LargeBinary | LargeUtf8 | BinaryView | Utf8View);
        let is_bytes = large || matches!(data_type, Binary | Utf8 | FixedSizeBinary(_));
        let extension = field.extension_type_name();
        let found = match extension {
            // The integers of an extension type are periods, booleans and the like.
            Some(name) if !is_bytes => format!("{name}; cast it to string"),
            _ if is_bytes || data_type.is_integer() || data_type.is_null() => {
                let chunks = arrays.iter().map(Chunk::new).collect::<PyResult<_>>()?;
                return Ok(Self { chunks, large });
            }
            _ if data_type.is_floating() => format!("{data_type}: {CAST_FLOATS}"),
            _ if matches!(data_type, Struct(_)) => "a table or struct; pass one column".into(),
            _ => format!("{data_type}; cast it to string"),
        };
        Err(PyTypeError::new_err(format!(
            "a column must be string or binary, or integers, not {found}"
        )))
    }

    pub fn len(&self) -> usize {
        self.chunks.iter().map(Chunk::len).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.chunks.iter().flat_map(Chunk::iter)
    }
}

/// The type of the rows of a dictionary or run-end encoded array.
fn decoded(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => decoded(values),
        DataType::RunEndEncoded(_, values) => decoded(values.data_type()),
        plain => plain,
    }
}

pub enum Chunk {
    Small(BinaryArray),
    Large(LargeBinaryArray),
    View(BinaryViewArray),
    Fixed(FixedSizeBinaryArray),
}

impl Chunk {
    /// Bytes are shared with `array`. Other types are spelled out, so that lookups need not ask.
    fn new(array: &ArrayRef) -> PyResult<Self> {
        use DataType::*;
        Ok(match array.data_type() {
            Binary => Self::Small(array.as_binary().clone()),
            Utf8 => Self::Small(array.as_string::<i32>().clone().into()),
            LargeBinary => Self::Large(array.as_binary().clone()),
            LargeUtf8 => Self::Large(array.as_string::<i64>().clone().into()),
            BinaryView => Self::View(array.as_binary_view().clone()),
            Utf8View => Self::View(array.as_string_view().clone().to_binary_view()),
            FixedSizeBinary(_) => Self::Fixed(array.as_fixed_size_binary().clone()),
            Null => Self::Small(BinaryArray::new_null(array.len())),
            Dictionary(..) => {
                let dictionary = array.as_any_dictionary();
                let codes = integers(dictionary.keys())?;
                let rows = codes.map(|code| Some(usize::try_from(code?).unwrap_or(usize::MAX)));
                Self::new(dictionary.values())?.select(rows)?
            }
            RunEndEncoded(..) => downcast_run_array!(
                array => {
                    let rows = (0..array.len()).map(|row| Some(array.get_physical_index(row)));
                    Self::new(array.values())?.select(rows)?
                },
                _ => return Err(malformed()),
            ),
            _ => {
                let mut text = LargeStringBuilder::with_capacity(array.len(), 8 * array.len());
                for number in integers(array)? {
                    match number.map(|number| write!(text, "{number}")) {
                        Some(_) => text.append_value(""),
                        None => text.append_null(),
                    }
                }
                Self::Large(text.finish().into())
            }
        })
    }

    fn select(&self, rows: impl Iterator<Item = Option<usize>>) -> PyResult<Self> {
        let cells = rows.map(|row| match row {
            Some(row) if row >= self.len() => Err(malformed()),
            row => Ok(row.and_then(|row| self.get(row))),
        });
        Ok(Self::Large(cells.collect::<PyResult<Vec<_>>>()?.into()))
    }

    fn len(&self) -> usize {
        match self {
            Self::Small(a) => a.len(),
            Self::Large(a) => a.len(),
            Self::View(a) => a.len(),
            Self::Fixed(a) => a.len(),
        }
    }

    #[inline(always)]
    fn get(&self, i: usize) -> Option<&[u8]> {
        match self {
            Self::Small(a) => a.is_valid(i).then(|| a.value(i)),
            Self::Large(a) => a.is_valid(i).then(|| a.value(i)),
            Self::View(a) => a.is_valid(i).then(|| a.value(i)),
            Self::Fixed(a) => a.is_valid(i).then(|| a.value(i)),
        }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Option<&[u8]>> + Clone {
        (0..self.len()).map(move |i| self.get(i))
    }
}

fn integers(array: &dyn Array) -> PyResult<Box<dyn Iterator<Item = Option<i128>> + '_>> {
    downcast_integer_array!(
        array => Ok(Box::new(array.iter().map(|number| number.map(i128::from)))),
        _ => Err(malformed()),
    )
}

fn malformed() -> PyErr {
    PyValueError::new_err("the Arrow array has a code that is not in its dictionary")
}
