//! Telling which generation of a sharded index to save, also when its manifest is lost.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use super::shards::{Listed, Saved, files_of};
use super::{Job, is_damage};
use crate::base::error::{Error, Result};
use crate::base::header::{self, LEN, digest};
use crate::base::metadata::Metadata;
use crate::disk::File;
use crate::frozen::header::Role;
use crate::handles::pinned::Pinned;
use crate::handles::read_options::ReadOptions;
use crate::location::Location;
use crate::location::version::Version;
use crate::shards::contents::Contents;
use crate::shards::files::Extent;
use crate::shards::manifest::{MAX_LEN, Manifest};
use crate::shards::names::{MANIFEST, Name, is_pending, kept_number};
use crate::shards::{MAX_SHARDS, ShardPlan};

impl Job<'_> {
    /// Saves the generation whose manifest is at `entry`.
    pub(super) fn shards(&mut self, dir: &Path, entry: &Path) -> Result<()> {
        let home = Location::on_disk(dir, self.watcher)?;
        // No other file has a copy of an earlier one.
        let name = entry.file_name().and_then(|it| it.to_str());
        let is_kept = name.and_then(kept_number).is_some();
        let found = match File::open(entry, false).and_then(|it| Manifest::read(&it)) {
            Err(error) if is_kept || !is_damage(&error) => return Err(error),
            outcome => outcome,
        };
        let mut contents = home.contents(Contents::kept)?;
        let error = match found {
            Ok(manifest) => return self.generation(dir, &manifest, &contents).map(drop),
            Err(error) => error,
        };
        let last = Name::Kept(contents.last_kept()).text();
        let pending = contents.listing.names.iter().filter(|it| is_pending(it));
        let mut pending = Vec::from_iter(pending.filter_map(|it| Some(home.manifest(it).ok()?.0)));
        pending.retain(|it| it.stamp.number > contents.last_kept());

        // What is left of it may tell which it was: its digest, or else its body.
        let remains = home
            .start_of(MANIFEST, MAX_LEN)
            .ok()
            .flatten()
            .unwrap_or_default()
            .bytes;
        let told = header::decode(&remains, entry, 0)
            .ok()
            .map(|it| it.words[2]);
        let told = told.or(remains.get(LEN..).map(digest));
        let mut all = pending.iter().chain(contents.manifests.values().rev());
        if let Some(twin) = all
            .find(|it| Some(digest(&it.encode()[LEN..])) == told)
            .cloned()
        {
            contents.add(MANIFEST, Ok(twin.clone()));
            return self.generation(dir, &twin, &contents).map(drop);
        }

        let head = home.start_of(&last, LEN).ok().flatten().unwrap_or_default();
        let is_sure =
            Manifest::is_timely_copy(&head.bytes) && header::decode(&remains, entry, 0).is_err();
        let manifest = match (contents.manifests.get(&last), &pending[..]) {
            (Some(copy), _) if is_sure => copy,
            // The first build was killed, or had just ended.
            (None, [only]) if contents.numbers.is_empty() => only,
            _ => return self.unlisted(dir, &contents, error),
        };
        let found = self.generation(dir, manifest, &contents)?;
        // A writer was killed just before it published this, or just after.
        for other in &pending {
            let open = |it: &Manifest| {
                let version = Version::of(&home, it.clone(), false);
                Pinned::new(&home, (version, None), &ReadOptions::new())
            };
            let mut keys = Vec::new();
            let compared = open(manifest)?.diff(&open(other)?, |some| {
                keys.extend(some.iter().map(|it| it.key.to_vec()));
                Ok::<_, Error>(())
            });
            if compared.is_err() {
                keys = found.iter().flat_map(Saved::keys).map(Into::into).collect();
            }
            (self.report.incomplete).extend((!keys.is_empty()).then_some(other.stamp.number));
            self.report.stale_keys.extend(keys);
        }
        Ok(())
    }

    fn generation(
        &mut self,
        dir: &Path,
        manifest: &Manifest,
        contents: &Contents,
    ) -> Result<Vec<Saved>> {
        (self.report.expected, self.keep) = (Some(manifest.keys()), manifest.stamp.keep);
        let metadata = manifest.metadata(dir).ok();
        if metadata.is_none() {
            self.lose_file(&dir.join(MANIFEST), None);
        }
        let listed = (0..manifest.count()).map(|shard| files_of(manifest, shard));
        let found = self.gather(dir, listed.collect(), manifest.dictionary, contents)?;
        let metadata = metadata
            .filter(|it| !it.is_empty())
            .unwrap_or_else(|| own_metadata(&found));
        self.write(&found, metadata, Some(manifest.plan.clone()))?;
        Ok(found)
    }

    /// Earlier releases kept no copy of the present manifest. Its files are among those that no
    /// other names, and if they are a whole index, that is taken for it.
    fn unlisted(&mut self, dir: &Path, contents: &Contents, error: Error) -> Result<()> {
        let earlier: HashSet<_> = contents
            .manifests
            .values()
            .flat_map(Manifest::names)
            .collect();
        let mut shards = BTreeMap::<u32, Vec<Listed>>::new();
        // In this order, a shard's bases come before its deltas.
        for text in contents
            .listing
            .names
            .iter()
            .rev()
            .filter(|it| !earlier.contains(*it))
        {
            if let Some(name @ (Name::Base(shard, _) | Name::Delta(shard, _))) = Name::parse(text) {
                let (start, size) = (0, 0);
                shards
                    .entry(shard)
                    .or_default()
                    .push((Extent { name, start, size }, None));
            }
        }
        let parent = contents.generations().into_iter().next();
        let mut is_whole = match &parent {
            Some(parent) => {
                shards.len() >= parent.manifest.count()
                    && (0..)
                        .zip(&shards)
                        .all(|(n, (&shard, files))| n == shard && files.len() == 1)
            }
            None if shards.is_empty() => return Err(error),
            None => true,
        };
        for files in shards.values() {
            let (Name::Base(_, tag), deltas @ ([] | [_])) = (files[0].0.name, &files[1..]) else {
                is_whole = false;
                break;
            };
            for &delta in deltas {
                let role = self.header_of(dir, delta)?.map(|it| it.role);
                is_whole &= role.is_none_or(|it| it == Role::Delta(tag));
            }
        }
        // Without the manifest, a missing shard leaves no trace.
        self.lose_file(&dir.join(MANIFEST), None);
        let reason =
            "the manifest is lost and the shards are of several builds; move the others away";
        let mixed = Error::corrupt(&dir.join(MANIFEST), 0, reason);
        if !is_whole {
            let found = self.generation(dir, parent.ok_or(mixed)?.manifest, contents)?;
            self.report.stale_keys = found.iter().flat_map(Saved::keys).map(Into::into).collect();
            self.report.expected = None;
            return Ok(());
        }
        let found = self.gather(dir, shards.into_values().collect(), None, contents)?;
        let mut seen = HashSet::new();
        if !found
            .iter()
            .flat_map(Saved::keys)
            .all(|key| seen.insert(key))
        {
            return Err(mixed);
        }
        drop(seen);
        let plan = ShardPlan::new((found.len() as u32).min(MAX_SHARDS))?;
        self.write(&found, own_metadata(&found), Some(plan))
    }
}

/// The copy that the files have. That of a delta is the newer.
fn own_metadata(found: &[Saved]) -> Metadata {
    let files = found.iter().flat_map(Saved::files);
    let copies = files.filter(|it| it.metadata.as_ref().is_some_and(|it| !it.is_empty()));
    let newest = copies.max_by_key(|it| it.header.is_delta());
    newest
        .and_then(|it| it.metadata.clone())
        .unwrap_or_default()
}
