//! Telling which file a name stands for.

use std::path::Path;

use super::system;

/// A device and an inode number. They are unique only while the file is open or mapped, and
/// say nothing of its bytes: an overlay keeps them when it copies a file up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity(pub(super) [u64; 2]);

impl Identity {
    /// The file that `path` leads to now, if any.
    pub fn at(path: &Path) -> Option<Self> {
        system::identity_at(path).map(Self)
    }

    /// Whether `name` is this file itself, and not a symbolic link to it.
    pub fn has_name(self, name: &Path) -> bool {
        system::identity_of_name(name) == Some(self.0)
    }
}
