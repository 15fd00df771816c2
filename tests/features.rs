//! Compression, several values a key and metadata, alone and together.
#![cfg(feature = "compress")]

mod common;

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex};

use common::forge::{sections, word};
use common::samples::{METADATA, Sample, everything, prose};
use common::{AND, Model, build, contents, joined, long, model, remove, scratch, split};
use fastrand::Rng;
use hidx::{
    BuildOptions, Error, Index, Kind, Layout, OnDuplicate, Options, Phase, Reader, ShardPlan,
};

fn noise(random: &mut Rng, len: usize) -> Vec<u8> {
    (0..len).map(|_| random.u8(..)).collect()
}

fn json(random: &mut Rng) -> Vec<u8> {
    let plan = random.choice(["free", "team", "enterprise"]).unwrap();
    let (id, visits) = (random.u32(..), random.u16(..300));
    format!(r#"{{"id":{id},"plan":"{plan}","visits":{visits},"verified":true}}"#).into()
}

fn stats(path: &Path) -> hidx::Stats {
    hidx::verify(path).unwrap().stats
}

fn metadata(path: &Path) -> Vec<(String, String)> {
    let found = Reader::open(path).unwrap().metadata().unwrap();
    found.into_iter().collect()
}

#[test]
fn every_combination_agrees_with_a_model() {
    let (dir, mut random) = (scratch(), Rng::with_seed(12));
    let path = dir.path().join("index");
    for round in 0..if long() { 5000 } else { 150 } {
        let policies = [OnDuplicate::First, OnDuplicate::Last, OnDuplicate::All];
        let (policy, compress) = (policies[round % 3], random.bool());
        let mut options = BuildOptions::new().seed(round as u64).on_duplicate(policy);
        options = options.compress(compress).memory(random.usize(..4 << 20));
        if random.u8(..4) == 0 {
            options = options.shards(random.u32(1..5));
        }
        let count = random.choice([0, 1, 2, 30, 700, 3000]).unwrap();
        let (keys, shape) = (random.usize(1..=2 * count + 1), random.u8(..4));
        let mut expected = BTreeMap::<Vec<u8>, Vec<Vec<u8>>>::new();
        remove(&path);
        let mut builder = options.create(&path).unwrap();
        for n in 0..count {
            let key = match (shape, random.usize(..keys)) {
                (0 | 1, key) => format!("{key:05}").into(),
                (_, key) => format!("{key}").repeat(key % 30).into_bytes(),
            };
            let value = match (shape, random.u16(..1000)) {
                (0, _) => noise(&mut random, 4),
                (1, _) => format!("one size fits all records {:03}", n % 1000).into(),
                (_, 0) => json(&mut random).repeat(random.usize(..3000)),
                (2, _) | (_, ..700) => json(&mut random),
                (_, len) => noise(&mut random, usize::from(len) - 700),
            };
            builder.insert(&key, &value).unwrap();
            let values = expected.entry(key).or_default();
            match policy {
                OnDuplicate::Last => *values = vec![value],
                OnDuplicate::First if !values.is_empty() => {}
                _ => values.push(value),
            }
        }
        let report = builder.finish().unwrap();
        let values = expected.values().map(Vec::len).sum::<usize>() as u64;
        assert_eq!(
            (report.keys, report.values),
            (expected.len() as u64, values)
        );
        assert_eq!(report.duplicates, count as u64 - values);
        let stats = stats(&path);
        assert_eq!((stats.values, stats.compressed), (values, compress));

        let pairs = model(expected.iter().map(|(key, all)| (key, all.join(AND))));
        assert_eq!(contents(&path), pairs);
        let (reader, mut buffer) = (Reader::open(&path).unwrap(), Vec::new());
        for ((key, values), batched) in expected.iter().zip(reader.find_many(expected.keys())) {
            assert_eq!(
                batched.unwrap().unwrap().read(&mut buffer).unwrap(),
                values[0]
            );
            let all = reader
                .get_all(key)
                .map(|value| value.unwrap().to_vec().unwrap());
            assert!(all.eq(values.iter().cloned()));
            assert!(compress || reader.get(key).unwrap().unwrap() == values[0]);
        }
        assert!(reader.find("absent").unwrap().is_none());
        assert_eq!(reader.get_all("absent").count(), 0);
    }
}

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
fn the_calls_that_lend_name_the_ones_to_use() {
    let dir = scratch();
    // Also where no value has shrunk, or a test with small data would prove nothing.
    for (n, pairs) in [prose(60, 1), model([("a", "1")])].iter().enumerate() {
        for shards in [false, true] {
            let path = dir.path().join(format!("{n}{shards}"));
            let options = BuildOptions::new().compress(true);
            build(
                &if shards { options.shards(2) } else { options },
                &path,
                pairs,
            )
            .unwrap();
            let reader = hidx::ReadOptions::new().preload(true).open(&path).unwrap();
            let key = pairs.keys().next().unwrap();
            let mut errors = vec![reader.get(key).unwrap_err(), reader.get("?").unwrap_err()];
            errors.extend(reader.get_many([key; 200]).map(Result::unwrap_err));
            errors.extend(reader.iter().map(Result::unwrap_err));
            assert_eq!(errors.len(), 203);
            for error in errors {
                assert!(matches!(error, Error::Compressed { .. }));
                assert!(error.to_string().contains("find, find_many or records"));
            }
            assert!(reader.contains_key(key).unwrap() && !reader.contains_key("?").unwrap());
        }
    }
}

#[test]
fn a_live_index_is_read_the_same_way() {
    let dir = scratch();
    let sample = Sample::unclosed(dir.path());
    let reader = Reader::open(&sample.path).unwrap();
    let keys = sample.current().keys();
    for ((key, value), batched) in sample.current().iter().zip(reader.find_many(keys)) {
        assert_eq!(joined(batched).unwrap().as_ref(), Some(value));
        assert_eq!(reader.get_all(key).count(), 1);
    }
    assert!(reader.metadata().unwrap().is_empty());
    assert_eq!(reader.stats().values, reader.len());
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
    assert_eq!(flags(all.clone(), 1), 0);
    assert_eq!(flags(all.clone().compress(true), 1), 2);
    assert_eq!(flags(all.clone(), 3), 4);
    assert_eq!(flags(all.metadata("a", ""), 1), 8);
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
        assert!(common::entries(dir.path()).is_empty());
        build(&options, &path, &Model::new()).unwrap();
        assert!(metadata(&path) == [("ab".into(), full.clone())]);
        let files = if path.is_dir() {
            common::entries(&path)
        } else {
            vec![path.clone()]
        };
        let size: u64 = files
            .iter()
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
    common::entries(dir.path())
        .iter()
        .skip(1)
        .for_each(|shard| remove(shard));
    assert_eq!(metadata(dir.path()), [("date".into(), "May".into())]);
}

#[test]
fn freeze_loses_nothing_unless_told() {
    let dir = scratch();
    let (sample, out) = (
        Sample::everything_sharded(dir.path()),
        dir.path().join("out"),
    );
    let source = Reader::open(&sample.path).unwrap();
    BuildOptions::new().freeze(&source, &out).unwrap();
    assert_eq!(contents(&out), *sample.current());
    assert_eq!(metadata(&out), METADATA.map(|(k, v)| (k.into(), v.into())));
    assert!(!stats(&out).compressed);

    let options = BuildOptions::new().on_duplicate(OnDuplicate::First);
    let report = options
        .metadata("made", "again")
        .freeze(&source, &out)
        .unwrap();
    assert_eq!(report.duplicates, source.stats().values - source.len());
    assert_eq!(metadata(&out)[0].1, "again");
    assert_eq!(metadata(&out).len(), 2);

    let mut index = Index::open(dir.path().join("live")).unwrap();
    index.extend(prose(60, 1)).unwrap();
    index.freeze_with(&everything(), &out).unwrap();
    assert!(contents(&out) == prose(60, 1) && stats(&out).dictionary_bytes > 0);
}

#[test]
fn thaw_must_be_told_which_value_to_keep() {
    let dir = scratch();
    let (sample, out) = (Sample::everything(dir.path()), dir.path().join("out"));
    let source = Reader::open(&sample.path).unwrap();
    for options in [
        Options::new(),
        Options::new().on_duplicate(OnDuplicate::All),
    ] {
        let error = options.thaw(&source, &out).unwrap_err();
        assert!(error.to_string().contains("the first or the last") && !out.exists());
    }
    for policy in [OnDuplicate::First, OnDuplicate::Last] {
        Options::new()
            .on_duplicate(policy)
            .thaw(&source, &out)
            .unwrap();
        let kept = sample.current().iter().map(|(key, all)| match policy {
            OnDuplicate::First => (key, split(all)[0]),
            _ => (key, split(all).pop().unwrap()),
        });
        assert_eq!(contents(&out), model(kept));
        remove(&out);
    }
    let sample = Sample::compressed(dir.path());
    Options::new()
        .thaw(&Reader::open(&sample.path).unwrap(), &out)
        .unwrap();
    assert_eq!(contents(&out), *sample.current());
}

#[test]
fn a_damaged_dictionary_costs_the_values_that_use_its_damaged_tokens() {
    let (dir, random) = (scratch(), &mut Rng::with_seed(5));
    let (path, out) = (dir.path().join("index"), dir.path().join("out"));
    let words: Vec<_> = (0..2000).map(|_| noise(random, 14)).collect();
    let mut value = |n: usize| {
        if n.is_multiple_of(10) {
            noise(random, 9)
        } else {
            words[n % 2000].repeat(3)
        }
    };
    let pairs = model((0..40_000).map(|n| (n.to_string(), value(n))));
    build(&everything().seed(1), &path, &pairs).unwrap();
    let bytes = fs::read(&path).unwrap();
    let dictionary = sections(&bytes).unwrap().dictionary;
    let lengths_at = dictionary.end - word(&bytes, 12) as u32 as usize;
    assert!(lengths_at - dictionary.start > 5 * 4096);

    for (at, least, most) in [
        (dictionary.start + 8192, 20_000, 39_999),
        (lengths_at, 3900, 10_000),
    ] {
        let mut bytes = bytes.clone();
        bytes[at] ^= 1;
        fs::write(&path, bytes).unwrap();
        let reader = Reader::open(&path).unwrap();
        assert!(matches!(
            joined(reader.find("1")),
            Err(Error::Corrupt { .. })
        ));
        assert!(reader.contains_key("1").unwrap());

        let report = hidx::repair(&path, &out).unwrap();
        let saved = contents(&out);
        assert!(saved.iter().all(|(key, value)| pairs[key] == *value));
        assert!((least..=most).contains(&saved.len()), "{}", saved.len());
        assert_eq!(
            (report.kind, report.saved),
            (Kind::Frozen, saved.len() as u64)
        );
        assert!(!report.lost.is_empty() && stats(&out).compressed);
        assert_eq!(metadata(&out).len(), 2);
        remove(&out);
    }
}

#[test]
fn repair_keeps_the_shards_and_finds_the_metadata_without_a_manifest() {
    let dir = scratch();
    let (sample, out) = (
        Sample::everything_sharded(dir.path()),
        dir.path().join("out"),
    );
    fs::write(&sample.files[0].0, "gone").unwrap();
    let report = hidx::repair(&sample.path, &out).unwrap();
    assert_eq!((report.kind, report.values), (Kind::Sharded, 24));
    assert_eq!(
        (contents(&out), stats(&out).shards),
        (sample.current().clone(), 2)
    );
    assert_eq!(metadata(&out).len(), 2);
}

#[test]
fn repair_replaces_nothing_but_an_empty_file() {
    let dir = scratch();
    let out = dir.path().join("out");
    for sample in [
        Sample::everything(dir.path()),
        Sample::everything_sharded(dir.path()),
    ] {
        fs::write(&out, "").unwrap();
        assert_eq!(hidx::repair(&sample.path, &out).unwrap().kind, Kind::Frozen);
        assert_eq!(contents(&out), *sample.current());
        remove(&out);

        let (late, other) = (out.clone(), model([("another", "index")]));
        let pairs = other.clone();
        let options = hidx::ReadOptions::new().progress(move |_| {
            if !late.exists() {
                build(&BuildOptions::new(), &late, &pairs).unwrap();
            }
        });
        let error = options.repair(&sample.path, &out).unwrap_err();
        assert!(matches!(error, Error::Exists { .. }), "{error}");
        assert_eq!(contents(&out), other);
    }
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
    let mut builder = BuildOptions::new().compress(true).create(&path).unwrap();
    (0..4).for_each(|_| builder.insert("0", noise(random, 1 << 20)).unwrap());
    (0..300).for_each(|n| builder.insert(n.to_string(), json(random)).unwrap());
    builder.finish().unwrap();
    assert!(stats(&path).record_bytes < stats(&path).data_bytes / 2);
}

#[test]
fn iterators_may_cross_a_catch_unwind() {
    let dir = scratch();
    let reader = Reader::open(Sample::several(dir.path()).path).unwrap();
    let (pairs, records) = (reader.iter(), reader.records());
    assert!(std::panic::catch_unwind(move || pairs.count() == records.count()).unwrap());
}

#[test]
fn damaged_metadata_costs_no_record() {
    let dir = scratch();
    let (path, out) = (dir.path().join("index"), dir.path().join("out"));
    let options = BuildOptions::new().metadata("long", "text ".repeat(3000));
    build(&options, &path, &prose(9, 1)).unwrap();
    let mut bytes = fs::read(&path).unwrap();
    bytes[9000] ^= 1;
    fs::write(&path, bytes).unwrap();
    let reader = Reader::open(&path).unwrap();
    assert!(matches!(reader.metadata(), Err(Error::Corrupt { .. })));
    assert_eq!(model(common::listing(&reader).unwrap()), prose(9, 1));
    assert_eq!(hidx::repair(&path, &out).unwrap().lost.len(), 1);
    assert!(contents(&out) == prose(9, 1) && metadata(&out).is_empty());
}
