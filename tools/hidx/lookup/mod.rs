//! What an index has for some keys: values, or a table's rows.

mod added;
#[cfg(not(feature = "table"))]
mod no_table;
pub mod pairs;
mod seen;
#[cfg(feature = "table")]
pub mod table;

use std::collections::BTreeMap;
use std::path::Path;

pub use added::{Choice, Lookup};
use hidx::MapInfo;
pub use hidx::remote::Reader as Index;
#[cfg(not(feature = "table"))]
pub use no_table::Table;
pub use seen::Seen;
#[cfg(feature = "table")]
pub use table::Table;

use crate::process::progress;
use crate::types::MapName;

/// Opens an index of any kind, at a path or a URL.
pub fn open(path: &Path, preload: bool) -> hidx::Result<Index> {
    let options = hidx::ReadOptions::new().progress(progress::report);
    options.preload(preload).open_at(path)
}

/// The same with its calls on one `map`, and what that is.
pub fn open_map(path: &Path, preload: bool, map: &MapName) -> hidx::Result<(Index, MapInfo)> {
    let index = hidx::parts::select(open(path, preload)?, &map.selector())?;
    let info = map.among(index.maps()?).expect("it was just selected");
    Ok((index, info))
}

/// The metadata that makes an index a table, and that which describes its rows to Avro.
pub const NAMES: [&str; 2] = ["hidx.table", "avro.schema"];

pub fn is_table(metadata: &BTreeMap<String, String>) -> bool {
    metadata.contains_key(NAMES[0])
}
