//! Running a job on the model of a disk, and judging what an interruption leaves.

use std::cell::RefCell;
use std::io;
use std::path::Path;
use std::rc::Rc;

use fastrand::Rng;

use super::disk::{Disk, Mount};
use super::jobs::{Job, Ledger, Outcome, SHARDS, State, ensure, everything, split};
use super::skip_syncs;
use crate::codec::Raw;
use crate::disk::File;
use crate::disk::seam::{Call, HOOK, Verdict};
use crate::live::dropped::kept_beside;
use crate::live::header::Standing;
use crate::live::last_commit::LastCommit;
use crate::{Reader, verify};

/// The name of the index in every job.
const INDEX: &str = "index";

/// A point between two calls.
#[derive(Clone)]
pub struct Moment {
    pub disk: Disk,
    pub ledger: Ledger,
    /// The purpose of the next call, if that is a sync. The most is at stake then.
    pub sync: Option<&'static str>,
}

impl Moment {
    pub fn start() -> Self {
        Self::of(Disk::default(), Ledger::new())
    }

    fn of(disk: Disk, ledger: Ledger) -> Self {
        let sync = None;
        Self { disk, ledger, sync }
    }

    /// Runs `job` with `decide` over its calls. Returns the moments before them, and the end.
    pub fn run(
        &self,
        (job, seed): (Job, u64),
        mut decide: impl FnMut(Call<'_>) -> io::Result<Verdict> + 'static,
    ) -> Outcome<Vec<Self>> {
        let mount = self.disk.mount();
        let path = mount.root.join(INDEX);
        let mut ledger = self.ledger.clone();
        ledger.errors = 0;
        let shared = Rc::new((RefCell::new((mount, Vec::new())), RefCell::new(ledger)));
        let (hooked, mut stores, mut prepared) = (shared.clone(), 0, 0);
        HOOK.set(Some(Box::new(move |call| {
            // These come by the hundred, and change nothing.
            prepared += usize::from(matches!(call, Call::Prepare));
            if matches!(call, Call::Prepare) && prepared % 32 != 2 {
                return Ok(Verdict::Proceed);
            }
            let (mount, moments) = &mut *hooked.0.borrow_mut();
            let is_store = matches!(call, Call::Store(..));
            // A power cut mixes all stores anyway. These few moments are for kills.
            stores += usize::from(is_store);
            if !is_store || stores % 64 == 2 {
                mount.look();
                let mut moment = Self::of(mount.disk.clone(), hooked.1.borrow().clone());
                if let Call::Sync(_, purpose) | Call::SyncDir(_, purpose) = call {
                    moment.sync = Some(purpose);
                }
                moments.push(moment);
            }
            let verdict = match is_store {
                true => Ok(Verdict::Proceed),
                false => decide(call),
            };
            follow(mount, call, verdict)
        })));
        let outcome = job.run(&path, seed, &shared.1);
        HOOK.take();
        outcome?;
        let (mount, moments) = &mut *shared.0.borrow_mut();
        mount.look();
        moments.push(Self::of(mount.disk.clone(), shared.1.borrow().clone()));
        Ok(std::mem::take(moments))
    }

    /// Cuts the power, checks the image, and returns it.
    pub fn cut_power(&self, rng: &mut Rng) -> Outcome<Self> {
        let mut image = Self::of(self.disk.after_power_cut(rng), self.ledger.clone());
        let mount = image.disk.mount();
        let found = check(&mount.root, &self.ledger, 0)?;
        let ledger = &mut image.ledger;
        if ends_with_an_unsynced_turn(&mount.root.join(INDEX)) {
            // It is not durable for having been lucky.
            ledger.acknowledged = ledger.states.iter().rposition(|it| *it == found).unwrap();
            ledger.states.truncate(ledger.acknowledged + 1);
        } else {
            ledger.settle(found);
        }
        Ok(image)
    }

    /// Checks what the cache holds, then that the next program can work and clears up.
    pub fn carry_on(&self, after: Job, rng: &mut Rng) -> Outcome {
        let (mount, ledger) = (self.disk.mount(), RefCell::new(self.ledger.clone()));
        check(&mount.root, &self.ledger, self.ledger.acknowledged)?;
        let path = mount.root.join(INDEX);
        skip_syncs();
        after.sequel(rng).run(&path, rng.u64(..), &ledger)?;
        let ledger = ledger.into_inner();
        ensure(ledger.errors == self.ledger.errors, "the next job fails")?;
        check(&mount.root, &ledger, 0)?;
        for kept in kept_beside(&path) {
            std::fs::remove_file(kept)?;
        }
        ensure(verify(&path)?.warnings.is_empty(), "a warning stays")?;
        let tidy = list(&mount.root) == [INDEX]
            && (path.is_file() || list(&path).len() == SHARDS as usize + 2);
        ensure(tidy, "a temporary file outlives the next writer")
    }
}

fn ends_with_an_unsynced_turn(path: &Path) -> bool {
    let found = File::open(path, false).and_then(|file| LastCommit::find(&file, None));
    found.is_ok_and(|LastCommit { header, .. }| {
        matches!(header.standing, Standing::Settled { .. }) && header.synced < header.end
    })
}

/// Tells the model of a call. Syncs are the model's alone, so the real ones are left out.
fn follow(mount: &mut Mount, call: Call<'_>, verdict: io::Result<Verdict>) -> io::Result<Verdict> {
    match (call, &verdict) {
        (Call::Write(file, offset, _), Ok(Verdict::Short(len))) => mount.write(file, offset, *len),
        (Call::Write(file, offset, bytes), Ok(_)) => mount.write(file, offset, bytes.len()),
        (Call::Store(file, offset), _) => mount.store(file, offset),
        (Call::Sync(file, _), Ok(Verdict::Proceed)) => mount.sync(file),
        (Call::Sync(file, _), Err(error)) if error.kind() != io::ErrorKind::Interrupted => {
            mount.fail_sync(file)
        }
        (Call::SyncDir(dir, _), Ok(Verdict::Proceed)) => mount.sync_dir(dir),
        _ => {}
    }
    match call {
        Call::Sync(..) | Call::SyncDir(..) => verdict.map(|_| Verdict::Skip),
        _ => verdict,
    }
}

pub fn list(dir: &Path) -> Vec<String> {
    let entries = dir.read_dir().into_iter().flatten();
    (entries.map(|entry| entry.unwrap().file_name().into_string().unwrap())).collect()
}

/// The index under `root` must open, verify, and hold one of the states from `oldest` on.
fn check(root: &Path, ledger: &Ledger, oldest: usize) -> Outcome<State> {
    let (path, mut found) = (root.join(INDEX), None);
    if path.is_file() || path.join("manifest").exists() {
        verify(&path)?;
        let reader = Reader::open(&path)?;
        let pairs = everything(&reader)?;
        for key in ledger.states.iter().flatten().flat_map(|s| s.keys()) {
            let found = match split(key) {
                ("", key) => reader.get(key)?.map(Vec::from),
                (name, key) => reader
                    .map::<Raw, Raw>(name)
                    .map_or(Ok(None), |it| it.find(key))?,
            };
            let agrees = found.as_ref() == pairs.get(key);
            ensure(agrees, "a lookup disagrees with iteration")?;
        }
        found = Some(pairs.into());
    }
    let known = ledger.states[oldest..].contains(&found);
    ensure(known, "a reader finds an outdated or uncommitted state")?;
    let shards = list(&path).iter().filter(|n| !n.starts_with('.')).count();
    ensure(shards >= ledger.shards, "a finished shard is lost")?;
    Ok(found)
}
