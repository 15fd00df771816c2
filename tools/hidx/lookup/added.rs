//! What a join adds: an index's value, or some of a table's columns.

use std::borrow::Cow;

use clap::Args;

use super::{Index, Seen, Table};
use crate::formats::Decoded;
use crate::formats::KeyColumn;
use crate::formats::cells::{Cell, CellWriter};
use crate::formats::literal::quote;
use crate::lookup::pairs::{How, pair_up};
use crate::process::failure::{Failure, Result};
use crate::process::terminal::show;
use crate::types::Types;

/// The arguments that choose and name the new columns.
#[derive(Args)]
pub struct Choice {
    /// Add only these of a table's columns, in this order [default: all but the key's]
    #[arg(long, value_name = "NAME,...", alias = "column")]
    columns: Vec<String>,
    /// The new column's name, where there is only one [default: value, or a table's own]
    #[arg(long = "as", value_name = "NAME")]
    name: Option<String>,
    /// Put this before the name of each new column
    #[arg(long, value_name = "TEXT")]
    prefix: Option<String>,
}

#[derive(Clone)]
pub struct Lookup {
    pub index: Index,
    types: Types,
    pub how: How,
    /// With the names of the columns to add.
    pub table: Option<(Table, Vec<String>)>,
    /// What the new columns are called in the output.
    pub names: Vec<String>,
    sorted: Vec<String>,
}

impl Lookup {
    /// Prepares for keys from the columns `on`.
    pub fn new(
        index: Index,
        types: Types,
        on: &[String],
        how: How,
        choice: &Choice,
    ) -> Result<Self> {
        let refuse = |message: &str| Err(Failure::usage(message));
        let is_named = choice.name.is_some() || choice.prefix.is_some();
        if !how.adds_columns() && (is_named || !choice.columns.is_empty()) {
            return refuse(
                "a semi or anti join adds no columns; leave out --columns, --as and --prefix",
            );
        }
        let table = Table::open(&index)?;
        let mut columns = match &table {
            Some(table) => table.choose(on, &choice.columns)?,
            None if choice.columns.is_empty() => vec!["value".into()],
            None => {
                let index = show(index.path());
                return refuse(&format!(
                    "{index} is not a table, so it has no --columns; name its value with --as"
                ));
            }
        };
        columns.retain(|_| how.adds_columns());
        if choice.name.is_some() && columns.len() != 1 {
            return refuse(
                "--as names a single column; choose one with --columns, or give --prefix",
            );
        }
        let prefix = choice.prefix.as_deref().unwrap_or_default();
        let name = |own| format!("{prefix}{}", choice.name.as_ref().unwrap_or(own));
        let names = Vec::from_iter(columns.iter().map(name));
        let mut sorted = names.clone();
        sorted.sort_unstable();
        Ok(Self {
            names,
            sorted,
            table: table.map(|table| (table, columns)),
            index,
            types,
            how,
        })
    }

    /// The types of a table's key.
    pub fn key_types(&self) -> Vec<String> {
        (self.table.as_ref()).map_or(Vec::new(), |(table, _)| table.key_types())
    }

    /// Refuses a column of the input that a new one would hide.
    pub fn check_name(&self, name: &[u8]) -> Decoded<()> {
        if self
            .sorted
            .binary_search_by(|new| new.as_bytes().cmp(name))
            .is_err()
        {
            return Ok(());
        }
        let advice = match self.table {
            Some(_) => "leave it out with --columns, or rename the new ones with --prefix",
            None => "give the new one another name with --as",
        };
        Err(format!(
            "there is a column {} already; {advice}",
            quote(name)
        ))
    }

    /// `keys` as the map stores them. One that is not of its type matches nothing.
    pub fn stored<'a>(&self, keys: &'a KeyColumn) -> Cow<'a, KeyColumn> {
        if self.types.key().is_bytes() {
            return Cow::Borrowed(keys);
        }
        let (mut stored, mut bytes) = (KeyColumn::default(), Vec::new());
        for key in keys.iter() {
            let fits = key.is_some_and(|text| self.types.key().read(text, &mut bytes).is_ok());
            stored.push(fits.then_some(&bytes));
        }
        Cow::Owned(stored)
    }

    /// A value as text, and whether that is JSON.
    #[inline]
    pub fn shown<'a>(
        &self,
        key: &[u8],
        value: &'a [u8],
        text: &'a mut Vec<u8>,
    ) -> Result<(&'a [u8], bool)> {
        match self.types.value().is_bytes() {
            true => Ok((value, false)),
            false => (self.types.show_value(key, value, text)).map(|is_json| (&text[..], is_json)),
        }
    }

    /// Gives `take` each row that comes out: the number of the input's row, and its new cells.
    pub fn add_cells(
        &self,
        parts: Vec<KeyColumn>,
        cells: &mut CellWriter,
        mut take: impl FnMut(usize, &[u8]) -> Result,
    ) -> Result<Seen> {
        if let Some((table, columns)) = &self.table {
            return table.add_cells(&parts, self.how, columns, cells, take);
        }
        let keys = KeyColumn::compose(parts);
        let (mut added, mut buffer) = (Vec::new(), Vec::new());
        let (stored, mut text) = (self.stored(&keys), Vec::new());
        let reader = self.index.fetch(stored.iter().flatten())?;
        let matched = pair_up(&reader, stored.iter(), self.how, |row, key, value| {
            added.clear();
            if self.how.adds_columns() {
                let value = value.map(|value| value.read(&mut buffer)).transpose()?;
                let cell = match value.map(|it| self.shown(key, it, &mut text)).transpose()? {
                    Some((json, true)) => Cell::Json(json),
                    Some((text, false)) => Cell::Text(text),
                    None => Cell::Null,
                };
                cells.write(&mut added, 0, cell);
            }
            take(row, &added)
        })?;
        let first_key = keys.iter().flatten().next().map(Vec::from);
        Ok(Seen {
            matched,
            first_key,
            ..Seen::default()
        })
    }
}
