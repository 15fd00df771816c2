//! Lookups in one map of a state.

use super::Snapshot;
use crate::base::bytes::same;
use crate::base::cpu;
use crate::base::error::{Error, Result};
use crate::base::hash::Hash;
use crate::base::maps::{MapInfo, Selector, Spec};
use crate::disk::Fetches;
use crate::disk::batch::{self, Answer, Probe, Quick, Steps};
use crate::disk::clock::has_passed;
use crate::live::catalog::{Catalog, Tally};
use crate::live::record::Record;

#[derive(Clone, Copy)]
pub struct Map<'a> {
    pub view: &'a Snapshot,
    pub id: u32,
}

impl Snapshot {
    #[inline(always)]
    pub fn catalog(&self) -> Option<&Catalog> {
        self.catalog.as_deref()
    }

    /// The catalog, if it keeps the tallies.
    #[inline(always)]
    pub fn tallies(&self) -> Option<&Catalog> {
        self.catalog().filter(|it| it.has_prefixes())
    }

    #[inline(always)]
    pub fn map(&self, id: u32) -> Map<'_> {
        Map { view: self, id }
    }

    #[inline(always)]
    pub fn unnamed(&self) -> Map<'_> {
        self.map(self.catalog().map_or(0, |it| it.tallies[it.unnamed()].id))
    }

    #[inline(always)]
    pub fn select(&self, map: &Selector) -> Result<Map<'_>, Box<Error>> {
        Ok(self.map(
            self.number_quickly(map)
                .map_or_else(|| self.number_of(map), Ok)?,
        ))
    }

    /// `None` if it is unsure.
    #[inline(always)]
    pub fn number_quickly(&self, map: &Selector) -> Option<u32> {
        match self.catalog() {
            None => map.name.is_none().then_some(0),
            Some(catalog) => map.find_again(&catalog.specs),
        }
    }

    #[inline(never)]
    fn number_of(&self, map: &Selector) -> Result<u32, Box<Error>> {
        let catalog = self
            .catalog()
            .ok_or_else(|| map.missing(self.file().path()))?;
        map.find(
            &catalog.specs,
            |place| catalog.tallies[place].keys,
            self.file().path(),
        )
    }

    /// Whether the map is there, with all the types that it would record.
    pub fn is_ready(&self, map: &Selector) -> Result<bool, Box<Error>> {
        let specs = self.catalog().map(|it| &*it.specs);
        let spec = specs.and_then(|it| Some(&it.list()[it.place_of(&map.name)?]));
        if spec.is_none() && !map.name.is_none() {
            return Ok(false);
        }
        let lacks_types = map.records && map.completed(spec.unwrap_or(&Spec::default())).is_some();
        Ok(self.select(map)?.len() > 0 || !lacks_types)
    }

    /// All maps, the unnamed one too.
    pub fn maps(&self) -> Vec<MapInfo> {
        let catalog = self.catalog.clone().unwrap_or_default();
        let maps = catalog.specs.list().iter().zip(&catalog.tallies);
        let tally = |it: &Tally| self.map(it.id).tally();
        maps.map(|(spec, it)| spec.info(tally(it).keys, tally(it).data_bytes))
            .collect()
    }

    /// Whether records of this map can be current.
    #[inline]
    pub fn has_map(&self, id: u32) -> bool {
        self.catalog()
            .map_or(id == 0, |it| it.place_of(id).is_some())
    }

    /// Takes all steps of a lookup but the last, for the keys of `records` of any maps.
    pub fn prepare(&self, records: &[Record<'_>], probes: &mut [Probe]) {
        let (any, fetches) = (self.map(0), &mut Fetches::new(false));
        for (probe, record) in probes.iter_mut().zip(records) {
            *probe = self.map(record.prefix.map()).start(record.key, fetches);
        }
        batch::prepare(any, std::iter::empty(), probes, fetches);
    }

    /// Where this map's plain records end.
    pub(super) fn plain_end_of(&self, id: u32) -> u64 {
        self.tallies()
            .filter(|_| id == 0)
            .map_or(0, |it| it.plain_end.min(self.log.end()))
    }
}

impl<'a> Map<'a> {
    #[inline]
    pub fn tally(self) -> Tally {
        let kept = self
            .view
            .tallies()
            .and_then(|it| Some(it.tallies[it.place_of(self.id)?]));
        kept.unwrap_or_else(|| Tally::new(self.id).with(self.view.counts))
    }

    #[inline]
    pub fn len(self) -> u64 {
        self.tally().keys
    }

    #[inline(always)]
    pub fn hash(self, key: &[u8]) -> Hash {
        self.view.hasher.hash_in(self.id, key)
    }

    /// [`get`](Self::get) for inlining into a caller's loop. It is unsure if there is a tail.
    #[inline(always)]
    pub fn get_quickly(self, key: &[u8]) -> Quick<&'a [u8]> {
        if self.view.tail_records() != 0 {
            return Quick::Unsure;
        }
        // Ids are common, and a known length saves a fifth of the instructions.
        match <&[u8; 8]>::try_from(key) {
            Ok(id) => self.first_try(id, self.hash(id)),
            Err(_) => self.first_try(key, self.hash(key)),
        }
    }

    #[inline(never)]
    pub fn get(self, key: &[u8]) -> Answer<'a> {
        let (view, hash) = (self.view, self.hash(key));
        let recent = view.tail_records() != 0 && {
            // The slot is needed next unless the key is a recent one.
            cpu::prefetch(view.table.address(hash));
            view.may_be_recent(hash)
        };
        self.get_hashed(key, hash, recent)
    }

    #[inline(always)]
    fn get_hashed(self, key: &[u8], hash: Hash, recent: bool) -> Answer<'a> {
        if !recent {
            match self.first_try(key, hash) {
                Quick::Found(value) => return Ok(Some(value)),
                Quick::Absent => return Ok(None),
                Quick::Unsure => {}
            }
        }
        self.get_thoroughly(key, hash)
    }

    /// Answers for a key that is not in the tail, if the first line and the first record that it
    /// offers settle the matter, as they mostly do.
    ///
    /// With no loop and no error to build, it is short enough for the CPU to start
    /// on the next lookup while this one waits for memory.
    #[inline(always)]
    fn first_try(self, key: &[u8], hash: Hash) -> Quick<&'a [u8]> {
        let view = self.view;
        let offset = match view.table.first_try(hash) {
            Quick::Found(offset) => offset,
            Quick::Absent => return Quick::Absent,
            Quick::Unsure => return Quick::Unsure,
        };
        // The rest of the record would otherwise be a second miss after the first.
        let address = view.log.address(offset);
        cpu::prefetch(address.wrapping_add(view.reach));
        if view.reach > 64 {
            cpu::prefetch(address.wrapping_add(64));
            cpu::prefetch(address.wrapping_add(view.reach - 64));
        }
        if offset >= view.header.checkpoint {
            return Quick::Unsure;
        }
        (view.log.short_value(offset, self.id, key)).map_or(Quick::Unsure, Quick::Found)
    }

    #[inline(never)]
    fn get_thoroughly(self, key: &[u8], hash: Hash) -> Answer<'a> {
        Ok(self.entry(key, hash)?.map(|(value, _)| value))
    }

    /// The key's value and deadline, unless that has passed.
    #[inline(always)]
    pub fn entry(self, key: &[u8], hash: Hash) -> Result<Option<(&'a [u8], u64)>> {
        let pending = &self.view.pending;
        if pending.may_have(hash) && pending.find(hash, |_| true).is_some() {
            self.view.check_pending()?;
        }
        let found = self
            .newest(key, hash)?
            .and_then(|it| Some((it.value?, it.prefix.deadline())));
        Ok(found.filter(|&(_, deadline)| !has_passed(deadline)))
    }

    #[inline(always)]
    pub(super) fn has(self, key: &[u8], record: &Record<'_>) -> bool {
        same(key, record.key) && record.prefix.map() == self.id
    }

    /// The key's newest record, which may be a tombstone.
    #[inline(always)]
    pub(super) fn newest(self, key: &[u8], hash: Hash) -> Result<Option<Record<'a>>> {
        let view = self.view;
        // The slot is needed next unless the key is a recent one.
        cpu::prefetch(view.table.address(hash));
        if let Some(offset) = self.in_tail(key, hash) {
            return view.log.record(offset).map(Some);
        }
        view.in_table(hash, |offset| {
            let record = view.log.record(offset)?;
            Ok(self.has(key, &record).then_some(record))
        })
    }

    /// The offset of the key's newest record past the checkpoint. If a record that could be
    /// the key's is damaged, that is the one returned, so that reading it reports the damage.
    #[inline]
    pub(super) fn in_tail(self, key: &[u8], hash: Hash) -> Option<u64> {
        let same_key = |offset| {
            self.view
                .log
                .record(offset)
                .map_or(true, |it| self.has(key, &it))
        };
        self.view.find_in_tails(hash, same_key)
    }
}

impl<'a> Steps<'a> for Map<'a> {
    type Probe = Probe;

    #[inline(always)]
    fn start(self, key: &[u8], fetches: &mut Fetches) -> Probe {
        let (view, hash) = (self.view, self.hash(key));
        fetches.add(view.table.address(hash), 1);
        if view.tail_records() != 0 {
            // An insert goes here whatever the filter says.
            view.pending.want_entry(hash, fetches);
            (view.tails().iter()).for_each(|tail| tail.want_filter(hash, fetches));
        }
        Probe {
            hash,
            ..Probe::default()
        }
    }

    /// The hash alone tells where the slot is, which leaves the tail to this step.
    #[inline(always)]
    fn find_slot(self, probe: &mut Probe, fetches: &mut Fetches) {
        probe.recent = self.view.tail_records() != 0 && self.view.may_be_recent(probe.hash);
        if probe.recent {
            self.view.want_recent(probe.hash, fetches);
        }
    }

    #[inline]
    fn find_record(self, probe: &Probe, fetches: &mut Fetches) {
        let view = self.view;
        let recent = probe
            .recent
            .then(|| view.find_in_tails(probe.hash, |_| true));
        if let Some(offset) = recent
            .flatten()
            .or_else(|| view.table.guess(probe.hash, fetches))
        {
            fetches.add(view.log.address(offset), view.reach);
        }
    }

    #[inline]
    fn finish(self, key: &[u8], probe: &Probe) -> Answer<'a> {
        self.get_hashed(key, probe.hash, probe.recent)
    }
}
