//! Which generations a directory has.
//!
//! Each has a copy of its manifest under its number, the present one too. Nothing is ever renamed,
//! as an object store cannot rename.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{SystemTime, UNIX_EPOCH};

use super::manifest::Manifest;
use super::names::{MANIFEST, Name, kept_number};
use crate::base::error::{Error, Result};
use crate::base::header::TEXT;

/// In milliseconds since 1970, as all times here.
pub fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |it| it.as_millis() as u64)
}

/// The names in a directory.
pub struct Listing {
    pub names: BTreeSet<String>,
    /// A disk is asked only now, as few of many files are of interest.
    pub status: Box<dyn Fn(&str) -> Status>,
}

#[derive(Clone, Copy, Default)]
pub struct Status {
    /// `None` unless it is a file.
    pub size: Option<u64>,
    /// By the clock of the disk or the store.
    pub written: Option<u64>,
}

/// Why a file with a manifest's name could not be used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    /// It is a text file, and none of ours.
    Foreign,
    Damaged,
    Newer,
}

/// One generation in a directory.
pub struct Entry<'a> {
    pub number: u64,
    /// By its writer's clock, if that is known.
    pub time: u64,
    pub manifest: &'a Manifest,
    pub name: &'a str,
    /// Whether it can still be read or restored.
    pub is_whole: bool,
}

/// A directory, and those of its manifests that were read.
pub struct Contents {
    pub listing: Listing,
    /// Those of the copies, in order.
    pub numbers: Vec<u64>,
    pub manifests: BTreeMap<String, Manifest>,
    pub flaws: BTreeMap<String, Flaw>,
}

impl Contents {
    /// As yet without manifests.
    pub fn new(listing: Listing) -> Self {
        let mut numbers = Vec::from_iter(listing.names.iter().filter_map(|it| kept_number(it)));
        numbers.sort_unstable();
        Self {
            listing,
            numbers,
            manifests: BTreeMap::new(),
            flaws: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, name: &str, manifest: Result<Manifest>) {
        let flaw = match manifest {
            Ok(manifest) => return drop(self.manifests.insert(name.into(), manifest)),
            Err(Error::NotAnIndex { found: TEXT, .. }) => Flaw::Foreign,
            Err(Error::UnsupportedFeature { .. } | Error::UnsupportedVersion { .. }) => Flaw::Newer,
            // A rival has just removed it.
            Err(Error::Io { .. }) => return,
            Err(_) => Flaw::Damaged,
        };
        self.flaws.insert(name.into(), flaw);
    }

    pub fn has(&self, name: &str) -> bool {
        self.listing.names.contains(name)
    }

    pub fn status(&self, name: &str) -> Status {
        (self.listing.status)(name)
    }

    pub fn present(&self) -> Option<&Manifest> {
        self.manifests.get(MANIFEST)
    }

    /// The names of the copies, from the oldest on.
    pub fn kept(&self) -> Vec<String> {
        Vec::from_iter(self.numbers.iter().map(|&it| Name::Kept(it).text()))
    }

    pub fn last_kept(&self) -> u64 {
        self.numbers.last().copied().unwrap_or(0)
    }

    /// Its own if it has one, or else the next.
    pub fn present_number(&self) -> Option<u64> {
        let (present, last) = (self.present()?, self.last_kept());
        let is_ours = |number: u64| {
            let name = Name::Kept(number).text();
            match (self.manifests.get(&name), self.flaws.get(&name)) {
                (Some(copy), _) => copy.has_content_of(present),
                (_, Some(Flaw::Foreign | Flaw::Newer)) => false,
                _ => number == present.stamp.number,
            }
        };
        let mut numbers = [present.stamp.number, last].into_iter();
        Some(numbers.find(|&n| n > 0 && is_ours(n)).unwrap_or(last + 1))
    }

    /// For a manifest that does not have its own.
    pub fn number_of(&self, manifest: &Manifest) -> Option<u64> {
        let mut all = self.generations().into_iter();
        all.find(|it| it.manifest.has_content_of(manifest))
            .map(|it| it.number)
    }

    /// The present one, and then the others from the newest on.
    pub fn generations(&self) -> Vec<Entry<'_>> {
        let present = self.present_number();
        let oldest = self.present().map_or(0, |it| it.stamp.oldest);
        let mut all = Vec::new();
        for (name, manifest) in &self.manifests {
            let Some(number) = kept_number(name).or(present) else {
                continue;
            };
            let own = Some(manifest.stamp.time).filter(|&it| it > 0);
            let time = own.or_else(|| self.status(name).written);
            all.push(Entry {
                number,
                time: time.unwrap_or_else(|| millis(SystemTime::now())),
                manifest,
                name,
                is_whole: number >= oldest && manifest.names().all(|it| self.has(&it)),
            });
        }
        // Of twins, the copy stays.
        all.sort_by_key(|it| (Some(it.number) != present, !it.number, it.name == MANIFEST));
        all.dedup_by_key(|it| it.number);
        all
    }

    /// What is wrong with the copies that were read, and what to do.
    pub fn warnings(&self) -> Vec<String> {
        let describe = |(name, &flaw): (&String, _)| {
            let number = kept_number(name)?;
            Some(match flaw {
                Flaw::Foreign => return None,
                Flaw::Damaged if Some(number) == self.present_number() => format!(
                    "{name}, the copy of the manifest, is damaged; the next update or build writes it anew"
                ),
                Flaw::Damaged => format!(
                    "{name} is damaged, so generation {number} cannot be read, and no old file is \
                     removed for as long as that one is to be kept; remove {name} to give it up now"
                ),
                Flaw::Newer => format!(
                    "{name} is from a newer hidx, so no old file is removed; upgrade, or remove \
                     {name} to give up generation {number}"
                ),
            })
        };
        self.flaws.iter().filter_map(describe).collect()
    }
}
