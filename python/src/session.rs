//! An open `Index`, and the rules of the transactions that threads take turns at.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, ThreadId};

use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;

use crate::error::{Error, OrRaise};
use crate::handle::{Blocker, Writer};
use crate::interrupt;
use crate::pop::Candidates;

/// About what a record takes beside its key and value, in the file and in memory.
const RECORD_OVERHEAD: usize = 32;

pub struct Session {
    index: hidx::Index,
    transaction: Option<Open>,
    /// The threads that wait to begin one, or a busy thread would always get there first.
    queue: VecDeque<ThreadId>,
    pub candidates: Candidates,
    /// Changes whenever a key may have gone.
    pub removals: u64,
    /// Changes whenever a key may have come.
    pub additions: u64,
    pub pending_bytes: usize,
    warned: bool,
}

struct Open {
    thread: ThreadId,
    blocker: Blocker,
    /// The `with` blocks that have joined it, outermost first, and their threads.
    blocks: Vec<(u64, ThreadId)>,
    /// The most that was asked for within it.
    put_off: Option<Save>,
    /// Why it cannot commit.
    failure: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Save {
    Commit,
    Maintain,
    Compact,
}

impl Session {
    pub fn new(index: hidx::Index) -> Self {
        Self {
            index,
            transaction: None,
            queue: VecDeque::new(),
            candidates: Candidates::default(),
            removals: 0,
            additions: 0,
            pending_bytes: 0,
            warned: false,
        }
    }

    #[inline]
    pub fn index(&self) -> &hidx::Index {
        &self.index
    }

    #[inline]
    pub fn may_write(&self) -> bool {
        let open = self.transaction.as_ref();
        open.is_none_or(|open| open.thread == thread::current().id())
    }

    #[inline]
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> PyResult<()> {
        let before = self.index.len();
        self.index.insert(key, value).or_raise()?;
        self.pending_bytes += key.len() + value.len() + RECORD_OVERHEAD;
        if self.index.len() > before {
            self.additions += 1;
            self.candidates.add(key, before);
        }
        Ok(())
    }

    pub fn remove(&mut self, key: &[u8]) -> PyResult<bool> {
        let removed = self.index.remove(key).or_raise()?;
        if removed {
            self.pending_bytes += key.len() + RECORD_OVERHEAD;
            self.removals += 1;
        }
        Ok(removed)
    }

    pub fn pop(&mut self, key: &[u8]) -> PyResult<Option<Vec<u8>>> {
        let value = self.index.get(key).or_raise()?.map(Vec::from);
        self.remove(key)?;
        Ok(value)
    }

    /// The key for `popitem`.
    pub fn next_key(&mut self) -> PyResult<Vec<u8>> {
        let key = self.candidates.first(&self.index).or_raise()?;
        key.ok_or_else(|| PyKeyError::new_err("the index is empty"))
    }

    /// Within a transaction, this is put off until its end.
    pub fn save(&mut self, save: Save) -> PyResult<()> {
        if let Some(open) = &mut self.transaction {
            open.put_off = open.put_off.max(Some(save));
            return Ok(());
        }
        match save {
            Save::Commit => interrupt::hurried(|| self.index.commit()),
            Save::Maintain => self.index.maintain(),
            Save::Compact => self.index.compact(),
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
        self.removals += 1;
        self.additions += 1;
        self.pending_bytes = 0;
        self.candidates.doubt();
        self.index.rollback().or_raise()
    }

    /// The failure of a rebuild or checkpoint, unless the one before it failed too.
    pub fn new_warning(&mut self) -> Option<String> {
        let error = self.index.maintenance_error();
        let warned = std::mem::replace(&mut self.warned, error.is_some());
        error.filter(|_| !warned).map(ToString::to_string)
    }

    pub fn join_queue(&mut self) {
        self.queue.push_back(thread::current().id());
    }

    pub fn leave_queue(&mut self) {
        let me = thread::current().id();
        if let Some(place) = self.queue.iter().rposition(|&thread| thread == me) {
            self.queue.remove(place);
        }
    }

    pub fn may_begin(&self) -> bool {
        let me = thread::current().id();
        match &self.transaction {
            Some(open) => open.thread == me,
            None => self.queue.front().is_none_or(|&first| first == me),
        }
    }

    /// `owner` is Python's number for this thread.
    pub fn begin(&mut self, block: u64, owner: u64) -> PyResult<()> {
        let thread = thread::current().id();
        if let Some(open) = &mut self.transaction {
            open.blocks.push((block, thread));
            return Ok(());
        }
        self.save(Save::Commit)?;
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let transaction = NEXT.fetch_add(1, Relaxed);
        self.transaction = Some(Open {
            thread,
            blocker: Blocker { transaction, owner },
            blocks: vec![(block, thread)],
            put_off: None,
            failure: None,
        });
        Ok(())
    }

    /// Any thread may end a block: a generator is not always closed where it ran.
    pub fn end(&mut self, block: u64, succeeded: bool) -> PyResult<()> {
        let never_began = || Error::new_err("this transaction has not begun");
        let open = self.transaction.as_mut().ok_or_else(never_began)?;
        let place = open.blocks.iter().rposition(|other| other.0 == block);
        let place = place.ok_or_else(never_began)?;
        let (_, thread) = open.blocks.remove(place);
        let later = &open.blocks[place..];
        if later.iter().any(|other| other.1 == thread) {
            open.failure = Some("it overlaps another of this thread, as in two coroutines");
        } else if place == 0 && !later.is_empty() {
            open.failure = Some("it ended before that of a thread which it had been waiting for");
        } else if !succeeded {
            open.failure = Some("a transaction within it failed");
        }
        let verdict = open.failure.map_or(Ok(()), |why| {
            Err(Error::new_err(format!(
                "the transaction is rolled back: {why}"
            )))
        });
        if !open.blocks.is_empty() {
            return verdict;
        }
        let save = open.put_off.unwrap_or(Save::Commit);
        self.transaction = None;
        verdict.and_then(|()| self.save(save)).inspect_err(|_| {
            // It fails only if the handle is poisoned, which the next write reports.
            let _ = self.rollback();
        })
    }

    /// Commits what is pending, unless that is a part of a transaction.
    pub fn close(mut self) -> hidx::Result<()> {
        if self.transaction.is_some() {
            self.index.rollback()?;
        }
        self.index.close()
    }
}

impl Writer for Session {
    fn abandon(self) -> hidx::Result<()> {
        self.close()
    }

    fn blocker(&self) -> Option<Blocker> {
        let open = self.transaction.as_ref().filter(|_| !self.may_write());
        open.map(|open| open.blocker)
    }
}
