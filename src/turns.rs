//! Threads that take turns, in the order that they came, and none of which waits for ever.
//!
//! The model checker compiles this file with its own `sync`.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use super::sync::atomic::{AtomicU64, Ordering::Relaxed};
use super::sync::{Arc, Condvar, Mutex, MutexGuard};
use super::{Error, Result, this_thread};

/// How often a thread that waits asks whether to stop.
const LOOK: Duration = Duration::from_millis(20);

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
    /// A free turn belongs to the first of these threads.
    waiting: VecDeque<(u64, Arc<Condvar>)>,
}

impl Queue {
    fn call_next(&self) {
        if let Some((_, first)) = self.waiting.front().filter(|_| !self.is_taken) {
            first.notify_all();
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
    /// `Timeout`, `Cancelled`, and `InvalidInput` if this thread has the turn already.
    pub fn take(
        &self,
        path: &Path,
        limit: Duration,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<()> {
        if self.is_mine() {
            return Err(Error::invalid(
                "this thread has a transaction open on the index, which the call would wait for; \
                 write through the transaction, or end it first",
            ));
        }
        let (me, mut start) = (this_thread(), None);
        let mut queue = lock(&self.queue);
        while queue.is_taken || queue.waiting.front().is_some_and(|first| first.0 != me) {
            let start = *start.get_or_insert_with(Instant::now);
            let left = limit.saturating_sub(start.elapsed());
            let mut refusal = (left.is_zero()).then(|| {
                Error::timeout(path, "another thread's transaction or write to end", limit)
            });
            if refusal.is_none() {
                // A signal handler that `is_cancelled` runs may come here too, and take the place.
                let place = queue.waiting.iter().find(|it| it.0 == me).cloned();
                let (_, called) = place.unwrap_or_else(|| {
                    let place = (me, Arc::new(Condvar::new()));
                    queue.waiting.push_back(place.clone());
                    place
                });
                let woken = called.wait_timeout(queue, left.min(LOOK));
                let (guard, wait) = woken.unwrap_or_else(PoisonError::into_inner);
                queue = guard;
                if wait.timed_out() {
                    drop(queue);
                    refusal = is_cancelled().then_some(Error::Cancelled);
                    queue = lock(&self.queue);
                }
            }
            if let Some(refusal) = refusal {
                queue.waiting.retain(|it| it.0 != me);
                queue.call_next();
                return Err(refusal);
            }
        }
        queue.waiting.pop_front();
        queue.is_taken = true;
        self.holder.store(me, Relaxed);
        Ok(())
    }

    /// Ends the turn. Any thread may do that for the one that took it.
    pub fn release(&self) {
        let mut queue = lock(&self.queue);
        self.holder.store(0, Relaxed);
        queue.is_taken = false;
        let first = queue.waiting.front().map(|it| it.1.clone());
        drop(queue);
        first.inspect(|first| first.notify_all());
    }
}
