//! Frozen indexes and tables at a URL, which take the Cargo feature `remote`.
//!
//! ```no_run
//! // A call that builds, updates or checks an index takes a URL in place of a path.
//! let mut builder = hidx::BuildOptions::new().shards(4).create("s3://shop/colours")?;
//! builder.insert("red", "#f00")?;
//! builder.finish()?;
//!
//! // A lookup reads a few small ranges, however large the index is.
//! let colours = hidx::remote::Reader::open("s3://shop/colours")?;
//! assert_eq!(colours.get("red")?, Some(b"#f00".to_vec()));
//! # Ok::<(), hidx::Error>(())
//! ```
//!
//! A URL starts with `s3://`, `gs://`, `az://` or, for reading, `https://`. Credentials come from
//! the usual variables and files, or from [`Options::setting`]. `docs/stores.md` has the details.
//! [`Reader`] takes a path too, so a program need not care which it is given.
//!
//! Every call blocks, and may be made inside a Tokio runtime or after `fork`. A store's failures
//! are [`Error::Io`](crate::Error::Io), whose kind is `NotFound`, `PermissionDenied`, or
//! `HostUnreachable` once the retries or the time are used up.

#[cfg(feature = "table")]
mod table;
mod upload;

#[cfg(feature = "table")]
pub use self::table::Table;
pub use self::upload::Upload;
pub use crate::handles::pinned::Pinned as Reader;
pub use crate::location::options::Options;
use crate::{BuildOptions, Generation, ReadOptions, Report, Result, UpdateOptions, Updater};

impl Options {
    fn reading(&self) -> ReadOptions {
        ReadOptions {
            preload: self.preload,
            generation: self.generation,
            watcher: self.watcher.clone(),
        }
    }

    /// [`ReadOptions::open_at`], with these settings.
    ///
    /// # Errors
    /// As for that.
    pub fn open(&self, url: &str) -> Result<Reader> {
        self.reading().open_at(self.locate(url)?)
    }

    /// [`hidx::verify`](crate::verify), with these settings.
    ///
    /// # Errors
    /// As for that.
    pub fn verify(&self, url: &str) -> Result<Report> {
        self.reading().verify(self.locate(url)?)
    }

    /// Prepares to publish at `url` what is built with `build`; see [`Upload`].
    ///
    /// # Errors
    /// As for [`BuildOptions::create`].
    pub fn upload(&self, url: &str, build: &BuildOptions) -> Result<Upload> {
        Upload::new(self.locate(url)?, build)
    }

    /// [`UpdateOptions::open`], with these settings.
    ///
    /// # Errors
    /// As for that.
    pub fn update(&self, url: &str, update: &UpdateOptions) -> Result<Updater> {
        update.open(self.locate(url)?)
    }

    /// [`hidx::history`](crate::history), with these settings.
    ///
    /// # Errors
    /// As for that.
    pub fn history(&self, url: &str) -> Result<Vec<Generation>> {
        crate::history(self.locate(url)?)
    }
}
