//! The one way that a file comes into being or is replaced: whole, by a rename.
//!
//! A target has a single temporary name, and whoever builds the target holds a lock on the
//! file of that name. So two publishers of one target exclude each other, and what a killed
//! one left is found without listing the directory. Other programs heed no lock, so the name
//! is checked again just before each call that goes by it.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::seam::{Call, through};
use super::unfinished::{self, Unfinished, remove_if};
use super::{File, Wait, system};
use crate::base::error::{Error, Result};
use crate::base::progress::Watcher;

const SUFFIX: &str = ".hidx-tmp";

/// Who may use a new file.
#[derive(Clone, Copy)]
pub struct Access<'a> {
    /// The file whose mode and owner it takes.
    pub model: &'a Path,
    /// Its mode, under the umask, if there is no such file.
    pub mode: u32,
}

impl<'a> Access<'a> {
    pub fn like(model: &'a Path) -> Self {
        Self { model, mode: 0o666 }
    }
}

/// A locked file that is on its way to a target. Dropped unpublished, it leaves nothing.
pub struct Temp {
    file: Arc<File>,
    name: PathBuf,
    /// The file that keeps the target's temporary name, where this one could not take it over.
    predecessor: Option<Box<Self>>,
    was_parked: bool,
}

impl Temp {
    /// Starts a file for `target`, a resolved path. `wait` is for another publisher of it.
    pub fn create(target: &Path, access: Access<'_>, wait: Wait<'_>) -> Result<Self> {
        system::check_writing(target)?;
        let name = temp_name(target);
        let _ = clear(&temp_name(&name), target, Wait::No);
        Self::named(name, target, access, wait)
    }

    fn named(name: PathBuf, target: &Path, access: Access<'_>, wait: Wait<'_>) -> Result<Self> {
        let mut options = fs::File::options();
        options.read(true).write(true).create_new(true);
        system::set_mode(
            &mut options,
            access.model.metadata().map_or(access.mode, |_| 0o600),
        );
        loop {
            let file = match through(Call::Create(&name), |_| options.open(&name)) {
                Ok(raw) => Arc::new(File::new(raw, target)?),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    clear(&name, target, wait)?;
                    continue;
                }
                Err(error) => return Err(Error::io(target, error)),
            };
            // Until it is locked, another process may take it for a leftover and remove it.
            let locked = file.lock_by(&name, Wait::Briefly(&Watcher::default()), || {});
            if file.has_name(&name) {
                let temp = Self::listed(file, name, locked)?;
                return temp.imitate(access.model).map(|()| temp);
            }
        }
    }

    /// Answers for `file` from now on, or removes it if it could not be `locked`.
    fn listed(file: Arc<File>, name: PathBuf, locked: Result<()>) -> Result<Self> {
        let entry = || Unfinished {
            file: Arc::downgrade(&file),
            name: name.clone(),
            others: Vec::new(),
        };
        let listed = || unfinished::update(|list| list.push(entry()));
        (locked.and_then(|()| listed().map_err(|e| file.error(e))))
            .inspect_err(|_| entry().remove())?;
        Ok(Self {
            file,
            name,
            predecessor: None,
            was_parked: false,
        })
    }

    /// Leaves the file under its name, for any process to take up.
    pub fn park(self) {
        let _ = unfinished::update(|list| list.retain(|entry| !self.is_in(entry)));
        self.file.unlock();
    }

    /// The file that was left on its way to `target`, if any. It may be one that is `known`.
    pub fn take_up(target: &Path, known: Option<Arc<File>>) -> Result<Option<Self>> {
        let name = temp_name(target);
        let open = || {
            let raw = system::open(fs::File::options().read(true).write(true), &name).ok()?;
            File::new(raw, target).ok().map(Arc::new)
        };
        let Some(file) = known.filter(|file| file.has_name(&name)).or_else(open) else {
            return Ok(None);
        };
        file.lock_by(&name, Wait::Briefly(&Watcher::default()), || {})?;
        if !file.has_name(&name) {
            file.unlock();
            return Ok(None);
        }
        let mut temp = Self::listed(file, name, Ok(()))?;
        temp.was_parked = true;
        Ok(Some(temp))
    }

    /// One that is never published, on the disk of `beside`.
    pub fn nameless(beside: &Path) -> Result<Self> {
        let (file, name) = (File::scratch(beside)?.into(), PathBuf::new());
        Ok(Self {
            file,
            name,
            predecessor: None,
            was_parked: false,
        })
    }

    pub fn is_nameless(&self) -> bool {
        self.name.as_os_str().is_empty()
    }

    /// An empty file under the same name, which is never unlocked meanwhile.
    pub fn renew(self, model: &Path) -> Result<Self> {
        if self.is_nameless() {
            return Self::nameless(self.file.path());
        }
        let (target, name) = (self.file.path(), temp_name(&self.name));
        let mut new = Self::named(name, target, Access::like(model), Wait::No)?;
        if !system::RENAMES_OVER_OPEN_FILES {
            new.predecessor = Some(self.into());
            return Ok(new);
        }
        let moved = |entry: &mut Unfinished| entry.name.clone_from(&self.name);
        new.rename(&self.name, || self.check_name(), moved)?;
        new.name.clone_from(&self.name);
        Ok(new)
    }

    /// Takes the mode and owner of `model`, if that exists.
    pub fn imitate(&self, model: &Path) -> Result<()> {
        let Ok(metadata) = fs::metadata(model) else {
            return Ok(());
        };
        system::imitate(&self.file.raw, model, &metadata).map_err(|e| self.file.error(e))
    }

    pub fn file(&self) -> &Arc<File> {
        &self.file
    }

    /// Has `path` removed too, unless this file is published.
    pub fn answer_for(&self, path: &Path) -> Result<()> {
        self.with_entry(|entry| entry.others.push(path.into()))
    }

    fn with_entry<T>(&self, work: impl FnOnce(&mut Unfinished) -> T) -> Result<T> {
        self.file.check_owner()?;
        let ours = |entry: &&mut Unfinished| self.is_in(entry);
        let outcome = unfinished::update(|list| list.iter_mut().find(ours).map(work));
        (outcome.map_err(|e| self.file.error(e))?).ok_or_else(|| self.lost())
    }

    fn is_in(&self, entry: &Unfinished) -> bool {
        entry.file.as_ptr() == Arc::as_ptr(&self.file)
    }

    fn lost(&self) -> Error {
        let reason = "its temporary file was removed or replaced while it was being written";
        self.file.error(io::Error::other(reason))
    }

    fn check_name(&self) -> Result<()> {
        let ours = self.file.has_name(&self.name);
        ours.then_some(()).ok_or_else(|| self.lost())
    }

    /// Renames the file, if it has its name and `allowed` agrees at the last moment.
    fn rename(
        &self,
        to: &Path,
        allowed: impl Fn() -> Result<()>,
        then: impl Fn(&mut Unfinished),
    ) -> Result<()> {
        let rename = |entry: &mut Unfinished| {
            allowed().and_then(|()| self.check_name())?;
            Ok(fs::rename(&self.name, to).map(|()| then(entry)))
        };
        let outcome = through(Call::Rename(&self.name, to), |_| {
            match self.with_entry(rename).flatten() {
                Ok(renamed) => renamed.map(Ok),
                Err(refusal) => Ok(Err(refusal)),
            }
        });
        outcome.map_err(|e| self.file.error(explain(e)))?
    }

    /// Makes the file durable and names it `target`, if that is still `allowed`. The name
    /// is not durable yet.
    pub fn put_in_place(
        &self,
        target: &Path,
        watcher: &Watcher,
        allowed: impl Fn() -> Result<()>,
    ) -> Result<()> {
        // All of it: the mode and owner must last too.
        self.file.sync_by("new file", || self.file.raw.sync_all())?;
        watcher.check()?;
        self.rename(target, allowed, |entry| entry.others.clear())
    }

    /// The same, and makes the name durable. The file stays locked for as long as it is open.
    pub fn publish(&self, watcher: &Watcher, allowed: impl Fn() -> Result<()>) -> Result<()> {
        self.put_in_place(self.file.path(), watcher, allowed)?;
        self.confirm()
    }

    /// Makes the new name durable, and fails if another file got there instead or since.
    pub fn confirm(&self) -> Result<()> {
        self.file.sync_name("new name")?;
        self.file.check_in_place()
    }
}

impl Drop for Temp {
    fn drop(&mut self) {
        let _ = unfinished::update(|list| {
            let ours = list.extract_if(.., |entry| self.is_in(entry));
            // A published file has no temporary name.
            for entry in ours.filter(|entry| self.file.has_name(&entry.name)) {
                entry.remove();
                // A power cut must not bring back a parked file with half of its bytes.
                if !self.was_parked || self.file.sync_name("removed name").is_ok() {
                    self.file.give_up();
                }
            }
        });
    }
}

/// The system's words for renaming onto a mount point send people to look at their disk.
fn explain(error: io::Error) -> io::Error {
    let reason = "the file is mounted by itself, and so cannot be replaced; \
                  mount its directory instead";
    match error.kind() {
        kind @ ErrorKind::ResourceBusy => io::Error::new(kind, reason),
        _ => error,
    }
}

/// Removes the temporary files that a killed publisher of `target` left, as far as it can.
pub fn sweep(target: &Path) {
    let name = temp_name(target);
    for name in [temp_name(&name), name] {
        let _ = clear(&name, target, Wait::No);
    }
}

/// Removes the file of this `name` once nobody has its lock.
fn clear(name: &Path, target: &Path, wait: Wait<'_>) -> Result<()> {
    if name.is_symlink() {
        let (path, found) = (name.into(), "a symbolic link");
        return Err(Error::Exists { path, found });
    }
    let Some(file) = File::open_if_exists(name, false)? else {
        return Ok(());
    };
    let file = (file.into_locked(wait)).map_err(|error| error.locked_as(target))?;
    remove_if(name, || file.has_name(name)).map_err(|e| Error::io(name, e))
}

pub fn temp_name(target: &Path) -> PathBuf {
    sibling(target, ".", SUFFIX)
}

/// The path of a file that belongs to `path`. The two affixes may have 15 bytes between them.
pub fn sibling(path: &Path, prefix: &str, suffix: &str) -> PathBuf {
    let mut name = path.file_name().unwrap_or_default().to_owned();
    // Most filesystems allow 255 bytes.
    if name.len() > 240 {
        name = format!("{:08x}", crc32fast::hash(name.as_encoded_bytes())).into();
    }
    path.with_file_name(OsString::from_iter([prefix.into(), name, suffix.into()]))
}

/// The name that a temporary file is meant for, if that is UTF-8; any other is returned as it is.
pub fn target_of_temp(name: &OsStr) -> &OsStr {
    let inner = name
        .to_str()
        .and_then(|it| it.strip_prefix('.')?.strip_suffix(SUFFIX));
    inner.map_or(name, |inner| target_of_temp(inner.as_ref()))
}
