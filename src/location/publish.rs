//! Replacing what is at a location: what may be replaced, the switch, and the cleanup after it.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::scratch::Scratch;
use super::target::{Claim, Replace, claim};
use super::version::last_change;
use super::{Head, Listing, Location};
use crate::base::error::{Error, Result, shown};
use crate::base::header::{self, LEN};
use crate::base::progress::Watcher;
use crate::base::stats::Kind;
use crate::disk::{self, Access, Temp, Wait};
use crate::frozen::header::Header;
use crate::shards::generations::{Contents, OVERTAKEN, STRAY_AGE, Succession, UPDATED};
use crate::shards::manifest::Manifest;
use crate::shards::names::{MANIFEST, Name, attempt, is_upload};
use crate::shards::{Origin, Terms};

/// How often a publisher starts over because a rival came first.
const ROUNDS: u32 = 12;

/// The files of one new version, on their way to a location. Dropped, it takes them back.
pub struct Publisher {
    pub home: Location,
    pub terms: Terms,
    /// The local manifest or single file, beside which new files are made.
    pub entry: PathBuf,
    /// Under a fixed seed, the same content has the same name, and it may be in use.
    pub has_fixed_names: bool,
    /// Whether a rival must never go unseen.
    pub is_guarded: bool,
    /// The first failure to remove a file that is no longer needed.
    pub cleanup_error: Option<Error>,
    pub is_file: bool,
    pub watcher: Watcher,
    /// The next `entry`. Holding it keeps out other writers, unless it lies in `scratch`.
    lock: Option<Temp>,
    /// The files that lie beside `entry`, and those that were sent but are not published.
    pub waiting: Vec<String>,
    pub sent: Vec<String>,
    scratch: Option<Scratch>,
}

impl Publisher {
    pub fn access(&self) -> Access<'_> {
        let (model, mode) = (&*self.entry, self.terms.mode);
        Access { model, mode }
    }

    pub fn new(home: &Location, is_file: bool, terms: Terms, watcher: &Watcher) -> Result<Self> {
        let home = home.0.resolve()?;
        if home.0.is_read_only() {
            let reason = "a web server can only be read; write to its disk or its bucket";
            return Err(Error::invalid(format!(
                "{}: {reason}",
                shown(&home.label())
            )));
        }
        let scratch = home.0.scratch().map(|it| Scratch::new(&it)).transpose()?;
        let mut entry = scratch.as_ref().map_or(home.label(), Scratch::path);
        if scratch.is_some() && !is_file {
            disk::create_dir(&entry)?;
        }
        entry.extend((!is_file).then_some(MANIFEST));
        (scratch.iter()).try_for_each(|it| it.keeper().answer_for(&entry))?;
        Ok(Self {
            home,
            terms,
            entry,
            has_fixed_names: false,
            is_guarded: false,
            cleanup_error: None,
            is_file,
            watcher: watcher.clone(),
            lock: None,
            waiting: Vec::new(),
            sent: Vec::new(),
            scratch,
        })
    }

    /// The entry's, at the location.
    fn name(&self) -> &'static str {
        if self.is_file { "" } else { MANIFEST }
    }

    /// The local directory of the shards.
    pub fn dir(&self) -> &Path {
        self.entry.parent().unwrap_or(&self.entry)
    }

    /// For a build: refuses now what may not be replaced, and notes the updates so far.
    pub fn check(&mut self) -> Result<()> {
        let head = self.inspect()?.1.unwrap_or_default();
        self.terms.since.get_or_insert(last_change(&head.bytes));
        self.check_unchanged(&head.bytes)
    }

    /// See [`Backend::check_writing`](super::Backend::check_writing). A single file has this `size`.
    pub fn check_writing(&self, size: u64) -> Result<()> {
        (self.home.0).check_writing(self.name(), self.is_guarded.then_some(size))
    }

    /// Makes the directory of a build's shards if need be, and takes the lock if that is `wanted`.
    pub fn begin(&mut self, wanted: bool) -> Result<()> {
        let dir = self.dir().to_owned();
        let is_new = !self.is_file && disk::create_dir(&dir)?;
        if wanted {
            let lock = self.lock(Wait::No);
            match &lock {
                Ok(lock) if is_new => lock.answer_for(&dir)?,
                Err(_) if is_new => disk::remove_dir(&dir),
                _ => {}
            }
            lock?;
        }
        match self.is_file {
            true => Ok(()),
            // Even if another made it: that one may have been killed before its sync.
            false => disk::sync_parent(&dir, "shard directory"),
        }
    }

    pub fn lock(&mut self, wait: Wait<'_>) -> Result<&Temp> {
        let lock = self.take_lock(wait)?;
        Ok(self.lock.insert(lock))
    }

    /// The lock is the file in which the next manifest or single file is written.
    pub fn take_lock(&mut self, wait: Wait<'_>) -> Result<Temp> {
        if let Some(lock) = self.lock.take() {
            return Ok(lock);
        }
        Temp::create(&self.entry, self.access(), wait)
    }

    /// Takes a finished file of a sharded index. It goes unless the manifest is published.
    pub fn put(&mut self, name: Name, temp: Temp) -> Result<()> {
        let path = name.within(self.dir());
        let keeper = (self.scratch.as_ref().map(Scratch::keeper)).or(self.lock.as_ref());
        if let Some(keeper) = keeper.filter(|_| !path.exists()) {
            keeper.answer_for(&path)?;
        }
        // Another attempt may put the same bytes there next. The switch checks what is there.
        temp.put_in_place(&path, &self.watcher, || Ok(()))?;
        self.waiting.push(name.text());
        Ok(())
    }

    /// Makes all that was put durable at the location.
    pub fn flush(&mut self) -> Result<()> {
        disk::sync_parent(&self.entry, "new name")?;
        let (names, are_new) = (std::mem::take(&mut self.waiting), !self.has_fixed_names);
        self.home.0.send(self.dir(), &names, are_new)?;
        self.sent.extend(names.into_iter().filter(|_| are_new));
        Ok(())
    }

    /// Flushes, and leaves the files to whoever publishes the manifest.
    pub fn hand_over(&mut self) -> Result<()> {
        self.flush().map(|()| self.sent.clear())
    }

    /// Gives up what was put.
    pub fn abandon(&mut self) {
        self.waiting.clear();
        if !self.sent.is_empty() && self.scratch.as_ref().is_some_and(Scratch::is_ours) {
            self.home.0.recall(&std::mem::take(&mut self.sent));
        }
    }

    /// Checks that the location is free, an index of our kind or the makings of one.
    fn inspect(&self) -> Result<(Claim, Option<Head>, Listing)> {
        let (home, force) = (&self.home, self.terms.force);
        let exists = |name, found| {
            let path = home.0.label(name);
            Err(Error::Exists { path, found })
        };
        match (!self.is_file).then(|| home.0.read("", 1)) {
            // Some stores show a directory as an empty file.
            Some(Ok(head)) if head.file.is_some() || !head.bytes.is_empty() => {
                return exists("", "a file, where shards need a directory");
            }
            // Not a denial: a policy may allow only what is within the directory.
            Some(Err(error)) if error.is_io(ErrorKind::HostUnreachable) => return Err(error),
            _ => {}
        }
        let kind = if self.is_file {
            Kind::Frozen
        } else {
            Kind::Sharded
        };
        let replace = Replace::for_build(kind, force);
        // This waits for the previous publisher to finish removing files.
        let claim = claim(&self.entry, replace, &self.watcher)?;
        // Before the listing, so that a condition on it covers all that is learnt after it.
        let mut head = match self.is_file {
            true => home.start_of("", LEN)?,
            false => home.present()?,
        };
        if let Some(head) = head.as_mut().filter(|it| !it.bytes.is_empty()) {
            let label = home.0.label(self.name());
            replace.check(
                header::decode(&head.bytes, &label, 0).map(|it| it.kind),
                &label,
            )?;
        }
        head.iter_mut().for_each(|it| it.file = None);
        let listing = home.0.list()?;
        // A new ext4 volume has the first, and Windows lists our nameless files while they are open.
        let is_system = |it: &str| it == "lost+found" || (cfg!(windows) && it.starts_with(".tmp"));
        let is_ours = |it: &String| is_system(it) || is_upload(it) || target_of(it).is_some();
        // A store lets a file have others beneath it, and readers go by the file unless one is a manifest.
        let is_directory = match head.as_ref().is_some_and(|it| !it.bytes.is_empty()) {
            true => listing.names.contains(MANIFEST),
            false => !listing.names.is_empty(),
        };
        if self.is_file && (is_directory || home.0.parent().1.is_empty()) {
            exists("", "a directory")
        } else if !self.is_file
            && !listing.names.contains(MANIFEST)
            && !force
            && !listing.names.iter().all(is_ours)
        {
            exists("", "a directory with other files in it")
        } else if listing.names.contains(MANIFEST) && (listing.status)(MANIFEST).size.is_none() {
            exists(MANIFEST, "a directory")
        } else {
            Ok((claim, head, listing))
        }
    }

    /// A build must not replace a single file that was updated since it began.
    fn check_unchanged(&self, head: &[u8]) -> Result<()> {
        let change = Some(last_change(head)).filter(|&it| it > 0);
        match self.is_file && !self.terms.force && change.is_some() && change != self.terms.since {
            true => Err(Error::conflict(&self.home.label(), UPDATED)),
            false => Ok(()),
        }
    }

    /// Makes `attempt` until it says that no rival came first.
    fn in_rounds(&mut self, mut attempt: impl FnMut(&mut Self) -> Result<bool>) -> Result<()> {
        for round in 0..ROUNDS {
            (self.watcher).pause(Duration::from_millis(25) * round * round)?;
            if attempt(self)? {
                return Ok(());
            }
        }
        let reason = "other publishers kept coming first, so nothing was published";
        let busy = io::Error::new(ErrorKind::ResourceBusy, reason);
        Err(Error::io(&self.home.label(), busy))
    }

    /// Publishes a single file, which is in `temp` or else at the entry. It is a build, or else
    /// was made from `parent`.
    pub fn replace_file(&mut self, mut temp: Option<Temp>, parent: Option<&Header>) -> Result<()> {
        self.in_rounds(|this| {
            let (claim, seen, _) = this.inspect()?;
            let head = seen.as_ref().map_or(&[][..], |it| &it.bytes);
            match parent {
                Some(parent) if parent.encode() == head => {}
                Some(_) => return Err(Error::conflict(&this.home.label(), OVERTAKEN)),
                None => this.check_unchanged(head)?,
            }
            if let Some(temp) = temp.take() {
                temp.publish(&this.watcher, || claim.check())?;
            }
            let seen = seen.as_ref().filter(|_| !this.terms.force);
            (this.home.0).send_if("", &this.entry, seen, this.is_guarded)
        })
    }

    /// Stamps and publishes `new`, which is a build or else was made from `parent`, and removes
    /// what is no longer needed.
    ///
    /// The lock, or else a condition on the manifest, lets each publisher know which generation
    /// it replaces, and so what it may remove.
    pub fn switch(&mut self, new: &mut Manifest, parent: Option<&Manifest>) -> Result<()> {
        if !self.waiting.is_empty() || parent.is_some() {
            self.flush()?;
        }
        // From here on they may be in use, whatever the outcome seems to be.
        let (mut ours, mut has_tried) = (std::mem::take(&mut self.sent), false);
        let outcome = self.in_rounds(|this| this.try_switch(new, parent, &mut has_tried));
        if let Err(Error::Conflict { .. } | Error::BadShard { .. }) = outcome
            && self.scratch.is_some()
            && let Ok(contents) = self.home.contents(Contents::kept)
            && contents.names.contains_key(MANIFEST) == contents.manifests.contains_key(MANIFEST)
        {
            let named = BTreeSet::from_iter(contents.manifests.values().flat_map(Manifest::names));
            ours.retain(|name| !named.contains(name));
            self.home.0.recall(&ours);
        }
        outcome
    }

    fn try_switch(
        &mut self,
        new: &mut Manifest,
        parent: Option<&Manifest>,
        has_tried: &mut bool,
    ) -> Result<bool> {
        let watcher = self.watcher.clone();
        self.lock(Wait::Briefly(&watcher))?;
        let (claim, present, listing) = self.inspect()?;
        let contents =
            (self.home).contents_with(present.as_ref(), &listing, |it| match has_tried {
                true => it.kept(),
                false => it.worth_reading(self.terms),
            })?;
        // The reply may have been lost, and a rival have gone on from our generation.
        if *has_tried && parent.is_some_and(|parent| has_landed(&contents, new, parent)) {
            return Ok(true);
        }
        let succession = contents.succession(new, parent, self.terms, &self.home.label())?;
        let reason = "is missing or cut short, so nothing was published";
        let now = self.check_arrived(new, &listing, reason)?;
        let temp = self.take_lock(Wait::No)?;
        temp.file().write_at(0, &new.encode())?;
        if let Some((name, bytes)) = &succession.copy {
            let path = self.dir().join(name);
            (self.scratch.iter()).try_for_each(|it| it.keeper().answer_for(&path))?;
            let copy = Temp::create(&path, self.access(), Wait::No)?;
            copy.file().write_at(0, bytes)?;
            copy.publish(&watcher, || Ok(()))?;
            if !self.home.0.send_if(name, &path, None, false)? {
                return Ok(false);
            }
        }
        temp.publish(&watcher, || claim.check())?;
        *has_tried = true;
        if !(self.home.0).send_if(MANIFEST, &self.entry, present.as_ref(), self.is_guarded)? {
            return Ok(false);
        }
        let unwanted = self.unwanted(succession, &listing, now, parent.is_none());
        if parent.is_none() || !unwanted.is_empty() {
            match self.clean_up(new, unwanted, &temp) {
                Err(error @ Error::BadShard { .. }) => return Err(error),
                // The index is published, and a file that stays is tried again the next time.
                outcome => self.cleanup_error = outcome.err(),
            }
        }
        let left =
            (listing.names.iter()).filter_map(|it| target_of(it).filter(|_| it.starts_with('.')));
        left.filter(|it| *it != Name::Manifest)
            .for_each(|name| disk::sweep(&name.within(self.dir())));
        Ok(true)
    }

    /// Checks that the files are there, and gives the time at which the last one came.
    fn check_arrived(
        &self,
        manifest: &Manifest,
        listing: &Listing,
        reason: &'static str,
    ) -> Result<Option<u64>> {
        let mut written = None;
        for (file, header) in manifest.files() {
            let name = manifest.name(file, header).text();
            let status = (listing.status)(&name);
            if status.size != Some(header.size()) {
                return Err(manifest.bad_file(file, &self.home.0.label(&name), reason));
            }
            written = written.max(status.written);
        }
        Ok(written)
    }

    /// The files of retired generations, and the strays that no running job can own.
    fn unwanted(
        &self,
        succession: Succession,
        listing: &Listing,
        now: Option<u64>,
        is_build: bool,
    ) -> Vec<String> {
        let is_abandoned = |name: &String| {
            // Whoever writes a delta has the lock that we hold. Builders of single shards take
            // none, but a build outdates them.
            let is_delta = matches!(Name::parse(name), Some(Name::Delta(..)));
            let times = || (listing.status)(name).written.zip(now);
            self.scratch.is_none() && (is_build || is_delta)
                || times().is_some_and(|(then, now)| then < now.saturating_sub(STRAY_AGE))
        };
        let uploads = listing.names.iter().filter(|it| is_upload(it)).cloned();
        let strays = succession.strays.into_iter().chain(uploads);
        (succession.retired.into_iter())
            .chain(strays.filter(is_abandoned))
            .collect()
    }

    /// Removes files, minding a rival or another program as far as can be done without a lock.
    fn clean_up(&self, ours: &Manifest, mut unwanted: Vec<String>, temp: &Temp) -> Result<()> {
        let listing = self.home.0.list()?;
        let present = self.home.manifest(MANIFEST)?.0;
        if present.has_content_of(ours) {
            let reason = "was removed by a rival publisher; build the index again";
            self.check_arrived(ours, &listing, reason)?;
        }
        let needed = BTreeSet::from_iter(present.names());
        unwanted.retain(|name| !needed.contains(name));
        (self.home.0).remove(&unwanted, &|| temp.file().check_in_place().is_ok())
    }

    /// The [`cleanup_error`](Self::cleanup_error), for a report.
    pub fn warning(&self) -> Option<String> {
        let describe = |error| format!("an old file could not be removed, and stays: {error}");
        self.cleanup_error.as_ref().map(describe)
    }

    /// The same, for a call that has no report.
    pub fn conclude(mut self) -> Result<()> {
        let path = self.home.label();
        let cause = self.cleanup_error.take().map(Box::new);
        cause.map_or(Ok(()), |cause| Err(Error::Maintenance { path, cause }))
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.abandon();
    }
}

/// Starts a new file of `shard`, beside the manifest that is the model of its `access`.
pub fn start_shard(access: Access<'_>, shard: u32) -> Result<Temp> {
    let name = attempt(access.model.parent().unwrap_or(access.model), shard);
    Temp::create(&name, access, Wait::No)
}

/// What a file is, or what a temporary one is to become.
fn target_of(name: &str) -> Option<Name> {
    Name::parse(disk::target_of_temp(OsStr::new(name)).to_str()?)
}

/// Whether `new` was published: some manifest is the same, or names a file that was made for it.
fn has_landed(contents: &Contents, new: &Manifest, parent: &Manifest) -> bool {
    let mut made = BTreeSet::from_iter(new.names().filter(|_| new.stamp.origin != Origin::Restore));
    parent.names().for_each(|name| _ = made.remove(&name));
    contents.manifests.values().any(|it| {
        it.stamp == new.stamp && it.has_content_of(new)
            || it.names().any(|name| made.contains(&name))
    })
}
