//! Threads that share a store.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{Bench, Findings};
use crate::engines::{SHARERS, Shared};
use crate::grid::Grid;
use crate::table::grouped;
use crate::workload::{Shape, Workload, digest, mix};

/// The threads, each with its writes in a hundred calls. Those with a `false` are not counted.
type Threads = &'static [(u64, bool)];

/// A name, the threads, and the peer to compare with.
const CASES: [(&str, Threads, &str); 5] = [
    ("one writer", &[(100, true)], "RocksDB"),
    ("16 writers", &[(100, true); 16], "RocksDB"),
    ("16 threads, 95% reads", &[(5, true); 16], "RocksDB"),
    ("two readers", &[(0, true); 2], "LMDB"),
    (
        "one reader beside a writer",
        &[(0, true), (100, false)],
        "LMDB",
    ),
];

pub fn run(bench: &Bench, _: &mut Findings) -> Result<()> {
    let workload = Workload::new(Shape::Records, bench.options.keys.div_ceil(5))?;
    let (rounds, time) = (
        bench.options.rounds,
        Duration::from_millis(bench.options.commits as u64),
    );
    let mut contestants = Vec::new();
    for sharer in SHARERS
        .iter()
        .filter(|it| bench.includes(it.store.engine, &workload))
    {
        let scratch = bench.files.fresh(sharer.store, &workload)?;
        let store = (sharer.open)(&scratch.file())?;
        for n in (0..workload.len()).step_by(8) {
            store.get(workload.key(n).as_ref())?;
        }
        contestants.push((sharer.label, store, scratch));
    }
    let (mut grid, mut seed) = (Grid::default(), 0);
    for (case, threads, yardstick) in CASES {
        progress!("{case}");
        grid.compare(case, yardstick);
        for _ in 0..rounds {
            seed += 100;
            for (label, store, _) in &contestants {
                grid.add(label, case, rate(&**store, &workload, threads, seed, time)?);
            }
        }
    }
    let caption = format!(
        "Thousands of calls a second among {} records; median of {rounds} turns of {time:?}. In \
         brackets, the figure over RocksDB's, or in the last two columns LMDB's.",
        grouped(workload.len())
    );
    grid.print("Threads that share a store", &caption);
    Ok(())
}

fn rate(
    store: &dyn Shared,
    workload: &Workload,
    threads: Threads,
    seed: u64,
    time: Duration,
) -> Result<f64> {
    let (stop, start) = (AtomicBool::new(false), Instant::now());
    let work = |writes, seed| call(store, workload, writes, seed, &stop);
    let calls: Result<u64> = thread::scope(|scope| {
        let spawn = |(seed, &(writes, counted)): (u64, &(u64, bool))| {
            scope.spawn(move || work(writes, seed).map(|calls| calls * u64::from(counted)))
        };
        let running = Vec::from_iter((seed..).zip(threads).map(spawn));
        thread::sleep(time);
        stop.store(true, Relaxed);
        running
            .into_iter()
            .map(|thread| thread.join().expect("a thread panicked"))
            .sum()
    });
    Ok(calls? as f64 / start.elapsed().as_secs_f64() / 1e3)
}

/// Makes random calls, so many `writes` in a hundred, until it is to `stop`. Returns their number.
pub fn call(
    store: &dyn Shared,
    workload: &Workload,
    writes: u64,
    seed: u64,
    stop: &AtomicBool,
) -> Result<u64> {
    let mut calls = 0u64;
    while calls == 0 || !stop.load(Relaxed) {
        let random = mix(mix(seed).wrapping_add(calls));
        let number = (random >> 8) % workload.len();
        // A key gets its own value again, so that every read can be checked.
        let (key, value) = (workload.key(number), workload.value(number));
        match mix(random) % 100 < writes {
            true => store.put(key.as_ref(), value)?,
            false => ensure!(
                store.get(key.as_ref())? == digest(Some(value)),
                "a wrong answer"
            ),
        }
        calls += 1;
    }
    Ok(calls)
}
