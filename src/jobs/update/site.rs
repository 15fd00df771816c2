//! The index that an update starts from, and the way back to where it lies.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::UpdateOptions;
use crate::base::error::{Error, Result, shown};
use crate::base::metadata::Metadata;
use crate::base::stats::{Kind, Stats};
use crate::disk::{File, Patience, Temp, Wait};
use crate::frozen::header::Role;
use crate::frozen::{Built, Dictionary, Frozen};
use crate::handles::pinned::Pinned;
use crate::handles::read_options::ReadOptions;
use crate::location::Location;
use crate::location::publish::Publisher;
use crate::shards::dictionary::only_a_part;
use crate::shards::manifest::Manifest;
use crate::shards::names::{MANIFEST, Name};

/// New files are sent on together once they take so much of the local disk.
const WAITING_BYTES: u64 = 256 << 20;

pub struct Site {
    pub reader: Pinned,
    pub publisher: Publisher,
    /// A single file counts as one shard.
    pub manifest: Arc<Manifest>,
    pub is_file: bool,
    pub number: Option<u64>,
    /// What messages call the index.
    pub label: PathBuf,
    /// That of a single file.
    successor: Option<Temp>,
    waiting_bytes: u64,
}

/// What a shard's next delta is made from.
pub struct Layer {
    /// That of its base.
    pub dictionary: Dictionary,
    pub delta: Option<Frozen>,
}

impl Site {
    pub fn open(location: &Location, options: &UpdateOptions) -> Result<Self> {
        // First, so that a wrong path is told as such.
        let mut site = Self::of(ReadOptions::new().open_at(location.0.resolve()?)?, options)?;
        let watcher = &options.settings.watcher;
        let patience = Patience::new(watcher, options.timeout);
        let wait = [Wait::No, Wait::With(&patience)][usize::from(options.wait)];
        let locked = site.publisher.lock(wait).map(drop);
        locked.map_err(|error| error.locked_as(&site.label))?;
        // The last writer keeps the lock of its file while it tidies up.
        if let Some(entry) = File::open_if_exists(&site.publisher.entry, false)? {
            entry.into_locked(match options.wait {
                true => Wait::With(&patience),
                false => Wait::Briefly(watcher),
            })?;
            site.catch_up(Duration::ZERO)?;
        }
        (site.publisher).check_writing(site.manifest.bases[0].size())?;
        Ok(site)
    }

    /// Without the lock, as for a share of an update whose updater has it.
    pub fn of(reader: Pinned, options: &UpdateOptions) -> Result<Self> {
        let (version, label) = (reader.version(), reader.path().to_owned());
        if reader.stats().kind == Kind::Live {
            let reason =
                "is a live index, which takes its changes in place, as by `load` and `put`";
            return Err(Error::invalid(format!("{} {reason}", shown(&label))));
        }
        let (is_file, manifest) = (version.manifest.is_none(), reader.manifest()?);
        if manifest.map_flags() & crate::base::header::MAPS != 0 {
            let reason =
                "has named maps or deadlines, and so takes no update; thaw it to change it";
            return Err(Error::invalid(format!("{} {reason}", shown(&label))));
        }
        let (parent, name) = version.home.0.parent();
        let is_part = || Name::parse(&name).is_some() && parent.0.read(MANIFEST, 1).is_ok();
        if version.is_named || is_file && (manifest.bases[0].role != Role::Whole || is_part()) {
            return Err(only_a_part(&label));
        }
        let watcher = &options.settings.watcher;
        let mut publisher = Publisher::new(&version.home, is_file, options.terms, watcher)?;
        publisher.is_guarded = !options.only_writer;
        Ok(Self {
            number: reader.generation()?,
            reader,
            publisher,
            manifest,
            is_file,
            label,
            successor: None,
            waiting_bytes: 0,
        })
    }

    pub fn metadata(&self) -> Result<Metadata> {
        self.manifest.metadata(&self.label)
    }

    pub fn stats(&self) -> Stats {
        match self.is_file {
            true => self.manifest.bases[0].stats(),
            false => self.manifest.stats(),
        }
    }

    pub fn layers(&self, shards: &[usize]) -> Result<Vec<Layer>> {
        let deltas = shards.iter().map(|&n| self.manifest.delta_of(n));
        let mut files = (self.reader).files(&Vec::from_iter(deltas.clone().flatten()))?;
        let layer = |(dictionary, delta): (_, Option<usize>)| Layer {
            dictionary,
            delta: delta.and_then(|it| files.remove(&it)),
        };
        let dictionaries = self.reader.dictionaries(shards)?.into_iter();
        Ok(dictionaries.zip(deltas).map(layer).collect())
    }

    pub fn base(&self, shard: usize) -> Result<Frozen> {
        let base = self.reader.files(&[shard])?.remove(&shard);
        Ok(base.expect("it was asked for"))
    }

    /// Takes a shard's new base or delta.
    pub fn put(&mut self, shard: usize, Built { temp, header }: Built) -> Result<()> {
        if self.is_file {
            self.successor = Some(temp);
            return Ok(());
        }
        self.publisher.put(Name::of(shard as u32, &header), temp)?;
        self.waiting_bytes += header.size();
        if self.waiting_bytes > WAITING_BYTES {
            self.waiting_bytes = 0;
            self.publisher.flush()?;
        }
        Ok(())
    }

    /// Makes `new` the present state, or fails with a conflict if that is no longer ours.
    pub fn publish(&mut self, mut new: Manifest) -> Result<()> {
        if self.is_file {
            (self.publisher).replace_file(self.successor.take(), self.manifest.bases.first())?;
        } else {
            self.publisher.switch(&mut new, Some(&self.manifest))?;
            self.number = Some(new.stamp.number);
        }
        self.manifest = new.into();
        Ok(())
    }

    /// Moves on to another writer's state after a `pause`, and says whether there was one.
    pub fn catch_up(&mut self, pause: Duration) -> Result<bool> {
        self.publisher.watcher.pause(pause)?;
        let mut reader = self.reader.clone();
        if !reader.refresh()? {
            return Ok(false);
        } else if reader.stats().kind != self.stats().kind {
            return Err(Error::conflict(&self.label, super::CHANGED));
        }
        (self.manifest, self.number) = (reader.manifest()?, reader.generation()?);
        self.reader = reader;
        Ok(true)
    }
}
