//! Builds and updates that are spread over processes, as over Spark's tasks.
//!
//! A driver calls [`begin`] or [`pin`], and passes what it gets to each task. It publishes the
//! receipts that they return.

use std::collections::BTreeMap;

use super::builder::BuildOptions;
use super::update::Updater;
pub use super::update::share::{finish_share, finish_shares, pin, share};
use crate::base::error::{Error, Result};
use crate::handles::pinned::Pinned;
use crate::location::Location;
use crate::shards::dictionary::Shared;
use crate::shards::{ShardPlan, ShardReceipt};

/// Refuses, before any work is done, a location where shards cannot be published, and makes
/// the directories above it. It gives what tells the updates so far from later ones.
pub fn begin(location: &Location, options: &BuildOptions) -> Result<u64> {
    if location.0.scratch().is_none() {
        let parent = location.0.parent().0.label();
        std::fs::create_dir_all(&parent).map_err(|it| Error::io(&parent, it))?;
    }
    let publisher = options.publisher(location, false)?;
    Ok(publisher.terms.since.unwrap_or_default())
}

/// How keys go to the shards of `reader`. A single file counts as one.
pub fn plan(reader: &Pinned) -> Result<ShardPlan> {
    let manifest = reader.version().manifest.as_ref();
    manifest.map_or_else(|| ShardPlan::with_seed(1, 0), |it| Ok(it.plan.clone()))
}

/// `options` for the shards and the publisher of a build for which [`begin`] gave `since`. They
/// share the `dictionary` that a [`Trainer`] gave.
pub fn join(
    mut options: BuildOptions,
    since: u64,
    dictionary: Option<Vec<u8>>,
) -> Result<BuildOptions> {
    options.terms.since = Some(since);
    options.shared = dictionary.map(Shared::of).transpose()?;
    Ok(options)
}

/// [`BuildOptions::publish`]. It gives the generations that were removed, and any warning.
pub fn publish(
    options: &BuildOptions,
    location: &Location,
    plan: &ShardPlan,
    receipts: Vec<ShardReceipt>,
) -> Result<(Vec<u64>, Option<String>)> {
    let publisher = options.published(location, plan, receipts)?;
    Ok((publisher.retired.clone(), publisher.warning()))
}

/// Has `updater` take the encoded rows of a table whose key has these `columns`, and the
/// `metadata` that their encoders have changed.
pub fn take_rows(updater: &mut Updater, columns: &[&str], metadata: BTreeMap<String, String>) {
    updater.take_rows(columns);
    updater.set_metadata(metadata);
}

/// Trains the dictionary for shards that are built one by one.
#[cfg(feature = "compress")]
pub struct Trainer(crate::frozen::Sample);

#[cfg(feature = "compress")]
impl Default for Trainer {
    /// With room for the largest sample.
    fn default() -> Self {
        let seed = crate::base::hash::Seed::random();
        Self(crate::frozen::Sample::new(
            &Default::default(),
            usize::MAX,
            seed,
        ))
    }
}

#[cfg(feature = "compress")]
impl Trainer {
    /// Shows it a record.
    pub fn see(&mut self, key: &[u8], value: &[u8]) {
        let flags = 0;
        self.0.see(crate::base::pair::Record { flags, key, value });
    }

    /// The dictionary's file, if one is worth having. It has seen this `share` of the records.
    pub fn finish(self, share: f64) -> Result<Option<Vec<u8>>> {
        if (self.0.total as f64) < share * crate::shards::dictionary::WORTH_SHARING as f64 {
            return Ok(None);
        }
        let shared = Shared::train(&self.0, share, &std::env::temp_dir().join("dictionary"))?;
        Ok(shared.map(|it| it.bytes().into()))
    }
}
