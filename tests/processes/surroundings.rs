//! What other programs and the system do to an index: moves, locks, leases and limits.
#![allow(unsafe_code)]

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::common::samples::records;
use crate::common::{Model, build, contents, entries, join, model, role, scratch, spawn};
use hidx::{BuildOptions, Builder, Error, Index, Options, ReadOptions, Reader};

#[test]
fn a_commit_to_a_replaced_file_is_an_error() {
    let dir = scratch();
    let [path, other, saved] = ["index", "other", "saved"].map(|name| dir.path().join(name));
    let mut index = Index::open(&path).unwrap();
    Index::open(&other).unwrap().insert("theirs", "").unwrap();
    fs::rename(other, &path).unwrap();
    index.insert("ours", "").unwrap();
    for outcome in [index.commit(), index.compact(), index.maintain()] {
        assert!(matches!(outcome, Err(Error::Replaced { .. })));
    }
    index.freeze(&saved).unwrap();
    assert!(matches!(index.close(), Err(Error::Replaced { .. })));
    assert_eq!(contents(&saved), model([("ours", "")]));
    assert_eq!(contents(&path), model([("theirs", "")]));
}

#[test]
fn however_many_names_the_old_file_has() {
    let dir = scratch();
    let [path, other, backup] = ["index", "other", "backup"].map(|name| dir.path().join(name));
    let mut index = Index::open(&path).unwrap();
    Index::open(&other).unwrap();
    fs::hard_link(&path, &backup).unwrap();
    fs::rename(other, &path).unwrap();
    let outcome = index.transaction(|index| index.insert("ours", ""));
    assert!(matches!(outcome, Err(Error::Replaced { .. })));
    assert!(contents(&backup).is_empty());
}

#[test]
fn a_build_whose_temporary_file_was_removed_spares_the_index_and_its_rival() {
    let dir = scratch();
    let path = dir.path().join("index");
    build(&BuildOptions::new(), &path, &records(5, 10)).unwrap();
    let first = Builder::create(&path).unwrap();
    fs::remove_file(dir.path().join(".index.hidx-tmp")).unwrap();
    let mut second = Builder::create(&path).unwrap();
    assert!(
        first
            .finish()
            .unwrap_err()
            .to_string()
            .contains("temporary file")
    );
    assert!(contents(&path) == records(5, 10));
    second.insert("second", "").unwrap();
    second.finish().unwrap();
    assert_eq!(contents(&path), model([("second", "")]));
}

#[test]
fn a_file_that_is_replaced_during_its_rebuild_stays() {
    let dir = scratch();
    let [path, other] = ["index", "other"].map(|name| dir.path().join(name));
    Index::open(&other).unwrap();
    let target = path.clone();
    let options = Options::new().progress(move |_| drop(fs::rename(&other, &target)));
    let mut index = options.open(&path).unwrap();
    index.extend(records(1000, 10)).unwrap();
    assert!(matches!(index.commit(), Err(Error::Replaced { .. })));
    assert!(contents(&path).is_empty());
}

#[test]
fn a_renamed_file_takes_commits_but_no_rebuild() {
    let dir = scratch();
    let [path, moved] = ["index", "moved"].map(|name| dir.path().join(name));
    let mut index = Index::open(&path).unwrap();
    fs::rename(&path, &moved).unwrap();
    index.extend(records(1000, 10)).unwrap();
    let error = index.close().unwrap_err();
    assert!(matches!(error, Error::Maintenance { .. }) && error.to_string().contains("moved"));
    assert!(contents(&moved) == records(1000, 10) && !path.exists());
}

#[test]
fn a_write_to_a_removed_file_is_an_error_and_can_be_saved() {
    let is_told = |outcome| matches!(outcome, Err(Error::Removed { .. }));
    let removals: [fn(&std::path::Path) -> std::io::Result<()>; 2] = [
        |path| fs::remove_file(path),
        |path| fs::remove_dir_all(path.parent().unwrap()),
    ];
    for remove in removals {
        let (dir, other) = (scratch(), scratch());
        let (path, saved) = (dir.path().join("index"), other.path().join("saved"));
        let mut index = Index::open(&path).unwrap();
        index.transaction(|all| all.insert("a", "")).unwrap();
        remove(&path).unwrap();
        assert!(is_told(index.sync()));
        index.insert("b", "").unwrap();
        assert!([index.commit(), index.compact()].into_iter().all(is_told));
        index.freeze(&saved).unwrap();
        assert!(is_told(index.close()));
        assert_eq!(contents(&saved), model([("a", ""), ("b", "")]));

        fs::create_dir_all(dir.path()).unwrap();
        let store = hidx::SharedIndex::open(&path).unwrap();
        store.insert("a", "").unwrap();
        remove(&path).unwrap();
        let outcomes = [store.insert("b", ""), store.sync(), store.clone().close()];
        assert!(outcomes.into_iter().all(is_told) && store.len() == 1);
    }
}

#[test]
fn a_stranger_s_lock_on_the_target_is_not_waited_out() {
    let dir = scratch();
    let path = dir.path().join("frozen");
    build(&BuildOptions::new(), &path, &Model::new()).unwrap();
    let stranger = fs::File::open(&path).unwrap();
    stranger.lock().unwrap();
    let cancelled = BuildOptions::new().cancel_if(|| true).create(&path);
    assert!(matches!(cancelled, Err(Error::Cancelled)));
    assert!(matches!(Builder::create(&path), Err(Error::Locked { .. })));
    assert_eq!(entries(dir.path()), [path]);
}

#[test]
fn a_wait_for_the_writer_can_be_cancelled() {
    let dir = scratch();
    let path = dir.path().join("index");
    let _first = Index::open(&path).unwrap();
    let second = Options::new().wait(true).cancel_if(after(5)).open(&path);
    assert!(matches!(second, Err(Error::Cancelled)));
}

/// Says yes once it has been asked so many times.
fn after(times: u32) -> impl Fn() -> bool + Clone {
    let asked = Arc::new(AtomicU32::new(0));
    move || asked.fetch_add(1, SeqCst) >= times
}

#[test]
fn a_call_that_is_cancelled_at_any_point_leaves_the_old_index() {
    let (dir, sources) = (scratch(), scratch());
    let (path, source) = (dir.path().join("out"), sources.path().join("source"));
    let (old, new) = (records(5, 10), records(3000, 10));
    Index::open(&source).unwrap().extend(&new).unwrap();
    let reader = Reader::open(&source).unwrap();
    let frozen = |shards: bool| match shards {
        true => BuildOptions::new().shards(2),
        false => BuildOptions::new(),
    };
    let calls: [&dyn Fn(u32) -> hidx::Result<()>; 5] = [
        &|n| {
            frozen(false)
                .cancel_if(after(n))
                .freeze(&reader, &path)
                .map(drop)
        },
        &|n| build(&frozen(true).cancel_if(after(n)), &path, &new),
        &|n| Options::new().cancel_if(after(n)).thaw(&reader, &path),
        &|n| {
            ReadOptions::new()
                .cancel_if(after(n))
                .repair(&source, &path)
                .map(drop)
        },
        &|n| {
            let mut index = Options::new().cancel_if(after(n)).open(&path)?;
            let mut loader = index.loader()?;
            new.iter()
                .try_for_each(|(key, value)| loader.insert(key, value))?;
            loader.finish()
        },
    ];
    for (which, call) in calls.into_iter().enumerate() {
        match which {
            0 | 1 => build(&frozen(which == 1), &path, &old).unwrap(),
            4 => drop(Index::open(&path).unwrap()),
            _ => {}
        }
        let state = || (entries(dir.path()), path.exists().then(|| contents(&path)));
        let before = state();
        let is_cancelled = |&n: &u32| {
            let cancelled = matches!(call(n), Err(Error::Cancelled));
            assert!(!cancelled || state() == before);
            cancelled
        };
        assert!((0..).take_while(is_cancelled).count() > 2);
        assert!(contents(&path) == new);
        fs::remove_file(&path)
            .or_else(|_| fs::remove_dir_all(&path))
            .unwrap();
    }
    let reading = ReadOptions::new().preload(true).cancel_if(|| true);
    assert!(matches!(reading.open(&source), Err(Error::Cancelled)));
    assert!(matches!(reading.verify(&source), Err(Error::Cancelled)));
}

#[test]
fn a_cancelled_rebuild_does_not_stop_its_commit() {
    let dir = scratch();
    let path = dir.path().join("index");
    Index::open(&path).unwrap();
    let mut index = Options::new().cancel_if(|| true).open(&path).unwrap();
    index.extend(records(1000, 10)).unwrap();
    index.commit().unwrap();
    assert!(index.needs_maintenance() && index.maintenance_error().is_none());
    index.close().unwrap();
    assert!(contents(&path) == records(1000, 10) && entries(dir.path()) == [path]);
}

#[test]
fn nor_does_it_lose_the_room_that_was_reserved() {
    let (dir, stop) = (scratch(), Arc::new(AtomicU32::new(0)));
    let asked = stop.clone();
    let options = Options::new().cancel_if(move || asked.load(SeqCst) > 0);
    let mut index = options.open(dir.path().join("index")).unwrap();
    index.insert("pending", "").unwrap();
    index.reserve(100_000).unwrap();
    stop.store(1, SeqCst);
    index.commit().unwrap();
    stop.store(0, SeqCst);
    assert_eq!(index.stats().slots, 512);
    index.maintain().unwrap();
    assert!(index.stats().slots > 100_000);
}

#[test]
fn truncating_spares_other_files_and_readers() {
    let dir = scratch();
    let [live, frozen, notes] = ["live", "frozen", "notes"].map(|name| dir.path().join(name));
    let mut index = Options::new().mode(0o600).open(&live).unwrap();
    index.transaction(|index| index.insert("a", "1")).unwrap();
    index.freeze(&frozen).unwrap();
    fs::write(&notes, "mine").unwrap();
    let (options, reader) = (Options::new().truncate(true), Reader::open(&live).unwrap());
    assert!(
        [&live, &frozen, &notes]
            .iter()
            .all(|path| options.open(path).is_err())
    );
    drop(index);
    assert!(options.open(&live).unwrap().is_empty() && reader.contains_key("a").unwrap());
    let mode = std::os::unix::fs::MetadataExt::mode(&live.metadata().unwrap());
    assert_eq!((mode & 0o777, contents(&frozen).len()), (0o600, 1));
}

#[test]
#[cfg(target_os = "linux")]
fn a_lease_is_waited_out() {
    use std::os::fd::AsRawFd;
    // The signal that asks for the lease back goes to the whole process.
    let Some(_) = role() else {
        return join(spawn("child"));
    };
    let dir = scratch();
    let path = dir.path().join("index");
    Index::open(&path).unwrap();
    let holder = fs::File::open(&path).unwrap();
    // SAFETY: the calls take plain integers.
    let lease = |call, kind: i32| unsafe { libc::fcntl(holder.as_raw_fd(), call, kind) };
    // SAFETY: ignoring a signal runs no code.
    unsafe { libc::signal(libc::SIGIO, libc::SIG_IGN) };
    assert_eq!(lease(libc::F_SETLEASE, libc::F_RDLCK), 0);
    std::thread::scope(|scope| {
        let opening = scope.spawn(|| Index::open(&path));
        while lease(libc::F_GETLEASE, 0) == libc::F_RDLCK {
            std::thread::yield_now();
        }
        lease(libc::F_SETLEASE, libc::F_UNLCK);
        opening.join().unwrap().unwrap();
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_writer_maps_little_more_than_twice_its_file() {
    let dir = scratch();
    let path = dir.path().canonicalize().unwrap().join("index");
    let mapped = || -> u64 {
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let ours = maps
            .lines()
            .filter(|line| line.ends_with(path.to_str().unwrap()));
        let ranges = ours.map(|line| line.split_once(' ').unwrap().0.split_once('-').unwrap());
        let address = |text| u64::from_str_radix(text, 16).unwrap();
        ranges.map(|(from, to)| address(to) - address(from)).sum()
    };
    let mut index = Index::open(&path).unwrap();
    for n in 0..40 {
        index
            .transaction(|index| index.insert([n], vec![n; 1 << 20]))
            .unwrap();
        let size = index.stats().file_bytes;
        assert!((size..size * 9 / 4 + (3 << 20)).contains(&mapped()));
    }
}

/// Without its list, the file would be open to its whole group.
#[test]
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn a_rebuild_keeps_the_access_list() {
    let dir = scratch();
    let path = dir.path().join("index");
    let mut index = Index::open(&path).unwrap();
    // The owner, one more user, the group, the mask and all others.
    let entries = [
        (1, 6, !0),
        (2, 6, 4321),
        (4, 0, !0),
        (16, 6, !0),
        (32, 0, !0u32),
    ];
    let words = entries.map(|(tag, rights, id): (u32, u32, _)| [tag | rights << 16, id]);
    let list = Vec::from_iter(
        [2].iter()
            .chain(words.as_flattened())
            .flat_map(|it| it.to_le_bytes()),
    );
    let file = std::ffi::CString::new(path.to_str().unwrap()).unwrap();
    let (name, mut found) = (c"system.posix_acl_access".as_ptr(), vec![0; list.len()]);
    // SAFETY: the strings end in zeros, and both buffers have the length that is given.
    unsafe {
        if libc::setxattr(file.as_ptr(), name, list.as_ptr().cast(), list.len(), 0) != 0 {
            return eprintln!("this filesystem has no access lists");
        }
        index.compact().unwrap();
        libc::getxattr(file.as_ptr(), name, found.as_mut_ptr().cast(), found.len());
    }
    assert_eq!(found, list);
}

#[test]
fn a_copy_of_a_private_index_is_private() {
    let dir = scratch();
    let path = |name: &str| dir.path().join(name);
    let mut index = Options::new().mode(0o600).open(path("live")).unwrap();
    index.insert("a", "secret").unwrap();
    index.freeze(path("frozen")).unwrap();
    let (frozen, sharded) = (
        Reader::open(path("frozen")).unwrap(),
        hidx::BuildOptions::new().shards(2),
    );
    sharded.freeze(&frozen, path("shards")).unwrap();
    Options::new()
        .thaw(&Reader::open(path("shards")).unwrap(), path("thawed"))
        .unwrap();
    hidx::repair(path("shards"), path("repaired")).unwrap();
    let entries = [dir.path(), &path("shards")].map(|it| std::fs::read_dir(it).unwrap());
    let files = entries
        .into_iter()
        .flatten()
        .map(|it| it.unwrap().metadata().unwrap());
    let modes = Vec::from_iter(
        files
            .filter(|it| it.is_file())
            .map(|it| std::os::unix::fs::MetadataExt::mode(&it) & 0o777),
    );
    assert!(
        modes.len() >= 7 && modes.iter().all(|&it| it == 0o600),
        "{modes:?}"
    );
}
