//! Which generations a directory has, and which stay when a new one is published.
//!
//! An earlier one is a copy of its manifest under its number. Nothing is ever renamed, as an
//! object store cannot rename. Nothing here does I/O, so the rules hold for disks and stores alike.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::history::Origin;
use super::manifest::{Manifest, Stamp};
use super::names::{MANIFEST, MAX_NUMBER, Name, kept_number};
use crate::base::error::{Error, Result, shown};
use crate::base::header::TEXT;

/// A younger file that no manifest names may belong to a build that is still running.
pub const STRAY_AGE: u64 = 24 * 3600 * 1000;
/// So many kept manifests are not all read for each update.
const MANY: usize = 64;

pub const OVERTAKEN: &str = "another writer changed the index meanwhile";
pub const UPDATED: &str =
    "the index was updated after this build began, and the update would be lost";

/// What a new generation may replace, and which earlier ones stay.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub force: bool,
    pub keep: u32,
    /// Those that were replaced so lately stay too.
    pub keep_for: Duration,
    /// The index's last change when a build began. A later one must not be replaced.
    pub since: Option<u64>,
    /// The mode of its files under the umask, unless they replace others.
    pub mode: u32,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            force: false,
            keep: 1,
            keep_for: Duration::ZERO,
            since: None,
            mode: 0o666,
        }
    }
}

/// In milliseconds since 1970, as all times here.
pub fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |it| it.as_millis() as u64)
}

/// When the file at `path` was written.
pub fn written(path: &Path) -> Option<u64> {
    path.metadata()
        .and_then(|it| it.modified())
        .ok()
        .map(millis)
}

/// What to do in a directory when a new manifest is put there.
pub struct Succession {
    /// The name and the bytes of a copy of the present manifest, to write before it is replaced.
    pub copy: Option<(String, Vec<u8>)>,
    /// The files of generations that are not kept, to remove afterwards. Manifests come first.
    pub retired: Vec<String>,
    /// Files that no manifest names: those of a failed job, or of one that is still running.
    pub strays: Vec<String>,
}

/// One generation in a directory.
pub struct Entry<'a> {
    pub number: u64,
    pub time: u64,
    pub manifest: &'a Manifest,
    name: &'a str,
    /// Whether it can still be read or restored.
    pub is_whole: bool,
}

/// The names in a directory, and those of its manifests that were read and are intact.
#[derive(Default)]
pub struct Contents {
    /// Each with the time at which it was written, if that is known.
    pub names: BTreeMap<String, Option<u64>>,
    pub manifests: BTreeMap<String, Manifest>,
    /// Text files that only have a manifest's name.
    foreign: BTreeSet<String>,
}

impl Contents {
    /// As yet without manifests.
    pub fn new(names: BTreeMap<String, Option<u64>>) -> Self {
        Self {
            names,
            ..Self::default()
        }
    }

    pub fn add(&mut self, name: &str, manifest: Result<Manifest>) {
        match manifest {
            Ok(manifest) => _ = self.manifests.insert(name.into(), manifest),
            Err(Error::NotAnIndex { found: TEXT, .. }) => _ = self.foreign.insert(name.into()),
            Err(_) => {}
        }
    }

    /// The names of the kept manifests, from the oldest on.
    pub fn kept(&self) -> Vec<String> {
        let mut kept = Vec::from_iter(self.names.keys().filter(|it| kept_number(it).is_some()));
        kept.sort_by_key(|it| kept_number(it));
        kept.into_iter().cloned().collect()
    }

    /// Those that a publisher should read. With fewer than all it removes nothing, which is put
    /// off while there are many and few are due. A copy is as old as its successor.
    pub fn worth_reading(&self, terms: Terms) -> Vec<String> {
        let (mut kept, now) = (self.kept(), millis(SystemTime::now()));
        let is_recent = |time| Duration::from_millis(now.saturating_sub(time)) < terms.keep_for;
        let due = kept
            .iter()
            .filter(|name| !self.names[*name].is_some_and(is_recent));
        if kept.len() > MANY && due.count() < kept.len() / 16 {
            kept.drain(..kept.len() - 1);
        }
        kept
    }

    fn last_kept(&self) -> u64 {
        self.names
            .keys()
            .filter_map(|it| kept_number(it))
            .max()
            .unwrap_or(0)
    }

    /// Its own if it has one, or else the next. A publisher that was stopped leaves a twin.
    fn present_number(&self) -> Option<u64> {
        let (present, last) = (self.manifests.get(MANIFEST)?, self.last_kept());
        let is_free = |name: String| match self.manifests.get(&name) {
            Some(twin) => twin.has_content_of(present),
            None => !self.names.contains_key(&name),
        };
        let mut numbers = [present.stamp.number, last].into_iter();
        Some(
            numbers
                .find(|&n| n > 0 && is_free(Name::Kept(n).text()))
                .unwrap_or(last + 1),
        )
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
        let oldest = self.manifests.get(MANIFEST).map_or(0, |it| it.stamp.oldest);
        let mut all = Vec::new();
        for (name, manifest) in &self.manifests {
            let (Some(number), own) = (kept_number(name).or(present), manifest.stamp.time) else {
                continue;
            };
            let time = Some(own)
                .filter(|&it| it > 0)
                .or_else(|| *self.names.get(name)?);
            all.push(Entry {
                number,
                time: time.unwrap_or_else(|| millis(SystemTime::now())),
                manifest,
                name,
                is_whole: number >= oldest
                    && manifest.names().all(|it| self.names.contains_key(&it)),
            });
        }
        // Of twins, the copy stays.
        all.sort_by_key(|it| (Some(it.number) != present, !it.number, it.name == MANIFEST));
        all.dedup_by_key(|it| it.number);
        all
    }

    /// Stamps `new`, which is a build or else was made from `parent`. Errors call the index `path`.
    pub fn succession(
        &self,
        new: &mut Manifest,
        parent: Option<&Manifest>,
        terms: Terms,
        path: &Path,
    ) -> Result<Succession> {
        let now = millis(SystemTime::now());
        new.stamp = self
            .stamp_for(new, parent, terms, now)
            .map_err(|it| Error::conflict(path, it))?;
        if new.stamp.number >= MAX_NUMBER {
            return Err(Error::invalid(format!(
                "{}: no generation can follow {}; remove the manifest of that number",
                shown(path),
                new.stamp.number - 1
            )));
        }
        let all = self.generations();
        let (mut kept, mut retired, mut replaced) = (Vec::new(), Vec::new(), now);
        for entry in all.iter().filter(|it| it.number != new.stamp.number) {
            let age = now.saturating_sub(std::mem::replace(&mut replaced, entry.time));
            let is_wanted =
                kept.len() < terms.keep as usize || Duration::from_millis(age) < terms.keep_for;
            if entry.is_whole && is_wanted {
                kept.push(entry);
            } else if entry.name != MANIFEST {
                retired.push(entry.name.to_owned());
            }
        }
        let copy = kept.first().filter(|it| it.name == MANIFEST).map(|entry| {
            let mut copy = entry.manifest.clone();
            (copy.stamp.number, copy.stamp.time) = (entry.number, entry.time);
            (Name::Kept(entry.number).text(), copy.encode())
        });
        // There is no telling which files it needs. The present one is being replaced.
        let is_unread =
            |it: &String| !self.manifests.contains_key(it) && !self.foreign.contains(it);
        if self.kept().iter().any(is_unread) {
            let (retired, strays) = Default::default();
            return Ok(Succession {
                copy,
                retired,
                strays,
            });
        }
        new.stamp.oldest = kept
            .iter()
            .map(|it| it.number)
            .fold(new.stamp.number, u64::min);
        let needed = kept
            .iter()
            .flat_map(|it| it.manifest.names())
            .chain(new.names());
        let needed = BTreeSet::from_iter(needed);
        let named = BTreeSet::from_iter(all.iter().flat_map(|it| it.manifest.names()));
        let (of_retired, strays): (Vec<_>, _) = (self.names.keys())
            .filter(|name| Name::parse(name).is_some_and(|it| !it.is_manifest()))
            .filter(|name| !needed.contains(*name))
            .cloned()
            .partition(|name| named.contains(name));
        retired.extend(of_retired);
        Ok(Succession {
            copy,
            retired,
            strays,
        })
    }

    /// Fails if a change of another writer would be lost.
    fn stamp_for(
        &self,
        new: &Manifest,
        parent: Option<&Manifest>,
        terms: Terms,
        now: u64,
    ) -> Result<Stamp, &'static str> {
        let present = self.manifests.get(MANIFEST);
        let before = present.map(|it| it.stamp).unwrap_or_default();
        let is_like = |other: &Manifest| present.is_some_and(|it| it.has_content_of(other));
        match (parent, self.present_number()) {
            (Some(parent), _) if !is_like(parent) || before != parent.stamp => {
                return Err(OVERTAKEN);
            }
            (Some(_), _) => {}
            // A build that is repeated under a fixed seed is no new generation.
            (None, Some(number)) if is_like(new) => return Ok(Stamp { number, ..before }),
            _ if !terms.force && before.changed > terms.since.unwrap_or(0) => return Err(UPDATED),
            _ => {}
        }
        let damaged = self.last_kept() + u64::from(self.names.contains_key(MANIFEST));
        let number = 1 + self
            .present_number()
            .unwrap_or(damaged)
            .max(self.last_kept());
        let origin = parent.map_or(Origin::Build, |_| new.stamp.origin);
        Ok(Stamp {
            number,
            // So that a fixed seed gives the same bytes.
            time: if number > 1 { now } else { 0 },
            origin,
            changed: match origin {
                // A slower build, which began before that change, must still see it.
                Origin::Build | Origin::Compaction => before.changed,
                Origin::Update | Origin::Restore => number,
            },
            oldest: before.oldest,
        })
    }
}
