//! Writing frozen indexes.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::base::error::Result;
use crate::base::hash::Seed;
use crate::base::metadata::{self, Metadata};
use crate::base::progress::{Progress, Watcher};
use crate::base::stats::Kind;
use crate::disk;
use crate::frozen::header::Role;
use crate::frozen::{Built, Duplicates, OnDuplicate, Settings, Stage};
#[cfg(doc)]
use crate::handles::reader::Reader;
use crate::location::target::{Replace, claim};
use crate::shards::dictionary::Shared;
use crate::shards::{ShardBuilder, ShardPlan, ShardReceipt, Splitter, Terms};

/// How to write a frozen index.
///
/// ```
/// use hidx::{BuildOptions, OnDuplicate, Reader};
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("ports");
/// let options = BuildOptions::new().on_duplicate(OnDuplicate::First).shards(4);
/// let mut builder = options.create(&path)?;
/// builder.insert("http", "80")?;
/// builder.insert("http", "8080")?;
/// assert_eq!(builder.finish()?.duplicates, 1);
/// assert_eq!(Reader::open(&path)?.get("http")?, Some(&b"80"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct BuildOptions {
    pub(crate) settings: Settings,
    pub(crate) seed: Option<Seed>,
    pub(crate) on_duplicate: Option<OnDuplicate>,
    pub(crate) metadata: Metadata,
    pub(crate) terms: Terms,
    pub(crate) shards: Option<u32>,
    /// For shards that are built one by one.
    pub(crate) shared: Option<Shared>,
}

impl Default for BuildOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl BuildOptions {
    /// The defaults: one file, a random seed, 256 MiB, all cores, the last duplicate wins.
    pub fn new() -> Self {
        Self {
            settings: Settings {
                memory: 256 << 20,
                threads: 0,
                on_duplicate: OnDuplicate::Last,
                compress: false,
                metadata: Arc::default(),
                watcher: Watcher::default(),
                role: Role::Whole,
                dictionary: None,
            },
            seed: None,
            on_duplicate: None,
            metadata: Metadata::new(),
            terms: Terms::default(),
            shards: None,
            shared: None,
        }
    }

    /// Fixes the seed, so that the same records in the same order give the same bytes.
    /// With compression, the [`memory`](Self::memory) must be the same too, as it bounds the sample.
    /// Whoever knows it can choose keys that make the build slow or fail.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(Seed(seed));
        self
    }

    /// Bounds the heap, in bytes; the rest spills to a nameless file beside the output.
    ///
    /// A build cannot go below about 16 MiB, plus 1/1000 of the file's size, plus up to a byte
    /// a key. With shards, compression or duplicates, it also holds its largest record.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.settings.memory = bytes;
        self
    }

    /// Limits the threads that build the table; 0 means one a core. One more writes the file.
    /// The output does not depend on it.
    pub fn threads(mut self, threads: usize) -> Self {
        self.settings.threads = threads;
        self
    }

    /// Says what to do when a key comes again. Duplicates make the build write its records a
    /// second time, unless they are small and of one size. Under [`OnDuplicate::All`] that takes
    /// disk space for both copies, and reads the first out of order.
    pub fn on_duplicate(mut self, policy: OnDuplicate) -> Self {
        self.on_duplicate = Some(policy);
        self
    }

    /// Codes each value against a dictionary of tokens, trained on a sample of them all. Text
    /// and JSON shrink to a third or a quarter. Keys stay plain, as does a value that would not
    /// shrink. Shards share one dictionary. Until the build ends, the plain records take disk space beside the output.
    ///
    /// Read the index with [`Reader::find`] and its like, as [`Reader::get`] refuses it.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("users.hidx");
    /// let mut builder = hidx::BuildOptions::new().compress(true).create(&path)?;
    /// for id in 0..1000 {
    ///     builder.insert(id.to_string(), format!(r#"{{"id": {id}, "plan": "free"}}"#))?;
    /// }
    /// builder.finish()?;
    /// let stats = hidx::Reader::open(&path)?.stats();
    /// assert!(stats.file_bytes < stats.data_bytes);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "compress")]
    pub fn compress(mut self, compress: bool) -> Self {
        self.settings.compress = compress;
        self
    }

    /// Stores `value` under `name` in the index, for [`Reader::metadata`]: a source, a date or a
    /// schema. Giving a name again replaces its value. Starting the build fails if a name is
    /// empty, or if all together pass [`MAX_METADATA_LEN`](crate::MAX_METADATA_LEN). Names
    /// that start with `hidx.` are reserved for what hidx defines.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("users.hidx");
    /// let options = hidx::BuildOptions::new().metadata("source", "users.csv");
    /// options.create(&path)?.finish()?;
    /// assert_eq!(hidx::Reader::open(&path)?.metadata()?["source"], "users.csv");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn metadata(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(name.into(), value.into());
        self
    }

    /// Allows replacing a file that is not a frozen index, putting shards in a directory that has
    /// other files, and replacing an update that came after the build began. A live index with a writer is still refused, and a file never
    /// replaces a directory, nor a directory a file.
    pub fn force(mut self, force: bool) -> Self {
        self.terms.force = force;
        self
    }

    /// Writes a directory of this many shards, from 1 to [`MAX_SHARDS`](crate::MAX_SHARDS),
    /// instead of one file. The records pass through the disk once more.
    pub fn shards(mut self, shards: u32) -> Self {
        self.shards = Some(shards);
        self
    }

    /// Leaves this many earlier generations of a sharded index in its directory, so that their
    /// readers can go on opening shards. The default is none, and a single file never has any.
    ///
    /// [`history`](crate::history) lists them, and [`restore`](crate::restore) goes back to one.
    pub fn keep(mut self, generations: u32) -> Self {
        self.terms.keep = Some(generations);
        self
    }

    /// Calls `callback` now and then during [`freeze`](Self::freeze) and [`Builder::finish`].
    pub fn progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.settings.watcher.progress = Some(Arc::new(callback));
        self
    }

    /// Lets `callback` stop a build, which then leaves the old index. It is not asked while a
    /// dictionary is trained, which takes up to a second or two, nor amid one value. See
    /// [`Options::cancel_if`](crate::Options::cancel_if).
    pub fn cancel_if(mut self, callback: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        self.settings.watcher.cancel = Some(Arc::new(callback));
        self
    }

    /// Starts a build. `path` does not change until [`Builder::finish`].
    ///
    /// # Errors
    /// [`Exists`](crate::Error::Exists) if `path` may not be replaced,
    /// [`Locked`](crate::Error::Locked) if another builder or writer has it,
    /// [`InvalidInput`](crate::Error::InvalidInput) for a bad number of shards or an empty name,
    /// [`TooLarge`](crate::Error::TooLarge) for too much metadata, and [`Io`](crate::Error::Io).
    pub fn create(&self, path: impl AsRef<Path>) -> Result<Builder> {
        self.start(path.as_ref(), None)
    }

    fn settings_for(&self, path: &Path) -> Result<Settings> {
        Ok(Settings {
            on_duplicate: self.on_duplicate.unwrap_or_default(),
            metadata: metadata::encode(&self.metadata, path)?.into(),
            ..self.settings.clone()
        })
    }

    pub(crate) fn start(&self, path: &Path, routing: Option<u64>) -> Result<Builder> {
        let seed = self.seed.unwrap_or_else(Seed::random);
        let settings = self.settings_for(path)?;
        if let Some(shards) = self.shards {
            let plan = ShardPlan::with_seed(shards, routing.unwrap_or(seed.0))?;
            let splitter = Splitter::create(path, self.terms, plan, self.seed, settings)?;
            return Ok(Builder(Output::Shards(Box::new(splitter))));
        }
        let replace = Replace::for_build(Kind::Frozen, self.terms.force);
        let target = disk::resolve(path)?;
        // Refused now rather than after all the work. `finish` asks again.
        claim(&target, replace, &settings.watcher)?;
        let stage = Stage::new(&target, &target, seed, settings)?;
        Ok(Builder(Output::File(Box::new(stage), replace)))
    }

    /// Starts one shard of `plan` in `dir`, which is created if missing; see [`ShardPlan`].
    /// The plan, not [`shards`](Self::shards), says how many there are.
    ///
    /// # Errors
    /// As for [`create`](Self::create).
    pub fn create_shard(
        &self,
        dir: impl AsRef<Path>,
        plan: &ShardPlan,
        shard: u32,
    ) -> Result<ShardBuilder> {
        let mut settings = self.settings_for(dir.as_ref())?;
        self.shared.iter().for_each(|it| it.lend(&mut settings));
        ShardBuilder::create(dir.as_ref(), self.terms, plan, shard, self.seed, settings)
    }

    /// [`ShardPlan::publish`], under [`keep`](Self::keep), [`force`](Self::force) and
    /// [`cancel_if`](Self::cancel_if).
    ///
    /// # Errors
    /// As for [`ShardPlan::publish`].
    pub fn publish(
        &self,
        dir: impl AsRef<Path>,
        plan: &ShardPlan,
        receipts: impl IntoIterator<Item = ShardReceipt>,
    ) -> Result<()> {
        let (shared, watcher) = (self.shared.as_ref(), &self.settings.watcher);
        plan.publish_on(self.terms, dir.as_ref(), shared, watcher, receipts)
    }
}

/// Writes a frozen index from records in any order.
///
/// The index appears at [`finish`](Self::finish), whole and durable. A builder that is dropped
/// before then leaves nothing behind.
///
/// One file takes 2³⁰ records, but past 2²⁸ prefer [shards](BuildOptions::shards): two keys with
/// the same 64-bit hash become likely, and make the build start over.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("squares.hidx");
/// let mut builder = hidx::Builder::create(&path)?;
/// for n in 0..1000u64 {
///     builder.insert(n.to_le_bytes(), (n * n).to_le_bytes())?;
/// }
/// assert_eq!(builder.finish()?.keys, 1000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Builder(Output);

enum Output {
    File(Box<Stage>, Replace),
    Shards(Box<Splitter>),
}

impl Builder {
    /// Starts a build with the default [`BuildOptions`].
    ///
    /// # Errors
    /// As for [`BuildOptions::create`].
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        BuildOptions::new().create(path)
    }

    /// Adds a record, at the cost of a hash and a buffered copy.
    ///
    /// # Errors
    /// [`TooLarge`](crate::Error::TooLarge) for a key, a value or the number of records
    /// (2³⁰ in one file); the build can go on without the record. After
    /// [`Io`](crate::Error::Io) it may be [`Poisoned`](crate::Error::Poisoned).
    #[inline]
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        match &mut self.0 {
            Output::File(stage, _) => stage.insert(key.as_ref(), value.as_ref()),
            Output::Shards(splitter) => splitter.insert(key.as_ref(), value.as_ref()),
        }
    }

    /// Builds the table on all cores, syncs, and renames the index into place.
    ///
    /// # Errors
    /// [`DuplicateKey`](crate::Error::DuplicateKey) under [`OnDuplicate::Error`], and those of
    /// [`BuildOptions::create`]. The path then holds the old index or, if only the last sync
    /// failed, the new one.
    pub fn finish(self) -> Result<BuildReport> {
        let mut duplicates = Duplicates::default();
        let stats = match self.0 {
            Output::File(stage, replace) => {
                let (target, watcher) = (stage.path().to_owned(), stage.watcher().clone());
                let Built { temp, header } = stage.finish(&mut duplicates)?;
                let claim = claim(&target, replace, &watcher)?;
                temp.publish(&watcher, || claim.check())?;
                header.stats()
            }
            Output::Shards(splitter) => splitter.finish(&mut duplicates)?.stats(),
        };
        Ok(BuildReport {
            keys: stats.keys,
            values: stats.values,
            file_bytes: stats.file_bytes,
            duplicates: duplicates.count,
            duplicate_keys: duplicates.keys,
        })
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = match &self.0 {
            Output::File(stage, _) => stage.path(),
            Output::Shards(splitter) => splitter.path(),
        };
        f.debug_struct("Builder")
            .field("path", &path)
            .finish_non_exhaustive()
    }
}

/// What a build wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BuildReport {
    /// The number of keys.
    pub keys: u64,
    /// The number of values, which only [`OnDuplicate::All`] makes more than `keys`.
    pub values: u64,
    /// The size of the index.
    pub file_bytes: u64,
    /// The number of records dropped because another had the same key.
    pub duplicates: u64,
    /// A few of their keys.
    pub duplicate_keys: Vec<Vec<u8>>,
}
