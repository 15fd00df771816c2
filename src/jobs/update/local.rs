//! Updating an index on a disk, under the lock that its builders take.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::UpdateOptions;
use super::site::{Layer, Present, Site};
use crate::base::error::{Error, Result, shown};
use crate::base::metadata;
use crate::base::stats::Kind;
use crate::disk::{self, Access, File, Patience, Temp, Wait};
use crate::frozen::header::Role;
use crate::frozen::{Built, Frozen};
use crate::handles::reader::Reader;
use crate::location::target::{Replace, claim};
use crate::lookup::source::Source;
use crate::shards::dictionary::only_a_part;
use crate::shards::generations::{Contents, OVERTAKEN};
use crate::shards::manifest::Manifest;
use crate::shards::names::{MANIFEST, Name};
use crate::shards::publish::switch;
use crate::shards::{Generation, Shards};

pub struct Local {
    present: Present,
    reader: Reader,
    /// The next manifest or single file. The builder of one shard's share has none.
    lock: Option<Temp>,
    options: UpdateOptions,
}

impl Local {
    pub fn open(path: &Path, options: &UpdateOptions) -> Result<Self> {
        let path = disk::resolve(path)?;
        let entry = Shards::entry_point(&path);
        // First, so that a wrong path is told as such.
        Self::of(Reader::open(&path)?, entry.clone(), options)?;
        let patience = Patience::new(&options.settings.watcher, options.timeout);
        let wait = if options.wait {
            Wait::With(&patience)
        } else {
            Wait::No
        };
        let lock = Temp::create(&entry, Access::like(&entry), wait);
        let lock = lock.map_err(|error| error.locked_as(&path))?;
        // The last writer keeps the lock of its file while it tidies up.
        let wait = if options.wait {
            wait
        } else {
            Wait::Briefly(&options.settings.watcher)
        };
        File::open(&entry, false)?.into_locked(wait)?;
        let site = Self::of(Reader::open(&path)?, entry, options)?;
        Ok(Self {
            lock: Some(lock),
            ..site
        })
    }

    /// For a share of the update of this generation, whose updater has the lock.
    pub fn pinned(dir: &Path, manifest: Manifest, options: &UpdateOptions) -> Result<Self> {
        let reader = Reader::of_shards(Shards::new(manifest.into(), dir.into()));
        Self::of(reader, dir.join(MANIFEST), options)
    }

    fn of(reader: Reader, entry: PathBuf, options: &UpdateOptions) -> Result<Self> {
        let label = reader.path().to_owned();
        let is_part = label
            .file_name()
            .and_then(|it| Name::parse(it.to_str()?))
            .is_some()
            && label.with_file_name(MANIFEST).exists();
        let (manifest, is_file) = match reader.source() {
            Source::Sharded(shards) if entry != label => (shards.manifest.clone(), false),
            Source::Frozen(file) if file.header.role == Role::Whole && !is_part => {
                let mut manifest = Manifest::of_file(file.header)?;
                manifest.metadata = metadata::encode(&file.metadata()?, &label)?;
                (Arc::new(manifest), true)
            }
            Source::Live(_) => {
                let reason = "is a live index, which takes its changes in place";
                return Err(Error::invalid(format!("{} {reason}", shown(&label))));
            }
            _ => return Err(only_a_part(&label)),
        };
        let number = reader.generation();
        Ok(Self {
            present: Present {
                manifest,
                is_file,
                number,
                label,
                entry,
            },
            reader,
            lock: None,
            options: options.clone(),
        })
    }

    fn dir(&self) -> &Path {
        &self.present.label
    }

    fn take_lock(&mut self) -> Result<Temp> {
        (self.lock.take()).ok_or_else(|| Error::invalid("a share cannot be published by itself"))
    }
}

impl Site for Local {
    fn present(&self) -> &Present {
        &self.present
    }

    fn reader(&self, _: &mut dyn Iterator<Item = &[u8]>) -> Result<Reader> {
        Ok(self.reader.clone())
    }

    fn layers(&self, shards: &[usize]) -> Result<Vec<Layer>> {
        let manifest = &self.present.manifest;
        let layer = |&n: &usize| {
            let dictionary = match self.reader.source() {
                Source::Sharded(shards) => shards.shard(n)?.base.dictionary()?.clone(),
                _ => self.base(n)?.dictionary()?.clone(),
            };
            let delta = manifest
                .delta_of(n)
                .map(|file| manifest.open(self.dir(), file));
            Ok(Layer {
                dictionary,
                delta: delta.transpose()?,
            })
        };
        shards.iter().map(layer).collect()
    }

    fn base(&self, shard: usize) -> Result<Frozen> {
        if !self.present.is_file {
            return self.present.manifest.open(self.dir(), shard);
        }
        // Other programs heed no lock.
        let file = Frozen::open(&File::open(&self.present.entry, false)?)?;
        let is_ours = file.header == self.present.manifest.bases[0];
        is_ours
            .then_some(file)
            .ok_or_else(|| Error::conflict(&self.present.label, OVERTAKEN))
    }

    fn kept(&self, number: u64) -> Result<Manifest> {
        let contents =
            Contents::listed(self.dir())?.reading(self.dir(), &[Name::Kept(number).text()]);
        contents?.restorable(number, self.dir())
    }

    fn history(&self) -> Result<Vec<Generation>> {
        Ok(Contents::of(self.dir())?.history())
    }

    fn successor(&mut self) -> Result<Temp> {
        self.take_lock()
    }

    fn put(&mut self, shard: usize, Built { temp, header }: Built) -> Result<()> {
        if self.present.is_file {
            self.lock = Some(temp);
            return Ok(());
        }
        let path = Name::of(shard as u32, &header).within(self.dir());
        self.lock
            .iter()
            .try_for_each(|lock| lock.answer_for(&path))?;
        temp.put_in_place(&path, &self.options.settings.watcher, || Ok(()))
    }

    fn flush(&mut self) -> Result<()> {
        disk::sync_parent(&self.present.entry, "new name")
    }

    fn publish(&mut self, mut new: Manifest) -> Result<()> {
        if !self.present.is_file {
            self.flush()?;
        }
        let (temp, watcher) = (self.take_lock()?, &self.options.settings.watcher);
        if self.present.is_file {
            let claim = claim(&self.present.entry, Replace::Only(Kind::Frozen), watcher)?;
            self.base(0)?;
            temp.publish(watcher, || claim.check())?;
        } else {
            let parent = Some(&*self.present.manifest);
            switch(
                &temp,
                self.dir(),
                &mut new,
                parent,
                self.options.terms,
                watcher,
            )?;
        }
        self.present.move_to(new);
        Ok(())
    }
}
