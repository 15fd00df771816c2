//! Merging what is intact in the files of a sharded index, with its history standing in for the rest.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use super::{Job, is_damage};
use crate::base::error::Result;
use crate::base::metadata::TABLE;
use crate::base::progress::Phase;
use crate::disk::File;
use crate::frozen::header::{Header, Role};
use crate::frozen::salvage::{Salvage, mended_header};
use crate::frozen::{Dictionary, Value};
use crate::shards::Origin;
use crate::shards::contents::{self, Contents};
use crate::shards::files::Extent;
use crate::shards::manifest::Manifest;
use crate::shards::names::Name;

/// What is left of one shard: its files, the newest first.
pub struct Saved(pub Vec<Tier>);

pub struct Tier {
    /// `None` if all of it is lost.
    pub file: Option<Salvage>,
    pub is_base: bool,
    /// Whether the tiers below it have just what it had, as it came from a compaction.
    pub is_repeated: bool,
}

impl Tier {
    fn may_have_lost(&self, key: &[u8]) -> bool {
        (self.file.as_ref()).is_none_or(|it| it.may_have_lost(key))
    }

    fn is_whole(&self) -> bool {
        self.file.as_ref().is_some_and(|it| it.lost.is_empty())
    }
}

impl Saved {
    /// Each value, with its key and its tier.
    fn by_tier(&self) -> impl Iterator<Item = (usize, &[u8], Value<'_>)> {
        (0..self.0.len()).flat_map(move |n| {
            let newer = &self.0[..n];
            let changed = newer.iter().flat_map(|it| &it.file).flat_map(Salvage::keys);
            let changed: HashSet<_> = changed.collect();
            // What a base is known to lack was gone by then.
            let is_current = move |key: &[u8]| {
                !changed.contains(key)
                    && newer.iter().all(|it| !it.is_base || it.may_have_lost(key))
            };
            let records = self.0[n].file.iter().flat_map(Salvage::records);
            let is_there = move |value: Value<'_>| self.0[n].is_base || !value.is_removal();
            let current = records.filter(move |it| is_there(it.1) && is_current(it.0));
            current.map(move |(key, value)| (n, key, value))
        })
    }

    pub fn records(&self) -> impl Iterator<Item = (&[u8], Value<'_>)> {
        self.by_tier().map(|(_, key, value)| (key, value))
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.records().filter(|it| it.1.is_last()).map(|it| it.0)
    }

    /// Those of which a lost record may have had news.
    fn stale_keys(&self) -> Vec<Vec<u8>> {
        let is_stale =
            |n: usize, key| (self.0[..n].iter()).any(|it| !it.is_repeated && it.may_have_lost(key));
        let all = self
            .0
            .iter()
            .any(|it| !it.is_whole())
            .then(|| self.by_tier());
        let stale = all.into_iter().flatten().filter(|it| is_stale(it.0, it.1));
        let mut keys = Vec::from_iter(stale.map(|it| it.1));
        keys.dedup();
        keys.into_iter().map(Into::into).collect()
    }

    pub fn files(&self) -> impl Iterator<Item = &Salvage> {
        self.0.iter().flat_map(|it| &it.file)
    }
}

/// A file, and its header if a manifest has it.
pub type Listed = (Extent, Option<Header>);

/// A shard's files, the base first.
pub fn files_of(manifest: &Manifest, shard: usize) -> Vec<Listed> {
    let listed = |file| {
        let header = manifest.header(file)?;
        Some((manifest.extent(file, header), Some(*header)))
    };
    manifest.files_of(shard).filter_map(listed).collect()
}

/// The generation that made the file with this `header` in `shard`, and the one that it was made from.
fn maker<'a>(
    history: &'a [contents::Entry<'a>],
    shard: usize,
    header: &Header,
) -> Option<(&'a contents::Entry<'a>, &'a Manifest)> {
    let has_it = |it: &&contents::Entry| {
        let (files, manifest) = (it.manifest.count() > shard, it.manifest);
        files
            && manifest
                .files_of(shard)
                .any(|it| manifest.header(it) == Some(header))
    };
    let maker = history.iter().filter(has_it).min_by_key(|it| it.number)?;
    let parent = history.iter().find(|it| it.number + 1 == maker.number)?;
    let [new, old] = [maker, parent].map(|it| (it.manifest.count(), it.manifest.plan.seed()));
    let is_derived = matches!(
        maker.manifest.stamp.origin,
        Origin::Update | Origin::Compaction
    );
    (is_derived && new == old).then_some((maker, parent.manifest))
}

/// What is left of the dictionaries that bases borrow, by their tags.
pub type Lenders = BTreeMap<u64, Option<Salvage>>;

impl Job<'_> {
    /// What is left of each shard, given its files. `shared` is the dictionary's header.
    pub(super) fn gather(
        &mut self,
        dir: &Path,
        listed: Vec<Vec<Listed>>,
        shared: Option<Header>,
        contents: &Contents,
    ) -> Result<Vec<Saved>> {
        let (history, total) = (contents.generations(), listed.len() as u64);
        let (mut shards, mut lenders, mut is_traced) = (Vec::new(), Lenders::new(), true);
        for (shard, mut files) in listed.into_iter().enumerate() {
            let mut saved = Saved(Vec::new());
            // Each round goes back by a generation at least, unless the manifests are forged.
            let mut before = u64::MAX;
            loop {
                let mut tiers = self.tiers(dir, &files, shared, &mut lenders)?;
                let whole = tiers.iter().take_while(|it| it.is_whole()).count();
                let damaged = files.iter().rev().nth(whole).and_then(|it| it.1);
                let made = damaged
                    .and_then(|it| maker(&history, shard, &it))
                    .filter(|it| it.0.number < before);
                // Rows from before a change of the columns may be spelled otherwise.
                let made = made.filter(|(maker, parent)| {
                    let columns = |it: &Manifest| it.metadata(dir).ok()?.remove(TABLE);
                    damaged.is_some_and(|it| it.is_delta())
                        || columns(maker.manifest) == columns(parent)
                });
                let Some((maker, parent)) = made else {
                    is_traced &= whole + 1 >= tiers.len();
                    saved.0.extend(tiers);
                    break;
                };
                tiers.truncate(whole + 1);
                tiers[whole].is_repeated = maker.manifest.stamp.origin == Origin::Compaction;
                (self.report.incomplete)
                    .extend((!tiers[whole].is_repeated).then_some(maker.number));
                saved.0.extend(tiers);
                (files, before) = (files_of(parent, shard), maker.number);
            }
            self.report.stale_keys.extend(saved.stale_keys());
            shards.push(saved);
            self.watcher.report(Phase::Check, shard as u64 + 1, total)?;
        }
        let incomplete = &mut self.report.incomplete;
        incomplete.retain(|_| is_traced);
        incomplete.sort_unstable();
        incomplete.dedup();
        Ok(shards)
    }

    /// What is left of a base and its deltas, the newest first.
    fn tiers(
        &mut self,
        dir: &Path,
        files: &[Listed],
        shared: Option<Header>,
        lenders: &mut Lenders,
    ) -> Result<Vec<Tier>> {
        let (mut tiers, mut lent) = (Vec::new(), None);
        for (n, &listed) in files.iter().enumerate() {
            let header = self.header_of(dir, listed)?.or(listed.1);
            self.flags |= header.map_or(0, |it| it.flags());
            if let Some(Role::Borrows(tag)) = header.map(|it| it.role) {
                if let Entry::Vacant(place) = lenders.entry(tag) {
                    place.insert(self.lender(dir, tag, shared)?);
                }
                lent = lenders[&tag]
                    .as_ref()
                    .and_then(Salvage::dictionary)
                    .cloned();
            }
            let file = self.salvage(dir, listed, lent.as_ref())?;
            lent = lent.or_else(|| file.as_ref().filter(|_| n == 0)?.dictionary().cloned());
            tiers.insert(
                0,
                Tier {
                    file,
                    is_base: n == 0,
                    is_repeated: false,
                },
            );
        }
        Ok(tiers)
    }

    /// What is left of the dictionary with this `tag`, which may be the one that is `listed`.
    pub(super) fn lender(
        &mut self,
        dir: &Path,
        tag: u64,
        listed: Option<Header>,
    ) -> Result<Option<Salvage>> {
        let listed = listed.filter(|it| it.tag() == tag);
        let (name, start, size) = (Name::Dictionary(tag), 0, listed.map_or(0, |it| it.size()));
        self.salvage(dir, (Extent { name, start, size }, listed), None)
    }

    /// `None` if the file is missing, has no usable header, or is not the one that was listed.
    pub(super) fn header_of(&self, dir: &Path, (extent, listed): Listed) -> Result<Option<Header>> {
        let Some(file) = File::open_if_exists(&extent.name.within(dir), false)? else {
            return Ok(None);
        };
        // The checksums of a delta in a pack are salted with its seed, so no other passes for it.
        if matches!(extent.name, Name::Pack(_)) {
            return Ok(listed);
        }
        match mended_header(&file) {
            Ok(own) => Ok(Some(own).filter(|own| listed.is_none_or(|listed| listed == *own))),
            Err(error) if is_damage(&error) => Ok(listed),
            Err(error) => Err(error),
        }
    }

    /// Reports what is lost of the file, too.
    fn salvage(
        &mut self,
        dir: &Path,
        file: Listed,
        lent: Option<&Dictionary>,
    ) -> Result<Option<Salvage>> {
        let (path, start) = (file.0.name.within(dir), file.0.start);
        let Some(header) = self.header_of(dir, file)? else {
            self.lose_file(&path, file.1.map(|_| file.0.size));
            return Ok(None);
        };
        let opened = File::open(&path, false)?;
        let found = Salvage::new(&opened, start, header, lent, &self.watcher.quiet())?;
        self.report.lose(&path, &found.lost);
        Ok(Some(found))
    }

    pub(super) fn lose_file(&mut self, path: &Path, size: Option<u64>) {
        let own = || File::open(path, false).and_then(|file| file.size()).ok();
        let all = 0..size.or_else(own).unwrap_or(0);
        self.report.lose(path, std::slice::from_ref(&all));
    }
}
