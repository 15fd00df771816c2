//! One open shard: its base, under the changes in its delta.

use std::path::Path;

use super::manifest::{Manifest, Tally};
use crate::base::error::{Error, Result};
use crate::base::progress::Watcher;
use crate::disk::batch::Answer;
use crate::frozen::header::Role;
use crate::frozen::{Dictionary, Frozen, Pairs, Value};

pub struct Shard {
    pub base: Frozen,
    pub delta: Option<Frozen>,
}

impl Shard {
    /// `shared` is the index's dictionary, which the base may borrow.
    pub fn new(
        mut base: Frozen,
        mut delta: Option<Frozen>,
        shared: Option<&Dictionary>,
    ) -> Result<Self> {
        if let (Role::Borrows(_), Some(shared)) = (base.header.role, shared) {
            base = base.borrowing(shared);
        }
        if let Some(file) = delta.take() {
            delta = Some(file.borrowing(base.dictionary()?));
        }
        Ok(Self { base, delta })
    }

    pub fn files(&self) -> impl Iterator<Item = &Frozen> {
        std::iter::once(&self.base).chain(&self.delta)
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Answer<'_, Value<'_>> {
        if let Some(delta) = &self.delta
            && let Some(value) = delta.find(key)?
        {
            return Ok((!value.is_removal()).then_some(value));
        }
        self.base.find(key)
    }

    pub fn pairs(&self) -> Merged<'_> {
        Merged {
            shard: self,
            newer: self.delta.as_ref().map(Frozen::pairs),
            older: Some(self.base.pairs()),
            skips_rest: None,
        }
    }

    /// Checks all of it, and that it is shard `n` of the manifest at `path`.
    pub fn verify(
        &self,
        manifest: &Manifest,
        path: &Path,
        n: usize,
        watcher: &Watcher,
    ) -> Result<()> {
        let common = manifest.metadata(path)?;
        for file in self.files() {
            file.verify(watcher, |key| manifest.plan.shard_of(key) as usize == n)?;
            if file.header.metadata_len > 0 && !manifest.is_revised && file.metadata()? != common {
                return Err(Error::corrupt(
                    path,
                    0,
                    "a shard's metadata is not the manifest's",
                ));
            }
        }
        let Some(delta) = &manifest.deltas[n] else {
            return Ok(());
        };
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
        match found == delta.merged {
            true => Ok(()),
            false => Err(Error::corrupt(
                path,
                0,
                "a shard's counts disagree with its records",
            )),
        }
    }
}

/// Each current value of a shard, with its key. It ends after an error.
pub struct Merged<'a> {
    shard: &'a Shard,
    newer: Option<Pairs<'a>>,
    older: Option<Pairs<'a>>,
    /// Amid a key's values, whether they are left out.
    skips_rest: Option<bool>,
}

impl<'a> Merged<'a> {
    fn find_next(&mut self, delta: &Frozen) -> Result<Option<(&'a [u8], Value<'a>)>> {
        loop {
            let newer = self.newer.as_mut().and_then(Iterator::next);
            let is_newer = newer.is_some();
            let Some((key, value)) = newer.or_else(|| self.older.as_mut()?.next()).transpose()?
            else {
                return Ok(None);
            };
            let skips = match self.skips_rest {
                Some(skips) => skips,
                None if is_newer => value.is_removal(),
                None => delta.find(key).map_err(|error| *error)?.is_some(),
            };
            self.skips_rest = (!value.is_last()).then_some(skips);
            if !skips {
                return Ok(Some((key, value)));
            }
        }
    }
}

impl<'a> Iterator for Merged<'a> {
    type Item = Result<(&'a [u8], Value<'a>)>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let Some(delta) = &self.shard.delta else {
            return self.older.as_mut()?.next();
        };
        let found = self.find_next(delta);
        found
            .inspect_err(|_| (self.newer, self.older) = (None, None))
            .transpose()
    }
}
