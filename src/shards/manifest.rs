//! The manifest: one generation's plan, a copy of each file's header, and the metadata.
//!
//! ```text
//! | header | the bases' headers | metadata | the dictionary's header | an entry for each delta |
//! ```

use std::path::Path;

use super::cleanup::Keep;
use super::delta::{Delta, MAX_DELTAS, Tally};
use super::history::Origin;
use super::names::MAX_NUMBER;
use super::plan::{MAX_SHARDS, ShardPlan};
use crate::base::error::{Error, Result};
use crate::base::header::{
    self, DELTA, Fields, LEN, METADATA, REVISED, SHARED_DICTIONARY, TIERS, digest,
};
use crate::base::metadata::{self, MAX_ENCODED};
use crate::base::stats::Kind;
use crate::disk::File;
use crate::frozen::header::{Header, Role};

pub const MAX_LEN: usize =
    2 * LEN + MAX_SHARDS as usize * (LEN + MAX_DELTAS * Delta::LEN) + MAX_ENCODED;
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
    /// Those of each shard, the oldest first.
    pub deltas: Vec<Vec<Delta>>,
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
    pub keep: Keep,
    /// What `changed` was when the dictionaries were last made from the records.
    pub trained: u64,
}

impl Manifest {
    pub fn new(plan: ShardPlan, bases: Vec<Header>) -> Self {
        Self {
            deltas: vec![Vec::new(); bases.len()],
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
        self.encode_with(0)
    }

    /// A copy that says that it was written when its generation was published. Earlier releases
    /// wrote one only when the next generation was.
    pub fn encode_copy(&self) -> Vec<u8> {
        self.encode_with(1)
    }

    pub fn is_timely_copy(bytes: &[u8]) -> bool {
        header::decode(bytes, Path::new(""), 0).is_ok_and(|it| it.spare == 1)
    }

    pub fn has_tiers(&self) -> bool {
        let is_new = |it: &Delta| it.packed.is_some() || it.header.filter_words > 0;
        (self.deltas.iter()).any(|it| it.len() > 1 || it.iter().any(is_new))
    }

    /// That of a delta's entry.
    pub(super) fn entry_len(&self) -> usize {
        [Delta::SHORT_LEN, Delta::LEN][usize::from(self.has_tiers())]
    }

    fn encode_with(&self, spare: u32) -> Vec<u8> {
        let mut body: Vec<_> = self.bases.iter().flat_map(Header::encode).collect();
        body.extend(&self.metadata);
        body.extend(self.dictionary.iter().flat_map(Header::encode));
        let (stamp, entry_len, mut deltas) = (self.stamp, self.entry_len(), 0);
        for (shard, stack) in self.deltas.iter().enumerate() {
            (stack.iter()).for_each(|it| body.extend(&it.encode(shard)[..entry_len]));
            deltas += stack.len() as u64;
        }
        let unless_unset = |it: Option<u64>| it.map_or(0, |it| it.saturating_add(1));
        let words = [
            self.plan.seed(),
            self.plan.shards().into(),
            digest(&body),
            self.metadata.len() as u64,
            deltas,
            stamp.number,
            stamp.time,
            ORIGINS
                .iter()
                .position(|&it| it == stamp.origin)
                .unwrap_or(0) as u64,
            stamp.changed,
            stamp.oldest,
            unless_unset(stamp.keep.count.map(u64::from)),
            unless_unset(stamp.keep.millis),
            stamp.trained,
        ];
        let flag = |flag, is_set| if is_set { flag } else { 0 };
        let flags = flag(METADATA, !self.metadata.is_empty())
            | flag(SHARED_DICTIONARY, self.dictionary.is_some())
            | flag(DELTA, deltas > 0)
            | flag(TIERS, self.has_tiers())
            | flag(REVISED, self.is_revised);
        let head = header::encode(Kind::Sharded, flags, &words, spare);
        [&head, &body[..]].concat()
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
        let (most, entry_len) = match flags & TIERS {
            0 => (1, Delta::SHORT_LEN),
            _ => (MAX_DELTAS, Delta::LEN),
        };
        let end = deltas_at + count(DELTA, words[4], most * shards as usize)? * entry_len;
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
                keep: Keep {
                    count: (words[10].checked_sub(1)).map(|it| it.try_into().unwrap_or(u32::MAX)),
                    millis: words[11].checked_sub(1),
                },
                trained: words[12],
            },
            ..Self::new(plan, bases.collect::<Result<_>>()?)
        };
        let misfit = |at| Error::corrupt(path, at as u64, "the files do not fit each other");
        for at in (deltas_at..end).step_by(entry_len) {
            let (shard, delta) = Delta::decode(&bytes[at..at + entry_len], path, at as u64)?;
            let fits = |base| delta.fits(base, manifest.tally(shard));
            if !manifest.bases.get(shard).is_some_and(fits) || manifest.deltas[shard].len() == most
            {
                return Err(misfit(at));
            }
            manifest.deltas[shard].push(delta);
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
        (self.deltas[shard].last()).map_or(Tally::of(&self.bases[shard]), |it| it.merged)
    }

    pub fn keys(&self) -> u64 {
        (0..self.count()).map(|shard| self.tally(shard).keys).sum()
    }
}
