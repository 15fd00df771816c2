//! odht, presized, with its key and value widths known at compile time.

use std::borrow::Borrow;
use std::fs;
use std::path::Path;

use anyhow::{Result, anyhow};
use memmap2::Mmap;
use odht::{Config, FxHashFn, HashTable, HashTableOwned};

use super::{Lookups, Method, Store, id, lookups};
use crate::system;
use crate::workload::{Pair, Shape, Workload, digest};

pub const STORE: Store = Store {
    engine: "odht",
    label: "odht",
    dir: "odht",
    write,
};
pub const GET: Method = Method {
    engine: "odht",
    label: "odht",
    store: &STORE,
    open,
};

/// odht's default.
const MAX_LOAD_PERCENT: u8 = 87;

struct Ids;

impl Config for Ids {
    type Key = u64;
    type Value = u64;
    type EncodedKey = [u8; 8];
    type EncodedValue = [u8; 8];
    type H = FxHashFn;

    #[inline]
    fn encode_key(key: &u64) -> [u8; 8] {
        key.to_le_bytes()
    }

    #[inline]
    fn encode_value(value: &u64) -> [u8; 8] {
        value.to_le_bytes()
    }

    #[inline]
    fn decode_key(key: &[u8; 8]) -> u64 {
        u64::from_le_bytes(*key)
    }

    #[inline]
    fn decode_value(value: &[u8; 8]) -> u64 {
        u64::from_le_bytes(*value)
    }
}

struct Mapped(Mmap);

impl Borrow<[u8]> for Mapped {
    #[inline]
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

fn write(path: &Path, _: Shape, pairs: &[Pair]) -> Result<()> {
    let mut table = HashTableOwned::<Ids>::with_capacity(pairs.len(), MAX_LOAD_PERCENT);
    for (key, value) in pairs {
        table.insert(&id(key), &id(value));
    }
    Ok(fs::write(path, table.raw_bytes())?)
}

fn open(path: &Path, _: &Workload) -> Result<Lookups> {
    let table = HashTable::<Ids, _>::from_raw_bytes(Mapped(system::map(path)?))
        .map_err(|error| anyhow!("odht: {error}"))?;
    lookups(
        #[inline(always)]
        move |key| {
            let value = table.get(&id(key)).map(u64::to_le_bytes);
            Ok(digest(value.as_ref().map(|value| &value[..])))
        },
    )
}
