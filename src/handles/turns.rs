//! Threads that take turns, in the order that they came, and none of which waits for ever.
//!
//! The model checker compiles this file with its own `sync` and clock.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::PoisonError;
use std::time::Duration;

use super::sync::atomic::{AtomicU64, Ordering::Relaxed};
use super::sync::{Arc, Condvar, Mutex, MutexGuard};
use super::{Error, Instant, Result, this_thread};

/// How often a thread that waits asks whether to stop.
const LOOK: Duration = Duration::from_millis(20);
/// For so long a thread that sleeps may be passed by one that runs, which saves waking it.
const PASSING: Duration = Duration::from_millis(2);

/// The right to write to one index. This is for the Python package too, and outside the API promise.
#[derive(Default)]
pub struct Turns {
    /// The thread that has taken the turn, or 0.
    holder: AtomicU64,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    is_taken: bool,
    waiting: VecDeque<Arc<Waiter>>,
}

struct Waiter {
    thread: u64,
    since: Instant,
    called: Condvar,
}

impl Queue {
    fn is_free_for(&self, thread: u64) -> bool {
        let gives_way = |it: &Arc<Waiter>| it.thread == thread || it.since.elapsed() < PASSING;
        !self.is_taken && self.waiting.front().is_none_or(gives_way)
    }

    fn call_next(&self) {
        if let Some(first) = self.waiting.front().filter(|_| !self.is_taken) {
            first.called.notify_one();
        }
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Turns {
    /// Whether this thread has taken the turn.
    #[inline]
    pub fn is_mine(&self) -> bool {
        let holder = self.holder.load(Relaxed);
        holder != 0 && holder == this_thread()
    }

    /// How many threads wait.
    pub fn waiting(&self) -> usize {
        lock(&self.queue).waiting.len()
    }

    /// Waits for the turn at the index at `path`. `is_cancelled` must not panic.
    ///
    /// # Errors
    /// `Timeout` or `Cancelled`.
    pub fn take(
        &self,
        path: &Path,
        limit: Duration,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<()> {
        let (me, mut queue) = (this_thread(), lock(&self.queue));
        if !queue.is_free_for(me) {
            let waiter = Arc::new(Waiter {
                thread: me,
                since: Instant::now(),
                called: Condvar::new(),
            });
            let outcome;
            (queue, outcome) = self.wait(queue, &waiter, path, limit, is_cancelled);
            queue.waiting.retain(|it| it.thread != me);
            outcome.inspect_err(|_| queue.call_next())?;
        }
        queue.is_taken = true;
        self.holder.store(me, Relaxed);
        Ok(())
    }

    fn wait<'a>(
        &'a self,
        mut queue: MutexGuard<'a, Queue>,
        me: &Arc<Waiter>,
        path: &Path,
        limit: Duration,
        is_cancelled: impl Fn() -> bool,
    ) -> (MutexGuard<'a, Queue>, Result<()>) {
        queue.waiting.push_back(me.clone());
        while !queue.is_free_for(me.thread) {
            let left = limit.saturating_sub(me.since.elapsed());
            if left.is_zero() {
                let what = "another thread's transaction or write to end";
                return (queue, Err(Error::timeout(path, what, limit)));
            }
            let woken = me.called.wait_timeout(queue, left.min(LOOK));
            let (guard, wait) = woken.unwrap_or_else(PoisonError::into_inner);
            queue = guard;
            if wait.timed_out() {
                drop(queue);
                let is_cancelled = is_cancelled();
                queue = lock(&self.queue);
                if is_cancelled {
                    return (queue, Err(Error::Cancelled));
                }
                // A signal handler that it ran may have had a turn, and so ended this thread's wait.
                if !queue.waiting.iter().any(|it| Arc::ptr_eq(it, me)) {
                    queue.waiting.push_back(me.clone());
                }
            }
        }
        (queue, Ok(()))
    }

    /// Takes the turn if nobody has it, whoever waits.
    pub fn try_take(&self) -> bool {
        !std::mem::replace(&mut lock(&self.queue).is_taken, true)
    }

    /// Keeps the turn taken, but by no thread.
    pub fn disown(&self) {
        self.holder.store(0, Relaxed);
    }

    /// Ends the turn. Any thread may do that for the one that took it.
    pub fn release(&self) {
        let mut queue = lock(&self.queue);
        self.holder.store(0, Relaxed);
        queue.is_taken = false;
        let first = queue.waiting.front().cloned();
        drop(queue);
        first.inspect(|first| first.called.notify_one());
    }
}
