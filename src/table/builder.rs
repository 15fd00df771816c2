//! Writing a table.

use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field, FieldRef, Schema, SchemaRef};

use super::encode::Encoder;
use super::layout::{Layout, check_columns};
use crate::{BuildOptions, BuildReport, Builder, Error, Locate, Location, OnDuplicate, Result};

/// Writes a table from record batches; the [module](super) has an example.
///
/// As with a [`Builder`], the table appears at [`finish`](Self::finish) or not at all. Beyond
/// the [memory](BuildOptions::memory) of the build it holds a few MiB, however large a batch is.
pub struct TableBuilder {
    location: Location,
    key: Vec<String>,
    options: BuildOptions,
    state: State,
}

enum State {
    /// The metadata lists the categories of the first batch that has rows, so the build has to
    /// wait for it. This is the latest without any.
    Waiting(RecordBatch),
    Building(Box<Encoder>, Builder),
    /// Some of a batch's rows may be missing.
    Failed,
}

impl TableBuilder {
    /// The usual options for a table: compressed, and a repeated key is an error.
    pub fn options() -> BuildOptions {
        let options = BuildOptions::new().on_duplicate(OnDuplicate::Error);
        options.compress(true)
    }

    /// Starts a table of `schema`, whose rows are found by the columns named in `key`.
    ///
    /// Make `options` from [`options`](Self::options). Under a plain [`BuildOptions::new`], only
    /// the last row of a key stays, and nothing is compressed.
    ///
    /// # Errors
    /// Those of [`Encoder::new`] and [`BuildOptions::create`].
    pub fn create(
        path: impl Locate,
        schema: SchemaRef,
        key: &[impl AsRef<str>],
        options: &BuildOptions,
    ) -> Result<Self> {
        let key = Vec::from_iter(key.iter().map(|name| name.as_ref().into()));
        // Arrow cannot even make an empty array of some types that are refused.
        Layout::new(with_typed_key(&schema, &key), &key)?;
        let empty = RecordBatch::new_empty(schema);
        let mut builder = Self {
            location: path.locate()?,
            key,
            options: options.clone(),
            state: State::Failed,
        };
        // A wrong path is refused now rather than once a long query has given its first rows.
        builder.start(&empty)?;
        builder.state = State::Waiting(empty);
        Ok(builder)
    }

    fn start(&self, first: &RecordBatch) -> Result<(Box<Encoder>, Builder)> {
        let typed = with_typed_key(first.schema_ref(), &self.key);
        let encoder = match first.num_rows() == 0 && typed != *first.schema_ref() {
            true => Encoder::new(&RecordBatch::new_empty(typed), &self.key)?,
            false => Encoder::new(first, &self.key)?,
        };
        let entries = encoder.metadata().iter();
        let options = entries.fold(self.options.clone(), |it, (name, text)| {
            it.metadata(name, text)
        });
        Ok((encoder.into(), options.create(&self.location)?))
    }

    /// Adds the rows of a batch.
    ///
    /// # Errors
    /// Those of [`Encoder::encode`] and [`Builder::insert`]. After any, the builder is
    /// [`Poisoned`](Error::Poisoned).
    pub fn insert(&mut self, batch: &RecordBatch) -> Result<()> {
        let (mut encoder, mut builder) = match std::mem::replace(&mut self.state, State::Failed) {
            State::Waiting(empty) => {
                check_columns(empty.schema_ref(), batch.schema_ref())?;
                let first = RecordBatch::try_new(empty.schema(), batch.columns().to_vec());
                let first = first.map_err(super::invalid)?;
                if first.num_rows() == 0 {
                    self.state = State::Waiting(first);
                    return Ok(());
                }
                self.start(&first)?
            }
            State::Building(encoder, builder) => (encoder, builder),
            State::Failed => {
                return Err(Error::Poisoned {
                    path: self.location.label(),
                });
            }
        };
        encoder.encode(batch, |key, row| builder.insert(key, row))?;
        self.state = State::Building(encoder, builder);
        Ok(())
    }

    /// Builds the index and renames it into place.
    ///
    /// # Errors
    /// As for [`Builder::finish`].
    pub fn finish(self) -> Result<BuildReport> {
        match self.state {
            State::Waiting(ref empty) => self.start(empty)?.1.finish(),
            State::Building(_, builder) => builder.finish(),
            State::Failed => Err(Error::Poisoned {
                path: self.location.label(),
            }),
        }
    }
}

/// A frame without rows has nulls or floats for its key. Strings stand in until an update has rows.
fn with_typed_key(schema: &Schema, key: &[String]) -> SchemaRef {
    let typed = |field: &FieldRef| match field.data_type() {
        DataType::Null | DataType::Float64 if key.contains(field.name()) => {
            Field::clone(field).with_data_type(DataType::Utf8).into()
        }
        _ => field.clone(),
    };
    let fields = Vec::from_iter(schema.fields().iter().map(typed));
    Schema::new_with_metadata(fields, schema.metadata().clone()).into()
}

debug!(TableBuilder, |it| path: it.location);
