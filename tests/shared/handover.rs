//! Every order in which three threads can meet in a group commit, by loom.

#[path = "../../src/shared/group.rs"]
mod group;

use group::{Commit, Turns};
use loom::sync;

#[derive(Default)]
struct Log {
    pending: Vec<u8>,
    commits: Vec<Vec<u8>>,
}

impl Commit for Log {
    type Outcome = Vec<u8>;
    const PATIENCE: u32 = 1;

    fn commit(&mut self) -> Vec<u8> {
        self.commits.push(self.pending.clone());
        std::mem::take(&mut self.pending)
    }
}

/// Loom fails a run in which a thread waits for ever.
fn check(jobs: [fn(&Turns<Log>); 3], changes: &'static [u8]) {
    static SHARED: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(std::env::var_os("HIDX_LONG").map_or(3, |_| 6));
    model.check(move || {
        let turns = sync::Arc::new(Turns::new(Log::default()));
        let others = [jobs[1], jobs[2]].map(|job| {
            let turns = turns.clone();
            loom::thread::spawn(move || job(&turns))
        });
        jobs[0](&turns);
        others.into_iter().for_each(|thread| thread.join().unwrap());
        let commits = turns.alone(|log| log.commits.clone());
        let mut all = commits.concat();
        all.sort();
        assert_eq!(all, changes);
        let shared = commits.iter().any(|commit| commit.len() > 1);
        SHARED.fetch_or(shared, std::sync::atomic::Ordering::Relaxed);
    });
    assert!(SHARED.load(std::sync::atomic::Ordering::Relaxed));
}

/// Each thread must get the outcome of the commit that had its change.
fn write<const N: u8>(turns: &Turns<Log>) {
    let ((), outcome) = turns.change(|log| log.pending.push(N));
    assert!(outcome.contains(&N));
}

#[test]
fn three_writers_of_which_one_comes_back() {
    let twice = |turns: &_| [write::<0>, write::<1>].iter().for_each(|job| job(turns));
    check([twice, write::<2>, write::<3>], &[0, 1, 2, 3]);
}

#[test]
fn two_writers_and_a_job_that_needs_nothing_pending() {
    let alone = |turns: &Turns<Log>| turns.alone(|log| assert!(log.pending.is_empty()));
    check([alone, write::<0>, write::<1>], &[0, 1]);
}
