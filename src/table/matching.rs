//! Which of an input's columns can be matched with a table's key.

use arrow_array::{ArrayRef, LargeBinaryArray};
use arrow_schema::Field;

use super::keys::{self, Kind};
use super::layout::Sampler;
use super::{text, wrong_type};
use crate::{Error, Reader, Result};

/// A warning if `on` has names of the `key` in other places than the key has them.
///
/// A join matches columns by their order, where data frames match them by name. Crossing them
/// can be meant, as for the way back of a route, so it is no error.
pub fn crossed_key(key: &[impl AsRef<str>], on: &[impl AsRef<str>]) -> Option<String> {
    let key = Vec::from_iter(key.iter().map(AsRef::as_ref));
    let alike = |a: &str, b: &str| a.trim().to_lowercase() == b.trim().to_lowercase();
    let mut pairs = on.iter().map(AsRef::as_ref).zip(&key);
    let (given, own) =
        pairs.find(|(given, own)| !alike(given, own) && key.iter().any(|it| alike(given, it)))?;
    Some(format!(
        "the column {given:?} is matched with the key's {own:?}, because columns go by their \
         order; to match them by name, give them in the key's order, {key:?}"
    ))
}

/// Refuses a column whose values could never equal the key's.
pub fn check_kinds(ours: &Field, theirs: &Field) -> Result<()> {
    if keys::plain(theirs.data_type()).is_null() {
        return Ok(());
    }
    let (expected, found) = (Kind::of(ours)?, Kind::of(theirs)?);
    let is_uuid = |field: &Field| field.extension_type_name() == Some("arrow.uuid");
    if (is_uuid(ours) && is_text(theirs)) || (is_text(ours) && is_uuid(theirs)) {
        return Err(mixed_uuids(ours, theirs));
    }
    if found == expected {
        return Ok(());
    }
    Err(wrong_type(format!(
        "the column {:?} holds {}, but the table's key {:?} holds {}; cast the column to {}",
        theirs.name(),
        found.plural(),
        ours.name(),
        expected.plural(),
        ours.data_type()
    )))
}

/// One column of a table's key.
pub struct KeyPart<'a> {
    pub reader: &'a Reader,
    pub sampler: Option<&'a Sampler>,
    pub field: &'a Field,
    /// Its place in the key, and the number of the key's columns.
    pub place: (usize, usize),
}

impl KeyPart<'_> {
    /// This column's share of some stored key.
    fn sample(&self) -> Result<Option<Vec<u8>>> {
        let key = match self.sampler {
            Some(sampler) => sampler()?,
            None => (self.reader.records().next()).and_then(|it| Some(it.ok()?.0.into())),
        };
        Ok(key.and_then(|it| Some(keys::split_key(&it, self.place.1)?[self.place.0].into())))
    }

    /// Polars has no type for UUIDs, and gives them as binary.
    pub fn may_hold_uuid_bytes(&self) -> Result<bool> {
        Ok(!is_text(self.field) && self.sample()?.is_some_and(|it| it.len() == 16))
    }

    /// Refuses UUIDs whose types do not tell that they are spelled otherwise than the key's.
    pub fn check_uuids(&self, theirs: &Field, cells: &ArrayRef) -> Result<()> {
        let kind = keys::plain(theirs.data_type());
        let is_mixed = match (is_text(self.field), is_text(theirs)) {
            (true, false) if kind.is_binary() => {
                // Some of 16 bytes could be text, and then may be meant as such.
                let is_bytes = |it: &[u8]| it.len() == 16 && str::from_utf8(it).is_err();
                some_of(cells)?.iter().flatten().any(is_bytes)
                    && self.sample()?.and_then(|it| text::uuid(&it)).is_some()
            }
            (false, true) => {
                let cells = some_of(cells)?;
                let first = cells.iter().flatten().next();
                first.and_then(text::uuid).is_some() && self.may_hold_uuid_bytes()?
            }
            _ => false,
        };
        match is_mixed {
            true => Err(mixed_uuids(self.field, theirs)),
            false => Ok(()),
        }
    }
}

/// The spelling of a few cells, from the first that is not null.
fn some_of(cells: &ArrayRef) -> Result<LargeBinaryArray> {
    let nulls = cells.logical_nulls();
    let first = nulls.map_or(Some(0), |it| it.valid_indices().next());
    let first = first.unwrap_or(cells.len());
    let some = cells.slice(first, 8.min(cells.len() - first));
    keys::spell(&[&some])
}

fn is_text(field: &Field) -> bool {
    keys::plain(field.data_type()).is_string()
}

fn mixed_uuids(ours: &Field, theirs: &Field) -> Error {
    let (ours, theirs) = (ours.name(), theirs.name());
    wrong_type(format!(
        "of the column {theirs:?} and the table's key {ours:?}, one holds UUIDs as 16 bytes \
         and the other strings; convert the column to the key's type"
    ))
}
