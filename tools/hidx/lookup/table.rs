//! A table's rows as text.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt32Type;
use arrow_array::{ArrayRef, RecordBatch, UInt32Array};
use arrow_schema::{DataType, SchemaRef};
use hidx::table::{Join, JoinOptions};
use hidx::{Reader, Value};
use serde_json::json;

use super::{Seen, is_table, text_keys};
use crate::formats::arrow::{json_types, show};
use crate::formats::cells::{Cell, CellWriter};
use crate::formats::literal::quote;
use crate::formats::{KeyColumn, find_field};
use crate::lookup::pairs::How;
use crate::process::failure::{Failure, Result};
use crate::process::terminal;

#[derive(Clone)]
pub struct Table(hidx::table::Table);

impl Table {
    /// `None` for an index that is no table.
    pub fn open(reader: &Reader) -> Result<Option<Self>> {
        let table = is_table(&reader.metadata()?).then(|| hidx::table::Table::new(reader.clone()));
        Ok(table.transpose()?.map(Self))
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

    /// The columns that `--columns` stands for, in a join on a key of so many parts.
    pub fn choose(&self, parts: usize, wanted: &[String]) -> Result<Vec<String>> {
        let (mut names, key) = (self.names(), self.0.key());
        let index = terminal::show(self.0.reader().path());
        if parts != key.len() {
            let key: Vec<_> = key.iter().map(|name| quote(name.as_bytes())).collect();
            let key = key.join(", ");
            return Err(Failure::usage(format!(
                "the key of {index} is [{key}]; give --on once for each of those, in that order"
            )));
        }
        if wanted.is_empty() {
            names.retain(|name| !key.contains(&&name[..]));
            return Ok(names);
        }
        let mut chosen = Vec::new();
        for list in wanted {
            // A name may hold commas itself.
            let is_name = names.contains(list);
            for name in list.split(|c| c == ',' && !is_name) {
                let at = find_field(&names, name);
                let at = at.map_err(|cause| Failure::usage(format!("{index}: {cause}")))?;
                if chosen.contains(&names[at]) {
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
            .join(input, on, &options.columns(columns).threads(1))?)
    }

    fn key_types(&self) -> Vec<DataType> {
        let (schema, key) = (self.0.schema(), self.0.key());
        let fields = key.iter().filter_map(|it| schema.field_with_name(it).ok());
        fields.map(|field| field.data_type().clone()).collect()
    }

    /// The rows' numbers and then the keys' parts, with the names of those columns.
    fn typed(&self, parts: &[KeyColumn]) -> (RecordBatch, Vec<String>) {
        let kinds = self.key_types();
        let keys = (parts.iter().zip(&kinds)).map(|(part, kind)| text_keys::parse(part, kind));
        let numbers = UInt32Array::from_iter_values(0..parts[0].iter().len() as u32);
        // No column of a table has a NUL in its name.
        let names: Vec<_> = (0..=parts.len()).map(|at| format!("\0{at}")).collect();
        let arrays = std::iter::once(Arc::new(numbers) as ArrayRef).chain(keys);
        let columns = (names.iter().zip(arrays)).map(|(name, array)| (name, array, true));
        let batch = RecordBatch::try_from_iter_with_nullable(columns);
        (batch.expect("all have one length"), names)
    }

    /// Whether rows show their keys otherwise than the index spells them.
    pub fn respells(&self) -> bool {
        self.key_types().iter().any(text_keys::is_shown_otherwise)
    }

    /// The index's spelling of each key. What is no value of the key's types stays as it is.
    pub fn respell<'k>(&self, keys: impl Iterator<Item = &'k [u8]> + Clone) -> Result<KeyColumn> {
        let mut parts = vec![KeyColumn::default(); self.0.key().len()];
        for key in keys.clone() {
            let fits = memchr::memchr_iter(b'\t', key).count() + 1 == parts.len();
            let mut cells = key.split(|&byte| byte == b'\t').filter(|_| fits);
            parts.iter_mut().for_each(|part| part.push(cells.next()));
        }
        let (batch, names) = self.typed(&parts);
        let join = self.join(batch.schema(), &names[1..], How::Semi, &[])?;
        let mut spelled = KeyColumn::default();
        for (own, given) in join.keys(&batch)?.iter().zip(keys) {
            spelled.push(own.or(Some(given)));
        }
        Ok(spelled)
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
        let (batch, names) = self.typed(parts);
        let join = self.join(batch.schema(), &names[1..], how, columns)?;
        let seen = see(self.0.reader(), &join, &batch)?;
        let (mut added, mut text) = (Vec::new(), Vec::new());
        for joined in join.run([batch]) {
            let joined = joined?;
            let numbers = joined.column(0).as_primitive::<UInt32Type>().values();
            for (row, &number) in numbers.iter().enumerate() {
                write_row(&joined, names.len(), row, cells, &mut added, &mut text);
                take(number as usize, &added)?;
            }
        }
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
                (batch, row) = (self.0.decode(&mut found)?, 0);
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

/// A left join does not tell whether it found anything. Mostly the first key settles that.
pub fn see(reader: &Reader, join: &Join, batch: &RecordBatch) -> Result<Seen> {
    let mut seen = Seen::default();
    for start in (0..batch.num_rows()).step_by(256) {
        let keys = join.keys(&batch.slice(start, 256.min(batch.num_rows() - start)))?;
        seen.first_key = seen
            .first_key
            .or(keys.iter().flatten().next().map(Vec::from));
        seen.found = (reader.find_many(keys.iter().flatten())).any(|it| matches!(it, Ok(Some(_))));
        if seen.found {
            break;
        }
    }
    Ok(seen)
}
