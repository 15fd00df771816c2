//! A table's rows as text.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt32Type;
use arrow_array::{ArrayRef, RecordBatch, UInt32Array};
use arrow_schema::{DataType, SchemaRef};
use hidx::Value;
use hidx::table::{Join, JoinOptions};
use serde_json::json;

use super::{Index, Seen, is_table};
use crate::formats::arrow::{json_types, plain, show, sort_of};
use crate::formats::cells::{Cell, CellWriter};
use crate::formats::literal::quote;
use crate::formats::notation::{self, Sort};
use crate::formats::{KeyColumn, find_field};
use crate::lookup::pairs::How;
use crate::process::failure::{Failure, Result};
use crate::process::terminal;

#[derive(Clone)]
pub struct Table(hidx::remote::Table);

impl Table {
    /// `None` for an index that is no table.
    pub fn open(index: &Index) -> Result<Option<Self>> {
        let table = is_table(&index.metadata()?).then(|| hidx::remote::Table::new(index.clone()));
        Ok(table.transpose()?.map(Self))
    }

    /// Gives `take` the batches of one of this table's joins, and returns how many rows matched.
    pub fn run(
        &self,
        join: &Join,
        batch: RecordBatch,
        mut take: impl FnMut(RecordBatch) -> Result,
    ) -> Result<u64> {
        let batches = [batch];
        let join = self.0.fetch(join, &batches)?;
        let mut run = join.run(batches);
        run.try_for_each(|joined| take(joined?))?;
        Ok(run.matched())
    }

    #[cfg(feature = "parquet")]
    pub fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    /// The names of all columns.
    pub fn names(&self) -> Vec<String> {
        self.0
            .schema()
            .fields()
            .iter()
            .map(|it| it.name().clone())
            .collect()
    }

    /// The key and the columns, for `stat`.
    pub fn describe(&self) -> serde_json::Value {
        let schema = self.0.schema();
        let columns = schema.fields().iter().map(|field| {
            let (name, kind) = (field.name(), field.data_type().to_string());
            json!({"name": name, "type": kind, "nullable": field.is_nullable()})
        });
        json!({"key": self.0.key(), "columns": columns.collect::<Vec<_>>()})
    }

    /// The columns that `--columns` stands for, in a join on the columns `on`.
    pub fn choose(&self, on: &[String], wanted: &[String]) -> Result<Vec<String>> {
        let (mut names, key) = (self.names(), self.0.key());
        let index = terminal::show(self.0.reader().path());
        if on.len() != key.len() {
            let key: Vec<_> = key.iter().map(|name| quote(name.as_bytes())).collect();
            let key = key.join(", ");
            return Err(Failure::usage(format!(
                "the key of {index} is [{key}]; give --on once for each of those, in that order"
            )));
        }
        if let Some(warning) = hidx::table::crossed_key(&key, on) {
            terminal::warn(&warning);
        }
        if wanted.is_empty() {
            names.retain(|name| !key.contains(&&name[..]));
            return Ok(names);
        }
        let (mut chosen, mut is_chosen) = (Vec::new(), vec![false; names.len()]);
        let places: HashMap<_, _> = names.iter().map(|it| &it[..]).zip(0..).collect();
        for list in wanted {
            // A name may hold commas itself.
            let is_name = places.contains_key(&list[..]);
            for name in list.split(|c| c == ',' && !is_name) {
                let at = places
                    .get(name)
                    .map_or_else(|| find_field(&names, name), |&at| Ok(at));
                let at = at.map_err(|cause| Failure::usage(format!("{index}: {cause}")))?;
                if std::mem::replace(&mut is_chosen[at], true) {
                    let name = quote(name.as_bytes());
                    return Err(Failure::usage(format!("--columns names {name} twice")));
                }
                chosen.push(names[at].clone());
            }
        }
        Ok(chosen)
    }

    /// A join on one thread, since our workers each have their own piece of the input.
    pub fn join(
        &self,
        input: SchemaRef,
        on: &[impl AsRef<str>],
        how: How,
        columns: &[String],
    ) -> Result<Join> {
        let options = JoinOptions::new().how(match how {
            How::Left => hidx::table::How::Left,
            How::Inner => hidx::table::How::Inner,
            How::Semi => hidx::table::How::Semi,
            How::Anti => hidx::table::How::Anti,
        });
        Ok(self
            .0
            .outline()
            .join(input, on, &options.columns(columns).threads(1))?)
    }

    pub fn key(&self) -> Vec<String> {
        self.0.key().into_iter().map(Into::into).collect()
    }

    fn plain_key_types(&self) -> Vec<DataType> {
        let (schema, key) = (self.0.schema(), self.0.key());
        let fields = key.iter().filter_map(|it| schema.field_with_name(it).ok());
        fields.map(|it| plain(it.data_type()).clone()).collect()
    }

    pub fn key_sorts(&self) -> Vec<Sort> {
        self.plain_key_types().iter().map(sort_of).collect()
    }

    pub fn key_types(&self) -> Vec<String> {
        (self.plain_key_types().iter().map(ToString::to_string)).collect()
    }

    /// The rows' numbers and then the keys' parts, with the names of those columns. `seen` gets
    /// the odd cells.
    fn typed(&self, parts: &[KeyColumn], seen: &mut Seen) -> Result<(RecordBatch, Vec<String>)> {
        let numbers = UInt32Array::from_iter_values(0..parts[0].iter().len() as u32);
        let mut arrays = vec![Arc::new(numbers) as ArrayRef];
        for (part, cells) in parts.iter().enumerate() {
            let keys = self.0.outline().parse_keys(part, cells.iter())?;
            for (row, cell) in cells.iter().enumerate() {
                if let Some(cell) = cell.filter(|it| keys.is_null(row) && !notation::is_null(it)) {
                    seen.unread.add(row, part, cell);
                }
            }
            arrays.push(keys);
        }
        // No column of a table has a NUL in its name.
        let names: Vec<_> = (0..=parts.len()).map(|at| format!("\0{at}")).collect();
        let columns = (names.iter().zip(arrays)).map(|(name, array)| (name, array, true));
        let batch = RecordBatch::try_from_iter_with_nullable(columns);
        Ok((batch.expect("all have one length"), names))
    }

    /// Whether a key has other spellings than the index's.
    pub fn respells(&self) -> bool {
        !self.plain_key_types().iter().all(DataType::is_string)
    }

    /// The index's spelling of each key, once `prepare` has seen their parts. What is no value of
    /// the key's types stays as it is.
    pub fn respell<'k>(
        &self,
        keys: impl Iterator<Item = &'k [u8]> + Clone,
        prepare: impl FnOnce(&mut [KeyColumn]) -> Result,
    ) -> Result<(KeyColumn, Seen)> {
        let mut parts = vec![KeyColumn::default(); self.0.key().len()];
        for key in keys.clone() {
            let fits = memchr::memchr_iter(b'\t', key).count() + 1 == parts.len();
            let mut cells = key.split(|&byte| byte == b'\t').filter(|_| fits);
            parts.iter_mut().for_each(|part| part.push(cells.next()));
        }
        prepare(&mut parts)?;
        let (mut spelled, mut seen) = (KeyColumn::default(), Seen::default());
        let (batch, names) = self.typed(&parts, &mut seen)?;
        let join = self.join(batch.schema(), &names[1..], How::Semi, &[])?;
        for (own, given) in join.keys(&batch)?.iter().zip(keys) {
            spelled.push(own.or(Some(given)));
        }
        Ok((spelled, seen))
    }

    /// Looks up keys that are text. Gives `take` the number of each row that comes out, and its
    /// cells of `columns`.
    pub fn add_cells(
        &self,
        parts: &[KeyColumn],
        how: How,
        columns: &[String],
        cells: &mut CellWriter,
        mut take: impl FnMut(usize, &[u8]) -> Result,
    ) -> Result<Seen> {
        let mut seen = Seen::default();
        let (batch, names) = self.typed(parts, &mut seen)?;
        let key = |row| Option::<Vec<_>>::from_iter(parts.iter().map(|part| part.get(row)));
        seen.first_key = (0..batch.num_rows())
            .find_map(key)
            .map(|it| it.join(&b'\t'));
        let join = self.join(batch.schema(), &names[1..], how, columns)?;
        let (mut added, mut text) = (Vec::new(), Vec::new());
        seen.matched = self.run(&join, batch, |joined| {
            let numbers = joined.column(0).as_primitive::<UInt32Type>().values();
            for (row, &number) in numbers.iter().enumerate() {
                write_row(&joined, names.len(), row, cells, &mut added, &mut text);
                take(number as usize, &added)?;
            }
            Ok(())
        })?;
        Ok(seen)
    }

    /// Gives `take` each record with all its cells. One without a value has only its key's.
    pub fn write_rows<'a>(
        &self,
        records: &[(&'a [u8], Option<Value<'a>>)],
        cells: &mut CellWriter,
        mut take: impl FnMut((&'a [u8], Option<Value<'a>>), &mut Vec<u8>),
    ) -> Result {
        let mut found = records
            .iter()
            .filter_map(|&(key, value)| Some(Ok((key, value?))));
        let (mut batch, mut row) = (None::<RecordBatch>, 0);
        let (mut out, mut text) = (Vec::new(), Vec::new());
        for &(key, value) in records {
            if value.is_some() && batch.as_ref().is_none_or(|it| it.num_rows() == row) {
                (batch, row) = (self.0.outline().decode(&mut found)?, 0);
            }
            match batch.as_ref().filter(|_| value.is_some()) {
                Some(batch) => {
                    write_row(batch, 0, row, cells, &mut out, &mut text);
                    row += 1;
                }
                None => self.write_absent(key, cells, &mut out),
            }
            take((key, value), &mut out);
        }
        Ok(())
    }

    fn write_absent(&self, key: &[u8], cells: &mut CellWriter, out: &mut Vec<u8>) {
        let names = self.0.key();
        let parts: Vec<_> = key.splitn(names.len(), |&byte| byte == b'\t').collect();
        out.clear();
        for (column, field) in self.0.schema().fields().iter().enumerate() {
            let part = names.iter().position(|name| name == field.name());
            let is_number = |part: &[u8]| {
                let number = json_types::number::<i128>(part);
                field.data_type().is_numeric()
                    && number.is_some_and(|it| it.to_string().as_bytes() == part)
            };
            let cell = match part.and_then(|part| parts.get(part)) {
                Some(part) if is_number(part) => Cell::Json(part),
                Some(part) => Cell::Text(part),
                None => Cell::Null,
            };
            cells.write(out, column, cell);
        }
    }
}

/// Puts the cells from the column `first` on in `out`.
fn write_row(
    batch: &RecordBatch,
    first: usize,
    row: usize,
    cells: &mut CellWriter,
    out: &mut Vec<u8>,
    text: &mut Vec<u8>,
) {
    let columns = batch.schema_ref().fields().iter().zip(batch.columns());
    out.clear();
    for (column, (field, array)) in columns.skip(first).enumerate() {
        cells.write(out, column, show::cell(field, array, row, text));
    }
}
