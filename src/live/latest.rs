//! The last state that any process has committed, for the threads of a handle that takes turns.
//!
//! A read compares its state's stamp with that of the mapped headers. Whoever finds a difference
//! moves a copy of the state on, and swaps it in. No lock is involved, so a fork cannot leave one.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use arc_swap::{ArcSwap, Guard};

use super::header::Stamp;
use super::snapshot::Snapshot;
use crate::base::error::{Error, Result};
use crate::disk::{File, Process, system};

/// Every so many milliseconds a read asks whether the path still names the file. `mv` and earlier
/// releases replace it without a word.
const LOOK: u64 = 100;

pub struct Latest {
    state: ArcSwap<Snapshot>,
    /// While this handle has the turn, the stamp since its last commit. Nobody else commits meanwhile.
    turn: AtomicU64,
    /// A forked child does not have that turn.
    process: Process,
    next_look: AtomicU64,
    /// Whether a read has come amid a commit of this handle.
    is_read: AtomicBool,
    is_closed: AtomicBool,
}

#[inline]
fn now() -> u64 {
    system::rough_time().as_millis() as u64
}

impl Latest {
    pub fn new(view: &Snapshot) -> Self {
        Self {
            state: ArcSwap::new(view.for_readers()),
            turn: Stamp::NONE.0.into(),
            process: Process::current(),
            next_look: (now() + LOOK).into(),
            is_read: false.into(),
            is_closed: false.into(),
        }
    }

    /// The state of the file that `path` names.
    pub fn find(path: &Path) -> Result<Snapshot> {
        let found = Snapshot::open_to_write(File::open(path, true)?.into())?;
        if found.header().sequence == 0 {
            // Its rename may be a commit, whose writer has yet to get this far.
            found.file().sync_name("inherited name")?;
        }
        Ok(found)
    }

    /// The state as far as it has been followed.
    #[inline]
    pub fn known(&self) -> Guard<Arc<Snapshot>> {
        self.state.load()
    }

    /// A state with every commit that has returned.
    #[inline(always)]
    pub fn current(&self) -> Result<Guard<Arc<Snapshot>>, Box<Error>> {
        let state = self.state.load();
        match state.stamp() == state.stamp_now() && now() < self.next_look.load(Relaxed) {
            true => Ok(state),
            false => Ok(self.catch_up()?),
        }
    }

    #[inline(never)]
    fn catch_up(&self) -> Result<Guard<Arc<Snapshot>>> {
        loop {
            let turn = Stamp(self.turn.load(SeqCst));
            let (state, time) = (self.state.load(), now());
            let is_ours =
                turn != Stamp::NONE && state.stamp() >= turn && !self.process.has_forked();
            if is_ours && !self.is_read.load(Relaxed) {
                self.is_read.store(true, Relaxed);
            }
            if is_ours || self.is_closed() {
                return Ok(state);
            }
            let stamp = state.stamp_now();
            if stamp == Stamp::LEAVING || time >= self.next_look.load(Relaxed) {
                if let Err(Error::Replaced { .. }) = state.file().is_in_place() {
                    self.reopen(state.file())?;
                    continue;
                }
                self.next_look.store(time + LOOK, Relaxed);
            }
            if stamp == state.stamp() {
                return Ok(state);
            }
            let mut next = Snapshot::clone(&state);
            next.follow()?;
            next.free_in_background();
            let next = Arc::new(next);
            // No read may show a state that a later one could miss.
            if Arc::ptr_eq(&self.state.compare_and_swap(&state, next.clone()), &state) {
                return Ok(Guard::from_inner(next));
            }
        }
    }

    /// Goes over to the file that the path names now, unless another thread has left the `old` one.
    pub fn reopen(&self, old: &File) -> Result<()> {
        let is_old = |state: &Snapshot| std::ptr::eq(state.file(), old);
        if is_old(&self.state.load()) {
            let new = Self::find(old.path())?.for_readers();
            new.file().check_heir_of(old)?;
            (self.state).rcu(|state| if is_old(state) { &new } else { state }.clone());
        }
        Ok(())
    }

    /// The writer must have the turn, and nothing pending.
    pub(super) fn publish(&self, view: &Snapshot) {
        self.is_read.store(false, Relaxed);
        self.state.store(view.for_readers());
    }

    pub(super) fn has_been_read(&self) -> bool {
        self.is_read.load(Relaxed)
    }

    pub(super) fn note_turn(&self, found: Stamp) {
        self.turn.store(found.0, SeqCst);
    }

    /// Has reads go by the file until the next note, so that they lag behind no other process.
    pub(super) fn note_commit(&self) {
        self.turn.store(u64::MAX, SeqCst);
    }

    pub fn is_in_turn(&self) -> bool {
        self.turn.load(Relaxed) != Stamp::NONE.0
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    /// From now on, reads stay with the last state.
    pub(super) fn close(&self) {
        let _ = self.current();
        self.is_closed.store(true, Relaxed);
    }
}
