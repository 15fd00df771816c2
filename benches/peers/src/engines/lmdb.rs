//! LMDB through heed, with integer keys for `ids` and one transaction for all reads.

use std::fs::File;
use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{
    CommitOrAbort, Database, DatabaseFlags, Env, EnvFlags, EnvOpenOptions, TlsUsage, WithTls,
    WithoutTls,
};

use super::{Handle, Joiner, Lookups, Method, Shared, Sharer, Store, Writer, lookups};
use crate::workload::{Pair, Shape, Workload, digest, get_each};

pub const STORE: Store = Store {
    engine: "lmdb",
    label: "LMDB",
    dir: "lmdb",
    write,
};
pub const GET: Method = Method {
    engine: "lmdb",
    label: "LMDB",
    store: &STORE,
    open,
};
pub const WRITER: Writer = Writer {
    engine: "lmdb",
    label: "LMDB",
    store: Some(&STORE),
    open: |path, workload| {
        Ok(Box::new(Lmdb::open(
            path,
            workload.shape,
            EnvFlags::empty(),
        )?))
    },
};

const MAP_BYTES: usize = 64 << 30;

struct Lmdb<T = WithoutTls> {
    env: Env<T>,
    table: Database<'static, Bytes, Bytes>,
}

impl Lmdb {
    fn open(path: &Path, shape: Shape, flags: EnvFlags) -> Result<Self> {
        Self::with(
            EnvOpenOptions::new().read_txn_without_tls(),
            path,
            shape,
            flags,
        )
    }
}

impl<T: TlsUsage> Lmdb<T> {
    fn with(
        mut options: EnvOpenOptions<T>,
        path: &Path,
        shape: Shape,
        flags: EnvFlags,
    ) -> Result<Self> {
        options.map_size(MAP_BYTES);
        // SAFETY: locking stays on, and nothing else changes the file.
        let env = unsafe { options.flags(flags | EnvFlags::NO_SUB_DIR).open(path)? };
        #[expect(
            deprecated,
            reason = "`IntegerComparator` sets this flag too, but is a type"
        )]
        let keys = if shape == Shape::Ids {
            DatabaseFlags::INTEGER_KEY
        } else {
            DatabaseFlags::empty()
        };
        let created = env.create_databases_and_commit(env.write_txn()?, |opener, txn| {
            let table = opener.database_options().types().flags(keys).create(txn);
            table.map(CommitOrAbort::<_, ()>::Commit)
        })?;
        Ok(Self {
            table: created.unwrap_commit(),
            env,
        })
    }
}

impl Handle for Lmdb {
    fn commit(&mut self, pairs: &[Pair]) -> Result<()> {
        let mut txn = self.env.write_txn()?;
        for (key, value) in pairs {
            self.table.put(&mut txn, key, value)?;
        }
        Ok(txn.commit()?)
    }

    fn look_up(&mut self, keys: &[&[u8]]) -> Result<u64> {
        let txn = self.env.read_txn()?;
        get_each(keys, |key| Ok(digest(self.table.get(&txn, key)?)))
    }
}

/// A writable map spares one large transaction from spilling its dirty pages again and again.
fn write(path: &Path, shape: Shape, pairs: &[Pair]) -> Result<()> {
    let mut lmdb = Lmdb::open(path, shape, EnvFlags::WRITE_MAP)?;
    lmdb.commit(pairs)?;
    let pages = lmdb.env.info().last_page_number as u64 + 1;
    let used_bytes = pages * u64::from(lmdb.env.unnamed_database_stat().page_size);
    drop(lmdb);
    // It also stretches the file to the size of the map, which should not count against LMDB.
    Ok(File::options()
        .write(true)
        .open(path)?
        .set_len(used_bytes)?)
}

fn open(path: &Path, workload: &Workload) -> Result<Lookups> {
    let Lmdb { env, table } = Lmdb::open(path, workload.shape, EnvFlags::empty())?;
    let txn = env.static_read_txn()?;
    lookups(move |key| Ok(digest(table.get(&txn, key)?)))
}

/// Each thread keeps its place among the readers, which spares a transaction a lock.
pub const SHARER: Sharer = Sharer {
    store: &STORE,
    label: "LMDB",
    open: |path| (JOINER.open)(path, true),
};

pub const JOINER: Joiner = Joiner {
    store: &STORE,
    label: "LMDB",
    skips_syncs: true,
    open: |path, sync| {
        let flags = [EnvFlags::NO_SYNC, EnvFlags::empty()][usize::from(sync)];
        let lmdb = Lmdb::with(EnvOpenOptions::new(), path, Shape::Records, flags)?;
        Ok(Box::new(lmdb))
    },
};

impl Shared for Lmdb<WithTls> {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let mut txn = self.env.write_txn()?;
        self.table.put(&mut txn, key, value)?;
        Ok(txn.commit()?)
    }

    fn get(&self, key: &[u8]) -> Result<u64> {
        let txn = self.env.read_txn()?;
        Ok(digest(self.table.get(&txn, key)?))
    }
}
