//! A table's rows from Parquet, csv, tsv or JSON Lines, and building a table of them.

use std::collections::{HashMap, HashSet};
use std::io::{BufWriter, Seek, Write};
use std::path::Path;
use std::sync::Arc;

use arrow_array::builder::StringBuilder;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use hidx::table::TableBuilder;
use hidx::{BuildOptions, BuildReport, Error};

use crate::formats::arrow::json_arrays;
use crate::formats::arrow::json_types::Columns;
use crate::formats::arrow::{names, text};
use crate::formats::grid::{self, Grid};
use crate::formats::json_object::Object;
use crate::formats::literal::quote;
use crate::formats::sheet::{Objects, Sheet};
use crate::formats::{self, Decoded, Format, Scanner, Syntax, bad, find_column};
use crate::input::rows::{Notes, SheetInput};
use crate::input::{self, Input, Source};
use crate::process::failure::{Failure, Result};
use crate::process::{interrupt, relay, terminal};

const BATCH_BYTES: usize = 1 << 20;
/// What a cell takes in a batch beyond its text, at most.
const CELL_BYTES: usize = 16;

/// Gives the columns of some more rows, and none at the end.
type Batches = Box<dyn FnMut() -> Result<Vec<ArrayRef>> + Send>;

/// The rows to be written.
pub struct Rows {
    /// The input's.
    pub name: String,
    schema: SchemaRef,
    key: Vec<String>,
    batches: Batches,
    /// Whether the types are only what could be made of text.
    pub is_text: bool,
}

/// What the user has asked for.
struct Order<'a> {
    /// The input's name.
    name: &'a str,
    key: &'a [String],
    /// The other columns; all if there are none.
    columns: &'a [String],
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
            out,
            reopen: is_file.then_some(&reopen),
        };
        match open(source)? {
            SheetInput::Text(Sheet::Empty) => Ok(None),
            SheetInput::Text(Sheet::Grid(grid)) => of_grid(&order, grid).map(Some),
            SheetInput::Text(Sheet::Objects(objects)) => of_objects(&order, objects),
            #[cfg(feature = "parquet")]
            SheetInput::Parquet(input) => of_parquet(&order, input).map(Some),
        }
    }

    /// Gives the columns of text the names that a table has for them, whatever their letter case.
    /// Without a header they are in the table's order.
    pub fn name_after(&mut self, known: &[String], has_header: bool) -> Result {
        let mut names = names(&self.schema);
        if !self.is_text {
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

    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        let columns = (self.batches)()?;
        if columns.iter().all(|it| it.is_empty()) {
            return Ok(None);
        }
        let batch = RecordBatch::try_new(self.schema.clone(), columns);
        batch.map(Some).map_err(unfit)
    }
}

#[cfg(feature = "parquet")]
fn of_parquet(order: &Order<'_>, mut input: Box<super::parquet::ParquetInput>) -> Result<Rows> {
    let names = names(&input.schema);
    let (key, mut kept) = choose(order, &names, formats::find_field)?;
    let is_label = |name| super::parquet::pandas::is_unnamed_index(&input.schema, name);
    if order.columns.is_empty() {
        kept.retain(|&at| key.contains(&names[at]) || !is_label(&names[at]));
    }
    let schema = Arc::new(input.schema.project(&kept).map_err(unfit)?);
    input.note_lost_types(&schema);
    let project = move |it: RecordBatch| kept.iter().map(|&at| it.column(at).clone()).collect();
    Ok(Rows {
        name: order.name.into(),
        schema,
        key,
        batches: Box::new(move || Ok(input.next()?.map(&project).unwrap_or_default())),
        is_text: false,
    })
}

pub fn build(
    input: &Input,
    source: Source,
    out: &Path,
    options: &BuildOptions,
) -> Result<BuildReport> {
    let name = source.name.clone();
    let scratch = hidx::Locate::locate(out)?.scratch();
    let rows = Rows::open(source, &input.input, input.format, &input.syntax, &scratch)?;
    let empty = format!("{name} is empty, and a table needs columns; nothing was written");
    let mut rows = rows.ok_or(Failure::usage(empty))?;
    let failure = |error| match error {
        Error::DuplicateKey { key, .. } => input::repeated_key(&name, None, &key),
        _ => Failure::of_build(error),
    };
    let builder = TableBuilder::create(out, rows.schema.clone(), &rows.key, options);
    let mut builder = builder.map_err(failure)?;
    for batch in relay::read_ahead(relay::until_error(move || rows.next()), || false) {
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

fn of_grid(order: &Order<'_>, mut grid: Box<Grid>) -> Result<Rows> {
    let (key, mut kept) = choose(order, &grid.columns.names, find_column)?;
    let (dialect, filled, first_key) = (grid.dialect, grid.columns.filled, grid.columns.keys[0]);
    let all = order.columns.is_empty();
    // Spreadsheets add columns that have neither a name nor cells.
    kept.retain(|&at| at < filled || !all || grid.columns.keys.contains(&at));
    let field = |&at: &usize| Field::new(&grid.columns.names[at], DataType::Utf8, true);
    let schema = Arc::new(Schema::new(kept.iter().map(field).collect::<Vec<_>>()));
    let (name, mut suspects) = (order.name.to_owned(), grid.suspects());
    let notes = name.clone();
    let mut read = move || -> formats::Result<Vec<ArrayRef>> {
        let mut columns: Vec<_> = kept.iter().map(|_| StringBuilder::new()).collect();
        let (mut bytes, mut buffer) = (0, Vec::new());
        while bytes < BATCH_BYTES {
            let Some(line) = grid.next()? else {
                std::mem::take(&mut suspects).report(&mut Notes(&notes));
                break;
            };
            let Some(row) = line.row.filter(|row| !row.is_blank()) else {
                continue;
            };
            let at = |cause| bad(row.line, cause);
            if all && row.filled() > filled {
                return Err(at(
                    "a cell in a column that has no name; name it in the header".into(),
                ));
            }
            suspects.see_row(row, row.cell(first_key));
            for (column, &place) in columns.iter_mut().zip(&kept) {
                column.append_value(
                    grid::contents(dialect, row.cell(place), &mut buffer)
                        .and_then(text)
                        .map_err(at)?,
                );
            }
            bytes += line.text.len() + CELL_BYTES * kept.len();
        }
        Ok(columns
            .iter_mut()
            .map(|it| Arc::new(it.finish()) as ArrayRef)
            .collect())
    };
    let batches = Box::new(move || read().map_err(|error| Failure::of_input(&name, 0, error)));
    Ok(Rows {
        name: order.name.into(),
        schema,
        key,
        batches,
        is_text: true,
    })
}

/// Reads the input twice, since its last line may change a type.
fn of_objects(order: &Order<'_>, objects: Objects) -> Result<Option<Rows>> {
    let (columns, mut objects) = find_types(order, objects)?;
    if columns.fields.is_empty() {
        return Ok(None);
    }
    if let Some(name) = order
        .columns
        .iter()
        .find(|it| columns.place(it.as_bytes(), 0).is_none())
    {
        let name = quote(name.as_bytes());
        return Err(Failure::usage(format!(
            "{}: no line has a field {name}; check --value",
            order.name
        )));
    }
    columns.explain("", &mut |note| {
        terminal::note(&format!("{}: {note}", order.name))
    });
    let schema = Arc::new(Schema::new(columns.arrow()));
    let (name, width) = (order.name.to_owned(), schema.flattened_fields().len());
    let mut decoder = json_arrays::decoder(schema.clone()).map_err(unfit)?;
    let batches = Box::new(move || {
        let failure = |error| Failure::of_input(&name, 0, error);
        let mut bytes = 0;
        while bytes < BATCH_BYTES
            && let Some(line) = objects.next().map_err(failure)?
        {
            if let Some(object) = &line.object {
                let cells = json_arrays::push_row(&mut decoder, &columns, object);
                let cells = cells.map_err(|cause| failure(bad(line.number, cause)))?;
                bytes += line.text.len() + CELL_BYTES * (width + cells);
            }
        }
        let batch = decoder.flush().map_err(unfit)?;
        Ok(batch.map_or(Vec::new(), |it| it.into_parts().1))
    });
    let key = order.key.into();
    Ok(Some(Rows {
        name: order.name.into(),
        schema,
        key,
        batches,
        is_text: true,
    }))
}

/// Reads all the objects. Returns their types, and the objects again.
fn find_types(order: &Order<'_>, mut objects: Objects) -> Result<(Columns, Objects)> {
    let failure = |error| Failure::of_input(order.name, 0, error);
    let beside = order.out.parent().filter(|it| it.is_dir());
    let beside = beside.unwrap_or(Path::new("."));
    let spill_failure = |error| Failure::of_io(&terminal::show(beside), error);
    let mut spill = match order.reopen {
        Some(_) => None,
        None => Some(BufWriter::new(
            tempfile::tempfile_in(beside).map_err(spill_failure)?,
        )),
    };
    let chosen = order.key.iter().chain(order.columns);
    let chosen: HashSet<_> = chosen.map(String::as_bytes).collect();
    let wanted = |name: &[u8]| order.columns.is_empty() || chosen.contains(name);
    let mut columns = Columns::default();
    while let Some(line) = objects.next().map_err(failure)? {
        if let Some(object) = &line.object {
            let seen = check_key(object, order.key)
                .and_then(|()| columns.see_line(object, line.number, wanted));
            seen.map_err(|cause| failure(bad(line.number, cause)))?;
        }
        // An empty line for each that is no object keeps their numbers.
        if let Some(spill) = &mut spill {
            let text = line.object.map_or(&[][..], |object| object.text);
            (spill.write_all(text).and_then(|()| spill.write_all(b"\n"))).map_err(spill_failure)?;
        }
    }
    if let Some(mut spill) = spill {
        // This flushes it.
        spill.rewind().map_err(spill_failure)?;
        let (file, _) = spill.into_parts();
        return Ok((columns, objects.restart(Scanner::new(file))));
    }
    match order.reopen.map(|reopen| reopen()).transpose()? {
        Some(SheetInput::Text(Sheet::Objects(objects))) => Ok((columns, objects)),
        _ => Err(failure(bad(
            1,
            "the file changed while it was read; run the command again",
        ))),
    }
}

/// Here a bad key still has its line.
fn check_key(object: &Object<'_>, key: &[String]) -> Decoded<()> {
    key.iter().try_for_each(|name| {
        let json = object.fields().find(|field| field.0 == name.as_bytes());
        let is_float = |json: &[u8]| json[1..].iter().any(|byte| !byte.is_ascii_digit());
        match json.ok_or_else(|| format!("{}; choose one of those with --key", object.lacks(name)))?.1 {
            [b'"' | b't' | b'f', ..] => Ok(()),
            json @ [b'-' | b'0'..=b'9', ..] if !is_float(json) => Ok(()),
            json => Err(format!(
                "the key {} is {}, but has to be a string, an integer or a boolean; correct it, or choose another --key",
                quote(name.as_bytes()),
                quote(json).trim_matches('"')
            )),
        }
    })
}
