//! The bytes of a commit that recovery drops. They go to a file beside the index, since nobody
//! can tell a commit that a power cut tore from one that returned and was damaged since.
//!
//! ```text
//! | magic 8 | seed 8 | start 8 | end 8 | the log from start, as far as it was there |
//! ```

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::header::{MAX_FILE_LEN, TABLE_START};
use super::last_commit::LastCommit;
use super::log::Log;
use crate::base::bytes::u64_at;
use crate::base::error::{Result, shown};
use crate::base::hash::Seed;
use crate::base::header::TORN_MAGIC;
use crate::base::progress::Watcher;
use crate::disk::{self, Access, File, Temp, Wait};

const HEAD: usize = 32;
const SUFFIX: &str = ".torn-";

/// A last commit that was not whole when a writer opened the index, as after a power cut.
///
/// It displays as a sentence for a log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DroppedCommit {
    /// The index.
    pub path: PathBuf,
    /// The file that has its bytes, if any had reached the disk. [`repair`](crate::repair) saves
    /// the intact records among them.
    pub kept: Option<PathBuf>,
}

impl fmt::Display for DroppedCommit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = shown(&self.path);
        write!(f, "{path}: an incomplete commit was dropped; ")?;
        match &self.kept {
            Some(kept) => write!(f, "`hidx repair` saves its records from {}", shown(kept)),
            None => write!(f, "none of it had reached the disk"),
        }
    }
}

/// A stretch of a live file's log.
pub struct Torn {
    pub seed: Seed,
    pub range: Range<u64>,
}

impl Torn {
    /// Copies it from `index` into the empty file `to`.
    pub fn copy(&self, index: &File, to: &File) -> Result<()> {
        let mut at = 0;
        let mut append = |bytes: &[u8]| {
            to.write_at(at, bytes)?;
            at += bytes.len() as u64;
            Ok(false)
        };
        let words = [self.seed.0, self.range.start, self.range.end].map(u64::to_le_bytes);
        append(&[&TORN_MAGIC[..], words.as_flattened()].concat())?;
        read_until(index, self.range.clone(), append).map(drop)
    }

    /// What [`copy`](Self::copy) wrote, if `file` is such a copy.
    pub fn read(file: &Arc<File>) -> Result<Option<(Self, Log)>> {
        let mut head = [0; HEAD];
        if file.read_at(0, &mut head)?.len() < HEAD || !head.starts_with(&TORN_MAGIC) {
            return Ok(None);
        }
        let [seed, start, end] = [8, 16, 24].map(|at| u64_at(&head, at));
        if ![TABLE_START, start, end, MAX_FILE_LEN].is_sorted() {
            return Err(file.corrupt(0, "the header contradicts itself"));
        }
        let there = start..end.min(start + file.size()?.saturating_sub(HEAD as u64));
        let (seed, range) = (Seed(seed), start..end);
        let log = Log::at(file.clone(), HEAD as u64, there, seed)?;
        Ok(Some((Self { seed, range }, log)))
    }
}

/// Makes a durable copy of what lies past the commit that was `found`, if that may be another.
pub fn keep(index: &File, found: &LastCommit) -> Result<Option<DroppedCommit>> {
    let range = found.header.end..found.copies.reach(index.size()?);
    if range.is_empty() {
        return Ok(None);
    }
    let (path, seed) = (index.path(), found.header.seed);
    // By its header, so that a recovery that starts over finds the copy that it made.
    let tag = crate::base::header::digest(&found.copies.intact[0].1.encode()) as u32;
    let name = disk::sibling(path, "", &format!("{SUFFIX}{tag:08x}"));
    if !name.exists() && !is_blank(index, range.clone())? {
        let watcher = Watcher::default();
        let copy = || {
            let temp = Temp::create(path, Access::like(path), Wait::Briefly(&watcher))?;
            Torn { seed, range }.copy(index, temp.file())?;
            temp.put_in_place(&name, &watcher, || Ok(()))
        };
        copy().map_err(|error| error.while_doing("cannot keep its incomplete last commit"))?;
    }
    let (path, kept) = (path.into(), name.exists().then_some(name));
    if kept.is_some() {
        index.sync_name("inherited name")?;
    }
    Ok((found.dropped_commit || kept.is_some()).then_some(DroppedCommit { path, kept }))
}

fn is_blank(index: &File, range: Range<u64>) -> Result<bool> {
    let any = |bytes: &[u8]| Ok(bytes.iter().any(|&byte| byte != 0));
    Ok(!read_until(index, range, any)?)
}

/// Shows `each` the pieces of a `range` that the file has, until it says true.
fn read_until(
    file: &File,
    Range { mut start, end }: Range<u64>,
    mut each: impl FnMut(&[u8]) -> Result<bool>,
) -> Result<bool> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let wanted = (end - start).min(buffer.len() as u64) as usize;
        match file.read_at(start, &mut buffer[..wanted])? {
            [] => return Ok(false),
            bytes if each(bytes)? => return Ok(true),
            bytes => start += bytes.len() as u64,
        }
    }
}

/// The copies beside the index at `path`, as far as its directory can be listed.
pub fn kept_beside(path: &Path) -> Vec<PathBuf> {
    let start = disk::sibling(&disk::resolve(path).unwrap_or(path.into()), "", SUFFIX);
    let names = start.parent().and_then(|dir| disk::list_dir(dir).ok());
    let mut paths = Vec::from_iter(names.iter().flatten().map(|it| start.with_file_name(it)));
    paths.retain(|path| {
        let [path, start] = [path, &start].map(|it| it.as_os_str().as_encoded_bytes());
        let tag = path.strip_prefix(start).unwrap_or_default();
        tag.len() == 8 && tag.iter().all(u8::is_ascii_hexdigit)
    });
    paths.sort();
    paths
}
