//! What an index remembers, and what it keeps by that.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use hidx::{BuildOptions, OnDuplicate, Reader, UpdateOptions};

use super::{age, all, change, four_shards, keeping_nothing, names, numbers, upsert};
use crate::common::{Model, build, compressing, contents, entries, model, scratch};

const DAY: Duration = Duration::from_secs(24 * 3600 + 60);

#[test]
fn going_back_removes_nothing_and_every_writer_keeps_what_the_index_says() {
    let scratch = scratch();
    let (path, shards) = (&scratch.path().join("index"), BuildOptions::new().shards(2));
    for night in 1..=7 {
        let options = if night == 1 {
            shards.clone().keep(7)
        } else {
            shards.clone()
        };
        build(&options, path, &all(50, &night.to_string())).unwrap();
        age(path, DAY);
    }
    for night in [6, 2, 1] {
        assert!(
            hidx::restore(path, night)
                .unwrap()
                .removed_generations
                .is_empty()
        );
        assert!(contents(path) == all(50, &night.to_string()));
        age(path, DAY);
    }
    assert_eq!(numbers(path), Vec::from_iter(1..=10));
    assert_eq!(upsert(path, &all(1, "new")).removed_generations, [1, 2, 3]);
    let mut builder = shards.create(path).unwrap();
    builder.insert("a", "1").unwrap();
    assert_eq!(builder.finish().unwrap().removed_generations, [4]);

    // It takes no change of the records to change the rule.
    let report = UpdateOptions::new()
        .keep(3)
        .open(path)
        .unwrap()
        .finish()
        .unwrap();
    assert_eq!(report.removed_generations, [5, 6, 7, 8, 9]);
    let last = hidx::history(path).unwrap().pop().unwrap();
    assert_eq!(
        (last.number, last.keep, last.keep_for.as_secs()),
        (13, 3, 24 * 3600)
    );
}

#[test]
fn a_build_leaves_the_files_of_running_jobs_and_of_the_days_updates() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    let pairs = four_shards(path);
    age(path, 9 * DAY);
    let running = Reader::open(path).unwrap();
    (0..3).for_each(|n| _ = upsert(path, &all(9, &n.to_string())));
    (0..2).for_each(|_| build(&BuildOptions::new().shards(3), path, &all(5, "built")).unwrap());
    assert_eq!(running.iter().map(Result::unwrap).count(), pairs.len());
    hidx::restore(path, 3).unwrap();
    assert_eq!(contents(path)[&b"key 8"[..]], b"1");
}

#[test]
fn a_clock_that_was_wrong_costs_no_generation_and_keeps_few() {
    for wrong in [SystemTime::UNIX_EPOCH + DAY, SystemTime::now() + 999 * DAY] {
        let scratch = scratch();
        let path = &scratch.path().join("index");
        four_shards(path);
        age(path, 3 * DAY);
        (0..2).for_each(|n| _ = upsert(path, &all(1, &n.to_string())));
        let copy = fs::File::open(path.join("manifest-000002")).unwrap();
        copy.set_modified(wrong).unwrap();
        (2..5).for_each(|n| _ = upsert(path, &all(1, &n.to_string())));
        assert_eq!(numbers(path), [1, 2, 3, 4, 5, 6]);
        age(path, DAY);
        upsert(path, &all(1, "last"));
        assert!(numbers(path).ends_with(&[6, 7]) && numbers(path).len() <= 4);
    }
}

#[test]
fn a_damaged_copy_is_reported_and_holds_up_cleanup_only_while_it_is_to_be_kept() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    four_shards(path);
    (0..3).for_each(|n| _ = upsert(path, &all(900, &n.to_string())));
    for name in ["manifest-000002", "manifest-000004"] {
        fs::write(path.join(name), [0; 700]).unwrap();
    }
    let warnings = hidx::verify(path).unwrap().warnings;
    assert!(warnings.len() == 2 && warnings[0].contains("remove manifest-000002"));
    let report = upsert(path, &all(900, "new"));
    assert_eq!(report.warning.as_ref(), warnings.first());
    assert_eq!(numbers(path), [1, 3, 4, 5]);

    age(path, DAY);
    let report = upsert(path, &all(1, "newer"));
    assert_eq!(
        (report.warning, report.removed_generations),
        (None, vec![1, 2, 3, 4])
    );
    assert!(hidx::verify(path).unwrap().warnings.is_empty() && names(path, "shard").len() == 4);
}

fn holds(dir: &Path, text: &str) -> bool {
    let has_it = |path| {
        fs::read(path)
            .unwrap()
            .windows(text.len())
            .any(|it| it == text.as_bytes())
    };
    entries(dir).into_iter().any(has_it)
}

#[test]
fn a_compaction_that_keeps_nothing_leaves_no_deleted_value() {
    // Often enough to become a token.
    let secret = |n: usize| (format!("secret {n}"), "xQzJvKwY ".repeat(9));
    let plain = BuildOptions::new();
    for (options, count) in [
        (plain.clone().shards(3), 300),
        (compressing(plain.clone()), 300),
        (compressing(plain.clone().shards(3)), 300),
        (compressing(plain.shards(3)), 9000),
    ] {
        let scratch = scratch();
        let path = &scratch.path().join("index");
        let (stay, secrets) = (
            all(count, &"an ordinary value".repeat(3)),
            model((0..count / 9).map(secret)),
        );
        build(
            &options,
            path,
            &Model::from_iter(stay.clone().into_iter().chain(secrets.clone())),
        )
        .unwrap();
        let dir = if path.is_dir() { path } else { scratch.path() };
        // As a killed compaction leaves one.
        if let Some(shard) = names(dir, "shard").first() {
            fs::copy(
                dir.join(shard),
                dir.join("shard-00000-0000000000000007.hidx"),
            )
            .unwrap();
        }
        change(
            &UpdateOptions::new(),
            path,
            &Model::new(),
            &Vec::from_iter(secrets.into_keys()),
        )
        .unwrap();
        if path.is_dir() {
            hidx::compact(path).unwrap();
        }
        assert!(holds(dir, "QzJv") || !cfg!(feature = "compress") && path.is_file());
        keeping_nothing().open(path).unwrap().compact().unwrap();
        assert!(!holds(dir, "QzJv") && !holds(dir, "secret") && contents(path) == stay);
        if path.is_dir() {
            assert_eq!(
                keeping_nothing()
                    .open(path)
                    .unwrap()
                    .compact()
                    .unwrap()
                    .rewritten,
                0
            );
            (0..3).for_each(|n| _ = upsert(path, &all(1, &n.to_string())));
            assert_eq!(
                numbers(path).len(),
                4,
                "later writers keep the day's generations"
            );
        }
    }
}

#[test]
fn an_index_remembers_that_a_key_may_have_several_values() {
    let several = BuildOptions::new().on_duplicate(OnDuplicate::All);
    for options in [several.clone().shards(2), several] {
        let scratch = scratch();
        let (path, copy) = (&scratch.path().join("index"), &scratch.path().join("copy"));
        build(&options, path, &model([("a", "1 <and> 2"), ("b", "3")])).unwrap();
        change(&UpdateOptions::new(), path, &Model::new(), &[b"a".into()]).unwrap();
        let reader = Reader::open(path).unwrap();
        assert!(reader.metadata().unwrap().is_empty());
        BuildOptions::new().freeze(&reader, copy).unwrap();
        for path in [path, copy] {
            upsert(path, &model([("b", "4 <and> 5")]));
            assert!(contents(path) == model([("b", "4 <and> 5")]));
        }
    }
    // A copy is no reason to think so.
    let scratch = scratch();
    let (path, copy) = (&scratch.path().join("index"), &scratch.path().join("copy"));
    four_shards(path);
    BuildOptions::new()
        .freeze(&Reader::open(path).unwrap(), copy)
        .unwrap();
    assert_eq!(upsert(copy, &model([("b", "4 <and> 5")])).duplicates, 1);
}
