//! Files from earlier releases stay readable, and files from later ones are refused by name.
//!
//! The files in `tests/golden` are never regenerated, only added to. If one stops passing, the
//! change breaks files that users have: mend the code.
//!
//! An index named `CONTENTS-VARIANT` holds what `CONTENTS.txt` lists. Each line there is
//! `KEY=VALUE` in hexadecimal, or a bare `KEY` that must be absent. Several values are joined
//! by `crate::common::AND`. Those with maps or types hold what `expected_maps` gives.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::common::samples::{METADATA, everything, prose};
use crate::common::{Model, build, compressing, contents, entries, joined, model, scratch, split};
use hidx::codec::Raw;
use hidx::{BuildOptions, Error, Index, Kind, Layout, OnDuplicate, Options, Reader, UpdateOptions};

const GOLDEN: [(&str, Kind, Option<Layout>); 21] = [
    ("empty-frozen.hidx", Kind::Frozen, Some(Layout::General)),
    ("empty-live.hidx", Kind::Live, None),
    ("empty-sharded", Kind::Sharded, None),
    ("even-frozen.hidx", Kind::Frozen, Some(Layout::Fixed)),
    ("even-sharded", Kind::Sharded, Some(Layout::Fixed)),
    ("mixed-checkpointing.hidx", Kind::Live, None),
    ("mixed-closed.hidx", Kind::Live, None),
    ("mixed-digest.hidx", Kind::Frozen, Some(Layout::General)),
    ("mixed-frozen.hidx", Kind::Frozen, Some(Layout::General)),
    ("mixed-marked-tail.hidx", Kind::Live, None),
    ("mixed-sharded", Kind::Sharded, Some(Layout::General)),
    ("mixed-tail.hidx", Kind::Live, None),
    ("noted-checkpointing.hidx", Kind::Live, None),
    ("prose-everything.hidx", Kind::Frozen, Some(Layout::General)),
    ("prose-several.hidx", Kind::Frozen, Some(Layout::General)),
    ("prose-sharded", Kind::Sharded, Some(Layout::General)),
    (
        "single-compressed.hidx",
        Kind::Frozen,
        Some(Layout::General),
    ),
    ("single-metadata.hidx", Kind::Frozen, Some(Layout::General)),
    ("spanned-checkpointing.hidx", Kind::Live, None),
    ("tiered-everything", Kind::Sharded, Some(Layout::General)),
    ("updated-everything", Kind::Sharded, Some(Layout::General)),
];
const WITH_MAPS: [(&str, Kind); 5] = [
    ("maps-frozen.hidx", Kind::Frozen),
    ("maps-live.hidx", Kind::Live),
    ("maps-sharded", Kind::Sharded),
    ("types-frozen.hidx", Kind::Frozen),
    ("types-live.hidx", Kind::Live),
];
const PAGE: usize = 4096;
/// Those with deltas: in packs, and as 0.1.2 wrote them.
const UPDATED: [&str; 2] = ["tiered-everything", "updated-everything"];
/// What the first of them keeps.
const RULE: (u32, Duration) = (7, Duration::from_secs(90 * 60));

fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/golden/{name}"))
}

/// The pairs that the index `name` holds, and some keys that it does not.
fn expected(name: &str) -> (Model, Vec<Vec<u8>>) {
    let unhex = |text: &str| -> Vec<u8> {
        let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
        (0..text.len()).step_by(2).map(byte).collect()
    };
    let stem = name.split_once('-').unwrap().0;
    let text = fs::read_to_string(golden(&format!("{stem}.txt"))).unwrap();
    let present = text.lines().filter_map(|line| line.split_once('='));
    let absent = text.lines().filter(|line| !line.contains('='));
    let pairs = model(present.map(|(key, value)| (unhex(key), unhex(value))));
    (pairs, absent.map(unhex).collect())
}

fn assert_holds(path: &Path, pairs: &Model, absent: &[Vec<u8>]) {
    assert_eq!(&contents(path), pairs, "{path:?}");
    let reader = Reader::open(path).unwrap();
    for key in pairs.keys().chain(absent) {
        assert_eq!(
            joined(reader.find(key)).unwrap().as_ref(),
            pairs.get(key),
            "{path:?}"
        );
        let first = pairs.get(key).map(|all| split(all)[0]);
        assert!(
            reader.stats().compressed || reader.get(key).unwrap() == first,
            "{path:?}"
        );
    }
}

/// The bytes of a file, or of each file in a directory.
fn snapshot(path: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    if path.is_dir() {
        entries(path).iter().flat_map(|p| snapshot(p)).collect()
    } else {
        vec![(path.into(), fs::read(path).unwrap())]
    }
}

fn copy(name: &str, dir: &Path) -> PathBuf {
    for (path, bytes) in snapshot(&golden(name)) {
        let target = dir.join(path.strip_prefix(golden("")).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::write(target, bytes).unwrap();
    }
    dir.join(name)
}

#[test]
fn golden_files_read_as_they_were_written() {
    for (name, kind, layout) in GOLDEN {
        let (pairs, absent) = expected(name);
        assert_holds(&golden(name), &pairs, &absent);
        let stats = Reader::open(golden(name)).unwrap().stats();
        let found = (stats.kind, stats.layout, stats.version);
        assert_eq!(found, (kind, layout, 1), "{name}");
        let unreplayed = name.contains("tail") || name.contains("checkpointing");
        assert_eq!(stats.tail_records > 0, unreplayed, "{name}");
        let has = |feature| {
            [feature, "everything", "prose-sharded"]
                .iter()
                .any(|s| name.contains(s))
        };
        assert_eq!(stats.dictionary_bytes > 0, has("compressed"), "{name}");
        let metadata = Reader::open(golden(name)).unwrap().metadata().unwrap();
        let metadata = metadata.iter().map(|(name, value)| (&name[..], &value[..]));
        assert!(
            metadata.eq(METADATA.into_iter().filter(|_| has("metadata"))),
            "{name}"
        );
    }
}

#[test]
fn golden_live_files_can_be_continued() {
    for (name, ..) in GOLDEN.iter().filter(|file| file.1 == Kind::Live) {
        let dir = scratch();
        let path = copy(name, dir.path());
        let (mut pairs, mut absent) = expected(name);

        // Few changes, so that they go into the old table and not into a rebuilt one.
        let mut index = Index::open(&path).unwrap();
        let slots = index.stats().slots;
        let old: Vec<_> = pairs.keys().step_by(9).cloned().collect();
        let revived = std::mem::take(&mut absent);
        for key in old.iter().chain(&revived) {
            index.insert(key, "later").unwrap();
            pairs.insert(key.clone(), b"later".into());
        }
        for key in pairs.keys().step_by(7).cloned().collect::<Vec<_>>() {
            assert!(index.remove(&key).unwrap(), "{name}");
            pairs.remove(&key);
            absent.push(key);
        }
        index.close().unwrap();
        assert_holds(&path, &pairs, &absent);
        let stats = Reader::open(&path).unwrap().stats();
        assert!(stats.slots == slots && stats.garbage_bytes > 0, "{name}");

        Index::open(&path).unwrap().compact().unwrap();
        assert_holds(&path, &pairs, &absent);

        let (path, (mut pairs, absent)) = (copy(name, dir.path()), expected(name));
        let store = hidx::SharedIndex::open(&path).unwrap();
        assert_eq!(store.len(), pairs.len() as u64, "{name}");
        store.insert("in a turn", "").unwrap();
        store.close().unwrap();
        pairs.insert(b"in a turn".into(), Vec::new());
        assert_holds(&path, &pairs, &absent);
    }
}

#[test]
fn golden_frozen_files_take_updates_as_they_are() {
    for (name, kind, _) in GOLDEN.iter().filter(|file| file.1 != Kind::Live) {
        let dir = scratch();
        let path = copy(name, dir.path());
        let (before, mut absent) = expected(name);
        let (mut pairs, first) = (before.clone(), Reader::open(&path).unwrap().generation());
        let mut updater = hidx::Updater::open(&path).unwrap();
        for key in before
            .keys()
            .step_by(30)
            .chain(&absent.split_off(absent.len() / 2))
        {
            updater.insert(key, "the later value").unwrap();
            pairs.insert(key.clone(), b"the later value".into());
        }
        for key in before.keys().skip(1).step_by(30) {
            updater.remove(key).unwrap();
            absent.extend(pairs.remove_entry(key).map(|it| it.0));
        }
        assert_eq!(updater.finish().unwrap().generation, first.map(|it| it + 1));
        assert_holds(&path, &pairs, &absent);
        assert_eq!(first.is_some(), *kind == Kind::Sharded);
        if let Some(first) = first {
            hidx::restore(&path, first).unwrap();
            assert_holds(&path, &before, &[]);
        }
    }
}

#[test]
fn the_golden_dropped_commit_is_saved() {
    let dir = scratch();
    let report = hidx::repair(golden("commit.torn"), dir.path().join("out")).unwrap();
    assert_eq!(report.dropped[0].removed, [b"gone"]);
    assert_eq!(
        contents(&dir.path().join("out")),
        model([("saved", "1"), ("torn", "2")])
    );
}

#[test]
fn the_golden_history_reads_as_it_was_written() {
    let history = hidx::history(golden("updated-everything")).unwrap();
    let found = history
        .iter()
        .map(|it| (it.number, it.origin.to_string(), it.stats.deltas));
    assert!(found.eq([(1, "build".into(), 0), (2, "update".into(), 2)]));
    assert!(history.iter().all(|it| {
        it.time
            .duration_since(std::time::UNIX_EPOCH)
            .unwrap()
            .as_secs()
            / 86_400
            == 20812
    }));
}

#[test]
fn each_generation_of_the_golden_tiers_reads_as_it_was_written() {
    let path = golden("tiered-everything");
    let history = hidx::history(&path).unwrap();
    let found = history.iter().map(|it| (it.number, it.stats.deltas));
    assert_eq!(
        Vec::from_iter(found),
        [(1, 0), (2, 2), (3, 4), (4, 6), (5, 8), (6, 8)]
    );
    for it in history {
        let origin = if it.number == 1 { "build" } else { "update" };
        assert_eq!(it.origin.to_string(), origin);
        assert_eq!((it.keep, it.keep_for), RULE);
        let pairs = contents(&path.join(format!("manifest-{:06}", it.number)));
        assert_eq!(pairs.len() as u64, it.stats.keys);
        assert_eq!(pairs[&b"generation"[..]], it.number.to_string().as_bytes());
    }
}

fn update(
    options: UpdateOptions,
    path: &Path,
    new: &Model,
    gone: &[Vec<u8>],
) -> hidx::UpdateReport {
    let mut updater = options.open(path).unwrap();
    for (key, values) in new {
        (split(values).iter()).for_each(|value| updater.insert(key, value).unwrap());
    }
    gone.iter().for_each(|key| updater.remove(key).unwrap());
    updater.finish().unwrap()
}

/// Repairs a copy that lacks its manifest. Gives what was saved, and the keys that may be stale.
fn repaired(path: &Path) -> (Model, Vec<Vec<u8>>) {
    let dir = scratch();
    let (damaged, out) = (dir.path().join("damaged"), dir.path().join("out"));
    fs::create_dir(&damaged).unwrap();
    for file in entries(path).iter().filter(|it| !it.ends_with("manifest")) {
        fs::copy(file, damaged.join(file.file_name().unwrap())).unwrap();
    }
    let stale = hidx::repair(damaged, &out).unwrap().stale_keys;
    (contents(&out), stale)
}

#[test]
fn golden_deltas_are_repaired_without_their_manifest() {
    let [tiered, older] = UPDATED;
    assert!(repaired(&golden(tiered)) == (expected(tiered).0, Vec::new()));

    // It has no copy of its present manifest, so nothing shows that the last update was published.
    let (saved, stale) = repaired(&golden(older));
    assert!(saved == expected(older).0 && (1..=6).contains(&stale.len()));
}

#[test]
fn golden_deltas_take_updates_a_snapshot_and_a_compaction() {
    for name in UPDATED {
        let dir = scratch();
        let (path, (mut pairs, mut absent)) = (&copy(name, dir.path()), expected(name));
        let (original, first) = (pairs.clone(), hidx::history(path).unwrap().pop().unwrap());
        let check = |pairs: &Model, absent: &[Vec<u8>]| {
            assert_holds(path, pairs, absent);
            assert!(repaired(path) == (pairs.clone(), Vec::new()), "{name}");
            let last = hidx::history(path).unwrap().pop().unwrap();
            assert_eq!((last.keep, last.keep_for), (first.keep, first.keep_for));
        };
        // Each brings a removed key back, and removes another.
        for round in 0..4 {
            let new = model([(absent.remove(0), format!("{round} <and> again"))]);
            let gone = [pairs.pop_last().unwrap().0];
            update(UpdateOptions::new(), path, &new, &gone);
            pairs.extend(new);
            absent.extend(gone);
            check(&pairs, &absent);
        }

        absent.push(pairs.pop_first().unwrap().0);
        pairs.insert(b"in a snapshot".into(), b"1".into());
        let report = update(UpdateOptions::new().snapshot(true), path, &pairs, &[]);
        assert_eq!((report.added, report.replaced), (1, 0), "{name}");
        assert!(report.stats.deltas > 2, "{name}");
        check(&pairs, &absent);

        assert_eq!(hidx::compact(path).unwrap().stats.deltas, 0, "{name}");
        check(&pairs, &absent);
        hidx::restore(path, first.number).unwrap();
        check(&original, &expected(name).1);
    }
}

#[test]
fn updates_stack_on_the_deltas_of_an_earlier_release() {
    let (dir, name) = (scratch(), "updated-everything");
    let (path, (mut pairs, absent)) = (&copy(name, dir.path()), expected(name));
    let plan = hidx::ShardPlan::with_seed(2, 1).unwrap();
    let keys = (0..)
        .map(|n| format!("{n}"))
        .filter(|it| plan.shard_of(it) == 0);
    // Each is smaller than the last, so that none is merged.
    for (key, (length, deltas)) in keys.zip([(40, 3), (10, 4), (0, 5)]) {
        let new = model([(key, "v".repeat(length))]);
        let report = update(UpdateOptions::new(), path, &new, &[]);
        assert_eq!((report.stats.deltas, report.rewritten), (deltas, 0));
        pairs.extend(new);
        assert_holds(path, &pairs, &absent);
    }
    // The old deltas are in use where they lie, and were not copied.
    let is_delta = |it: &PathBuf| {
        it.file_name()
            .unwrap()
            .to_str()
            .unwrap()
            .starts_with("delta")
    };
    let old = Vec::from_iter(entries(path).into_iter().filter(is_delta));
    assert_eq!(old.len(), 2);
    for file in old {
        let bytes = fs::read(&file).unwrap();
        fs::remove_file(&file).unwrap();
        assert!(matches!(hidx::verify(path), Err(Error::BadShard { .. })));
        fs::write(file, bytes).unwrap();
    }
}

/// A map's types, its bound, and each key's value and deadline.
#[derive(Debug, PartialEq)]
struct Map {
    types: [Option<String>; 2],
    max_bytes: Option<u64>,
    entries: BTreeMap<Vec<u8>, (Vec<u8>, Option<SystemTime>)>,
}

impl Map {
    fn new(types: [&str; 2]) -> Self {
        Self {
            types: types.map(|it| (!it.is_empty()).then(|| it.into())),
            max_bytes: None,
            entries: BTreeMap::new(),
        }
    }

    fn with<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        mut self,
        pairs: impl IntoIterator<Item = (K, V)>,
    ) -> Self {
        let entries = model(pairs).into_iter().map(|(k, v)| (k, (v, None)));
        self.entries.extend(entries);
        self
    }
}

const NAMES: [(u64, &str); 3] = [(7, "Ada"), (8, "Grace"), (u64::MAX, "Émilie")];

/// The stored key `("web", n)`.
fn session(n: u16) -> Vec<u8> {
    [&b"\x03\0\0\0web"[..], &n.to_le_bytes()].concat()
}

/// Regular enough to be compressed.
fn visit(n: u16) -> String {
    format!("signed in from the office on floor {}, and ", n % 3).repeat(3)
}

/// In the year 3000. Every tenth session has none.
fn end_of_session(n: u16) -> Option<SystemTime> {
    let millis = 32_503_680_000_000 + 1001 * u64::from(n);
    (!n.is_multiple_of(10)).then(|| SystemTime::UNIX_EPOCH + Duration::from_millis(millis))
}

fn expected_maps(name: &str) -> BTreeMap<String, Map> {
    let names = NAMES.map(|(id, name)| (id.to_le_bytes(), name));
    if name.starts_with("types") {
        return [(String::new(), Map::new(["u64", "string"]).with(names))].into();
    }
    let unnamed = Map::new(["", ""])
        .with([("plain", "kept"), ("replaced", "later"), ("", "")])
        .with([(7u64.to_le_bytes(), "no user")]);
    let users = (10..150u64).map(|id| (id.to_le_bytes(), format!("user {id}")));
    let users = Map::new(["u64", "string"]).with(users).with(names);
    let mut sessions = Map::new(["string,u16", "string"]);
    let entry = |n| (session(n), (visit(n).into(), end_of_session(n)));
    sessions.entries.extend((0..40).map(entry));
    let mut cache = Map::new(["i32", "bytes"]);
    cache.max_bytes = Some(1000);
    let cache = cache.with((10..20i32).map(|n| ((-n).to_le_bytes(), [n as u8; 32])));
    let blobs =
        Map::new(["", ""]).with([0, 47, 49, 300].map(|len| (vec![0xfe; len], vec![1; len])));
    [
        ("", unnamed),
        ("blobs", blobs),
        ("cache", cache),
        ("cleared", Map::new(["u8[4]", "none"]).with([("late", "")])),
        ("né vide", Map::new(["(u8,u8),f64", "u16[2]"])),
        ("sessions", sessions),
        ("users", users),
    ]
    .map(|(name, map)| (name.into(), map))
    .into()
}

/// Goes through every map, and looks each of its keys up.
fn maps_of(path: &Path) -> BTreeMap<String, Map> {
    let reader = Reader::open(path).unwrap();
    reader.verify().unwrap();
    let read = |info: hidx::MapInfo| {
        let map = reader.map::<Raw, Raw>(&info.name).unwrap();
        let entries = map.records().map(Result::unwrap).map(|(key, value)| {
            assert_eq!(map.find(key).unwrap().as_ref(), Some(&value), "{path:?}");
            (key.into(), (value, map.deadline(key).unwrap().unwrap()))
        });
        let map = Map {
            types: [info.key_type, info.value_type],
            max_bytes: info.max_bytes,
            entries: entries.collect(),
        };
        (info.name, map)
    };
    reader.maps().unwrap().into_iter().map(read).collect()
}

#[test]
fn golden_maps_read_as_they_were_written() {
    for (name, kind) in WITH_MAPS {
        assert_eq!(maps_of(&golden(name)), expected_maps(name), "{name}");
        let reader = Reader::open(golden(name)).unwrap();
        let stats = reader.stats();
        assert_eq!(stats.kind, kind, "{name}");
        assert_eq!(stats.tail_records > 0, name == "maps-live.hidx", "{name}");
        assert_eq!(stats.compressed, kind == Kind::Sharded, "{name}");
        assert!(reader.metadata().unwrap().is_empty(), "{name}");

        let has_maps = name.starts_with("maps");
        let users = if has_maps { "users" } else { "" };
        let typed = reader.map::<u64, String>(users).unwrap();
        assert_eq!(typed.find(7).unwrap().as_deref(), Some("Ada"), "{name}");
        assert_eq!(typed.find(9).unwrap(), None, "{name}");
        let wrong = reader.map::<i64, String>(users);
        assert!(matches!(wrong, Err(Error::WrongType { .. })), "{name}");
        if has_maps {
            // Three have expired, and count until a writer removes them.
            let sessions = reader.map::<Raw, Raw>("sessions").unwrap();
            assert_eq!(sessions.len(), 43, "{name}");
            assert!((40..43).all(|n| !sessions.contains_key(session(n)).unwrap()));
            let cleared = reader.map::<Raw, Raw>("cleared").unwrap();
            assert!(!cleared.contains_key("soon").unwrap(), "{name}");
        }
    }
}

#[test]
fn golden_maps_can_be_continued() {
    for (name, kind) in WITH_MAPS {
        let (dir, mut maps) = (scratch(), expected_maps(name));
        let mut path = copy(name, dir.path());
        if kind != Kind::Live {
            let frozen = Reader::open(&path).unwrap();
            path = dir.path().join("thawed");
            Options::new().thaw(&frozen, &path).unwrap();
        }
        let mut index = Index::open(&path).unwrap();
        for (name, map) in maps.iter_mut().filter(|it| !it.1.entries.is_empty()) {
            let mut stored = index.map::<Raw, Raw>(name).unwrap();
            let (key, (value, _)) = map.entries.pop_first().unwrap();
            assert!(stored.remove(key).unwrap(), "{name}");
            if let Some(mut last) = map.entries.last_entry() {
                stored.insert(last.key(), &value).unwrap();
                last.insert((value, None));
            }
        }
        let mut added = index.map::<u8, u8>("added").unwrap();
        added.insert(1, 2).unwrap();
        maps.insert("added".into(), Map::new(["u8", "u8"]).with([([1], [2])]));
        index.close().unwrap();
        assert_eq!(maps_of(&path), maps, "{name}");
        Index::open(&path).unwrap().compact().unwrap();
        assert_eq!(maps_of(&path), maps, "{name}");
    }
}

/// Sets one byte in the headers of each golden index, as a later release might have.
fn assert_refused(at: usize, byte: u8, words: &str, is_right: fn(&Error) -> bool) {
    let plain = GOLDEN.into_iter().map(|(name, kind, _)| (name, kind));
    for (name, kind) in plain.chain(WITH_MAPS) {
        // A writer that is killed while it upgrades a live file leaves only one header changed.
        let choices: &[&[usize]] = match kind {
            Kind::Live => &[&[0, 1, 2], &[0], &[1], &[2]],
            _ => &[&[0]],
        };
        for copies in choices {
            let dir = scratch();
            let path = copy(name, dir.path());
            let file = match kind {
                Kind::Sharded => path.join("manifest"),
                _ => path.clone(),
            };
            let mut bytes = fs::read(&file).unwrap();
            for n in *copies {
                let header = &mut bytes[n * PAGE..][..128];
                header[at] = byte;
                let crc = crc32fast::hash(&header[..124]);
                header[124..].copy_from_slice(&crc.to_le_bytes());
            }
            fs::write(&file, bytes).unwrap();

            let before = snapshot(dir.path());
            let mut attempts = vec![
                ("read", Reader::open(&path).err()),
                ("verify", hidx::verify(&path).err()),
                ("repair", hidx::repair(&path, dir.path().join("out")).err()),
            ];
            if kind != Kind::Sharded {
                attempts.push(("write", Index::open(&path).err()));
            }
            for (attempt, error) in attempts {
                let named = |error: &Error| is_right(error) && error.to_string().contains(words);
                let refused = error.as_ref().is_some_and(named);
                assert!(refused, "{attempt} {name} {copies:?}: {error:?}");
            }
            assert!(snapshot(dir.path()) == before, "{name} was changed");
        }
    }
}

#[test]
fn an_unknown_version_is_refused_by_name() {
    assert_refused(8, 200, "version 200", |error| {
        matches!(error, Error::UnsupportedVersion { found: 200, .. })
    });
}

#[test]
fn an_unknown_feature_is_refused_by_name() {
    const FLAG: u32 = 1 << 31;
    assert_refused(15, 0x80, "0x80000000", |error| {
        matches!(error, Error::UnsupportedFeature { flags: FLAG, .. })
    });
}

/// How the golden files were made, but for two that need `tests/internal`.
/// It adds those that are missing and overwrites none.
#[test]
#[ignore = "writes to the source tree"]
fn make_missing_golden_files() {
    let scratch = scratch();
    let dir = scratch.path();
    let live = Options::new().seed(0x0123_4567_89ab_cdef);
    let frozen = BuildOptions::new().seed(0xfedc_ba98_7654_3210);

    live.open(dir.join("empty-live.hidx")).unwrap();
    let (mixed, removed) = make_live_files(&live, dir);
    let even = model((0..100u32).map(|n| ((n * n).to_le_bytes(), [n as u8, 0, 255])));
    let hex = |bytes: &[u8]| -> String { bytes.iter().map(|b| format!("{b:02x}")).collect() };
    for (stem, pairs) in [("empty", Model::new()), ("even", even), ("mixed", mixed)] {
        build(&frozen, &dir.join(format!("{stem}-frozen.hidx")), &pairs).unwrap();
        if stem == "mixed" {
            // The files from before the content digest stay as they are.
            build(&frozen, &dir.join("mixed-digest.hidx"), &pairs).unwrap();
        }
        let sharded = frozen.clone().shards(3);
        build(&sharded, &dir.join(format!("{stem}-sharded")), &pairs).unwrap();
        let present = pairs.iter().map(|(k, v)| hex(k) + "=" + &hex(v) + "\n");
        let absent = removed.iter().map(|key| hex(key) + "\n");
        let text: String = present.chain(absent).collect();
        fs::write(dir.join(format!("{stem}.txt")), text).unwrap();
    }

    let all = frozen.clone().on_duplicate(OnDuplicate::All);
    let labelled =
        (METADATA.iter()).fold(frozen.clone(), |o, &(name, value)| o.metadata(name, value));
    for (name, options) in [
        ("prose-everything.hidx", everything().seed(1)),
        ("prose-several.hidx", all),
        ("prose-sharded", everything().seed(1).shards(2)),
        ("single-compressed.hidx", compressing(frozen)),
        ("single-metadata.hidx", labelled),
    ] {
        let stem = name.split_once('-').unwrap().0;
        let pairs = prose(40, if stem == "prose" { 3 } else { 1 });
        build(&options, &dir.join(name), &pairs).unwrap();
        let text: String = pairs
            .iter()
            .map(|(k, v)| hex(k) + "=" + &hex(v) + "\n")
            .collect();
        fs::write(
            dir.join(format!("{stem}.txt")),
            text + &hex(b"key 40") + "\n",
        )
        .unwrap();
    }

    #[cfg(feature = "compress")]
    make_updated_shards(dir, hex);
    #[cfg(feature = "compress")]
    make_tiers(dir, hex);
    make_types(&live, dir).unwrap();
    #[cfg(feature = "cli")]
    make_maps(&live, dir).unwrap();

    fs::create_dir_all(golden("")).unwrap();
    let old = entries(&golden(""));
    for (path, bytes) in snapshot(dir) {
        let target = golden("").join(path.strip_prefix(dir).unwrap());
        if !old.iter().any(|entry| target.starts_with(entry)) {
            fs::create_dir_all(target.parent().unwrap()).unwrap();
            fs::write(target, bytes).unwrap();
        }
    }
}

fn make_types(options: &Options, dir: &Path) -> hidx::Result<()> {
    let index = options.open(dir.join("types-live.hidx"))?;
    let mut names = index.typed::<u64, String>();
    names.insert(9, "removed")?;
    names.extend(NAMES)?;
    names.remove(9)?;
    names.commit()?;
    let (frozen, out) = (BuildOptions::new().seed(1), dir.join("types-frozen.hidx"));
    names.inner().freeze_with(&frozen, out)?;
    names.close()
}

/// The live file starts with plain records, and has changes of every kind on both sides of its
/// checkpoint. Three sessions expire once all files are written, and before the dump.
#[cfg(feature = "cli")]
fn make_maps(options: &Options, dir: &Path) -> hidx::Result<()> {
    let path = dir.join("maps-live.hidx");
    let mut index = options.open(&path)?;
    index.extend([("plain", "kept"), ("replaced", "first"), ("removed", "")])?;
    index.map::<u8, u8>("removed early")?.insert(1, 1)?;
    index.map::<u8, u8>("removed late")?.insert(1, 1)?;
    index.map::<[u8; 4], ()>("cleared")?.insert(*b"soon", ())?;
    index.map::<((u8, u8), f64), [u16; 2]>("né vide")?;
    index
        .map::<i32, Vec<u8>>("cache")?
        .set_max_bytes(Some(1000))?;
    index.insert(7u64.to_le_bytes(), "no user")?;
    for id in 7..150u64 {
        index
            .map::<u64, String>("people")?
            .insert(id, format!("user {id}"))?;
    }
    for len in [0, 47, 49, 300] {
        index
            .map::<Raw, Raw>("blobs")?
            .insert(vec![0xfe; len], vec![1; len])?;
    }
    index.remove_map("removed early")?;
    for half in 0..2u16 {
        let mut sessions = index.map::<(String, u16), String>("sessions")?;
        for n in 20 * half..20 * (half + 1) {
            sessions.insert(("web", n), visit(n))?;
            sessions.set_deadline(("web", n), end_of_session(n))?;
        }
        let mut cache = index.map::<i32, Vec<u8>>("cache")?;
        for n in [0..15, 15..20][usize::from(half)].clone() {
            cache.insert(-n, [n as u8; 32])?;
        }
        if half == 0 {
            index.close()?;
            index = options.open(&path)?;
        }
    }
    index.extend([("replaced", "later"), ("", "")])?;
    index.remove("removed")?;
    index.rename_map("people", "users")?;
    index.map::<u64, String>("users")?.extend(NAMES)?;
    index.map::<u64, String>("users")?.remove(9)?;
    index.remove_map("removed late")?;
    index.map::<[u8; 4], ()>("cleared")?.clear()?;
    index.map::<[u8; 4], ()>("cleared")?.insert(*b"late", ())?;
    let life = Duration::from_secs(5);
    for n in 40..43 {
        index
            .map::<(String, u16), String>("sessions")?
            .insert_for(("web", n), visit(n), life)?;
    }
    index.commit()?;
    let frozen = BuildOptions::new().seed(1);
    index.freeze_with(&frozen, dir.join("maps-frozen.hidx"))?;
    index.freeze_with(&compressing(frozen).shards(2), dir.join("maps-sharded"))?;
    let with_tail = fs::read(&path).unwrap();
    index.close()?;
    fs::write(&path, with_tail).unwrap();

    std::thread::sleep(life);
    let mut tool = std::process::Command::new(env!("CARGO_BIN_EXE_hidx"));
    let dump = tool.arg("dump").arg(&path).output().unwrap();
    assert!(dump.status.success(), "{dump:?}");
    fs::write(dir.join("maps.jsonl"), dump.stdout).unwrap();
    Ok(())
}

/// With a shared dictionary, deltas of every kind of record, and metadata that is newer than the
/// bases'. Spark's way of building shares a dictionary however few the records are.
#[cfg(feature = "compress")]
fn make_updated_shards(dir: &Path, hex: impl Fn(&[u8]) -> String) {
    let (path, mut pairs) = (dir.join("updated-everything"), prose(120, 3));
    let options = BuildOptions::new()
        .on_duplicate(OnDuplicate::All)
        .metadata(METADATA[0].0, "older");
    let mut trainer = hidx::parts::spread::Trainer::default();
    pairs
        .iter()
        .for_each(|(key, values)| trainer.see(key, values));
    let options = hidx::parts::spread::join(options, 0, trainer.finish(0.0).unwrap()).unwrap();
    let plan = hidx::ShardPlan::with_seed(2, 1).unwrap();
    let receipts = [0, 1].map(|shard| {
        let mut builder = options.create_shard(&path, &plan, shard).unwrap();
        for (key, values) in pairs.iter().filter(|it| plan.shard_of(it.0) == shard) {
            split(values)
                .iter()
                .for_each(|value| builder.insert(key, value).unwrap());
        }
        builder.finish().unwrap()
    });
    options.publish(&path, &plan, receipts).unwrap();

    let options = (METADATA.iter()).fold(hidx::UpdateOptions::new(), |it, &(name, value)| {
        it.metadata(name, value)
    });
    let (mut updater, old) = (options.open(&path).unwrap(), Vec::from_iter(pairs.clone()));
    let changes = [
        (&old[0].0, &old[9].1),
        (&old[1].0, &Vec::new()),
        (&b"new".to_vec(), &old[8].1),
    ];
    for (key, values) in changes {
        split(values)
            .iter()
            .for_each(|value| updater.insert(key, value).unwrap());
        pairs.insert(key.clone(), values.clone());
    }
    let mut text = String::new();
    for (key, _) in &old[2..5] {
        updater.remove(key).map(|()| pairs.remove(key)).unwrap();
        text += &(hex(key) + "\n");
    }
    assert_eq!(updater.finish().unwrap().stats.deltas, 2);
    text.extend(pairs.iter().map(|(k, v)| hex(k) + "=" + &hex(v) + "\n"));
    fs::write(dir.join("updated.txt"), text).unwrap();
}

/// Four updates, each smaller than the last, stack on both shards. A fifth is merged in only one,
/// and so leaves a dead delta in a pack. The key `generation` has the number of each.
#[cfg(feature = "compress")]
fn make_tiers(dir: &Path, hex: impl Fn(&[u8]) -> String) {
    let (path, mut pairs) = (dir.join("tiered-everything"), prose(160, 3));
    let old = Vec::from_iter(pairs.clone());
    pairs.insert(b"generation".into(), b"1".into());
    let options = everything().seed(1).shards(2);
    build(&options.keep(RULE.0).keep_for(RULE.1), &path, &pairs).unwrap();

    let plan = hidx::ShardPlan::with_seed(2, 1).unwrap();
    let mut absent: Vec<Vec<u8>> = Vec::new();
    for (number, count) in (2..).zip([6, 3, 2, 1, 0]) {
        let (mut new, mut gone) = (model([("generation", number.to_string())]), Vec::new());
        for shard in (0..2).filter(|_| count > 0) {
            let ours = Vec::from_iter(old.iter().filter(|it| plan.shard_of(&it.0) == shard));
            // The same keys each time, so that the order of the deltas matters.
            for (n, (key, _)) in ours.iter().enumerate().take(count) {
                let values = match number {
                    2 => ours[20 + n].1.clone(),
                    3 => b"third <and> commit checkpoint rebuild frozen".into(),
                    _ => number.to_string().into(),
                };
                new.insert(key.clone(), values);
            }
            // Of a key that an older delta has, and of one that only the shard has.
            let removed = [count, 40 + number].map(|n| ours[n].0.clone());
            gone.extend(removed.into_iter().filter(|_| number < 5));
        }
        if number == 4 {
            new.insert(absent.remove(1), b"back".into());
        }
        assert_eq!(
            update(UpdateOptions::new(), &path, &new, &gone).rewritten,
            0
        );
        pairs.extend(new);
        pairs.retain(|key, _| !gone.contains(key));
        absent.extend(gone);
    }
    let present = pairs.iter().map(|(k, v)| hex(k) + "=" + &hex(v) + "\n");
    let text: String = present
        .chain(absent.iter().map(|key| hex(key) + "\n"))
        .collect();
    fs::write(dir.join("tiered.txt"), text).unwrap();
}

/// Writes one history, and keeps the file from before, during and after its last checkpoint.
/// Returns what it holds and the keys that were removed.
fn make_live_files(options: &Options, dir: &Path) -> (Model, Vec<Vec<u8>>) {
    let path = dir.join("mixed-closed.hidx");
    let noise = |len: usize| -> Vec<u8> { (0..len).map(|n| (n * 151 + len) as u8).collect() };
    let key = |n: usize| format!("k{n:03}").into_bytes();

    // Both sides of each length at which the hash or the form of the lengths changes.
    let edges = [0, 1, 2, 3, 4, 8, 9, 16, 17, 33, 48, 49, 62, 63, 96, 97, 300];
    let mut pairs = model(edges.map(|len| (noise(len), len.to_string())));
    pairs.extend([0, 255, 256].map(|len| (format!("value{len}").into(), noise(len))));
    // Enough to overflow some lines of the smallest table.
    pairs.extend((0..280).map(|n| (key(n), noise(n % 7))));
    let mut index = options.open(&path).unwrap();
    index.extend(&pairs).unwrap();

    let mut removed = Vec::new();
    for round in 0..2 {
        index.close().unwrap();
        index = options.open(&path).unwrap();
        let replaced = [key(0), key(10 + round), noise(63), key(300 + round)];
        let revived = removed.pop();
        for key in replaced.into_iter().chain(revived) {
            index.insert(&key, "passing").unwrap();
            index.commit().unwrap();
            index.insert(&key, [round as u8]).unwrap();
            pairs.insert(key, vec![round as u8]);
        }
        // This key never gets a slot, so its tombstone has no link.
        let fleeting = key(400 + round);
        index.insert(&fleeting, "passing").unwrap();
        for key in [fleeting, noise(96 + round), key(20 + round)] {
            assert!(index.remove(&key).unwrap());
            pairs.remove(&key);
            removed.push(key);
        }
        index.commit().unwrap();
    }
    let mut bytes = fs::read(&path).unwrap();
    // `mixed-tail.hidx` is the same from before commits had marks.
    fs::write(dir.join("mixed-marked-tail.hidx"), &bytes).unwrap();
    let torn = dir.join("dropped.hidx");
    let mut unsynced = options.clone().sync(false).open(&torn).unwrap();
    let changes = [("gone", ""), ("saved", "1"), ("torn", "2")];
    unsynced
        .extend(changes)
        .and(unsynced.remove("gone"))
        .unwrap();
    unsynced
        .insert("cut", "short")
        .and(unsynced.commit())
        .unwrap();
    let whole = fs::read(&torn).unwrap();
    drop(unsynced);
    fs::write(&torn, &whole[..whole.len() - 1]).unwrap();
    let dropped = options.open(&torn).unwrap().dropped_commit().cloned();
    fs::rename(dropped.unwrap().kept.unwrap(), dir.join("commit.torn")).unwrap();
    fs::remove_file(torn).unwrap();
    index.close().unwrap();

    // What a power cut leaves: the header that announces the checkpoint, and half of its slots.
    let closed = fs::read(&path).unwrap();
    let announcing = (0..3).find(|n| closed[n * PAGE + 40] == 1).unwrap() * PAGE;
    for range in [announcing..announcing + PAGE, 3 * PAGE..3 * PAGE + PAGE / 2] {
        bytes[range.clone()].copy_from_slice(&closed[range]);
    }
    fs::write(dir.join("mixed-checkpointing.hidx"), bytes).unwrap();
    (pairs, removed)
}
