//! Named maps, their types, deadlines and bounds. `tests/internal/maps.rs` has the model.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use hidx::codec::{Codec, CodecError, Decode, Raw};
use hidx::{BuildOptions, Builder, Error, Index, Options, Reader, Result, SharedIndex, Updater};
use tempfile::tempdir;

const HOUR: Duration = Duration::from_secs(3600);

fn names(store: &SharedIndex) -> Vec<String> {
    store
        .maps()
        .unwrap()
        .into_iter()
        .map(|it| it.name)
        .collect()
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, words: &str) {
    let error = outcome.err().unwrap().to_string();
    assert!(error.contains(words), "{error}");
}

#[test]
fn one_transaction_and_one_snapshot_span_all_maps() -> Result<()> {
    let dir = tempdir().unwrap();
    let store = SharedIndex::open(dir.path().join("app"))?;
    let (users, sessions) = (
        store.map::<u64, String>("users")?,
        store.map::<u64, u64>("sessions")?,
    );
    store.insert(7u64.to_le_bytes(), "unnamed")?;
    store.transaction(|all| {
        users.within(all).insert(7, "Ada")?;
        all.map::<u64, u64>("sessions")?.insert(7, 1)
    })?;
    let before = store.snapshot();

    let mut all = store.begin()?;
    sessions.within(&mut all).clear()?;
    all.rename_map("users", "people")?;
    assert_eq!(
        (names(&store), sessions.len()),
        (["", "people", "sessions"].map(String::from).into(), 0)
    );
    drop(all);
    assert_eq!(
        (users.get(7)?, sessions.get(7)?),
        (Some("Ada".into()), Some(1))
    );

    sessions.clear()?;
    assert_eq!(
        (store.len(), users.len(), sessions.len(), store.stats().keys),
        (1, 1, 0, 2)
    );
    store.clear()?;
    assert!(store.remove_map("sessions")? && !store.remove_map("sessions")?);
    assert_eq!((store.len(), users.len(), names(&store).len()), (0, 1, 2));
    assert!(matches!(sessions.get(7), Err(Error::NoSuchMap { .. })));
    assert!(matches!(
        sessions.insert(7, 1),
        Err(Error::NoSuchMap { .. })
    ));
    assert_eq!(before.map::<u64, u64>("sessions")?.get(7)?, Some(1));
    assert_eq!(before.get(7u64.to_le_bytes())?, Some(&b"unnamed"[..]));
    assert_refused(before.map::<u64, u64>("session"), "has no map \"session\"");
    Ok(())
}

#[test]
fn names_and_their_limits() -> Result<()> {
    let dir = tempdir().unwrap();
    let mut index = Index::open(dir.path().join("app"))?;
    for name in ["a\nb", "\x1b[2J", &"x".repeat(256)] {
        assert_refused(index.map::<u8, u8>(name), "no control character");
    }
    assert_refused(index.remove_map(""), "can only be cleared");
    for n in 1..hidx::MAX_MAPS {
        index
            .map::<u64, u64>(&format!("tenant {n}"))?
            .insert(1, n as u64)?;
    }
    assert_refused(index.map::<u8, u8>("one more"), "at most 4096 maps");
    assert_refused(
        index.rename_map("tenant 1", "tenant 2"),
        "already has the map",
    );
    assert_refused(
        index.rename_map("tenant 1", ""),
        "already has the unnamed map",
    );
    // The longest key has room for its map's tag in a frozen copy.
    let key = vec![7; hidx::MAX_KEY_LEN];
    index.insert_for(&key, "long", HOUR)?;
    index.commit()?;
    index.freeze(dir.path().join("frozen"))?;
    for name in ["app", "frozen"] {
        let reader = Reader::open(dir.path().join(name))?;
        assert_eq!(reader.map::<u64, u64>("tenant 4000")?.get(1)?, Some(4000));
        assert_eq!(
            (reader.get(&key)?, reader.verify()?.stats.keys),
            (Some(&b"long"[..]), 4096)
        );
    }
    Ok(())
}

struct Own<const IS_NAMED: bool>;

impl<const IS_NAMED: bool> Codec for Own<IS_NAMED> {
    type Item = u8;
    const NAME: &'static str = if IS_NAMED { "u8" } else { "custom" };

    fn to_bytes(item: &u8) -> Result<Vec<u8>, CodecError> {
        Ok(vec![*item])
    }

    fn from_bytes(bytes: &[u8]) -> Result<u8, CodecError> {
        u8::decode(bytes)
    }
}

#[test]
fn the_names_of_codecs() {
    assert_eq!(<(String, u32)>::name(), "string,u32");
    assert_eq!(<([f32; 3], (), Vec<u8>)>::name(), "f32[3],none,bytes");
    // Neither is stored as the tuple of the plain names would be.
    assert_eq!(
        <((u8, u8), Own<true>, Own<true>)>::name(),
        "(u8,u8),(u8),u8"
    );
}

#[test]
fn other_types_are_refused_until_they_are_set() -> Result<()> {
    let dir = tempdir().unwrap();
    let path = dir.path().join("app");
    let store = SharedIndex::open(&path)?;
    for name in ["", "balances"] {
        let (signed, early) = (
            store.map::<String, i64>(name)?,
            store.clone().typed::<u8, u8>(),
        );
        signed.insert("ada", -5)?;
        assert_refused(
            store.map::<String, u64>(name),
            "is from string to i64, and not from string to u64",
        );
        assert_refused(
            Reader::open(&path)?.map::<u64, i64>(name),
            "and not from u64 to i64",
        );
        assert_refused(store.map::<String, Own<false>>(name), "string to custom");
        assert!(early.get(1).is_err() && early.insert(1, 1).is_err() && early.clear().is_err());
        assert_eq!(
            store.map::<Raw, Raw>(name)?.get("ada")?,
            Some((-5i64).to_le_bytes().into())
        );

        assert_eq!(
            store.set_types::<String, u64>(name)?.get("ada")?,
            Some(u64::MAX - 4)
        );
        assert!(matches!(signed.get("ada"), Err(Error::WrongType { .. })));
    }
    store.map::<u8, u8>("small")?.insert(1, 2)?;
    assert_eq!(store.map::<u8, Own<true>>("small")?.get(1)?, Some(2));
    // A named map that was filled without types has bytes.
    store
        .map::<Raw, Raw>("blobs")?
        .insert("12345678", "12345678")?;
    assert_refused(store.map::<u64, u64>("blobs"), "is from bytes to bytes");
    store.map::<Vec<u8>, Vec<u8>>("blobs").map(drop)
}

#[test]
fn the_unnamed_map_records_types_only_while_it_is_empty() -> Result<()> {
    let dir = tempdir().unwrap();
    let mut index = Index::open(dir.path().join("app"))?;
    let key_type = |index: &Index| index.maps().unwrap().remove(0).key_type;
    assert!(!index.as_typed::<u8, u8>().remove(1)?);
    index.as_typed::<u8, u8>().insert(1, 1)?;
    assert_eq!(key_type(&index).as_deref(), Some("u8"));
    index.rollback()?;
    index.insert("a", "b")?;
    index.as_typed::<u16, u16>().insert(1, 1)?;
    assert_eq!(key_type(&index), None);
    index.compact()?;
    // So every release reads it.
    assert_eq!(fs::read(index.path()).unwrap()[12..16], [0; 4]);
    Ok(())
}

#[test]
fn types_last_through_builds_updates_and_thaws() -> Result<()> {
    let dir = tempdir().unwrap();
    for (n, options) in [BuildOptions::new(), BuildOptions::new().shards(2)]
        .iter()
        .enumerate()
    {
        let [frozen, live, saved] =
            ["frozen", "live", "saved"].map(|it| dir.path().join(format!("{it}{n}")));
        let mut builder = options.create(&frozen)?.typed::<u8, i8>();
        builder.insert(1, -1)?;
        builder.finish()?;
        let mut updater = Updater::open(&frozen)?;
        updater.insert([2], [2])?;
        updater.compact()?;
        Options::new().thaw(&Reader::open(&frozen)?, &live)?;
        hidx::repair(&frozen, &saved)?;
        for path in [frozen, live, saved] {
            let reader = Reader::open(path)?;
            assert!(reader.metadata()?.is_empty());
            assert_eq!(
                (reader.map::<u8, i8>("")?.get(1)?, reader.len()),
                (Some(-1), 2)
            );
            assert_refused(reader.typed::<u8, u8>().get(1), "is from u8 to i8");
        }
    }
    assert_refused(
        BuildOptions::new()
            .metadata("hidx.types", "")
            .create(dir.path().join("x")),
        "hidx's own",
    );
    Builder::create(dir.path().join("x")).map(drop)
}

#[test]
fn an_expired_key_is_absent_through_every_door() -> Result<()> {
    let dir = tempdir().unwrap();
    let [live, frozen] = ["live", "frozen"].map(|it| dir.path().join(it));
    let store = SharedIndex::open(&live)?;
    let soon = SystemTime::now() + Duration::from_secs(2);
    for key in ["brief", "moved", "kept", "replaced", "updated"] {
        store.insert_for(key, "value", HOUR)?;
        assert!(store.set_deadline(key, Some(soon))?);
    }
    assert!(store.set_deadline("moved", Some(soon + HOUR))? && store.set_deadline("kept", None)?);
    store.insert("replaced", "value")?;
    store.update("updated", |_| Some("other"))?;
    let found = store.deadline("moved")?.flatten().unwrap();
    assert!((soon + HOUR).duration_since(found).unwrap() < Duration::from_millis(1));
    assert_eq!(
        [store.deadline("kept")?, store.deadline("none")?],
        [Some(None), None]
    );
    BuildOptions::new().freeze(&store.snapshot(), &frozen)?;
    assert_refused(Updater::open(&frozen), "takes no update");

    let readers = [
        store.snapshot(),
        Reader::open(&live)?,
        Reader::open(&frozen)?,
        Reader::from_bytes(fs::read(&frozen).unwrap())?,
    ];
    std::thread::sleep(soon.duration_since(SystemTime::now()).unwrap_or_default());
    for reader in readers {
        assert!(reader.get("brief")?.is_none() && !reader.contains_key("updated")?);
        assert!(reader.get_many(["brief"]).all(|it| matches!(it, Ok(None))));
        assert_eq!(
            (reader.iter().count(), reader.get_all("brief").count()),
            (3, 0)
        );
    }
    assert!(store.get("brief")?.is_none() && !store.set_deadline("brief", None)?);
    store.insert("any", "commit")?;
    assert_eq!(store.len(), 4);
    store.insert_for("forever", "", Duration::MAX)?;
    assert_eq!(store.deadline("forever")?, Some(None));
    Ok(())
}

/// The records of the large map are destroyed, so a call that read any would fail.
#[test]
fn a_small_map_reads_nothing_of_a_large_one() -> Result<()> {
    let dir = tempdir().unwrap();
    let [live, frozen] = ["live", "frozen"].map(|it| dir.path().join(it));
    // Under one seed in five, keys of the two maps share a slot's tag, and are compared.
    let mut index = Options::new().sync(false).seed(2).open(&live)?;
    index.insert("plain", "first")?;
    for n in 0..20_000u64 {
        index.map::<u64, Vec<u8>>("large")?.insert(n, [0xee; 40])?;
        if n % 40 == 0 {
            index.map::<u64, u64>("small")?.insert(n, 1)?;
        }
    }
    index.compact()?;
    index.freeze(&frozen)?;
    index.close()?;
    for (path, spared) in [(&live, 0), (&frozen, 20_000)] {
        let (bytes, file) = (
            fs::read(path).unwrap(),
            fs::File::options().write(true).open(path).unwrap(),
        );
        for at in (spared..bytes.len() * 9 / 10).filter(|&at| bytes[at..].starts_with(&[0xee; 40]))
        {
            file.write_all_at(b"damage", at as u64).unwrap();
        }
        let reader = Reader::open(path)?;
        assert_eq!(
            reader
                .map::<u64, u64>("small")?
                .values()
                .sum::<Result<u64>>()?,
            500
        );
        assert_eq!(reader.iter().map(Result::unwrap).count(), 1);
        assert!(
            reader
                .map::<Raw, Raw>("large")?
                .iter()
                .any(|it| it.is_err())
        );
    }
    let mut index = Index::open(&live)?;
    index.map::<u64, u64>("small")?.clear()?;
    assert!(index.remove_map("large")?);
    assert_eq!(index.stats().keys, 1);
    index.rollback()
}

/// What the files take, by their lengths or their blocks.
fn disk(dir: &Path) -> u64 {
    let files = dir
        .read_dir()
        .unwrap()
        .filter_map(|it| it.ok()?.metadata().ok());
    files.map(|it| it.len().max(512 * it.blocks())).sum()
}

#[test]
fn the_disk_stays_within_two_and_a_half_times_the_bound() -> Result<()> {
    const BOUND: u64 = 4 << 20;
    // The sizes of values, and how many keys the writes choose from.
    for (sizes, keys) in [
        (0..16, u64::MAX),
        (50..400, u64::MAX),
        (50..400, 40_000),
        (1000..40_000, u64::MAX),
    ] {
        let (dir, mut rng) = (tempdir().unwrap(), fastrand::Rng::with_seed(keys));
        let path = dir.path().join("cache");
        let open = || {
            Options::new()
                .sync(false)
                .open_shared(&path)?
                .map::<u64, Vec<u8>>("cache")
        };
        open()?.set_max_bytes(Some(BOUND))?;
        // The bound is the file's, so these know it.
        let (caches, mut written, mut most, mut last) = ([open()?, open()?], 0, 0, 0);
        while written < 5 * BOUND {
            let goal = written + 8192;
            caches[rng.usize(..2)].transaction(|all| {
                while written < goal {
                    let size = rng.usize(sizes.clone());
                    (last, written) = (rng.u64(..keys), written + size as u64 + 72);
                    all.insert_for(last, vec![1; size], HOUR)?;
                }
                Ok::<_, Error>(())
            })?;
            most = most.max(disk(dir.path()));
        }
        let info = caches[0].inner().maps()?.remove(1);
        assert!((BOUND * 9 / 10..=BOUND).contains(&(info.data_bytes + 64 * info.keys)));
        assert!(most <= BOUND * 5 / 2, "{sizes:?}: {most}");
        assert!(caches[0].contains_key(last)? && caches[0].inner().maintenance_error().is_none());
        assert_refused(
            caches[0].insert(last, vec![0; BOUND as usize]),
            "over the limit",
        );
        assert!(caches[0].contains_key(last)?);
        hidx::verify(&path)?;
    }
    Ok(())
}

#[test]
fn the_space_of_expired_keys_comes_back_with_commits_to_any_map() -> Result<()> {
    let dir = tempdir().unwrap();
    let store = Options::new()
        .sync(false)
        .open_shared(dir.path().join("app"))?;
    let (sessions, deadline) = (
        store.map::<u64, Vec<u8>>("sessions")?,
        SystemTime::now() + Duration::from_secs(1),
    );
    sessions.insert(u64::MAX, "stays")?;
    sessions.transaction(|all| {
        let life = || {
            deadline
                .duration_since(SystemTime::now())
                .unwrap_or(Duration::from_millis(1))
        };
        (0..30_000).try_for_each(|n| all.insert_for(n, [1; 200], life()))
    })?;
    let full = disk(dir.path());
    std::thread::sleep(
        deadline
            .duration_since(SystemTime::now())
            .unwrap_or_default(),
    );
    let mut most_at_once = 0;
    for n in 0..30_000u64 {
        let before = sessions.len();
        store.insert("counter", n.to_le_bytes())?;
        most_at_once = most_at_once.max(before - sessions.len());
    }
    assert!(most_at_once < 1000 && sessions.len() == 1, "{most_at_once}");
    assert!(disk(dir.path()) < full / 3);
    Ok(())
}

#[test]
fn threads_move_entries_between_maps() -> Result<()> {
    let dir = tempdir().unwrap();
    let store = SharedIndex::open(dir.path().join("app"))?;
    let maps = [
        store.map::<u64, u64>("even")?,
        store.map::<u64, u64>("odd")?,
    ];
    maps[0].extend((0..8).map(|n| (n, 0)))?;
    std::thread::scope(|scope| {
        for key in 0..8 {
            let (store, maps) = (&store, &maps);
            scope.spawn(move || {
                for n in 0..120 {
                    let mut all = store.begin().unwrap();
                    assert!(maps[n % 2].within(&mut all).remove(key).unwrap());
                    maps[(n + 1) % 2]
                        .within(&mut all)
                        .insert_for(key, n as u64, HOUR)
                        .unwrap();
                    all.map::<u8, u8>(&format!("own {key}"))
                        .unwrap()
                        .insert(0, 0)
                        .unwrap();
                    if n % 40 == 0 {
                        // Others hurry their commit meanwhile.
                        std::thread::sleep(Duration::from_millis(8));
                    }
                    assert!(all.remove_map(&format!("own {key}")).unwrap());
                    all.commit().unwrap();
                    store
                        .begin()
                        .unwrap()
                        .map::<u8, u8>("undone")
                        .unwrap()
                        .insert(0, 0)
                        .unwrap();
                    let state = store.snapshot();
                    let count = |name| {
                        state
                            .map::<u64, u64>(name)
                            .unwrap()
                            .iter()
                            .map(Result::unwrap)
                            .count()
                    };
                    assert_eq!(
                        (count("even") + count("odd"), state.maps().unwrap().len()),
                        (8, 3)
                    );
                }
            });
        }
    });
    assert_eq!(hidx::verify(store.path())?.stats.keys, 8);
    Ok(())
}

#[test]
fn a_loader_fills_an_index_that_was_cleared_of_keys_with_deadlines() -> Result<()> {
    let dir = tempdir().unwrap();
    let mut index = Index::open(dir.path().join("app"))?;
    (index.as_typed::<String, String>()).insert_for("old", "", HOUR)?;
    index.clear()?;
    let mut loader = index.loader()?;
    loader.insert("new", "value")?;
    loader.finish()?;
    assert_eq!((index.get("new")?, index.len()), (Some(&b"value"[..]), 1));
    assert_eq!(index.maps()?[0].key_type.as_deref(), Some("string"));
    hidx::verify(index.path()).map(drop)
}
