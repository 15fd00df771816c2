//! Work that is shared among threads, and whose results come out in order and on demand.

use std::collections::VecDeque;

use crate::base::pool::in_order;

/// Each thread gets about this many tasks at a time. That bounds the results in waiting, and
/// how long a caller has to wait for the next.
pub const TASKS_A_THREAD: usize = 4;

pub enum Step<T, R> {
    Task(T),
    Result(R),
}

pub struct Waves<T, R> {
    steps: VecDeque<Step<T, R>>,
    threads: usize,
    /// The results among the steps.
    waiting: usize,
}

impl<T: Send, R: Send> Waves<T, R> {
    pub fn new(tasks: Vec<T>, threads: usize) -> Self {
        Self {
            steps: tasks.into_iter().map(Step::Task).collect(),
            threads,
            waiting: 0,
        }
    }

    pub fn clear(&mut self) {
        self.steps.clear();
        self.waiting = 0;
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
                Step::Result(result) => {
                    self.waiting -= 1;
                    return Some(result);
                }
                task => self.steps.push_front(task),
            }
            if let Some(result) = stop() {
                return Some(result);
            }
            // Results that wait behind a task that keeps splitting count too.
            let window = self.threads.saturating_mul(TASKS_A_THREAD);
            let (mut room, mut wave) = (window.saturating_sub(self.waiting).max(1), Vec::new());
            while room > 0
                && let Some(step) = self.steps.pop_front()
            {
                match step {
                    Step::Task(_) => room -= 1,
                    Step::Result(_) => self.waiting -= 1,
                }
                wave.push(step);
            }
            let workers = wave.iter().filter(|it| matches!(it, Step::Task(_))).count();
            let advance = |step| match step {
                Step::Task(task) => work(task),
                result => vec![result],
            };
            let (mut done, steps) = (Vec::new(), wave.into_iter());
            let _ = in_order(workers.min(self.threads), steps, advance, |steps| {
                done.extend(steps);
                Ok::<_, ()>(true)
            });
            for step in done.into_iter().rev() {
                self.waiting += usize::from(matches!(step, Step::Result(_)));
                self.steps.push_front(step);
            }
        }
    }
}
