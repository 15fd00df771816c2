//! The back end for object stores and web servers, behind the feature `remote`.
//!
//! `fetch` gets records, by `ranges` or from `copies`. Each request goes through a `place`, waits
//! in a `call`, and is made by a `client`, of which `cloud` is our own.

mod cache;
pub mod call;
pub mod client;
pub mod cloud;
mod copies;
mod fetch;
mod held;
mod partial;
pub mod place;
mod published;
mod ranges;
mod url;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use self::call::Call;
use self::client::{Content as Payload, Part};
use self::fetch::Fetcher;
use self::place::Place;
use super::version::Version;
use super::{Backend, Content, Head, Landing, Location};
use crate::base::error::{Error, Result, shown};
use crate::base::header::LEN;
use crate::base::progress::Watcher;
use crate::disk::File;
use crate::shards::contents::{Listing, Status};
use crate::shards::names::upload_name;

/// A conditional put is one request, from memory.
const MAX_CONDITIONAL: u64 = 256 << 20;

impl Backend for Place {
    fn label(&self, name: &str) -> PathBuf {
        place::inside(&self.url, name).into()
    }

    fn watched(&self, watcher: &Watcher) -> Location {
        let mut place = self.clone();
        place.options.watcher = self.options.watcher.or(watcher);
        Location(Arc::new(place))
    }

    fn resolve(&self) -> Result<Location> {
        Ok(Location(Arc::new(self.clone())))
    }

    fn parent(&self) -> (Location, String) {
        let (parent, name) = self.split();
        (Location(Arc::new(parent)), name)
    }

    fn read(&self, name: &str, len: usize) -> Result<Head> {
        match self.range(name, 0..len as u64, &self.call()) {
            Ok(Part { bytes, tag }) => Ok(Head {
                bytes,
                tag,
                file: None,
            }),
            Err(error) if name.is_empty() && error.is_io(ErrorKind::NotFound) => {
                let codes = ["NoSuchBucket", "ContainerNotFound"];
                let reason = match codes.iter().any(|it| error.to_string().contains(it)) {
                    true => "the store has no such bucket",
                    false => "no index in the store",
                };
                let missing = io::Error::new(ErrorKind::NotFound, reason);
                Err(Error::io(&self.label(""), missing))
            }
            Err(error) => Err(error),
        }
    }

    fn read_each(&self, names: &[String], len: usize) -> Result<Vec<Result<Vec<u8>>>> {
        let call = self.call();
        call.each(names, 16, |name| {
            match self.range(name, 0..len as u64, &call) {
                Err(error) if !error.is_io(ErrorKind::NotFound) => Err(error),
                outcome => Ok(outcome.map(|it| it.bytes)),
            }
        })
    }

    fn list(&self) -> Result<Listing> {
        let entries = self.entries(&self.call())?.into_iter().map(|it| {
            let seconds = it.written.and_then(|it| u64::try_from(it).ok());
            let (size, written) = (it.size, seconds.map(|it| it.saturating_mul(1000)));
            (it.name, Status { size, written })
        });
        let entries = BTreeMap::from_iter(entries);
        Ok(Listing {
            names: entries.keys().cloned().collect(),
            status: Box::new(move |name| entries.get(name).copied().unwrap_or_default()),
        })
    }

    fn open(&self, version: &Version, _: Option<File>, preload: bool) -> Result<Content> {
        Ok(Content::Fetched(Arc::new(Fetcher::new(
            self, version, preload,
        )?)))
    }

    fn scratch(&self) -> Option<PathBuf> {
        Some(self.scratch_directory())
    }

    fn is_read_only(&self) -> bool {
        self.client.is_read_only()
    }

    fn check_writing(&self, name: &str, guarded: Option<u64>) -> Result<()> {
        let (call, probe) = (self.call(), upload_name());
        let (directory, entry) = match name {
            "" => self.split(),
            name => (self.clone(), name.into()),
        };
        let Some(size) = guarded else {
            let outcome = directory.put(&probe, Payload::Bytes(b""), true, &call);
            directory.recall(&[probe]);
            return outcome.map_err(|error| match error {
                Error::Io { source, .. } => Error::io(&directory.label(""), source),
                other => other,
            });
        };
        self.check_size(name, size)?;
        let tag = directory.range(&entry, 0..LEN as u64, &call)?.tag;
        match directory.has_conditions(&probe, tag.as_deref(), &call)? {
            true => Ok(()),
            false => self.unguarded("this store or its client cannot put a file on a condition"),
        }
    }

    fn send(&self, dir: &Path, names: &[String], are_new: bool) -> Result<()> {
        let files = Vec::from_iter(names.iter().map(|name| (&name[..], dir.join(name))));
        self.upload(&files, are_new)?;
        files.iter().for_each(|it| _ = std::fs::remove_file(&it.1));
        Ok(())
    }

    fn send_if(
        &self,
        name: &str,
        file: &Path,
        seen: Option<&Head>,
        guarded: bool,
    ) -> Result<Landing> {
        let size = File::open(file, false)?.size()?;
        guarded.then(|| self.check_size(name, size)).transpose()?;
        // Only a single file is large enough for a report.
        let (call, counted) = (self.call(), if name.is_empty() { size } else { 0 });
        call.expect(counted);
        let has_tag = seen.is_some_and(|it| it.tag.is_some());
        let landing = if name.is_empty() && (size > MAX_CONDITIONAL || !has_tag) {
            self.replace(Payload::File(file, size), seen, &call)?
        } else {
            let bytes = std::fs::read(file).map_err(|it| Error::io(file, it))?;
            self.put_if(name, &bytes, seen, &call)?
        };
        call.advance(counted);
        // For the last report. It is too late to stop.
        let _ = call.check::<Error>();
        Ok(landing)
    }

    fn recall(&self, names: &[String]) {
        let _ = self.delete(names, &Call::aftermath());
    }

    fn remove(&self, names: &[String], _: &dyn Fn() -> bool) -> Result<()> {
        self.delete(names, &self.call())
    }
}

impl Place {
    /// Puts local files under their names. After a failure, it takes back those that `are_new`.
    fn upload(&self, files: &[(&str, PathBuf)], are_new: bool) -> Result<()> {
        let (call, mut sized) = (self.call(), Vec::new());
        for (name, path) in files {
            let size = File::open(path, false)?.size()?;
            call.expect(size);
            sized.push((name, Payload::File(path, size)));
        }
        let are_small = sized.iter().all(|it| it.1.size() < client::PIECE);
        let begun = Mutex::new(Vec::new());
        let begun = || begun.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = call.each(&sized, if are_small { 16 } else { 4 }, |&(name, file)| {
            begun().push(name.to_string());
            (self.put(name, file, are_new, &call)).map(|()| call.advance(file.size()))
        });
        if outcome.is_err() && are_new {
            self.recall(&begun());
        }
        // For the last report.
        outcome.map(|_| _ = call.check::<Error>())
    }

    fn check_size(&self, name: &str, size: u64) -> Result<()> {
        let cause = "a single file of over 256 MiB cannot be put on a condition, unlike shards";
        match name.is_empty() && size > MAX_CONDITIONAL {
            true => self.unguarded(cause),
            false => Ok(()),
        }
    }

    fn unguarded(&self, cause: &str) -> Result<()> {
        Err(Error::invalid(format!(
            "{}: {cause}, so one update could overwrite another; if nothing else writes to the \
             index, say so with only_writer (in the tool, --only-writer)",
            shown(&self.label(""))
        )))
    }
}
