//! The read-write handle.

use std::path::Path;

use crate::base::error::{Error, Result};
use crate::base::maps::UNNAMED;
use crate::disk::clock::NEVER;
use crate::handles::calls::{Edit, Lend, reads, writes};
use crate::handles::options::Options;
use crate::handles::reader::Reader;
use crate::live::dropped::DroppedCommit;
use crate::live::{Snapshot, Writer};
use crate::lookup::iter::Iter;
use crate::lookup::source::Source;

/// A live index, open for reading and writing. It has the file to itself: all other writers, in
/// any process, wait or fail until it is closed.
///
/// Changes are *pending* until [`commit`](Self::commit): this handle sees them at once, and
/// nobody else does. Closing or dropping the handle commits them too, unless the thread is
/// panicking. So a `?` between two changes commits the first alone: group changes with
/// [`transaction`](Self::transaction), or choose [`Options::rollback_on_drop`]. Each pending key
/// takes up to 35 bytes of memory; values go to the file.
///
/// A process may fork between any two calls. The child reads what the handle held then, but gets
/// an error for pending changes that had outgrown the buffer, as the parent may cut those off. Its
/// writes fail, and dropping the handle there leaves the parent's lock and files alone.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("years.hidx");
/// let mut index = hidx::Index::open(&path)?;
/// index.insert("ada", "1815")?;
/// index.extend([("alan", "1912"), ("grace", "1906")])?;
/// index.commit()?;
///
/// assert!(index.remove("ada")?);
/// assert_eq!(index.get("ada")?, None);
/// index.rollback()?;
/// assert_eq!(index.get("ada")?, Some(&b"1815"[..]));
/// assert_eq!(index.len(), 3);
/// index.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Index {
    pub(crate) writer: Box<Writer>,
    closed: bool,
    rollback_on_drop: bool,
}

impl Options {
    /// Opens or creates a live index and takes its lock. It reads the header and the tail.
    ///
    /// # Errors
    /// [`Error::Locked`], [`Error::Timeout`], [`Error::Frozen`], [`Error::TooLarge`] for the capacity, and those of
    /// [`ReadOptions::open`](crate::ReadOptions::open). A missing file that may not be created
    /// is an [`Error::Io`] of kind `NotFound`.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Index> {
        let mut index = Index::of(self.waiting(|wait| self.open_writer(path.as_ref(), wait))?);
        index.rollback_on_drop = self.rollback_on_drop;
        Ok(index)
    }
}

impl Index {
    pub(crate) fn of(writer: Writer) -> Self {
        Self {
            writer: writer.into(),
            closed: false,
            rollback_on_drop: false,
        }
    }

    /// Opens the index at `path`, creating it if it is missing, with the default [`Options`].
    ///
    /// # Errors
    /// As for [`Options::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path)
    }

    reads!();
    writes!(mut);

    #[inline(always)]
    fn edit<T>(&mut self, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        change(self)
    }

    /// Makes the pending changes durable and visible to readers, all or none of them.
    ///
    /// It costs one sync. While a checkpoint is rewriting the table, or a rebuild the file, it
    /// also does a share of that in proportion to its own size. If only that fails, the commit
    /// stands; see [`maintenance_error`](Self::maintenance_error).
    ///
    /// # Errors
    /// [`Error::Io`]. If the records could not be written, as on a full disk, they stay pending,
    /// to be committed later or rolled back. If the header or a sync failed, further writes give
    /// [`Error::Poisoned`], and opening the index again shows whether the commit took place.
    /// [`Error::Replaced`] if the path has come to name another file, and [`Error::Removed`] if the
    /// file has no name left; the changes stay pending then too.
    pub fn commit(&mut self) -> Result<()> {
        self.writer.commit()
    }

    /// Commits, and makes all commits durable. That adds something only under
    /// [`Options::sync(false)`](Options::sync).
    ///
    /// # Errors
    /// As for [`commit`](Self::commit).
    pub fn sync(&mut self) -> Result<()> {
        self.writer.sync()
    }

    /// Drops the pending changes. It needs no sync.
    ///
    /// # Errors
    /// [`Error::Poisoned`].
    pub fn rollback(&mut self) -> Result<()> {
        self.writer.rollback()
    }

    /// Makes room for `additional` more keys, so that adding them causes no rebuild. If that
    /// takes a rebuild, it happens now or, while changes are pending, when they are committed.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// index.reserve(50_000)?;
    /// assert!(index.stats().slots > 50_000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::TooLarge`], and those of [`compact`](Self::compact).
    pub fn reserve(&mut self, additional: u64) -> Result<()> {
        self.writer.reserve(additional)
    }

    /// Commits, and rebuilds the file without its garbage or expired keys, and with a table that fits its keys
    /// and any reserved room. It needs disk space for the new file beside the old.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// index.extend([("apples", "12"), ("apples", "11")])?;
    /// assert!(index.stats().garbage_bytes > 0);
    /// index.compact()?;
    /// assert_eq!(index.stats().garbage_bytes, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Io`], [`Error::Corrupt`] or [`Error::Poisoned`]. The old file then stays in use,
    /// and the changes pending.
    pub fn compact(&mut self) -> Result<()> {
        self.remove_expired()?;
        self.writer.rebuild()
    }

    /// Whether a rebuild or a checkpoint is under way, or a rebuild due. Commits get it done by
    /// themselves; see [`maintain`](Self::maintain).
    pub fn needs_maintenance(&self) -> bool {
        self.writer.needs_maintenance()
    }

    /// Commits, and finishes the maintenance that is outstanding, also a rebuild that had failed.
    /// It removes expired keys first.
    ///
    /// Maintenance advances only with commits. A writer that falls idle in a rebuild can call
    /// this to get back the second file's disk space, and to spare later commits and
    /// [`close`](Self::close) the work. It may take as long as [`compact`](Self::compact), but
    /// [`Options::cancel_if`] can stop it within milliseconds, and the work done so far is kept.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// index.maintain()?;
    /// assert!(!index.needs_maintenance());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`commit`](Self::commit) and of [`compact`](Self::compact).
    pub fn maintain(&mut self) -> Result<()> {
        self.remove_expired()?;
        self.writer.maintain(|_| false)
    }

    /// Commits, finishes a rebuild that is under way, checkpoints unless the tail is short, and
    /// releases the lock. Dropping does the same, but cannot report an error.
    ///
    /// # Errors
    /// As for [`commit`](Self::commit). Earlier commits are safe whatever happens here.
    /// [`Error::Maintenance`] if all went well but for a failure that
    /// [`maintenance_error`](Self::maintenance_error) has not been asked for.
    pub fn close(mut self) -> Result<()> {
        self.shut()
    }

    pub(crate) fn shut(&mut self) -> Result<()> {
        self.release(true)?;
        match self.writer.take_unseen_failure() {
            None => Ok(()),
            Some(cause) => Err(Error::Maintenance {
                path: self.path().into(),
                cause: cause.into(),
            }),
        }
    }

    fn release(&mut self, commit: bool) -> Result<()> {
        /// Also if a callback panics.
        struct Releasing<'a>(&'a mut Writer);
        impl Drop for Releasing<'_> {
            fn drop(&mut self) {
                self.0.release();
            }
        }
        if std::mem::replace(&mut self.closed, true) {
            return Ok(());
        }
        let writer = Releasing(&mut self.writer);
        if commit { writer.0.close() } else { Ok(()) }
    }

    /// Why the last automatic rebuild or checkpoint failed, if it did.
    ///
    /// After a failed checkpoint, the handle is [poisoned](Error::Poisoned).
    ///
    /// Commits go on without a rebuild. If the table then fills, new keys stay in the tail,
    /// which costs every handle memory and time to open. The rebuild is tried again whenever
    /// the file has grown by an eighth, by [`maintain`](Self::maintain), and by each new handle;
    /// its success clears this.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("stock.hidx"))?;
    /// index.commit()?;
    /// if let Some(error) = index.maintenance_error() {
    ///     eprintln!("the commit is safe, but: {error}");
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn maintenance_error(&self) -> Option<&Error> {
        self.writer.failure()
    }

    /// The commit that opening found incomplete and dropped, if there was one. A service should
    /// log it.
    pub fn dropped_commit(&self) -> Option<&DroppedCommit> {
        self.writer.dropped.as_ref()
    }

    /// The last committed state, without what is pending. It copies no data.
    pub fn snapshot(&self) -> Reader {
        Reader::of_snapshot(self.view().committed().into())
    }
}

impl Lend for Index {
    #[inline(always)]
    fn source(&self) -> Source<'_> {
        Source::Live(self.writer.view())
    }

    fn location(&self) -> &Path {
        self.writer.path()
    }
}

impl Edit for Index {
    #[inline(always)]
    fn view(&self) -> &Snapshot {
        self.writer.view()
    }

    #[inline(always)]
    fn change<T>(&mut self, change: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        change(&mut self.writer)
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        if self.rollback_on_drop && !self.closed {
            // After a failure here the handle is poisoned, and commits nothing.
            let _ = self.rollback();
        }
        let _ = self.release(!std::thread::panicking());
    }
}

impl<'a> IntoIterator for &'a Index {
    type Item = Result<(&'a [u8], &'a [u8])>;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

debug!(Index, |it| path: it.path(), len: it.len());
