//! What readers get from such files.

use std::collections::BTreeMap;

use fastrand::Rng;
use hidx::{BuildOptions, Error, OnDuplicate, Reader};

use super::{json, noise, stats};
use crate::common::samples::{Sample, prose};
use crate::common::{AND, build, contents, joined, long, model, remove, scratch};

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
fn iterators_may_cross_a_catch_unwind() {
    let dir = scratch();
    let reader = Reader::open(Sample::several(dir.path()).path).unwrap();
    let (pairs, records) = (reader.iter(), reader.records());
    assert!(std::panic::catch_unwind(move || pairs.count() == records.count()).unwrap());
}
