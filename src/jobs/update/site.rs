//! The index that an update starts from, and the way back to where it lies.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::UpdateOptions;
use super::apply::Outcome;
use crate::base::error::{Error, Result, is_full, shown};
use crate::base::hash::Seed;
use crate::base::metadata::Metadata;
use crate::base::stats::{Kind, Stats};
use crate::disk::{File, Patience, Temp, Wait};
use crate::frozen::Built;
use crate::frozen::header::{Header, Role};
use crate::handles::pinned::Pinned;
use crate::handles::read_options::ReadOptions;
use crate::location::Location;
use crate::location::publish::{Publisher, start_shard};
use crate::shards::Shard;
use crate::shards::delta::Packed;
use crate::shards::dictionary::only_a_part;
use crate::shards::manifest::Manifest;
use crate::shards::names::{MANIFEST, Name};

/// New files are sent on together once they take so much of the local disk.
const WAITING_BYTES: u64 = 256 << 20;
/// A pack is closed at this size.
const PACK_BYTES: usize = 8 << 20;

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
    pack: Option<Pack>,
    /// Those of the closed ones, by their tags.
    pack_sizes: HashMap<u64, u64>,
}

/// A file that small deltas are gathered in.
struct Pack {
    temp: Temp,
    tag: u64,
    bytes: Vec<u8>,
}

impl Site {
    pub fn open(location: &Location, options: &UpdateOptions) -> Result<Self> {
        // First, so that a wrong path is told as such.
        let open = || Self::of(ReadOptions::new().open_at(location.0.resolve()?)?, options);
        let mut site = unless_replaced(open)?;
        let watcher = &options.settings.watcher;
        let patience = Patience::new(watcher, options.timeout);
        let wait = [Wait::No, Wait::With(&patience)][usize::from(options.wait)];
        let mut locked = site.publisher.lock(wait).map(drop);
        // The lock is a file, and some filesystems have no room even for an empty one.
        if matches!(&locked, Err(Error::Io { source, .. }) if is_full(source))
            && options.terms.keep.is_nothing()
            && !site.is_file
        {
            site.publisher.make_room(&site.manifest)?;
            locked = site.publisher.lock(wait).map(drop);
        }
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
            let reason = "is a live index, which takes its changes in place, as by `load` and \
                          `put`; `freeze` makes one that takes updates";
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
            pack: None,
            pack_sizes: HashMap::new(),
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

    /// With all their files at hand.
    pub fn shards(&self, shards: &[usize]) -> Result<Vec<Shard>> {
        let numbers = |&n: &usize| self.manifest.files_of(n);
        let mut files = (self.reader).files(&Vec::from_iter(shards.iter().flat_map(numbers)))?;
        let assemble = |(n, dictionary)| {
            Shard::new(
                numbers(n).filter_map(|it| files.remove(&it)),
                Some(&dictionary),
            )
        };
        (shards
            .iter()
            .zip(self.reader.dictionaries(shards)?)
            .map(assemble))
        .collect()
    }

    pub fn start_base(&mut self, shard: usize) -> Result<Temp> {
        match self.is_file {
            true => self.publisher.take_lock(Wait::No),
            false => start_shard(self.publisher.access(), shard as u32),
        }
    }

    /// Takes a shard's new base, and gives its header.
    pub fn put_base(&mut self, shard: usize, mut built: Built) -> Result<Header> {
        if self.is_file {
            built.header.updates = self.manifest.bases[0].updates.saturating_add(1);
            built.temp.file().write_at(0, &built.header.encode())?;
            self.successor = Some(built.temp);
            return Ok(built.header);
        }
        let header = built.header;
        self.put(shard, built).map(|_| header)
    }

    /// Takes a shard's new file. A nameless one goes to a pack, whose size is not known yet.
    pub fn put(&mut self, shard: usize, Built { temp, header }: Built) -> Result<Option<Packed>> {
        if !temp.is_nameless() {
            return (self.send(Name::of(shard as u32, &header), temp, header.size()))
                .map(|()| None);
        }
        if self
            .pack
            .as_ref()
            .is_some_and(|it| it.bytes.len() >= PACK_BYTES)
        {
            self.close_pack()?;
        }
        let Pack { tag, bytes, .. } = match &mut self.pack {
            Some(pack) => pack,
            none => none.insert(Pack {
                temp: start_shard(self.publisher.access(), shard as u32)?,
                tag: Seed::random().0,
                bytes: Vec::new(),
            }),
        };
        let start = bytes.len();
        bytes.resize(start + header.size() as usize, 0);
        temp.file().read_exact_at(0, &mut bytes[start..])?;
        let (tag, start, size) = (*tag, start as u64, 0);
        Ok(Some(Packed { tag, start, size }))
    }

    fn close_pack(&mut self) -> Result<()> {
        let Some(Pack { temp, tag, bytes }) = self.pack.take() else {
            return Ok(());
        };
        temp.file().write_at(0, &bytes)?;
        self.pack_sizes.insert(tag, bytes.len() as u64);
        self.send(Name::Pack(tag), temp, bytes.len() as u64)
    }

    /// Tells the new deltas the sizes of their packs.
    pub fn close_packs(&mut self, outcomes: &mut [Outcome]) -> Result<()> {
        self.close_pack()?;
        let newest = outcomes
            .iter_mut()
            .filter_map(|it| it.deltas.last_mut()?.packed.as_mut());
        newest.for_each(|it| it.size = self.pack_sizes[&it.tag]);
        Ok(())
    }

    fn send(&mut self, name: Name, temp: Temp, size: u64) -> Result<()> {
        self.publisher.put(name, temp)?;
        self.waiting_bytes += size;
        if self.waiting_bytes > WAITING_BYTES {
            self.waiting_bytes = 0;
            self.publisher.flush()?;
        }
        Ok(())
    }

    /// Gives up what was put.
    pub fn abandon(&mut self) {
        self.pack = None;
        self.publisher.abandon();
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
        let look = || {
            let mut reader = self.reader.clone();
            match reader.refresh()? {
                true if reader.stats().kind != self.stats().kind => {
                    Err(Error::conflict(&self.label, super::job::CHANGED))
                }
                true => Ok(Some((reader.manifest()?, reader))),
                false => Ok(None),
            }
        };
        let Some((manifest, reader)) = unless_replaced(look)? else {
            return Ok(false);
        };
        (self.manifest, self.number) = (manifest, reader.generation()?);
        self.reader = reader;
        Ok(true)
    }
}

/// A single file in a store can be replaced between the reads of its header and of its metadata.
fn unless_replaced<R>(read: impl Fn() -> Result<R>) -> Result<R> {
    let is_final = |it: &Result<R>| !matches!(it, Err(Error::Replaced { .. }));
    (0..8).map(|_| read()).find(is_final).unwrap_or_else(read)
}
