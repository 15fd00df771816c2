//! Earlier generations: copies of the manifests that were replaced, and the shards they name.
//!
//! They are numbered upwards and never renamed, as an object store cannot rename.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::path::Path;

use super::manifest::{MANIFEST, Manifest, is_shard_name};
use crate::disk::{self, File};
use crate::error::{Error, Result};
use crate::header::TEXT;

fn kept_name(number: u64) -> String {
    format!("{MANIFEST}-{number:06}")
}

fn kept_number(name: &str) -> Option<u64> {
    let number = name.strip_prefix(MANIFEST)?.strip_prefix('-')?.parse();
    // Far from overflowing, whatever someone has called a file.
    number.ok().filter(|&n| n < 1 << 60 && kept_name(n) == name)
}

/// Whether `name` is that of the manifest, or of one that was kept from an earlier generation.
pub fn is_manifest_name(name: &str) -> bool {
    name == MANIFEST || kept_number(name).is_some()
}

/// Whether a sharded index can have a file of this name.
pub fn is_part(name: &str) -> bool {
    is_manifest_name(name) || is_shard_name(OsStr::new(name))
}

/// What to do in a directory when a new manifest is put there.
pub struct Succession {
    /// The name to copy the present manifest to, before it is replaced.
    pub keep_as: Option<String>,
    /// The files of generations that are not kept, to remove afterwards. Manifests come first.
    pub retired: Vec<String>,
    /// Shards that no manifest names: those of a failed build, or of one that is still running.
    pub strays: Vec<String>,
}

/// The names in a directory, and those of its manifests that are intact.
#[derive(Default)]
pub struct Contents {
    pub names: BTreeSet<String>,
    pub manifests: BTreeMap<String, Manifest>,
    /// Text files that only have a manifest's name.
    pub foreign: BTreeSet<String>,
}

impl Contents {
    pub fn of(dir: &Path) -> Result<Self> {
        let names = disk::list_dir(dir)?.into_iter();
        let names: BTreeSet<_> = names.filter_map(|name| name.into_string().ok()).collect();
        let (mut manifests, mut foreign) = (BTreeMap::new(), BTreeSet::new());
        for name in names.iter().filter(|name| is_manifest_name(name)) {
            match File::open(&dir.join(name), false).and_then(|file| Manifest::read(&file)) {
                Ok(manifest) => drop(manifests.insert(name.clone(), manifest)),
                Err(error @ Error::Io { .. }) => return Err(error),
                Err(Error::NotAnIndex { found: TEXT, .. }) => drop(foreign.insert(name.clone())),
                Err(_) => {}
            }
        }
        Ok(Self {
            names,
            manifests,
            foreign,
        })
    }

    pub fn succession(&self, new: &Manifest, keep: u32) -> Succession {
        let mut earlier: Vec<_> = self.manifests.iter().collect();
        // The present one has no number, and is the newest.
        earlier.sort_by_key(|(name, _)| std::cmp::Reverse(kept_number(name).unwrap_or(u64::MAX)));
        let (mut kept, mut retired, mut named) = (vec![new], Vec::new(), BTreeSet::new());
        let mut keep_as = None;
        for (name, manifest) in earlier {
            named.extend(manifest.shard_names());
            // A publisher that was killed leaves a twin, and the first release removes shards.
            let worth_keeping = kept.iter().all(|other| other.headers != manifest.headers)
                && manifest.shard_names().all(|n| self.names.contains(&n));
            if worth_keeping && kept.len() <= keep as usize {
                kept.push(manifest);
                if name == MANIFEST {
                    let last = self.names.iter().filter_map(|n| kept_number(n)).max();
                    keep_as = Some(kept_name(last.unwrap_or(0) + 1));
                }
            } else if name != MANIFEST {
                retired.push(name.clone());
            }
        }
        let needed: BTreeSet<_> = kept.iter().flat_map(|m| m.shard_names()).collect();
        let (of_retired, mut strays): (Vec<_>, _) = (self.names.difference(&needed))
            .filter(|name| is_shard_name(OsStr::new(name)))
            .cloned()
            .partition(|name| named.contains(name));
        retired.extend(of_retired);
        // There is no telling which shards it needs. The present one is being replaced.
        let is_unread =
            |name: &String| !self.manifests.contains_key(name) && !self.foreign.contains(name);
        if (self.names.iter()).any(|name| kept_number(name).is_some() && is_unread(name)) {
            (retired, strays) = Default::default();
        }
        Succession {
            keep_as,
            retired,
            strays,
        }
    }
}
