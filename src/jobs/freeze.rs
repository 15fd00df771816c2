//! Copying an index of any kind into a frozen one.

use crate::base::error::Result;
use crate::base::maps::{Label, Selector, Spec, Specs, UNNAMED};
use crate::base::metadata::is_about_the_file;
use crate::base::progress::{Phase, Watcher};
use crate::disk;
use crate::disk::clock;
use crate::frozen::maps::{Maps, Part, Tag};
use crate::frozen::{OnDuplicate, Value};
use crate::handles::index::Index;
use crate::handles::pinned::Pinned;
use crate::handles::reader::Reader;
use crate::handles::transaction::Transaction;
use crate::jobs::builder::{BuildOptions, BuildReport, Builder};
use crate::location::Locate;
use crate::location::version::last_change;
use crate::lookup::iter::Records;
use crate::lookup::source::Source;

impl BuildOptions {
    /// Writes all that `source` sees to `out`, in time linear in its size.
    ///
    /// It carries over all maps with their types, bounds and deadlines; the metadata, apart from
    /// names that are given here; and all values of each
    /// key, unless [`on_duplicate`](Self::on_duplicate) was called. It compresses only if asked.
    /// From a sharded source to a sharded output, the routing seed is kept, so that few keys
    /// change their shard. `out` may be the path of a frozen or sharded source, unless an update
    /// has come that `source` does not see.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let (live, out) = (dir.path().join("live"), dir.path().join("out"));
    /// # hidx::Index::open(&live)?.insert("a", "1")?;
    /// let source = hidx::Reader::open(&live)?;
    /// assert_eq!(hidx::BuildOptions::new().shards(8).freeze(&source, &out)?.keys, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`create`](Self::create), [`Builder::finish`] and [`Reader::records`].
    pub fn freeze(&self, source: &Reader, out: impl Locate) -> Result<BuildReport> {
        let mut options = self.clone();
        options.settings.on_duplicate = OnDuplicate::All;
        options.metadata = source.source().metadata()?;
        options.metadata.retain(|name, _| !is_about_the_file(name));
        options.metadata.extend(self.metadata.clone());
        options.terms.mode = source.source().mode();
        let out = out.locate()?;
        let (head, path) = match source.source() {
            Source::Sharded(shards) => (shards.manifest.encode(), shards.dir()),
            Source::Frozen(file) => (file.header.encode().into(), file.path()),
            Source::Live(_) => (Vec::new(), source.path()),
        };
        let target = out.0.resolve()?.label();
        if target == path || disk::resolve(path).is_ok_and(|it| it == target) {
            options.terms.since.get_or_insert(last_change(&head));
        }
        let builder = options.start(&out, source.routing_seed())?;
        builder
            .filled_from(source.source(), &self.settings.watcher)?
            .finish()
    }
}

/// Freezes the newest state of `source`. That may be `out` under another name, so the updates at
/// `out` are noted before it is read.
pub fn freeze_newest(
    options: &BuildOptions,
    mut source: Pinned,
    out: impl Locate,
) -> Result<BuildReport> {
    let (mut options, out) = (options.clone(), out.locate()?);
    options.terms = options.publisher(&out, options.shards.is_none())?.terms;
    source.refresh()?;
    options.freeze(&source.download()?, &out)
}

/// The first of the two steps of [`Index::freeze_with`] that need the index: its seed and its mode.
pub fn seeded_like(index: &Index, options: &BuildOptions) -> BuildOptions {
    let mut options = options.clone();
    options.seed = options.seed.or(index.writer.settings().seed);
    options.terms.mode = Source::Live(index.writer.view()).mode();
    options
}

/// The second: its records.
pub fn filled_from(index: &Index, options: &BuildOptions, builder: Builder) -> Result<Builder> {
    builder.filled_from(Source::Live(index.writer.view()), &options.settings.watcher)
}

impl Index {
    /// Writes all that this handle sees, pending changes too, to a frozen index at `out`.
    /// It takes time linear in the file's size. [`freeze_with`](Self::freeze_with) offers more choices.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let mut index = hidx::Index::open(dir.path().join("live.hidx"))?;
    /// # let out = dir.path().join("frozen.hidx");
    /// index.insert("ada", "1815")?;
    /// index.freeze(&out)?;
    /// assert!(hidx::Reader::open(&out)?.contains_key("ada")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [`BuildOptions::freeze`].
    pub fn freeze(&self, out: impl Locate) -> Result<BuildReport> {
        let mut options = BuildOptions::new();
        options.settings.watcher = self.writer.settings().watcher.clone();
        self.freeze_with(&options, out)
    }

    /// [`freeze`](Self::freeze) with other options, such as compression, metadata or shards.
    /// If they fix no seed, this handle's counts.
    ///
    /// # Errors
    /// As for [`BuildOptions::freeze`].
    pub fn freeze_with(&self, options: &BuildOptions, out: impl Locate) -> Result<BuildReport> {
        filled_from(self, options, seeded_like(self, options).create(out)?)?.finish()
    }
}

impl Builder {
    /// With all maps of `source`.
    fn filled_from(mut self, source: Source<'_>, watcher: &Watcher) -> Result<Self> {
        if let Source::Live(snapshot) = source {
            snapshot.check_table(watcher)?;
        }
        let (mut maps, total) = (source.maps()?, source.stats().values);
        maps.sort_by_key(|it| it.keys);
        let specs = Vec::from_iter(maps.iter().map(Spec::of));
        let select = |spec: &Spec| Selector::new(spec.name.text(), [""; 2]);
        if specs.len() == 1
            && specs[0].max_bytes.is_none()
            && !source.may_have_deadlines(&UNNAMED)?
        {
            self.record_types(&Selector::new(
                "",
                specs[0].types.each_ref().map(Label::text),
            ));
            return self.filled(Records::new(source.scope(&UNNAMED)), total, watcher);
        }
        self.expect_tags();
        let (mut parts, mut done, mut stored, mut tagged) = (Vec::new(), 0, Vec::new(), Vec::new());
        for (place, spec) in specs.iter().enumerate() {
            let tag = Tag::new(place, spec, source.may_have_deadlines(&select(spec))?);
            let (mut keys, mut data_bytes) = (0, 0);
            for entry in Records::new(source.scope(&select(spec))).entries() {
                let ((key, value, deadline), start) =
                    (entry?, clock::LEN * usize::from(tag.is_timed()));
                deadline.to_le_bytes()[..start].clone_into(&mut stored);
                value.append_to(&mut stored)?;
                tag.0.to_le_bytes()[..].clone_into(&mut tagged);
                tagged.extend_from_slice(key);
                self.insert(&tagged, &stored)?;
                (keys, data_bytes) = (
                    keys + 1,
                    data_bytes + (key.len() + stored.len() - start) as u64,
                );
                done += 1;
                watcher.count(Phase::Copy, done, total)?;
            }
            parts.push(Part {
                tag,
                keys,
                data_bytes,
            });
        }
        let specs = Specs::new(specs).unwrap_or_default();
        self.record_maps(Maps { specs, parts });
        Ok(self)
    }

    pub(crate) fn filled<'a>(
        mut self,
        pairs: impl Iterator<Item = Result<(&'a [u8], Value<'a>)>>,
        total: u64,
        watcher: &Watcher,
    ) -> Result<Self> {
        let mut buffer = Vec::new();
        for (done, pair) in (1..).zip(pairs) {
            let (key, value) = pair?;
            self.insert(key, value.read(&mut buffer)?)?;
            watcher.count(Phase::Copy, done, total)?;
        }
        Ok(self)
    }
}

impl Transaction<'_> {
    /// As [`Index::freeze`], with changes that are not yet committed.
    ///
    /// # Errors
    /// As for that.
    pub fn freeze(&self, out: impl Locate) -> Result<BuildReport> {
        self.index().freeze(out)
    }

    /// As [`Index::freeze_with`].
    ///
    /// # Errors
    /// As for that.
    pub fn freeze_with(&self, options: &BuildOptions, out: impl Locate) -> Result<BuildReport> {
        self.index().freeze_with(options, out)
    }
}
