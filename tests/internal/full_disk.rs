//! Real filesystems that run out of space.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::process::Command;

use super::eager;
use super::filesystem::{Filesystem, run};
use super::jobs::{Pairs, collect};
use super::machine::list;
use crate::{BuildOptions, Error, Index, Reader, Result, SharedIndex, UpdateOptions, verify};

/// False if the disk was full. Any other error fails the test.
fn fits<T>(result: Result<T>) -> bool {
    match result {
        Ok(_) => true,
        Err(Error::Io { source, .. }) if source.kind() == ErrorKind::StorageFull => false,
        Err(Error::Poisoned { .. }) => false,
        Err(Error::Maintenance { cause, .. }) => fits::<()>(Err(*cause)),
        Err(error) => panic!("{error}"),
    }
}

fn pairs(count: u32) -> Pairs {
    let pair = |n: u32| (n.to_le_bytes().into(), format!("value {n:20}").into());
    (0..count).map(pair).collect()
}

/// Commits batch after batch until one does not fit, and returns how many keys are safe.
fn commit_until_full(index: &mut Index, batch: u32) -> u32 {
    loop {
        let keys = index.len() as u32;
        let pairs = (keys..keys + batch).map(|n| (n.to_le_bytes(), format!("value {n:20}")));
        if !fits(index.extend(pairs).and_then(|()| index.commit())) {
            return keys;
        }
    }
}

fn assert_holds(path: &Path, counts: [u32; 2]) {
    let keys = verify(path).unwrap().stats.keys as u32;
    assert!(counts.contains(&keys), "{keys} keys, not one of {counts:?}");
    assert!(collect(Reader::open(path).unwrap().iter()).unwrap() == pairs(keys));
}

fn run_out_of_space(filesystem: &Filesystem) {
    let (root, path) = (&filesystem.root, &filesystem.root.join("index"));
    // The small table wants a rebuild before the space runs out, and the large one checkpoints.
    for (capacity, spare) in [(0, 0), (0, 30), (0, 200), (100_000, 0), (100_000, 200)] {
        let options = eager(spare).capacity(capacity);
        options.open(path).unwrap().extend(pairs(300)).unwrap();
        // Where the copy shares blocks, even overwriting one takes new space.
        fs::copy(path, root.join("copy")).unwrap();
        fs::write(root.join("spare"), vec![1; spare as usize * 1024]).unwrap();
        let ballast = filesystem.fill("ballast");
        fs::remove_file(root.join("spare")).unwrap();
        run(Command::new("sync").arg("-f").arg(root));

        let mut index = options.open(path).unwrap();
        let (batch, before) = (if capacity == 0 { 20 } else { 2500 }, list(root));
        let keys = commit_until_full(&mut index, batch);
        println!(
            "{spare} KiB took {keys} keys; {:?}",
            index.maintenance_error()
        );
        fits(index.rollback());
        assert!(!fits(index.reserve(1_000_000)));
        if fits(index.freeze(root.join("frozen"))) {
            verify(root.join("frozen")).unwrap();
            fs::remove_file(root.join("frozen")).unwrap();
        }
        fits(index.close());
        assert_eq!(list(root).len(), before.len(), "{:?}", list(root));
        assert_holds(path, [keys, keys + batch]);
        fits(options.open(path).and_then(Index::close));

        // Removing a file may free its blocks only later.
        ballast.set_len(0).unwrap();
        drop(ballast);
        fs::remove_file(root.join("ballast")).unwrap();
        run(Command::new("sync").arg("-f").arg(root));
        let (mut index, more) = (options.open(path).unwrap(), keys + 2 * batch);
        index.extend(pairs(more)).unwrap();
        index.close().unwrap();
        assert_holds(path, [more; 2]);
        fs::remove_file(path).unwrap();
    }
    run_out_of_space_in_turns(filesystem);
    compact_without_room(filesystem);
}

/// The earlier generations are all the room that there is.
fn compact_without_room(filesystem: &Filesystem) {
    let (root, path) = (&filesystem.root, &filesystem.root.join("shards"));
    for _ in 0..4 {
        let mut builder = BuildOptions::new().shards(4).create(path).unwrap();
        (pairs(20_000).iter()).for_each(|(key, value)| builder.insert(key, value).unwrap());
        builder.finish().unwrap();
    }
    let mut updater = UpdateOptions::new().open(path).unwrap();
    (19_000..20_000u32).for_each(|n| updater.remove(n.to_le_bytes()).unwrap());
    updater.finish().unwrap();
    let _ballast = filesystem.fill("more ballast");
    run(Command::new("sync").arg("-f").arg(root));

    assert!(!fits(crate::compact(path)));
    let nothing = UpdateOptions::new().keep(0).keep_for(Default::default());
    let report = nothing.open(path).unwrap().compact().unwrap();
    assert_eq!(report.removed_generations, [1, 2, 3, 4, 5]);
    assert_holds(path, [19_000; 2]);
}

/// Two writers fill the disk, and go on once there is room.
fn run_out_of_space_in_turns(filesystem: &Filesystem) {
    let (root, path) = (&filesystem.root, &filesystem.root.join("index"));
    let open = || [0, 1].map(|seed| eager(seed).open_shared(path).unwrap());
    let add = |store: &SharedIndex, keys: u32| {
        store.extend((keys..keys + 20).map(|n| (n.to_le_bytes(), format!("value {n:20}"))))
    };
    let stores = open();
    fs::write(root.join("spare"), vec![1; 200 << 10]).unwrap();
    let ballast = filesystem.fill("ballast");
    fs::remove_file(root.join("spare")).unwrap();
    run(Command::new("sync").arg("-f").arg(root));
    let is_refused = |&keys: &u32| !fits(add(&stores[keys as usize / 20 % 2], keys));
    let keys = (0..).step_by(20).find(is_refused).unwrap();
    assert_holds(path, [keys, keys + 20]);
    ballast.set_len(0).unwrap();
    run(Command::new("sync").arg("-f").arg(root));
    // The one that was not refused has come to no harm.
    add(&stores[(keys as usize / 20 + 1) % 2], keys).unwrap();
    add(&open()[0], keys + 20).unwrap();
    assert_holds(path, [keys + 40; 2]);
}

#[test]
#[ignore = "mounts a filesystem"]
fn tmpfs() {
    run_out_of_space(&Filesystem::mount(8, &[]));
}

#[test]
#[ignore = "mounts a filesystem"]
fn ext4() {
    for block in ["1024", "4096"] {
        run_out_of_space(&Filesystem::mount(16, &["mkfs.ext4", "-m0", "-b", block]));
    }
}

#[test]
#[ignore = "mounts a filesystem"]
fn xfs() {
    run_out_of_space(&Filesystem::mount(300, &["mkfs.xfs"]));
}

#[test]
#[ignore = "mounts a filesystem"]
fn btrfs() {
    run_out_of_space(&Filesystem::mount(128, &["mkfs.btrfs"]));
}

/// Overwrites 40 MiB of values five times in small commits, none of which may fail.
fn overwrite(path: &Path) {
    let mut index = Index::open(path).unwrap();
    for commit in 0..5000u32 {
        let pairs = (0..10).map(|n| ((commit % 1000 * 10 + n).to_le_bytes(), [1; 4096]));
        index.transaction(|index| index.extend(pairs)).unwrap();
    }
    assert_eq!(verify(path).unwrap().stats.keys, 10_000);
}

/// A rebuild just fits, and the commit after it needs the space of the old file.
#[test]
#[ignore = "mounts a filesystem"]
fn tmpfs_with_space_on_its_way_back() {
    for mebibytes in [140, 144, 148] {
        overwrite(&Filesystem::mount(mebibytes, &[]).root.join("index"));
    }
}

#[test]
#[ignore = "mounts a filesystem"]
fn btrfs_with_a_rebuild_in_the_way_of_a_checkpoint() {
    for spare in [20, 28, 36] {
        let filesystem = Filesystem::mount(256, &["mkfs.btrfs"]);
        let (root, path) = (&filesystem.root, &filesystem.root.join("index"));
        let mut index = Index::open(path).unwrap();
        index.extend(pairs(900_000)).unwrap();
        index.commit().unwrap();
        fs::write(root.join("spare"), vec![1; spare << 20]).unwrap();
        let _ballast = filesystem.fill("ballast");
        fs::remove_file(root.join("spare")).unwrap();
        run(Command::new("sync").arg("-f").arg(root));
        let keys = commit_until_full(&mut index, 2000);
        // It ends only when the old file has taken most of the space itself.
        let grown = (keys as usize - 900_000) * 36;
        assert!(grown > (spare << 20) / 3, "{keys} keys in {spare} MiB");
        drop(index);
        assert_holds(path, [keys, keys + 2000]);
    }
}
