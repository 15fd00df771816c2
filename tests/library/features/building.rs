//! What a build writes.

use std::collections::HashMap;
use std::fs;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use hidx::{BuildOptions, Error, Layout, OnDuplicate, Phase, ShardPlan};

use super::{json, metadata, noise, stats};
use crate::common::forge::word;
use crate::common::samples::{everything, prose};
use crate::common::{AND, Model, build, contents, entries, model, remove, scratch};

/// The records are moved down within one file, in pieces that some of them are larger than.
#[test]
fn dropping_duplicates_leaves_the_file_that_their_absence_would() {
    let (dir, random) = (scratch(), &mut Rng::with_seed(6));
    let path = dir.path().join("index");
    let value = |random: &mut Rng| match random.u16(..2000) {
        0 => noise(random, 700_000),
        len => noise(random, usize::from(len % 300)),
    };
    for keys in [3, 20_000] {
        let (mut builder, mut pairs) = (BuildOptions::new().create(&path).unwrap(), Model::new());
        for _ in 0..25_000 {
            let (key, value) = (random.usize(..keys).to_string(), value(random));
            builder.insert(&key, &value).unwrap();
            pairs.insert(key.into(), value);
        }
        builder.finish().unwrap();
        assert!(contents(&path) == pairs);
        let bytes = stats(&path).record_bytes;
        build(&BuildOptions::new(), &path, &pairs).unwrap();
        assert_eq!(stats(&path).record_bytes, bytes);
    }
}

#[test]
fn a_file_has_the_flags_of_what_it_uses() {
    let dir = scratch();
    let flags = |options: BuildOptions, most| {
        let path = dir.path().join("index");
        build(&options, &path, &prose(30, most)).unwrap();
        let bytes = fs::read(path).unwrap();
        assert!(bytes[12] != 0 || (word(&bytes, 11), word(&bytes, 12)) == (0, 0));
        bytes[12]
    };
    let all = BuildOptions::new().on_duplicate(OnDuplicate::All);
    assert_eq!(flags(BuildOptions::new(), 3), 0);
    assert_eq!(flags(BuildOptions::new().compress(true), 1), 2);
    assert_eq!(flags(BuildOptions::new().metadata("a", ""), 1), 8);
    // The metadata says that a key may have several values.
    assert_eq!(flags(all.clone(), 1), 8);
    assert_eq!(flags(all, 3), 12);
    assert_eq!(flags(everything(), 3), 14);
}

/// The size of the file with compression over that without.
fn shrinkage(options: BuildOptions, values: impl Iterator<Item = Vec<u8>>) -> f64 {
    let dir = scratch();
    let pairs = model((0u32..).map(u32::to_be_bytes).zip(values));
    let [plain, compressed] = [false, true].map(|compress| {
        let path = dir.path().join("index");
        build(&options.clone().seed(3).compress(compress), &path, &pairs).unwrap();
        assert!(contents(&path) == pairs);
        stats(&path).file_bytes as f64
    });
    compressed / plain
}

#[test]
fn data_that_does_not_compress_costs_nothing() {
    let random = &mut Rng::with_seed(1);
    let printable = |bytes: Vec<u8>| bytes.iter().map(|byte| b'!' + byte % 94).collect();
    for (count, len) in [
        (1, 9),
        (20, 100),
        (3000, 8),
        (3000, 60),
        (3000, 200),
        (3, 200_000),
    ] {
        let values: Vec<_> = (0..count).map(|_| noise(random, len)).collect();
        assert_eq!(shrinkage(BuildOptions::new(), values.iter().cloned()), 1.0);
        assert!(shrinkage(BuildOptions::new(), values.into_iter().map(printable)) <= 1.0);
    }
    // These would shrink, but by less than the fixed layout saves.
    let counts = (0..3000).map(|_| random.u64(..50).to_le_bytes().to_vec());
    assert_eq!(shrinkage(BuildOptions::new(), counts), 1.0);
    // The sample promises much, and all of that is dropped.
    let dir = scratch();
    let path = dir.path().join("index");
    let mut builder = BuildOptions::new().compress(true).create(&path).unwrap();
    (0..500).for_each(|n| builder.insert(format!("{n:03}"), json(random)).unwrap());
    (0..500).for_each(|n| {
        builder
            .insert(format!("{n:03}"), noise(random, 30))
            .unwrap()
    });
    builder.finish().unwrap();
    let stats = stats(&path);
    assert_eq!(
        (stats.dictionary_bytes, stats.layout),
        (0, Some(Layout::Fixed))
    );
}

#[test]
fn the_sample_covers_sorted_input_and_long_values() {
    // Twenty vocabularies, one after another, and six times as much as the sample holds.
    let random = &mut Rng::with_seed(2);
    let mut values = Vec::new();
    for _ in 0..20 {
        let words: Vec<_> = (0..10).map(|_| noise(random, 16)).collect();
        let mut value = || {
            (0..10)
                .flat_map(|_| &words[random.usize(..10)])
                .copied()
                .collect()
        };
        values.extend((0..1000).map(|_| -> Vec<u8> { value() }));
    }
    let small = || BuildOptions::new().memory(0);
    let long: Vec<_> = values.chunks(5000).map(<[_]>::concat).collect();
    assert!(shrinkage(small(), values.into_iter()) < 0.25);
    assert!(shrinkage(small(), long.into_iter()) < 0.25);
}

#[test]
fn the_bytes_depend_on_the_seed_and_not_on_the_threads() {
    let (dir, random) = (scratch(), &mut Rng::with_seed(4));
    let pairs = model((0..20_000).map(|n| (n.to_string(), [json(random), json(random)].join(AND))));
    let [one, three] = [1, 3].map(|threads| {
        let path = dir.path().join("index");
        build(&everything().seed(1).threads(threads), &path, &pairs).unwrap();
        fs::read(path).unwrap()
    });
    assert!(one == three);
}

#[test]
fn metadata_has_limits_and_nothing_is_written_past_them() {
    let dir = scratch();
    let path = dir.path().join("index");
    let full = "é".repeat(hidx::MAX_METADATA_LEN / 2 - 1);
    let options = BuildOptions::new()
        .metadata("ab", "replaced")
        .metadata("ab", &full);
    for options in [options.clone().shards(2), options] {
        let error = options.clone().metadata("c", "").create(&path).unwrap_err();
        assert!(matches!(error, Error::TooLarge { .. }), "{error}");
        let error = options.clone().metadata("", "").create(&path).unwrap_err();
        assert!(matches!(error, Error::InvalidInput { .. }), "{error}");
        assert!(entries(dir.path()).is_empty());
        build(&options, &path, &Model::new()).unwrap();
        assert!(metadata(&path) == [("ab".into(), full.clone())]);
        let files = if path.is_dir() {
            entries(&path)
        } else {
            vec![path.clone()]
        };
        let size: u64 = files
            .iter()
            .filter(|it| !it.ends_with("manifest-000001"))
            .map(|file| file.metadata().unwrap().len())
            .sum();
        assert_eq!(stats(&path).file_bytes, size);
        remove(&path);
    }
}

#[test]
fn shards_that_are_built_apart_must_agree_on_their_metadata() {
    let dir = scratch();
    let plan = ShardPlan::new(3).unwrap();
    let publish = |dates: [Option<&str>; 3]| {
        let receipts = (0..).zip(dates).map(|(n, date)| {
            let options = date.map_or(BuildOptions::new(), |d| {
                BuildOptions::new().metadata("date", d)
            });
            let builder = options.create_shard(dir.path(), &plan, n).unwrap();
            builder.finish().unwrap()
        });
        plan.publish(dir.path(), receipts.collect::<Vec<_>>())
    };
    publish([None, Some("May"), Some("May")]).unwrap();
    let error = publish([Some("May"), None, Some("June")]).unwrap_err();
    assert!(
        error
            .to_string()
            .contains("shard 2 was built with other metadata")
    );
    hidx::verify(dir.path()).unwrap();
    // The manifest alone has it.
    entries(dir.path())
        .iter()
        .skip(1)
        .for_each(|shard| remove(shard));
    assert_eq!(metadata(dir.path()), [("date".into(), "May".into())]);
}

#[test]
fn a_build_keeps_its_lock_and_ends_each_phase() {
    let (dir, random) = (scratch(), &mut Rng::with_seed(7));
    let path = dir.path().join("index");
    for (compresses, keys) in [
        (true, 70_000),
        (true, 50_000),
        (false, 70_000),
        (false, 50_000),
    ] {
        let phases = Arc::new(Mutex::new(HashMap::new()));
        let (seen, rival) = (phases.clone(), path.clone());
        let options = BuildOptions::new().compress(true).progress(move |at| {
            assert!(matches!(
                hidx::Builder::create(&rival),
                Err(Error::Locked { .. })
            ));
            seen.lock().unwrap().insert(at.phase, at.done == at.total);
        });
        let mut builder = options.create(&path).unwrap();
        for n in 0..70_000 {
            let value = if compresses {
                b"la".repeat(20)
            } else {
                noise(random, 4)
            };
            builder.insert((n % keys).to_string(), value).unwrap();
        }
        builder.finish().unwrap();
        let phases = phases.lock().unwrap();
        assert!(
            phases[&Phase::Compress] && phases.values().all(|&ended| ended),
            "{phases:?}"
        );
    }
}

#[test]
fn dropped_records_stay_out_of_the_sample() {
    let (dir, random) = (scratch(), &mut Rng::with_seed(8));
    let path = dir.path().join("index");
    let options = BuildOptions::new().compress(true).seed(1);
    let mut builder = options.create(&path).unwrap();
    (0..4).for_each(|_| builder.insert("0", noise(random, 1 << 20)).unwrap());
    (0..300).for_each(|n| builder.insert(n.to_string(), json(random)).unwrap());
    builder.finish().unwrap();
    assert!(stats(&path).record_bytes < stats(&path).data_bytes / 2);
}
