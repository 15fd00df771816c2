//! Changes that are made all together or not at all.

use std::marker::PhantomData;
use std::path::Path;
use std::sync::MutexGuard;
use std::time::Instant;

use crate::base::error::{Error, Result};
use crate::base::maps::UNNAMED;
use crate::disk::clock::NEVER;
use crate::handles::calls::{Edit, Lend, reads, writes};
use crate::handles::index::Index;
use crate::handles::shared::store::{Store, Turn, Writing};
use crate::live::{Snapshot, Writer};
use crate::lookup::source::Source;

/// Changes to a live index that take effect together, from [`SharedIndex::begin`] or
/// [`Index::begin`]. It commits when told to, and rolls back when dropped.
///
/// Its reads see its own changes, and all that came before them. Nobody else sees its changes
/// until the commit.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let stock = hidx::SharedIndex::open(dir.path().join("stock.hidx"))?;
/// let mut all = stock.begin()?;
/// all.extend([("apples", "12"), ("pears", "0")])?;
/// all.update("apples", |old| Some([old.unwrap_or_default(), b"0"].concat()))?;
/// assert_eq!(all.retain(|_key, value| value != b"0")?, 1);
/// all.commit()?;
///
/// stock.begin()?.clear()?; // dropped, and so undone
/// assert_eq!(stock.get("apples")?.as_deref(), Some(&b"120"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// It stays on its thread, since reads through a [`SharedIndex`] on that thread see it too. So a
/// spawned task cannot hold it across an `await`, where other tasks would.
///
/// ```compile_fail
/// fn crosses_threads<T: Send>() {}
/// crosses_threads::<hidx::Transaction<'static>>();
/// ```
///
/// [`SharedIndex`]: crate::SharedIndex
/// [`SharedIndex::begin`]: crate::SharedIndex::begin
#[must_use = "it rolls back unless `commit` is called"]
pub struct Transaction<'a> {
    /// `None` only while it ends.
    pub(super) hold: Option<Hold<'a>>,
    pub(super) thread: PhantomData<MutexGuard<'a, ()>>,
}

pub(super) enum Hold<'a> {
    Index(&'a mut Index),
    Turn(Turn),
}

impl Index {
    /// Commits what is pending, and starts a transaction.
    ///
    /// # Errors
    /// As for [`commit`](Self::commit).
    pub fn begin(&mut self) -> Result<Transaction<'_>> {
        self.commit()?;
        Ok(Transaction::new(Hold::Index(self)))
    }

    /// Runs `changes` in a transaction, which it commits if they return `Ok`.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// let outcome = index.transaction(|all| {
    ///     all.insert("apples", "12")?;
    ///     all.insert(vec![0; hidx::MAX_KEY_LEN + 1], "too long a key")
    /// });
    /// assert!(outcome.is_err() && index.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// The error of `changes`, or those of [`commit`](Self::commit).
    pub fn transaction<T, E: From<Error>>(
        &mut self,
        changes: impl FnOnce(&mut Transaction<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut all = self.begin()?;
        let outcome = changes(&mut all);
        all.finish(outcome)
    }
}

impl<'a> Transaction<'a> {
    fn new(hold: Hold<'a>) -> Self {
        let (hold, thread) = (Some(hold), PhantomData);
        Self { hold, thread }
    }

    /// One that `is_single` is a single call, during which nobody can have seen the file go.
    pub(crate) fn in_turn(store: &Store, is_single: bool) -> Result<Self> {
        let (start, turn) = (Instant::now(), store.queue_up()?);
        let mut all = Self::new(Hold::Turn(turn));
        if let Some(Hold::Turn(turn)) = &mut all.hold {
            turn.change(
                |Writing {
                     index, undermined, ..
                 }| {
                    (*undermined, index.writer.is_path_checked) = (None, false);
                    let outcome = store.enter(index, start);
                    index.writer.is_path_checked &= is_single;
                    outcome
                },
            )?;
        }
        Ok(all)
    }

    #[inline(always)]
    pub(crate) fn index(&self) -> &Index {
        match &self.hold {
            Some(Hold::Index(index)) => index,
            Some(Hold::Turn(turn)) => &turn.target().index,
            None => unreachable!("only `end` takes it"),
        }
    }

    /// Makes the changes durable and visible, as [`Index::commit`] does.
    ///
    /// # Errors
    /// Those of [`Index::commit`]; the changes are then rolled back. Transactions that share a
    /// commit all get its error. After a failed sync, only opening the index again shows whether
    /// they took place.
    pub fn commit(mut self) -> Result<()> {
        self.end(true)
    }

    /// Commits if the `outcome` is good. A failure of what it has read comes first.
    pub(crate) fn finish<T, E: From<Error>>(mut self, outcome: Result<T, E>) -> Result<T, E> {
        self.end(outcome.is_ok())?;
        outcome
    }

    fn end(&mut self, commit: bool) -> Result<()> {
        // A rollback that fails poisons the writer, which the next write reports.
        let roll_back = |index: &mut Index| drop(index.writer.rollback());
        match &mut self.hold {
            // `self` still rolls back if this fails, or a callback panics.
            Some(Hold::Index(index)) if commit => index.commit()?,
            Some(Hold::Index(index)) => roll_back(index),
            _ => {}
        }
        let Some(Hold::Turn(mut turn)) = self.hold.take() else {
            return Ok(());
        };
        turn.target().check_forks()?;
        let own = turn.change(|writing: &mut Writing| {
            let own = if commit {
                writing.prepare()
            } else {
                writing.check()
            };
            if !commit || own.is_err() {
                roll_back(&mut writing.index);
            }
            own
        });
        // One that fails waits too, as it may have seen the changes of others.
        turn.end().map_err(|error| error.copy()).and(own)
    }

    /// Drops the changes so far. The transaction goes on until it is committed or dropped.
    ///
    /// # Errors
    /// [`Error::Poisoned`].
    pub fn rollback(&mut self) -> Result<()> {
        self.change(Writer::rollback)
    }

    /// As [`Index::reserve`].
    ///
    /// # Errors
    /// As for that.
    pub fn reserve(&mut self, additional: u64) -> Result<()> {
        self.change(|writer| writer.reserve(additional))
    }

    reads!();
    writes!(mut);

    #[inline(always)]
    fn edit<T>(&mut self, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        change(self)
    }
}

impl Lend for Transaction<'_> {
    #[inline(always)]
    fn source(&self) -> Source<'_> {
        self.index().source()
    }

    fn location(&self) -> &Path {
        self.index().location()
    }
}

impl Edit for Transaction<'_> {
    #[inline(always)]
    fn view(&self) -> &Snapshot {
        self.index().view()
    }

    #[inline]
    fn change<T>(&mut self, change: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        match &mut self.hold {
            Some(Hold::Index(index)) => index.change(change),
            Some(Hold::Turn(turn)) => {
                // Another thread may have had the group's lock at the fork.
                turn.target().check_forks()?;
                turn.change(|writing| writing.check().and_then(|()| writing.index.change(change)))
            }
            None => unreachable!("only `end` takes it"),
        }
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        let _ = self.end(false);
    }
}

impl<'a> IntoIterator for &'a Transaction<'_> {
    type Item = Result<(&'a [u8], &'a [u8])>;
    type IntoIter = crate::Iter<'a>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

debug!(Transaction<'_>, |it| path: it.path(), len: it.len());
