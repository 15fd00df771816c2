//! Random operations against a `HashMap`.

use std::collections::HashMap;

use fastrand::Rng;

use super::{eager, effort, skip_syncs};
use crate::base::hash::forced::{RULE, Rule};
use crate::{Iter, Reader, Result, verify};

type Model = HashMap<Vec<u8>, Vec<u8>>;

fn key(n: u32) -> Vec<u8> {
    // Every branch of the hash and both encodings of lengths, and the empty key.
    let digits = n.to_string().into_bytes();
    digits.repeat([1, 1, 2, 4, 9, 25][n as usize % 6] * usize::from(n > 0))
}

fn value(rng: &mut Rng) -> Vec<u8> {
    let most = if rng.u8(..20) == 0 { 1500 } else { 24 };
    (0..rng.usize(..most)).map(|_| rng.u8(..)).collect()
}

fn assert_holds<'a>(
    model: &Model,
    keys: &[Vec<u8>],
    answers: impl Iterator<Item = Result<Option<&'a [u8]>>>,
    pairs: Iter<'_>,
) {
    let expected: Vec<_> = keys
        .iter()
        .map(|k| model.get(k).map(Vec::as_slice))
        .collect();
    assert_eq!(answers.collect::<Result<Vec<_>>>().unwrap(), expected);
    let mut seen = Model::new();
    for (key, value) in pairs.map(Result::unwrap) {
        assert_eq!(seen.insert(key.into(), value.into()), None);
    }
    assert_eq!(&seen, model);
}

fn assert_reads(model: &Model, keys: &[Vec<u8>], reader: &Reader) {
    assert_eq!(reader.len(), model.len() as u64);
    assert_holds(model, keys, reader.get_many(keys), reader.iter());
}

fn run(seed: u64, rule: Option<Rule>, steps: usize) {
    skip_syncs();
    let rule = rule.map(|rule| (rule, None));
    RULE.set(rule);
    let dir = tempfile::tempdir().unwrap();
    let (path, frozen) = (dir.path().join("live"), dir.path().join("frozen"));
    let mut rng = Rng::with_seed(seed);
    let keys: Vec<_> = (0..[30, 1500, 800][seed as usize % 3]).map(key).collect();
    let options = eager(seed).sync(seed % 4 < 2);
    let mut index = options.open(&path).unwrap();
    let (mut model, mut committed) = (Model::new(), Model::new());
    let mut reader = (Reader::open(&path).unwrap(), Model::new());
    for step in 0..steps {
        let key = &keys[rng.usize(..keys.len())];
        // Phases of growth and of shrinking.
        let removing = rng.u8(..10) < if step / 1500 % 2 == 0 { 2 } else { 9 };
        match rng.u16(..400) {
            0..280 if removing => {
                assert_eq!(index.remove(key).unwrap(), model.remove(key).is_some())
            }
            0..260 => {
                model.insert(key.clone(), value(&mut rng));
                index.insert(key, &model[key]).unwrap();
            }
            260..280 => {
                let count = rng.usize(..40);
                let pair = |_| (keys[rng.usize(..keys.len())].clone(), value(&mut rng));
                let pairs: Vec<_> = (0..count).map(pair).collect();
                model.extend(pairs.clone());
                index.extend(pairs).unwrap();
            }
            280..350 => assert_eq!(index.get(key).unwrap(), model.get(key).map(Vec::as_slice)),
            350..382 => {
                index.commit().unwrap();
                committed = model.clone();
            }
            382..390 => {
                index.rollback().unwrap();
                model = committed.clone();
            }
            390..392 => {
                index.close().unwrap();
                index = options.open(&path).unwrap();
                committed = model.clone();
            }
            392 => {
                index.compact().unwrap();
                committed = model.clone();
            }
            393 if rng.bool() => {
                index.maintain().unwrap();
                committed = model.clone();
            }
            393 => index.reserve(rng.u64(..600)).unwrap(),
            394 => {
                // No perfect hash exists for keys that all collide.
                RULE.set(None);
                index.freeze(&frozen).unwrap();
                assert_reads(&model, &keys, &Reader::open(&frozen).unwrap());
                verify(&frozen).unwrap();
                RULE.set(rule);
            }
            395..398 => {
                assert_reads(&reader.1, &keys, &reader.0);
                reader.0.refresh().unwrap();
                reader.1 = committed.clone();
                assert_reads(&committed, &keys, &reader.0);
            }
            _ => {
                assert_holds(&model, &keys, index.get_many(&keys), index.iter());
                let report = verify(&path).unwrap();
                assert_eq!(report.stats.keys, committed.len() as u64);
                assert_eq!(report.warnings, [""; 0]);
            }
        }
        assert_eq!(index.len(), model.len() as u64);
        assert!(index.maintenance_error().is_none());
    }
    drop(index);
    assert_reads(&model, &keys, &Reader::open(&path).unwrap());
    assert!(verify(&path).unwrap().stats.tail_records == 0 || seed % 2 == 1);
}

#[test]
fn with_the_real_hash() {
    (0..effort(6, 12)).for_each(|seed| run(seed, None, 8000));
}

#[test]
fn with_few_hashes() {
    (0..3).for_each(|seed| run(seed, Some(|h| h & 0xc000_0000_0000_0003), 3000));
}

#[test]
fn with_hashes_that_wrap_around_the_end() {
    (0..3).for_each(|seed| run(seed, Some(|h| h | 0xff << 56), 3000));
}

#[test]
fn with_a_hash_of_all_zeros() {
    [0, 2]
        .into_iter()
        .for_each(|seed| run(seed, Some(|_| 0), effort(1200, 2000)));
}

#[test]
fn with_a_hash_of_all_ones() {
    [3, 5]
        .into_iter()
        .for_each(|seed| run(seed, Some(|_| u64::MAX), effort(1200, 2000)));
}
