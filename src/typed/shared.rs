//! A `SharedIndex` with codecs.

use std::path::Path;

use super::{Typed, encode, value_of};
use crate::codec::{Decode, Encode};
use crate::error::{Error, Result};
use crate::index::Index;
use crate::reader::Reader;
use crate::shared::SharedIndex;

impl SharedIndex {
    /// This handle with [codecs](crate::codec) for its keys and values.
    pub fn typed<K: Decode, V: Decode>(self) -> Typed<Self, K, V> {
        Typed::new(self)
    }
}

/// The calls of a [`SharedIndex`].
impl<K: Decode, V: Decode> Typed<SharedIndex, K, V> {
    /// As [`SharedIndex::get`], but the value is the caller's own. A [`snapshot`](Self::snapshot)
    /// lends values instead.
    #[inline]
    pub fn get<Q>(&self, key: Q) -> Result<Option<V::Owned>>
    where
        K: Encode<Q>,
    {
        let key = encode::<K, Q>(key)?;
        let found = self.handle.get(&key)?.map(|value| V::decode(&value));
        value_of::<K, _>(|| self.path(), key.as_ref(), found.transpose())
    }

    /// As [`SharedIndex::contains_key`].
    pub fn contains_key<Q>(&self, key: Q) -> Result<bool>
    where
        K: Encode<Q>,
    {
        self.handle.contains_key(encode::<K, Q>(key)?)
    }

    /// As [`SharedIndex::snapshot`].
    pub fn snapshot(&self) -> Typed<Reader, K, V> {
        self.handle.snapshot().typed()
    }

    /// As [`SharedIndex::len`].
    pub fn len(&self) -> u64 {
        self.handle.len()
    }

    /// As [`SharedIndex::is_empty`].
    pub fn is_empty(&self) -> bool {
        self.handle.is_empty()
    }

    /// As [`SharedIndex::path`].
    pub fn path(&self) -> &Path {
        self.handle.path()
    }

    /// As [`SharedIndex::insert`].
    pub fn insert<Q, T>(&self, key: Q, value: T) -> Result<()>
    where
        K: Encode<Q>,
        V: Encode<T>,
    {
        (self.handle).insert(encode::<K, Q>(key)?, encode::<V, T>(value)?)
    }

    /// As [`SharedIndex::insert_if_absent`].
    pub fn insert_if_absent<Q, T>(&self, key: Q, value: T) -> Result<bool>
    where
        K: Encode<Q>,
        V: Encode<T>,
    {
        (self.handle).insert_if_absent(encode::<K, Q>(key)?, encode::<V, T>(value)?)
    }

    /// As [`SharedIndex::extend`].
    pub fn extend<Q, T>(&self, pairs: impl IntoIterator<Item = (Q, T)>) -> Result<()>
    where
        K: Encode<Q>,
        V: Encode<T>,
    {
        self.transaction(|all| all.extend(pairs))
    }

    /// As [`SharedIndex::remove`].
    pub fn remove<Q>(&self, key: Q) -> Result<bool>
    where
        K: Encode<Q>,
    {
        self.handle.remove(encode::<K, Q>(key)?)
    }

    /// As [`SharedIndex::update`]. An old value that cannot be decoded is an error, and stays.
    pub fn update<Q>(
        &self,
        key: Q,
        change: impl FnOnce(Option<V::Owned>) -> Option<V::Owned>,
    ) -> Result<Option<V::Owned>>
    where
        K: Encode<Q>,
        V: for<'a> Encode<&'a <V as Decode>::Owned>,
    {
        self.transaction(|all| all.update(key, change))
    }

    /// As [`SharedIndex::retain`].
    pub fn retain(&self, keep: impl FnMut(K::Lent<'_>, V::Lent<'_>) -> bool) -> Result<u64> {
        self.transaction(|all| all.retain(keep))
    }

    /// As [`SharedIndex::clear`].
    pub fn clear(&self) -> Result<()> {
        self.handle.clear()
    }

    /// As [`SharedIndex::transaction`].
    pub fn transaction<T, E: From<Error>>(
        &self,
        changes: impl FnOnce(&mut Typed<&mut Index, K, V>) -> Result<T, E>,
    ) -> Result<T, E> {
        (self.handle).transaction(|index| changes(&mut Typed::new(index)))
    }

    /// As [`SharedIndex::sync`].
    pub fn sync(&self) -> Result<()> {
        self.handle.sync()
    }

    /// As [`SharedIndex::close`].
    pub fn close(self) -> Result<()> {
        self.handle.close()
    }
}
