//! The frozen files that a manifest describes: where each lies, and what they add up to.
//!
//! They are numbered: each shard's base, then each one's oldest delta and so on, then the dictionary.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::OnceLock;

use super::delta::{Delta, MAX_DELTAS, Tally};
use super::manifest::Manifest;
use super::names::Name;
use crate::base::error::{Error, Result};
use crate::base::header::{self, LEN};
use crate::base::stats::{Kind, Stats};
use crate::base::view::View;
use crate::disk::{Bytes, File, system};
use crate::frozen::Frozen;
use crate::frozen::header::{Header, Role};

pub const MISSING: &str = "is missing; if the index was replaced, refresh or open it again";
const SWAPPED: &str = "is not the file that the manifest describes: it is stale or swapped";

/// Each is mapped once for all of its deltas.
pub type Packs = BTreeMap<u64, OnceLock<View>>;

/// Where one of them lies.
#[derive(Clone, Copy)]
pub struct Extent {
    pub name: Name,
    pub start: u64,
    /// That of the whole file of this name.
    pub size: u64,
}

impl Extent {
    /// That of a base or a delta that has a file to itself.
    pub fn alone(shard: usize, header: &Header) -> Self {
        let (name, start, size) = (Name::of(shard as u32, header), 0, header.size());
        Self { name, start, size }
    }

    pub fn of(shard: usize, delta: &Delta) -> Self {
        match delta.packed {
            Some(it) => Self {
                name: Name::Pack(it.tag),
                start: it.start,
                size: it.size,
            },
            None => Self::alone(shard, &delta.header),
        }
    }
}

impl Manifest {
    /// One more than the highest number.
    pub fn numbers(&self) -> usize {
        (MAX_DELTAS + 1) * self.count() + 1
    }

    /// A shard's base, and then its deltas from the oldest on.
    pub fn files_of(&self, shard: usize) -> impl DoubleEndedIterator<Item = usize> + Clone + use<> {
        let count = self.count();
        (0..self.deltas[shard].len() + 1).map(move |tier| tier * count + shard)
    }

    /// The dictionary, if the shard borrows it.
    pub fn lender_of(&self, shard: usize) -> Option<usize> {
        (self.bases[shard].role != Role::Whole).then_some(self.numbers() - 1)
    }

    fn delta(&self, file: usize) -> Option<&Delta> {
        self.deltas[file % self.count()].get((file / self.count()).checked_sub(1)?)
    }

    pub fn header(&self, file: usize) -> Option<&Header> {
        match file + 1 == self.numbers() {
            true => self.dictionary.as_ref(),
            false => (self.bases.get(file)).or_else(|| Some(&self.delta(file)?.header)),
        }
    }

    /// All that there are, with their numbers.
    pub fn files(&self) -> impl Iterator<Item = (usize, &Header)> {
        (0..self.numbers()).filter_map(|file| Some((file, self.header(file)?)))
    }

    pub fn extent(&self, file: usize, header: &Header) -> Extent {
        match self.delta(file) {
            Some(delta) => Extent::of(file % self.count(), delta),
            None if file < self.count() => Extent::alone(file, header),
            None => Extent {
                name: Name::Dictionary(header.tag()),
                ..Extent::alone(0, header)
            },
        }
    }

    /// A pack's comes once for each of its deltas.
    pub fn names(&self) -> impl Iterator<Item = String> {
        (self.files()).map(|(file, header)| self.extent(file, header).name.text())
    }

    /// The error for one of its files, which is or should be at `path`.
    pub fn bad_file(&self, file: usize, path: &Path, reason: &'static str) -> Error {
        let (path, shard) = (path.into(), (file % self.count()) as u32);
        Error::BadShard {
            path,
            shard,
            reason,
        }
    }

    /// As yet unmapped.
    pub fn packs(&self) -> Packs {
        (self.waste().into_keys().map(|tag| (tag, OnceLock::new()))).collect()
    }

    /// Opens a file in `dir`, if it is the very one that this manifest describes.
    pub fn open(&self, dir: &Path, file: usize, packs: &Packs) -> Result<Frozen> {
        let header = (self.header(file)).ok_or_else(|| self.bad_file(file, dir, MISSING))?;
        let Extent { name, start, size } = self.extent(file, header);
        let path = name.within(dir);
        let open = || {
            File::open_if_exists(&path, false)?.ok_or_else(|| self.bad_file(file, &path, MISSING))
        };
        let Name::Pack(tag) = name else {
            let found = open()?;
            return match Frozen::read_header(&found)? == *header {
                true => Frozen::open(&found),
                false => Err(self.bad_file(file, &path, SWAPPED)),
            };
        };
        let resized = || Error::corrupt(&path, 0, "the pack is not of the size that it had");
        let map = || match open()? {
            found if found.size()? == size => {
                system::check_size(&path, size)?;
                Ok(View::new(Bytes::new(&found, 0, size as usize)?))
            }
            _ => Err(resized()),
        };
        let pack = match packs[&tag].get() {
            Some(pack) => pack,
            None => map().map(|pack| packs[&tag].get_or_init(|| pack))?,
        };
        match pack.for_lookup().len() as u64 == size {
            true => Frozen::within(pack, start as usize, &path, header),
            false => Err(resized()),
        }
    }

    /// For each pack by its tag, the bytes of it that this generation has no use for.
    pub fn waste(&self) -> BTreeMap<u64, u64> {
        let mut packs = BTreeMap::new();
        for delta in self.deltas.iter().flatten() {
            if let Some(packed) = delta.packed {
                let left: &mut u64 = packs.entry(packed.tag).or_insert(packed.size);
                *left = left.saturating_sub(delta.header.size());
            }
        }
        packs
    }

    pub fn stats(&self) -> Stats {
        fn total(parts: impl Iterator<Item = u64>) -> u64 {
            parts.fold(0, u64::saturating_add)
        }
        let files: Vec<_> = self.files().map(|it| it.1.stats()).collect();
        let sum = |field: fn(&Stats) -> u64| total(files.iter().map(field));
        let held = |field: fn(Tally) -> u64| total((0..self.count()).map(|n| field(self.tally(n))));
        let mut layouts = (self.bases.iter().filter(|it| it.keys > 0)).map(Header::layout);
        let first = layouts.next();
        let deltas = Vec::from_iter(self.deltas.iter().flatten().map(|it| it.header.size()));
        let own = ((files.len() + 1) * LEN + deltas.len() * (self.entry_len() - LEN)) as u64;
        let (metadata, waste) = (
            self.metadata.len() as u64,
            total(self.waste().into_values()),
        );
        Stats {
            layout: first.filter(|&first| layouts.all(|layout| layout == first)),
            shards: self.plan.shards(),
            deltas: deltas.len() as u32,
            delta_bytes: total(deltas.into_iter()).saturating_add(waste),
            keys: held(|it| it.keys),
            values: held(|it| it.values),
            compressed: self.is_compressed(),
            slots: sum(|s| s.slots),
            used_slots: sum(|s| s.used_slots),
            data_bytes: held(|it| it.data_bytes),
            garbage_bytes: waste,
            file_bytes: total([sum(|s| s.file_bytes), own, metadata, waste].into_iter()),
            header_bytes: sum(|s| s.header_bytes) + own,
            slot_bytes: sum(|s| s.slot_bytes),
            pilot_bytes: sum(|s| s.pilot_bytes),
            record_bytes: sum(|s| s.record_bytes).saturating_add(waste),
            checksum_bytes: sum(|s| s.checksum_bytes),
            dictionary_bytes: sum(|s| s.dictionary_bytes),
            metadata_bytes: sum(|s| s.metadata_bytes) + metadata,
            ..Stats::empty(Kind::Sharded, header::VERSION)
        }
    }
}
