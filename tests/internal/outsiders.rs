//! Before each call of each job in turn, a program that heeds no lock changes the directory.
//! Either a call then fails and says why, or what it reports is true.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::disk::Disk;
use super::jobs::{Outcome, Pairs, collect, ensure};
use super::machine::list;
use super::{eager, effort, skip_syncs};
use crate::disk::seam::{Call, HOOK, Verdict};
use crate::{BuildOptions, Builder, Error, Index, Options, Reader, Result, verify};

const TEMP: &str = ".index.hidx-tmp";
const THEIRS: &[u8] = b"the outsider's file";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Deed {
    Remove,
    Rename,
    Link,
    Replace,
    LinkAndReplace,
    SwapForACopy,
}
use Deed::{Link, LinkAndReplace, Remove, Rename, Replace, SwapForACopy};

impl Deed {
    /// False if there is nothing to do it to.
    fn commit(self, victim: &Path) -> bool {
        let [aside, new] = ["aside", "new"].map(|name| victim.with_file_name(name));
        let replace = |bytes: &[u8]| fs::write(&new, bytes).and_then(|()| fs::rename(&new, victim));
        let outcome = match self {
            Remove => fs::remove_file(victim),
            Rename => fs::rename(victim, aside),
            Link => fs::hard_link(victim, aside),
            Replace => replace(THEIRS),
            LinkAndReplace => fs::hard_link(victim, aside).and_then(|()| replace(THEIRS)),
            SwapForACopy => fs::read(victim).and_then(|bytes| replace(&bytes)),
        };
        outcome.is_ok()
    }
}

fn pairs(count: u32) -> Pairs {
    (0..count)
        .map(|n| (n.to_le_bytes().into(), n.to_string().into()))
        .collect()
}

/// A job's view of the outsider, and the counts of keys that it was promised.
struct Run {
    path: PathBuf,
    /// Whether the outsider has acted.
    done: Rc<Cell<bool>>,
    /// The index has at least so many keys, and at most so many.
    keys: (u32, u32),
    /// A call that began after the outsider's deed has changed the index.
    changed_since: bool,
    errors: Vec<Error>,
}

impl Run {
    /// Makes a call that is to leave so many `keys`.
    fn call(&mut self, keys: u32, call: impl FnOnce(&Path) -> Result<()>) {
        let late = self.done.get();
        self.keys.1 = keys;
        match call(&self.path) {
            Ok(()) => (self.keys.0, self.changed_since) = (keys, late),
            Err(error) => self.errors.push(error),
        }
    }
}

const BEFORE: u32 = 340;
type Job = fn(&mut Run);

/// Commits amid checkpoints and a rebuild in steps, then a whole rebuild.
fn live(run: &mut Run) {
    let mut index = match eager(0).create(false).open(&run.path) {
        Ok(index) => index,
        Err(error) => return run.errors.push(error),
    };
    for keys in (BEFORE + 8..BEFORE + 100).step_by(8) {
        let all = pairs(keys);
        let new = all
            .iter()
            .filter(|pair| !index.contains_key(pair.0).unwrap());
        let new = Vec::from_iter(new);
        run.call(keys, |_| index.transaction(|index| index.extend(new)));
    }
    run.errors.extend(index.compact().err());
    run.errors.extend(index.close().err());
}

fn build(options: BuildOptions, path: &Path, keys: u32) -> Result<()> {
    let mut builder = options.seed(1).threads(1).create(path)?;
    // With several values for a key or with compression, the build moves to a second file.
    for (key, value) in pairs(keys).iter().chain(pairs(1).iter()) {
        builder.insert(key, value)?;
    }
    builder.finish().map(drop)
}

fn rebuild_frozen(run: &mut Run) {
    let options = BuildOptions::new().on_duplicate(crate::OnDuplicate::All);
    run.call(BEFORE + 1, |path| build(options, path, BEFORE + 1));
}

fn start_live(path: &Path) {
    eager(0).open(path).unwrap().extend(pairs(BEFORE)).unwrap();
}

fn start_frozen(path: &Path) {
    build(BuildOptions::new(), path, BEFORE).unwrap();
}

/// Runs `job` with `deed` done to `victim` before call `at`. False if there is no such call.
fn disturb(start: fn(&Path), job: Job, deed: Deed, victim: &str, at: usize) -> Outcome<bool> {
    skip_syncs();
    let mount = Disk::default().mount();
    let [path, aside, target] = ["index", "aside", victim].map(|name| mount.root.join(name));
    start(&path);
    let reader = Reader::open(&path)?;
    let (calls, done) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(false)));
    let hooked = (calls.clone(), done.clone());
    HOOK.set(Some(Box::new(move |call| {
        if !matches!(call, Call::Store(..) | Call::Prepare)
            && hooked.0.replace(hooked.0.get() + 1) == at
        {
            hooked.1.set(deed.commit(&target));
        }
        Ok(match call {
            Call::Sync(..) | Call::SyncDir(..) => Verdict::Skip,
            _ => Verdict::Proceed,
        })
    })));
    let (keys, errors) = ((BEFORE, BEFORE), Vec::new());
    let mut run = Run {
        path,
        done,
        keys,
        changed_since: false,
        errors,
    };
    job(&mut run);
    skip_syncs();
    ensure(
        collect(reader.iter())? == pairs(BEFORE),
        "a reader lost its state",
    )?;
    for error in run.errors.iter().map(Error::to_string) {
        let causes = [
            "was replaced",
            "was moved",
            "was removed",
            "temporary file",
            "already exists",
            "earlier write",
            "text file",
            "no such index",
        ];
        ensure(causes.iter().any(|cause| error.contains(cause)), &error)?;
    }
    let holds_all = |path: &Path| -> Outcome {
        let keys = verify(path)?.stats.keys as u32;
        ensure(
            (run.keys.0..=run.keys.1).contains(&keys),
            "a committed key is lost",
        )?;
        ensure(
            collect(Reader::open(path)?.iter())? == pairs(keys),
            "wrong records",
        )
    };
    let is_live = reader.stats().kind == crate::Kind::Live;
    match deed {
        _ if !run.done.get() => {
            ensure(run.errors.is_empty(), "it fails by itself").and(holds_all(&run.path))?
        }
        Link => ensure(run.errors.is_empty(), "a link is in the way").and(holds_all(&run.path))?,
        _ if victim == TEMP => holds_all(&run.path)?,
        Replace | LinkAndReplace => {
            ensure(
                fs::read(&run.path)? == THEIRS,
                "the outsider's file is lost",
            )?;
            ensure(
                !run.changed_since,
                "a commit went to a file that was replaced",
            )?;
        }
        SwapForACopy if is_live && at > 0 => {
            verify(&run.path)?;
            ensure(
                !run.changed_since,
                "a commit went to a file that was replaced",
            )?;
        }
        // A writer follows its file.
        Rename if is_live => holds_all(&aside)?,
        _ if run.path.exists() && !is_live => drop(verify(&run.path)?),
        _ => {}
    }
    let left = list(&mount.root)
        .into_iter()
        .filter(|name| name.ends_with("-tmp"));
    let theirs = victim == TEMP && [Replace, LinkAndReplace, SwapForACopy].contains(&deed);
    ensure(
        left.count() <= usize::from(theirs),
        "a temporary file is left",
    )?;
    Ok(calls.get() > at)
}

fn disturb_each_call(start: fn(&Path), job: Job, stride: usize) {
    for (n, deed) in [Remove, Rename, Link, Replace, LinkAndReplace, SwapForACopy]
        .into_iter()
        .enumerate()
    {
        for victim in ["index", TEMP] {
            let reached = |&at: &usize| {
                disturb(start, job, deed, victim, at)
                    .unwrap_or_else(|e| panic!("{deed:?} of {victim} at {at}: {e}"))
            };
            assert!((n % stride..).step_by(stride).take_while(reached).count() > 5);
        }
    }
}

#[test]
fn beside_a_writer() {
    disturb_each_call(start_live, live, effort(2, 1));
}

#[test]
fn beside_a_build() {
    disturb_each_call(start_frozen, rebuild_frozen, 1);
}

/// Shows `check` the directory and the outcome of `job`, with `deed` done before each call in turn.
fn before_each_call(
    deed: impl Fn(&Path) + Copy + 'static,
    job: impl Fn(&Path) -> Result<()>,
    check: impl Fn(&Path, Result<()>),
) {
    for at in 0.. {
        let mount = Disk::default().mount();
        let (path, calls) = (mount.root.join("index"), Rc::new(Cell::new(0)));
        let hooked = (path.clone(), calls.clone());
        HOOK.set(Some(Box::new(move |_| {
            if hooked.1.replace(hooked.1.get() + 1) == at {
                deed(&hooked.0);
            }
            Ok(Verdict::Proceed)
        })));
        let outcome = job(&path);
        HOOK.take();
        if calls.get() <= at {
            return assert!(at > 5);
        }
        check(&path, outcome);
    }
}

#[test]
fn a_file_that_appears_at_the_path_is_not_replaced() {
    let mount = Disk::default().mount();
    start_frozen(&mount.root.join("source"));
    let source = Reader::open(mount.root.join("source")).unwrap();
    type Job<'a> = &'a dyn Fn(&Path) -> Result<()>;
    let jobs: [Job<'_>; 3] = [
        &|path| Index::open(path).map(drop),
        &|path| Options::new().thaw(&source, path),
        &|path| build(BuildOptions::new(), path, 5),
    ];
    for job in jobs {
        before_each_call(
            |path| assert!(Replace.commit(path)),
            job,
            |path, outcome| {
                assert!(outcome.is_err() && fs::read(path).unwrap() == THEIRS);
            },
        );
    }
}

#[test]
fn a_sharded_build_that_loses_its_temporary_files_says_so() {
    let remove_them = |dir: &Path| {
        let names = list(dir).into_iter().filter(|name| name.ends_with("-tmp"));
        names.for_each(|name| assert!(Remove.commit(&dir.join(name))));
    };
    let job = |path: &Path| build(BuildOptions::new().shards(2), path, 50);
    before_each_call(remove_them, job, |path, outcome| match outcome {
        Ok(()) => assert_eq!(verify(path).unwrap().stats.keys, 50),
        Err(error) => {
            assert!(error.to_string().contains("temporary file") && !path.join("manifest").exists())
        }
    });
}

#[test]
fn a_build_keeps_its_lock_when_it_moves_to_a_second_file() {
    let rival = |path: &Path| {
        // Until the first write, it is anybody's race.
        if path.with_file_name("started").exists() && !path.exists() {
            assert!(matches!(Builder::create(path), Err(Error::Locked { .. })));
        }
    };
    let job = |path: &Path| {
        let mut builder = BuildOptions::new()
            .on_duplicate(crate::OnDuplicate::All)
            .create(path)?;
        fs::write(path.with_file_name("started"), "").unwrap();
        (0..2).try_for_each(|n| builder.insert("key", [n]))?;
        builder.finish().map(drop)
    };
    before_each_call(rival, job, |_, outcome| outcome.unwrap());
}

#[test]
fn a_file_may_get_another_inode_number_at_its_first_write() {
    skip_syncs();
    crate::disk::LIKE_FAT.set(true);
    let mount = Disk::default().mount();
    let [live, frozen, sharded] = ["live", "frozen", "sharded"].map(|name| mount.root.join(name));
    let mut index = eager(0).open(&live).unwrap();
    for keys in [10, 1000] {
        index.transaction(|all| all.extend(pairs(keys))).unwrap();
    }
    index.close().unwrap();
    let all = BuildOptions::new().on_duplicate(crate::OnDuplicate::All);
    build(all.clone(), &frozen, 1000).unwrap();
    build(all.shards(3), &sharded, 1000).unwrap();
    for path in [live, frozen, sharded] {
        assert_eq!(verify(path).unwrap().stats.keys, 1000);
    }
    assert_eq!(list(&mount.root).len(), 3);
}
