//! The calls of a map, for every handle that has them.
//!
//! Macros make them the handles' own methods. Users would have to import a trait, and through
//! `Deref` an argument could not borrow the handle.

use std::path::Path;

use crate::base::error::Result;
use crate::disk::Fetches;
use crate::disk::batch::{self, BATCH, Probe};
use crate::live::{Snapshot, Writer};
use crate::lookup::source::Source;

/// A handle that lends from one state.
#[diagnostic::on_unimplemented(note = "a `SharedIndex` is scanned through its `snapshot()`")]
pub trait Lend {
    fn source(&self) -> Source<'_>;
    fn location(&self) -> &Path;
}

/// A handle that has the writer to itself.
///
/// The users' closures and iterators never run within [`change`](Self::change), so that they
/// can read a shared handle.
#[diagnostic::on_unimplemented(note = "a `Reader` cannot write")]
pub trait Edit: Lend {
    fn view(&self) -> &Snapshot;
    fn change<T>(&mut self, change: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T>;

    #[inline(always)]
    fn old(&self, key: &[u8]) -> Result<Option<&[u8]>> {
        self.view().get(key).map_err(|error| *error)
    }

    /// Sets or removes a key, and returns whether it was there.
    #[inline(always)]
    fn put(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        self.change(|writer| writer.put(key, value))
    }

    fn put_if_absent(&mut self, key: &[u8], value: &[u8]) -> Result<bool> {
        Ok(self.old(key)?.is_none() && !self.put(key, Some(value))?)
    }

    fn put_all<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        pairs: impl Iterator<Item = (K, V)>,
        mut on_repeat: Option<&mut dyn FnMut(&K) -> bool>,
    ) -> Result<()> {
        let mut pairs = pairs.fuse();
        let (mut batch, mut probes) = (Vec::new(), [Probe::default(); BATCH]);
        loop {
            // Large values gain nothing from waiting together, and would add up.
            let mut bytes = 0;
            while batch.len() < BATCH
                && bytes < 1 << 20
                && let Some((key, value)) = pairs.next()
            {
                bytes += key.as_ref().len() + value.as_ref().len();
                batch.push((key, value));
            }
            if batch.is_empty() {
                return Ok(());
            }
            let (keys, probes) = (
                batch.iter().map(|it| it.0.as_ref()),
                &mut probes[..batch.len()],
            );
            batch::prepare(self.view(), keys, probes, &mut Fetches::new(false));
            let (mut rest, asks) = (batch.iter().zip(&*probes), on_repeat.is_some());
            while let Some((key, value)) =
                self.change(|writer| writer.put_until(&mut rest, asks))?
            {
                if on_repeat.as_mut().is_some_and(|replaces| replaces(key)) {
                    self.put(key.as_ref(), Some(value.as_ref()))?;
                }
            }
            batch.clear();
        }
    }

    fn remove_unless(&mut self, mut keep: impl FnMut(&[u8], &[u8]) -> Result<bool>) -> Result<u64> {
        // It shows pending records, and only a change that fails can roll those back meanwhile.
        let (before, mut removed) = (self.view().clone(), 0);
        for pair in before.pairs() {
            let (key, value) = pair?;
            if !keep(key, value)? {
                removed += u64::from(self.put(key, None)?);
            }
        }
        Ok(removed)
    }
}

impl<H: Lend> Lend for &mut H {
    #[inline(always)]
    fn source(&self) -> Source<'_> {
        H::source(self)
    }

    fn location(&self) -> &Path {
        H::location(self)
    }
}

impl<H: Edit> Edit for &mut H {
    #[inline(always)]
    fn view(&self) -> &Snapshot {
        H::view(self)
    }

    #[inline(always)]
    fn change<T>(&mut self, change: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        H::change(self, change)
    }
}

/// The methods of a handle that is [`Lend`].
macro_rules! reads {
    () => {
        /// The value of `key`, borrowed from the mapped file; the first, if it has several.
        ///
        /// It costs two or three cache misses, and as a rule no allocation or system call. A frozen
        /// file checks a record at its first use, and a live one at every call unless it was
        /// [preloaded](crate::ReadOptions::preload).
        ///
        /// # Errors
        /// [`Corrupt`](crate::Error::Corrupt) if what it reads is damaged.
        /// [`Compressed`](crate::Error::Compressed) on a compressed index, which takes
        /// [`find`](crate::Reader::find). A sharded index opens the key's shard, and so adds the
        /// errors of [`ReadOptions::open`](crate::ReadOptions::open).
        #[inline(always)]
        pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<&[u8]>> {
            let key = key.as_ref();
            match self.source().get_quickly(key) {
                crate::disk::batch::Quick::Found(value) => Ok(Some(value)),
                crate::disk::batch::Quick::Absent => Ok(None),
                crate::disk::batch::Quick::Unsure => self.source().get(key).map_err(|error| *error),
            }
        }

        /// What [`get`](Self::get) gives for each key, in order, and several times as fast on a
        /// large index: it takes keys in batches of about a hundred and overlaps their cache misses
        /// or disk reads. An error concerns one key, and the iterator goes on.
        #[inline]
        pub fn get_many<I>(&self, keys: I) -> crate::GetMany<'_, I::IntoIter>
        where
            I: IntoIterator<Item: AsRef<[u8]>>,
        {
            crate::GetMany::new(self.source(), keys.into_iter())
        }

        /// Whether `key` is there, also in a compressed index.
        ///
        /// # Errors
        /// Otherwise as for [`get`](Self::get).
        #[inline]
        pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
            Ok(self.source().find_any(key.as_ref())?.is_some())
        }

        /// All keys and values, in no promised order, a key once for each value. It reads the
        /// records sequentially, and ends after yielding one of the errors of [`get`](Self::get).
        pub fn iter(&self) -> crate::Iter<'_> {
            crate::Iter::new(self.source())
        }

        /// Each key once, in the order of [`iter`](Self::iter), also from a compressed index.
        pub fn keys(&self) -> impl std::iter::FusedIterator<Item = Result<&[u8]>> {
            crate::Records::new(self.source()).keys()
        }

        /// The values of [`iter`](Self::iter).
        pub fn values(&self) -> impl std::iter::FusedIterator<Item = Result<&[u8]>> {
            self.iter().map(|pair| Ok(pair?.1))
        }

        /// The number of keys. It is kept, not counted.
        pub fn len(&self) -> u64 {
            self.source().keys()
        }

        /// Whether there are no keys.
        pub fn is_empty(&self) -> bool {
            self.len() == 0
        }

        /// Counts and sizes. It reads nothing.
        pub fn stats(&self) -> crate::Stats {
            self.source().stats()
        }

        /// The index's absolute path. A writer's has symbolic links resolved, and that of bytes
        /// is `<bytes>`.
        pub fn path(&self) -> &Path {
            self.location()
        }
    };
}
pub(crate) use reads;

/// The methods of a handle whose `edit` gives an [`Edit`]. They take `&self` or `&mut self`.
macro_rules! writes {
    ($($mut:tt)?) => {
        /// Adds a record, or replaces the key's value. It costs a lookup and a buffered append.
        ///
        /// # Errors
        /// [`Error::TooLarge`], [`Error::Io`], [`Error::Corrupt`] or [`Error::Poisoned`].
        /// The record is then left out, and earlier changes stay as they are.
        #[inline]
        pub fn insert(& $($mut)? self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
            self.edit(|all| all.put(key.as_ref(), Some(value.as_ref())).map(drop))
        }

        /// Adds a record unless its key is there, and returns whether it did.
        ///
        /// # Errors
        /// As for [`insert`](Self::insert).
        pub fn insert_if_absent(
            & $($mut)? self,
            key: impl AsRef<[u8]>,
            value: impl AsRef<[u8]>,
        ) -> Result<bool> {
            self.edit(|all| all.put_if_absent(key.as_ref(), value.as_ref()))
        }

        /// Inserts the pairs in order, faster than a loop: it takes a batch ahead and prefetches.
        ///
        /// # Errors
        /// As for [`insert`](Self::insert). A [`SharedIndex`](crate::SharedIndex) then has none of
        /// the pairs, and another handle has those before the one that failed.
        pub fn extend<K: AsRef<[u8]>, V: AsRef<[u8]>>(
            & $($mut)? self,
            pairs: impl IntoIterator<Item = (K, V)>,
        ) -> Result<()> {
            self.edit(|all| all.put_all(pairs.into_iter(), None))
        }

        /// Like [`extend`](Self::extend), but asks `on_repeat` about each key that already has an
        /// uncommitted change. True replaces the earlier change, and false keeps it.
        ///
        /// # Errors
        /// As for [`extend`](Self::extend).
        pub fn extend_with<K: AsRef<[u8]>, V: AsRef<[u8]>>(
            & $($mut)? self,
            pairs: impl IntoIterator<Item = (K, V)>,
            mut on_repeat: impl FnMut(&K) -> bool,
        ) -> Result<()> {
            self.edit(|all| all.put_all(pairs.into_iter(), Some(&mut on_repeat)))
        }

        /// Removes a key, and returns whether it was there. Its bytes stay in the file until a
        /// rebuild. It costs as much as an insert.
        ///
        /// # Errors
        /// As for [`insert`](Self::insert).
        pub fn remove(& $($mut)? self, key: impl AsRef<[u8]>) -> Result<bool> {
            self.edit(|all| all.put(key.as_ref(), None))
        }

        /// Sets a key to what `change` makes of its value, in one step, and returns that. `None`
        /// stands for an absent key, both ways.
        ///
        /// # Errors
        /// As for [`insert`](Self::insert).
        pub fn update<V: AsRef<[u8]>>(
            & $($mut)? self,
            key: impl AsRef<[u8]>,
            change: impl FnOnce(Option<&[u8]>) -> Option<V>,
        ) -> Result<Option<V>> {
            self.edit(|all| {
                let new = change(all.old(key.as_ref())?);
                all.put(key.as_ref(), new.as_ref().map(V::as_ref))?;
                Ok(new)
            })
        }

        /// Removes the records for which `keep` says false, and returns how many. It reads the
        /// whole index.
        ///
        /// # Errors
        /// As for [`extend`](Self::extend).
        pub fn retain(& $($mut)? self, mut keep: impl FnMut(&[u8], &[u8]) -> bool) -> Result<u64> {
            self.edit(|all| all.remove_unless(|key, value| Ok(keep(key, value))))
        }

        /// Removes all records, as [`retain`](Self::retain) would. To empty a large index at once,
        /// open it with [`Options::truncate`](crate::Options::truncate).
        ///
        /// # Errors
        /// As for [`retain`](Self::retain).
        pub fn clear(& $($mut)? self) -> Result<()> {
            self.retain(|_, _| false).map(drop)
        }
    };
}
pub(crate) use writes;
