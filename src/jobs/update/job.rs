//! An update from its gathered records on: what is to be written, and publishing it.

use std::time::Duration;

use super::apply::{Goal, Outcome};
use super::site::Site;
use super::{Recode, UpdateOptions, UpdateReport};
use crate::base::error::{Error, Result, shown};
use crate::base::metadata::{self, ANCESTORS, Metadata, SEVERAL};
use crate::frozen::header::Header;
use crate::frozen::{Duplicates, OnDuplicate, Settings};
use crate::shards::manifest::Manifest;
use crate::shards::names::Name;
use crate::shards::succession::OVERTAKEN;
use crate::shards::{Origin, not_sharded};

/// How the names of hidx's own entries in the metadata start.
pub const OURS: &str = "hidx.";
pub const CHANGED: &str = "another writer changed its columns or its kind";

/// All of an update but its records.
pub struct Job {
    pub site: Site,
    pub options: UpdateOptions,
    /// For its records.
    pub settings: Settings,
    /// The index's, when it was opened.
    pub metadata: Metadata,
    /// How a message goes on after it has shown a key.
    pub key_note: String,
    pub recode: Option<Recode>,
    /// Whether a key of the index may have several values.
    pub has_several: bool,
}

/// Without the entries that say nothing about the values.
fn essential(mut all: Metadata) -> Metadata {
    all.retain(|name, _| name != ANCESTORS && name != SEVERAL);
    all
}

impl Job {
    pub fn goal(&self) -> Result<Goal> {
        let (site, terms) = (&self.site, self.site.publisher.terms);
        let (before, base, stamp) = (
            site.metadata()?,
            &site.manifest.bases[0],
            site.manifest.stamp,
        );
        let mut entries = before.clone();
        entries.extend(self.options.metadata.clone());
        if self.settings.on_duplicate == OnDuplicate::All || self.has_several {
            entries.insert(SEVERAL.into(), String::new());
        }
        let revises = essential(entries.clone()) != essential(before);
        let plain = metadata::encode(&entries, &site.label)?;
        site.publisher.note_ancestor(&mut entries, base);
        let mut settings = self.options.settings.clone();
        settings.metadata = metadata::encode(&entries, &site.label)
            .unwrap_or(plain)
            .into();
        // A dictionary has pieces of the values that it was made from.
        let must_forget = match site.is_file {
            true => terms.compacts && base.updates > 0,
            false => terms.purges(&stamp) && stamp.trained != stamp.changed,
        };
        Ok(Goal {
            settings,
            revises,
            compacts: terms.compacts,
            rebuilds: self.recode.is_some() || must_forget && site.manifest.is_compressed(),
            recode: self.recode.clone(),
        })
    }

    /// Makes the attempt, and if told to wait, again whenever another writer has come first.
    pub fn until_landed<R>(
        &mut self,
        mut attempt: impl FnMut(&mut Self) -> Result<R>,
    ) -> Result<R> {
        // What the values mean, such as a table's columns.
        let meaning = |all: Metadata| {
            Metadata::from_iter(
                essential(all)
                    .into_iter()
                    .filter(|it| it.0.starts_with(OURS)),
            )
        };
        let label = self.site.label.clone();
        let start = std::time::Instant::now();
        loop {
            let error = match attempt(self) {
                Ok(done) => return Ok(done),
                Err(error) => error,
            };
            self.site.abandon();
            // The files that we were reading may have gone with their generation.
            let may_have_lost = matches!(
                error,
                Error::Conflict { .. } | Error::BadShard { .. } | Error::Replaced { .. }
            );
            if !may_have_lost || !self.site.catch_up(Duration::from_millis(20))? {
                return Err(error);
            }
            if !self.options.wait {
                return Err(Error::conflict(&label, OVERTAKEN));
            } else if let Some(limit) = self.options.timeout.filter(|it| start.elapsed() >= *it) {
                let what = "other writers to let it go first";
                return Err(Error::timeout(&label, what, limit));
            } else if meaning(self.site.metadata()?) != meaning(self.metadata.clone()) {
                return Err(Error::conflict(&label, CHANGED));
            }
        }
    }

    /// Whether the options change what the index keeps.
    fn changes_terms(&self) -> bool {
        let stamp = &self.site.manifest.stamp;
        let [old, new] = [stamp.keep, self.site.publisher.terms.stored(stamp)];
        !self.site.is_file && (old.count(), old.time()) != (new.count(), new.time())
    }

    pub fn restore(&mut self, generation: u64) -> Result<()> {
        let site = &self.site;
        if site.is_file {
            return Err(not_sharded(&site.label));
        } else if site.number == Some(generation) && !self.changes_terms() {
            return self.site.publisher.flush();
        }
        let kept = (site.publisher.home).contents(|_| vec![Name::Kept(generation).text()]);
        let mut manifest = kept?.restorable(generation, &site.label)?;
        manifest.stamp.origin = Origin::Restore;
        self.site.publish(manifest)
    }

    /// Publishes what was written, unless there is nothing to change and no generation `is_due`.
    pub fn conclude(
        &mut self,
        (outcomes, dictionary): (&[Outcome], Option<Header>),
        goal: &Goal,
        is_due: bool,
    ) -> Result<()> {
        let site = &self.site;
        if outcomes.is_empty() && !goal.revises && !is_due && !self.changes_terms() {
            // Whoever made it so may have been killed before its last sync.
            return self.site.publisher.flush();
        }
        let mut new = Manifest::clone(&site.manifest);
        for outcome in outcomes {
            new.bases[outcome.shard] = outcome.base;
            new.deltas[outcome.shard].clone_from(&outcome.deltas);
        }
        let is_lent = (0..new.count()).any(|shard| new.lender_of(shard).is_some());
        new.dictionary = dictionary.filter(|_| is_lent);
        let is_revised = new.is_revised || *goal.settings.metadata != *new.metadata;
        new.is_revised = is_revised && !goal.compacts && !goal.rebuilds;
        new.metadata = goal.settings.metadata.to_vec();
        new.stamp.origin = match goal.revises || outcomes.iter().any(|it| it.differs) {
            true => Origin::Update,
            false => Origin::Compaction,
        };
        // Forged counts in the old one must not lead to one that nobody can read.
        let new = Manifest::decode(&new.encode(), &site.label)?;
        self.site.publish(new)
    }

    pub fn report(&self, outcomes: &[Outcome], duplicates: Duplicates) -> UpdateReport {
        let sum = |field: fn(&Outcome) -> u64| outcomes.iter().map(field).sum();
        let site = &self.site;
        UpdateReport {
            added: sum(|it| it.counts.added),
            replaced: sum(|it| it.counts.replaced),
            removed: sum(|it| it.counts.removed),
            generation: site.number,
            removed_generations: site.publisher.retired.clone(),
            rewritten: sum(|it| it.deltas.is_empty().into()) as u32,
            written_bytes: sum(|it| it.deltas.last().map_or(it.base, |it| it.header).size()),
            duplicates: duplicates.count,
            duplicate_keys: duplicates.keys,
            stats: site.stats(),
            warning: site.publisher.warning(),
        }
    }

    pub fn empty_snapshot(&self) -> Error {
        Error::invalid(format!(
            "the snapshot is empty, as a failed export would be, so {} was left as it is; to empty \
             it, build it again",
            shown(&self.site.label)
        ))
    }
}
