//! An update whose shards are written by other processes, as Spark's tasks do.
//!
//! ```text
//! a share's receipt: | shard | added | replaced | removed | its base's header | its deltas' entries |
//! ```
//!
//! That of a shard which a snapshot leaves as it is has only the first word.

use std::collections::BTreeSet;
use std::path::Path;

use super::apply::{Outcome, apply};
use super::merge::Counts;
use super::site::Site;
use super::{Records, UpdateOptions, UpdateReport, Updater};
use crate::base::bytes::u64_at;
use crate::base::error::{Error, Result};
use crate::base::header::LEN;
use crate::frozen::header::Header;
use crate::handles::read_options::ReadOptions;
use crate::location::Location;
use crate::shards::ShardPlan;
use crate::shards::delta::Delta;
use crate::shards::files::Extent;

impl Outcome {
    fn encode(&self) -> Vec<u8> {
        let Counts {
            added,
            replaced,
            removed,
        } = self.counts;
        let words = [self.shard as u64, added, replaced, removed].map(u64::to_le_bytes);
        let deltas = Vec::from_iter(self.deltas.iter().flat_map(|it| it.encode(self.shard)));
        [words.as_flattened(), &self.base.encode(), &deltas].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (front, rest) = bytes.split_at_checked(32 + LEN)?;
        let [shard, added, replaced, removed] = std::array::from_fn(|n| u64_at(front, 8 * n));
        let delta = |entry| Some(Delta::decode(entry, Path::new(""), 0).ok()?.1);
        Some(Self {
            shard: shard as usize,
            base: Header::decode(&front[32..], Path::new(""), 0).ok()?,
            deltas: rest.chunks(Delta::LEN).map(delta).collect::<Option<_>>()?,
            counts: Counts {
                added,
                replaced,
                removed,
            },
            differs: true,
        })
    }
}

/// What the shares of this update start from, and how keys go to them. A single file has no shares.
pub fn pin(updater: &Updater) -> Option<(Vec<u8>, ShardPlan)> {
    let site = Some(&updater.job.site).filter(|it| !it.is_file)?;
    Some((site.reader.pin()?, site.manifest.plan.clone()))
}

/// Starts a share of the update that gave this [`pin`]. That of a snapshot has whole shards.
pub fn share(location: &Location, pin: &[u8], options: &UpdateOptions) -> Result<Updater> {
    let location = location.0.watched(&options.settings.watcher);
    let reader = ReadOptions::new().open_pinned(location, pin)?;
    Updater::new(Site::of(reader, options)?, options)
}

impl Updater {
    /// A snapshot covers these `shards`.
    fn write_share(&mut self, shards: &[usize]) -> Result<Vec<Outcome>> {
        self.records
            .with_changes(&mut self.job, Some(shards), |job, changes| {
                let goal = job.goal()?;
                Ok(apply(&mut job.site, changes, &goal)?.0)
            })
    }
}

/// Writes the files of a share, and gives a receipt for each shard that it has dealt with.
pub fn finish_share(mut updater: Updater) -> Result<Vec<Vec<u8>>> {
    let mut covered = match &updater.records {
        Records::Snapshot(snapshot) => snapshot.shards(),
        _ => Vec::new(),
    };
    let outcomes = updater.write_share(&covered)?;
    updater.job.site.publisher.hand_over()?;
    covered.retain(|&n| outcomes.iter().all(|it| it.shard != n));
    let unchanged = covered.iter().map(|&n| (n as u64).to_le_bytes().into());
    Ok(outcomes
        .iter()
        .map(Outcome::encode)
        .chain(unchanged)
        .collect())
}

/// Publishes the shares.
pub fn finish_shares(mut updater: Updater, receipts: &[Vec<u8>]) -> Result<UpdateReport> {
    let damaged = || Error::invalid("a share's receipt is damaged");
    let mut left = BTreeSet::from_iter(0..updater.job.site.manifest.count());
    let mut outcomes = Vec::new();
    for receipt in receipts {
        let shard = u64::from_le_bytes(*receipt.first_chunk().ok_or_else(damaged)?);
        if !usize::try_from(shard).is_ok_and(|it| left.remove(&it)) {
            return Err(Error::invalid("two shares have changed one shard"));
        } else if receipt.len() > 8 {
            outcomes.push(Outcome::decode(receipt).ok_or_else(damaged)?);
        }
    }
    let newest = |it: &Outcome| match it.deltas.last() {
        Some(delta) => Extent::of(it.shard, delta).name.text(),
        None => Extent::alone(it.shard, &it.base).name.text(),
    };
    (updater.job.site.publisher.sent).extend(BTreeSet::from_iter(outcomes.iter().map(newest)));
    if matches!(updater.records, Records::Snapshot(_)) {
        if receipts.is_empty() {
            return Err(updater.job.empty_snapshot());
        }
        // No task has had a record for these.
        outcomes.extend(updater.write_share(&Vec::from_iter(left))?);
    }
    let job = &mut updater.job;
    job.conclude(
        (&outcomes, job.site.manifest.dictionary),
        &job.goal()?,
        false,
    )?;
    Ok(job.report(&outcomes, Default::default()))
}
