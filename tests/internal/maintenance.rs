//! Checkpoints and rebuilds in steps: how much falls to a commit, and what readers see meanwhile.

use std::cell::Cell;
use std::io::ErrorKind;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;

use super::disk::Disk;
use super::jobs::{Job, Op, Pairs, Work, collect};
use super::machine::{Moment, list};
use super::{eager, skip_syncs};
use crate::disk::seam::{Call, HOOK, Verdict};
use crate::{Error, Index, Options, Reader, verify};

/// Skips syncs, and counts the bytes written or stored.
fn count_bytes() -> Rc<Cell<usize>> {
    let bytes = Rc::new(Cell::new(0));
    let hooked = bytes.clone();
    HOOK.set(Some(Box::new(move |call| {
        match call {
            Call::Sync(..) | Call::SyncDir(..) => return Ok(Verdict::Skip),
            Call::Write(_, _, written) => hooked.set(hooked.get() + written.len()),
            Call::Store(..) => hooked.set(hooked.get() + 8),
            _ => {}
        }
        Ok(Verdict::Proceed)
    })));
    bytes
}

/// Adds one key at a time until `work` is under way.
fn grow_until(index: &mut Index, work: Work) {
    for _ in 0..3000 {
        index.insert(index.len().to_le_bytes(), "value").unwrap();
        index.commit().unwrap();
        if Work::of(index) == work {
            return;
        }
    }
    panic!("{work:?} is never under way");
}

fn has_flags(path: &Path) -> bool {
    let bytes = std::fs::read(path).unwrap();
    (0..3).any(|copy| bytes[4096 * copy + 12] != 0)
}

#[test]
fn no_commit_writes_much_of_a_large_file() {
    let (mount, bytes) = (Disk::default().mount(), count_bytes());
    let path = mount.root.join("index");
    let mut index = Options::new().seed(1).open(&path).unwrap();
    let (mut most, mut highest_load, mut longest_tail, mut rebuilds) = (0, 0.0, 0, 0);
    // Growth to 400,000 keys, and then overwrites.
    for commit in 0..1100u64 {
        let keys = (0..1000).map(|n| (commit % 400 * 1000 + n).to_le_bytes());
        let before = index.stats();
        index.extend(keys.map(|key| (key, [7; 100]))).unwrap();
        index.commit().unwrap();
        let stats = index.stats();
        most = most.max(bytes.take());
        highest_load = f64::max(highest_load, stats.used_slots as f64 / stats.slots as f64);
        longest_tail = longest_tail.max(stats.tail_records);
        rebuilds += usize::from(stats.garbage_bytes < before.garbage_bytes);
    }
    assert!(index.stats().file_bytes > 50 << 20 && rebuilds > 0);
    assert!(most < 5 << 20, "{most}");
    assert!(highest_load < 0.77 && longest_tail < 100_000);
    assert_eq!(verify(&path).unwrap().stats.keys, 400_000);
}

#[test]
fn small_commits_keep_up_with_a_file_of_large_values() {
    skip_syncs();
    let mount = Disk::default().mount();
    let mut index = Index::open(mount.root.join("index")).unwrap();
    (index.extend((0..350u64).map(|n| (n.to_le_bytes(), [1; 50_000])))).unwrap();
    grow_until(&mut index, Work::Rebuild);
    grow_until(&mut index, Work::Nothing);
    let stats = index.stats();
    assert!(stats.keys < 1600 && stats.slots * 7 > stats.keys * 10);
}

#[test]
fn a_small_commit_writes_little_beside_huge_values() {
    let (mount, bytes) = (Disk::default().mount(), count_bytes());
    let mut index = Index::open(mount.root.join("index")).unwrap();
    let value = vec![1; 4 << 20];
    for n in (0..16u8).cycle() {
        index
            .transaction(|index| index.insert([n], &value))
            .unwrap();
        if Work::of(&index) == Work::Rebuild {
            break;
        }
    }
    let mut commits = 0;
    while Work::of(&index) == Work::Rebuild {
        bytes.take();
        index.extend([("small", "value"); 64]).unwrap();
        index.commit().unwrap();
        // One record, and what the last one left in the buffer.
        assert!(bytes.get() < 7 << 20, "{}", bytes.get());
        commits += 1;
    }
    assert!((10..200).contains(&commits), "{commits}");
}

#[test]
fn a_failed_reservation_is_forgotten() {
    for roll_back in [true, false] {
        let mount = Disk::default().mount();
        HOOK.set(Some(Box::new(|call| match call {
            Call::Write(_, offset, _) if offset > 1 << 20 => Err(ErrorKind::StorageFull.into()),
            _ => Ok(Verdict::Proceed),
        })));
        let mut index = Index::open(mount.root.join("index")).unwrap();
        index.insert("pending", "").unwrap();
        index.reserve(10_000_000).unwrap();
        if roll_back {
            index.rollback().unwrap();
        }
        for n in 0..20u16 {
            let keys = (0..100).map(|k| ((100 * n + k).to_le_bytes(), ""));
            index.transaction(|index| index.extend(keys)).unwrap();
        }
        assert!((2800..10_000).contains(&index.stats().slots));
        index.close().unwrap();
    }
}

#[test]
fn readers_keep_their_state_and_follow_at_any_pace() {
    skip_syncs();
    let mount = Disk::default().mount();
    let (path, mut rng) = (mount.root.join("index"), Rng::with_seed(1));
    let (mut index, mut pairs) = (eager(0).open(&path).unwrap(), Pairs::new());
    let mut readers =
        [1, 2, 3, 5, 11, 40].map(|every| (every, Reader::open(&path).unwrap(), pairs.clone()));
    let mut seen = Vec::new();
    for commit in 0..500 {
        for _ in 0..4 {
            // Half of the changes fall on a few keys, so that links lead through several records.
            let range = [20, 900][rng.usize(..2)];
            let key = rng.u16(..range).to_le_bytes().to_vec();
            if rng.u8(..4) == 0 {
                assert_eq!(index.remove(&key).unwrap(), pairs.remove(&key).is_some());
            } else {
                index.insert(&key, commit.to_string()).unwrap();
                pairs.insert(key, commit.to_string().into());
            }
        }
        index.commit().unwrap();
        seen.push(Work::of(&index));
        verify(&path).unwrap();
        for (every, reader, state) in &mut readers {
            if commit % *every == 0 {
                assert_eq!(collect(reader.iter()).unwrap(), *state);
                reader.refresh().unwrap();
                *state = pairs.clone();
            }
            for key in (0..40u16).map(u16::to_le_bytes) {
                assert_eq!(
                    reader.get(key).unwrap(),
                    state.get(&key[..]).map(|v| &v[..])
                );
            }
        }
    }
    for work in [Work::Checkpoint, Work::Rebuild] {
        assert!(seen.windows(3).any(|commits| commits == [work; 3]));
    }
}

#[test]
fn short_lived_handles_write_little_and_get_their_rebuilds_done() {
    let (mount, bytes) = (Disk::default().mount(), count_bytes());
    let path = mount.root.join("index");
    let mut index = Options::new().capacity(100_000).open(&path).unwrap();
    index
        .extend((0..99_900u64).map(|n| (n.to_le_bytes(), "")))
        .unwrap();
    let slots = index.stats().slots;
    index.close().unwrap();
    let (mut large_writes, mut longest_tail) = (0, 0);
    for n in 99_900..100_500u64 {
        bytes.take();
        Index::open(&path)
            .unwrap()
            .insert(n.to_le_bytes(), "")
            .unwrap();
        large_writes += usize::from(bytes.get() > 2000);
        longest_tail = longest_tail.max(Reader::open(&path).unwrap().stats().tail_records);
        assert_eq!(list(&mount.root), ["index"]);
    }
    let stats = verify(&path).unwrap().stats;
    assert!(stats.slots > slots && stats.keys == 100_500);
    assert!(large_writes == 1 && (20..100).contains(&longest_tail));
}

#[test]
fn handles_that_die_get_their_maintenance_done_too() {
    skip_syncs();
    let mount = Disk::default().mount();
    let [path, copy] = ["index", "copy"].map(|name| mount.root.join(name));
    for n in 0..1500u16 {
        let mut index = eager(0).open(&path).unwrap();
        let key = if n < 600 { n } else { n % 100 };
        index
            .transaction(|index| index.insert(key.to_le_bytes(), [0; 100]))
            .unwrap();
        let stats = index.stats();
        assert!(stats.tail_records <= 100 && stats.used_slots <= stats.slots);
        assert!(stats.garbage_bytes < 3 * (stats.file_bytes - stats.garbage_bytes));
        // What a kill would leave.
        std::fs::copy(&path, &copy).unwrap();
        drop(index);
        std::fs::rename(&copy, &path).unwrap();
    }
    assert_eq!(verify(&path).unwrap().stats.keys, 600);
}

#[test]
fn a_table_that_was_sized_ahead_is_filled_by_other_handles() {
    skip_syncs();
    let mount = Disk::default().mount();
    let path = mount.root.join("index");
    let slots = eager(0).capacity(10_000).open(&path).unwrap().stats().slots;
    let pairs = |keys: std::ops::Range<u16>| keys.map(|n| (n.to_le_bytes(), ""));
    let mut index = eager(0).open(&path).unwrap();
    let mut loader = index.loader().unwrap();
    pairs(0..100).for_each(|(key, value)| loader.insert(key, value).unwrap());
    loader.finish().unwrap();
    drop(index);
    for keys in [100..9900, 0..1, 9900..9910, 0..0] {
        eager(0).open(&path).unwrap().extend(pairs(keys)).unwrap();
        assert_eq!(verify(&path).unwrap().stats.slots, slots);
    }
}

#[test]
fn a_closed_file_has_no_feature_flag() {
    skip_syncs();
    for commits in 1..30 {
        let mount = Disk::default().mount();
        let (path, copy) = (mount.root.join("index"), mount.root.join("copy"));
        let mut index = eager(1).sync(commits % 2 == 0).open(&path).unwrap();
        grow_until(&mut index, Work::Checkpoint);
        for n in 0..commits {
            index.transaction(|index| index.insert([n], "")).unwrap();
            assert!(n > 0 || has_flags(&path));
        }
        // What a kill leaves is closed by a handle that changes nothing.
        std::fs::copy(&path, &copy).unwrap();
        drop((index, eager(1).open(&copy).unwrap()));
        assert!(!has_flags(&path) && !has_flags(&copy));
    }
}

#[test]
fn a_closed_file_stays_closed_through_a_power_cut() {
    let (ops, mut rng) = (&[Op::Stamp(1), Op::Close], Rng::with_seed(0));
    for sync in [true, false] {
        let moments = Moment::start().run((Job::Live { ops, sync }, 1), |_| Ok(Verdict::Proceed));
        let end = moments.unwrap().pop().unwrap();
        for _ in 0..100 {
            let mount = end.cut_power(&mut rng).unwrap().disk.mount();
            let path = mount.root.join("index");
            assert_eq!(Reader::open(&path).unwrap().stats().tail_records, 1);
            let mut bytes = std::fs::read(&path).unwrap();
            bytes[16384 + 100] ^= 1;
            std::fs::write(&path, bytes).unwrap();
            assert!(matches!(Reader::open(&path), Err(Error::Corrupt { .. })));
        }
    }
}

#[test]
fn records_take_the_space_of_a_rebuild() {
    skip_syncs();
    let mount = Disk::default().mount();
    let mut index = eager(0).open(mount.root.join("index")).unwrap();
    grow_until(&mut index, Work::Rebuild);
    let root = mount.root.clone();
    HOOK.set(Some(Box::new(move |call| match call {
        Call::Write(..) if list(&root).len() > 1 => Err(ErrorKind::StorageFull.into()),
        _ => Ok(Verdict::Proceed),
    })));
    index.transaction(|index| index.insert("fits", "")).unwrap();
    assert!(index.maintenance_error().is_some() && index.needs_maintenance());
    skip_syncs();
    index.maintain().unwrap();
    assert!(index.maintenance_error().is_none() && index.stats().slots > 512);
}

/// As where overwriting takes new blocks.
#[test]
fn so_do_headers_and_slots() {
    let kinds: [fn(Call<'_>) -> bool; 2] = [
        |call| matches!(call, Call::Prepare),
        |call| matches!(call, Call::Write(_, 0 | 4096 | 8192, _)),
    ];
    for needs_space in kinds {
        skip_syncs();
        let mount = Disk::default().mount();
        let mut index = eager(0).open(mount.root.join("index")).unwrap();
        grow_until(&mut index, Work::Rebuild);
        let root = mount.root.clone();
        HOOK.set(Some(Box::new(move |call| {
            match needs_space(call) && list(&root).len() > 1 {
                true => Err(ErrorKind::StorageFull.into()),
                false => Ok(Verdict::Proceed),
            }
        })));
        grow_until(&mut index, Work::Checkpoint);
        assert!(index.maintenance_error().is_some_and(Error::is_full));
        index.transaction(|index| index.insert("fits", "")).unwrap();
        assert_eq!(verify(index.path()).unwrap().stats.keys, index.len());
    }
}

#[test]
fn cancelled_maintenance_keeps_its_work() {
    skip_syncs();
    let mount = Disk::default().mount();
    let asked = Arc::new(AtomicU64::new(0));
    let options = eager(0).cancel_if(move || asked.fetch_add(1, Relaxed) % 10 == 9);
    let mut index = options.open(mount.root.join("index")).unwrap();
    grow_until(&mut index, Work::Rebuild);
    let is_cancelled = |_: &u32| matches!(index.maintain(), Err(Error::Cancelled));
    assert!((3..100).contains(&(0..1000).take_while(is_cancelled).count()));
    assert!(!index.needs_maintenance() && index.stats().slots > 512);
}

#[test]
fn reserving_in_a_rebuild_spares_the_next() {
    skip_syncs();
    let mount = Disk::default().mount();
    let mut index = eager(0).open(mount.root.join("index")).unwrap();
    grow_until(&mut index, Work::Rebuild);
    index.reserve(1000).unwrap();
    let slots = index.stats().slots;
    for n in 0..1000u16 {
        index
            .transaction(|index| index.insert(n.to_le_bytes(), ""))
            .unwrap();
        assert!(Work::of(&index) != Work::Rebuild && index.stats().slots == slots);
    }
}

#[test]
fn a_failed_lock_leaves_no_file() {
    let mount = Disk::default().mount();
    HOOK.set(Some(Box::new(|call| match call {
        Call::Lock => Err(std::io::Error::from_raw_os_error(libc::ENOLCK)),
        _ => Ok(Verdict::Proceed),
    })));
    let (path, options) = (mount.root.join("index"), crate::BuildOptions::new());
    assert!(options.create(&path).is_err() && options.shards(2).create(&path).is_err());
    assert!(Index::open(&path).is_err());
    assert_eq!(list(&mount.root), [""; 0]);
}

/// A checkpoint that is half done, and commits since its start to keys on both sides of it.
#[test]
#[ignore = "writes to the source tree"]
fn make_missing_golden_file() {
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden");
    let (mount, mut rng) = (Disk::default().mount(), Rng::with_seed(1));
    let path = mount.root.join("index");
    let (mut index, mut stage) = (eager(0).open(&path).unwrap(), 0);
    while stage != 4 || index.stats().used_slots < 45 {
        for _ in 0..3 {
            let key = [rng.u8(..60)];
            match rng.u8(..4) {
                0 => drop(index.remove(key).unwrap()),
                _ => index.insert(key, rng.u16(..).to_le_bytes()).unwrap(),
            }
        }
        index.commit().unwrap();
        stage = if index.needs_maintenance() {
            stage + 1
        } else {
            0
        };
    }
    assert!(has_flags(&path));
    let hex = |bytes: &[u8]| -> String { bytes.iter().map(|b| format!("{b:02x}")).collect() };
    let line = |key: u8| match index.get([key]).unwrap() {
        Some(value) => format!("{key:02x}={}\n", hex(value)),
        None => format!("{key:02x}\n"),
    };
    if !golden.join("spanned.txt").exists() {
        std::fs::write(
            golden.join("spanned.txt"),
            (0..60).map(line).collect::<String>(),
        )
        .unwrap();
        std::fs::copy(&path, golden.join("spanned-checkpointing.hidx")).unwrap();
    }
}

#[test]
fn a_checkpoint_that_has_made_space_goes_on_with_its_piece() {
    let stores = [usize::MAX, 30].map(|fail_at| {
        skip_syncs();
        let mount = Disk::default().mount();
        let mut index = eager(0).open(mount.root.join("index")).unwrap();
        let counts = Rc::new(Cell::new((0, 0)));
        let hooked = counts.clone();
        HOOK.set(Some(Box::new(move |call| {
            let (mut prepared, mut stores) = hooked.get();
            prepared += usize::from(matches!(call, Call::Prepare));
            stores += usize::from(matches!(call, Call::Store(..)));
            hooked.set((prepared, stores));
            match call {
                Call::Prepare if prepared == fail_at => Err(ErrorKind::StorageFull.into()),
                _ => Ok(Verdict::Proceed),
            }
        })));
        // Small commits have left zeros, which it can give up.
        grow_until(&mut index, Work::Checkpoint);
        index.maintain().unwrap();
        assert_eq!(verify(index.path()).unwrap().stats.tail_records, 0);
        counts.get()
    });
    assert!(
        stores[0].0 >= 30 && stores[1].1 < stores[0].1 + 10,
        "{stores:?}"
    );
}
