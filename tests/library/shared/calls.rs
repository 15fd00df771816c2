//! Each call by itself, and the rules for closing.

use std::panic::catch_unwind;

use hidx::{BuildOptions, Error, HeldValue, Index, Options, Reader, SharedIndex, verify};

use super::scratch;

#[test]
fn handles_and_values_cross_threads() {
    fn free<T: Clone + Send + Sync + std::fmt::Debug + 'static>() {}
    free::<(SharedIndex, HeldValue)>();
}

#[test]
fn the_calls_of_a_map() {
    let dir = scratch();
    let store = SharedIndex::open(dir.path().join("index")).unwrap();
    assert!(
        store.insert_if_absent("a", "1").unwrap() && !store.insert_if_absent("a", "2").unwrap()
    );
    assert_eq!(
        store
            .update("a", |old| old.map(|old| old.repeat(2)))
            .unwrap()
            .unwrap(),
        b"11"
    );
    assert_eq!(store.update("a", |_| None::<&str>).unwrap(), None);
    assert!(!store.remove("a").unwrap() && store.is_empty());

    store
        .extend((0..5000u16).map(|n| (n.to_le_bytes(), [n as u8])))
        .unwrap();
    let before = store.snapshot();
    assert_eq!(store.retain(|_, value| value[0] % 2 == 0).unwrap(), 2500);
    assert!(
        store
            .snapshot()
            .values()
            .all(|value| value.unwrap()[0] % 2 == 0)
    );
    assert!(catch_unwind(|| store.retain(|key, _| key != [0; 2] && panic!())).is_err());
    assert_eq!(store.len(), 2500);
    store.clear().unwrap();
    assert_eq!(
        (store.snapshot().keys().count(), before.keys().count()),
        (0, 5000)
    );
    assert_eq!(verify(store.path()).unwrap().stats.keys, 0);
}

#[test]
fn clearing_an_index_is_pending_like_any_change() {
    let dir = scratch();
    let mut index = Index::open(dir.path().join("index")).unwrap();
    index
        .transaction(|index| index.insert("committed", ""))
        .unwrap();
    // So many that the removals outgrow the buffer and the map while the scan goes on.
    index
        .extend((0..200_000u32).map(|n| (n.to_le_bytes(), "")))
        .unwrap();
    index.clear().unwrap();
    assert!(index.is_empty() && index.keys().next().is_none());
    index.rollback().unwrap();
    assert!(index.keys().map(Result::unwrap).eq([b"committed"]));
}

#[test]
fn values_and_snapshots_outlast_checkpoints_rebuilds_and_the_handle() {
    let dir = scratch();
    let store = Options::new()
        .sync(false)
        .open_shared(dir.path().join("index"))
        .unwrap();
    let mut held = Vec::new();
    for round in 0..20u8 {
        // The last size is read through the other map.
        let value = vec![round; [0, 100, 300_000][round as usize % 3]];
        store.insert("key", &value).unwrap();
        held.push((store.get("key").unwrap().unwrap(), store.snapshot(), value));
        let keys = (0..30_000u32).map(|n| (n + u32::from(round % 5) * 30_000).to_le_bytes());
        store.extend(keys.map(|key| (key, [round]))).unwrap();
    }
    store.compact().unwrap();
    drop(store);
    for (round, (value, snapshot, expected)) in held.into_iter().enumerate() {
        assert!(value.clone() == expected && snapshot.get("key").unwrap() == Some(&value));
        assert_eq!(
            snapshot.iter().map(Result::unwrap).count(),
            1 + round.min(5) * 30_000
        );
        let last = round.checked_sub(1).map(|before| [before as u8 / 5 * 5]);
        assert_eq!(snapshot.get([0; 4]).unwrap(), last.as_ref().map(|v| &v[..]));
    }
}

#[test]
fn a_snapshot_can_be_refreshed_and_frozen() {
    let dir = scratch();
    let store = SharedIndex::open(dir.path().join("index")).unwrap();
    let mut view = store.snapshot();
    for keys in [1, 2, 1000u16] {
        store
            .extend((0..keys).map(|n| (n.to_le_bytes(), "")))
            .unwrap();
        assert!(view.refresh().unwrap() && view.len() == u64::from(keys));
    }
    assert_eq!(
        BuildOptions::new()
            .freeze(&view, dir.path().join("frozen"))
            .unwrap()
            .keys,
        1000
    );
}

#[test]
fn the_handle_reads_within_its_own_write_and_refuses_to_write() {
    let dir = scratch();
    let store = SharedIndex::open(dir.path().join("index")).unwrap();
    let outcome = store.transaction(|all| {
        all.insert("a", "")?;
        assert!(store.contains_key("a")? && store.maintenance_error().is_none());
        for outcome in [
            store.insert("b", ""),
            store.compact(),
            store.begin().map(drop),
            store.clone().close(),
        ] {
            assert!(matches!(outcome, Err(Error::InvalidInput { .. })));
        }
        all.reserve(10_000)
    });
    outcome.unwrap();
    assert!(store.len() == 1 && store.stats().slots > 10_000);
}

#[test]
fn a_callback_that_panics_commits_nothing() {
    let dir = scratch();
    let options = Options::new().progress(|_| panic!("on purpose"));
    let store = options.open_shared(dir.path().join("index")).unwrap();
    assert!(
        store
            .extend((0..1000u16).map(|n| (n.to_le_bytes(), "")))
            .is_err()
    );
    store.insert("a", "").unwrap();
    assert_eq!(verify(store.path()).unwrap().stats.keys, 1);
}

#[test]
fn any_close_ends_the_handle_for_all_clones() {
    let dir = scratch();
    let path = dir.path().join("index");
    let mut index = Index::open(&path).unwrap();
    index.insert("pending", "1").unwrap();
    let store = index.into_shared().unwrap();
    assert!(
        Reader::open(&path)
            .unwrap()
            .contains_key("pending")
            .unwrap()
    );
    let (clone, value) = (store.clone(), store.get("pending").unwrap().unwrap());
    drop(store);
    Index::open(&path).unwrap().insert("other", "").unwrap();
    assert!(clone.remove("other").unwrap());
    drop(clone);

    let store = SharedIndex::open(&path).unwrap();
    store.clone().close().unwrap();
    Index::open(&path).unwrap().insert("pending", "2").unwrap();
    for outcome in [store.insert("late", ""), store.sync()] {
        assert!(matches!(outcome, Err(Error::Closed { .. })));
    }
    assert_eq!(store.get("pending").unwrap().unwrap(), value);
    store.close().unwrap();
}

#[test]
fn a_closure_that_is_dropped_unused_may_use_the_handle() {
    struct Tidy(SharedIndex);
    impl Drop for Tidy {
        fn drop(&mut self) {
            assert!(self.0.remove("a").is_err());
        }
    }
    let dir = scratch();
    let store = SharedIndex::open(dir.path().join("index")).unwrap();
    store.clone().close().unwrap();
    let tidy = Tidy(store.clone());
    let outcome = store.transaction(move |all| all.insert("a", format!("{:?}", { tidy }.0)));
    assert!(matches!(outcome, Err(Error::Closed { .. })));
}

#[test]
fn a_panic_in_close_releases_the_lock() {
    let dir = scratch();
    let path = dir.path().join("index");
    Index::open(&path).unwrap();
    // This leaves a rebuild due.
    let store = Options::new()
        .cancel_if(|| true)
        .open_shared(&path)
        .unwrap();
    store
        .extend((0..1000u16).map(|n| (n.to_le_bytes(), "")))
        .unwrap();
    drop(store);
    let options = Options::new().cancel_if(|| panic!("on purpose"));
    let store = options.open_shared(&path).unwrap();
    assert!(catch_unwind(|| store.clone().close()).is_err());
    assert_eq!(Index::open(&path).unwrap().len(), store.len());
}

#[test]
fn readers_leave_a_replaced_file_at_once() {
    let dir = scratch();
    let store = SharedIndex::open(dir.path().join("index")).unwrap();
    let slots = store.transaction(|all| all.reserve(10_000).map(|()| store.stats().slots));
    assert!(slots.unwrap() > 10_000);
}
