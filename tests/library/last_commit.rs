//! The last commit of a file that was not closed: damage to one that returned is damage, and the
//! bytes of one that is dropped are kept.

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::samples::Sample;
use crate::common::{contents, entries, model, scratch};
use hidx::{BuildOptions, Error, Index, Options, Reader, SharedIndex, repair, verify};

fn flip(path: &Path, at: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// The unmarked sample with a wrong byte in the first record of its last commit.
fn torn(dir: &Path) -> Sample {
    let sample = Sample::unmarked(&dir.canonicalize().unwrap());
    flip(&sample.path, sample.last_commit[1].start);
    sample
}

fn kept_by(index: &Index) -> PathBuf {
    index.dropped_commit().unwrap().kept.clone().unwrap()
}

#[test]
fn damage_to_a_commit_that_returned_is_damage() {
    let pairs = || (0..50_000u32).map(|n| (n.to_le_bytes(), "value"));
    let options = Options::new().capacity(50_000);
    let copy = |from: &Path, to: &Path| _ = fs::copy(from, to).unwrap();
    type Way<'a> = &'a dyn Fn(&Path, &Path);
    let ways: [Way<'_>; 3] = [
        &|path, killed| {
            let mut index = options.open(path).unwrap();
            index.transaction(|all| all.extend(pairs())).unwrap();
            copy(path, killed);
        },
        &|path, killed| {
            let store: SharedIndex = options.open_shared(path).unwrap();
            store.extend(pairs()).unwrap();
            copy(path, killed);
        },
        &|path, killed| {
            let mut index = options.clone().sync(false).open(path).unwrap();
            index.transaction(|all| all.extend(pairs())).unwrap();
            index.sync().unwrap();
            copy(path, killed);
        },
    ];
    for commit_and_copy in ways {
        let dir = scratch();
        let [path, killed, out] = ["index", "killed", "out"].map(|name| dir.path().join(name));
        commit_and_copy(&path, &killed);
        flip(&killed, killed.metadata().unwrap().len() as usize - 100_000);
        let before = fs::read(&killed).unwrap();
        let freeze = Reader::open(&killed).and_then(|it| BuildOptions::new().freeze(&it, &out));
        for error in [
            freeze.err(),
            Index::open(&killed).err(),
            verify(&killed).err(),
        ] {
            assert!(matches!(error, Some(Error::Corrupt { .. })), "{error:?}");
        }
        assert!(fs::read(&killed).unwrap() == before);
        let report = repair(&killed, &out).unwrap();
        assert_eq!((report.saved, report.expected), (49_999, Some(50_000)));
    }
}

#[test]
fn a_dropped_commit_is_told_of_and_kept_for_repair() {
    let dir = scratch();
    let sample = torn(dir.path());
    let (before, mut outs) = (
        &sample.states[3],
        (0..).map(|n| dir.path().join(format!("{n}"))),
    );
    let intact = model([("key 4", "round 4"), ("key 104", "round 4")]);
    let mut check = |state| {
        let out = outs.next().unwrap();
        let report = repair(&sample.path, &out).unwrap();
        let [commit] = &report.dropped[..] else {
            panic!("{report:?}");
        };
        assert!(contents(&out) == state && contents(&commit.path) == intact);
        assert_eq!(
            (commit.saved, &commit.removed[..]),
            (2, &[b"key 14".into()][..])
        );
    };
    check(before.clone());

    let mut index = Index::open(&sample.path).unwrap();
    let kept = kept_by(&index);
    let told = index.dropped_commit().unwrap().to_string();
    assert!(told.contains(kept.to_str().unwrap()), "{told}");
    index.insert("key 4", "later").unwrap();
    index.compact().unwrap();
    index.close().unwrap();
    assert!(
        Index::open(&sample.path)
            .unwrap()
            .dropped_commit()
            .is_none()
    );
    check(
        before
            .clone()
            .into_iter()
            .chain(model([("key 4", "later")]))
            .collect(),
    );

    let report = repair(&kept, dir.path().join("direct")).unwrap();
    assert!(report.lost.len() == 1 && contents(&dir.path().join("direct")) == intact);
    assert!(
        Reader::open(&kept)
            .unwrap_err()
            .to_string()
            .contains("repair")
    );
    assert!(verify(&sample.path).unwrap().warnings[0].contains(kept.to_str().unwrap()));
    fs::remove_file(kept).unwrap();
    assert!(verify(&sample.path).unwrap().warnings.is_empty());
}

#[test]
fn a_commit_whose_header_is_lost_is_kept_too() {
    let dir = scratch();
    let sample = Sample::unmarked(dir.path());
    flip(&sample.path, sample.last_commit[0].start + 100);
    let kept = kept_by(&Index::open(&sample.path).unwrap());
    assert_eq!(contents(&sample.path), sample.states[3]);
    assert_eq!(repair(kept, dir.path().join("out")).unwrap().saved, 3);
}

#[test]
fn a_commit_of_which_nothing_arrived_leaves_no_file() {
    let dir = scratch();
    let sample = Sample::unmarked(dir.path());
    fs::write(
        &sample.path,
        &sample.files[0].1[..sample.last_commit[1].start],
    )
    .unwrap();
    let index = Index::open(&sample.path).unwrap();
    assert_eq!(index.dropped_commit().unwrap().kept, None);
    assert_eq!(entries(dir.path()), [sample.path]);
}

#[test]
fn the_kept_bytes_are_as_private_as_the_index() {
    use std::os::unix::fs::PermissionsExt;
    let dir = scratch();
    let sample = torn(dir.path());
    fs::set_permissions(&sample.path, fs::Permissions::from_mode(0o640)).unwrap();
    let kept = kept_by(&Index::open(&sample.path).unwrap());
    assert_eq!(kept.metadata().unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn damage_to_the_kept_bytes_gives_no_wrong_record() {
    let dir = scratch();
    let (sample, out) = (torn(dir.path()), dir.path().join("out"));
    let kept = kept_by(&Index::open(&sample.path).unwrap());
    let bytes = fs::read(&kept).unwrap();
    let flipped = (0..bytes.len() * 8).map(|bit| {
        let mut bytes = bytes.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes
    });
    for bytes in flipped.chain((0..bytes.len()).map(|len| bytes[..len].to_vec())) {
        fs::write(&kept, bytes).unwrap();
        match repair(&kept, &out) {
            Ok(_) => assert!(contents(&out).values().all(|value| value == b"round 4")),
            Err(Error::Corrupt { .. } | Error::NotAnIndex { .. }) => continue,
            Err(other) => panic!("{other}"),
        }
        fs::remove_file(&out).unwrap();
    }
}
