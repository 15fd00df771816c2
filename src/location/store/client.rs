//! What a store must be able to do. All rules are written over this.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::call::Attempt;

/// The bytes in one request of a download or an upload.
pub const PIECE: u64 = 8 << 20;

/// A client of one store. Each call is one attempt, and asks [`Attempt::check`] while it waits.
///
/// An error is [`transient`], or of the kind `NotFound` or `PermissionDenied`, or final. Its text
/// holds no credentials.
pub trait Client: Send + Sync {
    /// What tells this store from others that have the same paths. It holds no credentials.
    fn identity(&self) -> io::Result<String>;

    /// Whether it is a web server's.
    fn is_read_only(&self) -> bool {
        false
    }

    /// The bytes of `range`, which is not empty. They are fewer where the file ends.
    fn read(&self, path: &str, range: Range<u64>, attempt: &Attempt) -> io::Result<Part>;

    /// Writes a file. Unless it `is_new`, nobody may ever see a part of it.
    fn put(&self, path: &str, content: Content, is_new: bool, attempt: &Attempt) -> io::Result<()>;

    /// Writes a file if it still has this [`tag`](Part::tag), or with none if it is absent, and
    /// says whether it was so. A store that cannot do that gives `Unsupported`.
    fn put_if(&self, _path: &str, _: &[u8], _tag: Option<&str>, _: &Attempt) -> io::Result<bool> {
        Err(ErrorKind::Unsupported.into())
    }

    /// All that is directly in a directory; nothing if there is no such directory.
    fn list(&self, directory: &str, attempt: &Attempt) -> io::Result<Vec<Entry>>;

    /// Removes a file. That it is gone already is no failure.
    fn delete(&self, path: &str, attempt: &Attempt) -> io::Result<()>;
}

/// A failure that may pass, so that the request is made again.
pub fn transient(cause: impl Into<String>) -> io::Error {
    io::Error::new(TRANSIENT, cause.into())
}

pub const TRANSIENT: ErrorKind = ErrorKind::ConnectionAborted;

/// What a read gave.
#[derive(Default)]
pub struct Part {
    /// The bytes.
    pub bytes: Vec<u8>,
    /// The store's name for this version of the file.
    pub tag: Option<String>,
}

/// A name in a directory.
pub struct Entry {
    /// Without the directory.
    pub name: String,
    /// `None` for a directory.
    pub size: Option<u64>,
    /// In seconds, by the store's clock.
    pub written: Option<i64>,
}

/// What is to be put.
#[derive(Clone, Copy)]
pub enum Content<'a> {
    /// Bytes in memory.
    Bytes(&'a [u8]),
    /// A local file, and its size.
    File(&'a Path, u64),
}

impl Content<'_> {
    /// In bytes.
    pub fn size(self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(_, size) => size,
        }
    }

    /// The bytes of a range within it.
    pub fn read(self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let (start, end) = (range.start as usize, range.end as usize);
        match self {
            Self::Bytes(bytes) => Ok(bytes[start..end].into()),
            Self::File(path, _) => {
                let mut bytes = vec![0; end - start];
                File::open(path)?.read_exact_at(&mut bytes, range.start)?;
                Ok(bytes)
            }
        }
    }
}
