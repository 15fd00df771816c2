//! How a writer comes by its file: it finds and locks one, or makes one.

use std::io::ErrorKind;
use std::path::Path;

use crate::disk::{self, Access, File, Temp, Wait, system};
use crate::error::{Error, Result};
use crate::live::{LiveFile, NewFile, Writer};
use crate::options::Options;
use crate::reader::Reader;
use crate::shards::Shards;
use crate::stats::Kind;
use crate::target::{Claim, kind_of};

impl Options {
    fn waiting(&self) -> Wait<'_> {
        match self.wait {
            true => Wait::Forever(&self.settings.watcher),
            false => Wait::No,
        }
    }

    pub(crate) fn start_file(&self, path: &Path) -> Result<Temp> {
        system::check_live(path)?;
        let (model, mode) = (path, self.mode);
        Temp::create(path, Access { model, mode }, self.waiting())
    }

    pub(crate) fn open_writer(&self, path: &Path) -> Result<Writer> {
        system::check_live(path)?;
        loop {
            if let Some(mut writer) = self.try_open(&disk::resolve(path)?)? {
                let (capacity, keys) = (self.settings.capacity, writer.view().keys());
                if capacity > keys {
                    writer.reserve(capacity - keys)?;
                }
                return Ok(writer);
            }
        }
    }

    /// `None` if another process changed what the path names meanwhile.
    fn try_open(&self, path: &Path) -> Result<Option<Writer>> {
        let frozen = || Error::Frozen { path: path.into() };
        let file = File::open_if_exists(path, true).map_err(|error| match Reader::open(path) {
            Ok(reader) if reader.stats().kind != Kind::Live => frozen(),
            Err(other @ Error::NotAnIndex { .. }) => other,
            _ if Shards::entry_point(path) != path => frozen(),
            _ => error,
        })?;
        if let Some(file) = &file {
            file.lock(self.waiting())?;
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
                    // First, as recovery may need the space.
                    disk::sweep(path);
                    let (live, dropped) = LiveFile::open(file, settings)?;
                    return Ok(Some(Writer::new(live, dropped)));
                }
                Some(file)
            }
            empty if self.create => empty,
            _ => {
                let missing = std::io::Error::new(ErrorKind::NotFound, "no such index");
                return Err(Error::io(path, missing));
            }
        };
        let (temp, claim) = (self.start_file(path)?, Claim::new(path, file));
        let new = NewFile::new(temp.file(), settings.first_shape(0), usize::MAX)?;
        let header = new.finish(&settings.watcher)?;
        let live = LiveFile::own(temp.file().clone(), header, settings)?;
        match temp.publish(&self.settings.watcher, || claim.check()) {
            Err(Error::Exists { .. }) => Ok(None),
            published => published.map(|()| Some(Writer::new(live, None))),
        }
    }
}
