//! A real writer process, killed at random moments.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use crate::common::ring::Ring;
use fastrand::Rng;
use hidx::{BuildOptions, Index, Reader, verify};

fn ring(kind: &str) -> Ring {
    match kind {
        "large" => Ring::Large,
        _ => Ring::Small,
    }
}

fn write_live(path: &Path, ring: Ring, rng: &mut Rng) -> hidx::Result<()> {
    let options = ring.options().sync(rng.bool());
    // A large file is closed and compacted less often, or no work would span commits.
    let rarely = if ring == Ring::Large { 20 } else { 1 };
    loop {
        let mut index = options.open(path)?;
        for _ in 1..rng.u64(2..10 * rarely) {
            if rng.u8(..10) == 0 {
                index.insert("rolled back", vec![1; 1_100_000])?;
                index.rollback()?;
            }
            let n = ring.change(&mut index)?;
            match rng.u64(..5 * rarely * rarely) {
                0 => index.compact()?,
                _ => index.commit()?,
            }
            println!("done {n}");
        }
        index.close()?;
    }
}

fn build(path: &Path, commits: u64, options: &BuildOptions) -> hidx::Result<()> {
    let mut builder = options.create(path)?;
    (Ring::Small.pairs(commits)).try_for_each(|(key, value)| builder.insert(key, value))?;
    builder.insert("commits", commits.to_le_bytes())?;
    builder.finish().map(drop)
}

fn build_options(kind: &str) -> Option<BuildOptions> {
    match kind {
        "frozen" => Some(BuildOptions::new()),
        "sharded" => Some(BuildOptions::new().shards(3).keep_for(Default::default())),
        _ => None,
    }
}

/// The victim's part. It ends when it is killed, or when its output has no reader.
fn write(kind: &str, path: &Path, seed: u64) -> hidx::Result<()> {
    println!("\nready");
    let Some(options) = build_options(kind) else {
        return write_live(path, ring(kind), &mut Rng::with_seed(seed));
    };
    for n in check(kind, path) + 1.. {
        build(path, n, &options)?;
        println!("done {n}");
    }
    Ok(())
}

/// Returns the number of commits in the index, having checked that it holds exactly those.
fn check(kind: &str, path: &Path) -> u64 {
    if !path.is_file() && !path.join("manifest").exists() {
        return 0;
    }
    verify(path).unwrap();
    ring(kind).check(&Reader::open(path).unwrap())
}

/// Whether a header says that commits have followed the start of a checkpoint.
fn is_amid_checkpoint(path: &Path) -> bool {
    let mut pages = [0; 3 * 4096];
    let read = fs::File::open(path).and_then(|mut file| file.read_exact(&mut pages));
    read.is_ok() && pages.chunks(4096).all(|header| header[12] == 1)
}

/// The names in `dir` and the directories in it.
fn names(dir: &Path) -> Vec<String> {
    let entries = dir.read_dir().into_iter().flatten().map(Result::unwrap);
    let with_children = |entry: std::fs::DirEntry| {
        let name = entry.file_name().into_string().unwrap();
        names(&entry.path()).into_iter().chain([name])
    };
    entries.flat_map(with_children).collect()
}

/// Runs the test named `kind` again as the victim, and returns its last acknowledged commit.
fn start_and_kill(kind: &str, path: &Path, rng: &mut Rng) -> Option<u64> {
    let mut victim = Command::new(env::current_exe().unwrap())
        .args([&format!("kills::{kind}"), "--exact", "--nocapture"])
        .env("HIDX_VICTIM_PATH", path)
        .env("HIDX_VICTIM_SEED", rng.u64(..).to_string())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let output = BufReader::new(victim.stdout.take().unwrap());
    let mut lines = output.lines().map(Result::unwrap);
    assert!(lines.any(|line| line == "ready"));
    // Waiting for some commits keeps the test going on a slow machine.
    let early: Vec<_> = lines
        .by_ref()
        .take(rng.usize(..if kind == "large" { 40 } else { 4 }))
        .collect();
    let longest = 100 << rng.u8(..8);
    thread::sleep(Duration::from_micros(rng.u64(..longest)));
    victim.kill().unwrap();
    assert_eq!(victim.wait().unwrap().code(), None, "it ended by itself");
    let last = early.into_iter().chain(lines).last()?;
    Some(last.strip_prefix("done ").unwrap().parse().unwrap())
}

fn kill_again_and_again(kind: &str, rounds: u32) {
    if let Some(path) = env::var_os("HIDX_VICTIM_PATH") {
        let seed = env::var("HIDX_VICTIM_SEED").unwrap().parse().unwrap();
        return write(kind, path.as_ref(), seed).unwrap();
    }
    let rounds = rounds * env::var_os("HIDX_LONG").map_or(1, |_| 20);
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
    let (dir, mut rng) = (dir.unwrap(), Rng::with_seed(1));
    let path = dir.path().join("index");
    let (mut commits, mut kills, mut mid_file) = (0, 0, 0);
    let mut mid_checkpoint = 0;
    while kills < rounds || mid_file < 3 || kind == "large" && mid_checkpoint < 3 {
        assert!(kills < 20 * rounds, "no kill came amid the work");
        let acknowledged = start_and_kill(kind, &path, &mut rng).unwrap_or(commits);
        commits = check(kind, &path);
        assert!((acknowledged..=acknowledged + 1).contains(&commits));
        kills += 1;
        let littered = names(dir.path()).iter().any(|name| name.ends_with("-tmp"));
        mid_file += u32::from(littered);
        mid_checkpoint += u32::from(is_amid_checkpoint(&path));
        // Half of the time, recovery is left to the next victim.
        if rng.bool() {
            match build_options(kind) {
                Some(options) => build(&path, commits.max(1), &options).unwrap(),
                None => drop(Index::open(&path).unwrap()),
            }
            let left = names(dir.path());
            // Two generations of three shards and a copy of the manifest, unless this is the first.
            let expected: &[usize] = if path.is_dir() { &[6, 10] } else { &[1] };
            assert!(expected.contains(&left.len()), "{left:?}");
            commits = check(kind, &path);
        }
    }
    println!(
        "{kind}: {kills} kills, {mid_file} with a temporary file left, {mid_checkpoint} amid a checkpoint, {commits} commits"
    );
}

#[test]
fn live() {
    kill_again_and_again("live", 100);
}

#[test]
fn large() {
    kill_again_and_again("large", 20);
}

#[test]
fn frozen() {
    kill_again_and_again("frozen", 20);
}

#[test]
fn sharded() {
    kill_again_and_again("sharded", 20);
}
