//! Tables, and all else that needs Arrow. Without the features, only the refusals are built.

#[cfg(not(feature = "table"))]
mod absent;
#[cfg(feature = "table")]
mod build;
#[cfg(feature = "table")]
mod json_arrays;
#[cfg(feature = "table")]
mod json_types;
#[cfg(feature = "parquet")]
mod parquet;
#[cfg(feature = "table")]
mod read;
#[cfg(feature = "table")]
mod show;
#[cfg(feature = "table")]
mod text_keys;

use std::collections::BTreeMap;

#[cfg(not(feature = "table"))]
pub use absent::Table;
#[cfg(feature = "table")]
pub use {build::build, read::Table};
#[cfg(feature = "parquet")]
pub use {
    parquet::{ParquetInput, map_leaves, without_panic},
    read::{find_field, see},
    show::cell,
};

use crate::failure::Failure;

/// The metadata that makes an index a table, and that which describes its rows to Avro.
pub const NAMES: [&str; 2] = ["hidx.table", "avro.schema"];

pub fn is_table(metadata: &BTreeMap<String, String>) -> bool {
    metadata.contains_key(NAMES[0])
}

/// The failure for something that this build of the tool cannot do.
#[cfg_attr(feature = "parquet", allow(dead_code))]
pub fn not_built(what: &str, feature: &str) -> Failure {
    Failure::usage(format!(
        "{what}, and this hidx was built without the feature `{feature}`\n\
         hint: add `--features table,parquet` to the `cargo install` command"
    ))
}
