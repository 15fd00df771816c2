//! Random lookups in a warm cache.

use anyhow::{Context, Result};

use super::{Bench, Findings, time};
use crate::charts::rates::Bar;
use crate::engines::{self, Lookups, Method};
use crate::files::Scratch;
use crate::grid::Grid;
use crate::system::{self, HUGE_PAGE};
use crate::table::grouped;
use crate::workload::{Shape, Workload};

/// The slow peers answer one in this many of a round's keys.
const SLOW_SHARE: usize = 4;

pub fn frozen(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let heading = "Lookups in read-only files";
    measure(bench, findings, engines::FROZEN_METHODS, heading, "")
}

pub fn live(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let heading = "Lookups in writable files";
    let note = format!(" LMDB and redb answer the first 1/{SLOW_SHARE} of each round.");
    measure(bench, findings, engines::LIVE_METHODS, heading, &note)
}

fn column(shape: Shape, outcome: &str) -> String {
    format!("{} {outcome}", shape.name())
}

fn measure(
    bench: &Bench,
    findings: &mut Findings,
    methods: &[&'static Method],
    heading: &str,
    note: &str,
) -> Result<()> {
    let (count, rounds) = (bench.options.lookups, bench.options.rounds);
    let mut grid = Grid::default();
    for workload in &bench.workloads {
        let mut contestants = Vec::new();
        for &method in methods
            .iter()
            .filter(|method| bench.includes(method.engine, workload))
            .filter(|method| !method.label.contains("u64") || workload.shape == Shape::Ids)
        {
            contestants.push(Contestant::warm(bench, method, workload).context(method.label)?);
        }
        for (present, outcome) in [(true, "hit"), (false, "miss")] {
            let column = column(workload.shape, outcome);
            progress!("{column}");
            let sets: Vec<_> = (0..rounds as u64)
                .map(|seed| workload.queries(count, present, seed))
                .collect();
            for round in 0..rounds {
                for (
                    turn,
                    Contestant {
                        method, lookups, ..
                    },
                ) in contestants.iter_mut().enumerate()
                {
                    // All get every set, but staggered: methods that share a file must not find
                    // each other's keys in the CPU's cache.
                    let queries = &sets[(round + turn) % rounds];
                    let share = if engines::is_slow(method.engine) {
                        SLOW_SHARE
                    } else {
                        1
                    };
                    let ns = time(method, lookups, queries, count.div_ceil(share))?;
                    grid.add(method.label, &column, ns);
                }
            }
        }
        // The limit looks nothing up, and its bar would dwarf the rest.
        let charted = contestants
            .iter()
            .map(|contestant| contestant.method)
            .filter(|method| method.engine != "limit" && !method.label.ends_with("preloaded"));
        findings.bars.extend(charted.filter_map(|method| {
            let ns_per_hit = grid.median(method.label, &column(workload.shape, "hit"))?;
            Some(Bar {
                engine: method.engine,
                label: method.label,
                shape: workload.shape,
                ns_per_hit,
            })
        }));
    }
    let pages = if bench.options.same_pages {
        " All read copies in huge pages."
    } else {
        ""
    };
    let count = grouped(count as u64);
    let caption =
        format!("Nanoseconds per key; median of {rounds} rounds of {count}.{note}{pages}");
    grid.print(heading, &caption);
    Ok(())
}

struct Contestant {
    method: &'static Method,
    lookups: Lookups,
    _copy: Option<Scratch>,
}

impl Contestant {
    /// Opens the file and takes its page faults and first-touch checks before any timing.
    fn warm(bench: &Bench, method: &'static Method, workload: &Workload) -> Result<Self> {
        let mut copy = None;
        let file = match method.engine {
            "hashmap" | "ptr_hash" => Default::default(),
            "limit" => bench.files.limit(workload)?,
            // hidx too: a kept file that was evicted comes back in small pages.
            _ if bench.options.same_pages => copy
                .insert(bench.files.copy(method.store, workload, HUGE_PAGE)?)
                .file(),
            _ => bench.files.kept(method.store, workload)?,
        };
        let huge_before = system::huge_mapped_bytes();
        let mut lookups = (method.open)(&file, workload)?;
        time(method, &mut lookups, &workload.sweep(), usize::MAX)?;
        let huge_mib = system::huge_mapped_bytes().saturating_sub(huge_before) >> 20;
        progress!(
            "{}, {}: warm, {huge_mib} MiB in huge pages",
            workload.name(),
            method.label
        );
        Ok(Self {
            method,
            lookups,
            _copy: copy,
        })
    }
}
