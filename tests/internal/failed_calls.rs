//! Every call of every job fails in turn, in every way that it can.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use fastrand::Rng;

use super::jobs::{BRIEF, IN_STEPS, Job, LIFE, Op, Outcome, RIVALS, SHARED, TRICKLE, ensure};
use super::machine::{Moment, list};
use super::rivals::IS_KILLED;
use super::{eager, effort};
use crate::disk::seam::{Call, HOOK, Verdict};
use crate::{Error, Reader, verify};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// This call fails, and no other.
    IoError,
    /// A write takes half of its bytes, and from then on all fails but giving up space.
    NoSpace,
    ShortWrite,
    Interrupted,
    /// One of several writers does nothing more, and the others go on.
    Kill,
}
use Fault::{Interrupted, IoError, Kill, NoSpace, ShortWrite};

impl Fault {
    /// What becomes of `call`, which comes `since` calls after the fault began.
    fn strike(self, call: Call<'_>, since: usize) -> io::Result<Verdict> {
        IS_KILLED.set(IS_KILLED.get() || (self, since) == (Kill, 0));
        let errno = match (self, call, since) {
            (Kill, ..) if IS_KILLED.get() => libc::EIO,
            (NoSpace | ShortWrite, Call::Write(_, _, bytes), 0) if bytes.len() > 1 => {
                return Ok(Verdict::Short(bytes.len() / 2));
            }
            (NoSpace, Call::Remove(_) | Call::SetLen(..) | Call::Lock, _) => {
                return Ok(Verdict::Proceed);
            }
            (NoSpace, ..) => libc::ENOSPC,
            (IoError, _, 0) => libc::EIO,
            (Interrupted, _, 0) => libc::EINTR,
            _ => return Ok(Verdict::Proceed),
        };
        Err(io::Error::from_raw_os_error(errno))
    }
}

/// Only clearing up, with its lock, preparing space and making a directory that exists may fail
/// unreported.
fn is_optional(call: Call<'_>) -> bool {
    match call {
        Call::Write(_, _, bytes) => bytes.len() >= 2048 && bytes.iter().all(|&byte| byte == 0),
        Call::Create(path) => path.is_dir(),
        call => matches!(call, Call::Remove(_) | Call::SetLen(..) | Call::Lock),
    }
}

/// Runs `job` with `fault` at call `at`. False if there is no such call.
fn fail(from: &Moment, job: (Job, u64), fault: Fault, at: usize) -> Outcome<bool> {
    let (calls, must_report) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(false)));
    let hooked = (calls.clone(), must_report.clone());
    let moments = from.run(job, move |call| {
        let since = usize::checked_sub(hooked.0.replace(hooked.0.get() + 1), at);
        let verdict = since.map_or(Ok(Verdict::Proceed), |since| fault.strike(call, since));
        if verdict.is_err() && !matches!(fault, Interrupted | Kill) && !is_optional(call) {
            hooked.1.set(true);
        }
        verdict
    })?;
    let (end, mut rng) = (&moments[moments.len() - 1], Rng::with_seed(at as u64));
    match (end.ledger.errors, fault) {
        (0, _) => ensure(!must_report.get(), "the failure went unreported")?,
        (_, ShortWrite | Interrupted) => Err("the call was not tried again")?,
        _ => {}
    }
    if must_report.get() || fault == Kill {
        let temporary = |name: &String| name.ends_with("-tmp");
        let root = end.disk.mount();
        let names = [list(&root.root), list(&root.root.join("index"))].concat();
        let may_be_parked = matches!(job.0, Job::Rivals { .. });
        ensure(
            may_be_parked || !names.iter().any(temporary),
            "a temporary file is left",
        )?;
        // What the program did next must hold up too.
        let later = moments[at..].iter().filter(|moment| moment.sync.is_some());
        for moment in later.take(effort(3, 100)) {
            moment.cut_power(&mut rng)?;
        }
    }
    end.cut_power(&mut rng)?;
    end.carry_on(job.0, &mut rng)?;
    Ok(calls.get() > at)
}

/// The quick run fails every `stride`th call.
fn fail_each_call(from: &Moment, job: Job, stride: usize) {
    for seed in 0..effort(1, 3) {
        for at in (0..).step_by(effort(stride, 1)) {
            let faults = match job {
                Job::Rivals { .. } => [IoError, Kill, NoSpace, ShortWrite],
                _ => [IoError, NoSpace, ShortWrite, Interrupted],
            };
            // The last two are dealt with in one place, so the quick run takes fewer of them.
            let count = if at % effort(8, 1) == 0 { 4 } else { 2 };
            let reached = faults[..count].iter().all(|&fault| {
                fail(from, (job, seed), fault, at)
                    .unwrap_or_else(|e| panic!("seed {seed}, {fault:?} at {at} of {job:?}: {e}"))
            });
            if !reached {
                assert!(at > 5);
                break;
            }
        }
    }
}

fn live(ops: &'static [Op], sync: bool, stride: usize) {
    fail_each_call(&Moment::start(), Job::Live { ops, sync }, stride);
}

#[test]
fn with_synced_commits() {
    live(LIFE, true, 1);
}

#[test]
fn with_unsynced_commits() {
    live(effort(BRIEF, LIFE), false, 1);
}

#[test]
fn amid_checkpoints_and_rebuilds() {
    for (n, ops) in IN_STEPS.into_iter().enumerate() {
        live(ops, true, [11, 5, 7, 17, 17][n]);
        if effort(false, true) {
            live(ops, false, 1);
        }
    }
}

#[test]
fn with_shared_commits() {
    live(SHARED, true, 3);
}

#[test]
fn with_three_writers() {
    for job in RIVALS {
        fail_each_call(&Moment::start(), job, 7);
    }
}

#[test]
fn with_space_prepared_ahead() {
    live(TRICKLE, true, 9);
}

#[test]
fn while_publishing() {
    for job in Job::PUBLISHERS {
        fail_each_call(&Moment::start(), job, 1);
    }
}

#[test]
fn while_recovering() {
    let (ops, sync, mut rng) = (BRIEF, true, Rng::with_seed(0));
    let job = Job::Live { ops, sync };
    let moments = Moment::start().run((job, 0), |_| Ok(Verdict::Proceed));
    for moment in moments.unwrap() {
        if matches!(moment.sync, Some("commit" | "table")) {
            fail_each_call(&moment, job, 1);
            fail_each_call(&moment.cut_power(&mut rng).unwrap(), job, 1);
        }
    }
}

#[test]
fn commits_go_on_when_the_table_is_full_and_cannot_grow() {
    let mount = Moment::start().disk.mount();
    let path = mount.root.join("index");
    let mut index = eager(0).open(&path).unwrap();
    let slots = index.stats().slots;
    HOOK.set(Some(Box::new(|call| match call {
        Call::Create(_) => Err(io::ErrorKind::StorageFull.into()),
        _ => Ok(Verdict::Proceed),
    })));
    for n in 0..2 * slots {
        index.insert(n.to_le_bytes(), "value").unwrap();
        if n % 50 == 0 {
            index.commit().unwrap();
        }
    }
    assert!(matches!(index.maintenance_error(), Some(Error::Io { .. })));
    index.close().unwrap();
    let stats = verify(&path).unwrap().stats;
    assert_eq!((stats.slots, stats.keys), (slots, 2 * slots));
    assert!(stats.tail_records > slots);
    let reader = Reader::open(&path).unwrap();
    assert!((0..2 * slots).all(|n| reader.contains_key(n.to_le_bytes()).unwrap()));

    HOOK.take();
    eager(0).open(&path).unwrap().commit().unwrap();
    let stats = verify(&path).unwrap().stats;
    assert_eq!((stats.keys, stats.tail_records), (2 * slots, 0));
    assert!(stats.slots > stats.keys);
}

#[test]
fn a_rollback_gives_back_the_space_of_a_failed_write() {
    let mount = Moment::start().disk.mount();
    let path = mount.root.join("index");
    let mut index = eager(0).open(&path).unwrap();
    let size = || path.metadata().unwrap().len();
    let before = size();
    HOOK.set(Some(Box::new(|call| match call {
        Call::Write(_, _, bytes) if bytes.len() > 5000 => Ok(Verdict::Short(bytes.len() - 5000)),
        Call::Write(_, _, bytes) if bytes.len() == 5000 => Err(io::ErrorKind::StorageFull.into()),
        _ => Ok(Verdict::Proceed),
    })));
    assert!(index.insert("key", [1; 100_000]).is_err());
    assert!(size() > before + 90_000);
    index.rollback().unwrap();
    assert_eq!(size(), before);
}

#[test]
fn a_file_that_is_mounted_by_itself_is_named_as_the_cause() {
    let mount = Moment::start().disk.mount();
    let mut index = eager(0).open(mount.root.join("index")).unwrap();
    HOOK.set(Some(Box::new(|call| match call {
        Call::Rename(..) => Err(io::Error::from_raw_os_error(libc::EBUSY)),
        _ => Ok(Verdict::Proceed),
    })));
    for error in [index.compact().err(), index.loader().err()] {
        assert!(error.unwrap().to_string().contains("mount its directory"));
    }
    index.transaction(|index| index.insert("a", "")).unwrap();
    assert_eq!(list(&mount.root), ["index"]);
}

/// The index as a kill leaves it after one commit.
fn killed_after_a_commit(path: &std::path::Path, sync: bool) -> Vec<u8> {
    let mut index = crate::Options::new().sync(sync).open(path).unwrap();
    index.transaction(|all| all.insert("key", "value")).unwrap();
    std::fs::read(path).unwrap()
}

#[test]
fn a_commit_that_cannot_be_kept_is_not_dropped() {
    let mount = Moment::start().disk.mount();
    let path = mount.root.join("index");
    let mut bytes = killed_after_a_commit(&path, false);
    *bytes.last_mut().unwrap() ^= 1;
    std::fs::write(&path, &bytes).unwrap();
    HOOK.set(Some(Box::new(|call| match call {
        Call::Rename(..) => Err(io::ErrorKind::StorageFull.into()),
        _ => Ok(Verdict::Proceed),
    })));
    let error = eager(0).open(&path).unwrap_err();
    assert!(error.is_full() && error.to_string().contains("incomplete"));
    assert!(std::fs::read(&path).unwrap() == bytes && list(&mount.root) == ["index"]);
    HOOK.take();
    assert!(eager(0).open(&path).unwrap().dropped_commit().is_some());
}

#[test]
fn a_writer_that_finds_the_mark_has_nothing_to_recover() {
    let mount = Moment::start().disk.mount();
    let path = mount.root.join("index");
    std::fs::write(&path, killed_after_a_commit(&path, true)).unwrap();
    HOOK.set(Some(Box::new(|call| match call {
        Call::Lock => Ok(Verdict::Proceed),
        _ => Err(io::Error::other(format!("{call:?}"))),
    })));
    assert_eq!(eager(0).open(&path).unwrap().len(), 1);
}
