//! An update whose shards are written by other processes, as Spark's tasks do.
//!
//! ```text
//! a share's receipt: | shard | added | replaced | removed | its base's header | its delta's entry |
//! ```

use std::path::Path;

use super::apply::{Counts, Outcome, apply};
use super::site::Site;
use super::{UpdateOptions, UpdateReport, Updater};
use crate::base::bytes::u64_at;
use crate::base::error::{Error, Result};
use crate::base::header::LEN;
use crate::frozen::header::Header;
use crate::handles::read_options::ReadOptions;
use crate::location::Location;
use crate::shards::ShardPlan;
use crate::shards::manifest::Delta;
use crate::shards::names::Name;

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

/// What the shares of this update start from, and how keys go to them. A single file has no shares.
pub fn pin(updater: &Updater) -> Option<(Vec<u8>, ShardPlan)> {
    let site = Some(&updater.job.site).filter(|it| !it.is_file)?;
    Some((site.reader.pin()?, site.manifest.plan.clone()))
}

/// Starts a share of the update that gave this [`pin`].
pub fn share(location: &Location, pin: &[u8], options: &UpdateOptions) -> Result<Updater> {
    let location = location.0.watched(&options.settings.watcher);
    let reader = ReadOptions::new().open_pinned(location, pin)?;
    Updater::new(Site::of(reader, options)?, options)
}

/// Writes the files of a share, and gives a receipt for each shard that has changed.
pub fn finish_share(
    Updater {
        gatherer, mut job, ..
    }: Updater,
) -> Result<Vec<Vec<u8>>> {
    let (changes, goal) = (job.settle(gatherer)?, job.goal(false)?);
    let outcomes = apply(&mut job.site, &changes, &goal)?;
    job.site.publisher.hand_over()?;
    Ok(outcomes.iter().map(Outcome::encode).collect())
}

/// Publishes the shares.
pub fn finish_shares(
    Updater { mut job, .. }: Updater,
    receipts: &[Vec<u8>],
) -> Result<UpdateReport> {
    let count = job.site.manifest.count();
    let outcomes =
        Option::<Vec<_>>::from_iter(receipts.iter().map(|it| Outcome::decode(it, count)));
    let mut outcomes = outcomes.ok_or_else(|| Error::invalid("a share's receipt is damaged"))?;
    outcomes.sort_by_key(|it| it.shard);
    if outcomes.windows(2).any(|it| it[0].shard == it[1].shard) {
        return Err(Error::invalid("two shares have changed one shard"));
    }
    let name = |it: &Outcome| Name::of(it.shard as u32, &it.delta.map_or(it.base, |it| it.header));
    (job.site.publisher.sent).extend(outcomes.iter().map(|it| name(it).text()));
    job.conclude(&outcomes, &job.goal(false)?)?;
    Ok(job.report(&outcomes, Default::default()))
}
