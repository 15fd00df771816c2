//! A build on the local disk that is bound for a store.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use tempfile::TempDir;

use super::Options;
use super::backend::Content;
use super::call::Call;
use super::place::Place;
use crate::BuildOptions;
use crate::disk::{self, File};
use crate::error::{Error, Result};
use crate::metadata::Metadata;
use crate::shards::manifest::{MANIFEST, Manifest};

/// A temporary place to build an index, from which [`publish`](Self::publish) takes it to its URL.
///
/// Give [`path`](Self::path) to a [`Builder`](crate::Builder), a table's builder or
/// [`BuildOptions::freeze`], with the options that the upload was given. The
/// [module](super) has an example. Dropping it removes the local files.
pub struct Upload {
    place: Place,
    options: BuildOptions,
    path: PathBuf,
    directory: TempDir,
    process: u32,
}

impl Place {
    /// See [`Options::upload`].
    pub fn upload(&self, options: &BuildOptions) -> Result<Upload> {
        let call = self.call();
        if options.shards.is_some() {
            self.check_directory(options.terms.force, &call)?;
            self.try_writing(&call)?;
        } else {
            self.check_file(options.terms.force, &call)?;
            self.parent().0.try_writing(&call)?;
        }
        self.upload_unchecked(options)
    }

    /// For one shard, of a place that was checked.
    pub fn upload_unchecked(&self, options: &BuildOptions) -> Result<Upload> {
        let scratch = self.options.scratch_directory();
        let directory = TempDir::with_prefix_in("hidx-", &scratch);
        let directory = directory.map_err(|it| Error::io(&scratch, it))?;
        Ok(Upload {
            place: self.clone(),
            options: options.clone(),
            path: directory.path().join("index"),
            directory,
            process: std::process::id(),
        })
    }
}

impl Upload {
    /// Checks that an index built with `options` can be published at `url`.
    ///
    /// # Errors
    /// As for [`Options::upload`].
    pub fn new(url: &str, options: &BuildOptions) -> Result<Self> {
        Options::new().upload(url, options)
    }

    /// Where to build.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Uploads what was built, and switches the URL to it in one step. Until then the old index is
    /// served, whatever fails. One earlier generation of shards stays, unless
    /// [`BuildOptions::keep`] says otherwise.
    ///
    /// # Errors
    /// Those of [`Options::upload`]. If the store does not tell whether the last step was taken,
    /// the message says so.
    pub fn publish(self) -> Result<()> {
        let (place, call) = (&self.place, self.place.call());
        if !self.path.is_dir() {
            place.check_file(self.options.terms.force, &call)?;
            return self.put(&[String::new()], false, &call, |_| {});
        }
        let manifest = Manifest::read(&File::open(&self.path.join(MANIFEST), false)?)?;
        self.put_shards(&Vec::from_iter(manifest.shard_names()), &call)?;
        place.switch(&manifest, &self.options)
    }

    /// Uploads the one shard that was built, for [`Place::publish`], and gives its metadata.
    #[doc(hidden)]
    pub fn deliver_shard(self) -> Result<Metadata> {
        let names = disk::list_dir(&self.path)?.into_iter();
        let names = Vec::from_iter(names.filter_map(|it| it.into_string().ok()));
        let name = names
            .first()
            .ok_or_else(|| Error::invalid("no shard was built"))?;
        let metadata = crate::Reader::open(self.path.join(name))?.metadata()?;
        self.put_shards(&names, &self.place.call())
            .map(|()| metadata)
    }

    fn put_shards(&self, names: &[String], call: &Call) -> Result<()> {
        // Under a fixed seed, the same content has the same name, and it may be in use.
        let (is_new, begun) = (self.options.seed.is_none(), Mutex::new(Vec::new()));
        let lock = || begun.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = self.put(names, is_new, call, |name| lock().push(name.into()));
        if outcome.is_err() && is_new {
            self.place.discard(&lock(), &Place::aftermath());
        }
        outcome
    }

    /// The name "" stands for a single file.
    fn put(
        &self,
        names: &[String],
        is_new: bool,
        call: &Call,
        begin: impl Fn(&str) + Sync,
    ) -> Result<()> {
        let mut files = Vec::new();
        for name in names {
            let path = PathBuf::from_iter(self.path.join(name).components());
            let size = File::open(&path, false)?.size()?;
            call.expect(size);
            files.push((name, path, size));
        }
        call.each(&files, 4, |(name, path, size)| {
            begin(name);
            (self.place).put(name, Content::File(path, *size), is_new, call)?;
            call.advance(*size);
            Ok::<_, Error>(())
        })?;
        // For the last report. A single file is published by now, so it is too late to stop.
        let _ = call.check::<Error>();
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        // A forked child must leave its parent's build alone.
        (self.directory).disable_cleanup(self.process != std::process::id());
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Upload");
        out.field("url", &self.place.url).field("path", &self.path);
        out.finish_non_exhaustive()
    }
}
