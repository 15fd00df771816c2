//! Reading one version of an index, wherever it lies.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::read_options::ReadOptions;
use super::reader::{Origin, Reader};
use crate::base::error::Result;
use crate::base::header::MAPS;
use crate::base::maps::{MapInfo, Selector, Spec};
use crate::base::metadata;
use crate::base::stats::{Report, Stats};
use crate::disk::File;
use crate::frozen::{Dictionary, Duplicates, Frozen, OnDuplicate, Settings, Stage};
use crate::location::version::{Found, Version};
use crate::location::{Content, Fetch, Location};
use crate::lookup::source::{Opened, Source};
use crate::shards::Shards;
use crate::shards::manifest::Manifest;

/// One version of an index at a URL, or at a path.
///
/// At a URL, a few keys are read by range. Once a shard's keys would cost more than the shard, it
/// is downloaded to the [cache](crate::remote::Options::cache), and its lookups are local from then
/// on. So ask for many keys in one call where you can. At a path, all is at hand from the start.
///
/// Clones share all that was read, and threads may share one.
///
/// ```no_run
/// let users = hidx::remote::Reader::open("https://data.example/users.hidx")?;
/// for name in users.get_many(["7", "42"])? {
///     println!("{name:?}");
/// }
/// # Ok::<(), hidx::Error>(())
/// ```
#[derive(Clone)]
pub struct Pinned(State);

#[derive(Clone)]
enum State {
    Mapped(Reader),
    Fetched(Arc<Fetched>),
}

#[derive(Clone)]
struct Fetched {
    records: Arc<dyn Fetch>,
    location: Location,
    origin: Arc<Origin>,
    /// A single file counts as one shard.
    manifest: Arc<Manifest>,
    version: Arc<Version>,
    outline: OnceLock<Reader>,
    /// An index with named maps or deadlines is downloaded when it is opened.
    whole: Option<Reader>,
}

/// For a snapshot, to go where readers of any place go.
pub fn pinned(reader: Reader) -> Pinned {
    Pinned(State::Mapped(reader))
}

impl Fetched {
    fn reader(&self, opened: Opened) -> Reader {
        Reader::of(opened, self.origin.path.clone())
    }
}

impl Pinned {
    /// Opens an index with the default [`Options`](crate::remote::Options).
    ///
    /// # Errors
    /// As for [`ReadOptions::open_at`].
    pub fn open(url: &str) -> Result<Self> {
        ReadOptions::new().open_at(url)
    }

    pub(crate) fn new(location: &Location, found: Found, options: &ReadOptions) -> Result<Self> {
        let (version, file) = (Arc::new(found.0), found.1);
        let origin = Origin {
            path: location.label(),
            identity: file.as_ref().map(File::identity),
            version: Some(version.clone()),
            options: options.generation.is_none().then(|| options.clone()),
        };
        let records = match version.home.0.open(&version, file, options.preload)? {
            Content::Mapped(opened) => return Reader::new(opened, origin).with_maps().map(pinned),
            Content::Fetched(records) => records,
        };
        let fetched = Fetched {
            records,
            location: location.clone(),
            origin: origin.into(),
            manifest: version.as_shards()?,
            version,
            outline: OnceLock::new(),
            whole: None,
        };
        // Its keys are not stored as they are asked for, and as a rule it is a backup.
        let has_maps = fetched.manifest.map_flags() & MAPS != 0;
        let whole = has_maps.then(|| fetched.reader(fetched.records.download(None)?).with_maps());
        let whole = whole.transpose()?;
        Ok(Self(State::Fetched(Fetched { whole, ..fetched }.into())))
    }

    /// As [`Reader::maps`].
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn maps(&self) -> Result<Vec<MapInfo>> {
        match self.is_plain() {
            true => Ok(vec![
                Spec::default().info(self.len(), self.stats().data_bytes),
            ]),
            false => self.outline()?.maps(),
        }
    }

    /// Whether it is known, without a request, to have only the unnamed map, and no types.
    fn is_plain(&self) -> bool {
        matches!(&self.0, State::Fetched(it) if it.manifest.map_flags() == 0)
    }

    /// All of it, if it is at hand and was so from the start.
    fn whole(&self) -> Option<&Reader> {
        match &self.0 {
            State::Mapped(reader) => Some(reader),
            State::Fetched(it) => it.whole.as_ref(),
        }
    }

    /// The same, with its calls on another `map`.
    pub(crate) fn select(self, map: &Selector) -> Result<Self> {
        if self.is_plain() && map.name().is_empty() {
            return Ok(self);
        }
        self.outline()?
            .source()
            .scope(map)
            .map_err(|error| *error)?;
        let select = |reader: &Reader| {
            let mut reader = reader.clone();
            reader.map = map.clone();
            reader
        };
        Ok(Self(match &self.0 {
            State::Mapped(reader) => State::Mapped(select(reader)),
            State::Fetched(it) => {
                let whole = it.whole.as_ref().map(select);
                State::Fetched(
                    Fetched {
                        whole,
                        ..Fetched::clone(it)
                    }
                    .into(),
                )
            }
        }))
    }

    /// The value of `key`; the first, if it has several.
    ///
    /// By range, a hit takes two requests and a miss as a rule one. A shard's first key takes one
    /// more, and so does each key of a shard with over five million. Each delta takes one more,
    /// also only for the first key.
    ///
    /// # Errors
    /// [`Io`](crate::Error::Io) if the store or the cache fails, and
    /// [`Corrupt`](crate::Error::Corrupt) if the bytes are damaged. Once this version is gone, what
    /// was not read before gives [`Replaced`](crate::Error::Replaced) or
    /// [`BadShard`](crate::Error::BadShard) until a [`refresh`](Self::refresh).
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        Ok(self.get_many([key])?.pop().flatten())
    }

    /// Each value of `key`, in the order that they were given; none if it is absent.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn get_all(&self, key: impl AsRef<[u8]>) -> Result<Vec<Vec<u8>>> {
        let mut values = Vec::new();
        let take = |_, value| {
            values.push(value);
            Ok(())
        };
        match self.gather([key.as_ref()], take)? {
            Some(reader) => reader.get_all(key).map(|it| it?.to_vec()).collect(),
            None => Ok(values),
        }
    }

    /// What [`get`](Self::get) gives for each key, in order, with many requests in flight.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn get_many<I>(&self, keys: I) -> Result<Vec<Option<Vec<u8>>>>
    where
        I: IntoIterator<Item: AsRef<[u8]>>,
    {
        let (keys, mut found) = (Vec::from_iter(keys), HashMap::new());
        let keys = keys.iter().map(AsRef::as_ref);
        let take = |key, value| {
            found.entry(key).or_insert(value);
            Ok(())
        };
        let Some(reader) = self.gather(keys.clone(), take)? else {
            return Ok(keys.map(|key| found.get(key).cloned()).collect());
        };
        let values = reader.find_many(keys);
        values
            .map(|it| it?.map(|it| it.to_vec()).transpose())
            .collect()
    }

    /// A local index that answers for `keys`. What it says of any other key means nothing.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn fetch<'k>(&self, keys: impl IntoIterator<Item = &'k [u8]>) -> Result<Cow<'_, Reader>> {
        let start = || {
            let mut settings = Settings::default();
            (settings.threads, settings.on_duplicate) = (1, OnDuplicate::All);
            Stage::nameless(&self.version().home.scratch(), settings)
        };
        let mut excerpt = None;
        let reader = self.gather(keys, |key, value| match &mut excerpt {
            Some(excerpt) => Stage::insert(excerpt, key, &value),
            none => none.insert(start()?).insert(key, &value),
        })?;
        if let Some(reader) = reader {
            return Ok(reader);
        }
        let built = excerpt
            .map_or_else(start, Ok)?
            .finish(&mut Duplicates::default())?;
        let file = Opened::Frozen(built.open()?.into());
        Ok(Cow::Owned(Reader::of(file, self.path().into())))
    }

    /// What [`fetch`](Self::fetch) would give for any keys, if that takes no wait.
    #[inline]
    pub fn at_hand(&self) -> Option<Cow<'_, Reader>> {
        match (self.whole(), &self.0) {
            (None, State::Fetched(it)) => Some(Cow::Owned(it.reader(it.records.at_hand()?))),
            (whole, _) => whole.map(Cow::Borrowed),
        }
    }

    /// See [`Fetch::gather`].
    fn gather<'k>(
        &self,
        keys: impl IntoIterator<Item = &'k [u8]>,
        mut take: impl FnMut(&'k [u8], Vec<u8>) -> Result<()>,
    ) -> Result<Option<Cow<'_, Reader>>> {
        // Asked once, as another thread may let go of what is at hand.
        let it = match (self.at_hand(), &self.0) {
            (None, State::Fetched(it)) => it,
            (reader, _) => return Ok(reader),
        };
        let opened = it.records.gather(&mut keys.into_iter(), &mut take)?;
        Ok(opened.map(|opened| Cow::Owned(it.reader(opened))))
    }

    /// Local indexes that together have every record once, for a scan. From a URL they are the
    /// shards, which are downloaded and checked one at a time.
    pub fn shards(&self) -> impl Iterator<Item = Result<Reader>> + Send + Sync + use<> {
        let (state, count) = match &self.0 {
            State::Fetched(it) if it.whole.is_none() => (self.0.clone(), it.manifest.count()),
            whole => (whole.clone(), 1),
        };
        (0..count).map(move |n| state.download(Some(n)))
    }

    /// The whole index as a local one. From a URL it is downloaded and checked, and takes its disk
    /// space until it is dropped, whatever the cache's limit.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn download(&self) -> Result<Reader> {
        self.0.download(None)
    }

    /// A local index with the counts and the metadata, in which any lookup may fail.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn outline(&self) -> Result<&Reader> {
        let it = match &self.0 {
            State::Mapped(reader) => return Ok(reader),
            State::Fetched(it) => it,
        };
        if let Some(reader) = it.whole.as_ref().or(it.outline.get()) {
            return Ok(reader);
        }
        let reader = it.reader(Opened::Sharded(
            Shards::new(self.manifest()?, self.path().into()).into(),
        ));
        Ok(it.outline.get_or_init(|| reader))
    }

    /// The names and values given to [`BuildOptions::metadata`](crate::BuildOptions::metadata).
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn metadata(&self) -> Result<BTreeMap<String, String>> {
        self.outline()?.metadata()
    }

    /// Up to `count` of the keys, to tell how they are spelled. A store is asked for only one.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn samples(&self, count: usize) -> Result<Vec<Vec<u8>>> {
        match (self.whole(), &self.0) {
            (None, State::Fetched(it)) => Ok(Vec::from_iter(it.records.sample()?)),
            (whole, _) => {
                let records = whole.into_iter().flat_map(Reader::records);
                records.take(count).map(|it| Ok(it?.0.into())).collect()
            }
        }
    }

    /// Whether all of it can be at hand at once. If not, larger batches save downloads.
    ///
    /// # Errors
    /// [`Io`](crate::Error::Io) if the cache cannot be used.
    pub fn fits(&self) -> Result<bool> {
        match &self.0 {
            State::Mapped(_) => Ok(true),
            State::Fetched(it) => it.records.fits(),
        }
    }

    /// The number of keys.
    pub fn len(&self) -> u64 {
        match &self.0 {
            State::Mapped(reader) => reader.len(),
            State::Fetched(it) => it.whole.as_ref().map_or(it.manifest.keys(), Reader::len),
        }
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Counts and sizes, which take no request.
    pub fn stats(&self) -> Stats {
        match &self.0 {
            State::Mapped(reader) => reader.stats(),
            State::Fetched(it) if it.version.manifest.is_some() => it.manifest.stats(),
            State::Fetched(it) => it.manifest.bases[0].stats(),
        }
    }

    /// The number of the generation that it reads, if the index is sharded. That takes no request,
    /// unless an earlier release wrote the index: then it takes a listing, or is not known.
    ///
    /// # Errors
    /// [`Io`](crate::Error::Io) if the store is unreachable.
    pub fn generation(&self) -> Result<Option<u64>> {
        match &self.0 {
            State::Mapped(reader) => Ok(reader.generation()),
            State::Fetched(it) => it.version.number(),
        }
    }

    /// What was opened: the absolute path, or the URL without its options.
    pub fn path(&self) -> &Path {
        &self.origin().path
    }

    /// The same as text. It is empty for a path that is not UTF-8.
    pub fn url(&self) -> &str {
        self.path().to_str().unwrap_or_default()
    }

    /// What [`ReadOptions::open_pinned`] takes to open this same version, in any process of this
    /// release. A live index has none.
    pub fn pin(&self) -> Option<Vec<u8>> {
        let is_live =
            matches!(&self.0, State::Mapped(it) if matches!(it.source(), Source::Live(_)));
        (!is_live).then(|| self.version().pin(self.generation().ok().flatten()))
    }

    /// Moves on to the index that has replaced this one, or to the latest commit, and returns
    /// whether there was either. Clones stay where they are.
    ///
    /// # Errors
    /// As for [`ReadOptions::open_at`]. The reader then keeps its state.
    pub fn refresh(&mut self) -> Result<bool> {
        let it = match &mut self.0 {
            State::Mapped(reader) => return reader.refresh(),
            State::Fetched(it) => it,
        };
        let Some(options) = &it.origin.options else {
            return Ok(false);
        };
        let has_moved = Version::find(&it.location, None)?.0.head != it.version.head;
        if has_moved {
            let new = options.open_at(&it.location)?;
            *self = match &it.whole {
                Some(old) => new.select(&old.map)?,
                None => new,
            };
        }
        Ok(has_moved)
    }

    pub(crate) fn verify(&self, options: &ReadOptions) -> Result<Report> {
        let (stats, warnings) = (self.stats(), Vec::new());
        match &self.0 {
            State::Mapped(reader) => options.check(reader),
            State::Fetched(it) => it.records.verify().map(|()| Report { stats, warnings }),
        }
    }

    fn origin(&self) -> &Origin {
        match &self.0 {
            State::Mapped(reader) => &reader.origin,
            State::Fetched(it) => &it.origin,
        }
    }

    pub(crate) fn version(&self) -> &Version {
        (self.origin().version.as_ref()).expect("`new` gave it one")
    }
}

// What an update is made from. Files go by their numbers in the manifest.
impl Pinned {
    /// With the metadata. A single file counts as one shard.
    pub(crate) fn manifest(&self) -> Result<Arc<Manifest>> {
        let mut manifest = self.version().as_shards()?;
        if self.version().manifest.is_none() && manifest.bases[0].metadata_len > 0 {
            Arc::make_mut(&mut manifest).metadata = self.metadata_in(0)?;
        }
        Ok(manifest)
    }

    /// A file's own copy, encoded.
    pub(crate) fn metadata_in(&self, file: usize) -> Result<Vec<u8>> {
        let found = match &self.0 {
            State::Mapped(it) if self.version().manifest.is_none() => it.source().metadata(),
            State::Mapped(_) => self.files(&[file])?[&file].metadata(),
            State::Fetched(it) => it.records.metadata(file),
        };
        metadata::encode(&found?, self.path())
    }

    pub(crate) fn files(&self, numbers: &[usize]) -> Result<HashMap<usize, Frozen>> {
        let open = |reader: &Reader, file| match reader.source() {
            Source::Sharded(shards) => shards.open(file),
            _ => Frozen::open(&self.version().open_file()?),
        };
        match &self.0 {
            State::Mapped(it) => numbers.iter().map(|&n| Ok((n, open(it, n)?))).collect(),
            State::Fetched(it) => it.records.files(numbers),
        }
    }

    /// That of each of these shards.
    pub(crate) fn dictionaries(&self, shards: &[usize]) -> Result<Vec<Dictionary>> {
        let of = |reader: &Reader, n| match reader.source() {
            Source::Sharded(shards) => shards.shard(n)?.base().dictionary().cloned(),
            _ => self.files(&[0])?[&0].dictionary().cloned(),
        };
        match &self.0 {
            State::Mapped(reader) => shards.iter().map(|&n| of(reader, n)).collect(),
            State::Fetched(it) => it.records.dictionaries(shards),
        }
    }
}

impl State {
    fn download(&self, shard: Option<usize>) -> Result<Reader> {
        match self {
            Self::Mapped(reader) => Ok(reader.clone()),
            Self::Fetched(it) => match &it.whole {
                Some(whole) => Ok(whole.clone()),
                None => Ok(it.reader(it.records.download(shard)?)),
            },
        }
    }
}

debug!(Pinned, |it| url: it.path(), len: it.len());
