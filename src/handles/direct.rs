//! Calls on the bytes of any map, for the tool and the Python package, which have types of their own.
#![allow(
    clippy::missing_errors_doc,
    reason = "they are those of the handles' calls"
)]

use super::calls::Lend;
use super::pinned::Pinned;
use super::reader::Reader;
use super::shared::{HeldValue, SharedIndex};
use crate::base::error::Result;
use crate::base::maps::Selector;
use crate::disk::batch::Quick;
use crate::frozen::Value;
use crate::lookup::iter::{FindMany, Records};

/// `index` with its own calls on `map`.
pub fn select(index: Pinned, map: &Selector) -> Result<Pinned> {
    index.select(map)
}

/// What [`Reader::get`] gives, if the shortest path settles it.
#[inline(always)]
pub fn get_quickly<'a>(reader: &'a Reader, key: &[u8]) -> Option<Option<&'a [u8]>> {
    match reader.source().get_quickly(&reader.map, None, key) {
        Quick::Found(value) => Some(Some(value)),
        Quick::Absent => Some(None),
        Quick::Unsure => None,
    }
}

/// Its records, each with its deadline.
pub fn entries(reader: &Reader) -> impl Iterator<Item = Result<(&[u8], Value<'_>, u64)>> {
    Records::new(reader.scope()).entries()
}

/// Whether any key of its map has a deadline. It may read them all.
pub fn has_deadlines(reader: &Reader) -> Result<bool> {
    let may_have = reader.source().may_have_deadlines(reader.selected())?;
    let timed = entries(reader).take_while(|_| may_have);
    let mut timed = timed.filter(|it| !matches!(it, Ok((.., crate::disk::clock::NEVER))));
    Ok(timed.next().transpose()?.is_some())
}

/// Whether no key can go by itself, and no map but the unnamed one has any.
pub fn is_plain(index: &crate::Index) -> bool {
    super::calls::Edit::view(index).tallies().is_none()
}

/// The owner and the mode of the file that it has open.
pub fn owner(store: &SharedIndex) -> Result<Option<(u32, u32)>> {
    store.read(|state| Ok(state.file().owner()?))
}

/// The reads of one map of a handle.
pub struct InMap<'a, H>(pub &'a H, pub &'a Selector);

impl<H> Copy for InMap<'_, H> {}

impl<H> Clone for InMap<'_, H> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<'a, H: Lend> InMap<'a, H> {
    /// As [`Reader::get`].
    #[inline(always)]
    pub fn get(self, key: &[u8]) -> Result<Option<&'a [u8]>> {
        self.0.source().get(self.1, key).map_err(|error| *error)
    }

    /// The key's deadline, if it is there.
    pub fn deadline(self, key: &[u8]) -> Result<Option<u64>> {
        let found = self.0.source().scope(self.1).and_then(|it| it.entry(key));
        Ok(found.map_err(|error| *error)?.map(|it| it.1))
    }

    /// As [`Reader::find_many`].
    #[inline]
    pub fn find_many<I: Iterator>(self, keys: I) -> FindMany<'a, I> {
        FindMany::new(self.0.source().scope(self.1), keys)
    }

    /// As [`Reader::keys`].
    pub fn keys(self) -> impl Iterator<Item = Result<&'a [u8]>> {
        Records::new(self.0.source().scope(self.1)).keys()
    }

    /// As [`Reader::len`], but it fails for a map that is gone.
    #[inline]
    pub fn count(self) -> Result<u64> {
        Ok(self.0.source().scope(self.1).map_err(|error| *error)?.len())
    }
}

impl InMap<'_, SharedIndex> {
    /// As [`SharedIndex::get`].
    #[inline]
    pub fn held(self, key: &[u8]) -> Result<Option<HeldValue>> {
        self.0.get_in(self.1, key)
    }

    /// The key's deadline, if it is there.
    pub fn shared_deadline(self, key: &[u8]) -> Result<Option<u64>> {
        self.0.deadline_in(self.1, key)
    }

    /// As [`count`](Self::count).
    pub fn shared_count(self) -> Result<u64> {
        self.0.read(|state| Ok(state.select(self.1)?.len()))
    }

    /// Whether the map is there, with the types that it would record.
    pub fn is_ready(self) -> Result<bool> {
        self.0.read(|state| state.is_ready(self.1))
    }
}
