//! The order in which those who wait for a file's lock get it.
//!
//! Whoever has waited for a while takes a *ticket*: a range of time, from the start of its wait to
//! a little past the present. All give way to an earlier ticket that has not run out. So a process
//! that is killed leaves nothing, and one that is stopped is soon passed.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use super::system::{self, Bell};

/// For so many microseconds a process that sleeps may be passed by one that runs. Each change of
/// process costs a wake-up, and a replay of the other's commits.
const PASSING: u64 = 2000;
/// The same if it has only just had a turn itself.
const PASSING_THE_BUSY: u64 = 4 * PASSING;
/// How far a ticket reaches past its holder's last sign of life.
const LEASE: u64 = 100_000;
const LONGEST_PAUSE: u64 = 10_000;

/// In microseconds. A clock that is set upsets only the order of the waits that are under way.
fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_micros() as u64
        % (1 << 60)
}

/// What one open file knows of the queue.
#[derive(Default)]
pub(super) struct Queue {
    bell: Bell,
    /// Whether nobody had a ticket at the last look, and when that was.
    was_empty: AtomicBool,
    looked: AtomicU64,
}

/// The open file that has the lock, and one that may be mapped.
pub(super) type Files<'a> = [&'a fs::File; 2];

impl Queue {
    /// If so, the lock may be tried at once. That passes a ticket at most once.
    pub fn seemed_empty(&self) -> bool {
        self.was_empty.load(Relaxed)
    }

    pub fn has_waiters(&self, [key, _]: Files<'_>) -> bool {
        system::ticket_at(key, now()).is_some()
    }

    /// Wakes the first who waits, now that the lock is free.
    pub fn call_next(&self, [key, file]: Files<'_>) {
        let now = now();
        if !self.seemed_empty() || now.abs_diff(self.looked.load(Relaxed)) > PASSING / 16 {
            let first = system::ticket_at(key, now);
            self.was_empty.store(first.is_none(), Relaxed);
            self.looked.store(now, Relaxed);
            first.inspect(|ticket| self.bell.ring(file, ticket.start));
        }
    }

    pub fn join<'a>(&'a self, files: Files<'a>, waited: Duration) -> Place<'a> {
        let is_busy = now().abs_diff(self.looked.load(Relaxed)) < PASSING / 8;
        Place {
            queue: self,
            files,
            since: now().saturating_sub(waited.as_micros() as u64),
            passing: if is_busy { PASSING_THE_BUSY } else { PASSING },
            renewed: None,
            was_rung: false,
        }
    }
}

pub(super) struct Place<'a> {
    queue: &'a Queue,
    files: Files<'a>,
    since: u64,
    passing: u64,
    /// When its ticket was last extended, if it has one.
    renewed: Option<u64>,
    was_rung: bool,
}

impl Place<'_> {
    pub fn is_first(&self) -> bool {
        let [key, file] = self.files;
        let earlier = match system::ticket_at(key, self.since.saturating_sub(1)) {
            // One that has run out may hide others.
            Some(ticket) if ticket.end <= now() => system::ticket_at(key, now()),
            found => found,
        };
        let earlier = earlier.filter(|ticket| ticket.start < self.since);
        // It may have missed its call. Passing a ring on could go round in circles.
        if let Some(ticket) = earlier.as_ref().filter(|_| !self.was_rung) {
            self.queue.bell.ring(file, ticket.start);
        }
        earlier.is_none()
    }

    pub fn sleep(&mut self) {
        let ([key, file], now) = (self.files, now());
        self.since = self.since.min(now);
        let waited = now - self.since;
        if waited >= self.passing && self.renewed.is_none_or(|it| it.abs_diff(now) > LEASE / 4) {
            system::extend_ticket(key, self.since..now + LEASE);
            self.renewed = Some(now);
        }
        let pause = match self.passing.checked_sub(waited + 1) {
            Some(left) => (2 * waited).min(left).clamp(50, PASSING / 2),
            None => (waited / 2).min(LONGEST_PAUSE),
        };
        self.was_rung = (self.queue.bell).sleep(file, self.since, Duration::from_micros(pause));
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if self.renewed.is_some() {
            system::return_ticket(self.files[0]);
        }
    }
}
