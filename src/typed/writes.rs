//! The calls that write.

use std::time::{Duration, SystemTime};

use super::{Typed, encode, key_of, store, value_of};
use crate::base::error::{Error, Result};
use crate::base::maps::Selector;
use crate::disk::clock::{NEVER, deadline_after, deadline_at};
use crate::handles::calls::{Edit, Lend, sweep_in_steps};
use crate::handles::index::Index;
use crate::handles::shared::SharedIndex;
use crate::handles::transaction::Transaction;
use crate::jobs::builder::{BuildReport, Builder};
use crate::live::Change;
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
            self.edit(|all, map| all.put(map, key.as_ref(), Some(value.as_ref()), NEVER).map(drop))
        }

        /// As [`Index::insert_for`].
        pub fn insert_for<Q, T>(& $($mut)? self, key: Q, value: T, time: Duration) -> Result<()>
        where
            K: Encode<Q>,
            V: Encode<T>,
        {
            let (key, value) = (store::<K, Q>(key)?, store::<V, T>(value)?);
            let value = Some(value.as_ref());
            self.edit(|all, map| all.put(map, key.as_ref(), value, deadline_after(time)).map(drop))
        }

        /// As [`Index::set_deadline`].
        pub fn set_deadline<Q>(& $($mut)? self, key: Q, deadline: Option<SystemTime>) -> Result<bool>
        where
            K: Encode<Q>,
        {
            let (key, deadline) = (encode::<K, Q>(key)?, deadline.map_or(NEVER, deadline_at));
            self.edit(|all, map| all.move_deadline(map, key.as_ref(), deadline))
        }

        /// As [`Index::remove_expired`], for this map.
        pub fn remove_expired(& $($mut)? self) -> Result<u64> {
            sweep_in_steps(|now| self.edit(|all, map| all.sweep(Some(map), now)))
        }

        /// Makes the map a cache of this size, or with `None` no longer one. The entries that were
        /// written longest ago make room for others, and for this call too. Each counts as its
        /// key, its value and 64 bytes, and one that passes the bound alone is
        /// [`TooLarge`](Error::TooLarge). The file stores the bound for all writers.
        pub fn set_max_bytes(& $($mut)? self, max_bytes: Option<u64>) -> Result<()> {
            self.edit(|all, map| all.change_map(map, Change::Bound(max_bytes)).map(drop))
        }

        /// As [`Index::insert_if_absent`].
        pub fn insert_if_absent<Q, T>(& $($mut)? self, key: Q, value: T) -> Result<bool>
        where
            K: Encode<Q>,
            V: Encode<T>,
        {
            let (key, value) = (store::<K, Q>(key)?, store::<V, T>(value)?);
            self.edit(|all, map| all.put_if_absent(map, key.as_ref(), value.as_ref(), NEVER))
        }

        /// As [`Index::extend`].
        pub fn extend<Q, T>(& $($mut)? self, pairs: impl IntoIterator<Item = (Q, T)>) -> Result<()>
        where
            K: Encode<Q>,
            V: Encode<T>,
        {
            self.edit(|all, map| {
                let mut outcome = Ok(());
                let both = |(key, value)| Ok((store::<K, Q>(key)?, store::<V, T>(value)?));
                let good = |pair: Result<_>| pair.map_err(|error| outcome = Err(error)).ok();
                (all.put_all(map, pairs.into_iter().map(both).map_while(good), NEVER, None)).and(outcome)
            })
        }

        /// As [`Index::remove`].
        pub fn remove<Q>(& $($mut)? self, key: Q) -> Result<bool>
        where
            K: Encode<Q>,
        {
            let key = encode::<K, Q>(key)?;
            self.edit(|all, map| all.put(map, key.as_ref(), None, NEVER))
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
            self.edit(|all, map| {
                let (old, deadline) = all.old(map, key.as_ref())?.unzip();
                let old = old.map(V::decode).transpose();
                let new = change(value_of::<K, _>(|| all.location(), key.as_ref(), old)?);
                let bytes = new.as_ref().map(store::<V, _>).transpose()?;
                let value = bytes.as_ref().map(AsRef::as_ref);
                all.put(map, key.as_ref(), value, deadline.unwrap_or(NEVER))?;
                drop(bytes);
                Ok(new)
            })
        }

        /// As [`Index::retain`]. It stops at a record that cannot be decoded.
        pub fn retain(
            & $($mut)? self,
            mut keep: impl FnMut(K::Lent<'_>, V::Lent<'_>) -> bool,
        ) -> Result<u64> {
            self.edit(|all, map| {
                let path = all.location().to_owned();
                all.remove_unless(map, |key, value| {
                    let value = value_of::<K, _>(|| &path, key, V::lend(value))?;
                    Ok(keep(key_of::<K>(&path, key)?, value))
                })
            })
        }

        /// As [`Index::clear`].
        pub fn clear(& $($mut)? self) -> Result<()> {
            self.edit(|all, map| all.empty(map))
        }
    };
}

/// The writes of an [`Index`] and of a [`Transaction`].
impl<H: Edit, K: Decode, V: Decode> Typed<H, K, V> {
    #[inline(always)]
    fn edit<T>(&mut self, change: impl FnOnce(&mut H, &Selector) -> Result<T>) -> Result<T> {
        change(&mut self.handle, &self.map)
    }

    writes!(mut);

    /// As [`Index::rollback`].
    pub fn rollback(&mut self) -> Result<()> {
        self.handle.change(|writer| writer.rollback())
    }

    /// The same map with other codecs, which must have the same names, or be
    /// [`Raw`](crate::codec::Raw).
    pub fn as_typed<L: Decode, W: Decode>(&mut self) -> Typed<&mut H, L, W> {
        Typed::new(&mut self.handle, self.map.name())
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
        Ok(Typed::of(self.handle.index().begin()?, self.map.clone()))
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
    fn edit<T>(
        &self,
        change: impl FnOnce(&mut Transaction<'_>, &Selector) -> Result<T>,
    ) -> Result<T> {
        self.handle.transaction(|all| change(all, &self.map))
    }

    writes!();

    /// As [`SharedIndex::begin`].
    pub fn begin(&self) -> Result<Typed<Transaction<'_>, K, V>> {
        Ok(Typed::of(self.handle.begin()?, self.map.clone()))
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
