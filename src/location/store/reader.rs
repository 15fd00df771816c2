//! Reading an index at a URL: for each shard of a batch, by range or from a copy.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::Options;
use super::copies::Copies;
use super::place::Place;
use super::ranges::Ranges;
use super::version::{Version, is_damage};
use crate::BuildOptions;
use crate::base::error::{Error, Result};
use crate::base::metadata;
use crate::base::stats::Stats;
use crate::frozen::{Duplicates, Frozen, OnDuplicate, Stage};
use crate::lookup::source::Opened;
use crate::shards::Shards;
use crate::shards::manifest::Manifest;

/// One version of a frozen or sharded index at a URL.
///
/// A few keys are read by range. Once a shard's keys would cost more than the shard, it is
/// downloaded to the [cache](Options::cache), and its lookups are local from then on. So ask for
/// many keys in one call where you can.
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
pub struct Reader(pub(super) Arc<State>);

pub(super) struct State {
    /// The place that was opened.
    place: Place,
    pub version: Arc<Version>,
    pub copies: Copies,
    pub ranges: Ranges,
    outline: OnceLock<crate::Reader>,
    sample: OnceLock<Option<Vec<u8>>>,
}

impl Place {
    /// See [`Options::open`].
    pub fn open(&self) -> Result<Reader> {
        let open = || Reader::new(self, Version::wanted(self, &self.call())?);
        match open() {
            // It was replaced between two requests.
            Err(Error::Replaced { .. } | Error::BadShard { .. }) => open(),
            outcome => outcome,
        }
    }

    /// Opens the version that a reader of this place had, whichever is published now.
    pub fn open_pinned(&self, (head, is_named): (Vec<u8>, bool)) -> Result<Reader> {
        Reader::new(self, Version::new(self, head, is_named)?)
    }
}

impl Reader {
    /// Opens an index with the default [`Options`].
    ///
    /// # Errors
    /// As for [`Options::open`].
    pub fn open(url: &str) -> Result<Self> {
        Options::new().open(url)
    }

    fn new(place: &Place, version: Version) -> Result<Self> {
        let version = Arc::new(version);
        let copies = Copies::new(version.clone())?;
        if place.options.preload {
            for shards in copies.passes((0..version.count()).collect())? {
                copies.hold(&shards, true)?;
            }
        } else if place.options.whole_shards {
            copies.cache.check()?;
            // A single file may be replaced at any time.
            if !version.is_sharded() {
                copies.hold(&[0], false)?;
            }
        }
        Ok(Self(Arc::new(State {
            place: place.clone(),
            ranges: Ranges::new(version.clone()),
            version,
            copies,
            outline: OnceLock::new(),
            sample: OnceLock::new(),
        })))
    }

    /// The value of `key`; the first, if it has several.
    ///
    /// By range, a hit takes two requests and a miss as a rule one. A shard's first key takes one
    /// more, and so does each key of a shard with over five million. A delta is asked meanwhile.
    ///
    /// # Errors
    /// [`Io`](Error::Io) if the store or the cache fails, and [`Corrupt`](Error::Corrupt) if the
    /// store's bytes are damaged. Once this version is gone from the store, what was not read
    /// before gives [`Replaced`](Error::Replaced) or [`BadShard`](Error::BadShard) until a
    /// [`refresh`](Self::refresh).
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

    /// Each shard as a local index, for a scan. They are downloaded and checked one at a time.
    /// A single file counts as one shard.
    pub fn shards(&self) -> impl Iterator<Item = Result<crate::Reader>> + Send + Sync + use<> {
        let state = self.0.clone();
        (0..state.version.count()).map(move |n| state.copies.alone(n))
    }

    /// The whole index as a local one. It is downloaded and checked, and takes its disk space
    /// until it is dropped, whatever the cache's limit.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn download(&self) -> Result<crate::Reader> {
        let State {
            version, copies, ..
        } = &*self.0;
        let held = copies.hold(&Vec::from_iter(0..version.count()), true)?;
        held.reader()
            .map_or_else(|| self.outline(), |it| Ok(it.clone()))
    }

    /// The names and values given to [`BuildOptions::metadata`].
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub fn metadata(&self) -> Result<BTreeMap<String, String>> {
        self.outline()?.metadata()
    }

    /// The number of keys.
    pub fn len(&self) -> u64 {
        self.0.version.manifest.keys()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Counts and sizes, which take no request.
    pub fn stats(&self) -> Stats {
        self.0.version.stats()
    }

    /// The number of the generation that it reads, if the index is sharded. That takes no request,
    /// unless an earlier release wrote the index: then it takes a listing, or is not known.
    ///
    /// # Errors
    /// [`Io`](Error::Io) if the store is unreachable.
    pub fn generation(&self) -> Result<Option<u64>> {
        self.0.version.number(&self.0.place.call())
    }

    /// The URL that was opened, without its options.
    pub fn url(&self) -> &str {
        &self.0.place.url
    }

    /// Moves on to the index that has replaced this one, and returns whether there was one.
    /// Clones stay where they are.
    ///
    /// # Errors
    /// As for [`Options::open`]. The reader then keeps its state.
    pub fn refresh(&mut self) -> Result<bool> {
        let place = &self.0.place;
        if place.options.generation.is_some()
            || Version::current(place, &place.call())?.head == self.0.version.head
        {
            return Ok(false);
        }
        *self = place.open()?;
        Ok(true)
    }

    /// Gives a reader that answers for `keys`, if all their shards can be held. If not, it gives
    /// `take` each value of each different key.
    fn gather<'k>(
        &self,
        keys: impl IntoIterator<Item = &'k [u8]>,
        mut take: impl FnMut(&'k [u8], Vec<u8>) -> Result<()>,
    ) -> Result<Option<crate::Reader>> {
        let State {
            version,
            copies,
            ranges,
            ..
        } = &*self.0;
        if let Some(reader) = copies.whole() {
            return Ok(Some(reader));
        }
        let mut groups = vec![Vec::new(); version.count()];
        for key in keys {
            groups[version.manifest.plan.shard_of(key) as usize].push(key);
        }
        let (mut whole, mut ranged) = (Vec::new(), Vec::new());
        for (shard, keys) in groups.iter().enumerate().filter(|it| !it.1.is_empty()) {
            let missing = (!version.place.options.whole_shards).then(|| copies.missing(shard));
            let missing = missing.filter(|&bytes| bytes > 0);
            match missing.and_then(|bytes| distinct(keys, ranges.affordable(shard, bytes))) {
                Some(keys) => ranged.extend(keys.into_iter().map(|key| (shard, key))),
                None => whole.push(shard),
            }
        }
        let passes = copies.passes(whole)?;
        for shards in &passes {
            let held = copies.hold_for(shards, |shard| &groups[shard])?;
            shards.iter().for_each(|&shard| ranges.note_download(shard));
            let Some(reader) = held.reader() else {
                continue;
            };
            if passes.len() == 1 && ranged.is_empty() {
                return Ok(Some(reader.clone()));
            }
            for &shard in shards {
                let keys = distinct(&groups[shard], usize::MAX).unwrap_or_default();
                for (key, first) in keys.iter().zip(reader.find_many(&keys)) {
                    for value in first?.into_iter().flat_map(|it| it.onward()) {
                        take(key, value?.to_vec()?)?;
                    }
                }
            }
        }
        let take_all = |key, values: Vec<_>| values.into_iter().try_for_each(|it| take(key, it));
        ranges.look_up(&ranged, take_all).map(|()| None)
    }
}

/// For the tool and the Python package. These are outside the API promise.
#[doc(hidden)]
impl Reader {
    /// A local index that answers for `keys`. What it says of any other key means nothing.
    pub fn fetch<'k>(&self, keys: impl IntoIterator<Item = &'k [u8]>) -> Result<crate::Reader> {
        let mut excerpt = None;
        let reader = self.gather(keys, |key, value| {
            let stage = match &mut excerpt {
                Some(excerpt) => excerpt,
                none => none.insert(self.start_excerpt()?),
            };
            stage.insert(key, &value)
        })?;
        if let Some(reader) = reader {
            return Ok(reader);
        }
        let stage = excerpt.map_or_else(|| self.start_excerpt(), Ok)?;
        let built = stage.finish(&mut Duplicates::default())?;
        let file = Opened::Frozen(built.open()?.into());
        Ok(crate::Reader::of(file, self.url().into()))
    }

    /// What [`fetch`](Self::fetch) would give for any keys, if all shards are at hand.
    pub fn fetched(&self) -> Option<crate::Reader> {
        self.0.copies.whole()
    }

    /// A reader with the counts and the metadata, in which any lookup fails.
    pub fn outline(&self) -> Result<crate::Reader> {
        let State {
            version, outline, ..
        } = &*self.0;
        if let Some(reader) = outline.get() {
            return Ok(reader.clone());
        }
        let mut manifest = version.manifest.clone();
        if !version.is_sharded() && version.header(0).metadata_len > 0 {
            let by_range = || self.0.ranges.end(0, &version.place.call())?.metadata();
            let found = self.ask(0, Frozen::metadata, by_range)?;
            manifest = Arc::new(Manifest {
                metadata: metadata::encode(&found, Path::new(self.url()))?,
                ..Manifest::clone(&manifest)
            });
        }
        let reader = crate::Reader::of_shards(Shards::new(manifest, self.url().into()));
        Ok(outline.get_or_init(|| reader).clone())
    }

    /// Any one of the keys, to tell how they are spelled.
    pub fn sample(&self) -> Result<Option<Vec<u8>>> {
        let State {
            version,
            copies,
            ranges,
            sample,
            ..
        } = &*self.0;
        if let Some(key) = sample.get() {
            return Ok(key.clone());
        }
        // A removed key is spelled as any other.
        let mut files = version
            .manifest
            .files()
            .filter(|it| it.1.keys > 0)
            .map(|it| it.0);
        let is_at_hand = |&n: &usize| version.header(n).keys > 0 && copies.missing(n) == 0;
        let Some(n) = (0..version.count()).find(is_at_hand).or(files.next()) else {
            return Ok(None);
        };
        let first = |file: &Frozen| Ok(file.pairs().next().transpose()?.map(|it| it.0.into()));
        let key = self.ask(n, first, || ranges.first_key(n))?;
        Ok(sample.get_or_init(|| key).clone())
    }

    /// Whether all shards can be held at once.
    pub fn fits(&self) -> Result<bool> {
        let all = (0..self.0.version.count()).collect();
        Ok(self.0.copies.passes(all)?.len() == 1)
    }

    /// What [`Place::open_pinned`] takes: the manifest or the header, and whether the URL names a
    /// manifest.
    pub fn pin(&self) -> (Vec<u8>, bool) {
        (self.0.version.head.clone(), self.0.version.is_named)
    }

    /// Asks a file's copy if there is a sound one, and else the store.
    pub(super) fn ask<R>(
        &self,
        file: usize,
        locally: impl Fn(&Frozen) -> Result<R>,
        by_range: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        let (copies, count) = (&self.0.copies, self.0.version.count());
        if file < count && copies.missing(file) == 0 {
            match copies.hold(&[file], false)?.files(file).next().map(locally) {
                Some(outcome) if !outcome.as_ref().is_err_and(is_damage) => return outcome,
                _ => {}
            }
        }
        by_range()
    }

    /// An index of only some records.
    fn start_excerpt(&self) -> Result<Stage> {
        let mut settings = BuildOptions::new().threads(1).settings;
        settings.on_duplicate = OnDuplicate::All;
        Stage::nameless(
            &self.0.place.options.scratch_directory().join("excerpt"),
            settings,
        )
    }
}

/// The different ones among `keys`, unless they are more than `most`.
fn distinct<'k>(keys: &[&'k [u8]], most: usize) -> Option<Vec<&'k [u8]>> {
    let mut seen = HashSet::new();
    let new = keys.iter().copied().filter(|key| seen.insert(*key));
    Some(Vec::from_iter(new.take(most.saturating_add(1)))).filter(|it| it.len() <= most)
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Reader");
        out.field("url", &self.url()).field("len", &self.len());
        out.finish_non_exhaustive()
    }
}
