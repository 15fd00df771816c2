//! An `Index` with codecs.

use std::borrow::BorrowMut;
use std::path::Path;

use super::{Typed, encode, in_batches, key_of, value_of};
use crate::codec::{Decode, Encode};
use crate::error::{Error, Result};
use crate::index::Index;

impl Index {
    /// This handle with [codecs](crate::codec) for its keys and values.
    pub fn typed<K: Decode, V: Decode>(self) -> Typed<Self, K, V> {
        Typed::new(self)
    }

    /// The same for as long as it is borrowed, as within a transaction.
    pub fn as_typed<K: Decode, V: Decode>(&mut self) -> Typed<&mut Self, K, V> {
        Typed::new(self)
    }
}

/// An [`Index`], or a `&mut` of one.
#[diagnostic::on_unimplemented(
    note = "a `SharedIndex` is scanned through its `snapshot()`, and a `Reader` cannot write"
)]
pub trait Writable: BorrowMut<Index> {}

impl Writable for Index {}
impl Writable for &mut Index {}

impl<K, V> Typed<Index, K, V> {
    /// As [`Index::close`].
    pub fn close(self) -> Result<()> {
        self.handle.close()
    }
}

/// The calls of an [`Index`], also within a transaction.
impl<H: Writable, K: Decode, V: Decode> Typed<H, K, V> {
    #[inline(always)]
    fn index(&self) -> &Index {
        self.handle.borrow()
    }

    #[inline(always)]
    fn index_mut(&mut self) -> &mut Index {
        self.handle.borrow_mut()
    }

    #[inline(always)]
    fn lend<'a>(&self, key: &[u8], value: &'a [u8]) -> Result<V::Lent<'a>> {
        value_of::<K, _>(|| self.path(), key, V::lend(value))
    }

    /// As [`Index::as_typed`].
    pub fn as_typed<L: Decode, W: Decode>(&mut self) -> Typed<&mut Index, L, W> {
        self.index_mut().as_typed()
    }

    /// As [`Index::get`].
    #[inline]
    pub fn get<Q>(&self, key: Q) -> Result<Option<V::Lent<'_>>>
    where
        K: Encode<Q>,
    {
        let key = encode::<K, Q>(key)?;
        let found = self.index().get(&key)?;
        found
            .map(|value| self.lend(key.as_ref(), value))
            .transpose()
    }

    /// As [`Index::get_many`].
    pub fn get_many<Q>(
        &self,
        keys: impl IntoIterator<Item = Q>,
    ) -> impl Iterator<Item = Result<Option<V::Lent<'_>>>>
    where
        K: Encode<Q>,
    {
        in_batches::<K, Q, _>(keys, |keys| {
            let answers = keys.iter().zip(self.index().get_many(keys));
            answers
                .map(|(key, found)| found?.map(|value| self.lend(key, value)).transpose())
                .collect()
        })
    }

    /// As [`Index::contains_key`].
    pub fn contains_key<Q>(&self, key: Q) -> Result<bool>
    where
        K: Encode<Q>,
    {
        self.index().contains_key(encode::<K, Q>(key)?)
    }

    /// As [`Index::iter`].
    pub fn iter(&self) -> impl Iterator<Item = Result<(K::Lent<'_>, V::Lent<'_>)>> {
        self.index().iter().map(|pair| {
            let (key, value) = pair?;
            Ok((key_of::<K>(self.path(), key)?, self.lend(key, value)?))
        })
    }

    /// As [`Index::keys`].
    pub fn keys(&self) -> impl Iterator<Item = Result<K::Lent<'_>>> {
        self.index()
            .keys()
            .map(|key| key_of::<K>(self.path(), key?))
    }

    /// As [`Index::values`].
    pub fn values(&self) -> impl Iterator<Item = Result<V::Lent<'_>>> {
        (self.index().iter()).map(|pair| pair.and_then(|(key, value)| self.lend(key, value)))
    }

    /// As [`Index::len`].
    pub fn len(&self) -> u64 {
        self.index().len()
    }

    /// As [`Index::is_empty`].
    pub fn is_empty(&self) -> bool {
        self.index().is_empty()
    }

    /// As [`Index::path`].
    pub fn path(&self) -> &Path {
        self.index().path()
    }

    /// As [`Index::insert`].
    #[inline]
    pub fn insert<Q, T>(&mut self, key: Q, value: T) -> Result<()>
    where
        K: Encode<Q>,
        V: Encode<T>,
    {
        (self.index_mut()).insert(encode::<K, Q>(key)?, encode::<V, T>(value)?)
    }

    /// As [`Index::insert_if_absent`].
    pub fn insert_if_absent<Q, T>(&mut self, key: Q, value: T) -> Result<bool>
    where
        K: Encode<Q>,
        V: Encode<T>,
    {
        (self.index_mut()).insert_if_absent(encode::<K, Q>(key)?, encode::<V, T>(value)?)
    }

    /// As [`Index::extend`].
    pub fn extend<Q, T>(&mut self, pairs: impl IntoIterator<Item = (Q, T)>) -> Result<()>
    where
        K: Encode<Q>,
        V: Encode<T>,
    {
        let mut outcome = Ok(());
        let both = |(key, value)| Ok((encode::<K, Q>(key)?, encode::<V, T>(value)?));
        let pairs = pairs.into_iter().map(both);
        let pairs = pairs.map_while(|pair: Result<_>| pair.map_err(|e| outcome = Err(e)).ok());
        self.index_mut().extend(pairs).and(outcome)
    }

    /// As [`Index::remove`].
    pub fn remove<Q>(&mut self, key: Q) -> Result<bool>
    where
        K: Encode<Q>,
    {
        self.index_mut().remove(encode::<K, Q>(key)?)
    }

    /// As [`Index::update`]. An old value that cannot be decoded is an error, and stays.
    pub fn update<Q>(
        &mut self,
        key: Q,
        change: impl FnOnce(Option<V::Owned>) -> Option<V::Owned>,
    ) -> Result<Option<V::Owned>>
    where
        K: Encode<Q>,
        V: for<'a> Encode<&'a <V as Decode>::Owned>,
    {
        let key = encode::<K, Q>(key)?;
        let old = self.index().get(&key)?.map(V::decode).transpose();
        let new = change(value_of::<K, _>(|| self.path(), key.as_ref(), old)?);
        let bytes = new.as_ref().map(encode::<V, _>).transpose()?;
        self.index_mut().update(key, |_| bytes)?;
        Ok(new)
    }

    /// As [`Index::retain`]. It stops at a record that cannot be decoded.
    pub fn retain(
        &mut self,
        mut keep: impl FnMut(K::Lent<'_>, V::Lent<'_>) -> bool,
    ) -> Result<u64> {
        let path = self.path().to_owned();
        self.index_mut().try_retain(|key, value| {
            let value = value_of::<K, _>(|| &path, key, V::lend(value))?;
            Ok(keep(key_of::<K>(&path, key)?, value))
        })
    }

    /// As [`Index::clear`].
    pub fn clear(&mut self) -> Result<()> {
        self.index_mut().clear()
    }

    /// As [`Index::commit`].
    pub fn commit(&mut self) -> Result<()> {
        self.index_mut().commit()
    }

    /// As [`Index::sync`].
    pub fn sync(&mut self) -> Result<()> {
        self.index_mut().sync()
    }

    /// As [`Index::rollback`].
    pub fn rollback(&mut self) -> Result<()> {
        self.index_mut().rollback()
    }

    /// As [`Index::transaction`].
    pub fn transaction<T, E: From<Error>>(
        &mut self,
        changes: impl FnOnce(&mut Typed<&mut Index, K, V>) -> Result<T, E>,
    ) -> Result<T, E> {
        (self.index_mut()).transaction(|index| changes(&mut Typed::new(index)))
    }
}
