//! Files that must not outlive a job that fails or is interrupted.

use std::path::{Path, PathBuf};
use std::sync::Weak;
use std::{fs, io};

use super::File;
use super::process::PerProcess;
use super::seam::{Call, through};

/// A temporary file, and the files and the directory that go if it does.
pub struct Unfinished {
    pub file: Weak<File>,
    pub name: PathBuf,
    pub others: Vec<PathBuf>,
}

impl Unfinished {
    /// If the name is no longer ours, nor is its lock, and all may by now be another job's.
    pub fn remove(&self) {
        let is_ours = || (self.file.upgrade()).is_some_and(|file| file.has_name(&self.name));
        for path in self.others.iter().chain([&self.name]) {
            let _ = remove_if(path, || is_ours() && !path.is_dir());
        }
        let dirs = self.others.iter().filter(|path| path.is_dir());
        dirs.for_each(|dir| remove_dir(dir));
    }
}

/// Removes a directory if it is empty.
pub fn remove_dir(dir: &Path) {
    let _ = through(Call::Remove(dir), |_| fs::remove_dir(dir));
}

/// Removes a file, if it is `wanted` gone at the last moment.
pub fn remove_if(path: &Path, wanted: impl Fn() -> bool) -> io::Result<()> {
    through(Call::Remove(path), |_| match wanted() {
        true => fs::remove_file(path),
        false => Ok(()),
    })
}

#[derive(Default)]
struct List {
    entries: Vec<Unfinished>,
    is_discarded: bool,
}

static LIST: PerProcess<List> = PerProcess::new();

/// Lets `change` work on what this process has unfinished, with no discarding meanwhile.
pub fn update<T>(change: impl FnOnce(&mut Vec<Unfinished>) -> T) -> io::Result<T> {
    LIST.with(|list| match list.is_discarded {
        true => Err(io::Error::other("the process is shutting down")),
        false => Ok(change(&mut list.entries)),
    })
}

/// Removes the files that this process is still building, for use just before it exits.
///
/// Destructors do this by themselves, but a signal that ends the process runs none. Call this
/// from a thread that waits for the signal, not from a signal handler. From then on, every
/// attempt in this process to create or replace an index fails. Without it, the next writer
/// of the same path removes what was left.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let builder = hidx::Builder::create(dir.path().join("out.hidx"))?;
/// hidx::discard_temporary_files();
/// assert_eq!(dir.path().read_dir()?.count(), 0);
/// assert!(builder.finish().is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn discard_temporary_files() {
    LIST.with(|list| {
        list.is_discarded = true;
        list.entries.drain(..).rev().for_each(|it| it.remove());
    });
}
