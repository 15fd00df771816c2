//! Getting the records of some keys: for each of their shards, by range or from a copy.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use super::copies::Copies;
use super::place::Place;
use super::published::{Published, is_damage};
use super::ranges::Ranges;
use crate::base::error::Result;
use crate::base::maps::UNNAMED;
use crate::base::metadata::Metadata;
use crate::frozen::{Dictionary, Frozen};
use crate::location::Fetch;
use crate::location::version::Version;
use crate::lookup::iter::FindMany;
use crate::lookup::source::Opened;

pub struct Fetcher {
    version: Arc<Published>,
    copies: Copies,
    ranges: Ranges,
    sample: OnceLock<Option<Vec<u8>>>,
}

impl Fetcher {
    pub fn new(place: &Place, version: &Version, preload: bool) -> Result<Self> {
        let version = Arc::new(Published::new(place, version)?);
        let copies = Copies::new(version.clone())?;
        if preload {
            for shards in copies.passes((0..version.count()).collect())? {
                copies.hold(&shards, true)?;
            }
        } else if place.options.whole_shards {
            copies.cache.check()?;
            // A single file may be replaced at any time.
            if !version.is_sharded() {
                copies.hold(&[0], false)?;
            }
        }
        Ok(Self {
            ranges: Ranges::new(version.clone()),
            version,
            copies,
            sample: OnceLock::new(),
        })
    }

    /// Asks a file's copy if there is a sound one, and else the store.
    fn ask<R>(
        &self,
        file: usize,
        locally: impl Fn(&Frozen) -> Result<R>,
        by_range: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        if file < self.version.count() && self.copies.missing(file) == 0 {
            match self
                .copies
                .hold(&[file], false)?
                .files(file)
                .next()
                .map(locally)
            {
                Some(outcome) if !outcome.as_ref().is_err_and(is_damage) => return outcome,
                _ => {}
            }
        }
        by_range()
    }
}

impl Fetch for Fetcher {
    fn at_hand(&self) -> Option<Opened> {
        self.copies.whole()
    }

    fn gather<'k>(
        &self,
        keys: &mut dyn Iterator<Item = &'k [u8]>,
        take: &mut dyn FnMut(&'k [u8], Vec<u8>) -> Result<()>,
    ) -> Result<Option<Opened>> {
        let (version, copies, ranges) = (&self.version, &self.copies, &self.ranges);
        let mut groups = vec![Vec::new(); version.count()];
        for key in keys {
            groups[version.manifest.plan.shard_of(key) as usize].push(key);
        }
        let (mut whole, mut ranged) = (Vec::new(), Vec::new());
        for (shard, keys) in groups.iter().enumerate().filter(|it| !it.1.is_empty()) {
            let missing = (!version.place.options.whole_shards).then(|| copies.missing(shard));
            let missing = missing.filter(|&bytes| bytes > 0);
            match missing.and_then(|bytes| distinct(keys, ranges.affordable(shard, bytes))) {
                Some(keys) => ranged.extend(keys.into_iter().map(|key| (shard, key))),
                None => whole.push(shard),
            }
        }
        let passes = copies.passes(whole)?;
        for shards in &passes {
            let held = copies.hold_for(shards, |shard| &groups[shard])?;
            shards.iter().for_each(|&shard| ranges.note_download(shard));
            let Some(opened) = held.opened() else {
                continue;
            };
            if passes.len() == 1 && ranged.is_empty() {
                return Ok(Some(opened.clone()));
            }
            for &shard in shards {
                let keys = distinct(&groups[shard], usize::MAX).unwrap_or_default();
                for (key, first) in keys
                    .iter()
                    .zip(FindMany::new(opened.source().scope(&UNNAMED), keys.iter()))
                {
                    for value in first?.into_iter().flat_map(|it| it.onward()) {
                        take(key, value?.to_vec()?)?;
                    }
                }
            }
        }
        let take_all = |key, values: Vec<_>| values.into_iter().try_for_each(|it| take(key, it));
        ranges.look_up(&ranged, take_all).map(|()| None)
    }

    fn download(&self, shard: Option<usize>) -> Result<Opened> {
        let Some(n) = shard else {
            let held = (self.copies).hold(&Vec::from_iter(0..self.version.count()), true)?;
            return (held.opened().cloned()).map_or_else(|| self.copies.alone(0), Ok);
        };
        self.copies.alone(n)
    }

    fn files(&self, numbers: &[usize]) -> Result<HashMap<usize, Frozen>> {
        self.copies.files(numbers.iter().copied(), true)
    }

    fn dictionaries(&self, shards: &[usize]) -> Result<Vec<Dictionary>> {
        let (version, call) = (&self.version, self.version.place.call());
        let lender = shards.iter().find_map(|&n| version.manifest.lender_of(n));
        let files = self.copies.files(lender, true)?;
        call.each(shards, 16, |&n| match version.manifest.lender_of(n) {
            Some(lender) => files[&lender].dictionary().cloned(),
            None if version.header(n).tokens == 0 => Ok(Dictionary::empty()),
            // A shard is not downloaded for their sake.
            None => self.ask(
                n,
                |it| it.dictionary().cloned(),
                || Ok(self.ranges.end(n, &call)?.dictionary.clone()),
            ),
        })
    }

    fn metadata(&self, file: usize) -> Result<Metadata> {
        let by_range = || {
            self.ranges
                .end(file, &self.version.place.call())?
                .metadata()
        };
        self.ask(file, Frozen::metadata, by_range)
    }

    fn sample(&self) -> Result<Option<Vec<u8>>> {
        if let Some(key) = self.sample.get() {
            return Ok(key.clone());
        }
        // A removed key is spelled as any other.
        let mut files = self.version.manifest.files().filter(|it| it.1.keys > 0);
        let is_at_hand =
            |&n: &usize| self.version.header(n).keys > 0 && self.copies.missing(n) == 0;
        let at_hand = (0..self.version.count()).find(is_at_hand);
        let Some(n) = at_hand.or(files.next().map(|it| it.0)) else {
            return Ok(None);
        };
        let first = |file: &Frozen| Ok(file.pairs().next().transpose()?.map(|it| it.0.into()));
        let key = self.ask(n, first, || self.ranges.first_key(n))?;
        Ok(self.sample.get_or_init(|| key).clone())
    }

    fn fits(&self) -> Result<bool> {
        let all = (0..self.version.count()).collect();
        Ok(self.copies.passes(all)?.len() == 1)
    }

    fn verify(&self) -> Result<()> {
        self.version.verify()
    }
}

/// The different ones among `keys`, unless they are more than `most`.
fn distinct<'k>(keys: &[&'k [u8]], most: usize) -> Option<Vec<&'k [u8]>> {
    let mut seen = HashSet::new();
    let new = keys.iter().copied().filter(|key| seen.insert(*key));
    Some(Vec::from_iter(new.take(most.saturating_add(1)))).filter(|it| it.len() <= most)
}
