//! Telling which files make up a sharded index whose manifest is lost.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use super::Job;
use super::shards::{Files, Saved, files_of, newest_metadata};
use crate::base::error::{Error, Result};
use crate::frozen::header::Role;
use crate::frozen::salvage::Salvage;
use crate::location::Location;
use crate::shards::generations::Contents;
use crate::shards::manifest::Manifest;
use crate::shards::names::{MANIFEST, Name};
use crate::shards::{MAX_SHARDS, Origin, ShardPlan};

impl Job<'_> {
    /// Saves a directory whose manifest is unreadable, for the reason in `error`.
    pub(super) fn unlisted(&mut self, dir: &Path, error: Error) -> Result<()> {
        let (listed, parent, has_new_delta) = self.likeliest_files(dir, error)?;
        let (mut found, flags) = self.gather(dir, listed, None)?;
        let old = HashSet::<String>::from_iter(parent.iter().flat_map(Manifest::names));
        let is_new = |name: Name| !old.contains(&name.text());
        let new = Vec::from_iter(
            found
                .iter()
                .flat_map(Saved::files)
                .filter(|it| is_new(it.0)),
        );
        // A build routes its keys anew, and takes nothing over.
        let is_build = (parent.iter()).any(|old| new.iter().any(|it| !follows(&old.plan, it)));
        if is_build {
            found.retain(|it| is_new(it.names.0));
            // One that was published has every shard, and has removed the last update's deltas.
            let is_in_place =
                |(n, it): (u32, &Saved)| matches!(it.names.0, Name::Base(m, _) if m == n);
            if has_new_delta || !(0..).zip(&found).all(is_in_place) {
                return Err(mixed_builds(dir));
            }
        } else if parent.is_some() && new.is_empty() {
            // Only the manifest knew what a restore brought back.
            self.report.maybe_stale = keys(&found).count() as u64;
        }
        let mut seen = HashSet::new();
        if !keys(&found).all(|key| seen.insert(key)) {
            return Err(mixed_builds(dir));
        }
        drop(seen);
        let inherited = (parent.filter(|_| !is_build)).and_then(|it| it.metadata(dir).ok());
        let metadata = newest_metadata(dir, &found, is_new).or(inherited);
        let plan = ShardPlan::new((found.len() as u32).min(MAX_SHARDS))?;
        self.write_shards(dir, &found, flags, metadata, plan)
    }

    /// The files of each shard, the kept generation that they may have been made from, and
    /// whether there is a delta that no kept one has.
    fn likeliest_files(
        &mut self,
        dir: &Path,
        error: Error,
    ) -> Result<(Vec<Files>, Option<Manifest>, bool)> {
        let contents = Location::on_disk(dir, self.watcher)?.contents(Contents::kept)?;
        let earlier: HashSet<_> = contents
            .manifests
            .values()
            .flat_map(Manifest::names)
            .collect();
        // By shard: all bases, those that no earlier generation has, and such deltas.
        let [mut all, mut later, mut deltas] = [const { BTreeMap::<u32, Vec<Name>>::new() }; 3];
        let mut was_updated = contents
            .manifests
            .values()
            .any(|it| it.stamp.origin != Origin::Build);
        for (text, name) in contents
            .names
            .keys()
            .filter_map(|it| Some((it, Name::parse(it)?)))
        {
            let (shard, list) = match name {
                Name::Base(shard, _) => (shard, &mut later),
                Name::Delta(shard, _) => (shard, &mut deltas),
                _ => continue,
            };
            if !earlier.contains(text) {
                list.entry(shard).or_default().push(name);
            }
            match name {
                Name::Base(..) => all.entry(shard).or_default().push(name),
                _ => was_updated = true,
            }
        }
        if all.is_empty() {
            return Err(error);
        }
        // An update takes over what it does not write. A build may share a shard by chance.
        let parent = contents
            .generations()
            .into_iter()
            .next()
            .filter(|_| was_updated);
        let is_complete = later.len() == all.len();
        let mut listed = Vec::new();
        for (&shard, bases) in &all {
            let inherited = parent
                .as_ref()
                .map(|it| it.manifest)
                .filter(|it| (shard as usize) < it.count());
            let own = later
                .get(&shard)
                .filter(|_| is_complete || parent.is_some());
            let (base, mut delta) = match (own.unwrap_or(bases).as_slice(), inherited) {
                (_, Some(parent)) if own.is_none() => files_of(parent, shard as usize),
                _ if own.is_none() && parent.is_some() => continue,
                (&[only], _) => ((only, None), None),
                _ => return Err(mixed_builds(dir)),
            };
            let mut newer = Vec::new();
            for &name in deltas.get(&shard).into_iter().flatten() {
                let role = self.header_of(dir, (name, None))?.map(|it| it.role);
                let is_of_base =
                    |role| matches!(role, Role::Delta(tag) if base.0 == Name::Base(shard, tag));
                newer.extend(role.is_none_or(is_of_base).then_some((name, None)));
            }
            match newer[..] {
                [] => {}
                [only] => delta = Some(only),
                _ => return Err(mixed_builds(dir)),
            }
            listed.push((base, delta));
        }
        // Without the manifest, a missing shard leaves no trace.
        self.lose_file(&dir.join(MANIFEST), None);
        Ok((
            listed,
            parent.map(|it| it.manifest.clone()),
            !deltas.is_empty(),
        ))
    }
}

fn follows(plan: &ShardPlan, (name, file): &(Name, &Salvage)) -> bool {
    match *name {
        Name::Base(shard, _) => file.keys().all(|key| plan.shard_of(key) == shard),
        _ => true,
    }
}

fn keys(found: &[Saved]) -> impl Iterator<Item = &[u8]> {
    let records = found.iter().flat_map(Saved::records);
    records.filter(|it| it.1.is_last()).map(|it| it.0)
}

fn mixed_builds(dir: &Path) -> Error {
    let reason = "the manifest is lost and the shards are of several builds; move the others away";
    Error::corrupt(&dir.join(MANIFEST), 0, reason)
}
