//! Updates, snapshots, compactions, restores, builds and readers in random order, against a map.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use fastrand::Rng;
use hidx::{BuildOptions, OnDuplicate, ReadOptions, Reader, UpdateOptions};

use super::change;
use crate::common::{
    AND, Model, build, compressing, contents, joined, listing, long, model, remove, scratch, split,
};

#[derive(Clone, Copy, Debug)]
struct Shape {
    shards: Option<u32>,
    keys: usize,
    is_fixed: bool,
    most_values: usize,
    is_compressed: bool,
}

impl Shape {
    fn key(self, rng: &mut Rng) -> Vec<u8> {
        match rng.usize(..2 * self.keys + 20) {
            n if self.is_fixed => (n as u64).to_le_bytes().into(),
            0 => Vec::new(),
            n => n.to_string().into(),
        }
    }

    fn pairs(self, rng: &mut Rng, count: usize) -> Model {
        let words = [
            "north ",
            "south by south-west ",
            "a rather longer phrase ",
            "é",
            "\0",
        ];
        let value = |rng: &mut Rng| match rng.usize(..20) {
            _ if self.is_fixed => rng.u64(..).to_le_bytes().to_vec(),
            // The dictionary has never seen some of these.
            0 => Vec::from_iter((0..rng.usize(..300)).map(|_| rng.u8(..))),
            n => Vec::from_iter((1..n).map(|_| words[rng.usize(..words.len())]))
                .concat()
                .into(),
        };
        let pair = |_| {
            let values = Vec::from_iter((0..rng.usize(1..=self.most_values)).map(|_| value(rng)));
            (self.key(rng), values.join(AND))
        };
        (0..count).map(pair).collect()
    }

    fn options(self) -> BuildOptions {
        let options = BuildOptions::new().on_duplicate(OnDuplicate::All).keep(2);
        let options = self.shards.into_iter().fold(options, BuildOptions::shards);
        if self.is_compressed {
            compressing(options)
        } else {
            options
        }
    }
}

fn values(pairs: &Model, key: &[u8]) -> u64 {
    pairs.get(key).map_or(0, |all| split(all).len() as u64)
}

#[track_caller]
fn assert_reads(reader: &Reader, pairs: &Model, others: &[Vec<u8>]) {
    assert!(model(listing(reader).unwrap()) == *pairs);
    let (stats, all) = (reader.stats(), pairs.values().flat_map(|it| split(it)));
    let bytes = all
        .clone()
        .map(<[u8]>::len)
        .chain(pairs.keys().map(Vec::len))
        .sum::<usize>();
    let counts = [pairs.len(), pairs.len(), all.count(), bytes].map(|it| it as u64);
    assert_eq!(
        [reader.len(), stats.keys, stats.values, stats.data_bytes],
        counts
    );
    let keys = Vec::from_iter(pairs.keys().step_by(3).chain(others));
    for (key, found) in keys.iter().zip(reader.find_many(&keys)) {
        assert_eq!(joined(found).unwrap().as_ref(), pairs.get(*key));
        assert_eq!(joined(reader.find(key)).unwrap().as_ref(), pairs.get(*key));
    }
    for (key, found) in keys
        .iter()
        .zip(reader.get_many(&keys))
        .filter(|_| !stats.compressed)
    {
        let first = pairs.get(*key).map(|all| split(all)[0]);
        assert_eq!((found.unwrap(), reader.get(key).unwrap()), (first, first));
    }
}

/// From an earlier generation to the present one.
fn assert_diff(path: &Path, number: u64, old: &Model, new: &Model) {
    let (mut found, options) = (Vec::new(), ReadOptions::new());
    let [earlier, present] =
        [options.clone().generation(number), options].map(|it| it.open_at(path).unwrap());
    let take = |some: &[hidx::Difference]| {
        for it in some {
            found.push((it.key.to_vec(), joined(Ok(it.old))?, joined(Ok(it.new))?));
        }
        Ok::<_, hidx::Error>(())
    };
    earlier.diff(&present, take).unwrap();
    found.sort();
    let keys = BTreeSet::from_iter(old.keys().chain(new.keys())).into_iter();
    let all = keys.map(|key| (key.clone(), old.get(key).cloned(), new.get(key).cloned()));
    assert!(all.filter(|it| it.1 != it.2).eq(found));
}

/// Returns how many shards had a delta, and how many were folded by an update.
fn run(shape: Shape, rng: &mut Rng, path: &Path, steps: usize) -> (u32, u32) {
    let mut pairs = shape.pairs(rng, shape.keys);
    build(&shape.options(), path, &pairs).unwrap();
    let (mut states, mut readers) = (BTreeMap::new(), Vec::new());
    let (mut touched, mut deltas, mut folds) = (Vec::new(), 0, 0);
    for _ in 0..steps {
        let reader = ReadOptions::new().preload(rng.bool()).open(path).unwrap();
        assert_reads(&reader, &pairs, &touched);
        deltas += reader.stats().deltas;
        if let Some(number) = reader.generation() {
            assert!(
                *states.entry(number).or_insert_with(|| pairs.clone()) == pairs,
                "{number} is used again"
            );
        }
        // It has opened nothing yet.
        readers.push((Reader::open(path).unwrap(), pairs.clone()));
        let kept = hidx::history(path).unwrap_or_default();
        let earlier = rng.choice(&kept).map(|it| it.number);
        let options = UpdateOptions::new()
            .on_duplicate(OnDuplicate::All)
            .threads(rng.usize(1..4));
        match (rng.u8(..20), earlier) {
            (0, _) => assert_eq!(hidx::compact(path).unwrap().stats.deltas, 0),
            (1, Some(number)) => {
                hidx::restore(path, number).unwrap();
                pairs.clone_from(&states[&number]);
            }
            (2 | 7, Some(number)) => {
                let old = ReadOptions::new().generation(number).open(path).unwrap();
                assert_reads(&old, &states[&number], &touched);
                assert_diff(path, number, &states[&number], &pairs);
            }
            (3, _) => {
                let options = shape
                    .shards
                    .map(|it| shape.options().shards(it + rng.u32(..2)));
                (options.unwrap_or(shape.options()).freeze(&reader, path)).unwrap();
            }
            (5 | 6, _) => {
                let mut new = pairs.clone();
                new.retain(|_, _| rng.u8(..30) > 0);
                new.extend(shape.pairs(rng, 1 + shape.keys / 30));
                let report = change(&options.snapshot(true), path, &new, &[]).unwrap();
                let [before, after] =
                    [&pairs, &new].map(|it| it.keys().map(|key| values(it, key)).sum::<u64>());
                assert_eq!(before + report.added - report.removed, after);
                let differs = |(key, all): &(&Vec<u8>, &Vec<u8>)| {
                    pairs.get(*key).is_some_and(|it| it != *all)
                };
                let replaced = new.iter().filter(differs).count() as u64;
                assert!(shape.most_values > 1 || report.replaced == replaced);
                pairs = new;
            }
            (4, _) => {
                let out = path.with_file_name("saved");
                let report = hidx::repair(path, &out).unwrap();
                assert!(
                    contents(&out) == pairs && report.lost.is_empty() && report.maybe_stale == 0
                );
                assert!(contents(path) == pairs);
                remove(&out);
            }
            _ => {
                let size = |rng: &mut Rng| {
                    [0, 1, 3, 10, 50, shape.keys / 8, shape.keys]
                        [rng.usize(..7).min(rng.usize(..7))]
                };
                let (count, gone) = (size(rng), size(rng));
                let upserts = shape.pairs(rng, count);
                let mut removals = Vec::from_iter((0..gone).map(|_| shape.key(rng)));
                // Those of the last update are the ones that a delta has.
                removals.extend(touched.iter().filter(|_| rng.u8(..4) == 0).cloned());
                removals.retain(|key| !upserts.contains_key(key));
                let options = options.memory([0, 1 << 28][rng.usize(..2)]);
                let report = change(&options, path, &upserts, &removals).unwrap();
                let mut counts = [0; 3];
                for key in upserts.keys().chain(&removals) {
                    let (old, new) = (values(&pairs, key), values(&upserts, key));
                    let both = old.min(new);
                    counts = [
                        counts[0] + new - both,
                        counts[1] + both,
                        counts[2] + old - both,
                    ];
                    pairs.remove(key);
                }
                assert_eq!([report.added, report.replaced, report.removed], counts);
                touched = upserts.keys().cloned().chain(removals).collect();
                pairs.extend(upserts);
                folds += report.rewritten;
            }
        }
        if readers.len() > 3 {
            let (reader, pairs) = readers.remove(0);
            assert_reads(&reader, &pairs, &touched);
        }
    }
    assert!(contents(path) == pairs);
    (deltas, folds)
}

fn search(shape: Shape, seeds: u64, steps: usize) {
    let mut totals = (0, 0);
    for seed in 0..if long() { 40 * seeds } else { seeds } {
        println!("seed {seed} of {shape:?}");
        let (deltas, folds) = run(
            shape,
            &mut Rng::with_seed(seed),
            &scratch().path().join("index"),
            steps,
        );
        totals = (totals.0 + deltas, totals.1 + folds);
    }
    assert!(
        totals.1 > 0 && (totals.0 > 0) == shape.shards.is_some(),
        "{totals:?}"
    );
}

const PLAIN: Shape = Shape {
    shards: Some(3),
    keys: 300,
    is_fixed: false,
    most_values: 1,
    is_compressed: false,
};

#[test]
fn plain_shards() {
    search(PLAIN, 3, 60);
    search(
        Shape {
            is_fixed: true,
            ..PLAIN
        },
        2,
        60,
    );
    search(
        Shape {
            shards: Some(1),
            keys: 0,
            ..PLAIN
        },
        1,
        80,
    );
    search(
        Shape {
            shards: Some(20),
            most_values: 3,
            ..PLAIN
        },
        1,
        60,
    );
}

#[test]
fn compressed_shards() {
    let own = Shape {
        is_compressed: true,
        most_values: 2,
        ..PLAIN
    };
    search(own, 1, 50);
    // Large enough to share a dictionary.
    search(Shape { keys: 2500, ..own }, 1, 40);
}

#[test]
fn a_single_file() {
    let file = Shape {
        shards: None,
        ..PLAIN
    };
    search(
        Shape {
            is_fixed: true,
            ..file
        },
        1,
        30,
    );
    search(
        Shape {
            is_compressed: true,
            most_values: 3,
            ..file
        },
        1,
        30,
    );
}
