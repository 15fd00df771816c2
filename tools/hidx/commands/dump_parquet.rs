//! `dump --format parquet`: a table's rows with their types.

use std::path::Path;

use crate::lookup::Index;
use crate::output::Output;
use crate::process::failure::{Failure, Result};

#[cfg(feature = "parquet")]
pub fn run(index: &Index, path: &Path, output: &Output) -> Result {
    use crate::output::destination::Destination;
    use crate::output::parquet::ParquetOutput;
    use crate::process::terminal;

    let Some(table) = crate::lookup::Table::open(index)? else {
        let path = terminal::show(path);
        let message = format!(
            "{path} is not a table, so it has no columns for Parquet; give another --format"
        );
        return Err(Failure::usage(message));
    };
    let destination = Destination::open(None, None, path, false)?;
    if output.raw || output.types.are_given() {
        return Err(Failure::usage(
            "Parquet has the table's types; leave out --raw, --key-type and --value-type",
        ));
    } else if destination.guarded {
        return Err(Failure::usage("Parquet is not for a terminal; redirect it"));
    }
    let mut file = ParquetOutput::of_table(&table.schema(), destination)?;
    let (mut rows, all) = (0, index.stats().values);
    for shard in index.shards() {
        for batch in hidx::table::Table::new(shard?)?.scan() {
            let (_, columns, count) = batch?.into_parts();
            file.write(columns)?;
            rows += count as u64;
            terminal::progress("writing", rows, Some(all));
        }
    }
    file.finish()?.finish()
}

#[cfg(not(feature = "parquet"))]
pub fn run(_: &Index, _: &Path, _: &Output) -> Result {
    Err(Failure::not_built("--format parquet was given", "parquet"))
}
