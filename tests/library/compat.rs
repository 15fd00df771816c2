//! Files from earlier releases stay readable, and files from later ones are refused by name.
//!
//! The files in `tests/golden` are never regenerated, only added to. If one stops passing, the
//! change breaks files that users have: mend the code.
//!
//! An index named `CONTENTS-VARIANT` holds what `CONTENTS.txt` lists. Each line there is
//! `KEY=VALUE` in hexadecimal, or a bare `KEY` that must be absent. Several values are joined
//! by `crate::common::AND`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::samples::{METADATA, everything, prose};
use crate::common::{Model, build, compressing, contents, entries, joined, model, scratch, split};
use hidx::{BuildOptions, Error, Index, Kind, Layout, OnDuplicate, Options, Reader};

const GOLDEN: [(&str, Kind, Option<Layout>); 20] = [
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
    ("updated-everything", Kind::Sharded, Some(Layout::General)),
];
const PAGE: usize = 4096;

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

/// Sets one byte in the headers of each golden index, as a later release might have.
fn assert_refused(at: usize, byte: u8, words: &str, is_right: fn(&Error) -> bool) {
    for (name, kind, _) in GOLDEN {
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
