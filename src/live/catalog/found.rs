//! What can be told of the maps of a damaged file, in which any record of the catalog may be lost.

use std::collections::BTreeMap;

use super::Catalog;
use super::coding::{Entry, entries};
use crate::base::maps::{Label, MAX_MAPS, Spec};
use crate::live::prefix::CATALOG;
use crate::live::record::Record;

#[derive(Clone, Default)]
pub struct FoundMaps {
    /// `None` for one that was removed or cleared.
    specs: BTreeMap<u32, Option<Spec>>,
    /// Maps with lower numbers are gone unless they are in `specs`.
    known_below: u32,
    /// The offset of the last whole record.
    whole_at: Option<u64>,
    /// Whether its records have prefixes, so that one record can clear a map.
    may_clear: bool,
}

impl FoundMaps {
    pub fn take_in(&mut self, record: &Record<'_>) {
        let Some((head, entries)) = entries(record.prefix.rest()) else {
            return;
        };
        if head.is_whole {
            (self.known_below, self.whole_at) = (head.next_id, Some(record.offset));
            self.specs.clear();
        }
        self.may_clear |= head.next_id > 1 || head.has_prefixes();
        for Entry { id, tally, spec } in entries {
            if tally.is_none() || spec.is_some() {
                self.specs.insert(id, spec);
            }
        }
    }

    /// Notes a map that the metadata of a frozen index has, or has lost.
    pub fn insert(&mut self, id: u32, spec: Spec) {
        self.specs.insert(id, Some(spec));
    }

    /// Whether the records of this map are to be saved. If its name is lost, it gets one.
    pub fn admit(&mut self, id: u32) -> bool {
        match self.specs.get(&id) {
            Some(spec) => spec.is_some(),
            None if id < self.known_below
                || id >= CATALOG - 1
                || self.specs.len() > 16 * MAX_MAPS =>
            {
                false
            }
            None => {
                let name = if id == 0 { Label::NONE } else { lost(id) };
                self.insert(
                    id,
                    Spec {
                        name,
                        ..Spec::default()
                    },
                );
                true
            }
        }
    }

    /// Whether no record before `offset` can have cleared a map unseen. The header has `last_whole`
    /// for the catalog.
    pub fn is_sure_after(&self, offset: u64, last_whole: u64) -> bool {
        let whole_at = self.whole_at.unwrap_or(0);
        whole_at >= offset || !self.may_clear && whole_at >= last_whole
    }

    /// Of two with one name, the later keeps it. `None` if they make no catalog.
    pub fn catalog(&self) -> Option<Catalog> {
        let (mut maps, mut names) = (Vec::new(), std::collections::HashSet::new());
        for (&id, spec) in self.specs.iter().rev() {
            if let Some(mut spec) = spec.clone() {
                while !names.insert(spec.name.text().to_owned()) {
                    spec.name = match spec.name.text().starts_with(lost(id).text()) {
                        true => Label::new(&format!("{}+", spec.name.text())),
                        false => lost(id),
                    };
                }
                maps.push((id, spec));
            }
        }
        if !names.contains("") {
            let id = (0..).find(|id| maps.iter().all(|it| it.0 != *id))?;
            maps.push((id, Spec::default()));
        }
        maps.sort_by_key(|it| it.0);
        Catalog::of(maps)
    }
}

fn lost(id: u32) -> Label {
    Label::new(&format!("lost-{id}"))
}
