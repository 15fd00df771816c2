//! Cells of text on their way to columns that have other types.

use std::borrow::Cow;
use std::collections::HashMap;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch, StringArray};
use arrow_schema::{DataType, FieldRef, Schema};
use hidx::parts::{read_cells, reads_as, unread_cell};

use crate::formats::arrow::sort_of;
use crate::formats::arrow::strings::{Strings, map_strings};
use crate::formats::literal::quote;
use crate::formats::notation::{self, Respeller};
use crate::formats::{ReadError, Result, bad};

pub struct Typist {
    respeller: Respeller,
    /// The latest batch's first cell that is no value of its column's type.
    pub unread: Option<ReadError>,
}

impl Typist {
    pub fn new(respeller: Respeller) -> Self {
        let unread = None;
        Self { respeller, unread }
    }

    /// The columns with the types of `schema`, for a new table.
    pub fn read(
        &mut self,
        text: &RecordBatch,
        lines: &[u64],
        schema: &Schema,
    ) -> Result<Vec<ArrayRef>> {
        self.settle(text, lines, schema)?;
        let read = |(column, field): (&ArrayRef, &FieldRef)| {
            let (path, kind) = (field.name(), field.data_type());
            let Some(cells) = column.as_string_opt().filter(|_| is_read(kind)) else {
                return Ok(column.clone());
            };
            let strings = Strings {
                path,
                cells,
                lines,
                kind,
            };
            let read = read_cells(&self.respelled(&strings), kind);
            (read.map_err(|it| ReadError::Usage(it.to_string()))?)
                .map_err(|row| unread(&strings, row))
        };
        text.columns()
            .iter()
            .zip(schema.fields())
            .map(read)
            .collect()
    }

    /// The columns as text that an update of the `table` reads.
    pub fn respell(
        &mut self,
        text: &RecordBatch,
        lines: &[u64],
        table: &Schema,
    ) -> Result<Vec<ArrayRef>> {
        self.settle(text, lines, table)?;
        let (mut refused, mut left) = (None, None);
        let columns = map_columns(text, lines, table, &mut |strings| {
            let cells = self.respelled(&strings);
            // The library knows which other bytes may stand in a UUID's place.
            let fits = |cell| {
                !strings.kind.is_primitive() && *strings.kind != DataType::Boolean
                    || reads_as(cell, strings.kind)
            };
            let Some(row) = cells.iter().position(|it| it.is_some_and(|it| !fits(it))) else {
                return Some(cells);
            };
            // If none fits, they may be the first values of a column, which then takes strings.
            let is_mixed = cells.iter().flatten().any(fits);
            (if is_mixed { &mut refused } else { &mut left }).get_or_insert(unread(&strings, row));
            None
        });
        self.unread = left;
        refused.map_or(Ok(columns), Err)
    }

    fn settle(&mut self, text: &RecordBatch, lines: &[u64], table: &Schema) -> Result<()> {
        map_columns(text, lines, table, &mut |it| {
            let sort = sort_of(it.kind);
            for (cell, &line) in it.cells.iter().zip(it.lines) {
                self.respeller
                    .see(line, it.path, sort, cell.unwrap_or_default().as_bytes());
            }
            None
        });
        self.respeller.settle()
    }

    fn respelled(&self, strings: &Strings<'_>) -> StringArray {
        let (sort, has_nan) = (sort_of(strings.kind), strings.kind.is_floating());
        let is_value = |it: &&str| {
            !notation::is_null(it.as_bytes()) || has_nan && it.trim().eq_ignore_ascii_case("nan")
        };
        let cells = strings.cells.iter().map(|cell| {
            let cell = cell.filter(is_value)?;
            let text = self.respeller.respell(strings.path, sort, cell.as_bytes());
            Some(text.map_or(Cow::Borrowed(cell), Cow::Owned))
        });
        cells.collect()
    }
}

/// Whether cells are read as this type, and not taken as they are.
fn is_read(kind: &DataType) -> bool {
    kind.is_primitive() || matches!(kind, DataType::Boolean | DataType::FixedSizeBinary(16))
}

/// Has `change` replace the strings for which the `table` has a type that is read.
fn map_columns(
    text: &RecordBatch,
    lines: &[u64],
    table: &Schema,
    change: &mut dyn FnMut(Strings<'_>) -> Option<StringArray>,
) -> Vec<ArrayRef> {
    let kinds = table.fields().iter().map(|it| (it.name(), it.data_type()));
    let kinds = HashMap::<_, _>::from_iter(kinds);
    let mut change = |it: Strings<'_>| is_read(it.kind).then(|| change(it))?;
    let columns = text.schema_ref().fields().iter().zip(text.columns());
    let columns = columns.map(|(field, column)| match kinds.get(field.name()) {
        Some(kind) => map_strings(field.name(), column, lines, kind, &mut change),
        None => column.clone(),
    });
    columns.collect()
}

fn unread(strings: &Strings<'_>, row: usize) -> ReadError {
    let (name, cell) = (quote(strings.path.as_bytes()), strings.cells.value(row));
    let cause = unread_cell(cell.as_bytes(), strings.kind);
    bad(strings.lines[row], format!("the column {name} {cause}"))
}
