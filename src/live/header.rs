//! The live header: one committed state. The file holds three copies, a page apart.
//!
//! A commit writes one copy, never the newest and never the last one synced. Whatever becomes
//! of that write, readers still find the previous commit, and a power cut a durable one.
//!
//! After its sync it leaves a *mark*: the same header again, but with all records called synced.
//! That goes to the copy that the next commit takes, so no sync has a page more to write.

use std::sync::atomic::{Ordering::SeqCst, fence};

use crate::base::error::{Error, Result};
use crate::base::hash::Seed;
use crate::base::header::{self, FLAGS, Fields, LEN, MAPS, SPANNING_CHECKPOINT};
use crate::base::stats::Kind;
use crate::disk::{File, Line};

pub const COPIES: usize = 3;
pub const PAGE: u64 = 4096;
pub const TABLE_START: u64 = COPIES as u64 * PAGE;
/// A slot has 44 bits for an offset.
pub const MAX_FILE_LEN: u64 = 1 << 44;
/// The bytes of a copy, up to the slot count, that are the same in every state but for the flags.
const CONSTANT: usize = 32;
/// A byte after the first copy. It is set from just before the file loses its name.
const LEAVING: u64 = LEN as u64;
/// The unit of [`Header::stored`] in the file.
const STORED_UNIT: u64 = 512;

/// What a header tells other processes of its writer. Earlier releases ignore it, and write zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The next writer must assume that a sync has failed.
    Unknown,
    /// The same, and the commit has not returned.
    Syncing,
    /// No sync was under way, and the last one covered the copy `anchor`.
    Settled { anchor: usize },
}

/// Tells one state of the three copies from all others: each write raises a sequence number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub u64);

impl Stamp {
    /// Of a state that must be found anew each time.
    pub const NONE: Self = Self(0);
    pub const LEAVING: Self = Self(u64::MAX);

    #[inline(always)]
    fn of(sequences: impl Iterator<Item = u64>) -> Self {
        Self(sequences.fold(1, u64::wrapping_add))
    }

    /// That of the mapped `copies` at this moment.
    #[inline(always)]
    pub fn now(copies: &[Line]) -> Self {
        let sequence = |copy: usize| copies[copy * PAGE as usize / 64].word(4);
        match copies[LEAVING as usize / 64].word(0) & 0xff {
            0 => Self::of((0..COPIES).map(sequence)),
            _ => Self::LEAVING,
        }
    }
}

/// Has other processes ask for the path at each read, or lets them stop.
pub fn set_leaving(file: &File, is_leaving: bool) -> Result<()> {
    ordered(|| file.write_at(LEAVING, &[is_leaving.into()]))
}

/// Says that `file` is about to be removed by its maker, with no commit in it.
pub fn withdraw(file: &File) -> Result<()> {
    file.write_at(LEAVING, &[2])
}

pub fn is_withdrawn(file: &File) -> bool {
    (file.read_at(LEAVING, &mut [0])).is_ok_and(|byte| byte == [2])
}

/// Announces that `file` is about to lose its name, and has `job` see to that.
pub fn leave(file: &File, job: impl FnOnce() -> Result<()>) -> Result<()> {
    set_leaving(file, true)?;
    job().inspect_err(|_| {
        drop(
            file.check_in_place()
                .and_then(|()| set_leaving(file, false)),
        )
    })
}

/// What the table and the log amount to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub keys: u64,
    /// Slots taken once the tail is checkpointed.
    pub used_slots: u64,
    /// The bytes of current keys and values.
    pub data_bytes: u64,
    /// The bytes of current records. The rest of the log is garbage.
    pub record_bytes: u64,
}

/// What stays the same for the life of a file.
#[derive(Clone, Copy)]
pub struct Shape {
    pub seed: Seed,
    pub slots: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub seed: Seed,
    pub slots: u64,
    /// The copy with the highest number is the newest. A mark has the number of its commit.
    pub sequence: u64,
    /// Where the checkpoint that is under way will end. Its slots may be partly stored.
    /// An unfinished recovery announces one too.
    pub target: Option<u64>,
    /// The table covers the log up to here.
    pub checkpoint: u64,
    /// The log was durable up to here before this header was written.
    pub synced: u64,
    /// The end of the last commit.
    pub end: u64,
    /// Chains the checksums of the records from `synced` to `end`.
    pub chain: u64,
    pub counts: Counts,
    /// The last whole record of the catalog, or 0.
    pub catalog: u64,
    pub standing: Standing,
    /// The checkpoint under way is durable for the lines before this offset.
    pub stored: u64,
}

impl Header {
    /// The first header of a file whose table covers all of its log, which ends at `end`.
    pub fn first(shape: Shape, end: u64, counts: Counts) -> Self {
        Self {
            seed: shape.seed,
            slots: shape.slots,
            sequence: 0,
            target: None,
            checkpoint: end,
            synced: end,
            end,
            chain: 0,
            counts,
            catalog: 0,
            standing: Standing::Unknown,
            stored: 0,
        }
    }

    /// What says that the sync of this commit, in the copy `anchor`, has ended.
    pub fn mark(&self, anchor: usize) -> Self {
        Self {
            standing: Standing::Settled { anchor },
            synced: self.end,
            chain: 0,
            ..*self
        }
    }

    pub fn log_start(&self) -> u64 {
        TABLE_START + 8 * self.slots
    }

    /// Where the records start that no checkpoint has taken on.
    #[inline]
    pub fn waiting_from(&self) -> u64 {
        self.target.unwrap_or(self.checkpoint)
    }

    /// The target, if commits have followed it. Only then does the header need a feature flag.
    pub fn spanned_target(&self) -> Option<u64> {
        self.target.filter(|&target| target < self.end)
    }

    pub fn encode(&self) -> [u8; LEN] {
        let fields = self.fields();
        header::encode(fields.kind, fields.flags, &fields.words, fields.spare)
    }

    fn fields(&self) -> Fields {
        let words = [
            self.seed.0,
            self.slots,
            self.sequence,
            self.catalog << 8 | u64::from(self.target.is_some()),
            self.checkpoint,
            self.synced,
            self.end,
            self.chain,
            self.counts.keys,
            self.counts.used_slots,
            self.counts.data_bytes,
            self.counts.record_bytes,
            self.spanned_target().unwrap_or(0),
        ];
        let flags = self.spanned_target().map_or(0, |_| SPANNING_CHECKPOINT);
        let flags = flags | if self.catalog > 0 { MAPS } else { 0 };
        let standing = match self.standing {
            Standing::Unknown => 0,
            Standing::Syncing => 1,
            Standing::Settled { anchor } => 4 + anchor as u32,
        };
        let stored = (self.stored / STORED_UNIT).min((1 << 29) - 1) as u32;
        let (kind, spare) = (Kind::Live, stored << 3 | standing);
        Fields {
            kind,
            flags,
            words,
            spare,
        }
    }

    /// `None` if the numbers contradict each other.
    fn decode(
        &Fields {
            kind,
            flags,
            words,
            spare,
        }: &Fields,
    ) -> Option<Self> {
        let (catalog, announced) = match flags & MAPS {
            0 => (0, words[3] != 0),
            _ => (words[3] >> 8, words[3] & 0xff != 0),
        };
        let target = match (announced, flags & SPANNING_CHECKPOINT != 0) {
            (announced, false) => announced.then_some(words[6]),
            (true, true) if [words[4], words[12], words[5]].is_sorted() => Some(words[12]),
            _ => return None,
        };
        let counts = Counts {
            keys: words[8],
            used_slots: words[9],
            data_bytes: words[10],
            record_bytes: words[11],
        };
        let header = Self {
            seed: Seed(words[0]),
            slots: words[1],
            sequence: words[2],
            target,
            checkpoint: words[4],
            synced: words[5],
            end: words[6],
            chain: words[7],
            counts,
            catalog,
            standing: match spare as usize % 8 {
                1 => Standing::Syncing,
                n @ 4..=6 => Standing::Settled { anchor: n - 4 },
                _ => Standing::Unknown,
            },
            stored: u64::from(spare >> 3) * STORED_UNIT,
        };
        let Self { slots, end, .. } = header;
        if slots == 0 || slots > MAX_FILE_LEN || !slots.is_multiple_of(PAGE / 8) {
            return None;
        }
        let start = header.log_start();
        let sane = kind == Kind::Live
            && [start, header.checkpoint, header.synced, end, MAX_FILE_LEN].is_sorted()
            && [counts.data_bytes, counts.record_bytes, end - start].is_sorted()
            // No record is shorter than 6 bytes.
            && [counts.keys, counts.used_slots, (end - start) / 6].is_sorted()
            && (flags & MAPS == 0 || (start..end).contains(&catalog))
            && header.sequence < 1 << 63;
        sane.then_some(header)
    }

    /// Those of the mapped `copies` that are intact, and their places.
    fn mapped(copies: &[Line], file: &File) -> impl Iterator<Item = (usize, Self)> {
        let pages = copies.chunks(PAGE as usize / 64).enumerate();
        pages.filter_map(|(copy, page)| {
            let word = |n: usize| page[n / 8].word(n).to_le_bytes();
            let bytes: [_; LEN / 8] = std::array::from_fn(word);
            let found = header::decode(bytes.as_flattened(), file.path(), 0).ok()?;
            Some((copy, Self::decode(&found)?))
        })
    }

    /// Whether a map of the three `copies` shows this state or a later one.
    pub fn is_reached_in(&self, copies: &[Line], file: &File) -> bool {
        Self::mapped(copies, file)
            .any(|(_, found)| found.seed == self.seed && found.sequence >= self.sequence)
    }

    /// Whether it can be a later state of the same file than `old`, or the same.
    pub fn continues(&self, old: &Self) -> bool {
        (self.seed, self.slots) == (old.seed, old.slots) && self.end >= old.end
    }

    pub fn write(&self, file: &File, copy: usize) -> Result<()> {
        let offset = copy as u64 * PAGE;
        // Only a forged file leads here, but nobody could read the commit back.
        if Self::decode(&self.fields()).is_none() {
            return Err(file.corrupt(offset, "the header contradicts itself"));
        }
        ordered(|| file.write_at(offset, &self.encode()))
    }
}

/// Slots are stored and loaded without ordering, and a system call promises none. With these
/// fences, whoever sees a header sees the stores before it, and whoever sees a store sees the
/// header that announced it.
fn ordered<T>(call: impl FnOnce() -> T) -> T {
    fence(SeqCst);
    let outcome = call();
    fence(SeqCst);
    outcome
}

fn sort(copies: &mut [(usize, Header)]) {
    copies.sort_by_key(|(_, header)| std::cmp::Reverse((header.sequence, header.synced)));
}

/// The three copies as found in a file.
pub struct Copies {
    /// The intact ones and their places, newest first. Never empty.
    pub intact: Vec<(usize, Header)>,
    /// The offsets of copies that look like a mix of two states.
    pub torn: Vec<u64>,
    /// The offsets of copies that no interrupted write explains.
    pub damaged: Vec<u64>,
}

impl Copies {
    pub fn read(file: &File) -> Result<Self> {
        ordered(|| Self::read_until_steady(file))
    }

    /// Reads the mapped `copies`, with no system call. `None` unless all three are intact.
    pub fn mapped(copies: &[Line], file: &File) -> Option<Self> {
        let mut intact = ordered(|| Vec::from_iter(Header::mapped(copies, file)));
        sort(&mut intact);
        let (torn, damaged) = Default::default();
        (intact.len() == COPIES).then_some(Self {
            intact,
            torn,
            damaged,
        })
    }

    pub fn stamp(&self) -> Stamp {
        Stamp::of(self.intact.iter().map(|copy| copy.1.sequence))
    }

    /// How far a commit may have reached in a file of this `size`.
    pub fn reach(&self, size: u64) -> u64 {
        match (self.intact[0].1.end, self.intact.len()) {
            (end, COPIES) => end,
            (end, _) => end.max(size.min(MAX_FILE_LEN)),
        }
    }

    fn read_until_steady(file: &File) -> Result<Self> {
        let mut pages = [[0; (TABLE_START - PAGE) as usize + LEN]; 2];
        let [this, next] = &mut pages;
        let mut len = file.read_at(0, this)?.len();
        // A copy that is being written reads as torn, so believe only what is seen twice.
        for _ in 0..100 {
            let copies = Self::parse(file, &this[..len]);
            if copies.as_ref().is_ok_and(|c| c.intact.len() == COPIES) {
                return copies;
            }
            std::thread::yield_now();
            if file.read_at(0, next)? == &this[..len] {
                return copies;
            }
            len = file.read_at(0, this)?.len();
        }
        Self::parse(file, &this[..len])
    }

    fn parse(file: &File, pages: &[u8]) -> Result<Self> {
        let copy_at = |offset: u64| pages.get(offset as usize..).unwrap_or_default();
        let (mut intact, mut bad, mut first_error) = (Vec::new(), Vec::new(), None);
        for copy in 0..COPIES {
            let offset = copy as u64 * PAGE;
            let absurd = || file.corrupt(offset, "the header contradicts itself");
            let decoded = header::decode(copy_at(offset), file.path(), offset)
                .and_then(|fields| Header::decode(&fields).ok_or_else(absurd));
            match decoded {
                Ok(header) => intact.push((copy, header)),
                Err(error @ (Error::Corrupt { .. } | Error::NotAnIndex { .. })) => {
                    bad.push(offset);
                    first_error.get_or_insert(error);
                }
                Err(unsupported) => return Err(unsupported),
            }
        }
        sort(&mut intact);
        let Some(&(_, newest)) = intact.first() else {
            return Err(first_error.unwrap_or_else(|| file.corrupt(0, "no header")));
        };
        let ours = newest.encode();
        let same_file = |offset: &u64| {
            let parts = [0..FLAGS.start, FLAGS.end..CONSTANT];
            (parts.into_iter()).all(|part| copy_at(*offset).get(part.clone()) == Some(&ours[part]))
        };
        if let Some(stranger) = intact
            .iter()
            .map(|c| c.0 as u64 * PAGE)
            .find(|o| !same_file(o))
        {
            return Err(file.corrupt(stranger, "the headers contradict each other"));
        }
        let (torn, damaged) = bad.into_iter().partition(same_file);
        Ok(Self {
            intact,
            torn,
            damaged,
        })
    }
}
