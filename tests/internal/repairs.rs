//! Writers of a sharded index are killed at any call, and then any one file is lost or damaged.

use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::rc::Rc;

use fastrand::Rng;

use super::jobs::{Pairs, collect, key, value};
use super::machine::list;
use super::{effort, skip_syncs};
use crate::disk::seam::{Call, HOOK, Verdict};
use crate::shards::manifest::Manifest;
use crate::{BuildOptions, Reader, Result, UpdateOptions};

fn contents(path: &Path) -> Pairs {
    collect(Reader::open(path).unwrap().iter()).unwrap()
}

fn copy(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    fs::create_dir(to).unwrap();
    (list(from).iter()).for_each(|it| _ = fs::copy(from.join(it), to.join(it)).unwrap());
}

fn write(path: &Path, rng: &mut Rng) -> Result<()> {
    let options = UpdateOptions::new().threads(1);
    match rng.u8(..10) {
        _ if !path.exists() => build(path, rng),
        0 => build(path, rng),
        1 => options.open(path)?.compact().map(drop),
        2 | 3 => {
            let earlier = rng.choice(crate::history(path)?).unwrap().number;
            options.open(path)?.restore(earlier).map(drop)
        }
        _ => {
            let mut updater = options.open(path)?;
            let count = [2, 10, 30, 120][rng.usize(..4)];
            for key in std::collections::BTreeSet::from_iter((0..count).map(|_| key(rng))) {
                match rng.u8(..3) {
                    0 => updater.remove(key)?,
                    _ => updater.insert(key, value(rng))?,
                }
            }
            updater.finish().map(drop)
        }
    }
}

fn build(path: &Path, rng: &mut Rng) -> Result<()> {
    let options = BuildOptions::new().shards(rng.u32(2..4)).threads(1);
    let options = options.keep(rng.u32(..4)).keep_for(Default::default());
    let mut builder = options.create(path)?;
    (0..400).try_for_each(|_| builder.insert(key(rng), value(rng)))?;
    builder.finish().map(drop)
}

/// Leaves the directory as it was before one of the writer's calls, if it makes so many.
fn write_until_killed(path: &Path, rng: &mut Rng) {
    let (image, trial, seed) = (
        path.with_file_name("image"),
        path.with_file_name("trial"),
        rng.u64(..),
    );
    let run = |path: &Path, last: usize| {
        let (calls, from, to) = (Rc::new(Cell::new(0)), path.to_owned(), image.clone());
        let counted = calls.clone();
        HOOK.set(Some(Box::new(move |call| {
            if matches!(call, Call::Rename(..) | Call::Remove(_))
                && counted.replace(counted.get() + 1) == last
            {
                copy(&from, &to);
            }
            Ok(match call {
                Call::Sync(..) | Call::SyncDir(..) => Verdict::Skip,
                _ => Verdict::Proceed,
            })
        })));
        write(path, &mut Rng::with_seed(seed)).unwrap();
        skip_syncs();
        calls.get()
    };
    copy(path, &trial);
    let last = rng.usize(..=run(&trial, usize::MAX));
    if run(path, last) > last {
        copy(&image, path);
    }
}

#[test]
fn repair_gives_the_last_published_state_or_names_what_may_be_stale() {
    // How often the manifest was lost in the moment at which nothing tells, and a key was stale.
    let (mut unsure, mut stale) = (0, 0);
    for seed in 0..effort(4, 300) {
        let (dir, rng) = (tempfile::tempdir().unwrap(), &mut Rng::with_seed(seed));
        let (path, out) = (&dir.path().join("index"), &dir.path().join("out"));
        skip_syncs();
        for step in 0..25 {
            match step > 0 && rng.bool() {
                true => write_until_killed(path, rng),
                false => write(path, rng).unwrap(),
            }
            let (published, names) = (contents(path), list(path));
            let manifest = Manifest::decode(&fs::read(path.join("manifest")).unwrap(), path);
            let needed = Vec::from_iter(manifest.unwrap().names());
            let is_in_doubt = names.iter().any(|it| it.starts_with("pending"));
            for (name, is_lost) in names.iter().flat_map(|it| [(it, true), (it, false)]) {
                let (file, case) = (
                    path.join(name),
                    format!("seed {seed}, step {step}, {name}, {is_lost}"),
                );
                let intact = fs::read(&file).unwrap();
                let mut bytes = intact.clone();
                (bytes.get_mut(rng.usize(..intact.len().max(1))))
                    .into_iter()
                    .for_each(|it| *it ^= 1 << rng.u8(..8));
                match is_lost {
                    true => fs::remove_file(&file).unwrap(),
                    false => fs::write(&file, bytes).unwrap(),
                }
                let report = crate::repair(path, out).expect(&case);
                let saved = contents(out);
                let is_named = |key| report.stale_keys.binary_search(key).is_ok();
                let wrong = saved.iter().filter(|it| published.get(it.0) != Some(it.1));
                assert!(wrong.clone().all(|it| is_named(it.0)), "{case}");
                let mut missing = published.keys().filter(|it| !saved.contains_key(*it));
                assert!(!report.lost.is_empty() || missing.all(is_named), "{case}");
                if name == "manifest" && is_lost && is_in_doubt {
                    unsure += usize::from(saved != published);
                } else if !needed.contains(name) {
                    // An earlier release could have published what a killed build has left.
                    let is_sure = name != "manifest" || !is_lost;
                    assert!(
                        saved == published && (report.maybe_stale == 0 || !is_sure),
                        "{case}"
                    );
                }
                stale += wrong.count();
                fs::write(&file, intact).unwrap();
                (fs::remove_file(out).or_else(|_| fs::remove_dir_all(out))).unwrap();
            }
        }
    }
    assert!(unsure > 0 && stale > 0, "{unsure} {stale}");
}
