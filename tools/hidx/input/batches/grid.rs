//! Batches of csv and tsv, in which every cell is a string.

use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_array::builder::StringBuilder;
use arrow_schema::{DataType, Field, Schema};

use super::{BATCH_BYTES, CELL_BYTES, Order, Rows, choose};
use crate::formats::arrow::text;
use crate::formats::grid::{self, Grid};
use crate::formats::{self, bad, find_column};
use crate::input::rows::Notes;
use crate::process::failure::{Failure, Result};

pub(super) fn rows(order: &Order<'_>, mut grid: Box<Grid>) -> Result<Rows> {
    let mut names = grid.columns.names.clone();
    // Only one column can do without a name.
    for (at, name) in (1..).zip(&mut names).filter(|it| it.1.is_empty()).skip(1) {
        *name = format!("column_{at}");
    }
    let (key, mut kept) = choose(order, &names, find_column)?;
    let (dialect, filled, first_key) = (grid.dialect, grid.columns.filled, grid.columns.keys[0]);
    let all = order.columns.is_empty();
    // Spreadsheets add columns that have neither a name nor cells.
    kept.retain(|&at| at < filled || !all || grid.columns.keys.contains(&at));
    let field = |&at: &usize| Field::new(&names[at], DataType::Utf8, true);
    let schema = Arc::new(Schema::new(kept.iter().map(field).collect::<Vec<_>>()));
    let (name, mut suspects) = (order.name.to_owned(), grid.suspects());
    let notes = name.clone();
    grid.drops_total = true;
    let mut read = move |lines: &mut Vec<u64>| -> formats::Result<Vec<ArrayRef>> {
        let mut columns: Vec<_> = kept.iter().map(|_| StringBuilder::new()).collect();
        let (mut bytes, mut buffer) = (0, Vec::new());
        while bytes < BATCH_BYTES {
            let Some(line) = grid.next()? else {
                std::mem::take(&mut suspects).report(&mut Notes(&notes));
                grid.totals.report(&mut Notes(&notes));
                break;
            };
            let Some(row) = line.row.filter(|row| !row.is_blank()) else {
                continue;
            };
            let at = |cause| bad(row.line, cause);
            if all && row.filled() > filled {
                return Err(at(
                    "a cell in a column that has no name; name it in the header".into(),
                ));
            }
            suspects.see_row(row, row.cell(first_key));
            for (column, &place) in columns.iter_mut().zip(&kept) {
                column.append_value(
                    grid::contents(dialect, row.cell(place), &mut buffer)
                        .and_then(text)
                        .map_err(at)?,
                );
            }
            lines.push(row.line);
            bytes += line.text.len() + CELL_BYTES * kept.len();
        }
        Ok(columns
            .iter_mut()
            .map(|it| Arc::new(it.finish()) as ArrayRef)
            .collect())
    };
    let batches = Box::new(move |lines: &mut _| {
        read(lines).map_err(|error| Failure::of_input(&name, 0, error))
    });
    Ok(Rows::new(order, schema, &key, batches, Some(dialect)))
}
