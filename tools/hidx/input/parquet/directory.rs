//! Which files of a directory are the parts of a table.

use std::fs;
use std::path::{Path, PathBuf};

use crate::process::failure::{Failure, Result};
use crate::process::terminal;

/// The files in the order of their names, but for those that start with `_` or `.`.
pub fn parts(name: &str, directory: &Path) -> Result<Vec<PathBuf>> {
    if let Some((kind, reader)) = lake_around(directory) {
        return Err(Failure::usage(format!(
            "{name} belongs to {kind} table, whose files also hold rows that were removed\n\
             hint: in Python, give hidx.write_table or Table.join the result of {reader}"
        )));
    }
    let failure = |error| Failure::of_io(name, error);
    let mut parts = Vec::new();
    for entry in fs::read_dir(directory).map_err(failure)? {
        let entry = entry.map_err(failure)?;
        if !matches!(
            entry.file_name().as_encoded_bytes(),
            [b'_' | b'.', ..] | b"lost+found"
        ) {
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
    Ok(parts)
}

/// The kind of table whose log says which of these files count, and a call that reads it.
fn lake_around(directory: &Path) -> Option<(&'static str, &'static str)> {
    let directory = fs::canonicalize(directory).ok()?;
    let mut is_data = true;
    for root in directory.ancestors() {
        let has_log = || {
            let mut entries = fs::read_dir(root.join("metadata"))
                .into_iter()
                .flatten()
                .flatten();
            entries.any(|it| it.file_name().to_string_lossy().contains(".metadata.json"))
        };
        if is_data && root.join("_delta_log").is_dir() {
            return Some(("a Delta", "deltalake.DeltaTable(PATH).to_pyarrow_dataset()"));
        } else if is_data && has_log() {
            return Some((
                "an Iceberg",
                "pyiceberg's table.scan().to_arrow_batch_reader()",
            ));
        } else if root.join(".hoodie/hoodie.properties").is_file() {
            // Its partitions can have any names.
            return Some((
                "a Hudi",
                "pyarrow.Table.from_batches(hudi.HudiTable(PATH).read_snapshot())",
            ));
        }
        let name = root.file_name()?.as_encoded_bytes();
        is_data &= name.contains(&b'=') || name == b"data";
    }
    None
}
