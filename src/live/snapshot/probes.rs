//! Probe lengths, measured and in theory.
//!
//! Knuth's formulas are for probes of one slot. With lines of eight the table is a queue: a
//! Poisson number of keys starts in each line, eight can stay, and the rest carry on to the next.

use super::Snapshot;
use crate::error::Result;
use crate::live::table::{Search, WIDTH};
use crate::stats::Probes;

/// The most keys carried, and the most lines probed, that the model follows.
const REACH: usize = 128;

impl Snapshot {
    pub fn probes(&self) -> Result<Probes> {
        let lines = self.table.lines.for_lookup().len();
        let mut hits = Vec::new();
        for item in self.scan_all() {
            let (record, hash) = item?;
            if let Search::Found(slot) = self.table.position(hash, &[record.offset])? {
                tally(
                    &mut hits,
                    (slot / WIDTH + lines - self.table.home(hash)) % lines,
                );
            }
        }
        // A run of n full lines and the line after it are n + 1 starts, one of each length.
        let (mut runs, mut run, mut filled) = (Vec::new(), 0, 0);
        let mut first = None;
        for line in self.table.scan() {
            let empty = line?.empty;
            filled += u64::from(empty.count_zeros());
            if empty == 0 {
                run += 1;
            } else if first.is_none() {
                first = Some(std::mem::take(&mut run));
            } else {
                tally(&mut runs, std::mem::take(&mut run));
            }
        }
        // The last run wraps around into the first.
        tally(&mut runs, run + first.unwrap_or(0));
        for n in (1..runs.len()).rev() {
            runs[n - 1] += runs[n];
        }
        let load = filled as f64 / self.header.slots as f64;
        Ok(Probes {
            hits: shares(hits),
            misses: shares(runs),
            expected_hits: expected_hits(load),
            expected_misses: expected_misses(load),
        })
    }
}

fn tally(counts: &mut Vec<f64>, n: usize) {
    counts.resize(counts.len().max(n + 1), 0.0);
    counts[n] += 1.0;
}

/// Scales to a sum of one, without the negligible end.
fn shares(mut counts: Vec<f64>) -> Vec<f64> {
    let total: f64 = counts.iter().sum();
    while counts.pop_if(|count| *count < total * 1e-12).is_some() {}
    counts.iter().map(|count| count / total).collect()
}

/// Finding a key takes as long as the miss that placed it, at the load of that time.
fn expected_hits(load: f64) -> Vec<f64> {
    let mut sum = vec![0.0; REACH];
    for step in 0..24 {
        let misses = expected_misses(load * (f64::from(step) + 0.5) / 24.0);
        sum.iter_mut().zip(misses).for_each(|(sum, p)| *sum += p);
    }
    shares(sum)
}

fn expected_misses(load: f64) -> Vec<f64> {
    let mean = load * WIDTH as f64;
    let mut arrivals = [(-mean).exp(); 40];
    for n in 1..arrivals.len() {
        arrivals[n] = arrivals[n - 1] * mean / n as f64;
    }
    // From the chances of each carry into a line: the chance that the line has room, and the
    // chances of each carry out of it when it is full.
    let next_line = |carry: &[f64; REACH]| {
        let (mut room, mut out) = (0.0, [0.0; REACH]);
        for (carried, p) in carry.iter().enumerate().filter(|(_, p)| **p > 1e-18) {
            for (arrived, q) in arrivals.iter().enumerate() {
                match (carried + arrived).checked_sub(WIDTH) {
                    Some(over) => out[over.min(REACH - 1)] += p * q,
                    None => room += p * q,
                }
            }
        }
        (room, out)
    };
    let mut carry = [0.0; REACH];
    carry[0] = 1.0;
    for _ in 0..REACH {
        let (room, out) = next_line(&carry);
        carry = out;
        carry[0] += room;
    }
    let stops = (0..REACH).map(|_| {
        let (room, out) = next_line(&carry);
        carry = out;
        room
    });
    shares(stops.collect())
}
