//! Joins Parquet, batch by batch.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_array::builder::BinaryBuilder;
use arrow_array::{ArrayRef, RecordBatch, StringArray, UInt32Array};
use arrow_schema::{DataType, Field, FieldRef, Schema, SchemaRef};
use arrow_select::take::take_arrays;
use hidx::table::Join;

use super::Job;
use super::tally::Tally;
use crate::formats::arrow::lifted::Lifted;
use crate::formats::arrow::{names, plain, show};
use crate::formats::cells::Cell;
use crate::formats::literal::quote;
use crate::formats::{Decoded, KeyColumn, find_field};
use crate::input::parquet::ParquetInput;
use crate::lookup::pairs::{How, pair_up};
use crate::lookup::{Seen, Table};
use crate::output::destination::Destination;
use crate::output::parquet::{ParquetOutput, cannot_write};
use crate::process::failure::{Failure, Result};
use crate::process::relay::{self, OUTPUT_BYTES, Turn};

pub(super) fn run(job: Job, mut input: ParquetInput, destination: Destination) -> Result {
    if destination.guarded {
        return Err(Failure::usage(
            "Parquet is not for a terminal; redirect it, or give --output FILE",
        ));
    }
    let refuse = |cause| Failure::usage(format!("{}: {cause}", job.name));
    job.check_names(&names(&input.schema))?;
    let lifted = Lifted::new(&input.schema, &job.on);
    let (names, spare) = (names(&lifted.schema), input.schema.fields().len());
    let on = job.on.iter().map(|name| find_field(&names, name));
    let on = on.collect::<Decoded<_>>().map_err(refuse)?;
    let (adder, added) = Adder::new(&job, &lifted.schema, on)?;

    let added = added.into_iter().zip(&job.lookup.names);
    let added = added.map(|(field, name)| field.with_name(name)).collect();
    let stats = job.lookup.index.stats();
    let keeps_rows = job.lookup.how == How::Left && stats.values == stats.keys;
    let output = ParquetOutput::like(&input, added, keeps_rows, destination)?;

    let work = |batch: Result<RecordBatch>, turn: &mut Turn<(ParquetOutput, Tally)>| {
        let (batch, mut written) = (lifted.batch(&batch?).map_err(cannot_write)?, 0);
        let seen = adder.add(&batch, &mut |mut columns| {
            columns.drain(spare..names.len());
            written += columns[0].len();
            turn.wait()?.0.write(columns)
        })?;
        turn.wait()?.1.add(batch.num_rows(), written, seen);
        Ok(())
    };
    let batches = relay::until_error(move || input.next());
    let (output, tally) = relay::run(batches, (output, Tally::default()), work)?;
    tally.finish(&job, output.finish()?)
}

enum Adder<'a> {
    /// With the input's schema as the join knows it.
    Columns(&'a Table, Box<Join>, SchemaRef),
    /// With the key's columns.
    Value(&'a Job, Vec<usize>),
}

type Take<'a> = &'a mut dyn FnMut(Vec<ArrayRef>) -> Result;

impl<'a> Adder<'a> {
    /// Also returns the new fields.
    fn new(job: &'a Job, input: &Schema, on: Vec<usize>) -> Result<(Self, Vec<Field>)> {
        let Some((table, columns)) = &job.lookup.table else {
            on.iter()
                .try_for_each(|&at| check_key(&job.name, input.field(at)))?;
            let kind = if job.raw {
                DataType::Binary
            } else {
                DataType::Utf8
            };
            return Ok((Self::Value(job, on), vec![Field::new("", kind, true)]));
        };
        // The library would see a clash with names that are about to be changed.
        let chosen: HashSet<_> = columns.iter().collect();
        let apart = |field: &FieldRef| match chosen.contains(field.name()) {
            true => Field::clone(field).with_name(format!("{}\0", field.name())),
            false => Field::clone(field),
        };
        let input = Arc::new(Schema::new(
            input.fields().iter().map(apart).collect::<Vec<_>>(),
        ));
        let on: Vec<_> = on.iter().map(|&at| input.field(at).name()).collect();
        let join = table.join(input.clone(), &on, job.lookup.how, columns)?;
        let output = join.schema();
        let added = output.fields()[input.fields().len()..].iter();
        let added = added.map(|field| Field::clone(field)).collect();
        Ok((Self::Columns(table, join.into(), input), added))
    }

    /// Gives `take` the columns of each batch that comes out.
    fn add(&self, batch: &RecordBatch, take: Take<'_>) -> Result<Seen> {
        match self {
            Self::Value(job, on) => add_values(job, on, batch, take),
            Self::Columns(table, join, schema) => {
                let batch = RecordBatch::try_new(schema.clone(), batch.columns().into());
                let batch = batch.map_err(cannot_write)?;
                let matched = table.run(join, batch.clone(), |it| take(it.columns().into()))?;
                let mut seen = Seen {
                    matched,
                    ..Seen::default()
                };
                if seen.matched == 0 {
                    seen.first_key = join.keys(&batch)?.iter().flatten().next().map(Vec::from);
                }
                Ok(seen)
            }
        }
    }
}

/// Other types have many spellings, and we cannot know which the index was given.
fn check_key(name: &str, field: &Field) -> Result {
    use DataType::*;
    let kind = plain(field.data_type());
    let is_bytes = matches!(kind, Binary | LargeBinary | BinaryView | FixedSizeBinary(_));
    let is_text = matches!(kind, Utf8 | LargeUtf8 | Utf8View);
    if is_bytes || is_text || kind.is_integer() || matches!(kind, Decimal128(_, 0) | Date32 | Null)
    {
        return Ok(());
    }
    Err(Failure::usage(format!(
        "{name}: the column {} is {kind}, which cannot be a key\n\
         hint: cast it to a string or an integer, in pandas with astype(\"Int64\")",
        quote(field.name().as_bytes())
    )))
}

fn add_values(job: &Job, on: &[usize], batch: &RecordBatch, take: Take<'_>) -> Result<Seen> {
    let lookup = &job.lookup;
    let spell = |&at: &usize| {
        let (field, column) = (batch.schema_ref().field(at), batch.column(at));
        let (mut keys, mut text) = (KeyColumn::default(), Vec::new());
        for row in 0..batch.num_rows() {
            keys.push(match show::cell(field, column, row, &mut text) {
                Cell::Null => None,
                Cell::Text(it) | Cell::Json(it) | Cell::Word(it) | Cell::Binary(it) => Some(it),
            });
        }
        keys
    };
    let keys = KeyColumn::compose(on.iter().map(spell).collect());
    let mut flush = |rows: &mut Vec<u32>, values: &mut BinaryBuilder| {
        let mut columns = match rows.iter().copied().eq(0..batch.num_rows() as u32) {
            true => batch.columns().into(),
            false => take_arrays(batch.columns(), &UInt32Array::from(rows.clone()), None)
                .map_err(cannot_write)?,
        };
        rows.clear();
        match (lookup.how.adds_columns(), values.finish()) {
            (false, _) => {}
            (true, bytes) if job.raw => columns.push(Arc::new(bytes)),
            (true, bytes) => columns.push(Arc::new(StringArray::try_from_binary(bytes).map_err(
                |_| Failure::usage("a value is not UTF-8; give --raw to add the values as binary"),
            )?)),
        }
        take(columns)
    };
    let (mut rows, mut values, mut buffer) = (Vec::new(), BinaryBuilder::new(), Vec::new());
    // Wide rows come in short batches, and repeating them must not make a long one.
    let most = batch.num_rows();
    let (stored, mut text) = (lookup.stored(&keys), Vec::new());
    let reader = lookup.index.fetch(stored.iter().flatten())?;
    let matched = pair_up(&reader, stored.iter(), lookup.how, |row, key, value| {
        let value = value.filter(|_| lookup.how.adds_columns());
        let value = value.map(|value| value.read(&mut buffer)).transpose()?;
        values.append_option(
            value
                .map(|it| lookup.shown(key, it, &mut text))
                .transpose()?
                .map(|it| it.0),
        );
        rows.push(row as u32);
        match rows.len() == most || values.values_slice().len() > OUTPUT_BYTES {
            true => flush(&mut rows, &mut values),
            false => Ok(()),
        }
    })?;
    flush(&mut rows, &mut values)?;
    let first_key = keys.iter().flatten().next().map(Vec::from);
    Ok(Seen {
        matched,
        first_key,
        ..Seen::default()
    })
}
