//! What a new generation may replace, and its place in the history.

use std::path::Path;
use std::time::SystemTime;

use super::cleanup::Keep;
use super::contents::{Contents, millis};
use super::history::Origin;
use super::manifest::{Manifest, Stamp};
use super::names::{MANIFEST, MAX_NUMBER, Name};
use crate::base::error::{Error, Result, shown};

pub const OVERTAKEN: &str = "another writer changed the index meanwhile";
pub const UPDATED: &str =
    "the index was updated after this build began, and the update would be lost";

/// What a writer was told.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub force: bool,
    /// What it leaves unset stays as the index has it.
    pub keep: Keep,
    pub compacts: bool,
    /// The index's last change when a build began. A later one must not be replaced.
    pub since: Option<u64>,
    /// The mode of its files under the umask, unless they replace others.
    pub mode: u32,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            force: false,
            keep: Keep::default(),
            compacts: false,
            since: None,
            mode: 0o666,
        }
    }
}

impl Terms {
    /// Whether it compacts the generation with this stamp and keeps nothing, so that no trace of
    /// what was deleted may stay.
    pub fn purges(&self, before: &Stamp) -> bool {
        self.compacts && self.keep.or(before.keep).is_nothing()
    }

    /// What the index is to keep from now on. A purge must not leave later readers unprotected.
    pub fn stored(&self, before: &Stamp) -> Keep {
        match self.purges(before) {
            true => before.keep,
            false => self.keep.or(before.keep),
        }
    }
}

impl Contents {
    /// The name and the bytes of the copy that the present manifest lacks, if it does.
    pub fn missing_copy(&self) -> Option<(Name, Vec<u8>)> {
        let (mut copy, number) = (self.present()?.clone(), self.present_number()?);
        if self.manifests.contains_key(&Name::Kept(number).text()) {
            return None;
        }
        copy.stamp.number = number;
        if copy.stamp.time == 0 {
            copy.stamp.time = self.status(MANIFEST).written.unwrap_or(0);
        }
        Some((Name::Kept(number), copy.encode_copy()))
    }

    /// The stamp for `new`, which is a build or else was made from `parent`. It fails if a change
    /// of another writer would be lost. Errors call the index `path`.
    pub fn stamp_for(
        &self,
        new: &Manifest,
        parent: Option<&Manifest>,
        terms: Terms,
        path: &Path,
    ) -> Result<Stamp> {
        let last = self.manifests.get(&Name::Kept(self.last_kept()).text());
        let before = match self.present() {
            Some(present) => present.stamp,
            // The rule outlasts the loss of the manifest.
            None => Stamp {
                keep: last.map(|it| it.stamp.keep).unwrap_or_default(),
                ..Stamp::default()
            },
        };
        let is_like = |other: &Manifest| self.present().is_some_and(|it| it.has_content_of(other));
        let keep = terms.stored(&before);
        match (parent, self.present_number()) {
            (Some(parent), _) if !is_like(parent) || before != parent.stamp => {
                return Err(Error::conflict(path, OVERTAKEN));
            }
            (Some(_), _) => {}
            // A build that is repeated under a fixed seed is no new generation.
            (None, Some(number)) if is_like(new) => {
                return Ok(Stamp {
                    number,
                    keep,
                    ..before
                });
            }
            _ if !terms.force && before.changed > terms.since.unwrap_or(0) => {
                return Err(Error::conflict(path, UPDATED));
            }
            _ => {}
        }
        // A manifest that cannot be read may be one past the copies.
        let unread = self.last_kept() + u64::from(self.has(MANIFEST));
        let number = 1 + (self.present_number().unwrap_or(unread)).max(self.last_kept());
        if number >= MAX_NUMBER {
            return Err(Error::invalid(format!(
                "{}: no generation can follow {}; remove the manifest of that number",
                shown(path),
                number - 1
            )));
        }
        let (origin, purges) = (
            parent.map_or(Origin::Build, |_| new.stamp.origin),
            terms.purges(&before),
        );
        let changed = match origin {
            // A slower build, which began before that change, must still see it. A purge takes its files.
            Origin::Build | Origin::Compaction if !purges => before.changed,
            _ => number,
        };
        Ok(Stamp {
            number,
            // So that a fixed seed gives the same bytes.
            time: if number > 1 {
                millis(SystemTime::now())
            } else {
                0
            },
            origin,
            changed,
            oldest: before.oldest,
            keep,
            trained: if purges || origin == Origin::Build {
                changed
            } else {
                before.trained
            },
        })
    }
}
