//! Saving what is intact in a damaged index.

mod generation;
mod shards;
mod unlisted;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::shards::{Saved, Tier};
use crate::base::error::{Error, Result};
use crate::base::header::{COMPRESSED, MAPS, METADATA, SEVERAL_VALUES, TYPES};
use crate::base::metadata::{Metadata, is_about_the_file};
use crate::base::progress::Watcher;
use crate::base::stats::Kind;
use crate::disk::clock::NEVER;
use crate::disk::{self, File};
use crate::frozen::header::{Header, Role};
use crate::frozen::maps::{Maps, Tag};
use crate::frozen::salvage::{self as frozen, mended_header};
use crate::frozen::{OnDuplicate, Value};
use crate::handles::options::Options;
use crate::handles::read_options::ReadOptions;
use crate::jobs::builder::BuildOptions;
use crate::live::catalog::{Catalog, FoundMaps};
use crate::live::dropped::{Torn, kept_beside};
use crate::live::record::Record;
use crate::live::salvage as live;
use crate::location::target::{Replace, claim, kind_of};
use crate::location::{Location, local};
use crate::lookup::iter::Entry;
use crate::shards::cleanup::Keep;
use crate::shards::dictionary::check_alone;
use crate::shards::names::{MANIFEST, Name};
use crate::shards::{ShardPlan, Shards, no_generation, not_sharded};

/// What [`repair`] saved, and what it could not.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RepairReport {
    /// The kind of the new index.
    pub kind: Kind,
    /// The number of keys in the new index.
    pub saved: u64,
    /// The number of values in it.
    pub values: u64,
    /// The number of keys that the original had, if a header or the manifest still says so.
    /// If not, records that were never committed or published may be among those saved.
    pub expected: Option<u64>,
    /// The stretches that may have held records or metadata, and could not be used. Damage that costs no
    /// record, as in a slot table, is not listed. Values that are lost to a damaged dictionary
    /// are joined into stretches, with those that were saved between them.
    pub lost: Vec<Loss>,
    /// How many of the saved keys a lost record may have replaced or removed.
    pub maybe_stale: u64,
    /// Those keys, if the original is sharded. Every other key that was saved has the value that
    /// was last published. Any that a lost record added are in neither the new index nor this list.
    pub stale_keys: Vec<Vec<u8>>,
    /// The generations whose changes may be missing, where the history tells which they are.
    pub incomplete: Vec<u64>,
    /// The commits that were dropped as incomplete, and of which something could be saved.
    pub dropped: Vec<SavedCommit>,
}

/// What [`repair`] saved of a [dropped commit](crate::DroppedCommit). It stands apart, as the
/// commit may never have returned.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SavedCommit {
    /// A live index of its intact records: the output's path, and `.dropped-1` or a higher number.
    pub path: PathBuf,
    /// The number of keys in that.
    pub saved: u64,
    /// The keys that it removed.
    pub removed: Vec<Vec<u8>>,
}

/// A stretch of a file that [`repair`] could not use. It may lie past the end of a cut file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// The file: the index, one of its shards, or its manifest.
    pub path: PathBuf,
    /// Where the stretch starts.
    pub offset: u64,
    /// Its length in bytes.
    pub len: u64,
}

impl RepairReport {
    fn lose_metadata(&mut self, path: &Path, header: &Header) {
        let Range { start, end } = header.metadata();
        self.lose(path, std::slice::from_ref(&(start as u64..end as u64)));
    }

    fn lose(&mut self, path: &Path, ranges: &[Range<u64>]) {
        let earlier = self.lost.len();
        for range in ranges {
            let (path, offset, len) = (path.into(), range.start, range.end - range.start);
            let loss = Loss { path, offset, len };
            // A pack is lost to many shards, and an earlier generation has many of the same files.
            if ranges.len() > 16 || !self.lost[..earlier].contains(&loss) {
                self.lost.push(loss);
            }
        }
    }
}

/// Copies every record that passes its check from an index of any kind into a new index at
/// `out`, which appears whole and durable. The original is only read.
///
/// Maps keep their types, bounds and deadlines. One whose name is lost is called `lost-` and a
/// number.
///
/// The new index is live. But if the original has only the unnamed map, and compression, several
/// values for a key, metadata or anything else that it remembers and no live index can, it is
/// frozen or sharded like the original. A key then keeps
/// its values up to the first that is lost, and a damaged dictionary costs the values that use
/// its damaged tokens.
///
/// A lost manifest costs nothing, as another file has a copy. Where a key's newest record is lost,
/// in a live file or in shards, the newest that is left, if need be from an earlier generation, is saved in its place, and
/// [`maybe_stale`](RepairReport::maybe_stale) warns of it. The records of a
/// [dropped commit](RepairReport::dropped) go to an index of their own, or to `out` if `path` is the file that keeps them. The job takes time linear in the index's size, and about 40 bytes of memory
/// a key.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let (path, out) = (dir.path().join("years.hidx"), dir.path().join("saved.hidx"));
/// hidx::Index::open(&path)?.extend([("ada", "1815"), ("alan", "1912")])?;
/// let mut bytes = std::fs::read(&path)?;
/// bytes.pop();
/// std::fs::write(&path, bytes)?;
///
/// let report = hidx::repair(&path, &out)?;
/// assert_eq!((report.saved, report.expected, report.lost.len()), (1, Some(2), 1));
/// assert_eq!(hidx::Reader::open(&out)?.get("ada")?, Some(&b"1815"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// [`Error::Exists`] unless `out` is missing or empty. [`Error::Corrupt`] or
/// [`Error::NotAnIndex`] if too little is left of the headers to check any record. Otherwise as
/// for [`ReadOptions::open`] and [`Options::thaw`].
pub fn repair(path: impl AsRef<Path>, out: impl AsRef<Path>) -> Result<RepairReport> {
    ReadOptions::new().repair(path, out)
}

impl ReadOptions {
    /// [`repair`], with progress, or of an earlier [generation](Self::generation).
    ///
    /// # Errors
    /// As for [`repair`].
    pub fn repair(&self, path: impl AsRef<Path>, out: impl AsRef<Path>) -> Result<RepairReport> {
        let path = disk::absolute(local(path.as_ref(), "repair")?)?;
        let out = local(out.as_ref(), "repair")?;
        // Refused now rather than after all the work.
        claim(&disk::resolve(out)?, Replace::Nothing, &self.watcher)?;
        let mut job = Job {
            out,
            mode: disk::mode_of_copy(&Shards::entry_point(&path)),
            watcher: &self.watcher,
            flags: 0,
            keep: Keep::default(),
            report: RepairReport {
                kind: Kind::Live,
                saved: 0,
                values: 0,
                expected: None,
                lost: Vec::new(),
                maybe_stale: 0,
                stale_keys: Vec::new(),
                incomplete: Vec::new(),
                dropped: Vec::new(),
            },
        };
        let kept = self.generation.map(|it| (it, Name::Kept(it).within(&path)));
        match (path.is_dir(), kept) {
            (true, None) => job.shards(&path, &Shards::entry_point(&path))?,
            (false, None) => job.file(&path)?,
            (true, Some((_, entry))) if entry.exists() => job.shards(&path, &entry)?,
            (true, Some((number, _))) => return Err(no_generation(&path, number)),
            (false, Some(_)) => return Err(not_sharded(&path)),
        }
        let mut report = job.report;
        report.stale_keys.sort_unstable();
        report.stale_keys.dedup();
        report.maybe_stale += report.stale_keys.len() as u64;
        Ok(report)
    }
}

struct Job<'a> {
    out: &'a Path,
    mode: u32,
    watcher: &'a Watcher,
    /// Those that the frozen files have between them.
    flags: u32,
    keep: Keep,
    report: RepairReport,
}

impl Job<'_> {
    fn file(&mut self, path: &Path) -> Result<()> {
        let file = Arc::new(File::open(path, false)?);
        if let Some(found) = live::Salvage::of_torn(&file, FoundMaps::default(), self.watcher)? {
            self.report.lose(path, &found.lost);
            let saved = self.write_commit(self.out.into(), found)?;
            (self.report.saved, self.report.values) = (saved, saved);
            return Ok(());
        }
        let found = match kind_of(&file) {
            Ok(Kind::Sharded) => {
                let entry = disk::resolve(path)?;
                return self.shards(&entry.with_file_name(""), &entry);
            }
            // One of its values may look like a live header.
            Ok(Kind::Frozen) => None,
            Err(error) if !is_damage(&error) => return Err(error),
            _ => live::Salvage::new(&file, self.watcher)?,
        };
        if let Some(found) = found {
            self.report.lose(path, &found.lost);
            (self.report.expected, self.report.maybe_stale) = (found.expected, found.maybe_stale);
            self.write_live(&found.maps, records_of(&found), found.offsets.len() as u64)?;
            return self.dropped_commits(&file, found.torn, &found.maps);
        }
        let header = mended_header(&file)?;
        check_alone(path, &header)?;
        let lender = match header.role {
            Role::Borrows(tag) => {
                self.lender(&disk::resolve(path)?.with_file_name(""), tag, None)?
            }
            _ => None,
        };
        let lent = lender.as_ref().and_then(frozen::Salvage::dictionary);
        let found = frozen::Salvage::new(&file, 0, header, lent, self.watcher)?;
        self.report.lose(path, &found.lost);
        self.report.expected = Some(found.header.keys);
        if found.metadata.is_none() {
            self.report.lose_metadata(path, &found.header);
        }
        let metadata = found.metadata.clone().unwrap_or_default();
        self.flags = found.header.flags();
        let tier = Tier {
            file: Some(found),
            is_base: true,
            is_repeated: false,
        };
        self.write(&[Saved(vec![tier])], metadata, None)
    }

    /// Saves those that writers have kept beside `index`, and the one that is still in it.
    fn dropped_commits(
        &mut self,
        index: &File,
        torn: Option<Torn>,
        maps: &FoundMaps,
    ) -> Result<()> {
        let kept = kept_beside(index.path());
        let kept = kept.iter().map(|path| File::open(path, false));
        // A writer may cut these bytes off, so they are not mapped where they are.
        let last = torn.iter().map(|torn| {
            let copy = File::scratch(&disk::resolve(self.out)?)?;
            torn.copy(index, &copy).map(|()| copy)
        });
        let out = disk::absolute(self.out)?;
        let mut names = (1..).map(|n| disk::sibling(&out, "", &format!(".dropped-{n}")));
        for file in kept.chain(last) {
            if let Some(found) = live::Salvage::of_torn(&file?.into(), maps.clone(), self.watcher)?
                && found.offsets.len() + found.removed.len() > 0
                && let Some(name) = names.find(|name| !name.exists())
            {
                self.write_commit(name, found)?;
            }
        }
        Ok(())
    }

    fn write_commit(&mut self, path: PathBuf, found: live::Salvage) -> Result<u64> {
        let saved = found.offsets.len() as u64;
        (self.live_options()).write_new(
            &path,
            &catalog(&found.maps)?,
            records_of(&found),
            saved,
        )?;
        let removed = found.removed;
        (self.report.dropped).push(SavedCommit {
            path,
            saved,
            removed,
        });
        Ok(saved)
    }

    /// Writes what was found in frozen files.
    fn write(
        &mut self,
        found: &[Saved],
        mut metadata: Metadata,
        plan: Option<ShardPlan>,
    ) -> Result<()> {
        let records = found.iter().flat_map(|file| file.records()).map(Ok);
        let values = found.iter().map(|file| file.records().count() as u64).sum();
        let flags = self.flags;
        if flags & MAPS != 0 {
            return self.write_maps(found, &metadata);
        }
        let is_lost = flags & METADATA != 0 && metadata.is_empty();
        // A live index would also forget how this one was made, and what it keeps.
        let has_metadata = is_lost
            || self.keep != Keep::default()
            || metadata.keys().any(|it| !is_about_the_file(it));
        if flags & (COMPRESSED | SEVERAL_VALUES | TYPES) == 0 && !has_metadata {
            let entries = records.map(|it| it.map(|(key, value)| (0, (key, value, NEVER))));
            return self.write_live(&FoundMaps::default(), entries, values);
        }
        let types = Maps::decode(&metadata, TYPES);
        metadata.retain(|name, _| !is_about_the_file(name));
        let mut options = BuildOptions::new();
        (options.settings.on_duplicate, options.terms.keep) = (OnDuplicate::All, self.keep);
        options.settings.watcher = self.watcher.clone();
        options.terms.mode = self.mode;
        options.settings.compress = cfg!(feature = "compress") && flags & COMPRESSED != 0;
        (options.metadata, self.report.kind) = (metadata, Kind::Frozen);
        // An empty file may be replaced, but not by a directory.
        let plan = plan.filter(|_| !self.out.exists());
        if let Some(plan) = &plan {
            (options, self.report.kind) = (options.shards(plan.shards()), Kind::Sharded);
        }
        let mut builder = options.start(
            &Location::on_disk(self.out, self.watcher)?,
            plan.map(|plan| plan.seed()),
        )?;
        types.into_iter().for_each(|it| builder.record_maps(it));
        // The builder would replace an index that has appeared meanwhile. From here on none can.
        let entry = match self.report.kind {
            Kind::Sharded => self.out.join(MANIFEST),
            _ => self.out.into(),
        };
        claim(&disk::resolve(&entry)?, Replace::Nothing, self.watcher)?;
        let built = builder.filled(records, values, self.watcher)?.finish()?;
        (self.report.saved, self.report.values) = (built.keys, built.values);
        Ok(())
    }

    /// A live index takes any counts, and the tags say enough if the list of maps is lost.
    fn write_maps(&mut self, found: &[Saved], metadata: &Metadata) -> Result<()> {
        let id_of = |tag: Tag| {
            if tag.is_unnamed() {
                0
            } else {
                tag.place() as u32 + 1
            }
        };
        let entries = || {
            let records = found.iter().flat_map(|file| file.records());
            records.filter_map(|(stored, value)| {
                let (tag, key) = Tag::split(stored)?;
                let (value, deadline) = match tag.is_timed() {
                    true => value.split_deadline().ok()?,
                    false => (value, NEVER),
                };
                Some((id_of(tag), (key, value, deadline)))
            })
        };
        let mut maps = FoundMaps::default();
        for listed in Maps::decode(metadata, MAPS).iter() {
            let all = listed.parts.iter().zip(listed.specs.list());
            all.for_each(|(part, spec)| maps.insert(id_of(part.tag), spec.clone()));
        }
        let keys = entries().filter(|it| maps.admit(it.0)).count() as u64;
        self.write_live(&maps, entries().map(Ok), keys)
    }

    fn write_live<'a>(
        &mut self,
        maps: &FoundMaps,
        records: impl Iterator<Item = Result<(u32, Entry<'a>)>>,
        keys: u64,
    ) -> Result<()> {
        (self.report.saved, self.report.values) = (keys, keys);
        self.live_options()
            .write_new(self.out, &catalog(maps)?, records, keys)
    }

    fn live_options(&self) -> Options {
        let mut options = Options::new().mode(self.mode);
        options.settings.watcher = self.watcher.clone();
        options
    }
}

fn records_of(found: &live::Salvage) -> impl Iterator<Item = Result<(u32, Entry<'_>)>> {
    found.records().map(|record| {
        let Record {
            key, value, prefix, ..
        } = record?;
        Ok((
            prefix.map(),
            (
                key,
                Value::plain(value.unwrap_or_default()),
                prefix.deadline(),
            ),
        ))
    })
}

fn catalog(maps: &FoundMaps) -> Result<Catalog> {
    (maps.catalog())
        .ok_or_else(|| Error::invalid("the records are of more maps than an index holds"))
}

fn is_damage(error: &Error) -> bool {
    matches!(error, Error::Corrupt { .. } | Error::NotAnIndex { .. })
}
