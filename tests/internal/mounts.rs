//! What a container does to files: overlays and bind mounts.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::filesystem::{Filesystem, run};
use super::jobs::{Pairs, collect};
use super::machine::list;
use crate::{BuildOptions, Builder, Error, Index, Options, Reader, verify};

struct Overlay {
    upper: PathBuf,
    merged: PathBuf,
    _filesystem: Filesystem,
}

/// Runs `test` on overlays over two filesystems, whose lower layers `image` has filled.
fn on_overlays(image: impl Fn(&Path), test: impl Fn(&Overlay)) {
    for mkfs in [&[][..], &["mkfs.ext4"]] {
        let filesystem = Filesystem::mount(400, mkfs);
        let dirs = ["lower", "upper", "work", "merged"].map(|name| filesystem.root.join(name));
        dirs.iter().for_each(|dir| fs::create_dir(dir).unwrap());
        image(&dirs[0]);
        let layers = "lowerdir=lower,upperdir=upper,workdir=work";
        let args = ["-t", "overlay", "-o", layers, "overlay", "merged"];
        run(Command::new("mount")
            .current_dir(&filesystem.root)
            .args(args));
        let [_, upper, _, merged] = dirs;
        test(&Overlay {
            upper,
            merged,
            _filesystem: filesystem,
        });
    }
}

fn pairs(keys: std::ops::Range<u32>, value: &str) -> Pairs {
    keys.map(|n| (n.to_le_bytes().into(), value.into()))
        .collect()
}

fn assert_sees(reader: &Reader, expected: &Pairs) {
    assert!(collect(reader.iter()).unwrap() == *expected);
    for key in (0..9000u32).map(u32::to_le_bytes) {
        assert_eq!(
            reader.get(key).unwrap(),
            expected.get(&key[..]).map(|v| &v[..])
        );
    }
}

fn make_live(dir: &Path) {
    let mut index = Options::new()
        .capacity(9000)
        .open(dir.join("index"))
        .unwrap();
    index.extend(pairs(0..4000, "old")).unwrap();
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_refresh_follows_a_live_index_out_of_the_lower_layer() {
    // A tail only, and a checkpoint too.
    for changes in [3, 4000] {
        on_overlays(make_live, |overlay| {
            let path = overlay.merged.join("index");
            let mut reader = Reader::open(&path).unwrap();
            let (mut clone, mut expected) = (reader.clone(), pairs(0..4000, "old"));
            let mut index = Index::open(&path).unwrap();
            assert!(!reader.refresh().unwrap());
            let new = pairs(3999..3999 + changes, "new");
            index.extend(&new).unwrap();
            index.remove([0; 4]).unwrap();
            index.close().unwrap();
            assert_sees(&reader, &expected);

            expected.extend(new);
            expected.remove(&[0; 4][..]);
            for reader in [&mut reader, &mut clone] {
                assert!(reader.refresh().unwrap() && !reader.refresh().unwrap());
                assert_sees(reader, &expected);
            }
        });
    }
}

#[test]
#[ignore = "mounts a filesystem"]
fn and_a_frozen_one_that_is_replaced_or_overwritten() {
    let build = |options: BuildOptions, path: PathBuf, value| {
        let mut builder = options.create(path).unwrap();
        (pairs(0..100, value).iter()).for_each(|(k, v)| builder.insert(k, v).unwrap());
        builder.finish().unwrap();
    };
    let image = |dir: &Path| {
        build(BuildOptions::new(), dir.join("replaced"), "old");
        build(BuildOptions::new(), dir.join("overwritten"), "old");
        build(BuildOptions::new().shards(2), dir.join("sharded"), "old");
    };
    on_overlays(image, |overlay| {
        let paths = ["replaced", "overwritten", "sharded"].map(|name| overlay.merged.join(name));
        let readers = paths.clone().map(|path| Reader::open(path).unwrap());
        // Asking whether it may be replaced must not copy it up.
        drop(Builder::create(&paths[0]).unwrap());
        assert_eq!(list(&overlay.upper), [""; 0]);
        build(BuildOptions::new(), paths[0].clone(), "new");
        fs::copy(&paths[0], &paths[1]).unwrap();
        build(BuildOptions::new().shards(2), paths[2].clone(), "new");
        for mut reader in readers {
            assert!(reader.refresh().unwrap() && !reader.refresh().unwrap());
            assert_sees(&reader, &pairs(0..100, "new"));
        }
    });
}

#[test]
#[ignore = "mounts a filesystem"]
fn writers_of_a_lower_file_exclude_each_other() {
    on_overlays(make_live, |overlay| {
        let path = overlay.merged.join("index");
        let mut index = Index::open(&path).unwrap();
        for _ in 0..2 {
            assert!(matches!(Index::open(&path), Err(Error::Locked { .. })));
            let forced = BuildOptions::new().force(true).create(&path);
            assert!(matches!(forced, Err(Error::Locked { .. })));
            index.compact().unwrap();
        }
    });
}

/// Overwrites 40 values of 1 MiB until a rebuild in steps has replaced the file. `amid` is
/// called when it has begun.
fn rebuild_a_large_file<T>(path: &Path, amid: impl FnOnce() -> T) -> T {
    let (mut index, mut keys) = (Index::open(path).unwrap(), (0..40u8).cycle());
    let mut commit = |index: &mut Index| {
        let key = [keys.next().unwrap()];
        index
            .transaction(|index| index.insert(key, vec![7; 1 << 20]))
            .unwrap();
        index.stats().garbage_bytes
    };
    while commit(&mut index) < 40 << 20 {}
    let outcome = amid();
    while commit(&mut index) >= 40 << 20 {}
    index.close().unwrap();
    crate::disk::wait_until_freed();
    outcome
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_replaced_file_stays_whole_for_a_reader_of_the_upper_layer() {
    on_overlays(
        |_| {},
        |overlay| {
            let open = || Reader::open(overlay.upper.join("index")).unwrap();
            let mut reader = rebuild_a_large_file(&overlay.merged.join("index"), open);
            for _ in 0..2 {
                assert_eq!(reader.iter().map(Result::unwrap).count(), 40);
                reader.refresh().unwrap();
            }
        },
    );
}

#[test]
#[ignore = "mounts a filesystem"]
fn and_where_it_is_mounted_read_only() {
    let filesystem = Filesystem::mount(400, &[]);
    let [path, mounted] = ["index", "mounted"].map(|name| filesystem.root.join(name));
    fs::write(&mounted, "").unwrap();
    rebuild_a_large_file(&path, || {
        run(Command::new("mount")
            .args(["--bind", "-o", "ro"])
            .args([&path, &mounted]));
    });
    assert_eq!(verify(&mounted).unwrap().stats.keys, 40);
    let refusal = Index::open(&mounted).unwrap_err();
    assert!(refusal.is_io(std::io::ErrorKind::ReadOnlyFilesystem));
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_reader_follows_through_a_read_only_directory() {
    let filesystem = Filesystem::mount(400, &[]);
    let [dir, mounted] = ["dir", "mounted"].map(|name| filesystem.root.join(name));
    [&dir, &mounted]
        .iter()
        .for_each(|dir| fs::create_dir(dir).unwrap());
    run(Command::new("mount")
        .args(["--bind", "-o", "ro"])
        .args([&dir, &mounted]));
    let open = || Reader::open(mounted.join("index")).unwrap();
    let mut reader = rebuild_a_large_file(&dir.join("index"), open);
    assert!(reader.refresh().unwrap() && reader.stats().garbage_bytes < 40 << 20);
    assert_eq!(reader.iter().map(Result::unwrap).count(), 40);
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_file_that_is_mounted_by_itself_takes_commits_but_no_rebuild() {
    let filesystem = Filesystem::mount(16, &[]);
    let [path, mounted] = ["index", "mounted"].map(|name| filesystem.root.join(name));
    Index::open(&path).unwrap();
    fs::write(&mounted, "").unwrap();
    run(Command::new("mount").arg("--bind").args([&path, &mounted]));
    let mut index = Index::open(&mounted).unwrap();
    index.extend(pairs(0..1000, "new")).unwrap();
    assert!(
        index
            .close()
            .unwrap_err()
            .to_string()
            .contains("mount its directory")
    );
    assert_sees(&Reader::open(&path).unwrap(), &pairs(0..1000, "new"));
    assert_eq!(list(&filesystem.root).len(), 2);
}

/// A writer at each of the `paths` raises a counter 400 times, and leaves a key with each. That
/// takes rebuilds in steps. Returns their failures.
fn count_together(paths: [&Path; 2]) -> [Option<Error>; 2] {
    let count = |path| {
        let store = super::eager(0).open_shared(path).unwrap();
        let numbers = store.clone().typed::<String, u32>();
        for _ in 0..400 {
            let raised = numbers.update("count", |old| Some(old.unwrap_or(0) + 1));
            numbers
                .insert(raised.unwrap().unwrap().to_string(), 0)
                .unwrap();
        }
        store.maintenance_error()
    };
    let keys = verify(paths[0]).map_or(0, |report| report.stats.keys);
    let failures = std::thread::scope(|scope| {
        (paths.map(|path| scope.spawn(move || count(path)))).map(|it| it.join().unwrap())
    });
    for path in paths {
        let reader = Reader::open(path).unwrap().typed::<String, u32>();
        assert_eq!(reader.get("count").unwrap(), Some(800));
        assert_eq!(verify(path).unwrap().stats.keys, keys + 801);
    }
    failures
}

#[test]
#[ignore = "mounts a filesystem"]
fn two_writers_take_turns_on_an_overlay() {
    on_overlays(make_live, |overlay| {
        for path in ["index", "new"].map(|name| overlay.merged.join(name)) {
            let reader = Reader::open(&path);
            assert!(matches!(count_together([&path; 2]), [None, None]));
            if let Ok(mut reader) = reader {
                assert!(reader.refresh().unwrap() && reader.len() == 4801);
            }
        }
    });
}

#[test]
#[ignore = "mounts a filesystem"]
fn and_on_a_volume_that_each_has_mounted() {
    let filesystem = Filesystem::mount(16, &["mkfs.ext4"]);
    let dirs = ["volume", "first", "second"].map(|name| filesystem.root.join(name));
    dirs.iter().for_each(|dir| fs::create_dir(dir).unwrap());
    let paths = [&dirs[1], &dirs[2]].map(|dir| {
        run(Command::new("mount").arg("--bind").args([&dirs[0], dir]));
        dir.join("index")
    });
    let failures = count_together([&paths[0], &paths[1]]);
    assert!(matches!(failures, [None, None]));
    assert!(verify(&paths[0]).unwrap().stats.slots > 512);
}

#[test]
#[ignore = "mounts a filesystem"]
fn and_where_both_have_mounted_the_file_by_itself() {
    let filesystem = Filesystem::mount(16, &[]);
    let [path, first, second] = ["index", "first", "second"].map(|it| filesystem.root.join(it));
    Index::open(&path).unwrap();
    for mounted in [&first, &second] {
        fs::write(mounted, "").unwrap();
        run(Command::new("mount").arg("--bind").args([&path, mounted]));
    }
    let failures = count_together([&first, &second]);
    let advises = |error: &Error| error.to_string().contains("mount its directory");
    assert!(failures.iter().flatten().any(advises), "{failures:?}");
}

#[test]
#[ignore = "mounts a filesystem"]
fn but_a_file_that_the_host_has_rebuilt_takes_no_more_writes() {
    let filesystem = Filesystem::mount(16, &[]);
    let [path, mounted] = ["index", "mounted"].map(|name| filesystem.root.join(name));
    let host = Options::new().open_shared(&path).unwrap();
    fs::write(&mounted, "").unwrap();
    run(Command::new("mount").arg("--bind").args([&path, &mounted]));
    let guest = Options::new().open_shared(&mounted).unwrap();
    guest.insert("before", "").unwrap();
    host.compact().unwrap();
    assert!(matches!(
        guest.insert("lost", ""),
        Err(Error::Removed { .. })
    ));
    assert!(host.contains_key("before").unwrap());
}
