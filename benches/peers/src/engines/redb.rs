//! redb, with a `u64` table for `ids`, a cache that holds the file and one transaction for all reads.

use std::marker::PhantomData;
use std::path::Path;

use anyhow::Result;
use redb::{
    Builder, ConcurrencyMode, Database, Key, ReadOnlyTable, ReadableDatabase, ReadableTable,
    TableDefinition,
};

use super::{Handle, Joiner, Lookups, Method, Shared, Sharer, Store, Writer, id, lookups};
use crate::workload::{Pair, Shape, digest, get_each};

pub const STORE: Store = Store {
    engine: "redb",
    label: "redb",
    dir: "redb",
    write: |path, shape, pairs| writer(path, shape)?.commit(pairs),
};
pub const GET: Method = Method {
    engine: "redb",
    label: "redb",
    store: &STORE,
    open: |path, workload| match workload.shape {
        Shape::Ids => reader::<u64>(path),
        _ => reader::<&[u8]>(path),
    },
};
pub const WRITER: Writer = Writer {
    engine: "redb",
    label: "redb",
    store: Some(&STORE),
    open: |path, workload| writer(path, workload.shape),
};

const CACHE_BYTES: usize = 8 << 30;

/// The type of a table's keys and values.
trait Field: Key + Sized + 'static {
    const TABLE: TableDefinition<'static, Self, Self> = TableDefinition::new("data");

    fn of(bytes: &[u8]) -> Self::SelfType<'_>;
}

impl Field for u64 {
    fn of(bytes: &[u8]) -> u64 {
        id(bytes)
    }
}

impl Field for &'static [u8] {
    fn of(bytes: &[u8]) -> &[u8] {
        bytes
    }
}

struct Redb<F>(Database, PhantomData<F>);

fn writer(path: &Path, shape: Shape) -> Result<Box<dyn Handle>> {
    let database = Builder::new().set_cache_size(CACHE_BYTES).create(path)?;
    Ok(match shape {
        Shape::Ids => Box::new(Redb::<u64>(database, PhantomData)),
        _ => Box::new(Redb::<&[u8]>(database, PhantomData)),
    })
}

impl<F: Field> Handle for Redb<F> {
    fn commit(&mut self, pairs: &[Pair]) -> Result<()> {
        let txn = self.0.begin_write()?;
        let mut table = txn.open_table(F::TABLE)?;
        for (key, value) in pairs {
            table.insert(F::of(key), F::of(value))?;
        }
        drop(table);
        Ok(txn.commit()?)
    }

    fn look_up(&mut self, keys: &[&[u8]]) -> Result<u64> {
        let table = self.0.begin_read()?.open_table(F::TABLE)?;
        get_each(keys, |key| digest_of(&table, key))
    }
}

#[inline]
fn digest_of<F: Field>(table: &ReadOnlyTable<F, F>, key: &[u8]) -> Result<u64> {
    Ok(match table.get(F::of(key))? {
        Some(found) => digest(Some(F::as_bytes(&found.value()).as_ref())),
        None => digest(None),
    })
}

fn reader<F: Field>(path: &Path) -> Result<Lookups> {
    let database = Builder::new()
        .set_cache_size(CACHE_BYTES)
        .open_read_only(path)?;
    let table = database.begin_read()?.open_table(F::TABLE)?;
    // One pass fills redb's own cache.
    table.iter()?.try_for_each(|entry| entry.map(drop))?;
    lookups(move |key| {
        let _keep_open = &database;
        digest_of(&table, key)
    })
}

pub const SHARER: Sharer = Sharer {
    store: &STORE,
    label: "redb",
    open: |path| {
        let database = Builder::new().set_cache_size(CACHE_BYTES).create(path)?;
        let table = database.begin_read()?.open_table(<&[u8]>::TABLE)?;
        table.iter()?.try_for_each(|entry| entry.map(drop))?;
        Ok(Box::new(database))
    },
};

pub const JOINER: Joiner = Joiner {
    store: &STORE,
    label: "redb",
    skips_syncs: false,
    open: |path, _| {
        let mut builder = Builder::new();
        builder.set_concurrency_mode(ConcurrencyMode::MultiWriter);
        Ok(Box::new(builder.set_cache_size(CACHE_BYTES).create(path)?))
    },
};

impl Shared for Database {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let txn = self.begin_write()?;
        txn.open_table(<&[u8]>::TABLE)?.insert(key, value)?;
        Ok(txn.commit()?)
    }

    fn get(&self, key: &[u8]) -> Result<u64> {
        digest_of(&self.begin_read()?.open_table(<&[u8]>::TABLE)?, key)
    }
}
