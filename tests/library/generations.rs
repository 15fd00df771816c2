//! Earlier generations of a sharded index.

use std::fs;
use std::path::Path;

use hidx::{BuildOptions, Reader, repair, verify};
use tempfile::tempdir;

const MANIFEST: &str = "manifest";

fn keys() -> impl Iterator<Item = String> {
    (0..200).map(|n| format!("key {n}"))
}

fn build(options: BuildOptions, dir: &Path, value: &str) {
    let mut builder = options.create(dir).unwrap();
    keys().for_each(|key| builder.insert(key, value).unwrap());
    builder.finish().unwrap();
}

fn keeping(generations: u32) -> BuildOptions {
    BuildOptions::new()
        .shards(3)
        .keep(generations)
        .keep_for(Default::default())
}

fn holds(reader: &Reader, value: &str) -> bool {
    keys().all(|key| reader.get(key).ok() == Some(Some(value.as_bytes())))
}

fn names(dir: &Path, prefix: &str) -> Vec<String> {
    let entries = dir.read_dir().unwrap().map(|entry| entry.unwrap());
    let mut names: Vec<_> = (entries.map(|it| it.file_name().into_string().unwrap()))
        .filter(|name| name.starts_with(prefix))
        .collect();
    names.sort();
    names
}

#[test]
fn readers_of_kept_generations_go_on() {
    let scratch = tempdir().unwrap();
    let dir = &scratch.path().join("index");
    let readers = ["a", "b", "c", "d"].map(|value| {
        build(keeping(2), dir, value);
        (Reader::open(dir).unwrap(), value)
    });
    let served = readers.map(|(reader, value)| holds(&reader, value));
    assert_eq!(served, [false, true, true, true]);
    let manifests = [
        "manifest",
        "manifest-000002",
        "manifest-000003",
        "manifest-000004",
    ];
    assert_eq!(names(dir, "manifest"), manifests);
    assert_eq!(names(dir, "").len(), 3 * 4 + 1);
    assert_eq!(verify(dir).unwrap().stats.keys, 200);
    assert!(holds(&Reader::open(dir.join(manifests[1])).unwrap(), "b"));

    fs::rename(dir.join(manifests[2]), dir.join(MANIFEST)).unwrap();
    assert!(holds(&Reader::open(dir).unwrap(), "c"));
    build(keeping(0).shards(2), dir, "e");
    assert_eq!(names(dir, "").len(), 2 + 2);
}

#[test]
fn only_whole_and_distinct_generations_count() {
    let scratch = tempdir().unwrap();
    let dir = &scratch.path().join("index");
    build(keeping(1).seed(7), dir, "a");
    let first = names(dir, "shard");
    for value in ["b", "b", "b"] {
        build(keeping(1).seed(7), dir, value);
    }
    let earlier = dir.join("manifest-000001");
    assert!(holds(&Reader::open(&earlier).unwrap(), "a"));

    fs::remove_file(dir.join(&first[0])).unwrap();
    fs::write(dir.join("manifest-000005"), "somebody's notes").unwrap();
    build(keeping(9), dir, "c");
    let manifests = [
        "manifest",
        "manifest-000002",
        "manifest-000005",
        "manifest-000006",
    ];
    assert_eq!(names(dir, "manifest"), manifests);
    assert_eq!(names(dir, "shard").len(), 2 * 3);
}

#[test]
fn repair_without_a_manifest_takes_no_earlier_value() {
    let scratch = tempdir().unwrap();
    let (dir, out) = (&scratch.path().join("index"), scratch.path().join("out"));
    build(keeping(1), dir, "old");
    build(keeping(1), dir, "new");
    // Earlier releases kept no copy of the present manifest.
    fs::remove_file(dir.join("manifest-000002")).unwrap();
    fs::write(dir.join(MANIFEST), "").unwrap();
    let mut copy = fs::read(dir.join("manifest-000001")).unwrap();
    copy[120] = 0;
    crate::common::forge::seal_header(&mut copy);
    fs::write(dir.join("manifest-000001"), copy).unwrap();
    assert_eq!(repair(dir, &out).unwrap().saved, 200);
    assert!(holds(&Reader::open(&out).unwrap(), "new"));

    // The third shard could be this generation's too, for all that the names say.
    let ours = Reader::open(dir.join("manifest-000001")).unwrap();
    let is_new = |name: &&String| {
        Reader::open(dir.join(name))
            .unwrap()
            .iter()
            .any(|it| it.unwrap().1 == b"new")
    };
    fs::remove_file(dir.join(names(dir, "shard-00002").iter().find(is_new).unwrap())).unwrap();
    let report = repair(dir, scratch.path().join("other")).unwrap();
    assert_eq!((report.maybe_stale, report.expected), (ours.len(), None));
}

#[test]
fn nothing_is_removed_while_a_kept_manifest_cannot_be_read() {
    let newer = |bytes: &mut Vec<u8>| {
        bytes[8] = 2;
        let crc = crc32fast::hash(&bytes[..124]);
        bytes[124..128].copy_from_slice(&crc.to_le_bytes());
    };
    let changes: [fn(&mut Vec<u8>); 3] = [newer, |bytes| bytes[200] ^= 1, |bytes| bytes.fill(0)];
    for change in changes {
        let scratch = tempdir().unwrap();
        let dir = &scratch.path().join("index");
        build(keeping(1), dir, "a");
        build(keeping(1), dir, "b");
        let kept = dir.join("manifest-000001");
        let intact = fs::read(&kept).unwrap();
        let mut bytes = intact.clone();
        change(&mut bytes);
        fs::write(&kept, bytes).unwrap();
        build(keeping(2), dir, "c");
        assert!(verify(dir).unwrap().warnings[0].contains("remove manifest-000001"));
        fs::write(&kept, intact).unwrap();
        assert!(holds(&Reader::open(&kept).unwrap(), "a"));
        build(keeping(0), dir, "d");
        assert_eq!(names(dir, "").len(), 2 + 3);
    }
}
