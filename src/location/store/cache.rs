//! A directory of downloaded files, shared by one user's processes on one machine.
//!
//! A download fills `NAME.part` while it holds a lock on it, and renames it to `NAME`. The lock is
//! of the kind that dies with its process and that a forked child does not inherit. A copy is never
//! changed, only unlinked, which does not disturb whoever has it mapped. Its time of modification
//! is the time of its last use.

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::{AtFlags, FlockOperation, Mode, OFlags, Stat};
use rustix::io::Errno;
use sha2::{Digest, Sha256};

use super::call::{Call, TICK};
use super::place::{Place, variable};
use crate::base::error::{Error, Result};
use crate::disk::PerProcess;

const NAME_LEN: usize = 40;
const PART: &str = ".part";
/// So many copies are not counted again for each download.
const MANY: usize = 100;

pub struct Cache {
    parent: Option<PathBuf>,
    limit: OnceLock<u64>,
    /// A download that writes nothing for so long may belong to a process that is stopped.
    stall: Duration,
    /// The bytes that may be added without another look at the directory, and until which second
    /// since `start`. Looking for each of many small shards would take quadratic time.
    allowance: AtomicU64,
    allowed_until: AtomicU64,
    start: Instant,
}

impl Cache {
    /// Touches no file yet.
    pub fn new(place: &Place) -> Result<Self> {
        let options = &place.options;
        let size = variable("HIDX_CACHE_SIZE", "a size such as 500M or 20G", parse_size)?;
        let given = std::env::var_os("HIDX_CACHE").filter(|it| !it.is_empty());
        let given = given.map(PathBuf::from).map(|path| {
            let below_home = path.strip_prefix("~").ok().zip(std::env::home_dir());
            (below_home.map(|(rest, home)| home.join(rest))).unwrap_or(path)
        });
        Ok(Self {
            parent: options.cache.clone().or(given),
            limit: (options.cache_size.or(size)).map_or_else(OnceLock::new, OnceLock::from),
            stall: place.patience.limit,
            allowance: 0.into(),
            allowed_until: 0.into(),
            start: Instant::now(),
        })
    }

    /// A file name that stands for `parts`, and has nothing of their text in it.
    pub fn name_for(parts: &[&[u8]]) -> String {
        let digest = Sha256::digest(parts.concat());
        let bytes = digest[..NAME_LEN / 2].iter();
        bytes.map(|byte| format!("{byte:02x}")).collect()
    }

    /// Fails if the cache cannot be used.
    pub fn check(&self) -> Result<()> {
        self.directory().map(drop)
    }

    pub fn limit(&self) -> Result<u64> {
        if let Some(&limit) = self.limit.get() {
            return Ok(limit);
        }
        let directory = self.directory()?;
        let disk = directory.explain(rustix::fs::fstatvfs(&directory.file))?;
        Ok(*self.limit.get_or_init(|| disk.f_blocks * disk.f_frsize / 4))
    }

    /// The bytes that its disk has left.
    pub fn free(&self) -> u64 {
        self.directory().ok().and_then(|it| it.free()).unwrap_or(0)
    }

    pub fn has(&self, name: &str) -> bool {
        self.directory().is_ok_and(|it| it.status(name).is_some())
    }

    /// Removes `name`, unless it has become another file than `copy`.
    pub fn discard(&self, name: &str, copy: &File) {
        let _ = self.directory().map(|it| it.discard(name, copy));
    }

    /// Opens the copy, has `fill` write it, or waits for another who is doing so. `fill` also gets
    /// the directory's path, for its errors.
    pub fn fetch(
        &self,
        name: &str,
        size: u64,
        call: &Call,
        fill: impl FnOnce(&File, &Path) -> Result<()>,
    ) -> Result<File> {
        let part = format!("{name}{PART}");
        loop {
            call.check::<Error>()?;
            // Anyone may delete a cache at any time.
            let directory = self.directory()?;
            if let Some(copy) = directory.open_copy(name)? {
                return Ok(copy);
            }
            let Some(_claim) = Claim::take(&directory, &part) else {
                call.pause::<Error>(TICK)?;
                continue;
            };
            let file = match directory.open(&part, OFlags::RDWR | OFlags::CREATE) {
                Err(Errno::NOENT) => continue,
                // It was finished, and made read-only, in mid-call.
                Err(Errno::ACCESS) if directory.status(&part).is_none() => continue,
                file => directory.explain(file)?,
            };
            if !self.wait_for_lock(&directory, &file, call)? {
                let own = directory.explain(tempfile::tempfile_in(&directory.path))?;
                return fill(&own, &directory.path).map(|()| own);
            }
            let found = directory.explain(file.metadata())?;
            // Finished while we waited. It serves us even if it was evicted at once.
            if found.permissions().readonly() && found.len() == size {
                return Ok(file);
            }
            let is_unused = found.len() == 0 && directory.names(&part, &file);
            if !is_unused || directory.status(name).is_some() {
                directory.discard(&part, &file);
                continue;
            }
            let download = || {
                // At its full size, so that other downloads count it too.
                directory.explain(file.set_len(size))?;
                self.make_room(&directory, size, name)?;
                fill(&file, &directory.path)?;
                touch(&file);
                if directory.names(&part, &file) {
                    let _ = rustix::fs::renameat(&directory.file, &part, &directory.file, name);
                }
                let _ = file.set_permissions(Permissions::from_mode(0o400));
                self.make_room(&directory, 0, name)
            };
            let outcome = download();
            directory.discard(&part, &file);
            let _ = rustix::fs::fcntl_lock(&file, FlockOperation::Unlock);
            return outcome.map(|()| file);
        }
    }

    /// Locks `file`, unless whoever has the lock has stopped writing to it.
    fn wait_for_lock(&self, directory: &Directory, file: &File, call: &Call) -> Result<bool> {
        let (mut written, mut since) = (None, Instant::now());
        while !directory.explain(try_lock(file))? {
            let now = file.metadata().and_then(|it| it.modified()).ok();
            if std::mem::replace(&mut written, now) != now {
                since = Instant::now();
            } else if since.elapsed() > self.stall {
                return Ok(false);
            }
            call.pause::<Error>(TICK)?;
        }
        Ok(true)
    }

    /// Gets within the limit, and has `wanted` bytes of the disk free, as far as can be.
    fn make_room(&self, directory: &Directory, wanted: u64, spared: &str) -> Result<()> {
        let now = self.start.elapsed().as_secs();
        let spend = |left: u64| left.checked_sub(wanted);
        if now < self.allowed_until.load(Relaxed)
            && self.allowance.fetch_update(Relaxed, Relaxed, spend).is_ok()
        {
            return Ok(());
        }
        let (mut total, mut copies) = (0u64, Vec::new());
        for name in directory.list() {
            let is_part = name.ends_with(PART);
            let Some(status) = directory.status(&name) else {
                continue;
            };
            if is_part && directory.sweep(&name) {
                continue;
            }
            total = total.saturating_add(status.st_size as u64);
            if !is_part && name != spared {
                let used = (status.st_mtime, status.st_mtime_nsec);
                copies.push((used, name, status.st_size as u64));
            }
        }
        let (limit, mut free) = (self.limit()?, directory.free().unwrap_or(u64::MAX));
        // A little more than is needed, so that a full cache is not searched for each download.
        let aim = if total > limit {
            limit - limit / 16
        } else {
            limit
        };
        let is_slow = copies.len() > MANY;
        copies.sort_unstable();
        for (_, name, size) in copies {
            if total <= aim && free >= wanted {
                break;
            }
            let _ = rustix::fs::unlinkat(&directory.file, &name, AtFlags::empty());
            (total, free) = (total.saturating_sub(size), free.saturating_add(size));
        }
        // Other processes may be spending the same room.
        let room = limit.saturating_sub(total).min(free.saturating_sub(wanted));
        self.allowance.store(room / 8, Relaxed);
        (self.allowed_until).store(if room > 0 && is_slow { now + 5 } else { 0 }, Relaxed);
        Ok(())
    }

    fn directory(&self) -> Result<Directory> {
        if let Some(parent) = &self.parent {
            return Directory::within(parent);
        }
        let usual = match cfg!(target_os = "macos") {
            true => "Library/Caches",
            false => ".cache",
        };
        let given = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
        let mut bases = given
            .into_iter()
            .chain(std::env::home_dir().map(|it| it.join(usual)));
        let base = bases.find(|it| it.is_absolute());
        let own = base.and_then(|it| Directory::within(&it.join("hidx")).ok());
        // An executor in a container often has no home to write to.
        own.map_or_else(|| Directory::within(&std::env::temp_dir()), Ok)
    }
}

/// The user's own directory, held open so that no path is trusted twice.
struct Directory {
    file: File,
    path: PathBuf,
}

impl Directory {
    /// Opens or makes it in `parent`, which others may be sharing.
    fn within(parent: &Path) -> Result<Self> {
        let path = parent.join(format!("hidx-{}", user()));
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let open = || rustix::fs::open(&path, flags, Mode::empty()).map(File::from);
        let mut opened = open().map_err(io::Error::from);
        // It may be deleted again between two steps of making it.
        for _ in 0..3 {
            if (opened.as_ref()).is_err_and(|it| it.kind() == ErrorKind::NotFound) {
                let made = fs::DirBuilder::new()
                    .recursive(true)
                    .mode(0o700)
                    .create(&path);
                opened = made.and_then(|()| Ok(open()?));
            }
        }
        let reason = "the cache must be a directory of this user's alone; \
                      remove it or set HIDX_CACHE";
        let refusal = || Error::io(&path, io::Error::new(ErrorKind::PermissionDenied, reason));
        match opened {
            Ok(file) if make_private(&file) => Ok(Self { file, path }),
            Err(error) if path.symlink_metadata().is_err() => Err(Error::io(&path, error)),
            _ => Err(refusal()),
        }
    }

    fn free(&self) -> Option<u64> {
        let disk = rustix::fs::fstatvfs(&self.file).ok()?;
        Some(disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    fn explain<R>(&self, outcome: Result<R, impl Into<io::Error>>) -> Result<R> {
        outcome.map_err(|error| Error::io(&self.path, error.into()))
    }

    fn open(&self, name: &str, flags: OFlags) -> rustix::io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK;
        rustix::fs::openat(&self.file, name, flags, Mode::RUSR | Mode::WUSR).map(File::from)
    }

    /// What another user put here while the directory was open to them is removed.
    fn open_copy(&self, name: &str) -> Result<Option<File>> {
        match self.open(name, OFlags::RDONLY) {
            Ok(copy) if make_private(&copy) => {
                touch(&copy);
                Ok(Some(copy))
            }
            Err(Errno::NOENT) => Ok(None),
            Ok(_) | Err(Errno::ACCESS | Errno::LOOP) => {
                match rustix::fs::unlinkat(&self.file, name, AtFlags::empty()) {
                    Ok(()) | Err(Errno::NOENT) => Ok(None),
                    Err(error) => self.explain(Err(error)),
                }
            }
            Err(error) => self.explain(Err(error)),
        }
    }

    fn status(&self, name: &str) -> Option<Stat> {
        rustix::fs::statat(&self.file, name, AtFlags::SYMLINK_NOFOLLOW).ok()
    }

    fn names(&self, name: &str, file: &File) -> bool {
        let both = self.status(name).zip(rustix::fs::fstat(file).ok());
        both.is_some_and(|(a, b)| (a.st_dev, a.st_ino) == (b.st_dev, b.st_ino))
    }

    fn discard(&self, name: &str, file: &File) {
        if self.names(name, file) {
            let _ = rustix::fs::unlinkat(&self.file, name, AtFlags::empty());
        }
    }

    /// The names of copies and downloads.
    fn list(&self) -> Vec<String> {
        let entries = rustix::fs::Dir::read_from(&self.file).into_iter().flatten();
        let names = entries.filter_map(|it| Some(it.ok()?.file_name().to_str().ok()?.to_owned()));
        let is_ours = |name: &String| {
            let stem = name.strip_suffix(PART).unwrap_or(name);
            stem.len() == NAME_LEN && stem.bytes().all(|it| it.is_ascii_hexdigit())
        };
        names.filter(is_ours).collect()
    }

    /// Removes `part` if a killed download left it.
    fn sweep(&self, part: &str) -> bool {
        let Some(_claim) = Claim::take(self, part) else {
            return false;
        };
        let file = self.open(part, OFlags::RDWR).ok();
        let left = file.filter(|file| try_lock(file) == Ok(true));
        left.map(|file| self.discard(part, &file)).is_some()
    }
}

/// The locks do not keep a process's own threads apart, so those take turns by this.
struct Claim(String);

static CLAIMS: PerProcess<HashSet<String>> = PerProcess::new();

impl Claim {
    fn take(directory: &Directory, name: &str) -> Option<Self> {
        // By its number, as several paths may lead to one directory.
        let name = format!(
            "{}/{name}",
            directory.file.metadata().map_or(0, |it| it.ino())
        );
        (CLAIMS.with(|names| names.insert(name.clone()))).then(|| Self(name))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        CLAIMS.with(|names| names.remove(&self.0));
    }
}

fn try_lock(file: &File) -> rustix::io::Result<bool> {
    match rustix::fs::fcntl_lock(file, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::AGAIN | Errno::ACCESS) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

fn user() -> u32 {
    rustix::process::geteuid().as_raw()
}

/// Whether `file` is this user's alone. Kubernetes opens a whole volume to a group whenever it
/// mounts it, which this takes back.
fn make_private(file: &File) -> bool {
    let own = file.metadata().ok().filter(|it| it.uid() == user());
    own.is_some_and(|it| {
        it.mode() & 0o077 == 0
            || (file.set_permissions(Permissions::from_mode(it.mode() & 0o700))).is_ok()
    })
}

/// The kernel's own stamps are too coarse to order two uses.
fn touch(file: &File) {
    let _ = file.set_modified(SystemTime::now());
}

fn parse_size(text: &str) -> Option<u64> {
    let text = text.to_ascii_uppercase();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
    let unit = unit
        .trim_start()
        .trim_end_matches('B')
        .trim_end_matches('I');
    let power = ["", "K", "M", "G", "T"].iter().position(|it| *it == unit)?;
    Some((number.parse::<f64>().ok()? * 1024f64.powi(power as i32)) as u64)
}
