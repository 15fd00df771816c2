//! Publishing a generation of shards, and the cleanup after it.
//!
//! The new manifest is written three times: as a *pending* file, in its place, and as its
//! generation's copy. So if it is lost, another file has the same, and says whether it is sure to
//! have been published.

use std::collections::BTreeSet;

use super::publish::{Publisher, target_of};
use super::{Head, Landing};
use crate::base::error::{Error, Result};
use crate::base::header::digest;
use crate::base::progress::Watcher;
use crate::disk::{self, Temp, Wait};
use crate::shards::Origin;
use crate::shards::cleanup::{Cleanup, DAY};
use crate::shards::contents::{Contents, Listing};
use crate::shards::manifest::Manifest;
use crate::shards::names::{MANIFEST, Name, is_pending, is_upload, upload_name};

/// A younger file that no manifest names may belong to a build that is still running.
const STRAY_AGE: u64 = DAY;

impl Publisher {
    /// Stamps and publishes `new`, which is a build or else was made from `parent`, and removes
    /// what is no longer needed.
    ///
    /// The lock, or else a condition on the manifest, lets each publisher know which generation
    /// it replaces, and so what it may remove.
    pub fn switch(&mut self, new: &mut Manifest, parent: Option<&Manifest>) -> Result<()> {
        let has_no_file = self.waiting.is_empty() && self.sent.is_empty();
        if parent.is_some() && has_no_file && new.stamp.origin != Origin::Restore {
            self.ask_the_time()?;
        }
        if !self.waiting.is_empty() || parent.is_some() {
            self.flush()?;
        }
        // From here on they may be in use, whatever the outcome seems to be.
        let (mut ours, mut last) = (std::mem::take(&mut self.sent), None);
        let outcome = self.in_rounds(|this| this.try_switch(new, parent, &ours, &mut last));
        if let Err(Error::Conflict { .. } | Error::BadShard { .. }) = outcome
            && self.scratch.is_some()
            && let Ok(contents) = self.home.contents(Contents::kept)
            && contents.has(MANIFEST) == contents.present().is_some()
        {
            let named = BTreeSet::from_iter(contents.manifests.values().flat_map(Manifest::names));
            ours.retain(|name| !named.contains(name));
            self.home.0.recall(&ours);
        }
        outcome
    }

    /// A store tells its time only by a new file.
    fn ask_the_time(&mut self) -> Result<()> {
        if let Some(scratch) = &self.scratch {
            let name = upload_name();
            let path = self.dir().join(&name);
            scratch.keeper().answer_for(&path)?;
            std::fs::write(&path, "?").map_err(|it| Error::io(&path, it))?;
            self.waiting.push(name);
        }
        Ok(())
    }

    /// The time by the clock of the disk or the store, from the files that were just written.
    fn now(&self, contents: &Contents, new: &Manifest, ours: &[String]) -> Option<u64> {
        let names = match self.scratch {
            None => vec![disk::temp_name(MANIFEST.as_ref()).to_string_lossy().into()],
            Some(_) if !ours.is_empty() => ours.into(),
            // Tasks have sent the files of a build.
            Some(_) => Vec::from_iter(new.names().filter(|_| new.stamp.origin == Origin::Build)),
        };
        names
            .iter()
            .filter_map(|it| contents.status(it).written)
            .max()
    }

    /// `last` is how the last attempt ended.
    fn try_switch(
        &mut self,
        new: &mut Manifest,
        parent: Option<&Manifest>,
        ours: &[String],
        last: &mut Option<Landing>,
    ) -> Result<bool> {
        let (watcher, terms) = (self.watcher.clone(), self.terms);
        self.lock(Wait::Briefly(&watcher))?;
        let (claim, present, listing) = self.inspect()?;
        let contents = self.home.contents_with(present.as_ref(), listing, |it| {
            let before = it.present().map(|it| it.stamp).unwrap_or_default();
            match last.is_some() || terms.compacts {
                true => it.kept(),
                false => it.worth_reading(terms.stored(&before), self.now(it, new, ours)),
            }
        })?;
        // The reply may have been lost, and a rival have gone on from our generation.
        if let Some(landing) = last.take() {
            if self.has_landed(&contents, new, parent, landing)? {
                return Ok(true);
            }
            self.home.0.recall(&[pending(new).text()]);
        }
        new.stamp = contents.stamp_for(new, parent, terms, &self.home.label())?;
        let reason = "is missing or cut short, so nothing was published";
        self.check_arrived(new, &contents.listing, reason)?;
        let now = self.now(&contents, new, ours);
        let keep = terms.keep.or(new.stamp.keep);
        let cleanup = match new.stamp.origin {
            // The user may be choosing among the generations.
            Origin::Restore => Cleanup::default(),
            _ => contents.cleanup(new, new.stamp.number, keep, now),
        };
        new.stamp.oldest = cleanup.oldest.unwrap_or(new.stamp.oldest);

        let mut contents = contents;
        let temp = self.take_lock(Wait::No)?;
        temp.file().write_at(0, &new.encode())?;
        if let Some((name, bytes)) = contents.missing_copy() {
            contents.flaws.remove(&name.text());
            if !cleanup.files.contains(&name.text()) {
                self.put_copy(name, &bytes, None)?;
            }
        }
        self.put_copy(pending(new), &new.encode_copy(), Some(&temp))?;
        let landing = (temp.publish(&watcher, || claim.check()))
            .and_then(|()| self.send_manifest(present.as_ref()))?;
        if landing != Landing::Yes {
            *last = Some(landing);
            return Ok(false);
        }

        cleanup
            .files
            .iter()
            .for_each(|it| _ = contents.flaws.remove(it));
        self.flaws = contents.warnings();
        let purges = parent.is_some_and(|it| terms.purges(&it.stamp));
        let takes_all = purges || parent.is_none() && self.scratch.is_none();
        let mut unwanted = self.unwanted(&contents, &cleanup, now, takes_all);
        unwanted.extend(ours.iter().filter(|it| is_upload(it)).cloned());
        match self.put_copy(Name::Kept(new.stamp.number), &new.encode_copy(), None) {
            Ok(()) => unwanted.push(pending(new).text()),
            Err(error) => self.flaws.push(format!(
                "it is published, but the next writer has to copy the manifest: {error}"
            )),
        }
        let has_more = parent.is_none() || cleanup.files.len() + cleanup.strays.len() > 0;
        let spared = has_more.then(|| self.spare_rivals(new, &mut unwanted));
        let outcome = spared.transpose().and_then(|_| {
            self.retired.extend(&cleanup.retired);
            (self.home.0).remove(&unwanted, &|| temp.file().check_in_place().is_ok())
        });
        self.sweep(&contents);
        match outcome {
            Err(error @ Error::BadShard { .. }) => return Err(error),
            // The index is published, and a file that stays is tried again the next time.
            outcome => self.cleanup_error = outcome.err(),
        }
        Ok(true)
    }

    fn send_manifest(&self, seen: Option<&Head>) -> Result<Landing> {
        (self.home.0).send_if(MANIFEST, &self.entry, seen, self.is_guarded)
    }

    /// Writes a manifest durably under another `name`. It goes again unless `owner` is published.
    fn put_copy(&self, name: Name, bytes: &[u8], owner: Option<&Temp>) -> Result<()> {
        let path = name.within(self.dir());
        let keeper = self.scratch.as_ref().map(|it| it.keeper()).or(owner);
        keeper.iter().try_for_each(|it| it.answer_for(&path))?;
        let copy = Temp::create(&path, self.access(), Wait::No)?;
        copy.file().write_at(0, bytes)?;
        copy.publish(&Watcher::default(), || Ok(()))?;
        self.home.0.send(self.dir(), &[name.text()], false)
    }

    /// Whether the last attempt has published `new`: some manifest is the same, or names a file that
    /// was made for it.
    fn has_landed(
        &self,
        contents: &Contents,
        new: &Manifest,
        parent: Option<&Manifest>,
        landing: Landing,
    ) -> Result<bool> {
        let is_new =
            new.stamp.origin != Origin::Restore && (parent.is_some() || !self.has_fixed_names);
        let mut made = BTreeSet::from_iter(new.names().filter(|_| is_new));
        (parent.iter().flat_map(|it| it.names())).for_each(|name| _ = made.remove(&name));
        let shows_it = |it: &Manifest| {
            it.stamp == new.stamp && it.has_content_of(new)
                || it.names().any(|name| made.contains(&name))
        };
        let is_rivals = |it: &Manifest| it.stamp.number == new.stamp.number;
        let is_overtaken = contents.present_number() > Some(new.stamp.number);
        if contents.manifests.values().any(shows_it) {
            Ok(true)
        } else if landing == Landing::Perhaps
            && is_overtaken
            && !contents.manifests.values().any(is_rivals)
        {
            Err(self.in_doubt())
        } else {
            Ok(false)
        }
    }

    fn check_arrived(
        &self,
        manifest: &Manifest,
        listing: &Listing,
        reason: &'static str,
    ) -> Result<()> {
        let mut seen = BTreeSet::new();
        for (file, header) in manifest.files() {
            let extent = manifest.extent(file, header);
            let name = extent.name.text();
            if seen.insert(name.clone()) && (listing.status)(&name).size != Some(extent.size) {
                return Err(manifest.bad_file(file, &self.home.0.label(&name), reason));
            }
        }
        Ok(())
    }

    /// The files of retired generations, and the strays that no running job can own, unless it
    /// `takes_all`.
    fn unwanted(
        &self,
        contents: &Contents,
        cleanup: &Cleanup,
        now: Option<u64>,
        takes_all: bool,
    ) -> Vec<String> {
        let is_abandoned = |name: &&String| {
            // Whoever else wrote a delta started from the generation that has just been replaced.
            let is_delta = matches!(Name::parse(name), Some(Name::Delta(..) | Name::Pack(_)));
            let times = || contents.status(name).written.zip(now);
            takes_all && !is_upload(name)
                || is_delta
                || times().is_some_and(|(then, now)| then < now.saturating_sub(STRAY_AGE))
        };
        let names = &contents.listing.names;
        let strays = (cleanup.strays.iter()).chain(names.iter().filter(|it| is_upload(it)));
        let all = cleanup.files.iter().chain(strays.filter(is_abandoned));
        let pending = names.iter().filter(|it| is_pending(it));
        all.chain(pending).cloned().collect()
    }

    /// Minds a rival or another program, as far as can be done without a lock.
    fn spare_rivals(&self, ours: &Manifest, unwanted: &mut Vec<String>) -> Result<()> {
        let listing = self.home.0.list()?;
        let present = self.home.manifest(MANIFEST)?.0;
        if present.has_content_of(ours) {
            let reason = "was removed by a rival publisher; build the index again";
            self.check_arrived(ours, &listing, reason)?;
        }
        let needed = BTreeSet::from_iter(present.names());
        unwanted.retain(|name| !needed.contains(name));
        Ok(())
    }

    /// Removes the temporary files of killed writers.
    fn sweep(&self, contents: &Contents) {
        let hidden = contents
            .listing
            .names
            .iter()
            .filter(|it| it.starts_with('.'));
        let left = hidden.filter_map(|it| target_of(it));
        left.filter(|it| *it != Name::Manifest)
            .for_each(|name| disk::sweep(&name.within(self.dir())));
    }

    /// For a compaction of `present`: gives up what the terms do not keep, before anything is
    /// written. In a store that takes a new generation, and this says whether one is due.
    pub fn make_room(&mut self, present: &Manifest) -> Result<bool> {
        let mut contents = self.home.contents(Contents::kept)?;
        let number = contents.present_number();
        let Some(number) = number.filter(|_| {
            contents
                .present()
                .is_some_and(|it| it.has_content_of(present))
        }) else {
            return Ok(false);
        };
        let (keep, purges) = (
            self.terms.keep.or(present.stamp.keep),
            self.terms.purges(&present.stamp),
        );
        let now = self
            .scratch
            .is_none()
            .then(|| self.now(&contents, present, &[]))
            .flatten();
        let cleanup = contents.cleanup(present, number, keep, now);
        if self.scratch.is_some() {
            return Ok(!cleanup.retired.is_empty() || purges && !cleanup.strays.is_empty());
        }
        let mut unwanted = self.unwanted(&contents, &cleanup, now, purges);
        // The last writer may have been killed before it made its copy.
        let lacks_copy = contents.missing_copy().is_some();
        unwanted.retain(|it| !lacks_copy || !is_pending(it));
        self.sweep(&contents);
        // Without the lock, only until another writer takes it.
        let lock = self.dir().join(disk::temp_name(MANIFEST.as_ref()));
        let is_alone = || self.lock.is_some() || !lock.exists();
        self.home.0.remove(&unwanted, &is_alone)?;
        cleanup
            .files
            .iter()
            .for_each(|it| _ = contents.flaws.remove(it));
        self.flaws = contents.warnings();
        self.retired.extend(cleanup.retired);
        Ok(false)
    }
}

fn pending(manifest: &Manifest) -> Name {
    Name::Pending(manifest.stamp.number, digest(&manifest.encode()))
}
