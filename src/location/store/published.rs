//! The files of one version in a store, and what must be in them.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use super::call::Call;
use super::place::Place;
use crate::base::error::{Error, Result};
use crate::base::header::{self, LEN};
use crate::base::stats::Kind;
use crate::frozen::header::{Header, Role};
use crate::location::Backend;
use crate::location::version::{READS, Version};
use crate::shards::dictionary::only_a_part;
use crate::shards::files::{Extent, MISSING};
use crate::shards::manifest::Manifest;

pub struct Published {
    /// The directory of the shards, or the file.
    pub place: Place,
    /// A frozen file counts as one shard. Files go by their numbers in this.
    pub manifest: Arc<Manifest>,
    is_sharded: bool,
}

impl Published {
    pub fn new(place: &Place, version: &Version) -> Result<Self> {
        let (label, is_sharded) = (place.label(""), version.manifest.is_some());
        if !is_sharded && header::decode(&version.head, &label, 0)?.kind == Kind::Live {
            return Err(Error::invalid(format!(
                "{:?} is a live index, which needs a local path; freeze it",
                place.url
            )));
        }
        let manifest = version.as_shards()?;
        if !is_sharded && manifest.bases[0].role != Role::Whole {
            return Err(only_a_part(&label));
        }
        Ok(Self {
            place: place.clone(),
            manifest,
            is_sharded,
        })
    }

    pub fn is_sharded(&self) -> bool {
        self.is_sharded
    }

    /// The number of shards.
    pub fn count(&self) -> usize {
        self.manifest.count()
    }

    /// A shard's base, and then its deltas.
    pub fn files_of(&self, shard: usize) -> impl DoubleEndedIterator<Item = usize> + Clone + use<> {
        self.manifest.files_of(shard)
    }

    /// The file that has the tokens for a shard.
    pub fn tokens_of(&self, shard: usize) -> usize {
        self.manifest.lender_of(shard).unwrap_or(shard)
    }

    /// For a file that the manifest has.
    pub fn header(&self, file: usize) -> &Header {
        self.manifest
            .header(file)
            .unwrap_or(&self.manifest.bases[0])
    }

    pub fn size(&self, file: usize) -> u64 {
        self.header(file).size()
    }

    pub fn extent(&self, file: usize) -> Extent {
        self.manifest.extent(file, self.header(file))
    }

    fn name(&self, file: usize) -> String {
        let name = || self.extent(file).name.text();
        self.is_sharded().then(name).unwrap_or_default()
    }

    pub fn label(&self, file: usize) -> PathBuf {
        self.place.label(&self.name(file))
    }

    /// The bytes of a file from `start` to `end`. At its end, one more is asked for.
    pub fn read(&self, file: usize, start: u64, end: u64, call: &Call) -> Result<Vec<u8>> {
        let extent = self.extent(file);
        let (start, end) = (extent.start + start, extent.start + end);
        let asked = start..end + u64::from(end == extent.size);
        let bytes = match self.place.range(&self.name(file), asked, call) {
            Err(error) if error.is_io(ErrorKind::NotFound) => return Err(self.gone(file)),
            part => part?.bytes,
        };
        if bytes.len() as u64 == end - start {
            return Ok(bytes);
        }
        let reason = "the store's file does not have the size that its header says";
        Err(Error::corrupt(&self.label(file), start, reason))
    }

    /// Reads and checks something of a file, and again if it comes damaged.
    pub fn sound<R>(
        &self,
        file: usize,
        call: &Call,
        mut read: impl FnMut() -> Result<R>,
    ) -> Result<R> {
        for _ in 1..READS {
            match read() {
                Err(error) if is_damage(&error) => self.check_in_place(file, call)?,
                outcome => return outcome,
            }
        }
        read()
    }

    /// A shard's name follows from its content, but a single file can be replaced.
    fn check_in_place(&self, file: usize, call: &Call) -> Result<()> {
        if self.is_sharded() {
            return Ok(());
        }
        match self.place.range("", 0..LEN as u64, call) {
            Ok(part) if part.bytes == self.header(0).encode() => Ok(()),
            Err(error) if !error.is_io(ErrorKind::NotFound) => Err(error),
            _ => Err(self.gone(file)),
        }
    }

    fn gone(&self, file: usize) -> Error {
        let path = self.label(file);
        if !self.is_sharded() {
            return Error::Replaced { path };
        }
        self.manifest.bad_file(file, &path, MISSING)
    }
}

pub fn is_damage(error: &Error) -> bool {
    use Error::{Corrupt, NotAnIndex, UnsupportedFeature, UnsupportedVersion};
    matches!(
        error,
        Corrupt { .. } | NotAnIndex { .. } | UnsupportedFeature { .. } | UnsupportedVersion { .. }
    )
}
