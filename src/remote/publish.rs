//! What may be replaced in a store, and switching a directory to new shards.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::time::Duration;

use super::backend::{Content, Entry};
use super::call::{Call, jittered};
use super::place::Place;
use super::version::{is_damage, read_manifest};
use crate::error::{Error, Result};
use crate::hash::Seed;
use crate::header::{self, LEN, TEXT};
use crate::metadata::{self, Metadata};
use crate::shards::generations::{Contents, is_manifest_name, is_part};
use crate::shards::manifest::{MANIFEST, MAX_LEN, Manifest};
use crate::stats::Kind;
use crate::{BuildOptions, ShardPlan, ShardReceipt};

/// A store has no locks, so a younger file that no manifest names may belong to a running build.
const STRAY_SECONDS: i64 = 24 * 3600;
/// How often a publisher starts over because a rival came first.
const ROUNDS: u32 = 12;
const TEMPORARY: &str = ".hidx-upload";

type Listing = BTreeMap<String, Entry>;

impl Place {
    /// Refuses a place where shards may not be put.
    pub fn check_shards(&self) -> Result<()> {
        self.check_directory(false, &self.call()).map(drop)
    }

    /// Publishes shards that were delivered one by one, and were built with `metadata`.
    pub fn publish(
        &self,
        plan: &ShardPlan,
        receipts: Vec<ShardReceipt>,
        metadata: &Metadata,
        options: &BuildOptions,
    ) -> Result<()> {
        let mut manifest = Manifest::of(plan, receipts)?;
        manifest.metadata = metadata::encode(metadata, &self.label(""))?;
        let fits = |len| len == 0 || len == manifest.metadata.len();
        if let Some(n) = manifest.headers.iter().position(|h| !fits(h.metadata_len)) {
            let reason = format!("shard {n} was built with other metadata");
            return Err(Error::invalid(reason));
        }
        self.switch(&manifest, options)
    }

    /// Puts the manifest on the condition that the one before it has not changed, so that each
    /// publisher knows which generation it replaces, and what it may remove.
    pub(super) fn switch(&self, new: &Manifest, options: &BuildOptions) -> Result<()> {
        let (call, bytes) = (self.call(), new.encode());
        for round in 0..ROUNDS {
            call.pause::<Error>(jittered(Duration::from_millis(25) * round * round))?;
            // First, so that the condition covers all that is learnt after it.
            let present = self.start_of(MANIFEST, MAX_LEN + 1, &call)?;
            let listing = self.check_directory(options.terms.force, &call)?;
            let written = self.check_arrived(
                new,
                &listing,
                "is missing or cut short, so nothing was published",
            )?;
            let contents =
                self.contents(&listing, present.as_ref().map(|it| &it.bytes[..]), &call)?;
            let succession = contents.succession(new, options.terms.keep.unwrap_or(1));
            if let Some((name, old)) = succession.keep_as.as_ref().zip(present.as_ref())
                && !self.put_if(name, &old.bytes, None, &call)?
            {
                continue;
            }
            if !self.put_if(MANIFEST, &bytes, present.as_ref(), &call)? {
                continue;
            }
            let is_old = |name: &String| {
                let times = listing.get(name).and_then(|it| it.written).zip(written);
                times.is_some_and(|(then, now)| then < now.saturating_sub(STRAY_SECONDS))
            };
            let temporary = listing.keys().filter(|it| is_temporary(it)).cloned();
            let strays = succession
                .strays
                .into_iter()
                .chain(temporary)
                .filter(is_old);
            let unwanted = succession.retired.into_iter().chain(strays).collect();
            return match self.tidy_up(new, unwanted, &call) {
                Err(error @ Error::BadShard { .. }) => Err(error),
                // The index is published, and a file that stays is tried again the next time.
                _ => Ok(()),
            };
        }
        let reason = "other publishers kept coming first, so nothing was published";
        let error = io::Error::new(ErrorKind::ResourceBusy, reason);
        Err(Error::io(&self.label(""), error))
    }

    /// Checks that the shards are there, and gives the time at which the last one came.
    fn check_arrived(
        &self,
        manifest: &Manifest,
        listing: &Listing,
        reason: &'static str,
    ) -> Result<Option<i64>> {
        let mut written = None;
        for ((shard, name), header) in (0..).zip(manifest.shard_names()).zip(&manifest.headers) {
            let size = Some(header.checksums().end as u64);
            let Some(entry) = listing.get(&name).filter(|it| it.size == size) else {
                let path = self.label(&name);
                return Err(Error::BadShard {
                    path,
                    shard,
                    reason,
                });
            };
            written = written.max(entry.written);
        }
        Ok(written)
    }

    fn contents(&self, listing: &Listing, present: Option<&[u8]>, call: &Call) -> Result<Contents> {
        let mut contents = Contents {
            names: listing.keys().cloned().collect(),
            ..Contents::default()
        };
        let is_kept = |it: &&Entry| is_manifest_name(&it.name) && it.name != MANIFEST;
        let kept = Vec::from_iter(listing.values().filter(is_kept));
        // One that cannot be read holds up all removals, also if a rival has just removed it.
        let read = call.each(&kept, 16, |entry| {
            match read_manifest(self, &entry.name, call) {
                Err(error) if !is_damage(&error) && !error.is_io(ErrorKind::NotFound) => Err(error),
                outcome => Ok(outcome.map(|it| it.bytes)),
            }
        })?;
        let present = present.map(|it| (MANIFEST, Ok(it.to_vec())));
        for (name, bytes) in kept.iter().map(|it| &it.name[..]).zip(read).chain(present) {
            match bytes.and_then(|it| Manifest::decode(&it, &self.label(name))) {
                Ok(manifest) => drop(contents.manifests.insert(name.into(), manifest)),
                Err(Error::NotAnIndex { found: TEXT, .. }) => {
                    contents.foreign.insert(name.into());
                }
                Err(_) => {}
            }
        }
        Ok(contents)
    }

    /// Removes files, minding a rival as far as a store without locks allows.
    fn tidy_up(&self, ours: &Manifest, mut unwanted: Vec<String>, call: &Call) -> Result<()> {
        let listing = self.list(call)?;
        let present = read_manifest(self, MANIFEST, call)?.bytes;
        let present = Manifest::decode(&present, &self.label(MANIFEST))?;
        if present.headers == ours.headers {
            let reason = "was removed by a rival publisher; build the index again";
            self.check_arrived(ours, &listing, reason)?;
        }
        let needed = BTreeSet::from_iter(present.shard_names());
        unwanted.retain(|name| !needed.contains(name));
        self.discard(&unwanted, call);
        Ok(())
    }

    /// Checks that the place is free, a sharded index or the makings of one.
    pub(super) fn check_directory(&self, force: bool, call: &Call) -> Result<Listing> {
        match self.start_of("", 1, call) {
            // Some stores show a directory as an empty file.
            Ok(Some(part)) if !part.bytes.is_empty() => {
                return Err(self.exists("", "a file, where shards need a directory"));
            }
            // A policy may allow only what is within the directory.
            Err(error) if !error.is_io(ErrorKind::PermissionDenied) => return Err(error),
            _ => {}
        }
        let listing = self.list(call)?;
        match listing.get(MANIFEST) {
            Some(Entry { size: None, .. }) => return Err(self.exists(MANIFEST, "a directory")),
            Some(_) if !force => self.check_kind(MANIFEST, Kind::Sharded, call)?,
            None if !force && !listing.keys().all(|it| is_part(it) || is_temporary(it)) => {
                return Err(self.exists("", "a directory with other files in it"));
            }
            _ => {}
        }
        Ok(listing)
    }

    pub(super) fn check_file(&self, force: bool, call: &Call) -> Result<()> {
        if self.parent().1.is_empty() || !self.list(call)?.is_empty() {
            return Err(self.exists("", "a directory"));
        }
        match force {
            true => Ok(()),
            false => self.check_kind("", Kind::Frozen, call),
        }
    }

    fn check_kind(&self, name: &str, wanted: Kind, call: &Call) -> Result<()> {
        let head = self.start_of(name, LEN, call)?.unwrap_or_default().bytes;
        let found = match header::decode(&head, &self.label(name), 0).map(|it| it.kind) {
            _ if head.is_empty() => return Ok(()),
            Ok(kind) if kind == wanted => return Ok(()),
            Ok(Kind::Live) => "a live index",
            Ok(Kind::Frozen) => "a frozen index",
            Ok(Kind::Sharded) => "a manifest",
            Err(Error::NotAnIndex { found, .. }) => found,
            Err(_) => "an index that this release cannot read",
        };
        Err(self.exists(name, found))
    }

    fn exists(&self, name: &str, found: &'static str) -> Error {
        let path = self.label(name);
        Error::Exists { path, found }
    }

    /// Fails now, and not after a long build, if nothing can be put here.
    pub(super) fn try_writing(&self, call: &Call) -> Result<()> {
        let name = format!(".{:016x}{TEMPORARY}", Seed::random().0);
        let outcome = self.put(&name, Content::Bytes(b""), true, call);
        self.discard(&[name], &Self::aftermath());
        outcome.map_err(|error| match error {
            Error::Io { source, .. } => Error::io(&self.label(""), source),
            other => other,
        })
    }
}

fn is_temporary(name: &str) -> bool {
    let digits = name
        .strip_prefix('.')
        .and_then(|it| it.strip_suffix(TEMPORARY));
    digits.is_some_and(|it| it.len() == 16 && it.bytes().all(|it| it.is_ascii_hexdigit()))
}
