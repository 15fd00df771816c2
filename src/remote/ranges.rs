//! Reads by range: which requests some keys take, what they cost, and the blocks that are kept.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use super::call::Call;
use super::copies::PIECE;
use super::partial::{Blocks, End, Halt};
use super::process::PerProcess;
use super::version::Version;
use crate::error::{Error, Result};
use crate::frozen::header::BLOCK;

/// A request takes about as long as moving this many bytes does, when many are in flight.
const REQUEST: u64 = 256 << 10;
/// Blocks with no more than this many between them come in one request.
const CLOSE: usize = 16;
const IN_FLIGHT: usize = 64;
/// The keys, and the shards, whose bytes are in memory at once.
const KEYS_AT_ONCE: usize = 4096;
const SHARDS_AT_ONCE: usize = 32;
/// The memory for blocks, and as much again for the shards' ends.
const KEPT_BYTES: usize = 64 << 20;

pub struct Ranges {
    version: Arc<Version>,
    /// What each shard has cost since it was last downloaded, in bytes.
    spent: Box<[AtomicU64]>,
    kept: PerProcess<Mutex<Kept>>,
}

#[derive(Default)]
struct Kept {
    ends: Recent<usize, Arc<End>>,
    blocks: Recent<(usize, usize), Arc<[u8]>>,
}

impl Ranges {
    pub fn new(version: Arc<Version>) -> Self {
        Self {
            spent: version.names.iter().map(|_| 0.into()).collect(),
            kept: PerProcess::new(),
            version,
        }
    }

    /// How many more keys of a shard cost less than its download.
    ///
    /// Counting what was spent before keeps the total within about twice that of the better
    /// choice, however the keys come.
    pub fn affordable(&self, shard: usize) -> usize {
        let cost = |bytes: u64| bytes.saturating_add(bytes.div_ceil(PIECE).saturating_mul(REQUEST));
        let size = self.version.size(shard);
        let end = match self.kept(|it| it.ends.get(&shard, |it| it.weight())) {
            Some(_) => 0,
            None => cost(size - End::start(self.version.header(shard)) as u64),
        };
        let left = cost(size).saturating_sub(end.saturating_add(self.spent[shard].load(Relaxed)));
        (left / (2 * (REQUEST + BLOCK as u64))) as usize
    }

    /// Starts the count anew, as the download may be evicted one day.
    pub fn note_download(&self, shard: usize) {
        self.spent[shard].store(0, Relaxed);
    }

    /// Gives `take` the values of each key. Those of one shard adjoin in `keys`.
    pub fn look_up<'k>(
        &self,
        mut keys: &[(usize, &'k [u8])],
        mut take: impl FnMut(&'k [u8], Vec<Vec<u8>>) -> Result<()>,
    ) -> Result<()> {
        let call = self.version.place.call();
        while !keys.is_empty() {
            let runs = keys.chunk_by(|a, b| a.0 == b.0).take(SHARDS_AT_ONCE);
            let some;
            (some, keys) = keys.split_at(runs.map(<[_]>::len).sum::<usize>().min(KEYS_AT_ONCE));
            let step =
                |end: &End, blocks: &Blocks, key: &'k [u8]| Ok((key, end.values(blocks, key)?));
            for (key, values) in self.run(some, &call, step)? {
                take(key, values)?;
            }
        }
        Ok(())
    }

    pub fn first_key(&self, shard: usize) -> Result<Option<Vec<u8>>> {
        let step = |end: &End, blocks: &Blocks, _| end.first_key(blocks);
        Ok((self.run(&[(shard, &[])], &self.version.place.call(), step)?).pop())
    }

    /// Tries `step` for every key, fetches together what they want, and so on until all are done.
    fn run<'k, R>(
        &self,
        keys: &[(usize, &'k [u8])],
        call: &Call,
        step: impl Fn(&End, &Blocks, &'k [u8]) -> Result<R, Halt>,
    ) -> Result<Vec<R>> {
        let shards = Vec::from_iter(keys.chunk_by(|a, b| a.0 == b.0).map(|it| it[0].0));
        let ends = call.each(&shards, IN_FLIGHT, |&shard| self.end(shard, call))?;
        let ends = BTreeMap::from_iter(shards.into_iter().zip(ends));
        let (mut blocks, mut waiting, mut results) = (Blocks::new(), keys.to_vec(), Vec::new());
        while !waiting.is_empty() {
            let mut wanted = BTreeSet::new();
            for (shard, key) in std::mem::take(&mut waiting) {
                match step(&ends[&shard], &blocks, key) {
                    Ok(result) => results.push(result),
                    Err(Halt::Failed(error)) => return Err(error),
                    Err(Halt::Wants(range)) => {
                        wanted.extend(ends[&shard].blocks_of(&range).map(|n| (shard, n)));
                        waiting.push((shard, key));
                    }
                }
            }
            self.kept(|kept| {
                wanted.retain(|place| {
                    let found = kept.blocks.get(place, |it| it.len());
                    blocks.extend(found.map(|it| (*place, it)));
                    !blocks.contains_key(place)
                });
            });
            let fetched = call.each(&merged(&wanted), IN_FLIGHT, |(shard, numbers)| {
                let is_wanted = |n: &usize| wanted.contains(&(*shard, *n));
                self.fetch(*shard, &ends[shard], numbers, is_wanted, call)
            })?;
            self.kept(|kept| {
                for (place, block) in fetched.into_iter().flatten() {
                    kept.blocks.insert(place, block.clone(), block.len());
                    blocks.insert(place, block);
                }
            });
        }
        Ok(results)
    }

    pub fn end(&self, shard: usize, call: &Call) -> Result<Arc<End>> {
        if let Some(end) = self.kept(|it| it.ends.get(&shard, |it| it.weight())) {
            return Ok(end);
        }
        let (version, header) = (&self.version, self.version.header(shard));
        let (start, size) = (End::start(header) as u64, version.size(shard));
        let end = Arc::new(version.sound(shard, call, || {
            // Piece by piece, so that a forged header reserves no memory.
            let mut bytes = Vec::new();
            for at in (start..size).step_by(PIECE as usize) {
                bytes.append(&mut self.read(shard, at, size.min(at + PIECE), call)?);
            }
            End::new(shard, version.label(shard), header, bytes)
        })?);
        self.kept(|it| it.ends.insert(shard, end.clone(), end.weight()));
        Ok(end)
    }

    /// Reads blocks that adjoin, and checks those that are wanted.
    fn fetch(
        &self,
        shard: usize,
        end: &End,
        numbers: &Range<usize>,
        is_wanted: impl Fn(&usize) -> bool,
        call: &Call,
    ) -> Result<Blocks> {
        let (from, to) = (numbers.start * BLOCK, numbers.end * BLOCK);
        self.version.sound(shard, call, || {
            let bytes = self.read(shard, from as u64, to as u64, call)?;
            let blocks = numbers.clone().zip(bytes.chunks(BLOCK));
            let checked = |(n, block)| end.check(n, block).map(|()| ((shard, n), block.into()));
            let blocks = blocks.filter(|it| is_wanted(&it.0)).map(checked);
            blocks.collect::<Result<_, Error>>()
        })
    }

    fn read(&self, shard: usize, start: u64, end: u64, call: &Call) -> Result<Vec<u8>> {
        self.spent[shard].fetch_add(REQUEST + end - start, Relaxed);
        self.version.read(shard, start, end, call)
    }

    fn kept<R>(&self, job: impl FnOnce(&mut Kept) -> R) -> R {
        job(&mut self
            .kept
            .get()
            .lock()
            .unwrap_or_else(PoisonError::into_inner))
    }
}

/// One shard and run of blocks for each request.
fn merged(wanted: &BTreeSet<(usize, usize)>) -> Vec<(usize, Range<usize>)> {
    let mut requests = Vec::<(usize, Range<usize>)>::new();
    for &(shard, n) in wanted {
        match requests.last_mut() {
            Some((of, run)) if *of == shard && n <= run.end + CLOSE && run.len() < 512 => {
                run.end = n + 1;
            }
            _ => requests.push((shard, n..n + 1)),
        }
    }
    requests
}

/// What was used lately, in two halves. When the young one is full, the old one is dropped.
struct Recent<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
    young_bytes: usize,
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self {
            young: HashMap::new(),
            old: HashMap::new(),
            young_bytes: 0,
        }
    }
}

impl<K: Hash + Eq + Copy, V: Clone> Recent<K, V> {
    fn get(&mut self, key: &K, weigh: impl Fn(&V) -> usize) -> Option<V> {
        if let Some(value) = self.old.remove(key) {
            self.insert(*key, value.clone(), weigh(&value));
        }
        self.young.get(key).cloned()
    }

    fn insert(&mut self, key: K, value: V, weight: usize) {
        if self.young_bytes + weight > KEPT_BYTES / 2 {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        self.young_bytes += weight;
        self.young.insert(key, value);
    }
}
