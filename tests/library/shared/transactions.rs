//! Transactions as values, reads through the handle within them, and waits that end.

use std::sync::Barrier;
use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use hidx::{Error, Index, Options, Reader, Result, SharedIndex, Transaction, verify};

use super::scratch;

fn keys(reader: &Reader) -> Vec<u8> {
    let mut keys = Vec::from_iter(reader.keys().map(|key| key.unwrap()[0]));
    keys.sort();
    keys
}

#[test]
fn it_commits_when_told_to_and_rolls_back_when_dropped() -> Result<()> {
    fn add(mut all: Transaction<'_>, key: u8, commit: bool) -> Result<()> {
        all.insert("undone", "")?;
        all.rollback()?;
        all.insert([key], vec![key; 3 << 20])?;
        assert!(all.contains_key([key])? && !Reader::open(all.path())?.contains_key([key])?);
        if commit { all.commit() } else { Ok(()) }
    }
    let dir = scratch();
    let mut index = Index::open(dir.path().join("index"))?;
    index.insert([0], "pending")?;
    add(index.begin()?, 1, false)?;
    add(index.begin()?, 2, true)?;
    assert_eq!(keys(&Reader::open(index.path())?), [0, 2]);
    let store = index.into_shared()?;
    add(store.begin()?, 3, false)?;
    add(store.begin()?, 4, true)?;
    let typed = store.clone().typed::<u8, String>();
    typed.begin()?.insert(5, "dropped")?;
    let mut all = typed.begin()?;
    all.insert(6, "six")?;
    assert_eq!(all.get(6)?, Some("six"));
    all.commit()?;
    assert_eq!(keys(&Reader::open(store.path())?), [0, 2, 4, 6]);
    Ok(())
}

#[test]
fn eight_threads_count_through_the_handle() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let store = SharedIndex::open(dir.path().join("index"))?.typed::<String, u64>();
    store.insert("n", 0)?;
    let count = |way| {
        store.transaction(|all| match way % 3 {
            0 => all.insert("n", store.get("n")?.unwrap() + 1),
            1 => all.insert("n", store.snapshot().get("n")?.unwrap() + 1),
            _ => all.extend(
                ["n"]
                    .iter()
                    .map(|n| (n, store.get(n).unwrap().unwrap() + 1)),
            ),
        })
    };
    thread::scope(|scope| {
        for way in 0..8 {
            scope.spawn(move || (0..200).for_each(|_| count(way).unwrap()));
        }
    });
    assert_eq!(store.get("n")?, Some(1600));
    Ok(())
}

#[test]
fn its_thread_sees_it_through_the_handle_and_no_other_does() -> Result<()> {
    let dir = scratch();
    let store = SharedIndex::open(dir.path().join("index"))?;
    store.extend([([0], "old"), ([1], "old")])?;
    let large = vec![7; 3 << 20];
    let mut all = store.begin()?;
    all.remove([0])?;
    all.insert([2], &large)?;
    all.insert([3], "buffered")?;
    assert_eq!((store.len(), store.stats()), (3, all.stats()));
    assert!(!store.contains_key([0])?);
    let sees = || store.get([3]).unwrap().is_some_and(|it| it == "buffered");
    all.update([1], |_| sees().then_some("new"))?;
    all.extend_with([([1], "newer")], |_| sees())?;
    assert_eq!(all.retain(|_, _| sees())?, 0);
    assert_eq!(store.get([1])?.unwrap(), "newer");
    let (value, mut snapshot) = (store.get([2])?.unwrap(), store.snapshot());
    let elsewhere = || (keys(&store.snapshot()), store.len(), sees());
    let seen = thread::scope(|scope| scope.spawn(elsewhere).join().unwrap());
    assert_eq!(seen, (vec![0, 1], 2, false));

    // What it gave out outlasts the rollback, and what then takes that place in the file.
    drop(all);
    store.insert([4], "later")?;
    assert!(value == large && snapshot.get([2])? == Some(&large));
    assert_eq!(keys(&snapshot), [1, 2, 3]);
    snapshot.verify()?;
    assert!(snapshot.refresh()?);
    assert_eq!(keys(&snapshot), [0, 1, 4]);
    Ok(())
}

#[test]
fn threads_that_wait_for_each_other_are_told() {
    let dir = scratch();
    let options = Options::new().timeout(Duration::from_millis(50));
    let [a, b] = ["a", "b"].map(|name| options.open_shared(dir.path().join(name)).unwrap());
    let both = Barrier::new(2);
    let cross = |ours: &SharedIndex, theirs: &SharedIndex| {
        let mut all = ours.begin().unwrap();
        both.wait();
        let late = [
            theirs.insert("x", ""),
            theirs.sync(),
            theirs.clone().close(),
        ];
        for error in late.map(Result::unwrap_err) {
            assert!(matches!(&error, Error::Timeout { path, .. } if path == theirs.path()));
            assert!(
                error
                    .to_string()
                    .contains("50ms for another thread's transaction")
            );
        }
        both.wait();
        all.insert([1], "").and(all.commit()).unwrap();
    };
    thread::scope(|scope| {
        scope.spawn(|| cross(&a, &b));
        cross(&b, &a);
    });
    for store in [a, b] {
        store.insert([2], "").unwrap();
        assert_eq!(keys(&store.snapshot()), [1, 2]);
    }
}

/// Each transaction waits for the one before it to return, though they could share a commit.
#[test]
fn a_write_does_not_wait_for_the_transaction_behind_it() {
    let dir = scratch();
    let store = SharedIndex::open(dir.path().join("index")).unwrap();
    let key = |n: u32, part: u32| (n * 1000 + part).to_le_bytes();
    let (mut returned, rounds) = (None::<std::sync::mpsc::Receiver<()>>, 150);
    thread::scope(|scope| {
        for n in 0..rounds {
            let ((done, next), (begun, has_begun)) = (channel(), channel());
            let (store, before) = (&store, returned.replace(next));
            scope.spawn(move || {
                let mut all = store.begin().unwrap();
                begun.send(()).unwrap();
                all.extend((0..500).map(|part| (key(n, part), [n as u8])))
                    .unwrap();
                before.inspect(|it| it.recv_timeout(Duration::from_secs(60)).unwrap());
                all.insert(key(n, 500), vec![1; [10, 1_100_000][n as usize % 7 / 6]])
                    .unwrap();
                // Time for the next to queue. The test holds without it, but shows less.
                thread::sleep(Duration::from_millis(1));
                if n % 5 != 0 {
                    all.commit().unwrap();
                } else {
                    drop(all);
                }
                let _ = done.send(());
            });
            has_begun.recv().unwrap();
        }
    });
    let (reader, kept) = (Reader::open(store.path()).unwrap(), |n| n % 5 != 0);
    assert!((0..rounds).all(|n| reader.contains_key(key(n, 499)).unwrap() == kept(n)));
    assert_eq!(verify(store.path()).unwrap().stats.keys, 120 * 501);
    assert!(store.stats().slots > store.len(), "no rebuild took place");
}

#[test]
fn a_wait_for_the_lock_ends_and_says_who_has_it() {
    let dir = scratch();
    let path = dir.path().join("index");
    let _first = Index::open(&path).unwrap();
    let waiting = Options::new().wait(true);
    let told = |options: &Options| options.open(&path).unwrap_err().to_string();
    assert!(told(&waiting).contains("this same thread"));
    let brief = waiting.timeout(Duration::from_millis(20));
    let message = thread::scope(|scope| scope.spawn(|| told(&brief)).join().unwrap());
    assert!(message.contains("20ms for another thread"), "{message}");

    let path = dir.path().join("other");
    let stranger = std::fs::File::create(&path).unwrap();
    stranger.lock().unwrap();
    let message = brief.open(&path).unwrap_err().to_string();
    assert!(message.contains("another process"), "{message}");
}

#[test]
fn a_handle_that_was_passed_on_is_waited_for() {
    let dir = scratch();
    let path = dir.path().join("index");
    let mut first = Index::open(&path).unwrap();
    thread::spawn(move || {
        thread::sleep(Duration::from_millis(20));
        first.insert("a", "").unwrap();
    });
    assert_eq!(Options::new().wait(true).open(&path).unwrap().len(), 1);
}
