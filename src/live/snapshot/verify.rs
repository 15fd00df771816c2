//! Checking a whole live file: every checksum, and that table, log and header agree.

use std::collections::HashMap;

use super::Snapshot;
use super::list::broken;
use super::scan::{OUTDATED, SLOTLESS};
use crate::base::error::{Result, shown};
use crate::base::hash::Hash;
use crate::base::progress::{Phase, Watcher};
use crate::base::view::Owner;
use crate::live::catalog::Tally;
use crate::live::dropped::kept_beside;
use crate::live::header::{COPIES, Counts};
use crate::live::last_commit::LastCommit;
use crate::live::prefix::CATALOG;
use crate::live::record::Record;
use crate::live::table::{Slot, WIDTH};

const DISAGREES: &str = "the catalog disagrees with the records";

impl Snapshot {
    /// Brings the file into memory and checks all of it.
    pub fn preload(&mut self, watcher: &Watcher) -> Result<()> {
        self.table.lines.populate(watcher)?;
        self.log.map.populate(watcher)?;
        self.verify_headers()?;
        self.verify_contents(watcher)?;
        self.log.checked = self.header.end;
        Ok(())
    }

    /// Returns warnings about what an interrupted write explains.
    pub fn verify(&self, watcher: &Watcher) -> Result<Vec<String>> {
        let mut warnings = self.verify_headers()?;
        self.committed().verify_contents(watcher)?;
        warnings.extend(kept_beside(self.file().path()).iter().map(|kept| {
            let advice = "`hidx repair` saves its records; remove it once it is not needed";
            format!(
                "a commit was dropped, and is kept in {}: {advice}",
                shown(kept)
            )
        }));
        Ok(warnings)
    }

    fn verify_contents(&self, watcher: &Watcher) -> Result<()> {
        let filled = self.count_filled_slots()?;
        let (counts, reached) = self.verify_log(watcher)?;
        // Each reached slot is the first that a lookup of its key finds.
        if reached != filled {
            return Err(self
                .table
                .damaged(0, "a slot is a duplicate or out of reach"));
        }
        if counts != self.counts {
            return Err(self
                .file()
                .corrupt(0, "the header's counts disagree with the records"));
        }
        Ok(())
    }

    fn verify_headers(&self) -> Result<Vec<String>> {
        let loaded = LastCommit::find(self.file(), Some(&self.header))?;
        if let Some(&offset) = loaded.copies.damaged.first() {
            return Err(self
                .file()
                .corrupt(offset, "a copy of the header is damaged"));
        }
        let torn = |at| format!("the copy of the header at offset {at} is torn or damaged");
        let mut warnings: Vec<_> = loaded.copies.torn.iter().map(torn).collect();
        if loaded.dropped_commit {
            let at = loaded.header.end;
            warnings.push(format!("an incomplete commit at offset {at} was dropped"));
        }
        Ok(warnings)
    }

    fn count_filled_slots(&self) -> Result<u64> {
        let (mut filled, mut ahead) = (0, None);
        for (n, line) in self.table.scan().enumerate() {
            for (lane, slot) in line?.slots.map(Slot).into_iter().enumerate() {
                if !slot.is_empty() {
                    filled += u64::from(self.as_of_checkpoint(slot.offset())?.is_some());
                    if slot.offset() >= self.header.checkpoint {
                        ahead.get_or_insert(n * WIDTH + lane);
                    }
                } else if slot != Slot::EMPTY {
                    return Err(self.table.damaged(n * WIDTH + lane, "a slot has no tag"));
                }
            }
        }
        if filled == self.header.slots {
            return Err(self.table.damaged(0, "the table has no empty slot"));
        }
        if let Some(slot) = ahead
            && !self.checkpoint_may_have_begun()?
        {
            return Err(self.table.damaged(slot, "a slot is ahead of the header"));
        }
        Ok(filled)
    }

    /// A writer announces a checkpoint before it stores a slot, so ask after reading the slots.
    fn checkpoint_may_have_begun(&self) -> Result<bool> {
        let now = LastCommit::find(self.file(), Some(&self.header))?;
        Ok(now.header.target.is_some()
            || now.header.checkpoint != self.header.checkpoint
            || now.copies.intact.len() < COPIES)
    }

    /// The offset that the table has for the key of `record`, an intact one.
    #[inline]
    fn slot_for(&self, record: &Record<'_>, hash: Hash) -> Result<Option<u64>> {
        self.in_table(hash, |offset| {
            let found =
                offset == record.offset || record.identity() == self.log.record(offset)?.identity();
            Ok(found.then_some(offset))
        })
    }

    /// Holds a record to the catalog, and adds it to what was `found` of its map.
    #[inline]
    fn verify_in_map(
        &self,
        record: &Record<'_>,
        is_current: bool,
        found: &mut [Tally],
    ) -> Result<()> {
        let (offset, prefix, catalog) = (record.offset, record.prefix, self.tallies());
        let may_be_plain = catalog.is_none_or(|it| offset < it.plain_end);
        let is_sound = match prefix.map() {
            // Without prefixes each record of the catalog is whole, and the header has the last.
            CATALOG => catalog.is_some() || offset <= self.catalog_offset(),
            id => prefix.is_plain() == may_be_plain && catalog.is_none_or(|it| !it.is_unused(id)),
        };
        if !is_sound {
            return Err(self.file().corrupt(offset, DISAGREES));
        }
        let Some((catalog, place)) = catalog.and_then(|it| Some((it, it.place_of(prefix.map())?)))
        else {
            return Ok(());
        };
        let (kept, found, mut levels) = (&catalog.tallies[place], &mut found[place], 0);
        for (head, step) in found.heads.iter_mut().zip(prefix.numbers().1) {
            if step != if *head == 0 { 0 } else { offset - *head } {
                return Err(broken(self, offset));
            }
            (*head, levels) = (offset, levels + 1);
        }
        if (levels > 0) != (record.value.is_some() && !prefix.is_plain()) {
            return Err(broken(self, offset));
        }
        if is_current {
            found.keys += 1;
            found.data_bytes += record.data_len();
            found.record_bytes += record.len as u64;
            let spared = if offset < kept.swept { kept.spared } else { 0 };
            if offset < kept.oldest || prefix.deadline() < kept.soonest.max(spared) {
                return Err(self.file().corrupt(offset, DISAGREES));
            }
        }
        Ok(())
    }

    /// A scan that takes garbage for the catalog's spare copy gives outdated records.
    fn has_spare_catalog_as_said(&self) -> Result<bool> {
        let Some(catalog) = self.catalog().filter(|it| it.spare_len > 0) else {
            return Ok(true);
        };
        let first = self.log.record(self.log.start)?;
        Ok(first.prefix.map() == CATALOG
            && first.len as u64 == catalog.spare_len
            && first.offset < catalog.at)
    }

    /// What the records amount to, and how many slots they account for.
    fn verify_log(&self, watcher: &Watcher) -> Result<(Counts, u64)> {
        let (mut counts, mut reached) = (Counts::default(), 0);
        // A key that is added and removed between two checkpoints never gets a slot.
        let mut slotless = HashMap::new();
        let kept = self.tallies().map_or(&[][..], |it| &it.tallies);
        let mut tallies = Vec::from_iter(kept.iter().map(|it| Tally::new(it.id)));
        // Walks start at these offsets, so none may lie within a record. The lowest comes last.
        let mut starts = Vec::from_iter(kept.iter().flat_map(|it| [it.oldest, it.swept]));
        starts.sort_unstable_by(|a, b| b.cmp(a));
        let (total, covered) = (self.log.end() - self.log.start, self.header.waiting_from());
        for (n, item) in self.scan_all().enumerate() {
            let (record, hash) = item?;
            let offset = record.offset;
            let in_slot = self.slot_for(&record, hash)?;
            let wrong = |reason| Err(self.file().corrupt(offset, reason));
            while let Some(start) = starts.pop_if(|start| *start < record.end()) {
                if start > offset {
                    return wrong(DISAGREES);
                }
            }
            if offset >= self.header.checkpoint {
                let same_key = |other| self.log.same_key(other, offset);
                let moving = self.moving.find(hash, same_key);
                let (link, newest_of_its_part) = match moving {
                    _ if offset < covered => (in_slot, moving),
                    Some(at) => (
                        self.log.record(at)?.next_link(covered),
                        self.waiting.find(hash, same_key),
                    ),
                    None => (in_slot, self.waiting.find(hash, same_key)),
                };
                if record.link != link {
                    return wrong("a record's link disagrees with its slot");
                }
                let takes_slot = record.value.is_some() && link.is_none();
                counts.used_slots += u64::from(takes_slot && newest_of_its_part == Some(offset));
            } else if in_slot.is_some_and(|newest| newest < offset) {
                return wrong(OUTDATED);
            } else if in_slot.is_none() {
                match record.value {
                    Some(_) => slotless.insert(record.identity(), offset),
                    None => slotless.remove(&record.identity()),
                };
            }
            reached += u64::from(in_slot == Some(offset));
            let map = self.map(record.prefix.map());
            let is_current = record.value.is_some()
                && self.has_map(map.id)
                && map.in_tail(record.key, hash).or(in_slot) == Some(offset);
            self.verify_in_map(&record, is_current, &mut tallies)?;
            if is_current {
                counts.keys += 1;
                counts.data_bytes += record.data_len();
                counts.record_bytes += record.len as u64;
            }
            watcher.tick(n as u64, Phase::Check, offset - self.log.start, total)?;
        }
        if let Some(offset) = slotless.into_values().min() {
            return Err(self.file().corrupt(offset, SLOTLESS));
        }
        let agree = |(a, b): (&Tally, &Tally)| {
            (a.keys, a.data_bytes, a.record_bytes, a.heads)
                == (b.keys, b.data_bytes, b.record_bytes, b.heads)
        };
        if !kept.iter().zip(&tallies).all(agree) || !self.has_spare_catalog_as_said()? {
            return Err(self.file().corrupt(self.header.catalog, DISAGREES));
        }
        watcher.report(Phase::Check, total, total)?;
        counts.used_slots += reached;
        Ok((counts, reached))
    }
}
