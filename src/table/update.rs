//! Changing some rows of a table.

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;

use super::blank::Census;
use super::evolve::{Fitter, Sink};
use crate::jobs::update::Recode;
use crate::{Error, Locate, Result, UpdateReport, Updater};

/// Upserts and deletes rows of a table, all or nothing, as an [`Updater`] does for bytes.
///
/// ```
/// use hidx::table::arrow_array::record_batch;
/// use hidx::table::{TableBuilder, TableUpdater, arrow_schema};
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("users");
/// # let users = record_batch!(("id", Int64, [1, 2]), ("name", Utf8, ["Ada", "Bob"]))?;
/// # let options = TableBuilder::options().shards(4);
/// # let mut builder = TableBuilder::create(&path, users.schema(), &["id"], &options)?;
/// # builder.insert(&users)?;
/// # builder.finish()?;
///
/// let mut updater = TableUpdater::open(&path)?;
/// updater.upsert(&record_batch!(("id", Int64, [2, 3]), ("name", Utf8, ["Bo", "Cy"]))?)?;
/// updater.delete(&record_batch!(("id", Int64, [1]))?)?;
/// let report = updater.finish()?;
/// assert_eq!((report.added, report.replaced, report.removed), (1, 1, 1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct TableUpdater {
    updater: Updater,
    fitter: Fitter,
    /// Some of a batch's rows may be missing.
    has_failed: bool,
}

impl TableUpdater {
    /// Starts an update with the default [`UpdateOptions`](crate::UpdateOptions).
    ///
    /// # Errors
    /// Those of [`Updater::open`] and [`new`](Self::new).
    pub fn open(path: impl Locate) -> Result<Self> {
        Self::new(Updater::open(path)?)
    }

    /// Goes on with an update that was started with other options.
    ///
    /// # Errors
    /// As for [`Table::new`](super::Table::new).
    pub fn new(mut updater: Updater) -> Result<Self> {
        let mut fitter = Fitter::new(updater.metadata(), updater.path())?;
        fitter.census = Census::new(Some(updater.reader().clone()));
        updater.take_rows(&fitter.key());
        Ok(Self {
            updater,
            fitter,
            has_failed: false,
        })
    }

    /// The table's schema, with what the batches so far have changed in it.
    pub fn schema(&self) -> SchemaRef {
        self.fitter.layout().schema.clone()
    }

    /// The names of the key's columns.
    pub fn key(&self) -> Vec<&str> {
        self.fitter.key()
    }

    /// Adds the rows of a batch, in place of all rows that have their keys.
    ///
    /// Columns are matched by name, and the batch needs all of the table's. Its values are
    /// converted to the table's types where that is exact. An integer or a decimal that is too
    /// large widens its column. A new column that can be null is added, and is null in old rows.
    /// More digits after a decimal's point, or a new field in a struct, have all rows written anew.
    ///
    /// # Errors
    /// [`WrongType`](Error::WrongType) or [`InvalidInput`](Error::InvalidInput), with the column's
    /// name, for any other difference or a null key, and those of [`Updater::insert`]. After any,
    /// the updater is [`Poisoned`](Error::Poisoned).
    pub fn upsert(&mut self, batch: &RecordBatch) -> Result<()> {
        self.attempt(|fitter, updater| fitter.encode_into(batch, updater))
    }

    /// Removes all rows of the keys in a batch, which has the key's columns. Other columns, null
    /// keys and absent keys are passed over.
    ///
    /// # Errors
    /// As for [`upsert`](Self::upsert).
    pub fn delete(&mut self, keys: &RecordBatch) -> Result<()> {
        self.attempt(|fitter, updater| match keys.num_rows() {
            0 => Ok(()),
            _ => (fitter.keys(keys)?.iter().flatten()).try_for_each(|key| updater.remove(key)),
        })
    }

    /// Publishes the changes.
    ///
    /// # Errors
    /// As for [`Updater::finish`].
    pub fn finish(mut self) -> Result<UpdateReport> {
        self.attempt(|fitter, updater| fitter.changes().map(|it| updater.set_metadata(it)))?;
        // A rival may fill a field under its old type.
        if self.fitter.census.has_counted() {
            self.updater.forbid_redo();
        }
        self.updater.finish()
    }

    /// Says whether the next batches were read from text, whose types are only a guess.
    pub fn expect_text(&mut self, is_text: bool) {
        self.fitter.is_text = is_text;
    }

    fn attempt(&mut self, job: impl FnOnce(&mut Fitter, &mut Updater) -> Result<()>) -> Result<()> {
        if std::mem::replace(&mut self.has_failed, true) {
            return Err(Error::Poisoned {
                path: self.updater.path().into(),
            });
        }
        job(&mut self.fitter, &mut self.updater).map(|()| self.has_failed = false)
    }
}

impl Sink for Updater {
    fn row(&mut self, key: &[u8], row: &[u8]) -> Result<()> {
        self.insert(key, row)
    }

    fn recode(&mut self, recode: Recode) -> Result<bool> {
        self.recode_values(recode).map(|()| true)
    }
}
