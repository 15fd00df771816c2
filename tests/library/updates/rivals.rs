//! Updates beside each other, and beside builds.

use std::thread;

use hidx::{BuildOptions, Error, Reader, ShardPlan, UpdateOptions, Updater};

use super::{all, change, four_shards, keeping_nothing, upsert};
use crate::common::{build, contents, model, scratch};

#[test]
fn those_that_wait_all_land() {
    for options in [BuildOptions::new(), BuildOptions::new().shards(4)] {
        let scratch = scratch();
        let path = &scratch.path().join("index");
        build(&options, path, &all(500, "old")).unwrap();
        let work = |thread| {
            for n in 0..15 {
                let pair = model([(format!("{thread} {n}"), "new")]);
                assert_eq!(
                    change(&keeping_nothing().wait(true), path, &pair, &[])
                        .unwrap()
                        .added,
                    1
                );
            }
        };
        thread::scope(|scope| (0..4).for_each(|n| _ = scope.spawn(move || work(n))));
        assert_eq!(contents(path).len(), 500 + 60);
    }
}

#[test]
fn an_update_and_a_build_keep_each_other_out() {
    for options in [BuildOptions::new(), BuildOptions::new().shards(4)] {
        let scratch = scratch();
        let path = &scratch.path().join("index");
        build(&options, path, &all(5, "old")).unwrap();
        let updater = Updater::open(path).unwrap();
        assert!(matches!(Updater::open(path), Err(Error::Locked { .. })));
        assert!(matches!(options.create(path), Err(Error::Locked { .. })));
        let impatient = UpdateOptions::new().wait(true).cancel_if(|| true);
        assert!(matches!(impatient.open(path), Err(Error::Cancelled)));
        drop(updater);
        let _builder = options.create(path).unwrap();
        assert!(matches!(Updater::open(path), Err(Error::Locked { .. })));
    }
}

#[test]
fn a_build_does_not_replace_an_update_that_came_after_it_began() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    four_shards(path);
    let (plan, options) = (ShardPlan::new(1).unwrap(), BuildOptions::new());
    let receipt = || {
        let text = options
            .create_shard(path, &plan, 0)
            .unwrap()
            .finish()
            .unwrap()
            .to_string();
        [text.parse().unwrap()]
    };
    for value in ["first", "second"] {
        let (early, stale) = (receipt(), Reader::open(path).unwrap());
        upsert(path, &all(1, value));
        assert!(matches!(
            plan.publish(path, early),
            Err(Error::Conflict { .. })
        ));
        let frozen = options.clone().shards(2).freeze(&stale, path);
        assert!(matches!(frozen, Err(Error::Conflict { .. })));
        assert_eq!(contents(path)[&b"key 0"[..]], value.as_bytes());
    }
    // A compaction has nothing to lose.
    let late = receipt();
    hidx::compact(path).unwrap();
    plan.publish(path, late).unwrap();
    let early = receipt();
    upsert(path, &all(1, "third"));
    options
        .clone()
        .force(true)
        .publish(path, &plan, early)
        .unwrap();
    assert!(contents(path).is_empty());
}

#[test]
fn a_file_is_not_frozen_over_an_update_that_its_reader_has_not_seen() {
    let scratch = scratch();
    let path = &scratch.path().join("index");
    build(&BuildOptions::new(), path, &all(5, "old")).unwrap();
    let mut reader = Reader::open(path).unwrap();
    upsert(path, &all(5, "new"));
    let frozen = BuildOptions::new().freeze(&reader, path);
    assert!(matches!(frozen, Err(Error::Conflict { .. })));
    reader.refresh().unwrap();
    BuildOptions::new().freeze(&reader, path).unwrap();
    assert!(contents(path) == all(5, "new"));
}
