//! hidx, with default options except where a label says otherwise.

use std::path::Path;

use anyhow::{Result, bail};
use hidx::{BuildOptions, Index, ReadOptions, Reader, SharedIndex};

use super::{Handle, Joiner, Lookups, Method, Shared, Sharer, Store, Writer};
use crate::workload::{Pair, Workload, digest, fold, get_each, get_loop, get_many};

pub const FROZEN: Store = Store {
    engine: "hidx",
    label: "hidx frozen",
    dir: "hidx-frozen",
    write: |path, _, pairs| build(BuildOptions::new(), path, pairs),
};

pub const COMPRESSED: Store = Store {
    engine: "hidx",
    label: "hidx compressed",
    dir: "hidx-compressed",
    write: |path, _, pairs| build(BuildOptions::new().compress(true), path, pairs),
};

pub fn build(options: BuildOptions, path: &Path, pairs: &[Pair]) -> Result<()> {
    let mut builder = options.create(path)?;
    for &(key, value) in pairs {
        builder.insert(key, value)?;
    }
    builder.finish()?;
    Ok(())
}

pub const LIVE: Store = Store {
    engine: "hidx",
    label: "hidx live `insert`",
    dir: "hidx-live",
    write: |path, _, pairs| {
        let mut index = Index::open(path)?;
        for &(key, value) in pairs {
            index.insert(key, value)?;
        }
        index.commit()?;
        Ok(index.close()?)
    },
};

pub const EXTEND: Store = Store {
    engine: "hidx",
    label: "hidx live `extend`",
    dir: "hidx-extend",
    write: |path, _, pairs| {
        let mut index = Index::open(path)?;
        index.extend(pairs.iter().copied())?;
        index.commit()?;
        Ok(index.close()?)
    },
};

pub const LOADER: Store = Store {
    engine: "hidx",
    label: "hidx live `Loader`",
    dir: "hidx-loader",
    write: |path, _, pairs| load(path, pairs.iter().copied()),
};

pub fn load<K: AsRef<[u8]>, V: AsRef<[u8]>>(
    path: &Path,
    pairs: impl Iterator<Item = (K, V)>,
) -> Result<()> {
    let mut index = Index::open(path)?;
    let mut loader = index.loader()?;
    for (key, value) in pairs {
        loader.insert(key, value)?;
    }
    loader.finish()?;
    Ok(index.close()?)
}

/// The rows that hidx has in the section `load`.
pub const LOADS: &[&Store] = &[&LIVE, &EXTEND, &LOADER];

pub const WRITER: Writer = Writer {
    engine: "hidx",
    label: "hidx",
    store: Some(&LIVE),
    open: |path, _| Ok(Box::new(Index::open(path)?)),
};

impl Handle for Index {
    fn commit(&mut self, pairs: &[Pair]) -> Result<()> {
        self.extend(pairs.iter().copied())?;
        Index::commit(self)?;
        // Commits that skip their maintenance would look better than they are.
        if let Some(error) = self.maintenance_error() {
            bail!("hidx's maintenance failed: {error}");
        }
        Ok(())
    }

    fn look_up(&mut self, keys: &[&[u8]]) -> Result<u64> {
        Ok(get_each(keys, |key| self.get(key).map(digest))?)
    }

    fn finish(&mut self) -> Result<()> {
        Ok(self.maintain()?)
    }

    fn close(self: Box<Self>) -> Result<()> {
        Ok(Index::close(*self)?)
    }
}

pub const FROZEN_GET: Method = method("hidx frozen `get`", &FROZEN, one::<false>);
pub const FROZEN_MANY: Method = method("hidx frozen `get_many`", &FROZEN, many::<false>);
pub const PRELOADED_GET: Method = method("hidx frozen `get`, preloaded", &FROZEN, one::<true>);
pub const PRELOADED_MANY: Method =
    method("hidx frozen `get_many`, preloaded", &FROZEN, many::<true>);
pub const COMPRESSED_FIND: Method = method("hidx compressed `find`", &COMPRESSED, find);
pub const COMPRESSED_MANY: Method = method("hidx compressed `find_many`", &COMPRESSED, find_many);
pub const LIVE_GET: Method = method("hidx live `get`", &LIVE, one::<false>);
pub const LIVE_PRELOADED_GET: Method = method("hidx live `get`, preloaded", &LIVE, one::<true>);
pub const LIVE_MANY: Method = method("hidx live `get_many`", &LIVE, many::<false>);

const fn method(
    label: &'static str,
    store: &'static Store,
    open: fn(&Path, &Workload) -> Result<Lookups>,
) -> Method {
    Method {
        engine: "hidx",
        label,
        store,
        open,
    }
}

fn one<const PRELOAD: bool>(path: &Path, _: &Workload) -> Result<Lookups> {
    let reader = ReadOptions::new().preload(PRELOAD).open(path)?;
    Ok(Box::new(move |keys| Ok(get_loop(&reader, keys)?)))
}

fn many<const PRELOAD: bool>(path: &Path, _: &Workload) -> Result<Lookups> {
    let reader = ReadOptions::new().preload(PRELOAD).open(path)?;
    Ok(Box::new(move |keys| Ok(get_many(&reader, keys)?)))
}

#[inline(always)]
fn read(found: Option<hidx::Value<'_>>, buffer: &mut Vec<u8>) -> hidx::Result<u64> {
    Ok(digest(found.map(|value| value.read(buffer)).transpose()?))
}

fn find(path: &Path, _: &Workload) -> Result<Lookups> {
    let (reader, mut buffer) = (Reader::open(path)?, Vec::new());
    Ok(Box::new(move |keys| {
        Ok(get_each(keys, |key| read(reader.find(key)?, &mut buffer))?)
    }))
}

fn find_many(path: &Path, _: &Workload) -> Result<Lookups> {
    let (reader, mut buffer) = (Reader::open(path)?, Vec::new());
    Ok(Box::new(move |keys| {
        let mut answers = 0;
        for found in reader.find_many(keys.iter().copied()) {
            answers = fold(answers, read(found?, &mut buffer)?);
        }
        Ok(answers)
    }))
}

/// For `ids` only.
pub const TYPED_GET: Method = method("hidx frozen `get`, `u64` to `u64`", &FROZEN, |path, _| {
    let reader = Reader::open(path)?.typed::<u64, u64>();
    super::lookups(
        #[inline(always)]
        move |key| {
            let value = reader.get(super::id(key))?.map(u64::to_le_bytes);
            Ok(digest(value.as_ref().map(|value| &value[..])))
        },
    )
});

pub const SHARER: Sharer = Sharer {
    store: &EXTEND,
    label: "hidx",
    open: |path| Ok(Box::new(SharedIndex::open(path)?)),
};

pub const JOINER: Joiner = Joiner {
    store: &EXTEND,
    label: "hidx",
    skips_syncs: true,
    open: |path, sync| Ok(Box::new(hidx::Options::new().sync(sync).open_shared(path)?)),
};

impl Shared for SharedIndex {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.insert(key, value)?)
    }

    fn get(&self, key: &[u8]) -> Result<u64> {
        Ok(digest(SharedIndex::get(self, key)?.as_deref()))
    }
}
