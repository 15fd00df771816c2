//! One version of an index in a store: which files it has, and what must be in them.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use super::call::Call;
use super::client::Part;
use super::place::Place;
use crate::base::error::{Error, Result};
use crate::base::header::{self, LEN};
use crate::base::stats::{Kind, Stats};
use crate::frozen::header::{Header, Role};
use crate::shards::dictionary::only_a_part;
use crate::shards::manifest::{MAX_LEN, MISSING, Manifest};
use crate::shards::names::{MANIFEST, Name, kept_number};
use crate::shards::{no_generation, not_sharded};

/// How often bytes are read before damage is put down to the store, and not to their way here.
pub const READS: usize = 3;

/// A manifest, or the header of a frozen file. Either one determines all of the content.
pub struct Version {
    /// The directory of the shards, or the file.
    pub place: Place,
    /// A frozen file counts as one shard. Files go by their numbers in this.
    pub manifest: Arc<Manifest>,
    /// The generation's, unless that takes a listing.
    number: Option<u64>,
    pub head: Vec<u8>,
    /// Whether the URL names the manifest itself, as for an earlier generation.
    pub is_named: bool,
}

impl Version {
    /// The one that the place's options ask for.
    pub fn wanted(place: &Place, call: &Call) -> Result<Self> {
        let current = Self::current(place, call)?;
        let Some(number) = place
            .options
            .generation
            .filter(|&it| current.number != Some(it))
        else {
            return Ok(current);
        };
        if !current.is_sharded() {
            return Err(not_sharded(&place.label("")));
        }
        match read_manifest(&current.place, &Name::Kept(number).text(), call) {
            Ok(part) => {
                let (kept, number) = (
                    Self::new(place, part.bytes, current.is_named)?,
                    Some(number),
                );
                Ok(Self { number, ..kept })
            }
            Err(error) if !error.is_io(ErrorKind::NotFound) => Err(error),
            _ if current.number(call)? == Some(number) => Ok(current),
            _ => Err(no_generation(&place.label(""), number)),
        }
    }

    /// The one that is published now.
    pub fn current(place: &Place, call: &Call) -> Result<Self> {
        let denial = match read_manifest(place, MANIFEST, call) {
            Ok(part) => return Self::new(place, part.bytes, false),
            Err(error) if error.is_io(ErrorKind::NotFound) => None,
            // To those who may not list a bucket, S3 denies what is missing.
            Err(error) if error.is_io(ErrorKind::PermissionDenied) => Some(error),
            Err(error) => return Err(error),
        };
        let Some(Part { bytes, .. }) = place.start_of("", LEN, call)? else {
            let missing = io::Error::new(ErrorKind::NotFound, "no index in the store");
            return Err(denial.unwrap_or_else(|| Error::io(&place.label(""), missing)));
        };
        match header::decode(&bytes, &place.label(""), 0)?.kind {
            Kind::Sharded => Self::new(place, read_manifest(place, "", call)?.bytes, true),
            Kind::Frozen => Self::new(place, bytes, false),
            _ => Err(Error::invalid(format!(
                "{:?} is a live index, which needs a local path; freeze it",
                place.url
            ))),
        }
    }

    pub fn new(place: &Place, head: Vec<u8>, is_named: bool) -> Result<Self> {
        let label = place.label("");
        let manifest = match head.len() > LEN {
            true => Manifest::decode(&head, &label)?,
            false => match Header::decode(&head, &label, 0)? {
                header if header.role == Role::Whole => Manifest::of_file(header)?,
                _ => return Err(only_a_part(&label)),
            },
        };
        let (place, name) = match is_named {
            true => place.parent(),
            false => (place.clone(), String::new()),
        };
        Ok(Self {
            place,
            number: kept_number(&name).or(Some(manifest.stamp.number).filter(|&it| it > 0)),
            manifest: manifest.into(),
            head,
            is_named,
        })
    }

    pub fn is_sharded(&self) -> bool {
        self.head.len() > LEN
    }

    /// The generation's. The first two releases left it to the names in the directory.
    pub fn number(&self, call: &Call) -> Result<Option<u64>> {
        if self.number.is_some() || !self.is_sharded() {
            return Ok(self.number);
        }
        match self.place.all_contents(call) {
            // As on a web server.
            Err(error @ Error::Io { .. }) if !error.is_io(ErrorKind::HostUnreachable) => Ok(None),
            contents => Ok(contents?.number_of(&self.manifest)),
        }
    }

    /// The number of shards.
    pub fn count(&self) -> usize {
        self.manifest.count()
    }

    /// A shard's base and its delta.
    pub fn files_of(&self, shard: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        [shard].into_iter().chain(self.manifest.delta_of(shard))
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

    fn name(&self, file: usize) -> String {
        let name = || self.manifest.name(file, self.header(file)).text();
        self.is_sharded().then(name).unwrap_or_default()
    }

    pub fn label(&self, file: usize) -> PathBuf {
        self.place.label(&self.name(file))
    }

    pub fn stats(&self) -> Stats {
        match self.is_sharded() {
            true => self.manifest.stats(),
            false => self.header(0).stats(),
        }
    }

    /// The bytes of a file from `start` to `end`. At its end, one more is asked for.
    pub fn read(&self, file: usize, start: u64, end: u64, call: &Call) -> Result<Vec<u8>> {
        let asked = start..end + u64::from(end == self.size(file));
        let bytes = match self.place.read(&self.name(file), asked, call) {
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
        match self.place.start_of("", LEN, call)? {
            Some(part) if part.bytes == self.head => Ok(()),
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

/// An intact manifest. One that is replaced while it is read may come cut short.
pub fn read_manifest(place: &Place, name: &str, call: &Call) -> Result<Part> {
    let read = || {
        let part = place.read(name, 0..MAX_LEN as u64 + 1, call)?;
        Manifest::decode(&part.bytes, &place.label(name)).map(|_| part)
    };
    let is_final = |it: &Result<Part>| !it.as_ref().is_err_and(is_damage);
    (1..READS)
        .map(|_| read())
        .find(is_final)
        .unwrap_or_else(read)
}
