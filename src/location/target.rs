//! What stands at a path, and whether a new index may take its place.

use std::path::{Path, PathBuf};

use crate::base::error::{Error, Result};
use crate::base::header::{self, LEN};
use crate::base::progress::Watcher;
use crate::base::stats::Kind;
use crate::disk::{File, Identity, Wait, system};
use crate::live::header::Copies;

/// The kind of index in `file`.
pub fn kind_of(file: &File) -> Result<Kind> {
    match header::decode(file.read_at(0, &mut [0; LEN])?, file.path(), 0) {
        Ok(fields) => Ok(fields.kind),
        // A live file has two more copies.
        Err(error @ (Error::Corrupt { .. } | Error::NotAnIndex { .. })) => {
            Copies::read(file).map(|_| Kind::Live).map_err(|_| error)
        }
        Err(error) => Err(error),
    }
}

/// Which files an output may replace, besides an empty one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replace {
    Nothing,
    Only(Kind),
    Anything,
}

impl Replace {
    /// What a build of `kind` may replace.
    pub fn for_build(kind: Kind, force: bool) -> Self {
        if force {
            Self::Anything
        } else {
            Self::Only(kind)
        }
    }

    /// Refuses the file at `path`, which is not empty, unless its `kind` may be replaced.
    pub fn check(self, kind: Result<Kind>, path: &Path) -> Result<()> {
        let found = match kind {
            Err(error @ Error::Io { .. }) => return Err(error),
            _ if self == Self::Anything => return Ok(()),
            Ok(kind) if self == Self::Only(kind) => return Ok(()),
            Ok(Kind::Live) => "a live index",
            Ok(Kind::Frozen) => "a frozen index",
            Ok(Kind::Sharded) => "the manifest of a sharded index",
            Err(Error::NotAnIndex { found, .. }) => found,
            Err(Error::Corrupt { .. }) => "a damaged index",
            Err(_) => "an index from a newer hidx",
        };
        let path = path.into();
        Err(Error::Exists { path, found })
    }
}

/// Keeps writers off a file that is about to be replaced, if there is one.
pub struct Claim {
    target: PathBuf,
    identity: Option<Identity>,
    locked: Option<File>,
}

impl Claim {
    pub fn new(target: &Path, file: Option<File>) -> Self {
        Self {
            target: target.into(),
            identity: file.as_ref().map(File::identity),
            // Elsewhere there are no writers of live files to keep off.
            locked: file.filter(|_| system::RENAMES_OVER_OPEN_FILES),
        }
    }

    pub fn file(&self) -> Option<&File> {
        self.locked.as_ref()
    }

    /// Whether the path still names what was claimed, or nothing. Other programs heed no lock.
    pub fn check(&self) -> Result<()> {
        let now = Identity::at(&self.target);
        if now.is_none() || now == self.identity {
            return Ok(());
        }
        let (path, found) = (self.target.clone(), "a file that has just been put there");
        Err(Error::Exists { path, found })
    }
}

/// Checks that `target` may be replaced, and locks it. The caller holds the target's
/// temporary file, so no other publisher can change what the path names.
pub fn claim(target: &Path, replace: Replace, watcher: &Watcher) -> Result<Claim> {
    let path = target.to_owned();
    let claimed = |file| Claim::new(target, file);
    let file = match File::open_if_exists(target, false) {
        Ok(Some(file)) => file,
        Ok(None) => return Ok(claimed(None)),
        Err(Error::NotAnIndex { found, .. }) => return Err(Error::Exists { path, found }),
        Err(error) => return Err(error),
    };
    let kind = kind_of(&file);
    // A read-only index is locked only for the moment of its publication, so that is waited out.
    let wait = match kind {
        Ok(Kind::Frozen | Kind::Sharded) => Wait::Briefly(watcher),
        _ => Wait::No,
    };
    if file.size()? > 0 {
        replace.check(kind, target)?;
    }
    let file = file.into_locked(wait)?;
    Ok(claimed(Some(file)))
}
