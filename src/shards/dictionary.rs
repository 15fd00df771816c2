//! The dictionary that the shards of an index share: a frozen file without keys.

use std::fmt;
use std::path::Path;

use super::manifest::Manifest;
use super::names::{MANIFEST, Name};
use crate::base::error::{Error, Result, shown};
use crate::base::view::View;
use crate::disk::{self, File};
use crate::frozen::header::{Header, Role};
use crate::frozen::{Dictionary, Frozen, Settings};

/// With fewer bytes of records, a file of its own would cost a dictionary more than sharing saves.
pub const WORTH_SHARING: usize = 256 << 10;

/// Such a file, in memory.
#[derive(Clone)]
pub struct Shared {
    pub header: Header,
    dictionary: Dictionary,
    file: View,
}

impl Shared {
    pub fn of(bytes: Vec<u8>) -> Result<Self> {
        let file = View::of(bytes);
        let frozen = Frozen::of(file.clone(), Path::new("the dictionary"))?;
        let (header, dictionary) = (frozen.header, frozen.dictionary()?.clone());
        Ok(Self {
            header,
            dictionary,
            file,
        })
    }

    /// Trains one on `sample`, which saw this `share` of the values. A scratch file goes `beside`.
    #[cfg(feature = "compress")]
    pub fn train(
        sample: &crate::frozen::Sample,
        share: f64,
        beside: &Path,
    ) -> Result<Option<Self>> {
        let Some(dictionary) = sample.train(share) else {
            return Ok(None);
        };
        let mut settings = Settings::default();
        (settings.compress, settings.dictionary) = (true, Some(dictionary));
        let temp = disk::Temp::nameless(beside)?;
        let stage = crate::frozen::Stage::start(temp, beside, sample.seed, settings, false)?;
        let built = stage.finish(&mut Default::default())?;
        let mut bytes = vec![0; built.header.size() as usize];
        built.temp.file().read_exact_at(0, &mut bytes)?;
        Self::of(bytes).map(Some)
    }

    pub fn bytes(&self) -> &[u8] {
        self.file.for_scan()
    }

    pub fn name(&self) -> Name {
        Name::Dictionary(self.header.tag())
    }

    /// Has the shards that are built under `settings` borrow it.
    pub fn lend(&self, settings: &mut Settings) {
        settings.compress = true;
        settings.role = Role::Borrows(self.header.tag());
        settings.dictionary = Some(self.dictionary.clone());
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name().text())
    }
}

/// Opens a frozen file by itself. A shard finds the dictionary that it borrows beside it.
pub fn open_alone(file: &File) -> Result<Frozen> {
    check_alone(file.path(), &Frozen::read_header(file)?)?;
    let frozen = Frozen::open(file)?;
    let Role::Borrows(tag) = frozen.header.role else {
        return Ok(frozen);
    };
    let path = disk::resolve(file.path())?.with_file_name(Name::Dictionary(tag).text());
    let lender = Frozen::open(&File::open(&path, false)?)?;
    if lender.header.tag() != tag {
        return Err(lender.corrupt(0, "this is not the dictionary that its name says"));
    }
    Ok(frozen.borrowing(lender.dictionary()?))
}

/// Refuses a delta, and a shard whose records are outdated by one.
pub fn check_alone(path: &Path, header: &Header) -> Result<()> {
    let has_delta = || {
        let Name::Base(shard, _) = Name::parse(path.file_name()?.to_str()?)? else {
            return None;
        };
        let manifest = File::open(&path.with_file_name(MANIFEST), false).ok()?;
        let manifest = Manifest::read(&manifest).ok()?;
        let delta = manifest.deltas.get(shard as usize)?.first()?;
        Some(delta.header.role == Role::Delta(header.tag()))
    };
    match header.is_delta() || has_delta() == Some(true) {
        true => Err(only_a_part(path)),
        false => Ok(()),
    }
}

pub fn only_a_part(path: &Path) -> Error {
    let path = shown(path);
    Error::invalid(format!(
        "{path} is only a part of a sharded index; give its directory"
    ))
}
