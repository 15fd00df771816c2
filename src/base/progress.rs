//! Reports from long jobs, and cancelling them.

use std::sync::Arc;
use std::time::Duration;

use super::error::{Error, Result};
use super::hash::Seed;
use super::pool::TICK;

/// How far a long job has come; see [`Options::progress`](crate::Options::progress).
///
/// The unit depends on the phase, so show `done` as a share of `total`. Reports come on the
/// thread that called the job, and the last one of a phase has `done == total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done.
    pub phase: Phase,
    /// The work done in this phase.
    pub done: u64,
    /// All the work of this phase.
    pub total: u64,
}

/// A part of a long job. It displays as a word for a progress bar.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Phase {
    /// Copying records into a new file.
    Copy,
    /// Dropping duplicate keys, or bringing their values together.
    Deduplicate,
    /// Building a perfect hash table.
    Build,
    /// Reading and checking a file.
    Check,
    /// Training a dictionary and coding values against it.
    Compress,
    /// Downloading from a store, or uploading to one.
    Transfer,
    /// Waiting for another writer's lock. There is one report once that has lasted a while, and one
    /// as it ends.
    Wait,
}

words!(Phase: Copy "copying", Deduplicate "deduplicating", Build "building",
    Check "checking", Compress "compressing", Transfer "transferring", Wait "waiting");

/// About this `time`, so that rivals do not come back together.
pub fn jittered(time: Duration) -> Duration {
    time.mul_f64(0.75 + (Seed::random().0 % 512) as f64 / 1024.0)
}

/// The user's callbacks, if any. Each call that asks them fails with [`Error::Cancelled`] if the
/// job is to stop.
#[derive(Clone, Default)]
pub struct Watcher {
    pub progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    pub cancel: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
}

/// The methods `progress` and `cancel_if`, for options that keep their [`Watcher`] in this field.
macro_rules! callbacks {
    ($($field:ident).+, $when:literal, $what:literal) => {
        #[doc = concat!("Calls `callback` now and then ", $when, ".")]
        pub fn progress(
            mut self,
            callback: impl Fn($crate::Progress) + Send + Sync + 'static,
        ) -> Self {
            self.$($field).+.progress = Some(std::sync::Arc::new(callback));
            self
        }

        #[doc = concat!("Lets `callback` stop ", $what, ".")]
        ///
        /// It is asked often, on the calling thread. Once it says true, the call fails with
        /// [`Cancelled`](crate::Error::Cancelled).
        pub fn cancel_if(mut self, callback: impl Fn() -> bool + Send + Sync + 'static) -> Self {
            self.$($field).+.cancel = Some(std::sync::Arc::new(callback));
            self
        }
    };
}
pub(crate) use callbacks;

impl Watcher {
    /// With the callbacks of `other` where it has none.
    pub fn or(&self, other: &Self) -> Self {
        Self {
            progress: self.progress.clone().or(other.progress.clone()),
            cancel: self.cancel.clone().or(other.cancel.clone()),
        }
    }

    /// Waits for about this `time`.
    pub fn pause(&self, time: Duration) -> Result<()> {
        let mut left = jittered(time);
        while !left.is_zero() {
            self.check()?;
            std::thread::sleep(left.min(TICK));
            left = left.saturating_sub(TICK);
        }
        Ok(())
    }

    /// For the parts of a job that reports its progress as a whole.
    pub fn quiet(&self) -> Self {
        Self {
            progress: None,
            cancel: self.cancel.clone(),
        }
    }

    pub fn check(&self) -> Result<()> {
        match &self.cancel {
            Some(cancel) if cancel() => Err(Error::Cancelled),
            _ => Ok(()),
        }
    }

    /// Reports where the job cannot stop.
    pub fn notify(&self, phase: Phase, done: u64, total: u64) {
        if let Some(callback) = &self.progress {
            let done = done.min(total);
            callback(Progress { phase, done, total });
        }
    }

    pub fn report(&self, phase: Phase, done: u64, total: u64) -> Result<()> {
        self.notify(phase, done, total);
        self.check()
    }

    /// For loops over records, called with the number of each: asks only now and then.
    #[inline]
    pub fn tick(&self, n: u64, phase: Phase, done: u64, total: u64) -> Result<()> {
        match n.trailing_zeros() {
            16.. => self.report(phase, done, total),
            10.. => self.check(),
            _ => Ok(()),
        }
    }

    /// The same where progress is counted in records. It reports the end too.
    #[inline]
    pub fn count(&self, phase: Phase, done: u64, total: u64) -> Result<()> {
        self.tick(if done == total { 0 } else { done }, phase, done, total)
    }
}

debug!(Watcher, |it| progress: it.progress.is_some(), cancel: it.cancel.is_some());

// The callbacks are only ever called, so a panic cannot leave them in a state that we rely on.
impl std::panic::UnwindSafe for Watcher {}
impl std::panic::RefUnwindSafe for Watcher {}
