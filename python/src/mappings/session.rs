//! An open `Index` or `SharedIndex`, and the transaction that has its turn.

use hidx::parts::clock::NEVER;
use hidx::parts::{Change, Edit, InMap, Portable, Selector};
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;

use crate::mappings::pop::Candidates;
use crate::mappings::target::Target;
use crate::runtime::error::{Error, OrRaise};
use crate::runtime::handle::{Turn, Writer};
use crate::runtime::interrupt;

/// About what a record takes beside its key and value, in the file and in memory.
const RECORD_OVERHEAD: usize = 32;

pub struct Session {
    pub target: Target,
    /// What it closes, if its target is not its own.
    pub store: Option<hidx::SharedIndex>,
    transaction: Option<Open>,
    pub candidates: Candidates,
    /// Changes whenever a key may have gone.
    pub removals: u64,
    /// Changes whenever a key may have come.
    pub additions: u64,
    pub pending_bytes: usize,
    warned: bool,
    /// Whether `close` has said that the file is gone.
    is_stranded: bool,
}

/// The changes that are pending belong to this.
struct Open {
    /// The `with` blocks that it has now, outermost first.
    blocks: Vec<u64>,
    /// Whether there has been more than one.
    has_inner: bool,
    /// That of its first block.
    number: u64,
    /// The most that was asked for within it.
    put_off: Option<Save>,
    /// Why it cannot commit.
    failure: Option<&'static str>,
    /// What everybody else reads, once somebody has.
    before: Option<hidx::Reader>,
    _turn: Turn,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Save {
    Commit,
    Maintain,
    Compact,
}

/// Evaluates `$read` on the state that a call of the transaction `$number`, or of none, is to see.
macro_rules! seen {
    ($session:expr, $number:expr, |$state:ident| $read:expr) => {
        match $session.state($number)? {
            ($state, None) => $read,
            (_, Some($state)) => $read,
        }
    };
}
pub(crate) use seen;

impl Session {
    pub fn new(target: Target) -> Self {
        Self {
            target,
            store: None,
            transaction: None,
            candidates: Candidates::default(),
            removals: 0,
            additions: 0,
            pending_bytes: 0,
            warned: false,
            is_stranded: false,
        }
    }

    /// Whether the pending changes are those of a call of the transaction `number`, or of none.
    #[inline]
    pub fn admits(&self, number: Option<u64>) -> PyResult<bool> {
        match (self.transaction.as_ref().map(|open| open.number), number) {
            (open, _) if open == number => Ok(true),
            (_, None) => Ok(false),
            (_, Some(_)) => Err(not_open()),
        }
    }

    /// The index, and the last commit if the call is to see that instead.
    #[inline]
    pub fn state(
        &mut self,
        number: Option<u64>,
    ) -> PyResult<(&hidx::Index, Option<&hidx::Reader>)> {
        let (is_outside, index) = (!self.admits(number)?, self.target.index()?);
        let open = self.transaction.as_mut().filter(|_| is_outside);
        let before = open.map(|open| &*open.before.get_or_insert_with(|| index.snapshot()));
        Ok((index, before))
    }

    /// A key's value and its deadline.
    #[inline]
    pub fn old(&self, map: &Selector, key: &[u8]) -> PyResult<Option<(&[u8], u64)>> {
        self.target.index()?.old(map, key).or_raise()
    }

    #[inline]
    pub fn insert(
        &mut self,
        map: &Selector,
        key: &[u8],
        value: &[u8],
        deadline: u64,
    ) -> PyResult<()> {
        let was_there = self.target.put(map, key, Some(value), deadline)?;
        self.pending_bytes += key.len() + value.len() + RECORD_OVERHEAD;
        if !was_there {
            self.additions += 1;
            self.candidates.add(InMap(self.target.index()?, map), key);
        }
        Ok(())
    }

    pub fn remove(&mut self, map: &Selector, key: &[u8]) -> PyResult<bool> {
        let removed = self.target.put(map, key, None, NEVER)?;
        if removed {
            self.pending_bytes += key.len() + RECORD_OVERHEAD;
            self.removals += 1;
        }
        Ok(removed)
    }

    pub fn pop(&mut self, map: &Selector, key: &[u8]) -> PyResult<Option<Vec<u8>>> {
        let value = self.old(map, key)?.map(|it| it.0.into());
        self.remove(map, key)?;
        Ok(value)
    }

    /// The key for `popitem`.
    pub fn next_key(&mut self, map: &Selector) -> PyResult<Vec<u8>> {
        let key = self.candidates.first(InMap(self.target.index()?, map));
        (key.or_raise()?).ok_or_else(|| PyKeyError::new_err("the index is empty"))
    }

    /// Returns whether the map was there.
    pub fn change_map(&mut self, map: &Selector, change: Change<'_>) -> PyResult<bool> {
        let was_there = self.target.change_map(map, change)?;
        self.pending_bytes += RECORD_OVERHEAD;
        self.doubt();
        Ok(was_there)
    }

    /// Any key may have come or gone.
    fn doubt(&mut self) {
        self.removals += 1;
        self.additions += 1;
        self.candidates.doubt();
    }

    /// Within a transaction, this is put off until its end.
    pub fn save(&mut self, save: Save) -> PyResult<()> {
        if let Some(open) = &mut self.transaction {
            open.put_off = open.put_off.max(Some(save));
            return Ok(());
        }
        let Target::Own(index) = &mut self.target else {
            return Ok(());
        };
        match save {
            Save::Commit => interrupt::hurried(|| index.commit()),
            Save::Maintain => index.maintain(),
            Save::Compact => index.compact(),
        }
        .or_raise()?;
        self.pending_bytes = 0;
        Ok(())
    }

    pub fn rollback(&mut self) -> PyResult<()> {
        // The changes of an outer block, or those before a `commit`, are not the caller's to drop.
        if let Some(open) = &mut self.transaction
            && (open.blocks.len() > 1 || open.put_off.is_some())
        {
            open.failure = Some("rollback() undid a part of it");
        }
        self.pending_bytes = 0;
        self.doubt();
        self.target.rollback()
    }

    /// The failure of a rebuild or checkpoint, unless the one before it failed too.
    pub fn new_warning(&mut self) -> Option<String> {
        let error = self.target.index().ok()?.maintenance_error();
        let warned = std::mem::replace(&mut self.warned, error.is_some());
        error.filter(|_| !warned).map(ToString::to_string)
    }

    /// Commits what is pending, and starts a transaction with this block.
    pub fn begin(&mut self, block: u64, turn: Turn) -> PyResult<()> {
        self.save(Save::Commit)?;
        // Other processes may have added keys.
        self.additions += 1;
        self.transaction = Some(Open {
            blocks: vec![block],
            has_inner: false,
            number: block,
            put_off: None,
            failure: None,
            before: None,
            _turn: turn,
        });
        Ok(())
    }

    /// Rolls back the open transaction, if there is one.
    pub fn give_up(&mut self) -> PyResult<()> {
        let undone = self.transaction.take().map_or(Ok(()), |_| self.rollback());
        drop(self.target.take_turn());
        undone
    }

    #[inline]
    pub fn note_inner(&mut self, is_inner: bool) {
        if let Some(open) = &mut self.transaction {
            open.has_inner |= is_inner;
        }
    }

    /// What to say if the open transaction is given up.
    pub fn broken_promise(&self) -> Option<String> {
        let message = "a transaction that was left open, as in a generator, is rolled back, and \
                       with it the commits and transactions that its thread has made since";
        let open = self.transaction.as_ref();
        open.and_then(|open| (open.has_inner || open.put_off.is_some()).then(|| message.into()))
    }

    /// The turn at a `SharedIndex`, once the last block has ended. It is committed outside the
    /// session, so that the next transaction can share its sync.
    pub fn finished_turn(&mut self) -> Option<Portable> {
        (self.transaction.is_none()).then(|| self.target.take_turn())?
    }

    /// Adds a block to the transaction `number`.
    pub fn join(&mut self, block: u64, number: u64) -> PyResult<()> {
        self.admits(Some(number))?;
        if let Some(open) = &mut self.transaction {
            open.blocks.push(block);
            open.has_inner = true;
        }
        Ok(())
    }

    /// Any thread may end a block: a generator is not always closed where it ran.
    pub fn end(&mut self, block: u64, succeeded: bool) -> PyResult<()> {
        let open = self.transaction.as_mut().ok_or_else(not_open)?;
        let place = open.blocks.iter().position(|&other| other == block);
        let place = place.ok_or_else(not_open)?;
        open.blocks.remove(place);
        if place < open.blocks.len() {
            open.failure = Some("it ended before a transaction that began within it");
        } else if !succeeded {
            open.failure = Some("a transaction within it failed");
        }
        let verdict = open.failure.map_or(Ok(()), |why| {
            Err(Error::new_err(format!(
                "the transaction is rolled back: {why}"
            )))
        });
        let Some(ended) = self.transaction.take_if(|open| open.blocks.is_empty()) else {
            return verdict;
        };
        // Those outside see its changes from now on.
        self.removals += 1;
        let save = ended.put_off.unwrap_or(Save::Commit);
        verdict.and_then(|()| self.save(save)).inspect_err(|_| {
            // It fails only if the handle is poisoned, which the next write reports.
            let _ = self.rollback();
        })
    }

    /// Commits before closing. The first time that it finds the file gone it fails, so that
    /// `freeze` can still save the records. Any other failure is for after the closing.
    pub fn last_commit(&mut self) -> PyResult<hidx::Result<()>> {
        let is_due = self.transaction.is_none() && !self.is_stranded;
        let (Target::Own(index), true) = (&mut self.target, is_due) else {
            return Ok(Ok(()));
        };
        match interrupt::hurried(|| index.sync()) {
            Err(error) if is_gone(&error) => {
                self.is_stranded = true;
                Err(error).or_raise()
            }
            outcome => Ok(outcome),
        }
    }
}

fn is_gone(error: &hidx::Error) -> bool {
    matches!(
        error,
        hidx::Error::Removed { .. } | hidx::Error::Replaced { .. }
    )
}

#[cold]
pub fn not_open() -> PyErr {
    Error::new_err("this transaction is not open; use it within its `with` block")
}

impl Writer for Session {
    /// Commits what is pending, unless that is a part of a transaction.
    fn close(mut self) -> hidx::Result<()> {
        drop(self.target.take_turn());
        let closed = match self.target {
            Target::Own(mut index) if self.transaction.is_some() => {
                index.rollback().and_then(|()| index.close())
            }
            Target::Own(index) => index.close(),
            _ => self.store.map_or(Ok(()), hidx::SharedIndex::close),
        };
        match closed {
            // As when a temporary directory goes before the index is collected.
            Err(error) if is_gone(&error) && (self.is_stranded || self.pending_bytes == 0) => {
                Ok(())
            }
            outcome => outcome,
        }
    }
}
