//! Compressed files beside plain ones: size, building, and lookups in a warm and a cold cache.

use anyhow::Result;
use hidx::Reader;

use super::{Bench, Findings, time};
use crate::corpora;
use crate::engines::hidx::COMPRESSED;
use crate::engines::{COMPRESSION_METHODS, FROZEN, FROZEN_MANY, Method};
use crate::files::Scratch;
use crate::grid::Grid;
use crate::system::timed;
use crate::table::grouped;
use crate::workload::{Pair, Workload};

/// The engines that decompress whole blocks answer one in this many of a round's keys.
const SLOW_SHARE: usize = 10;
const COLD_LOOKUPS: usize = 2000;

#[derive(Default)]
struct Grids {
    sets: Grid,
    sizes: Grid,
    builds: Grid,
    warm: Grid,
    cold: Grid,
}

pub fn run(bench: &Bench, _: &mut Findings) -> Result<()> {
    let mut grids = Grids::default();
    for &name in &bench.options.corpora {
        progress!("{name}");
        let workload = corpora::load(name, bench.options.keys as usize)?;
        let files = build(bench, &workload, &mut grids)?;
        look_up(bench, &workload, &files, &mut grids)?;
        grids.sizes.compare(name, FROZEN.label);
        grids.builds.compare(name, FROZEN.label);
        grids.warm.compare(name, FROZEN_MANY.label);
    }
    let (rounds, writes) = (bench.options.rounds, bench.options.write_rounds);
    let caption = "The values' ratio counts the dictionary, and not the keys.";
    grids.sets.print("Compression: the data", caption);
    grids.sizes.print("Compression: size", "Megabytes on disk.");
    let caption = format!("Seconds to build and sync; median of {writes}.");
    grids.builds.print("Compression: building", &caption);
    let caption = format!(
        "Nanoseconds per hit; median of {rounds} rounds of {}, of which sparkey and RocksDB \
         answer 1/{SLOW_SHARE}.",
        grouped(bench.options.lookups as u64)
    );
    grids.warm.print("Compression: lookups", &caption);
    let caption = format!(
        "Microseconds per hit, over opening and the first {} hits after eviction; median of \
         {writes}.",
        grouped(COLD_LOOKUPS as u64)
    );
    grids.cold.print("Compression: a cold cache", &caption);
    Ok(())
}

/// Each store's methods, with its file.
type Files = Vec<(&'static [&'static Method], Scratch)>;

fn build(bench: &Bench, workload: &Workload, grids: &mut Grids) -> Result<Files> {
    let (name, batch) = (workload.name(), workload.batch(0..workload.len()));
    let pairs: Vec<Pair> = batch.pairs().collect();
    let mut files = Vec::new();
    for methods in COMPRESSION_METHODS.chunk_by(|a, b| a.store.dir == b.store.dir) {
        let (store, mut last) = (methods[0].store, None);
        for _ in (0..bench.options.write_rounds).filter(|_| bench.includes(store.engine, workload))
        {
            drop(last.take());
            let (scratch, seconds) = bench.files.write(store, workload.shape, &pairs)?;
            grids.builds.add(store.label, name, seconds);
            grids
                .sizes
                .add(store.label, name, scratch.bytes()? as f64 / 1e6);
            if store.dir == COMPRESSED.dir {
                describe(&scratch, &pairs, name, &mut grids.sets)?;
            }
            last = Some(scratch);
        }
        files.extend(last.map(|scratch| (methods, scratch)));
    }
    Ok(files)
}

fn describe(scratch: &Scratch, pairs: &[Pair], name: &str, grid: &mut Grid) -> Result<()> {
    let (reader, opening) = timed(|| Reader::open(scratch.file()))?;
    let read = || {
        reader
            .get_all(pairs[0].0)
            .try_for_each(|value| value?.to_vec().map(drop))
    };
    let ((), first) = timed(read)?;
    let stats = reader.stats();
    let keys: usize = pairs.iter().map(|pair| pair.0.len()).sum();
    let values = (stats.data_bytes - keys as u64) as f64;
    // The two bytes of lengths that every record has are not the values' either.
    let stored = stats.record_bytes - keys as u64 - 2 * stats.keys + stats.dictionary_bytes;
    grid.add("records", name, stats.keys as f64);
    grid.add("bytes in a value", name, values / stats.keys as f64);
    grid.add("the values' ratio", name, values / stored as f64);
    grid.add("dictionary, kB", name, stats.dictionary_bytes as f64 / 1e3);
    grid.add("opening, ms", name, opening * 1e3);
    grid.add("then the first value, ms", name, first * 1e3);
    Ok(())
}

fn look_up(bench: &Bench, workload: &Workload, files: &Files, grids: &mut Grids) -> Result<()> {
    let (name, count) = (workload.name(), bench.options.lookups);
    let each = || {
        let files = files.iter();
        files.flat_map(|(methods, file)| methods.iter().map(move |&method| (method, file)))
    };
    let mut opened = Vec::new();
    for (method, file) in each() {
        let mut lookups = (method.open)(&file.file(), workload)?;
        time(method, &mut lookups, &workload.sweep(), usize::MAX)?;
        opened.push((method, lookups));
    }
    let rounds = bench.options.rounds;
    let sets = (0..rounds as u64).map(|seed| workload.queries(count, true, seed));
    let sets: Vec<_> = sets.collect();
    for round in 0..rounds {
        for (turn, (method, lookups)) in opened.iter_mut().enumerate() {
            let count = match method.engine {
                "sparkey" | "rocksdb" => count.div_ceil(SLOW_SHARE),
                _ => count,
            };
            let ns = time(method, lookups, &sets[(round + turn) % rounds], count)?;
            grids.warm.add(method.label, name, ns);
        }
    }
    drop(opened);
    // The small sets would be read whole within the first few lookups.
    let cold_rounds = (0..bench.options.write_rounds).filter(|_| name == "profiles");
    for (seed, (method, file)) in (100..).zip(cold_rounds.flat_map(|_| each())) {
        let count = COLD_LOOKUPS.min(count);
        let queries = workload.queries(count, true, seed);
        file.evict()?;
        let (_, seconds) = timed(|| {
            time(
                method,
                &mut (method.open)(&file.file(), workload)?,
                &queries,
                count,
            )
        })?;
        (grids.cold).add(method.label, name, seconds * 1e6 / count as f64);
    }
    Ok(())
}
