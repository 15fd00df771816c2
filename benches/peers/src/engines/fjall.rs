//! fjall, uncompressed, with a hash index in each block and a cache that holds the data.

use std::path::Path;

use anyhow::Result;
use fjall::config::HashRatioPolicy;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, OwnedWriteBatch, PersistMode};

use super::{
    CACHE_BYTES, Handle, Method, Shared, Sharer, Store, Writer, lookups, sorted, wait_while,
};
use crate::workload::{Pair, digest, get_each};

pub const STORE: Store = Store {
    engine: "fjall",
    label: "fjall",
    dir: "fjall",
    write: |path, _, pairs| Fjall::open(path)?.ingest(pairs),
};
pub const GET: Method = Method {
    engine: "fjall",
    label: "fjall",
    store: &STORE,
    open: |path, _| {
        let mut fjall = Fjall::open(path)?;
        fjall.finish()?;
        fjall.fill_cache()?;
        lookups(move |key| fjall.digest_of(key))
    },
};
pub const WRITER: Writer = Writer {
    engine: "fjall",
    label: "fjall",
    store: Some(&STORE),
    open: |path, _| Ok(Box::new(Fjall::open(path)?)),
};

/// As many as RocksDB's tuning for point lookups gives its blocks.
const BUCKETS_PER_KEY: f32 = 1.33;

struct Fjall {
    keyspace: Keyspace,
    database: Database,
}

impl Fjall {
    /// Nothing is compressed, since the crate is built without its `lz4` feature.
    fn open(path: &Path) -> Result<Self> {
        let database = Database::builder(path).cache_size(CACHE_BYTES).open()?;
        let keyspace = database.keyspace("data", || {
            KeyspaceCreateOptions::default()
                .data_block_hash_ratio_policy(HashRatioPolicy::all(BUCKETS_PER_KEY))
        })?;
        Ok(Self { keyspace, database })
    }

    /// Writes sorted tables directly, past the journal.
    fn ingest(&self, pairs: &[Pair]) -> Result<()> {
        let mut ingestion = self.keyspace.start_ingestion()?;
        for (key, value) in sorted(pairs) {
            ingestion.write(key, value)?;
        }
        Ok(ingestion.finish()?)
    }

    #[inline]
    fn digest_of(&self, key: &[u8]) -> Result<u64> {
        Ok(digest(self.keyspace.get(key)?.as_deref()))
    }
}

impl Handle for Fjall {
    fn commit(&mut self, pairs: &[Pair]) -> Result<()> {
        let mut batch = OwnedWriteBatch::with_capacity(self.database.clone(), pairs.len());
        for &(key, value) in pairs {
            batch.insert(&self.keyspace, key, value);
        }
        Ok(batch.durability(Some(PersistMode::SyncData)).commit()?)
    }

    fn look_up(&mut self, keys: &[&[u8]]) -> Result<u64> {
        get_each(keys, |key| self.digest_of(key))
    }

    fn fill_cache(&mut self) -> Result<()> {
        let mut records = self.keyspace.iter();
        Ok(records.try_for_each(|record| record.key().map(drop))?)
    }

    fn finish(&mut self) -> Result<()> {
        wait_while(|| {
            Ok(self.keyspace.sealed_memtable_count() + self.database.active_compactions() > 0)
        })
    }
}

pub const SHARER: Sharer = Sharer {
    store: &STORE,
    label: "fjall",
    open: |path| {
        let mut fjall = Fjall::open(path)?;
        fjall.finish()?;
        fjall.fill_cache()?;
        Ok(Box::new(fjall))
    },
};

impl Shared for Fjall {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.keyspace.insert(key, value)?;
        Ok(self.database.persist(PersistMode::SyncData)?)
    }

    fn get(&self, key: &[u8]) -> Result<u64> {
        self.digest_of(key)
    }
}
