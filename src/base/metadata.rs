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

/// The entry which says that a key may have several values, even while none has.
pub const SEVERAL: &str = "hidx.several";
/// How the tool read the records of the build.
pub const INPUT: &str = "hidx.input";
/// The tags of the files that a single one in a store was updated from, the newest last.
pub const ANCESTORS: &str = "hidx.ancestors";

/// Whether a copy of the index must make this entry anew, if it needs one.
pub fn is_about_the_file(name: &str) -> bool {
    [TYPES, MAPS, ANCESTORS].contains(&name)
}

/// Whether users are shown it as metadata.
pub fn is_shown(name: &str) -> bool {
    !is_about_the_file(name) && ![SEVERAL, INPUT].contains(&name)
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

/// The bytes of a value that count when it is compared. A table's row may leave out the nulls of
/// columns that were added, and each of those is a zero byte.
pub fn essence(value: &[u8], is_row: bool) -> &[u8] {
    let nulls = value.iter().rev().take_while(|&&it| is_row && it == 0);
    &value[..value.len() - nulls.count()]
}
