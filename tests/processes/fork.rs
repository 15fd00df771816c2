//! What crosses `fork`. One test runs all cases, so that no other thread is running.
#![allow(unsafe_code)]

use std::thread::sleep;
use std::time::Duration;

use hidx::{BuildOptions, Builder, Error, Index, Reader, SharedIndex};

#[test]
fn across_a_fork() {
    a_forked_child_cannot_write_or_unlock();
    a_child_builds_though_its_parent_was_publishing();
    a_child_keeps_a_file_that_its_parent_replaces();
    a_child_survives_its_parent_s_rollback();
    a_child_keeps_no_space_that_its_parent_gives_up();
    a_child_leaves_its_parent_s_transaction_alone();
    a_child_starts_threads_after_any_call();
    a_child_writes_to_a_shared_index_that_was_being_written();
    a_child_does_not_keep_the_turn_of_a_parent_that_is_killed();
}

fn assert_in_child(work: impl FnOnce() -> bool) {
    assert_beside(&mut (), |()| work(), |()| {});
}

/// Asserts that `work` returns true in a child, within a minute, while the parent does its own.
fn assert_beside<T>(both: &mut T, work: impl FnOnce(&mut T) -> bool, parent: impl FnOnce(&mut T)) {
    // SAFETY: the child only uses this thread's own values, the library, and the allocator,
    // which fork resets. It ends without the test harness's exit handlers.
    unsafe {
        let (child, mut status) = (libc::fork(), -1);
        if child == 0 {
            libc::alarm(60);
            libc::_exit(i32::from(!work(both)));
        }
        parent(both);
        libc::waitpid(child, &mut status, 0);
        assert_eq!(status, 0);
    }
}

fn a_child_keeps_a_file_that_its_parent_replaces() {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let (dir, value) = (dir.unwrap(), vec![7; 1 << 20]);
    let (mut index, done) = (
        Index::open(dir.path().join("l")).unwrap(),
        dir.path().join("done"),
    );
    for n in (0..40u8).cycle().take(83) {
        index
            .transaction(|index| index.insert([n], &value))
            .unwrap();
    }
    assert!(index.needs_maintenance());
    let child = |index: &mut Index| {
        while !done.exists() {
            sleep(Duration::from_millis(10));
        }
        index.iter().filter(Result::is_ok).count() == 40
    };
    assert_beside(&mut index, child, |index| {
        index.maintain().unwrap();
        std::fs::write(&done, "").unwrap();
    });
}

fn a_child_builds_though_its_parent_was_publishing() {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let dir = dir.unwrap();
    let build = |name| Builder::create(dir.path().join(name))?.finish();
    std::thread::scope(|scope| {
        let forks =
            scope.spawn(|| (0..300).for_each(|_| assert_in_child(|| build("child").is_ok())));
        while !forks.is_finished() {
            build("parent").unwrap();
        }
    });
}

fn a_forked_child_cannot_write_or_unlock() {
    let dir = tempfile::tempdir().unwrap();
    let (live, frozen) = (dir.path().join("l"), dir.path().join("f"));
    let (mut index, mut builder) = (
        Index::open(&live).unwrap(),
        Builder::create(&frozen).unwrap(),
    );
    // Large enough to be in the files already.
    let value = vec![7; 3 << 20];
    index.insert("pending", &value).unwrap();
    builder.insert("k", &value).unwrap();
    let before = std::fs::read(&live).unwrap();

    let mut handles = Some((index, builder));
    assert_in_child(|| {
        let (mut index, builder) = handles.take().unwrap();
        let writes = [
            index.insert("child", ""),
            index.commit(),
            index.compact(),
            index.maintain(),
            index.close(),
        ];
        writes.iter().all(Result::is_err) && builder.finish().is_err()
    });
    let (index, builder) = handles.unwrap();
    assert!(std::fs::read(&live).unwrap() == before);
    assert!(matches!(Index::open(&live), Err(Error::Locked { .. })));
    index.close().unwrap();
    builder.finish().unwrap();
    assert!(
        [live, frozen]
            .iter()
            .all(|path| hidx::verify(path).unwrap().stats.keys == 1)
    );
}

fn a_child_survives_its_parent_s_rollback() {
    let dir = tempfile::tempdir().unwrap();
    let (mut index, done) = (
        Index::open(dir.path().join("l")).unwrap(),
        dir.path().join("done"),
    );
    index
        .transaction(|all| all.insert("committed", ""))
        .unwrap();
    index.insert("pending", vec![7; 3 << 20]).unwrap();
    let child = |index: &mut Index| {
        while !done.exists() {
            sleep(Duration::from_millis(1));
        }
        let refused = index.get("pending").is_err() && index.iter().any(|pair| pair.is_err());
        refused && index.contains_key("committed").unwrap()
    };
    assert_beside(&mut index, child, |index| {
        index.rollback().unwrap();
        index.insert("another", vec![8; 3 << 20]).unwrap();
        std::fs::write(&done, "").unwrap();
    });
}

/// The bytes in the files that this process has open, and that have no name.
fn nameless_bytes() -> u64 {
    use std::os::unix::fs::MetadataExt;
    let files = (0..200).filter_map(|n| std::fs::metadata(format!("/dev/fd/{n}")).ok());
    let nameless = files.filter(|file| file.is_file() && file.nlink() == 0);
    nameless.map(|file| file.len()).sum()
}

fn a_child_keeps_no_space_that_its_parent_gives_up() {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let (dir, value, before) = (dir.unwrap(), vec![7; 1 << 20], nameless_bytes());
    let [live, temp, frozen, done] =
        ["l", ".l.hidx-tmp", "f", "done"].map(|it| dir.path().join(it));
    let stop = hidx::Options::new().cancel_if(|| true);
    drop(Index::open(&live));
    let mut index = stop.open(&live).unwrap();
    let is_begun = || temp.metadata().is_ok_and(|file| file.len() > 0);
    for n in (0..40u8).cycle().take(200).take_while(|_| !is_begun()) {
        index.transaction(|all| all.insert([n], &value)).unwrap();
    }
    assert!(is_begun());
    let mut builder = BuildOptions::new().memory(0).create(frozen).unwrap();
    (0..2_000_000u32).for_each(|n| builder.insert(n.to_le_bytes(), "").unwrap());
    assert!(nameless_bytes() > before);
    let child = |_: &mut _| {
        while !done.exists() {
            sleep(Duration::from_millis(1));
        }
        nameless_bytes() <= before
    };
    assert_beside(&mut Some((index, builder)), child, |writers| {
        *writers = None;
        std::fs::write(&done, "").unwrap();
    });
}

fn a_child_leaves_its_parent_s_transaction_alone() {
    let dir = tempfile::tempdir().unwrap();
    let options = hidx::Options::new().timeout(Duration::from_millis(20));
    let store = options.open_shared(dir.path().join("l")).unwrap();
    let mut all = Some(store.begin().unwrap());
    all.as_mut().unwrap().insert("k", vec![7; 3 << 20]).unwrap();
    assert_in_child(|| {
        let mut all = all.take().unwrap();
        let is_refused = all.insert("child", "").is_err() && all.commit().is_err();
        let waits = matches!(store.insert("child", ""), Err(Error::Timeout { .. }));
        is_refused && waits && store.is_empty()
    });
    all.unwrap().commit().unwrap();
    assert_eq!(hidx::verify(store.path()).unwrap().stats.keys, 1);
}

/// Forks right after each call, when a helper may be starting or ending. The child starts a
/// thread, uses the library, and drops what it has inherited. The parent's work must be whole.
fn a_child_starts_threads_after_any_call() {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let (dir, value) = (dir.unwrap(), vec![7; 1 << 20]);
    let [live, frozen, own] = ["l", "f", "own"].map(|name| dir.path().join(name));
    let fork = |inherited: &mut dyn FnMut()| {
        assert_in_child(|| {
            let started = std::thread::spawn(|| ()).join().is_ok();
            inherited();
            started && Builder::create(&own).and_then(Builder::finish).is_ok()
        })
    };
    for _ in 0..std::env::var_os("HIDX_LONG").map_or(2, |_| 200) {
        let mut builder = Some(BuildOptions::new().threads(2).create(&frozen).unwrap());
        for n in 0..40u8 {
            builder.as_mut().unwrap().insert([n], &value).unwrap();
            fork(&mut || drop(builder.take()));
        }
        builder.unwrap().finish().unwrap();
        fork(&mut || {});
        assert_eq!(hidx::verify(&frozen).unwrap().stats.keys, 40);

        let (mut index, mut rebuilding) = (Some(Index::open(&live).unwrap()), 0);
        for n in (0..20u8).cycle().take(50) {
            index.as_mut().unwrap().insert([n], &value).unwrap();
            fork(&mut || drop(index.take()));
            index.as_mut().unwrap().commit().unwrap();
            rebuilding += usize::from(dir.path().join(".l.hidx-tmp").exists());
            fork(&mut || drop((index.take(), Reader::open(&live))));
        }
        index.unwrap().close().unwrap();
        assert!(rebuilding > 0 && hidx::verify(&live).unwrap().stats.keys == 20);
    }
}

fn a_child_writes_to_a_shared_index_that_was_being_written() {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let dir = dir.unwrap();
    let store = SharedIndex::open(dir.path().join("l")).unwrap();
    let count = || {
        store.update("count", |old| {
            Some([old.unwrap_or_default(), b"."].concat())
        })
    };
    let child = || {
        let whole = store.snapshot().iter().all(|pair| pair.is_ok());
        let counted = count().is_ok_and(|new| store.get("count").unwrap().unwrap() == new.unwrap());
        whole && counted && store.clone().close().is_ok()
    };
    std::thread::scope(|scope| {
        let forks = scope.spawn(|| (0..100).for_each(|_| assert_in_child(child)));
        for n in (0..5000u32).cycle().take_while(|_| !forks.is_finished()) {
            store.insert(n.to_le_bytes(), [0; 500]).unwrap();
        }
    });
    assert_eq!(count().unwrap().unwrap().len(), 101);
    hidx::verify(store.path()).unwrap();
}

fn a_child_does_not_keep_the_turn_of_a_parent_that_is_killed() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("l");
    let store = SharedIndex::open(&path).unwrap();
    assert_in_child(|| {
        let mut all = store.begin().unwrap();
        all.insert("never", "").unwrap();
        // SAFETY: as in `assert_beside`. The grandchild lives until the directory is gone.
        unsafe {
            if libc::fork() == 0 {
                libc::alarm(60);
                while path.exists() {
                    sleep(Duration::from_millis(10));
                }
            }
            libc::_exit(0)
        }
    });
    let options = hidx::Options::new().wait(true);
    let index = options
        .timeout(Duration::from_secs(10))
        .open(&path)
        .unwrap();
    assert!(index.is_empty());
}
