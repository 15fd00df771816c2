//! Copying an index of any kind into a new live one.

use std::path::Path;

use crate::base::error::{Error, Result};
use crate::base::progress::Phase;
use crate::base::stats::Stats;
use crate::disk;
use crate::frozen::{OnDuplicate, Value};
use crate::handles::options::Options;
use crate::handles::reader::Reader;
use crate::live::NewFile;
use crate::location::local;
use crate::location::target::{Replace, claim};

impl Options {
    /// Copies all that `source` sees into a new live index at `out`, which appears whole and
    /// durable. It takes time linear in the source's size, and at most about 70 MiB of memory.
    /// A live index has neither compression nor metadata.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let (frozen, live) = (dir.path().join("frozen"), dir.path().join("live"));
    /// # hidx::Builder::create(&frozen)?.finish()?;
    /// hidx::Options::new().thaw(&hidx::Reader::open(&frozen)?, &live)?;
    /// hidx::Index::open(&live)?.insert("writable", "again")?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Exists`] unless `out` is missing or empty; [`Error::InvalidInput`] if it would
    /// drop values [untold](Self::thaw_keeps); [`Error::Locked`], [`Error::Io`], and those of
    /// [`Reader::records`].
    pub fn thaw(&self, source: &Reader, out: impl AsRef<Path>) -> Result<()> {
        let Stats { keys, values, .. } = source.stats();
        let keep_first = self.thaw_keeps == OnDuplicate::First;
        if values > keys && !keep_first && self.thaw_keeps != OnDuplicate::Last {
            return Err(Error::invalid(format!(
                "the index has {values} values for its {keys} keys, and a live index holds one \
                 for each; say whether to keep the first or the last"
            )));
        }
        let (mut is_first, watcher) = (true, &self.settings.watcher);
        let kept = (1u64..).zip(source.records()).filter_map(|(n, record)| {
            let Ok((_, value)) = record else {
                return Some(record);
            };
            let was_first = std::mem::replace(&mut is_first, value.is_last());
            match if keep_first { was_first } else { is_first } {
                true => Some(record),
                false if n.is_multiple_of(1024) => watcher.check().err().map(Err),
                false => None,
            }
        });
        self.write_new(local(out.as_ref(), "a live index")?, kept, keys)
    }

    /// Publishes a live file of `pairs`, which are at most `keys` and have no key twice.
    pub(crate) fn write_new<'a>(
        &self,
        out: &Path,
        pairs: impl Iterator<Item = Result<(&'a [u8], Value<'a>)>>,
        keys: u64,
    ) -> Result<()> {
        let (out, settings) = (disk::resolve(out)?, &self.settings);
        let temp = self.waiting(|wait| self.start_file(&out, wait))?;
        let claim = claim(&out, Replace::Nothing, &settings.watcher)?;
        let mut new = NewFile::new(temp.file(), settings.first_shape(keys), usize::MAX)?;
        let mut buffer = Vec::new();
        for (done, pair) in (1..).zip(pairs) {
            let (key, value) = pair?;
            // A forged header could promise fewer, and the table would then have no room.
            if done > keys {
                return Err(Error::invalid("the index has more keys than it says"));
            }
            new.push(key, value.read(&mut buffer)?)?;
            settings.watcher.count(Phase::Copy, done, keys)?;
        }
        new.finish(&settings.watcher)?;
        temp.publish(&settings.watcher, || claim.check())
    }
}
