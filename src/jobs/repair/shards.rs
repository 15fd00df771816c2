//! Finding the files of a damaged sharded index, and merging what is intact in them.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use super::{Job, is_damage};
use crate::base::error::Result;
use crate::base::metadata::Metadata;
use crate::base::progress::Phase;
use crate::disk::File;
use crate::frozen::header::{Header, Role};
use crate::frozen::salvage::{Salvage, mended_header};
use crate::frozen::{Dictionary, Value};
use crate::shards::ShardPlan;
use crate::shards::generations::written;
use crate::shards::manifest::Manifest;
use crate::shards::names::{Name, kept_number};

/// What is left of one shard.
pub struct Saved {
    pub base: Option<Salvage>,
    pub delta: Option<Salvage>,
    pub names: (Name, Option<Name>),
}

impl Saved {
    pub fn records(&self) -> impl Iterator<Item = (&[u8], Value<'_>)> {
        let newer = self.delta.iter().flat_map(Salvage::records);
        newer.filter(|it| !it.1.is_removal()).chain(self.older())
    }

    pub fn files(&self) -> impl Iterator<Item = (Name, &Salvage)> {
        let base = self.base.iter().map(|it| (self.names.0, it));
        base.chain(self.names.1.zip(self.delta.as_ref()))
    }

    /// The base's records that the delta has no news of.
    fn older(&self) -> impl Iterator<Item = (&[u8], Value<'_>)> {
        let changed: HashSet<_> = self.delta.iter().flat_map(Salvage::keys).collect();
        (self.base.iter().flat_map(Salvage::records)).filter(move |it| !changed.contains(it.0))
    }
}

/// A file, and its header if a manifest has it.
type Listed = (Name, Option<Header>);
/// A shard's base and delta.
pub type Files = (Listed, Option<Listed>);

impl Job<'_> {
    /// Saves the generation whose manifest is at `entry`.
    pub(super) fn shards(&mut self, dir: &Path, entry: &Path) -> Result<()> {
        // The files can tell only of the present one.
        let is_kept = entry
            .file_name()
            .and_then(|it| kept_number(it.to_str()?))
            .is_some();
        let manifest = match File::open(entry, false).and_then(|it| Manifest::read(&it)) {
            Err(error) if is_damage(&error) && !is_kept => return self.unlisted(dir, error),
            outcome => outcome?,
        };
        self.report.expected = Some(manifest.keys());
        let metadata = manifest.metadata(entry).ok();
        if metadata.is_none() {
            self.lose_file(entry, None);
        }
        let listed = (0..manifest.count()).map(|shard| files_of(&manifest, shard));
        let (found, flags) = self.gather(dir, listed.collect(), manifest.dictionary)?;
        self.write_shards(dir, &found, flags, metadata, manifest.plan)
    }

    /// The shards have a copy of the `metadata`, if that is lost.
    pub(super) fn write_shards(
        &mut self,
        dir: &Path,
        found: &[Saved],
        flags: u32,
        metadata: Option<Metadata>,
        plan: ShardPlan,
    ) -> Result<()> {
        let metadata = metadata.filter(|it| !it.is_empty());
        let metadata = metadata.or_else(|| newest_metadata(dir, found, |_| true));
        let files = found.iter().flat_map(Saved::files);
        let damaged = files.filter(|it| it.1.metadata.is_none() && !it.1.header.is_delta());
        if let Some((name, file)) = damaged.last().filter(|_| metadata.is_none()) {
            self.report.lose_metadata(&name.within(dir), &file.header);
        }
        self.write(found, flags, metadata.unwrap_or_default(), Some(plan))
    }

    /// What is left of each shard, and the feature flags that they had between them.
    pub(super) fn gather(
        &mut self,
        dir: &Path,
        listed: Vec<Files>,
        dictionary: Option<Header>,
    ) -> Result<(Vec<Saved>, u32)> {
        let (mut shards, total) = (Vec::new(), listed.len() as u64);
        let (mut flags, mut lenders) = (0, BTreeMap::new());
        for (done, (base, delta)) in (1..).zip(listed) {
            let header = self.header_of(dir, base)?.or(base.1);
            let mut lent = None;
            if let Some(
                header @ Header {
                    role: Role::Borrows(tag),
                    ..
                },
            ) = header
            {
                if let Entry::Vacant(place) = lenders.entry(tag) {
                    place.insert(self.lender(dir, &header, dictionary)?);
                }
                lent = lenders[&tag].as_ref().and_then(Salvage::dictionary);
            }
            let mut saved = Saved {
                base: self.salvage(dir, base, lent)?,
                delta: None,
                names: (base.0, delta.map(|it| it.0)),
            };
            if let Some(delta) = delta {
                let lent = lent.or(saved.base.as_ref().and_then(Salvage::dictionary));
                saved.delta = self.salvage(dir, delta, lent)?;
                if saved.delta.as_ref().is_none_or(|it| !it.lost.is_empty()) {
                    self.report.maybe_stale +=
                        saved.older().filter(|it| it.1.is_last()).count() as u64;
                }
            }
            flags |= header.map_or(0, |it| it.flags());
            flags |= saved.files().fold(0, |all, it| all | it.1.header.flags());
            shards.push(saved);
            self.watcher.report(Phase::Check, done, total)?;
        }
        Ok((shards, flags))
    }

    /// What is left of the dictionary that a base with this `header` borrows, if it does.
    pub(super) fn lender(
        &mut self,
        dir: &Path,
        header: &Header,
        listed: Option<Header>,
    ) -> Result<Option<Salvage>> {
        match header.role {
            Role::Borrows(tag) => self.salvage(dir, (Name::Dictionary(tag), listed), None),
            _ => Ok(None),
        }
    }

    /// `None` if the file is missing, has no usable header, or is not the one that was listed.
    pub(super) fn header_of(&self, dir: &Path, (name, listed): Listed) -> Result<Option<Header>> {
        let Some(file) = File::open_if_exists(&name.within(dir), false)? else {
            return Ok(None);
        };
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
        let path = file.0.within(dir);
        let Some(header) = self.header_of(dir, file)? else {
            self.lose_file(&path, file.1.map(|it| it.size()));
            return Ok(None);
        };
        let found = Salvage::new(
            &File::open(&path, false)?,
            header,
            lent,
            &self.watcher.quiet(),
        )?;
        self.report.lose(&path, &found.lost);
        Ok(Some(found))
    }

    pub(super) fn lose_file(&mut self, path: &Path, size: Option<u64>) {
        let own = || File::open(path, false).and_then(|file| file.size()).ok();
        self.report.lose(
            path,
            std::slice::from_ref(&(0..size.or_else(own).unwrap_or(0))),
        );
    }
}

/// That of the last file written, of those that have any and are `chosen`. An update may have
/// changed it, and only a shard that was touched since then has the new one.
pub fn newest_metadata(
    dir: &Path,
    found: &[Saved],
    chosen: impl Fn(Name) -> bool,
) -> Option<Metadata> {
    let files = found.iter().flat_map(Saved::files);
    let (_, newest) = files
        .filter(|it| chosen(it.0) && it.1.metadata.as_ref().is_some_and(|it| !it.is_empty()))
        .max_by_key(|(name, file)| (written(&name.within(dir)), file.header.is_delta()))?;
    newest.metadata.clone()
}

pub fn files_of(manifest: &Manifest, shard: usize) -> Files {
    let listed = |header: Header| (Name::of(shard as u32, &header), Some(header));
    (
        listed(manifest.bases[shard]),
        manifest.deltas[shard].map(|it| listed(it.header)),
    )
}
