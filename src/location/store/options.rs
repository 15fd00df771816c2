//! How to reach a store.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use super::call::Patience;
use super::cloud;
use super::place::Place;
use super::{Reader, Upload};
use crate::base::error::{Error, Result};
use crate::base::progress::{Progress, Watcher};
use crate::{BuildOptions, Generation, Report, UpdateOptions, Updater};

/// How to reach an index at a URL. What is not set here comes from the environment.
///
/// ```no_run
/// let options = hidx::remote::Options::new()
///     .setting("aws_endpoint_url", "http://localhost:9000")
///     .cache("/mnt/scratch");
/// println!("{} keys", options.open("s3://shop/users")?.len());
/// # Ok::<(), hidx::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Options {
    settings: Vec<(String, String)>,
    time_limit: Option<Duration>,
    retries: Option<u32>,
    pub(super) cache: Option<PathBuf>,
    pub(super) cache_size: Option<u64>,
    pub(super) scratch: Option<PathBuf>,
    pub(super) whole_shards: bool,
    pub(super) preload: bool,
    pub(super) generation: Option<u64>,
    pub(super) watcher: Watcher,
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets what the variable of this name would, such as `aws_region` or
    /// `azure_storage_account_name`. Letter case does not matter.
    pub fn setting(mut self, name: impl AsRef<str>, value: impl Into<String>) -> Self {
        let name = name.as_ref().to_ascii_lowercase();
        self.settings.push((name, value.into()));
        self
    }

    /// How long a request may go without progress, its retries included. The default is
    /// `HIDX_STORE_TIMEOUT` in seconds, or else a minute.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.time_limit = Some(limit);
        self
    }

    /// How often a failed request is made again. The default is `HIDX_STORE_RETRIES`, or else 4,
    /// which takes about four seconds.
    pub fn retries(mut self, retries: u32) -> Self {
        self.retries = Some(retries);
        self
    }

    /// Where the user's private directory of downloaded shards is made. The default is
    /// `HIDX_CACHE`, or else the system's place for caches.
    pub fn cache(mut self, directory: impl Into<PathBuf>) -> Self {
        self.cache = Some(directory.into());
        self
    }

    /// The most bytes that the cache keeps. The default is `HIDX_CACHE_SIZE`, or else a quarter
    /// of its disk.
    pub fn cache_size(mut self, bytes: u64) -> Self {
        self.cache_size = Some(bytes);
        self
    }

    /// Where builds and other temporary files go, in place of the system's temporary directory.
    pub fn scratch(mut self, directory: impl Into<PathBuf>) -> Self {
        self.scratch = Some(directory.into());
        self
    }

    /// Whether a few keys are read by range, as they are by default. If not, a shard is downloaded
    /// when a key first needs it, and a single file when it is opened.
    pub fn ranges(mut self, ranges: bool) -> Self {
        self.whole_shards = !ranges;
        self
    }

    /// Downloads and checks the whole index when it is opened or refreshed.
    pub fn preload(mut self, preload: bool) -> Self {
        self.preload = preload;
        self
    }

    /// As [`ReadOptions::generation`](crate::ReadOptions::generation).
    pub fn generation(mut self, number: u64) -> Self {
        self.generation = Some(number);
        self
    }

    /// Calls `callback` now and then while shards are downloaded or uploaded. It counts bytes.
    pub fn progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.watcher.progress = Some(Arc::new(callback));
        self
    }

    /// Lets `callback` end any wait with [`Error::Cancelled`]. It is asked on the calling thread,
    /// about 50 times a second.
    pub fn cancel_if(mut self, callback: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        self.watcher.cancel = Some(Arc::new(callback));
        self
    }

    /// Opens the frozen file or the sharded index that is at `url` now. It reads only the header
    /// or the manifest.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) for a bad URL or setting, or a live index, and those
    /// of [`ReadOptions::open`](crate::ReadOptions::open).
    pub fn open(&self, url: &str) -> Result<Reader> {
        self.place(url)?.open()
    }

    /// [`hidx::verify`](crate::verify) for the store's own files, whatever the cache holds.
    ///
    /// # Errors
    /// Those of [`open`](Self::open) and of [`hidx::verify`](crate::verify).
    pub fn verify(&self, url: &str) -> Result<Report> {
        self.place(url)?.verify()
    }

    /// Prepares to publish at `url` what is built with `build`; see [`Upload`].
    ///
    /// # Errors
    /// [`Exists`](Error::Exists) if what is there may not be replaced, [`Io`](Error::Io) if
    /// nothing can be written there, and [`InvalidInput`](Error::InvalidInput) for a bad URL.
    pub fn upload(&self, url: &str, build: &BuildOptions) -> Result<Upload> {
        self.place(url)?.upload(build)
    }

    /// Starts an update of the index at `url`. It takes no lock, so of two that race, one fails
    /// or [waits](UpdateOptions::wait) when it is finished.
    ///
    /// Its keys are looked up as a [`Reader`] would, so a large update needs the shards in the
    /// [cache](Self::cache), where they stay valid for the next.
    ///
    /// # Errors
    /// Those of [`open`](Self::open), and [`InvalidInput`](Error::InvalidInput) if the store
    /// cannot put on a condition, unless this is the [only writer](UpdateOptions::only_writer).
    pub fn update(&self, url: &str, update: &UpdateOptions) -> Result<Updater> {
        self.place(url)?.update(update)
    }

    /// [`hidx::history`](crate::history) for an index in a store.
    ///
    /// # Errors
    /// Its errors, and those of [`open`](Self::open).
    pub fn history(&self, url: &str) -> Result<Vec<Generation>> {
        self.place(url)?.history()
    }

    fn place(&self, url: &str) -> Result<Place> {
        let (client, path, label) = cloud::reach(url, &self.settings)?;
        Place::new(client, &path, &label, self)
    }

    pub(super) fn patience(&self) -> Result<Patience> {
        let seconds = |text: &str| Duration::try_from_secs_f64(text.parse().ok()?).ok();
        let limit = variable("HIDX_STORE_TIMEOUT", "a number of seconds", seconds)?;
        let retries = variable("HIDX_STORE_RETRIES", "a count", |it| u32::from_str(it).ok())?;
        Ok(Patience {
            limit: self.time_limit.or(limit).unwrap_or(Duration::from_secs(60)),
            retries: self.retries.or(retries).unwrap_or(4),
        })
    }

    pub(super) fn scratch_directory(&self) -> PathBuf {
        self.scratch.clone().unwrap_or_else(std::env::temp_dir)
    }
}

/// The environment's variable `name`, which is `what` unless it is unset or blank.
pub fn variable<T>(name: &str, what: &str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>> {
    let text = std::env::var_os(name).unwrap_or_default();
    let text = text.to_string_lossy();
    let refusal = || Error::invalid(format!("{name} is {what}, not {text:?}"));
    let given = Some(text.trim()).filter(|it| !it.is_empty());
    given.map(|it| parse(it).ok_or_else(refusal)).transpose()
}

/// Without the settings' values, which may be secret.
impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = Vec::from_iter(self.settings.iter().map(|it| &it.0));
        let mut out = f.debug_struct("Options");
        out.field("settings", &names).finish_non_exhaustive()
    }
}
