//! Reads Parquet: a file, a stream, or a directory of parts such as Spark writes.

mod depth;
mod guard;
mod pandas;
mod part;
mod types;
mod width;

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use parquet::file::metadata::ParquetMetaData;

pub use self::guard::without_panic;
pub use self::pandas::is_unnamed_index;
use self::part::Part;
pub use self::types::map_leaves;
use crate::process::failure::{Failure, Result};
use crate::process::{interrupt, terminal};

pub struct ParquetInput {
    pub schema: SchemaRef,
    /// That of the first part.
    pub footer: Arc<ParquetMetaData>,
    part: Part,
    /// The parts still to be opened.
    coming: VecDeque<PathBuf>,
}

impl ParquetInput {
    pub fn of_file(name: &str, file: File) -> Result<Self> {
        let part = Part::open(name, file)?;
        let range = pandas::range_index(part.metadata.schema());
        for note in part.notes.iter().chain(&range) {
            terminal::note(&format!("{name}: {note}"));
        }
        Ok(Self {
            schema: part.metadata.schema().clone(),
            footer: part.metadata.metadata().clone(),
            part,
            coming: VecDeque::new(),
        })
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

    /// Takes the files in the order of their names, but for those that start with `_` or `.`.
    pub fn of_directory(name: &str, directory: &Path) -> Result<Self> {
        let failure = |error| Failure::of_io(name, error);
        let mut parts = Vec::new();
        for entry in fs::read_dir(directory).map_err(failure)? {
            let entry = entry.map_err(failure)?;
            if !matches!(entry.file_name().as_encoded_bytes(), [b'_' | b'.', ..]) {
                parts.push(entry.path());
            }
        }
        parts.sort();
        if let Some(inner) = parts.iter().find(|part| !part.is_file()) {
            return Err(Failure::usage(format!(
                "{} is not a file, and columns that partition a directory are not read\n\
                 hint: give one partition, or write the data without partitions",
                terminal::show(inner)
            )));
        }
        let mut coming = VecDeque::from(parts);
        let first = coming.pop_front().ok_or_else(|| {
            Failure::usage(format!(
                "{name} is a directory with no Parquet files; check the path"
            ))
        })?;
        let (name, file) = open(&first)?;
        Ok(Self {
            coming,
            ..Self::of_file(&name, file)?
        })
    }

    pub fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            interrupt::attend();
            if let Some(batch) = self.part.next()? {
                return Ok(Some(batch));
            }
            let Some(path) = self.coming.pop_front() else {
                return Ok(None);
            };
            let (name, file) = open(&path)?;
            let part = Part::open(&name, file)?;
            if part.metadata.schema().fields() != self.schema.fields() {
                return Err(Failure::usage(format!(
                    "{name} has other columns than {}\nhint: keep only the parts of one table in the directory",
                    self.part.name
                )));
            }
            self.part = part;
        }
    }
}

fn open(path: &Path) -> Result<(String, File)> {
    let name = terminal::show(path);
    let file = File::open(path).map_err(|error| Failure::of_io(&name, error))?;
    Ok((name, file))
}
