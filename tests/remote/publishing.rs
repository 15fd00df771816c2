//! A failure, a lost reply and a rival at each request of a publisher.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use hidx::{BuildOptions, Error};

use crate::memory::{Bucket, Fate};
use crate::{io_kind, publish, value_in};

fn file() -> BuildOptions {
    BuildOptions::new().threads(1)
}

fn shards() -> BuildOptions {
    file().shards(2).keep_for(Default::default())
}

fn served(bucket: &Arc<Bucket>) -> String {
    let place = bucket.client().place();
    place.verify().unwrap();
    value_in(&place.open().unwrap(), 20).unwrap()
}

/// Calls `job` with the number of each request of a publisher, and a bucket with two generations.
fn at_each_request(options: &BuildOptions, has_conditions: bool, job: impl Fn(usize, Arc<Bucket>)) {
    let first = Bucket::new(has_conditions);
    for value in ["older", "old"] {
        publish(&first.client().place(), options, 20, value).unwrap();
    }
    let counter = first.copy().client();
    publish(&counter.place(), options, 20, "new").unwrap();
    assert!(counter.requests() >= 7);
    (0..counter.requests()).for_each(|step| job(step, first.copy()));
}

#[test]
fn one_failure_or_lost_reply_is_not_noticed() {
    for (options, has_conditions) in [(file(), true), (shards(), true), (shards(), false)] {
        for fate in [Fate::Fail, Fate::LoseReply] {
            at_each_request(&options, has_conditions, |step, bucket| {
                let before = bucket.names().len();
                let client =
                    bucket.faulty(move |n, _| if n == step { fate } else { Fate::Succeed });
                publish(&client.place(), &options, 20, "new").unwrap();
                assert_eq!(served(&bucket), "new");
                // Only the first test of writing is not removed a second time.
                assert!(bucket.names().len() <= before + 1, "{:?}", bucket.names());
            });
        }
    }
}

#[test]
fn a_lasting_failure_leaves_a_whole_index_and_says_which() {
    for options in [file(), shards()] {
        for fate in [Fate::Fail, Fate::Deny, Fate::LoseReply] {
            at_each_request(&options, true, |step, bucket| {
                let client =
                    bucket.faulty(move |n, _| if n >= step { fate } else { Fate::Succeed });
                let outcome = publish(&client.place(), &options, 20, "new");
                match outcome.map_err(|error| error.to_string()) {
                    Ok(()) => assert_eq!(served(&bucket), "new"),
                    Err(message) if message.contains("not known") => drop(served(&bucket)),
                    Err(message) => assert_eq!(served(&bucket), "old", "{message}"),
                }
                assert_eq!(std::fs::read_dir(&client.disk).unwrap().count(), 0);
            });
        }
    }
}

#[test]
fn a_write_whose_every_reply_is_lost_is_looked_up_and_made_once() {
    for options in [file(), shards()] {
        let bucket = Bucket::new(true);
        let client = bucket.faulty(|_, line| match line.starts_with("put") {
            true => Fate::LoseReply,
            false => Fate::Succeed,
        });
        publish(&client.place(), &options, 20, "new").unwrap();
        assert_eq!(served(&bucket), "new");
        let mut puts = client.log.lock().unwrap().clone();
        puts.retain(|line| line.starts_with("put"));
        puts.retain(|line| !line.contains("pending"));
        assert_eq!(puts.len(), bucket.names().len() + 1, "{puts:?}");
    }
}

#[test]
fn a_rival_at_any_request_loses_no_generation() {
    let options = shards().keep(9);
    at_each_request(&options, true, |step, bucket| {
        let (rival, theirs) = (bucket.client(), options.clone());
        let client = bucket.faulty(move |n, _| {
            if n == step {
                publish(&rival.place(), &theirs, 20, "rival").unwrap();
            }
            Fate::Succeed
        });
        publish(&client.place(), &options, 20, "new").unwrap();
        let dir = tempfile::tempdir().unwrap();
        let local = |name: &str| dir.path().join(name.strip_prefix("users/").unwrap());
        for name in bucket.names() {
            std::fs::write(local(&name), bucket.get(&name)).unwrap();
        }
        let manifests = bucket
            .names()
            .into_iter()
            .filter(|it| it.contains("manifest"));
        let mut values = Vec::from_iter(manifests.map(|name| {
            hidx::verify(local(&name)).unwrap();
            let reader = hidx::Reader::open(local(&name)).unwrap();
            String::from_utf8(reader.get("key 0").unwrap().unwrap()[6..].into()).unwrap()
        }));
        values.sort();
        values.dedup();
        assert_eq!(values, ["new", "old", "older", "rival"], "at {step}");
    });
}

#[test]
fn rivals_that_keep_nothing_leave_a_whole_index() {
    for has_conditions in [true, false] {
        let options = shards().keep(0);
        at_each_request(&options, has_conditions, |step, bucket| {
            let (rival, theirs) = (bucket.client(), options.clone());
            let client = bucket.faulty(move |n, _| {
                for _ in (0..2).filter(|_| n == step) {
                    publish(&rival.place(), &theirs, 20, "rival").unwrap();
                }
                Fate::Succeed
            });
            publish(&client.place(), &options, 20, "new").unwrap();
            assert_ne!(served(&bucket), "old");
        });
    }
}

#[test]
fn strays_go_after_a_day_and_other_files_stay() {
    let bucket = Bucket::new(true);
    let client = bucket.client();
    publish(&client.place(), &shards(), 20, "old").unwrap();
    let strays = [
        "shard-00000-0000000000000000.hidx",
        ".0123456789abcdef.hidx-upload",
    ];
    for name in strays.iter().chain(&["_SUCCESS", "manifest-000009"]) {
        bucket.set(&format!("users/{name}"), b"text".into());
    }
    for (hours, files) in [(23, 4 + 4), (25, 4 + 2)] {
        bucket.clock.store(hours * 3600, SeqCst);
        publish(&client.place(), &shards().keep(0), 20, "new").unwrap();
        assert_eq!(bucket.names().len(), files);
    }
}

#[test]
fn leave_for_the_directory_alone_is_enough() {
    let bucket = Bucket::new(true);
    let client = bucket.faulty(|_, line| match line {
        "read users" => Fate::Deny,
        _ => Fate::Succeed,
    });
    publish(&client.place(), &shards(), 20, "new").unwrap();
    assert_eq!(
        value_in(&client.place().open().unwrap(), 20).unwrap(),
        "new"
    );
    let denied = bucket.faulty(|_, _| Fate::Deny);
    assert_eq!(
        io_kind(denied.place().upload(&shards())),
        Some(ErrorKind::PermissionDenied)
    );
}

#[test]
fn a_file_and_a_directory_do_not_replace_each_other() {
    for (first, second) in [(file(), shards()), (shards(), file())] {
        let client = Bucket::new(true).client();
        publish(&client.place(), &first, 20, "old").unwrap();
        let refused = client.place().upload(&second.force(true));
        assert!(matches!(refused, Err(Error::Exists { .. })));
    }
}
