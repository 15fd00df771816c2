//! Real processes that take turns at one index, while they are killed and stopped.
#![allow(unsafe_code)]

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, SystemTime};
use std::{env, fs, thread};

use fastrand::Rng;
use hidx::{Error, Index, Options, SharedIndex, verify};

fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap_or_else(|_| tempfile::tempdir().unwrap())
}

/// Runs `test` again as a worker, which ends with the test however that ends.
struct Worker(Child);

impl Worker {
    fn start(test: &str, path: &Path, number: u64) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args([&format!("turns::{test}"), "--exact", "--nocapture"]);
        command
            .env("HIDX_WORKER_PATH", path)
            .env("HIDX_WORKER", number.to_string());
        Self(command.stdout(Stdio::piped()).spawn().unwrap())
    }

    /// The path and the number, if this process is a worker.
    fn own() -> Option<(std::path::PathBuf, u64)> {
        let number = env::var("HIDX_WORKER").ok()?.parse().ok()?;
        Some((env::var_os("HIDX_WORKER_PATH")?.into(), number))
    }

    fn signal(&self, signal: i32) {
        // SAFETY: the call takes no pointer, and the child has not been waited for.
        unsafe { libc::kill(self.0.id() as i32, signal) };
    }

    fn wait_for(&mut self, word: &str) {
        let mut lines = BufReader::new(self.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().ends_with(word)));
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64
}

fn number(bytes: Option<&[u8]>) -> u64 {
    bytes.map_or(0, |it| u64::from_le_bytes(it.try_into().unwrap()))
}

/// Reads and raises a counter, and tells of each call that returns: what it saw, when it began
/// and ended, and whether it wrote. Each raise leaves a key, so the index keeps growing.
fn count(path: &Path, seed: u64) -> hidx::Result<()> {
    let mut rng = Rng::with_seed(seed);
    let store = Options::new().sync(rng.bool()).open_shared(path)?;
    loop {
        let (start, writes) = (now(), rng.bool());
        let seen = match writes {
            true => store.transaction(|all| {
                let next = number(all.get("count")?) + 1;
                all.insert("count", next.to_le_bytes())?;
                all.insert(next.to_le_bytes(), [next as u8; 700])?;
                Ok::<_, Error>(next)
            })?,
            false => number(store.get("count")?.as_deref()),
        };
        let line = format!("\ncall {seen} {start} {} {}\n", now(), u8::from(writes));
        std::io::stdout().write_all(line.as_bytes()).unwrap();
        match rng.u32(..20_000) {
            0 => store.compact()?,
            1..400 => {
                let all = store.snapshot();
                assert_eq!(all.len().saturating_sub(1), number(all.get("count")?));
            }
            _ => {}
        }
    }
}

#[test]
fn histories_are_linearizable() {
    if let Some((path, seed)) = Worker::own() {
        return count(&path, seed).unwrap();
    }
    let (dir, mut rng) = (scratch(), Rng::with_seed(1));
    let (path, temp) = (dir.path().join("index"), dir.path().join(".index.hidx-tmp"));
    let (mut workers, mut outputs) = (Vec::<Worker>::new(), Vec::new());
    let (rounds, mut amid_rebuilds) = (env::var_os("HIDX_LONG").map_or(100, |_| 2000), 0);
    let is_large = || path.metadata().is_ok_and(|file| file.len() > 40 << 20);
    while outputs.len() < rounds || amid_rebuilds < 3 || !is_large() {
        assert!(outputs.len() < 100 * rounds, "no kill came amid a rebuild");
        let mut worker = Worker::start("histories_are_linearizable", &path, rng.u64(..));
        let (mut pipe, mut text) = (worker.0.stdout.take().unwrap(), String::new());
        outputs.push(thread::spawn(move || {
            pipe.read_to_string(&mut text).map(|_| text)
        }));
        workers.push(worker);
        if workers.len() == 4 {
            let stopped = &workers[rng.usize(..4)];
            stopped.signal(libc::SIGSTOP);
            thread::sleep(Duration::from_micros(rng.u64(..5000)));
            stopped.signal(libc::SIGCONT);
            thread::sleep(Duration::from_micros(rng.u64(..30_000)));
            let mut victim = workers.swap_remove(rng.usize(..4));
            assert!(
                victim.0.try_wait().unwrap().is_none(),
                "a worker has failed"
            );
            amid_rebuilds += usize::from(temp.exists());
        }
    }
    drop(workers);
    let (kills, mut calls) = (outputs.len() as u64, Vec::new());
    for output in outputs {
        let text = output.join().unwrap().unwrap();
        let lines = text
            .split_inclusive('\n')
            .filter_map(|it| it.strip_prefix("call ")?.strip_suffix('\n'));
        calls.extend(lines.map(|line| {
            let mut numbers = line.split(' ').map(|it| it.parse::<u64>().unwrap());
            [(); 4].map(|()| numbers.next().unwrap())
        }));
    }
    // The counter gives the order: each raise, and then the reads that saw it.
    calls.sort_by_key(|&[seen, start, _, wrote]| (seen, 1 - wrote, start));
    let (mut latest_start, mut raised) = (0, Vec::new());
    for &[seen, start, end, wrote] in &calls {
        assert!(
            end >= latest_start,
            "a call saw {seen} before an earlier one began"
        );
        latest_start = latest_start.max(start);
        if wrote == 1 {
            assert!(
                raised.last() != Some(&seen),
                "two calls raised it to {seen}"
            );
            raised.push(seen);
        }
    }
    let index = Index::open(&path).unwrap();
    let count = number(index.get("count").unwrap());
    assert!(count >= calls[calls.len() - 1][0] && count <= raised.len() as u64 + kills);
    assert!((1..=count).all(|n| index.get(n.to_le_bytes()).unwrap() == Some(&[n as u8; 700])));
    index.close().unwrap();
    assert!(verify(&path).unwrap().warnings.is_empty() && !temp.exists());
    println!(
        "{} calls, {kills} kills, {amid_rebuilds} amid a rebuild",
        calls.len()
    );
}

/// How many wait for the file with a ticket.
#[cfg(target_os = "linux")]
fn wait_for_tickets(path: &Path, count: usize) {
    use std::os::unix::fs::MetadataExt;
    let inode = format!(":{} ", path.metadata().unwrap().ino());
    let is_ticket = |line: &&str| line.contains("OFDLCK") && line.contains(&inode);
    let tickets = || {
        fs::read_to_string("/proc/locks")
            .unwrap()
            .lines()
            .filter(is_ticket)
            .count()
    };
    assert!(
        (0..30_000)
            .any(|_| tickets() == count || (thread::sleep(Duration::from_millis(1)), false).1)
    );
}

#[cfg(target_os = "linux")]
#[test]
fn turns_go_in_order_and_pass_the_killed_and_the_stopped() {
    let sign = |store: &SharedIndex, number: u8| {
        store.update("order", |old| {
            Some([old.unwrap_or_default(), &[number]].concat())
        })
    };
    if let Some((path, number)) = Worker::own() {
        sign(&SharedIndex::open(path).unwrap(), number as u8).unwrap();
        return println!("signed");
    }
    let dir = scratch();
    let path = dir.path().join("index");
    let store = SharedIndex::open(&path).unwrap();
    // On a machine that is too busy, one that waits counts as stopped.
    let is_in_order = |_| {
        let mut all = store.begin().unwrap();
        all.remove("order").unwrap();
        let mut workers = Vec::from_iter((0..6).map(|n| {
            let worker = Worker::start(
                "turns_go_in_order_and_pass_the_killed_and_the_stopped",
                &path,
                n,
            );
            wait_for_tickets(&path, n as usize + 1);
            worker
        }));
        drop(workers.remove(3));
        workers[1].signal(libc::SIGSTOP);
        thread::sleep(Duration::from_millis(20));
        all.commit().unwrap();
        // It comes last, although it runs and the others sleep.
        sign(&store, 6).unwrap();
        workers[1].signal(libc::SIGCONT);
        workers.iter_mut().for_each(|it| it.wait_for("signed"));
        let order = store.get("order").unwrap().unwrap();
        println!("{:?}", &*order);
        order == [0, 2, 4, 5, 6, 1]
    };
    assert!((0..5).any(is_in_order));
}

#[test]
fn a_wait_ends_at_its_limit_and_a_kill_ends_the_turn() {
    if let Some((path, _)) = Worker::own() {
        let store = SharedIndex::open(path).unwrap();
        store.insert("before", "").unwrap();
        let mut all = store.begin().unwrap();
        all.insert("never", vec![0; 3 << 20]).unwrap();
        println!("holding");
        return thread::sleep(Duration::from_secs(60));
    }
    let dir = scratch();
    let path = dir.path().join("index");
    let mut worker = Worker::start(
        "a_wait_ends_at_its_limit_and_a_kill_ends_the_turn",
        &path,
        0,
    );
    worker.wait_for("holding");
    let options = Options::new().timeout(Duration::from_millis(30));
    let store = options.open_shared(&path).unwrap();
    assert!(matches!(
        store.insert("late", ""),
        Err(Error::Timeout { .. })
    ));
    assert!(matches!(Index::open(&path), Err(Error::Locked { .. })));
    assert!(store.len() == 1 && store.maintenance_error().is_none());
    drop(worker);
    store.insert("after", "").unwrap();
    store.close().unwrap();
    assert!(verify(&path).unwrap().stats.keys == 2 && path.metadata().unwrap().len() < 1 << 20);
}

#[test]
fn several_create_the_file_at_once() {
    for _ in 0..50 {
        let (dir, together) = (scratch(), std::sync::Barrier::new(4));
        let create = |n: u8| {
            together.wait();
            let store = SharedIndex::open(dir.path().join("index")).unwrap();
            store.extend((0..=255).map(|m| ([n, m], ""))).unwrap();
            assert!(store.maintenance_error().is_none());
        };
        thread::scope(|scope| (0..4).for_each(|n| _ = scope.spawn(move || create(n))));
        assert_eq!(verify(dir.path().join("index")).unwrap().stats.keys, 1024);
    }
}

#[test]
fn a_handle_goes_over_to_the_file_that_takes_its_place() {
    let dir = scratch();
    let [path, other] = ["index", "other"].map(|name| dir.path().join(name));
    let store = SharedIndex::open(&path).unwrap();
    // The tool removes a file that it has made for a load that fails.
    hidx::parts::take_back(&path).unwrap();
    store.insert("old", "").unwrap();
    Options::new()
        .truncate(true)
        .open(&path)
        .unwrap()
        .insert("new", "")
        .unwrap();
    assert!(!store.contains_key("old").unwrap() && store.contains_key("new").unwrap());

    Index::open(&other).unwrap().insert("restored", "").unwrap();
    let mut all = store.begin().unwrap();
    all.insert("lost", "").unwrap();
    fs::rename(&other, &path).unwrap();
    assert!(matches!(all.commit(), Err(Error::Replaced { .. })));
    while !store.contains_key("restored").unwrap() {
        thread::sleep(Duration::from_millis(10));
    }
    store.insert("since", "").unwrap();
    assert_eq!(verify(&path).unwrap().stats.keys, 2);

    hidx::Builder::create(&other).unwrap().finish().unwrap();
    fs::rename(&other, &path).unwrap();
    assert!(matches!(store.insert("a", ""), Err(Error::Frozen { .. })));
    fs::remove_file(&path).unwrap();
    assert!(matches!(store.insert("a", ""), Err(Error::Removed { .. })));
}

#[test]
fn writers_go_on_while_another_compacts() {
    let dir = scratch();
    let path = dir.path().join("index");
    let store = SharedIndex::open(&path).unwrap();
    store
        .extend((0..100_000u32).map(|n| (n.to_le_bytes(), [0; 100])))
        .unwrap();
    // Each step ends only once the other handle has been waiting for a while.
    let slow = Options::new().progress(|_| thread::sleep(Duration::from_millis(30)));
    let (compactor, mut amid) = (slow.open_shared(&path).unwrap(), 0);
    thread::scope(|scope| {
        let compacting = scope.spawn(|| compactor.compact().unwrap());
        while !compacting.is_finished() {
            let mut all = store.begin().unwrap();
            amid += usize::from(dir.path().join(".index.hidx-tmp").exists());
            all.insert("amid", amid.to_le_bytes())
                .and_then(|()| all.commit())
                .unwrap();
        }
    });
    assert!(amid > 1 && compactor.get("amid").unwrap().unwrap() == amid.to_le_bytes());
    assert_eq!(verify(&path).unwrap().stats.keys, 100_001);
}

#[test]
fn a_handle_that_has_been_idle_does_not_start_a_lost_file_anew() {
    let dir = scratch();
    let path = dir.path().join("index");
    for keys in [1, 5000u32] {
        let [idle, busy] = [(); 2].map(|()| SharedIndex::open(&path).unwrap());
        busy.extend((0..keys).map(|n| (n.to_le_bytes(), "")))
            .unwrap();
        fs::remove_file(&path).unwrap();
        assert!(matches!(idle.insert("a", ""), Err(Error::Removed { .. })));
        assert!(!path.exists());
    }
}
