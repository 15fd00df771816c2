//! Files and directories, with errors that name the path.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::identity::Tag;
use super::lock::Key;
use super::process::Process;
use super::seam::{Call, Verdict, through};
use super::system;
use crate::base::error::{Error, Result};

/// An open regular file.
pub struct File {
    pub(super) raw: fs::File,
    path: PathBuf,
    pub(super) tag: Arc<Tag>,
    /// The process that opened it.
    owner: Process,
    pub(super) key: OnceLock<Key>,
    sync_failed: AtomicBool,
    given_up: AtomicBool,
}

impl File {
    /// Wraps `raw`, which errors will call `path`.
    pub fn new(raw: fs::File, path: &Path) -> Result<Self> {
        let metadata = raw.metadata().map_err(|e| Error::io(path, e))?;
        let path = path.to_owned();
        if !metadata.is_file() {
            let found = match metadata.is_dir() {
                true => "a directory",
                false => "a pipe or a device",
            };
            return Err(Error::NotAnIndex { path, found });
        }
        let tag = Tag::new(&raw, &metadata).map_err(|e| Error::io(&path, e))?;
        Ok(Self {
            raw,
            path,
            tag: tag.into(),
            owner: Process::current(),
            key: OnceLock::new(),
            sync_failed: false.into(),
            given_up: false.into(),
        })
    }

    pub fn open(path: &Path, write: bool) -> Result<Self> {
        let raw = system::open(fs::File::options().read(true).write(write), path);
        Self::new(raw.map_err(|e| Error::io(path, e))?, path)
    }

    pub fn open_if_exists(path: &Path, write: bool) -> Result<Option<Self>> {
        match Self::open(path, write) {
            Err(error) if error.is_io(ErrorKind::NotFound) => Ok(None),
            result => result.map(Some),
        }
    }

    /// A nameless file on the same disk as `path`. It vanishes when closed.
    pub fn scratch(path: &Path) -> Result<Self> {
        system::check_writing(path)?;
        let dir = parent(path);
        let raw = through(Call::Create(dir), |_| tempfile::tempfile_in(dir));
        Self::new(raw.map_err(|e| Error::io(dir, e))?, path)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn replaced(&self) -> Error {
        let path = self.path.clone();
        Error::Replaced { path }
    }

    pub(super) fn error(&self, source: io::Error) -> Error {
        Error::io(&self.path, source)
    }

    #[cold]
    pub fn corrupt(&self, offset: u64, reason: &'static str) -> Error {
        Error::corrupt(&self.path, offset, reason)
    }

    /// Its owner and its mode, where the system has those.
    pub fn owner(&self) -> Result<Option<(u32, u32)>> {
        #[cfg(unix)]
        return {
            use std::os::unix::fs::MetadataExt;
            let found = self.raw.metadata().map_err(|e| self.error(e))?;
            Ok(Some((found.uid(), found.mode())))
        };
        #[cfg(not(unix))]
        Ok(None)
    }

    /// Another user who can write to the directory must not put a file in a private one's place.
    pub fn check_heir_of(&self, old: &Self) -> Result<()> {
        match (old.owner()?, self.owner()?) {
            (Some((owner, mode)), Some((heir, _))) if mode & 0o077 == 0 && heir != owner => {
                let reason = "a file of another user has taken the place of this private one";
                Err(self.error(io::Error::new(ErrorKind::PermissionDenied, reason)))
            }
            _ => Ok(()),
        }
    }

    pub fn size(&self) -> Result<u64> {
        Ok(self.raw.metadata().map_err(|e| self.error(e))?.len())
    }

    /// Fills `buffer` from `offset` as far as the file goes, and returns that part.
    pub fn read_at<'b>(&self, offset: u64, buffer: &'b mut [u8]) -> Result<&'b [u8]> {
        let mut done = 0;
        while done < buffer.len() {
            match system::read_at(&self.raw, &mut buffer[done..], offset + done as u64) {
                Ok(0) => break,
                Ok(n) => done += n,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(self.error(error)),
            }
        }
        Ok(&buffer[..done])
    }

    pub fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let is_whole = buffer.len() == self.read_at(offset, buffer)?.len();
        (is_whole.then_some(())).ok_or_else(|| self.error(ErrorKind::UnexpectedEof.into()))
    }

    pub fn is_inherited(&self) -> bool {
        self.owner != Process::current()
    }

    /// A forked child shares the file with its parent, and must not change it.
    pub fn check_owner(&self) -> Result<()> {
        match self.is_inherited() {
            true => Err(self.inherited()),
            false => Ok(()),
        }
    }

    /// The same without a system call, for a change that is only buffered.
    #[inline]
    pub fn check_forks(&self) -> Result<()> {
        match self.owner.has_forked() {
            true => Err(self.inherited()),
            false => Ok(()),
        }
    }

    #[cold]
    pub(super) fn inherited(&self) -> Error {
        let reason = "a forked child cannot write through its parent's handle";
        self.error(io::Error::other(reason))
    }

    /// Has its space freed as it is dropped, also if a forked child has it open. No map of it may
    /// be read after that.
    pub fn give_up(&self) {
        self.given_up.store(true, Relaxed);
    }

    pub fn write_at(&self, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        self.check_owner()?;
        while !bytes.is_empty() {
            let write = |verdict| match verdict {
                Verdict::Short(n) => system::write_at(&self.raw, &bytes[..n], offset),
                _ => system::write_at(&self.raw, bytes, offset),
            };
            match through(Call::Write(&self.raw, offset, bytes), write) {
                Ok(0) => return Err(self.error(ErrorKind::WriteZero.into())),
                Ok(n) => (offset, bytes) = (offset + n as u64, &bytes[n..]),
                Err(error) => return Err(self.error(error)),
            }
        }
        Ok(())
    }

    /// Tells the seam of a store through a map, which dirties its page even if nothing changes.
    #[inline]
    pub fn note_store(&self, offset: u64) {
        let _ = through(Call::Store(&self.raw, offset), |_| Ok(()));
    }

    pub fn start_writeback(&self, range: Range<u64>) {
        system::start_writeback(&self.raw, range);
    }

    pub fn set_len(&self, len: u64) -> Result<()> {
        self.check_owner()?;
        let result = through(Call::SetLen(&self.raw, len), |_| self.raw.set_len(len));
        result.map_err(|e| self.error(e))
    }

    /// Makes the file's bytes and length durable.
    pub fn sync(&self, purpose: &'static str) -> Result<()> {
        self.sync_by(purpose, || self.raw.sync_data())
    }

    pub(super) fn sync_by(
        &self,
        purpose: &'static str,
        sync: impl Fn() -> io::Result<()>,
    ) -> Result<()> {
        let result = through(Call::Sync(&self.raw, purpose), |verdict| match verdict {
            Verdict::Skip => Ok(()),
            _ => sync(),
        });
        self.sync_failed.fetch_or(result.is_err(), Relaxed);
        result.map_err(|e| self.error(e))
    }

    /// Makes the file's name durable.
    pub fn sync_name(&self, purpose: &'static str) -> Result<()> {
        sync_parent(&self.path, purpose).inspect_err(|_| self.sync_failed.store(true, Relaxed))
    }

    /// The kernel may then have forgotten the dirty pages, so another sync would prove nothing.
    pub fn has_failed_a_sync(&self) -> bool {
        self.sync_failed.load(Relaxed)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if *self.given_up.get_mut() && !self.is_inherited() && self.count_names() == Some(0) {
            let _ = self.raw.set_len(0);
        }
        self.unlock();
    }
}

/// Pins a relative path, so that a later change of directory does not move it.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).map_err(|e| Error::io(path, e))
}

/// The name to rename onto so that symbolic links survive. It need not exist yet.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let mut path = absolute(path)?;
    for _ in 0..40 {
        let Some(name) = path.file_name() else {
            return fs::canonicalize(&path).map_err(|e| Error::io(&path, e));
        };
        let dir = fs::canonicalize(parent(&path)).map_err(|e| Error::io(&path, e))?;
        let real = dir.join(name);
        match fs::read_link(&real) {
            Ok(link) => path = dir.join(link),
            Err(_) => return Ok(real),
        }
    }
    Err(Error::io(&path, system::link_loop()))
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Makes the name `path` durable.
pub fn sync_parent(path: &Path, purpose: &'static str) -> Result<()> {
    let dir = parent(path);
    let result = through(Call::SyncDir(dir, purpose), |verdict| match verdict {
        Verdict::Skip => Ok(()),
        _ => system::sync_dir(dir),
    });
    match result {
        // Nothing better can be done.
        Err(error) if system::rules_out_dir_sync(&error) => Ok(()),
        result => result.map_err(|e| Error::io(dir, e)),
    }
}

/// Returns whether the directory is new.
pub fn create_dir(path: &Path) -> Result<bool> {
    system::check_writing(path)?;
    match through(Call::Create(path), |_| fs::create_dir(path)) {
        Ok(()) => Ok(true),
        Err(_) if path.is_dir() => Ok(false),
        Err(error) => Err(Error::io(path, error)),
    }
}

pub fn list_dir(path: &Path) -> Result<Vec<OsString>> {
    let list = || {
        fs::read_dir(path)?
            .map(|entry| Ok(entry?.file_name()))
            .collect()
    };
    let names: io::Result<_> = list();
    names.map_err(|e| Error::io(path, e))
}

/// The mode that keeps a copy of the file at `path` from those who cannot use that.
pub fn mode_of_copy(path: &Path) -> u32 {
    let found = File::open(path, false).and_then(|it| it.owner()).ok();
    found.flatten().map_or(0o666, |it| it.1 & 0o066 | 0o600)
}
