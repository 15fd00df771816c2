//! Opening and creating live files.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use crate::disk::{self, Access, File, Temp, Wait};
use crate::error::{Error, Result};
use crate::frozen::{OnDuplicate, Value};
use crate::hash::Seed;
use crate::live::{NewFile, Settings, Writer};
use crate::progress::{Phase, Progress};
use crate::reader::Reader;
use crate::shards::Shards;
use crate::stats::{Kind, Stats};
use crate::target::{Replace, claim, kind_of};

/// How to open a live index for writing.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("cache.hidx");
/// let options = hidx::Options::new().capacity(10_000).sync(false).wait(true);
/// assert!(options.open(&path)?.stats().slots > 10_000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) settings: Settings,
    pub(crate) rollback_on_drop: bool,
    create: bool,
    truncate: bool,
    mode: u32,
    wait: bool,
    thaw_keeps: OnDuplicate,
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// The defaults: create if missing, a random seed, sync every commit, do not wait.
    pub fn new() -> Self {
        Self {
            settings: Settings::default(),
            rollback_on_drop: false,
            create: true,
            truncate: false,
            mode: 0o666,
            wait: false,
            thaw_keeps: OnDuplicate::Error,
        }
    }

    /// Whether a missing index is created. An empty file counts as a missing one.
    pub fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Whether a live index that is there is replaced by an empty one, atomically and under its
    /// lock. It may be damaged, as long as one header tells that it is a live index.
    pub fn truncate(mut self, truncate: bool) -> Self {
        self.truncate = truncate;
        self
    }

    /// The permissions of an index that is created, less those in the umask: 0o666 by default.
    /// An index that replaces a file keeps that file's.
    pub fn mode(mut self, mode: u32) -> Self {
        self.mode = mode;
        self
    }

    /// Whether dropping the handle drops its pending changes, instead of committing them.
    /// [`Index::close`](crate::Index::close) still commits.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("accounts.hidx");
    /// let options = hidx::Options::new().rollback_on_drop(true);
    /// options.open(&path)?.insert("half of a transfer", "-100")?;
    /// assert!(options.open(&path)?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn rollback_on_drop(mut self, rollback: bool) -> Self {
        self.rollback_on_drop = rollback;
        self
    }

    /// Sizes the table for this many keys in all, at 11.4 bytes each, so that it need not grow
    /// on the way there. An existing table that is smaller is rebuilt on opening. The file does
    /// not store the number: another handle may start growing it when nine tenths are used.
    pub fn capacity(mut self, keys: u64) -> Self {
        self.settings.capacity = keys;
        self
    }

    /// Derives the seeds of a new file and of this handle's rebuilds from `seed`, so that the
    /// same calls give the same bytes. Whoever knows it can choose keys that make the index slow.
    pub fn seed(mut self, seed: u64) -> Self {
        self.settings.seed = Some(Seed(seed));
        self
    }

    /// Whether each commit waits for the disk. Without that, commits still survive a kill, but
    /// a power cut may take back whole commits, as far as the last checkpoint or close.
    pub fn sync(mut self, sync: bool) -> Self {
        self.settings.sync = sync;
        self
    }

    /// Whether to wait for another writer to finish, instead of failing with [`Error::Locked`].
    /// A thread that waits for its own handle waits for ever.
    pub fn wait(mut self, wait: bool) -> Self {
        self.wait = wait;
        self
    }

    /// Which value [`thaw`](Self::thaw) keeps of a key that has several: [`OnDuplicate::First`]
    /// or [`OnDuplicate::Last`]. A live index has room for one, so it otherwise refuses.
    pub fn thaw_keeps(mut self, policy: OnDuplicate) -> Self {
        self.thaw_keeps = policy;
        self
    }

    /// Calls `callback` now and then during rebuilds, [`Index::freeze`](crate::Index::freeze) and
    /// [`thaw`](Self::thaw).
    pub fn progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.settings.watcher.progress = Some(Arc::new(callback));
        self
    }

    /// Lets `callback` stop a long call, or a wait for a lock, with [`Error::Cancelled`].
    ///
    /// It is asked on the calling thread, every few milliseconds or more often, and just before a
    /// new file takes the old one's place, so it should be quick. A commit is never cancelled: it only
    /// puts off its rebuild.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("cache.hidx");
    /// static STOP: AtomicBool = AtomicBool::new(false);
    /// let mut index = hidx::Options::new().cancel_if(|| STOP.load(Relaxed)).open(&path)?;
    /// STOP.store(true, Relaxed);
    /// assert!(matches!(index.compact(), Err(hidx::Error::Cancelled)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn cancel_if(mut self, callback: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        self.settings.watcher.cancel = Some(Arc::new(callback));
        self
    }

    fn waiting(&self) -> Wait<'_> {
        match self.wait {
            true => Wait::Forever(&self.settings.watcher),
            false => Wait::No,
        }
    }

    fn start_file(&self, path: &Path) -> Result<Temp> {
        let (model, mode) = (path, self.mode);
        Temp::create(path, Access { model, mode }, self.waiting())
    }

    pub(crate) fn open_writer(&self, path: &Path) -> Result<Writer> {
        loop {
            if let Some(mut writer) = self.try_open(&disk::resolve(path)?)? {
                let (capacity, keys) = (self.settings.capacity, writer.view.keys());
                if capacity > keys {
                    writer.reserve(capacity - keys)?;
                }
                return Ok(writer);
            }
        }
    }

    /// `None` if another process changed what the path names meanwhile.
    fn try_open(&self, path: &Path) -> Result<Option<Writer>> {
        let file = File::open_if_exists(path, true).map_err(|error| match Reader::open(path) {
            Ok(reader) if reader.stats().kind != Kind::Live => Error::Frozen { path: path.into() },
            Err(other @ Error::NotAnIndex { .. }) => other,
            _ if Shards::entry_point(path) != path => Error::Frozen { path: path.into() },
            _ => error,
        })?;
        if let Some(file) = &file {
            file.lock(self.waiting())?;
            // The writer that had the lock may have rebuilt the index into another file.
            if !file.is_at(path) {
                return Ok(None);
            }
        }
        let old = match file {
            Some(file) if file.size()? > 0 => {
                if kind_of(&file)? != Kind::Live {
                    return Err(Error::Frozen { path: path.into() });
                }
                if !self.truncate {
                    return Writer::open(file, self.settings.clone()).map(Some);
                }
                Some(file)
            }
            empty if self.create => empty,
            _ => {
                let missing = std::io::Error::new(ErrorKind::NotFound, "no such index");
                return Err(Error::io(path, missing));
            }
        };
        let temp = self.start_file(path)?;
        if disk::Identity::at(path) != old.as_ref().map(File::identity) {
            return Ok(None);
        }
        Writer::create(temp, self.settings.clone()).map(Some)
    }

    /// Copies all that `source` sees into a new live index at `out`, which appears whole and
    /// durable. It takes time linear in the source's size, and at most about 70 MiB of memory.
    /// A live index has neither compression nor metadata.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let (frozen, live) = (dir.path().join("frozen"), dir.path().join("live"));
    /// # hidx::Builder::create(&frozen)?.finish()?;
    /// hidx::Options::new().thaw(&hidx::Reader::open(&frozen)?, &live)?;
    /// hidx::Index::open(&live)?.insert("writable", "again")?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Exists`] unless `out` is missing or empty; [`Error::InvalidInput`] if it would
    /// drop values [untold](Self::thaw_keeps); [`Error::Locked`], [`Error::Io`], and those of
    /// [`Reader::records`].
    pub fn thaw(&self, source: &Reader, out: impl AsRef<Path>) -> Result<()> {
        let Stats { keys, values, .. } = source.stats();
        let keep_first = self.thaw_keeps == OnDuplicate::First;
        if values > keys && !keep_first && self.thaw_keeps != OnDuplicate::Last {
            return Err(Error::invalid(format!(
                "the index has {values} values for its {keys} keys, and a live index holds one \
                 for each; say whether to keep the first or the last"
            )));
        }
        let (mut is_first, watcher) = (true, &self.settings.watcher);
        let kept = (1u64..).zip(source.records()).filter_map(|(n, record)| {
            let Ok((_, value)) = record else {
                return Some(record);
            };
            let was_first = std::mem::replace(&mut is_first, value.is_last());
            match if keep_first { was_first } else { is_first } {
                true => Some(record),
                false if n.is_multiple_of(1024) => watcher.check().err().map(Err),
                false => None,
            }
        });
        self.write_new(out.as_ref(), kept, keys)
    }

    /// Publishes a live file of `pairs`, which are at most `keys` and have no key twice.
    pub(crate) fn write_new<'a>(
        &self,
        out: &Path,
        pairs: impl Iterator<Item = Result<(&'a [u8], Value<'a>)>>,
        keys: u64,
    ) -> Result<()> {
        let (out, settings) = (disk::resolve(out)?, &self.settings);
        let temp = self.start_file(&out)?;
        let _claim = claim(&out, Replace::Nothing, &settings.watcher)?;
        let mut new = NewFile::new(temp.file(), settings.first_shape(keys), usize::MAX)?;
        let mut buffer = Vec::new();
        for (done, pair) in (1..).zip(pairs) {
            let (key, value) = pair?;
            // A forged header could promise fewer, and the table would then have no room.
            if done > keys {
                return Err(Error::invalid("the index has more keys than it says"));
            }
            new.push(key, value.read(&mut buffer)?)?;
            settings.watcher.count(Phase::Copy, done, keys)?;
        }
        new.finish(&settings.watcher)?;
        temp.publish(&out, &settings.watcher)?.unlock();
        Ok(())
    }
}
