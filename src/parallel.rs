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
    let (mut lanes, mut servers) = (Vec::new(), Vec::new());
    for _ in 0..if workers > 1 { workers } else { 0 } {
        let ((to, inbox), (outbox, from)) = (channel(), channel());
        servers.push(move || _ = inbox.iter().all(|job| outbox.send(work(job)).is_ok()));
        lanes.push((to, from));
    }
    with_threads(servers, |started| {
        let lanes = Vec::from_iter(lanes.into_iter().take(started));
        let (mut jobs, mut turns, mut busy) = (jobs.fuse(), lanes.iter().cycle(), VecDeque::new());
        loop {
            while busy.len() < 2 * lanes.len()
                && let (Some(job), Some((to, from))) = (jobs.next(), turns.next())
            {
                let _ = to.send(job);
                busy.push_back(from);
            }
            let outcome = match busy.pop_front() {
                // This fails only if the worker panicked, which is passed on.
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

/// Runs `main` beside as many of the `helpers` as there are threads for, and tells it how many.
///
/// The threads are gone when this returns. A scope alone waits only for their closures, and a
/// thread that is still ending holds a lock that a forked child would inherit.
pub fn with_threads<T>(
    helpers: impl IntoIterator<Item: FnOnce() + Send>,
    main: impl FnOnce(usize) -> T,
) -> T {
    thread::scope(|scope| {
        let spawn = |helper| thread::Builder::new().spawn_scoped(scope, helper).ok();
        let threads = Vec::from_iter(helpers.into_iter().map_while(spawn));
        let outcome = main(threads.len());
        for thread in threads {
            (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
        outcome
    })
}
