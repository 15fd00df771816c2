//! How to reach a store.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Address, Location};
use crate::base::error::Result;
use crate::base::progress::{Watcher, callbacks};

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
    pub(crate) time_limit: Option<Duration>,
    pub(crate) retries: Option<u32>,
    pub(crate) cache: Option<PathBuf>,
    pub(crate) cache_size: Option<u64>,
    pub(crate) scratch: Option<PathBuf>,
    pub(crate) whole_shards: bool,
    pub(crate) preload: bool,
    pub(crate) generation: Option<u64>,
    pub(crate) watcher: Watcher,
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

    callbacks!(
        watcher,
        "while shards are downloaded or uploaded, counting bytes",
        "any wait"
    );

    /// A path or a URL with these settings, for any call that takes a [`Locate`](crate::Locate).
    ///
    /// # Errors
    /// As for [`Locate::locate`](crate::Locate::locate).
    pub fn locate(&self, path: impl AsRef<Path>) -> Result<Location> {
        match Address::of(path.as_ref())? {
            Address::Path(path) => Location::on_disk(path, &self.watcher),
            #[cfg(feature = "remote")]
            Address::Url { whole, .. } => {
                let (client, path, label) = super::store::cloud::reach(whole, &self.settings)?;
                super::store::place::through(client, &path, &label, self)
            }
            #[cfg(not(feature = "remote"))]
            Address::Url { whole: _url, .. } => Err(crate::base::error::Error::invalid(
                "a URL was given, and this hidx was built without the feature `remote`; \
                 install the tool with --features parquet,remote",
            )),
        }
    }
}

/// Without the settings' values, which may be secret.
impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = Vec::from_iter(self.settings.iter().map(|it| &it.0));
        let mut out = f.debug_struct("Options");
        out.field("settings", &names).finish_non_exhaustive()
    }
}
