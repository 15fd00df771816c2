//! Writes that live a few seconds each, against the same writes for good.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Bench, Findings};
use crate::system::{MIB, trimmed_heap};
use crate::table::{Table, figure, grouped, quantile};
use crate::workload::{Shape, Workload};

const LIFE: Duration = Duration::from_secs(2);
const PARTS: u64 = 4;

pub fn run(bench: &Bench, _: &mut Findings) -> Result<()> {
    let workload = Workload::new(Shape::Records, bench.options.keys)?;
    let mut table = Table::new([
        "",
        "thousand writes a second",
        "p50, µs",
        "p99.9",
        "slowest",
        "most disk in each quarter, MiB",
        "most heap",
    ]);
    for (label, size, sync) in [
        ("durable commits of 100", 100, true),
        ("unsynced commits of 1", 1, false),
    ] {
        for life in [None, Some(LIFE)]
            .into_iter()
            .filter(|_| bench.includes("hidx", &workload))
        {
            let label = format!("{label}, {}", life.map_or("for good", |_| "expiring"));
            progress!("{label}");
            table.row(label, write(bench, &workload, size, sync, life)?);
        }
    }
    let caption = format!(
        "{} new records through a `SharedIndex`, which stay or expire after {LIFE:?}. The disk \
         includes a rebuild's new file.",
        grouped(workload.len())
    );
    table.print("Expiry", &caption);
    Ok(())
}

fn write(
    bench: &Bench,
    workload: &Workload,
    size: u64,
    sync: bool,
    life: Option<Duration>,
) -> Result<Vec<String>> {
    let scratch = bench.files.quiet_scratch(bench.options.settle)?;
    let store = hidx::Options::new()
        .sync(sync)
        .open_shared(scratch.file())?;
    let sessions = store.map::<Vec<u8>, Vec<u8>>("sessions")?;
    let commits = workload.len() / size;
    // Touched now, so that it is no part of the heap's growth.
    let mut times = vec![1.0; commits as usize];
    let (idle, mut most) = (trimmed_heap(), [[0; PARTS as usize]; 2]);
    for (n, time) in (0..).zip(&mut times) {
        let (batch, start) = (workload.batch(n * size..(n + 1) * size), Instant::now());
        sessions.transaction(|all| {
            batch.pairs().try_for_each(|(key, value)| match life {
                Some(life) => all.insert_for(key, value, life),
                None => all.insert(key, value),
            })
        })?;
        *time = start.elapsed().as_secs_f64() * 1e6;
        if n % commits.div_ceil(400) == 0 {
            let found = [scratch.bytes()?, trimmed_heap().saturating_sub(idle)];
            for (most, found) in most.iter_mut().zip(found) {
                let most = &mut most[(n * PARTS / commits) as usize];
                *most = found.max(*most);
            }
        }
    }
    let rate = workload.len() as f64 / times.iter().sum::<f64>() * 1e3;
    let times = [0.5, 0.999, 1.0].map(|share| quantile(&times, share));
    let sizes = most.map(|most| most.map(|it| figure(it as f64 / MIB)).join(", "));
    Ok([rate]
        .into_iter()
        .chain(times)
        .map(figure)
        .chain(sizes)
        .collect())
}
