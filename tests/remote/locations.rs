//! A disk and a store follow the same rules.

use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

use hidx::parts::freeze_newest;
use hidx::parts::store::through;
use hidx::remote::{Options, Upload};
use hidx::{BuildOptions, Error, Locate, Location, Origin, ReadOptions, ShardPlan, Updater};

use crate::memory::{Bucket, Fate};
use crate::{fill, keys, publish, value_in};

fn on_both(job: impl Fn(&Location)) {
    let dir = tempfile::tempdir().unwrap();
    job(&dir.path().join("users").locate().unwrap());
    let client = Bucket::new(true).client();
    job(&client.place().0);
    // Only the cache may stay.
    assert!(std::fs::read_dir(&client.disk).unwrap().count() <= 1);
}

fn shards() -> BuildOptions {
    BuildOptions::new().shards(3)
}

fn served(location: &Location) -> String {
    value_in(&ReadOptions::new().open_at(location).unwrap(), 20).unwrap()
}

fn add(location: &Location, key: &str) {
    let mut updater = Updater::open(location).unwrap();
    updater.insert(key, "added").unwrap();
    updater.finish().unwrap();
}

#[test]
fn the_same_jobs_leave_the_same_history() {
    on_both(|location| {
        let history = || {
            let all = hidx::history(location).unwrap().into_iter();
            Vec::from_iter(all.map(|it| (it.number, it.origin, it.stats.keys)))
        };
        for value in ["a", "b", "c"] {
            fill(&shards(), location, 20, value).unwrap();
        }
        assert_eq!(history(), [1, 2, 3].map(|it| (it, Origin::Build, 20)));
        add(location, "new");
        hidx::restore(location, 2).unwrap();
        assert_eq!(
            history()[3..],
            [(4, Origin::Update, 21), (5, Origin::Restore, 20)]
        );
        assert_eq!(served(location), "b");
        assert_eq!(hidx::verify(location).unwrap().stats.keys, 20);
    });
}

#[test]
fn a_pin_opens_the_version_that_gave_it() {
    for options in [shards(), BuildOptions::new()] {
        on_both(|location| {
            fill(&options, location, 20, "old").unwrap();
            let first = ReadOptions::new().open_at(location).unwrap();
            let pin = first.pin().unwrap();
            let pinned = |pin| value_in(&ReadOptions::new().open_pinned(location, pin)?, 20);
            for cut in 0..pin.len() {
                assert!(pinned(&pin[..cut]).is_err());
            }
            fill(&options, location, 20, "new").unwrap();
            match first.generation().unwrap() {
                Some(_) => assert_eq!(pinned(&pin).unwrap(), "old"),
                None => assert!(matches!(pinned(&pin), Err(Error::Replaced { .. }))),
            }
        });
    }
}

#[test]
fn shards_that_are_built_apart_bring_their_metadata() {
    on_both(|location| {
        let plan = ShardPlan::new(2).unwrap();
        let receipt = |shard, source| {
            let options = BuildOptions::new().metadata("source", source);
            let mut builder = options.create_shard(location, &plan, shard).unwrap();
            for key in keys(20).filter(|key| plan.shard_of(key) == shard) {
                builder.insert(&key, format!("{key} v")).unwrap();
            }
            builder.finish().unwrap().to_string().parse().unwrap()
        };
        let mixed = plan.publish(location, [receipt(0, "crm"), receipt(1, "erp")]);
        assert!(matches!(mixed, Err(Error::InvalidInput { .. })));
        plan.publish(location, [receipt(0, "crm"), receipt(1, "crm")])
            .unwrap();
        let reader = ReadOptions::new().open_at(location).unwrap();
        assert_eq!(reader.metadata().unwrap()["source"], "crm");
        assert_eq!(served(location), "v");
    });
}

#[test]
fn a_freeze_onto_its_source_does_not_lose_a_later_update() {
    for options in [shards(), BuildOptions::new()] {
        on_both(|location| {
            fill(&options, location, 20, "v").unwrap();
            add(location, "seen");
            let source = || ReadOptions::new().open_at(location)?.download();
            let stale = source().unwrap();
            add(location, "unseen");
            let refused = options.freeze(&stale, location);
            assert!(
                matches!(refused, Err(Error::Conflict { .. })),
                "{refused:?}"
            );
            assert_eq!(
                options.freeze(&source().unwrap(), location).unwrap().keys,
                22
            );
        });
    }
}

#[test]
fn a_file_that_cannot_be_deleted_is_reported() {
    let bucket = Bucket::new(true);
    let client = bucket.faulty(|_, line| match line.starts_with("delete users/shard") {
        true => Fate::Deny,
        false => Fate::Succeed,
    });
    let (place, options) = (
        client.place(),
        shards().keep(0).keep_for(Default::default()),
    );
    let warning = || options.create(&place.0).unwrap().finish().unwrap().warning;
    assert_eq!(warning(), None);
    assert!(warning().unwrap().contains("users/shard-"));

    let upload = Upload::new(&place.0, &options).unwrap();
    fill(&options, upload.path(), 20, "new").unwrap();
    assert!(matches!(upload.publish(), Err(Error::Maintenance { .. })));
    assert_eq!(served(&place.0), "new");
}

#[test]
fn a_file_opens_whatever_is_answered_beneath_it() {
    let bucket = Bucket::new(true);
    publish(&bucket.client().place(), &BuildOptions::new(), 20, "v").unwrap();
    for answer in [b"<html>Welcome</html>".into(), bucket.get("users"), vec![]] {
        bucket.set("users/manifest", answer);
        assert_eq!(served(&bucket.client().place().0), "v");
    }
}

#[test]
fn many_batches_through_a_small_cache_download_little_more_than_the_index() {
    let bucket = Bucket::new(true);
    publish(&bucket.client().place(), &shards().shards(8), 4000, "v").unwrap();
    let size = bucket.client().place().open().unwrap().stats().file_bytes;
    for limit in [size / 2, size / 20] {
        let client = bucket.client();
        let place = client.place_with(Options::new().cache_size(limit));
        let reader = place.open().unwrap();
        (0..20).for_each(|_| assert_eq!(value_in(&reader, 4000).unwrap(), "v"));
        assert!(client.bytes_read.load(SeqCst) as u64 <= size * 5 / 2);
    }
}

#[test]
fn what_needs_a_disk_refuses_a_url() {
    let dir = tempfile::tempdir().unwrap();
    let url = format!("file://{}/live", dir.path().display());
    hidx::Index::open(&url).unwrap().insert("a", "1").unwrap();
    let reader = hidx::Reader::open(dir.path().join("live")).unwrap();
    for url in ["s3://bucket/index", "s3:/bucket/index", "file://host/index"] {
        let outcomes = [
            hidx::Index::open(url).map(drop),
            hidx::Reader::open(url).map(drop),
            hidx::Options::new().thaw(&reader, url),
            hidx::repair(url, dir.path().join("out")).map(drop),
        ];
        assert!(
            outcomes
                .iter()
                .all(|it| matches!(it, Err(Error::InvalidInput { .. })))
        );
    }
}

#[test]
fn a_lookup_finds_its_key_while_a_clone_downloads() {
    let client = Bucket::new(true).client();
    fill(&shards(), &client.place().0, 20, "v").unwrap();
    let (reader, key) = (client.place().open().unwrap(), keys(20).next().unwrap());
    std::thread::scope(|scope| {
        let other = scope.spawn(|| (0..500).for_each(|_| drop(reader.download().unwrap())));
        while !other.is_finished() {
            assert!(reader.get(&key).unwrap().is_some());
        }
    });
}

#[test]
fn freezing_in_place_keeps_an_update_that_came_after_the_opening() {
    on_both(|location| {
        fill(&shards(), location, 20, "v").unwrap();
        let source = ReadOptions::new().open_at(location).unwrap();
        add(location, "new");
        let report = freeze_newest(&shards().shards(2), source, location);
        assert_eq!(report.unwrap().keys, 21);
    });
}

#[test]
fn a_manifest_that_is_damaged_on_its_way_is_read_again() {
    let bucket = Bucket::new(true);
    for value in ["a", "b"] {
        fill(&shards(), &bucket.client().place().0, 20, value).unwrap();
    }
    for at in 0..6 {
        let client = bucket.faulty(move |n, _| if n == at { Fate::Flip } else { Fate::Succeed });
        assert_eq!(client.place().history().unwrap().len(), 2, "request {at}");
    }
}

#[test]
fn a_freeze_onto_its_source_under_another_name_loses_no_update() {
    for at in 0.. {
        let bucket = Bucket::new(true);
        let rival = bucket.client();
        fill(&shards(), &rival.place().0, 20, "v").unwrap();
        let client = bucket.faulty(move |n, _| {
            (n == at).then(|| add(&rival.place().0, "new"));
            Fate::Succeed
        });
        let options = Options::new().scratch(client.disk.path());
        let out = through(client.clone(), "users", "alias://users", &options).unwrap();
        let outcome = freeze_newest(&shards(), client.place().open().unwrap(), out);
        assert!(matches!(outcome, Ok(_) | Err(Error::Conflict { .. })));
        if client.requests() <= at {
            return assert!(outcome.is_ok());
        }
        assert_eq!(bucket.client().place().open().unwrap().len(), 21, "{at}");
    }
}

#[test]
fn an_update_that_cannot_tell_whether_it_landed_takes_nothing_back() {
    for good_reads in 0..4 {
        let (bucket, reads) = (Bucket::new(true), AtomicI32::new(i32::MAX));
        fill(&shards(), &bucket.client().place().0, 20, "v").unwrap();
        let client = bucket.faulty(move |_, line| match line {
            "put users/manifest" if reads.fetch_min(good_reads, SeqCst) > 9 => Fate::LoseReply,
            "read users/manifest" if reads.fetch_sub(1, SeqCst) <= 0 => Fate::Flip,
            _ => Fate::Succeed,
        });
        let mut updater = Updater::open(&client.place().0).unwrap();
        updater.insert("new", "added").unwrap();
        let _ = updater.finish();
        assert_eq!(bucket.client().place().verify().unwrap().stats.keys, 21);
    }
}

#[test]
fn a_file_is_rebuilt_and_updated_whatever_was_put_beneath_it() {
    let bucket = Bucket::new(true);
    let client = bucket.client();
    let location = client.place();
    fill(&BuildOptions::new(), &location.0, 20, "old").unwrap();
    bucket.set("users/stray", bucket.get("users"));
    add(&location.0, "new");
    assert_eq!(location.open().unwrap().len(), 21);
    fill(&BuildOptions::new(), &location.0, 20, "new").unwrap();
    assert_eq!(served(&location.0), "new");
}

#[test]
fn a_slash_at_the_end_of_a_path_changes_nothing() {
    for options in [shards(), BuildOptions::new()] {
        let dir = tempfile::tempdir().unwrap();
        let location = dir.path().join("users/").locate().unwrap();
        fill(&options, &location, 20, "v").unwrap();
        add(&location, "new");
        assert_eq!(hidx::verify(&location).unwrap().stats.keys, 21);
    }
}
