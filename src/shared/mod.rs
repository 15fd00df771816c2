//! The handle that threads share.

pub mod group;
pub mod store;

use std::fmt;
use std::ops::{Deref, Range};
use std::path::Path;
use std::sync::{self, Arc};

use arc_swap::Guard;

use self::store::{Store, copy_of};
use crate::error::{Error, Result};
use crate::index::Index;
use crate::live::Snapshot;
use crate::options::Options;
use crate::reader::Reader;
use crate::stats::Stats;

/// A live index for any number of threads. Clones are cheap, and stand for the same index.
///
/// Each write is all or nothing, and durable when it returns. Writes that arrive together share
/// one sync. A read sees every write that has returned and none that is not yet durable, and
/// never waits for a writer.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("years.hidx");
/// let store = hidx::SharedIndex::open(&path)?;
/// let clone = store.clone();
/// std::thread::spawn(move || clone.insert("ada", "1815")).join().unwrap()?;
/// assert_eq!(store.get("ada")?.as_deref(), Some(&b"1815"[..]));
///
/// store.transaction(|all| {
///     all.remove("ada")?;
///     all.extend([("alan", "1912"), ("grace", "1906")])
/// })?;
/// assert_eq!(store.snapshot().iter().count(), 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// Dropping the last clone closes the index, and [`close`](Self::close) does so at once. A
/// forked child reads the state of the moment of the fork, and its writes fail.
///
/// # Errors of writes
///
/// A write that gives [`Error::TooLarge`], [`Error::Corrupt`] or its closure's error has changed
/// nothing, and the others go on. If their commit fails, all of them get its error, as described
/// for [`Index::commit`]: after a failed sync, only opening the index again shows whether
/// they took place, and later writes give [`Error::Poisoned`].
///
/// Closures run while the other writers wait. A write to this index from within one gives
/// [`Error::InvalidInput`], and a closure that waits for another thread's write waits for ever.
#[derive(Clone)]
pub struct SharedIndex(pub(crate) Arc<Store>);

impl Options {
    /// [`open`](Self::open), for a handle that threads share.
    ///
    /// # Errors
    /// As for [`open`](Self::open).
    pub fn open_shared(&self, path: impl AsRef<Path>) -> Result<SharedIndex> {
        Ok(SharedIndex(Arc::new(Store::new(self.open(path)?))))
    }
}

impl Index {
    /// Commits, and turns this into a handle that threads share.
    ///
    /// # Errors
    /// As for [`commit`](Self::commit). The handle is then dropped.
    pub fn into_shared(mut self) -> Result<SharedIndex> {
        self.commit()?;
        Ok(SharedIndex(Arc::new(Store::new(self))))
    }
}

impl TryFrom<Index> for SharedIndex {
    type Error = Error;

    fn try_from(index: Index) -> Result<Self> {
        index.into_shared()
    }
}

impl SharedIndex {
    /// Opens the index at `path`, creating it if it is missing, with the default [`Options`].
    ///
    /// # Errors
    /// As for [`Options::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open_shared(path)
    }

    /// The value of `key`, lent from the mapped file. It stays valid whatever is written later.
    ///
    /// # Errors
    /// [`Error::Corrupt`] if what it reads is damaged.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<HeldValue>> {
        let state = self.0.committed.load();
        let Some(value) = state.get(key.as_ref()).map_err(|error| *error)? else {
            return Ok(None);
        };
        let place = state.log().place_of(value);
        Ok(Some(HeldValue { state, place }))
    }

    /// Whether `key` is there.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.get(key)?.is_some())
    }

    /// The last committed state, for many reads that must agree, a scan, or a
    /// [freeze](crate::BuildOptions::freeze). It copies no data, and no writer waits for it.
    ///
    /// Take a new one to see later writes. [`Reader::refresh`] works too, but goes by the file,
    /// and so may see a commit that is still being synced.
    pub fn snapshot(&self) -> Reader {
        Reader::of_snapshot(self.0.committed.load_full())
    }

    /// The number of keys.
    pub fn len(&self) -> u64 {
        self.0.committed.load().keys()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Counts and sizes. It reads nothing.
    pub fn stats(&self) -> Stats {
        self.0.committed.load().stats()
    }

    /// The file's absolute path, with symbolic links resolved.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// Adds a record, or replaces the key's value.
    ///
    /// # Errors
    /// [Those of writes](Self#errors-of-writes).
    pub fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.transaction(|index| index.insert(key, value))
    }

    /// Adds a record unless its key is there, and returns whether it did.
    ///
    /// # Errors
    /// [Those of writes](Self#errors-of-writes).
    pub fn insert_if_absent(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.transaction(|index| index.insert_if_absent(key, value))
    }

    /// Inserts all of the pairs or none.
    ///
    /// # Errors
    /// [Those of writes](Self#errors-of-writes).
    pub fn extend<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        pairs: impl IntoIterator<Item = (K, V)>,
    ) -> Result<()> {
        self.transaction(|index| index.extend(pairs))
    }

    /// Removes a key, and returns whether it was there.
    ///
    /// # Errors
    /// [Those of writes](Self#errors-of-writes).
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.transaction(|index| index.remove(key))
    }

    /// [`Index::update`] as one atomic step. `change` is called once.
    ///
    /// # Errors
    /// [Those of writes](Self#errors-of-writes).
    pub fn update<V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        change: impl FnOnce(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<V>> {
        self.transaction(|index| index.update(key, change))
    }

    /// [`Index::retain`] as one atomic step.
    ///
    /// # Errors
    /// [Those of writes](Self#errors-of-writes).
    pub fn retain(&self, keep: impl FnMut(&[u8], &[u8]) -> bool) -> Result<u64> {
        self.transaction(|index| index.retain(keep))
    }

    /// [`Index::clear`] as one atomic step.
    ///
    /// # Errors
    /// [Those of writes](Self#errors-of-writes).
    pub fn clear(&self) -> Result<()> {
        self.transaction(Index::clear)
    }

    /// Runs `changes` once, and commits what it did if it returns `Ok`. If it fails or panics,
    /// no record has changed. Its argument works as in [`Index::transaction`], and sees its own
    /// writes and all earlier ones, also those that are to share its commit. So freeze a
    /// [`snapshot`](Self::snapshot) instead of it.
    ///
    /// # Errors
    /// The error of `changes`, or [those of writes](Self#errors-of-writes).
    pub fn transaction<T, E: From<Error>>(
        &self,
        changes: impl FnOnce(&mut Index) -> Result<T, E>,
    ) -> Result<T, E> {
        self.0.write(changes)
    }

    fn alone<T>(&self, work: impl FnOnce(&mut Index) -> Result<T>) -> Result<T> {
        let closed = || Error::Closed {
            path: self.path().into(),
        };
        (self.0).alone(|index| work(index.as_mut().ok_or_else(closed)?))
    }

    /// Makes all writes so far durable. Under [`Options::sync(false)`](Options::sync), they
    /// return, and reads see them, before they are.
    ///
    /// # Errors
    /// As for [`Index::sync`].
    pub fn sync(&self) -> Result<()> {
        self.alone(Index::sync)
    }

    /// [`Index::compact`]. Writers wait for it, and readers go on.
    ///
    /// # Errors
    /// As for [`Index::compact`].
    pub fn compact(&self) -> Result<()> {
        self.alone(Index::compact)
    }

    /// [`Index::maintain`]. Writers wait for it, and readers go on.
    ///
    /// # Errors
    /// As for [`Index::maintain`].
    pub fn maintain(&self) -> Result<()> {
        self.alone(Index::maintain)
    }

    /// [`Index::maintenance_error`]. It waits for its turn among the writers.
    pub fn maintenance_error(&self) -> Option<Error> {
        self.alone(|index| Ok(index.maintenance_error().map(copy_of)))
            .ok()?
    }

    /// Closes the index for all clones, as [`Index::close`] does. Their writes then give
    /// [`Error::Closed`], and their reads see the last state. Closing again does nothing.
    ///
    /// # Errors
    /// As for [`Index::close`].
    pub fn close(self) -> Result<()> {
        self.0
            .alone(|index| index.take().map_or(Ok(()), Index::close))
    }
}

impl fmt::Debug for SharedIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("SharedIndex");
        out.field("path", &self.path()).field("len", &self.len());
        out.finish_non_exhaustive()
    }
}

/// A value from [`SharedIndex::get`]. It dereferences to the bytes, and borrows nothing.
///
/// It keeps the state that it came from alive, and with that a replaced file's disk space.
/// To keep a value for long, copy it.
pub struct HeldValue {
    state: Guard<Arc<Snapshot>>,
    place: Range<usize>,
}

impl Deref for HeldValue {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.state.log().map.for_lookup()[self.place.clone()]
    }
}

impl AsRef<[u8]> for HeldValue {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Clone for HeldValue {
    fn clone(&self) -> Self {
        let (state, place) = (
            Guard::from_inner(Arc::clone(&self.state)),
            self.place.clone(),
        );
        Self { state, place }
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for HeldValue {
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for HeldValue {}

impl fmt::Debug for HeldValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}
