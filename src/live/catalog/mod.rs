//! The maps of a live file: what each one is, what it amounts to, and where its records are.
//!
//! It is kept in the log. The header points at the last *whole* record of it, and a replay of
//! the records since gives the rest: those of maps change their counts, and further ones of the
//! catalog amend it. So any end of a record is a state, and a commit writes nothing more.
//!
//! A map's records carry its number, which is never used again. Clearing a map gives it another,
//! and so turns them all into garbage at once.

mod coding;
mod found;

use std::sync::Arc;

pub use self::found::FoundMaps;
use super::header::Counts;
use super::policy::RECORD_WORK;
use super::prefix::{CATALOG, LEVELS, NewPrefix, Sizes};
use super::record::Record;
use crate::base::error::{Error, Result};
use crate::base::hash::Seed;
use crate::base::maps::{ENTRY_BYTES, Label, MAX_MAPS, Spec, Specs};
use crate::disk::clock::NEVER;

/// The log that may follow a whole record of the catalog, and that opening thus replays for it.
const SPAN: u64 = 64 << 10;

/// What the records of one map amount to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub id: u32,
    pub keys: u64,
    pub data_bytes: u64,
    pub record_bytes: u64,
    /// None of its current records starts before this.
    pub oldest: u64,
    /// The records of its list from there on, current or not.
    pub listed: u64,
    /// None of its deadlines is earlier.
    pub soonest: u64,
    /// How far the search for expired keys has come, or 0 between two.
    pub swept: u64,
    /// The earliest deadline that this search has left.
    pub spared: u64,
    /// The newest record of each level of its list, or 0.
    pub heads: [u64; LEVELS],
}

impl Tally {
    pub fn new(id: u32) -> Self {
        Self {
            id,
            soonest: NEVER,
            ..Self::default()
        }
    }

    /// That of a file's only map.
    pub fn with(self, counts: Counts) -> Self {
        Self {
            keys: counts.keys,
            data_bytes: counts.data_bytes,
            record_bytes: counts.record_bytes,
            ..self
        }
    }

    /// What counts towards its bound.
    pub fn charge(&self) -> u64 {
        (self.keys.saturating_mul(ENTRY_BYTES)).saturating_add(self.data_bytes)
    }

    /// Saturating, because a forged catalog may have any counts.
    #[inline]
    pub fn apply(&mut self, record: &Record<'_>) {
        let (replaced, steps) = record.prefix.numbers();
        if let Some([data, len]) = replaced {
            self.keys = self.keys.saturating_sub(1);
            self.data_bytes = self.data_bytes.saturating_sub(data);
            self.record_bytes = self.record_bytes.saturating_sub(len);
        }
        if record.value.is_some() {
            self.keys += 1;
            self.data_bytes += record.data_len();
            self.record_bytes += record.len as u64;
            self.listed += 1;
            self.soonest = self.soonest.min(record.prefix.deadline());
            (self.heads.iter_mut().zip(steps)).for_each(|(head, _)| *head = record.offset);
        } else if self.keys == 0 {
            (self.oldest, self.listed, self.soonest, self.swept) = (record.end(), 0, NEVER, 0);
        }
    }

    /// The prefix for its record at `offset`, which has a value if it has a `deadline`.
    #[inline]
    pub fn prefix(
        &self,
        seed: Seed,
        offset: u64,
        deadline: Option<u64>,
        replaced: Option<Sizes>,
    ) -> NewPrefix {
        let levels = deadline.map_or(0, |_| 1 + seed.word(offset).trailing_zeros() as usize / 4);
        let step = |&head| {
            if head == 0 {
                0
            } else {
                offset.saturating_sub(head)
            }
        };
        let steps = self.heads.iter().take(levels).map(step);
        NewPrefix::new(self.id, deadline.unwrap_or(NEVER), replaced, steps)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Catalog {
    pub specs: Arc<Specs>,
    /// In the order of the specs, which is that of the numbers.
    pub tallies: Vec<Tally>,
    next_id: u32,
    /// Where the records start that have a prefix. Those before are of the map 0. Until a file
    /// needs any, this is 0, and the one tally is not kept.
    pub plain_end: u64,
    /// The work of the records since the last step of sweeping, and the time of that.
    pub unswept: u64,
    pub swept_at: u64,
    /// The offset of its last whole record, or 0.
    pub at: u64,
    /// The length of that, and of the spare copy that a new file starts with. They are no garbage.
    pub len: u64,
    pub spare_len: u64,
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            specs: Arc::default(),
            tallies: vec![Tally::new(0)],
            next_id: 1,
            plain_end: 0,
            unswept: 0,
            swept_at: 0,
            at: 0,
            len: 0,
            spare_len: 0,
        }
    }
}

impl Catalog {
    /// Of empty maps, by ascending number. `None` unless they make one.
    pub fn of(maps: impl IntoIterator<Item = (u32, Spec)>) -> Option<Self> {
        let mut catalog = Self::default();
        let maps = maps.into_iter().map(|(id, spec)| (Tally::new(id), spec));
        catalog.set_maps(maps.collect()).map(|()| catalog)
    }

    fn maps(&self) -> Vec<(Tally, Spec)> {
        (self
            .tallies
            .iter()
            .copied()
            .zip(self.specs.list().iter().cloned()))
        .collect()
    }

    fn set_maps(&mut self, maps: Vec<(Tally, Spec)>) -> Option<()> {
        let (tallies, specs): (Vec<_>, _) = maps.into_iter().unzip();
        let next_id = tallies.last()?.id.checked_add(1)?;
        let specs = Specs::numbered(specs, tallies.iter().map(|it| it.id))
            .filter(|_| tallies.is_sorted_by(|a, b| a.id < b.id))?;
        (self.specs, self.tallies) = (specs.into(), tallies);
        self.next_id = self.next_id.max(next_id);
        Some(())
    }

    #[inline(always)]
    pub fn has_prefixes(&self) -> bool {
        self.plain_end != 0
    }

    /// Whether plain records would not do for its maps.
    pub fn needs_prefixes(&self) -> bool {
        self.tallies.len() > 1 || self.tallies[0].id != 0 || self.specs.has_bounds
    }

    /// Whether a file needs to have it at all.
    pub fn says_anything(&self) -> bool {
        self.has_prefixes()
            || self.needs_prefixes()
            || self.spare_len > 0
            || self.specs.list()[0] != Spec::default()
    }

    /// Ends the plain records at `offset`, if they have not ended. They amount to `counts`.
    pub fn end_plain(&mut self, offset: u64, counts: Counts) {
        if self.has_prefixes() {
            return;
        }
        self.plain_end = offset;
        if let Some(tally) = self.tallies.first_mut().filter(|it| it.id == 0) {
            *tally = tally.with(counts);
        }
    }

    #[inline]
    pub fn place_of(&self, id: u32) -> Option<usize> {
        self.tallies.binary_search_by_key(&id, |it| it.id).ok()
    }

    /// Whether a map that is yet to be made may get this number.
    #[inline]
    pub fn is_unused(&self, id: u32) -> bool {
        (self.next_id..CATALOG).contains(&id)
    }

    #[inline(always)]
    pub fn unnamed(&self) -> usize {
        self.specs.place_of(&Label::NONE).unwrap_or(0)
    }

    /// Whether a whole record is due at `offset`.
    #[inline]
    pub fn is_far_behind(&self, offset: u64) -> bool {
        offset - self.at > SPAN.max(16 * self.len)
    }

    /// Takes in a record that follows its last whole one. `None` if that makes no sense.
    #[inline]
    pub fn apply(&mut self, record: &Record<'_>) -> Option<()> {
        match record.prefix.map() {
            _ if record.prefix.is_plain() => None,
            CATALOG => self.amend(record),
            id => self.place_of(id).map(|place| self.count(place, record)),
        }
    }

    #[inline]
    pub fn count(&mut self, place: usize, record: &Record<'_>) {
        self.tallies[place].apply(record);
        self.unswept += RECORD_WORK + record.len as u64;
    }

    /// Changes the map at `place`, or adds one. If it is `emptied`, it gets a new number. With no
    /// `spec` it is removed.
    pub fn change(
        &mut self,
        place: Option<usize>,
        spec: Option<Spec>,
        emptied: bool,
    ) -> Result<()> {
        let mut maps = self.maps();
        let old = place.map(|place| (place, maps.remove(place).0));
        if let Some(spec) = spec {
            spec.check()?;
            match old.filter(|_| !emptied) {
                Some((place, tally)) => maps.insert(place, (tally, spec)),
                None => maps.push((Tally::new(self.next_id), spec)),
            }
        }
        self.set_maps(maps).ok_or_else(|| {
            Error::invalid(format!(
                "an index has at most {MAX_MAPS} maps, and makes or clears fewer than 2^32"
            ))
        })
    }

    /// Takes on the maps of `other`, and keeps its own tallies of them.
    pub fn imitate(&mut self, other: &Self) {
        let own = |it: &Tally| {
            self.place_of(it.id)
                .map_or(Tally::new(it.id), |n| self.tallies[n])
        };
        self.tallies = other.tallies.iter().map(own).collect();
        (self.specs, self.next_id) = (other.specs.clone(), other.next_id);
    }

    /// Takes from `counts` the maps that it has and `next` lacks.
    pub fn subtract_dropped(&self, next: &Self, counts: &mut Counts) {
        for tally in (self.tallies.iter()).filter(|it| next.place_of(it.id).is_none()) {
            let all = if self.has_prefixes() || tally.id != 0 {
                *tally
            } else {
                tally.with(*counts)
            };
            counts.keys = counts.keys.saturating_sub(all.keys);
            counts.data_bytes = counts.data_bytes.saturating_sub(all.data_bytes);
            counts.record_bytes = counts.record_bytes.saturating_sub(all.record_bytes);
        }
    }
}
