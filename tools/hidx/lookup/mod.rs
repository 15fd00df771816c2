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
use clap::Args;
pub use hidx::remote::Reader as Index;
use hidx::{MapInfo, ReadOptions};
#[cfg(not(feature = "table"))]
pub use no_table::Table;
pub use seen::Seen;
#[cfg(feature = "table")]
pub use table::Table;

use crate::process::progress;
use crate::types::MapName;

/// Which generation a command reads.
#[derive(Args, Clone, Copy, Default)]
pub struct At {
    /// Read this generation of a sharded index, which `hidx history` lists
    #[arg(long, value_name = "N")]
    pub generation: Option<u64>,
}

impl At {
    pub fn options(self) -> ReadOptions {
        let options = ReadOptions::new().progress(progress::report);
        (self.generation.into_iter()).fold(options, ReadOptions::generation)
    }

    /// Opens an index of any kind, at a path or a URL.
    pub fn open(self, path: &Path) -> hidx::Result<Index> {
        self.options().open_at(path)
    }

    /// The same with its calls on one `map`, and what that is.
    pub fn open_map(
        self,
        path: &Path,
        preload: bool,
        map: &MapName,
    ) -> hidx::Result<(Index, MapInfo)> {
        let index = self.options().preload(preload).open_at(path)?;
        let index = hidx::parts::select(index, &map.selector())?;
        let info = map.among(index.maps()?).expect("it was just selected");
        Ok((index, info))
    }
}

/// The index as it is now.
pub fn open(path: &Path) -> hidx::Result<Index> {
    At::default().open(path)
}

/// The metadata that makes an index a table, and that which describes its rows to Avro.
pub const NAMES: [&str; 2] = ["hidx.table", "avro.schema"];

pub fn is_table(metadata: &BTreeMap<String, String>) -> bool {
    metadata.contains_key(NAMES[0])
}
