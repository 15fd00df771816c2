//! Reading an index of any kind.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::header::LEN;
use crate::base::maps::Selector;
use crate::base::metadata::is_shown;
use crate::base::stats::{Probes, Report};
use crate::disk::batch::Quick;
use crate::disk::{File, Identity};
use crate::frozen::{Value, Values};
use crate::handles::calls::{Lend, reads};
use crate::handles::read_options::ReadOptions;
use crate::live::Snapshot;
use crate::location::version::Version;
use crate::lookup::iter::{FindMany, Iter, Records};
use crate::lookup::source::{Opened, Source};
use crate::shards::Shards;

/// A read-only view of one committed state of an index: live, frozen or sharded.
///
/// It takes no lock and writes nothing. Clones share their maps, and cost two reference counts.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("years.hidx");
/// let mut index = hidx::Index::open(&path)?;
/// let mut reader = hidx::Reader::open(&path)?;
/// index.insert("ada", "1815")?;
/// index.commit()?;
///
/// assert!(!reader.contains_key("ada")?);
/// assert!(reader.refresh()?);
/// assert_eq!(reader.get("ada")?, Some(&b"1815"[..]));
/// let years: hidx::Result<Vec<_>> = reader.get_many(["ada", "bob"]).collect();
/// assert_eq!(years?, [Some(&b"1815"[..]), None]);
/// assert_eq!((reader.len(), reader.stats().data_bytes), (1, 7));
/// for pair in reader.iter() {
///     assert_eq!(pair?, (&b"ada"[..], &b"1815"[..]));
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Reader {
    opened: Opened,
    pub(super) origin: Arc<Origin>,
    /// The map of its own calls, which only the tool and the Python package change.
    pub(crate) map: Selector,
}

/// What a refresh needs.
pub(crate) struct Origin {
    pub path: PathBuf,
    /// `None` if the manifest came from elsewhere.
    pub identity: Option<Identity>,
    pub version: Option<Arc<Version>>,
    /// `None` if it is to stay as it is.
    pub options: Option<ReadOptions>,
}

impl Reader {
    /// Opens an index with the default [`ReadOptions`].
    ///
    /// # Errors
    /// As for [`ReadOptions::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        ReadOptions::new().open(path)
    }

    /// Reads a frozen file that is in memory, at any alignment. It copies nothing and needs no
    /// system, so it works in a browser too. Damage is found as it is in a file.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("ports.hidx");
    /// let mut builder = hidx::Builder::create(&path)?;
    /// builder.insert("http", "80")?;
    /// builder.finish()?;
    ///
    /// let ports = hidx::Reader::from_bytes(std::fs::read(&path)?)?;
    /// assert_eq!(ports.get("http")?, Some(&b"80"[..]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [`ReadOptions::open_bytes`].
    pub fn from_bytes(bytes: impl AsRef<[u8]> + Send + Sync + 'static) -> Result<Self> {
        ReadOptions::new().open_bytes(bytes)
    }

    /// [`from_bytes`](Self::from_bytes) for what `include_bytes!` gives.
    ///
    /// # Errors
    /// As for [`ReadOptions::open_bytes`].
    pub fn from_static(bytes: &'static [u8]) -> Result<Self> {
        Self::from_bytes(bytes)
    }

    pub(crate) fn new(opened: Opened, origin: Origin) -> Self {
        let (origin, map) = (Arc::new(origin), Selector::default());
        Self {
            opened,
            origin,
            map,
        }
    }

    /// Reads the list of maps, if there is one, since `len` has no way to fail.
    pub(crate) fn with_maps(self) -> Result<Self> {
        let flags = match self.source() {
            Source::Frozen(file) => file.maps.flags,
            Source::Live(_) => 0,
            Source::Sharded(shards) => shards.maps.flags,
        };
        let maps = (flags != 0).then(|| self.source().frozen_maps());
        let maps = maps.transpose().map_err(|error| *error)?.flatten();
        if maps.is_some_and(|it| it.parts.iter().map(|it| it.keys).sum::<u64>() > self.stats().keys)
        {
            let reason =
                "its maps have more keys than it has; if it is a shard, open its directory";
            return Err(Error::corrupt(self.path(), 0, reason));
        }
        Ok(self)
    }

    pub(crate) fn of_snapshot(snapshot: Arc<Snapshot>) -> Self {
        let origin = Origin {
            path: snapshot.file().path().into(),
            // Changes that are not in the file are no start for a refresh.
            identity: (snapshot.pending().records == 0).then(|| snapshot.file().identity()),
            version: None,
            options: Some(ReadOptions::new()),
        };
        Self::new(Opened::Live(snapshot), origin)
    }

    /// For an index that was not opened by its `path`, and so is never refreshed.
    pub(crate) fn of(opened: Opened, path: PathBuf) -> Self {
        let (identity, version, options) = (None, None, None);
        Self::new(
            opened,
            Origin {
                path,
                identity,
                version,
                options,
            },
        )
    }

    #[inline(always)]
    pub(crate) fn source(&self) -> Source<'_> {
        self.opened.source()
    }

    pub(crate) fn routing_seed(&self) -> Option<u64> {
        match self.source() {
            Source::Sharded(shards) => Some(shards.manifest.plan.seed()),
            _ => None,
        }
    }

    reads!();

    /// The value of `key` in an index of any kind, compressed or not; the first, if it has several.
    ///
    /// [`find_many`](Self::find_many), [`records`](Self::records) and [`get_all`](Self::get_all)
    /// give a [`Value`] too. Reading it lends from the map where it can, and else decodes into a
    /// buffer of yours, so that no lookup allocates.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("years.hidx");
    /// # hidx::Index::open(&path)?.insert("ada", "1815")?;
    /// let (reader, mut buffer) = (hidx::Reader::open(&path)?, Vec::new());
    /// if let Some(value) = reader.find("ada")? {
    ///     assert_eq!(value.read(&mut buffer)?, b"1815");
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`get`](Self::get), apart from [`Compressed`](Error::Compressed).
    #[inline(always)]
    pub fn find(&self, key: impl AsRef<[u8]>) -> Result<Option<Value<'_>>> {
        let (source, key) = (self.source(), key.as_ref());
        match source.find_quickly(&self.map, key) {
            Quick::Found(value) => Ok(Some(value)),
            Quick::Absent => Ok(None),
            Quick::Unsure => source.find(&self.map, key).map_err(|error| *error),
        }
    }

    /// Each value of `key`, in the order that they were given; none if it is absent. They adjoin
    /// in the file, so the later ones cost little.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("ports.hidx");
    /// let options = hidx::BuildOptions::new().on_duplicate(hidx::OnDuplicate::All);
    /// let mut builder = options.create(&path)?;
    /// builder.insert("http", "80")?;
    /// builder.insert("http", "8080")?;
    /// builder.finish()?;
    ///
    /// let reader = hidx::Reader::open(&path)?;
    /// let ports: hidx::Result<Vec<_>> = reader.get_all("http").map(|v| v?.to_vec()).collect();
    /// assert_eq!(ports?, [&b"80"[..], b"8080"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_all(&self, key: impl AsRef<[u8]>) -> Values<'_> {
        Values::new(self.find(key))
    }

    /// What [`find`](Self::find) gives for each key, at the speed of
    /// [`get_many`](Self::get_many). Like that, it allocates its batch once, and nothing for a key.
    #[inline]
    pub fn find_many<I>(&self, keys: I) -> FindMany<'_, I::IntoIter>
    where
        I: IntoIterator<Item: AsRef<[u8]>>,
    {
        FindMany::new(self.scope(), keys.into_iter())
    }

    /// What [`iter`](Self::iter) gives, from an index of any kind. A key's values follow each
    /// other in their order.
    pub fn records(&self) -> Records<'_> {
        Records::new(self.scope())
    }

    /// The names and values given to [`BuildOptions::metadata`](crate::BuildOptions::metadata).
    /// A live index has none, and a sharded one has them in its manifest.
    ///
    /// # Errors
    /// [`Corrupt`](Error::Corrupt) if they are damaged.
    pub fn metadata(&self) -> Result<BTreeMap<String, String>> {
        let mut metadata = self.source().metadata()?;
        metadata.retain(|name, _| is_shown(name));
        Ok(metadata)
    }

    /// How many probes lookups take, beside what theory expects. It reads all of a live file.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("years.hidx");
    /// # hidx::Index::open(&path)?.insert("ada", "1815")?;
    /// let probes = hidx::Reader::open(&path)?.probes()?;
    /// assert_eq!(probes.hits, [1.0]); // every key is found at the first probe
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Corrupt`](Error::Corrupt) if what it reads is damaged.
    pub fn probes(&self) -> Result<Probes> {
        match self.source() {
            Source::Live(snapshot) => snapshot.probes(),
            _ => Ok(Probes {
                hits: vec![1.0],
                misses: vec![1.0],
                expected_hits: vec![1.0],
                expected_misses: vec![1.0],
            }),
        }
    }

    /// Checks the state that it reads, as [`verify`](crate::verify) checks a path.
    ///
    /// # Errors
    /// As for that.
    pub fn verify(&self) -> Result<Report> {
        ReadOptions::new().check(self)
    }

    /// The number of the generation that it reads, if the index is sharded.
    pub fn generation(&self) -> Option<u64> {
        match self.source() {
            Source::Sharded(shards) => shards.number,
            _ => None,
        }
    }

    /// Moves on to the latest commit, or to the index that has replaced this one, and returns
    /// whether there was either. Clones stay where they are.
    ///
    /// It costs a few system calls and a replay of the new commits. While a clone shares this
    /// state, the in-memory index of the tail is copied too.
    ///
    /// # Errors
    /// As for [`ReadOptions::open`]. The reader then keeps its state.
    pub fn refresh(&mut self) -> Result<bool> {
        let Some(options) = &self.origin.options else {
            return Ok(false);
        };
        let (origin, entry) = (&self.origin, Shards::entry_point(&self.origin.path));
        // The same identity does not prove the same bytes: an overlay keeps it for a copy.
        if origin.identity.is_some() && origin.identity == Identity::at(&entry) {
            if let Opened::Live(snapshot) = &mut self.opened {
                let newer = snapshot.newer();
                let advance = |header| Arc::make_mut(snapshot).advance(header).map(|()| true);
                match newer.and_then(|newer| newer.map_or(Ok(false), advance)) {
                    Err(Error::Replaced { .. }) => {}
                    outcome => return outcome,
                }
            } else {
                // The header of a read-only index has a digest of all the rest.
                let mut head = [0; LEN];
                let read = File::open(&entry, false).and_then(|it| it.read_exact_at(0, &mut head));
                if read.is_err() || origin.version.as_ref().is_some_and(|it| it.head == head) {
                    return Ok(false);
                }
            }
        }
        let Self { opened, origin, .. } = options.open(&origin.path)?;
        (self.opened, self.origin) = (opened, origin);
        Ok(true)
    }
}

impl Lend for Reader {
    #[inline(always)]
    fn source(&self) -> Source<'_> {
        self.opened.source()
    }

    fn location(&self) -> &Path {
        &self.origin.path
    }

    #[inline(always)]
    fn selected(&self) -> &Selector {
        &self.map
    }
}

impl<'a> IntoIterator for &'a Reader {
    type Item = Result<(&'a [u8], &'a [u8])>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

debug!(Reader, |it| path: it.path(), len: it.len());
