//! The manifest: the plan, a copy of each shard's header, and the metadata.
//!
//! A shard's file name follows from its header. So a new generation of shards is written
//! beside the old one, and replacing the manifest switches from one to the other at once.

use std::ffi::OsStr;
use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use super::plan::{MAX_SHARDS, ShardPlan};
use crate::disk::File;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::frozen::header::Header;
use crate::hash::{Hasher, Seed};
use crate::header::{self, Fields, LEN, METADATA};
use crate::metadata::{self, MAX_ENCODED};
use crate::progress::Watcher;
use crate::stats::{Kind, Stats};

/// The name of the manifest in the directory of a sharded index.
pub const MANIFEST: &str = "manifest";
pub const MISSING: &str = "is missing; if the index was replaced, refresh or open it again";
pub const MAX_LEN: usize = (MAX_SHARDS as usize + 1) * LEN + MAX_ENCODED;

#[derive(Clone)]
pub struct Manifest {
    pub plan: ShardPlan,
    pub headers: Vec<Header>,
    /// That of the shards, encoded, so that it can be read without them.
    pub metadata: Vec<u8>,
}

impl Manifest {
    /// As yet without metadata. Of several receipts for one shard, the first counts.
    pub fn of(plan: &ShardPlan, receipts: impl IntoIterator<Item = ShardReceipt>) -> Result<Self> {
        let mut headers = vec![None; plan.shards() as usize];
        for receipt in receipts {
            let place = headers.get_mut(receipt.shard as usize);
            let place =
                place.filter(|_| receipt.shards == plan.shards() && receipt.seed == plan.seed());
            let foreign = || Error::invalid("a shard's receipt is from another plan");
            place.ok_or_else(foreign)?.get_or_insert(receipt.header);
        }
        if let Some(shard) = headers.iter().position(Option::is_none) {
            return Err(Error::invalid(format!("shard {shard} has no receipt")));
        }
        Ok(Self {
            plan: plan.clone(),
            headers: headers.into_iter().flatten().collect(),
            metadata: Vec::new(),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut body: Vec<_> = self.headers.iter().flat_map(Header::encode).collect();
        body.extend(&self.metadata);
        let mut words = [0; 13];
        words[..3].copy_from_slice(&[self.plan.seed(), self.plan.shards().into(), digest(&body)]);
        words[3] = self.metadata.len() as u64;
        let flags = if words[3] > 0 { METADATA } else { 0 };
        [&header::encode(Kind::Sharded, flags, &words), &body[..]].concat()
    }

    pub fn read(file: &File) -> Result<Self> {
        let mut bytes = vec![0; file.size()?.min(MAX_LEN as u64 + 1) as usize];
        Self::decode(file.read_at(0, &mut bytes)?, file.path())
    }

    pub fn decode(bytes: &[u8], path: &Path) -> Result<Self> {
        let Fields { kind, flags, words } = header::decode(bytes, path, 0)?;
        let shards = u32::try_from(words[1]).unwrap_or(0);
        let (Kind::Sharded, Ok(plan)) = (kind, ShardPlan::with_seed(shards, words[0])) else {
            return Err(Error::corrupt(
                path,
                0,
                "the header is not that of a manifest",
            ));
        };
        let metadata_len = match (flags & METADATA, words[3] as usize) {
            (0, _) => 0,
            (_, len @ 1..=MAX_ENCODED) => len,
            _ => return Err(Error::corrupt(path, 0, "the header contradicts itself")),
        };
        let len = shards as usize * LEN + metadata_len;
        let body = &bytes[LEN..];
        let decode = |(n, bytes)| Header::decode(bytes, path, ((n + 1) * LEN) as u64);
        if body.len() != len || digest(body) != words[2] {
            return Err(Error::corrupt(
                path,
                LEN as u64,
                "the list of shards fails its check",
            ));
        }
        let (headers, metadata) = body.split_at(len - metadata_len);
        let headers = headers
            .chunks(LEN)
            .enumerate()
            .map(decode)
            .collect::<Result<_>>()?;
        let metadata = metadata.into();
        Ok(Self {
            plan,
            headers,
            metadata,
        })
    }

    /// The metadata of the manifest at `path`.
    pub fn metadata(&self, path: &Path) -> Result<metadata::Metadata> {
        metadata::decode(&self.metadata, path, (self.headers.len() + 1) * LEN)
    }

    pub fn is_compressed(&self) -> bool {
        self.headers.iter().any(|header| header.compressed)
    }

    pub fn stats(&self) -> Stats {
        let shards: Vec<_> = self.headers.iter().map(|h| h.stats()).collect();
        let sum = |field: fn(&Stats) -> u64| shards.iter().map(field).fold(0, u64::saturating_add);
        let mut layouts = shards.iter().filter(|s| s.keys > 0).map(|s| s.layout);
        let first = layouts.next().flatten();
        let manifest = ((shards.len() + 1) * LEN) as u64;
        let metadata = self.metadata.len() as u64;
        Stats {
            layout: first.filter(|_| layouts.all(|layout| layout == first)),
            shards: shards.len() as u32,
            keys: sum(|s| s.keys),
            values: sum(|s| s.values),
            compressed: self.is_compressed(),
            slots: sum(|s| s.slots),
            used_slots: sum(|s| s.used_slots),
            data_bytes: sum(|s| s.data_bytes),
            file_bytes: sum(|s| s.file_bytes).saturating_add(manifest + metadata),
            header_bytes: sum(|s| s.header_bytes) + manifest,
            slot_bytes: sum(|s| s.slot_bytes),
            pilot_bytes: sum(|s| s.pilot_bytes),
            record_bytes: sum(|s| s.record_bytes),
            checksum_bytes: sum(|s| s.checksum_bytes),
            dictionary_bytes: sum(|s| s.dictionary_bytes),
            metadata_bytes: sum(|s| s.metadata_bytes) + metadata,
            ..Stats::empty(Kind::Sharded, header::VERSION)
        }
    }

    pub fn shard_names(&self) -> impl Iterator<Item = String> {
        let numbered = (0..).zip(&self.headers);
        numbered.map(|(shard, header)| tagged_name(shard, digest(&header.encode())))
    }

    /// Opens shard `n` in `dir`, if it is the very file that this manifest describes.
    pub fn open_shard(&self, dir: &Path, n: usize) -> Result<Frozen> {
        let path = shard_path(dir, n as u32, &self.headers[n]);
        let reason = match File::open_if_exists(&path, false)? {
            Some(file) if Frozen::read_header(&file)? == self.headers[n] => {
                return Frozen::open(&file);
            }
            Some(_) => "is not the file that the manifest describes: it is stale or swapped",
            None => MISSING,
        };
        let shard = n as u32;
        Err(Error::BadShard {
            path,
            shard,
            reason,
        })
    }

    /// Checks all of a shard, and that it belongs with the manifest at `path`.
    pub fn verify_shard(
        &self,
        path: &Path,
        n: u32,
        file: &Frozen,
        watcher: &Watcher,
    ) -> Result<()> {
        file.verify(watcher, |key| self.plan.shard_of(key) == n)?;
        let common = self.metadata(path)?;
        if file.header.metadata_len > 0 && file.metadata()? != common {
            return Err(Error::corrupt(
                path,
                0,
                "a shard's metadata is not the manifest's",
            ));
        }
        Ok(())
    }
}

/// Not a CRC-32: headers end in their own, so any list of them would have the same one.
fn digest(bytes: &[u8]) -> u64 {
    Hasher::new(Seed(0)).hash(bytes).0
}

pub fn shard_path(dir: &Path, shard: u32, header: &Header) -> PathBuf {
    tagged_path(dir, shard, digest(&header.encode()))
}

pub fn tagged_path(dir: &Path, shard: u32, tag: u64) -> PathBuf {
    dir.join(tagged_name(shard, tag))
}

fn tagged_name(shard: u32, tag: u64) -> String {
    format!("shard-{shard:05}-{tag:016x}.hidx")
}

pub fn is_shard_name(name: &OsStr) -> bool {
    let numbers = || {
        let middle = name
            .to_str()?
            .strip_prefix("shard-")?
            .strip_suffix(".hidx")?;
        let (shard, tag) = middle.split_once('-')?;
        Some((shard.parse().ok()?, u64::from_str_radix(tag, 16).ok()?))
    };
    numbers().is_some_and(|(shard, tag)| *name == *tagged_name(shard, tag))
}

/// Proof that one shard was built, for [`ShardPlan::publish`].
///
/// To pass it between processes, display it and parse it: it is one line of ASCII.
/// [`ShardPlan`] has an example.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardReceipt {
    pub(super) shard: u32,
    /// The plan's.
    pub(super) shards: u32,
    pub(super) seed: u64,
    pub(super) header: Header,
}

impl ShardReceipt {
    /// The shard's number.
    pub fn shard(&self) -> u32 {
        self.shard
    }
}

impl fmt::Display for ShardReceipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "hidx1:{}:{}:{}:", self.shard, self.shards, self.seed)?;
        self.header
            .encode()
            .iter()
            .try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl FromStr for ShardReceipt {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let mut fields = text.trim().strip_prefix("hidx1:")?.splitn(4, ':');
            let shard = fields.next()?.parse().ok()?;
            let (shards, seed) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
            let hex = fields.next().filter(|hex| hex.len() == 2 * LEN)?;
            let byte = |n: usize| u8::from_str_radix(hex.get(2 * n..2 * n + 2)?, 16).ok();
            let bytes: Vec<_> = (0..LEN).map(byte).collect::<Option<_>>()?;
            let header = Header::decode(&bytes, Path::new(""), 0).ok()?;
            Some(Self {
                shard,
                shards,
                seed,
                header,
            })
        };
        parse().ok_or_else(|| Error::invalid("the text is not a shard's receipt"))
    }
}
