//! The program that the crash tests run on a live index.

use std::cell::RefCell;
use std::path::Path;

use fastrand::Rng;

use super::eager;
use super::jobs::Op::{self, *};
use super::jobs::Work::{self, Nothing};
use super::jobs::{Change, Ledger, Outcome, Pairs, collect, ensure, key, value};
use crate::handles::shared::group::Commit as Group;
use crate::handles::shared::store::Writing;
use crate::live::header::Copies;
use crate::{Error, Index, Options};

pub fn run(path: &Path, ops: &[Op], sync: bool, seed: u64, ledger: &RefCell<Ledger>) -> Outcome {
    let mut program = Program {
        options: eager(seed).sync(sync),
        sync,
        rng: Rng::with_seed(seed),
        ledger,
        pairs: Pairs::new(),
        committed: Pairs::new(),
        pending: Vec::new(),
    };
    program.run(path, ops)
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
        if is_poisoned(&mut index) {
            return Ok(None);
        }
        ensure(index.len() == self.pairs.len() as u64, "the count is off")?;
        Ok(Some(index))
    }

    /// Takes the turns that so many threads would, on the one that has the hook.
    fn together(&mut self, index: Index, count: usize) -> Outcome<Index> {
        let mut writing = Writing::new(index);
        for n in 0..count {
            let pair = |_| (key(&mut self.rng), value(&mut self.rng));
            let pairs: Vec<_> = (0..[6, 25][n % 2]).map(pair).collect();
            let (early, late) = pairs.split_at(self.rng.usize(..pairs.len()));
            let is_hurried = writing.has_pending() && self.rng.u8(..3) == 0;
            let mut outcome = writing.index.extend(early.iter().cloned());
            if is_hurried {
                self.attempt();
                let (committed, hurried) = writing.hurry();
                writing.catch_up(hurried);
                self.note_group(&mut writing, committed)?;
                if is_poisoned(&mut writing.index) {
                    return Ok(writing.index);
                }
            }
            outcome = (outcome.and_then(|()| writing.check()))
                .and_then(|()| writing.index.extend(late.iter().cloned()))
                .and_then(|()| writing.prepare());
            writing.undermined = None;
            match self.excuse(outcome)? {
                Some(()) if n % 2 == 0 => self.pairs.extend(pairs),
                _ => drop(self.excuse(writing.index.rollback())?),
            }
            writing.keep();
        }
        self.attempt();
        let committed = writing.commit();
        self.note_group(&mut writing, committed)?;
        Ok(writing.index)
    }

    fn note_group(
        &mut self,
        writing: &mut Writing,
        outcome: <Writing as Group>::Outcome,
    ) -> Outcome {
        let (index, mut ledger) = (&mut writing.index, self.ledger.borrow_mut());
        if ledger
            .excuse(outcome.map_err(|error| error.copy()))?
            .is_some()
        {
            ledger.acknowledge(self.sync);
            ledger.errors += usize::from(index.maintenance_error().is_some());
            self.committed = self.pairs.clone();
        } else if !is_poisoned(index) {
            ledger.states.pop();
        }
        (self.pairs, self.pending) = (self.committed.clone(), Vec::new());
        Ok(())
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
            // Half of a later header may have taken its place.
            let is_due = self.sync && !is_poisoned(index);
            ensure(!is_due || is_marked(index)?, "a commit has no mark")?;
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

/// Whether the newest header calls all its records synced.
fn is_marked(index: &Index) -> crate::Result<bool> {
    let newest = Copies::read(index.writer.view().file())?.intact[0].1;
    Ok(newest.synced == newest.end)
}

fn is_poisoned(index: &mut Index) -> bool {
    matches!(index.remove("no such key"), Err(Error::Poisoned { .. }))
}
