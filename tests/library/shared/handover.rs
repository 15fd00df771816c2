//! Every order in which three threads can meet in a group commit, by loom.

#[path = "../../../src/handles/shared/group.rs"]
mod group;
#[expect(dead_code, reason = "some of it is for Python")]
#[path = "../../../src/handles/turns.rs"]
mod turns;

use std::cell::Cell;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use group::{Commit, Groups};
use loom::sync;
use turns::{Turns, lock};

#[derive(Debug)]
pub enum Error {
    Cancelled,
}
type Result<T> = std::result::Result<T, Error>;

impl Error {
    fn timeout(_: &Path, waited_for: &str, _: Duration) -> Self {
        panic!("{waited_for}")
    }
}

/// A clock that stands still, at a time that each run chooses.
struct Instant;
thread_local!(static ELAPSED: Cell<Duration> = const { Cell::new(Duration::ZERO) });

impl Instant {
    fn now() -> Self {
        Self
    }

    fn elapsed(&self) -> Duration {
        ELAPSED.get()
    }
}

fn this_thread() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    loom::thread_local!(static NUMBER: u64 = NEXT.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}

#[derive(Default)]
struct Log {
    pending: Vec<u8>,
    kept: usize,
    commits: Vec<Vec<u8>>,
    is_locked: bool,
}

impl Commit for Log {
    type Outcome = Vec<u8>;
    type Hurried = Vec<u8>;
    const PATIENCE: u32 = 1;

    fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    fn keep(&mut self) {
        self.kept = self.pending.len();
    }

    fn commit(&mut self) -> Vec<u8> {
        self.kept = 0;
        self.commits.push(self.pending.clone());
        std::mem::take(&mut self.pending)
    }

    fn hurry(&self) -> (Vec<u8>, Vec<u8>) {
        HURRIED.store(true, Relaxed);
        (
            self.pending[..self.kept].into(),
            self.pending[..self.kept].into(),
        )
    }

    fn catch_up(&mut self, hurried: Vec<u8>) {
        assert!(self.pending.drain(..self.kept).eq(hurried.clone()));
        self.kept = 0;
        self.commits.push(hurried);
    }

    fn rest(&mut self) {
        assert!(self.pending.is_empty());
        self.is_locked = false;
    }
}

type Shared = sync::Arc<Groups<Log>>;

static HURRIED: AtomicBool = AtomicBool::new(false);

fn take(groups: &Shared) -> group::Turn<Log> {
    group::Turn::take(groups.clone(), Path::new(""), Duration::MAX, || false).unwrap()
}

/// Loom fails a run in which a thread waits for ever. Its waits have no time limit.
fn check(jobs: [fn(&Shared); 3], changes: &'static [u8]) {
    // Those that wait may be passed, and then may not.
    for seconds in [0, 1] {
        ELAPSED.set(Duration::from_secs(seconds));
        check_orders(jobs, changes);
    }
}

fn check_orders(jobs: [fn(&Shared); 3], changes: &'static [u8]) {
    static SHARED: AtomicBool = AtomicBool::new(false);
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(std::env::var_os("HIDX_LONG").map_or(2, |_| 4));
    model.check(move || {
        let groups = sync::Arc::new(Groups::new(Log::default()));
        let others = [jobs[1], jobs[2]].map(|job| {
            let groups = groups.clone();
            loom::thread::spawn(move || job(&groups))
        });
        jobs[0](&groups);
        others.into_iter().for_each(|thread| thread.join().unwrap());
        assert!(!groups.look(|log| log.unwrap().is_locked));
        take(&groups).end();
        let commits = groups.look(|log| log.unwrap().commits.clone());
        let mut all = commits.concat();
        all.sort();
        assert_eq!(all, changes);
        SHARED.fetch_or(commits.iter().any(|commit| commit.len() > 1), Relaxed);
    });
    assert!(SHARED.load(Relaxed));
}

/// Each thread must get the outcome of the commit that had its change.
fn write<const N: u8>(groups: &Shared) {
    let mut turn = take(groups);
    assert!(groups.turns.is_mine());
    turn.change(|log| (log.pending.push(N), log.is_locked = true));
    assert!(turn.end().contains(&N) && !groups.turns.is_mine());
}

#[test]
fn three_writers_of_which_one_comes_back() {
    let twice = |groups: &_| [write::<0>, write::<1>].iter().for_each(|job| job(groups));
    check([twice, write::<2>, write::<3>], &[0, 1, 2, 3]);
}

#[test]
fn two_writers_and_a_job_that_needs_nothing_pending() {
    let alone = |groups: &Shared| {
        let mut turn = take(groups);
        turn.settle();
        assert!(turn.target().pending.is_empty());
        turn.end();
    };
    check([alone, write::<0>, write::<1>], &[0, 1]);
}

#[test]
fn commits_that_are_hurried_at_any_moment() {
    let slow = |groups: &Shared| {
        let mut turn = take(groups);
        turn.change(|log| log.pending.push(2));
        groups.hurry();
        assert!(turn.end().contains(&2));
    };
    let impatient = |groups: &Shared| {
        write::<0>(groups);
        groups.hurry();
    };
    check([slow, impatient, write::<1>], &[0, 1, 2]);
    assert!(HURRIED.load(Relaxed));
}
