//! Staging records with their values coded, on all cores.

use super::coder::Coder;
use super::stage::Stage;
use crate::base::error::Result;
use crate::base::pair::{CODED, Record};
use crate::base::pool::in_order;
use crate::disk::Spool;

/// The bytes of values that are worth handing to a worker.
pub const BATCH: usize = 256 << 10;

/// Some records that a worker can take along.
pub trait Batch: Send {
    fn records(&self) -> impl Iterator<Item = Record<'_>> + Clone;
}

impl Batch for Vec<Record<'_>> {
    fn records(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        self.iter().copied()
    }
}

/// Records as they stand in a file.
impl Batch for Vec<u8> {
    fn records(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        Record::each(self)
    }
}

impl Stage {
    /// Adds the records in one bin of a spool, as [`add_coded`](Self::add_coded) does.
    pub fn add_bin(&mut self, coder: Option<&Coder>, spool: &Spool, bin: usize) -> Result<()> {
        if let Some(coder) = coder {
            return self.add_coded(coder, spool.stretches(bin), spool.longest(bin), |_| Ok(()));
        }
        spool.read(bin, |records| {
            Record::each(records).try_for_each(|record| self.add(record))?;
            self.watcher().check()
        })
    }

    /// Adds the records of `batches`, of at most `largest` bytes each, and shows each to `added`
    /// as it is stored. `coder` is that of the stage's dictionary.
    pub(super) fn add_coded<B: Batch>(
        &mut self,
        coder: &Coder,
        batches: impl Iterator<Item = Result<B>> + Send,
        largest: usize,
        mut added: impl FnMut(Record<'_>) -> Result<()>,
    ) -> Result<()> {
        let code = |batch: Result<B>| {
            let batch = batch?;
            let coded = coder.code(batch.records().map(|it| it.value));
            Ok::<_, crate::Error>((batch, coded))
        };
        let workers = self.settings.workers(4 * largest + 16 * BATCH);
        let taken = in_order(workers, batches, code, |outcome| {
            let (batch, coded) = outcome?;
            let (mut codes, mut lengths) = (&coded.codes[..], coded.lengths.iter());
            for mut record in batch.records() {
                if let Some(&len @ 1..) = lengths.next() {
                    (record.value, codes) = codes.split_at(len);
                    record.flags |= CODED;
                }
                self.add(record)?;
                added(record)?;
            }
            self.watcher().check().map(|()| true)
        });
        taken.map(drop)
    }
}
