//! One version of an index in a store: which files it has, and what must be in them.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use super::backend::Part;
use super::call::Call;
use super::place::Place;
use crate::error::{Error, Result};
use crate::frozen::header::Header;
use crate::header::{self, LEN};
use crate::shards::ShardPlan;
use crate::shards::manifest::{MANIFEST, MAX_LEN, MISSING, Manifest};
use crate::stats::{Kind, Stats};

/// How often bytes are read before damage is put down to the store, and not to their way here.
pub const READS: usize = 3;

/// A manifest, or the header of a frozen file. Either one determines all of the content.
pub struct Version {
    /// The directory of the shards, or the file.
    pub place: Place,
    /// A frozen file counts as one shard, whose name is "".
    pub manifest: Arc<Manifest>,
    pub names: Vec<String>,
    pub head: Vec<u8>,
    /// Whether the URL names the manifest itself, as for an earlier generation.
    pub is_named: bool,
}

impl Version {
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
        let (manifest, names) = if head.len() > LEN {
            let manifest = Manifest::decode(&head, &label)?;
            let names = manifest.shard_names().collect();
            (manifest, names)
        } else {
            let manifest = Manifest {
                plan: ShardPlan::with_seed(1, 0)?,
                headers: vec![Header::decode(&head, &label, 0)?],
                metadata: Vec::new(),
            };
            (manifest, vec![String::new()])
        };
        Ok(Self {
            place: if is_named {
                place.parent().0
            } else {
                place.clone()
            },
            manifest: manifest.into(),
            names,
            head,
            is_named,
        })
    }

    pub fn is_sharded(&self) -> bool {
        self.head.len() > LEN
    }

    pub fn header(&self, shard: usize) -> &Header {
        &self.manifest.headers[shard]
    }

    pub fn size(&self, shard: usize) -> u64 {
        self.header(shard).checksums().end as u64
    }

    pub fn label(&self, shard: usize) -> PathBuf {
        self.place.label(&self.names[shard])
    }

    pub fn stats(&self) -> Stats {
        match self.is_sharded() {
            true => self.manifest.stats(),
            false => self.header(0).stats(),
        }
    }

    /// The bytes of a shard from `start` to `end`. At its end, one more is asked for.
    pub fn read(&self, shard: usize, start: u64, end: u64, call: &Call) -> Result<Vec<u8>> {
        let asked = start..end + u64::from(end == self.size(shard));
        let bytes = match self.place.read(&self.names[shard], asked, call) {
            Err(error) if error.is_io(ErrorKind::NotFound) => return Err(self.gone(shard)),
            part => part?.bytes,
        };
        if bytes.len() as u64 == end - start {
            return Ok(bytes);
        }
        let reason = "the store's file does not have the size that its header says";
        Err(Error::corrupt(&self.label(shard), start, reason))
    }

    /// Reads and checks something of a shard, and again if it comes damaged.
    pub fn sound<R>(
        &self,
        shard: usize,
        call: &Call,
        mut read: impl FnMut() -> Result<R>,
    ) -> Result<R> {
        for _ in 1..READS {
            match read() {
                Err(error) if is_damage(&error) => self.check_in_place(shard, call)?,
                outcome => return outcome,
            }
        }
        read()
    }

    /// A shard's name follows from its content, but a single file can be replaced.
    fn check_in_place(&self, shard: usize, call: &Call) -> Result<()> {
        if self.is_sharded() {
            return Ok(());
        }
        match self.place.start_of("", LEN, call)? {
            Some(part) if part.bytes == self.head => Ok(()),
            _ => Err(self.gone(shard)),
        }
    }

    fn gone(&self, shard: usize) -> Error {
        let path = self.label(shard);
        if !self.is_sharded() {
            return Error::Replaced { path };
        }
        Error::BadShard {
            path,
            shard: shard as u32,
            reason: MISSING,
        }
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
