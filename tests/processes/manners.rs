//! How an index behaves among other files: permissions, links, paths, and what it may replace.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::{env, io, thread};

use crate::common::forge::{COPIES, seal_header};
use crate::common::samples::{Sample, records};
use crate::common::{Model, build, contents, entries, join, long, model, role, scratch, spawn};
use hidx::{BuildOptions, Builder, Error, Index, Options, Reader};

const NOBODY: u32 = 65534;

/// Permissions do not bind root. For child processes only, as it cannot be undone.
#[allow(unsafe_code)]
fn give_up_root() {
    // SAFETY: these calls take and return plain integers.
    assert!(unsafe { libc::geteuid() != 0 || libc::setuid(NOBODY) == 0 });
}

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn mode_and_owner(path: &Path) -> (u32, u32, u32) {
    let found = fs::metadata(path).unwrap();
    (found.mode() & 0o7777, found.uid(), found.gid())
}

/// `path` and all below it.
fn tree(path: &Path) -> Vec<PathBuf> {
    let below = if path.is_dir() { entries(path) } else { vec![] };
    let below = below.into_iter().flat_map(|path| tree(&path));
    [path.into()].into_iter().chain(below).collect()
}

/// Changes if anything below `dir` is written, replaced, added or removed.
fn fingerprint(dir: &Path) -> Vec<(PathBuf, [i64; 3], Vec<u8>)> {
    let describe = |path: PathBuf| {
        let found = fs::metadata(&path).unwrap();
        let bytes = found.is_file().then(|| fs::read(&path).unwrap());
        let stamp = [found.ino() as i64, found.ctime(), found.ctime_nsec()];
        (path, stamp, bytes.unwrap_or_default())
    };
    tree(dir).into_iter().skip(1).map(describe).collect()
}

fn pairs(value: &str) -> Model {
    model([("a", value), ("b", value)])
}

#[test]
fn reading_needs_no_write_permission_and_changes_nothing() {
    if let Some(dir) = role() {
        give_up_root();
        assert!(fs::write(dir.join("probe"), "").is_err());
        let own = scratch();
        for sample in Sample::all(own.path()) {
            let path = dir.join(sample.path.file_name().unwrap());
            let out = sample.path.with_extension("repaired");
            hidx::repair(&path, &out).unwrap();
            for path in [&path, &out] {
                assert_eq!(contents(path), *sample.current());
            }
            let mut reader = hidx::ReadOptions::new().preload(true).open(&path).unwrap();
            assert!(!reader.refresh().unwrap() && reader.probes().is_ok());
            match Index::open(&path).unwrap_err() {
                Error::Io { source, .. } => {
                    assert_eq!(source.kind(), io::ErrorKind::PermissionDenied);
                    assert_eq!(reader.stats().kind, hidx::Kind::Live);
                }
                other => assert!(matches!(other, Error::Frozen { .. }), "{other}"),
            }
        }
        return;
    }
    let dir = scratch();
    Sample::all(dir.path());
    for path in tree(dir.path()) {
        chmod(&path, if path.is_dir() { 0o555 } else { 0o444 });
    }
    let before = fingerprint(dir.path());
    join(spawn(dir.path()));
    assert!(fingerprint(dir.path()) == before);
    tree(dir.path()).iter().for_each(|path| chmod(path, 0o700));
}

#[test]
fn commits_go_on_in_a_read_only_directory() {
    let Some(_) = role() else {
        return join(spawn("child"));
    };
    give_up_root();
    let dir = scratch();
    let (path, many) = (dir.path().join("index"), records(1000, 10));
    Index::open(&path).unwrap();
    chmod(dir.path(), 0o555);
    let mut index = Index::open(&path).unwrap();
    assert!(matches!(index.loader(), Err(Error::Io { .. })));
    index.transaction(|index| index.extend(&many)).unwrap();
    assert!(matches!(index.maintenance_error(), Some(Error::Io { .. })));
    index.close().unwrap();
    chmod(dir.path(), 0o700);
    assert_eq!(contents(&path), many);
}

#[test]
fn replacements_keep_mode_owner_and_links() {
    type Write = fn(&Path, &Model);
    let rebuild: Write = |path, pairs| {
        let mut index = Index::open(path).unwrap();
        index.extend(pairs).unwrap();
        index.compact().unwrap();
    };
    let frozen: Write = |path, pairs| build(&BuildOptions::new(), path, pairs).unwrap();
    let sharded: Write = |path, pairs| build(&BuildOptions::new().shards(2), path, pairs).unwrap();
    for write in [rebuild, frozen, sharded] {
        let (dir, elsewhere) = (scratch(), scratch());
        let (real, link) = (elsewhere.path().join("real"), dir.path().join("link"));
        symlink(&real, dir.path().join("between")).unwrap();
        symlink("between", &link).unwrap();
        // The links lead nowhere yet.
        write(&link, &pairs("old"));
        let files = || tree(&real).into_iter().filter(|path| path.is_file());
        for file in files() {
            // Only root can; others show that the mode is kept.
            let _ = chown(&file, Some(NOBODY), Some(NOBODY - 1));
            chmod(&file, 0o606);
        }
        let before = mode_and_owner(&files().next().unwrap());
        let mut reader = Reader::open(&link).unwrap();
        write(&link, &pairs("new"));

        assert!(files().all(|file| mode_and_owner(&file) == before));
        assert!(entries(dir.path()).iter().all(|path| path.is_symlink()));
        assert_eq!(contents(&real), pairs("new"));
        assert_eq!(entries(elsewhere.path()), [real]);
        assert!(reader.refresh().unwrap());
        assert_eq!(reader.get("a").unwrap(), Some(&b"new"[..]));
    }
}

#[test]
#[allow(unsafe_code)]
fn new_files_follow_the_umask() {
    // The mask belongs to the whole process.
    let Some(_) = role() else {
        return join(spawn("child"));
    };
    for mask in [0o002, 0o027, 0o077] {
        // SAFETY: the call takes and returns a plain integer.
        unsafe { libc::umask(mask as libc::mode_t) };
        let dir = scratch();
        let [live, _, _, _, sharded, ..] = Sample::all(dir.path());
        hidx::repair(live.path, dir.path().join("repaired")).unwrap();
        let (source, out) = (Reader::open(sharded.path), dir.path().join("thawed"));
        Options::new().thaw(&source.unwrap(), out).unwrap();
        for path in &tree(dir.path())[1..] {
            let all = if path.is_dir() { 0o777 } else { 0o666 };
            assert_eq!(mode_and_owner(path).0, all & !mask, "{path:?}");
        }
    }
}

#[test]
fn a_bare_name_outlasts_a_change_of_directory() {
    let Some(_) = role() else {
        return join(spawn("child"));
    };
    let (first, second) = (scratch(), scratch());
    env::set_current_dir(&first).unwrap();
    let mut index = Index::open("live").unwrap();
    let mut reader = Reader::open("live").unwrap();
    let sharding = BuildOptions::new().shards(2);
    let builders = [Builder::create("frozen"), sharding.create("sharded")];
    build(&sharding, Path::new("lazy"), &pairs("1")).unwrap();
    let lazy = Reader::open("lazy").unwrap();

    env::set_current_dir(&second).unwrap();
    index.extend(pairs("1")).unwrap();
    index.compact().unwrap();
    for mut builder in builders.map(Result::unwrap) {
        pairs("1")
            .iter()
            .for_each(|(k, v)| builder.insert(k, v).unwrap());
        builder.finish().unwrap();
    }
    assert!(reader.refresh().unwrap());
    for reader in [reader, lazy] {
        assert_eq!(model(reader.iter().map(Result::unwrap)), pairs("1"));
    }
    assert!(entries(second.path()).is_empty());
    for name in ["live", "frozen", "sharded"] {
        assert_eq!(contents(&first.path().join(name)), pairs("1"));
    }
}

#[test]
fn processes_that_create_one_index_at_once_lose_nothing() {
    let rounds = if long() { 3000 } else { 100 };
    if let Some(dir) = role() {
        for round in 0..rounds {
            // All start each round together.
            println!("ready");
            io::stdin().read_exact(&mut [0]).unwrap();
            let options = Options::new().wait(round % 2 == 0);
            let mut index = loop {
                match options.open(dir.join(round.to_string())) {
                    Err(Error::Locked { .. }) if round % 2 == 1 => thread::yield_now(),
                    opened => break opened.unwrap(),
                }
            };
            index.insert(std::process::id().to_string(), "").unwrap();
            index.close().unwrap();
        }
        return;
    }
    let dir = scratch();
    for round in (0..rounds).step_by(3) {
        fs::write(dir.path().join(round.to_string()), "").unwrap();
    }
    let mut children = [(); 3].map(|()| spawn(dir.path()));
    for _ in 0..rounds {
        for child in &mut children {
            let mut lines = BufReader::with_capacity(1, child.stdout.as_mut().unwrap()).lines();
            assert!(lines.any(|line| line.unwrap().ends_with("ready")));
        }
        for child in &mut children {
            child.stdin.as_mut().unwrap().write_all(b"!").unwrap();
        }
    }
    let expected = model(children.iter().map(|child| (child.id().to_string(), "")));
    children.into_iter().for_each(join);
    assert_eq!(entries(dir.path()).len(), rounds);
    for path in entries(dir.path()) {
        assert_eq!(contents(&path), expected);
    }
}

/// Things that are no index that this version knows, each with what an error should say.
fn strangers(dir: &Path) -> Vec<(PathBuf, &'static str)> {
    let own = scratch();
    let [live, _, frozen, ..] = Sample::all(own.path()).map(|mut s| s.files.remove(0).1);
    let with = |bytes: &[u8], headers: &[usize], field: usize| {
        let mut bytes = bytes.to_vec();
        for &at in headers {
            bytes[at + field] = 2;
            seal_header(&mut bytes[at..]);
        }
        bytes
    };
    let files = [
        ("short\n".into(), "a text file"),
        ("key\tvalue\n".repeat(5000).into(), "a text file"),
        (vec![0; 20_000], "another format"),
        (with(&live, &COPIES, 8), "format version 2"),
        (with(&live, &COPIES[1..2], 8), "format version 2"),
        (with(&frozen, &[0], 8), "format version 2"),
        (with(&live, &COPIES, 12), "unknown feature"),
    ];
    let mut all = vec![(dir.join("directory"), "a directory")];
    fs::create_dir(&all[0].0).unwrap();
    fs::write(all[0].0.join("letter"), "Dear all").unwrap();
    for (n, (bytes, name)) in files.into_iter().enumerate() {
        all.push((dir.join(n.to_string()), name));
        fs::write(dir.join(n.to_string()), bytes).unwrap();
    }
    all
}

#[test]
fn other_files_are_named_and_left_untouched() {
    let dir = scratch();
    let mut strangers = strangers(dir.path());
    let pipe = dir.path().join("pipe");
    let made = std::process::Command::new("mkfifo").arg(&pipe).status();
    assert!(made.unwrap().success());
    strangers.push((pipe, "a pipe"));
    let before = fingerprint(dir.path());
    for (path, name) in strangers {
        let errors = [
            Index::open(&path).err(),
            Reader::open(&path).err(),
            hidx::verify(&path).err(),
            hidx::repair(&path, dir.path().join("out")).err(),
        ];
        for error in errors {
            let message = error.unwrap().to_string();
            assert!(message.contains(name), "{message}");
        }
    }
    assert!(fingerprint(dir.path()) == before);
}

#[test]
fn only_force_replaces_anything_but_a_frozen_index() {
    let dir = scratch();
    let mut others: Vec<_> = strangers(dir.path()).into_iter().map(|s| s.0).collect();
    let [live, _, frozen, _, sharded, ..] = Sample::all(dir.path());
    others.extend([live.path, sharded.path]);
    let mut index = Index::open(dir.path().join("source")).unwrap();
    index
        .transaction(|index| index.extend(pairs("new")))
        .unwrap();
    let source = Reader::open(index.path()).unwrap();

    let before = fingerprint(dir.path());
    for path in others.iter().map(PathBuf::as_path).chain([index.path()]) {
        assert!(matches!(index.freeze(path), Err(Error::Exists { .. })));
        assert!(matches!(Builder::create(path), Err(Error::Exists { .. })));
    }
    for path in others.iter().chain([&frozen.path]) {
        let thawed = Options::new().thaw(&source, path);
        assert!(matches!(thawed, Err(Error::Exists { .. })));
    }
    assert!(fingerprint(dir.path()) == before);

    index.freeze(&frozen.path).unwrap();
    assert_eq!(contents(&frozen.path), pairs("new"));
    for path in &others {
        match BuildOptions::new().force(true).freeze(&source, path) {
            Ok(_) => assert_eq!(contents(path), pairs("new")),
            Err(error) => assert!(path.is_dir() && matches!(error, Error::Exists { .. })),
        }
    }
}

#[test]
fn a_file_that_appears_during_a_build_is_spared() {
    let dir = scratch();
    let path = dir.path().join("out");
    let builder = Builder::create(&path).unwrap();
    fs::write(&path, "notes").unwrap();
    assert!(matches!(builder.finish(), Err(Error::Exists { .. })));
    assert_eq!(fs::read(&path).unwrap(), b"notes");
    assert_eq!(entries(dir.path()), [path]);
}

#[test]
fn a_frozen_index_is_replaced_atomically() {
    let dir = scratch();
    let (path, options) = (dir.path().join("frozen"), BuildOptions::new());
    let versions = [records(100, 10), records(200, 20)];
    build(&options, &path, &versions[0]).unwrap();
    let first = Reader::open(&path).unwrap();
    thread::scope(|scope| {
        let builder =
            scope.spawn(|| (0..100).try_for_each(|n| build(&options, &path, &versions[n % 2])));
        while !builder.is_finished() {
            let reader = Reader::open(&path).unwrap();
            assert!(versions.contains(&model(reader.iter().map(Result::unwrap))));
        }
        builder.join().unwrap().unwrap();
    });
    assert_eq!(model(first.iter().map(Result::unwrap)), versions[0]);
    assert_eq!(contents(&path), versions[1]);
}

/// The quick run takes the same steps with small values. The long one needs 9 GiB of disk.
#[test]
fn files_past_4_gib() {
    let dir = tempfile::tempdir().unwrap();
    let [live, frozen, repaired] = ["live", "frozen", "repaired"].map(|name| dir.path().join(name));
    let (count, len) = (4200u32, if long() { 1 << 20 } else { 16 });
    let value = |n: u32| n.to_le_bytes().repeat(len / 4);
    let check = |path: &Path| {
        let stats = hidx::verify(path).unwrap().stats;
        assert_eq!(stats.keys, u64::from(count) + 1);
        assert_eq!(stats.file_bytes > 1 << 32, long());
        let reader = Reader::open(path).unwrap();
        let keys = (0..count).map(u32::to_le_bytes);
        for (n, found) in (0..).zip(reader.get_many(keys)) {
            assert!(found.unwrap().unwrap() == value(n));
        }
        assert_eq!(reader.get("last").unwrap(), Some(&b"second"[..]));
    };
    let mut index = Options::new().capacity(10_000).open(&live).unwrap();
    index
        .extend((0..count).map(|n| (n.to_le_bytes(), value(n))))
        .unwrap();
    index.insert("last", "first").unwrap();
    index.close().unwrap();
    // A slot and a link with large offsets.
    let early = Reader::open(&live).unwrap();
    Index::open(&live)
        .unwrap()
        .insert("last", "second")
        .unwrap();
    assert_eq!(early.get("last").unwrap(), Some(&b"first"[..]));
    drop(early);
    check(&live);
    Index::open(&live).unwrap().freeze(&frozen).unwrap();
    fs::remove_file(live).unwrap();
    check(&frozen);
    // This writes a live file the way a rebuild does.
    assert_eq!(hidx::repair(&frozen, &repaired).unwrap().lost, []);
    check(&repaired);
}
