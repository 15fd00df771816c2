//! Where an index lies: on a disk, or in a store.
//!
//! Those are the two [`Backend`]s, in `local` and `store/`. All rules are written once, above
//! them: `version` finds what is published, and `publish` replaces it, through `single` for a
//! file and `switch` for shards.

mod local;
pub mod options;
pub mod publish;
mod scratch;
mod single;
#[cfg(feature = "remote")]
pub mod store;
mod switch;
pub mod target;
pub mod version;

use std::collections::HashMap;
use std::fmt;
use std::io::ErrorKind;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::options::Options;
use self::version::Version;
use crate::base::error::{Error, Result};
use crate::base::metadata::Metadata;
use crate::base::progress::Watcher;
use crate::disk::File;
use crate::frozen::{Dictionary, Frozen};
use crate::lookup::source::Opened;
use crate::shards::contents::Listing;

/// A path or a URL, with the settings to reach it.
///
/// A call that takes a [`Locate`] makes one by itself, with the default settings.
/// [`remote::Options::locate`](crate::remote::Options::locate) makes one with others.
#[derive(Clone)]
pub struct Location(pub(crate) Arc<dyn Backend>);

/// A path, a [URL](crate::remote) or a [`Location`].
pub trait Locate {
    /// This touches no file, and makes no request.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) for a bad URL, or for any without the Cargo feature
    /// `remote`.
    fn locate(&self) -> Result<Location>;
}

impl<P: AsRef<Path> + ?Sized> Locate for P {
    fn locate(&self) -> Result<Location> {
        Options::new().locate(self)
    }
}

impl Locate for Location {
    fn locate(&self) -> Result<Location> {
        Ok(self.clone())
    }
}

impl Locate for &Location {
    fn locate(&self) -> Result<Location> {
        Ok(Location::clone(self))
    }
}

impl Location {
    /// What messages call it: an absolute path, or a URL without its options.
    pub fn label(&self) -> PathBuf {
        self.0.label("")
    }

    /// A local path beside which there is room for temporary files that concern it.
    pub fn scratch(&self) -> PathBuf {
        (self.0.scratch()).map_or_else(|| self.label(), |it| it.join("hidx"))
    }

    /// `given`, for a job that `watcher` watches.
    pub(crate) fn of(given: impl Locate, watcher: &Watcher) -> Result<Self> {
        Ok(given.locate()?.0.watched(watcher))
    }

    /// The first `len` bytes of a file, if there is one.
    pub(crate) fn start_of(&self, name: &str, len: usize) -> Result<Option<Head>> {
        match self.0.read(name, len) {
            Err(error) if error.is_io(ErrorKind::NotFound) => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.label().fmt(f)
    }
}

// It has no state that a panic could leave half changed.
impl UnwindSafe for Location {}
impl RefUnwindSafe for Location {}

/// What the user's text stands for. This is the only place that tells a URL from a path.
enum Address<'a> {
    Path(&'a Path),
    Url { scheme: String, whole: &'a str },
}

impl<'a> Address<'a> {
    fn of(path: &'a Path) -> Result<Self> {
        // One letter is a drive.
        let is_scheme = |it: &str| {
            it.len() > 1
                && it.starts_with(|c: char| c.is_ascii_alphabetic())
                && (it.chars()).all(|c| c.is_ascii_alphanumeric() || "+.-".contains(c))
        };
        let whole = path.to_str().unwrap_or_default();
        let Some((scheme, rest)) = whole.split_once(':').filter(|it| is_scheme(it.0)) else {
            return Ok(Self::Path(path));
        };
        let scheme = scheme.to_ascii_lowercase();
        let (has_host, is_rooted) = (rest.starts_with("//"), rest.starts_with('/'));
        match &scheme[..] {
            "file" if is_rooted => {
                let rest =
                    (rest.strip_prefix("//localhost").or(rest.strip_prefix("//"))).unwrap_or(rest);
                let path = rest.starts_with('/').then(|| Self::Path(rest.as_ref()));
                path.ok_or_else(|| Error::invalid("a file: URL cannot name another host"))
            }
            _ if has_host => Ok(Self::Url { scheme, whole }),
            // Tidying a path leaves one slash of the two, and that must not make a directory.
            "s3" | "s3a" | "gs" | "hdfs" if is_rooted => Err(Error::invalid(format!(
                "the URL must start with {scheme}://, with two slashes; in a program, give it as a string"
            ))),
            _ => Ok(Self::Path(path)),
        }
    }
}

/// Refuses a URL, for `what` works only on a disk.
pub fn local<'a>(path: &'a Path, what: &str) -> Result<&'a Path> {
    match Address::of(path)? {
        Address::Path(path) => Ok(path),
        Address::Url { scheme, .. } => Err(Error::invalid(format!(
            "{what} needs a local path, and {scheme}:// starts a URL"
        ))),
    }
}

/// A file or a directory. A `name` is that of a file in the directory, or "" for the thing itself.
///
/// New files are always made and published in a local directory, under the disk's lock and with
/// its syncs. For a disk that is all. A store has a [`scratch`](Self::scratch) one, and sends them on.
pub trait Backend: Send + Sync {
    fn label(&self, name: &str) -> PathBuf;

    /// The same, with these callbacks where it has none of its own.
    fn watched(&self, watcher: &Watcher) -> Location;

    /// The same, by a name that nobody can point elsewhere.
    fn resolve(&self) -> Result<Location>;

    /// The directory that holds it, and its name there.
    fn parent(&self) -> (Location, String);

    /// The first `len` bytes of a file.
    fn read(&self, name: &str, len: usize) -> Result<Head>;

    /// The same for many. Only a failure that would meet them all is the outer one.
    fn read_each(&self, names: &[String], len: usize) -> Result<Vec<Result<Vec<u8>>>> {
        let read = |name: &String| Ok(self.read(name, len)?.bytes);
        Ok(names.iter().map(read).collect())
    }

    /// It is empty unless this is a directory.
    fn list(&self) -> Result<Listing>;

    /// Opens a version whose home this is. `file` is that of its [`Head`].
    fn open(&self, version: &Version, file: Option<File>, preload: bool) -> Result<Content>;

    /// Where new files are made, unless that is in their place.
    fn scratch(&self) -> Option<PathBuf> {
        None
    }

    fn is_read_only(&self) -> bool {
        false
    }

    /// Fails now, and not after a long job, if the file `name` cannot be written, or if it is
    /// `guarded` at that size and a rival would go unseen.
    fn check_writing(&self, _name: &str, _guarded: Option<u64>) -> Result<()> {
        Ok(())
    }

    /// Takes these files from the local `dir`. If they `are_new`, nobody can be using their names.
    fn send(&self, _dir: &Path, _names: &[String], _are_new: bool) -> Result<()> {
        Ok(())
    }

    /// Takes the local `file` for `name`, if that is still as it was `seen`.
    fn send_if(
        &self,
        _: &str,
        _file: &Path,
        _seen: Option<&Head>,
        _guarded: bool,
    ) -> Result<Landing> {
        Ok(Landing::Yes)
    }

    /// Takes back what was sent, in haste and as far as it can.
    fn recall(&self, _names: &[String]) {}

    /// Removes files, for as long as the index `is_ours`, and gives the first failure.
    fn remove(&self, names: &[String], is_ours: &dyn Fn() -> bool) -> Result<()>;
}

/// The start of a file, and what tells that file from a later one of its name.
#[derive(Default)]
pub struct Head {
    pub bytes: Vec<u8>,
    #[cfg_attr(not(feature = "remote"), expect(dead_code))]
    pub tag: Option<String>,
    pub file: Option<File>,
}

/// Whether a file was put on its condition.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Landing {
    Yes,
    #[cfg_attr(not(feature = "remote"), expect(dead_code))]
    No,
    /// A reply was lost, and a rival's file is there now.
    Perhaps,
}

/// The records of one version.
pub enum Content {
    Mapped(Opened),
    #[cfg_attr(not(feature = "remote"), expect(dead_code))]
    Fetched(Arc<dyn Fetch>),
}

/// Records that are fetched as they are needed. Files go by their numbers in the manifest, where
/// a single file counts as one shard.
pub trait Fetch: Send + Sync {
    /// All of it, if that takes no more work.
    fn at_hand(&self) -> Option<Opened>;

    /// What answers for `keys`, if all their shards can be held. If not, it gives `take` each
    /// value of each different key.
    fn gather<'k>(
        &self,
        keys: &mut dyn Iterator<Item = &'k [u8]>,
        take: &mut dyn FnMut(&'k [u8], Vec<u8>) -> Result<()>,
    ) -> Result<Option<Opened>>;

    /// One shard as an index by itself, or with `None` all of them, checked in full.
    fn download(&self, shard: Option<usize>) -> Result<Opened>;

    fn files(&self, numbers: &[usize]) -> Result<HashMap<usize, Frozen>>;

    /// That of each of these shards.
    fn dictionaries(&self, shards: &[usize]) -> Result<Vec<Dictionary>>;

    fn metadata(&self, file: usize) -> Result<Metadata>;

    /// Any one of the keys.
    fn sample(&self) -> Result<Option<Vec<u8>>>;

    /// Whether all shards can be held at once.
    fn fits(&self) -> Result<bool>;

    /// Checks the files themselves, and not any copies.
    fn verify(&self) -> Result<()>;
}
