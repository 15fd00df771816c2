//! Sound local copies of a version's shards, and the set of them that a reader has mapped.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;

use super::cache::Cache;
use super::call::Call;
use super::place::Place;
use super::version::{READS, Version, is_damage};
use crate::disk::File;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::frozen::header::BLOCK;
use crate::progress::Watcher;
use crate::shards::Shards;
use crate::source::{Any, Opened};
use crate::{Reader, Report};

/// The bytes in one request of a download.
pub const PIECE: u64 = 8 << 20;
const PIECES_AT_ONCE: usize = 8;

/// A reader and the shards that it maps. It only grows; to let go, it is dropped.
pub struct Held {
    /// Unset for a single file until that is mapped.
    reader: OnceLock<Reader>,
    bytes: AtomicU64,
    /// For each shard, the keys that were checked one by one.
    asked: Box<[AtomicU64]>,
    /// Whether all shards are mapped and checked.
    is_whole: AtomicBool,
}

impl Held {
    fn new(version: &Version) -> Arc<Self> {
        let reader = OnceLock::new();
        if version.is_sharded() {
            let shards = Shards::new(version.manifest.clone(), version.place.label(""));
            reader.get_or_init(|| Reader::of_shards(shards));
        }
        Arc::new(Self {
            reader,
            bytes: 0.into(),
            asked: version.names.iter().map(|_| 0.into()).collect(),
            is_whole: false.into(),
        })
    }

    pub fn reader(&self) -> Option<&Reader> {
        self.reader.get()
    }

    pub fn shard(&self, n: usize) -> Option<&Frozen> {
        match self.reader()?.source() {
            Any::Frozen(file) => Some(file),
            Any::Sharded(shards) => shards.opened(n),
            Any::Live(_) => None,
        }
    }

    fn attach(&self, n: usize, file: Frozen) {
        (self.bytes).fetch_add(file.header.checksums().end as u64, Relaxed);
        match self.reader().map(Reader::source) {
            Some(Any::Sharded(shards)) => shards.attach(n, file),
            _ => drop(self.reader.set(reader_of(file))),
        }
    }

    /// Checks all that the keys will read in their shard, so that damage shows while it can
    /// still be mended.
    fn check(&self, n: usize, keys: &[&[u8]], watcher: &Watcher) -> Result<()> {
        let (Some(reader), Some(file)) = (self.reader(), self.shard(n)) else {
            return Ok(());
        };
        if file.is_checked() {
            return Ok(());
        }
        let asked = self.asked[n].fetch_add(keys.len() as u64, Relaxed) + keys.len() as u64;
        if asked > (file.header.checksums().end / BLOCK) as u64 {
            return file.preload(watcher);
        }
        let mut buffer = Vec::new();
        for first in reader.find_many(keys) {
            for value in first?.into_iter().flat_map(|it| it.onward()) {
                value?.read(&mut buffer)?;
            }
        }
        Ok(())
    }
}

pub fn reader_of(file: Frozen) -> Reader {
    let path = file.path().into();
    Reader::of(Opened::Frozen(Arc::new(file)), path)
}

/// Threads share it without a lock: a race costs no more than mapping a shard twice.
pub struct Copies {
    version: Arc<Version>,
    pub cache: Cache,
    identity: String,
    held: ArcSwap<Held>,
}

impl Copies {
    pub fn new(version: Arc<Version>) -> Result<Self> {
        Ok(Self {
            cache: Cache::new(&version.place.options)?,
            identity: version.place.identity()?,
            held: ArcSwap::new(Held::new(&version)),
            version,
        })
    }

    pub fn held(&self) -> Arc<Held> {
        self.held.load_full()
    }

    /// A reader that can answer for any key, if that takes no more work.
    pub fn whole(&self) -> Option<Reader> {
        let held = self.held.load();
        let is_checked = |n| held.shard(n).is_some_and(Frozen::is_checked);
        if !held.is_whole.load(Relaxed) && !(0..held.asked.len()).all(is_checked) {
            return None;
        }
        held.is_whole.store(true, Relaxed);
        held.reader().cloned()
    }

    fn name(&self, shard: usize) -> String {
        Cache::name_for(&[
            self.identity.as_bytes(),
            &self.version.header(shard).encode(),
        ])
    }

    /// Whether the shard can be had without a request.
    pub fn is_local(&self, shard: usize) -> bool {
        self.held.load().shard(shard).is_some() || self.cache.has(&self.name(shard))
    }

    /// The `shards` in groups that can be held at once.
    pub fn passes(&self, mut shards: Vec<usize>) -> Result<Vec<Vec<usize>>> {
        if shards.len() <= 1 || self.size(&shards) <= self.cache.limit()? {
            return Ok(vec![shards]);
        }
        // Those in the cache first, or each would be evicted just before its turn.
        shards.sort_by_cached_key(|&n| !self.is_local(n));
        Ok(shards.into_iter().map(|n| vec![n]).collect())
    }

    fn size(&self, shards: &[usize]) -> u64 {
        let sizes = shards.iter().map(|&n| self.version.size(n));
        sizes.fold(0, u64::saturating_add)
    }

    /// Maps `shards`, and checks them as far as their `keys` will read them.
    pub fn hold_for<'k>(
        &self,
        shards: &[usize],
        keys: impl Fn(usize) -> &'k [&'k [u8]],
    ) -> Result<Arc<Held>> {
        let (held, watcher) = (self.hold(shards, false)?, self.watcher());
        match (shards.iter()).try_for_each(|&n| held.check(n, keys(n), &watcher)) {
            Err(error) if is_damage(&error) => self.hold(shards, true),
            outcome => outcome.map(|()| held),
        }
    }

    /// Maps `shards`. If `is_thorough`, it starts afresh and checks even old copies in full.
    pub fn hold(&self, shards: &[usize], is_thorough: bool) -> Result<Arc<Held>> {
        let mut held = self.held();
        let mut missing = shards.to_vec();
        missing.retain(|&n| held.shard(n).is_none());
        if missing.is_empty() && !is_thorough {
            return Ok(held);
        }
        // An evicted copy keeps its disk space for as long as it is mapped.
        let bytes = self.size(&missing).saturating_add(held.bytes.load(Relaxed));
        if is_thorough || bytes > self.cache.limit()? {
            (held, missing) = (Held::new(&self.version), shards.to_vec());
            self.held.store(held.clone());
        }
        let call = self.version.place.call();
        let attach = |&n: &usize| (self.copy(n, is_thorough, &call)).map(|it| held.attach(n, it));
        let (cached, absent): (Vec<_>, Vec<_>) =
            (missing.iter()).partition(|&&n| self.cache.has(&self.name(n)));
        // Before any download can evict them.
        cached.iter().try_for_each(attach)?;
        call.expect(self.size(&absent));
        let largest = absent.iter().map(|&n| self.version.size(n)).max();
        let width = (2 * PIECES_AT_ONCE as u64 * PIECE / largest.unwrap_or(1)).clamp(2, 32);
        call.each(&absent, width as usize, attach)?;
        call.check().map(|()| held)
    }

    /// One shard by itself, checked in full.
    pub fn alone(&self, shard: usize) -> Result<Frozen> {
        let call = self.version.place.call();
        if !self.cache.has(&self.name(shard)) {
            call.expect(self.version.size(shard));
        }
        let file = self.copy(shard, true, &call)?;
        call.check().map(|()| file)
    }

    /// The cache's copy, which is downloaded if need be. A download is always checked in full.
    fn copy(&self, shard: usize, is_thorough: bool, call: &Call) -> Result<Frozen> {
        let (version, name, mut left) = (&self.version, self.name(shard), READS);
        loop {
            // Closing this second descriptor would end the download's lock, so it stays.
            let (mut labelled, mut fresh) = (None, None);
            let copy = self
                .cache
                .fetch(&name, version.size(shard), call, |out, path| {
                    let file = labelled.insert(version.labelled(shard, out)?);
                    fresh = Some(version.download(shard, (out, path), file, call)?);
                    Ok(())
                })?;
            if let Some(file) = fresh {
                return Ok(file);
            }
            let opened = version.accept(shard, &version.labelled(shard, &copy)?);
            let opened = opened.and_then(|file| match is_thorough {
                true => file.preload(&self.watcher()).map(|()| file),
                false => Ok(file),
            });
            left -= 1;
            match opened {
                Err(error) if is_damage(&error) && left > 0 => self.cache.discard(&name, &copy),
                outcome => return outcome,
            }
        }
    }

    fn watcher(&self) -> Watcher {
        self.version.place.options.watcher.quiet()
    }
}

impl Version {
    /// A local file that messages call by the shard's URL.
    fn labelled(&self, shard: usize, file: &fs::File) -> Result<File> {
        let label = self.label(shard);
        File::new(
            file.try_clone().map_err(|it| Error::io(&label, it))?,
            &label,
        )
    }

    fn accept(&self, shard: usize, file: &File) -> Result<Frozen> {
        match Frozen::read_header(file) {
            Ok(header) if header == *self.header(shard) => Frozen::open(file),
            Err(error @ Error::Io { .. }) => Err(error),
            _ => Err(file.corrupt(0, "the header is not the one that was published")),
        }
    }

    /// Fills `out`, which is in the directory `path` and is also open as `file`.
    fn download(
        &self,
        shard: usize,
        (out, path): (&fs::File, &std::path::Path),
        file: &File,
        call: &Call,
    ) -> Result<Frozen> {
        let size = self.size(shard);
        let count = size.div_ceil(PIECE);
        self.sound(shard, call, || {
            // A forged header may claim any size, so the pieces are not all listed at once.
            for first in (0..count).step_by(4096) {
                let pieces = Vec::from_iter(first..count.min(first + 4096));
                let damage = call.each(&pieces, PIECES_AT_ONCE, |piece| {
                    let start = piece * PIECE;
                    let bytes = match self.read(shard, start, size.min(start + PIECE), call) {
                        // As an error here, it would stop the whole call.
                        Err(error) if is_damage(&error) => return Ok(Some(error)),
                        bytes => bytes?,
                    };
                    (out.write_all_at(&bytes, start)).map_err(|it| Error::io(path, it))?;
                    call.advance(bytes.len() as u64);
                    Ok(None)
                })?;
                damage.into_iter().flatten().next().map_or(Ok(()), Err)?;
            }
            let file = self.accept(shard, file)?;
            file.preload(&Watcher::default()).map(|()| file)
        })
    }
}

impl Place {
    /// See [`Options::verify`](super::Options::verify).
    pub fn verify(&self) -> Result<Report> {
        let (call, scratch) = (self.call(), self.options.scratch_directory());
        let version = Version::current(self, &call)?;
        let (manifest, shards) = (&version.manifest, 0..version.names.len());
        shards.clone().for_each(|n| call.expect(version.size(n)));
        for n in shards {
            let out = tempfile::tempfile_in(&scratch).map_err(|it| Error::io(&scratch, it))?;
            let file = version.download(n, (&out, &scratch), &version.labelled(n, &out)?, &call)?;
            let watcher = self.options.watcher.quiet();
            match version.is_sharded() {
                true => manifest.verify_shard(&self.label(""), n as u32, &file, &watcher)?,
                false => file.verify(&watcher, |_| true)?,
            }
        }
        let (stats, warnings) = (version.stats(), Vec::new());
        call.check().map(|()| Report { stats, warnings })
    }
}
