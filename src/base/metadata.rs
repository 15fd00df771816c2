//! The name–value strings that a frozen file or a manifest may carry.
//!
//! ```text
//! | name's length 4 | value's length 4 | name | value |   for each, by ascending name
//! ```

use std::collections::BTreeMap;
use std::path::Path;

use crate::base::bytes::u32_at;
use crate::base::error::{Error, Result, check_limit};

/// The most bytes in the names and values of an index's metadata, all told: 1 MiB.
pub const MAX_METADATA_LEN: usize = 1 << 20;
/// As no name is empty.
pub const MAX_ENCODED: usize = 9 * MAX_METADATA_LEN;

/// The name of the entry that makes an index a table.
pub const TABLE: &str = "hidx.table";
/// Its rows' schema, for other programs.
pub const AVRO: &str = "avro.schema";

/// The entries that say what maps an index has. Users see them as maps, and not as metadata.
pub const TYPES: &str = "hidx.types";
pub const MAPS: &str = "hidx.maps";

pub fn is_about_maps(name: &str) -> bool {
    name == TYPES || name == MAPS
}

pub type Metadata = BTreeMap<String, String>;

/// The bytes for the index at `path`.
pub fn encode(metadata: &Metadata, path: &Path) -> Result<Vec<u8>> {
    if metadata.contains_key("") {
        return Err(Error::invalid("a name in the metadata is empty"));
    }
    let entries = metadata.iter().map(|(name, value)| [name, value]);
    let len = entries
        .clone()
        .flatten()
        .map(|text| text.len() as u64)
        .sum();
    let what = "the metadata's length in bytes";
    check_limit(path, what, len, MAX_METADATA_LEN as u64)?;
    let mut bytes = Vec::new();
    for entry in entries {
        bytes.extend(entry.map(|text| (text.len() as u32).to_le_bytes()).concat());
        bytes.extend(entry.map(String::as_bytes).concat());
    }
    Ok(bytes)
}

/// Decodes `bytes`, which come from `offset` in `path`.
pub fn decode(bytes: &[u8], path: &Path, offset: usize) -> Result<Metadata> {
    let malformed = || Error::corrupt(path, offset as u64, "the metadata is malformed");
    parse(bytes).ok_or_else(malformed)
}

fn parse(mut bytes: &[u8]) -> Option<Metadata> {
    let (mut metadata, mut previous, mut len) = (Metadata::new(), "", 0);
    while !bytes.is_empty() {
        let (lengths, rest) = bytes.split_first_chunk::<8>()?;
        let (name, rest) = rest.split_at_checked(u32_at(lengths, 0) as usize)?;
        let (value, rest) = rest.split_at_checked(u32_at(lengths, 4) as usize)?;
        let (name, value) = (str::from_utf8(name).ok()?, str::from_utf8(value).ok()?);
        len += name.len() + value.len();
        if name <= previous || len > MAX_METADATA_LEN {
            return None;
        }
        metadata.insert(name.into(), value.into());
        (previous, bytes) = (name, rest);
    }
    Some(metadata)
}
