//! The calls that read.

use std::path::Path;
use std::time::SystemTime;

use super::{Typed, encode, in_batches, key_of, value_of};
use crate::base::error::{Error, Result};
use crate::disk::batch::Quick;
use crate::disk::clock::time_of;
use crate::frozen::{Value, Values};
use crate::handles::calls::Lend;
use crate::handles::reader::Reader;
use crate::handles::shared::SharedIndex;
use crate::lookup::iter::{FindMany, Records};
use crate::lookup::scope::Scope;
use crate::lookup::source::Any;
use crate::typed::codec::{Decode, Encode};

/// The reads of a [`Reader`], an [`Index`](crate::Index) and a [`Transaction`](crate::Transaction).
///
/// A compressed index cannot lend its values. If `V` would borrow them, as `String` and `Vec<u8>`
/// do, then `get`, `get_many`, `iter` and `values` give [`Error::Compressed`], and `find`,
/// `find_many` and `records` read it. With other codecs all of them do.
impl<H: Lend, K: Decode, V: Decode> Typed<H, K, V> {
    #[inline(always)]
    fn scope(&self) -> Result<Scope<'_>, Box<Error>> {
        self.handle.source().scope(&self.map)
    }

    /// The same, if its values can be had as `V` lends them.
    #[inline(always)]
    fn lending(&self) -> Result<Scope<'_>, Box<Error>> {
        let scope = self.scope()?;
        V::without_borrowing().map_or_else(|| scope.check_lending(), |_| Ok(()))?;
        Ok(scope)
    }

    /// For a value of [`lending`](Self::lending).
    #[inline(always)]
    fn lend<'a>(&self, key: &[u8], value: Value<'a>) -> Result<V::Lent<'a>> {
        let decoded = match V::without_borrowing() {
            Some(decode) if value.is_coded() => decode(&value.to_vec()?),
            _ => V::lend(value.stored()),
        };
        value_of::<K, _>(|| self.path(), key, decoded)
    }

    /// As [`Reader::get`].
    #[inline(always)]
    pub fn get<Q>(&self, key: Q) -> Result<Option<V::Lent<'_>>>
    where
        K: Encode<Q>,
    {
        let key = encode::<K, Q>(key)?;
        let key = key.as_ref();
        if let Any::Frozen(file) = self.handle.source()
            && file.maps.is_all(&self.map)
        {
            match file.find_word(key) {
                Quick::Found(value) => {
                    return value_of::<K, _>(|| self.path(), key, V::lend(value)).map(Some);
                }
                Quick::Absent => return Ok(None),
                Quick::Unsure => {}
            }
        }
        match self
            .handle
            .source()
            .get_quickly(&self.map, self.number, key)
        {
            Quick::Found(value) => value_of::<K, _>(|| self.path(), key, V::lend(value)).map(Some),
            Quick::Absent => Ok(None),
            Quick::Unsure => self.get_thoroughly(key).map_err(|error| *error),
        }
    }

    #[inline(never)]
    fn get_thoroughly(&self, key: &[u8]) -> Result<Option<V::Lent<'_>>, Box<Error>> {
        let found = self.lending()?.find(key)?;
        Ok(found.map(|value| self.lend(key, value)).transpose()?)
    }

    fn many<'a, Q, T>(
        &'a self,
        scope: impl Fn(&'a Self) -> Result<Scope<'a>, Box<Error>>,
        keys: impl IntoIterator<Item = Q>,
        read: impl Fn(&[u8], Option<Value<'a>>) -> Result<T>,
    ) -> impl Iterator<Item = Result<T>>
    where
        K: Encode<Q>,
    {
        in_batches::<K, Q, _>(keys, move |keys| {
            let answers = keys.iter().zip(FindMany::new(scope(self), keys.iter()));
            answers.map(|(key, found)| read(key, found?)).collect()
        })
    }

    /// As [`Reader::get_many`].
    pub fn get_many<Q>(
        &self,
        keys: impl IntoIterator<Item = Q>,
    ) -> impl Iterator<Item = Result<Option<V::Lent<'_>>>>
    where
        K: Encode<Q>,
    {
        self.many(Self::lending, keys, |key, found| {
            found.map(|value| self.lend(key, value)).transpose()
        })
    }

    /// As [`Reader::contains_key`].
    pub fn contains_key<Q>(&self, key: Q) -> Result<bool>
    where
        K: Encode<Q>,
    {
        let key = encode::<K, Q>(key)?;
        let found = self.scope().and_then(|it| it.find(key.as_ref()));
        Ok(found.map_err(|error| *error)?.is_some())
    }

    /// As [`Reader::deadline`].
    pub fn deadline<Q>(&self, key: Q) -> Result<Option<Option<SystemTime>>>
    where
        K: Encode<Q>,
    {
        let key = encode::<K, Q>(key)?;
        let found = self.scope().and_then(|it| it.entry(key.as_ref()));
        Ok(found.map_err(|error| *error)?.map(|it| time_of(it.1)))
    }

    /// Each key as it is stored, with its value.
    fn lent(&self) -> impl Iterator<Item = Result<(&[u8], V::Lent<'_>)>> {
        Records::new(self.lending()).map(|record| {
            let (key, value) = record?;
            Ok((key, self.lend(key, value)?))
        })
    }

    /// As [`Reader::iter`].
    pub fn iter(&self) -> impl Iterator<Item = Result<(K::Lent<'_>, V::Lent<'_>)>> {
        self.lent().map(|pair| {
            let (key, value) = pair?;
            Ok((key_of::<K>(self.path(), key)?, value))
        })
    }

    /// As [`Reader::keys`].
    pub fn keys(&self) -> impl Iterator<Item = Result<K::Lent<'_>>> {
        Records::new(self.scope())
            .keys()
            .map(|key| key_of::<K>(self.path(), key?))
    }

    /// As [`Reader::values`].
    pub fn values(&self) -> impl Iterator<Item = Result<V::Lent<'_>>> {
        self.lent().map(|pair| Ok(pair?.1))
    }

    /// As [`Reader::len`].
    pub fn len(&self) -> u64 {
        self.scope().map_or(0, Scope::len)
    }

    /// As [`Reader::is_empty`].
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// As [`Reader::path`].
    pub fn path(&self) -> &Path {
        self.handle.location()
    }
}

/// The calls that only a [`Reader`] has.
impl<K: Decode, V: Decode> Typed<Reader, K, V> {
    fn own(&self, key: &[u8], value: Value<'_>) -> Result<V::Owned> {
        let decoded = V::decode(value.read(&mut Vec::new())?);
        value_of::<K, _>(|| self.path(), key, decoded)
    }

    /// As [`Reader::find`]. The value is the caller's own.
    pub fn find<Q>(&self, key: Q) -> Result<Option<V::Owned>>
    where
        K: Encode<Q>,
    {
        self.get_all(key).next().transpose()
    }

    /// As [`Reader::get_all`].
    pub fn get_all<Q>(&self, key: Q) -> impl Iterator<Item = Result<V::Owned>>
    where
        K: Encode<Q>,
    {
        let (key, refusal) =
            encode::<K, Q>(key).map_or_else(|e| (None, Some(Err(e))), |key| (Some(key), None));
        let values = key.map(|key| {
            let first = self.scope().and_then(|it| it.find(key.as_ref()));
            Values::new(first.map_err(|error| *error))
                .map(move |value| self.own(key.as_ref(), value?))
        });
        refusal.into_iter().chain(values.into_iter().flatten())
    }

    /// As [`Reader::find_many`].
    pub fn find_many<Q>(
        &self,
        keys: impl IntoIterator<Item = Q>,
    ) -> impl Iterator<Item = Result<Option<V::Owned>>>
    where
        K: Encode<Q>,
    {
        self.many(Self::scope, keys, |key, found| {
            found.map(|value| self.own(key, value)).transpose()
        })
    }

    /// As [`Reader::records`].
    pub fn records(&self) -> impl Iterator<Item = Result<(K::Lent<'_>, V::Owned)>> {
        Records::new(self.scope()).map(|record| {
            let (key, value) = record?;
            Ok((key_of::<K>(self.path(), key)?, self.own(key, value)?))
        })
    }

    /// As [`Reader::refresh`].
    pub fn refresh(&mut self) -> Result<bool> {
        let moved = self.handle.refresh();
        self.note_number();
        moved
    }
}

/// The reads of a [`SharedIndex`].
impl<K: Decode, V: Decode> Typed<SharedIndex, K, V> {
    /// As [`SharedIndex::get`], but the value is the caller's own. A [`snapshot`](Self::snapshot)
    /// lends values instead.
    #[inline]
    pub fn get<Q>(&self, key: Q) -> Result<Option<V::Owned>>
    where
        K: Encode<Q>,
    {
        let key = encode::<K, Q>(key)?;
        let found = self.handle.with_value(&self.map, key.as_ref(), V::decode)?;
        value_of::<K, _>(|| self.path(), key.as_ref(), found.transpose())
    }

    /// As [`SharedIndex::contains_key`].
    pub fn contains_key<Q>(&self, key: Q) -> Result<bool>
    where
        K: Encode<Q>,
    {
        Ok(self.deadline(key)?.is_some())
    }

    /// As [`SharedIndex::deadline`].
    pub fn deadline<Q>(&self, key: Q) -> Result<Option<Option<SystemTime>>>
    where
        K: Encode<Q>,
    {
        let found = self
            .handle
            .deadline_in(&self.map, encode::<K, Q>(key)?.as_ref())?;
        Ok(found.map(time_of))
    }

    /// As [`SharedIndex::snapshot`].
    pub fn snapshot(&self) -> Typed<Reader, K, V> {
        Typed::of_reader(self.handle.snapshot(), self.map.clone())
    }

    /// As [`SharedIndex::len`].
    pub fn len(&self) -> u64 {
        (self.handle).ask(|state| state.select(&self.map).map_or(0, |it| it.len()))
    }

    /// As [`SharedIndex::is_empty`].
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// As [`SharedIndex::path`].
    pub fn path(&self) -> &Path {
        self.handle.path()
    }
}
