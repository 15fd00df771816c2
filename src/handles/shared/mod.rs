//! The handle that threads share.

pub mod group;
pub mod store;
mod value;

use std::path::Path;
use std::sync::{self, Arc};

use self::store::Store;
pub use self::value::HeldValue;
use crate::base::error::{Error, Result};
use crate::base::stats::Stats;
use crate::handles::calls::{Edit, writes};
use crate::handles::index::Index;
use crate::handles::options::Options;
use crate::handles::reader::Reader;
use crate::handles::transaction::Transaction;
use crate::handles::turns::{Turns, lock};
use crate::live::Snapshot;
use crate::live::dropped::DroppedCommit;

/// A live index for any number of threads. Clones are cheap, and stand for the same index.
///
/// Each write is all or nothing, and durable when it returns. Writes that arrive together share
/// one sync. A read sees every write that has returned and none that is not yet durable, and
/// never waits for a writer. On a thread that has a [`Transaction`] open, it sees what that sees.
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
/// Each write is a transaction of its own, with the errors of [`begin`](Self::begin) and
/// [`Transaction::commit`]. One that fails has changed nothing, and the others go on.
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

    /// Shows the state that this thread is to see.
    #[inline(always)]
    fn read<T>(&self, read: impl Fn(&Snapshot) -> T) -> T {
        if self.0.groups.turns.is_mine()
            && let Some(answer) = self.0.within(|index| read(index.view()))
        {
            return answer;
        }
        read(&self.0.committed.load())
    }

    /// The value of `key`. It stays valid whatever is written later.
    ///
    /// # Errors
    /// [`Error::Corrupt`] if what it reads is damaged.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<HeldValue>> {
        let key = key.as_ref();
        let found = self.read(|state| Ok(state.get(key)?.map(|it| HeldValue::new(state, it))));
        found.map_err(|error: Box<Error>| *error)
    }

    /// Shows the value of `key` to a user's codec, without a copy if no lock is held meanwhile.
    #[inline]
    pub(crate) fn with_value<T>(
        &self,
        key: &[u8],
        show: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        if self.0.groups.turns.is_mine() {
            return Ok(self.get(key)?.map(|value| show(&value)));
        }
        Ok(self
            .0
            .committed
            .load()
            .get(key)
            .map_err(|error| *error)?
            .map(show))
    }

    /// Whether `key` is there.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = key.as_ref();
        self.read(|state| Ok(state.get(key).map_err(|error| *error)?.is_some()))
    }

    /// The last committed state, for many reads that must agree, a scan, or a
    /// [freeze](crate::BuildOptions::freeze). It copies no data, and no writer waits for it.
    /// Within a transaction it has that one's state, and a copy of its changes.
    ///
    /// Take a new one to see later writes. [`Reader::refresh`] works too, but goes by the file,
    /// and so may see a commit that is still being synced.
    pub fn snapshot(&self) -> Reader {
        let store = &self.0;
        let copy = |index: &Index| index.writer.has_pending().then(|| index.view().detached());
        let within = store.groups.turns.is_mine().then(|| store.within(copy));
        let state = within.flatten().flatten().map(Arc::new);
        Reader::of_snapshot(state.unwrap_or_else(|| store.committed.load_full()))
    }

    /// The number of keys.
    pub fn len(&self) -> u64 {
        self.read(Snapshot::keys)
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Counts and sizes. It reads nothing.
    pub fn stats(&self) -> Stats {
        self.read(Snapshot::stats)
    }

    /// The file's absolute path, with symbolic links resolved.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// Waits for its turn, and starts a transaction. Other writers wait until that ends.
    ///
    /// # Errors
    /// [`Error::Timeout`] if the turn does not come within [`Options::timeout`], and
    /// [`Error::InvalidInput`] if this thread has it already. [`Error::Closed`] or
    /// [`Error::Poisoned`].
    pub fn begin(&self) -> Result<Transaction<'_>> {
        Transaction::in_turn(self.0.take_turn()?)
    }

    /// Runs `changes` once in a transaction, which it commits if they return `Ok`.
    ///
    /// # Errors
    /// The error of `changes`, or [those of writes](Self#errors-of-writes).
    pub fn transaction<T, E: From<Error>>(
        &self,
        changes: impl FnOnce(&mut Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut all = self.begin()?;
        let outcome = changes(&mut all);
        all.finish(outcome)
    }

    fn edit<T>(&self, change: impl FnOnce(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        self.transaction(change)
    }

    writes!();

    fn alone<T>(&self, work: impl FnOnce(&mut Index) -> Result<T>) -> Result<T> {
        (self.0).alone(|index| index.check_open().and_then(|()| work(index)))
    }

    /// Makes all writes so far durable. Under [`Options::sync(false)`](Options::sync), they
    /// return, and reads see them, before they are.
    ///
    /// # Errors
    /// Those of [`begin`](Self::begin) and [`Index::sync`].
    pub fn sync(&self) -> Result<()> {
        self.alone(Index::sync)
    }

    /// [`Index::compact`]. Writers wait for it, and readers go on.
    ///
    /// # Errors
    /// Those of [`begin`](Self::begin) and [`Index::compact`].
    pub fn compact(&self) -> Result<()> {
        self.alone(Index::compact)
    }

    /// [`Index::maintain`]. Writers wait for it, and readers go on.
    ///
    /// # Errors
    /// Those of [`begin`](Self::begin) and [`Index::maintain`].
    pub fn maintain(&self) -> Result<()> {
        self.alone(Index::maintain)
    }

    /// [`Index::maintenance_error`]. It waits for its turn among the writers, and gives
    /// [`Error::Timeout`] if that does not come.
    pub fn maintenance_error(&self) -> Option<Error> {
        let ask = |index: &Index| index.maintenance_error().map(Error::copy);
        if self.0.groups.turns.is_mine() {
            return self.0.within(ask)?;
        }
        let timeout = |error| matches!(error, Error::Timeout { .. }).then_some(error);
        self.alone(|index| Ok(ask(index))).unwrap_or_else(timeout)
    }

    /// [`Index::dropped_commit`].
    pub fn dropped_commit(&self) -> Option<&DroppedCommit> {
        self.0.dropped.as_ref()
    }

    /// Closes the index for all clones, as [`Index::close`] does. Their writes then give
    /// [`Error::Closed`], and their reads see the last state. Closing again does nothing.
    ///
    /// # Errors
    /// As for [`Index::close`]. After [`Error::Timeout`] the other clones go on.
    pub fn close(self) -> Result<()> {
        self.0.alone(Index::shut)
    }
}

debug!(SharedIndex, |it| path: it.path(), len: it.len());
