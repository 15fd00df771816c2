//! Sound local copies of a version's shards.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;

use super::cache::Cache;
use super::call::Call;
use super::client::PIECE;
use super::held::Held;
use super::published::{Published, is_damage};
use crate::base::error::{Error, Result};
use crate::base::progress::Watcher;
use crate::disk::File;
use crate::frozen::{Dictionary, Frozen};
use crate::location::Backend;
use crate::location::version::READS;
use crate::lookup::source::Opened;
use crate::shards::manifest::Manifest;
use crate::shards::{Shard, Shards};

const PIECES_AT_ONCE: usize = 8;

/// Threads share it without a lock: a race costs no more than mapping a shard twice.
pub struct Copies {
    version: Arc<Published>,
    pub cache: Cache,
    identity: String,
    held: ArcSwap<Held>,
    /// The bytes of the index that are yet to be downloaded before [`limit`](Self::limit) gives way.
    patience: AtomicU64,
    is_unlimited: AtomicBool,
}

impl Copies {
    pub fn new(version: Arc<Published>) -> Result<Self> {
        Ok(Self {
            cache: Cache::new(&version.place)?,
            identity: version.place.identity()?,
            held: ArcSwap::new(Held::new(&version)),
            patience: version.manifest.stats().file_bytes.into(),
            is_unlimited: false.into(),
            version,
        })
    }

    /// The most bytes that are held at once. A job that has downloaded more than the index has is
    /// going round in circles. So from then on it holds all, if that takes at most half of the free space.
    fn limit(&self) -> Result<u64> {
        if !self.is_unlimited.load(Relaxed) && self.patience.load(Relaxed) == 0 {
            let size = self.version.manifest.stats().file_bytes;
            (self.is_unlimited).fetch_or(size <= self.cache.free() / 2, Relaxed);
        }
        match self.is_unlimited.load(Relaxed) {
            true => Ok(u64::MAX),
            false => self.cache.limit(),
        }
    }

    pub fn held(&self) -> Arc<Held> {
        self.held.load_full()
    }

    /// A reader that can answer for any key, if that takes no more work.
    pub fn whole(&self) -> Option<Opened> {
        self.held.load().whole().cloned()
    }

    fn name(&self, file: usize) -> String {
        Cache::name_for(&[
            self.identity.as_bytes(),
            &self.version.header(file).encode(),
        ])
    }

    /// The bytes of a shard that are not at hand.
    pub fn missing(&self, shard: usize) -> u64 {
        let files = self
            .version
            .files_of(shard)
            .filter(|_| !self.held.load().has(shard));
        self.size_of(files.filter(|&it| !self.is_cached(it)))
    }

    fn is_cached(&self, file: usize) -> bool {
        self.cache.has(&self.name(file))
    }

    /// The `shards` in groups that can be held at once.
    pub fn passes(&self, mut shards: Vec<usize>) -> Result<Vec<Vec<usize>>> {
        if shards.len() <= 1 || self.size(&shards) <= self.limit()? {
            return Ok(vec![shards]);
        }
        // Those in the cache first, or each would be evicted just before its turn.
        shards.sort_by_cached_key(|&n| self.missing(n) > 0);
        Ok(shards.into_iter().map(|n| vec![n]).collect())
    }

    fn size(&self, shards: &[usize]) -> u64 {
        self.size_of(shards.iter().flat_map(|&n| self.version.files_of(n)))
    }

    fn size_of(&self, files: impl Iterator<Item = usize>) -> u64 {
        files
            .map(|it| self.version.size(it))
            .fold(0, u64::saturating_add)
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
        missing.retain(|&n| !held.has(n));
        if missing.is_empty() && !is_thorough {
            return Ok(held);
        }
        // An evicted copy keeps its disk space for as long as it is mapped.
        let bytes = self.size(&missing).saturating_add(held.bytes.load(Relaxed));
        if is_thorough || bytes > self.limit()? {
            (held, missing) = (Held::new(&self.version), shards.to_vec());
            self.held.store(held.clone());
        }
        for (&n, shard) in missing
            .iter()
            .zip(self.open(&missing, &held.dictionary, is_thorough)?)
        {
            held.attach(n, shard);
        }
        Ok(held)
    }

    /// One shard as an index by itself, checked in full.
    pub fn alone(&self, n: usize) -> Result<Opened> {
        let (mut shard, whole) = (
            self.open(&[n], &self.held().dictionary, true)?.remove(0),
            &self.version.manifest,
        );
        if shard.files.len() == 1 && !whole.is_revised {
            return Ok(Opened::Frozen(shard.files.remove(0).into()));
        }
        let manifest = Manifest {
            deltas: vec![whole.deltas[n].clone()],
            metadata: whole.metadata.clone(),
            is_revised: whole.is_revised,
            ..Manifest::of_file(whole.bases[n])?
        };
        let shards = Shards::new(manifest.into(), self.version.place.label(""));
        shards.attach(0, shard);
        Ok(Opened::Sharded(shards.into()))
    }

    /// Maps `shards`, and also the dictionary if they need it and `shared` does not have it yet.
    fn open(
        &self,
        shards: &[usize],
        shared: &OnceLock<Dictionary>,
        is_thorough: bool,
    ) -> Result<Vec<Shard>> {
        let (version, manifest) = (&self.version, &self.version.manifest);
        let lender = shards
            .iter()
            .find_map(|&n| manifest.lender_of(n))
            .filter(|_| shared.get().is_none());
        let files = shards
            .iter()
            .flat_map(|&n| version.files_of(n))
            .chain(lender);
        let mut files = self.files(files, is_thorough)?;
        if let Some(lender) = lender.and_then(|it| files.remove(&it)) {
            let _ = shared.set(lender.dictionary()?.clone());
        }
        let assemble = |&n: &usize| {
            let own: Option<Vec<_>> = version.files_of(n).map(|it| files.remove(&it)).collect();
            Some(Shard::new(own?, shared.get()))
        };
        shards.iter().filter_map(assemble).collect()
    }

    /// Maps files by their numbers, and downloads several at once.
    pub fn files(
        &self,
        files: impl IntoIterator<Item = usize>,
        is_thorough: bool,
    ) -> Result<HashMap<usize, Frozen>> {
        let call = self.version.place.call();
        let copy = |&file: &usize| self.copy(file, is_thorough, &call).map(|it| (file, it));
        let (cached, absent): (Vec<_>, Vec<_>) = BTreeSet::from_iter(files)
            .into_iter()
            .partition(|&it| self.is_cached(it));
        // Before any download can evict them.
        let mut found: HashMap<_, _> = cached.iter().map(copy).collect::<Result<_>>()?;
        let bytes = self.size_of(absent.iter().copied());
        call.expect(bytes);
        let _ = (self.patience).fetch_update(Relaxed, Relaxed, |it| Some(it.saturating_sub(bytes)));
        let largest = absent.iter().map(|&it| self.version.size(it)).max();
        let width = (2 * PIECES_AT_ONCE as u64 * PIECE / largest.unwrap_or(1)).clamp(2, 32);
        found.extend(call.each(&absent, width as usize, copy)?);
        call.check().map(|()| found)
    }

    /// The cache's copy, which is downloaded if need be. A download is always checked in full.
    fn copy(&self, number: usize, is_thorough: bool, call: &Call) -> Result<Frozen> {
        let (version, name, mut left) = (&self.version, self.name(number), READS);
        loop {
            // Closing this second descriptor would end the download's lock, so it stays.
            let (mut labelled, mut fresh) = (None, None);
            let copy = self
                .cache
                .fetch(&name, version.size(number), call, |out, path| {
                    let file = labelled.insert(version.labelled(number, out)?);
                    fresh = Some(version.download(number, (out, path), file, call)?);
                    Ok(())
                })?;
            if let Some(file) = fresh {
                return Ok(file);
            }
            let opened = version.accept(number, &version.labelled(number, &copy)?);
            let opened = opened.and_then(|file| match is_thorough {
                true => file.preload(&self.watcher()).map(|()| file),
                // Other files borrow it, so damage must show here, where it can be mended.
                false => file.dictionary().map(drop).map(|()| file),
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

impl Published {
    /// A local file that messages call by the URL of the file of this number.
    fn labelled(&self, number: usize, file: &fs::File) -> Result<File> {
        let label = self.label(number);
        File::new(
            file.try_clone().map_err(|it| Error::io(&label, it))?,
            &label,
        )
    }

    fn accept(&self, number: usize, file: &File) -> Result<Frozen> {
        match Frozen::read_header(file) {
            Ok(header) if header == *self.header(number) => Frozen::open(file),
            Err(error @ Error::Io { .. }) => Err(error),
            _ => Err(file.corrupt(0, "the header is not the one that was published")),
        }
    }

    /// Fills `out`, which is in the directory `path` and is also open as `file`.
    fn download(
        &self,
        number: usize,
        (out, path): (&fs::File, &std::path::Path),
        file: &File,
        call: &Call,
    ) -> Result<Frozen> {
        let size = self.size(number);
        let count = size.div_ceil(PIECE);
        self.sound(number, call, || {
            // A forged header may claim any size, so the pieces are not all listed at once.
            for first in (0..count).step_by(4096) {
                let pieces = Vec::from_iter(first..count.min(first + 4096));
                let damage = call.each(&pieces, PIECES_AT_ONCE, |piece| {
                    let start = piece * PIECE;
                    let bytes = match self.read(number, start, size.min(start + PIECE), call) {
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
            let file = self.accept(number, file)?;
            file.preload(&Watcher::default()).map(|()| file)
        })
    }

    /// Checks the store's own files, whatever the cache holds.
    pub fn verify(&self) -> Result<()> {
        let (place, manifest) = (&self.place, &self.manifest);
        let (call, scratch) = (place.call(), place.scratch_directory());
        let watcher = place.options.watcher.quiet();
        manifest.files().for_each(|it| call.expect(it.1.size()));
        let download = |number| {
            let out = tempfile::tempfile_in(&scratch).map_err(|it| Error::io(&scratch, it))?;
            self.download(
                number,
                (&out, &scratch),
                &self.labelled(number, &out)?,
                &call,
            )
        };
        let lender = (0..self.count())
            .find_map(|n| manifest.lender_of(n))
            .map(download)
            .transpose()?;
        lender
            .iter()
            .try_for_each(|it| it.verify(&watcher, |_| false))?;
        let shared = lender.as_ref().map(Frozen::dictionary).transpose()?;
        for n in 0..self.count() {
            let files: Vec<_> = self.files_of(n).map(download).collect::<Result<_>>()?;
            match self.is_sharded() {
                true => {
                    Shard::new(files, shared)?.verify(manifest, &place.label(""), n, &watcher)?
                }
                false => files[0].verify(&watcher, |_| true)?,
            }
        }
        call.check()
    }
}
