//! The read-write handle.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;

use crate::error::{Error, Result};
use crate::iter::{GetMany, Iter};
use crate::live::Writer;
use crate::live::dropped::DroppedCommit;
use crate::options::Options;
use crate::source::Source;
use crate::stats::Stats;

/// A live index, open for reading and writing. There is one at a time for each file.
///
/// Changes are *pending* until [`commit`](Self::commit): this handle sees them at once, and
/// nobody else does. Closing or dropping the handle commits them too, unless the thread is
/// panicking. So a `?` between two changes commits the first alone: group changes with
/// [`transaction`](Self::transaction), or choose [`Options::rollback_on_drop`]. Each pending key
/// takes up to 35 bytes of memory; values go to the file.
///
/// A process may fork between any two calls. The child reads what the handle held then, but
/// for pending changes that the parent has since rolled back. Its writes fail before they reach
/// the file, and dropping the handle there leaves the parent's lock and files alone.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("years.hidx");
/// let mut index = hidx::Index::open(&path)?;
/// index.insert("ada", "1815")?;
/// index.extend([("alan", "1912"), ("grace", "1906")])?;
/// index.commit()?;
///
/// assert!(index.remove("ada")?);
/// assert_eq!(index.get("ada")?, None);
/// index.rollback()?;
/// assert_eq!(index.get("ada")?, Some(&b"1815"[..]));
/// assert_eq!(index.len(), 3);
/// index.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Index {
    pub(crate) writer: Box<Writer>,
    closed: bool,
    in_transaction: bool,
    rollback_on_drop: bool,
}

impl Options {
    /// Opens or creates a live index and takes its lock. It reads the header and the tail.
    ///
    /// # Errors
    /// [`Error::Locked`], [`Error::Frozen`], [`Error::TooLarge`] for the capacity, and those of
    /// [`ReadOptions::open`](crate::ReadOptions::open). A missing file that may not be created
    /// is an [`Error::Io`] of kind `NotFound`.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Index> {
        Ok(Index {
            writer: Box::new(self.open_writer(path.as_ref())?),
            closed: false,
            in_transaction: false,
            rollback_on_drop: self.rollback_on_drop,
        })
    }
}

impl Index {
    /// Opens the index at `path`, creating it if it is missing, with the default [`Options`].
    ///
    /// # Errors
    /// As for [`Options::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path)
    }

    /// Adds a record, or replaces the key's value. It costs a lookup and a buffered append.
    ///
    /// # Errors
    /// [`Error::TooLarge`], [`Error::Io`], [`Error::Corrupt`] or [`Error::Poisoned`].
    /// The record is then left out, and earlier changes stay pending.
    #[inline]
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.writer.insert(key.as_ref(), value.as_ref())
    }

    /// Inserts the pairs in order, faster than a loop: it takes a batch ahead and prefetches.
    ///
    /// # Errors
    /// As for [`insert`](Self::insert). The pairs before the one that failed stay pending,
    /// and those that were already taken from `pairs` after it are dropped.
    pub fn extend<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        pairs: impl IntoIterator<Item = (K, V)>,
    ) -> Result<()> {
        self.extend_with(pairs, |_| true)
    }

    /// Like [`extend`](Self::extend), but asks `on_repeat` about each key that already has a
    /// pending change. True replaces the earlier change, and false keeps it.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("ports.hidx"))?;
    /// index.extend_with([("http", "80"), ("http", "8080")], |_key| false)?;
    /// assert_eq!(index.get("http")?, Some(&b"80"[..]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [`extend`](Self::extend).
    pub fn extend_with<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        pairs: impl IntoIterator<Item = (K, V)>,
        on_repeat: impl FnMut(&K) -> bool,
    ) -> Result<()> {
        self.writer.extend(pairs.into_iter(), on_repeat)
    }

    /// Removes a key, and returns whether it was there. Its bytes stay in the file until a
    /// rebuild. It costs as much as an insert.
    ///
    /// # Errors
    /// As for [`insert`](Self::insert).
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.writer.remove(key.as_ref())
    }

    /// Makes the pending changes durable and visible to readers, all or none of them.
    ///
    /// It costs one sync. While a checkpoint is rewriting the table, or a rebuild the file, it
    /// also does a share of that in proportion to its own size. If only that fails, the commit
    /// stands; see [`maintenance_error`](Self::maintenance_error).
    ///
    /// # Errors
    /// [`Error::Io`]. If the records could not be written, as on a full disk, they stay pending,
    /// to be committed later or rolled back. If the header or a sync failed, further writes give
    /// [`Error::Poisoned`], and opening the index again shows whether the commit took place.
    /// [`Error::Replaced`] if the path has come to name another file.
    pub fn commit(&mut self) -> Result<()> {
        self.refuse_in_transaction()?;
        self.writer.commit()
    }

    /// Commits, and makes all commits durable. That adds something only under
    /// [`Options::sync(false)`](Options::sync).
    ///
    /// # Errors
    /// As for [`commit`](Self::commit).
    pub fn sync(&mut self) -> Result<()> {
        self.refuse_in_transaction()?;
        self.writer.sync()
    }

    pub(crate) fn refuse_in_transaction(&self) -> Result<()> {
        match self.in_transaction {
            true => Err(Error::invalid(
                "a transaction cannot be committed from within",
            )),
            false => Ok(()),
        }
    }

    /// Drops the pending changes. It needs no sync.
    ///
    /// # Errors
    /// [`Error::Poisoned`].
    pub fn rollback(&mut self) -> Result<()> {
        self.writer.rollback()
    }

    /// Commits what is pending, runs `changes`, and commits those too if it returns `Ok`.
    /// If it returns an error or panics, or their commit fails, they are rolled back. Within
    /// it, `commit`, `sync`, `compact`, `maintain`, `loader` and `transaction` give [`Error::InvalidInput`].
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// let outcome = index.transaction(|index| {
    ///     index.insert("apples", "12")?;
    ///     index.insert(vec![0; hidx::MAX_KEY_LEN + 1], "too long a key")
    /// });
    /// assert!(outcome.is_err() && index.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// The error of `changes`, or those of [`commit`](Self::commit).
    pub fn transaction<T, E: From<Error>>(
        &mut self,
        changes: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        self.commit()?;
        let outcome = self.all_or_nothing(|index| {
            let value = changes(index)?;
            index.writer.commit()?;
            Ok(value)
        });
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// Runs `changes`, and rolls back if it fails or panics.
    pub(crate) fn all_or_nothing<T, E>(
        &mut self,
        changes: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> std::thread::Result<Result<T, E>> {
        self.in_transaction = true;
        // The rollback below is what makes unwinding safe.
        let outcome = catch_unwind(AssertUnwindSafe(|| changes(self)));
        self.in_transaction = false;
        if !matches!(outcome, Ok(Ok(_))) {
            let _ = self.rollback();
        }
        outcome
    }

    /// Makes room for `additional` more keys, so that adding them causes no rebuild. If that
    /// takes a rebuild, it happens now or, while changes are pending, when they are committed.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// index.reserve(50_000)?;
    /// assert!(index.stats().slots > 50_000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::TooLarge`], and those of [`compact`](Self::compact).
    pub fn reserve(&mut self, additional: u64) -> Result<()> {
        self.writer.reserve(additional)
    }

    /// Commits, and rebuilds the file without its garbage and with a table that fits its keys
    /// and any reserved room. It needs disk space for the new file beside the old.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// index.extend([("apples", "12"), ("apples", "11")])?;
    /// assert!(index.stats().garbage_bytes > 0);
    /// index.compact()?;
    /// assert_eq!(index.stats().garbage_bytes, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Io`], [`Error::Corrupt`] or [`Error::Poisoned`]. The old file then stays in use,
    /// and the changes pending.
    pub fn compact(&mut self) -> Result<()> {
        self.refuse_in_transaction()?;
        self.writer.rebuild()
    }

    /// Whether a rebuild or a checkpoint is under way, or a rebuild due. Commits get it done by
    /// themselves; see [`maintain`](Self::maintain).
    pub fn needs_maintenance(&self) -> bool {
        self.writer.needs_maintenance()
    }

    /// Commits, and finishes the maintenance that is outstanding, also a rebuild that had failed.
    ///
    /// Maintenance advances only with commits. A writer that falls idle in a rebuild can call
    /// this to get back the second file's disk space, and to spare later commits and
    /// [`close`](Self::close) the work. It may take as long as [`compact`](Self::compact), but
    /// [`Options::cancel_if`] can stop it within milliseconds, and the work done so far is kept.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// index.maintain()?;
    /// assert!(!index.needs_maintenance());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`commit`](Self::commit) and of [`compact`](Self::compact).
    pub fn maintain(&mut self) -> Result<()> {
        self.refuse_in_transaction()?;
        self.writer.maintain()
    }

    /// Commits, finishes a rebuild that is under way, checkpoints unless the tail is short, and
    /// releases the lock. Dropping does the same, but cannot report an error.
    ///
    /// # Errors
    /// As for [`commit`](Self::commit). Earlier commits are safe whatever happens here.
    /// [`Error::Maintenance`] if all went well but for a failure that
    /// [`maintenance_error`](Self::maintenance_error) has not been asked for.
    pub fn close(mut self) -> Result<()> {
        self.release(true)?;
        match self.writer.take_unseen_failure() {
            None => Ok(()),
            Some(cause) => Err(Error::Maintenance {
                path: self.path().into(),
                cause: cause.into(),
            }),
        }
    }

    fn release(&mut self, commit: bool) -> Result<()> {
        if std::mem::replace(&mut self.closed, true) {
            return Ok(());
        }
        let result = if commit { self.writer.close() } else { Ok(()) };
        self.writer.release();
        result
    }

    /// Why the last automatic rebuild or checkpoint failed, if it did.
    ///
    /// After a failed checkpoint, the handle is [poisoned](Error::Poisoned).
    ///
    /// Commits go on without a rebuild. If the table then fills, new keys stay in the tail,
    /// which costs every handle memory and time to open. The rebuild is tried again whenever
    /// the file has grown by an eighth, by [`maintain`](Self::maintain), and by each new handle;
    /// its success clears this.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// index.commit()?;
    /// if let Some(error) = index.maintenance_error() {
    ///     eprintln!("the commit is safe, but: {error}");
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn maintenance_error(&self) -> Option<&Error> {
        self.writer.failure()
    }

    /// The commit that opening found incomplete and dropped, if there was one. A service should
    /// log it.
    pub fn dropped_commit(&self) -> Option<&DroppedCommit> {
        self.writer.dropped.as_ref()
    }

    /// As [`Reader::get`](crate::Reader::get), with pending changes.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<&[u8]>> {
        self.writer.view().get(key.as_ref()).map_err(|error| *error)
    }

    /// As [`Reader::get_many`](crate::Reader::get_many), with pending changes.
    #[inline]
    pub fn get_many<I>(&self, keys: I) -> GetMany<'_, I::IntoIter>
    where
        I: IntoIterator<Item: AsRef<[u8]>>,
    {
        GetMany::new(Source::Live(self.writer.view()), keys.into_iter())
    }

    /// As [`Reader::contains_key`](crate::Reader::contains_key), with pending changes.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.get(key)?.is_some())
    }

    /// As [`Reader::iter`](crate::Reader::iter), with pending changes.
    pub fn iter(&self) -> Iter<'_> {
        Iter::new(Source::Live(self.writer.view()))
    }

    /// The number of keys, with pending changes. It is kept, not counted.
    pub fn len(&self) -> u64 {
        self.writer.view().keys()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Counts and sizes, with pending changes. It reads nothing.
    pub fn stats(&self) -> Stats {
        self.writer.view().stats()
    }

    /// The file's absolute path, with symbolic links resolved.
    pub fn path(&self) -> &Path {
        self.writer.path()
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        if self.rollback_on_drop && !self.closed {
            // After a failure here the handle is poisoned, and commits nothing.
            let _ = self.rollback();
        }
        let _ = self.release(!std::thread::panicking());
        // Again, in case a callback has panicked in `close`.
        self.writer.release();
    }
}

impl<'a> IntoIterator for &'a Index {
    type Item = Result<(&'a [u8], &'a [u8])>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Index");
        out.field("path", &self.path()).field("len", &self.len());
        out.finish_non_exhaustive()
    }
}
