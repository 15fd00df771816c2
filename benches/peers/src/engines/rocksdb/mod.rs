//! RocksDB through its C interface: tuned for point lookups, values read in place.

mod c;

use std::ffi::{CStr, c_int};
use std::path::Path;
use std::slice;

use anyhow::{Result, ensure};

use self::c::*;
use super::{
    CACHE_BYTES, Handle, Method, Shared, Sharer, Store, Writer, c_path, lookups, sorted, wait_while,
};
use crate::workload::{Pair, digest, get_each};

pub const STORE: Store = Store {
    engine: "rocksdb",
    label: "RocksDB",
    dir: "rocksdb",
    write: |path, _, pairs| Db::open(path, true)?.ingest(path, pairs),
};
pub const GET: Method = Method {
    engine: "rocksdb",
    label: "RocksDB",
    store: &STORE,
    open: |path, _| {
        let mut db = Db::open(path, false)?;
        db.fill_cache()?;
        lookups(move |key| db.digest_of(key))
    },
};
const ZSTD: Store = Store {
    engine: "rocksdb",
    label: "RocksDB, zstd",
    dir: "rocksdb-zstd",
    write: |path, _, pairs| Db::open_with(path, true, ZSTD_COMPRESSION)?.ingest(path, pairs),
};
/// Its cache fills as it is used, with blocks that are no longer compressed.
pub const ZSTD_GET: Method = Method {
    engine: "rocksdb",
    label: "RocksDB, zstd",
    store: &ZSTD,
    open: |path, _| {
        let db = Db::open_with(path, false, ZSTD_COMPRESSION)?;
        lookups(move |key| db.digest_of(key))
    },
};
pub const WRITER: Writer = Writer {
    engine: "rocksdb",
    label: "RocksDB",
    store: Some(&STORE),
    open: |path, _| Ok(Box::new(Db::open(path, true)?)),
};

/// The size that RocksDB gives its own table files.
const TABLE_BYTES: usize = 64 << 20;

/// All are zero when the background threads have nothing to do.
const BACKLOG: [&CStr; 4] = [
    c"rocksdb.mem-table-flush-pending",
    c"rocksdb.num-running-flushes",
    c"rocksdb.compaction-pending",
    c"rocksdb.num-running-compactions",
];

struct Db {
    db: Owned,
    options: Owned,
    read: Owned,
    write: Owned,
    batch: Owned,
}

impl Db {
    fn open(path: &Path, writable: bool) -> Result<Self> {
        Self::open_with(path, writable, NO_COMPRESSION)
    }

    fn open_with(path: &Path, writable: bool, compression: c_int) -> Result<Self> {
        let path = c_path(path)?;
        // SAFETY: each object is new and paired with its destructor, each call gets the kind of
        // object that it is named for, and opening gives null only along with an error.
        unsafe {
            let options = Owned::new(rocksdb_options_create(), rocksdb_options_destroy);
            rocksdb_options_set_create_if_missing(options.raw(), 1);
            rocksdb_options_optimize_for_point_lookup(options.raw(), CACHE_BYTES >> 20);
            rocksdb_options_set_compression(options.raw(), compression);
            // Otherwise a commit's sync can queue behind a whole table file.
            rocksdb_options_set_bytes_per_sync(options.raw(), 1 << 20);
            let write = Owned::new(rocksdb_writeoptions_create(), rocksdb_writeoptions_destroy);
            rocksdb_writeoptions_set_sync(write.raw(), 1);
            let db = checked(|error| match writable {
                true => rocksdb_open(options.raw(), path.as_ptr(), error),
                false => rocksdb_open_for_read_only(options.raw(), path.as_ptr(), 0, error),
            })?;
            Ok(Self {
                db: Owned::new(db, rocksdb_close),
                options,
                read: Owned::new(rocksdb_readoptions_create(), rocksdb_readoptions_destroy),
                write,
                batch: Owned::new(rocksdb_writebatch_create(), rocksdb_writebatch_destroy),
            })
        }
    }

    /// Adds sorted table files, which writes each record once and leaves nothing to compact.
    fn ingest(&self, path: &Path, pairs: &[Pair]) -> Result<()> {
        let mut pairs = sorted(pairs).peekable();
        let mut files = Vec::new();
        while pairs.peek().is_some() {
            let file = c_path(&path.join(format!("ingest-{}", files.len())))?;
            self.write_table(&file, &mut pairs)?;
            files.push(file);
        }
        let paths: Vec<_> = files.iter().map(|file| file.as_ptr()).collect();
        // SAFETY: the database is open, the options are new, and `files` outlasts `paths`.
        unsafe {
            let options = Owned::new(
                rocksdb_ingestexternalfileoptions_create(),
                rocksdb_ingestexternalfileoptions_destroy,
            );
            rocksdb_ingestexternalfileoptions_set_move_files(options.raw(), 1);
            let (db, options) = (self.db.raw(), options.raw());
            checked(|error| {
                rocksdb_ingest_external_file(db, paths.as_ptr(), paths.len(), options, error)
            })
        }
    }

    /// Takes as many of `pairs` as fill one table file.
    fn write_table<'a>(&self, file: &CStr, pairs: impl Iterator<Item = Pair<'a>>) -> Result<()> {
        // SAFETY: the writer is new and dropped before both sets of options, and each pointer to
        // bytes comes with its length.
        unsafe {
            let env = Owned::new(rocksdb_envoptions_create(), rocksdb_envoptions_destroy);
            let writer = rocksdb_sstfilewriter_create(env.raw(), self.options.raw());
            let writer = Owned::new(writer, rocksdb_sstfilewriter_destroy);
            checked(|error| rocksdb_sstfilewriter_open(writer.raw(), file.as_ptr(), error))?;
            let mut bytes = 0;
            for (key, value) in pairs {
                let (k, v) = (key.as_ptr(), value.as_ptr());
                checked(|error| {
                    rocksdb_sstfilewriter_put(writer.raw(), k, key.len(), v, value.len(), error)
                })?;
                bytes += key.len() + value.len();
                if bytes >= TABLE_BYTES {
                    break;
                }
            }
            checked(|error| rocksdb_sstfilewriter_finish(writer.raw(), error))
        }
    }

    /// Pins the value, since `rocksdb_get` would allocate a copy.
    #[inline]
    fn digest_of(&self, key: &[u8]) -> Result<u64> {
        let (db, read) = (self.db.raw(), self.read.raw());
        // SAFETY: the database is open, the key comes with its length, and the value is read
        // while it is pinned.
        unsafe {
            let found =
                checked(|error| rocksdb_get_pinned(db, read, key.as_ptr(), key.len(), error))?;
            if found.is_null() {
                return Ok(digest(None));
            }
            let pinned = Owned::new(found, rocksdb_pinnableslice_destroy);
            let mut len = 0;
            let value = rocksdb_pinnableslice_value(pinned.raw(), &mut len);
            Ok(digest(Some(slice::from_raw_parts(value, len))))
        }
    }

    fn property(&self, name: &CStr) -> Result<u64> {
        let mut value = 0;
        // SAFETY: the database is open, the name is a C string, and `value` outlasts the call.
        let status = unsafe { rocksdb_property_int(self.db.raw(), name.as_ptr(), &mut value) };
        ensure!(status == 0, "RocksDB has no property {name:?}");
        Ok(value)
    }
}

impl Handle for Db {
    fn commit(&mut self, pairs: &[Pair]) -> Result<()> {
        let batch = self.batch.raw();
        // SAFETY: all three objects are live, and the batch copies the bytes that it is given.
        unsafe {
            rocksdb_writebatch_clear(batch);
            for (key, value) in pairs {
                rocksdb_writebatch_put(batch, key.as_ptr(), key.len(), value.as_ptr(), value.len());
            }
            checked(|error| rocksdb_write(self.db.raw(), self.write.raw(), batch, error))
        }
    }

    fn look_up(&mut self, keys: &[&[u8]]) -> Result<u64> {
        get_each(keys, |key| self.digest_of(key))
    }

    fn fill_cache(&mut self) -> Result<()> {
        // SAFETY: the iterator is new, is dropped before the database, and moves only while valid.
        unsafe {
            let iterator = rocksdb_create_iterator(self.db.raw(), self.read.raw());
            let iterator = Owned::new(iterator, rocksdb_iter_destroy);
            rocksdb_iter_seek_to_first(iterator.raw());
            while rocksdb_iter_valid(iterator.raw()) != 0 {
                rocksdb_iter_next(iterator.raw());
            }
            checked(|error| rocksdb_iter_get_error(iterator.raw(), error))
        }
    }

    fn finish(&mut self) -> Result<()> {
        wait_while(|| {
            let errors = self.property(c"rocksdb.background-errors")?;
            ensure!(errors == 0, "RocksDB failed in the background");
            let backlog: Result<u64> = BACKLOG.iter().map(|name| self.property(name)).sum();
            Ok(backlog? > 0)
        })
    }
}

pub const SHARER: Sharer = Sharer {
    store: &STORE,
    label: "RocksDB",
    open: |path| {
        let mut db = Db::open(path, true)?;
        db.fill_cache()?;
        Ok(Box::new(db))
    },
};

// SAFETY: a database may be used from many threads, and options may be read from them. The
// batch is changed only through `&mut self`.
unsafe impl Sync for Db {}

impl Shared for Db {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let (db, write, k, v) = (
            self.db.raw(),
            self.write.raw(),
            key.as_ptr(),
            value.as_ptr(),
        );
        // SAFETY: the database is open, and each pointer to bytes comes with its length.
        unsafe { checked(|error| rocksdb_put(db, write, k, key.len(), v, value.len(), error)) }
    }

    fn get(&self, key: &[u8]) -> Result<u64> {
        self.digest_of(key)
    }
}
