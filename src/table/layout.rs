//! A table's columns: which make the key, which the row, and how large a row may become.

use std::collections::{HashMap, HashSet};
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use arrow_schema::{Schema, SchemaRef};

use super::categories::Categories;
use super::column::Column;
use super::keys::Kind;
use super::matching::KeyPart;
use super::{invalid, wrong_type};
use crate::{Reader, Result};

/// A null takes one byte in a row and its type's full width in Arrow. So that a small file cannot
/// ask for endless memory, this bounds the width of a row. Its list items get as much again, and
/// `GROWTH` times the row's length.
const MAX_WIDTH: usize = 4 << 20;
const GROWTH: usize = 64;

pub type Sampler = Arc<dyn Fn() -> Result<Option<Vec<u8>>> + Send + Sync + RefUnwindSafe>;

pub struct Layout {
    pub schema: SchemaRef,
    pub columns: Vec<Column>,
    /// The positions of the key's columns, in the key's order.
    pub key: Vec<usize>,
    /// Those of all others, which the row holds.
    pub row: Vec<usize>,
    /// One for each dictionary.
    pub categories: Vec<Categories>,
    /// How many of the last columns were added by updates. A row may end before any of them.
    pub added: usize,
    /// Gives a stored key, where the table's reader has none at hand.
    pub sampler: Option<Sampler>,
    width: usize,
    widest_item: usize,
}

impl Layout {
    /// Checks the types and the key. The dictionaries have no categories yet.
    pub fn new(schema: SchemaRef, key: &[impl AsRef<str>]) -> Result<Self> {
        if let Some(name) = repeated(schema.fields().iter().map(|it| &it.name()[..])) {
            return Err(invalid(format!(
                "several columns are named {name:?}; rename or drop all but one"
            )));
        }
        let mut dictionaries = 0;
        let columns = (schema.fields().iter())
            .map(|field| Column::new(field, &mut dictionaries))
            .collect::<Result<Vec<_>>>()?;
        let mut width = 0;
        for column in &columns {
            width = column.width.saturating_add(width);
            if width.max(column.widest_item) > MAX_WIDTH {
                let name = column.field.name();
                return Err(wrong_type(format!(
                    "with the column {name:?}, the fixed-size types of a row pass 4 MiB; \
                     cast it to a list or to binary of variable size"
                )));
            }
        }
        if key.is_empty() {
            return Err(invalid("a table needs at least one key column"));
        }
        if let Some(name) = repeated(key.iter().map(AsRef::as_ref)) {
            return Err(invalid(format!("the key names {name:?} twice")));
        }
        let key = positions(&schema, key, "the data")?;
        for &at in &key {
            Kind::of(schema.field(at))?;
        }
        Ok(Self {
            sampler: None,
            added: 0,
            row: (0..columns.len()).filter(|at| !key.contains(at)).collect(),
            categories: vec![Categories::default(); dictionaries],
            widest_item: columns.iter().map(|it| it.widest_item).max().unwrap_or(0),
            schema,
            columns,
            key,
            width,
        })
    }

    pub fn key_names(&self) -> Vec<&str> {
        let name = |&at: &usize| &self.schema.field(at).name()[..];
        self.key.iter().map(name).collect()
    }

    pub fn key_part<'a>(&'a self, reader: &'a Reader, part: usize) -> KeyPart<'a> {
        KeyPart {
            reader,
            sampler: self.sampler.as_ref(),
            field: self.schema.field(self.key[part]),
            place: (part, self.key.len()),
        }
    }

    pub fn row_columns(&self) -> Vec<&Column> {
        self.row.iter().map(|&at| &self.columns[at]).collect()
    }

    /// The most that [`weigh`](Self::weigh) gives for a row of this length.
    pub fn most_weight(&self, len: usize) -> usize {
        let most = len.saturating_mul(self.widest_item).min(allowance(len));
        most.saturating_add(self.width)
    }

    /// Bounds the bytes that `row` takes in Arrow, apart from its strings. `None` means that
    /// it would take more than a row may.
    #[inline]
    pub fn weigh(&self, row: &[u8]) -> Option<usize> {
        let (most, allowed) = (
            row.len().saturating_mul(self.widest_item),
            allowance(row.len()),
        );
        if most <= allowed {
            return most.checked_add(self.width);
        }
        let (mut input, mut room) = (row, allowed);
        (self.row.iter()).try_for_each(|&at| self.columns[at].skip(&mut input, &mut room))?;
        (allowed - room).checked_add(self.width)
    }

    /// Those of the dictionaries within a column, in the order of their numbers.
    pub fn categories_of(&self, column: &Column) -> Vec<Categories> {
        let own = column.dictionary.map(|at| self.categories[at].clone());
        let inner = column.children.iter().flat_map(|it| self.categories_of(it));
        own.into_iter().chain(inner).collect()
    }

    /// The dictionaries, in the order of their numbers.
    pub fn dictionaries(&self) -> Vec<&Column> {
        let (mut found, mut open) = (Vec::new(), Vec::from_iter(self.columns.iter().rev()));
        while let Some(column) = open.pop() {
            found.extend(column.dictionary.map(|_| column));
            open.extend(column.children.iter().rev());
        }
        found
    }
}

/// What the list items of a row of this length may take in Arrow.
#[inline]
fn allowance(len: usize) -> usize {
    len.saturating_mul(GROWTH).saturating_add(MAX_WIDTH)
}

pub fn repeated<'a>(names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let mut seen = HashSet::new();
    names.into_iter().find(|name| !seen.insert(*name))
}

/// Finds each of `names` in the schema of `owner`.
pub fn positions(schema: &Schema, names: &[impl AsRef<str>], owner: &str) -> Result<Vec<usize>> {
    let fields = schema.fields();
    // `None` for a name that is there twice.
    let mut places = HashMap::new();
    for (at, field) in fields.iter().enumerate() {
        let place = places.entry(&field.name()[..]);
        place.and_modify(|it| *it = None).or_insert(Some(at));
    }
    let position = |name: &str| match places.get(name) {
        Some(&Some(at)) => Ok(at),
        Some(None) => Err(invalid(format!(
            "{owner} has several columns named {name:?}; rename all but one"
        ))),
        None => {
            let some = Vec::from_iter(fields.iter().take(20).map(|it| it.name()));
            let more = if fields.len() > 20 { " and more" } else { "" };
            Err(invalid(format!(
                "{owner} has no column {name:?}; it has {some:?}{more}"
            )))
        }
    };
    names.iter().map(|name| position(name.as_ref())).collect()
}

/// Refuses a batch whose columns are not those that were announced.
pub fn check_columns(announced: &Schema, found: &Schema) -> Result<()> {
    let (announced, found) = (announced.fields(), found.fields());
    if announced.len() != found.len() {
        let (announced, found) = (announced.len(), found.len());
        return Err(invalid(format!(
            "a batch has {found} columns, and its schema {announced}"
        )));
    }
    let mut pairs = announced.iter().zip(found);
    match pairs.find(|(a, b)| (a.name(), a.data_type()) != (b.name(), b.data_type())) {
        None => Ok(()),
        Some((a, b)) => Err(wrong_type(format!(
            "a batch has the column {:?} of {} where its schema has {:?} of {}",
            b.name(),
            b.data_type(),
            a.name(),
            a.data_type()
        ))),
    }
}
