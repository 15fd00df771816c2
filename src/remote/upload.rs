//! A build on the local disk that is published later.

use std::path::Path;

use crate::base::error::{Error, Result};
use crate::disk::File;
use crate::jobs::builder::BuildOptions;
use crate::location::Locate;
use crate::location::publish::Publisher;
use crate::shards::manifest::Manifest;

/// A temporary place to build an index, from which [`publish`](Self::publish) takes it to its URL.
/// In between you can check it. If you need not, give the URL to the builder itself.
///
/// Give [`path`](Self::path) to a [`Builder`](crate::Builder), a table's builder or
/// [`BuildOptions::freeze`], with the options that the upload was given. Dropping it removes the
/// local files.
///
/// ```no_run
/// let options = hidx::BuildOptions::new().shards(4);
/// let upload = hidx::remote::Upload::new("s3://shop/colours", &options)?;
/// let mut builder = options.create(upload.path())?;
/// builder.insert("red", "#f00")?;
/// builder.finish()?;
/// assert!(hidx::Reader::open(upload.path())?.contains_key("red")?);
/// upload.publish()?;
/// # Ok::<(), hidx::Error>(())
/// ```
pub struct Upload(Publisher);

impl Upload {
    /// Checks that an index built with `options` can be published at `url`.
    ///
    /// # Errors
    /// As for [`BuildOptions::create`].
    pub fn new(url: impl Locate, options: &BuildOptions) -> Result<Self> {
        let location = &url.locate()?;
        if location.0.scratch().is_none() {
            return Err(Error::invalid(
                "an upload needs a URL; build at the path itself",
            ));
        }
        options
            .publisher(location, options.shards.is_none())
            .map(Self)
    }

    /// Where to build.
    pub fn path(&self) -> &Path {
        if self.0.is_file {
            &self.0.entry
        } else {
            self.0.dir()
        }
    }

    /// Uploads what was built, and switches the URL to it in one step. Until then the old index is
    /// served, whatever fails.
    ///
    /// # Errors
    /// Those of [`new`](Self::new), and [`Conflict`](Error::Conflict) if the index was updated
    /// since then. If the store does not tell whether the last step was taken, the message says
    /// so. [`Maintenance`](Error::Maintenance) means that it is published, but an old file stays.
    pub fn publish(self) -> Result<()> {
        let mut publisher = self.0;
        if publisher.is_file {
            return publisher.replace_file(None, None);
        }
        let mut manifest = Manifest::read(&File::open(&publisher.entry, false)?)?;
        publisher.waiting.extend(manifest.names());
        publisher.switch(&mut manifest, None)?;
        publisher.conclude()
    }
}

debug!(Upload, |it| url: it.0.home, path: it.path());
