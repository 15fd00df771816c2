//! What a session writes to.

use hidx::parts::{Change, Edit, Portable, Selector};
use pyo3::prelude::*;

use crate::mappings::session::not_open;
use crate::runtime::error::OrRaise;

pub enum Target {
    Own(hidx::Index),
    /// A `SharedIndex`, while a transaction or a single write has the turn.
    Turn(Portable),
    Idle,
}

/// Evaluates `$change` on whichever handle can write.
macro_rules! edit {
    ($target:expr, |$all:ident| $change:expr) => {
        match $target {
            Target::Own($all) => $change.or_raise(),
            Target::Turn(turn) => turn.edit(|$all| $change).or_raise(),
            Target::Idle => Err(not_open()),
        }
    };
}

impl Target {
    #[inline]
    pub fn index(&self) -> PyResult<&hidx::Index> {
        match self {
            Self::Own(index) => Ok(index),
            Self::Turn(turn) => turn.index().ok_or_else(not_open),
            Self::Idle => Err(not_open()),
        }
    }

    /// Sets or removes a key, and returns whether it was there.
    #[inline]
    pub fn put(
        &mut self,
        map: &Selector,
        key: &[u8],
        value: Option<&[u8]>,
        deadline: u64,
    ) -> PyResult<bool> {
        edit!(self, |all| all.put(map, key, value, deadline))
    }

    pub fn change_map(&mut self, map: &Selector, change: Change<'_>) -> PyResult<bool> {
        edit!(self, |all| all.change_map(map, change))
    }

    pub fn sweep(&mut self, now: u64) -> PyResult<(u64, bool)> {
        edit!(self, |all| all.sweep(None, now))
    }

    pub fn rollback(&mut self) -> PyResult<()> {
        edit!(self, |all| all.rollback())
    }

    /// The turn, if it has one. Dropping that rolls back.
    pub fn take_turn(&mut self) -> Option<Portable> {
        match std::mem::replace(self, Self::Idle) {
            Self::Turn(turn) => return Some(turn),
            other => *self = other,
        }
        None
    }
}
