//! The program in which three writers take turns, each as if it were a process.

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;

use super::eager;
use super::jobs::{Ledger, Outcome, Pairs, ensure, everything, key, split, value};
use crate::codec::Raw;
use crate::disk::clock::FIXED;
use crate::{Error, SharedIndex, Transaction};

thread_local! {
    /// Whether the writer that is running has been killed. None of its calls may have an effect.
    pub static IS_KILLED: Cell<bool> = const { Cell::new(false) };
}

struct Rival {
    store: SharedIndex,
    sync: bool,
    has_written: bool,
}

struct Program<'a> {
    path: &'a Path,
    rng: Rng,
    ledger: &'a RefCell<Ledger>,
    /// What all should see, unless a failure has left that open.
    pairs: Option<Pairs>,
    has_maps: bool,
}

pub fn run(
    path: &Path,
    [keys, turns]: [usize; 2],
    has_maps: bool,
    seed: u64,
    ledger: &RefCell<Ledger>,
) -> Outcome {
    let (rng, pairs) = (Rng::with_seed(seed), None);
    let mut program = Program {
        path,
        rng,
        ledger,
        pairs,
        has_maps,
    };
    let mut rivals = [None, None, None];
    for turn in 0..turns {
        let place = &mut rivals[program.rng.usize(..3)];
        let errors = ledger.borrow().errors;
        FIXED.set(Some(1000 + 100 * turn as u64));
        let rival = place
            .take()
            .map_or_else(|| program.open(), |it| Ok(Some(it)))?;
        if let Some(rival) = rival {
            *place = program.step(rival, if turn == 0 { keys.max(1) } else { 4 })?;
        }
        if ledger.borrow().errors > errors || IS_KILLED.get() {
            (*place, program.pairs) = (None, None);
            IS_KILLED.set(false);
        }
        for Rival { store, .. } in rivals.iter().flatten() {
            if let Some(state) = program.excuse(store.try_snapshot())? {
                program.check(&everything(&state)?)?;
            }
        }
    }
    // One that stays to the end tidies up.
    if rivals.iter().all(Option::is_none) {
        rivals[0] = program.open()?;
        IS_KILLED.set(false);
    }
    for rival in rivals.into_iter().flatten() {
        program.excuse(rival.store.maintain())?;
        program.close(rival)?;
        IS_KILLED.set(false);
    }
    Ok(())
}

impl Program<'_> {
    fn excuse<T>(&self, result: crate::Result<T>) -> Outcome<Option<T>> {
        let result = result.map_err(|error| match error {
            Error::Maintenance { cause, .. } => *cause,
            other => other,
        });
        self.ledger.borrow_mut().excuse(result)
    }

    fn check(&self, found: &Pairs) -> Outcome {
        let ledger = self.ledger.borrow();
        let mut possible = ledger.states[ledger.acknowledged..].iter().flatten();
        let is_right = match &self.pairs {
            Some(pairs) => pairs == found,
            None => possible.any(|state| **state == *found),
        };
        ensure(is_right, "a writer sees an outdated or uncommitted state")
    }

    fn open(&mut self) -> Outcome<Option<Rival>> {
        if !self.path.exists() {
            self.ledger.borrow_mut().attempt(&Pairs::new());
        }
        let sync = self.rng.bool();
        let store = eager(self.rng.u64(..)).sync(sync).open_shared(self.path);
        Ok(self.excuse(store)?.map(|store| Rival {
            store,
            sync,
            has_written: false,
        }))
    }

    fn step(&mut self, mut rival: Rival, changes: usize) -> Outcome<Option<Rival>> {
        let Some(mut all) = self.excuse(rival.store.begin())? else {
            return Ok(Some(rival));
        };
        let mut pairs = everything(&rival.store.snapshot())?;
        self.check(&pairs)?;
        let (before, mut outcome) = (pairs.clone(), Ok(()));
        for _ in 0..changes {
            let (mut key, value) = (key(&mut self.rng), value(&mut self.rng));
            if self.has_maps {
                key = [["", "a", "b"][self.rng.usize(..3)].as_bytes(), &key].concat();
            }
            let present = pairs.range(key.clone()..).next().map(|it| it.0.clone());
            let (key, value) = match (self.rng.u8(..20), present) {
                (0, Some(present)) if changes < 10 => (present, None),
                (1, Some(present)) => (present, Some(value)),
                _ => (key, Some(value)),
            };
            let (name, own) = split(&key);
            let mut update = || all.map::<Raw, Raw>(name)?.update(own, |_| value.clone());
            outcome = outcome.and_then(|()| update().map(drop));
            match value {
                Some(value) => pairs.insert(key, value),
                None => pairs.remove(&key),
            };
        }
        if self.has_maps {
            outcome = outcome.and_then(|()| self.stir(&mut all, &mut pairs));
        }
        self.pairs = Some(before);
        if self.excuse(outcome)?.is_none() || changes < 10 && self.rng.u8(..10) == 0 {
            drop(all);
            self.ledger.borrow_mut().errors +=
                usize::from(rival.store.maintenance_error().is_some());
            return Ok(Some(rival));
        }
        self.ledger.borrow_mut().attempt(&pairs);
        if self.excuse(all.commit())?.is_some() {
            self.ledger.borrow_mut().acknowledge(rival.sync);
            (self.pairs, rival.has_written) = (Some(pairs), true);
            match self.rng.u8(..16) {
                0 | 1 => return self.close(rival).map(|()| None),
                2 if self.excuse(rival.store.sync())?.is_some() => {
                    self.ledger.borrow_mut().acknowledge(true);
                }
                _ => {}
            }
        }
        self.ledger.borrow_mut().errors += usize::from(rival.store.maintenance_error().is_some());
        Ok(Some(rival))
    }

    /// Clears a map now and then, and feeds one that sweeps and evicts. `verify` looks after that.
    fn stir(&mut self, all: &mut Transaction<'_>, pairs: &mut Pairs) -> crate::Result<()> {
        if self.rng.u8(..12) == 0 {
            all.map::<Raw, Raw>("a")?.clear()?;
            pairs.retain(|key, _| split(key).0 != "a");
        }
        let mut cache = all.map::<Raw, Raw>("cache")?;
        cache.set_max_bytes(Some(600))?;
        (0..3).try_for_each(|n| {
            cache.insert_for(key(&mut self.rng), "", Duration::from_millis(150 << n))
        })
    }

    fn close(&mut self, rival: Rival) -> Outcome {
        let is_durable = self.excuse(rival.store.close())?.is_some() && rival.has_written;
        if is_durable && !rival.sync && self.pairs.is_some() {
            let mut ledger = self.ledger.borrow_mut();
            let acknowledged = std::mem::take(&mut ledger.acknowledged);
            ledger.states.drain(..acknowledged);
        }
        Ok(())
    }
}
