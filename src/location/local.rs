//! The back end for a disk.

use std::io::ErrorKind::{InvalidFilename, NotADirectory, NotFound};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::target::kind_of;
use super::version::Version;
use super::{Backend, Content, Head, Location};
use crate::base::error::{Error, Result};
use crate::base::header::{self, LEN};
use crate::base::progress::Watcher;
use crate::base::stats::Kind;
use crate::disk::{self, File};
use crate::live::Snapshot;
use crate::lookup::source::Opened;
use crate::shards::Shards;
use crate::shards::contents::{Listing, Status, millis};
use crate::shards::dictionary::open_alone;

struct Local {
    path: PathBuf,
    watcher: Watcher,
}

impl Location {
    pub(crate) fn on_disk(path: &Path, watcher: &Watcher) -> Result<Self> {
        // Without a slash at its end, which a store ignores too.
        Ok(at(disk::absolute(path)?.components().collect(), watcher))
    }
}

fn at(path: PathBuf, watcher: &Watcher) -> Location {
    let watcher = watcher.clone();
    Location(Arc::new(Local { path, watcher }))
}

impl Backend for Local {
    fn label(&self, name: &str) -> PathBuf {
        match name {
            "" => self.path.clone(),
            name => self.path.join(name),
        }
    }

    fn watched(&self, watcher: &Watcher) -> Location {
        at(self.path.clone(), &self.watcher.or(watcher))
    }

    fn resolve(&self) -> Result<Location> {
        Ok(at(disk::resolve(&self.path)?, &self.watcher))
    }

    fn parent(&self) -> (Location, String) {
        let name = self.path.file_name().unwrap_or_default().to_string_lossy();
        let parent = self.path.parent().unwrap_or(&self.path);
        (at(parent.into(), &self.watcher), name.into())
    }

    fn read(&self, name: &str, len: usize) -> Result<Head> {
        let file = File::open(&self.label(name), false).map_err(|error| match error {
            _ if name.is_empty() || !error.is_io(NotADirectory) => error,
            _ => Error::io(&self.label(name), NotFound.into()),
        })?;
        let size = if len > LEN { file.size()? } else { u64::MAX };
        let mut bytes = vec![0; size.min(len as u64) as usize];
        let found = file.read_at(0, &mut bytes)?.len();
        bytes.truncate(found);
        let (tag, file) = (None, Some(file));
        Ok(Head { bytes, tag, file })
    }

    fn list(&self) -> Result<Listing> {
        let names = match disk::list_dir(&self.path) {
            Err(error) if error.is_io(NotFound) || error.is_io(NotADirectory) => Vec::new(),
            // Windows may say this of a file.
            Err(error) if cfg!(windows) && error.is_io(InvalidFilename) => Vec::new(),
            names => names?,
        };
        let dir = self.path.clone();
        let status = move |name: &str| match dir.join(name).metadata() {
            Ok(found) => Status {
                size: found.is_file().then_some(found.len()),
                written: found.modified().ok().map(millis),
            },
            Err(_) => Status::default(),
        };
        Ok(Listing {
            names: names.iter().map(|it| it.to_string_lossy().into()).collect(),
            status: Box::new(status),
        })
    }

    fn open(&self, version: &Version, file: Option<File>, preload: bool) -> Result<Content> {
        let mut opened = if let Some(manifest) = &version.manifest {
            // A link to the directory may be repointed before the last shard is opened.
            let shards = Shards::new(manifest.clone(), disk::resolve(&self.path)?);
            Opened::Sharded(shards.of(version.number().ok().flatten(), file).into())
        } else {
            let file = file.map_or_else(|| version.open_file(), Ok)?;
            // The file is read again only if its first header is damaged.
            let told = header::decode(&version.head, &self.path, 0).map(|it| it.kind);
            match told.or_else(|_| kind_of(&file))? {
                Kind::Live => Opened::Live(Snapshot::open(file)?.into()),
                _ => Opened::Frozen(open_alone(&file)?.into()),
            }
        };
        if preload {
            opened.preload(&self.watcher)?;
        }
        Ok(Content::Mapped(opened))
    }

    fn remove(&self, names: &[String], is_ours: &dyn Fn() -> bool) -> Result<()> {
        let remove = |name: &String| match disk::remove_if(&self.label(name), is_ours) {
            Err(error) if error.kind() != NotFound => Err(Error::io(&self.label(name), error)),
            _ => Ok(()),
        };
        names.iter().map(remove).fold(Ok(()), Result::and)
    }
}
