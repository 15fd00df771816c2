//! How much a slice of an array holds. Arrow's own measures count the whole of shared buffers.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, OffsetSizeTrait, RecordBatch};
use arrow_schema::DataType;

pub fn of_batch(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| of(column)).sum()
}

/// About the bytes that the cells take once they share nothing. It is no less than the span of
/// any offsets within.
pub fn of(array: &dyn Array) -> usize {
    use DataType::*;
    let lengths = |views: &[u128]| views.iter().map(|&view| view as u32 as usize).sum();
    let within = match array.data_type() {
        Utf8 => span(array.as_string::<i32>().offsets()).len(),
        LargeUtf8 => span(array.as_string::<i64>().offsets()).len(),
        Binary => span(array.as_binary::<i32>().offsets()).len(),
        LargeBinary => span(array.as_binary::<i64>().offsets()).len(),
        Utf8View => lengths(array.as_string_view().views()),
        BinaryView => lengths(array.as_binary_view().views()),
        FixedSizeBinary(len) => array.len() * *len as usize,
        Struct(_) => array.as_struct().columns().iter().map(|it| of(it)).sum(),
        Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            match dictionary.values() {
                values if values.is_empty() => 0,
                values => (dictionary.normalized_keys().into_iter())
                    .map(|code| of_cell(values, code))
                    .sum(),
            }
        }
        other => match items(array) {
            Some(items) => of(&items),
            None => array.len() * other.primitive_width().unwrap_or(0),
        },
    };
    within + array.len()
}

fn of_cell(array: &dyn Array, row: usize) -> usize {
    use DataType::*;
    match array.data_type() {
        Utf8 => array.as_string::<i32>().value(row).len(),
        LargeUtf8 => array.as_string::<i64>().value(row).len(),
        Utf8View => array.as_string_view().value(row).len(),
        Binary => array.as_binary::<i32>().value(row).len(),
        LargeBinary => array.as_binary::<i64>().value(row).len(),
        BinaryView => array.as_binary_view().value(row).len(),
        FixedSizeBinary(len) => *len as usize,
        other => other.primitive_width().unwrap_or(0),
    }
}

/// The items of the lists or maps in `array`, and no others.
pub fn items(array: &dyn Array) -> Option<ArrayRef> {
    let (items, used): (&dyn Array, _) = match array.data_type() {
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            (lists.values(), span(lists.offsets()))
        }
        DataType::LargeList(_) => {
            let lists = array.as_list::<i64>();
            (lists.values(), span(lists.offsets()))
        }
        DataType::Map(..) => (array.as_map().entries(), span(array.as_map().offsets())),
        DataType::FixedSizeList(..) => return Some(array.as_fixed_size_list().values().clone()),
        _ => return None,
    };
    Some(items.slice(used.start, used.len()))
}

fn span<O: OffsetSizeTrait>(offsets: &[O]) -> Range<usize> {
    offsets[0].as_usize()..offsets[offsets.len() - 1].as_usize()
}
