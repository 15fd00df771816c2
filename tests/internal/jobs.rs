//! What the programs in the crash tests do, and what they were promised along the way.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;

use fastrand::Rng;

use super::eager;
use crate::codec::Raw;
use crate::jobs::spread;
use crate::{BuildOptions, Error, Index, Iter, Reader, ShardPlan, UpdateOptions};

/// An error is a broken promise. It is no panic, because some tests expect one.
pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
pub type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;
/// `None` where there is no index.
pub type State = Option<Rc<Pairs>>;
pub type Change = (Vec<u8>, Option<Vec<u8>>);

pub const SHARDS: u32 = 3;

pub fn ensure(holds: bool, otherwise: &str) -> Outcome {
    holds.then_some(()).ok_or_else(|| otherwise.into())
}

pub fn collect(pairs: Iter<'_>) -> crate::Result<Pairs> {
    (pairs.map(|pair| pair.map(|(key, value)| (key.into(), value.into())))).collect()
}

/// The map that a key of the ledger is in, and the key there.
pub fn split(key: &[u8]) -> (&str, &[u8]) {
    match key {
        [name @ (b'a' | b'b'), key @ ..] => (if *name == b'a' { "a" } else { "b" }, key),
        _ => ("", key),
    }
}

/// The pairs of the maps that the ledger knows. Each map's count must agree.
pub fn everything(reader: &Reader) -> Outcome<Pairs> {
    let mut pairs = Pairs::new();
    for info in reader.maps()?.iter().filter(|it| it.name.len() < 2) {
        let (map, before) = (reader.map::<Raw, Raw>(&info.name)?, pairs.len());
        for pair in map.iter() {
            let (key, value) = pair?;
            pairs.insert([info.name.as_bytes(), key].concat(), value.into());
        }
        ensure(
            map.len() == (pairs.len() - before) as u64,
            "the count is off",
        )?;
    }
    Ok(pairs)
}

/// What the library has told a program so far.
#[derive(Clone)]
pub struct Ledger {
    /// A power cut may leave any of these, oldest first.
    pub states: Vec<State>,
    /// A kill may leave this one or a later one.
    pub acknowledged: usize,
    /// The changes of an unfinished commit, which the next program tries again.
    pub unfinished: Rc<Vec<Change>>,
    /// Shards that are finished and wait to be published.
    pub shards: usize,
    /// How many failures were reported.
    pub errors: usize,
}

impl Ledger {
    pub fn new() -> Self {
        Self {
            states: vec![None],
            acknowledged: 0,
            unfinished: Rc::default(),
            shards: 0,
            errors: 0,
        }
    }

    pub fn attempt(&mut self, pairs: &Pairs) {
        self.states.push(Some(pairs.clone().into()));
    }

    pub fn acknowledge(&mut self, durable: bool) {
        if durable {
            self.states.drain(..self.states.len() - 1);
        }
        (self.acknowledged, self.unfinished) = (self.states.len() - 1, Rc::default());
    }

    /// From here on, nothing but `state` will do.
    pub fn settle(&mut self, state: State) {
        (self.states, self.acknowledged) = (vec![state], 0);
    }

    /// Counts a reported failure. No failed call excuses any other kind of error.
    pub fn excuse<T>(&mut self, result: crate::Result<T>) -> Outcome<Option<T>> {
        match result {
            Ok(value) => return Ok(Some(value)),
            Err(Error::Io { .. } | Error::Poisoned { .. }) => self.errors += 1,
            Err(other) => return Err(other.into()),
        }
        Ok(None)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Op {
    /// So many random inserts and removals.
    Edit(usize),
    /// One insert that always has the same length, and goes straight to the file.
    Stamp(u8),
    /// The changes of the commit that was interrupted.
    Retry,
    Commit,
    Rollback,
    Compact,
    Maintain,
    /// Small commits, until one leaves the index so.
    Until(Work),
    /// So many random records through a loader, if the index is empty.
    Load(usize),
    /// So many transactions of a shared handle, every other one failing. Some commits are hurried.
    Together(usize),
    /// The next operation opens the index again.
    Close,
}
use Op::{Close, Commit, Compact, Edit, Load, Maintain, Retry, Rollback, Together, Until};

/// The maintenance that is under way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Nothing,
    Checkpoint,
    Rebuild,
}
use Work::{Checkpoint, Nothing, Rebuild};

impl Work {
    pub fn of(index: &Index) -> Self {
        let temp = index.path().with_file_name(".index.hidx-tmp");
        match (index.needs_maintenance(), temp.exists()) {
            (false, _) => Nothing,
            (true, false) => Checkpoint,
            (true, true) => Rebuild,
        }
    }
}

/// A spilled rollback, two checkpoints in a filling table, and both kinds of rebuild.
#[rustfmt::skip]
pub const LIFE: &[Op] = &[
    Edit(3), Commit, Edit(40), Rollback, Edit(10), Commit, Edit(5), Commit, Edit(330), Commit,
    Edit(110), Commit, Edit(4), Close, Edit(5), Commit, Edit(150), Commit, Edit(5), Commit,
    Edit(5), Compact, Edit(5), Close,
];
/// Commits, a rollback, a close and `maintain` in the middle of checkpoints.
#[rustfmt::skip]
pub const CHECKPOINTS: &[Op] = &[
    Load(150), Edit(30), Commit, Until(Checkpoint), Edit(3), Commit, Edit(40), Rollback, Until(Nothing),
    Edit(10), Commit, Until(Checkpoint), Edit(3), Commit, Edit(2), Close,
    Edit(30), Commit, Until(Checkpoint), Edit(2), Maintain, Edit(2), Close,
];
/// The same in a rebuild, which is long enough for both files to checkpoint.
#[rustfmt::skip]
pub const REBUILD: &[Op] = &[
    Edit(390), Commit, Until(Rebuild), Edit(40), Rollback, Edit(15), Commit, Edit(15), Commit,
    Until(Nothing), Edit(2), Close,
];
/// Three ways to cut a rebuild short.
pub const CLOSE_IN_REBUILD: &[Op] = &[Edit(390), Commit, Until(Rebuild), Edit(2), Close];
#[rustfmt::skip]
pub const MAINTAIN_IN_REBUILD: &[Op] = &[Edit(390), Commit, Until(Rebuild), Edit(2), Maintain, Close];
#[rustfmt::skip]
pub const COMPACT_IN_REBUILD: &[Op] = &[Edit(390), Commit, Until(Rebuild), Edit(2), Compact, Close];
pub const IN_STEPS: [&[Op]; 5] = [
    CHECKPOINTS,
    REBUILD,
    CLOSE_IN_REBUILD,
    MAINTAIN_IN_REBUILD,
    COMPACT_IN_REBUILD,
];
/// Enough small commits for zeros to be written ahead of them.
#[rustfmt::skip]
pub const TRICKLE: &[Op] = &[
    Edit(1), Commit, Edit(1), Commit, Edit(1), Commit, Edit(1), Commit, Edit(1), Commit,
    Edit(1), Commit, Edit(1), Commit, Edit(1), Commit, Edit(1), Commit, Edit(1), Commit,
    Edit(40), Rollback, Edit(1), Close,
];
/// Shared commits, through a checkpoint and a rebuild.
#[rustfmt::skip]
pub const SHARED: &[Op] = &[
    Together(1), Together(4), Edit(330), Commit, Together(5), Together(6), Together(3),
    Together(7), Together(4), Together(5), Together(6), Together(2), Close,
];
/// The first goes through checkpoints, the second through a rebuild too, and the third has maps.
pub const RIVALS: [Job; 3] = [
    Job::Rivals {
        keys: 100,
        turns: 40,
        maps: false,
    },
    Job::Rivals {
        keys: 370,
        turns: 60,
        maps: false,
    },
    Job::Rivals {
        keys: 250,
        turns: 40,
        maps: true,
    },
];
/// Few calls, for trying interruptions in every combination.
pub const BRIEF: &[Op] = &[Retry, Edit(2), Commit, Edit(2), Close];
const SEQUEL: &[Op] = &[Retry, Edit(2), Commit, Edit(30), Close];

#[derive(Clone, Copy, Debug)]
pub enum Job {
    Live {
        ops: &'static [Op],
        sync: bool,
    },
    /// Three shared handles make so many small changes to an index of so many keys.
    Rivals {
        keys: usize,
        turns: usize,
        maps: bool,
    },
    Thaw,
    Freeze,
    Build,
    ShardedBuild,
    ShardByShard,
    /// Of what this job builds.
    Update(&'static Job),
}

impl Job {
    pub const PUBLISHERS: [Self; 7] = [
        Self::Thaw,
        Self::Freeze,
        Self::Build,
        Self::ShardedBuild,
        Self::ShardByShard,
        Self::Update(&Self::Build),
        Self::Update(&Self::ShardedBuild),
    ];

    /// What the next program does with the same path.
    pub fn sequel(self, rng: &mut Rng) -> Self {
        let (ops, sync) = (SEQUEL, rng.u8(..4) > 0);
        match self {
            Self::Rivals { maps, .. } if maps || rng.bool() => Self::Rivals {
                keys: 0,
                turns: 4,
                maps,
            },
            Self::Live { .. } | Self::Rivals { .. } | Self::Thaw => Self::Live { ops, sync },
            same => same,
        }
    }

    /// Carries on after errors, as a careful program would.
    pub fn run(self, path: &Path, seed: u64, ledger: &RefCell<Ledger>) -> Outcome {
        let mut rng = Rng::with_seed(seed);
        match self {
            Self::Live { ops, sync } => return super::program::run(path, ops, sync, seed, ledger),
            Self::Rivals { keys, turns, maps } => {
                return super::rivals::run(path, [keys, turns], maps, seed, ledger);
            }
            Self::Update(builder) => return update(*builder, path, &mut rng, ledger),
            _ => {}
        }
        // The second round replaces the first, which a thaw refuses to do.
        for round in 0..if let Self::Thaw = self { 1 } else { 2 } {
            let fixed_width = |n: u8| (vec![n], seed.to_le_bytes().into());
            let pairs: Pairs = match round {
                0 => (0..40).map(|_| (key(&mut rng), value(&mut rng))).collect(),
                _ => (0..40).map(fixed_width).collect(),
            };
            ledger.borrow_mut().attempt(&pairs);
            let result = self.publish(path, rng.u64(..), &pairs, ledger);
            let mut ledger = ledger.borrow_mut();
            if ledger.excuse(result)?.is_some() {
                ledger.acknowledge(true);
            }
        }
        Ok(())
    }

    fn publish(
        self,
        path: &Path,
        seed: u64,
        pairs: &Pairs,
        ledger: &RefCell<Ledger>,
    ) -> crate::Result<()> {
        // So little memory that large records spill.
        let options = BuildOptions::new()
            .seed(seed)
            .threads(1)
            .memory(0)
            .keep(0)
            .keep_for(Default::default());
        let build = |options: BuildOptions| {
            let mut builder = options.create(path)?;
            // A duplicate makes the build start over in a second file.
            for (key, value) in pairs.iter().chain(pairs.first_key_value()) {
                builder.insert(key, value)?;
            }
            builder.finish().map(|it| warn(ledger, it.warning))
        };
        match self {
            Self::Live { .. } | Self::Rivals { .. } | Self::Update(_) => unreachable!(),
            Self::Thaw => eager(seed).thaw(&source(pairs), path),
            Self::Freeze => options.freeze(&source(pairs), path).map(drop),
            Self::Build => build(options),
            Self::ShardedBuild => build(options.shards(SHARDS)),
            Self::ShardByShard => {
                let (plan, mut receipts) = (ShardPlan::with_seed(SHARDS, seed)?, Vec::new());
                for shard in 0..SHARDS {
                    let mut builder = options.create_shard(path, &plan, shard)?;
                    for (key, value) in pairs.iter().filter(|p| plan.shard_of(p.0) == shard) {
                        builder.insert(key, value)?;
                    }
                    receipts.push(builder.finish()?);
                    ledger.borrow_mut().shards = receipts.len();
                }
                let path = crate::Locate::locate(path)?;
                spread::publish(&options, &path, &plan, receipts).map(|it| warn(ledger, it.1))
            }
        }
    }
}

/// A failure after the change was published is reported as a warning.
fn warn(ledger: &RefCell<Ledger>, warning: Option<String>) {
    ledger.borrow_mut().errors += usize::from(warning.is_some());
}

/// Two small updates, a restore, a large update and a compaction, between builds.
fn update(builder: Job, path: &Path, rng: &mut Rng, ledger: &RefCell<Ledger>) -> Outcome {
    // Threads would escape the hook.
    let options = UpdateOptions::new().threads(1).keep(1);
    for step in 0..7 {
        let reader = Reader::open(path).ok();
        let mut pairs = reader
            .iter()
            .map(|it| collect(it.iter()))
            .next()
            .transpose()?
            .unwrap_or_default();
        let before = pairs.clone();
        let earlier = oldest(path).filter(|_| step == 3);
        let result = if reader.is_none() || step == 6 {
            pairs = (0..90).map(|_| (key(rng), value(rng))).collect();
            ledger.borrow_mut().attempt(&pairs);
            builder.publish(path, rng.u64(..), &pairs, ledger)
        } else if let Some((number, pairs)) = earlier {
            ledger.borrow_mut().attempt(&pairs);
            options
                .open(path)
                .and_then(|it| it.restore(number))
                .map(|it| warn(ledger, it.warning))
        } else {
            let new: Pairs = (0..[2, 3, 3, 0, 40, 2][step])
                .map(|_| (key(rng), value(rng)))
                .collect();
            let gone = before.keys().find(|it| !new.contains_key(*it));
            gone.map(|it| pairs.remove(it));
            pairs.extend(new.clone());
            ledger.borrow_mut().attempt(&pairs);
            options.open(path).and_then(|mut updater| {
                new.iter()
                    .try_for_each(|(key, value)| updater.insert(key, value))?;
                gone.iter().try_for_each(|key| updater.remove(key))?;
                if step == 5 {
                    updater.compact()
                } else {
                    updater.finish()
                }
                .map(|it| warn(ledger, it.warning))
            })
        };
        let mut ledger = ledger.borrow_mut();
        if ledger.excuse(result)?.is_some() {
            ledger.acknowledge(true);
        }
    }
    Ok(())
}

/// The oldest generation that is kept, and what it holds.
fn oldest(path: &Path) -> Option<(u64, Pairs)> {
    let number = crate::history(path).ok()?[0].number;
    let reader = crate::ReadOptions::new()
        .generation(number)
        .open(path)
        .unwrap();
    Some((number, collect(reader.iter()).unwrap()))
}

/// A live index of `pairs`, made out of the hook's sight.
fn source(pairs: &Pairs) -> Reader {
    let hook = super::HOOK.take();
    super::skip_syncs();
    let mount = super::disk::Disk::default().mount();
    let path = mount.root.join("source");
    eager(0).open(&path).unwrap().extend(pairs).unwrap();
    super::HOOK.set(hook);
    Reader::open(path).unwrap()
}

pub fn key(rng: &mut Rng) -> Vec<u8> {
    rng.u16(..1200).to_string().into()
}

pub fn value(rng: &mut Rng) -> Vec<u8> {
    // Now and then one that spans sectors and bypasses the buffer.
    let long = rng.u8(..150) == 0;
    let mut value = vec![0; if long { 1100 } else { rng.usize(..16) }];
    // Zeros are what a lost sector may look like.
    if rng.u8(..8) > 0 {
        rng.fill(&mut value);
    }
    value
}
