//! What `get --keys`, `del --keys` and `update --delete` share: telling keys from a file that is something else.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::formats::keys::{self, Piece};
use crate::formats::{Batch, Encoding, Result, Sink, bad};
use crate::input::Source;
use crate::process::failure::{self, Failure};
use crate::process::terminal;
use crate::types::Type;

/// How many keys of the index, and how many of the file, are looked at.
const SAMPLE: usize = 16;

#[derive(Default)]
pub struct KeyList {
    key_type: Type,
    /// The number of tabs in each of some keys of the index.
    tabs: OnceLock<Vec<usize>>,
    sampled: AtomicUsize,
    misfit: OnceLock<String>,
    found: AtomicBool,
}

impl KeyList {
    pub fn new(key_type: &Type) -> Self {
        let list = Self {
            key_type: key_type.clone(),
            ..Self::default()
        };
        if let Some(tabs) = key_type.tabs() {
            let _ = list.tabs.set(vec![tabs]);
        }
        list
    }

    /// Parses a piece into `batch`, and returns its number of lines. `known` gives so many of the index's keys.
    pub fn read(
        &self,
        piece: Piece,
        batch: &mut Batch,
        known: impl Fn(usize) -> Vec<Vec<u8>>,
    ) -> Result<u64> {
        // A tab mostly means that records were given for keys, unless the index's keys have them.
        let lines = piece.read(batch, |tabs| {
            let known = self.tabs.get_or_init(|| {
                let count = |key: &[u8]| memchr::memchr_iter(b'\t', key).count();
                known(SAMPLE).iter().map(|key| count(key)).collect()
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
        self.store_as_type(batch).and(lines)
    }

    /// Has `remove` take each key of `source` out of `index`, and counts those that it says it found.
    pub fn remove_each<T>(
        &self,
        source: Source,
        (encoding, hex): (Option<Encoding>, bool),
        index: &mut T,
        known: impl Fn(&T, usize) -> Vec<Vec<u8>>,
        remove: impl Fn(&mut T, &[u8]) -> failure::Result<bool>,
    ) -> failure::Result<u64> {
        let name = source.name.clone();
        let mut keys = source.keys(encoding, hex)?;
        let (mut batch, mut lines, mut removed) = (Batch::default(), 0, 0);
        loop {
            let failure = |error| Failure::of_input(&name, lines, error);
            let Some(piece) = keys.next_piece().map_err(failure)? else {
                return Ok(removed);
            };
            batch.clear();
            lines +=
                (self.read(piece, &mut batch, |count| known(index, count))).map_err(failure)?;
            for (key, _) in batch.iter() {
                removed += u64::from(remove(index, key.bytes)?);
            }
            if removed > 0 {
                self.mark_found();
            }
        }
    }

    /// After an error, `batch` has the keys before it. A blank line that was kept stays blank.
    fn store_as_type(&self, batch: &mut Batch) -> Result<()> {
        if self.key_type.is_bytes() {
            return Ok(());
        }
        let (texts, mut stored) = (std::mem::take(batch), Vec::new());
        texts.iter().try_for_each(|(key, _)| {
            match key.bytes {
                [] => stored.clear(),
                text => {
                    (self.key_type.read(text, &mut stored)).map_err(|cause| bad(key.line, cause))?
                }
            }
            batch.record(key.line, &stored, &[])
        })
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
