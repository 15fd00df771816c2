//! What is published at a location: one version of an index, and the generations beside it.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use super::{Head, Location};
use crate::base::error::{Error, Result};
use crate::base::header::{self, LEN};
use crate::base::stats::Kind;
use crate::disk::File;
use crate::frozen::header::Header;
use crate::shards::contents::{Contents, Listing};
use crate::shards::manifest::{MAX_LEN, Manifest};
use crate::shards::names::{MANIFEST, Name, kept_number};
use crate::shards::{no_generation, not_sharded};

/// How often bytes are read before damage is put down to the file, and not to their way here.
pub const READS: usize = 3;

/// A manifest, or the header of a single file. Unless that is live, it determines all the content.
#[derive(Clone)]
pub struct Version {
    /// The directory of the shards, or the file.
    pub home: Location,
    /// The header of the manifest or the file.
    pub head: Vec<u8>,
    pub manifest: Option<Arc<Manifest>>,
    /// The generation's, unless that takes a listing.
    number: Option<u64>,
    /// Whether the user named the manifest itself, and not its directory.
    pub is_named: bool,
}

/// With the file that it was read from, where that can be held open.
pub type Found = (Version, Option<File>);

impl Version {
    /// This generation, or else the version that is published now.
    pub fn find(location: &Location, generation: Option<u64>) -> Result<Found> {
        let (current, file) = Self::current(location)?;
        let Some(number) = generation.filter(|&it| current.number != Some(it)) else {
            return Ok((current, file));
        };
        let label = location.label();
        if current.manifest.is_none() {
            return Err(not_sharded(&label));
        }
        match current.home.manifest(&Name::Kept(number).text()) {
            Ok((manifest, head)) => {
                let (kept, number) = (Self::of(location, manifest, current.is_named), Some(number));
                Ok((Self { number, ..kept }, head.file))
            }
            Err(error) if !error.is_io(ErrorKind::NotFound) => Err(error),
            _ if current.number()? == Some(number) => Ok((current, file)),
            _ => Err(no_generation(&label, number)),
        }
    }

    fn current(location: &Location) -> Result<Found> {
        let sharded = |(manifest, head): (_, Head), is_named| {
            let version = Self::of(location, manifest, is_named);
            let mut bytes = head.bytes;
            bytes.truncate(LEN);
            let file = head.file;
            Ok((
                Self {
                    head: bytes,
                    ..version
                },
                file,
            ))
        };
        // Beneath a file, a web server may answer anything, and S3 denies what is missing.
        let doubt = match location.manifest(MANIFEST) {
            Ok(found) => return sharded(found, false),
            Err(error) if error.is_io(ErrorKind::NotFound) => None,
            Err(error) if error.is_io(ErrorKind::HostUnreachable) => return Err(error),
            Err(error @ (Error::Io { .. } | Error::NotAnIndex { .. })) => Some(error),
            Err(error) => return Err(error),
        };
        let head = match (location.0.read("", LEN), doubt) {
            (Ok(head), Some(doubt)) if head.bytes.is_empty() => return Err(doubt),
            (Err(error), Some(doubt)) if is_no_file(&error) => return Err(doubt),
            (Err(Error::NotAnIndex { path, .. }), None) if location.has_generations() => {
                let found = "a directory of shards that has lost its manifest";
                return Err(Error::NotAnIndex { path, found });
            }
            (head, _) => head?,
        };
        match kind_of(&head.bytes) {
            Some(Kind::Sharded) => sharded(location.manifest("")?, true),
            _ => Ok((Self::of_file(location, head.bytes), head.file)),
        }
    }

    pub fn of(location: &Location, manifest: Manifest, is_named: bool) -> Self {
        let (home, name) = match is_named {
            true => location.0.parent(),
            false => (location.clone(), String::new()),
        };
        Self {
            home,
            head: Vec::new(),
            number: kept_number(&name).or(Some(manifest.stamp.number).filter(|&it| it > 0)),
            manifest: Some(manifest.into()),
            is_named,
        }
    }

    fn of_file(location: &Location, head: Vec<u8>) -> Self {
        Self {
            home: location.clone(),
            head,
            manifest: None,
            number: None,
            is_named: false,
        }
    }

    /// What [`pinned`](Self::pinned) takes: a byte of `is_named`, and the manifest or the header.
    pub fn pin(&self, number: Option<u64>) -> Vec<u8> {
        let manifest = self.manifest.as_deref().cloned().map(|mut manifest| {
            manifest.stamp.number = number.unwrap_or(0);
            manifest.encode()
        });
        let body = manifest.as_ref().unwrap_or(&self.head);
        [&[self.is_named.into()], &body[..]].concat()
    }

    /// The version that gave this `pin` at `location`, whichever is published now.
    pub fn pinned(location: &Location, pin: &[u8]) -> Result<Self> {
        let (&is_named, body) = pin.split_first().unwrap_or((&0, pin));
        let label = location.label();
        Ok(match header::decode(body, &label, 0)?.kind {
            Kind::Sharded => Self::of(location, Manifest::decode(body, &label)?, is_named > 0),
            _ => Self::of_file(location, body.into()),
        })
    }

    /// The generation's. The first two releases left it to the names in the directory.
    pub fn number(&self) -> Result<Option<u64>> {
        let (None, Some(manifest)) = (self.number, &self.manifest) else {
            return Ok(self.number);
        };
        match self.home.contents(Contents::kept) {
            // As on a web server.
            Err(error @ Error::Io { .. }) if !error.is_io(ErrorKind::HostUnreachable) => Ok(None),
            contents => Ok(contents?.number_of(manifest)),
        }
    }

    /// Its manifest, where a single frozen file counts as one shard.
    pub fn as_shards(&self) -> Result<Arc<Manifest>> {
        let header = || Header::decode(&self.head, &self.home.label(), 0);
        let single = || Ok(Manifest::of_file(header()?)?.into());
        self.manifest.clone().map_or_else(single, Ok)
    }

    /// Opens the single file on a disk, if it is still this version.
    pub fn open_file(&self) -> Result<File> {
        let head = self.home.start_of("", LEN)?;
        let file = head
            .filter(|it| it.bytes == self.head)
            .and_then(|it| it.file);
        file.ok_or_else(|| Error::Replaced {
            path: self.home.label(),
        })
    }
}

impl Location {
    fn has_generations(&self) -> bool {
        (self.0.list()).is_ok_and(|it| it.names.iter().any(|name| kept_number(name).is_some()))
    }

    /// An intact manifest. One that is replaced while it is read may come cut short.
    pub(crate) fn manifest(&self, name: &str) -> Result<(Manifest, Head)> {
        let read = || {
            let head = self.0.read(name, MAX_LEN + 1)?;
            Ok((decode(&head.bytes, &self.0.label(name))?, head))
        };
        let is_final = |it: &Result<_>| !matches!(it, Err(Error::Corrupt { .. }));
        let outcome = (1..READS).map(|_| read()).find(is_final);
        outcome.unwrap_or_else(read)
    }

    /// With the present manifest, and the kept ones that `choose` names.
    pub(crate) fn contents(&self, choose: impl Fn(&Contents) -> Vec<String>) -> Result<Contents> {
        self.contents_with(self.present()?.as_ref(), self.0.list()?, choose)
    }

    /// The bytes in the manifest's place, if any, even if they are damaged at every read.
    pub(crate) fn present(&self) -> Result<Option<Head>> {
        match self.manifest(MANIFEST) {
            Ok((_, head)) => Ok(Some(head)),
            Err(error) if error.is_io(ErrorKind::NotFound) => Ok(None),
            Err(error @ (Error::Io { .. } | Error::Cancelled)) => Err(error),
            Err(_) => self.start_of(MANIFEST, MAX_LEN + 1),
        }
    }

    pub(crate) fn contents_with(
        &self,
        present: Option<&Head>,
        listing: Listing,
        choose: impl Fn(&Contents) -> Vec<String>,
    ) -> Result<Contents> {
        let mut contents = Contents::new(listing);
        if let Some(present) = present {
            contents.add(MANIFEST, decode(&present.bytes, &self.0.label(MANIFEST)));
        }
        let kept = choose(&contents);
        for (name, bytes) in kept.iter().zip(self.0.read_each(&kept, MAX_LEN + 1)?) {
            let mut outcome = bytes.and_then(|it| decode(&it, &self.0.label(name)));
            if let Err(Error::Corrupt { .. }) = outcome {
                outcome = self.manifest(name).map(|it| it.0);
            }
            match outcome {
                Err(error @ Error::Io { .. }) if !is_no_file(&error) => return Err(error),
                outcome => contents.add(name, outcome),
            }
        }
        Ok(contents)
    }
}

fn decode(bytes: &[u8], path: &Path) -> Result<Manifest> {
    match kind_of(bytes) {
        Some(Kind::Live | Kind::Frozen) => {
            let (path, found) = (path.into(), "an index of its own in a manifest's place");
            Err(Error::NotAnIndex { path, found })
        }
        _ => Manifest::decode(bytes, path),
    }
}

fn kind_of(head: &[u8]) -> Option<Kind> {
    Some(header::decode(head, Path::new(""), 0).ok()?.kind)
}

pub fn is_no_file(error: &Error) -> bool {
    error.is_io(ErrorKind::NotFound) || matches!(error, Error::NotAnIndex { .. })
}

/// What tells the updates that an index with this header has had from any later one.
pub fn last_change(head: &[u8]) -> u64 {
    match Header::decode(head, Path::new(""), 0) {
        Ok(header) if header.updates > 0 => header.tag(),
        _ if kind_of(head) == Some(Kind::Sharded) => Manifest::last_change(head),
        _ => 0,
    }
}
