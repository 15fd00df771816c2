//! What the programs in the crash tests do, and what they were promised along the way.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;

use fastrand::Rng;

use super::eager;
use crate::shared::group::Commit as _;
use crate::shared::store::{Writing, copy_of};
use crate::{BuildOptions, Error, Index, Iter, Options, Reader, ShardPlan};

/// An error is a broken promise. It is no panic, because some tests expect one.
pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
pub type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;
/// `None` where there is no index.
pub type State = Option<Rc<Pairs>>;
type Change = (Vec<u8>, Option<Vec<u8>>);

pub const SHARDS: u32 = 3;

pub fn ensure(holds: bool, otherwise: &str) -> Outcome {
    holds.then_some(()).ok_or_else(|| otherwise.into())
}

pub fn collect(pairs: Iter<'_>) -> crate::Result<Pairs> {
    (pairs.map(|pair| pair.map(|(key, value)| (key.into(), value.into())))).collect()
}

/// What the library has told a program so far.
#[derive(Clone)]
pub struct Ledger {
    /// A power cut may leave any of these, oldest first.
    pub states: Vec<State>,
    /// A kill may leave this one or a later one.
    pub acknowledged: usize,
    /// The changes of an unfinished commit, which the next program tries again.
    unfinished: Rc<Vec<Change>>,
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

    fn attempt(&mut self, pairs: &Pairs) {
        self.states.push(Some(pairs.clone().into()));
    }

    fn acknowledge(&mut self, durable: bool) {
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
    fn excuse<T>(&mut self, result: crate::Result<T>) -> Outcome<Option<T>> {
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
    /// So many transactions of a shared handle, every other one failing, and their one commit.
    Together(usize),
    /// The next operation opens the index again.
    Close,
}
use Op::{Close, Commit, Compact, Edit, Load, Maintain, Retry, Rollback, Stamp, Together, Until};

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
/// Few calls, for trying interruptions in every combination.
pub const BRIEF: &[Op] = &[Retry, Edit(2), Commit, Edit(2), Close];
const SEQUEL: &[Op] = &[Retry, Edit(2), Commit, Edit(30), Close];

#[derive(Clone, Copy, Debug)]
pub enum Job {
    Live { ops: &'static [Op], sync: bool },
    Thaw,
    Freeze,
    Build,
    ShardedBuild,
    ShardByShard,
}

impl Job {
    pub const PUBLISHERS: [Self; 5] = [
        Self::Thaw,
        Self::Freeze,
        Self::Build,
        Self::ShardedBuild,
        Self::ShardByShard,
    ];

    /// What the next program does with the same path.
    pub fn sequel(self, rng: &mut Rng) -> Self {
        let (ops, sync) = (SEQUEL, rng.u8(..4) > 0);
        match self {
            Self::Live { .. } | Self::Thaw => Self::Live { ops, sync },
            same => same,
        }
    }

    /// Carries on after errors, as a careful program would.
    pub fn run(self, path: &Path, seed: u64, ledger: &RefCell<Ledger>) -> Outcome {
        let mut rng = Rng::with_seed(seed);
        if let Self::Live { ops, sync } = self {
            let mut program = Program {
                options: eager(seed).sync(sync),
                sync,
                rng,
                ledger,
                pairs: Pairs::new(),
                committed: Pairs::new(),
                pending: Vec::new(),
            };
            return program.run(path, ops);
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
        let options = BuildOptions::new().seed(seed).threads(1).memory(0);
        let build = |options: BuildOptions| {
            let mut builder = options.create(path)?;
            // A duplicate makes the build start over in a second file.
            for (key, value) in pairs.iter().chain(pairs.first_key_value()) {
                builder.insert(key, value)?;
            }
            builder.finish().map(drop)
        };
        match self {
            Self::Live { .. } => unreachable!(),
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
                plan.publish(path, receipts)
            }
        }
    }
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

fn key(rng: &mut Rng) -> Vec<u8> {
    rng.u16(..1200).to_string().into()
}

fn value(rng: &mut Rng) -> Vec<u8> {
    // Now and then one that spans sectors and bypasses the buffer.
    let long = rng.u8(..150) == 0;
    let mut value = vec![0; if long { 1100 } else { rng.usize(..16) }];
    // Zeros are what a lost sector may look like.
    if rng.u8(..8) > 0 {
        rng.fill(&mut value);
    }
    value
}

struct Program<'a> {
    options: Options,
    sync: bool,
    rng: Rng,
    ledger: &'a RefCell<Ledger>,
    /// What the handle should hold.
    pairs: Pairs,
    committed: Pairs,
    pending: Vec<Change>,
}

impl Program<'_> {
    fn run(&mut self, path: &Path, ops: &[Op]) -> Outcome {
        let mut handle = None;
        for &op in ops {
            if handle.is_none() {
                handle = self.open(path)?;
            }
            if let Some(index) = handle {
                handle = self.step(index, op)?;
            }
        }
        Ok(())
    }

    fn excuse<T>(&self, result: crate::Result<T>) -> Outcome<Option<T>> {
        self.ledger.borrow_mut().excuse(result)
    }

    fn open(&mut self, path: &Path) -> Outcome<Option<Index>> {
        if !path.exists() {
            self.ledger.borrow_mut().attempt(&Pairs::new());
        }
        let Some(index) = self.excuse(self.options.open(path))? else {
            return Ok(None);
        };
        self.pairs = collect(index.iter())?;
        (self.committed, self.pending) = (self.pairs.clone(), Vec::new());
        let (mut ledger, found) = (self.ledger.borrow_mut(), Some(self.pairs.clone().into()));
        let known = ledger.states[ledger.acknowledged..].contains(&found);
        ensure(known, "the writer finds an outdated or uncommitted state")?;
        // A program acts on what it finds, so that must last.
        ledger.settle(found);
        Ok(Some(index))
    }

    /// Gives the handle back, unless it is closed or poisoned.
    fn step(&mut self, mut index: Index, op: Op) -> Outcome<Option<Index>> {
        match op {
            Edit(count) => {
                for _ in 0..count {
                    let (key, value) = (key(&mut self.rng), value(&mut self.rng));
                    let change = match (self.rng.u8(..20), self.pairs.range(key.clone()..).next()) {
                        (0, Some((present, _))) => (present.clone(), None),
                        (1, Some((present, _))) => (present.clone(), Some(value)),
                        _ => (key, Some(value)),
                    };
                    self.change(&mut index, change)?;
                }
            }
            Stamp(byte) => self.change(&mut index, ("stamp".into(), Some(vec![byte; 800])))?,
            Retry => {
                let unfinished = self.ledger.borrow().unfinished.clone();
                (unfinished.iter()).try_for_each(|c| self.change(&mut index, c.clone()))?;
            }
            Rollback => {
                self.excuse(index.rollback())?;
                (self.pairs, self.pending) = (self.committed.clone(), Vec::new());
            }
            Commit => self.commit(&mut index, Index::commit)?,
            Compact => self.commit(&mut index, Index::compact)?,
            Maintain => {
                self.commit(&mut index, Index::commit)?;
                let done = self.pending.is_empty() && self.excuse(index.maintain())?.is_some();
                ensure(!done || Work::of(&index) == Nothing, "work is left")?;
            }
            Until(work) => {
                for _ in 0..60 {
                    if Work::of(&index) == work || self.ledger.borrow().errors > 0 {
                        return Ok(Some(index));
                    }
                    let stepped = self
                        .step(index, Edit(4))?
                        .map(|index| self.step(index, Commit));
                    match stepped.transpose()?.flatten() {
                        Some(same) => index = same,
                        None => return Ok(None),
                    }
                }
                Err(format!("{work:?} is never under way"))?
            }
            Load(count) if index.is_empty() => {
                let pair = |_| (key(&mut self.rng), value(&mut self.rng));
                let pairs: Vec<_> = (0..count).map(pair).collect();
                self.ledger
                    .borrow_mut()
                    .attempt(&pairs.iter().cloned().collect());
                let loaded = index.loader().and_then(|mut loader| {
                    pairs.iter().try_for_each(|(k, v)| loader.insert(k, v))?;
                    loader.finish()
                });
                if self.excuse(loaded)?.is_some() {
                    self.ledger.borrow_mut().acknowledge(true);
                    self.pairs.extend(pairs);
                    self.committed = self.pairs.clone();
                }
            }
            Load(_) => {}
            Together(count) => index = self.together(index, count)?,
            Close => {
                self.attempt();
                let closed = match index.close() {
                    Err(Error::Maintenance { cause, .. }) => {
                        self.excuse::<()>(Err(*cause))?.or(Some(()))
                    }
                    closed => self.excuse(closed)?,
                };
                closed.inspect(|()| self.ledger.borrow_mut().acknowledge(true));
                return Ok(None);
            }
        }
        ensure(index.len() == self.pairs.len() as u64, "the count is off")?;
        Ok((!is_poisoned(&mut index)).then_some(index))
    }

    /// Takes the turns that so many threads would, on the one that has the hook.
    fn together(&mut self, index: Index, count: usize) -> Outcome<Index> {
        let mut writing = Writing::new(index);
        for n in 0..count {
            let pair = |_| (key(&mut self.rng), value(&mut self.rng));
            let pairs: Vec<_> = (0..[6, 25][n % 2]).map(pair).collect();
            let outcome = writing.change(|index| {
                index.extend(pairs.iter().cloned())?;
                [Ok(()), Err(Error::Cancelled)]
                    .into_iter()
                    .nth(n % 2)
                    .unwrap()
            });
            match outcome.unwrap() {
                Err(Error::Cancelled) => {}
                outcome => self
                    .excuse(outcome)?
                    .into_iter()
                    .for_each(|()| self.pairs.extend(pairs.clone())),
            }
        }
        self.attempt();
        let outcome = writing.commit().map_err(|error| copy_of(&error));
        let (mut index, mut ledger) = (writing.index.take().unwrap(), self.ledger.borrow_mut());
        if ledger.excuse(outcome)?.is_some() {
            ledger.acknowledge(self.sync);
            ledger.errors += usize::from(index.maintenance_error().is_some());
            self.committed = self.pairs.clone();
        } else if !is_poisoned(&mut index) {
            ledger.states.pop();
        }
        (self.pairs, self.pending) = (self.committed.clone(), Vec::new());
        Ok(index)
    }

    fn change(&mut self, index: &mut Index, (key, value): Change) -> Outcome {
        let result = match &value {
            Some(value) => index.insert(&key, value),
            None => index.remove(&key).map(drop),
        };
        if self.excuse(result)?.is_some() {
            match &value {
                Some(value) => self.pairs.insert(key.clone(), value.clone()),
                None => self.pairs.remove(&key),
            };
            self.pending.push((key, value));
        }
        Ok(())
    }

    fn attempt(&self) {
        let mut ledger = self.ledger.borrow_mut();
        ledger.attempt(&self.pairs);
        ledger.unfinished = self.pending.clone().into();
    }

    fn commit(&mut self, index: &mut Index, how: fn(&mut Index) -> crate::Result<()>) -> Outcome {
        self.attempt();
        let result = how(index);
        let mut ledger = self.ledger.borrow_mut();
        if ledger.excuse(result)?.is_some() {
            ledger.acknowledge(self.sync || index.stats().tail_records == 0);
            ledger.errors += usize::from(index.maintenance_error().is_some());
            (self.committed, self.pending) = (self.pairs.clone(), Vec::new());
        } else if !is_poisoned(index) {
            // The commit certainly did not take place, and its changes are still pending.
            ledger.states.pop();
            ensure(collect(index.iter())? == self.pairs, "changes were lost")?;
        }
        Ok(())
    }
}

fn is_poisoned(index: &mut Index) -> bool {
    matches!(index.remove("no such key"), Err(Error::Poisoned { .. }))
}
