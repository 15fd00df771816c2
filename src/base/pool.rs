//! The one pool: work that is spread over threads, and comes back in order.
//!
//! Its threads are gone when a call returns. A lasting pool would not survive `fork`.

use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::Duration;

/// How often a thread that waits asks whether it should stop.
pub const TICK: Duration = Duration::from_millis(20);

/// The number of `threads`, where 0 stands for one a core.
pub fn cores(threads: usize) -> usize {
    match threads {
        0 => thread::available_parallelism().map_or(1, usize::from),
        threads => threads,
    }
}

/// [`run`] for work on the processor. About two jobs for each worker are under way, and the only
/// worker is this thread.
pub fn in_order<Job: Send, Outcome: Send, E>(
    workers: usize,
    jobs: impl Iterator<Item = Job> + Send,
    work: impl Fn(Job) -> Outcome + Sync,
    mut take: impl FnMut(Outcome) -> Result<bool, E>,
) -> Result<bool, E> {
    let take = |outcome: Option<_>| outcome.map_or(Ok(true), &mut take);
    let threads = if workers > 1 { workers } else { 0 };
    run(threads, (2 * workers).saturating_sub(2), jobs, &work, take)
}

/// Gives `take` the outcome of each job, in order and on this thread, until it says false. While it
/// waits, it gets `None` at each [`TICK`]. Returns whether it took them all.
///
/// Each of the `threads` has a clone of `work` and draws its own jobs, until so many are `ahead`
/// of the one that is awaited. With no thread to be had, this one does it all.
pub fn run<Job: Send, Outcome: Send, E>(
    threads: usize,
    ahead: usize,
    jobs: impl Iterator<Item = Job> + Send,
    mut work: impl FnMut(Job) -> Outcome + Clone + Send,
    mut take: impl FnMut(Option<Outcome>) -> Result<bool, E>,
) -> Result<bool, E> {
    let (announce, order) = sync_channel(ahead);
    let queue = Mutex::new(Some(jobs));
    let lock = || queue.lock().unwrap_or_else(PoisonError::into_inner);
    let serve = {
        let mut work = work.clone();
        move || loop {
            let (deliver, outcome) = sync_channel(1);
            let mut queue = lock();
            let job = queue.as_mut().and_then(Iterator::next);
            let Some(job) = job.filter(|_| announce.send(outcome).is_ok()) else {
                return *queue = None;
            };
            drop(queue);
            let _ = deliver.send(work(job));
        }
    };
    thread::scope(|scope| {
        let spawn = |serve| thread::Builder::new().spawn_scoped(scope, serve).ok();
        let started = Vec::from_iter(std::iter::repeat_n(serve, threads).map_while(spawn));
        if started.is_empty() {
            for job in lock().take().into_iter().flatten() {
                if !take(Some(work(job)))? {
                    return Ok(false);
                }
            }
        }
        let taken = collect(order, take);
        // A scope alone waits only for the closures, and a thread that is still ending holds a
        // lock that a forked child would inherit.
        for thread in started {
            (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
        taken
    })
}

fn collect<Outcome, E>(
    order: Receiver<Receiver<Outcome>>,
    mut take: impl FnMut(Option<Outcome>) -> Result<bool, E>,
) -> Result<bool, E> {
    for coming in order {
        loop {
            let outcome = match coming.recv_timeout(TICK) {
                // The worker has panicked, which is passed on.
                Err(RecvTimeoutError::Disconnected) => return Ok(false),
                outcome => outcome.ok(),
            };
            let has_come = outcome.is_some();
            if !take(outcome)? {
                return Ok(false);
            } else if has_come {
                break;
            }
        }
    }
    Ok(true)
}
