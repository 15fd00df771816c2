//! Opens an input of whole rows, for `join` and `build --table`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::formats::sheet::{Claim, Sheet};
use crate::formats::{self, Format, Scanner, Sink, Syntax};
use crate::input::Source;
use crate::process::failure::{Failure, Result};
use crate::process::terminal;

/// A Parquet file with rows goes on with the header of a page, and one without with its footer.
const PARQUET: &[u8] = b"PAR1\x15";

pub enum SheetInput {
    Text(Sheet),
    #[cfg(feature = "parquet")]
    Parquet(Box<super::parquet::ParquetInput>),
}

impl SheetInput {
    /// Reads up to the first row of the input at `path`.
    pub fn open(
        source: Source,
        path: &Path,
        format: Option<Format>,
        syntax: &Syntax,
    ) -> Result<Self> {
        let name = source.name.clone();
        let failure = |error| Failure::of_input(&name, 0, error);
        let claim = match (format, Format::of_name(path)) {
            (Some(format), _) => Claim::Given(format),
            (None, Some(format)) => Claim::Named(format),
            (None, None) => Claim::None,
        };
        let file = source
            .file()
            .try_clone()
            .map_err(|error| Failure::of_io(&name, error))?;
        let is_directory = file.metadata().is_ok_and(|it| it.is_dir());
        let mut scanner = Scanner::new(source);
        let is_parquet = match claim {
            Claim::Given(format) => format == Format::Parquet,
            Claim::Named(Format::Parquet) => true,
            _ => {
                let mut starts_with = |mark| scanner.starts_with(mark).map_err(failure);
                is_directory
                    || starts_with(PARQUET)?
                    || (starts_with(b"PAR")? && is_whole_parquet(&file))
            }
        };
        if is_parquet {
            syntax.check_rows(Format::Parquet).map_err(failure)?;
            return Self::parquet(&name, path, file, scanner);
        }
        let sheet = Sheet::open(scanner, claim, syntax, &mut Notes(&name));
        Ok(Self::Text(sheet.map_err(failure)?))
    }

    #[cfg(feature = "parquet")]
    fn parquet(name: &str, path: &Path, file: File, bytes: Scanner) -> Result<Self> {
        use super::parquet::ParquetInput;
        let input = match file.metadata() {
            Ok(it) if it.is_dir() => ParquetInput::of_directory(name, path),
            Ok(it) if it.is_file() => ParquetInput::of_file(name, file),
            _ => ParquetInput::of_stream(name, bytes),
        };
        Ok(Self::Parquet(input?.into()))
    }

    #[cfg(not(feature = "parquet"))]
    fn parquet(name: &str, _: &Path, _: File, _: Scanner) -> Result<Self> {
        Err(Failure::not_built(
            &format!("{name} is read as Parquet"),
            "parquet",
        ))
    }
}

/// An encrypted file has no other mark than these at both its ends.
fn is_whole_parquet(file: &File) -> bool {
    let (mut start, mut end) = ([0; 4], [0; 4]);
    let last = file.metadata().map_or(0, |it| it.len().saturating_sub(4));
    let _ = (file.read_exact_at(&mut start, 0)).and_then(|()| file.read_exact_at(&mut end, last));
    last >= 8 && start == end && matches!(&start, b"PAR1" | b"PARE")
}

/// Prints the notes on the input of this name.
pub struct Notes<'a>(pub &'a str);

impl Sink for Notes<'_> {
    fn record(&mut self, _: u64, _: &[u8], _: &[u8]) -> formats::Result<()> {
        Ok(())
    }

    fn note(&mut self, text: &str) {
        terminal::note(&format!("{}: {text}", self.0));
    }
}
