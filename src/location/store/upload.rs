//! A build on the local disk that is bound for a store.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use tempfile::TempDir;

use super::Options;
use super::call::Call;
use super::client::{Content, Part};
use super::place::Place;
use super::publish::{ROUNDS, outrun};
use crate::BuildOptions;
use crate::base::error::{Error, Result};
use crate::base::header::LEN;
use crate::base::metadata::Metadata;
use crate::disk::{self, File};
use crate::frozen::Frozen;
use crate::frozen::header::Header;
use crate::shards::generations::UPDATED;
use crate::shards::manifest::Manifest;
use crate::shards::names::MANIFEST;

/// A conditional put is one request, from memory.
pub const MAX_CONDITIONAL: u64 = 256 << 20;

/// A temporary place to build an index, from which [`publish`](Self::publish) takes it to its URL.
///
/// Give [`path`](Self::path) to a [`Builder`](crate::Builder), a table's builder or
/// [`BuildOptions::freeze`], with the options that the upload was given. The
/// [module](super) has an example. Dropping it removes the local files.
pub struct Upload {
    place: Place,
    options: BuildOptions,
    /// The header of the single file that was there at the start.
    replaces: Vec<u8>,
    path: PathBuf,
    directory: TempDir,
    process: u32,
}

impl Place {
    /// See [`Options::upload`].
    pub fn upload(&self, options: &BuildOptions) -> Result<Upload> {
        let (call, mut upload) = (self.call(), self.upload_unchecked(options)?);
        if options.shards.is_some() {
            let since = self.check_directory(options.terms.force, &call)?.1;
            upload.options.terms.since.get_or_insert(since);
            self.try_writing(&call)?;
        } else {
            upload.replaces = self.check_file(options.terms.force, &call)?;
            self.parent().0.try_writing(&call)?;
        }
        Ok(upload)
    }

    /// For one shard, of a place that was checked.
    pub fn upload_unchecked(&self, options: &BuildOptions) -> Result<Upload> {
        let scratch = self.options.scratch_directory();
        let directory = TempDir::with_prefix_in("hidx-", &scratch);
        let directory = directory.map_err(|it| Error::io(&scratch, it))?;
        Ok(Upload {
            place: self.clone(),
            options: options.clone(),
            replaces: Vec::new(),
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
    /// Those of [`Options::upload`], and [`Conflict`](Error::Conflict) if the index was updated
    /// since then. If the store does not tell whether the last step was taken,
    /// the message says so.
    pub fn publish(self) -> Result<()> {
        let (place, call) = (&self.place, self.place.call());
        if !self.path.is_dir() {
            return self.publish_file(&call);
        }
        let mut manifest = Manifest::read(&File::open(&self.path.join(MANIFEST), false)?)?;
        let names = Vec::from_iter(manifest.names());
        self.put_shards(&names, &call)?;
        let outcome = place.switch(&mut manifest, None, self.options.terms);
        if matches!(outcome, Err(Error::Conflict { .. })) && self.options.seed.is_none() {
            place.discard_unnamed(names);
        }
        outcome
    }

    /// The file that it replaces may take an update at any moment, or be replaced by another build.
    fn publish_file(&self, call: &Call) -> Result<()> {
        let (place, label) = (&self.place, self.place.label(""));
        for _ in 0..ROUNDS {
            let seen = match place.check_file(self.options.terms.force, call)?.is_empty() {
                true => None,
                false => place.start_of("", LEN, call)?,
            };
            let head = seen.as_ref().map_or(&[][..], |it| &it.bytes);
            let is_updated = Header::decode(head, &label, 0).is_ok_and(|it| it.updates > 0);
            if is_updated && head != self.replaces {
                return Err(Error::conflict(&label, UPDATED));
            } else if self.put_file(seen.filter(|it| it.tag.is_some()).as_ref(), call)? {
                return Ok(());
            }
        }
        Err(outrun(&label))
    }

    /// Uploads a single file, unless the store's is no longer as it was `seen`. One that is too
    /// large for that condition goes without.
    pub(super) fn put_file(&self, seen: Option<&Part>, call: &Call) -> Result<bool> {
        if seen.is_none() || File::open(&self.path, false)?.size()? > MAX_CONDITIONAL {
            return self
                .put(&[String::new()], false, call, |_| {})
                .map(|()| true);
        }
        let bytes = std::fs::read(&self.path).map_err(|it| Error::io(&self.path, it))?;
        call.expect(bytes.len() as u64);
        let is_put = self.place.put_if("", &bytes, seen, call)?;
        call.advance(bytes.len() as u64);
        // For the last report. It is too late to stop.
        let _ = call.check::<Error>();
        Ok(is_put)
    }

    /// Uploads the one shard that was built, for [`Place::publish`], and gives its metadata.
    #[doc(hidden)]
    pub fn deliver_shard(self) -> Result<Metadata> {
        let names = disk::list_dir(&self.path)?.into_iter();
        let names = Vec::from_iter(names.filter_map(|it| it.into_string().ok()));
        let name = names
            .first()
            .ok_or_else(|| Error::invalid("no shard was built"))?;
        let metadata = Frozen::open(&File::open(&self.path.join(name), false)?)?.metadata()?;
        self.put_shards(&names, &self.place.call())
            .map(|()| metadata)
    }

    pub(super) fn put_shards(&self, names: &[String], call: &Call) -> Result<()> {
        // Under a fixed seed, the same content has the same name, and it may be in use.
        let (is_new, begun) = (self.options.seed.is_none(), Mutex::new(Vec::new()));
        let lock = || begun.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = self.put(names, is_new, call, |name| lock().push(name.into()));
        if outcome.is_err() && is_new {
            self.place.discard(&lock(), &super::call::Call::aftermath());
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
        let width = if files.iter().all(|it| it.2 < 8 << 20) {
            16
        } else {
            4
        };
        call.each(&files, width, |(name, path, size)| {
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
