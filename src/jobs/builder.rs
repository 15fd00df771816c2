//! Writing frozen indexes.

use std::time::Duration;

use super::shards::Splitter;
use crate::base::error::{Error, Result};
use crate::base::hash::Seed;
use crate::base::maps::{Selector, Spec, Specs};
use crate::base::metadata::{self, INPUT, Metadata, SEVERAL, is_about_the_file};
use crate::base::progress::callbacks;
use crate::disk::Wait;
use crate::frozen::maps::Maps;
use crate::frozen::{Built, Duplicates, OnDuplicate, Settings, Stage};
#[cfg(doc)]
use crate::handles::reader::Reader;
use crate::location::publish::Publisher;
use crate::location::{Locate, Location};
use crate::shards::dictionary::Shared;
use crate::shards::{ShardPlan, Terms};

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
#[derive(Clone, Debug, Default)]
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

impl BuildOptions {
    /// The defaults: one file, a random seed, 256 MiB, all cores, the last duplicate wins.
    pub fn new() -> Self {
        Self::default()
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
    /// disk space for both copies, and reads the first out of order. The index remembers that policy
    /// for its updates.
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

    /// As [`UpdateOptions::keep`](crate::UpdateOptions::keep). A single file never has earlier
    /// generations.
    ///
    /// [`history`](crate::history) lists them, and [`restore`](crate::restore) goes back to one.
    pub fn keep(mut self, generations: u32) -> Self {
        self.terms.keep.count = Some(generations);
        self
    }

    /// As [`UpdateOptions::keep_for`](crate::UpdateOptions::keep_for).
    pub fn keep_for(mut self, time: Duration) -> Self {
        self.terms.keep.set_time(time);
        self
    }

    callbacks!(
        settings.watcher,
        "during [`freeze`](Self::freeze) and [`Builder::finish`]",
        "a build, which then leaves the old index. It waits for a value to be copied, and for the \
         second or two in which a dictionary is trained"
    );

    /// Starts a build. `path` does not change until [`Builder::finish`]. For a URL, it runs in the
    /// [temporary directory](crate::remote::Options::scratch).
    ///
    /// # Errors
    /// [`Exists`](crate::Error::Exists) if `path` may not be replaced,
    /// [`Locked`](crate::Error::Locked) if another builder or writer has it,
    /// [`InvalidInput`](crate::Error::InvalidInput) for a bad number of shards or an empty name,
    /// [`TooLarge`](crate::Error::TooLarge) for too much metadata, and [`Io`](crate::Error::Io).
    pub fn create(&self, path: impl Locate) -> Result<Builder> {
        self.start(&path.locate()?, None)
    }

    pub(super) fn settings_for(&self, location: &Location) -> Result<Settings> {
        if let Some(name) = self.metadata.keys().find(|it| is_about_the_file(it)) {
            return Err(Error::invalid(format!(
                "the metadata entry {name:?} is hidx's own"
            )));
        }
        let mut entries = self.metadata.clone();
        match self.on_duplicate {
            Some(OnDuplicate::All) => _ = entries.insert(SEVERAL.into(), String::new()),
            Some(_) => _ = entries.remove(SEVERAL),
            None => {}
        }
        Ok(Settings {
            on_duplicate: self.on_duplicate.unwrap_or(self.settings.on_duplicate),
            metadata: metadata::encode(&entries, &location.label())?.into(),
            ..self.settings.clone()
        })
    }

    /// It has not looked at `location` yet.
    pub(super) fn unchecked(&self, location: &Location, is_file: bool) -> Result<Publisher> {
        let watcher = &self.settings.watcher;
        let mut publisher =
            Publisher::new(&location.0.watched(watcher), is_file, self.terms, watcher)?;
        publisher.has_fixed_names = self.seed.is_some();
        Ok(publisher)
    }

    /// Refuses now, rather than after all the work, a `location` that will not take the index.
    pub(crate) fn publisher(&self, location: &Location, is_file: bool) -> Result<Publisher> {
        let mut publisher = self.unchecked(location, is_file)?;
        publisher.check()?;
        publisher.check_writing(0).map(|()| publisher)
    }

    pub(super) fn start(&self, location: &Location, routing: Option<u64>) -> Result<Builder> {
        let (seed, settings) = (
            self.seed.unwrap_or_else(Seed::random),
            self.settings_for(location)?,
        );
        let plan = (self.shards).map(|it| ShardPlan::with_seed(it, routing.unwrap_or(seed.0)));
        let plan = plan.transpose()?;
        let mut publisher = self.publisher(location, plan.is_none())?;
        publisher.begin(true)?;
        let output = match plan {
            Some(plan) => Output::Shards(Splitter::new(&publisher, plan, self.seed, settings)),
            None => {
                let (temp, is_draft) = (publisher.take_lock(Wait::No)?, settings.compress);
                Output::File(Stage::start(
                    temp,
                    &publisher.entry,
                    seed,
                    settings,
                    is_draft,
                )?)
            }
        };
        Ok(Builder(Box::new((output, publisher, None))))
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
pub struct Builder(Box<(Output, Publisher, Option<Described>)>);

/// What the metadata is to say of maps, or why it cannot.
type Described = Result<Maps>;

#[expect(clippy::large_enum_variant, reason = "it is boxed")]
enum Output {
    File(Stage),
    Shards(Splitter),
}

impl Output {
    fn add_metadata(&mut self, entry: (String, String), publisher: &Publisher) -> Result<()> {
        let (settings, label) = (self.settings(), publisher.home.label());
        let mut entries = metadata::decode(&settings.metadata, &label, 0)?;
        entries.extend([entry]);
        settings.metadata = metadata::encode(&entries, &label)?.into();
        Ok(())
    }

    fn settings(&mut self) -> &mut Settings {
        match self {
            Self::File(stage) => stage.settings_mut(),
            Self::Shards(splitter) => &mut splitter.settings,
        }
    }
}

impl Builder {
    /// Has the index record the types of `map`, if that names any.
    pub(crate) fn record_types(&mut self, map: &Selector) {
        self.0.2 = map.completed(&Spec::default()).map(|spec| {
            spec.check()?;
            let (specs, parts) = (Specs::new(vec![spec]).unwrap_or_default(), Vec::new());
            Ok(Maps { specs, parts })
        });
    }

    /// For records that have tags, before the first of them.
    pub(super) fn expect_tags(&mut self) {
        self.0.0.settings().has_tags = true;
    }

    pub(super) fn record_maps(&mut self, maps: Maps) {
        self.0.2 = Some(Ok(maps));
    }

    /// Starts a build with the default [`BuildOptions`].
    ///
    /// # Errors
    /// As for [`BuildOptions::create`].
    pub fn create(path: impl Locate) -> Result<Self> {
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
        match &mut self.0.0 {
            Output::File(stage) => stage.insert(key.as_ref(), value.as_ref()),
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
        let ((mut output, mut publisher, maps), mut duplicates) = (*self.0, Duplicates::default());
        if let Some(maps) = maps.transpose()? {
            output.add_metadata(maps.encode(), &publisher)?;
        }
        let stats = match output {
            Output::File(stage) => {
                let built = stage.finish(&mut duplicates);
                let Built { temp, header } =
                    built.map_err(|it| it.repeated_in(&publisher.home.label()))?;
                publisher.replace_file(Some(temp), None)?;
                header.stats()
            }
            Output::Shards(splitter) => {
                let mut manifest = splitter.write(&mut publisher, &mut duplicates)?;
                publisher.switch(&mut manifest, None)?;
                manifest.stats()
            }
        };
        Ok(BuildReport {
            keys: stats.keys,
            values: stats.values,
            file_bytes: stats.file_bytes,
            duplicates: duplicates.count,
            duplicate_keys: duplicates.keys,
            warning: publisher.warning(),
            removed_generations: std::mem::take(&mut publisher.retired),
        })
    }
}

/// Has the index record the types of `map`.
pub fn record_types(builder: &mut Builder, map: &Selector) {
    builder.record_types(map);
}

/// Has it remember how the tool has read its records.
pub fn record_input(builder: &mut Builder, text: String) -> Result<()> {
    let (output, publisher, _) = &mut *builder.0;
    output.add_metadata((INPUT.into(), text), publisher)
}

debug!(Builder, |it| path: it.0.1.home);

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
    /// What keeps old files from being removed, and what to do about it.
    pub warning: Option<String>,
    /// The earlier generations that were removed, in order.
    pub removed_generations: Vec<u64>,
}
