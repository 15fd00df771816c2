//! All waiting for a store: retries, the time limit, cancelling, and requests side by side.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use super::client::TRANSIENT;
use crate::base::error::Error;
use crate::base::pool;
pub use crate::base::pool::TICK;
use crate::base::progress::jittered;
use crate::base::progress::{Phase, Watcher};

/// Before the first retry. Each further pause is four times as long.
const FIRST_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub struct Patience {
    /// For one request with its retries, counted from its last sign of life.
    pub limit: Duration,
    pub retries: u32,
}

/// One call of the user's. Once a part of it fails, all its waits end.
pub struct Call {
    patience: Patience,
    watcher: Watcher,
    /// Only this thread runs the user's callbacks.
    caller: ThreadId,
    is_stopped: AtomicBool,
    done: AtomicU64,
    total: AtomicU64,
}

impl Call {
    pub fn new(patience: Patience, watcher: Watcher) -> Self {
        Self {
            patience,
            watcher,
            caller: thread::current().id(),
            is_stopped: false.into(),
            done: 0.into(),
            total: 0.into(),
        }
    }

    /// For tidying up after a failure, when the user may be waiting for Ctrl-C to work.
    pub fn aftermath() -> Self {
        let (limit, retries) = (Duration::from_secs(2), 0);
        Self::new(Patience { limit, retries }, Watcher::default())
    }

    /// Counts bytes that are to be moved.
    pub fn expect(&self, bytes: u64) {
        self.total.fetch_add(bytes, Relaxed);
        let _ = self.check::<Error>();
    }

    pub fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Relaxed);
    }

    pub fn check<E: Failure>(&self) -> Result<(), E> {
        if thread::current().id() == self.caller {
            if let total @ 1.. = self.total.load(Relaxed) {
                (self.watcher).notify(Phase::Transfer, self.done.load(Relaxed), total);
            }
            self.is_stopped
                .fetch_or(self.watcher.check().is_err(), Relaxed);
        }
        match self.is_stopped.load(Relaxed) {
            true => Err(E::stop()),
            false => Ok(()),
        }
    }

    pub fn pause<E: Failure>(&self, time: Duration) -> Result<(), E> {
        let start = Instant::now();
        while let Some(left) = time.checked_sub(start.elapsed()) {
            self.check()?;
            thread::sleep(left.min(TICK));
        }
        Ok(())
    }

    /// Makes a request, and again while its failure may pass. This is the only retry policy.
    pub fn retry<R>(&self, mut request: impl FnMut(&Attempt) -> io::Result<R>) -> io::Result<R> {
        let attempt = Attempt {
            call: self,
            start: Instant::now(),
            alive_at: 0.into(),
        };
        let (mut pause, mut left) = (FIRST_PAUSE, self.patience.retries);
        loop {
            self.check::<io::Error>()?;
            match request(&attempt) {
                Err(error) if error.kind() == TRANSIENT => {
                    if left == 0 || attempt.silence() + pause > self.patience.limit {
                        return Err(unreachable(error));
                    }
                }
                outcome => return outcome,
            }
            self.pause::<io::Error>(jittered(pause))?;
            (pause, left) = (pause.saturating_mul(4), left - 1);
        }
    }

    /// Does `job` for each item, `width` at a time, and gives the results in order.
    pub fn each<T: Sync, R: Send, E: Failure>(
        &self,
        items: &[T],
        width: usize,
        job: impl Fn(&T) -> Result<R, E> + Sync,
    ) -> Result<Vec<R>, E> {
        match width.min(items.len()) {
            0 | 1 => items.iter().map(job).collect(),
            width => self.on_threads(items, width, job),
        }
    }

    /// [`each`](Self::each) on other threads than this one, if any can be had. None outlives it.
    pub fn on_threads<T: Sync, R: Send, E: Failure>(
        &self,
        items: &[T],
        width: usize,
        job: impl Fn(&T) -> Result<R, E> + Sync,
    ) -> Result<Vec<R>, E> {
        let work = |item| {
            let outcome = self.check().and_then(|()| job(item));
            self.is_stopped.fetch_or(outcome.is_err(), Relaxed);
            outcome
        };
        let (mut outcomes, mut asked) = (Vec::with_capacity(items.len()), Instant::now());
        pool::run(width, items.len(), items.iter(), work, |outcome| {
            outcomes.extend(outcome);
            if asked.elapsed() >= TICK {
                let _ = self.check::<E>();
                asked = Instant::now();
            }
            Ok(true)
        })?;
        // A cause goes before the stops that followed from it.
        outcomes.sort_by_key(|it| it.as_ref().is_err_and(E::is_stop));
        let results = outcomes.into_iter().collect::<Result<_, E>>()?;
        self.check().map(|()| results)
    }
}

fn unreachable(cause: impl std::fmt::Display) -> io::Error {
    let message = format!("the store is unreachable or failing ({cause})");
    io::Error::new(ErrorKind::HostUnreachable, message)
}

/// A request under way.
pub struct Attempt<'a> {
    pub(super) call: &'a Call,
    start: Instant,
    /// In milliseconds from the start.
    alive_at: AtomicU64,
}

impl Attempt<'_> {
    /// Fails if the wait should end.
    pub fn check(&self) -> io::Result<()> {
        self.call.check::<io::Error>()?;
        let limit = self.call.patience.limit;
        match self.silence() > limit {
            true => Err(unreachable(format!("no answer for {limit:?}"))),
            false => Ok(()),
        }
    }

    /// Notes that bytes are moving, which starts the time limit anew.
    pub fn alive(&self) {
        self.allow(0);
    }

    /// Starts the time limit anew, and adds so many more, for a request that shows no progress.
    pub fn allow(&self, limits: u32) {
        let more = self.call.patience.limit.saturating_mul(limits);
        let at = self.start.elapsed().saturating_add(more).as_millis();
        (self.alive_at).store(at.try_into().unwrap_or(u64::MAX), Relaxed);
    }

    fn silence(&self) -> Duration {
        let alive_at = Duration::from_millis(self.alive_at.load(Relaxed));
        self.start.elapsed().saturating_sub(alive_at)
    }
}

/// An error that can say that its call was stopped.
pub trait Failure: Send {
    fn stop() -> Self;
    fn is_stop(&self) -> bool;
}

impl Failure for io::Error {
    fn stop() -> Self {
        ErrorKind::Interrupted.into()
    }

    fn is_stop(&self) -> bool {
        self.kind() == ErrorKind::Interrupted
    }
}

impl Failure for Error {
    fn stop() -> Self {
        Self::Cancelled
    }

    fn is_stop(&self) -> bool {
        matches!(self, Self::Cancelled)
    }
}
