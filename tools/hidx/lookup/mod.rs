//! What an index has for some keys: values, or a table's rows.

mod added;
mod index;
#[cfg(not(feature = "table"))]
mod no_table;
pub mod pairs;
mod seen;
#[cfg(feature = "table")]
pub mod table;

use std::collections::BTreeMap;

pub use added::{Choice, Lookup};
pub use index::Index;
#[cfg(not(feature = "table"))]
pub use no_table::Table;
pub use seen::Seen;
#[cfg(feature = "table")]
pub use table::Table;

/// The metadata that makes an index a table, and that which describes its rows to Avro.
pub const NAMES: [&str; 2] = ["hidx.table", "avro.schema"];

pub fn is_table(metadata: &BTreeMap<String, String>) -> bool {
    metadata.contains_key(NAMES[0])
}
