//! Record batches to keys and rows.

use std::collections::BTreeMap;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, LargeBinaryArray, RecordBatch};
use arrow_avro::writer::EncodedRows;
use arrow_data::ArrayData;
use arrow_schema::DataType;
use serde_json::Value;

use super::categories::Categories;
use super::column::{Avro, Column};
use super::layout::{Layout, check_columns};
use super::lower::{self, RowWriter};
use super::{invalid, keys, metadata, size, wire, wrong_type};
use crate::Result;

/// A batch is encoded in pieces of at most this many rows and bytes, which bounds the memory.
const PIECE_ROWS: usize = 8192;
const PIECE_BYTES: usize = 1 << 20;

/// The share of an index's metadata that categories may take, before base64.
const CATEGORY_BYTES: usize = 384 << 10;

/// Turns record batches into a table's keys and values. A [`TableBuilder`](super::TableBuilder)
/// has one inside; use it directly to feed a [`ShardBuilder`](crate::ShardBuilder).
///
/// ```
/// use hidx::table::{Encoder, arrow_array::record_batch, arrow_schema};
///
/// let batch = record_batch!(("id", Int64, [42]), ("name", Utf8, ["Ada"]))?;
/// let mut encoder = Encoder::new(&batch, &["id"])?;
/// assert!(encoder.metadata().contains_key("avro.schema"));
/// encoder.encode(&batch, |key, row| {
///     assert_eq!((key, row), (&b"42"[..], &b"\x02\x06Ada"[..]));
///     Ok(())
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Encoder {
    layout: Layout,
    metadata: BTreeMap<String, String>,
    writer: RowWriter,
    /// For each dictionary with narrow codes, the categories of all batches so far.
    seen: Vec<Categories>,
    /// For each dictionary, the last one checked. Slices of a batch all have the same.
    checked: Vec<Option<ArrayData>>,
}

impl Encoder {
    /// Prepares for batches like `first`, which may have no rows. Its dictionaries give the
    /// table's categories and their order.
    ///
    /// # Errors
    /// [`WrongType`](crate::Error::WrongType) for a column that a table cannot hold or that
    /// cannot be a key, and [`InvalidInput`](crate::Error::InvalidInput) for names that are
    /// missing or repeated.
    pub fn new(first: &RecordBatch, key: &[impl AsRef<str>]) -> Result<Self> {
        let mut layout = Layout::new(first.schema(), key)?;
        let mut categories = layout.categories.clone();
        let (mut found, mut room) = (dictionaries(&layout, first), CATEGORY_BYTES);
        // The ordered ones cannot do without.
        found.sort_by_key(|it| (!it.is_ordered(), size::of(&it.values)));
        for dictionary in found {
            let listed = match size::of(&dictionary.values) / 16 <= room {
                true => Some(dictionary.categories()?),
                false => None,
            };
            match listed.filter(|it| it.encoded().len() <= room) {
                Some(listed) => {
                    room -= listed.encoded().len();
                    categories[dictionary.number] = listed;
                }
                None if dictionary.is_ordered() => {
                    return Err(dictionary.refusal("has over 384 KiB of ordered categories"));
                }
                None => {}
            }
        }
        layout.categories = categories;
        let mut encoder = Self {
            metadata: metadata::write(&layout, &Value::Null)?,
            writer: RowWriter::new(&layout.row_columns())?,
            seen: layout.categories.clone(),
            checked: vec![None; layout.categories.len()],
            layout,
        };
        encoder.check_categories(first)?;
        Ok(encoder)
    }

    /// The entries for [`BuildOptions::metadata`](crate::BuildOptions::metadata) that make an
    /// index of these keys and rows a table.
    pub fn metadata(&self) -> &BTreeMap<String, String> {
        &self.metadata
    }

    /// Calls `sink` with the key and the row of each of the batch's rows, in order.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::Error::InvalidInput) for a null key,
    /// [`WrongType`](crate::Error::WrongType) if the columns or the ordered categories are not
    /// those of the first batch, and the first error of `sink`.
    pub fn encode(
        &mut self,
        batch: &RecordBatch,
        mut sink: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        check_columns(&self.layout.schema, batch.schema_ref())?;
        if batch.num_rows() > 0 {
            self.check_categories(batch)?;
        }
        let layout = &self.layout;
        in_pieces(layout, &mut self.writer, batch, |keys, rows| {
            for (key, row) in keys.iter().flatten().zip(lower::each(rows)) {
                check_weight(layout, key, row)?;
                sink(key, row)?;
            }
            Ok(())
        })
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Makes sure that a reader can put any of the table's rows under one dictionary.
    fn check_categories(&mut self, batch: &RecordBatch) -> Result<()> {
        for dictionary in dictionaries(&self.layout, batch) {
            let values = dictionary.values.to_data();
            let checked = &mut self.checked[dictionary.number];
            if checked.as_ref().is_some_and(|last| last.ptr_eq(&values)) {
                continue;
            }
            let (seen, column) = (&mut self.seen[dictionary.number], dictionary.column);
            let DataType::Dictionary(codes, _) = column.data_type() else {
                continue;
            };
            let bits = 8 * codes.primitive_width().unwrap_or(8) as u32;
            if dictionary.is_ordered() {
                let (mut codes, mut own) = (Vec::new(), Categories::default());
                dictionary.for_each(|value| {
                    if own.add(value) == codes.len() {
                        codes.push(seen.code(value));
                    }
                })?;
                if codes.contains(&None) || !codes.is_sorted() {
                    let what = "has other ordered categories in a later batch than in the first";
                    return Err(dictionary.refusal(what));
                }
            } else if bits <= 16 {
                dictionary.for_each(|value| _ = seen.add(value))?;
            }
            if bits <= 16 && seen.len() > 1 << (bits - u32::from(codes.is_signed_integer())) {
                let what = format!("has more categories in all than {codes} can number");
                return Err(dictionary.refusal(&what));
            }
            *checked = Some(values);
        }
        Ok(())
    }
}

debug!(Encoder, |it| key: it.layout.key_names());

/// Gives `sink` the keys and the rows of `batch`, some at a time.
pub fn in_pieces(
    layout: &Layout,
    writer: &mut RowWriter,
    batch: &RecordBatch,
    mut sink: impl FnMut(&LargeBinaryArray, &EncodedRows) -> Result<()>,
) -> Result<()> {
    let (mut start, mut rows) = (0, PIECE_ROWS);
    while start < batch.num_rows() {
        let piece = batch.slice(start, rows.min(batch.num_rows() - start));
        let bytes = size::of_batch(&piece);
        if bytes > PIECE_BYTES && piece.num_rows() > 1 {
            rows = piece.num_rows() / 2;
            continue;
        }
        let keys = keys_of(layout, &piece)?;
        let arrays = Vec::from_iter(layout.row.iter().map(|&at| piece.column(at).clone()));
        sink(
            &keys,
            &writer.encode(&layout.row_columns(), &arrays, piece.num_rows())?,
        )?;
        start += piece.num_rows();
        if bytes < PIECE_BYTES / 2 {
            rows = PIECE_ROWS.min(2 * rows);
        }
    }
    Ok(())
}

fn keys_of(layout: &Layout, piece: &RecordBatch) -> Result<LargeBinaryArray> {
    let keys = keys::spell(&Vec::from_iter(
        layout.key.iter().map(|&at| piece.column(at)),
    ))?;
    if keys.null_count() == 0 {
        return Ok(keys);
    }
    let has_null = |&&at: &&usize| piece.column(at).logical_null_count() > 0;
    Err(invalid(match layout.key.iter().find(has_null) {
        Some(&at) => format!(
            "the key column {:?} has a null, which no join would find; \
             drop those rows or fill the nulls",
            layout.schema.field(at).name()
        ),
        None => format!(
            "the key {:?} has a date that is infinite or beyond the year 262,000; \
             cast it to an integer",
            layout.key_names()
        ),
    }))
}

#[inline]
pub fn check_weight(layout: &Layout, key: &[u8], row: &[u8]) -> Result<()> {
    layout.weigh(row).map(drop).ok_or_else(|| {
        invalid(format!(
            "the row of the key \"{}\" has over 4 MiB of nulls in its lists; drop them",
            key[..key.len().min(200)].escape_ascii()
        ))
    })
}

/// A dictionary of one batch.
struct Dictionary<'a> {
    /// The name of the table's column that it is or lies in.
    name: &'a str,
    column: &'a Column,
    number: usize,
    values: ArrayRef,
}

impl Dictionary<'_> {
    fn is_ordered(&self) -> bool {
        self.column.field.dict_is_ordered() == Some(true)
    }

    fn for_each(&self, visit: impl FnMut(&[u8])) -> Result<()> {
        let (columns, values) = ([self.column.plain()], std::slice::from_ref(&self.values));
        let cells = RowWriter::new(&columns)?.encode(&columns, values, self.values.len())?;
        let values = lower::each(&cells).filter_map(|cell| cell.strip_prefix(&[wire::PRESENT]));
        values.for_each(visit);
        Ok(())
    }

    fn categories(&self) -> Result<Categories> {
        let mut categories = Categories::default();
        self.for_each(|value| _ = categories.add(value))?;
        Ok(categories)
    }

    fn refusal(&self, what: &str) -> crate::Error {
        let (name, plain) = (self.name, self.column.plain().data_type());
        wrong_type(format!("the column {name:?} {what}; cast it to {plain}"))
    }
}

fn dictionaries<'a>(layout: &'a Layout, batch: &RecordBatch) -> Vec<Dictionary<'a>> {
    let mut found = Vec::new();
    for (top, array) in layout.columns.iter().zip(batch.columns()) {
        let mut open = vec![(top, array.clone())];
        while let Some((column, array)) = open.pop() {
            match (column.dictionary, column.avro) {
                (Some(number), _) => found.push(Dictionary {
                    name: top.field.name(),
                    column,
                    number,
                    values: array.as_any_dictionary().values().clone(),
                }),
                (_, Avro::Array) => open.extend(column.children.iter().zip(size::items(&array))),
                (_, Avro::Record) => {
                    open.extend((column.children.iter()).zip(array.as_struct().columns().to_vec()));
                }
                _ => {}
            }
        }
    }
    found
}
