//! The handle that threads and processes share.

pub mod group;
pub mod store;
mod value;

use std::path::Path;
use std::sync::{self, Arc};
use std::time::SystemTime;

use self::store::Store;
pub use self::value::HeldValue;
use crate::base::error::{Error, Result};
use crate::base::maps::{MapInfo, Selector, UNNAMED};
use crate::base::stats::Stats;
use crate::disk::clock::{self, NEVER};
use crate::handles::calls::{Edit, writes};
use crate::handles::index::Index;
use crate::handles::options::Options;
use crate::handles::reader::Reader;
use crate::handles::transaction::Transaction;
use crate::handles::turns::{Turns, lock};
use crate::live::dropped::DroppedCommit;
use crate::live::{Change, Snapshot};
use crate::lookup::source::Source;

/// A live index for any number of threads and processes. Clones are cheap, and stand for the same
/// handle.
///
/// Writers take turns. Each write is all or nothing, and durable when it returns, and those of
/// one process that arrive together share one sync. A read sees every write that has returned in
/// any process and none that is still being synced, and never waits for a turn. On a thread that
/// has a [`Transaction`] open, it sees what that sees.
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
/// Dropping the last clone closes the index, and [`close`](Self::close) does so at once. In a
/// forked child it goes on working, without a transaction that was open at the fork.
///
/// # Errors of writes
///
/// Each write is a transaction of its own, with the errors of [`begin`](Self::begin) and
/// [`Transaction::commit`]. One that fails has changed nothing, and the others go on.
#[derive(Clone)]
pub struct SharedIndex(pub(crate) Arc<Store>);

impl Options {
    /// [`open`](Self::open), for a handle that threads and processes share. It waits for a turn
    /// only to create the file, to make room in it, or to recover from a crash.
    ///
    /// # Errors
    /// As for [`open`](Self::open), with [`Error::Timeout`] in place of [`Error::Locked`].
    pub fn open_shared(&self, path: impl AsRef<Path>) -> Result<SharedIndex> {
        let index = Index::of(self.join(path.as_ref())?);
        Ok(SharedIndex(Store::new(index, self.clone()).into()))
    }
}

impl Index {
    /// Commits, and turns this into a handle that threads and processes share.
    ///
    /// # Errors
    /// As for [`commit`](Self::commit). The handle is then dropped.
    pub fn into_shared(mut self) -> Result<SharedIndex> {
        self.commit()?;
        Ok(SharedIndex(
            Store::new(self, Options::new().create(false)).into(),
        ))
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
    /// As for [`Options::open_shared`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open_shared(path)
    }

    /// Shows the state that this thread is to see.
    #[inline(always)]
    pub(crate) fn read<T>(&self, read: impl Fn(&Snapshot) -> Result<T, Box<Error>>) -> Result<T> {
        let within = self
            .0
            .is_mine()
            .then(|| self.0.within(|index| read(index.view())));
        let answer = within
            .flatten()
            .unwrap_or_else(|| read(&**self.0.latest.current()?));
        answer.map_err(|error| *error)
    }

    /// The same for a call that cannot fail. It makes do with the last state that could be read.
    pub(crate) fn ask<T>(&self, ask: impl Fn(&Snapshot) -> T) -> T {
        (self.read(|state| Ok(ask(state)))).unwrap_or_else(|_| ask(&self.0.latest.known()))
    }

    /// The value of `key`. It stays valid whatever is written later.
    ///
    /// # Errors
    /// [`Error::Corrupt`] if what it reads is damaged, and those of [`open`](Self::open) if
    /// another file has taken the index's place.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<HeldValue>> {
        self.get_in(&UNNAMED, key.as_ref())
    }

    #[inline]
    pub(super) fn get_in(&self, map: &Selector, key: &[u8]) -> Result<Option<HeldValue>> {
        self.read(|state| {
            Ok(state
                .select(map)?
                .get(key)?
                .map(|it| HeldValue::new(state, it)))
        })
    }

    /// As [`Reader::deadline`].
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn deadline(&self, key: impl AsRef<[u8]>) -> Result<Option<Option<SystemTime>>> {
        Ok(self
            .deadline_in(&UNNAMED, key.as_ref())?
            .map(clock::time_of))
    }

    pub(crate) fn deadline_in(&self, map: &Selector, key: &[u8]) -> Result<Option<u64>> {
        self.read(|state| Ok(Source::Live(state).scope(map)?.entry(key)?.map(|it| it.1)))
    }

    /// As [`Reader::maps`].
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn maps(&self) -> Result<Vec<MapInfo>> {
        self.read(|state| Ok(Source::Live(state).maps()?))
    }

    /// Shows the value of `key` to a user's codec, without a copy if no lock is held meanwhile.
    #[inline]
    pub(crate) fn with_value<T>(
        &self,
        map: &Selector,
        key: &[u8],
        show: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>> {
        if self.0.is_mine() {
            return Ok(self.get_in(map, key)?.map(|value| show(&value)));
        }
        let state = self.0.latest.current().map_err(|error| *error)?;
        let found = state.select(map).and_then(|it| it.get(key));
        Ok(found.map_err(|error| *error)?.map(show))
    }

    /// Whether `key` is there.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.read(|state| Ok(state.unnamed().get(key.as_ref())?.is_some()))
    }

    /// The last committed state, for many reads that must agree, a scan, or a
    /// [freeze](crate::BuildOptions::freeze). It copies no data, and no writer waits for it.
    /// Within a transaction it has that one's state, and a copy of its changes.
    ///
    /// Take a new one to see later writes. [`Reader::refresh`] works too, but goes by the file,
    /// and so may see a commit that is still being synced.
    ///
    /// If the file can no longer be read, this gives the last state that could, as do
    /// [`len`](Self::len) and [`stats`](Self::stats).
    pub fn snapshot(&self) -> Reader {
        let known = |_| Reader::of_snapshot(Arc::clone(&self.0.latest.known()));
        self.try_snapshot().unwrap_or_else(known)
    }

    /// [`snapshot`](Self::snapshot), or the reason why the last state cannot be read.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn try_snapshot(&self) -> Result<Reader> {
        let store = &self.0;
        let copy = |index: &Index| index.writer.has_pending().then(|| index.view().detached());
        let within = store.is_mine().then(|| store.within(copy));
        Ok(Reader::of_snapshot(match within.flatten().flatten() {
            Some(state) => state.into(),
            None => Arc::clone(&*store.latest.current().map_err(|error| *error)?),
        }))
    }

    /// As [`Reader::len`].
    pub fn len(&self) -> u64 {
        self.ask(|state| state.unnamed().len())
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Counts and sizes, of all maps together. It reads nothing.
    pub fn stats(&self) -> Stats {
        self.ask(Snapshot::stats)
    }

    /// The file's absolute path, with symbolic links resolved.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// Waits for its turn, and starts a transaction. Other writers, in any process, wait until
    /// that ends, so it never fails for what it has read.
    ///
    /// # Errors
    /// [`Error::Timeout`] if the turn does not come within [`Options::timeout`], and
    /// [`Error::InvalidInput`] if this thread has it already. [`Error::Closed`] or
    /// [`Error::Poisoned`].
    pub fn begin(&self) -> Result<Transaction<'_>> {
        Transaction::in_turn(&self.0, false)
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

    pub(crate) fn edit<T>(
        &self,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut all = Transaction::in_turn(&self.0, true)?;
        let outcome = change(&mut all);
        all.finish(outcome)
    }

    /// Makes the map unless it is there. Only that, or recording its types, takes a turn.
    pub(crate) fn open_map(&self, map: &Selector) -> Result<()> {
        match self.read(|state| state.is_ready(map))? {
            true => Ok(()),
            false => self.edit(|all| all.change_map(map, Change::Create).map(drop)),
        }
    }

    writes!();

    /// Makes all writes so far durable. Under [`Options::sync(false)`](Options::sync), they
    /// return, and reads see them, before they are.
    ///
    /// # Errors
    /// Those of [`begin`](Self::begin) and [`Index::sync`].
    pub fn sync(&self) -> Result<()> {
        (self.0).alone(|index, start| self.0.enter(index, start).and_then(|()| index.sync()))
    }

    /// [`Index::compact`], in steps between which other writers have their turns.
    ///
    /// # Errors
    /// Those of [`begin`](Self::begin) and [`Index::compact`].
    pub fn compact(&self) -> Result<()> {
        self.remove_expired_if_any()?;
        self.0.maintain(true)
    }

    /// [`Index::maintain`], in steps between which other writers have their turns.
    ///
    /// # Errors
    /// Those of [`begin`](Self::begin) and [`Index::maintain`].
    pub fn maintain(&self) -> Result<()> {
        self.remove_expired_if_any()?;
        self.0.maintain(false)
    }

    fn remove_expired_if_any(&self) -> Result<u64> {
        match self.ask(|state| state.tallies().is_some()) {
            true => self.remove_expired(),
            false => Ok(0),
        }
    }

    /// [`Index::maintenance_error`]. It waits for its turn among this handle's threads, and
    /// gives [`Error::Timeout`] if that does not come.
    pub fn maintenance_error(&self) -> Option<Error> {
        let ask = |index: &Index| index.maintenance_error().map(Error::copy);
        if self.0.is_mine() {
            return self.0.within(ask)?;
        }
        let timeout = |error| matches!(error, Error::Timeout { .. }).then_some(error);
        self.0
            .alone(|index, _| Ok(ask(index)))
            .unwrap_or_else(timeout)
    }

    /// [`Index::dropped_commit`].
    pub fn dropped_commit(&self) -> Option<&DroppedCommit> {
        self.0.dropped.get()
    }

    /// Makes its writes durable, and closes the handle for all clones. Their writes then give
    /// [`Error::Closed`], and their reads see the last state. Closing again does nothing.
    ///
    /// It does maintenance in proportion to what it has written, and leaves the rest to others.
    ///
    /// # Errors
    /// As for [`Index::close`]. After [`Error::Timeout`] the other clones go on.
    pub fn close(self) -> Result<()> {
        self.0.alone(|index, _| match self.0.latest.is_closed() {
            true => Ok(()),
            false => match index.writer.take_last_turn() {
                Err(error @ (Error::Timeout { .. } | Error::Cancelled)) => Err(error),
                _ => index.shut(),
            },
        })
    }
}

debug!(SharedIndex, |it| path: it.path(), len: it.len());
