//! Replacing what is at a location: what may be replaced, and the new files on their way.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::scratch::Scratch;
use super::target::{Claim, Replace, claim};
use super::version::last_change;
use super::{Head, Location};
use crate::base::error::{Error, Result, shown};
use crate::base::header::{self, LEN};
use crate::base::progress::Watcher;
use crate::base::stats::Kind;
use crate::disk::{self, Access, Temp, Wait};
use crate::shards::Terms;
use crate::shards::contents::Listing;
use crate::shards::names::{MANIFEST, Name, attempt, is_upload};
use crate::shards::succession::UPDATED;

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
    /// What is wrong with the history, and the generations that were removed from it.
    pub flaws: Vec<String>,
    pub retired: Vec<u64>,
    pub is_file: bool,
    pub watcher: Watcher,
    /// The next `entry`. Holding it keeps out other writers, unless it lies in `scratch`.
    pub(super) lock: Option<Temp>,
    /// The files that lie beside `entry`, and those that were sent but are not published.
    pub waiting: Vec<String>,
    pub sent: Vec<String>,
    pub(super) scratch: Option<Scratch>,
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
            flaws: Vec::new(),
            retired: Vec::new(),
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
    pub(super) fn inspect(&self) -> Result<(Claim, Option<Head>, Listing)> {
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
    pub(super) fn check_unchanged(&self, head: &[u8]) -> Result<()> {
        let change = Some(last_change(head)).filter(|&it| it > 0);
        match self.is_file && !self.terms.force && change.is_some() && change != self.terms.since {
            true => Err(Error::conflict(&self.home.label(), UPDATED)),
            false => Ok(()),
        }
    }

    /// Makes `attempt` until it says that no rival came first.
    pub(super) fn in_rounds(
        &mut self,
        mut attempt: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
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

    /// For an attempt that may have landed, and must not land twice.
    pub(super) fn in_doubt(&self) -> Error {
        let reason = "the store's reply was lost and other writers have gone on, so it is not \
                      known whether the change was published";
        Error::io(&self.home.label(), io::Error::other(reason))
    }

    /// The [`cleanup_error`](Self::cleanup_error) and the flaws, for a report.
    pub fn warning(&self) -> Option<String> {
        let describe = |error| format!("an old file could not be removed, and stays: {error}");
        let failure = self.cleanup_error.as_ref().map(describe);
        let all = Vec::from_iter(failure.into_iter().chain(self.flaws.iter().cloned()));
        (!all.is_empty()).then(|| all.join("; "))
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
pub(super) fn target_of(name: &str) -> Option<Name> {
    Name::parse(disk::target_of_temp(OsStr::new(name)).to_str()?)
}
