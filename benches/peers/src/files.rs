//! The directory of built files. The records of a kept store never change; a section that
//! changes or evicts a file works in a scratch directory.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::engines::{FILE, FROZEN, Store};
use crate::system::{self, HUGE_PAGE, timed};
use crate::workload::{Pair, Shape, Workload};

/// A directory with one store's files, removed when dropped.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn file(&self) -> PathBuf {
        self.0.path().join(FILE)
    }

    /// Drops all its files from the page cache.
    pub fn evict(&self) -> io::Result<()> {
        let files = files_in(self.0.path())?;
        files.iter().try_for_each(|file| system::evict(file))
    }

    /// Leaves out holes: some engines stretch a file far beyond what they have written.
    pub fn bytes(&self) -> io::Result<u64> {
        let size = |file: fs::Metadata| file.len().min(file.blocks() * 512);
        files_in(self.0.path())?
            .iter()
            .map(|file| file.metadata().map(size))
            .sum()
    }
}

pub struct Files {
    root: PathBuf,
}

impl Files {
    pub fn open(root: &Path) -> Result<Self> {
        let files = Self {
            root: root.to_owned(),
        };
        // An interrupted run leaves gigabytes there.
        remove(&files.scratch_root())?;
        fs::create_dir_all(files.scratch_root()).with_context(|| format!("creating {root:?}"))?;
        Ok(files)
    }

    fn scratch_root(&self) -> PathBuf {
        self.root.join("peers-scratch")
    }

    fn home(&self, name: &str, workload: &Workload) -> PathBuf {
        self.root
            .join(format!("{}-{}-{name}", workload.name(), workload.len()))
    }

    pub fn scratch(&self) -> io::Result<Scratch> {
        TempDir::new_in(self.scratch_root()).map(Scratch)
    }

    /// A scratch directory on a disk that has done with earlier writes and removals.
    pub fn quiet_scratch(&self, rest: Duration) -> io::Result<Scratch> {
        let scratch = self.scratch()?;
        if !rest.is_zero() {
            system::sync_file_system(&self.root)?;
            // The device may still be busy after the kernel is done.
            thread::sleep(rest);
        }
        Ok(scratch)
    }

    /// Writes `pairs` and syncs every file, for all stores alike. Also returns the seconds taken.
    pub fn write(&self, store: &Store, shape: Shape, pairs: &[Pair]) -> Result<(Scratch, f64)> {
        let scratch = self.scratch()?;
        // Otherwise the first sync would also pay for removing the previous round's files.
        File::open(scratch.0.path())?.sync_all()?;
        let ((), seconds) = timed(|| -> Result<()> {
            (store.write)(&scratch.file(), shape, pairs)?;
            for file in files_in(scratch.0.path())? {
                File::open(file)?.sync_all()?;
            }
            Ok(File::open(scratch.0.path())?.sync_all()?)
        })
        .with_context(|| format!("writing {}", store.label))?;
        Ok((scratch, seconds))
    }

    /// A newly written store that the caller may change.
    pub fn fresh(&self, store: &Store, workload: &Workload) -> Result<Scratch> {
        progress!("writing {} for {}", workload.name(), store.label);
        let batch = workload.batch(0..workload.len());
        let pairs: Vec<Pair> = batch.pairs().collect();
        Ok(self.write(store, workload.shape, &pairs)?.0)
    }

    pub fn keep(&self, store: &Store, workload: &Workload, scratch: Scratch) -> io::Result<()> {
        self.forget(store, workload)?;
        fs::rename(scratch.0.keep(), self.home(store.dir, workload))
    }

    pub fn forget(&self, store: &Store, workload: &Workload) -> io::Result<()> {
        remove(&self.home(store.dir, workload))
    }

    /// The main file of a kept store, written if it is missing and read into the page cache.
    pub fn kept(&self, store: &Store, workload: &Workload) -> Result<PathBuf> {
        let home = self.home(store.dir, workload);
        if !home.exists() {
            self.keep(store, workload, self.fresh(store, workload)?)?;
        }
        files_in(&home)?
            .iter()
            .try_for_each(|file| system::read_through(file))?;
        Ok(home.join(FILE))
    }

    /// A copy of a kept store, made with writes of the given size.
    pub fn copy(&self, store: &Store, workload: &Workload, write_bytes: usize) -> Result<Scratch> {
        self.kept(store, workload)?;
        let scratch = self.scratch()?;
        copy_dir(
            &self.home(store.dir, workload),
            scratch.0.path(),
            write_bytes,
        )?;
        Ok(scratch)
    }

    /// A kept file of the size of hidx's frozen one, in pages as large as the kernel will give.
    pub fn limit(&self, workload: &Workload) -> Result<PathBuf> {
        let frozen_len = self.kept(&FROZEN, workload)?.metadata()?.len();
        let home = self.home("limit", workload);
        let file = home.join(FILE);
        if !file.metadata().is_ok_and(|found| found.len() == frozen_len) {
            remove(&home)?;
            fs::rename(self.copy(&FROZEN, workload, HUGE_PAGE)?.0.keep(), &home)?;
        }
        system::read_through(&file)?;
        Ok(file)
    }
}

/// The files at any depth under `dir`.
fn files_in(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        match entry?.path() {
            path if path.is_dir() => files.extend(files_in(&path)?),
            path => files.push(path),
        }
    }
    Ok(files)
}

fn copy_dir(from: &Path, to: &Path, write_bytes: usize) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let copy = if entry.path().is_dir() {
            copy_dir
        } else {
            system::copy
        };
        copy(&entry.path(), &to.join(entry.file_name()), write_bytes)?;
    }
    Ok(())
}

fn remove(dir: &Path) -> io::Result<()> {
    if dir.exists() {
        fs::remove_dir_all(dir)
    } else {
        Ok(())
    }
}
