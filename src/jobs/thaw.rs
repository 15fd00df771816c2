//! Copying an index of any kind into a new live one.

use std::path::Path;

use crate::base::error::{Error, Result};
use crate::base::maps::{Selector, Spec};
use crate::base::progress::Phase;
use crate::base::stats::Stats;
use crate::disk;
use crate::frozen::OnDuplicate;
use crate::handles::options::Options;
use crate::handles::reader::Reader;
use crate::live::NewFile;
use crate::live::catalog::Catalog;
use crate::location::local;
use crate::location::target::{Replace, claim};
use crate::lookup::iter::{Entry, Records};
use crate::lookup::source::Source;

impl Options {
    /// Copies all that `source` sees into a new live index at `out`, which appears whole and
    /// durable. It takes time linear in the source's size, and at most about 70 MiB of memory.
    /// It has all maps with their types, bounds and deadlines, but neither compression nor metadata.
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
        let (mut is_first, watcher, maps) = (true, &self.settings.watcher, source.maps()?);
        if let Source::Live(snapshot) = source.source() {
            snapshot.check_table(watcher)?;
        }
        let entries = (0..).zip(&maps).flat_map(|(id, map)| {
            let scope = source.source().scope(&Selector::new(&map.name, [""; 2]));
            Records::new(scope)
                .entries()
                .map(move |entry| entry.map(|it| (id, it)))
        });
        let kept = (1u64..).zip(entries).filter_map(|(n, entry)| {
            let Ok((_, (_, value, _))) = entry else {
                return Some(entry);
            };
            let was_first = std::mem::replace(&mut is_first, value.is_last());
            match if keep_first { was_first } else { is_first } {
                true => Some(entry),
                false if n.is_multiple_of(1024) => watcher.check().err().map(Err),
                false => None,
            }
        });
        let catalog = Catalog::of((0..).zip(maps.iter().map(Spec::of))).unwrap_or_default();
        let options = self.clone().mode(self.mode & source.source().mode());
        options.write_new(local(out.as_ref(), "a live index")?, &catalog, kept, keys)
    }

    /// Publishes a live file of `entries`, which are at most `keys` and have no key twice. Each
    /// comes with the number of its map in `catalog`.
    pub(crate) fn write_new<'a>(
        &self,
        out: &Path,
        catalog: &Catalog,
        entries: impl Iterator<Item = Result<(u32, Entry<'a>)>>,
        keys: u64,
    ) -> Result<()> {
        let (out, settings) = (disk::resolve(out)?, &self.settings);
        let temp = self.waiting(|wait| self.start_file(&out, wait))?;
        let claim = claim(&out, Replace::Nothing, &settings.watcher)?;
        let mut new = NewFile::new(temp.file(), settings.first_shape(keys), usize::MAX)?;
        let mut buffer = Vec::new();
        new.imitate(catalog)?;
        for (done, entry) in (1..).zip(entries) {
            let (map, (key, value, deadline)) = entry?;
            // A forged header could promise fewer, and the table would then have no room.
            if done > keys {
                return Err(Error::invalid("the index has more keys than it says"));
            }
            new.push(map, key, value.read(&mut buffer)?, deadline)?;
            settings.watcher.count(Phase::Copy, done, keys)?;
        }
        new.finish(&settings.watcher)?;
        temp.publish(&settings.watcher, || claim.check())
    }
}
