//! Work that is shared among threads, and whose results come out in order and on demand.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::thread;

/// Each thread gets about this many tasks at a time. That bounds the results in waiting, and
/// how long a caller has to wait for the next.
const TASKS_A_THREAD: usize = 4;

pub enum Step<T, R> {
    Task(T),
    Result(R),
}

pub struct Waves<T, R> {
    steps: VecDeque<Step<T, R>>,
    threads: usize,
}

impl<T: Send, R: Send> Waves<T, R> {
    pub fn new(steps: Vec<Step<T, R>>, threads: usize) -> Self {
        let steps = steps.into();
        Self { steps, threads }
    }

    pub fn clear(&mut self) {
        self.steps.clear();
    }

    /// The next result, unless `stop` says so before a wave. `work` says what takes a task's
    /// place: results, or further tasks. No thread outlives the call.
    pub fn next(
        &mut self,
        work: impl Fn(T) -> Vec<Step<T, R>> + Sync,
        stop: impl Fn() -> Option<R>,
    ) -> Option<R> {
        loop {
            match self.steps.pop_front()? {
                Step::Result(result) => return Some(result),
                task => self.steps.push_front(task),
            }
            if let Some(result) = stop() {
                return Some(result);
            }
            let len = (self.steps.len()).min(self.threads.saturating_mul(TASKS_A_THREAD));
            let mut wave = Vec::from_iter(self.steps.drain(..len).map(|step| vec![step]));
            let open = wave
                .iter_mut()
                .filter(|it| matches!(it[..], [Step::Task(_)]));
            let open = Vec::from_iter(open);
            let helpers = open.len().min(self.threads) - 1;
            let open = Mutex::new(open.into_iter());
            let take = || open.lock().ok()?.next();
            let share = || {
                while let Some(place) = take() {
                    if let Some(Step::Task(task)) = place.pop() {
                        *place = work(task);
                    }
                }
            };
            thread::scope(|scope| {
                // With no thread to be had, this one does it all.
                (0..helpers).for_each(|_| _ = thread::Builder::new().spawn_scoped(scope, share));
                share();
            });
            for step in wave.into_iter().flatten().rev() {
                self.steps.push_front(step);
            }
        }
    }
}
