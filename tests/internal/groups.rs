//! Writes of a shared handle that are made to arrive together, and reads amid their I/O.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use super::disk::Disk;
use super::eager;
use super::jobs::collect;
use crate::disk::seam::{Call, HOOK, Verdict};
use crate::handles::shared::group::HURRIES;
use crate::{Error, Reader, Result, SharedIndex, Transaction, verify};

type Outcomes = Vec<thread::Result<Result<()>>>;

/// Runs `write` in eight transactions of one group, each on a thread with this `hook`.
fn together(
    store: &SharedIndex,
    hook: impl Fn(Call<'_>) -> io::Result<Verdict> + Clone + Send + Sync + 'static,
    write: impl Fn(u8, &mut Transaction<'_>) -> Result<()> + Sync,
) -> Outcomes {
    let turns = AtomicUsize::new(0);
    let run = |n| {
        HOOK.set(Some(Box::new(hook.clone())));
        HURRIES.set(false);
        store.transaction(|index| {
            let left = 7 - turns.fetch_add(1, SeqCst);
            while store.0.groups.turns.waiting() < left {
                thread::yield_now();
            }
            write(n, index)
        })
    };
    thread::scope(|scope| {
        let threads = Vec::from_iter((0..8).map(|n| scope.spawn(move || run(n))));
        threads.into_iter().map(|thread| thread.join()).collect()
    })
}

fn keys(reader: &Reader) -> Vec<u8> {
    collect(reader.iter())
        .unwrap()
        .into_keys()
        .flatten()
        .collect()
}

#[test]
fn a_group_shares_one_sync_and_not_its_failures() {
    let (mount, syncs) = (Disk::default().mount(), Arc::new(AtomicUsize::new(0)));
    let (store, counted) = (
        SharedIndex::open(mount.root.join("index")).unwrap(),
        syncs.clone(),
    );
    let hook = move |call: Call<'_>| {
        counted.fetch_add(matches!(call, Call::Sync(..)).into(), SeqCst);
        match call {
            Call::Write(_, _, bytes) if bytes.len() > 50_000 => Err(ErrorKind::StorageFull.into()),
            _ => Ok(Verdict::Proceed),
        }
    };
    let outcomes = together(&store, hook, |n, index| {
        // Another writer's change is no repeat.
        index.extend_with([("", [n])], |_| panic!("asked"))?;
        index.insert([n], "")?;
        match n {
            1 => Err(Error::Cancelled),
            2 => panic!("on purpose"),
            3 => index.insert("too much for the disk", [0; 60_000]),
            4 => index.rollback(),
            5 => index.insert(vec![0; crate::MAX_KEY_LEN + 1], ""),
            _ => Ok(()),
        }
    });
    let succeeded = outcomes.iter().map(|outcome| matches!(outcome, Ok(Ok(()))));
    assert!(succeeded.eq([true, false, false, false, true, false, true, true]));
    assert!(outcomes[2].is_err() && syncs.load(SeqCst) == 1);
    assert_eq!(keys(&store.snapshot()), [0, 6, 7]);
    assert!([0, 6, 7].contains(&store.get("").unwrap().unwrap()[0]));
    assert_eq!(verify(store.path()).unwrap().stats.keys, 4);
}

#[test]
fn a_failed_sync_is_reported_to_all_and_seen_by_none() {
    let mount = Disk::default().mount();
    let store = SharedIndex::open(mount.root.join("index")).unwrap();
    let hook = |call: Call<'_>| match call {
        Call::Sync(..) => Err(io::Error::from_raw_os_error(libc::EIO)),
        _ => Ok(Verdict::Proceed),
    };
    for outcome in together(&store, hook, |n, index| index.insert([n], "")) {
        let eio = |source: &io::Error| source.raw_os_error() == Some(libc::EIO);
        assert!(matches!(outcome, Ok(Err(Error::Io { source, .. })) if eio(&source)));
    }
    assert!(store.is_empty() && keys(&store.snapshot()).is_empty());
    assert!(matches!(store.remove("a"), Err(Error::Poisoned { .. })));
    assert!(store.sync().is_err() && store.is_empty());
}

#[test]
fn a_group_that_does_not_fit_leaves_nothing_for_the_next() {
    let mount = Disk::default().mount();
    let store = SharedIndex::open(mount.root.join("index")).unwrap();
    let hook = |call: Call<'_>| match call {
        Call::Write(..) => Err(ErrorKind::StorageFull.into()),
        _ => Ok(Verdict::Proceed),
    };
    let outcomes = together(&store, hook, |n, index| index.insert([n], ""));
    assert!(
        outcomes
            .into_iter()
            .all(|it| it.unwrap().unwrap_err().is_full())
    );
    store.insert([9], "").unwrap();
    assert_eq!(keys(&Reader::open(store.path()).unwrap()), [9]);
}

/// The hook stands for a disk that takes as long as it likes, as another thread reads meanwhile.
#[test]
fn reads_go_on_amid_every_call_and_see_only_what_is_durable() {
    let mount = Disk::default().mount();
    let store = eager(0).open_shared(mount.root.join("index")).unwrap();
    let (durable, reading) = (Arc::new(AtomicUsize::new(0)), store.clone());
    let known = durable.clone();
    let mut synced = 0;
    HOOK.set(Some(Box::new(move |call| {
        if matches!(call, Call::Sync(..) | Call::SyncDir(..) | Call::Rename(..)) {
            let (returned, count) = (
                known.load(SeqCst),
                thread::scope(|it| it.spawn(|| reading.len() as usize).join().unwrap()),
            );
            assert!((returned..=returned.max(synced)).contains(&count));
            if let Call::Sync(_, "commit") | Call::Rename(..) = call {
                synced = returned + 1;
            }
            let read = || {
                assert!(!reading.contains_key(count.to_le_bytes()).unwrap());
                assert!((0..count).all(|n| reading.contains_key(n.to_le_bytes()).unwrap()));
            };
            thread::scope(|scope| scope.spawn(read).join().unwrap());
        }
        Ok(Verdict::Proceed)
    })));
    for n in 0..600usize {
        store.insert(n.to_le_bytes(), "value").unwrap();
        durable.store(n + 1, SeqCst);
    }
    HOOK.take();
    assert!(store.stats().slots > 512);
}

#[test]
fn sync_makes_unsynced_commits_durable() {
    let (mount, syncs) = (Disk::default().mount(), Arc::new(AtomicUsize::new(0)));
    let store = crate::Options::new()
        .sync(false)
        .open_shared(mount.root.join("index"))
        .unwrap();
    let counted = syncs.clone();
    HOOK.set(Some(Box::new(move |call| {
        counted.fetch_add(matches!(call, Call::Sync(..)).into(), SeqCst);
        Ok(Verdict::Proceed)
    })));
    store.insert("a", "").unwrap();
    assert_eq!(syncs.load(SeqCst), 0);
    for _ in 0..2 {
        store.sync().unwrap();
        assert_eq!(syncs.load(SeqCst), 1);
    }
}

/// The first write is hurried while the second transaction is open, and `hook` has its calls.
fn hurried(store: &SharedIndex, hook: fn(Call<'_>) -> io::Result<Verdict>) -> [Result<()>; 2] {
    let (begun, has_begun) = std::sync::mpsc::channel();
    let first = move || {
        HOOK.set(Some(Box::new(hook)));
        store.transaction(|all| {
            begun.send(()).unwrap();
            while store.0.groups.turns.waiting() == 0 {
                thread::yield_now();
            }
            all.insert([1], "")
        })
    };
    thread::scope(|scope| {
        let first = scope.spawn(first);
        has_begun.recv().unwrap();
        let mut all = store.begin().unwrap();
        let outcome = all.insert([2], "");
        let first = first.join().unwrap();
        assert!(outcome.is_ok() || first.is_err());
        let seen = scope.spawn(|| keys(&store.snapshot())).join().unwrap();
        assert_eq!(seen, [1][..first.is_ok().into()]);
        [first, outcome.and(all.insert([3], "")).and(all.commit())]
    })
}

#[test]
fn a_hurried_commit_has_nothing_of_the_open_transaction() {
    let mount = Disk::default().mount();
    let store = SharedIndex::open(mount.root.join("index")).unwrap();
    assert!(
        hurried(&store, |_| Ok(Verdict::Proceed))
            .iter()
            .all(Result::is_ok)
    );
    assert_eq!(verify(store.path()).unwrap().stats.keys, 3);
}

#[test]
fn a_hurried_commit_that_fails_leaves_nothing_behind() {
    let mount = Disk::default().mount();
    let store = SharedIndex::open(mount.root.join("index")).unwrap();
    let [first, second] = hurried(&store, |call| match call {
        Call::Write(..) => Err(ErrorKind::StorageFull.into()),
        _ => Ok(Verdict::Proceed),
    });
    assert!(first.unwrap_err().is_full());
    store.insert([9], "").unwrap();
    // On a busy machine the failure may come before the second has its turn.
    let expected: &[u8] = if second.is_ok() { &[2, 3, 9] } else { &[9] };
    assert_eq!(keys(&Reader::open(store.path()).unwrap()), expected);
}

#[test]
fn closing_syncs_a_commit_that_was_hurried() {
    let mount = Disk::default().mount();
    let options = crate::Options::new().sync(false);
    let store = options.open_shared(mount.root.join("index")).unwrap();
    thread::scope(|scope| {
        let mut first = store.begin().unwrap();
        first.insert("a", "").unwrap();
        let (returned, has_returned) = std::sync::mpsc::channel();
        let other = store.clone();
        scope.spawn(move || other.begin().map(|_turn| has_returned.recv()));
        while store.0.groups.turns.waiting() == 0 {
            thread::yield_now();
        }
        first.commit().unwrap();
        returned.send(()).unwrap();
    });
    let syncs = Arc::new(AtomicUsize::new(0));
    let counted = syncs.clone();
    HOOK.set(Some(Box::new(move |call| {
        counted.fetch_add(matches!(call, Call::Sync(..)).into(), SeqCst);
        Ok(Verdict::Proceed)
    })));
    store.close().unwrap();
    assert!(syncs.load(SeqCst) > 0);
}

#[test]
fn turns_go_in_the_order_of_arrival() {
    let mount = Disk::default().mount();
    let store = &SharedIndex::open(mount.root.join("index")).unwrap();
    let append = |n| {
        store.update("order", |old| {
            Some([old.unwrap_or_default(), &[n]].concat())
        })
    };
    thread::scope(|scope| {
        let first = store.begin().unwrap();
        for n in 0..6 {
            scope.spawn(move || append(n).unwrap());
            while store.0.groups.turns.waiting() <= n.into() {
                thread::yield_now();
            }
        }
        // Past the moment in which this thread might go ahead of them.
        thread::sleep(std::time::Duration::from_millis(5));
        drop(first);
        assert_eq!(append(6).unwrap().unwrap(), [0, 1, 2, 3, 4, 5, 6]);
    });
}
