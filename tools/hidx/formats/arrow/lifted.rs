//! The fields of structs as columns, under names such as `user.id`.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::{ArrowError, DataType, Field, Fields, Schema, SchemaRef};
use arrow_select::nullif::nullif;

pub struct Lifted {
    /// The input's columns, and then the new ones.
    pub schema: SchemaRef,
    /// For each new column, its place at each level.
    places: Vec<Vec<usize>>,
}

impl Lifted {
    /// Adds a column for each of the `paths` that leads into a struct.
    pub fn new(input: &Schema, paths: &[String]) -> Self {
        let (mut fields, mut places) = (input.fields().to_vec(), Vec::new());
        for path in paths {
            if !fields.iter().any(|it| it.name() == path)
                && let Some((field, place)) = find(input.fields(), path)
            {
                fields.push(field.with_name(path).with_nullable(true).into());
                places.push(place);
            }
        }
        let schema = Schema::new_with_metadata(fields, input.metadata().clone()).into();
        Self { schema, places }
    }

    pub fn batch(&self, input: &RecordBatch) -> Result<RecordBatch, ArrowError> {
        let within = |outer: ArrayRef, &at: &usize| {
            let is_null = (0..outer.len()).map(|row| Some(outer.is_null(row)));
            nullif(outer.as_struct().column(at), &is_null.collect())
        };
        let mut columns = input.columns().to_vec();
        for place in &self.places {
            columns.push(
                place[1..]
                    .iter()
                    .try_fold(input.column(place[0]).clone(), within)?,
            );
        }
        RecordBatch::try_new(self.schema.clone(), columns)
    }
}

fn find(fields: &Fields, path: &str) -> Option<(Field, Vec<usize>)> {
    if let Some((at, field)) = fields.find(path) {
        return Some((Field::clone(field), vec![at]));
    }
    // Names on the way may hold dots themselves.
    path.rmatch_indices('.').find_map(|(dot, _)| {
        let (at, outer) = fields.find(&path[..dot])?;
        let DataType::Struct(inner) = outer.data_type() else {
            return None;
        };
        let (field, place) = find(inner, &path[dot + 1..])?;
        Some((field, [vec![at], place].concat()))
    })
}
