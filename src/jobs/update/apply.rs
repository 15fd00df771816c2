//! Writing each touched shard's new delta, or its new base.

use std::path::Path;
use std::sync::OnceLock;

use super::Recode;
use super::changes::Changes;
use super::merge::{Counts, Layer, Merger, NewDelta, has_tokens};
use super::policy::{self, Load};
use super::site::Site;
use crate::base::error::Result;
use crate::base::hash::Seed;
use crate::base::pair::{CODED, Record};
use crate::base::pool::in_order;
use crate::base::progress::{Phase, Watcher};
use crate::disk::Temp;
use crate::frozen::header::Header;
use crate::frozen::{Built, Duplicates, Frozen, OnDuplicate, Settings, Stage};
use crate::jobs::shards::Splitter;
use crate::shards::Merged;
use crate::shards::delta::{Delta, Tally};

/// Deltas of up to this weight are built side by side, as nobody waits long to cancel one.
const SMALL: u64 = 32 << 20;
/// Those of up to this one share a file.
const PACKED: u64 = 1 << 20;

pub struct Goal {
    /// With the metadata that the index is to have.
    pub settings: Settings,
    /// Whether that is worth a generation by itself.
    pub revises: bool,
    pub compacts: bool,
    /// Whether all values are decoded and compressed anew.
    pub rebuilds: bool,
    /// What becomes of each old value then.
    pub recode: Option<Recode>,
}

/// A shard as it is to be.
pub struct Outcome {
    pub shard: usize,
    pub base: Header,
    pub deltas: Vec<Delta>,
    pub counts: Counts,
    /// Whether its records differ from before. They may do so only in their order.
    pub differs: bool,
}

/// The shards that have a new file, and the dictionary that those of the index may borrow.
pub fn apply(
    site: &mut Site,
    changes: &Changes,
    goal: &Goal,
) -> Result<(Vec<Outcome>, Option<Header>)> {
    let (reader, watcher) = (site.reader.clone(), &goal.settings.watcher);
    let (manifest, entry) = (&*site.manifest.clone(), &site.publisher.entry.clone());
    let (is_file, waste) = (site.is_file, manifest.waste());
    let is_revised = manifest.is_revised || *goal.settings.metadata != *manifest.metadata;
    let sorted = changes.by_shard(&manifest.plan, &goal.settings, entry)?;
    let must_fold = |n: usize| match is_file {
        _ if goal.rebuilds => true,
        true => goal.revises,
        false => goal.compacts && (is_revised || !manifest.deltas[n].is_empty()),
    };
    // How many of its deltas stay under the new one, unless the shard is folded.
    let kept = |n: usize| {
        let (base, deltas) = (&manifest.bases[n], &manifest.deltas[n]);
        let folds = is_file || goal.compacts || goal.rebuilds;
        let folds = folds || policy::is_due(base, sorted.loads[n].and(deltas), n);
        (!folds).then(|| policy::kept(deltas, &waste))
    };
    let weight = |n: usize| {
        let merged = kept(n).map_or(&[][..], |kept| &manifest.deltas[n][kept..]);
        sorted.loads[n].and(merged).weight
    };
    let touched = (0..manifest.count()).filter(|&n| sorted.loads[n].values > 0 || must_fold(n));
    let touched = Vec::from_iter(touched);

    let workers = match touched.iter().map(|&n| weight(n)).max() {
        Some(..=SMALL) => goal.settings.workers(SMALL as usize).min(touched.len()),
        _ => 1,
    };
    let for_folds = Settings {
        watcher: watcher.quiet(),
        ..goal.settings.clone()
    };
    let mut settings = Settings {
        metadata: Default::default(),
        ..for_folds.clone()
    };
    if workers > 1 {
        // The user's callbacks run only on the user's thread.
        (settings.threads, settings.watcher) = (1, Watcher::default());
    }
    let merger = Merger {
        before: &*reader.fetch(changes.keys())?,
        shared_coder: OnceLock::new(),
        changes,
        sorted: &sorted,
        manifest,
        entry,
        settings,
    };
    let merged = |n| {
        manifest
            .files_of(n)
            .skip(kept(n).map_or(usize::MAX, |it| it + 1))
    };
    let mut files = reader.files(&Vec::from_iter(touched.iter().flat_map(|&n| merged(n))))?;
    let layer = |(&shard, dictionary)| Layer {
        shard,
        dictionary,
        merged: merged(shard).filter_map(|it| files.remove(&it)).collect(),
        is_named: kept(shard).is_some() && weight(shard) > PACKED,
    };
    let layers = touched
        .iter()
        .zip(reader.dictionaries(&touched)?)
        .map(layer);

    let mut splitter = (goal.rebuilds && !is_file).then(|| {
        let settings = Settings {
            compress: manifest.is_compressed() && cfg!(feature = "compress"),
            on_duplicate: OnDuplicate::All,
            ..goal.settings.clone()
        };
        Splitter::new(&site.publisher, manifest.plan.clone(), None, settings)
    });
    let (mut outcomes, mut done) = (Vec::new(), 0);
    let merge = |layer: Layer| merger.merge(&layer).map(|new| (layer.shard, new));
    in_order(workers, layers, merge, |merged| {
        let (shard, new) = merged?;
        let mut outcome = Outcome {
            shard,
            base: manifest.bases[shard],
            deltas: Vec::new(),
            counts: new.as_ref().map(|it| it.counts).unwrap_or_default(),
            differs: new.is_some(),
        };
        match (kept(shard), new) {
            (Some(kept), Some(NewDelta { built, tally, .. })) => {
                outcome.deltas = manifest.deltas[shard][..kept].into();
                let (header, cost) = (built.header, Load::of(&built.header).weight);
                (outcome.deltas.iter_mut()).for_each(|it| it.spent = it.spent.saturating_add(cost));
                outcome.deltas.push(Delta {
                    header,
                    merged: tally,
                    spent: 0,
                    packed: site.put(shard, built)?,
                });
                outcomes.push(outcome);
            }
            (None, new) if new.is_some() || must_fold(shard) => {
                let tally = new.as_ref().map_or(manifest.tally(shard), |it| it.tally);
                let mut files = site.shards(&[shard])?.remove(0).files;
                let tiers = files.len();
                if let Some(NewDelta { built, .. }) = new {
                    files.push(built.open()?.borrowing(files[0].dictionary()?));
                }
                let old = Old { files, tiers, goal };
                if let Some(splitter) = &mut splitter {
                    old.each(true, |it| splitter.insert(it.key, it.value))?;
                } else {
                    let built =
                        old.fold(tally, site.start_base(shard)?, entry, for_folds.clone())?;
                    outcome.base = site.put_base(shard, built)?;
                }
                outcomes.push(outcome);
            }
            _ => {}
        }
        done += 1;
        (watcher.report(Phase::Build, done, touched.len() as u64)).map(|()| true)
    })?;
    site.close_packs(&mut outcomes)?;
    let Some(splitter) = splitter else {
        return Ok((outcomes, manifest.dictionary));
    };
    let rebuilt = splitter.write(&mut site.publisher, &mut Duplicates::default())?;
    (outcomes.iter_mut().zip(rebuilt.bases)).for_each(|(it, base)| it.base = base);
    Ok((outcomes, rebuilt.dictionary))
}

/// A shard with the update's changes on top of its own `tiers`.
struct Old<'a> {
    files: Vec<Frozen>,
    tiers: usize,
    goal: &'a Goal,
}

impl Old<'_> {
    /// Shows each record, as it is stored unless it is wanted `plain`.
    fn each(&self, plain: bool, mut take: impl FnMut(Record<'_>) -> Result<()>) -> Result<()> {
        let (mut pairs, mut buffer, mut recoded) =
            (Merged::new(&self.files, false), Vec::new(), Vec::new());
        for n in 0u64.. {
            let Some((key, value)) = pairs.next().transpose()? else {
                break;
            };
            let mut record = value.record(key);
            if plain {
                (record.flags, record.value) = (record.flags & !CODED, value.read(&mut buffer)?);
            }
            if let Some(recode) = self
                .goal
                .recode
                .as_ref()
                .filter(|_| pairs.tier < self.tiers)
            {
                recode(record.value, &mut recoded)?;
                record.value = &recoded;
            }
            take(record)?;
            if n.is_multiple_of(1024) {
                self.goal.settings.watcher.check()?;
            }
        }
        Ok(())
    }

    /// A base with all that it holds, which is this `tally`. As a rule, values keep their codes.
    fn fold(
        &self,
        tally: Tally,
        temp: Temp,
        model: &Path,
        mut settings: Settings,
    ) -> Result<Built> {
        let (header, dictionary) = (&self.files[0].header, self.files[0].dictionary()?);
        let has_outgrown = policy::has_outgrown(dictionary.tokens().len(), tally.data_bytes);
        let plain = self.goal.rebuilds || header.compressed && has_outgrown;
        settings.compress = header.compressed && (!plain || cfg!(feature = "compress"));
        if !plain {
            (settings.role, settings.dictionary) =
                (header.role, Some(dictionary).filter(has_tokens).cloned());
        }
        let is_draft = plain && settings.compress;
        let mut stage = Stage::start(temp, model, Seed::random(), settings, is_draft)?;
        self.each(plain, |record| stage.add(record))?;
        stage.finish(&mut Duplicates::default())
    }
}
