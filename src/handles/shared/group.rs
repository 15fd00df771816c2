//! Group commit. Threads make their changes in turn, and the one that finds nobody behind it
//! commits for all of them. A thread has one change in a group, so no group grows for ever.
//!
//! A turn lasts as long as its user likes. So those who wait for their commit *hurry* it after a
//! while: they make it themselves, beside the open turn, which then catches up.
//!
//! The model checker compiles this file with its own `sync`.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::sync::PoisonError;
use std::time::Duration;

use super::sync::{Arc, Condvar, Mutex};
use super::{Result, Turns, lock};

/// How long a change waits for the turns that follow it.
const HURRY_AFTER: Duration = Duration::from_millis(5);

#[cfg(test)]
thread_local! {
    /// A test that counts commits turns this off.
    pub static HURRIES: std::cell::Cell<bool> = const { std::cell::Cell::new(true) };
}

/// What the threads change. None of these calls may panic.
pub trait Commit {
    type Outcome: Clone;
    /// What a hurried commit leaves for [`catch_up`](Self::catch_up).
    type Hurried;

    /// How often a thread gives up its core, so that more may join its commit.
    const PATIENCE: u32;

    fn has_pending(&self) -> bool;
    /// Makes what is pending the group's, and so safe from the next turn.
    fn keep(&mut self);
    /// Settles all that is pending.
    fn commit(&mut self) -> Self::Outcome;
    /// Settles what was kept.
    fn hurry(&self) -> (Self::Outcome, Self::Hurried);
    fn catch_up(&mut self, hurried: Self::Hurried);
    /// Lets other processes in, as no turn is open and nothing is pending.
    fn rest(&mut self);
}

pub struct Groups<T: Commit> {
    pub turns: Turns,
    state: Mutex<State<T>>,
}

struct State<T: Commit> {
    /// `None` while it is being changed. Only the turn has another reference.
    target: Option<Arc<T>>,
    hurried: Option<T::Hurried>,
    /// Where those wait who have made their change, if any do.
    group: Option<Arc<Group<T::Outcome>>>,
    /// The last group, which each of its threads holds until it has woken.
    waking: Option<Arc<Group<T::Outcome>>>,
}

struct Group<O> {
    outcome: Mutex<Option<O>>,
    settled: Condvar,
}

/// It must be [ended](Self::end).
pub struct Turn<T: Commit> {
    pub groups: Arc<Groups<T>>,
    target: Arc<T>,
    was_hurried: bool,
}

impl<T: Commit> Groups<T> {
    pub fn new(target: T) -> Self {
        Self {
            turns: Turns::default(),
            state: Mutex::new(State {
                target: Some(Arc::new(target)),
                hurried: None,
                group: None,
                waking: None,
            }),
        }
    }

    /// Shows the target, unless it is being changed.
    pub fn look<R>(&self, read: impl FnOnce(Option<&T>) -> R) -> R {
        read(lock(&self.state).target.as_deref())
    }

    /// Commits for the group, unless the target is being changed.
    pub fn hurry(&self) {
        let state = &mut *lock(&self.state);
        if let Some(target) = &state.target
            && let Some(group) = state.group.take()
        {
            let (outcome, hurried) = target.hurry();
            state.hurried = Some(hurried);
            group.settle(outcome);
        }
    }
}

impl<T: Commit> Drop for Groups<T> {
    /// The target may commit as it is dropped, and no turn need have followed the last hurry.
    fn drop(&mut self) {
        let state = self.state.get_mut().unwrap_or_else(PoisonError::into_inner);
        let target = state.target.as_mut().and_then(Arc::get_mut);
        if let Some((target, hurried)) = target.zip(state.hurried.take()) {
            target.catch_up(hurried);
        }
    }
}

impl<T: Commit> Turn<T> {
    /// Waits for it. `is_cancelled` must not panic.
    pub fn take(
        groups: Arc<Groups<T>>,
        path: &Path,
        limit: Duration,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<Self> {
        groups.turns.take(path, limit, is_cancelled)?;
        Ok(Self::taken(groups))
    }

    fn taken(groups: Arc<Groups<T>>) -> Self {
        let target = lock(&groups.state).target.clone();
        Self {
            groups,
            target: target.expect("a turn puts it back before it ends"),
            was_hurried: false,
        }
    }

    #[inline]
    pub fn target(&self) -> &T {
        &self.target
    }

    /// Takes the target from the other threads.
    fn withdraw(&mut self) -> &mut T {
        let hurried = {
            let mut state = lock(&self.groups.state);
            state.target = None;
            state.hurried.take()
        };
        let target = Arc::get_mut(&mut self.target).expect("the state had the other reference");
        if let Some(hurried) = hurried {
            target.catch_up(hurried);
            self.was_hurried = true;
        }
        target
    }

    pub fn change<R>(&mut self, change: impl FnOnce(&mut T) -> R) -> R {
        let target = self.withdraw();
        let outcome = catch_unwind(AssertUnwindSafe(|| change(target)));
        lock(&self.groups.state).target = Some(self.target.clone());
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// Commits for the group. The turn must have changed nothing yet.
    pub fn settle(&mut self) {
        let groups = self.groups.clone();
        self.change(|target| {
            let group = lock(&groups.state).group.take();
            group.inspect(|group| group.settle(target.commit()));
        });
    }

    /// Lets the next thread in, and waits for the commit of all that is pending.
    pub fn end(mut self) -> T::Outcome {
        let groups = self.groups.clone();
        // They are likely to come again. Without this, the first to wake would commit alone.
        for _ in 0..T::PATIENCE * u32::from(self.target.has_pending()) {
            let mut state = lock(&groups.state);
            state.waking.take_if(|group| Arc::strong_count(group) == 1);
            if state.waking.is_none() || groups.turns.waiting() > 0 {
                break;
            }
            drop(state);
            std::thread::yield_now();
        }
        // A hurried commit does no maintenance, so a real one must follow.
        self.withdraw();
        let (was_hurried, target) = (self.was_hurried, self.withdraw());
        if target.has_pending() && !was_hurried && groups.turns.waiting() > 0 {
            target.keep();
            let new = || Group {
                outcome: Mutex::new(None),
                settled: Condvar::new(),
            };
            let mut state = lock(&groups.state);
            state.target = Some(self.target);
            let group = state.group.get_or_insert_with(|| Arc::new(new())).clone();
            drop(state);
            groups.turns.release();
            let outcome = group.wait(|| groups.hurry());
            // The thread that was to follow may have given up, and left nobody to rest.
            let was_hurried = lock(&groups.state).hurried.is_some();
            if was_hurried && groups.turns.try_take() {
                Self::taken(groups).end();
            }
            return outcome;
        }
        let outcome = target.commit();
        target.rest();
        let mut state = lock(&groups.state);
        let group = state.group.take();
        (state.target, state.waking) = (Some(self.target), group.clone());
        drop(state);
        groups.turns.release();
        group.inspect(|group| group.settle(outcome.clone()));
        outcome
    }
}

impl<O: Clone> Group<O> {
    fn settle(&self, outcome: O) {
        *lock(&self.outcome) = Some(outcome);
        self.settled.notify_all();
    }

    fn wait(&self, hurry: impl Fn()) -> O {
        loop {
            let mut outcome = lock(&self.outcome);
            if outcome.is_none() {
                let woken = self.settled.wait_timeout(outcome, HURRY_AFTER);
                outcome = woken.unwrap_or_else(PoisonError::into_inner).0;
            }
            match outcome.clone() {
                Some(outcome) => return outcome,
                None => drop(outcome),
            }
            #[cfg(test)]
            if !HURRIES.get() {
                continue;
            }
            hurry();
        }
    }
}
