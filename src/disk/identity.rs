//! Telling which file a name stands for.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::{File, system};
use crate::base::error::{Error, Result};

/// A device and an inode number. They are unique only while the file is open or mapped, and
/// say nothing of its bytes: an overlay keeps them when it copies a file up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity([u64; 2]);

impl Identity {
    /// The file that `path` leads to now, if any.
    pub fn at(path: &Path) -> Option<Self> {
        system::file_at(path).map(|found| Self(found.0))
    }
}

/// What other handles in this process may know of an open file.
pub(super) struct Tag {
    device: u64,
    /// As it was last seen. On macOS's FAT it changes with a file's first write.
    inode: AtomicU64,
    /// Whether the filesystem counts a file's names.
    counts_names: bool,
    /// The thread that last locked the file or made a change to it.
    pub user: AtomicU64,
    pub locked: AtomicBool,
}

#[cfg(test)]
thread_local! {
    /// Gives all empty files the same number.
    pub static LIKE_FAT: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

impl Tag {
    pub fn new(file: &std::fs::File, metadata: &std::fs::Metadata) -> io::Result<Self> {
        let ([device, inode], names) = system::identity(file, metadata)?;
        #[cfg(test)]
        let inode = [inode, 999_999_999][usize::from(LIKE_FAT.get() && metadata.len() == 0)];
        Ok(Self {
            device,
            inode: inode.into(),
            counts_names: names > 0,
            user: 0.into(),
            locked: false.into(),
        })
    }

    pub fn identity(&self) -> Identity {
        Identity([self.device, self.inode.load(Relaxed)])
    }
}

impl File {
    pub fn identity(&self) -> Identity {
        self.tag.identity()
    }

    /// Asks the system for its identity again, and returns how many names it has.
    pub(super) fn count_names(&self) -> Option<u64> {
        let metadata = self.raw.metadata().ok()?;
        let ([_, inode], names) = system::identity(&self.raw, &metadata).ok()?;
        self.tag.inode.store(inode, Relaxed);
        Some(names)
    }

    /// Whether `name` is this file itself, and not a symbolic link to it.
    pub fn has_name(&self, name: &Path) -> bool {
        self.count_names();
        system::identity_of_name(name) == Some(self.identity().0)
    }

    /// Whether its path still leads to it. [`Error::Replaced`] if that leads to another file, and
    /// [`Error::Removed`] if it has no name at all.
    pub fn is_in_place(&self) -> Result<bool> {
        let found = system::file_at(self.path());
        // A file that is mounted by itself keeps its path when its last name goes.
        if found.is_some_and(|(it, names)| it == self.identity().0 && names > 0) {
            return Ok(true);
        }
        let is_removed = self.count_names() == Some(0) && self.tag.counts_names;
        match found {
            Some((other, _)) if other != self.identity().0 => Err(self.replaced()),
            _ if is_removed => Err(Error::Removed {
                path: self.path().into(),
            }),
            _ => Ok(found.is_some()),
        }
    }

    pub fn check_in_place(&self) -> Result<()> {
        let reason = "the file was moved while it was open";
        (self.is_in_place()?.then_some(())).ok_or_else(|| self.error(io::Error::other(reason)))
    }
}
