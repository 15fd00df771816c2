//! Reads by range: which requests some keys take, what they cost, and the blocks that are kept.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::call::Call;
use super::client::PIECE;
use super::partial::{Blocks, End, Halt, Stored};
use super::published::Published;
use crate::base::error::{Error, Result};
use crate::disk::PerProcess;
use crate::frozen::header::BLOCK;

/// A request takes about as long as moving this many bytes does, when many are in flight.
const REQUEST: u64 = 256 << 10;
/// Blocks with no more than this many between them come in one request.
const CLOSE: usize = 16;
const IN_FLIGHT: usize = 64;
/// The keys, and the shards, whose bytes are in memory at once.
const KEYS_AT_ONCE: usize = 4096;
const SHARDS_AT_ONCE: usize = 32;
/// The memory for blocks, and as much again for the files' ends.
const KEPT_BYTES: usize = 64 << 20;

pub struct Ranges {
    version: Arc<Published>,
    /// What each file has cost since it was last downloaded, in bytes.
    spent: Box<[AtomicU64]>,
    kept: PerProcess<Kept>,
}

type Ends = BTreeMap<usize, Arc<End>>;

#[derive(Default)]
struct Kept {
    ends: Recent<usize, Arc<End>>,
    blocks: Recent<(usize, usize), Arc<[u8]>>,
}

impl Ranges {
    pub fn new(version: Arc<Published>) -> Self {
        Self {
            spent: (0..version.manifest.numbers()).map(|_| 0.into()).collect(),
            kept: PerProcess::new(),
            version,
        }
    }

    /// How many more keys of a shard cost less than downloading the `missing` bytes of it.
    ///
    /// Counting what was spent before keeps the total within about twice that of the better
    /// choice, however the keys come.
    pub fn affordable(&self, shard: usize, missing: u64) -> usize {
        let cost = |bytes: u64| bytes.saturating_add(bytes.div_ceil(PIECE).saturating_mul(REQUEST));
        // A delta's end rules out most keys, so a key takes about two requests.
        let (version, mut left) = (&self.version, cost(missing));
        for file in version.files_of(shard) {
            if self
                .kept
                .with(|it| it.ends.get(&file, |it| it.weight()))
                .is_none()
            {
                let end = version.size(file) - End::start(version.header(file)) as u64;
                left = left.saturating_sub(cost(end));
            }
            left = left.saturating_sub(self.spent[file].load(Relaxed));
        }
        (left / (2 * (REQUEST + BLOCK as u64))) as usize
    }

    /// Starts the count anew, as the download may be evicted one day.
    pub fn note_download(&self, shard: usize) {
        (self.version.files_of(shard)).for_each(|file| self.spent[file].store(0, Relaxed));
    }

    /// Gives `take` the values of each key. Those of one shard adjoin in `keys`.
    pub fn look_up<'k>(
        &self,
        mut keys: &[(usize, &'k [u8])],
        mut take: impl FnMut(&'k [u8], Vec<Vec<u8>>) -> Result<()>,
    ) -> Result<()> {
        let (version, call) = (&self.version, self.version.place.call());
        while !keys.is_empty() {
            let runs = keys.chunk_by(|a, b| a.0 == b.0).take(SHARDS_AT_ONCE);
            let some;
            (some, keys) = keys.split_at(runs.map(<[_]>::len).sum::<usize>().min(KEYS_AT_ONCE));
            let files = some.iter().flat_map(|it| version.files_of(it.0));
            let tokens = some.iter().map(|it| version.tokens_of(it.0));
            let ends = self.ends(files.chain(tokens), &call)?;
            // An older file is asked only once the newer ones are known not to have the key.
            let newest = |blocks: &Blocks, (shard, key)| {
                for file in version.files_of(shard).rev() {
                    let values = ends[&file].values(blocks, key).map_err(|it| (file, it))?;
                    if !values.is_empty() {
                        return Ok((file, values));
                    }
                }
                Ok((shard, Vec::new()))
            };
            let mut found = self.run(some, &ends, &call, newest)?;
            for &(shard, key) in some {
                let (file, values) = found.remove(&(shard, key)).unwrap_or_default();
                if file != shard && values.first().is_some_and(Stored::is_removal) {
                    continue;
                }
                let dictionary = &ends[&version.tokens_of(shard)].dictionary;
                let values = values
                    .into_iter()
                    .map(|it| it.decode(dictionary, || version.label(file)));
                take(key, values.collect::<Result<_>>()?)?;
            }
        }
        Ok(())
    }

    pub fn first_key(&self, file: usize) -> Result<Option<Vec<u8>>> {
        let call = self.version.place.call();
        let ends = self.ends([file], &call)?;
        let step = |blocks: &Blocks, _| ends[&file].first_key(blocks).map_err(|it| (file, it));
        let found = self.run(&[(file, &[])], &ends, &call, step)?;
        Ok(found.into_values().next())
    }

    fn ends(&self, files: impl IntoIterator<Item = usize>, call: &Call) -> Result<Ends> {
        let files = Vec::from_iter(BTreeSet::from_iter(files));
        let ends = call.each(&files, IN_FLIGHT, |&file| self.end(file, call))?;
        Ok(files.into_iter().zip(ends).collect())
    }

    /// Tries `step` for every key, fetches together what they want, and so on until all are done.
    fn run<'k, R>(
        &self,
        keys: &[(usize, &'k [u8])],
        ends: &Ends,
        call: &Call,
        step: impl Fn(&Blocks, (usize, &'k [u8])) -> Result<R, (usize, Halt)>,
    ) -> Result<HashMap<(usize, &'k [u8]), R>> {
        let (mut blocks, mut waiting, mut results) = (Blocks::new(), keys.to_vec(), HashMap::new());
        while !waiting.is_empty() {
            let mut wanted = BTreeSet::new();
            for key in std::mem::take(&mut waiting) {
                match step(&blocks, key) {
                    Ok(result) => _ = results.insert(key, result),
                    Err((_, Halt::Failed(error))) => return Err(error),
                    Err((file, Halt::Wants(range))) => {
                        wanted.extend(ends[&file].blocks_of(&range).map(|n| (file, n)));
                        waiting.push(key);
                    }
                }
            }
            self.kept.with(|kept| {
                wanted.retain(|place| {
                    let found = kept.blocks.get(place, |it| it.len());
                    blocks.extend(found.map(|it| (*place, it)));
                    !blocks.contains_key(place)
                });
            });
            let fetched = call.each(&merged(&wanted), IN_FLIGHT, |(file, numbers)| {
                let is_wanted = |n: &usize| wanted.contains(&(*file, *n));
                self.fetch(*file, &ends[file], numbers, is_wanted, call)
            })?;
            self.kept.with(|kept| {
                for (place, block) in fetched.into_iter().flatten() {
                    kept.blocks.insert(place, block.clone(), block.len());
                    blocks.insert(place, block);
                }
            });
        }
        Ok(results)
    }

    pub fn end(&self, file: usize, call: &Call) -> Result<Arc<End>> {
        if let Some(end) = self.kept.with(|it| it.ends.get(&file, |it| it.weight())) {
            return Ok(end);
        }
        let (version, header) = (&self.version, self.version.header(file));
        let (start, size) = (End::start(header) as u64, version.size(file));
        let end = Arc::new(version.sound(file, call, || {
            // Piece by piece, so that a forged header reserves no memory.
            let mut bytes = Vec::new();
            for at in (start..size).step_by(PIECE as usize) {
                bytes.append(&mut self.read(file, at, size.min(at + PIECE), call)?);
            }
            End::new(file, version.label(file), header, bytes)
        })?);
        self.kept
            .with(|it| it.ends.insert(file, end.clone(), end.weight()));
        Ok(end)
    }

    /// Reads blocks that adjoin, and checks those that are wanted.
    fn fetch(
        &self,
        file: usize,
        end: &End,
        numbers: &Range<usize>,
        is_wanted: impl Fn(&usize) -> bool,
        call: &Call,
    ) -> Result<Blocks> {
        let (from, to) = (numbers.start * BLOCK, numbers.end * BLOCK);
        self.version.sound(file, call, || {
            let bytes = self.read(file, from as u64, to as u64, call)?;
            let blocks = numbers.clone().zip(bytes.chunks(BLOCK));
            let checked = |(n, block)| end.check(n, block).map(|()| ((file, n), block.into()));
            let blocks = blocks.filter(|it| is_wanted(&it.0)).map(checked);
            blocks.collect::<Result<_, Error>>()
        })
    }

    fn read(&self, file: usize, start: u64, end: u64, call: &Call) -> Result<Vec<u8>> {
        self.spent[file].fetch_add(REQUEST + end - start, Relaxed);
        self.version.read(file, start, end, call)
    }
}

/// One file and run of blocks for each request.
fn merged(wanted: &BTreeSet<(usize, usize)>) -> Vec<(usize, Range<usize>)> {
    let mut requests = Vec::<(usize, Range<usize>)>::new();
    for &(file, n) in wanted {
        match requests.last_mut() {
            Some((of, run)) if *of == file && n <= run.end + CLOSE && run.len() < 512 => {
                run.end = n + 1;
            }
            _ => requests.push((file, n..n + 1)),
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
