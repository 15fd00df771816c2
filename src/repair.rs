//! Saving what is intact in a damaged index.

use std::collections::HashSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::builder::BuildOptions;
use crate::disk::{self, File};
use crate::error::{Error, Result};
use crate::frozen::header::Header;
use crate::frozen::salvage::{self as frozen, mended_header};
use crate::frozen::{OnDuplicate, Value};
use crate::header::COMPRESSED;
use crate::live::salvage as live;
use crate::metadata::Metadata;
use crate::options::Options;
use crate::progress::{Phase, Watcher};
use crate::reader::ReadOptions;
use crate::shards::generations::Contents;
use crate::shards::manifest::{MANIFEST, Manifest, is_shard_name, shard_path};
use crate::shards::{MAX_SHARDS, ShardPlan, Shards};
use crate::stats::Kind;
use crate::target::{Replace, claim, kind_of};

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
        self.lost.extend(ranges.iter().map(|range| Loss {
            path: path.into(),
            offset: range.start,
            len: range.end - range.start,
        }));
    }
}

/// Copies every record that passes its check from an index of any kind into a new index at
/// `out`, which appears whole and durable. The original is only read.
///
/// The new index is live. But if the original has compression, several values for a key or
/// metadata, which no live index can, it is frozen or sharded like the original. A key then keeps
/// its values up to the first that is lost, and a damaged dictionary costs the values that use
/// its damaged tokens.
///
/// Where a key's newest record is lost, an older one is saved in its place, and
/// [`maybe_stale`](RepairReport::maybe_stale) warns of it. A commit that opening would drop
/// stays dropped. The job takes time linear in the index's size, and about 40 bytes of memory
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
    /// [`repair`], with progress.
    ///
    /// # Errors
    /// As for [`repair`].
    pub fn repair(&self, path: impl AsRef<Path>, out: impl AsRef<Path>) -> Result<RepairReport> {
        let (path, out) = (disk::absolute(path.as_ref())?, out.as_ref());
        // Refused now rather than after all the work.
        claim(&disk::resolve(out)?, Replace::Nothing, &self.watcher)?;
        let mut job = Job {
            out,
            watcher: &self.watcher,
            report: RepairReport {
                kind: Kind::Live,
                saved: 0,
                values: 0,
                expected: None,
                lost: Vec::new(),
                maybe_stale: 0,
            },
        };
        match path.is_dir() {
            true => job.shards(&path)?,
            false => job.file(&path)?,
        }
        Ok(job.report)
    }
}

struct Job<'a> {
    out: &'a Path,
    watcher: &'a Watcher,
    report: RepairReport,
}

impl Job<'_> {
    fn file(&mut self, path: &Path) -> Result<()> {
        let file = Arc::new(File::open(path, false)?);
        let found = match kind_of(&file) {
            Ok(Kind::Sharded) => return self.shards(&disk::resolve(path)?.with_file_name("")),
            // One of its values may look like a live header.
            Ok(Kind::Frozen) => None,
            Err(error) if !is_damage(&error) => return Err(error),
            _ => live::Salvage::new(&file, self.watcher)?,
        };
        if let Some(found) = found {
            self.report.lose(path, &found.lost);
            (self.report.expected, self.report.maybe_stale) = (found.expected, found.maybe_stale);
            let records = found
                .pairs()
                .map(|pair| pair.map(|(k, v)| (k, Value::plain(v))));
            return self.write_live(records, found.offsets.len() as u64);
        }
        let found = frozen::Salvage::new(&file, mended_header(&file)?, self.watcher)?;
        self.report.lose(path, &found.lost);
        self.report.expected = Some(found.header.keys);
        if found.metadata.is_none() {
            self.report.lose_metadata(path, &found.header);
        }
        let (metadata, flags) = (found.metadata.clone(), found.header.flags());
        self.write(&[found], flags, metadata.unwrap_or_default(), None)
    }

    fn shards(&mut self, dir: &Path) -> Result<()> {
        let entry = Shards::entry_point(dir);
        let (mut plan, mut metadata) = (None, Metadata::new());
        let listed = match File::open(&entry, false).and_then(|file| Manifest::read(&file)) {
            Ok(manifest) => {
                self.report.expected = Some(manifest.stats().keys);
                match manifest.metadata(&entry) {
                    Ok(found) => metadata = found,
                    Err(_) => self
                        .report
                        .lose(&entry, std::slice::from_ref(&(0..file_size(&entry)))),
                }
                plan = Some(manifest.plan);
                let headers = (0..).zip(manifest.headers);
                let listed = headers.map(|(n, header)| (shard_path(dir, n, &header), Some(header)));
                listed.collect()
            }
            Err(error) if is_damage(&error) => self.unlisted_shards(dir, error)?,
            Err(error) => return Err(error),
        };
        let (mut shards, total) = (Vec::new(), listed.len() as u64);
        let (mut flags, mut lost_metadata) = (0, None);
        for (done, (path, header)) in (1..).zip(listed) {
            let shard = salvage_shard(&path, header, &self.watcher.quiet())?;
            let size = header.map_or_else(|| file_size(&path), |h| h.checksums().end as u64);
            let all = 0..size;
            let lost = shard.as_ref().map(|shard| &shard.lost[..]);
            self.report
                .lose(&path, lost.unwrap_or(std::slice::from_ref(&all)));
            let header = shard.as_ref().map(|shard| shard.header).or(header);
            flags |= header.map_or(0, |header| header.flags());
            match shard.as_ref().map(|shard| (&shard.metadata, shard.header)) {
                Some((Some(own), _)) if metadata.is_empty() => metadata = own.clone(),
                Some((None, header)) => lost_metadata = Some((path, header)),
                _ => {}
            }
            shards.extend(shard);
            self.watcher.report(Phase::Check, done, total)?;
        }
        if let Some((path, header)) = lost_metadata.filter(|_| metadata.is_empty()) {
            self.report.lose_metadata(&path, &header);
        }
        let (mut keys, mut seen) = (shards.iter().flat_map(|shard| shard.keys()), HashSet::new());
        if plan.is_none() && !keys.all(|key| seen.insert(key)) {
            return Err(mixed_builds(dir));
        }
        drop((keys, seen));
        let plan = plan.map_or_else(|| ShardPlan::new((total as u32).min(MAX_SHARDS)), Ok)?;
        self.write(&shards, flags, metadata, Some(plan))
    }

    /// The shard files of a directory whose manifest is unreadable, for the reason in `error`.
    fn unlisted_shards(
        &mut self,
        dir: &Path,
        error: Error,
    ) -> Result<Vec<(PathBuf, Option<Header>)>> {
        let contents = Contents::of(dir)?;
        let mut names: Vec<_> = contents.names.iter().collect();
        names.retain(|name| is_shard_name(name.as_ref()));
        let numbers = |names: &[&String]| {
            let numbers = names.iter().filter_map(|name| name.split('-').nth(1));
            numbers.collect::<HashSet<_>>().len()
        };
        // Generations can share a shard, so an earlier one's must not be the last of its number.
        let earlier = contents.manifests.values().flat_map(Manifest::shard_names);
        let (earlier, mut later): (HashSet<_>, _) = (earlier.collect(), names.clone());
        later.retain(|name| !earlier.contains(*name));
        if numbers(&later) == numbers(&names) {
            names = later;
        }
        if names.is_empty() {
            return Err(error);
        } else if numbers(&names) < names.len() {
            return Err(mixed_builds(dir));
        }
        // Without the manifest, a missing shard leaves no trace.
        let manifest = dir.join(MANIFEST);
        let all = 0..file_size(&manifest);
        self.report.lose(&manifest, &[all]);
        Ok(names.iter().map(|name| (dir.join(name), None)).collect())
    }

    /// Writes what was found in frozen files, which had these feature `flags` between them.
    fn write(
        &mut self,
        found: &[frozen::Salvage],
        flags: u32,
        metadata: Metadata,
        plan: Option<ShardPlan>,
    ) -> Result<()> {
        let records = found.iter().flat_map(|file| file.records()).map(Ok);
        if flags == 0 && metadata.is_empty() {
            return self.write_live(records, found.iter().map(|file| file.key_count()).sum());
        }
        let mut options = BuildOptions::new().on_duplicate(OnDuplicate::All);
        options.settings.watcher = self.watcher.clone();
        options.settings.compress = cfg!(feature = "compress") && flags & COMPRESSED != 0;
        (options.metadata, self.report.kind) = (metadata, Kind::Frozen);
        // An empty file may be replaced, but not by a directory.
        let plan = plan.filter(|_| !self.out.exists());
        if let Some(plan) = &plan {
            (options, self.report.kind) = (options.shards(plan.shards()), Kind::Sharded);
        }
        let builder = options.start(self.out, plan.map(|plan| plan.seed()))?;
        // The builder would replace an index that has appeared meanwhile. From here on none can.
        let entry = match self.report.kind {
            Kind::Sharded => self.out.join(MANIFEST),
            _ => self.out.into(),
        };
        claim(&disk::resolve(&entry)?, Replace::Nothing, self.watcher)?;
        let values = found.iter().map(|file| file.values()).sum();
        let built = builder.finish_with(records, values, self.watcher)?;
        (self.report.saved, self.report.values) = (built.keys, built.values);
        Ok(())
    }

    fn write_live<'a>(
        &mut self,
        records: impl Iterator<Item = Result<(&'a [u8], Value<'a>)>>,
        keys: u64,
    ) -> Result<()> {
        let mut options = Options::new();
        options.settings.watcher = self.watcher.clone();
        (self.report.saved, self.report.values) = (keys, keys);
        options.write_new(self.out, records, keys)
    }
}

/// `None` if the file is missing, has no usable header, or is not the one that was `listed`.
fn salvage_shard(
    path: &Path,
    listed: Option<Header>,
    watcher: &Watcher,
) -> Result<Option<frozen::Salvage>> {
    let Some(file) = File::open_if_exists(path, false)? else {
        return Ok(None);
    };
    let header = match mended_header(&file) {
        Ok(own) => Some(own).filter(|own| listed.is_none_or(|listed| listed == *own)),
        Err(error) if is_damage(&error) => listed,
        Err(error) => return Err(error),
    };
    let salvage = |header| frozen::Salvage::new(&file, header, watcher);
    header.map(salvage).transpose()
}

fn is_damage(error: &Error) -> bool {
    matches!(error, Error::Corrupt { .. } | Error::NotAnIndex { .. })
}

fn mixed_builds(dir: &Path) -> Error {
    let reason = "the manifest is lost and the shards are of several builds; move the others away";
    Error::corrupt(&dir.join(MANIFEST), 0, reason)
}

fn file_size(path: &Path) -> u64 {
    let size = File::open(path, false).and_then(|file| file.size());
    size.unwrap_or(0)
}
