//! Encoding batches as rows of a table that exists, whose schema grows where it must.

use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, LargeBinaryArray, RecordBatch, new_null_array};
use arrow_schema::{DataType, Field, FieldRef, Schema};
use serde_json::Value;

use super::blank::Census;
use super::categories::Categories;
use super::encode::{Encoder, check_weight, in_pieces};
use super::fit::{Fit, Misfit};
use super::layout::{Layout, positions};
use super::lower::{self, RowWriter};
use super::matching::check_kinds;
use super::{invalid, keys, metadata, pandas, recode, text, wider_type, wrong_type};
use crate::Result;
use crate::base::metadata::{AVRO, Metadata};
use crate::jobs::update::Recode;

const WHOLE_ROWS: &str = "an upsert replaces whole rows, and this one";

/// Where the rows go.
pub(super) trait Sink {
    fn row(&mut self, key: &[u8], row: &[u8]) -> Result<()>;

    /// Has all rows so far, the table's too, stored anew. Returns whether it can.
    fn recode(&mut self, _: Recode) -> Result<bool> {
        Ok(false)
    }
}

impl<F: FnMut(&[u8], &[u8]) -> Result<()>> Sink for F {
    fn row(&mut self, key: &[u8], row: &[u8]) -> Result<()> {
        self(key, row)
    }
}

/// For the Python package, which is released with this crate. It is outside the API promise.
pub struct Fitter {
    layout: Layout,
    has_changed: bool,
    pub(super) census: Census,
    /// The Avro schema that other programs know the rows by.
    avro: Value,
    /// Whether the batches come from csv or JSON, so that strings are read as the table's types.
    pub(super) is_text: bool,
}

impl Fitter {
    /// For the table with this metadata. Errors call it `path`.
    pub fn new(entries: &Metadata, path: &Path) -> Result<Self> {
        Ok(Self {
            layout: metadata::read(path, entries)?,
            has_changed: false,
            census: Census::new(None),
            avro: (entries.get(AVRO).and_then(|it| it.parse().ok())).unwrap_or_default(),
            is_text: false,
        })
    }

    /// The names of the key's columns.
    pub fn key(&self) -> Vec<&str> {
        self.layout.key_names()
    }

    /// The names of all columns.
    pub fn columns(&self) -> Vec<&str> {
        Vec::from_iter(self.layout.schema.fields().iter().map(|it| &it.name()[..]))
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The entries of the metadata that the batches so far have changed.
    pub fn changes(&self) -> Result<Metadata> {
        match self.has_changed {
            true => metadata::write(&self.layout, &self.avro),
            false => Ok(Metadata::new()),
        }
    }

    /// Takes in the [`changes`](Self::changes) of another that was given batches of the same schema.
    pub fn absorb(&mut self, changes: &Metadata) -> Result<()> {
        let other = metadata::read(Path::new("the table"), changes)?;
        for (at, theirs) in other.columns.iter().enumerate() {
            let ours = self.layout.schema.fields().get(at).cloned();
            match ours.filter(|it| !it.data_type().is_null()) {
                None => {
                    let categories = Some(other.categories_of(theirs));
                    self.set_column(at, theirs.field.clone(), categories, &other.schema)?;
                }
                Some(ours) if ours == theirs.field => {}
                Some(ours) => {
                    let wider = wider_type(ours.data_type(), theirs.data_type());
                    let reason = "was widened in two ways that do not agree; cast it";
                    let wider = wider.ok_or_else(|| refusal(ours.name(), reason))?;
                    let field = ours.as_ref().clone().with_data_type(wider);
                    self.set_column(at, field.into(), None, &other.schema)?;
                }
            }
        }
        Ok(())
    }

    /// The key of each row of a batch that has the key's columns, or null if it has none.
    pub fn keys(&self, batch: &RecordBatch) -> Result<LargeBinaryArray> {
        let places = positions(
            batch.schema_ref(),
            &self.layout.key_names(),
            "what is deleted",
        )?;
        let batch = &self.read_keys(batch.clone(), &places)?;
        for (&ours, &theirs) in self.layout.key.iter().zip(&places) {
            let (ours, theirs) = (
                self.layout.schema.field(ours),
                batch.schema_ref().field(theirs),
            );
            check_kinds(ours, theirs)?;
            let [ours_is_text, is_text] =
                [ours, theirs].map(|it| keys::plain(it.data_type()).is_string());
            // UUIDs come both ways, and would then match nothing.
            if ours_is_text != is_text && !theirs.data_type().is_null() {
                let (ours, kind) = (ours.data_type(), theirs.data_type());
                return Err(refusal(
                    theirs.name(),
                    &format!("is {ours} in the table, and {kind} here; cast it"),
                ));
            }
        }
        keys::spell(&Vec::from_iter(
            places.into_iter().map(|at| batch.column(at)),
        ))
    }

    /// Calls `sink` with the key and the row of each of the batch's rows, in order.
    pub fn encode(
        &mut self,
        batch: &RecordBatch,
        mut sink: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.encode_into(batch, &mut sink)
    }

    /// Whether a batch was refused that an updater, which has the old rows, might take.
    pub fn wants_rows(&self) -> bool {
        self.census.wants_rows
    }

    pub(super) fn encode_into(&mut self, batch: &RecordBatch, sink: &mut impl Sink) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let batch = self.arrange(batch).and_then(|it| self.untype_nulls(it))?;
        let batch = self.read_keys(batch, &self.layout.key)?;
        let theirs = Layout::new(batch.schema(), &self.layout.key_names())?;
        for &at in &theirs.key {
            if let Err(error) = check_kinds(self.layout.schema.field(at), theirs.schema.field(at))
                && !self.retype(at, &batch)?
            {
                return Err(error);
            }
        }
        let mut retyped = Vec::new();
        let (mut writer, mut out, mut ends) = (
            RowWriter::new(&theirs.row_columns())?,
            Vec::new(),
            Vec::new(),
        );
        in_pieces(&theirs, &mut writer, &batch, |keys, rows| {
            let pairs = || keys.iter().flatten().zip(lower::each(rows));
            while let Err((at, misfit)) = self.convert(&theirs, pairs(), &mut out, &mut ends) {
                match misfit {
                    Misfit::Needs(field) if field != self.layout.schema.fields()[at] => {
                        let old = self.set_column(at, field, None, &theirs.schema)?;
                        if let Some(recode) = recode::between(&old, &self.layout, at) {
                            self.census.recode(recode.clone());
                            if !sink.recode(recode)? {
                                self.census.wants_rows = true;
                                return Err(refusal(
                                    old.schema.field(at).name(),
                                    "cannot be widened here",
                                ));
                            }
                        }
                    }
                    Misfit::Needs(field) => {
                        return Err(refusal(field.name(), "cannot be widened; cast it"));
                    }
                    Misfit::Refused(_) if !retyped.contains(&at) && self.retype(at, &batch)? => {
                        retyped.push(at);
                    }
                    Misfit::Refused(reason) => {
                        return Err(refusal(theirs.schema.field(at).name(), &reason));
                    }
                }
            }
            let starts = [0].iter().chain(&ends);
            let rows = starts.zip(&ends).map(|(&start, &end)| &out[start..end]);
            self.census.see(&self.layout, rows.clone());
            for (key, row) in keys.iter().flatten().zip(rows) {
                check_weight(&self.layout, key, row)?;
                sink.row(key, row)?;
            }
            Ok(())
        })
    }

    /// Gives a column the batch's types where it has no values yet. Returns whether that changed it.
    fn retype(&mut self, at: usize, batch: &RecordBatch) -> Result<bool> {
        let theirs = Encoder::new(batch, &self.layout.key_names())?;
        let layouts = [&self.layout, theirs.layout()];
        let Some((field, categories)) = self.census.retype(layouts, at, self.is_text)? else {
            return Ok(false);
        };
        (self.set_column(at, field, Some(categories), batch.schema_ref())).map(|_| true)
    }

    /// Reads text in the key's columns, which the batch has at `places`, as the key's types.
    fn read_keys(&self, batch: RecordBatch, places: &[usize]) -> Result<RecordBatch> {
        let (mut fields, mut columns) = (
            batch.schema_ref().fields().to_vec(),
            batch.columns().to_vec(),
        );
        for (&ours, &at) in self.layout.key.iter().zip(places).filter(|_| self.is_text) {
            let kind = keys::plain(self.layout.schema.field(ours).data_type());
            let is_bare =
                kind.is_string() || kind.is_binary() && *kind != DataType::FixedSizeBinary(16);
            let Some(cells) = batch.column(at).as_string_opt::<i32>().filter(|_| !is_bare) else {
                continue;
            };
            let read = text::parse_as(cells.iter().map(|it| it.map(str::as_bytes)), kind, true)?;
            let unread = cells.iter().enumerate().filter(|it| read.is_null(it.0));
            if let Some(cell) = unread.filter_map(|it| it.1).find(|it| !it.is_empty()) {
                return Err(refusal(
                    fields[at].name(),
                    &text::unread_cell(cell.as_bytes(), kind),
                ));
            }
            fields[at] = Field::new(fields[at].name(), read.data_type().clone(), true).into();
            columns[at] = read;
        }
        let schema = Schema::new_with_metadata(fields, batch.schema_ref().metadata().clone());
        RecordBatch::try_new(schema.into(), columns).map_err(invalid)
    }

    /// A column that has only nulls fits any type. pandas reads an empty one as floats.
    fn untype_nulls(&self, batch: RecordBatch) -> Result<RecordBatch> {
        let (schema, mut columns, rows) = batch.into_parts();
        let mut fields = schema.fields().to_vec();
        for &at in &self.layout.row {
            if columns[at].logical_null_count() == rows {
                fields[at] = Field::new(fields[at].name(), DataType::Null, true).into();
                columns[at] = new_null_array(&DataType::Null, rows);
            }
        }
        let schema = Schema::new_with_metadata(fields, schema.metadata().clone());
        RecordBatch::try_new(schema.into(), columns).map_err(invalid)
    }

    /// The batch with its columns in the table's order. The table takes those that it lacks.
    fn arrange(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut places = positions(batch.schema_ref(), &self.columns(), WHOLE_ROWS)?;
        let (known, mut is_placed) = (places.len(), vec![false; batch.num_columns()]);
        places.iter().for_each(|&at| is_placed[at] = true);
        places.extend((0..batch.num_columns()).filter(|&at| !is_placed[at]));
        let (batch, mut encoder) = (batch.project(&places).map_err(invalid)?, None);
        for (at, field) in batch.schema_ref().fields().iter().enumerate() {
            // A column that had only nulls has had no type to speak of.
            let is_blank = at < known && self.layout.schema.field(at).data_type().is_null();
            if at < known && (!is_blank || field.data_type().is_null()) {
                continue;
            } else if at >= known && field.name().is_empty() {
                let reason = "is new and has no name; name it, or leave it out if it is an index";
                return Err(refusal("", reason));
            } else if at >= known && !field.is_nullable() {
                return Err(refusal(
                    field.name(),
                    "is new and cannot be null, as it would be in the old rows; make it nullable",
                ));
            }
            let theirs = match &mut encoder {
                Some(encoder) => encoder,
                none => none.insert(Encoder::new(&batch, &self.layout.key_names())?),
            };
            let (theirs, field) = (theirs.layout(), field.as_ref().clone().with_nullable(true));
            self.set_column(
                at,
                field.into(),
                Some(theirs.categories_of(&theirs.columns[at])),
                &theirs.schema,
            )?;
        }
        Ok(batch)
    }

    /// Replaces `out` by the rows, and `ends` by where each ends. A misfit comes with its column.
    fn convert<'r>(
        &self,
        theirs: &Layout,
        pairs: impl Iterator<Item = (&'r [u8], &'r [u8])>,
        out: &mut Vec<u8>,
        ends: &mut Vec<usize>,
    ) -> Result<(), (usize, Misfit)> {
        let ours = &self.layout;
        let fit = |&at: &usize| match Fit::new(
            &theirs.columns[at],
            &ours.columns[at],
            &ours.categories,
            self.is_text,
        ) {
            Ok(fit) => Ok((at, fit)),
            Err(misfit) => Err((at, misfit)),
        };
        let [key, row] =
            [&ours.key, &ours.row].map(|it| it.iter().map(fit).collect::<Result<Vec<_>, _>>());
        let (key_fits, row_fits) = (key?, row?);
        let all = |fits: &[(usize, Fit<'_>)], mut input: &[u8], out: &mut Vec<u8>| {
            (fits.iter())
                .try_for_each(|(at, fit)| fit.cell(&mut input, out).map_err(|it| (*at, it)))
        };
        // A key is spelled alike in any type, but the table's must be able to give it back.
        let key_columns = Vec::from_iter(theirs.key.iter().map(|&at| &theirs.columns[at]));
        let is_same = |&at: &usize| {
            ours.columns[at].dictionary.is_none()
                && ours.columns[at].data_type() == theirs.columns[at].data_type()
        };
        let (checks_keys, mut cells, mut unused) =
            (!ours.key.iter().all(is_same), Vec::new(), Vec::new());
        out.clear();
        ends.clear();
        for (key, row) in pairs {
            if checks_keys {
                cells.clear();
                unused.clear();
                keys::put_cells(&mut cells, &key_columns, key);
                all(&key_fits, &cells, &mut unused)?;
            }
            all(&row_fits, row, out)?;
            ends.push(out.len());
        }
        Ok(())
    }

    /// Replaces or adds a column. It has the `given` categories, or else those that it had.
    /// It returns the layout before.
    fn set_column(
        &mut self,
        at: usize,
        field: FieldRef,
        given: Option<Vec<Categories>>,
        theirs: &Schema,
    ) -> Result<Layout> {
        let old = &self.layout;
        let (mut fields, mut described) =
            (old.schema.fields().to_vec(), old.schema.metadata().clone());
        let mut categories = Vec::from_iter(old.columns.iter().map(|it| old.categories_of(it)));
        let is_new = at == fields.len();
        if is_new {
            fields.push(field.clone());
            categories.push(Vec::new());
        }
        if let Some(given) = given {
            categories[at] = given;
        }
        if let Some(text) = pandas::describe(&field, old.schema.as_ref(), theirs) {
            described.insert("pandas", text);
        }
        fields[at] = field;
        let mut layout = Layout::new(
            Arc::new(Schema::new_with_metadata(fields, described)),
            &old.key_names(),
        )?;
        (layout.categories, layout.added) = (categories.concat(), old.added + usize::from(is_new));
        self.has_changed = true;
        Ok(std::mem::replace(&mut self.layout, layout))
    }
}

debug!(Fitter);

fn refusal(name: &str, reason: &str) -> crate::Error {
    wrong_type(format!("the column {name:?} {reason}"))
}
