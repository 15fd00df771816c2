//! What damage costs, and what `repair` saves.

use std::fs;

use fastrand::Rng;
use hidx::{BuildOptions, Error, Kind, Reader};

use super::{metadata, noise, stats};
use crate::common::forge::{sections, word};
use crate::common::samples::{Sample, everything, prose};
use crate::common::{build, contents, joined, listing, model, remove, scratch};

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
    assert_eq!(model(listing(&reader).unwrap()), prose(9, 1));
    assert_eq!(hidx::repair(&path, &out).unwrap().lost.len(), 1);
    assert!(contents(&out) == prose(9, 1) && metadata(&out).is_empty());
}
