//! The private directory in which files are made that are bound for a store.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::base::error::{Error, Result};
use crate::disk::{Access, Temp, Wait};

pub struct Scratch {
    /// It answers for the directory, so that `discard_temporary_files` removes that too.
    keeper: Temp,
    directory: TempDir,
}

impl Scratch {
    pub fn new(parent: &Path) -> Result<Self> {
        let directory = TempDir::with_prefix_in("hidx-", parent);
        let directory = directory.map_err(|it| Error::io(parent, it))?;
        let name = directory.path().join("keeper");
        let keeper = Temp::create(&name, Access::like(&name), Wait::No)?;
        let scratch = Self { keeper, directory };
        scratch.keeper.answer_for(&scratch.path())?;
        scratch.keeper.answer_for(scratch.directory.path())?;
        Ok(scratch)
    }

    /// Where the index is made.
    pub fn path(&self) -> PathBuf {
        self.directory.path().join("index")
    }

    pub fn keeper(&self) -> &Temp {
        &self.keeper
    }

    /// A forked child must leave its parent's work alone.
    pub fn is_ours(&self) -> bool {
        !self.keeper.file().is_inherited()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.directory.disable_cleanup(!self.is_ours());
    }
}
