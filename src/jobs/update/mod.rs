//! Changing a frozen index without building it again.
//!
//! An [`Updater`] gathers `changes`, or finds them in a `snapshot`. For each shard, `apply` has
//! `merge` write a delta or folds all into a new base, as `policy` says. The `job` then publishes
//! that. All reading and writing goes through a `site`.

mod apply;
mod changes;
mod job;
mod merge;
mod options;
mod policy;
pub mod share;
mod site;
mod snapshot;

use std::path::Path;
use std::sync::Arc;

use self::apply::apply;
use self::changes::{Changes, Gatherer};
use self::job::{Job, OURS};
pub use self::options::UpdateOptions;
use self::site::Site;
use self::snapshot::Snapshot;
use crate::base::error::{Error, Result, shown};
use crate::base::metadata::{AVRO, Metadata, SEVERAL, TABLE, is_shown};
use crate::base::stats::Stats;
use crate::frozen::{Duplicates, OnDuplicate};
use crate::location::Locate;

/// Replaces the content of its second argument with what becomes of a value.
pub type Recode = Arc<dyn Fn(&[u8], &mut Vec<u8>) -> Result<()> + Send + Sync>;

/// Changes some keys of a frozen or sharded index, all or nothing.
///
/// In a sharded index it writes only a small *delta* for each shard that it touches. Now and then it
/// merges some of those, or writes a shard anew. A single file has no room for a delta, and is rewritten.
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
    records: Records,
    job: Job,
    /// What users see of the index's.
    metadata: Metadata,
    /// Whether the values are known to be rows of the table, if the index is one.
    takes_values: bool,
}

#[expect(clippy::large_enum_variant, reason = "there is one for each update")]
enum Records {
    Changes(Gatherer),
    Snapshot(Snapshot),
    Settled(Changes),
    Failed,
}

impl Records {
    /// Gives `then` what changes. A snapshot covers these `shards`, or else all.
    fn with_changes<R>(
        &mut self,
        job: &mut Job,
        shards: Option<&[usize]>,
        then: impl FnOnce(&mut Job, &Changes) -> Result<R>,
    ) -> Result<R> {
        let path = job.site.label.clone();
        match self {
            Self::Settled(changes) => then(job, changes),
            // What differs depends on the generation, so each attempt looks anew.
            Self::Snapshot(snapshot) => {
                let all = Vec::from_iter(0..job.site.manifest.count());
                let changes = snapshot.changes(job, shards.unwrap_or(&all))?;
                then(job, &changes)
            }
            _ => {
                let Self::Changes(gatherer) = std::mem::replace(self, Self::Failed) else {
                    return Err(Error::Poisoned { path });
                };
                *self = Self::Settled(gatherer.finish(&path, &job.key_note)?);
                self.with_changes(job, shards, then)
            }
        }
    }
}

/// What an update did. Its first three fields count values, which in a table are rows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UpdateReport {
    /// Those of new keys, and those by which a key has more than before.
    pub added: u64,
    /// Those that took the place of another, even if they are equal. A
    /// [snapshot](UpdateOptions::snapshot) counts only those that differ.
    pub replaced: u64,
    /// Those of removed keys, and those by which a key has fewer than before.
    pub removed: u64,
    /// The generation that is now the present one. A single file has none.
    pub generation: Option<u64>,
    /// The earlier ones that were removed, in order.
    pub removed_generations: Vec<u64>,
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
    /// What keeps old files from being removed, and what to do about it.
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
        let has_several = stats.values > stats.keys || metadata.contains_key(SEVERAL);
        let usual = match metadata.contains_key(TABLE) {
            _ if has_several => OnDuplicate::All,
            true => OnDuplicate::Error,
            false => OnDuplicate::Last,
        };
        let mut settings = options.settings.clone();
        settings.on_duplicate = options.on_duplicate.unwrap_or(usual);
        let (is_table, mut shown) = (metadata.contains_key(TABLE), metadata.clone());
        shown.retain(|name, _| is_shown(name));
        let updater = Self {
            records: match options.snapshot {
                true => Records::Snapshot(Snapshot::new(&site, &settings, is_table)),
                false => Records::Changes(Gatherer::new(&site.publisher.entry, &settings)?),
            },
            takes_values: !is_table,
            metadata: shown,
            job: Job {
                site,
                options: options.clone(),
                settings,
                metadata,
                key_note: String::new(),
                recode: None,
                has_several,
            },
        };
        // Too much metadata is refused now rather than after all the work.
        updater.job.goal().map(|_| updater)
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
        let (key, value, path) = (key.as_ref(), value.as_ref(), &self.job.site.label);
        match &mut self.records {
            Records::Changes(gatherer) => gatherer.upserts.insert(key, value),
            Records::Snapshot(snapshot) => snapshot.insert(path, key, value),
            _ => Err(Error::Poisoned { path: path.clone() }),
        }
    }

    /// Removes a key with all its values, if it is there.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) in a [snapshot](UpdateOptions::snapshot), and those of
    /// [`Builder::insert`](crate::Builder::insert).
    #[inline]
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        match &mut self.records {
            Records::Changes(gatherer) => gatherer.removals.insert(key.as_ref(), &[]),
            _ => Err(Error::invalid(
                "a snapshot removes the keys that it lacks, and takes no deletes",
            )),
        }
    }

    /// Publishes the changes as a new generation, durably and in one step. If they change
    /// nothing, there is none. It looks each key up.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) for a key that was both inserted and removed, or an empty snapshot,
    /// [`Conflict`](Error::Conflict) if another writer came first, and those of
    /// [`Reader::find`](crate::Reader::find) and [`Builder::finish`](crate::Builder::finish).
    pub fn finish(mut self) -> Result<UpdateReport> {
        let Self { records, job, .. } = &mut self;
        if matches!(records, Records::Snapshot(it) if it.shards().is_empty()) {
            return Err(job.empty_snapshot());
        }
        job.until_landed(|job| {
            let Site {
                publisher,
                manifest,
                ..
            } = &mut job.site;
            let is_due =
                publisher.terms.compacts && !publisher.is_file && publisher.make_room(manifest)?;
            records.with_changes(job, None, |job, changes| {
                let goal = job.goal()?;
                let (outcomes, dictionary) = apply(&mut job.site, changes, &goal)?;
                job.conclude((&outcomes, dictionary), &goal, is_due)?;
                Ok(job.report(&outcomes, changes.duplicates.clone()))
            })
        })
    }

    /// [`finish`](Self::finish), and also rewrites each shard that has a delta, so that none is
    /// left. On a disk it first removes the generations that are no longer kept.
    ///
    /// If [`keep`](UpdateOptions::keep) and [`keep_for`](UpdateOptions::keep_for) are both zero, no
    /// file keeps a deleted value, which takes a compressed index a new dictionary. That holds for
    /// this once: later writers keep what the index kept before.
    ///
    /// # Errors
    /// As for [`finish`](Self::finish).
    pub fn compact(mut self) -> Result<UpdateReport> {
        self.job.site.publisher.terms.compacts = true;
        self.finish()
    }

    /// Publishes a new generation that has the records and the metadata of an earlier one, which
    /// takes only a manifest, and removes no generation. It takes the place of any changes, and the report counts none.
    ///
    /// # Errors
    /// [`InvalidInput`](Error::InvalidInput) if the generation is not kept, and those of
    /// [`finish`](Self::finish).
    pub fn restore(mut self, generation: u64) -> Result<UpdateReport> {
        self.job.until_landed(|job| job.restore(generation))?;
        Ok(self.job.report(&[], Duplicates::default()))
    }

    /// The [metadata](crate::BuildOptions::metadata) of the index, as it was when this was opened.
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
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

#[cfg_attr(not(feature = "table"), expect(dead_code))]
impl Updater {
    /// The index as it was when this was opened.
    pub(crate) fn reader(&self) -> &crate::handles::pinned::Pinned {
        &self.job.site.reader
    }

    /// Has it fail if it loses a race, as its changes hold only for the generation that it read.
    pub(crate) fn forbid_redo(&mut self) {
        self.job.options.wait = false;
    }

    /// Changes each value of the index, and each that was inserted so far.
    pub(crate) fn recode_values(&mut self, recode: Recode) -> Result<()> {
        let (job, records) = (&mut self.job, &mut self.records);
        *records = match std::mem::replace(records, Records::Failed) {
            Records::Changes(it) => {
                Records::Changes(it.recoded(&job.site.publisher.entry, &recode)?)
            }
            Records::Snapshot(mut it) => {
                it.refill(&job.site, &job.settings, &*recode)?;
                Records::Snapshot(it)
            }
            other => other,
        };
        job.recode = Some(match job.recode.take() {
            None => recode,
            Some(first) => Arc::new(move |value, out| {
                let mut between = Vec::new();
                first(value, &mut between).and_then(|()| recode(&between, out))
            }),
        });
        Ok(())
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
    let maps = crate::frozen::maps::Maps::decode(&updater.job.metadata, crate::base::header::TYPES);
    let typed = maps.and_then(|it| it.list([0; 2]).pop());
    typed.unwrap_or_else(|| crate::base::maps::Spec::default().info(0, 0))
}

/// All of the index's metadata, and whether a key of it may have several values.
pub fn remembered(updater: &Updater) -> (&Metadata, bool) {
    (&updater.job.metadata, updater.job.has_several)
}

/// Has it take this `policy` for a repeated key, before any is inserted.
pub fn set_on_duplicate(updater: &mut Updater, policy: OnDuplicate) {
    updater.job.settings.on_duplicate = policy;
    if let Records::Changes(gatherer) = &mut updater.records {
        gatherer.upserts.settings_mut().on_duplicate = policy;
    }
}
