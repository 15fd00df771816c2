//! Sharded indexes: routing, publication, and shards that are not what they should be.

use std::fs;
use std::path::{Path, PathBuf};

use hidx::{BuildOptions, Error, Index, Kind, MAX_SHARDS, Reader, ShardPlan, ShardReceipt, verify};
use tempfile::tempdir;

fn keys() -> impl Iterator<Item = String> + Clone {
    (0..3000).map(|n| format!("key {n}"))
}

fn build(dir: &Path, shards: u32, value: &str) {
    let mut builder = BuildOptions::new()
        .seed(1)
        .shards(shards)
        .memory(0)
        .create(dir)
        .unwrap();
    keys().for_each(|key| builder.insert(&key, format!("{value} {key}")).unwrap());
    assert_eq!(builder.finish().unwrap().keys, 3000);
}

fn assert_holds(reader: &Reader, value: &str) {
    for (key, found) in keys().zip(reader.get_many(keys())) {
        let expected = format!("{value} {key}");
        assert_eq!(found.unwrap(), Some(expected.as_bytes()));
        assert_eq!(reader.get(&key).unwrap(), Some(expected.as_bytes()));
        assert_eq!(reader.get(key + "?").unwrap(), None);
    }
    assert_eq!(
        (reader.iter().map(Result::unwrap).count(), reader.len()),
        (3000, 3000)
    );
}

/// The manifest, then the shards in order.
fn files(dir: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = dir
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| !path.to_string_lossy().contains("/manifest-"))
        .collect();
    files.sort();
    files
}

#[test]
fn keys_spread_evenly_and_few_move() {
    const KEYS: u32 = 200_000;
    for shards in [1, 2, 7, 64] {
        let [before, after] = [shards, shards + 1].map(|n| ShardPlan::with_seed(n, 9).unwrap());
        let (mut sizes, mut moved) = (vec![0; shards as usize], 0);
        for key in (0..KEYS).map(u32::to_le_bytes) {
            sizes[before.shard_of(key) as usize] += 1;
            if before.shard_of(key) != after.shard_of(key) {
                assert_eq!(after.shard_of(key), shards);
                moved += 1;
            }
        }
        let near = |count: u32, of: u32| {
            let expected = f64::from(KEYS) / f64::from(of);
            (f64::from(count) - expected).abs() < 4.0 * expected.sqrt()
        };
        assert!(near(moved, shards + 1) && sizes.iter().all(|&size| near(size, shards)));
    }
}

#[test]
fn the_number_of_shards_is_limited() {
    assert!(ShardPlan::new(MAX_SHARDS).is_ok());
    for shards in [0, MAX_SHARDS + 1] {
        assert!(matches!(
            ShardPlan::new(shards),
            Err(Error::InvalidInput { .. })
        ));
    }
}

#[test]
fn resharding_in_place_keeps_the_routing() {
    let scratch = tempdir().unwrap();
    let dir = scratch.path().join("s");
    build(&dir, 4, "a");
    let mut reader = Reader::open(&dir).unwrap();
    assert!(!reader.refresh().unwrap());
    let options = BuildOptions::new()
        .shards(5)
        .keep(0)
        .keep_for(Default::default());
    options.freeze(&reader, &dir).unwrap();
    assert_holds(&reader, "a");
    assert!(reader.refresh().unwrap());
    assert_holds(&reader, "a");
    let (stats, files) = (verify(&dir).unwrap().stats, files(&dir));
    assert_eq!(
        (stats.kind, stats.shards, files.len()),
        (Kind::Sharded, 5, 6)
    );
    assert_eq!(
        stats.file_bytes,
        files
            .iter()
            .map(|f| f.metadata().unwrap().len())
            .sum::<u64>()
    );
    let (plan, last) = (
        ShardPlan::with_seed(5, 1).unwrap(),
        Reader::open(&files[5]).unwrap(),
    );
    assert!(last.iter().all(|pair| plan.shard_of(pair.unwrap().0) == 4) && !last.is_empty());
    assert!(matches!(Index::open(&dir), Err(Error::Frozen { .. })));
}

#[test]
fn a_bad_shard_is_named_and_spares_the_others() {
    let scratch = tempdir().unwrap();
    let (dir, older) = (scratch.path().join("s"), scratch.path().join("older"));
    build(&older, 3, "a");
    build(&dir, 3, "b");
    let (shard, plan) = (files(&dir)[2].clone(), ShardPlan::with_seed(3, 1).unwrap());
    // Swapped; stale, with the same seed, keys and size; missing.
    for impostor in [
        Some(files(&dir)[1].clone()),
        Some(files(&older)[2].clone()),
        None,
    ] {
        fs::remove_file(&shard).unwrap();
        impostor.map(|path| fs::copy(path, &shard).unwrap());
        let reader = Reader::open(&dir).unwrap();
        let named = |error| matches!(error, Error::BadShard { shard: 1, .. });
        for (key, found) in keys().zip(reader.get_many(keys())) {
            match plan.shard_of(&key) {
                1 => assert!(named(found.unwrap_err()) && named(reader.get(key).unwrap_err())),
                _ => assert!(found.unwrap().is_some()),
            }
        }
        assert!(named(reader.iter().last().unwrap().unwrap_err()));
        assert!(named(verify(&dir).unwrap_err()));
    }
}

#[test]
fn a_failed_build_changes_nothing() {
    let scratch = tempdir().unwrap();
    let dir = scratch.path().join("s");
    let fail = || {
        let options = BuildOptions::new()
            .seed(1)
            .shards(3)
            .on_duplicate(hidx::OnDuplicate::Error);
        let plan = ShardPlan::with_seed(3, 1).unwrap();
        let mut builder = options.create(&dir).unwrap();
        // Shard 0 comes out the same as before, shard 1 differs, and shard 2 fails.
        for key in keys() {
            let value = if plan.shard_of(&key) == 0 { "a" } else { "b" };
            builder.insert(&key, format!("{value} {key}")).unwrap();
        }
        builder
            .insert(keys().find(|key| plan.shard_of(key) == 2).unwrap(), "")
            .unwrap();
        assert!(matches!(builder.finish(), Err(Error::DuplicateKey { .. })));
    };
    fail();
    assert!(!dir.exists());
    build(&dir, 3, "a");
    let before = files(&dir);
    fail();
    assert_eq!(files(&dir), before);
    assert_holds(&Reader::open(&dir).unwrap(), "a");
}

#[test]
fn shards_built_apart_are_published_together() {
    let scratch = tempdir().unwrap();
    let dir = scratch.path().join("s");
    build(&dir, 2, "old");
    let plan = ShardPlan::new(3).unwrap();
    let task = |shard| -> ShardReceipt {
        let mut builder = BuildOptions::new()
            .create_shard(&dir, &plan, shard)
            .unwrap();
        for key in keys() {
            let taken = builder.insert(&key, format!("new {key}"));
            assert_eq!(taken.is_ok(), plan.shard_of(key) == shard);
        }
        builder.finish().unwrap().to_string().parse().unwrap()
    };
    let receipts = std::thread::scope(|scope| {
        let tasks = [0, 1, 1, 2].map(|shard| scope.spawn(move || task(shard)));
        tasks.map(|task| task.join().unwrap())
    });
    let refused = |result| matches!(result, Err(Error::InvalidInput { .. }));
    assert!(refused(plan.publish(&dir, receipts[..3].to_vec())));
    assert!(refused(
        ShardPlan::new(3).unwrap().publish(&dir, receipts.clone())
    ));
    assert!(refused("hidx1:0:3:1:é".parse::<ShardReceipt>().map(drop)));
    assert_holds(&Reader::open(&dir).unwrap(), "old");
    plan.publish(&dir, receipts).unwrap();
    assert_holds(&Reader::open(&dir).unwrap(), "new");
    assert_eq!(files(&dir).len(), 1 + 3 + 2);
}

#[test]
fn other_files_are_left_alone() {
    let dir = tempdir().unwrap();
    let notes = dir.path().join("shard-notes.hidx");
    fs::write(&notes, "mine").unwrap();
    let options = BuildOptions::new().shards(40);
    assert!(matches!(
        options.create(dir.path()),
        Err(Error::Exists { .. })
    ));
    let options = options.force(true);
    assert!(matches!(options.create(&notes), Err(Error::Exists { .. })));
    options.create(dir.path()).unwrap().finish().unwrap();
    assert_eq!(Reader::open(dir.path()).unwrap().get("k").unwrap(), None);
    assert_eq!(fs::read(notes).unwrap(), b"mine");
}

#[test]
fn the_files_may_be_links_into_a_store() {
    let scratch = tempdir().unwrap();
    let dir = scratch.path().join("s");
    build(&dir, 2, "a");
    for (n, file) in files(&dir).iter().enumerate() {
        let blob = scratch.path().join(n.to_string());
        fs::rename(file, &blob).unwrap();
        std::os::unix::fs::symlink(blob, file).unwrap();
    }
    assert_holds(&Reader::open(&dir).unwrap(), "a");
}
