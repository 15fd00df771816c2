//! Processes that share a store.

use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};

use super::{Bench, Findings};
use crate::engines::{JOINERS, Joiner, Shared};
use crate::grid::Grid;
use crate::table::grouped;
use crate::workload::{Shape, Workload, digest, mix};

pub const FLAG: &str = "--worker";
const PROCESSES: u64 = 4;

/// A name, whether writes are durable, and how many in a hundred calls are writes.
const CASES: [(&str, bool, u64); 4] = [
    ("durable writes", true, 100),
    ("unsynced writes", false, 100),
    ("unsynced, 95% reads", false, 5),
    ("reads", false, 0),
];
const GROWTH: [&str; 2] = ["unsynced growth", "its slowest write, ms"];

pub fn run(bench: &Bench, _: &mut Findings) -> Result<()> {
    let options = &bench.options;
    let workload = Workload::new(Shape::Records, options.keys.div_ceil(50))?;
    let (keys, grown, millis) = (workload.len(), 10 * workload.len(), options.commits as u64);
    let mut contestants = Vec::new();
    for joiner in JOINERS {
        if bench.includes(joiner.store.engine, &workload) {
            contestants.push((joiner, bench.files.fresh(joiner.store, &workload)?));
        }
    }
    let mut grid = Grid::default();
    for (case, sync, writes) in CASES {
        progress!("{case}");
        grid.compare(case, "LMDB");
        for _ in 0..options.rounds {
            for (joiner, scratch) in &contestants {
                if sync || writes == 0 || joiner.skips_syncs {
                    let task = [sync.into(), keys, writes, millis];
                    let [rate, _] = together(joiner, &scratch.file(), task)?;
                    grid.add(joiner.label, case, rate);
                }
            }
        }
    }
    for _ in 0..options.write_rounds {
        for (joiner, _) in contestants.iter().filter(|it| it.0.skips_syncs) {
            progress!("growing {}", joiner.label);
            let scratch = bench.files.quiet_scratch(options.settle)?;
            let figures = together(joiner, &scratch.file(), [0, grown, 100, 0])?;
            for (column, figure) in GROWTH.into_iter().zip(figures) {
                grid.compare(column, "LMDB");
                grid.add(joiner.label, column, figure);
            }
        }
    }
    let caption = format!(
        "Thousands of calls a second in {PROCESSES} processes, among {} records; median of {} turns \
         of {millis} ms. Growth is from nothing to {}; median of {}.",
        grouped(keys),
        options.rounds,
        grouped(grown),
        options.write_rounds
    );
    grid.print("Processes that share a store", &caption);
    Ok(())
}

/// Thousands of calls a second in all, and the milliseconds of the slowest that was timed.
fn together(joiner: &Joiner, file: &Path, task: [u64; 4]) -> Result<[f64; 2]> {
    let mut workers = Vec::new();
    for number in 0..PROCESSES {
        let mut child = Command::new(env::current_exe()?)
            .args([FLAG, joiner.label, &number.to_string()])
            .args(task.map(|it| it.to_string()))
            .arg(file)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut lines = BufReader::new(child.stdout.take().context("no pipe")?).lines();
        lines.next().context("a worker could not start")??;
        workers.push((child, lines));
    }
    for (child, _) in &mut workers {
        writeln!(child.stdin.as_mut().context("no pipe")?)?;
    }
    let (start, mut calls, mut slowest) = (Instant::now(), 0.0, 0f64);
    for (_, lines) in &mut workers {
        let mut figure = || Ok::<f64, anyhow::Error>(lines.next().context("no answer")??.parse()?);
        (calls, slowest) = (calls + figure()?, slowest.max(figure()?));
    }
    let seconds = start.elapsed().as_secs_f64();
    for (mut child, _) in workers {
        ensure!(child.wait()?.success(), "a worker has failed");
    }
    Ok([calls / seconds / 1e3, slowest * 1e3])
}

/// Does what [`together`] put on the command line. With no time given, it adds its part of the keys.
pub fn work() -> Result<()> {
    let args = Vec::from_iter(env::args().skip(2));
    let [label, numbers @ .., file] = &args[..] else {
        bail!("{FLAG} is for internal use")
    };
    let numbers: Result<Vec<u64>, _> = numbers.iter().map(|it| it.parse()).collect();
    let [number, sync, keys, writes, millis] = numbers?[..] else {
        bail!("{FLAG} is for internal use")
    };
    let joiner = JOINERS.iter().find(|it| it.label == label);
    let store = (joiner.context("no such engine")?.open)(file.as_ref(), sync == 1)?;
    let workload = Workload::new(Shape::Records, keys)?;
    for n in (0..keys).step_by(4).filter(|_| millis > 0) {
        store.get(workload.key(n).as_ref())?;
    }
    println!();
    io::stdin().read_line(&mut String::new())?;
    let (calls, slowest) = match millis {
        0 => grow(&*store, &workload, number)?,
        _ => {
            let stop = false.into();
            let seed = mix(std::process::id().into());
            let calls = thread::scope(|scope| {
                let calling = || super::shared::call(&*store, &workload, writes, seed, &stop);
                let calling = scope.spawn(calling);
                thread::sleep(Duration::from_millis(millis));
                stop.store(true, std::sync::atomic::Ordering::Relaxed);
                calling.join().expect("a thread panicked")
            });
            (calls?, Duration::ZERO)
        }
    };
    println!("{calls}\n{}", slowest.as_secs_f64());
    // It closes only when all have answered.
    io::stdin().read_line(&mut String::new())?;
    Ok(())
}

fn grow(store: &dyn Shared, workload: &Workload, first: u64) -> Result<(u64, Duration)> {
    let (mut calls, mut slowest) = (0, Duration::ZERO);
    for n in (first..workload.len()).step_by(PROCESSES as usize) {
        let start = Instant::now();
        store.put(workload.key(n).as_ref(), workload.value(n))?;
        (calls, slowest) = (calls + 1, slowest.max(start.elapsed()));
    }
    let found = store.get(workload.key(first).as_ref())?;
    ensure!(found == digest(Some(workload.value(first))), "a lost write");
    Ok((calls, slowest))
}
