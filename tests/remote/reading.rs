//! Reads by range: their answers, their cost, and what damage and replacement do to them.

use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hidx::remote::Options;
use hidx::{BuildOptions, Error, OnDuplicate};

use crate::memory::{Bucket, Fate, Visitor};
use crate::{io_kind, keys, publish, value_in};

const MANY: usize = 150_000;

/// Two shards of 9 MB, which are worth reading by range.
static LARGE: LazyLock<Arc<Bucket>> = LazyLock::new(|| {
    let (bucket, options) = (Bucket::new(true), BuildOptions::new().shards(2).seed(1));
    publish(&bucket.client().place(), &options, MANY, &"v".repeat(100)).unwrap();
    bucket
});

fn copies(client: &Visitor) -> Vec<std::path::PathBuf> {
    let own = std::fs::read_dir(&client.disk).unwrap().flatten();
    let files = own.flat_map(|it| std::fs::read_dir(it.path()).unwrap());
    files.map(|it| it.unwrap().path()).collect()
}

#[test]
fn ranges_give_what_a_local_reader_does() {
    for seed in 0..8 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (is_fixed, client) = (seed % 4 == 0, Bucket::new(true).client());
        let options = BuildOptions::new().seed(seed).metadata("a", "b");
        let options = if seed % 2 == 1 {
            options.shards(2)
        } else {
            options
        };
        let options =
            options.on_duplicate([OnDuplicate::Last, OnDuplicate::All][usize::from(!is_fixed)]);
        #[cfg(feature = "compress")]
        let options = options.compress(seed % 4 == 3);
        let key = |n: u32| match is_fixed {
            true => n.to_le_bytes().to_vec(),
            false => n.to_string().repeat(n as usize % 40).into_bytes(),
        };
        let upload = client.place().upload(&options).unwrap();
        let mut builder = options.create(upload.path()).unwrap();
        for n in 0..40_000 {
            let len = match (is_fixed, n % 500) {
                (true, _) => 60,
                (_, 7) => rng.usize(..20_000),
                _ => rng.usize(..300),
            };
            let value = Vec::from_iter((0..len).map(|_| rng.alphanumeric() as u8 & 0x73));
            builder.insert(key(n % 30_000), value).unwrap();
        }
        builder.finish().unwrap();
        let local = hidx::ReadOptions::new()
            .preload(true)
            .open(upload.path())
            .unwrap();
        upload.publish().unwrap();

        // Among them are large values, and the empty key with its thousand values.
        for n in (0..60).map(|n| [0, 7, 507].get(n).copied().unwrap_or(rng.u32(..45_000))) {
            let remote = client.place().open().unwrap();
            let expected = Vec::from_iter(
                local
                    .get_all(key(n))
                    .map(|it| it.unwrap().to_vec().unwrap()),
            );
            assert_eq!(remote.get_all(key(n)).unwrap(), expected, "{seed} {n}");
            assert_eq!(remote.get(key(n)).unwrap().as_ref(), expected.first());
            let excerpt = remote.fetch([&key(n)[..]]).unwrap();
            assert_eq!(excerpt.get_all(key(n)).count(), expected.len());
            if !copies(&client).is_empty() {
                // Its many values have paid for the download.
                assert!(expected.len() > 100, "{seed} {n}");
                copies(&client)
                    .iter()
                    .for_each(|it| std::fs::remove_file(it).unwrap());
            }
        }
        let remote = client.place().open().unwrap();
        assert_eq!(
            (remote.stats(), remote.metadata().unwrap()),
            (local.stats(), local.metadata().unwrap())
        );
        assert!(local.contains_key(&remote.samples(1).unwrap()[0]).unwrap());
        let scanned = remote
            .shards()
            .map(|it| it.unwrap().records().count() as u64);
        assert_eq!(scanned.sum::<u64>(), local.stats().values);
    }
}

#[test]
fn a_hit_takes_two_requests_and_a_miss_one() {
    let client = LARGE.client();
    let reader = client.place().open().unwrap();
    assert!(reader.get("key 1").unwrap().is_some());
    assert_eq!(client.requests(), 1 + 1 + 2);
    assert!(client.bytes_read.load(SeqCst) as u64 <= reader.stats().file_bytes / 100);
    assert!(reader.get("key 1").unwrap().is_some());
    assert_eq!(client.requests(), 4);
    // The other shard's end, and a record for a tag that happens to match.
    assert_eq!(
        reader.get_many(["a", "b", "c", "d"]).unwrap(),
        [None, None, None, None]
    );
    assert!(client.requests() <= 4 + 4 + 2 && copies(&client).is_empty());
}

#[test]
fn a_shard_is_downloaded_once_that_is_cheaper() {
    for batch in [1, 10, MANY] {
        let client = LARGE.client();
        let (reader, keys) = (
            client.place().open().unwrap(),
            Vec::from_iter(keys(MANY).step_by(100)),
        );
        for keys in keys.chunks(batch) {
            assert!(reader.get_many(keys).unwrap().iter().all(Option::is_some));
        }
        let most = if batch == MANY { 1 + 4 } else { 80 };
        assert!(client.requests() <= most, "{}", client.requests());
        assert!(client.bytes_read.load(SeqCst) as u64 <= reader.stats().file_bytes * 11 / 10);
        // Another reader finds the copies.
        let before = client.requests();
        value_in(&client.place().open().unwrap(), 3).unwrap();
        assert_eq!((client.requests(), copies(&client).len()), (before + 1, 2));
    }
}

#[test]
fn no_fault_at_any_request_gives_a_wrong_value() {
    for count in [3, 200] {
        let counter = LARGE.client();
        let expected = value_in(&counter.place().open().unwrap(), count).unwrap();
        for step in 0..counter.requests() {
            for (fate, lasts) in [Fate::Fail, Fate::Flip]
                .into_iter()
                .flat_map(|it| [(it, false), (it, true)])
            {
                let is_hit = move |n| n == step || (lasts && n > step);
                let client = LARGE.faulty(move |n, _| if is_hit(n) { fate } else { Fate::Succeed });
                match (
                    client.place().open().and_then(|it| value_in(&it, count)),
                    lasts,
                    fate,
                ) {
                    (Ok(value), false, _) => assert_eq!(value, expected),
                    (Err(Error::Corrupt { .. }), true, Fate::Flip) => {}
                    (outcome, true, Fate::Fail) => {
                        assert_eq!(io_kind(outcome), Some(ErrorKind::HostUnreachable))
                    }
                    other => panic!("{other:?} at {step}"),
                }
                assert!(copies(&client).iter().all(|it| it.extension().is_none()));
            }
        }
    }
}

#[test]
fn a_replaced_file_is_an_error_until_a_refresh() {
    // With one seed and one size, only the checksums tell the two apart.
    let (options, client) = (BuildOptions::new().seed(1), Bucket::new(true).client());
    let [old, new] = ["old", "new"].map(|it| it.repeat(40));
    publish(&client.place(), &options, 60_000, &old).unwrap();
    let [mut used, unused] = [(); 2].map(|()| client.place().open().unwrap());
    assert_eq!(value_in(&used, 1).unwrap(), old);
    publish(&client.place(), &options, 60_000, &new).unwrap();
    for (reader, count) in [(&used, 60_000), (&unused, 1), (&unused, 60_000)] {
        assert!(matches!(
            value_in(reader, count),
            Err(Error::Replaced { .. })
        ));
    }
    assert!(matches!(used.get("key 50000"), Err(Error::Replaced { .. })));
    assert!(used.refresh().unwrap() && !used.refresh().unwrap());
    assert_eq!(value_in(&used, 5).unwrap(), new);
}

#[test]
fn a_wait_ends_at_the_time_limit_or_when_it_is_cancelled() {
    let is_waiting = Arc::new(AtomicBool::new(false));
    let seen = is_waiting.clone();
    let client = LARGE.faulty(move |_, line| {
        let hangs = line.contains("shard-");
        seen.fetch_or(hangs, SeqCst);
        if hangs { Fate::Hang } else { Fate::Succeed }
    });
    for count in [1, 10, 1000] {
        let asked = is_waiting.clone();
        let options = Options::new().cancel_if(move || asked.load(SeqCst));
        is_waiting.store(false, SeqCst);
        let reader = client.place_with(options).open().unwrap();
        assert!(matches!(value_in(&reader, count), Err(Error::Cancelled)));
        let options = Options::new().time_limit(Duration::from_millis(30));
        let reader = client.place_with(options).open().unwrap();
        assert_eq!(
            io_kind(value_in(&reader, count)),
            Some(ErrorKind::HostUnreachable)
        );
    }
}

#[test]
fn a_cache_that_was_opened_to_a_group_is_made_private_again() {
    let client = LARGE.client();
    value_in(&client.place().open().unwrap(), 1000).unwrap();
    let mut paths = copies(&client);
    paths.push(paths[0].parent().unwrap().into());
    for path in &paths {
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o2770)).unwrap();
    }
    let before = client.requests();
    value_in(&client.place().open().unwrap(), 1000).unwrap();
    assert_eq!(client.requests(), before + 1);
    assert!(
        paths
            .iter()
            .all(|it| it.metadata().unwrap().mode() & 0o77 == 0)
    );
}

#[test]
fn an_index_larger_than_the_cache_goes_shard_by_shard() {
    let client = Bucket::new(true).client();
    publish(&client.place(), &BuildOptions::new().shards(40), 4000, "v").unwrap();
    let reader = client
        .place_with(Options::new().cache_size(10_000))
        .open()
        .unwrap();
    assert_eq!(value_in(&reader, 4000).unwrap(), "v");
    let sizes = copies(&client)
        .into_iter()
        .map(|it| it.metadata().unwrap().len());
    assert!((1..=10_000).contains(&sizes.sum::<u64>()));
}

#[test]
fn named_maps_and_deadlines_come_from_a_store() {
    let dir = tempfile::tempdir().unwrap();
    let mut index = hidx::Index::open(dir.path().join("live")).unwrap();
    index.insert("ada", "unnamed").unwrap();
    let mut years = index.map::<String, u32>("years").unwrap();
    years.insert("ada", 1815).unwrap();
    let hour = Duration::from_secs(3600);
    years.insert_for("alan", 1912, hour).unwrap();
    for options in [BuildOptions::new(), BuildOptions::new().shards(3)] {
        let client = Bucket::new(true).client();
        let upload = client.place().upload(&options).unwrap();
        index.freeze_with(&options, upload.path()).unwrap();
        upload.publish().unwrap();

        let remote = client.place().open().unwrap();
        assert_eq!(remote.get("ada").unwrap().unwrap(), b"unnamed");
        assert_eq!((remote.len(), remote.get("alan").unwrap()), (1, None));
        assert_eq!(remote.maps().unwrap(), index.maps().unwrap());
        let local = remote.download().unwrap();
        let years = local.map::<String, u32>("years").unwrap();
        assert_eq!(years.get("ada").unwrap(), Some(1815));
        assert!(years.deadline("alan").unwrap().unwrap().is_some());
    }
}
