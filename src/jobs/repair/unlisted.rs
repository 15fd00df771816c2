//! A sharded index whose manifest is lost and has no copy, as earlier releases left it.
//!
//! Its files are among those that no other manifest names, but so are those of killed writers. So
//! each key for which those files differ from the generation before counts as stale.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;

use super::Job;
use super::shards::{Listed, Saved, files_of};
use crate::base::error::{Error, Result};
use crate::base::header::digest;
use crate::base::metadata::Metadata;
use crate::frozen::header::Role;
use crate::shards::contents::Contents;
use crate::shards::files::Extent;
use crate::shards::manifest::Manifest;
use crate::shards::names::{MANIFEST, Name};
use crate::shards::{MAX_SHARDS, ShardPlan};

pub struct Unlisted {
    /// For each, its bases and then its deltas.
    shards: BTreeMap<u32, Vec<Name>>,
    /// Only a manifest tells what a pack changes.
    has_packs: bool,
}

impl Unlisted {
    pub fn of(contents: &Contents, pending: &[Manifest]) -> Self {
        let manifests = contents.manifests.values().chain(pending);
        let named: HashSet<_> = manifests.flat_map(Manifest::names).collect();
        let mut shards = BTreeMap::<_, Vec<_>>::new();
        let names = contents.listing.names.iter().rev();
        let mut has_packs = false;
        for text in names.filter(|it| !named.contains(*it)) {
            match Name::parse(text) {
                Some(name @ (Name::Base(shard, _) | Name::Delta(shard, _))) => {
                    shards.entry(shard).or_default().push(name);
                }
                name => has_packs |= matches!(name, Some(Name::Pack(_))),
            }
        }
        Self { shards, has_packs }
    }

    /// Whether they have a base for each shard of an index with at least so many.
    fn are_whole(&self, count: usize) -> bool {
        let has_base = |(n, (&shard, names)): (u32, (_, &Vec<_>))| {
            n == shard && matches!(names[0], Name::Base(..))
        };
        self.shards.len() >= count && (0..).zip(&self.shards).all(has_base)
    }

    /// Whether an earlier release may have published them on top of `copy`.
    pub fn may_follow(&self, copy: &Manifest) -> bool {
        let has_delta = self
            .shards
            .values()
            .flatten()
            .any(|it| matches!(it, Name::Delta(..)));
        !copy.has_tiers() && (has_delta || self.are_whole(copy.count()))
    }
}

impl Job<'_> {
    pub(super) fn unlisted(
        &mut self,
        dir: &Path,
        contents: &Contents,
        files: &Unlisted,
        error: Error,
    ) -> Result<()> {
        let parent = contents.generations().first().map(|it| it.manifest);
        if parent.is_none() && files.shards.is_empty() {
            return Err(error);
        }
        // Without the manifest, a missing shard leaves no trace.
        self.lose_file(&dir.join(MANIFEST), None);
        let Some(found) = self.overlay(dir, parent, files, contents)? else {
            let reason =
                "the manifest is lost and the shards are of several builds; move the others away";
            let parent = parent.ok_or_else(|| Error::corrupt(&dir.join(MANIFEST), 0, reason))?;
            let found = self.generation(dir, parent, contents)?;
            self.report.stale_keys = found.iter().flat_map(Saved::keys).map(Into::into).collect();
            self.report.expected = None;
            return Ok(());
        };
        let own = (0..)
            .zip(&found)
            .filter(|it| parent.is_none() || files.shards.contains_key(&it.0));
        let mut metadata = own_metadata(own.map(|it| it.1));
        if let Some(parent) = parent {
            if metadata.is_empty() && !files.are_whole(parent.count()) {
                metadata = parent.metadata(dir).unwrap_or_default();
            }
            let listed = (0..parent.count()).map(|shard| files_of(parent, shard));
            let before =
                self.aside(|it| it.gather(dir, listed.collect(), parent.dictionary, contents))?;
            self.report.stale_keys.extend(differing(&before, &found)?);
        }
        if files.has_packs {
            (self.report.stale_keys).extend(found.iter().flat_map(Saved::keys).map(Vec::from));
        }
        let plan = ShardPlan::new((found.len() as u32).min(MAX_SHARDS))?;
        self.write(&found, metadata, Some(plan))
    }

    /// Names the keys of what was `found` for `copy` that the `files` would have changed.
    pub(super) fn doubt(
        &mut self,
        dir: &Path,
        (copy, found): (&Manifest, &[Saved]),
        files: &Unlisted,
        contents: &Contents,
    ) -> Result<()> {
        let other = self.aside(|it| it.overlay(dir, Some(copy), files, contents))?;
        self.report
            .stale_keys
            .extend(differing(found, &other.unwrap_or_default())?);
        Ok(())
    }

    /// Reads files that are not saved, so that their damage is no loss.
    fn aside<R>(&mut self, read: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let before = (self.report.clone(), self.flags);
        let found = read(self);
        (self.report, self.flags) = before;
        found
    }

    /// What `parent` holds with the `files` in place of its own, if that makes one index.
    fn overlay(
        &mut self,
        dir: &Path,
        parent: Option<&Manifest>,
        files: &Unlisted,
        contents: &Contents,
    ) -> Result<Option<Vec<Saved>>> {
        let inherited = parent.filter(|it| !files.are_whole(it.count()));
        let mut shards = BTreeMap::from_iter(
            inherited
                .iter()
                .flat_map(|it| (0..).zip((0..it.count()).map(|n| files_of(it, n)))),
        );
        for (&shard, names) in &files.shards {
            let listed = |&name: &Name| -> Listed {
                (
                    Extent {
                        name,
                        start: 0,
                        size: 0,
                    },
                    None,
                )
            };
            let mut own = Vec::from_iter(names.iter().map(listed));
            if let (Name::Delta(..), Some(old)) = (names[0], shards.get(&shard)) {
                own.insert(0, old[0]);
            }
            let (Name::Base(_, tag), deltas @ ([] | [_])) = (own[0].0.name, &own[1..]) else {
                return Ok(None);
            };
            for &delta in deltas {
                if self
                    .header_of(dir, delta)?
                    .is_some_and(|it| it.role != Role::Delta(tag))
                {
                    return Ok(None);
                }
            }
            shards.insert(shard, own);
        }
        let dictionary = inherited.and_then(|it| it.dictionary);
        let found = self.gather(dir, shards.into_values().collect(), dictionary, contents)?;
        let mut seen = HashSet::new();
        // A build routes its keys anew, and takes nothing over.
        let fits = (0..).zip(&found).all(|(n, shard)| {
            let is_in_place = |key| inherited.is_none_or(|it| it.plan.shard_of(key) == n);
            shard.keys().all(|key| is_in_place(key) && seen.insert(key))
        });
        drop(seen);
        Ok((fits && !files.shards.is_empty()).then_some(found))
    }
}

/// The keys whose values are not the same in both.
fn differing(ours: &[Saved], theirs: &[Saved]) -> Result<Vec<Vec<u8>>> {
    let mut values = HashMap::<_, [Vec<u64>; 2]>::new();
    for (side, shards) in [ours, theirs].into_iter().enumerate() {
        for (key, value) in shards.iter().flat_map(Saved::records) {
            // A digest takes less memory.
            values.entry(key).or_default()[side].push(digest(&value.to_vec()?));
        }
    }
    let differs = values.into_iter().filter(|(_, [a, b])| a != b);
    Ok(differs.map(|it| it.0.into()).collect())
}

/// The copy that the files have. That of a delta is the newer.
pub fn own_metadata<'a>(found: impl Iterator<Item = &'a Saved>) -> Metadata {
    let files = found.flat_map(Saved::files);
    let copies = files.filter(|it| it.metadata.as_ref().is_some_and(|it| !it.is_empty()));
    let newest = copies.max_by_key(|it| it.header.is_delta());
    newest
        .and_then(|it| it.metadata.clone())
        .unwrap_or_default()
}
