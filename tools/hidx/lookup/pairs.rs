//! Which keys of a list come out, and with which values.

use clap::ValueEnum;
use hidx::{Reader, Value};

use crate::process::failure::Result;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum How {
    /// Every row, with nulls where there is no match
    Left,
    /// Only the rows that have a match
    Inner,
    /// Each row that has a match, once, with nothing added
    Semi,
    /// The rows that have no match, with nothing added
    Anti,
}

impl How {
    pub fn adds_columns(self) -> bool {
        matches!(self, Self::Left | Self::Inner)
    }
}

/// Gives `take` each row that comes out, by its number, with its key and a value if it has one.
/// Returns how many of the keys were found.
#[inline]
pub fn pair_up<'r, 'k>(
    reader: &'r Reader,
    keys: impl Iterator<Item = Option<&'k [u8]>> + Clone,
    how: How,
    mut take: impl FnMut(usize, &'k [u8], Option<Value<'r>>) -> Result,
) -> Result<u64> {
    let mut answers = reader.find_many(keys.clone().flatten());
    let mut found = 0;
    for (row, key) in keys.enumerate() {
        let first = key.and_then(|_| answers.next()).transpose()?.flatten();
        let key = key.unwrap_or_default();
        found += u64::from(first.is_some());
        match (first, how) {
            (Some(first), How::Left | How::Inner) if !first.is_last() => {
                (first.onward()).try_for_each(|value| take(row, key, Some(value?)))?;
            }
            (Some(_), How::Anti) | (None, How::Inner | How::Semi) => {}
            _ => take(row, key, first)?,
        }
    }
    Ok(found)
}
