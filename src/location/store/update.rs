//! Updating an index in a store. A conditional put takes the place of the lock.

use std::path::PathBuf;
use std::time::Duration;

use super::call::jittered;
use super::place::Place;
use super::publish::temporary_name;
use super::upload::MAX_CONDITIONAL;
use super::version::Version;
use super::{Reader, Upload};
use crate::base::error::{Error, Result, shown};
use crate::base::header::LEN;
use crate::base::metadata;
use crate::disk::{self, Access, Temp, Wait};
use crate::frozen::{Built, Dictionary, Frozen};
use crate::jobs::update::site::{Layer, Present, Site};
use crate::shards::dictionary::only_a_part;
use crate::shards::generations::OVERTAKEN;
use crate::shards::manifest::Manifest;
use crate::shards::names::{MANIFEST, Name};
use crate::{BuildOptions, Generation, UpdateOptions, Updater};

/// New files are uploaded together once they take so much of the local disk.
const WAITING_BYTES: u64 = 256 << 20;

struct Remote {
    place: Place,
    reader: Reader,
    present: Present,
    options: UpdateOptions,
    /// Its directory takes the new files.
    upload: Upload,
    /// Those that are on the local disk, with their sizes, and those that are in the store.
    waiting: Vec<(String, u64)>,
    sent: Vec<String>,
}

impl Place {
    /// See [`Options::update`](super::Options::update).
    pub fn update(&self, options: &UpdateOptions) -> Result<Updater> {
        let mut place = self.clone();
        place.options.generation = None;
        let site = Remote::new(&place, place.open()?, options)?;
        site.check_conditions()?;
        Updater::new(Box::new(site), options)
    }

    /// Starts a share of the update that gave this [`pin`](Updater::pin).
    pub fn update_share(&self, pin: Vec<u8>, options: &UpdateOptions) -> Result<Updater> {
        let site = Remote::new(self, self.open_pinned((pin, false))?, options)?;
        Updater::new(Box::new(site), options)
    }
}

fn present_of(place: &Place, reader: &Reader, upload: &Upload) -> Result<Present> {
    let (version, label) = (&reader.0.version, place.label(""));
    let (is_file, mut manifest) = (!version.is_sharded(), version.manifest.clone());
    let is_part = Name::parse(&place.parent().1).is_some_and(|it| !it.is_manifest());
    if version.is_named || is_file && is_part {
        return Err(only_a_part(&label));
    }
    let mut entry = PathBuf::from(upload.path());
    if is_file {
        let metadata = metadata::encode(&reader.metadata()?, &label)?;
        manifest = Manifest {
            metadata,
            ..Manifest::clone(&manifest)
        }
        .into();
    } else {
        disk::create_dir(&entry)?;
        entry.push(MANIFEST);
    }
    Ok(Present {
        manifest,
        is_file,
        number: reader.generation()?,
        label,
        entry,
    })
}

impl Remote {
    fn new(place: &Place, reader: Reader, options: &UpdateOptions) -> Result<Self> {
        let upload = place.upload_unchecked(&BuildOptions::new())?;
        Ok(Self {
            present: present_of(place, &reader, &upload)?,
            place: place.clone(),
            options: options.clone(),
            reader,
            upload,
            waiting: Vec::new(),
            sent: Vec::new(),
        })
    }

    /// Fails now, and not after all the work, if nothing can be put here or a rival would go unseen.
    fn check_conditions(&self) -> Result<()> {
        let (call, is_file) = (self.place.call(), self.present.is_file);
        let (directory, name) = match is_file {
            true => self.place.parent(),
            false => (self.place.clone(), MANIFEST.into()),
        };
        if self.options.only_writer {
            return directory.try_writing(&call);
        }
        self.check_size(self.present.manifest.bases[0].size())?;
        let tag = directory.read(&name, 0..LEN as u64, &call)?.tag;
        match directory.has_conditions(&temporary_name(), tag.as_deref(), &call)? {
            true => Ok(()),
            false => {
                Err(self.unguarded("this store or its client cannot put a file on a condition"))
            }
        }
    }

    fn check_size(&self, size: u64) -> Result<()> {
        match self.present.is_file && size > MAX_CONDITIONAL && !self.options.only_writer {
            true => Err(self.unguarded(
                "a single file of over 256 MiB cannot be put on a condition, unlike shards",
            )),
            false => Ok(()),
        }
    }

    fn unguarded(&self, cause: &str) -> Error {
        Error::invalid(format!(
            "{}: {cause}, so one update could overwrite another; if nothing else writes to the \
             index, say so with only_writer (in the tool, --only-writer)",
            shown(&self.present.label)
        ))
    }

    fn version(&self) -> &Version {
        &self.reader.0.version
    }

    /// The tokens in a file, which is not downloaded for their sake.
    fn tokens_in(&self, file: usize, call: &super::call::Call) -> Result<Dictionary> {
        if self.version().header(file).tokens == 0 {
            return Ok(Dictionary::empty());
        }
        let by_range = || Ok(self.reader.0.ranges.end(file, call)?.dictionary.clone());
        self.reader
            .ask(file, |it| it.dictionary().cloned(), by_range)
    }
}

impl Site for Remote {
    fn present(&self) -> &Present {
        &self.present
    }

    fn reader(&self, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<crate::Reader> {
        self.reader.fetch(keys)
    }

    fn layers(&self, shards: &[usize]) -> Result<Vec<Layer>> {
        let (manifest, call) = (&self.present.manifest, self.place.call());
        let lender = shards.iter().find_map(|&n| manifest.lender_of(n));
        let small = shards
            .iter()
            .filter_map(|&n| manifest.delta_of(n))
            .chain(lender);
        let mut files = self.reader.0.copies.files(small, true)?;
        let dictionaries = call.each(shards, 16, |&n| match manifest.lender_of(n) {
            Some(lender) => files[&lender].dictionary().cloned(),
            None => self.tokens_in(n, &call),
        })?;
        let deltas = shards.iter().map(|&n| files.remove(&manifest.delta_of(n)?));
        let layers = dictionaries.into_iter().zip(deltas);
        Ok(layers
            .map(|(dictionary, delta)| Layer { dictionary, delta })
            .collect())
    }

    fn base(&self, shard: usize) -> Result<Frozen> {
        self.reader.0.copies.file(shard)
    }

    fn kept(&self, number: u64) -> Result<Manifest> {
        let contents = self
            .place
            .contents(|_| vec![Name::Kept(number).text()], &self.place.call());
        contents?.restorable(number, &self.present.label)
    }

    fn history(&self) -> Result<Vec<Generation>> {
        self.place.history()
    }

    fn successor(&mut self) -> Result<Temp> {
        Temp::create(
            &self.present.entry,
            Access::like(&self.present.entry),
            Wait::No,
        )
    }

    fn put(&mut self, shard: usize, Built { temp, header }: Built) -> Result<()> {
        let (name, watcher) = (
            Name::of(shard as u32, &header),
            &self.options.settings.watcher,
        );
        if self.present.is_file {
            self.check_size(header.size())?;
            return temp.put_in_place(&self.present.entry, watcher, || Ok(()));
        }
        temp.put_in_place(&name.within(self.upload.path()), watcher, || Ok(()))?;
        self.waiting.push((name.text(), header.size()));
        match self.waiting.iter().map(|it| it.1).sum::<u64>() > WAITING_BYTES {
            true => self.flush(),
            false => Ok(()),
        }
    }

    fn flush(&mut self) -> Result<()> {
        let names = Vec::from_iter(self.waiting.drain(..).map(|it| it.0));
        self.upload.put_shards(&names, &self.place.call())?;
        for name in &names {
            let _ = disk::remove_if(&self.upload.path().join(name), || true);
        }
        self.sent.extend(names);
        Ok(())
    }

    fn publish(&mut self, mut new: Manifest) -> Result<()> {
        let (parent, call) = (self.present.manifest.clone(), self.place.call());
        if self.present.is_file {
            let seen = self
                .place
                .start_of("", LEN, &call)?
                .filter(|it| it.bytes == self.version().head);
            if seen.is_none() || !self.upload.put_file(seen.as_ref(), &call)? {
                return Err(Error::conflict(&self.present.label, OVERTAKEN));
            }
        } else {
            self.flush()?;
            // From here on they may be in use, whatever the outcome seems to be.
            self.sent.clear();
            let outcome = self
                .place
                .switch(&mut new, Some(&parent), self.options.terms);
            if matches!(
                outcome,
                Err(Error::Conflict { .. } | Error::BadShard { .. })
            ) {
                let old = std::collections::BTreeSet::from_iter(parent.names());
                self.place
                    .discard_unnamed(new.names().filter(|it| !old.contains(it)).collect());
            }
            outcome?;
        }
        self.present.move_to(new);
        Ok(())
    }

    fn abandon(&mut self) {
        self.place.discard(
            &std::mem::take(&mut self.sent),
            &super::call::Call::aftermath(),
        );
    }

    fn catch_up(&mut self) -> Result<bool> {
        // So that rivals do not come back together.
        self.place
            .call()
            .pause::<Error>(jittered(Duration::from_millis(20)))?;
        let mut reader = self.reader.clone();
        let has_moved = reader.refresh()?;
        if has_moved {
            (self.present, self.reader) = (present_of(&self.place, &reader, &self.upload)?, reader);
        }
        Ok(has_moved)
    }
}
