//! `get_many`: lookups as a software pipeline.
//!
//! A lookup is a chain of up to three cache misses. Each step is taken for a whole batch of keys
//! and then fetches what the next step needs, so that dozens of misses are in flight.

use crate::base::error::Error;
use crate::base::hash::Hash;
use crate::disk::{self, Fetches};

/// The most keys in one run of the pipeline.
pub const BATCH: usize = 128;

/// The result of a lookup. With the error boxed, it can stay in registers.
pub type Answer<'a, V = &'a [u8]> = Result<Option<V>, Box<Error>>;

/// What a shortcut makes of a lookup. It builds no error, but leaves that to the full lookup.
pub enum Quick<V> {
    Found(V),
    Absent,
    Unsure,
}

impl<V> From<Option<V>> for Quick<V> {
    #[inline(always)]
    fn from(answer: Option<V>) -> Self {
        answer.map_or(Self::Absent, Self::Found)
    }
}

/// A lookup under way in one file.
#[derive(Clone, Copy, Default)]
pub struct Probe {
    pub hash: Hash,
    /// Where the slot is, once known.
    pub slot: usize,
    /// Whether a live file's tail may have the key.
    pub recent: bool,
}

/// A lookup in steps, each of which says what the next one will read.
/// Only `finish` checks what it reads, and only it can fail.
pub trait Steps<'a>: Copy {
    type Probe: Copy + Default;

    fn start(self, key: &[u8], fetches: &mut Fetches) -> Self::Probe;
    /// Which of a shard's files to go on in. With no branch on what it reads, many keys can wait at once.
    #[inline(always)]
    fn choose_file(self, _: &mut Self::Probe) {}
    #[inline(always)]
    fn enter_file(self, _key: &[u8], _: &mut Self::Probe, _: &mut Fetches) {}
    fn find_slot(self, probe: &mut Self::Probe, fetches: &mut Fetches);
    fn find_record(self, probe: &Self::Probe, fetches: &mut Fetches);
    fn finish(self, key: &[u8], probe: &Self::Probe) -> Answer<'a>;
}

/// Takes all steps but the last, for as many keys as there are `probes`.
#[inline(always)]
pub fn prepare<'a, 'k, S: Steps<'a>>(
    index: S,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
    probes: &mut [S::Probe],
    fetches: &mut Fetches,
) {
    for (probe, key) in probes.iter_mut().zip(keys.clone()) {
        *probe = index.start(key, fetches);
    }
    fetches.flush();
    probes.iter_mut().for_each(|probe| index.choose_file(probe));
    for (probe, key) in probes.iter_mut().zip(keys) {
        index.enter_file(key, probe, fetches);
    }
    fetches.flush();
    probes
        .iter_mut()
        .for_each(|probe| index.find_slot(probe, fetches));
    fetches.flush();
    probes
        .iter()
        .for_each(|probe| index.find_record(probe, fetches));
    fetches.flush();
}

/// Looks up at most [`BATCH`] keys, and appends the answers that `finish` gives as the last step.
#[inline(never)]
pub fn run<'a, S: Steps<'a>, V>(
    index: S,
    keys: &[impl AsRef<[u8]>],
    answers: &mut Vec<Answer<'a, V>>,
    finish: impl Fn(S, &[u8], &S::Probe) -> Answer<'a, V>,
) {
    let mut fetches = Fetches::new(disk::is_cold(keys.len() as u32));
    let probes = &mut [S::Probe::default(); BATCH][..keys.len()];
    prepare(index, keys.iter().map(AsRef::as_ref), probes, &mut fetches);
    let pairs = keys.iter().zip(probes);
    answers.extend(pairs.map(|(key, probe)| finish(index, key.as_ref(), probe)));
}
