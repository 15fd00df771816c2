//! Named maps: what a lookup costs in one, a small one beside a large one, and transactions.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use heed::types::Bytes;
use hidx::codec::Raw;
use hidx::{Index, Reader, SharedIndex};
use redb::TableDefinition;

use super::{Bench, Findings};
use crate::grid::Grid;
use crate::system::timed;
use crate::table::grouped;
use crate::workload::{Shape, Workload, digest, fold, get_each, get_loop, get_many, mix};

const NAMES: [&str; 3] = ["users", "by email", "sessions"];
const SMALL: u64 = 100;
const TURNS: usize = 10;

pub fn run(bench: &Bench, _: &mut Findings) -> Result<()> {
    lookups(bench)?;
    small_map(bench)?;
    transactions(bench)
}

/// Fills the map `name`, with the keys of a small one spread among its own if asked.
fn fill(
    path: &Path,
    name: &str,
    workload: &Workload,
    keys: u64,
    with_small: bool,
) -> Result<Index> {
    let mut index = hidx::Options::new().sync(false).open(path)?;
    for n in 0..SMALL {
        let part = workload.stream(keys * n / SMALL..keys * (n + 1) / SMALL);
        index.map::<Raw, Raw>(name)?.extend(part)?;
        if with_small {
            index.map::<u64, u64>("small")?.insert(n, n)?;
        }
        index.commit()?;
    }
    Ok(index.compact().map(|()| index)?)
}

fn lookups(bench: &Bench) -> Result<()> {
    let (mut grid, rounds, mut seed) = (Grid::default(), bench.options.rounds, 0);
    for workload in bench.for_hidx() {
        let (mut files, mut scratches) = (Vec::new(), Vec::new());
        for maps in [
            &[("no maps, on bytes", "")][..],
            &[("unnamed", ""), ("named", NAMES[0])],
        ] {
            let scratch = bench.files.scratch()?;
            let (live, frozen) = (scratch.file(), scratch.file().with_extension("frozen"));
            for (_, name) in maps {
                fill(&live, name, workload, workload.len(), false)?.close()?;
            }
            Index::open(&live)?.freeze(&frozen)?;
            let readers = [Reader::open(&live)?, Reader::open(&frozen)?];
            readers.iter().try_for_each(|it| it.verify().map(drop))?;
            files.extend(
                maps.iter()
                    .map(|&(label, name)| (label, name, readers.clone())),
            );
            scratches.push(scratch);
        }
        files.insert(1, ("unnamed, on bytes", "", files[1].2.clone()));
        // Short turns share the machine's moods out evenly.
        for round in 0..(rounds + 1) * TURNS {
            for (kind, call) in [0, 1]
                .into_iter()
                .flat_map(|kind| [(kind, "get"), (kind, "get_many")])
            {
                let column = format!("{} {call}, {}", ["live", "frozen"][kind], workload.name());
                grid.compare(&column, "unnamed");
                for (label, name, readers) in &files {
                    // With the same keys, a row would find the records of the last in the cache.
                    seed += 1;
                    let queries = workload.queries(bench.options.lookups / TURNS, true, seed);
                    let (reader, map) = (&readers[kind], readers[kind].map::<Raw, Raw>(name)?);
                    let is_typed = label.ends_with("named");
                    let timing =
                        queries.time(usize::MAX, |keys: &[&[u8]]| match (is_typed, call) {
                            (false, "get") => get_loop(reader, keys),
                            (false, _) => get_many(reader, keys),
                            (_, "get") => get_each(keys, |key| map.get(key).map(digest)),
                            _ => map
                                .get_many(keys)
                                .try_fold(0, |all, it| Ok(fold(all, digest(it?)))),
                        })?;
                    ensure!(timing.correct, "the {label} map gave a wrong answer");
                    // The first round maps the pages.
                    if round >= TURNS {
                        grid.add(label, &column, timing.ns_per_key);
                    }
                }
            }
        }
    }
    let caption = format!(
        "Nanoseconds per random hit among {} keys, in a file without maps, and in the two maps \
         of a file that has them twice, through typed handles unless it says otherwise; median of {rounds} rounds.",
        grouped(bench.options.keys)
    );
    grid.print("Lookups in a named map", &caption);
    Ok(())
}

fn small_map(bench: &Bench) -> Result<()> {
    let (mut grid, keys) = (Grid::default(), bench.options.keys);
    let workload = Workload::new(Shape::Records, keys)?;
    for (label, keys) in [("alone", 0), ("beside the large one", keys)] {
        let scratch = bench.files.scratch()?;
        let mut index = fill(&scratch.file(), "large", &workload, keys, true)?;
        let mut time = |column, call: &dyn Fn(&mut Index) -> Result<()>| {
            grid.compare(column, "alone");
            (0..101).try_for_each(|_| {
                grid.add(label, column, timed(|| call(&mut index))?.1 * 1e6);
                Ok::<_, anyhow::Error>(index.rollback()?)
            })
        };
        time("scan", &|index| {
            let sum: u64 = index
                .map::<u64, u64>("small")?
                .values()
                .sum::<hidx::Result<_>>()?;
            ensure!(sum == (0..SMALL).sum::<u64>(), "the scan is wrong");
            Ok(())
        })?;
        time("clear", &|index| {
            Ok(index.map::<u64, u64>("small")?.clear()?)
        })?;
        time("remove the other", &|index| {
            Ok(index.remove_map("large").map(drop)?)
        })?;
    }
    let caption = format!(
        "Microseconds for a map of {SMALL} keys, alone and spread among {} records of another, \
         before the commit; median of 101 calls.",
        grouped(keys)
    );
    grid.print("A small map", &caption);
    Ok(())
}

/// Commits the records of these numbers to each of the three maps.
type Commit<'a> = Box<dyn FnMut(&[u64]) -> Result<()> + 'a>;

fn open<'a>(engine: &str, path: &Path, workload: &'a Workload) -> Result<Commit<'a>> {
    let pairs = move |numbers: &[u64]| {
        Vec::from_iter(
            numbers
                .iter()
                .map(|&n| (workload.key(n), workload.value(n))),
        )
    };
    Ok(match engine {
        "hidx" => {
            let store = SharedIndex::open(path)?;
            let maps = NAMES.iter().map(|name| store.map::<Vec<u8>, Vec<u8>>(name));
            let maps = maps.collect::<hidx::Result<Vec<_>>>()?;
            Box::new(move |numbers| {
                let (pairs, mut all) = (pairs(numbers), store.begin()?);
                for map in &maps {
                    (pairs.iter())
                        .try_for_each(|(key, value)| map.within(&mut all).insert(key, value))?;
                }
                Ok(all.commit()?)
            })
        }
        "redb" => {
            let database = redb::Database::create(path)?;
            Box::new(move |numbers| {
                let (pairs, all) = (pairs(numbers), database.begin_write()?);
                for name in NAMES {
                    let mut table = all.open_table(TableDefinition::<&[u8], &[u8]>::new(name))?;
                    (pairs.iter())
                        .try_for_each(|(key, value)| table.insert(key.as_ref(), value).map(drop))?;
                }
                Ok(all.commit()?)
            })
        }
        _ => {
            let mut options = heed::EnvOpenOptions::new();
            // SAFETY: locking stays on, and nothing else changes the file.
            let env = unsafe {
                options
                    .map_size(64 << 30)
                    .max_dbs(3)
                    .flags(heed::EnvFlags::NO_SUB_DIR)
                    .open(path)?
            };
            let create = |name| {
                let made = env.create_databases_and_commit(env.write_txn()?, |opener, all| {
                    let table = opener.create_database::<Bytes, Bytes>(all, Some(name));
                    table.map(heed::CommitOrAbort::<_, ()>::Commit)
                });
                made.map(heed::CommitOrAbort::unwrap_commit)
            };
            let tables = NAMES
                .map(create)
                .into_iter()
                .collect::<heed::Result<Vec<_>>>()?;
            Box::new(move |numbers| {
                let (pairs, mut all) = (pairs(numbers), env.write_txn()?);
                for table in &tables {
                    (pairs.iter())
                        .try_for_each(|(key, value)| table.put(&mut all, key.as_ref(), value))?;
                }
                Ok(all.commit()?)
            })
        }
    })
}

fn transactions(bench: &Bench) -> Result<()> {
    let workload = Workload::new(Shape::Records, bench.options.keys.div_ceil(50))?;
    let (rounds, time) = (
        bench.options.rounds,
        Duration::from_millis(bench.options.commits as u64),
    );
    let (mut grid, mut contestants, mut drawn) = (Grid::default(), Vec::new(), 0);
    for (engine, label) in [("hidx", "hidx"), ("redb", "redb"), ("lmdb", "LMDB")] {
        if bench.includes(engine, &workload) {
            let scratch = bench.files.scratch()?;
            let mut commit = open(engine, &scratch.file(), &workload)?;
            commit(&Vec::from_iter(0..workload.len()))?;
            contestants.push((label, commit, scratch));
        }
    }
    for (column, each) in [("a record in each", 1), ("ten in each", 10)] {
        grid.compare(column, "hidx");
        for _ in 0..rounds {
            for (label, commit, _) in &mut contestants {
                let (start, mut done) = (Instant::now(), 0u32);
                while start.elapsed() < time {
                    commit(&Vec::from_iter(
                        (drawn..drawn + each).map(|n| mix(n) % workload.len()),
                    ))?;
                    (done, drawn) = (done + 1, drawn + each);
                }
                grid.add(
                    label,
                    column,
                    f64::from(done) / start.elapsed().as_secs_f64(),
                );
            }
        }
    }
    let caption = format!(
        "Durable transactions a second on one thread, each of which overwrites random records in \
         three maps of {}; median of {rounds} turns of {time:?}. In brackets, the figure over hidx's.",
        grouped(workload.len())
    );
    grid.print("A transaction over three maps", &caption);
    Ok(())
}
