//! An update whose shards are written by other processes, as Spark's tasks do.
//!
//! ```text
//! a share's receipt: | shard | added | replaced | removed | its base's header | its delta's entry |
//! ```

use std::path::Path;

use super::apply::{Counts, Outcome, apply};
use super::local::Local;
use super::{UpdateOptions, UpdateReport, Updater};
use crate::base::bytes::u64_at;
use crate::base::error::{Error, Result};
use crate::base::header::LEN;
use crate::base::metadata::Metadata;
use crate::frozen::header::Header;
use crate::shards::manifest::{Delta, Manifest};

impl Outcome {
    fn encode(&self) -> Vec<u8> {
        let Counts {
            added,
            replaced,
            removed,
        } = self.counts;
        let words = [self.shard as u64, added, replaced, removed].map(u64::to_le_bytes);
        let delta = self
            .delta
            .map(|it| it.encode(self.shard))
            .unwrap_or_default();
        [words.as_flattened(), &self.base.encode(), &delta].concat()
    }

    fn decode(bytes: &[u8], shards: usize) -> Option<Self> {
        let (front, rest) = bytes.split_at_checked(32 + LEN)?;
        let [shard, added, replaced, removed] = std::array::from_fn(|n| u64_at(front, 8 * n));
        let delta = match rest {
            [] => None,
            entry => Some(
                Delta::decode(entry.try_into().ok()?, Path::new(""), 0)
                    .ok()?
                    .1,
            ),
        };
        Some(Self {
            shard: usize::try_from(shard).ok().filter(|&it| it < shards)?,
            base: Header::decode(&front[32..], Path::new(""), 0).ok()?,
            delta,
            counts: Counts {
                added,
                replaced,
                removed,
            },
        })
    }
}

/// For the Python package, which is released with this crate. It is outside the API promise.
#[doc(hidden)]
impl UpdateOptions {
    /// Starts a share of the update that gave this [`pin`](Updater::pin).
    pub fn open_share(&self, dir: &Path, pin: &[u8]) -> Result<Updater> {
        Updater::new(
            Box::new(Local::pinned(dir, Manifest::decode(pin, dir)?, self)?),
            self,
        )
    }
}

/// For tables, the tool and the Python package. These are outside the API promise.
#[doc(hidden)]
impl Updater {
    /// For whoever knows how to make the rows of a table, whose key has these `columns`.
    pub fn take_rows(&mut self, columns: &[&str]) {
        self.takes_values = true;
        self.job.key_note = format!(" (of the columns {columns:?})");
    }

    /// The index's, when it was opened.
    pub fn metadata(&self) -> &Metadata {
        &self.job.metadata
    }

    /// Adds to [`UpdateOptions::metadata`].
    pub fn set_metadata(&mut self, entries: Metadata) {
        self.job.options.metadata.extend(entries);
    }

    /// The directory of the files that wait to be uploaded, if any will be.
    pub fn scratch(&self) -> Option<&Path> {
        let present = self.job.site.present();
        let up = if present.is_file { 1 } else { 2 };
        present
            .entry
            .ancestors()
            .nth(up)
            .filter(|_| !present.entry.starts_with(&present.label))
    }

    /// The manifest that the update starts from, with its number. A single file has none.
    pub fn pin(&self) -> Option<Vec<u8>> {
        let present = self.job.site.present();
        let mut manifest = Manifest::clone(&present.manifest);
        manifest.stamp.number = present.number.unwrap_or(0);
        (!present.is_file).then(|| manifest.encode())
    }

    /// Writes the files, and gives a receipt for each shard that has changed.
    pub fn finish_share(self) -> Result<Vec<Vec<u8>>> {
        let Self {
            gatherer, mut job, ..
        } = self;
        let (changes, goal) = (job.settle(gatherer)?, job.goal(false)?);
        let outcomes = apply(&mut *job.site, &changes, &goal);
        let outcomes = outcomes.and_then(|it| job.site.flush().map(|()| it));
        Ok(outcomes
            .inspect_err(|_| job.site.abandon())?
            .iter()
            .map(Outcome::encode)
            .collect())
    }

    /// Publishes the shares.
    pub fn finish_shares(mut self, receipts: &[Vec<u8>]) -> Result<UpdateReport> {
        let (count, job) = (self.job.site.present().manifest.count(), &mut self.job);
        let outcomes = receipts.iter().map(|it| Outcome::decode(it, count));
        let outcomes: Option<Vec<_>> = outcomes.collect();
        let mut outcomes =
            outcomes.ok_or_else(|| Error::invalid("a share's receipt is damaged"))?;
        outcomes.sort_by_key(|it| it.shard);
        if outcomes.windows(2).any(|it| it[0].shard == it[1].shard) {
            return Err(Error::invalid("two shares have changed one shard"));
        }
        job.conclude(&outcomes, &job.goal(false)?)?;
        Ok(job.report(&outcomes, Default::default()))
    }
}
