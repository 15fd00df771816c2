//! One schema for all the parts of a table.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, new_null_array};
use arrow_schema::{DataType, Field, Fields, Schema, SchemaRef};
use hidx::table::wider_type;

use super::footer::Footer;
use super::guard::guarded;
use super::part::Part;
use super::types::{convert, map_leaves};
use super::{pages, pandas};
use crate::formats::literal::quote;
use crate::process::failure::{Failure, Result};
use crate::process::terminal;

/// What the parts so far have shown.
pub struct Survey {
    /// The first part's name, and its schema.
    first: (String, SchemaRef),
    columns: Vec<Column>,
    /// Row labels that only some parts have.
    dropped: Vec<String>,
}

struct Column {
    field: Field,
    /// Whether it has had only nulls, so that its type says nothing.
    is_blank: bool,
    /// As many as 16-bit codes could number, and one more.
    categories: HashSet<Vec<u8>>,
}

impl Survey {
    pub fn new(first: &Part) -> Self {
        let column = |field: &Arc<Field>| Column {
            field: Field::clone(field),
            is_blank: true,
            categories: HashSet::new(),
        };
        Self {
            first: (first.footer.name.clone(), first.schema()),
            columns: first.schema().fields().iter().map(column).collect(),
            dropped: Vec::new(),
        }
    }

    pub fn add(&mut self, part: &Part) -> Result {
        let (name, schema) = (&part.footer.name, part.schema());
        let differs = |column: &str, how: String| {
            Failure::usage(format!(
                "{name} has other columns than {}: {} {how}\n\
                 hint: keep only the parts of one table in the directory",
                self.first.0,
                quote(column.as_bytes())
            ))
        };
        let known = Fields::from_iter(self.columns.iter().map(|it| it.field.clone()));
        let is_extra = places(schema.fields(), &known)
            .into_iter()
            .map(|it| it.is_none());
        for (field, _) in schema.fields().iter().zip(is_extra).filter(|it| it.1) {
            if !pandas::is_unnamed_index(&schema, field.name()) {
                return Err(differs(field.name(), "is only here".into()));
            }
            self.dropped.push(field.name().clone());
        }
        let (blanks, mut kept) = (blank_columns(&part.footer), Vec::new());
        let places = places(&known, schema.fields());
        for (mut column, place) in self.columns.drain(..).zip(places) {
            let own = column.field.name().clone();
            let Some(at) = place else {
                if !pandas::is_unnamed_index(&self.first.1, &own) {
                    return Err(differs(&own, "is missing here".into()));
                }
                self.dropped.push(own);
                continue;
            };
            let (field, is_blank) = (schema.field(at), blanks.get(at) == Some(&true));
            if column.merge(field, is_blank).is_none() {
                let (here, there) = (describe(field), describe(&column.field));
                return Err(differs(&own, format!("is {here} here, but {there} there")));
            }
            if fewest_codes(field).is_some() {
                let categories = &mut column.categories;
                guarded(name, || {
                    pages::list_categories(&part.footer, at, categories)
                })?;
            }
            kept.push(column);
        }
        self.columns = kept;
        Ok(())
    }

    pub fn finish(self) -> Schema {
        if let Some(name) = self.dropped.first() {
            let name = quote(name.as_bytes());
            terminal::note(&format!(
                "only some parts have pandas' row labels, {name}, so they are left out"
            ));
        }
        let field = |column: Column| match fewest_codes(&column.field) {
            Some(codes) if codes < column.categories.len() => {
                map_leaves(&column.field, &mut |it| {
                    let DataType::Dictionary(_, values) = it.data_type().clone() else {
                        return it;
                    };
                    it.with_data_type(DataType::Dictionary(DataType::Int32.into(), values))
                })
            }
            _ => column.field,
        };
        let fields = Vec::from_iter(self.columns.into_iter().map(field));
        Schema::new_with_metadata(fields, self.first.1.metadata().clone())
    }
}

impl Column {
    /// Makes room for the values of `other`. `None` if they are of another kind.
    fn merge(&mut self, other: &Field, is_blank: bool) -> Option<()> {
        use DataType::{Float64, Int64};
        let (own, nullable) = (&self.field, self.field.is_nullable() || other.is_nullable());
        let extension = |it: &Field| {
            let name = it.extension_type_name().map(String::from);
            (name, it.extension_type_metadata().map(String::from))
        };
        let wider = match (own.data_type(), other.data_type()) {
            _ if extension(own) != extension(other) => None,
            // pandas makes floats of integers in just the parts that have a gap.
            (Int64, Float64) | (Float64, Int64) if !is_blank && !self.is_blank => Some(Float64),
            (own, other) => wider_type(own, other),
        };
        let field = match wider {
            Some(kind) if own.data_type().is_null() => other.clone().with_data_type(kind),
            Some(kind) => {
                let mut metadata = own.metadata().clone();
                // Such as Polars' list of an Enum's categories.
                metadata
                    .retain(|name, value| is_blank || other.metadata().get(name) == Some(value));
                own.clone().with_data_type(kind).with_metadata(metadata)
            }
            None if is_blank => own.clone(),
            None if self.is_blank => other.clone(),
            None => return None,
        };
        self.field = field.with_nullable(nullable);
        self.is_blank &= is_blank;
        Some(())
    }
}

/// A part's batch, with the columns and types of the whole.
pub fn conform(batch: RecordBatch, schema: &SchemaRef) -> std::result::Result<RecordBatch, String> {
    let mut columns: Vec<ArrayRef> = Vec::new();
    let places = places(schema.fields(), batch.schema_ref().fields());
    for (field, place) in schema.fields().iter().zip(places) {
        let column = batch.column(place.ok_or("it changed while it was read")?);
        columns.push(match column.logical_null_count() == column.len() {
            true if column.data_type() != field.data_type() => {
                new_null_array(field.data_type(), column.len())
            }
            _ => convert(column, field)?,
        });
    }
    RecordBatch::try_new(schema.clone(), columns).map_err(|it| it.to_string())
}

/// Where each of `wanted` is among `fields`.
fn places(wanted: &Fields, fields: &Fields) -> Vec<Option<usize>> {
    let name = |field: &Arc<Field>| field.name().clone();
    // Only so can a name be there twice.
    if wanted.len() == fields.len() && wanted.iter().zip(fields).all(|(a, b)| a.name() == b.name())
    {
        return (0..fields.len()).map(Some).collect();
    }
    let mut places: HashMap<_, _> = fields.iter().map(name).zip(0..).collect();
    wanted.iter().map(|it| places.remove(it.name())).collect()
}

/// For each column, whether the statistics show that it has no value.
fn blank_columns(footer: &Footer) -> Vec<bool> {
    let leaves = footer.metadata.file_metadata().schema_descr();
    let mut blanks = vec![true; leaves.root_schema().get_fields().len()];
    for group in (footer.metadata.row_groups().iter()).filter(|it| it.num_rows() > 0) {
        for (leaf, chunk) in group
            .columns()
            .iter()
            .enumerate()
            .take(leaves.num_columns())
        {
            let nulls = chunk.statistics().and_then(|it| it.null_count_opt());
            blanks[leaves.get_column_root_idx(leaf)] &= leaves.get_column_root(leaf).is_primitive()
                && nulls == Some(group.num_rows() as u64);
        }
    }
    blanks
}

/// How many categories the narrowest codes in a column can number, if they have at most 16 bits.
fn fewest_codes(column: &Field) -> Option<usize> {
    let mut counts = Vec::new();
    map_leaves(column, &mut |field| {
        if let DataType::Dictionary(codes, _) = field.data_type()
            && let Some(bytes @ ..=2) = codes.primitive_width()
        {
            counts.push((1 << (8 * bytes - usize::from(codes.is_signed_integer()))) - 1);
        }
        field
    });
    counts.into_iter().min()
}

fn describe(field: &Field) -> String {
    match (field.extension_type_name(), field.extension_type_metadata()) {
        (Some(name), details) => format!("{name}{}", details.unwrap_or_default()),
        (None, _) => field.data_type().to_string(),
    }
}
