//! What an update writes, keeps and refuses.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, SystemTime};

use hidx::{BuildOptions, Error, OnDuplicate, Origin, ReadOptions, Reader, UpdateOptions, Updater};

use super::{all, change, four_shards, keeping_nothing, names, numbers, upsert};
use crate::common::{Model, build, contents, model, scratch};

#[track_caller]
fn assert_invalid<T: std::fmt::Debug>(outcome: hidx::Result<T>, words: &str) {
    let error = outcome.unwrap_err();
    assert!(
        matches!(error, Error::InvalidInput { .. }) && error.to_string().contains(words),
        "{error}"
    );
}

#[test]
fn a_small_update_shares_the_bases() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    let mut pairs = four_shards(path);
    let (bases, start) = (
        names(path, "shard"),
        SystemTime::now() - Duration::from_secs(5),
    );
    let report = upsert(path, &all(40, "new"));
    pairs.extend(all(40, "new"));
    assert!(contents(path) == pairs && names(path, "shard") == bases);
    assert_eq!(
        (report.generation, report.rewritten, report.stats.deltas),
        (Some(2), 0, 4)
    );
    let size = |name: &String| path.join(name).metadata().unwrap().len();
    assert_eq!(
        report.written_bytes,
        names(path, "pack").iter().map(size).sum::<u64>()
    );
    assert_eq!(report.stats.delta_bytes, report.written_bytes);
    let own = names(path, "")
        .into_iter()
        .filter(|it| !it.starts_with("manifest-"));
    assert_eq!(
        report.stats.file_bytes,
        own.map(|it| size(&it)).sum::<u64>()
    );

    let absent = change(
        &UpdateOptions::new(),
        path,
        &Model::new(),
        &[b"absent".into()],
    )
    .unwrap();
    assert_eq!(
        (absent.generation, absent.removed, absent.written_bytes),
        (Some(2), 0, 0)
    );
    assert_eq!(hidx::compact(path).unwrap().rewritten, 4);
    assert_eq!(hidx::compact(path).unwrap().generation, Some(3));
    hidx::restore(path, 1).unwrap();
    let history = hidx::history(path).unwrap();
    let origins = [
        Origin::Build,
        Origin::Update,
        Origin::Compaction,
        Origin::Restore,
    ];
    assert!(history.iter().map(|it| it.origin).eq(origins));
    assert!(
        history
            .iter()
            .all(|it| (start..SystemTime::now()).contains(&it.time))
    );
    assert!(contents(path) == all(2000, "old"));
}

#[test]
fn a_compaction_with_nothing_to_rewrite_still_frees_space() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    four_shards(path);
    upsert(path, &all(40, "new"));
    hidx::compact(path).unwrap();
    let pairs = contents(path);
    for _ in 0..2 {
        let report = keeping_nothing().open(path).unwrap().compact().unwrap();
        assert_eq!((report.rewritten, numbers(path)), (0, vec![3]));
        assert!(names(path, "").len() == 6 && contents(path) == pairs);
    }
}

#[test]
fn an_update_writes_a_few_times_what_it_changes() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    let (rng, value) = (&mut fastrand::Rng::with_seed(1), "v".repeat(200));
    build(&BuildOptions::new().shards(16), path, &all(16_000, &value)).unwrap();
    let whole = Reader::open(path).unwrap().stats().file_bytes;
    let (mut rewritten, mut written) = (0, 0);
    for day in 0..100 {
        let keys = (0..160).map(|_| format!("key {}", rng.usize(..16_000)));
        let report = upsert(path, &model(keys.map(|key| (key, &value))));
        assert!(report.rewritten <= 4 && (day > 25 || report.rewritten == 0));
        assert!(report.stats.deltas <= 4 * 16 && report.stats.file_bytes < 2 * whole);
        (rewritten, written) = (rewritten + report.rewritten, written + report.written_bytes);
    }
    assert!(
        rewritten >= 16 && written < 5 * whole,
        "{}",
        written * 100 / whole
    );
    assert_eq!(names(path, "pack").len(), 100);
}

#[test]
fn a_large_delta_has_a_file_to_itself_and_no_pack_is_kept_for_a_scrap() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    let long = "v".repeat(1000);
    build(
        &BuildOptions::new().shards(16).seed(1),
        path,
        &all(64_000, &long[..300]),
    )
    .unwrap();
    let plan = hidx::ShardPlan::with_seed(16, 1).unwrap();
    let some = |count, is_wanted: fn(u32) -> bool| {
        let mut pairs = all(count, &long[..800]);
        pairs.retain(|key, _| is_wanted(plan.shard_of(key)));
        pairs
    };
    change(&keeping_nothing(), path, &some(3200, |_| true), &[]).unwrap();
    let [pack] = &names(path, "pack")[..] else {
        panic!()
    };
    // All but one shard are written anew, and so have no more use for the pack.
    let report = change(&keeping_nothing(), path, &some(16_000, |it| it > 0), &[]).unwrap();
    assert!(report.rewritten == 15 && report.stats.garbage_bytes > 2 << 20);
    let report = change(&keeping_nothing(), path, &some(50, |it| it == 0), &[]).unwrap();
    assert!(report.stats.garbage_bytes == 0 && !path.join(pack).exists());

    build(&BuildOptions::new().shards(1), path, &all(8000, &long)).unwrap();
    upsert(path, &all(1100, &"w".repeat(1000)));
    assert!(names(path, "delta").len() == 1 && names(path, "pack").is_empty());
    assert_eq!(hidx::verify(path).unwrap().stats.keys, 8000);
}

#[test]
fn the_generations_of_the_last_day_stay() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    four_shards(path);
    let readers = Vec::from_iter((1..6).map(|n| {
        (
            upsert(path, &all(9, &n.to_string())),
            Reader::open(path).unwrap(),
        )
    }));
    hidx::compact(path).unwrap();
    assert_eq!(numbers(path), [1, 2, 3, 4, 5, 6, 7]);
    assert_eq!(readers[0].1.get("key 3").unwrap(), Some(&b"1"[..]));

    let mut pinned = ReadOptions::new().generation(7).open(path).unwrap();
    change(&keeping_nothing().keep(2), path, &all(1, "x"), &[]).unwrap();
    assert_eq!(numbers(path), [6, 7, 8]);
    assert!(!pinned.refresh().unwrap() && pinned.generation() == Some(7));
    assert!(matches!(
        readers[1].1.get("key 3"),
        Err(Error::BadShard { .. })
    ));
    for number in numbers(path) {
        ReadOptions::new().generation(number).verify(path).unwrap();
    }
    assert_invalid(hidx::restore(path, 5), "no generation 5");
    assert_invalid(
        ReadOptions::new().generation(9).open(path),
        "no generation 9",
    );

    change(&keeping_nothing(), path, &all(1, "y"), &[]).unwrap();
    assert_eq!((numbers(path), names(path, "").len()), (vec![9], 2 + 4 + 2));
    four_shards(path);
    assert_eq!((numbers(path), names(path, "").len()), (vec![10], 2 + 4));
}

#[test]
fn many_generations_go_together_once_they_are_due() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    four_shards(path);
    (0..80).for_each(|n| _ = upsert(path, &all(1, &n.to_string())));
    assert_eq!(numbers(path), Vec::from_iter(1..=81));
    std::thread::sleep(Duration::from_millis(20));
    change(
        &UpdateOptions::new().keep_for(Duration::from_millis(1)),
        path,
        &all(1, ""),
        &[],
    )
    .unwrap();
    assert_eq!(numbers(path), [81, 82]);
}

#[test]
fn an_update_spares_the_shards_of_a_running_build() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    four_shards(path);
    let strays = [
        "delta-00000-0000000000000000.hidx",
        "shard-00000-0000000000000000.hidx",
        "shard-00000-0000000000000001.hidx",
    ];
    let files = strays.map(|name| File::create(path.join(name)).unwrap());
    files[2]
        .set_modified(SystemTime::now() - Duration::from_secs(25 * 3600))
        .unwrap();
    upsert(path, &all(1, "new"));
    assert_eq!(
        strays.map(|name| path.join(name).exists()),
        [false, true, false]
    );
}

#[test]
fn what_is_refused_changes_nothing() {
    let scratch = scratch();
    let (path, live) = (&scratch.path().join("index"), scratch.path().join("live"));
    let pairs = four_shards(path);
    let before = names(path, "");
    assert_invalid(
        change(&UpdateOptions::new(), path, &all(9, ""), &[b"key 7".into()]),
        "\"key 7\" is both",
    );
    let twice = model([("a", "1 <and> 2")]);
    let repeated = change(
        &UpdateOptions::new().on_duplicate(OnDuplicate::Error),
        path,
        &twice,
        &[],
    );
    assert!(matches!(repeated, Err(Error::DuplicateKey { path: named, .. }) if named == *path));
    let cancelled = change(
        &UpdateOptions::new().cancel_if(|| true),
        path,
        &all(9, ""),
        &[],
    );
    assert!(matches!(cancelled, Err(Error::Cancelled)));
    Updater::open(path).unwrap().insert("dropped", "").unwrap();
    assert_invalid(
        Updater::open(path.join(&names(path, "shard")[0])),
        "only a part",
    );
    assert_invalid(Updater::open(path.join("manifest")), "only a part");
    assert!(names(path, "") == before && contents(path) == pairs);

    hidx::Index::open(&live).unwrap();
    assert_invalid(Updater::open(&live), "live index");
    assert!(matches!(
        Updater::open(scratch.path().join("none")),
        Err(Error::Io { .. })
    ));
    assert_eq!(upsert(path, &twice).duplicates, 1);
    assert_invalid(
        Reader::open(path.join(&names(path, "pack")[0])),
        "only a part",
    );
}

#[test]
fn a_single_file_is_rewritten_and_has_no_history() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    build(
        &BuildOptions::new().metadata("a", "1"),
        path,
        &all(50, "old"),
    )
    .unwrap();
    let mut reader = Reader::open(path).unwrap();
    let report = change(
        &UpdateOptions::new().metadata("b", "2"),
        path,
        &all(60, "new"),
        &[],
    )
    .unwrap();
    assert_eq!(
        (report.generation, report.rewritten, report.added),
        (None, 1, 10)
    );
    assert_eq!(report.written_bytes, path.metadata().unwrap().len());
    assert!(reader.refresh().unwrap() && reader.metadata().unwrap().len() == 2);
    assert!(contents(path) == all(60, "new") && names(scratch.path(), "") == ["index"]);
    assert_invalid(hidx::history(path), "single file");
    assert_invalid(hidx::restore(path, 1), "single file");
    assert_invalid(ReadOptions::new().generation(1).open(path), "single file");
}

/// The flags that an earlier release would refuse the manifest for.
fn new_flags(path: &Path) -> u16 {
    u16::from_le_bytes(
        fs::read(path.join("manifest")).unwrap()[12..14]
            .try_into()
            .unwrap(),
    ) & !8
}

#[test]
fn only_what_earlier_releases_would_misread_is_flagged() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    build(
        &BuildOptions::new().shards(4).metadata("day", "1"),
        path,
        &all(2000, "old"),
    )
    .unwrap();
    assert_eq!(new_flags(path), 0);
    upsert(path, &all(1, "new"));
    assert_eq!(new_flags(path), 0x220);
    change(
        &UpdateOptions::new().metadata("day", "2"),
        path,
        &Model::new(),
        &[],
    )
    .unwrap();
    assert_eq!(new_flags(path), 0x260);
    assert_eq!(Reader::open(path).unwrap().metadata().unwrap()["day"], "2");
    hidx::verify(path).unwrap();
    keeping_nothing().open(path).unwrap().compact().unwrap();
    assert_eq!(new_flags(path), 0);
    hidx::verify(path).unwrap();
}

#[cfg(feature = "compress")]
#[test]
fn shards_share_one_dictionary_until_they_outgrow_it() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    let rows = |keys: std::ops::Range<u32>| {
        model(keys.map(|n| {
            (
                n.to_string(),
                format!("{{\"id\": {n}, \"plan\": \"free\", \"active\": true}}"),
            )
        }))
    };
    let options = BuildOptions::new().shards(8).compress(true);
    build(&options, path, &rows(0..10_000)).unwrap();
    let shard = Reader::open(path.join(&names(path, "shard")[0])).unwrap();
    assert!(
        shard
            .records()
            .all(|it| it.unwrap().1.to_vec().unwrap().ends_with(b"true}"))
    );
    let stats = upsert(path, &rows(10_000..10_400)).stats;
    let [dictionary] = &names(path, "dictionary")[..] else {
        panic!()
    };
    assert!(stats.dictionary_bytes < path.join(dictionary).metadata().unwrap().len());
    assert!(
        stats.delta_bytes < 400 * 40 && stats.file_bytes < stats.data_bytes * 2 / 3,
        "{stats:?}"
    );

    build(&options, path, &Model::new()).unwrap();
    let stats = upsert(path, &rows(0..10_000)).stats;
    assert!(stats.file_bytes < stats.data_bytes * 2 / 3 && contents(path) == rows(0..10_000));
}
