//! The one error type.

use std::fmt::{self, Write};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong.
///
/// Messages escape control codes in paths and keys, so they are safe to print. Their wording,
/// and that of the text fields, may change between releases.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("users.hidx");
/// let _writer = hidx::Index::open(&path)?;
/// let second = hidx::Index::open(&path);
/// assert!(matches!(second, Err(hidx::Error::Locked { .. })));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused a call.
    #[error("{}: {}", shown(path), .r#source)]
    #[non_exhaustive]
    Io {
        /// The file or directory concerned.
        path: PathBuf,
        /// What the system said.
        // Raw, so that it is not also `Error::source`: the message already has it.
        r#source: io::Error,
    },
    /// The path holds something other than an index. It was left untouched.
    #[error("{} is {found}, not an hidx index", shown(path))]
    #[non_exhaustive]
    NotAnIndex {
        /// The path that was opened.
        path: PathBuf,
        /// What is there, such as "a text file".
        found: &'static str,
    },
    /// The file is in a format version that this release does not know.
    #[error(
        "{} has format version {found}, and this hidx reads version {supported}; upgrade hidx",
        shown(path)
    )]
    #[non_exhaustive]
    UnsupportedVersion {
        /// The file.
        path: PathBuf,
        /// The file's version.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// The file needs a feature that this release does not have.
    #[error(
        "{} needs the unknown feature flags {flags:#x}; upgrade hidx",
        shown(path)
    )]
    #[non_exhaustive]
    UnsupportedFeature {
        /// The file.
        path: PathBuf,
        /// The unknown flags.
        flags: u32,
    },
    /// The file is damaged. [`repair`](crate::repair) saves what is intact.
    #[error("{} is damaged at offset {offset}: {reason}", shown(path))]
    #[non_exhaustive]
    Corrupt {
        /// The file.
        path: PathBuf,
        /// Where the damaged header, slot, record or block starts.
        offset: u64,
        /// The check that failed.
        reason: &'static str,
    },
    /// A shard is missing, or is not the file that the manifest describes.
    #[error("shard {shard} ({}) {reason}", shown(path))]
    #[non_exhaustive]
    BadShard {
        /// The shard's file.
        path: PathBuf,
        /// The shard's number, from 0.
        shard: u32,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// Another writer, in this process or another, has the index.
    #[error("{} is locked by another writer", shown(path))]
    #[non_exhaustive]
    Locked {
        /// The index.
        path: PathBuf,
    },
    /// A wait for a turn or a lock has reached its [limit](crate::Options::timeout). The call has
    /// changed nothing.
    #[error("{}: gave up after waiting {limit:?} for {waited_for}", shown(path))]
    #[non_exhaustive]
    Timeout {
        /// The index.
        path: PathBuf,
        /// What did not come, such as "another process to close it".
        waited_for: &'static str,
        /// How long it waited.
        limit: Duration,
    },
    /// Another writer changed the index first, and its change would have been lost.
    /// Nothing was published.
    #[error("{}: {reason}, so nothing was published", shown(path))]
    #[non_exhaustive]
    Conflict {
        /// The index.
        path: PathBuf,
        /// What the other writer did.
        reason: &'static str,
    },
    /// A frozen or sharded index was opened for writing.
    #[error(
        "{} is frozen: read it with a Reader, change it with an Updater, or thaw it into a live index",
        shown(path)
    )]
    #[non_exhaustive]
    Frozen {
        /// The index.
        path: PathBuf,
    },
    /// A call that lends values from the mapped file was made on a compressed index.
    #[error(
        "{} is compressed, so its values cannot be lent: in place of get, get_many or iter, \
         call Reader::find, find_many or records",
        shown(path)
    )]
    #[non_exhaustive]
    Compressed {
        /// The index.
        path: PathBuf,
    },
    /// Writing the output would destroy something else. It was left untouched.
    #[error("{} already exists and is {found}", shown(path))]
    #[non_exhaustive]
    Exists {
        /// The output path.
        path: PathBuf,
        /// What is there, such as "a live index".
        found: &'static str,
    },
    /// A limit would be passed.
    #[error("{}: {what} is {size}, over the limit of {limit}", shown(path))]
    #[non_exhaustive]
    TooLarge {
        /// The index.
        path: PathBuf,
        /// The quantity, such as "the key's length in bytes".
        what: &'static str,
        /// How large it is.
        size: u64,
        /// How large it may be.
        limit: u64,
    },
    /// A key came twice under [`OnDuplicate::Error`](crate::OnDuplicate::Error).
    #[error(
        "{}: the key \"{}\" occurs more than once",
        shown(path),
        Shown(key, 200)
    )]
    #[non_exhaustive]
    DuplicateKey {
        /// The index being built.
        path: PathBuf,
        /// The key.
        key: Vec<u8>,
    },
    /// After a failed write, the handle cannot tell what is on disk, and writes no more.
    #[error("{}: an earlier write failed; open it again to go on", shown(path))]
    #[non_exhaustive]
    Poisoned {
        /// The index.
        path: PathBuf,
    },
    /// Another file has taken the place of the open index: its path leads to that one now.
    /// Pending changes stay pending, and [`Index::freeze`](crate::Index::freeze) can save them.
    #[error(
        "{} was replaced by another file while it was open; open it again",
        shown(path)
    )]
    #[non_exhaustive]
    Replaced {
        /// The index.
        path: PathBuf,
    },
    /// The open index has been removed, so a commit would be lost. Pending changes stay pending,
    /// and [`Index::freeze`](crate::Index::freeze) can save them with all the rest.
    #[error(
        "{} was removed while it was open; freeze it or copy its records to save them",
        shown(path)
    )]
    #[non_exhaustive]
    Removed {
        /// The index.
        path: PathBuf,
    },
    /// A write came after [`SharedIndex::close`](crate::SharedIndex::close).
    #[error("{} has been closed", shown(path))]
    #[non_exhaustive]
    Closed {
        /// The index.
        path: PathBuf,
    },
    /// From [`Index::close`](crate::Index::close): all changes are committed and the index is
    /// closed, but a rebuild had failed.
    #[error("the changes are committed, but maintenance failed: {cause}")]
    #[non_exhaustive]
    Maintenance {
        /// The index.
        path: PathBuf,
        /// What [`Index::maintenance_error`](crate::Index::maintenance_error) would have given.
        cause: Box<Error>,
    },
    /// The callback of [`Options::cancel_if`](crate::Options::cancel_if) or its like stopped
    /// the call. No index was replaced.
    #[error("the call was cancelled")]
    Cancelled,
    /// The index was opened as a table, but has no schema.
    #[error("{} is an index of bytes, not a table", shown(path))]
    #[non_exhaustive]
    NotATable {
        /// The index.
        path: PathBuf,
    },
    /// A table's schema, key or row makes no sense, though its checksum is right.
    #[error("{} is a damaged table: {reason}", shown(path))]
    #[non_exhaustive]
    BadTable {
        /// The index.
        path: PathBuf,
        /// The check that failed.
        reason: &'static str,
    },
    /// The index has no map of this name, or no longer.
    #[error("{} has no map \"{}\"", shown(path), Shown(name.as_bytes(), 300))]
    #[non_exhaustive]
    NoSuchMap {
        /// The index.
        path: PathBuf,
        /// The name that was asked for.
        name: String,
    },
    /// A map has other types than it was opened with. Or a column's type is not one that a table
    /// can hold, or that can match its key.
    #[error("{reason}")]
    #[non_exhaustive]
    WrongType {
        /// The map or the column, the types, and what to do.
        reason: String,
    },
    /// A key or a value is not of the type that it was read as.
    #[error("{}: {reason}", shown(path))]
    #[non_exhaustive]
    Decode {
        /// The index.
        path: PathBuf,
        /// The record's key, as it is stored.
        key: Vec<u8>,
        /// The key as text, and what the codec said.
        reason: String,
    },
    /// An argument makes no sense.
    #[error("{reason}")]
    #[non_exhaustive]
    InvalidInput {
        /// What is wrong with it.
        reason: String,
    },
}

impl Error {
    #[cold]
    pub(crate) fn io(path: &Path, source: io::Error) -> Self {
        let path = path.into();
        Self::Io { path, source }
    }

    #[cold]
    pub(crate) fn corrupt(path: &Path, offset: u64, reason: &'static str) -> Self {
        let path = path.into();
        Self::Corrupt {
            path,
            offset,
            reason,
        }
    }

    #[cold]
    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self::InvalidInput { reason }
    }

    #[cold]
    pub(crate) fn conflict(path: &Path, reason: &'static str) -> Self {
        let path = path.into();
        Self::Conflict { path, reason }
    }

    #[cold]
    pub(crate) fn timeout(path: &Path, waited_for: &'static str, limit: Duration) -> Self {
        let path = path.into();
        Self::Timeout {
            path,
            waited_for,
            limit,
        }
    }

    /// The same error, for each of the threads or keys that it concerns.
    pub(crate) fn copy(&self) -> Self {
        match self {
            Self::Io { path, source } => Self::io(
                path,
                match source.raw_os_error() {
                    Some(code) => io::Error::from_raw_os_error(code),
                    None => io::Error::new(source.kind(), source.to_string()),
                },
            ),
            Self::Corrupt {
                path,
                offset,
                reason,
            } => Self::corrupt(path, *offset, reason),
            Self::Locked { path } => Self::Locked { path: path.clone() },
            Self::Poisoned { path } => Self::Poisoned { path: path.clone() },
            Self::Replaced { path } => Self::Replaced { path: path.clone() },
            Self::Removed { path } => Self::Removed { path: path.clone() },
            Self::Closed { path } => Self::Closed { path: path.clone() },
            Self::Compressed { path } => Self::Compressed { path: path.clone() },
            Self::WrongType { reason } => Self::WrongType {
                reason: reason.clone(),
            },
            Self::NoSuchMap { path, name } => Self::NoSuchMap {
                path: path.clone(),
                name: name.clone(),
            },
            other => Self::invalid(other.to_string()),
        }
    }

    /// Names the `index` that a user finds locked, and not the file that has the lock.
    pub(crate) fn locked_as(mut self, index: &Path) -> Self {
        if let Self::Locked { path } | Self::Timeout { path, .. } = &mut self {
            *path = index.into();
        }
        self
    }

    /// Names the `index` for a repeated key, and not the temporary file that found it.
    pub(crate) fn repeated_in(mut self, index: &Path) -> Self {
        if let Self::DuplicateKey { path, .. } = &mut self {
            *path = index.into();
        }
        self
    }

    /// Says in an I/O error what the call was for.
    pub(crate) fn while_doing(self, what: &str) -> Self {
        match self {
            Self::Io { path, source } => {
                let source = io::Error::new(source.kind(), format!("{what}: {source}"));
                Self::Io { path, source }
            }
            other => other,
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        matches!(self, Self::Io { source, .. } if is_full(source))
    }

    pub(crate) fn is_io(&self, kind: io::ErrorKind) -> bool {
        matches!(self, Self::Io { source, .. } if source.kind() == kind)
    }
}

/// Whether a disk or a quota is full.
pub(crate) fn is_full(error: &io::Error) -> bool {
    [io::ErrorKind::StorageFull, io::ErrorKind::QuotaExceeded].contains(&error.kind())
}

/// Refuses a `size` over `limit`.
#[inline]
pub(crate) fn check_limit(path: &Path, what: &'static str, size: u64, limit: u64) -> Result<()> {
    if size <= limit {
        return Ok(());
    }
    Err(Error::TooLarge {
        path: path.into(),
        what,
        size,
        limit,
    })
}

pub(crate) fn shown(path: &Path) -> Shown<'_> {
    Shown(path.as_os_str().as_encoded_bytes(), usize::MAX)
}

/// At most so many of a user's bytes, as text that a terminal will not interpret.
pub(crate) struct Shown<'a>(pub &'a [u8], pub usize);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (bytes, cut) = self.0.split_at(self.0.len().min(self.1));
        for chunk in bytes.utf8_chunks() {
            for c in chunk.valid().chars() {
                if c.is_control() {
                    write!(f, "{}", c.escape_debug())?;
                } else {
                    f.write_char(c)?;
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        f.write_str(if cut.is_empty() { "" } else { "..." })
    }
}
