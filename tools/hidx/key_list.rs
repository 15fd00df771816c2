//! What `get --keys` and `del --keys` share: telling keys from a file that is something else.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::formats::keys::{self, Piece};
use crate::formats::{Batch, Result};
use crate::terminal;

/// How many keys of the index, and how many of the file, are looked at.
const SAMPLE: usize = 16;

#[derive(Default)]
pub struct KeyList {
    /// The number of tabs in each of some keys of the index.
    tabs: OnceLock<Vec<usize>>,
    sampled: AtomicUsize,
    misfit: OnceLock<String>,
    found: AtomicBool,
}

impl KeyList {
    /// Parses a piece into `batch`, and returns its number of lines. `known` gives the index's keys.
    pub fn read<'a, I: Iterator<Item = hidx::Result<&'a [u8]>>>(
        &self,
        piece: Piece,
        batch: &mut Batch,
        known: impl Fn() -> I,
    ) -> Result<u64> {
        // A tab mostly means that records were given for keys, unless the index's keys have them.
        let lines = piece.read(batch, |tabs| {
            let known = self.tabs.get_or_init(|| {
                let count = |key: &[u8]| memchr::memchr_iter(b'\t', key).count();
                known()
                    .take(SAMPLE)
                    .map(|key| key.map_or(0, count))
                    .collect()
            });
            match known.as_slice() {
                // An index that was empty from the start could be of either sort.
                [] => !self.found.load(Relaxed),
                // In a table, a part that holds a tab itself adds more of them.
                known => known.iter().min() == Some(&tabs),
            }
        });
        for (key, _) in batch.iter() {
            if self.sampled.fetch_add(1, Relaxed) >= SAMPLE {
                break;
            }
            if let Some(misfit) = keys::misfit(key.bytes) {
                let _ = self.misfit.set(misfit);
            }
        }
        lines
    }

    pub fn mark_found(&self) {
        self.found.store(true, Relaxed);
    }

    /// Says what the file `name` looks like, if not one of its keys was found.
    pub fn explain(&self, name: &str) {
        if let (false, Some(misfit)) = (self.found.load(Relaxed), self.misfit.get()) {
            terminal::warn(&format!(
                "{name}: no key was found. Each whole line is a key, but {misfit}"
            ));
        }
    }
}
