//! A table's rows from Parquet, csv, tsv or JSON Lines, and building a table of them.

mod grid;
mod objects;
#[cfg(feature = "parquet")]
mod parquet;
mod typed;

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::{Field, Schema, SchemaRef};
use hidx::table::TableBuilder;
use hidx::{BuildOptions, BuildReport, Error, MAX_KEY_LEN};

use self::typed::Typist;
use crate::formats::arrow::{names, show, type_names};
use crate::formats::cells::Cell;
use crate::formats::literal::quote;
use crate::formats::notation::{Notation, Respeller};
use crate::formats::sheet::{Dialect, Sheet};
use crate::formats::{Decoded, Format, ReadError, Syntax, find_field};
use crate::input::rows::SheetInput;
use crate::input::{self, Input, Source};
use crate::process::failure::{Failure, Result};
use crate::process::{interrupt, relay};

const BATCH_BYTES: usize = 1 << 20;
/// What a cell takes in a batch beyond its text, at most.
const CELL_BYTES: usize = 16;

/// Gives the columns of some more rows, and none at the end. Text also appends each row's line.
type Batches = Box<dyn FnMut(&mut Vec<u64>) -> Result<Vec<ArrayRef>> + Send>;

/// The rows to be written.
pub struct Rows {
    /// The input's.
    name: String,
    schema: SchemaRef,
    /// The places of the key's columns.
    key: Vec<usize>,
    batches: Batches,
    /// Only for text.
    typist: Option<Typist>,
    /// Those of the latest batch.
    lines: Vec<u64>,
    /// The rows before it.
    passed: u64,
}

/// What the user has asked for.
struct Order<'a> {
    /// The input's name.
    name: &'a str,
    key: &'a [String],
    /// The other columns; all if there are none.
    columns: &'a [String],
    notation: Notation,
    types: &'a [Field],
    out: &'a Path,
    /// Opens the input once more, if it is a file.
    reopen: Option<&'a dyn Fn() -> Result<SheetInput>>,
}

impl Rows {
    /// `None` if the input has not even columns. `syntax` names the key, and any other columns to
    /// keep. A pipe may have to wait in a file beside `out`.
    pub fn open(
        source: Source,
        path: &Path,
        format: Option<Format>,
        syntax: &Syntax,
        (notation, types): (Notation, &[Field]),
        out: &Path,
    ) -> Result<Option<Self>> {
        if let Some(format) = format.filter(|format| !format.has_rows()) {
            let format = format.name();
            return Err(Failure::usage(format!(
                "{format} has no columns; a table takes Parquet, csv, tsv and jsonl"
            )));
        }
        let whole_rows = Syntax {
            value: Vec::new(),
            ..syntax.clone()
        };
        let open = |source| SheetInput::open(source, path, format, &whole_rows);
        let reopen = || open(Source::open(path)?);
        let is_file = !source.piped && path.is_file();
        let order = Order {
            name: &source.name.clone(),
            key: &syntax.key,
            columns: &syntax.value,
            notation,
            types,
            out,
            reopen: is_file.then_some(&reopen),
        };
        match open(source)? {
            SheetInput::Text(Sheet::Empty) => Ok(None),
            SheetInput::Text(Sheet::Grid(grid)) => grid::rows(&order, grid).map(Some),
            SheetInput::Text(Sheet::Objects(objects)) => objects::rows(&order, objects),
            #[cfg(feature = "parquet")]
            SheetInput::Parquet(input) => parquet::rows(&order, input).map(Some),
        }
    }

    fn new(
        order: &Order<'_>,
        schema: SchemaRef,
        key: &[String],
        batches: Batches,
        dialect: Option<Dialect>,
    ) -> Self {
        Self {
            name: order.name.into(),
            key: (key.iter().filter_map(|it| schema.index_of(it).ok())).collect(),
            schema,
            batches,
            typist: dialect.map(|it| Typist::new(Respeller::new(order.notation, it))),
            lines: Vec::new(),
            passed: 0,
        }
    }

    /// Whether the types are only what could be made of text.
    pub fn is_text(&self) -> bool {
        self.typist.is_some()
    }

    /// Gives the columns of text the names that a table has for them, whatever their letter case.
    /// Without a header they are in the table's order.
    pub fn name_after(&mut self, known: &[String], has_header: bool) -> Result {
        let mut names = names(&self.schema);
        if !self.is_text() {
            return Ok(());
        } else if !has_header && names.len() != known.len() {
            let (name, count) = (&self.name, names.len());
            return Err(Failure::usage(format!(
                "{name} has {count} columns, and without a header it needs just these: {known:?}"
            )));
        } else if !has_header {
            names = known.into();
        }
        let spell = |name: &str| name.trim().to_lowercase();
        let (ours, theirs) = (
            HashSet::<_>::from_iter(known),
            HashSet::<_>::from_iter(names.clone()),
        );
        let missing = known.iter().filter(|it| !theirs.contains(*it));
        let mut missing = HashMap::<_, _>::from_iter(missing.map(|it| (spell(it), it)));
        let fields = self
            .schema
            .fields()
            .iter()
            .zip(&names)
            .map(|(field, name)| {
                let meant = (!ours.contains(name)).then(|| missing.remove(&spell(name)));
                Field::clone(field).with_name(meant.flatten().unwrap_or(name))
            });
        self.schema = Arc::new(Schema::new(Vec::from_iter(fields)));
        Ok(())
    }

    /// Some more rows for an update, with their dates and numbers as the `table` reads them.
    pub fn next_for(&mut self, table: &Schema, is_deleted: bool) -> Result<Option<RecordBatch>> {
        let schema = self.schema.clone();
        let respell = |it: &mut Typist, batch: &_, lines: &_| it.respell(batch, lines, table);
        self.next(schema, is_deleted, respell)
    }

    /// The failure for a table's refusal of the latest batch.
    pub fn explain(&mut self, error: Error) -> Failure {
        let unread = self.typist.as_mut().and_then(|it| it.unread.take());
        match (&error, unread) {
            (Error::WrongType { reason, .. }, Some(unread))
                if reason.contains("is not a value") =>
            {
                self.failure(unread)
            }
            (Error::WrongType { .. } | Error::InvalidInput { .. }, _) => {
                Failure::usage(format!("{}: {error}", self.name))
            }
            _ => error.into(),
        }
    }

    /// A batch of this `schema`, whose columns `convert` makes from those of text.
    fn next(
        &mut self,
        schema: SchemaRef,
        allows_nulls: bool,
        convert: impl FnOnce(
            &mut Typist,
            &RecordBatch,
            &[u64],
        ) -> std::result::Result<Vec<ArrayRef>, ReadError>,
    ) -> Result<Option<RecordBatch>> {
        self.lines.clear();
        let mut columns = (self.batches)(&mut self.lines)?;
        if columns.iter().all(|it| it.is_empty()) {
            return Ok(None);
        }
        if let Some(typist) = &mut self.typist {
            let text = RecordBatch::try_new(self.schema.clone(), columns).map_err(unfit)?;
            columns = convert(typist, &text, &self.lines).map_err(|it| self.failure(it))?;
        }
        let batch = RecordBatch::try_new(schema, columns).map_err(unfit)?;
        self.check_keys(&batch, allows_nulls)?;
        self.passed += batch.num_rows() as u64;
        Ok(Some(batch))
    }

    /// The library would refuse these too, but it cannot tell where they are.
    fn check_keys(&self, batch: &RecordBatch, allows_nulls: bool) -> Result {
        let columns = self.key.iter().map(|&at| batch.column(at));
        let is_plain = |it: &ArrayRef| it.data_type().is_primitive() && it.null_count() == 0;
        if columns.clone().all(is_plain) {
            return Ok(());
        }
        let mut text = Vec::new();
        for row in 0..batch.num_rows() {
            let refuse = |cause: String| {
                Err(Failure::usage(match self.lines.get(row) {
                    Some(line) => format!("{}: line {line}: {cause}", self.name),
                    None => format!(
                        "{}: row {}: {cause}",
                        self.name,
                        self.passed + row as u64 + 1
                    ),
                }))
            };
            let mut len = self.key.len() - 1;
            for (&at, column) in self.key.iter().zip(columns.clone()) {
                let field = batch.schema_ref().field(at);
                match show::cell(field, column, row, &mut text) {
                    Cell::Null if allows_nulls => {}
                    Cell::Null => {
                        let name = quote(field.name().as_bytes());
                        return refuse(format!(
                            "the key column {name} has a null; fill it, or remove the row"
                        ));
                    }
                    Cell::Text(it) | Cell::Json(it) | Cell::Word(it) | Cell::Binary(it) => {
                        len += it.len()
                    }
                }
            }
            if len > MAX_KEY_LEN {
                return refuse(format!(
                    "a key of {len} bytes is over the limit of {MAX_KEY_LEN}; shorten or remove it"
                ));
            }
        }
        Ok(())
    }

    fn failure(&self, error: ReadError) -> Failure {
        Failure::of_input(&self.name, 0, error)
    }

    /// The schema with these `types` for the columns that they name.
    fn typed(&self, types: &[Field]) -> Result<SchemaRef> {
        let (names, mut fields) = (names(&self.schema), self.schema.fields().to_vec());
        let mut is_typed = vec![false; fields.len()];
        for given in types {
            let refuse = |cause| Failure::usage(format!("{}: --type: {cause}", self.name));
            let at = find_field(&names, given.name()).map_err(refuse)?;
            if std::mem::replace(&mut is_typed[at], true) {
                return Err(refuse(format!(
                    "{} is given twice",
                    quote(names[at].as_bytes())
                )));
            }
            fields[at] = given.clone().with_name(&names[at]).into();
        }
        Ok(Schema::new_with_metadata(fields, self.schema.metadata().clone()).into())
    }
}

/// `types` are the arguments of `--type`.
pub fn build(
    input: &Input,
    (notation, types): (Notation, &[String]),
    source: Source,
    out: &Path,
    options: &BuildOptions,
) -> Result<BuildReport> {
    let name = source.name.clone();
    let scratch = hidx::Locate::locate(out)?.scratch();
    let types = types.iter().map(|it| type_names::field(it));
    let types = types.collect::<Decoded<Vec<_>>>().map_err(Failure::usage)?;
    let (path, reading) = (&input.input, (notation, &types[..]));
    let rows = Rows::open(source, path, input.format, &input.syntax, reading, &scratch)?;
    let empty = format!("{name} is empty, and a table needs columns; nothing was written");
    let mut rows = rows.ok_or(Failure::usage(empty))?;
    let failure = |error| match error {
        Error::DuplicateKey { key, .. } => input::repeated_key(&name, None, &key),
        _ => Failure::of_build(error),
    };
    let schema = rows.typed(&types)?;
    let key = Vec::from_iter(rows.key.iter().map(|&at| schema.field(at).name()));
    let builder = TableBuilder::create(out, schema.clone(), &key, options);
    let mut builder = builder.map_err(failure)?;
    let next = move || {
        let read = |it: &mut Typist, batch: &_, lines: &_| it.read(batch, lines, &schema);
        rows.next(schema.clone(), false, read)
    };
    for batch in relay::read_ahead(relay::until_error(next), || false) {
        builder.insert(&batch?).map_err(Failure::of_build)?;
    }
    interrupt::before_commit();
    builder.finish().map_err(failure)
}

fn unfit(error: arrow_schema::ArrowError) -> Failure {
    Failure::usage(format!("the rows do not fit their columns ({error})"))
}

/// The names of the key's columns, and the places of all that are to be kept.
fn choose(
    order: &Order<'_>,
    names: &[String],
    place: fn(&[String], &str) -> Decoded<usize>,
) -> Result<(Vec<String>, Vec<usize>)> {
    let find = |wanted: &[String]| {
        let places = wanted.iter().map(|name| place(names, name));
        (places.collect::<Decoded<Vec<_>>>())
            .map_err(|cause| Failure::usage(format!("{}: {cause}", order.name)))
    };
    let (key, others) = (find(order.key)?, find(order.columns)?);
    let mut is_kept = vec![others.is_empty(); names.len()];
    key.iter().chain(&others).for_each(|&at| is_kept[at] = true);
    let kept = (0..names.len()).filter(|&at| is_kept[at]);
    Ok((
        key.iter().map(|&at| names[at].clone()).collect(),
        kept.collect(),
    ))
}
