//! An index to read: on a disk, or at a URL.

use std::borrow::Cow;
use std::path::Path;

use hidx::{ReadOptions, Reader, Report, Stats};

use crate::process::failure::Result;
use crate::process::progress;
use crate::process::store::{self, Remote};

#[derive(Clone)]
pub struct Index {
    /// At a URL, it has only the metadata. Lookups go through [`for_keys`](Self::for_keys).
    pub outline: Reader,
    pub remote: Option<Remote>,
}

impl Index {
    pub fn open(path: &Path, preload: bool) -> Result<Self> {
        let remote = store::url(path)?
            .map(|url| store::open(url, preload))
            .transpose()?;
        let outline = match &remote {
            Some(remote) => remote.outline()?,
            None => options().preload(preload).open(path)?,
        };
        Ok(Self { outline, remote })
    }

    /// The outer error is one of usage, and the inner the outcome.
    pub fn verify(path: &Path) -> Result<hidx::Result<Report>> {
        Ok(store::url(path)?.map_or_else(|| options().verify(path), store::verify))
    }

    pub fn stats(&self) -> Stats {
        (self.remote.as_ref()).map_or_else(|| self.outline.stats(), Remote::stats)
    }

    pub fn generation(&self) -> Result<Option<u64>> {
        Ok((self.remote.as_ref())
            .map_or_else(|| Ok(self.outline.generation()), Remote::generation)?)
    }

    /// A reader that answers for `keys`, and perhaps for no others.
    pub fn for_keys<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) -> Result<Cow<'_, Reader>> {
        Ok(match &self.remote {
            Some(remote) => Cow::Owned(remote.fetch(keys)?),
            None => Cow::Borrowed(&self.outline),
        })
    }

    /// A reader of all of it.
    pub fn whole(self) -> Result<Reader> {
        Ok(self.remote.map_or(Ok(self.outline), |it| it.download())?)
    }

    /// Readers that together have every record once.
    pub fn parts(&self) -> impl Iterator<Item = hidx::Result<Reader>> {
        let local = self.remote.is_none().then(|| Ok(self.outline.clone()));
        self.remote.iter().flat_map(Remote::shards).chain(local)
    }

    /// Up to `count` of its keys, to tell how they are spelled.
    pub fn samples(&self, count: usize) -> Vec<Vec<u8>> {
        if let Some(remote) = &self.remote {
            return remote.sample().into_iter().flatten().collect();
        }
        let records = self.outline.records().take(count).flatten();
        records.map(|(key, _)| key.into()).collect()
    }
}

fn options() -> ReadOptions {
    ReadOptions::new().progress(progress::report)
}
