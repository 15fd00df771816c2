//! What `repair` saves and reports. damage.rs also runs it on every kind of small damage.

use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex};

use crate::common::forge::{COPIES, TABLE, live_records, log_start, word};
use crate::common::samples::{Sample, records};
use crate::common::{Model, build, contents, entries, model, scratch};
use hidx::{BuildOptions, Error, Index, Options, Phase, ReadOptions, RepairReport};

/// Repairs `path`, and returns the report and what was saved.
fn repair(path: &Path) -> (RepairReport, Model) {
    let dir = scratch();
    let out = dir.path().join("out");
    let (report, saved) = (hidx::repair(path, &out).unwrap(), contents(&out));
    assert_eq!(report.saved, saved.len() as u64);
    (report, saved)
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn lost(report: &RepairReport) -> Vec<(usize, usize)> {
    let losses = report.lost.iter();
    losses
        .map(|l| (l.offset as usize, (l.offset + l.len) as usize))
        .collect()
}

#[test]
fn a_sound_index_is_saved_whole() {
    let dir = scratch();
    for sample in Sample::all(dir.path()) {
        let (report, saved) = repair(&sample.path);
        assert_eq!(saved, *sample.current());
        assert_eq!(report.expected, Some(report.saved));
        assert_eq!((lost(&report), report.maybe_stale), (vec![], 0));
    }
}

#[test]
fn a_lost_table_costs_nothing() {
    let dir = scratch();
    let sample = Sample::unclosed(dir.path());
    edit(&sample.path, |bytes| bytes[TABLE..TABLE + 4096].fill(0));
    let (report, saved) = repair(&sample.path);
    assert_eq!((&saved, lost(&report)), (sample.current(), vec![]));
}

#[test]
fn only_keys_that_may_be_outdated_are_warned_of() {
    let dir = scratch();
    let sample = Sample::closed(dir.path());
    let records = live_records(&sample.files[0].1);
    // From the end: a removal, a new key, and a newer version.
    let cases = [(1, "key 11", 1), (2, "key 101", 0), (3, "key 1", 1)];
    for (back, key, stale) in cases {
        let (record, key) = (&records[records.len() - back], key.as_bytes());
        sample.restore();
        edit(&sample.path, |bytes| bytes[record.end - 1] ^= 1);
        let (report, saved) = repair(&sample.path);
        assert_eq!(lost(&report), [(record.start, record.end)]);
        assert_eq!(report.maybe_stale, stale);
        assert_eq!(saved.get(key), sample.states[0].get(key));
    }
}

#[test]
fn uncommitted_records_stay_out() {
    let dir = scratch();
    let (path, copy) = (dir.path().join("index"), dir.path().join("copy"));
    let mut index = Index::open(&path).unwrap();
    index
        .transaction(|index| index.insert("a", "kept"))
        .unwrap();
    index.insert("a", "pending").unwrap();
    index.insert("b", vec![1; 2 << 20]).unwrap();
    // The commit is in the second header.
    for wiped in [&[][..], &[0], &[0, 8192]] {
        fs::copy(&path, &copy).unwrap();
        edit(&copy, |bytes| {
            wiped.iter().for_each(|&at| bytes[at..][..128].fill(0))
        });
        let (report, saved) = repair(&copy);
        assert_eq!(saved, model([("a", "kept")]));
        // A lost header may have committed them.
        assert_eq!(report.lost.is_empty(), wiped.is_empty());
    }
}

#[test]
fn the_seed_is_taken_from_the_remains_of_the_headers() {
    let dir = scratch();
    let sample = Sample::closed(dir.path());
    // In turn: a count, the seed, the table's size and the magic.
    for places in [[80, 80, 80], [16, 24, 0], [16, 17, 25], [0, 0, 0]] {
        sample.restore();
        edit(&sample.path, |bytes| {
            (0..3).for_each(|n| bytes[COPIES[n] + places[n]] ^= 4)
        });
        assert!(hidx::verify(&sample.path).is_err());
        let (report, saved) = repair(&sample.path);
        assert_eq!((&saved, report.expected), (sample.current(), None));
    }
    sample.restore();
    edit(&sample.path, |bytes| {
        for at in [80, 4096 + 80, 8192 + 80, log_start(bytes)] {
            bytes[at] ^= 4;
        }
    });
    assert_eq!(repair(&sample.path).1.len(), sample.current().len() - 1);
    edit(&sample.path, |bytes| bytes[..TABLE].fill(0));
    let out = dir.path().join("out");
    assert!(hidx::repair(&sample.path, &out).is_err() && !out.exists());
}

/// Every eighth offset of the noise claims 4 MiB. Reading each claim through would be 130 GB.
#[test]
fn large_records_are_found_after_noise_full_of_large_claims() {
    let dir = scratch();
    let path = dir.path().join("index");
    let pairs = model((0..50u8).map(|n| ([n], vec![n; 100_000 + usize::from(n)])));
    Options::new()
        .seed(1)
        .open(&path)
        .unwrap()
        .extend(&pairs)
        .unwrap();
    let records = live_records(&fs::read(&path).unwrap());
    edit(&path, |bytes| {
        let noise = [63, 0, 0, 0, 0, 0, 0x40, 0].repeat(32 << 10);
        bytes[records[1].start..][..noise.len()].copy_from_slice(&noise);
        bytes[records[5].end - 1] ^= 1;
    });
    let (report, saved) = repair(&path);
    let kept = pairs
        .iter()
        .filter(|(key, _)| ![1, 2, 3, 5].contains(&key[0]));
    assert!(saved.iter().eq(kept));
    let gaps = [(1, 3), (5, 5)].map(|(a, b)| (records[a].start, records[b].end));
    assert_eq!(lost(&report), gaps);
}

#[test]
fn a_frozen_file_loses_only_the_records_in_a_damaged_block() {
    let fixed = model((0..12_000u32).map(|n| (n.to_le_bytes(), [n as u8; 4])));
    for pairs in [fixed, records(12_000, 8)] {
        let dir = scratch();
        let path = dir.path().join("frozen");
        build(&BuildOptions::new().seed(1), &path, &pairs).unwrap();
        let (original, stats) = (fs::read(&path).unwrap(), hidx::verify(&path).unwrap().stats);
        let general = stats.record_bytes > 0;
        let end = 128
            + if general {
                stats.record_bytes
            } else {
                stats.slot_bytes
            } as usize;
        // Records of the fixed layout divide a block evenly; others may cross its edges.
        let per_block = if general { 4096 / 10 } else { 4096 / 8 };
        for at in (200..original.len())
            .step_by(if general { 5 * 4096 } else { 4096 })
            .chain([original.len() - 1000])
        {
            fs::write(&path, &original).unwrap();
            edit(&path, |bytes| bytes[at] ^= 1);
            let (report, saved) = repair(&path);
            assert!(saved.iter().all(|(key, value)| pairs[key] == *value));
            assert!(pairs.len() - saved.len() <= per_block);
            let in_records = at / 4096 * 4096 < end;
            assert_eq!(saved.len() < pairs.len(), in_records);
            assert_eq!(report.lost.len(), usize::from(in_records));
        }
    }
}

#[test]
fn a_frozen_file_is_saved_as_far_as_it_can_be_checked() {
    let dir = scratch();
    let sample = Sample::general(dir.path());
    for at in 0..128 {
        sample.restore();
        edit(&sample.path, |bytes| bytes[at] ^= 0x5a);
        assert_eq!(repair(&sample.path).1, *sample.current());
    }
    // The header's digest stands in for the three block checksums, but not for other bytes.
    edit(&sample.path, |bytes| bytes.truncate(bytes.len() - 12));
    assert_eq!(repair(&sample.path).1, *sample.current());
    edit(&sample.path, |bytes| bytes.truncate(bytes.len() - 1));
    let (report, records_end) = (repair(&sample.path).0, word(&sample.files[0].1, 8));
    assert_eq!(
        (report.saved, lost(&report)),
        (0, vec![(128, records_end as usize)])
    );
}

#[test]
fn shards_are_saved_without_their_header_manifest_or_fellows() {
    let dir = scratch();
    let sample = Sample::sharded(dir.path());
    let [manifest, first, second, _] = [0, 1, 2, 3].map(|n| &sample.files[n].0);
    let others = sample.current().len() - contents(first).len();
    edit(first, |bytes| bytes[..128].fill(0));
    assert_eq!(repair(&sample.path).1, *sample.current());
    for swapped in [true, false] {
        match swapped {
            true => drop(fs::copy(second, first).unwrap()),
            false => fs::remove_file(first).unwrap(),
        }
        let (report, saved) = repair(&sample.path);
        assert_eq!((saved.len(), &report.lost[0].path), (others, first));
    }
    sample.restore();
    fs::remove_file(manifest).unwrap();
    let (report, saved) = repair(&sample.path);
    assert_eq!((&saved, report.expected), (sample.current(), None));
    assert_eq!(report.lost[0].path, *manifest);

    // Now nothing tells which of two builds is the index.
    for number in [0, 7] {
        let stray = sample
            .path
            .join(format!("shard-{number:05}-{:016x}.hidx", 1));
        fs::copy(first, &stray).unwrap();
        let error = hidx::repair(&sample.path, dir.path().join("out")).unwrap_err();
        assert!(error.to_string().contains("several builds"), "{error}");
        fs::remove_file(stray).unwrap();
    }
}

#[test]
fn the_output_replaces_nothing() {
    let dir = scratch();
    let (sample, notes) = (Sample::closed(dir.path()), dir.path().join("notes"));
    fs::write(&notes, "mine").unwrap();
    for out in [&sample.path, &notes, dir.path()] {
        assert!(matches!(
            hidx::repair(&sample.path, out),
            Err(Error::Exists { .. })
        ));
    }
    assert!(fs::read(&sample.path).unwrap() == sample.files[0].1);
    assert_eq!(fs::read(&notes).unwrap(), b"mine");
    assert_eq!(entries(dir.path()), [sample.path, notes]);
}

#[test]
fn progress_reaches_the_end_of_both_phases() {
    let dir = scratch();
    for sample in Sample::all(dir.path()).into_iter().take(5) {
        let finished = Arc::new(Mutex::new(Vec::new()));
        let shared = finished.clone();
        let options = ReadOptions::new().progress(move |at| {
            shared
                .lock()
                .unwrap()
                .extend((at.done == at.total).then_some(at.phase));
        });
        options
            .repair(&sample.path, sample.path.with_extension("out"))
            .unwrap();
        assert_eq!(*finished.lock().unwrap(), [Phase::Check, Phase::Copy]);
    }
}
