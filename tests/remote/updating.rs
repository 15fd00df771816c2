//! Updates in a store: against a map, and with a failure or a rival at each request.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fastrand::Rng;
use hidx::remote::Reader;
use hidx::{BuildOptions, Error, OnDuplicate, Result, UpdateOptions, UpdateReport};

use crate::memory::{Bucket, Fate, Place};
use crate::{fill, keys, publish};

fn layouts() -> [BuildOptions; 2] {
    [
        BuildOptions::new().threads(1),
        BuildOptions::new().threads(1).shards(2),
    ]
}

fn brief() -> UpdateOptions {
    UpdateOptions::new()
        .threads(1)
        .keep(0)
        .keep_for(Duration::ZERO)
}

/// Adds eight keys that start with `name`.
fn add(place: &Place, options: &UpdateOptions, name: &str) -> Result<UpdateReport> {
    let mut updater = place.update(options)?;
    (0..8).try_for_each(|n| updater.insert(format!("{name} {n}"), name))?;
    updater.finish()
}

/// Whether the index, which must be sound, has all of those keys. Otherwise it has none.
fn has(bucket: &Arc<Bucket>, name: &str) -> bool {
    let place = bucket.client().place();
    place.verify().unwrap();
    let found = place
        .open()
        .unwrap()
        .get_many((0..8).map(|n| format!("{name} {n}")));
    let count = found.unwrap().iter().flatten().count();
    assert!(count == 0 || count == 8, "a mixture");
    count == 8
}

/// Calls `job` with the number of each request of an update, and a bucket that has had one.
fn at_each_request(build: &BuildOptions, job: impl Fn(usize, Arc<Bucket>)) {
    let first = Bucket::new(true);
    publish(&first.client().place(), build, 400, "old").unwrap();
    add(&first.client().place(), &UpdateOptions::new(), "first").unwrap();
    let counter = first.copy().client();
    add(&counter.place(), &brief().keep(1), "ours").unwrap();
    assert!(counter.requests() >= 6);
    (0..counter.requests()).for_each(|step| job(step, first.copy()));
}

#[test]
fn one_failure_or_lost_reply_is_not_noticed() {
    for (build, fate) in layouts()
        .iter()
        .flat_map(|it| [(it, Fate::Fail), (it, Fate::LoseReply)])
    {
        at_each_request(build, |step, bucket| {
            let client = bucket.faulty(move |n, _| if n == step { fate } else { Fate::Succeed });
            assert_eq!(
                add(&client.place(), &brief().keep(1), "ours")
                    .unwrap()
                    .added,
                8
            );
            assert!(has(&bucket, "ours") && has(&bucket, "first"));
        });
    }
}

#[test]
fn a_lasting_failure_leaves_a_whole_index_and_says_which() {
    for build in layouts() {
        for fate in [Fate::Fail, Fate::Deny, Fate::LoseReply] {
            at_each_request(&build, |step, bucket| {
                let client =
                    bucket.faulty(move |n, _| if n >= step { fate } else { Fate::Succeed });
                let outcome =
                    add(&client.place(), &brief().keep(1), "ours").map_err(|it| it.to_string());
                let is_unknown = outcome.as_ref().is_err_and(|it| it.contains("not known"));
                assert!(
                    has(&bucket, "ours") == outcome.is_ok() || is_unknown,
                    "{outcome:?}"
                );
                add(&bucket.client().place(), &brief(), "next").unwrap();
                assert!(has(&bucket, "next") && has(&bucket, "first"));
            });
        }
    }
}

#[test]
fn beside_a_rival_at_any_request_no_update_is_lost() {
    let ways = [(false, false), (false, true), (true, false), (true, true)];
    for (build, (wait, compacts)) in layouts().iter().flat_map(|it| ways.map(|way| (it, way))) {
        at_each_request(build, |step, bucket| {
            let rival = bucket.client();
            let client = bucket.faulty(move |n, _| {
                if n == step && compacts {
                    add(&rival.place(), &brief(), "rival").unwrap();
                    rival.place().update(&brief()).unwrap().compact().unwrap();
                } else if n == step {
                    // All the files that we build on stay, so only the manifest tells of it.
                    add(&rival.place(), &UpdateOptions::new(), "rival").unwrap();
                }
                Fate::Succeed
            });
            let outcome = add(&client.place(), &brief().keep(1).wait(wait), "ours");
            assert!(
                outcome.is_ok() || !wait && matches!(outcome, Err(Error::Conflict { .. })),
                "{step}: {outcome:?}"
            );
            assert!(has(&bucket, "rival") && has(&bucket, "ours") == outcome.is_ok());
            let deltas = bucket.names().into_iter().filter(|it| it.contains("pack"));
            assert!(outcome.is_ok() || !compacts || deltas.count() == 0);
        });
    }
}

#[test]
fn an_update_that_always_loses_gives_up_at_its_limit() {
    let bucket = Bucket::new(true);
    publish(&bucket.client().place(), &layouts()[1], 400, "old").unwrap();
    let rival = bucket.client();
    let client = bucket.faulty(move |_, line| {
        if line == "put users/manifest" {
            add(&rival.place(), &UpdateOptions::new(), "rival").unwrap();
        }
        Fate::Succeed
    });
    let options = brief()
        .wait(true)
        .timeout(std::time::Duration::from_millis(50));
    let outcome = add(&client.place(), &options, "ours");
    assert!(matches!(outcome, Err(Error::Timeout { .. })), "{outcome:?}");
    assert!(has(&bucket, "rival") && !has(&bucket, "ours"));
}

/// A client whose put of the index's entry meets this `fate`, after which `rival` has its turn.
fn overtaken(
    bucket: &Arc<Bucket>,
    fate: Fate,
    rival: impl Fn(&Place) + Send + Sync + 'static,
) -> Place {
    let (theirs, stage) = (bucket.client(), std::sync::atomic::AtomicU8::new(0));
    let client = bucket.faulty(move |_, line| {
        let is_entry = line == "put users/manifest" || line == "put users";
        if is_entry && stage.compare_exchange(0, 1, SeqCst, SeqCst).is_ok() {
            return fate;
        } else if stage.compare_exchange(1, 2, SeqCst, SeqCst).is_ok() {
            rival(&theirs.place());
        }
        Fate::Succeed
    });
    client.place()
}

fn set(place: &Place, options: &UpdateOptions, value: &str) -> Result<UpdateReport> {
    let mut updater = place.update(options)?;
    updater
        .insert("key 0", value)
        .and_then(|()| updater.finish())
}

#[test]
fn a_write_whose_reply_is_lost_lands_once_whoever_goes_on_from_it() {
    let waiting = UpdateOptions::new().wait(true);
    for (build, fate) in layouts()
        .iter()
        .flat_map(|it| [(it, Fate::LoseReply), (it, Fate::Fail)])
    {
        for (kind, rivals) in ["update", "build", "first", "restore"]
            .into_iter()
            .flat_map(|it| [(it, 1), (it, 3)])
        {
            let bucket = Bucket::new(true);
            let plain = bucket.client().place();
            if kind != "first" {
                publish(&plain, build, 400, "old").unwrap();
                set(&plain, &waiting, "earlier").unwrap();
            }
            if kind == "restore" && plain.history().is_err()
                || kind == "first" && fate == Fate::Fail
            {
                continue;
            }
            let place = overtaken(&bucket, fate, move |place| {
                (0..rivals).for_each(|n| {
                    _ = set(place, &UpdateOptions::new(), &format!("rival {n}")).unwrap()
                });
            });
            let outcome = match kind {
                "update" => set(&place, &waiting, "ours").map(drop),
                "restore" => place.update(&waiting).unwrap().restore(1).map(drop),
                _ => publish(&place, build, 400, "ours"),
            };
            let value =
                String::from_utf8(plain.open().unwrap().get("key 0").unwrap().unwrap()).unwrap();
            let case = format!("{build:?} {fate:?} {kind} {rivals}: {outcome:?} {value}");
            match (fate, kind) {
                (Fate::Fail, "build") => {
                    assert!(matches!(outcome, Err(Error::Conflict { .. })), "{case}")
                }
                (Fate::Fail, _) => {
                    assert!(outcome.is_ok() && !value.starts_with("rival"), "{case}")
                }
                _ => assert!(outcome.is_ok() && value.starts_with("rival"), "{case}"),
            }
        }
    }
}

#[test]
fn a_write_of_which_no_trace_is_left_is_not_made_again() {
    for build in layouts() {
        let bucket = Bucket::new(true);
        publish(&bucket.client().place(), &build, 400, "old").unwrap();
        let rival = build.clone().force(true);
        let place = overtaken(&bucket, Fate::LoseReply, move |place| {
            let is_sharded = place.history().is_ok();
            let options = if is_sharded {
                rival.clone().keep(0).keep_for(Duration::ZERO)
            } else {
                rival.clone()
            };
            publish(place, &options, 1, "rival").unwrap();
        });
        let error = set(&place, &UpdateOptions::new().wait(true), "ours").unwrap_err();
        assert!(error.to_string().contains("not known whether"), "{error}");
        assert_eq!(
            place.open().unwrap().get("key 0").unwrap().unwrap(),
            b"key 0 rival"
        );
    }
}

#[test]
fn generations_age_by_the_clock_of_the_store() {
    let bucket = Bucket::new(true);
    let place = bucket.client().place();
    // By our clock, all of this was long ago.
    publish(&place, &layouts()[1], 400, "old").unwrap();
    (0..3).for_each(|n| _ = set(&place, &UpdateOptions::new(), &n.to_string()).unwrap());
    bucket.clock.store(23 * 3600, SeqCst);
    publish(&place, &layouts()[1], 400, "new").unwrap();
    assert_eq!(place.history().unwrap().len(), 5);
    bucket.clock.store(25 * 3600, SeqCst);
    let report = place
        .update(&UpdateOptions::new().keep(0))
        .unwrap()
        .finish()
        .unwrap();
    assert_eq!(report.removed_generations, [1, 2, 3]);
    assert!(
        bucket
            .names()
            .iter()
            .all(|it| !it.contains("upload") && !it.contains("pending"))
    );
}

#[test]
fn a_compaction_that_keeps_nothing_leaves_only_the_shards() {
    let bucket = Bucket::new(true);
    let place = bucket.client().place();
    publish(&place, &layouts()[1], 400, "old").unwrap();
    place
        .update(&UpdateOptions::new())
        .unwrap()
        .compact()
        .unwrap();
    bucket.set("users/shard-00000-0000000000000000.hidx", b"left".into());
    place.update(&brief()).unwrap().compact().unwrap();
    assert_eq!(bucket.names().len(), 2 + 2);
}

#[test]
fn a_snapshot_that_has_lost_a_race_is_compared_anew() {
    for builds in [false, true] {
        let bucket = Bucket::new(true);
        let place = bucket.client().place();
        publish(&place, &layouts()[1], 400, "old").unwrap();
        let mut updater = place
            .update(&UpdateOptions::new().snapshot(true).wait(true))
            .unwrap();
        keys(399).for_each(|key| updater.insert(&key, format!("{key} old")).unwrap());
        match builds {
            true => publish(&place, &BuildOptions::new().shards(3), 401, "old").unwrap(),
            false => drop(add(&place, &UpdateOptions::new(), "rival").unwrap()),
        }
        set(&place, &UpdateOptions::new(), "rival").unwrap();
        let report = updater.finish().unwrap();
        assert_eq!(
            (report.replaced, report.removed),
            (1, if builds { 2 } else { 9 })
        );
        assert_eq!(crate::value_in(&place.open().unwrap(), 399).unwrap(), "old");
    }
}

#[test]
fn one_key_takes_at_most_ten_requests_after_any_updates() {
    let (bucket, mut rng) = (Bucket::new(true), Rng::with_seed(1));
    let words = Vec::from_iter((0..300).map(|_| format!("{:x} ", rng.u64(..))));
    let value = |rng: &mut Rng| String::from_iter((0..500).map(|_| &words[rng.usize(..300)][..]));
    let (place, build) = (bucket.client().place(), BuildOptions::new().shards(2));
    #[cfg(feature = "compress")]
    let build = build.compress(true);
    let mut builder = build.create(&place.0).unwrap();
    keys(12_000).for_each(|key| builder.insert(key, value(&mut rng)).unwrap());
    builder.finish().unwrap();
    let mut most = 0;
    for _ in 0..10 {
        let mut updater = place.update(&UpdateOptions::new()).unwrap();
        let changed = Vec::from_iter((0..300).map(|_| format!("key {}", rng.usize(..12_000))));
        changed
            .iter()
            .for_each(|key| updater.insert(key, value(&mut rng)).unwrap());
        updater.finish().unwrap();
        for key in keys(3).chain([changed[0].clone(), "absent".into()]) {
            let cold = bucket.client();
            assert_eq!(
                cold.place().open().unwrap().get(&key).unwrap().is_some(),
                key != "absent"
            );
            assert!(cold.bytes_read.load(SeqCst) < 1 << 20);
            most = most.max(cold.requests());
        }
    }
    assert!((8..=10).contains(&most), "{most}");
}

#[test]
fn a_restore_takes_no_generation_that_is_being_removed() {
    let bucket = Bucket::new(true);
    publish(&bucket.client().place(), &layouts()[1], 400, "old").unwrap();
    add(&bucket.client().place(), &UpdateOptions::new(), "first").unwrap();
    add(&bucket.client().place(), &UpdateOptions::new(), "second").unwrap();
    let slow = bucket.faulty(|_, line| {
        if line.starts_with("delete") {
            Fate::Deny
        } else {
            Fate::Succeed
        }
    });
    add(&slow.place(), &brief().keep(1), "third").unwrap();
    let restore = |number| {
        bucket
            .client()
            .place()
            .update(&UpdateOptions::new())?
            .restore(number)
    };
    assert!(matches!(restore(2), Err(Error::InvalidInput { .. })));
    assert_eq!(restore(3).unwrap().generation, Some(5));
    assert!(has(&bucket, "second") && !has(&bucket, "third"));
}

#[test]
fn a_build_does_not_replace_an_update_that_came_after_it_began() {
    for build in layouts() {
        let (bucket, start) = (
            Bucket::new(true),
            |place: &Place, options: &BuildOptions| {
                let upload = place.upload(options).unwrap();
                fill(options, upload.path(), 20, "new")
                    .map(|()| upload)
                    .unwrap()
            },
        );
        let place = bucket.client().place();
        publish(&place, &build, 400, "old").unwrap();
        let (upload, forced) = (
            start(&place, &build),
            start(&place, &build.clone().force(true)),
        );
        add(&place, &brief(), "ours").unwrap();
        let before = bucket.names();
        assert!(matches!(upload.publish(), Err(Error::Conflict { .. })));
        assert!(has(&bucket, "ours") && bucket.names() == before);
        forced.publish().unwrap();
        add(&place, &brief(), "ours").unwrap();
        publish(&place, &build, 20, "later").unwrap();
        assert!(!has(&bucket, "ours"));
    }
}

#[test]
fn a_quicker_build_does_not_hide_an_update_from_a_slower_one() {
    let (place, [_, build]) = (Bucket::new(true).client().place(), layouts());
    publish(&place, &build, 400, "old").unwrap();
    let slow = place.upload(&build).unwrap();
    fill(&build, slow.path(), 20, "slow").unwrap();
    add(&place, &brief(), "ours").unwrap();
    publish(&place, &build, 20, "quick").unwrap();
    assert!(matches!(slow.publish(), Err(Error::Conflict { .. })));
}

#[test]
fn a_first_update_is_not_lost_to_a_build_that_is_being_put() {
    for (build, last) in layouts().iter().zip(["put users", "put users/manifest"]) {
        let bucket = Bucket::new(true);
        publish(&bucket.client().place(), build, 400, "old").unwrap();
        let (rival, once) = (bucket.client(), std::sync::Once::new());
        let client = bucket.faulty(move |_, line| {
            if line == last {
                once.call_once(|| _ = add(&rival.place(), &brief(), "rival").unwrap());
            }
            Fate::Succeed
        });
        let outcome = publish(&client.place(), build, 20, "new");
        assert!(matches!(outcome, Err(Error::Conflict { .. })) && has(&bucket, "rival"));
    }
}

#[test]
fn a_store_without_conditions_needs_a_promise() {
    for (build, is_ignoring) in layouts().iter().flat_map(|it| [(it, false), (it, true)]) {
        let bucket = Bucket::new(is_ignoring);
        bucket.ignores_conditions.store(is_ignoring, SeqCst);
        let place = bucket.client().place();
        publish(&place, build, 400, "old").unwrap();
        let (before, refusal) = (bucket.names(), place.update(&brief()).unwrap_err());
        assert!(refusal.to_string().contains("only_writer") && bucket.names() == before);
        add(&place, &brief().only_writer(true), "ours").unwrap();
        assert!(has(&bucket, "ours"));
    }
}

type Model = BTreeMap<String, Vec<Vec<u8>>>;

fn assert_reads(reader: &Reader, pairs: &Model, keys: &[String]) {
    assert_eq!(reader.len(), pairs.len() as u64);
    for (key, found) in keys.iter().zip(reader.get_many(keys).unwrap()) {
        assert_eq!(found.as_ref(), pairs.get(key).map(|all| &all[0]));
        assert_eq!(
            reader.get_all(key).unwrap(),
            pairs.get(key).cloned().unwrap_or_default()
        );
    }
}

#[test]
fn every_way_of_reading_sees_the_merged_state() {
    let (bucket, mut rng) = (Bucket::new(true), Rng::with_seed(1));
    let words = Vec::from_iter((0..300).map(|_| format!("{:x} ", rng.u64(..))));
    let value = |rng: &mut Rng| {
        String::from_iter((0..rng.usize(..400)).map(|_| &words[rng.usize(..300)][..])).into_bytes()
    };
    let mut pairs = Model::from_iter(keys(12_000).map(|key| (key, vec![value(&mut rng)])));
    let build = BuildOptions::new().shards(2);
    #[cfg(feature = "compress")]
    let build = build.compress(true);
    let writer = bucket.client();
    let upload = writer.place().upload(&build).unwrap();
    let mut builder = build.create(upload.path()).unwrap();
    pairs
        .iter()
        .for_each(|(key, values)| builder.insert(key, &values[0]).unwrap());
    builder.finish().and_then(|_| upload.publish()).unwrap();

    let mut states = vec![pairs.clone()];
    for size in [2, 40, 2, 2500, 5] {
        let options = UpdateOptions::new().on_duplicate(OnDuplicate::All);
        let options = options.metadata("size", size.to_string());
        let mut updater = writer.place().update(&options).unwrap();
        let changed = Vec::from_iter(keys(size));
        for key in &changed {
            let values = Vec::from_iter((0..rng.usize(..3)).map(|_| value(&mut rng)));
            values
                .iter()
                .for_each(|value| updater.insert(key, value).unwrap());
            match values.is_empty() {
                true => updater.remove(key).map(|()| pairs.remove(key)).unwrap(),
                false => pairs.insert(key.clone(), values),
            };
        }
        assert_eq!(
            updater.finish().unwrap().generation,
            Some(states.len() as u64 + 1)
        );
        states.push(pairs.clone());
        for few in [
            ["key 0", "key 1"],
            ["key 30", "key 9000"],
            ["key 2", "absent"],
        ] {
            let cold = bucket.client();
            assert_reads(
                &cold.place().open().unwrap(),
                &pairs,
                &few.map(String::from)[..1],
            );
            assert!(cold.bytes_read.load(SeqCst) < 1 << 20);
            assert_reads(
                &cold.place().open().unwrap(),
                &pairs,
                &few.map(String::from),
            );
        }
        assert_reads(
            &writer.place().open().unwrap(),
            &pairs,
            &Vec::from_iter(keys(3000)),
        );
    }
    let (reader, mut scanned) = (writer.place().open().unwrap(), Model::new());
    assert!(reader.stats().deltas > 0 && writer.place().verify().unwrap().stats == reader.stats());
    for shard in reader.shards().map(Result::unwrap) {
        shard.verify().unwrap();
        for (key, value) in shard.records().map(Result::unwrap) {
            scanned
                .entry(String::from_utf8(key.into()).unwrap())
                .or_default()
                .push(value.to_vec().unwrap());
        }
    }
    assert!(scanned == pairs);
    for (generation, pairs) in writer.place().history().unwrap().iter().zip(&states) {
        let options = hidx::ReadOptions::new().generation(generation.number);
        let mut old = options.open_at(&writer.place().0).unwrap();
        assert!(!old.refresh().unwrap() && old.generation().unwrap() == Some(generation.number));
        assert_reads(&old, pairs, &Vec::from_iter(keys(50)));
    }
}

#[test]
fn a_reader_downloads_only_the_deltas_again() {
    let (bucket, all) = (Bucket::new(true), Vec::from_iter(keys(5000)));
    let client = bucket.client();
    publish(&bucket.client().place(), &layouts()[1], 5000, "old").unwrap();
    let mut reader = client.place().open().unwrap();
    reader.get_many(&all).unwrap();
    add(&bucket.client().place(), &brief(), "ours").unwrap();
    client.log.lock().unwrap().clear();
    assert!(reader.refresh().unwrap() && reader.get("ours 1").unwrap().is_some());
    reader.get_many(&all).unwrap();
    assert!(
        !client
            .log
            .lock()
            .unwrap()
            .iter()
            .any(|line| line.contains("shard-"))
    );
}
