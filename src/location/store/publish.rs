//! What may be replaced in a store, and switching a directory to new shards.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use super::call::{Call, jittered};
use super::client::{Content, Entry};
use super::place::Place;
use super::version::{Version, is_damage, read_manifest};
use crate::base::error::{Error, Result};
use crate::base::hash::Seed;
use crate::base::header::{self, LEN};
use crate::base::metadata::{self, Metadata};
use crate::base::stats::Kind;
use crate::shards::generations::{Contents, STRAY_AGE};
use crate::shards::manifest::{MAX_LEN, Manifest};
use crate::shards::names::{MANIFEST, Name};
use crate::shards::{Terms, not_sharded};
use crate::{BuildOptions, Generation, ShardPlan, ShardReceipt};

/// How often a publisher starts over because a rival came first.
pub const ROUNDS: u32 = 12;
const TEMPORARY: &str = ".hidx-upload";

type Listing = BTreeMap<String, Entry>;

impl Place {
    /// Refuses a place where shards may not be put. It gives what
    /// [`last_change`](crate::store::last_change) does on a disk.
    pub fn check_shards(&self) -> Result<u64> {
        Ok(self.check_directory(false, &self.call())?.1)
    }

    /// Publishes shards that were delivered one by one, and were built with `metadata`.
    pub fn publish(
        &self,
        plan: &ShardPlan,
        receipts: Vec<ShardReceipt>,
        metadata: &Metadata,
        options: &BuildOptions,
    ) -> Result<()> {
        let (shared, mut terms) = (options.shared.as_ref(), options.terms);
        let mut manifest = Manifest::of(plan, receipts, shared.map(|it| it.header), &mut terms)?;
        manifest.metadata = metadata::encode(metadata, &self.label(""))?;
        let fits = |len| len == 0 || len == manifest.metadata.len();
        if let Some(n) = manifest.bases.iter().position(|h| !fits(h.metadata_len)) {
            let reason = format!("shard {n} was built with other metadata");
            return Err(Error::invalid(reason));
        }
        if let Some(shared) = shared {
            self.put(
                &shared.name().text(),
                Content::Bytes(shared.bytes()),
                true,
                &self.call(),
            )?;
        }
        self.switch(&mut manifest, None, terms)
    }

    /// See [`Options::history`](super::Options::history).
    pub fn history(&self) -> Result<Vec<Generation>> {
        let call = self.call();
        match Version::current(self, &call)? {
            version if version.is_sharded() => Ok(version.place.all_contents(&call)?.history()),
            _ => Err(not_sharded(&self.label(""))),
        }
    }

    /// Stamps and publishes `new`, which is a build or else was made from `parent`.
    ///
    /// The manifest is put on the condition that the one before it has not changed, so that each
    /// publisher knows which generation it replaces, and what it may remove.
    pub(super) fn switch(
        &self,
        new: &mut Manifest,
        parent: Option<&Manifest>,
        mut terms: Terms,
    ) -> Result<()> {
        let (call, mut has_tried) = (self.call(), false);
        terms.keep.get_or_insert(1);
        for round in 0..ROUNDS {
            call.pause::<Error>(jittered(Duration::from_millis(25) * round * round))?;
            // First, so that the condition covers all that is learnt after it.
            let present = self.start_of(MANIFEST, MAX_LEN + 1, &call)?;
            let listing = self.check_directory(terms.force, &call)?.0;
            let mut contents = contents_of(&listing);
            let kept = if has_tried {
                contents.kept()
            } else {
                contents.worth_reading(terms)
            };
            self.read_manifests(
                &mut contents,
                &kept,
                present.as_ref().map(|it| &it.bytes[..]),
                &call,
            )?;
            // The reply may have been lost, and a rival have gone on from our generation.
            if has_tried && parent.is_some_and(|parent| has_landed(&contents, new, parent)) {
                return Ok(());
            }
            let succession = contents.succession(new, parent, terms, &self.label(""))?;
            let written = self.check_arrived(
                new,
                &listing,
                "is missing or cut short, so nothing was published",
            )?;
            if let Some((name, bytes)) = &succession.copy
                && !self.put_if(name, bytes, None, &call)?
            {
                continue;
            }
            has_tried = true;
            if !self.put_if(MANIFEST, &new.encode(), present.as_ref(), &call)? {
                continue;
            }
            // A store has no locks, and its own clock.
            let is_old = |name: &String| {
                let times = listing.get(name).and_then(|it| it.written).zip(written);
                times.is_some_and(|(then, now)| then < now.saturating_sub(STRAY_AGE as i64 / 1000))
            };
            let temporary = listing.keys().filter(|it| is_temporary(it)).cloned();
            let strays = succession
                .strays
                .into_iter()
                .chain(temporary)
                .filter(is_old);
            let unwanted = Vec::from_iter(succession.retired.into_iter().chain(strays));
            if parent.is_some() && unwanted.is_empty() {
                return Ok(());
            }
            return match self.tidy_up(new, unwanted, &call) {
                Err(error @ Error::BadShard { .. }) => Err(error),
                // The index is published, and a file that stays is tried again the next time.
                _ => Ok(()),
            };
        }
        Err(outrun(&self.label("")))
    }

    /// Checks that the files are there, and gives the time at which the last one came.
    fn check_arrived(
        &self,
        manifest: &Manifest,
        listing: &Listing,
        reason: &'static str,
    ) -> Result<Option<i64>> {
        let mut written = None;
        for (file, header) in manifest.files() {
            let name = manifest.name(file, header).text();
            let entry = listing
                .get(&name)
                .filter(|it| it.size == Some(header.size()));
            let entry = entry.ok_or_else(|| manifest.bad_file(file, &self.label(&name), reason))?;
            written = written.max(entry.written);
        }
        Ok(written)
    }

    pub(super) fn all_contents(&self, call: &Call) -> Result<Contents> {
        self.contents(Contents::kept, call)
    }

    /// With the present manifest, and the kept ones that `choose` names.
    pub(super) fn contents(
        &self,
        choose: impl Fn(&Contents) -> Vec<String>,
        call: &Call,
    ) -> Result<Contents> {
        let present = read_manifest(self, MANIFEST, call)?.bytes;
        let mut contents = contents_of(&self.list(call)?);
        let kept = choose(&contents);
        self.read_manifests(&mut contents, &kept, Some(&present), call)
            .map(|()| contents)
    }

    fn read_manifests(
        &self,
        contents: &mut Contents,
        kept: &[String],
        present: Option<&[u8]>,
        call: &Call,
    ) -> Result<()> {
        // One that cannot be read holds up all removals, also if a rival has just removed it.
        let read = call.each(kept, 16, |name| match read_manifest(self, name, call) {
            Err(error) if !is_damage(&error) && !error.is_io(ErrorKind::NotFound) => Err(error),
            outcome => Ok(outcome.map(|it| it.bytes)),
        })?;
        let present = present.map(|it| (MANIFEST, Ok(it.to_vec())));
        for (name, bytes) in kept.iter().map(String::as_str).zip(read).chain(present) {
            contents.add(
                name,
                bytes.and_then(|it| Manifest::decode(&it, &self.label(name))),
            );
        }
        Ok(())
    }

    /// Removes the files of a generation that has lost a race, unless it turns out to have won.
    pub(super) fn discard_unnamed(&self, mut names: Vec<String>) {
        let call = super::call::Call::aftermath();
        if let Ok(contents) = self.all_contents(&call) {
            let named = BTreeSet::from_iter(contents.manifests.values().flat_map(Manifest::names));
            names.retain(|name| !named.contains(name));
            self.discard(&names, &call);
        }
    }

    /// Removes files, minding a rival as far as a store without locks allows.
    fn tidy_up(&self, ours: &Manifest, mut unwanted: Vec<String>, call: &Call) -> Result<()> {
        let listing = self.list(call)?;
        let present = read_manifest(self, MANIFEST, call)?.bytes;
        let present = Manifest::decode(&present, &self.label(MANIFEST))?;
        if present.has_content_of(ours) {
            let reason = "was removed by a rival publisher; build the index again";
            self.check_arrived(ours, &listing, reason)?;
        }
        let needed = BTreeSet::from_iter(present.names());
        unwanted.retain(|name| !needed.contains(name));
        self.discard(&unwanted, call);
        Ok(())
    }

    /// Checks that the place is free, a sharded index or the makings of one. Unless `force` is
    /// given, it also tells [`Terms::since`].
    pub(super) fn check_directory(&self, force: bool, call: &Call) -> Result<(Listing, u64)> {
        match self.start_of("", 1, call) {
            // Some stores show a directory as an empty file.
            Ok(Some(part)) if !part.bytes.is_empty() => {
                return Err(self.exists("", "a file, where shards need a directory"));
            }
            // A policy may allow only what is within the directory.
            Err(error) if !error.is_io(ErrorKind::PermissionDenied) => return Err(error),
            _ => {}
        }
        let (listing, mut head) = (self.list(call)?, Vec::new());
        match listing.get(MANIFEST) {
            Some(Entry { size: None, .. }) => return Err(self.exists(MANIFEST, "a directory")),
            Some(_) if !force => head = self.check_kind(MANIFEST, Kind::Sharded, call)?,
            None if !force
                && !listing
                    .keys()
                    .all(|it| Name::parse(it).is_some() || is_temporary(it)) =>
            {
                return Err(self.exists("", "a directory with other files in it"));
            }
            _ => {}
        }
        Ok((listing, Manifest::last_change(&head)))
    }

    /// Gives the header of the file that would be replaced, unless `force` is given.
    pub(super) fn check_file(&self, force: bool, call: &Call) -> Result<Vec<u8>> {
        if self.parent().1.is_empty() || !self.list(call)?.is_empty() {
            return Err(self.exists("", "a directory"));
        }
        match force {
            true => Ok(Vec::new()),
            false => self.check_kind("", Kind::Frozen, call),
        }
    }

    fn check_kind(&self, name: &str, wanted: Kind, call: &Call) -> Result<Vec<u8>> {
        let head = self.start_of(name, LEN, call)?.unwrap_or_default().bytes;
        let found = match header::decode(&head, &self.label(name), 0).map(|it| it.kind) {
            _ if head.is_empty() => return Ok(head),
            Ok(kind) if kind == wanted => return Ok(head),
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
        let name = temporary_name();
        let outcome = self.put(&name, Content::Bytes(b""), true, call);
        self.discard(&[name], &super::call::Call::aftermath());
        outcome.map_err(|error| match error {
            Error::Io { source, .. } => Error::io(&self.label(""), source),
            other => other,
        })
    }
}

pub fn outrun(label: &Path) -> Error {
    let reason = "other publishers kept coming first, so nothing was published";
    Error::io(label, io::Error::new(ErrorKind::ResourceBusy, reason))
}

fn contents_of(listing: &Listing) -> Contents {
    let time = |it: &Entry| Some(u64::try_from(it.written?).ok()?.saturating_mul(1000));
    Contents::new(
        listing
            .iter()
            .map(|(name, it)| (name.clone(), time(it)))
            .collect(),
    )
}

/// Whether `new` was published: some manifest is the same, or names a file that was made for it.
fn has_landed(contents: &Contents, new: &Manifest, parent: &Manifest) -> bool {
    let mut made = BTreeSet::from_iter(
        new.names()
            .filter(|_| new.stamp.origin != crate::Origin::Restore),
    );
    parent.names().for_each(|name| _ = made.remove(&name));
    contents.manifests.values().any(|it| {
        it.stamp == new.stamp && it.has_content_of(new)
            || it.names().any(|name| made.contains(&name))
    })
}

pub fn temporary_name() -> String {
    format!(".{:016x}{TEMPORARY}", Seed::random().0)
}

fn is_temporary(name: &str) -> bool {
    let digits = name
        .strip_prefix('.')
        .and_then(|it| it.strip_suffix(TEMPORARY));
    digits.is_some_and(|it| it.len() == 16 && it.bytes().all(|it| it.is_ascii_hexdigit()))
}
