//! Measuring probe lengths.

use super::Snapshot;
use crate::base::error::Result;
use crate::base::stats::Probes;
use crate::base::theory::{expected_hits, expected_misses, shares};
use crate::live::table::{Search, WIDTH};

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
            expected_hits: expected_hits::<WIDTH>(load),
            expected_misses: expected_misses::<WIDTH>(load),
        })
    }
}

fn tally(counts: &mut Vec<f64>, n: usize) {
    counts.resize(counts.len().max(n + 1), 0.0);
    counts[n] += 1.0;
}
