//! The contestants: a thin adapter for each, and the lists that the sections go through.

mod candystore;
mod fjall;
pub mod hidx;
mod lmdb;
mod odht;
mod ptr_hash;
mod redb;
pub mod reference;
mod rkyv;
mod rocksdb;
mod sparkey;
mod tinycdb;
mod tkrzw;

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::workload::{Pair, Shape, Workload, get_each};

/// The name of a store's main file, or of its own directory, within its directory.
pub const FILE: &str = "data";

/// The names that `--engines` and `--rebuild` take.
pub const NAMES: [&str; 14] = [
    "hidx",
    "tinycdb",
    "sparkey",
    "odht",
    "rkyv",
    "ptr_hash",
    "tkrzw",
    "lmdb",
    "redb",
    "rocksdb",
    "fjall",
    "candystore",
    "hashmap",
    "limit",
];

/// Looks up all the keys and folds the answers. Only this outer call is dispatched dynamically.
pub type Lookups = Box<dyn FnMut(&[&[u8]]) -> Result<u64>>;

/// A store that is open for writing.
pub trait Handle {
    /// Adds or replaces records, and returns once they are synced.
    fn commit(&mut self, pairs: &[Pair]) -> Result<()>;

    /// Looks up all the keys and folds the answers.
    fn look_up(&mut self, keys: &[&[u8]]) -> Result<u64>;

    /// Reads everything into the engine's own cache, if it has one.
    fn fill_cache(&mut self) -> Result<()> {
        Ok(())
    }

    /// Does the work that earlier commits have put off, or waits for it.
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }

    fn close(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}

/// A store that threads or processes share.
pub trait Shared: Sync {
    /// Adds or replaces one record, and returns once it is synced, if it is to be.
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()>;

    /// The digest of one answer, in a transaction of its own where the engine has them.
    fn get(&self, key: &[u8]) -> Result<u64>;
}

/// One way of sharing a store.
pub struct Sharer {
    pub store: &'static Store,
    pub label: &'static str,
    pub open: fn(&Path) -> Result<Box<dyn Shared>>,
}

pub const SHARERS: &[&Sharer] = &[
    &hidx::SHARER,
    &rocksdb::SHARER,
    &fjall::SHARER,
    &lmdb::SHARER,
    &redb::SHARER,
];

/// One way of sharing a store with other processes.
pub struct Joiner {
    pub store: &'static Store,
    pub label: &'static str,
    /// Whether it can then write without syncs.
    pub skips_syncs: bool,
    /// Creates the file if it is missing. It is told whether to sync.
    pub open: fn(&Path, bool) -> Result<Box<dyn Shared>>,
}

pub const JOINERS: &[&Joiner] = &[&hidx::JOINER, &lmdb::JOINER, &redb::JOINER];

/// One way of writing a whole workload to a new file.
pub struct Store {
    pub engine: &'static str,
    pub label: &'static str,
    /// The directory that keeps the result.
    pub dir: &'static str,
    pub write: fn(&Path, Shape, &[Pair]) -> Result<()>,
}

/// One way of looking keys up.
pub struct Method {
    pub engine: &'static str,
    pub label: &'static str,
    /// What `open` is given the file of.
    pub store: &'static Store,
    pub open: fn(&Path, &Workload) -> Result<Lookups>,
}

/// One way of making durable commits.
pub struct Writer {
    pub engine: &'static str,
    pub label: &'static str,
    /// What writes a full file for `open`. The bare append has none, and cannot look keys up.
    pub store: Option<&'static Store>,
    /// Creates the file if it is missing.
    pub open: fn(&Path, &Workload) -> Result<Box<dyn Handle>>,
}

pub use self::hidx::{EXTEND, FROZEN, FROZEN_GET, FROZEN_MANY, LIVE, LIVE_GET, LIVE_MANY};
pub use self::hidx::{PRELOADED_GET, PRELOADED_MANY};

/// The cache of each LSM tree.
const CACHE_BYTES: u64 = 4 << 30;

pub const FROZEN_STORES: &[&Store] = &[
    &FROZEN,
    &tinycdb::STORE,
    &sparkey::STORE,
    &odht::STORE,
    &rkyv::STORE,
];

const LIVE_PEERS: &[&Store] = &[
    &tkrzw::STORE,
    &lmdb::STORE,
    &redb::STORE,
    &rocksdb::STORE,
    &fjall::STORE,
    &candystore::STORE,
];

pub const FROZEN_METHODS: &[&Method] = &[
    &FROZEN_MANY,
    &PRELOADED_MANY,
    &FROZEN_GET,
    &PRELOADED_GET,
    &hidx::TYPED_GET,
    &tinycdb::GET,
    &sparkey::GET,
    &odht::GET,
    &rkyv::GET,
    &ptr_hash::GET,
    &reference::HASH_MAP,
    &reference::LIMIT,
];

pub const LIVE_METHODS: &[&Method] = &[
    &LIVE_MANY,
    &LIVE_GET,
    &hidx::LIVE_PRELOADED_GET,
    &tkrzw::GET,
    &lmdb::GET,
    &redb::GET,
    &rocksdb::GET,
    &fjall::GET,
    &candystore::GET,
];

/// Those with the same store stand together.
pub const COMPRESSION_METHODS: &[&Method] = &[
    &FROZEN_MANY,
    &FROZEN_GET,
    &hidx::COMPRESSED_MANY,
    &hidx::COMPRESSED_FIND,
    &tinycdb::GET,
    &sparkey::SNAPPY_GET,
    &rocksdb::ZSTD_GET,
];

pub const WRITERS: &[&Writer] = &[
    &hidx::WRITER,
    &tkrzw::WRITER,
    &lmdb::WRITER,
    &redb::WRITER,
    &rocksdb::WRITER,
    &fjall::WRITER,
    &candystore::WRITER,
    &reference::APPEND,
];

pub fn live_stores() -> Vec<&'static Store> {
    [hidx::LOADS, LIVE_PEERS].concat()
}

/// Whether any method looks keys up in the file that `store` writes.
pub fn is_read(store: &Store) -> bool {
    let mut methods = FROZEN_METHODS.iter().chain(LIVE_METHODS);
    methods.any(|method| method.store.dir == store.dir)
}

/// A sentence for a caption that names the engines without atomic batches, if there are any.
pub fn atomicity_note(engines: &[&str]) -> String {
    let writers = WRITERS
        .iter()
        .filter(|writer| engines.contains(&writer.engine));
    let lacking = writers.filter(|writer| matches!(writer.engine, "tkrzw" | "candystore"));
    match lacking
        .map(|writer| writer.label)
        .collect::<Vec<_>>()
        .join(" and ")
    {
        labels if labels.is_empty() => labels,
        labels => format!(" The commits of {labels} are durable but not atomic."),
    }
}

/// These flush and compact in threads of their own.
pub fn is_lsm(engine: &str) -> bool {
    matches!(engine, "rocksdb" | "fjall")
}

/// odht holds only keys and values of one fixed width.
pub fn can_hold(engine: &str, shape: Shape) -> bool {
    engine != "odht" || shape == Shape::Ids
}

/// The B-trees take so long that they get fewer rounds and fewer lookups.
pub fn is_slow(engine: &str) -> bool {
    matches!(engine, "lmdb" | "redb")
}

/// Compiles the lookup loop around `get`, which returns the digest of its answer.
fn lookups(mut get: impl FnMut(&[u8]) -> Result<u64> + 'static) -> Result<Lookups> {
    // Through `&mut get`, a long lookup would stay a call, which it is not in a user's loop.
    Ok(Box::new(move |keys| {
        get_each(
            keys,
            #[inline(always)]
            |key| get(key),
        )
    }))
}

/// The records in order of key, as the LSM trees want them for a bulk load.
fn sorted<'a>(pairs: &'a [Pair]) -> impl Iterator<Item = Pair<'a>> {
    // With its first bytes at hand, a comparison seldom has to fetch the key.
    let prefix = |key: &[u8]| {
        let (mut bytes, len) = ([0; 8], key.len().min(8));
        bytes[..len].copy_from_slice(&key[..len]);
        u64::from_be_bytes(bytes)
    };
    let mut entries: Vec<_> = pairs.iter().map(|&pair| (prefix(pair.0), pair)).collect();
    entries.sort_unstable();
    entries.into_iter().map(|entry| entry.1)
}

/// Waits for background threads. They look idle for a moment between two jobs, so it takes
/// several idle answers in a row.
fn wait_while(mut busy: impl FnMut() -> Result<bool>) -> Result<()> {
    let mut idle = 0;
    while idle < 3 {
        thread::sleep(Duration::from_millis(1));
        idle = if busy()? { 0 } else { idle + 1 };
    }
    Ok(())
}

fn c_path(path: &Path) -> Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

/// A key or value of the `ids` workload as a number.
#[inline(always)]
fn id(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.try_into().expect("ids are 8 bytes long"))
}
