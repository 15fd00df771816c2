//! Opening an index for reading, wherever it lies, and what can be asked of it from outside.

use std::path::Path;

use super::pinned::Pinned;
use super::reader::Reader;
use crate::base::error::{Error, Result};
use crate::base::progress::{Watcher, callbacks};
use crate::base::stats::Report;
use crate::base::view::View;
use crate::location::version::Version;
use crate::location::{Locate, Location, local};
use crate::lookup::source::Opened;
use crate::shards::contents::Contents;
use crate::shards::{Generation, not_sharded};

/// How to open an index for reading.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("users.hidx");
/// # hidx::Builder::create(&path)?.finish()?;
/// let options = hidx::ReadOptions::new()
///     .preload(true)
///     .progress(|at| eprintln!("{}: {} of {}", at.phase, at.done, at.total));
/// assert!(options.open(&path)?.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ReadOptions {
    pub(crate) preload: bool,
    pub(crate) generation: Option<u64>,
    pub(crate) watcher: Watcher,
}

impl ReadOptions {
    /// The defaults: pages are read and checked when first needed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads and checks the whole index when it is opened, and when a refresh finds it
    /// replaced. That pays if it fits in memory and a job will touch most of its pages.
    pub fn preload(mut self, preload: bool) -> Self {
        self.preload = preload;
        self
    }

    /// Reads this generation of a sharded index, and stays with it at a
    /// [`refresh`](Reader::refresh). [`history`](crate::history) lists those that are kept.
    pub fn generation(mut self, number: u64) -> Self {
        self.generation = Some(number);
        self
    }

    callbacks!(
        watcher,
        "while preloading, verifying, repairing or downloading",
        "those"
    );

    /// Opens a live file, a frozen file or a sharded directory. Without
    /// [`preload`](Self::preload) it reads only the header and a live file's tail.
    ///
    /// # Errors
    /// [`Io`](Error::Io), [`NotAnIndex`](Error::NotAnIndex),
    /// [`UnsupportedVersion`](Error::UnsupportedVersion),
    /// [`UnsupportedFeature`](Error::UnsupportedFeature) and
    /// [`Corrupt`](Error::Corrupt); when preloading, [`BadShard`](Error::BadShard);
    /// [`InvalidInput`](Error::InvalidInput) for a generation that is not there.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Reader> {
        let path = local(path.as_ref(), "unlike hidx::remote::Reader, hidx::Reader")?;
        self.open_at(Location::on_disk(path, &self.watcher)?)?
            .download()
    }

    /// Opens what is at a path or a URL now. It reads only the header or the manifest.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) for a bad URL or setting, or a live index at a URL,
    /// and those of [`open`](Self::open).
    pub fn open_at(&self, location: impl Locate) -> Result<Pinned> {
        let location = Location::of(location, &self.watcher)?;
        let open = || Pinned::new(&location, Version::find(&location, self.generation)?, self);
        match open() {
            // It was replaced between two steps, or an overlay has copied the file up.
            Err(Error::Replaced { .. } | Error::BadShard { .. }) => open(),
            outcome => outcome,
        }
    }

    /// Opens the version that gave this [`pin`](Pinned::pin), whichever is published now.
    ///
    /// # Errors
    /// [`Replaced`](Error::Replaced), now or at a lookup, if it is a single file that is gone, and
    /// those of [`open_at`](Self::open_at).
    pub fn open_pinned(&self, location: impl Locate, pin: &[u8]) -> Result<Pinned> {
        let location = Location::of(location, &self.watcher)?;
        Pinned::new(&location, (Version::pinned(&location, pin)?, None), self)
    }

    /// [`Reader::from_bytes`], with these options.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) for a live file or a part of a sharded index, and
    /// those of [`open`](Self::open) that concern the content.
    pub fn open_bytes(&self, bytes: impl AsRef<[u8]> + Send + Sync + 'static) -> Result<Reader> {
        let path = Path::new("<bytes>");
        let mut opened = Opened::of(View::of(bytes), path)?;
        if self.generation.is_some() {
            return Err(not_sharded(path));
        } else if self.preload {
            opened.preload(&self.watcher)?;
        }
        Reader::of(opened, path.into()).with_maps()
    }

    /// [`verify`], with progress.
    ///
    /// # Errors
    /// As for [`verify`].
    pub fn verify(&self, path: impl Locate) -> Result<Report> {
        let reader = self.clone().preload(false).open_at(path)?;
        let (mut report, version) = (reader.verify(self)?, reader.version());
        if version.manifest.is_some() && !version.is_named {
            match version.home.contents(Contents::kept) {
                // A web server lists nothing.
                Err(Error::Io { .. }) => {}
                contents => report.warnings.extend(contents?.warnings()),
            }
        }
        Ok(report)
    }

    pub(crate) fn check(&self, reader: &Reader) -> Result<Report> {
        let warnings = reader.source().verify(&self.watcher)?;
        let stats = reader.stats();
        Ok(Report { stats, warnings })
    }
}

/// Checks every checksum of an index, and its structure: each record can be reached, no key
/// has two slots, and the counts agree. It reads the index through once and may run beside
/// a writer. At a URL it checks the store's own files, whatever the cache holds.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("users.hidx");
/// hidx::Index::open(&path)?.insert("ada", "1815")?;
/// assert_eq!(hidx::verify(&path)?.stats.keys, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// [`Corrupt`](Error::Corrupt) with the offset of the first damage found,
/// [`BadShard`](Error::BadShard), and those of [`ReadOptions::open`].
pub fn verify(path: impl Locate) -> Result<Report> {
    ReadOptions::new().verify(path)
}

/// The generations that a sharded index has kept, from the oldest to the present one.
/// [`ReadOptions::generation`] opens any of them, and
/// [`Updater`](crate::Updater) has an example.
///
/// # Errors
/// [`InvalidInput`](Error::InvalidInput) for a single file, and those of
/// [`ReadOptions::open`].
pub fn history(path: impl Locate) -> Result<Vec<Generation>> {
    let reader = ReadOptions::new().open_at(path)?;
    match reader.version() {
        version if version.manifest.is_none() => Err(not_sharded(reader.path())),
        version => Ok(version.home.contents(Contents::kept)?.history()),
    }
}
