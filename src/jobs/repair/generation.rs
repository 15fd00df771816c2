//! Telling which generation of a sharded index to save, also when its manifest is lost.

use std::path::Path;

use super::shards::{Saved, files_of};
use super::unlisted::{Unlisted, own_metadata};
use super::{Job, is_damage};
use crate::base::error::{Error, Result};
use crate::base::header::{self, LEN, digest};
use crate::disk::File;
use crate::handles::pinned::Pinned;
use crate::handles::read_options::ReadOptions;
use crate::location::Location;
use crate::location::version::Version;
use crate::shards::contents::Contents;
use crate::shards::manifest::{MAX_LEN, Manifest};
use crate::shards::names::{MANIFEST, Name, is_pending, kept_number};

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
        let is_timely =
            Manifest::is_timely_copy(&head.bytes) && header::decode(&remains, entry, 0).is_err();
        let unlisted = Unlisted::of(&contents, &pending);
        let manifest = match (contents.manifests.get(&last), &pending[..]) {
            (Some(copy), _) if is_timely => copy,
            // The first build was killed, or had just ended.
            (None, [only]) if contents.numbers.is_empty() => only,
            _ => return self.unlisted(dir, &contents, &unlisted, error),
        };
        let found = self.generation(dir, manifest, &contents)?;
        if unlisted.may_follow(manifest) {
            self.doubt(dir, (manifest, &found), &unlisted, &contents)?;
        }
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

    pub(super) fn generation(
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
            .unwrap_or_else(|| own_metadata(found.iter()));
        self.write(&found, metadata, Some(manifest.plan.clone()))?;
        Ok(found)
    }
}
