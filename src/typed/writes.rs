//! The calls that write.

use super::{Typed, encode, key_of, store, value_of};
use crate::base::error::{Error, Result};
use crate::handles::calls::{Edit, Lend};
use crate::handles::index::Index;
use crate::handles::shared::SharedIndex;
use crate::handles::transaction::Transaction;
use crate::jobs::builder::{BuildReport, Builder};
use crate::typed::codec::{Decode, Encode};

/// As `calls::writes`.
macro_rules! writes {
    ($($mut:tt)?) => {
        /// As [`Index::insert`].
        #[inline]
        pub fn insert<Q, T>(& $($mut)? self, key: Q, value: T) -> Result<()>
        where
            K: Encode<Q>,
            V: Encode<T>,
        {
            let (key, value) = (store::<K, Q>(key)?, store::<V, T>(value)?);
            self.edit(|all| all.put(key.as_ref(), Some(value.as_ref())).map(drop))
        }

        /// As [`Index::insert_if_absent`].
        pub fn insert_if_absent<Q, T>(& $($mut)? self, key: Q, value: T) -> Result<bool>
        where
            K: Encode<Q>,
            V: Encode<T>,
        {
            let (key, value) = (store::<K, Q>(key)?, store::<V, T>(value)?);
            self.edit(|all| all.put_if_absent(key.as_ref(), value.as_ref()))
        }

        /// As [`Index::extend`].
        pub fn extend<Q, T>(& $($mut)? self, pairs: impl IntoIterator<Item = (Q, T)>) -> Result<()>
        where
            K: Encode<Q>,
            V: Encode<T>,
        {
            self.edit(|all| {
                let mut outcome = Ok(());
                let both = |(key, value)| Ok((store::<K, Q>(key)?, store::<V, T>(value)?));
                let good = |pair: Result<_>| pair.map_err(|error| outcome = Err(error)).ok();
                (all.put_all(pairs.into_iter().map(both).map_while(good), None)).and(outcome)
            })
        }

        /// As [`Index::remove`].
        pub fn remove<Q>(& $($mut)? self, key: Q) -> Result<bool>
        where
            K: Encode<Q>,
        {
            let key = encode::<K, Q>(key)?;
            self.edit(|all| all.put(key.as_ref(), None))
        }

        /// As [`Index::update`]. An old value that cannot be decoded is an error, and stays.
        pub fn update<Q>(
            & $($mut)? self,
            key: Q,
            change: impl FnOnce(Option<V::Owned>) -> Option<V::Owned>,
        ) -> Result<Option<V::Owned>>
        where
            K: Encode<Q>,
            V: for<'a> Encode<&'a <V as Decode>::Owned>,
        {
            let key = store::<K, Q>(key)?;
            self.edit(|all| {
                let old = all.old(key.as_ref())?.map(V::decode).transpose();
                let new = change(value_of::<K, _>(|| all.location(), key.as_ref(), old)?);
                let bytes = new.as_ref().map(store::<V, _>).transpose()?;
                all.put(key.as_ref(), bytes.as_ref().map(AsRef::as_ref))?;
                drop(bytes);
                Ok(new)
            })
        }

        /// As [`Index::retain`]. It stops at a record that cannot be decoded.
        pub fn retain(
            & $($mut)? self,
            mut keep: impl FnMut(K::Lent<'_>, V::Lent<'_>) -> bool,
        ) -> Result<u64> {
            self.edit(|all| {
                let path = all.location().to_owned();
                all.remove_unless(|key, value| {
                    let value = value_of::<K, _>(|| &path, key, V::lend(value))?;
                    Ok(keep(key_of::<K>(&path, key)?, value))
                })
            })
        }

        /// As [`Index::clear`].
        pub fn clear(& $($mut)? self) -> Result<()> {
            self.edit(|all| all.remove_unless(|_, _| Ok(false)).map(drop))
        }
    };
}

/// The writes of an [`Index`] and of a [`Transaction`].
impl<H: Edit, K: Decode, V: Decode> Typed<H, K, V> {
    #[inline(always)]
    fn edit<T>(&mut self, change: impl FnOnce(&mut H) -> Result<T>) -> Result<T> {
        change(&mut self.handle)
    }

    writes!(mut);

    /// As [`Index::rollback`].
    pub fn rollback(&mut self) -> Result<()> {
        self.handle.change(|writer| writer.rollback())
    }

    /// As [`Index::as_typed`].
    pub fn as_typed<L: Decode, W: Decode>(&mut self) -> Typed<&mut H, L, W> {
        Typed::new(&mut self.handle)
    }
}

impl<K, V> Typed<Transaction<'_>, K, V> {
    /// As [`Transaction::commit`].
    pub fn commit(self) -> Result<()> {
        self.handle.commit()
    }

    fn run<T, E: From<Error>>(
        mut self,
        changes: impl FnOnce(&mut Typed<Transaction<'_>, K, V>) -> Result<T, E>,
    ) -> Result<T, E> {
        let outcome = changes(&mut self);
        self.handle.finish(outcome)
    }
}

/// An [`Index`], or a `&mut` of one.
pub trait Committing {
    fn index(&mut self) -> &mut Index;
}

impl Committing for Index {
    fn index(&mut self) -> &mut Index {
        self
    }
}

impl<H: Committing> Committing for &mut H {
    fn index(&mut self) -> &mut Index {
        H::index(self)
    }
}

/// The commits of an [`Index`].
impl<H: Committing, K, V> Typed<H, K, V> {
    /// As [`Index::commit`].
    pub fn commit(&mut self) -> Result<()> {
        self.handle.index().commit()
    }

    /// As [`Index::sync`].
    pub fn sync(&mut self) -> Result<()> {
        self.handle.index().sync()
    }

    /// As [`Index::begin`].
    pub fn begin(&mut self) -> Result<Typed<Transaction<'_>, K, V>> {
        self.handle.index().begin().map(Typed::new)
    }

    /// As [`Index::transaction`].
    pub fn transaction<T, E: From<Error>>(
        &mut self,
        changes: impl FnOnce(&mut Typed<Transaction<'_>, K, V>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.begin()?.run(changes)
    }
}

impl<K, V> Typed<Index, K, V> {
    /// As [`Index::close`].
    pub fn close(self) -> Result<()> {
        self.handle.close()
    }
}

/// The writes of a [`SharedIndex`].
impl<K: Decode, V: Decode> Typed<SharedIndex, K, V> {
    fn edit<T>(&self, change: impl FnOnce(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        self.handle.transaction(change)
    }

    writes!();

    /// As [`SharedIndex::begin`].
    pub fn begin(&self) -> Result<Typed<Transaction<'_>, K, V>> {
        self.handle.begin().map(Typed::new)
    }

    /// As [`SharedIndex::transaction`].
    pub fn transaction<T, E: From<Error>>(
        &self,
        changes: impl FnOnce(&mut Typed<Transaction<'_>, K, V>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.begin()?.run(changes)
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

/// The calls of a [`Builder`].
impl<K: Decode, V: Decode> Typed<Builder, K, V> {
    /// As [`Builder::insert`].
    #[inline]
    pub fn insert<Q, T>(&mut self, key: Q, value: T) -> Result<()>
    where
        K: Encode<Q>,
        V: Encode<T>,
    {
        (self.handle).insert(store::<K, Q>(key)?, store::<V, T>(value)?)
    }

    /// As [`Builder::finish`].
    pub fn finish(self) -> Result<BuildReport> {
        self.handle.finish()
    }
}
