//! Leaving a rebuild in its file between turns, so that any process can do the next step.
//!
//! A *note* in the new file's first page says how far it has come. It is written once all that it
//! speaks of is durable, in both files. A step changes nothing that its note counts on, unless it
//! changes a header too, or has erased the note. So a note that fits is true after any crash.

use std::path::Path;

use super::{Rebuild, Stage};
use crate::base::bytes::u64_at;
use crate::base::error::Result;
use crate::base::hash::Seed;
use crate::base::header::digest;
use crate::disk::{self, File, Temp};
use crate::live::file::LiveFile;
use crate::live::header::{MAX_FILE_LEN, PAGE, Shape, Standing};
use crate::live::new_file::NewFile;
use crate::live::policy::Settings;
use crate::live::snapshot::{Sieve, Snapshot};

const NOTE_AT: u64 = 512;
/// The words of a note. A digest of them follows.
const WORDS: usize = 16;
type Note = [u64; WORDS];

/// What a process keeps of a parked rebuild. It only saves time.
#[derive(Default)]
pub struct Parked(Option<Box<LiveFile>>);

impl Parked {
    /// Whether a rebuild of the index at `path` is parked.
    pub fn is_beside(path: &Path) -> bool {
        File::open(&disk::temp_name(path), false).is_ok_and(|file| read_note(&file).is_some())
    }
}

fn read_note(file: &File) -> Option<Note> {
    let mut bytes = [0; 8 * WORDS + 8];
    file.read_exact_at(NOTE_AT, &mut bytes).ok()?;
    let note = std::array::from_fn(|n| u64_at(&bytes, 8 * n));
    (note[0] != 0 && digest(&bytes[..8 * WORDS]) == u64_at(&bytes, 8 * WORDS)).then_some(note)
}

/// Tells the log of `old` up to `end` from others, such as that of a backup that was put back.
fn fingerprint(old: &Snapshot, end: u64) -> Option<u64> {
    let log = old.log();
    let bytes = (log.map.for_lookup()).get(..end.checked_sub(log.start)? as usize)?;
    Some(log.seed.0 ^ digest(&bytes[bytes.len().saturating_sub(4096)..]))
}

impl Rebuild {
    /// All of `old` must be durable.
    pub fn park(self, old: &Snapshot) -> Result<Parked> {
        let (file, end) = (self.temp.file(), old.header().end);
        let (stage, words, kept) = match self.stage {
            Stage::Writing(new) => (1, new.park(self.room + PAGE)?, None),
            Stage::CatchingUp(mut new) => {
                new.save_checkpoint().and_then(|()| new.hand_over())?;
                (2, [new.view.stamp().0, 0, 0, 0, 0, 0, 0, 0, 0], Some(new))
            }
        };
        let (Shape { seed, slots }, print) = (self.shape, fingerprint(old, end).unwrap_or(0));
        let head = [stage, end, print, self.at, self.later, seed.0, slots];
        let note = Vec::from_iter(head.iter().chain(&words).flat_map(|n| n.to_le_bytes()));
        file.sync("parked rebuild")?;
        file.write_at(NOTE_AT, &[&note[..], &digest(&note).to_le_bytes()].concat())?;
        self.temp.park();
        Ok(Parked(kept))
    }

    /// Takes up the parked rebuild of `old`, if there is one. One that does not fit is removed.
    pub fn resume(old: &Snapshot, settings: &Settings, kept: Parked) -> Result<Option<Self>> {
        let known = kept.0.as_ref().map(|new| new.view.log().file.clone());
        let Some(temp) = Temp::take_up(old.file().path(), known)? else {
            return Ok(None);
        };
        let Some(note) = read_note(temp.file()) else {
            return Ok(None);
        };
        let [stage, end, print, at, later, seed, slots, words @ ..] = note;
        let fits = fingerprint(old, end) == Some(print)
            && [at, later]
                .iter()
                .all(|it| (old.log().start..=end).contains(it))
            && words[..7]
                .iter()
                .chain([&slots])
                .all(|&it| it < MAX_FILE_LEN || stage == 2)
            && (1..MAX_FILE_LEN).contains(&slots)
            && slots.is_multiple_of(PAGE / 8);
        let seed = Seed(seed);
        let shape = Shape { seed, slots };
        let stage = match stage {
            _ if !fits => None,
            1 => (NewFile::resume(temp.file(), shape, words).ok())
                .map(|it| Stage::Writing(it.into())),
            _ => reopen(&temp, kept, settings, words[0])?.map(Stage::CatchingUp),
        };
        Ok(stage.map(|stage| Self {
            temp,
            settings: settings.clone(),
            shape,
            stage,
            at,
            later,
            room: 0,
            // It starts afresh, and the counts at the end catch what it then misses.
            sieve: Sieve::default(),
            credit: 0,
            has_note: true,
        }))
    }

    pub(super) fn erase_note(&mut self) -> Result<()> {
        self.has_note = false;
        self.temp.file().write_at(NOTE_AT, &[0; 8 * WORDS + 8])
    }
}

/// The new file, if its headers still have this `stamp`.
fn reopen(
    temp: &Temp,
    kept: Parked,
    settings: &Settings,
    stamp: u64,
) -> Result<Option<Box<LiveFile>>> {
    let open = || {
        let view = Snapshot::open_to_write(temp.file().clone()).ok()?;
        Some(Box::new(LiveFile::found(view, settings.clone())))
    };
    let is_same = |new: &LiveFile| std::ptr::eq(new.view.file(), &**temp.file());
    let Some(mut new) = kept.0.filter(|new| is_same(new)).or_else(open) else {
        return Ok(None);
    };
    let is_as_parked = new.view.last_commit().is_ok_and(|found| {
        found.stamp().0 == stamp && matches!(found.header.standing, Standing::Settled { .. })
    });
    if !is_as_parked {
        return Ok(None);
    }
    (new.settings.sync, new.settings.takes_turns, new.named) = (false, true, true);
    new.take_over().map(|_| Some(new))
}
