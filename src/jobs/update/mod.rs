//! Changing a frozen index without building it again.
//!
//! An [`Updater`] gathers `changes`. `apply` merges them into the deltas, and folds some of those
//! into their bases, as `policy` says. All reading and publishing goes through a `site`.

mod apply;
mod changes;
mod options;
mod policy;
pub mod share;
mod site;

use std::path::Path;
use std::time::Duration;

use self::apply::{Goal, Outcome, apply};
use self::changes::{Changes, Gatherer};
pub use self::options::UpdateOptions;
use self::site::Site;
use crate::base::error::{Error, Result, shown};
use crate::base::metadata::{self, AVRO, Metadata, TABLE};
use crate::base::stats::Stats;
use crate::frozen::{Duplicates, OnDuplicate};
use crate::location::Locate;
use crate::shards::generations::{Contents, OVERTAKEN};
use crate::shards::manifest::Manifest;
use crate::shards::names::Name;
use crate::shards::{Generation, Origin, not_sharded};

/// How the names of hidx's own entries in the metadata start.
const OURS: &str = "hidx.";
const CHANGED: &str = "another writer changed its columns or its kind";

/// Changes some keys of a frozen or sharded index, all or nothing.
///
/// In a sharded index it writes only a small *delta* for each shard that it touches, and now and
/// then one shard anew. A single file has no room for a delta, and is rewritten.
///
/// ```
/// use hidx::{BuildOptions, Reader, Updater};
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("ports");
/// let mut builder = BuildOptions::new().shards(4).create(&path)?;
/// builder.insert("http", "80")?;
/// builder.insert("gopher", "70")?;
/// builder.finish()?;
///
/// let mut updater = Updater::open(&path)?;
/// updater.insert("https", "443")?;
/// updater.remove("gopher")?;
/// let report = updater.finish()?;
/// assert_eq!((report.added, report.removed, report.generation), (1, 1, Some(2)));
///
/// // Going back makes a third generation, with the records of the first.
/// hidx::restore(&path, 1)?;
/// assert_eq!(hidx::history(&path)?.len(), 3);
/// assert!(Reader::open(&path)?.contains_key("gopher")?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// On a disk it keeps other writers out for as long as it lives. Dropped unfinished, it changes
/// nothing.
pub struct Updater {
    gatherer: Gatherer,
    job: Job,
    /// Whether the values are known to be rows of the table, if the index is one.
    takes_values: bool,
}

/// All of an update but its records.
struct Job {
    site: Site,
    options: UpdateOptions,
    /// The index's, when it was opened.
    metadata: Metadata,
    /// How a message goes on after it has shown a key.
    key_note: String,
}

/// What an update did. Its first three fields count values, which in a table are rows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UpdateReport {
    /// Those of new keys, and those by which a key has more than before.
    pub added: u64,
    /// Those that took the place of another, whether or not they differ from it.
    pub replaced: u64,
    /// Those of removed keys, and those by which a key has fewer than before.
    pub removed: u64,
    /// The generation that is now the present one. A single file has none.
    pub generation: Option<u64>,
    /// The shards that were written anew in full. A single file counts as one.
    pub rewritten: u32,
    /// The size of the new files.
    pub written_bytes: u64,
    /// The number of records dropped because another had the same key.
    pub duplicates: u64,
    /// A few of their keys.
    pub duplicate_keys: Vec<Vec<u8>>,
    /// The index's counts and sizes afterwards.
    pub stats: Stats,
    /// Why a file of an old generation could not be removed. The next writer tries again.
    pub warning: Option<String>,
}

impl Updater {
    /// Starts an update with the default [`UpdateOptions`].
    ///
    /// # Errors
    /// As for [`UpdateOptions::open`].
    pub fn open(path: impl Locate) -> Result<Self> {
        UpdateOptions::new().open(path)
    }

    fn new(site: Site, options: &UpdateOptions) -> Result<Self> {
        let (metadata, stats) = (site.metadata()?, site.stats());
        let describes_values = |name: &&String| {
            name.starts_with(OURS) || *name == AVRO && metadata.contains_key(TABLE)
        };
        if let Some(name) = options.metadata.keys().find(describes_values) {
            return Err(Error::invalid(format!(
                "the metadata entry {name:?} describes the values, so an update cannot set it"
            )));
        }
        let usual = match metadata.contains_key(TABLE) {
            _ if stats.values > stats.keys => OnDuplicate::All,
            true => OnDuplicate::Error,
            false => OnDuplicate::Last,
        };
        let mut settings = options.settings.clone();
        settings.on_duplicate = options.on_duplicate.unwrap_or(usual);
        let updater = Self {
            gatherer: Gatherer::new(&site.publisher.entry, &settings)?,
            takes_values: !metadata.contains_key(TABLE),
            job: Job {
                site,
                options: options.clone(),
                metadata,
                key_note: String::new(),
            },
        };
        // Too much metadata is refused now rather than after all the work.
        updater.job.goal(false).map(|_| updater)
    }

    /// Adds a key, or replaces all of its values. It costs a hash and a buffered copy.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) if the index is a table, which takes a
    /// `table::TableUpdater`, and those of [`Builder::insert`](crate::Builder::insert).
    #[inline]
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        if !self.takes_values {
            let path = shown(self.path());
            return Err(Error::invalid(format!(
                "{path} is a table, and takes rows, not bytes"
            )));
        }
        self.gatherer.upserts.insert(key.as_ref(), value.as_ref())
    }

    /// Removes a key with all its values, if it is there.
    ///
    /// # Errors
    /// As for [`Builder::insert`](crate::Builder::insert).
    #[inline]
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.gatherer.removals.insert(key.as_ref(), &[])
    }

    /// Publishes the changes as a new generation, durably and in one step. If they change
    /// nothing, there is none. It looks each key up, and writes again the deltas that it touches.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) for a key that was both inserted and removed,
    /// [`Conflict`](Error::Conflict) if another writer came first, and those of
    /// [`Reader::find`](crate::Reader::find) and [`Builder::finish`](crate::Builder::finish).
    pub fn finish(self) -> Result<UpdateReport> {
        self.publish(false)
    }

    /// [`finish`](Self::finish), and also rewrites each shard that has a delta, so that none is
    /// left. The old files stay for as long as their generations are kept. Those that the options
    /// no longer keep go, even if there is no delta.
    ///
    /// # Errors
    /// As for [`finish`](Self::finish).
    pub fn compact(self) -> Result<UpdateReport> {
        self.publish(true)
    }

    /// Publishes a new generation that has the records and the metadata of an earlier one, which
    /// takes only a manifest. It takes the place of any changes, and the report counts none.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) if the generation is not kept, and those of
    /// [`finish`](Self::finish).
    pub fn restore(mut self, generation: u64) -> Result<UpdateReport> {
        self.job.until_landed(|job| {
            let site = &job.site;
            if site.is_file {
                return Err(not_sharded(&site.label));
            } else if site.number != Some(generation) {
                let kept = (site.publisher.home).contents(|_| vec![Name::Kept(generation).text()]);
                let mut manifest = kept?.restorable(generation, &site.label)?;
                manifest.stamp.origin = Origin::Restore;
                job.site.publish(manifest)?;
            } else {
                job.site.publisher.flush()?;
            }
            Ok(job.report(&[], Duplicates::default()))
        })
    }

    fn publish(self, compacts: bool) -> Result<UpdateReport> {
        let Self {
            gatherer, mut job, ..
        } = self;
        let changes = job.settle(gatherer)?;
        job.until_landed(|job| {
            let goal = job.goal(compacts)?;
            let outcomes = apply(&mut job.site, &changes, &goal)?;
            job.conclude(&outcomes, &goal)?;
            Ok(job.report(&outcomes, changes.duplicates.clone()))
        })
    }

    /// The [metadata](crate::BuildOptions::metadata) of the index, as it was when this was opened.
    pub fn metadata(&self) -> &Metadata {
        &self.job.metadata
    }

    /// For whoever knows how to make the rows of a table, whose key has these `columns`.
    pub(crate) fn take_rows(&mut self, columns: &[&str]) {
        self.takes_values = true;
        self.job.key_note = format!(" (of the columns {columns:?})");
    }

    pub(crate) fn set_metadata(&mut self, entries: Metadata) {
        self.job.options.metadata.extend(entries);
    }

    pub(crate) fn path(&self) -> &Path {
        &self.job.site.label
    }
}

impl Job {
    fn settle(&self, gatherer: Gatherer) -> Result<Changes> {
        gatherer.finish(&self.site.label, &self.key_note)
    }

    fn goal(&self, compacts: bool) -> Result<Goal> {
        let site = &self.site;
        let mut entries = site.metadata()?;
        entries.extend(self.options.metadata.clone());
        let mut settings = self.options.settings.clone();
        settings.metadata = metadata::encode(&entries, &site.label)?.into();
        let revises = *settings.metadata != *site.manifest.metadata;
        Ok(Goal {
            settings,
            revises,
            compacts,
        })
    }

    /// Makes the attempt, and if told to wait, again whenever another writer has come first.
    fn until_landed<R>(&mut self, attempt: impl Fn(&mut Self) -> Result<R>) -> Result<R> {
        // What the values mean, such as a table's columns.
        let meaning = |all: &Metadata| {
            let own = all.iter().filter(|it| it.0.starts_with(OURS));
            Metadata::from_iter(own.map(|(name, text)| (name.clone(), text.clone())))
        };
        let label = self.site.label.clone();
        let start = std::time::Instant::now();
        loop {
            let error = match attempt(self) {
                Ok(done) => return Ok(done),
                Err(error) => error,
            };
            self.site.publisher.abandon();
            // The files that we were reading may have gone with their generation.
            let may_have_lost = matches!(
                error,
                Error::Conflict { .. } | Error::BadShard { .. } | Error::Replaced { .. }
            );
            if !may_have_lost || !self.site.catch_up(Duration::from_millis(20))? {
                return Err(error);
            }
            let site = &self.site;
            if !self.options.wait {
                return Err(Error::conflict(&label, OVERTAKEN));
            } else if let Some(limit) = self.options.timeout.filter(|it| start.elapsed() >= *it) {
                return Err(Error::timeout(
                    &label,
                    "other writers to let it go first",
                    limit,
                ));
            } else if meaning(&site.metadata()?) != meaning(&self.metadata) {
                return Err(Error::conflict(&label, CHANGED));
            }
        }
    }

    /// Whether the oldest generation has outlasted the terms. Only a new one would remove it.
    fn keeps_too_much(&self) -> Result<bool> {
        if self.site.is_file {
            return Ok(false);
        }
        let (all, terms) = (
            self.site.publisher.home.contents(Contents::kept)?.history(),
            self.options.terms,
        );
        let has_expired =
            |successor: &Generation| successor.time.elapsed().unwrap_or_default() >= terms.keep_for;
        Ok(all.len() > terms.keep as usize + 1 && has_expired(&all[1]))
    }

    /// Publishes what was written, unless there is nothing to change or to give up.
    fn conclude(&mut self, outcomes: &[Outcome], goal: &Goal) -> Result<()> {
        let site = &self.site;
        if outcomes.is_empty() && !goal.revises && !(goal.compacts && self.keeps_too_much()?) {
            // Whoever made it so may have been killed before its last sync.
            return self.site.publisher.flush();
        }
        let mut new = Manifest::clone(&site.manifest);
        for outcome in outcomes {
            (new.bases[outcome.shard], new.deltas[outcome.shard]) = (outcome.base, outcome.delta);
        }
        let is_lent = (0..new.count()).any(|shard| new.lender_of(shard).is_some());
        new.dictionary = new.dictionary.filter(|_| is_lent);
        new.metadata = goal.settings.metadata.to_vec();
        new.is_revised = (new.is_revised || goal.revises) && !goal.compacts;
        let changes = goal.revises || outcomes.iter().any(|it| it.counts != Default::default());
        new.stamp.origin = if changes {
            Origin::Update
        } else {
            Origin::Compaction
        };
        // Forged counts in the old one must not lead to one that nobody can read.
        let new = Manifest::decode(&new.encode(), &site.label)?;
        self.site.publish(new)
    }

    fn report(&self, outcomes: &[Outcome], duplicates: Duplicates) -> UpdateReport {
        let sum = |field: fn(&Outcome) -> u64| outcomes.iter().map(field).sum();
        let site = &self.site;
        UpdateReport {
            added: sum(|it| it.counts.added),
            replaced: sum(|it| it.counts.replaced),
            removed: sum(|it| it.counts.removed),
            generation: site.number,
            rewritten: sum(|it| it.delta.is_none().into()) as u32,
            written_bytes: sum(|it| it.delta.map_or(it.base, |it| it.header).size()),
            duplicates: duplicates.count,
            duplicate_keys: duplicates.keys,
            stats: site.stats(),
            warning: site.publisher.warning(),
        }
    }
}

debug!(Updater, |it| path: it.path());

/// [`Updater::compact`] with the default options and no changes.
///
/// # Errors
/// Its errors, and those of [`UpdateOptions::open`].
pub fn compact(path: impl Locate) -> Result<UpdateReport> {
    Updater::open(path)?.compact()
}

/// [`Updater::restore`] with the default options.
///
/// # Errors
/// Its errors, and those of [`UpdateOptions::open`].
pub fn restore(path: impl Locate, generation: u64) -> Result<UpdateReport> {
    Updater::open(path)?.restore(generation)
}

/// The types of the index that it changes, without counts.
pub fn updated_map(updater: &Updater) -> crate::MapInfo {
    let maps = crate::frozen::maps::Maps::decode(updater.metadata(), crate::base::header::TYPES);
    let typed = maps.and_then(|it| it.list([0; 2]).pop());
    typed.unwrap_or_else(|| crate::base::maps::Spec::default().info(0, 0))
}
