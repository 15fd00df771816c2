//! Which generations stay, and so which files go.
//!
//! Ages come from the times at which the disk or the store has the manifests as written, and `now`
//! is by that clock too. So no writer's clock matters, unless a store tells no times.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use super::contents::{Contents, Flaw, millis};
use super::manifest::Manifest;
use super::names::{MANIFEST, Name};

pub const DAY: u64 = 24 * 3600 * 1000;

/// An index keeps so many earlier generations, and also those that were replaced so lately.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Keep {
    pub count: Option<u32>,
    pub millis: Option<u64>,
}

impl Keep {
    pub fn count(self) -> u32 {
        self.count.unwrap_or(1)
    }

    pub fn time(self) -> Duration {
        Duration::from_millis(self.millis.unwrap_or(DAY))
    }

    pub fn set_time(&mut self, time: Duration) {
        self.millis = Some(time.as_millis().min(u128::from(u64::MAX - 1)) as u64);
    }

    pub fn or(self, other: Self) -> Self {
        let (count, millis) = (self.count.or(other.count), self.millis.or(other.millis));
        Self { count, millis }
    }

    pub fn is_nothing(self) -> bool {
        self.count() == 0 && self.time().is_zero()
    }
}

#[derive(Default)]
pub struct Cleanup {
    /// The generations that are given up, in order.
    pub retired: Vec<u64>,
    /// The first that stays, unless there is no telling.
    pub oldest: Option<u64>,
    /// The files of those. Manifests come first.
    pub files: Vec<String>,
    /// Files that no manifest names: those of a failed job, or of one that is still running.
    pub strays: Vec<String>,
}

impl Contents {
    /// The numbers of all generations, in order, whether or not their manifests were read.
    fn all_numbers(&self) -> Vec<u64> {
        let is_ours = |&n: &u64| {
            self.flaws.is_empty() || self.flaws.get(&Name::Kept(n).text()) != Some(&Flaw::Foreign)
        };
        let mut numbers = Vec::from_iter(self.numbers.iter().copied().filter(is_ours));
        numbers.extend(self.present_number().filter(|it| !numbers.contains(it)));
        numbers.sort_unstable();
        numbers
    }

    /// Whether the first of `numbers` was in use so lately that `keep` wants it.
    fn is_recent(&self, numbers: &[u64], keep: Keep, now: Option<u64>) -> bool {
        let published = |&number: &u64| {
            let name = Some(Name::Kept(number).text()).filter(|it| self.has(it));
            let name = name.unwrap_or_else(|| MANIFEST.into());
            match now {
                Some(_) => self.status(&name).written,
                None => Some(self.manifests.get(&name)?.stamp.time),
            }
        };
        let now = now.unwrap_or_else(|| millis(SystemTime::now()));
        let mut times = numbers.iter().map(published);
        let own = times.next().flatten().unwrap_or(0);
        // A successor that seems older has met a clock that was set back.
        let replaced = times.flatten().find(|&it| it >= own).unwrap_or(now);
        Duration::from_millis(now.saturating_sub(replaced)) < keep.time()
    }

    /// The copies that a publisher should read. With fewer than all it removes nothing, and that is
    /// put off while there are many and few are due, so that a long history slows no update.
    pub fn worth_reading(&self, keep: Keep, now: Option<u64>) -> Vec<String> {
        let (numbers, last) = (&self.numbers[..], self.last_kept());
        let rest = &numbers[if numbers.len() > 64 {
            numbers.len() / 16
        } else {
            0
        }..];
        let can_wait = numbers.len() > 16
            // Strays go now and then, even if all generations stay.
            && !last.is_power_of_two()
            && now.is_some()
            && (rest.len() <= keep.count() as usize || self.is_recent(rest, keep, now));
        match can_wait {
            true => vec![Name::Kept(last).text()],
            false => self.kept(),
        }
    }

    /// What can go once `head`, the generation of this `number`, is the present one.
    pub fn cleanup(&self, head: &Manifest, number: u64, keep: Keep, now: Option<u64>) -> Cleanup {
        let is_read = |name: String| {
            self.manifests.contains_key(&name)
                || self.flaws.get(&name).is_some_and(|&it| it != Flaw::Newer)
        };
        if !self.numbers.iter().all(|&n| is_read(Name::Kept(n).text())) {
            return Cleanup::default();
        }
        let (numbers, all) = (self.all_numbers(), self.generations());
        let (mut kept, mut retired, mut oldest) = (Vec::new(), Vec::new(), number);
        for (at, &earlier) in numbers
            .iter()
            .enumerate()
            .rev()
            .filter(|it| *it.1 != number)
        {
            let is_wanted =
                kept.len() < keep.count() as usize || self.is_recent(&numbers[at..], keep, now);
            match all.iter().find(|it| it.number == earlier) {
                Some(entry) if entry.is_whole && is_wanted => {
                    kept.push(entry.manifest);
                    oldest = oldest.min(earlier);
                }
                // It may have readers, and there is no telling which files they need.
                None if is_wanted => return Cleanup::default(),
                _ => retired.push(earlier),
            }
        }
        retired.reverse();
        let needed = BTreeSet::from_iter(kept.into_iter().chain([head]).flat_map(Manifest::names));
        let given_up = all
            .iter()
            .filter(|it| retired.binary_search(&it.number).is_ok());
        let named = BTreeSet::from_iter(given_up.flat_map(|it| it.manifest.names()));
        let (files, strays): (Vec<_>, _) = (self.listing.names.iter())
            .filter(|it| Name::parse(it).is_some_and(Name::has_records) && !needed.contains(*it))
            .cloned()
            .partition(|name| named.contains(name));
        let copies = retired.iter().map(|&it| Name::Kept(it).text());
        Cleanup {
            files: copies.chain(files).collect(),
            retired,
            oldest: Some(oldest),
            strays,
        }
    }
}
