//! A transaction for the Python package, which decides by itself which calls belong to one.

use std::marker::PhantomData;

use super::index::Index;
use super::reader::Reader;
use super::shared::SharedIndex;
use super::shared::store::Turn;
use super::transaction::{Hold, Transaction};
use crate::base::error::Result;

/// A transaction that is tied to no thread, and that reads through its handle do not see.
/// It rolls back when dropped.
pub struct Portable(Option<Turn>);

impl Portable {
    /// As [`SharedIndex::begin`]. One that `is_single` stands for a single call.
    ///
    /// # Errors
    /// As for that.
    pub fn begin(store: &SharedIndex, is_single: bool) -> Result<Self> {
        let mut portable = Self(None);
        portable.take_from(Transaction::in_turn(&store.0, is_single)?);
        portable.0.as_ref().inspect(|it| it.groups.turns.disown());
        Ok(portable)
    }

    fn take_from(&mut self, mut all: Transaction<'_>) {
        if let Some(Hold::Turn(turn)) = all.hold.take() {
            self.0 = Some(turn);
        }
    }

    fn lend(&mut self) -> Transaction<'static> {
        let (hold, thread) = (self.0.take().map(Hold::Turn), PhantomData);
        Transaction { hold, thread }
    }

    /// For reading. `None` after a panic.
    #[inline]
    pub fn index(&self) -> Option<&Index> {
        self.0.as_ref().map(|turn| &turn.target().index)
    }

    /// For writing.
    #[inline]
    pub fn edit<T>(&mut self, change: impl FnOnce(&mut Transaction<'_>) -> T) -> T {
        let mut all = self.lend();
        let outcome = change(&mut all);
        self.take_from(all);
        outcome
    }

    /// What it sees, with a copy of its changes.
    pub fn snapshot(&self) -> Option<Reader> {
        let copy = self.index()?.writer.view().detached();
        Some(Reader::of_snapshot(copy.into()))
    }

    /// As [`Transaction::commit`].
    ///
    /// # Errors
    /// As for that.
    pub fn commit(mut self) -> Result<()> {
        self.lend().commit()
    }
}

impl Drop for Portable {
    fn drop(&mut self) {
        drop(self.lend());
    }
}
