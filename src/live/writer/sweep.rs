//! Removing entries unasked: those that have expired, and the oldest of a map that is full.
//!
//! Both go through the map's list and write ordinary tombstones, so a rebuild frees the space.
//! How far they have come is in the catalog, where any process can go on.

use super::Writer;
use crate::base::error::{Error, Result};
use crate::base::maps::{ENTRY_BYTES, Selector};
use crate::disk::clock::{self, NEVER};
use crate::live::catalog::{Catalog, Tally};
use crate::live::policy::{Amount, INSERT_WORK, RECORD_WORK};
use crate::live::snapshot::{List, Old};

/// A commit does this many times its own work of sweeping.
const PACE: u64 = 8;
/// A commit that comes so many milliseconds after the last step does one, however small it is.
const PAUSE: u64 = 100;
/// A full map makes a 64th of its bound free at a time, but no more than this.
const MOST_SPARE: u64 = 16 << 10;

/// A walk along one map's list, from its oldest record or from where the last one stopped.
struct Walk {
    list: List,
    /// Its `oldest`, `listed` and the fields of the search are kept up to date.
    tally: Tally,
    /// Whether all records before the list's next are outdated.
    is_at_oldest: bool,
    /// Whether it is to look up every key.
    is_thorough: bool,
    work: u64,
    key: Vec<u8>,
}

/// A record of the list, and its key's entry if it is that.
struct Step {
    deadline: u64,
    current: Option<Old>,
    is_listed: bool,
}

impl Walk {
    /// The next record. It looks the key up if that is the oldest, or has a deadline up to `now`.
    fn next(&mut self, writer: &Writer, now: u64) -> Result<Option<Step>> {
        let view = writer.view();
        let Some(record) = self.list.next(view)? else {
            return Ok(None);
        };
        let (deadline, mut current) = (record.prefix.deadline(), None);
        let is_listed = !record.prefix.is_plain();
        self.work += RECORD_WORK + if is_listed { 0 } else { record.len as u64 };
        if self.is_at_oldest || self.is_thorough || deadline <= now {
            let (map, record) = (view.map(self.tally.id), view.log().record(record.offset)?);
            let old = map.find(record.key, map.hash(record.key))?;
            current = Some(old).filter(|it| it.offset == record.offset);
            self.work += INSERT_WORK + record.len as u64;
            record.key.clone_into(&mut self.key);
        }
        Ok(Some(Step {
            deadline,
            current,
            is_listed,
        }))
    }

    /// The record of this `step` is outdated by now, or else it stays.
    fn pass(&mut self, step: &Step, is_outdated: bool) {
        self.is_at_oldest &= is_outdated;
        if self.is_at_oldest {
            self.tally.oldest = self.list.from;
            self.tally.listed = self.tally.listed.saturating_sub(step.is_listed.into());
        }
    }
}

impl Writer {
    fn walk(&self, id: u32, from: u64) -> Walk {
        let tally = self.view().map(id).tally();
        Walk {
            list: List::new(self.view(), &tally, from.max(tally.oldest)),
            tally,
            is_at_oldest: from <= tally.oldest,
            is_thorough: false,
            work: 0,
            key: Vec::new(),
        }
    }

    fn drop_entry(&mut self, walk: &Walk, old: &Old) -> Result<()> {
        self.with_space(|file| file.put(old, &walk.key, None, NEVER))
    }

    /// Notes in the catalog how far `walk` has come. An empty map needs none of that.
    fn end_walk(&mut self, walk: &Walk, change: impl FnOnce(&mut Catalog)) -> Result<()> {
        let (mut catalog, new) = (self.file.catalog(), &walk.tally);
        if let Some(place) = catalog
            .place_of(new.id)
            .filter(|&n| catalog.tallies[n].keys > 0)
        {
            let tally = &mut catalog.tallies[place];
            (tally.oldest, tally.listed) = (new.oldest, new.listed);
            (tally.soonest, tally.swept, tally.spared) = (new.soonest, new.swept, new.spared);
        }
        change(&mut catalog);
        self.with_space(|file| file.amend(catalog.clone()))
    }

    /// Evicts until the map `id` has no more than `room`, apart from the entry that is `replaced`.
    /// Returns whether it has changed anything.
    pub(super) fn make_room(&mut self, id: u32, room: u64, replaced: Option<&Old>) -> Result<bool> {
        let own = replaced
            .and_then(|it| it.sizes)
            .map_or(0, |[data, _]| data + ENTRY_BYTES);
        let charge = |writer: &Self| writer.view().map(id).tally().charge().saturating_sub(own);
        if charge(self) <= room {
            return Ok(false);
        }
        // Each walk starts with a search, which is worth several entries.
        let (goal, mut walk) = (room - (room / 64).min(MOST_SPARE), self.walk(id, 0));
        walk.is_thorough = true;
        while charge(self) > goal {
            let reason = "the catalog disagrees with the records";
            let step = walk
                .next(self, 0)?
                .ok_or_else(|| self.view().file().corrupt(0, reason))?;
            // If the write then fails, the key is to be as it was.
            let goes = step
                .current
                .as_ref()
                .filter(|it| Some(it.offset) != replaced.map(|it| it.offset));
            goes.map_or(Ok(()), |old| self.drop_entry(&walk, old))?;
            walk.pass(&step, goes.is_some() || step.current.is_none());
        }
        self.end_walk(&walk, |_| {}).map(|()| true)
    }

    /// Does up to `work` of the search for keys that have expired by `now`. Returns the work done,
    /// and the keys that it has removed.
    fn sweep(&mut self, id: u32, now: u64, work: u64) -> Result<[u64; 2]> {
        let (mut walk, mut removed) = (self.walk(id, self.view().map(id).tally().swept), 0);
        if walk.tally.swept == 0 {
            walk.tally.spared = NEVER;
        }
        while walk.work < work {
            let Some(step) = walk.next(self, now)? else {
                (walk.tally.soonest, walk.tally.swept) = (walk.tally.spared, 0);
                break;
            };
            let has_expired = step.deadline <= now;
            if let (Some(old), true) = (&step.current, has_expired) {
                self.drop_entry(&walk, old)?;
                removed += 1;
            } else if !has_expired {
                walk.tally.spared = walk.tally.spared.min(step.deadline);
            }
            walk.pass(&step, has_expired || step.current.is_none());
            walk.tally.swept = walk.list.from;
        }
        self.end_walk(&walk, |it| (it.unswept, it.swept_at) = (0, clock::now()))?;
        Ok([walk.work, removed])
    }

    /// Shortens the list of a small map that is written often, which a rebuild would take long to
    /// get to beside large ones. Its oldest entries are written again, unless their order matters.
    fn shorten(&mut self, id: u32, work: u64) -> Result<u64> {
        let (mut walk, mut value) = (self.walk(id, 0), Vec::new());
        while walk.work < work
            && let Some(step) = walk.next(self, 0)?
        {
            if let Some(old) = &step.current {
                let record = self.view().log().record(old.offset)?;
                record.value.unwrap_or_default().clone_into(&mut value);
                self.with_space(|file| file.put(old, &walk.key, Some(&value), step.deadline))?;
                walk.tally.listed += 1;
            }
            walk.pass(&step, true);
        }
        if walk.work < work {
            // Whatever a forged catalog has said.
            walk.tally.listed = walk.tally.listed.min(self.view().map(id).len());
        }
        self.end_walk(&walk, |it| (it.unswept, it.swept_at) = (0, clock::now()))?;
        Ok(walk.work)
    }

    /// The map that is to be searched next for keys that have expired by `now`.
    fn next_to_sweep(&self, only: Option<u32>, now: u64) -> Option<u32> {
        let tallies = self.view().tallies()?.tallies.iter();
        let due = tallies
            .filter(|it| it.soonest <= now && it.keys > 0 && only.is_none_or(|id| id == it.id));
        Some(due.min_by_key(|it| (it.swept == 0, it.soonest))?.id)
    }

    /// Removes keys that have expired by `now`, from one `map` or all, for up to `work`. Returns
    /// how many, and whether none is left.
    pub fn remove_expired(
        &mut self,
        map: Option<&Selector>,
        now: u64,
        mut work: u64,
    ) -> Result<(u64, bool)> {
        self.check_usable()?;
        let (only, mut removed) = (map.map(|it| self.enter(it, false)).transpose()?, 0);
        while let Some(id) = self.next_to_sweep(only, now) {
            if work == 0 {
                return Ok((removed, false));
            }
            let [done, keys] = self.sweep(id, now, work)?;
            (work, removed) = (work.saturating_sub(done + INSERT_WORK), removed + keys);
        }
        Ok((removed, true))
    }

    /// Adds to a `commit` of this size its share. If that fails, the commit goes on without.
    pub(super) fn do_share_of_sweeping(&mut self, commit: Amount) {
        let Some(catalog) = self.view().tallies().filter(|_| commit.records > 0) else {
            return;
        };
        let (now, least) = (clock::now(), self.settings().sweep_work);
        if PACE * catalog.unswept < least && now.abs_diff(catalog.swept_at) < PAUSE
            || self.failure.is_some()
        {
            return;
        }
        let maps = catalog.tallies.iter().zip(catalog.specs.list());
        let is_long = |it: &Tally| it.listed > 8 * it.keys + self.settings().idle_records;
        let long = maps.filter(|it| is_long(it.0) && it.1.max_bytes.is_none());
        let long = long.map(|it| it.0.id).next().filter(|_| !self.is_small());
        let work = (PACE * commit.and(self.behind).work()).max(least);
        let outcome = (self.remove_expired(None, now, work).map(drop))
            .and_then(|()| long.map_or(Ok(()), |id| self.shorten(id, work).map(drop)));
        if let Err(error @ Error::Corrupt { .. }) = outcome {
            self.failure = Some(error);
        }
    }

    /// Whether a rebuild comes before any list is long.
    fn is_small(&self) -> bool {
        self.view().counts().record_bytes < self.settings().garbage_bytes
    }
}
