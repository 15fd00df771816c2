//! How a writer comes by its file: it finds and locks one, or makes one.

use std::io::ErrorKind;
use std::path::Path;

use crate::base::error::{Error, Result};
use crate::base::stats::Kind;
use crate::disk::{self, Access, File, Patience, TIMEOUT, Temp, Wait, system};
use crate::handles::options::Options;
use crate::handles::reader::Reader;
use crate::live::header::{leave, withdraw};
use crate::live::{Latest, LiveFile, NewFile, Writer};
use crate::location::local;
use crate::location::target::{Claim, kind_of};
use crate::shards::Shards;

impl Options {
    /// Runs `job` with one wait for all the locks that it takes.
    pub(crate) fn waiting<T>(&self, job: impl FnOnce(Wait<'_>) -> T) -> T {
        let patience = Patience::new(&self.settings.watcher, self.settings.timeout);
        job(if self.wait {
            Wait::With(&patience)
        } else {
            Wait::No
        })
    }

    pub(crate) fn start_file(&self, path: &Path, wait: Wait<'_>) -> Result<Temp> {
        system::check_live(path)?;
        let (model, mode) = (path, self.mode);
        Temp::create(path, Access { model, mode }, wait)
    }

    pub(crate) fn open_writer(&self, path: &Path, wait: Wait<'_>) -> Result<Writer> {
        let path = local(path, "a live index")?;
        system::check_live(path)?;
        loop {
            if let Some(mut writer) = self.try_open(&disk::resolve(path)?, wait)? {
                let (capacity, keys) = (self.settings.capacity, writer.view().keys());
                if capacity > keys {
                    writer.reserve(capacity - keys)?;
                }
                return Ok(writer);
            }
        }
    }

    /// A writer that takes turns. Where the file is there and needs no change, this takes none.
    pub(crate) fn join(&self, path: &Path) -> Result<Writer> {
        let path = &disk::resolve(local(path, "a live index")?)?;
        system::check_live(path)?;
        let limit = self.settings.timeout.or(Some(TIMEOUT));
        let patience = Patience::new(&self.settings.watcher, limit);
        // The long way has the better words for a failure.
        let view = (!self.truncate).then(|| Latest::find(path).ok()).flatten();
        let Some(view) = view.filter(|it| self.settings.has_capacity(it)) else {
            return self.open_writer(path, Wait::With(&patience));
        };
        let mut writer = Writer::beside(Latest::new(&view).into(), self.settings.clone());
        writer.settle_doubts(&patience).map(|()| writer)
    }

    /// `None` if another process changed what the path names meanwhile.
    fn try_open(&self, path: &Path, wait: Wait<'_>) -> Result<Option<Writer>> {
        let frozen = || Error::Frozen { path: path.into() };
        let file = File::open_if_exists(path, true).map_err(|error| match Reader::open(path) {
            Ok(reader) if reader.stats().kind != Kind::Live => frozen(),
            Err(other @ Error::NotAnIndex { .. }) => other,
            _ if Shards::entry_point(path) != path => frozen(),
            _ => error,
        })?;
        if let Some(file) = &file {
            file.lock(wait)?;
            // The writer that had the lock may have rebuilt the index into another file.
            if file.check_in_place().is_err() {
                return Ok(None);
            }
        }
        let settings = self.settings.clone();
        let file = match file {
            Some(file) if file.size()? > 0 => {
                if kind_of(&file)? != Kind::Live {
                    return Err(frozen());
                }
                if !self.truncate {
                    return Writer::open(file, settings).map(Some);
                }
                Some(file)
            }
            empty if self.create => empty,
            _ => {
                let missing = std::io::Error::new(ErrorKind::NotFound, "no such index");
                return Err(Error::io(path, missing));
            }
        };
        let (temp, claim) = (self.start_file(path, wait)?, Claim::new(path, file));
        let new = NewFile::new(temp.file(), settings.first_shape(0), usize::MAX)?;
        let header = new.finish(&settings.watcher)?;
        let live = LiveFile::own(temp.file().clone(), header, settings)?;
        let old = claim
            .file()
            .filter(|it| it.size().is_ok_and(|size| size > 0));
        let publish = || temp.publish(&self.settings.watcher, || claim.check());
        match old.map_or_else(publish, |old| leave(old, publish)) {
            Err(Error::Exists { .. }) => Ok(None),
            published => published.map(|()| Some(Writer::new(live))),
        }
    }
}

/// Removes a file that was made for a job that has failed. If it is a live index, a handle that
/// has it open makes it anew.
///
/// # Errors
/// Those of the system.
pub fn take_back(path: &Path) -> Result<()> {
    let is_live = |file: &File| matches!(kind_of(file), Ok(Kind::Live));
    if let Some(file) = File::open(path, true).ok().filter(is_live) {
        // If this fails, they take it for a file that was lost.
        let _ = withdraw(&file);
    }
    std::fs::remove_file(path).map_err(|error| Error::io(path, error))
}
