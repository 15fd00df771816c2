//! One open shard: its base, under the changes in its deltas.

use std::path::Path;

use super::delta::{MAX_DELTAS, Tally};
use super::manifest::Manifest;
use crate::base::error::{Error, Result};
use crate::base::progress::Watcher;
use crate::disk::Fetches;
use crate::disk::batch::{Answer, Probe, Steps};
use crate::frozen::header::Role;
use crate::frozen::{Dictionary, Frozen, Pairs, Value};

pub struct Shard {
    /// The base, and then the deltas from the oldest on. A file's place here is its *tier*.
    pub files: Vec<Frozen>,
}

/// A lookup under way in all of a shard's files at once.
pub type Probes = [Probe; MAX_DELTAS + 1];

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
        Ok(Self { files: lent })
    }

    pub fn base(&self) -> &Frozen {
        &self.files[0]
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Answer<'_, Value<'_>> {
        for delta in self.files[1..].iter().rev() {
            if let Some(value) = delta.find(key)? {
                return Ok((!value.is_removal()).then_some(value));
            }
        }
        self.base().find(key)
    }

    /// The last of the [`Steps`], for any shard. It gives the value's tier too.
    #[inline(always)]
    pub fn finish_find(&self, key: &[u8], probes: &Probes) -> Answer<'_, (usize, Value<'_>)> {
        for (tier, (file, probe)) in self.files.iter().zip(probes).enumerate().rev() {
            if let Some(value) = file.finish_find(key, probe)? {
                return Ok((tier == 0 || !value.is_removal()).then_some((tier, value)));
            }
        }
        Ok(None)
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
        let mut probes = Probes::default();
        for (probe, file) in probes.iter_mut().zip(&self.files) {
            *probe = file.start(key, fetches);
        }
        probes
    }

    #[inline(always)]
    fn find_slot(self, probes: &mut Probes, fetches: &mut Fetches) {
        (probes.iter_mut().zip(&self.files)).for_each(|(it, file)| file.find_slot(it, fetches));
    }

    #[inline(always)]
    fn find_record(self, probes: &Probes, fetches: &mut Fetches) {
        (probes.iter().zip(&self.files)).for_each(|(it, file)| file.find_record(it, fetches));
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
        for later in &self.files[self.tier + 1..] {
            if later.find(key).map_err(|error| *error)?.is_some() {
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
