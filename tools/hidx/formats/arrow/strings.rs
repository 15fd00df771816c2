//! The strings of a column, however deep in its lists and structs.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, ListArray, StringArray, StructArray};
use arrow_schema::DataType;

use super::plain;

/// Some strings, in a column or within one.
pub struct Strings<'a> {
    /// Such as `user.born`.
    pub path: &'a str,
    pub cells: &'a StringArray,
    /// The line of each.
    pub lines: &'a [u64],
    /// The type that they are meant to have.
    pub kind: &'a DataType,
}

/// `array` with the strings that `change` gives in place of its own, which are meant for a `kind`.
pub fn map_strings(
    path: &str,
    array: &ArrayRef,
    lines: &[u64],
    kind: &DataType,
    change: &mut dyn FnMut(Strings<'_>) -> Option<StringArray>,
) -> ArrayRef {
    use DataType::*;
    match (array.data_type(), plain(kind)) {
        (Utf8, kind) => {
            let cells = array.as_string();
            let changed = change(Strings {
                path,
                cells,
                lines,
                kind,
            });
            changed.map_or(array.clone(), |it| Arc::new(it))
        }
        (List(_), List(item) | LargeList(item) | FixedSizeList(item, _)) => {
            let (field, offsets, items, nulls) = array.as_list::<i32>().clone().into_parts();
            let mut inner = Vec::new();
            (offsets[1..].iter().zip(lines))
                .for_each(|(&end, &line)| inner.resize(end as usize, line));
            let items = map_strings(path, &items, &inner, item.data_type(), change);
            Arc::new(ListArray::new(field, offsets, items, nulls))
        }
        (Struct(_), Struct(meant)) => {
            let (fields, mut columns, nulls) = array.as_struct().clone().into_parts();
            for (field, column) in fields.iter().zip(&mut columns) {
                if let Some((_, meant)) = meant.find(field.name()) {
                    let path = format!("{path}.{}", field.name());
                    *column = map_strings(&path, column, lines, meant.data_type(), change);
                }
            }
            Arc::new(StructArray::new(fields, columns, nulls))
        }
        _ => array.clone(),
    }
}
