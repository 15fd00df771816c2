//! Snapshots and differences. `model` has both in random order too.

use std::fs;

use hidx::{BuildOptions, Error, OnDuplicate, ReadOptions, UpdateOptions};

use super::{all, change, four_shards, names, numbers, upsert};
use crate::common::{Model, build, contents, model, scratch};

fn snapshot() -> UpdateOptions {
    UpdateOptions::new().snapshot(true)
}

#[test]
fn a_snapshot_writes_only_what_differs() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    let mut pairs = four_shards(path);
    let report = change(&snapshot(), path, &pairs, &[]).unwrap();
    assert_eq!(
        (report.generation, report.replaced, report.written_bytes),
        (Some(1), 0, 0)
    );

    pairs.extend(all(7, "new"));
    pairs.extend(model([("fresh", "")]));
    pairs.retain(|key, _| !key.ends_with(b"999"));
    let report = change(&snapshot(), path, &pairs, &[]).unwrap();
    assert_eq!([report.added, report.replaced, report.removed], [1, 7, 2]);
    assert!(contents(path) == pairs && report.written_bytes < 1200);
}

#[test]
fn an_empty_snapshot_and_one_with_deletes_are_refused() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    let pairs = four_shards(path);
    let error = change(&snapshot(), path, &Model::new(), &[]).unwrap_err();
    assert!(error.to_string().contains("snapshot is empty"), "{error}");
    let error = change(&snapshot(), path, &pairs, &[b"absent".into()]).unwrap_err();
    assert!(error.to_string().contains("takes no deletes"), "{error}");
    assert!(contents(path) == pairs && numbers(path) == [1]);
}

#[test]
fn a_key_that_repeats_in_a_snapshot_goes_by_the_policy_even_if_one_value_is_the_old() {
    use OnDuplicate::{All, First, Last};
    for (values, policy, expected, replaced) in [
        ("old <and> new", Last, "new", 1),
        ("old <and> new", First, "old", 0),
        ("new <and> old", Last, "old", 0),
        ("new <and> old", First, "new", 1),
        ("old <and> old", All, "old <and> old", 0),
        ("new <and> old", All, "new <and> old", 0),
    ] {
        let scratch = scratch();
        let path = &scratch.path().join("index");
        build(&BuildOptions::new().shards(2), path, &model([("a", "old")])).unwrap();
        let twice = model([("a", values)]);
        let refused = change(
            &snapshot().on_duplicate(OnDuplicate::Error),
            path,
            &twice,
            &[],
        );
        assert!(matches!(refused, Err(Error::DuplicateKey { .. })));
        let report = change(&snapshot().on_duplicate(policy), path, &twice, &[]).unwrap();
        assert!(
            contents(path) == model([("a", expected)]),
            "{values} {policy:?}"
        );
        assert_eq!(
            (report.replaced, report.written_bytes > 0),
            (replaced, expected != "old")
        );
    }
}

#[test]
fn a_diff_reads_only_what_the_changed_keys_need() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    let long = "o".repeat(300);
    build(&BuildOptions::new().shards(1), path, &all(2000, &long)).unwrap();
    upsert(path, &model([("key 0", "new"), ("key 1", &long)]));
    let base = path.join(&names(path, "shard")[0]);
    let mut bytes = fs::read(&base).unwrap();
    bytes[20_000..500_000].fill(0);
    fs::write(&base, bytes).unwrap();
    let open = |number| ReadOptions::new().generation(number).open_at(path).unwrap();
    let mut keys = Vec::new();
    let take = |some: &[hidx::Difference]| {
        keys.extend(some.iter().map(|it| it.key.to_vec()));
        Ok::<_, Error>(())
    };
    open(1).diff(&open(2), take).unwrap();
    assert_eq!(keys, [b"key 0"]);
}
