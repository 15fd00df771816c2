//! One open shard: its base, under the changes in its deltas.

use std::path::Path;

use super::delta::{MAX_DELTAS, Tally};
use super::manifest::Manifest;
use crate::base::error::{Error, Result};
use crate::base::progress::Watcher;
use crate::disk::Fetches;
use crate::disk::batch::{Answer, Probe, Steps};
use crate::frozen::header::Role;
use crate::frozen::{Dictionary, Filters, Frozen, Pairs, Value};

pub struct Shard {
    /// The base, and then the deltas from the oldest on. A file's place here is its *tier*.
    pub files: Vec<Frozen>,
    filters: Option<Filters<MAX_DELTAS>>,
}

/// A lookup under way in the newest delta whose filter lets the key pass, or else in the base.
#[derive(Clone, Copy, Default)]
pub struct Probes {
    pub probe: Probe,
    pub tier: usize,
}

impl Shard {
    /// `shared` is the index's dictionary, which the base may borrow.
    pub fn new(
        files: impl IntoIterator<Item = Frozen>,
        shared: Option<&Dictionary>,
    ) -> Result<Self> {
        let mut lent = Vec::<Frozen>::new();
        for file in files {
            lent.push(match (lent.first(), file.header.role, shared) {
                (Some(base), ..) => file.borrowing(base.dictionary()?),
                (None, Role::Borrows(_), Some(shared)) => file.borrowing(shared),
                _ => file,
            });
        }
        let filters = Filters::of(lent.get(1..).unwrap_or_default());
        Ok(Self {
            files: lent,
            filters,
        })
    }

    pub fn base(&self) -> &Frozen {
        &self.files[0]
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Answer<'_, Value<'_>> {
        match self.files.len() {
            1 => self.base().find(key),
            all => Ok(self.find_below(key, all)?.map(|it| it.1)),
        }
    }

    /// A key's first value in the files below a `tier`, and its own tier.
    fn find_below(&self, key: &[u8], tier: usize) -> Answer<'_, (usize, Value<'_>)> {
        let hash = self.base().hash(key);
        for (tier, delta) in self.files[..tier].iter().enumerate().skip(1).rev() {
            if delta.may_have(hash)
                && let Some(value) = delta.find(key)?
            {
                return Ok((!value.is_removal()).then_some((tier, value)));
            }
        }
        Ok(self.base().find(key)?.map(|value| (0, value)))
    }

    /// The last of the [`Steps`], for any shard. It gives the value's tier too.
    #[inline(always)]
    pub fn finish_find(&self, key: &[u8], probes: &Probes) -> Answer<'_, (usize, Value<'_>)> {
        match (
            self.files[probes.tier].finish_find(key, &probes.probe)?,
            probes.tier,
        ) {
            (Some(value), 1..) if value.is_removal() => Ok(None),
            (None, tier @ 1..) => self.find_below(key, tier),
            (found, tier) => Ok(found.map(|value| (tier, value))),
        }
    }

    pub fn pairs(&self) -> Merged<'_> {
        Merged::new(&self.files, false)
    }

    /// Checks all of it, and that it is shard `n` of the manifest at `path`.
    pub fn verify(
        &self,
        manifest: &Manifest,
        path: &Path,
        n: usize,
        watcher: &Watcher,
    ) -> Result<()> {
        let (common, damage) = (manifest.metadata(path)?, |it| Error::corrupt(path, 0, it));
        for file in &self.files {
            file.verify(watcher, |key| manifest.plan.shard_of(key) as usize == n)?;
            if file.header.metadata_len > 0 && !manifest.is_revised && file.metadata()? != common {
                return Err(damage("a shard's metadata is not the manifest's"));
            }
        }
        if self.files.len() == 1 {
            return Ok(());
        }
        for delta in &self.files[1..] {
            for pair in delta.pairs() {
                if !delta.may_have(self.base().hash(pair?.0)) {
                    return Err(delta.corrupt(delta.header.filter().start, "a filter lacks a key"));
                }
            }
        }
        let (mut found, mut is_first) = (Tally::default(), true);
        for pair in self.pairs() {
            let (key, value) = pair?;
            found.keys += u64::from(is_first);
            found.values += 1;
            found.data_bytes += (usize::from(is_first) * key.len() + value.len()?) as u64;
            is_first = value.is_last();
            if found.values.is_multiple_of(1024) {
                watcher.check()?;
            }
        }
        match found == manifest.tally(n) {
            true => Ok(()),
            false => Err(damage("a shard's counts disagree with its records")),
        }
    }
}

impl<'a> Steps<'a> for &'a Shard {
    type Probe = Probes;

    #[inline(always)]
    fn start(self, key: &[u8], fetches: &mut Fetches) -> Probes {
        let probe = self.base().start(key, fetches);
        if let Some(filters) = &self.filters {
            filters.want(probe.hash, fetches);
        }
        Probes { probe, tier: 0 }
    }

    #[inline(always)]
    fn choose_file(self, probes: &mut Probes) {
        if let Some(filters) = &self.filters {
            probes.tier = filters.newest(&self.files[1..], probes.probe.hash);
        }
    }

    #[inline(always)]
    fn enter_file(self, key: &[u8], Probes { probe, tier }: &mut Probes, fetches: &mut Fetches) {
        if *tier > 0 {
            *probe = self.files[*tier].start(key, fetches);
        }
    }

    #[inline(always)]
    fn find_slot(self, Probes { probe, tier }: &mut Probes, fetches: &mut Fetches) {
        self.files[*tier].find_slot(probe, fetches);
    }

    #[inline(always)]
    fn find_record(self, Probes { probe, tier }: &Probes, fetches: &mut Fetches) {
        self.files[*tier].find_record(probe, fetches);
    }

    #[inline(always)]
    fn finish(self, key: &[u8], probes: &Probes) -> Answer<'a> {
        Ok(self.finish_find(key, probes)?.map(|it| it.1.stored()))
    }
}

/// Each value in some files that no later one outdates, with its key. It ends after an error.
pub struct Merged<'a> {
    files: &'a [Frozen],
    /// That of the file that is being read. The last goes first.
    pub tier: usize,
    pairs: Option<Pairs<'a>>,
    gives_removals: bool,
    /// Amid a key's values, whether they are left out.
    skips_rest: Option<bool>,
}

impl<'a> Merged<'a> {
    pub fn new(files: &'a [Frozen], gives_removals: bool) -> Self {
        Self {
            files,
            tier: files.len().saturating_sub(1),
            pairs: files.last().map(Frozen::pairs),
            gives_removals,
            skips_rest: None,
        }
    }

    fn is_outdated(&self, key: &[u8]) -> Result<bool> {
        let hash = Some(&self.files[0])
            .filter(|it| !it.header.is_delta())
            .map(|it| it.hash(key));
        for later in &self.files[self.tier + 1..] {
            if hash.is_none_or(|it| later.may_have(it))
                && later.find(key).map_err(|error| *error)?.is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn find_next(&mut self) -> Result<Option<(&'a [u8], Value<'a>)>> {
        while let Some(pairs) = &mut self.pairs {
            let Some((key, value)) = pairs.next().transpose()? else {
                let below = self.tier.checked_sub(1);
                self.pairs = below.map(|tier| self.files[tier].pairs());
                self.tier = below.unwrap_or(0);
                continue;
            };
            let is_delta = self.files[self.tier].header.is_delta();
            let skips = match self.skips_rest {
                Some(skips) => skips,
                None if is_delta && value.is_removal() && !self.gives_removals => true,
                None => self.is_outdated(key)?,
            };
            self.skips_rest = (!value.is_last()).then_some(skips);
            if !skips {
                return Ok(Some((key, value)));
            }
        }
        Ok(None)
    }
}

impl<'a> Iterator for Merged<'a> {
    type Item = Result<(&'a [u8], Value<'a>)>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.files.len() == 1 {
            return self.pairs.as_mut()?.next();
        }
        let found = self.find_next();
        found.inspect_err(|_| self.pairs = None).transpose()
    }
}
