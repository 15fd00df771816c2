//! A delta or a dictionary that is lost must never let an old value through unannounced.

use std::fs;

use hidx::{BuildOptions, Error, Reader, UpdateOptions, repair};

use super::{all, change, four_shards, keeping_nothing, names, upsert};
use crate::common::forge::{hash, read_every_way, seal_header, set_word};
use crate::common::{Model, build, contents, model, remove, scratch};

#[test]
fn a_damaged_or_missing_delta_is_an_error_and_repair_warns() {
    let scratch = scratch();
    let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
    let mut pairs = four_shards(path);
    change(
        &keeping_nothing(),
        path,
        &all(40, "new"),
        &[b"key 50".into()],
    )
    .unwrap();
    pairs.extend(all(40, "new"));
    pairs.remove(&b"key 50"[..]);
    let delta = path.join(&names(path, "pack")[0]);
    let intact = fs::read(&delta).unwrap();
    for at in (0..=intact.len()).rev() {
        let mut bytes = intact.clone();
        match bytes.get_mut(at) {
            Some(byte) => *byte ^= 4,
            None => bytes.clear(),
        }
        fs::write(&delta, bytes).unwrap();
        let (reader, keys) = (
            Reader::open(path).unwrap(),
            Vec::from_iter(all(60, "").into_keys()),
        );
        for (key, found) in keys.iter().zip(reader.get_many(&keys)) {
            assert!(found.is_err() || found.unwrap() == pairs.get(key).map(Vec::as_slice));
        }
        assert!(hidx::verify(path).is_err() && reader.iter().any(|it| it.is_err()));
        if at % 50 == 0 {
            assert!(change(&UpdateOptions::new(), path, &all(60, "newer"), &[]).is_err());
            let report = repair(path, out).unwrap();
            assert!(
                contents(out) == pairs || report.maybe_stale > 0 && report.lost[0].path == delta
            );
            remove(out);
        }
    }
    fs::remove_file(&delta).unwrap();
    assert!(matches!(hidx::verify(path), Err(Error::BadShard { .. })));
    assert!(repair(path, out).unwrap().maybe_stale > 400);
}

#[test]
fn the_generation_before_stands_in_for_a_lost_file() {
    let scratch = scratch();
    let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
    let mut pairs = four_shards(path);
    let gone = Vec::from_iter(all(300, "").into_keys());
    change(&UpdateOptions::new(), path, &Model::new(), &gone).unwrap();
    pairs.retain(|key, _| !gone.contains(key));
    // Through merges and new bases, and at last a compaction, which changes nothing.
    for day in 3..=30 {
        let (before, known) = (pairs.clone(), names(path, ""));
        if day < 30 {
            let new = model((0..60).map(|n| (format!("key {}", 300 + 55 * day + n), "new")));
            upsert(path, &new);
            pairs.extend(new);
        } else {
            hidx::compact(path).unwrap();
        }
        let mut made = names(path, "");
        made.retain(|it| !known.contains(it) && !it.starts_with("manifest"));
        let aside = |name: &String| scratch.path().join(name);
        made.iter()
            .for_each(|it| fs::rename(path.join(it), aside(it)).unwrap());
        let report = repair(path, out).unwrap();
        assert!(contents(out) == before, "{day}");
        assert_eq!(report.incomplete, Vec::from_iter((day < 30).then_some(day)));
        assert_eq!(report.stale_keys.is_empty(), day == 30);
        made.iter()
            .for_each(|it| fs::rename(aside(it), path.join(it)).unwrap());
        remove(out);
    }
}

#[test]
fn a_damaged_block_of_a_delta_makes_only_its_keys_stale() {
    let scratch = scratch();
    let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
    let [old, new] = ["o", "n"].map(|it| it.repeat(400));
    build(&BuildOptions::new().shards(1), path, &all(2000, &old)).unwrap();
    upsert(path, &all(300, &new));
    let (pairs, pack) = (contents(path), path.join(&names(path, "pack")[0]));
    let mut bytes = fs::read(&pack).unwrap();
    bytes[9000] ^= 1;
    fs::write(&pack, bytes).unwrap();
    let stale = repair(path, out).unwrap().stale_keys;
    let wrong = contents(out)
        .into_iter()
        .filter(|(key, value)| pairs[key] != *value);
    let wrong = Vec::from_iter(wrong.map(|it| it.0));
    assert!(wrong.iter().all(|it| stale.contains(it)) && (10..13).contains(&stale.len()));
}

#[test]
fn repair_without_a_manifest_finds_the_last_update() {
    for options in [UpdateOptions::new(), keeping_nothing()] {
        let scratch = scratch();
        let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
        let mut pairs = four_shards(path);
        for (count, value) in [(30, "a"), (2, "b"), (400, "c"), (1, "d"), (400, "e")] {
            change(&options, path, &all(count, value), &[]).unwrap();
            pairs.extend(all(count, value));
            let manifest = fs::read(path.join("manifest")).unwrap();
            fs::write(path.join("manifest"), "").unwrap();
            repair(path, out).unwrap();
            assert!(contents(out) == pairs, "{value}");
            fs::write(path.join("manifest"), manifest).unwrap();
            remove(out);
        }
    }
}

#[test]
fn repair_without_a_manifest_takes_the_last_metadata_and_no_shard_from_before_a_build() {
    let scratch = scratch();
    let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
    let repaired = || {
        let manifest = fs::read(path.join("manifest")).unwrap();
        fs::write(path.join("manifest"), "").unwrap();
        remove(out);
        let report = repair(path, out).unwrap();
        fs::write(path.join("manifest"), manifest).unwrap();
        report
    };
    four_shards(path);
    for n in 0..8 {
        let options = UpdateOptions::new().metadata("day", n.to_string());
        change(&options, path, &model([(format!("key {n}"), "new")]), &[]).unwrap();
        assert_eq!(repaired().maybe_stale, 0);
        assert_eq!(
            Reader::open(out).unwrap().metadata().unwrap()["day"],
            n.to_string()
        );
    }
    hidx::restore(path, 1).unwrap();
    assert!(repaired().maybe_stale == 0 && contents(out) == all(2000, "old"));

    let others = model((0..99).map(|n| (format!("other {n}"), "")));
    build(&BuildOptions::new().shards(2).keep(1), path, &others).unwrap();
    repaired();
    assert!(contents(out) == others);
}

#[test]
fn repair_without_a_manifest_takes_no_failed_build_for_the_index() {
    for (built, goes_back) in [([0, 1], false), ([0, 2], true)] {
        let scratch = scratch();
        let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
        four_shards(path);
        upsert(path, &all(1, "new"));
        if goes_back {
            hidx::restore(path, 1).unwrap();
        }
        let plan = hidx::ShardPlan::new(4).unwrap();
        for shard in built {
            let mut builder = BuildOptions::new()
                .create_shard(path, &plan, shard)
                .unwrap();
            let keys = all(400, "")
                .into_keys()
                .filter(|it| plan.shard_of(it) == shard);
            keys.for_each(|key| builder.insert(key, "unpublished").unwrap());
            builder.finish().unwrap();
        }
        let pairs = contents(path);
        fs::write(path.join("manifest"), "").unwrap();
        assert!(repair(path, out).unwrap().maybe_stale == 0 && contents(out) == pairs);
    }
}

#[test]
fn a_shard_is_not_taken_without_its_delta() {
    let scratch = scratch();
    let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
    build(
        &BuildOptions::new().shards(4).seed(1),
        path,
        &all(2000, "old"),
    )
    .unwrap();
    upsert(path, &all(1, "new"));
    let changed = hidx::ShardPlan::with_seed(4, 1).unwrap().shard_of("key 0");
    for name in names(path, "shard") {
        let (file, is_whole) = (path.join(&name), name[6..11].parse() != Ok(changed));
        assert_eq!(Reader::open(&file).is_ok(), is_whole);
        assert_eq!(repair(&file, out).is_ok(), is_whole);
        remove(out);
    }
}

#[test]
fn repair_of_a_kept_manifest_saves_its_generation() {
    let scratch = scratch();
    let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
    let pairs = four_shards(path);
    upsert(path, &all(40, "new"));
    repair(path.join("manifest-000001"), out).unwrap();
    assert!(contents(out) == pairs);
    remove(out);
    hidx::ReadOptions::new()
        .generation(1)
        .repair(path, out)
        .unwrap();
    assert!(contents(out) == pairs);
}

#[test]
fn a_generation_without_a_successor_is_an_error() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    let pairs = four_shards(path);
    let last = format!("manifest-{}", (1u64 << 60) - 1);
    fs::copy(path.join("manifest"), path.join(last)).unwrap();
    assert!(build(&BuildOptions::new().shards(2), path, &all(1, "")).is_err());
    assert!(change(&UpdateOptions::new(), path, &all(1, ""), &[]).is_err());
    assert!(contents(path) == pairs);
}

#[test]
fn a_forged_manifest_with_deltas_panics_nowhere() {
    let scratch = scratch();
    let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
    four_shards(path);
    upsert(path, &all(40, "new"));
    let (intact, keys) = (fs::read(path.join("manifest")).unwrap(), all(40, ""));
    let places = (5..14)
        .map(|n| 8 * n + 8)
        .chain((intact.len() - 64..intact.len()).step_by(8));
    for (at, word) in places.flat_map(|at| [0, 1, 3, 700, 1 << 59, u64::MAX].map(|it| (at, it))) {
        let mut bytes = intact.clone();
        bytes[at..at + 8].copy_from_slice(&word.to_le_bytes());
        let digest = hash(&bytes[128..]);
        set_word(&mut bytes, 2, digest);
        seal_header(&mut bytes);
        fs::write(path.join("manifest"), &bytes).unwrap();
        let is_sound = read_every_way(path, &keys, out);
        // Only what the deltas have cost so far cannot be checked.
        assert!(
            !is_sound || at < 128 || at == intact.len() - 32 || bytes == intact,
            "{at} {word}"
        );
        let _ = hidx::history(path);
        let copy = &scratch.path().join("copy");
        fs::create_dir(copy).unwrap();
        (names(path, "").iter()).for_each(|it| _ = fs::copy(path.join(it), copy.join(it)).unwrap());
        if change(&UpdateOptions::new(), copy, &all(60, ""), &[]).is_ok() {
            Reader::open(copy).unwrap();
        }
        remove(copy);
    }
}

#[cfg(feature = "compress")]
#[test]
fn a_damaged_dictionary_costs_only_the_values_that_use_its_lost_tokens() {
    let scratch = scratch();
    let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
    let pairs = crate::common::samples::prose(6000, 1);
    build(&BuildOptions::new().shards(3).compress(true), path, &pairs).unwrap();
    let dictionary = path.join(&names(path, "dictionary")[0]);
    let mut bytes = fs::read(&dictionary).unwrap();
    bytes[4096 + 9] ^= 1;
    fs::write(&dictionary, bytes).unwrap();
    assert!(matches!(hidx::verify(path), Err(Error::Corrupt { path, .. }) if path == dictionary));
    let report = repair(path, out).unwrap();
    assert!((1..6000).contains(&report.saved) && !report.lost.is_empty());
    assert!(
        contents(out)
            .iter()
            .all(|(key, value)| pairs[key] == *value)
    );
}
