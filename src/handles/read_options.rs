//! Opening an index for reading, from a path or from bytes.

use std::path::Path;
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::progress::{Progress, Watcher};
use crate::base::stats::Report;
use crate::base::view::View;
use crate::disk::{self, File};
use crate::handles::reader::{Origin, Reader, head_of};
use crate::lookup::source::Opened;
use crate::shards::Shards;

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
    preload: bool,
    generation: Option<u64>,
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

    /// Calls `callback` now and then while preloading, verifying or repairing.
    pub fn progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.watcher.progress = Some(Arc::new(callback));
        self
    }

    /// Lets `callback` stop preloading, verifying or repairing; see
    /// [`Options::cancel_if`](crate::Options::cancel_if).
    pub fn cancel_if(mut self, callback: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        self.watcher.cancel = Some(Arc::new(callback));
        self
    }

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
        let path = disk::absolute(path.as_ref())?;
        let attempt = || {
            let file = File::open(&Shards::entry_point(&path), false)?;
            Ok((Some(file.identity()), head_of(&file)?, Opened::new(file)?))
        };
        let (identity, head, opened) = match attempt() {
            // An overlay has copied the file up meanwhile, which happens to it once.
            Err(Error::Replaced { .. }) => attempt()?,
            outcome => outcome?,
        };
        let opened = self.prepare(opened, &path)?;
        let origin = Origin {
            path,
            identity,
            head,
            options: self.generation.is_none().then(|| self.clone()),
        };
        Ok(Reader::new(opened, origin))
    }

    /// [`Reader::from_bytes`], with these options.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) for a live file or a part of a sharded index, and
    /// those of [`open`](Self::open) that concern the content.
    pub fn open_bytes(&self, bytes: impl AsRef<[u8]> + Send + Sync + 'static) -> Result<Reader> {
        let path = Path::new("<bytes>");
        let opened = self.prepare(Opened::of(View::of(bytes), path)?, path)?;
        Ok(Reader::of(opened, path.into()))
    }

    fn prepare(&self, mut opened: Opened, path: &Path) -> Result<Opened> {
        if let Some(number) = self.generation {
            opened = opened.at_generation(number, path)?;
        }
        if self.preload {
            opened.preload(&self.watcher)?;
        }
        Ok(opened)
    }

    /// [`verify`], with progress.
    ///
    /// # Errors
    /// As for [`verify`].
    pub fn verify(&self, path: impl AsRef<Path>) -> Result<Report> {
        self.check(&self.clone().preload(false).open(path)?)
    }

    pub(crate) fn check(&self, reader: &Reader) -> Result<Report> {
        let warnings = reader.source().verify(&self.watcher)?;
        let stats = reader.stats();
        Ok(Report { stats, warnings })
    }
}

/// Checks every checksum of an index, and its structure: each record can be reached, no key
/// has two slots, and the counts agree. It reads the index through once and may run beside
/// a writer.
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
pub fn verify(path: impl AsRef<Path>) -> Result<Report> {
    ReadOptions::new().verify(path)
}
