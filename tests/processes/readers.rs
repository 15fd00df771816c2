//! Readers beside a writer see exactly one committed state, and there is one writer at a time.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Child;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use crate::common::ring::Ring;
use crate::common::{Model, build, contents, join, long, model, role, scratch, spawn};
use hidx::{BuildOptions, Error, Index, Options, Reader};

const ACCOUNTS: usize = 200;
const TOTAL: i64 = 1000 * ACCOUNTS as i64;

/// Transfers that follow from their number, so that a reader can work out any state.
#[derive(Clone)]
struct Bank {
    round: i64,
    state: Model,
}

fn number(value: &[u8]) -> i64 {
    i64::from_le_bytes(value.try_into().unwrap())
}

impl Bank {
    fn new() -> Self {
        let accounts = (0..ACCOUNTS).map(|n| (format!("account {n}"), 1000i64.to_le_bytes()));
        let mut state = model(accounts);
        state.insert("round".into(), vec![0; 8]);
        Self { round: 0, state }
    }

    /// Makes the next transfer, and returns the changes. Receipts come and go, so that slots
    /// are taken and the table is rebuilt.
    fn transfer(&mut self) -> Vec<(String, Option<[u8; 8]>)> {
        self.round += 1;
        let mut random = fastrand::Rng::with_seed(self.round as u64);
        let (amount, from) = (random.i64(1..500), random.usize(..ACCOUNTS));
        let to = (from + random.usize(1..ACCOUNTS)) % ACCOUNTS;
        let moved = |account, amount| {
            let key = format!("account {account}");
            let balance = number(&self.state[key.as_bytes()]) + amount;
            (key, Some(i64::to_le_bytes(balance)))
        };
        let changes = vec![
            moved(from, -amount),
            moved(to, amount),
            ("round".into(), Some(self.round.to_le_bytes())),
            (format!("receipt {}", self.round), Some([0; 8])),
            (format!("receipt {}", self.round - 50), None),
        ];
        for (key, value) in &changes {
            match value {
                Some(value) => self.state.insert(key.clone().into(), value.into()),
                None => self.state.remove(key.as_bytes()),
            };
        }
        changes
    }

    fn assert_seen_by(&self, reader: &Reader) {
        let found = model(reader.iter().map(Result::unwrap));
        let accounts = found.iter().filter(|(key, _)| key.starts_with(b"account"));
        assert_eq!(accounts.map(|(_, v)| number(v)).sum::<i64>(), TOTAL);
        assert!(found == self.state && reader.len() == found.len() as u64);
        for ((key, value), batched) in found.iter().zip(reader.get_many(found.keys())) {
            assert_eq!(reader.get(key).unwrap(), Some(&value[..]));
            assert_eq!(batched.unwrap(), Some(&value[..]));
        }
        for round in (self.round + 1..self.round + 60).chain(self.round - 70..=self.round - 50) {
            assert!(!reader.contains_key(format!("receipt {round}")).unwrap());
        }
    }
}

/// One round: perhaps a rollback, a commit, and perhaps a checkpoint or a rebuild.
fn write_round(mut index: Index, bank: &mut Bank) -> Index {
    if bank.round % 3 == 0 {
        index.insert("account 0", i64::MAX.to_le_bytes()).unwrap();
        // The larger size reaches the file, which the rollback then cuts.
        let len = if bank.round % 60 == 0 { 1 << 20 } else { 10 };
        index.insert("never committed", vec![1; len]).unwrap();
        index.rollback().unwrap();
    }
    for (key, value) in bank.transfer() {
        match value {
            Some(value) => index.insert(key, value).unwrap(),
            None => drop(index.remove(key).unwrap()),
        }
    }
    index.commit().unwrap();
    if bank.round % 500 == 250 {
        index.compact().unwrap();
    } else if bank.round % 7 == 0 {
        // Closing checkpoints.
        let path = index.path().to_owned();
        index.close().unwrap();
        index = Options::new().sync(bank.round % 2 == 0).open(path).unwrap();
        assert_eq!(index.stats().tail_records, 0);
    }
    index
}

fn open_bank(path: &Path) -> (Index, Bank) {
    let (mut index, bank) = (Index::open(path).unwrap(), Bank::new());
    index.extend(&bank.state).unwrap();
    index.commit().unwrap();
    (index, bank)
}

/// Follows the writer through many states, by refreshing and by opening anew.
fn audit(path: &Path) {
    let (mut reader, mut bank) = (Reader::open(path).unwrap(), Bank::new());
    let (wanted, mut seen, mut earlier) = (if long() { 20_000 } else { 100 }, 0, None);
    while seen < wanted || bank.round < 1000 {
        if seen % 4 == 0 {
            reader = Reader::open(path).unwrap();
        } else if !reader.refresh().unwrap() {
            thread::yield_now();
            continue;
        }
        let round = number(reader.get("round").unwrap().unwrap());
        assert!(round >= bank.round, "time went backwards");
        while bank.round < round {
            bank.transfer();
        }
        bank.assert_seen_by(&reader);
        if seen % 5 == 0 {
            hidx::verify(path).unwrap();
            let stale = earlier.replace((bank.clone(), reader.clone()));
            stale.inspect(|(bank, reader)| bank.assert_seen_by(reader));
        }
        seen += 1;
    }
}

#[test]
fn threads_and_processes_see_one_committed_state() {
    if let Some(path) = role() {
        return audit(&path);
    }
    let dir = scratch();
    let path = dir.path().join("bank");
    let (mut index, mut bank) = open_bank(&path);
    let mut children = [spawn(&path), spawn(&path)];
    let threads = [path.clone(), path.clone()].map(|path| thread::spawn(move || audit(&path)));
    let running = |child: &mut Child| child.try_wait().unwrap().is_none();
    while threads.iter().any(|t| !t.is_finished()) || children.iter_mut().any(running) {
        index = write_round(index, &mut bank);
    }
    threads.into_iter().for_each(|t| t.join().unwrap());
    children.into_iter().for_each(join);
    assert_eq!(contents(&path), bank.state);
}

#[test]
fn readers_see_one_state_while_maintenance_spans_commits() {
    let dir = scratch();
    let (path, ring) = (dir.path().join("ring"), Ring::Large);
    let mut index = ring.options().open(&path).unwrap();
    let follow = || {
        let mut reader = Reader::open(&path).unwrap();
        for n in 0..if long() { 2000 } else { 15 } {
            let before = ring.check(&reader);
            reader.refresh().unwrap();
            assert!(ring.check(&reader) >= before);
            if n % 3 == 0 {
                hidx::verify(&path).unwrap();
            }
        }
    };
    thread::scope(|scope| {
        let (readers, mut busy) = ([scope.spawn(follow), scope.spawn(follow)], 0);
        while busy < 30 || readers.iter().any(|reader| !reader.is_finished()) {
            let n = ring.change(&mut index).unwrap();
            index.commit().unwrap();
            busy += usize::from(index.needs_maintenance());
            assert!(n < 200 || busy > 0);
        }
    });
}

/// With nothing left to chance: every reader is asked again after all that follows it.
#[test]
fn a_reader_keeps_its_state_through_checkpoints_and_rebuilds() {
    let dir = scratch();
    let path = dir.path().join("bank");
    let (mut index, mut bank) = open_bank(&path);
    let (mut follower, mut kept) = (Reader::open(&path).unwrap(), Vec::new());
    for _ in 0..300 {
        index = write_round(index, &mut bank);
        assert!(follower.refresh().unwrap() && !follower.refresh().unwrap());
        bank.assert_seen_by(&follower);
        if bank.round % 3 == 0 {
            kept.push((bank.clone(), follower.clone()));
        }
    }
    for (bank, reader) in &kept {
        bank.assert_seen_by(reader);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_replaced_file_stays_whole_for_a_reader_or_a_link() {
    let dir = scratch();
    let [path, link] = ["index", "link"].map(|name| dir.path().join(name));
    let mut index = Index::open(&path).unwrap();
    let mut replace = |before: &mut dyn FnMut()| {
        for n in (0..40u8).cycle() {
            index
                .transaction(|index| index.insert([n], vec![7; 1 << 20]))
                .unwrap();
            if index.needs_maintenance() {
                break;
            }
        }
        before();
        index.maintain().unwrap();
    };
    // A descriptor that only names the file, so that nothing tells the writer of it.
    let watch = || {
        let mut options = fs::File::options();
        std::os::unix::fs::OpenOptionsExt::custom_flags(options.read(true), libc::O_PATH);
        options.open(&path).unwrap()
    };

    let mut held = None;
    replace(&mut || held = Some((Reader::open(&path).unwrap(), watch())));
    let (reader, old) = held.unwrap();
    let size = || old.metadata().unwrap().len();
    assert_eq!(reader.iter().map(Result::unwrap).count(), 40);
    drop(reader);

    replace(&mut || fs::hard_link(&path, &link).unwrap());
    assert_eq!(hidx::verify(&link).unwrap().stats.keys, 40);
    assert!(size() > 80 << 20);
}

#[test]
fn pending_changes_stay_unseen_even_in_the_file() {
    let dir = scratch();
    let path = dir.path().join("bank");
    let (mut index, bank) = open_bank(&path);
    index.insert("account 0", vec![0; 3 << 20]).unwrap();
    assert!(fs::metadata(&path).unwrap().len() > 3 << 20);
    let mut reader = Reader::open(&path).unwrap();
    bank.assert_seen_by(&reader);
    index.rollback().unwrap();
    assert!(!reader.refresh().unwrap());
    bank.assert_seen_by(&reader);
}

#[track_caller]
fn assert_locked(path: &Path) {
    let error = Index::open(path).unwrap_err();
    assert!(matches!(error, Error::Locked { .. }), "{error}");
    assert!(error.to_string().contains("locked by another writer"));
}

#[test]
fn a_second_writer_is_refused_by_any_path_and_across_a_rebuild() {
    if let Some(path) = role() {
        return assert_locked(&path);
    }
    let dir = scratch();
    let at = |name| dir.path().join(name);
    let mut index = Index::open(at("index")).unwrap();
    symlink("index", at("link")).unwrap();
    symlink(".", at("here")).unwrap();
    fs::create_dir(at("sub")).unwrap();
    for _ in 0..2 {
        fs::hard_link(at("index"), at("hard")).unwrap();
        for name in ["index", "link", "here/link", "sub/../index", "hard"] {
            assert_locked(&at(name));
        }
        join(spawn(at("link")));
        let forced = build(&BuildOptions::new().force(true), &at("link"), &Model::new());
        assert!(matches!(forced, Err(Error::Locked { .. })));
        // Some kinds of lock end when any descriptor of the file is closed.
        drop(Reader::open(at("index")).unwrap());
        assert_locked(&at("index"));
        fs::remove_file(at("hard")).unwrap();
        index.compact().unwrap();
    }
    drop(index);
    Index::open(at("link")).unwrap();
}

#[test]
fn no_writer_slips_in_during_rebuilds() {
    let dir = scratch();
    let path = dir.path().join("index");
    let mut index = Index::open(&path).unwrap();
    thread::scope(|scope| {
        let intruder = scope.spawn(|| (0..5000).for_each(|_| assert_locked(&path)));
        while !intruder.is_finished() {
            index.compact().unwrap();
        }
    });
}

#[test]
fn a_waiting_writer_gets_the_rebuilt_file() {
    let dir = scratch();
    let (path, closing) = (dir.path().join("index"), AtomicBool::new(false));
    let mut index = Index::open(&path).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut second = Options::new().wait(true).open(&path).unwrap();
            assert!(closing.load(SeqCst) && second.contains_key("first").unwrap());
            second.insert("second", "2").unwrap();
        });
        for _ in 0..3 {
            // Time to start waiting. The test holds without it, but shows less.
            thread::sleep(Duration::from_millis(20));
            index.compact().unwrap();
        }
        index.insert("first", "1").unwrap();
        closing.store(true, SeqCst);
        index.close().unwrap();
    });
    assert_eq!(contents(&path), model([("first", "1"), ("second", "2")]));
}

#[test]
fn a_killed_writer_hands_over_the_lock() {
    if let Some(path) = role() {
        let mut index = Index::open(path).unwrap();
        index.transaction(|index| index.insert("kept", "")).unwrap();
        index.insert("pending", "").unwrap();
        println!("ready");
        return drop(std::io::stdin().read(&mut [0]));
    }
    let dir = scratch();
    let path = dir.path().join("index");
    let mut child = spawn(&path);
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("ready")));
    assert_locked(&path);
    thread::scope(|scope| {
        scope.spawn(|| Options::new().wait(true).open(&path).unwrap());
        child.kill().unwrap();
    });
    child.wait().unwrap();
    assert_eq!(contents(&path), model([("kept", "")]));
}
