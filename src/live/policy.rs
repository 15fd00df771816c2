//! When a checkpoint or a rebuild is due, and how much of it falls to each commit.

use std::time::Duration;

use super::header::{MAX_FILE_LEN, PAGE, Shape};
use super::snapshot::Snapshot;
use crate::base::hash::Seed;
use crate::base::progress::Watcher;

/// Work is counted in bytes moved. Handling a record counts as this many besides its own.
pub const RECORD_WORK: u64 = 128;
/// The same for a record that a rebuild must insert rather than copy.
pub const INSERT_WORK: u64 = 3 * RECORD_WORK;
/// A commit does at least this many times its own work of a rebuild.
const REBUILD_PACE: u64 = 8;
/// Nor need it do more than this for each record in order to keep the table from filling.
const MOST_FOR_A_RECORD: u64 = 16 << 10;
const TAIL_RECORDS: u64 = 1 << 16;
/// A closed file may keep a tail of so many records and bytes. Opening it takes under 1 ms.
const SHORT_TAIL: Amount = Amount {
    records: 6144,
    bytes: 1 << 20,
};

#[derive(Clone, Debug)]
pub struct Settings {
    pub sync: bool,
    /// Whether the lock is held only for a turn.
    pub takes_turns: bool,
    /// The number of keys that a rebuild must leave room for.
    pub capacity: u64,
    /// If given, all seeds follow from it.
    pub seed: Option<Seed>,
    pub watcher: Watcher,
    pub timeout: Option<Duration>,
    /// The bytes of records buffered before a write. Tests lower this and those that follow.
    pub buffer_bytes: usize,
    /// The shortest tail, in records, that is worth a checkpoint.
    pub tail_records: u64,
    /// The least garbage that is worth a rebuild.
    pub garbage_bytes: u64,
    /// The piece of the table that a checkpoint takes at a time. The kernel may cache this much
    /// as one page, and then writes all of it back for a single store.
    pub step_bytes: u64,
    /// Closing checkpoints once that writes no more than this for each record of the tail.
    pub closing_bytes: u64,
    /// The least work of a step of sweeping.
    pub sweep_work: u64,
    /// The outdated records that any map's list may have.
    pub idle_records: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            sync: true,
            takes_turns: false,
            capacity: 0,
            seed: None,
            watcher: Watcher::default(),
            timeout: None,
            buffer_bytes: 1 << 20,
            tail_records: TAIL_RECORDS,
            garbage_bytes: 1 << 20,
            step_bytes: 2 << 20,
            closing_bytes: 32 << 10,
            sweep_work: 32 << 10,
            idle_records: 1 << 14,
        }
    }
}

/// The size of a stretch of the log.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub records: u64,
    pub bytes: u64,
}

impl Amount {
    pub fn and(self, other: Self) -> Self {
        Self {
            records: self.records + other.records,
            bytes: self.bytes + other.bytes,
        }
    }

    pub fn work(self) -> u64 {
        self.bytes + RECORD_WORK * self.records
    }

    /// As a share of `limit`, by whichever measure makes it larger.
    fn share_of(self, limit: Self) -> f64 {
        (self.records as f64 / limit.records as f64).max(self.bytes as f64 / limit.bytes as f64)
    }
}

/// Whether a table is too full to probe quickly.
pub fn is_crowded(used: u64, slots: u64) -> bool {
    used.saturating_mul(10) > slots * 7
}

/// Whether a rebuild that takes many steps must start, so as to end soon after the table is crowded.
fn is_filling(view: &Snapshot) -> bool {
    view.counts().used_slots * 8 > view.header().slots * 5
}

/// A table for `keys` with room to grow, and for `capacity` keys without crowding.
pub fn slots_for(keys: u64, capacity: u64) -> u64 {
    let [keys, capacity] = [keys, capacity].map(|n| n.min(MAX_FILE_LEN));
    let slots = (keys * 9 / 4).max(capacity * 10 / 7 + 1);
    slots.next_multiple_of(PAGE / 8)
}

/// Whether the table can take the tail. If not, the tail grows until a rebuild succeeds.
pub fn has_room(view: &Snapshot) -> bool {
    view.counts().used_slots * 10 <= view.header().slots * 9
}

/// The records that the tail of a table with so many `slots` is allowed. A checkpoint dirties
/// most of the table, so a larger table waits for a longer tail.
pub fn usual_tail(slots: u64) -> u64 {
    slots / 64
}

/// The same under the default settings.
pub fn expected_tail(slots: u64) -> u64 {
    usual_tail(slots).max(TAIL_RECORDS)
}

/// The most records that may be committed during a rebuild. As a rule they add 0.125 to the load.
/// Where the file's records are huge they may be more than fit, and wait in the tail.
pub fn records_during_rebuild(view: &Snapshot) -> u64 {
    (view.header().slots / 8).max(rebuild_work(view) / MOST_FOR_A_RECORD)
}

/// About the work of a whole rebuild, less its catching up.
pub fn rebuild_work(view: &Snapshot) -> u64 {
    // The new table is sorted, written, and written again by a checkpoint.
    const TABLE_WORK: u64 = 100;
    view.log().end() + (RECORD_WORK + TABLE_WORK) * view.counts().keys
}

/// The work of a rebuild that falls to a commit: in proportion to its size, and enough to end
/// the rebuild within [`records_during_rebuild`].
pub fn rebuild_share(view: &Snapshot, commit: Amount) -> u64 {
    let per_record = rebuild_work(view) / records_during_rebuild(view);
    let in_time = (per_record + INSERT_WORK).saturating_mul(commit.records);
    // What is written meanwhile is on the disk twice.
    let pace = REBUILD_PACE * if disk_limit(view).is_some() { 4 } else { 1 };
    (pace * commit.work()).max(in_time.saturating_add(commit.bytes))
}

/// If some map has a bound: what the file and its successor may take when a rebuild starts. For
/// that map it leaves room, below 2.5 times the bound, for the commits until the rebuild ends.
fn disk_limit(view: &Snapshot) -> Option<u64> {
    let catalog = view.tallies().filter(|it| it.specs.has_bounds)?;
    let shares = (catalog.specs.list().iter().zip(&catalog.tallies)).map(|(spec, tally)| {
        spec.max_bytes
            .map_or(3.2 * tally.charge() as f64, |bound| 2.3 * bound as f64)
    });
    Some(shares.sum::<f64>() as u64)
}

/// Whether a rebuild must start in order to keep the disk within [`disk_limit`].
fn is_near_disk_limit(view: &Snapshot) -> bool {
    // A key takes up to 25 bytes of the new table, and 16 while that is being made.
    let (counts, garbage) = (view.counts(), view.garbage_bytes());
    let both = view.log().end() + counts.record_bytes + 41 * counts.keys;
    garbage > (counts.record_bytes / 8).max(64 << 10)
        && disk_limit(view).is_some_and(|it| both > it)
}

impl Settings {
    /// The shape of a first file with `keys`.
    pub fn first_shape(&self, keys: u64) -> Shape {
        Shape {
            seed: self.seed.map_or_else(Seed::random, Seed::for_live_file),
            slots: slots_for(keys, self.capacity),
        }
    }

    /// The shape of the file that follows `old`, with `keys` and room for those `to_come`.
    /// Under the old seed, records in table order would all land in one place.
    pub fn next_shape(&self, old: &Snapshot, keys: u64, to_come: u64) -> Shape {
        let derive = |_| old.header().seed.for_live_file();
        Shape {
            seed: self.seed.map_or_else(Seed::random, derive),
            slots: match is_filling(old) {
                true => slots_for(keys + to_come, self.capacity),
                false => slots_for(keys, self.capacity.max(keys + to_come)),
            },
        }
    }

    /// Whether the table has the room that was asked for.
    pub fn has_capacity(&self, view: &Snapshot) -> bool {
        let (counts, slots) = (view.counts(), view.header().slots);
        let more = self.capacity.saturating_sub(counts.keys);
        more == 0 || !is_crowded(counts.used_slots.saturating_add(more), slots)
    }

    fn tail_limit(&self, view: &Snapshot) -> Amount {
        let slots = view.header().slots;
        Amount {
            records: self.tail_records.max(usual_tail(slots)),
            bytes: (2 * slots).max(16 << 20),
        }
    }

    pub fn is_checkpoint_due(&self, view: &Snapshot) -> bool {
        view.waiting().share_of(self.tail_limit(view)) >= 1.0 && has_room(view)
    }

    /// The bytes of the table that fall to a commit. At this pace, a checkpoint ends when the
    /// next one is half due. Writers that keep dying and starting it over must see it end too.
    pub fn checkpoint_share(&self, view: &Snapshot, commit: Amount) -> u64 {
        if view.header().target.is_some() && view.waiting().share_of(self.tail_limit(view)) >= 1.0 {
            return u64::MAX;
        }
        self.table_share(view, commit)
    }

    /// What has fallen to all commits since the checkpoint began.
    pub fn checkpoint_paid(&self, view: &Snapshot) -> u64 {
        self.table_share(view, view.waiting())
    }

    fn table_share(&self, view: &Snapshot, commits: Amount) -> u64 {
        let table = 8 * view.header().slots;
        (2.0 * commits.share_of(self.tail_limit(view)) * table as f64) as u64
    }

    /// A short tail is cheaper to replay at each opening than to move into a large table.
    pub fn is_checkpoint_due_at_close(&self, view: &Snapshot) -> bool {
        let tail = view.waiting();
        let cheap = tail.records * self.closing_bytes >= 8 * view.header().slots;
        (cheap || tail.share_of(SHORT_TAIL) >= 1.0) && has_room(view)
    }

    /// The work of a rebuild, and the bytes of the table, that fall to a handle as it closes.
    pub fn closing_shares(&self, view: &Snapshot, written: Amount) -> [u64; 2] {
        match self.takes_turns {
            true => [
                rebuild_share(view, written),
                written.records.saturating_mul(self.closing_bytes),
            ]
            .map(|share| share.max(self.step_bytes)),
            false => [u64::MAX; 2],
        }
    }

    /// Whether to start a rebuild before it is due. The room may have been reserved, by this
    /// handle or another, so it takes a handle that keeps adding to the slots that it `found` used.
    pub fn is_rebuild_near(&self, view: &Snapshot, found: u64) -> bool {
        let (counts, slots) = (view.counts(), view.header().slots);
        is_filling(view) && counts.keys > self.capacity && counts.used_slots > found + slots / 256
    }

    /// The garbage that is worth a rebuild.
    fn garbage_limit(&self, view: &Snapshot) -> u64 {
        (view.counts().record_bytes + 8 * view.header().slots).max(self.garbage_bytes)
    }

    /// Of a file that is being opened: whether its writers keep dying before their last step.
    pub fn is_rebuild_overdue(&self, view: &Snapshot) -> bool {
        let stuck = !has_room(view) && view.waiting().share_of(self.tail_limit(view)) >= 1.0;
        stuck || view.garbage_bytes() / 2 > self.garbage_limit(view)
    }

    pub fn is_rebuild_due(&self, view: &Snapshot) -> bool {
        let (counts, slots) = (view.counts(), view.header().slots);
        // Going by used slots leaves alone a table that was sized ahead and is still filling.
        let deserted = counts.used_slots > slots / 8
            && counts.keys < counts.used_slots / 8
            && slots_for(counts.keys, self.capacity) <= slots / 2;
        let littered = view.garbage_bytes() > self.garbage_limit(view);
        is_crowded(counts.used_slots, slots) || deserted || littered || is_near_disk_limit(view)
    }

    /// Whether `commit` may as well do a whole rebuild: the file is small, or the commit large.
    pub fn is_rebuild_one_step(&self, view: &Snapshot, commit: Amount) -> bool {
        rebuild_work(view) <= rebuild_share(view, commit).max(2 * self.step_bytes)
    }
}
