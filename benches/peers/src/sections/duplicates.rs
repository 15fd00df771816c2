//! What repeated keys add to the time of a frozen build.

use anyhow::Result;
use hidx::{BuildOptions, OnDuplicate};

use super::{Bench, Findings};
use crate::engines::hidx::build;
use crate::engines::{FROZEN, Store};
use crate::grid::Grid;
use crate::workload::{Pair, mix};

const ALL: Store = Store {
    write: |path, _, pairs| {
        build(
            BuildOptions::new().on_duplicate(OnDuplicate::All),
            path,
            pairs,
        )
    },
    ..FROZEN
};

/// The number of the record at a place, among so many.
type Input = fn(u64, u64) -> u64;

const TWICE: Input = |n, len| n % len.div_ceil(2);

const CASES: [(&str, &Store, Input); 6] = [
    ("no duplicate", &FROZEN, |n, _| n),
    ("one duplicate", &FROZEN, |n, len| n % (len - 1).max(1)),
    ("1% duplicates", &FROZEN, |n, _| {
        if n % 100 == 99 { mix(n) % n } else { n }
    }),
    ("every key twice", &FROZEN, TWICE),
    ("every key twice, all kept", &ALL, TWICE),
    ("ten keys, all kept", &ALL, |n, _| n % 10),
];

pub fn run(bench: &Bench, _: &mut Findings) -> Result<()> {
    let (mut grid, rounds) = (Grid::default(), bench.options.write_rounds);
    for workload in bench.for_hidx() {
        let (name, len) = (workload.name(), workload.len());
        for (label, store, input) in CASES.repeat(rounds) {
            let batch = workload.batch((0..len).map(|n| input(n, len)));
            let pairs: Vec<Pair> = batch.pairs().collect();
            grid.add(
                label,
                name,
                bench.files.write(store, workload.shape, &pairs)?.1,
            );
        }
        grid.compare(name, CASES[0].0);
    }
    let caption = format!("Seconds to build from the same number of records; median of {rounds}.");
    grid.print("Duplicates", &caption);
    Ok(())
}
