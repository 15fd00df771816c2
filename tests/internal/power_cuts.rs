//! Power cuts before every call of every job, and again while the next program recovers.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::effort;
use super::jobs::{BRIEF, IN_STEPS, Job, LIFE, Op, Outcome, RIVALS, SHARED, TRICKLE, Work, ensure};
use super::machine::Moment;
use crate::disk::seam::{Call, Verdict};

/// Every sync of a writer that is alone, and of a publisher.
const SYNCS: [&str; 11] = [
    "checkpoint announcement",
    "commit",
    "inherited file",
    "inherited name",
    "log",
    "new file",
    "new name",
    "recovery",
    "seal",
    "shard directory",
    "table",
];

/// Those of a rebuild that passes from one process to another.
const PARKING_SYNCS: [&str; 3] = ["erased note", "parked rebuild", "removed name"];

#[derive(Clone, Copy, Debug)]
enum Interruption {
    Kill,
    FailedSync,
    PowerCut,
}
use Interruption::{FailedSync, Kill, PowerCut};

struct Search {
    rng: Rng,
    /// A sync that does nothing.
    skipped: Option<&'static str>,
    /// Whether there is never room for a rebuild.
    cramped: bool,
    has_rivals: bool,
    images: u64,
    syncs: BTreeSet<&'static str>,
}

impl Search {
    fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            skipped: None,
            cramped: false,
            has_rivals: false,
            images: 0,
            syncs: BTreeSet::new(),
        }
    }

    fn run(&mut self, from: &Moment, job: Job) -> Outcome<Vec<Moment>> {
        let (skipped, cramped) = (self.skipped, self.cramped);
        let moments = from.run((job, self.rng.u64(..)), move |call| match call {
            Call::Sync(_, p) | Call::SyncDir(_, p) if Some(p) == skipped => Ok(Verdict::Skip),
            Call::Create(temp) if cramped && temp.with_file_name("index").exists() => {
                Err(std::io::ErrorKind::StorageFull.into())
            }
            _ => Ok(Verdict::Proceed),
        })?;
        let errors = moments[moments.len() - 1].ledger.errors;
        assert!(cramped || errors == 0, "{job:?} failed by itself");
        self.syncs.extend(moments.iter().filter_map(|m| m.sync));
        Ok(moments)
    }

    fn interrupt(&mut self, moment: &Moment, how: Interruption) -> Outcome<Moment> {
        let mut moment = moment.clone();
        match how {
            Kill => {}
            FailedSync => moment.disk = moment.disk.after_failed_sync(),
            PowerCut => {
                self.images += 1;
                moment = moment.cut_power(&mut self.rng)?;
            }
        }
        Ok(moment)
    }

    /// Cuts the power at every moment of `job`, and lets another program use each image.
    /// `widths` says how often that program is put through the same, and so on.
    fn explore(&mut self, from: &Moment, job: Job, widths: &[usize]) -> Outcome {
        self.has_rivals |= matches!(job, Job::Rivals { .. });
        let moments = self.run(from, job)?;
        for (n, moment) in moments.iter().enumerate() {
            let at = |error| format!("call {n} of {job:?}: {error}");
            let image = self.interrupt(moment, PowerCut).map_err(at)?;
            image.carry_on(job, &mut self.rng).map_err(at)?;
        }
        let Some((&width, widths)) = widths.split_first() else {
            return Ok(());
        };
        for _ in 0..width {
            let n = self.rng.usize(..moments.len());
            let how = match [Kill, FailedSync, PowerCut, PowerCut][self.rng.usize(..4)] {
                // The kernel tells the next sync of a write that it has failed by itself, and those
                // who take turns count on that. `failed_calls` has their failed syncs.
                FailedSync if self.has_rivals => Kill,
                how => how,
            };
            let at = |error| format!("{how:?} at call {n} of {job:?}, then {error}");
            let moment = self.interrupt(&moments[n], how).map_err(at)?;
            moment.carry_on(job, &mut self.rng).map_err(at)?;
            let sequel = job.sequel(&mut self.rng);
            self.explore(&moment, sequel, widths).map_err(at)?;
        }
        Ok(())
    }

    /// One short program after another on one index, each interrupted at a sync or at its end:
    /// first as `route` says, and then at random. Only what one program left unsynced can trap
    /// the next, so this is where such traps show.
    fn relay(&mut self, route: &[(Interruption, &str)], programs: usize) -> Outcome {
        const COMPACT: &[Op] = &[Op::Edit(2), Op::Compact, Op::Close];
        #[rustfmt::skip]
        const STEPS: &[Op] = &[
            Op::Retry, Op::Edit(15), Op::Commit, Op::Until(Work::Checkpoint), Op::Edit(2), Op::Commit, Op::Close,
        ];
        let name = |moment: &Moment| moment.sync.unwrap_or("the end");
        let (mut from, mut story) = (Moment::start(), String::new());
        for n in 0..programs {
            let free = n > route.len();
            let ops = match self.rng.u8(..8) {
                0 if free => COMPACT,
                1 if free => STEPS,
                _ => BRIEF,
            };
            let sync = !free || self.rng.u8(..4) > 0;
            let moments = self.run(&from, Job::Live { ops, sync });
            let mut moments = moments.map_err(|e| format!("{story}{e}"))?;
            let end = moments.pop();
            moments.retain(|moment| moment.sync.is_some());
            moments.extend(end);
            // The start of a route is much the same under every seed.
            let images = if n < route.len() {
                0
            } else {
                2 * moments.len()
            };
            for moment in moments.iter().cycle().take(images) {
                let at = |error| format!("{story}PowerCut at {}: {error}", name(moment));
                self.interrupt(moment, PowerCut).map_err(at)?;
            }
            // Early moments more often, as recovery comes first.
            let within = self.rng.usize(1..=2 * moments.len()).min(moments.len());
            let mut moment = &moments[self.rng.usize(..within)];
            let mut how = [Kill, FailedSync, PowerCut][self.rng.usize(..3)];
            if let Some(&(planned, at)) = route.get(n) {
                moment = moments.iter().find(|m| name(m) == at).unwrap_or(moment);
                how = planned;
            }
            story += &format!("{how:?} at {}, ", name(moment));
            from = (self.interrupt(moment, how)).map_err(|e| format!("{story}{e}"))?;
        }
        Ok(())
    }
}

/// Runs `round` under `quick` seeds, or `HIDX_LONG` times `long`.
fn search(name: &str, (quick, long): (u64, u64), round: impl Fn(&mut Search) -> Outcome) {
    let (mut images, times) = (
        0,
        std::env::var("HIDX_LONG").map_or(1, |n| n.parse().unwrap()),
    );
    for seed in 0..effort(quick, long * times) {
        let mut search = Search::new(seed);
        round(&mut search).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert!(
            search
                .syncs
                .iter()
                .all(|sync| SYNCS.contains(sync) || PARKING_SYNCS.contains(sync))
        );
        images += search.images;
    }
    println!("{name}: {images} images");
}

fn live(search: &mut Search, ops: &'static [Op], sync: bool, widths: &[usize]) -> Outcome {
    search.explore(&Moment::start(), Job::Live { ops, sync }, widths)
}

#[test]
fn with_synced_commits() {
    search("synced", (1, 30), |s| live(s, LIFE, true, &[6, 1]));
}

#[test]
fn with_unsynced_commits() {
    search("unsynced", (1, 30), |s| live(s, LIFE, false, &[6, 1]));
}

#[test]
fn amid_checkpoints() {
    search("checkpoints", (2, 60), |search| {
        let sync = search.rng.bool();
        live(search, IN_STEPS[0], sync, &[4, 1])
    });
}

#[test]
fn amid_rebuilds() {
    search("rebuilds", (1, 30), |search| {
        IN_STEPS[1..].iter().try_for_each(|ops| {
            let sync = search.rng.bool();
            live(search, ops, sync, effort(&[1], &[4, 1]))
        })
    });
}

#[test]
fn with_shared_commits() {
    search("shared", (1, 40), |search| {
        let sync = search.rng.u8(..4) > 0;
        live(search, SHARED, sync, &[3, 1])
    });
}

#[test]
fn with_three_writers() {
    search("three writers", (1, 30), |search| {
        for job in RIVALS {
            search.explore(&Moment::start(), job, &[4, 1])?;
        }
        ensure(
            search.syncs.contains("parked rebuild"),
            "no rebuild was parked",
        )
    });
}

#[test]
fn with_space_prepared_ahead() {
    search("prepared", (1, 10), |s| live(s, TRICKLE, true, &[2]));
}

#[test]
fn with_a_table_that_fills() {
    search("full table", (1, 20), |search| {
        search.cramped = true;
        let sync = search.rng.bool();
        live(search, LIFE, sync, &[3])
    });
}

#[test]
fn while_publishing() {
    search("publishing", (1, 20), |search| {
        let mut jobs = Job::PUBLISHERS.into_iter();
        jobs.try_for_each(|job| search.explore(&Moment::start(), job, &[1]))
    });
}

#[test]
fn after_kills_and_failed_syncs() {
    search("relay", (10, 600), |search| search.relay(&[], 10));
}

/// The header of a dropped commit is gone from the cache but not from the disk, and the next
/// program writes the same records again.
#[test]
fn after_an_unfinished_recovery() {
    search("unfinished recovery", (40, 400), |search| {
        let how = [Kill, FailedSync][search.rng.usize(..2)];
        search.relay(&[(PowerCut, "commit"), (how, "recovery")], 3)
    });
}

/// The newest header is in the cache alone, and no sync would notice.
#[test]
fn after_a_header_that_was_never_written() {
    search("unwritten header", (60, 400), |search| {
        search.relay(&[(FailedSync, "the end"), (PowerCut, "commit")], 3)
    });
}

/// Each record is intact and in its place, so only the chain tells the two batches apart.
#[test]
fn where_a_commit_overwrites_a_rollback() {
    search("rollback", (1, 5), |search| {
        let (ops, sync) = (&[Op::Stamp(1), Op::Rollback, Op::Stamp(2), Op::Close], true);
        let moments = search.run(&Moment::start(), Job::Live { ops, sync })?;
        let commit = moments.iter().find(|m| m.sync == Some("commit")).unwrap();
        (0..2000).try_for_each(|_| search.interrupt(commit, PowerCut).map(drop))
    });
}

#[test]
fn every_sync_is_needed() {
    for purpose in SYNCS {
        let trial = |seed, skipped| {
            let mut search = Search::new(seed);
            search.skipped = skipped;
            match purpose {
                "shard directory" => search.explore(&Moment::start(), Job::ShardedBuild, &[]),
                _ => search.relay(&[], 10),
            }
        };
        let broken = (0..200).find_map(|seed| Some((seed, trial(seed, Some(purpose)).err()?)));
        let (seed, error) = broken.unwrap_or_else(|| panic!("\"{purpose}\" makes no difference"));
        println!("without \"{purpose}\": {error}");
        trial(seed, None).unwrap();
    }
}

#[test]
fn a_rebuild_is_synced_before_it_is_parked() {
    let is_broken = |seed| {
        let mut search = Search::new(seed);
        search.skipped = Some("parked rebuild");
        search.explore(&Moment::start(), RIVALS[1], &[]).is_err()
    };
    assert!((0..20).any(is_broken));
}
