//! Group commit. Threads make their changes in turn, and the one that finds nobody behind it
//! commits for all of them. A thread has one change in a group, so no group grows for ever.
//!
//! The model checker compiles this file with its own `sync`.

use std::sync::PoisonError;

use super::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use super::sync::{Arc, Condvar, Mutex, MutexGuard};

/// What the threads change.
pub trait Commit {
    type Outcome: Clone;

    /// How often a thread gives up its core, so that more may join its commit.
    const PATIENCE: u32;

    /// Settles all changes since the last call. It must not panic.
    fn commit(&mut self) -> Self::Outcome;
}

pub struct Turns<T: Commit> {
    /// The threads that have a change to make, and have not made it.
    coming: AtomicUsize,
    state: Mutex<State<T>>,
}

struct State<T: Commit> {
    target: T,
    /// Where those wait who have made their change, if any do.
    group: Option<Arc<Group<T::Outcome>>>,
    /// The last group, which each of its threads holds until it has woken.
    waking: Option<Arc<Group<T::Outcome>>>,
}

struct Group<O> {
    outcome: Mutex<Option<O>>,
    settled: Condvar,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<T: Commit> Turns<T> {
    pub fn new(target: T) -> Self {
        Self {
            coming: AtomicUsize::new(0),
            state: Mutex::new(State {
                target,
                group: None,
                waking: None,
            }),
        }
    }

    /// Makes a `change`, which must not panic, and waits for the commit that settles it.
    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> (R, T::Outcome) {
        self.coming.fetch_add(1, SeqCst);
        let mut state = lock(&self.state);
        let result = change(&mut state.target);
        // They are likely to come again. Without this, the first to wake would commit alone.
        for _ in 0..T::PATIENCE {
            state.waking.take_if(|group| Arc::strong_count(group) == 1);
            if state.waking.is_none() || self.coming.load(SeqCst) > 1 {
                break;
            }
            std::thread::yield_now();
        }
        if self.coming.fetch_sub(1, SeqCst) == 1 {
            let (outcome, group) = (state.target.commit(), state.group.take());
            state.waking.clone_from(&group);
            drop(state);
            group.inspect(|group| group.settle(outcome.clone()));
            return (result, outcome);
        }
        let new = || Group {
            outcome: Mutex::new(None),
            settled: Condvar::new(),
        };
        let group = state.group.get_or_insert_with(|| Arc::new(new())).clone();
        drop(state);
        (result, group.wait())
    }

    #[cfg(test)]
    #[allow(dead_code, reason = "the model checker does not ask")]
    pub fn coming(&self) -> usize {
        self.coming.load(SeqCst)
    }

    /// Does `work` with no change unsettled.
    pub fn alone<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let mut state = lock(&self.state);
        if let Some(group) = state.group.take() {
            group.settle(state.target.commit());
        }
        work(&mut state.target)
    }
}

impl<O: Clone> Group<O> {
    fn settle(&self, outcome: O) {
        *lock(&self.outcome) = Some(outcome);
        self.settled.notify_all();
    }

    fn wait(&self) -> O {
        let mut outcome = lock(&self.outcome);
        loop {
            match &*outcome {
                Some(outcome) => return outcome.clone(),
                None => {
                    outcome = (self.settled.wait(outcome)).unwrap_or_else(PoisonError::into_inner)
                }
            }
        }
    }
}
