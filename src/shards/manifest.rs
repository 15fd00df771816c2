//! The manifest: one generation's plan, a copy of each file's header, and the metadata.
//!
//! ```text
//! | header | the bases' headers | metadata | the dictionary's header | an entry for each delta |
//! ```
//!
//! Its files are numbered: first each shard's base, then each one's delta, then the dictionary.

use std::path::Path;

use super::history::Origin;
use super::names::{MAX_NUMBER, Name};
use super::plan::{MAX_SHARDS, ShardPlan};
use crate::base::bytes::u64_at;
use crate::base::error::{Error, Result};
use crate::base::header::{self, DELTA, Fields, LEN, METADATA, REVISED, SHARED_DICTIONARY, digest};
use crate::base::metadata::{self, MAX_ENCODED};
use crate::base::stats::{Kind, Stats};
use crate::disk::File;
use crate::frozen::Frozen;
use crate::frozen::header::{Header, Role};

pub const MISSING: &str = "is missing; if the index was replaced, refresh or open it again";
pub const MAX_LEN: usize = 2 * LEN + MAX_SHARDS as usize * (LEN + Delta::LEN) + MAX_ENCODED;
const ORIGINS: [Origin; 4] = [
    Origin::Build,
    Origin::Update,
    Origin::Compaction,
    Origin::Restore,
];

#[derive(Clone)]
pub struct Manifest {
    pub plan: ShardPlan,
    pub bases: Vec<Header>,
    pub deltas: Vec<Option<Delta>>,
    /// The file that bases borrow their tokens from.
    pub dictionary: Option<Header>,
    /// Encoded. It is here so that it can be read without the shards.
    pub metadata: Vec<u8>,
    /// Whether an update has changed the metadata, so that shards may have an older copy.
    pub is_revised: bool,
    pub stamp: Stamp,
}

/// A generation's place in the history. The first two releases wrote zeros.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Stamp {
    pub number: u64,
    /// In milliseconds since 1970, or 0 where the file's own time stands for it.
    pub time: u64,
    pub origin: Origin,
    /// The last update or restore that changed the records, or 0.
    pub changed: u64,
    /// Those before this one were given up, though their files may still be there.
    pub oldest: u64,
}

/// What a shard holds.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    pub keys: u64,
    pub values: u64,
    pub data_bytes: u64,
}

impl Tally {
    pub fn of(header: &Header) -> Self {
        Self {
            keys: header.keys,
            values: header.values,
            data_bytes: header.data_bytes,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Delta {
    pub header: Header,
    /// The base and the delta together.
    pub merged: Tally,
    /// The data in all deltas that this base has had.
    pub spent: u64,
}

impl Delta {
    pub const LEN: usize = LEN + 40;

    pub fn encode(&self, shard: usize) -> Vec<u8> {
        let Tally {
            keys,
            values,
            data_bytes,
        } = self.merged;
        let words = [shard as u64, keys, values, data_bytes, self.spent];
        [
            &self.header.encode(),
            words.map(u64::to_le_bytes).as_flattened(),
        ]
        .concat()
    }

    /// Gives its shard too.
    pub fn decode(bytes: &[u8; Self::LEN], path: &Path, offset: u64) -> Result<(usize, Self)> {
        let [shard, keys, values, data_bytes, spent] =
            std::array::from_fn(|n| u64_at(bytes, LEN + 8 * n));
        let header = Header::decode(bytes, path, offset)?;
        let merged = Tally {
            keys,
            values,
            data_bytes,
        };
        Ok((
            usize::try_from(shard).unwrap_or(usize::MAX),
            Self {
                header,
                merged,
                spent,
            },
        ))
    }

    fn fits(&self, base: &Header) -> bool {
        let Self { header, merged, .. } = self;
        header.role == Role::Delta(base.tag())
            && header.compressed == base.compressed
            && merged.keys <= base.keys + header.keys
            && (merged.keys..=base.values + header.values).contains(&merged.values)
            && merged.data_bytes <= base.data_bytes + header.data_bytes
    }
}

impl Manifest {
    pub fn new(plan: ShardPlan, bases: Vec<Header>) -> Self {
        Self {
            deltas: vec![None; bases.len()],
            plan,
            bases,
            dictionary: None,
            metadata: Vec::new(),
            is_revised: false,
            stamp: Stamp::default(),
        }
    }

    /// A single file as an index of one shard.
    pub fn of_file(header: Header) -> Result<Self> {
        Ok(Self::new(ShardPlan::with_seed(1, 0)?, vec![header]))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut body: Vec<_> = self.bases.iter().flat_map(Header::encode).collect();
        body.extend(&self.metadata);
        body.extend(self.dictionary.iter().flat_map(Header::encode));
        let deltas = self.deltas.iter().enumerate();
        let deltas = Vec::from_iter(deltas.filter_map(|(n, it)| Some(it.as_ref()?.encode(n))));
        body.extend(deltas.iter().flatten());
        let stamp = self.stamp;
        let mut words = [0; 13];
        words[..10].copy_from_slice(&[
            self.plan.seed(),
            self.plan.shards().into(),
            digest(&body),
            self.metadata.len() as u64,
            deltas.len() as u64,
            stamp.number,
            stamp.time,
            ORIGINS
                .iter()
                .position(|&it| it == stamp.origin)
                .unwrap_or(0) as u64,
            stamp.changed,
            stamp.oldest,
        ]);
        let flag = |flag, is_set| if is_set { flag } else { 0 };
        let flags = flag(METADATA, !self.metadata.is_empty())
            | flag(SHARED_DICTIONARY, self.dictionary.is_some())
            | flag(DELTA, !deltas.is_empty())
            | flag(REVISED, self.is_revised);
        [&header::encode(Kind::Sharded, flags, &words), &body[..]].concat()
    }

    pub fn read(file: &File) -> Result<Self> {
        let mut bytes = vec![0; file.size()?.min(MAX_LEN as u64 + 1) as usize];
        Self::decode(file.read_at(0, &mut bytes)?, file.path())
    }

    pub fn decode(bytes: &[u8], path: &Path) -> Result<Self> {
        let Fields {
            kind, flags, words, ..
        } = header::decode(bytes, path, 0)?;
        let shards = u32::try_from(words[1]).unwrap_or(0);
        let (Kind::Sharded, Ok(plan)) = (kind, ShardPlan::with_seed(shards, words[0])) else {
            return Err(Error::corrupt(
                path,
                0,
                "the header is not that of a manifest",
            ));
        };
        let contradiction = || Error::corrupt(path, 0, "the header contradicts itself");
        let count = |flag, word: u64, most: usize| match flags & flag {
            0 => Ok(0),
            _ if (1..=most as u64).contains(&word) => Ok(word as usize),
            _ => Err(contradiction()),
        };
        let metadata_at = LEN + shards as usize * LEN;
        let dictionary_at = metadata_at + count(METADATA, words[3], MAX_ENCODED)?;
        let deltas_at = dictionary_at + count(SHARED_DICTIONARY, 1, 1)? * LEN;
        let end = deltas_at + count(DELTA, words[4], shards as usize)? * Delta::LEN;
        if bytes.len() != end || digest(&bytes[LEN..]) != words[2] {
            return Err(Error::corrupt(
                path,
                LEN as u64,
                "the list of shards fails its check",
            ));
        }
        let header = |at: usize| Header::decode(&bytes[at..], path, at as u64);
        let bases = (LEN..metadata_at).step_by(LEN).map(header);
        let mut manifest = Self {
            metadata: bytes[metadata_at..dictionary_at].into(),
            dictionary: (deltas_at > dictionary_at)
                .then(|| header(dictionary_at))
                .transpose()?,
            is_revised: flags & REVISED != 0,
            stamp: Stamp {
                number: Some(words[5])
                    .filter(|&it| it < MAX_NUMBER)
                    .ok_or_else(contradiction)?,
                time: words[6],
                origin: ORIGINS[words[7].min(3) as usize],
                changed: words[8],
                oldest: words[9].min(words[5]),
            },
            ..Self::new(plan, bases.collect::<Result<_>>()?)
        };
        let misfit = |at| Error::corrupt(path, at as u64, "the files do not fit each other");
        let entries = bytes[deltas_at..].as_chunks().0;
        for (at, entry) in (deltas_at..).step_by(Delta::LEN).zip(entries) {
            let (shard, delta) = Delta::decode(entry, path, at as u64)?;
            let fits = manifest
                .bases
                .get(shard)
                .is_some_and(|base| delta.fits(base));
            if !fits || manifest.deltas[shard].replace(delta).is_some() {
                return Err(misfit(at));
            }
        }
        let shared = manifest.dictionary.filter(|it| it.role == Role::Whole);
        let roles = [
            Role::Whole,
            shared.map_or(Role::Whole, |it| Role::Borrows(it.tag())),
        ];
        match manifest
            .bases
            .iter()
            .position(|base| !roles.contains(&base.role))
        {
            Some(shard) => Err(misfit(LEN + shard * LEN)),
            None => Ok(manifest),
        }
    }

    /// [`Stamp::changed`], from the header alone.
    pub fn last_change(head: &[u8]) -> u64 {
        header::decode(head, Path::new(""), 0).map_or(0, |fields| fields.words[8])
    }

    /// Whether the two differ in their stamps at most.
    pub fn has_content_of(&self, other: &Self) -> bool {
        (&self.bases, &self.deltas, &self.metadata, self.plan.seed())
            == (
                &other.bases,
                &other.deltas,
                &other.metadata,
                other.plan.seed(),
            )
    }

    /// Those of its shards that say how the metadata has maps.
    pub fn map_flags(&self) -> u32 {
        self.bases.iter().fold(0, |all, it| all | it.map_flags)
    }

    /// The metadata of the manifest at `path`.
    pub fn metadata(&self, path: &Path) -> Result<metadata::Metadata> {
        metadata::decode(&self.metadata, path, (self.count() + 1) * LEN)
    }

    pub fn is_compressed(&self) -> bool {
        self.bases.iter().any(|header| header.compressed)
    }

    /// The number of shards.
    pub fn count(&self) -> usize {
        self.bases.len()
    }

    pub fn tally(&self, shard: usize) -> Tally {
        self.deltas[shard].map_or(Tally::of(&self.bases[shard]), |it| it.merged)
    }

    pub fn keys(&self) -> u64 {
        (0..self.count()).map(|shard| self.tally(shard).keys).sum()
    }

    /// The number of a shard's delta among the files. That of its base is its own.
    pub fn delta_of(&self, shard: usize) -> Option<usize> {
        self.deltas[shard].map(|_| self.count() + shard)
    }

    /// That of the dictionary, if the shard borrows it.
    pub fn lender_of(&self, shard: usize) -> Option<usize> {
        (self.bases[shard].role != Role::Whole).then_some(2 * self.count())
    }

    pub fn header(&self, file: usize) -> Option<&Header> {
        match (file / self.count(), file % self.count()) {
            (0, shard) => self.bases.get(shard),
            (1, shard) => self.deltas[shard].as_ref().map(|it| &it.header),
            _ => self.dictionary.as_ref(),
        }
    }

    /// All that there are, with their numbers.
    pub fn files(&self) -> impl Iterator<Item = (usize, &Header)> {
        (0..=2 * self.count()).filter_map(|file| Some((file, self.header(file)?)))
    }

    pub fn name(&self, file: usize, header: &Header) -> Name {
        match file < 2 * self.count() {
            true => Name::of((file % self.count()) as u32, header),
            false => Name::Dictionary(header.tag()),
        }
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.files()
            .map(|(file, header)| self.name(file, header).text())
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

    /// Opens a file in `dir`, if it is the very one that this manifest describes.
    pub fn open(&self, dir: &Path, file: usize) -> Result<Frozen> {
        let header = self
            .header(file)
            .ok_or_else(|| self.bad_file(file, dir, MISSING))?;
        let path = self.name(file, header).within(dir);
        let reason = match File::open_if_exists(&path, false)? {
            Some(found) if Frozen::read_header(&found)? == *header => return Frozen::open(&found),
            Some(_) => "is not the file that the manifest describes: it is stale or swapped",
            None => MISSING,
        };
        Err(self.bad_file(file, &path, reason))
    }

    pub fn stats(&self) -> Stats {
        let files: Vec<_> = self.files().map(|it| it.1.stats()).collect();
        let sum = |field: fn(&Stats) -> u64| files.iter().map(field).fold(0, u64::saturating_add);
        let tallies = Vec::from_iter((0..self.count()).map(|shard| self.tally(shard)));
        let total =
            |field: fn(&Tally) -> u64| tallies.iter().map(field).fold(0, u64::saturating_add);
        let mut layouts = self
            .bases
            .iter()
            .filter(|it| it.keys > 0)
            .map(Header::layout);
        let first = layouts.next();
        let deltas = Vec::from_iter(self.deltas.iter().flatten().map(|it| it.header.size()));
        let own = ((files.len() + 1) * LEN + deltas.len() * (Delta::LEN - LEN)) as u64;
        let metadata = self.metadata.len() as u64;
        Stats {
            layout: first.filter(|&first| layouts.all(|layout| layout == first)),
            shards: self.plan.shards(),
            deltas: deltas.len() as u32,
            delta_bytes: deltas.into_iter().fold(0, u64::saturating_add),
            keys: total(|it| it.keys),
            values: total(|it| it.values),
            compressed: self.is_compressed(),
            slots: sum(|s| s.slots),
            used_slots: sum(|s| s.used_slots),
            data_bytes: total(|it| it.data_bytes),
            file_bytes: sum(|s| s.file_bytes).saturating_add(own + metadata),
            header_bytes: sum(|s| s.header_bytes) + own,
            slot_bytes: sum(|s| s.slot_bytes),
            pilot_bytes: sum(|s| s.pilot_bytes),
            record_bytes: sum(|s| s.record_bytes),
            checksum_bytes: sum(|s| s.checksum_bytes),
            dictionary_bytes: sum(|s| s.dictionary_bytes),
            metadata_bytes: sum(|s| s.metadata_bytes) + metadata,
            ..Stats::empty(Kind::Sharded, header::VERSION)
        }
    }
}
