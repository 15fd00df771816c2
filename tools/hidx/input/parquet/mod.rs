//! Reads Parquet: a file, a stream, or a directory of parts such as Spark writes.

mod calendar;
mod directory;
mod footer;
mod guard;
mod pages;
pub mod pandas;
mod part;
mod survey;
mod types;

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use parquet::basic::LogicalType;
use parquet::file::metadata::ParquetMetaData;

use self::calendar::OldCalendar;
use self::footer::Footer;
pub use self::guard::without_panic;
use self::part::Part;
use self::survey::Survey;
use self::types::{Int96, is_spark};
pub use self::types::{convert, map_leaves};
use crate::formats::literal::quote;
use crate::process::failure::{Failure, Result};
use crate::process::terminal;

pub struct ParquetInput {
    /// One that holds the rows of all parts.
    pub schema: SchemaRef,
    /// That of the first part.
    pub footer: Arc<ParquetMetaData>,
    part: Part,
    /// The parts still to be opened.
    coming: VecDeque<PathBuf>,
    int96: Int96,
}

impl ParquetInput {
    pub fn of_file(name: &str, file: File) -> Result<Self> {
        Self::new(Footer::read(name, file.into())?, VecDeque::new())
    }

    /// Parquet's footer comes last, so a stream has to wait in a nameless file.
    pub fn of_stream(name: &str, mut stream: impl io::Read) -> Result<Self> {
        let scratch = format!(
            "copying {name} to {}",
            terminal::show(&std::env::temp_dir())
        );
        let failure = |error| Failure::of_io(&scratch, error);
        let mut file = tempfile::tempfile().map_err(failure)?;
        io::copy(&mut stream, &mut file).map_err(failure)?;
        Self::of_file(name, file)
    }

    pub fn of_directory(name: &str, directory: &Path) -> Result<Self> {
        let mut coming = VecDeque::from(directory::parts(name, directory)?);
        let first = coming.pop_front().ok_or_else(|| {
            Failure::usage(format!(
                "{name} is a directory with no Parquet files; check the path"
            ))
        })?;
        Self::new(open(&first)?, coming)
    }

    /// Looks at every footer before the first row, as the last part may change a type.
    fn new(first: Footer, coming: VecDeque<PathBuf>) -> Result<Self> {
        let mut int96 = HashMap::new();
        if !is_spark(&first) && pages::survey_int96(&first, &mut int96)? {
            for path in &coming {
                pages::survey_int96(&open(path)?, &mut int96)?;
            }
        }
        let footer = first.metadata.clone();
        let is_old = OldCalendar::of(&first).is_some();
        let part = Part::open(first, &int96)?;
        let mut survey = Survey::new(&part);
        survey.add(&part)?;
        for path in &coming {
            survey.add(&Part::open(open(path)?, &int96)?)?;
        }
        let mut schema = survey.finish();
        (schema.metadata).retain(|name, _| !(is_old && calendar::MARKS.contains(&name.as_ref())));
        for note in part.notes.iter().chain(&pandas::range_index(&schema)) {
            terminal::note(&format!("{}: {note}", part.footer.name));
        }
        Ok(Self {
            schema: schema.into(),
            footer,
            part,
            coming,
            int96,
        })
    }

    /// Notes the columns among `kept` whose type only Parquet has a name for.
    pub fn note_lost_types(&self, kept: &arrow_schema::Schema) {
        use LogicalType::{Bson, Geography, Geometry};
        const SHAPES: &str = "shapes, which are stored as bytes of WKB";
        // GeoParquet names them in the file's metadata.
        let geo = kept
            .metadata()
            .get("geo")
            .map(|it| serde_json::from_str(it));
        let geo: serde_json::Value = geo.and_then(|it| it.ok()).unwrap_or_default();
        for leaf in self.footer.file_metadata().schema_descr().columns() {
            let column = &leaf.path().parts()[0];
            let what = match leaf.logical_type_ref() {
                Some(Geometry(_) | Geography(_)) => SHAPES,
                None if geo["columns"][column]["encoding"] == "WKB" => SHAPES,
                Some(Bson) => "BSON, which is stored as bytes",
                _ => continue,
            };
            if kept.fields().find(column).is_some() {
                let column = quote(column.as_bytes());
                terminal::note(&format!("the column {column} holds {what}"));
            }
        }
    }

    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(batch) = self.part.next()? {
                let refuse = |cause| Failure::usage(format!("{}: {cause}", self.part.footer.name));
                return survey::conform(batch, &self.schema)
                    .map(Some)
                    .map_err(refuse);
            }
            let Some(path) = self.coming.pop_front() else {
                return Ok(None);
            };
            self.part = Part::open(open(&path)?, &self.int96)?;
        }
    }
}

fn open(path: &Path) -> Result<Footer> {
    let name = terminal::show(path);
    let file = File::open(path).map_err(|error| Failure::of_io(&name, error))?;
    Footer::read(&name, file.into())
}
