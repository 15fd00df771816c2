//! Handles that take turns as processes do: what they cost each other, and what they see meanwhile.

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use super::disk::Disk;
use super::{eager, skip_syncs};
use crate::disk::seam::{Call, HOOK, Verdict};
use crate::live::header::{Stamp, Standing};
use crate::{Error, Index, Options, SharedIndex, verify};

fn temp_of(path: &Path) -> std::path::PathBuf {
    crate::disk::temp_name(path)
}

/// Inserts numbers until `is_enough`, and returns how many there are.
fn fill(store: &SharedIndex, is_enough: impl Fn() -> bool) -> u64 {
    while !is_enough() {
        assert!(store.len() < 100_000);
        store.insert(store.len().to_le_bytes(), "value").unwrap();
    }
    store.len()
}

#[test]
fn amid_every_call_another_reads_what_is_durable_and_cannot_write() {
    let mount = Disk::default().mount();
    let path = mount.root.join("index");
    let options = eager(0).timeout(Duration::ZERO);
    let [first, second, other] = [(); 3].map(|()| options.open_shared(&path).unwrap());
    let returned = Rc::new(Cell::new(0));
    let (known, mut durable) = (returned.clone(), 0);
    HOOK.set(Some(Box::new(move |call| {
        if matches!(call, Call::Write(..) | Call::Sync(..) | Call::Rename(..)) {
            assert!((known.get()..=durable.max(known.get())).contains(&other.len()));
            assert!(matches!(
                other.insert("other", ""),
                Err(Error::Timeout { .. })
            ));
        }
        if let Call::Sync(_, "commit") | Call::Rename(..) = call {
            durable = known.get() + 1;
        }
        Ok(Verdict::Proceed)
    })));
    for n in 0..600u64 {
        let store = [&first, &second][n as usize % 3 % 2];
        store.insert(n.to_le_bytes(), "value").unwrap();
        returned.set(n + 1);
    }
    HOOK.take();
    assert!(first.len() == 600 && first.stats().slots > 512);
}

#[test]
fn its_own_threads_lag_behind_no_other_handle() {
    for sync in [true, false] {
        let mount = Disk::default().mount();
        let path = mount.root.join("index");
        let [store, other] = [0, 1].map(|_| eager(0).sync(sync).open_shared(&path).unwrap());
        let ours = store.clone();
        HOOK.set(Some(Box::new(move |call| {
            if matches!(call, Call::Write(..) | Call::Sync(..) | Call::SyncDir(..)) {
                assert!(other.len() <= ours.len());
            }
            Ok(Verdict::Proceed)
        })));
        fill(&store, || store.len() == 600);
        HOOK.take();
    }
}

#[test]
fn opening_makes_a_rename_durable_before_it_shows_its_commit() {
    let mount = Disk::default().mount();
    let path = mount.root.join("index");
    let mut index = Index::open(&path).unwrap();
    index
        .extend((0..2000u32).map(|n| (n.to_le_bytes(), "")))
        .unwrap();
    let is_durable = Rc::new(Cell::new(false));
    let noted = is_durable.clone();
    HOOK.set(Some(Box::new(move |call| match call {
        Call::SyncDir(_, "new name") => Err(std::io::ErrorKind::Other.into()),
        Call::SyncDir(..) => Ok((noted.set(true), Verdict::Proceed).1),
        _ => Ok(Verdict::Proceed),
    })));
    assert!(index.commit().is_err());
    assert!(SharedIndex::open(&path).unwrap().len() == 2000 && is_durable.get());
    HOOK.take();
}

#[test]
fn an_index_that_ended_a_parked_rebuild_can_be_shared() {
    skip_syncs();
    for more in 0.. {
        let mount = Disk::default().mount();
        let path = mount.root.join("index");
        let first = eager(0).open_shared(&path).unwrap();
        let keys = fill(&first, || temp_of(&path).exists()) + more;
        fill(&first, || first.len() == keys);
        if !temp_of(&path).exists() {
            return assert!(more > 0);
        }
        let mut index = eager(0).open(&path).unwrap();
        index.maintain().unwrap();
        let store = index.into_shared().unwrap();
        store.insert("more", "").unwrap();
        let _turn = store.begin().unwrap();
        let seen = std::thread::scope(|it| it.spawn(|| store.len()).join().unwrap());
        assert_eq!(seen, keys + 1);
    }
}

#[test]
fn a_full_disk_takes_the_space_of_a_rebuild_that_another_has_left() {
    let mount = Disk::default().mount();
    let path = mount.root.join("index");
    let [idle, other] = [0, 1].map(|seed| eager(seed).open_shared(&path).unwrap());
    other.insert(0u64.to_le_bytes(), "value").unwrap();
    let (keys, temp) = (fill(&idle, || temp_of(&path).exists()), temp_of(&path));
    HOOK.set(Some(Box::new(move |call| match call {
        Call::Write(..) if temp.exists() => Err(std::io::ErrorKind::StorageFull.into()),
        _ => Ok(Verdict::Proceed),
    })));
    other.insert("more", "").unwrap();
    HOOK.take();
    assert_eq!(verify(&path).unwrap().stats.keys, keys + 1);
}

#[test]
fn a_file_says_that_it_is_leaving_only_if_it_does() {
    let mount = Disk::default().mount();
    let path = mount.root.join("index");
    let store = SharedIndex::open(&path).unwrap();
    let is_leaving = || store.0.latest.known().stamp_now() == Stamp::LEAVING;
    HOOK.set(Some(Box::new(|call| match call {
        Call::Rename(..) => Err(std::io::ErrorKind::Other.into()),
        _ => Ok(Verdict::Proceed),
    })));
    assert!(Options::new().truncate(true).open(&path).is_err() && !is_leaving());
    HOOK.take();
    crate::parts::take_back(&path).unwrap();
    assert!(is_leaving() && !path.exists());
}

#[test]
fn a_commit_that_is_being_synced_cannot_follow_a_longer_one() {
    let mount = Disk::default().mount();
    let path = mount.root.join("index");
    Index::open(&path).unwrap().insert("a", "").unwrap();
    let file = crate::disk::File::open(&path, true).unwrap();
    let mut header = *crate::live::Latest::find(&path).unwrap().header();
    (header.sequence, header.standing) = (100, Standing::Syncing);
    header.write(&file, 0).unwrap();
    (header.sequence, header.standing) = (99, Standing::Unknown);
    (header.checkpoint, header.synced, header.end) = (1 << 20, 1 << 20, 1 << 21);
    header.write(&file, 1).unwrap();
    assert_eq!(SharedIndex::open(&path).unwrap().len(), 1);
}

#[test]
fn a_change_of_turn_costs_no_sync() {
    for sync in [true, false] {
        let mount = Disk::default().mount();
        let options = Options::new().sync(sync);
        let stores = [(); 3].map(|()| options.open_shared(mount.root.join("index")).unwrap());
        stores.iter().for_each(|it| it.insert("first", "").unwrap());
        let syncs = Rc::new(Cell::new(0));
        let counted = syncs.clone();
        HOOK.set(Some(Box::new(move |call| {
            let is_sync = matches!(call, Call::Sync(..) | Call::SyncDir(..));
            counted.set(counted.get() + usize::from(is_sync));
            Ok(Verdict::Proceed)
        })));
        (0..30).for_each(|n| stores[n % 3].insert([n as u8], "").unwrap());
        HOOK.take();
        assert_eq!(syncs.get(), 30 * usize::from(sync));
    }
}

#[test]
fn handles_that_write_once_share_out_all_maintenance() {
    let mount = Disk::default().mount();
    let path = mount.root.join("index");
    let written = Rc::new(Cell::new(0));
    let counted = written.clone();
    HOOK.set(Some(Box::new(move |call| {
        counted.set(
            counted.get()
                + match call {
                    Call::Write(_, _, bytes) => bytes.len(),
                    Call::Store(..) => 8,
                    _ => 0,
                },
        );
        Ok(Verdict::Proceed)
    })));
    let mut options = eager(1);
    options.settings.step_bytes = 4096;
    let mut index = options.open(&path).unwrap();
    index
        .extend((0..2000u32).map(|n| (n.to_le_bytes(), [0; 200])))
        .unwrap();
    index.close().unwrap();
    let slots = verify(&path).unwrap().stats.slots;
    let (mut large, mut longest_tail) = (0, 0);
    for n in 2000..4000u32 {
        written.set(0);
        let store = options.open_shared(&path).unwrap();
        store.insert(n.to_le_bytes(), [0; 200]).unwrap();
        longest_tail = longest_tail.max(store.stats().tail_records);
        store.close().unwrap();
        large += usize::from(written.get() > 32 << 10);
    }
    HOOK.take();
    let stats = verify(&path).unwrap().stats;
    assert!(stats.keys == 4000 && stats.slots > slots && !temp_of(&path).exists());
    // A table of this size is written in one piece.
    assert!(large <= 1 && longest_tail < 200, "{large} {longest_tail}");
}

#[test]
fn any_writer_ends_the_rebuild_of_one_that_is_idle() {
    skip_syncs();
    for finisher in 0..3 {
        let mount = Disk::default().mount();
        let path = mount.root.join("index");
        let [idle, other] = [0, 1].map(|seed| eager(seed).open_shared(&path).unwrap());
        other.insert(0u64.to_le_bytes(), "value").unwrap();
        let mut keys = fill(&idle, || temp_of(&path).exists());
        let (slots, parked) = (
            idle.stats().slots,
            crate::disk::Identity::at(&temp_of(&path)),
        );
        let _keeps_the_number_in_use = std::fs::File::open(temp_of(&path)).unwrap();
        match finisher {
            0 => keys = fill(&other, || !temp_of(&path).exists()),
            1 => other.maintain().unwrap(),
            _ => eager(2).open(&path).unwrap().close().unwrap(),
        }
        assert!(crate::disk::Identity::at(&path) == parked);
        assert!(idle.len() == keys && idle.stats().slots > slots);
        idle.insert("more", "").unwrap();
        assert_eq!(verify(&path).unwrap().stats.keys, keys + 1);
    }
}

#[test]
fn a_parked_rebuild_is_not_taken_for_that_of_a_backup() {
    skip_syncs();
    let mount = Disk::default().mount();
    let (path, backup) = (mount.root.join("index"), mount.root.join("backup"));
    let store = eager(0).open_shared(&path).unwrap();
    fill(&store, || store.len() == 200);
    std::fs::copy(&path, &backup).unwrap();
    fill(&store, || temp_of(&path).exists());
    // The same seed and the same lengths, but other values.
    let copy = eager(0).open_shared(&backup).unwrap();
    for n in 200..store.len() {
        copy.insert(n.to_le_bytes(), "other").unwrap();
    }
    fill(&store, || store.len() == copy.len() + 8);
    assert!(temp_of(&path).exists());
    std::fs::rename(&backup, &path).unwrap();
    store.maintain().unwrap();
    assert_eq!(store.get(200u64.to_le_bytes()).unwrap().unwrap(), "other");
    assert_eq!(verify(&path).unwrap().stats.keys, copy.len());
}

#[test]
fn damage_to_a_parked_rebuild_does_not_reach_the_table() {
    skip_syncs();
    let mount = Disk::default().mount();
    let path = mount.root.join("index");
    let store = eager(0).open_shared(&path).unwrap();
    let keys = fill(&store, || temp_of(&path).exists()) + 5;
    fill(&store, || store.len() == keys);
    let [index, temp] = [&path, &temp_of(&path)].map(|it| std::fs::read(it).unwrap());
    for at in (512..640).chain(temp.len() - 200..temp.len()).step_by(3) {
        let mount = Disk::default().mount();
        let (path, mut temp) = (mount.root.join("index"), temp.clone());
        temp[at] ^= 0x10;
        std::fs::write(&path, &index).unwrap();
        std::fs::write(temp_of(&path), temp).unwrap();
        let _ = eager(0).open(&path).unwrap().maintain();
        assert_eq!(verify(&path).unwrap().stats.keys, keys);
    }
}

#[test]
fn a_commit_whose_mark_was_lost_is_seen_on_opening() {
    let mount = Disk::default().mount();
    let path = mount.root.join("index");
    let store = SharedIndex::open(&path).unwrap();
    let (image, from) = (Rc::new(RefCell::new(Vec::new())), path.clone());
    let taken = image.clone();
    HOOK.set(Some(Box::new(move |call| {
        if let Call::Sync(_, "commit") = call {
            taken.replace(std::fs::read(&from)?);
        }
        Ok(Verdict::Proceed)
    })));
    store.insert("returned", "").unwrap();
    HOOK.take();
    let path = mount.root.join("after the power cut");
    std::fs::write(&path, image.take()).unwrap();
    assert_eq!(SharedIndex::open(&path).unwrap().len(), 1);
    assert!(Index::open(&path).unwrap().dropped_commit().is_none());
}

#[cfg(target_os = "linux")]
#[test]
fn closing_leaves_its_maintenance_to_one_that_waits() {
    for is_wanted in [false, true] {
        skip_syncs();
        let mount = Disk::default().mount();
        let path = mount.root.join("index");
        let store = eager(0).open_shared(&path).unwrap();
        fill(&store, || temp_of(&path).exists());
        let waiter = std::fs::File::open(&path).unwrap();
        if is_wanted {
            let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64;
            crate::disk::system::extend_ticket(&waiter, now..now + 600_000_000);
        }
        store.close().unwrap();
        let tail = verify(&path).unwrap().stats.tail_records;
        assert_eq!([temp_of(&path).exists(), tail > 0], [is_wanted; 2]);
    }
}

/// It has all the notes that writers leave each other.
#[test]
#[ignore = "writes to the source tree"]
fn make_the_missing_golden_file() {
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden");
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("index");
    let stores = [0, 0].map(|seed| eager(seed).sync(false).open_shared(&path).unwrap());
    let mut text = "ff\n".to_owned();
    for n in 0..50 {
        stores[n % 2].insert([n as u8], [n as u8]).unwrap();
        text += &format!("{n:02x}={n:02x}\n");
    }
    let state = stores[0].0.latest.current().unwrap();
    assert!(state.header().stored > crate::live::header::TABLE_START);
    crate::live::header::set_leaving(state.file(), true).unwrap();
    if !golden.join("noted.txt").exists() {
        std::fs::write(golden.join("noted.txt"), text).unwrap();
        std::fs::copy(&path, golden.join("noted-checkpointing.hidx")).unwrap();
    }
}
