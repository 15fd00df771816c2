//! Changing entries, and the maps themselves.

use super::Writer;
use crate::base::error::{Error, Result, check_limit, shown};
use crate::base::hash::Hash;
use crate::base::maps::{ENTRY_BYTES, Label, Selector, Spec, called};
use crate::base::pair::Lengths;
use crate::disk::batch::Probe;
use crate::disk::clock::{NEVER, has_passed};
use crate::live::snapshot::Old;

/// What can be done to a map as a whole.
pub enum Change<'a> {
    /// Makes it unless it is there, and records its types if it is empty and has none.
    Create,
    /// Removes its entries.
    Clear,
    /// Removes it too.
    Remove,
    /// Gives it this name.
    Rename(&'a str),
    /// Whatever its types are, they become the selector's.
    Retype,
    /// Sets or takes away its `max_bytes`.
    Bound(Option<u64>),
}

impl Writer {
    /// The number of a map that is about to change. One that `gets_values` records its types.
    #[inline(always)]
    pub fn enter(&mut self, map: &Selector, gets_values: bool) -> Result<u32> {
        self.check_usable()?;
        self.view().file().note_user();
        let found = self.view().select(map).map_err(|error| *error)?;
        let id = found.id;
        if map.records && gets_values && found.len() == 0 {
            self.change_map(map, Change::Create)?;
        }
        Ok(id)
    }

    /// Sets or removes a key, and returns whether it was there. After an error it is as it was.
    pub fn put(
        &mut self,
        map: &Selector,
        key: &[u8],
        value: Option<&[u8]>,
        deadline: u64,
    ) -> Result<bool> {
        let id = self.enter(map, value.is_some())?;
        let hash = self.view().map(id).hash(key);
        let old = self.view().map(id).find(key, hash)?;
        let was_there = old.is_present();
        let (value, deadline) = match value {
            Some(_) if !has_passed(deadline) => (value, deadline),
            _ => (None, NEVER),
        };
        self.replace(old, hash, key, value, deadline)
            .map(|()| was_there)
    }

    /// Inserts `pairs` in the map `id`. If it `stops_at_repeats`, it returns the first whose key has
    /// a change that a rollback would drop.
    #[inline]
    pub fn put_until<'a, K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        id: u32,
        pairs: impl Iterator<Item = (&'a (K, V), &'a Probe)>,
        deadline: u64,
        stops_at_repeats: bool,
    ) -> Result<Option<&'a (K, V)>> {
        for (pair, probe) in pairs {
            let (key, value) = (pair.0.as_ref(), pair.1.as_ref());
            let old = self.view().map(id).find(key, probe.hash)?;
            if stops_at_repeats && old.offset >= self.file.floor() && !self.was_evicted(&old) {
                return Ok(Some(pair));
            }
            self.replace(old, probe.hash, key, Some(value), deadline)?;
        }
        Ok(None)
    }

    /// Whether the key's last change may be the writer's own, and not its user's.
    fn was_evicted(&self, old: &Old) -> bool {
        old.sizes.is_none() && self.bound_of(old.map).is_some()
    }

    #[inline(always)]
    fn replace(
        &mut self,
        mut old: Old,
        hash: Hash,
        key: &[u8],
        value: Option<&[u8]>,
        deadline: u64,
    ) -> Result<()> {
        if let Some(value) = value {
            Lengths::check(self.path(), key, value)?;
            if let Some(bound) = self.bound_of(old.map) {
                let size = (key.len() + value.len()) as u64 + ENTRY_BYTES;
                check_limit(self.path(), "the entry's size in its map", size, bound)?;
                if self.make_room(old.map, bound - size, Some(&old))? {
                    old = self.view().map(old.map).find(key, hash)?;
                }
            }
        }
        self.with_space(|file| file.put(&old, key, value, deadline))
    }

    #[inline(always)]
    fn bound_of(&self, id: u32) -> Option<u64> {
        let catalog = self.view().catalog().filter(|it| it.specs.has_bounds)?;
        catalog.specs.list()[catalog.place_of(id)?].max_bytes
    }

    /// Returns whether the map was there.
    pub fn change_map(&mut self, map: &Selector, change: Change<'_>) -> Result<bool> {
        self.check_usable()?;
        self.view().file().note_user();
        if matches!(change, Change::Create) && self.view().is_ready(map).map_err(|error| *error)? {
            return Ok(true);
        }
        let (mut catalog, path) = (self.file.catalog(), shown(self.path()));
        let Some(place) = catalog.specs.place_of(&map.name) else {
            let spec = Spec {
                name: map.name.clone(),
                ..Spec::default()
            };
            match change {
                Change::Create => {
                    let spec = map.completed(&spec).filter(|_| map.records).unwrap_or(spec);
                    catalog.change(None, Some(spec), true)?;
                }
                Change::Remove => return Ok(false),
                _ => return Err(*map.missing(self.path())),
            }
            return self
                .with_space(|file| file.amend(catalog.clone()))
                .map(|()| false);
        };
        if !matches!(change, Change::Retype) {
            self.view().select(map).map_err(|error| *error)?;
        }
        let (id, old) = (
            catalog.tallies[place].id,
            catalog.specs.list()[place].clone(),
        );
        let (mut spec, is_empty) = (old.clone(), self.view().map(id).len() == 0);
        match change {
            Change::Remove | Change::Rename(_) if old.name.is_none() => {
                let reason = "the unnamed map is always there, and can only be cleared";
                return Err(Error::invalid(format!("{path}: {reason}")));
            }
            Change::Create => spec = map.completed(&old).unwrap_or(spec),
            Change::Rename(name) => spec.name = Label::new(name),
            Change::Retype => spec.types = map.types.clone(),
            Change::Bound(bound) => spec.max_bytes = bound,
            Change::Clear | Change::Remove => {}
        }
        if catalog
            .specs
            .place_of(&spec.name)
            .is_some_and(|other| other != place)
        {
            let name = called(spec.name.text());
            return Err(Error::invalid(format!("{path} already has {name}")));
        }
        let emptied = matches!(change, Change::Clear) && !is_empty;
        if spec == old && !emptied && !matches!(change, Change::Remove) {
            return Ok(true);
        }
        let spec = Some(spec).filter(|_| !matches!(change, Change::Remove));
        catalog.change(Some(place), spec, emptied)?;
        self.with_space(|file| file.amend(catalog.clone()))?;
        if let Change::Bound(Some(bound)) = change {
            self.make_room(id, bound, None)?;
        }
        Ok(true)
    }
}
