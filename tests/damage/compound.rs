//! Damage that passes some of the checks: pairs of changes, and stale or misplaced sectors.
//! Whatever copies such a file gives an error or the right records, and never a sound-looking
//! file with wrong ones.

use std::fs;
use std::path::Path;

use crate::common::forge::{TABLE, live_records, log_start, seal, word};
use crate::common::maps::key_in;
use crate::common::samples::Sample;
use crate::common::{Model, build, contents, entries, long, model, scratch};
use hidx::codec::Raw;
use hidx::{BuildOptions, Error, Index, Options, Reader};

/// A copy must fail as damage does, or hold exactly `state`. Returns whether it failed.
#[track_caller]
fn judge<T>(copied: hidx::Result<T>, out: &Path, state: &Model) -> bool {
    match &copied {
        Ok(_) => assert!(contents(out) == *state),
        Err(Error::Corrupt { .. } | Error::NotAnIndex { .. }) => {}
        Err(other) => panic!("{other}"),
    }
    copied.is_err()
}

/// Repairs, freezes, thaws and rebuilds a damaged index whose last state should be that of
/// `states`. Returns whether the freeze failed.
fn copy_every_way(path: &Path, states: &[Model]) -> bool {
    let (dir, current) = (scratch(), states.last().unwrap());
    let [repaired, frozen, thawed] = ["r", "f", "t"].map(|name| dir.path().join(name));
    if let Ok(report) = hidx::repair(path, &repaired) {
        let saved = contents(&repaired);
        let was_written = |(key, value)| states.iter().any(|state| state.get(key) == Some(value));
        assert!(saved.iter().all(was_written), "{report:?}");
        assert!(saved == *current || !report.lost.is_empty(), "{report:?}");
    }
    let open = || Reader::open(path);
    let thaw = open().and_then(|source| Options::new().thaw(&source, &thawed));
    judge(thaw, &thawed, current);
    let freeze = open().and_then(|source| BuildOptions::new().freeze(&source, &frozen));
    if let Ok(mut index) = Options::new().create(false).open(path) {
        judge(index.compact(), path, current);
    }
    judge(freeze, &frozen, current)
}

#[test]
fn pairs_of_changes() {
    let (dir, mut rng) = (scratch(), fastrand::Rng::with_seed(1));
    let [closed, _, general, fixed, sharded, ..] = Sample::all(dir.path());
    for sample in [closed, general, fixed, sharded] {
        let mut refused = 0;
        for _ in 0..if long() { 30_000 } else { 400 } {
            let (file, mut bytes) = sample.files[rng.usize(..sample.files.len())].clone();
            let first = rng.usize(if bytes[10] == 1 { TABLE } else { 0 }..bytes.len());
            // Within a slot; at the distance where CRCs of CRCs cancel; and anywhere.
            let places = [
                first ^ rng.usize(1..8),
                first + 4092,
                rng.usize(..bytes.len()),
            ];
            let second = places[rng.usize(..3)] % bytes.len();
            let by = rng.u8(1..);
            match rng.bool() {
                true => [first, second].iter().for_each(|&at| bytes[at] ^= by),
                false => {
                    bytes[first] = bytes[first].wrapping_add(by);
                    bytes[second] = bytes[second].wrapping_sub(by);
                }
            }
            sample.restore();
            fs::write(file, bytes).unwrap();
            refused += usize::from(copy_every_way(&sample.path, &sample.states));
        }
        assert!(refused > 100, "{refused}");
    }
}

/// Values of one length, so that no count shows which of two is the newer.
fn history(path: &Path) -> (Vec<Vec<u8>>, Vec<Model>) {
    let (mut versions, mut states, mut state) = (Vec::new(), Vec::new(), Model::new());
    let mut rng = fastrand::Rng::with_seed(2);
    for (round, changes) in [100, 8, 8, 8].into_iter().enumerate() {
        let mut index = Options::new().seed(1).open(path).unwrap();
        for _ in 0..changes {
            let key = format!("{:03}", rng.u8(..160)).into_bytes();
            if round > 1 && rng.bool() {
                assert_eq!(index.remove(&key).unwrap(), state.remove(&key).is_some());
            } else {
                index.insert(&key, [round as u8]).unwrap();
                state.insert(key, vec![round as u8]);
            }
        }
        index.close().unwrap();
        versions.push(fs::read(path).unwrap());
        states.push(state.clone());
    }
    (versions, states)
}

/// The last version with each sector in turn taken from an earlier one, or from elsewhere.
fn wrong_sectors(versions: &[Vec<u8>], from: usize) -> Vec<Vec<u8>> {
    let (last, mut images) = (versions.last().unwrap(), Vec::new());
    for at in (from..last.len() - 512).step_by(512) {
        let stale = versions.iter().filter_map(|old| old.get(at..at + 512));
        let misplaced = [at - 512, at + 512, at + 1024].map(|at| last.get(at..at + 512));
        for sector in stale.chain(misplaced.into_iter().flatten()) {
            let mut bytes = last.clone();
            bytes[at..][..512].copy_from_slice(sector);
            images.extend((bytes != *last).then_some(bytes));
        }
    }
    images
}

#[test]
fn stale_and_misplaced_sectors() {
    let dir = scratch();
    let (live, frozen) = (dir.path().join("live"), dir.path().join("frozen"));
    let (versions, states) = history(&live);
    let images = wrong_sectors(&versions, TABLE);
    assert!(images.len() > 20);
    for bytes in images {
        fs::write(&live, bytes).unwrap();
        assert!(hidx::verify(&live).is_err() && copy_every_way(&live, &states));
    }
    let build = |state| {
        build(&BuildOptions::new().seed(1), &frozen, state).unwrap();
        fs::read(&frozen).unwrap()
    };
    let states = [1, 2].map(|value| model((0..2000u32).map(|n| (n.to_le_bytes(), [value; 4]))));
    for bytes in wrong_sectors(&states.each_ref().map(build), 512) {
        fs::write(&frozen, bytes).unwrap();
        copy_every_way(&frozen, &states[1..]);
    }
}

/// A writer that believes a stale sector keeps its counts wrongly, so they prove nothing.
#[test]
fn a_writer_does_not_build_on_a_stale_sector() {
    let dir = scratch();
    let path = dir.path().join("live");
    let (versions, states) = history(&path);
    let mut rng = fastrand::Rng::with_seed(3);
    for bytes in wrong_sectors(&versions, TABLE).iter().cycle().take(600) {
        fs::write(&path, bytes).unwrap();
        let (mut index, mut state) = (Index::open(&path).unwrap(), states[3].clone());
        for key in (0..160).map(|n| format!("{n:03}").into_bytes()) {
            // Lookups that the damage misleads, and some of them are followed by a change.
            let found = index.get(&key).map(|value| value.map(<[u8]>::to_vec));
            if found.is_ok_and(|found| found.as_ref() != state.get(&key)) && rng.bool() {
                if rng.bool() && index.remove(&key).unwrap() {
                    state.remove(&key);
                } else {
                    index.insert(&key, [9]).unwrap();
                    state.insert(key, vec![9]);
                }
            }
        }
        index.close().unwrap();
        copy_every_way(&path, &[state]);
    }
}

#[test]
fn growth_does_not_keep_the_value_of_a_stale_slot() {
    let dir = scratch();
    let (path, out) = (dir.path().join("live"), dir.path().join("out"));
    Index::open(&path).unwrap().insert("key", "old").unwrap();
    let old = fs::read(&path).unwrap();
    Index::open(&path).unwrap().insert("key", "new").unwrap();
    let mut bytes = fs::read(&path).unwrap();
    let table = TABLE..log_start(&bytes);
    bytes[table.clone()].copy_from_slice(&old[table]);
    fs::write(&path, &bytes).unwrap();
    let mut index = Index::open(&path).unwrap();
    index
        .extend((0..1000u32).map(|n| (n.to_le_bytes(), "")))
        .unwrap();
    let Err(Error::Maintenance { cause, .. }) = index.close() else {
        panic!("the rebuild went through");
    };
    let newer = live_records(&bytes)[1].start as u64;
    assert!(matches!(*cause, Error::Corrupt { offset, .. } if offset == newer));
    assert_eq!(hidx::repair(&path, &out).unwrap().saved, 1001);
    assert_eq!(contents(&out)[&b"key"[..]], b"new");
}

/// The stale table has one key too many and one too few, so the map's count agrees with it.
#[test]
fn a_copy_of_maps_does_not_believe_a_stale_table() {
    let dir = scratch();
    let path = dir.path().join("live");
    let mut index = Index::open(&path).unwrap();
    index
        .map::<Raw, Raw>("map")
        .unwrap()
        .insert("a", "")
        .unwrap();
    index.close().unwrap();
    let (old, first) = (fs::read(&path).unwrap(), contents(&path));
    let mut index = Index::open(&path).unwrap();
    let mut map = index.map::<Raw, Raw>("map").unwrap();
    map.insert("b", "").unwrap();
    assert!(map.remove("a").unwrap());
    index.close().unwrap();
    let (mut bytes, second) = (fs::read(&path).unwrap(), contents(&path));
    let table = TABLE..log_start(&bytes);
    bytes[table.clone()].copy_from_slice(&old[table]);
    fs::write(&path, &bytes).unwrap();
    assert!(copy_every_way(&path, &[first, second]));
}

#[test]
fn stale_and_misplaced_sectors_of_a_file_with_maps() {
    let (dir, mut rng) = (scratch(), fastrand::Rng::with_seed(4));
    let (path, mut versions, mut states) = (dir.path().join("live"), Vec::new(), Vec::new());
    for (round, changes) in [100, 12, 12, 12].into_iter().enumerate() {
        let mut index = Options::new().seed(1).open(&path).unwrap();
        let mut state: Model = states.last().cloned().unwrap_or_default();
        for _ in 0..changes {
            let (name, key) = (["", "a", "b"][rng.usize(..3)], [rng.u8(..50)]);
            let mut map = index.map::<Raw, Raw>(name).unwrap();
            if round > 0 && rng.bool() {
                assert_eq!(
                    map.remove(key).unwrap(),
                    state.remove(&key_in(name, &key)).is_some()
                );
            } else {
                map.insert(key, [round as u8]).unwrap();
                state.insert(key_in(name, &key), vec![round as u8]);
            }
        }
        index.close().unwrap();
        versions.push(fs::read(&path).unwrap());
        states.push(state);
    }
    let table = TABLE..log_start(&versions[3]);
    let images = wrong_sectors(&versions, TABLE).into_iter();
    // A lost record of the catalog renames keys, which `copy_every_way` does not allow for.
    let images =
        Vec::from_iter(images.filter(|it| it[table.clone()] != versions[3][table.clone()]));
    assert!(images.len() > 20);
    for bytes in images {
        fs::write(&path, bytes).unwrap();
        assert!(hidx::verify(&path).is_err() && copy_every_way(&path, &states));
    }
}

fn equal_values() -> Model {
    model((0..1000).map(|n| (format!("{n:04}"), [b'v'; 87])))
}

/// Two offsets, 4,092 apart, that both lie in values.
const CANCELLING: [usize; 2] = [128 + 93 * 50 + 20, 128 + 93 * 50 + 20 + 4092];

#[test]
fn changes_that_cancel_in_the_crc_of_crcs_are_lost() {
    let dir = scratch();
    let (path, out) = (dir.path().join("frozen"), dir.path().join("out"));
    build(&BuildOptions::new(), &path, &equal_values()).unwrap();
    let new = fs::read(&path).unwrap();
    // As the first release wrote it, with no digest of the content.
    let mut old = new.clone();
    let [slots, width, end] = [4, 5, 8].map(|n| word(&new, n) as usize);
    old[end.next_multiple_of(64) + slots * width + word(&new, 3) as usize..][..8].fill(0);
    seal(&mut old);
    for original in [new, old] {
        fs::write(&path, &original).unwrap();
        assert_eq!(contents(&path), equal_values());
        // With the checksums cut off too, only the header's CRC speaks for the blocks.
        for cut in [0, 4 * original.len().div_ceil(4100)] {
            let mut bytes = original[..original.len() - cut].to_vec();
            CANCELLING.iter().for_each(|&at| bytes[at] ^= 1);
            fs::write(&path, bytes).unwrap();
            let _ = fs::remove_file(&out);
            let report = hidx::repair(&path, &out).unwrap();
            assert!(contents(&out).values().all(|value| value == &[b'v'; 87]));
            assert!(!report.lost.is_empty() && (cut > 0 || report.saved > 900));
        }
    }
}

/// Adding the CRC's polynomial to a block leaves its CRC as it was.
const POLYNOMIAL: [u8; 5] = [0x41, 0x06, 0x71, 0xdb, 0x01];

#[test]
fn a_change_that_passes_its_block_fails_the_digest() {
    let dir = scratch();
    let (path, out) = (dir.path().join("frozen"), dir.path().join("out"));
    build(&BuildOptions::new(), &path, &equal_values()).unwrap();
    let mut bytes = fs::read(&path).unwrap();
    (0..5).for_each(|n| bytes[CANCELLING[0] + n] ^= POLYNOMIAL[n]);
    fs::write(&path, bytes).unwrap();
    assert!(
        hidx::verify(&path)
            .unwrap_err()
            .to_string()
            .contains("digest")
    );
    assert_eq!(hidx::repair(&path, &out).unwrap().saved, 0);
}

#[test]
fn shards_of_different_content_have_different_names() {
    let dir = scratch();
    let changes: [&[(&str, &[u8])]; 3] = [
        &[],
        &[("0050", &[1]), ("0094", &[1])],
        &[("0050", &POLYNOMIAL)],
    ];
    let mut names = std::collections::BTreeSet::new();
    for changes in changes {
        let mut pairs = equal_values();
        for (key, bits) in changes {
            let value = pairs.get_mut(key.as_bytes()).unwrap();
            (value.iter_mut().zip(*bits)).for_each(|(byte, bits)| *byte ^= bits);
        }
        let options = BuildOptions::new()
            .seed(42)
            .shards(1)
            .keep(0)
            .keep_for(Default::default());
        build(&options, dir.path(), &pairs).unwrap();
        assert!(names.insert(entries(dir.path()).pop().unwrap()));
    }
}
