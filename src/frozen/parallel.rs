//! Work that is spread over threads, and comes back in order.

use std::collections::VecDeque;
use std::sync::mpsc::channel;
use std::thread;

use crate::error::Result;

/// Gives `take` the outcome of each job, in order and on this thread, until it says false.
/// Returns whether it took them all. At most two jobs for each worker are under way.
pub fn in_order<Job: Send, Outcome: Send>(
    workers: usize,
    jobs: impl Iterator<Item = Job>,
    work: impl Fn(Job) -> Outcome + Sync,
    mut take: impl FnMut(Outcome) -> Result<bool>,
) -> Result<bool> {
    let work = &work;
    thread::scope(|scope| {
        let spawn = |_| {
            let ((to, inbox), (outbox, from)) = (channel(), channel());
            let serve = move || inbox.iter().all(|job| outbox.send(work(job)).is_ok());
            let spawned = thread::Builder::new().spawn_scoped(scope, serve);
            spawned.ok().map(|_| (to, from))
        };
        let threads = if workers > 1 { workers } else { 0 };
        let lanes: Vec<_> = (0..threads).filter_map(spawn).collect();
        let (mut jobs, mut turns, mut busy) = (jobs.fuse(), lanes.iter().cycle(), VecDeque::new());
        loop {
            while busy.len() < 2 * lanes.len()
                && let (Some(job), Some((to, from))) = (jobs.next(), turns.next())
            {
                let _ = to.send(job);
                busy.push_back(from);
            }
            let outcome = match busy.pop_front() {
                // This fails only if the worker panicked, which the scope passes on.
                Some(from) => from.recv().ok(),
                None => jobs.next().map(work),
            };
            let Some(outcome) = outcome else {
                return Ok(true);
            };
            if !take(outcome)? {
                return Ok(false);
            }
        }
    })
}
