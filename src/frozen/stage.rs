//! Taking in records for a frozen file, before their number or layout is known.
//!
//! Each record leaves an *entry* in a spool, binned by hash. While all records are small and
//! of one size, the entry is the record. From the first that differs, records go straight to
//! their final place in the file, and an entry is a hash and an offset.

use std::path::{Path, PathBuf};

use super::block_writer::BlockWriter;
use super::header::{MAX_FIXED, MAX_KEYS, MAX_OFFSET, Role};
use super::settings::Settings;
use crate::base::bytes::u64_at;
use crate::base::error::{Error, Result, check_limit};
use crate::base::hash::{Hash, Hasher, Seed};
use crate::base::pair::{CODED, Lengths, MORE, Record};
use crate::base::progress::Watcher;
use crate::disk::{Spool, Temp};

/// A partition is one bin or several that adjoin.
pub const BINS: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entries {
    NoneYet,
    Records { key_len: usize, width: usize },
    Offsets,
}

impl Entries {
    pub fn width(self) -> usize {
        match self {
            Self::Records { width, .. } => width,
            _ => 16,
        }
    }

    #[inline]
    pub fn hash(self, entry: &[u8], hasher: &Hasher) -> Hash {
        match self {
            Self::Records { key_len, .. } => hasher.hash(&entry[..key_len]),
            _ => Hash(u64_at(entry, 0)),
        }
    }
}

pub struct Stage {
    pub(super) settings: Settings,
    pub(super) temp: Temp,
    /// The file whose mode and owner the new one takes.
    pub(super) model: PathBuf,
    pub(super) seed: Seed,
    pub(super) hasher: Hasher,
    pub(super) out: BlockWriter,
    pub(super) spool: Spool,
    pub(super) entries: Entries,
    pub(super) keys: u64,
    pub(super) values: u64,
    /// The length of the keys and the values as they are stored, and once decoded.
    pub(super) stored_bytes: u64,
    pub(super) data_bytes: u64,
    /// The file only holds the records until they can be compressed.
    pub(super) is_draft: bool,
    /// The next record is a further value of the last key.
    continues: bool,
    /// A write failed, perhaps in the middle of a record.
    poisoned: bool,
}

impl Stage {
    /// Only a draft is compressed when it is finished. Any other stage keeps what it is given.
    pub fn start(
        temp: Temp,
        model: &Path,
        seed: Seed,
        settings: Settings,
        is_draft: bool,
    ) -> Result<Self> {
        let is_delta = matches!(settings.role, Role::Delta(_));
        Ok(Self {
            out: BlockWriter::new(&temp, seed, is_draft)?,
            spool: settings.spool(BINS, temp.file().path()),
            hasher: Hasher::new(seed),
            model: model.into(),
            settings,
            temp,
            seed,
            entries: match is_draft || is_delta {
                true => Entries::Offsets,
                false => Entries::NoneYet,
            },
            keys: 0,
            values: 0,
            stored_bytes: 0,
            data_bytes: 0,
            is_draft,
            continues: false,
            poisoned: false,
        })
    }

    /// For a file that is only read back, on the disk of `beside`.
    pub fn nameless(beside: &Path, settings: Settings) -> Result<Self> {
        Self::start(
            Temp::nameless(beside)?,
            beside,
            Seed::random(),
            settings,
            false,
        )
    }

    pub fn path(&self) -> &Path {
        self.temp.file().path()
    }

    pub fn settings_mut(&mut self) -> &mut Settings {
        &mut self.settings
    }

    pub fn watcher(&self) -> &Watcher {
        &self.settings.watcher
    }

    #[inline]
    pub(super) fn check_usable(&self) -> Result<()> {
        if self.poisoned {
            let path = self.path().into();
            return Err(Error::Poisoned { path });
        }
        Ok(())
    }

    #[inline]
    pub fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let flags = 0;
        self.add(Record { flags, key, value })
    }

    /// Adds a record. After one that has the flag [`MORE`], the key is left out.
    #[inline(always)]
    pub fn add(&mut self, mut record: Record<'_>) -> Result<()> {
        if self.continues {
            record.key = &[];
        }
        let Record { key, value, .. } = record;
        self.check_usable()?;
        if !self.settings.has_tags {
            Lengths::check(self.path(), key, value)?;
        }
        let what = "the number of records in one frozen file";
        check_limit(self.path(), what, self.values + 1, MAX_KEYS)?;
        let what = "the bytes of data in one frozen file";
        let bytes = self.stored_bytes + (key.len() + value.len()) as u64;
        check_limit(self.path(), what, bytes, MAX_OFFSET / 2)?;
        self.poisoned = true;
        self.push(record)?;
        self.poisoned = false;
        Ok(())
    }

    /// Adds a record that is within the limits.
    #[inline(always)]
    pub(super) fn push(&mut self, record: Record<'_>) -> Result<()> {
        let Record { flags, key, value } = record;
        let (key_len, width) = (key.len(), key.len() + value.len());
        let fixed = Entries::Records { key_len, width };
        if self.entries == Entries::NoneYet
            && key_len > 0
            && width <= MAX_FIXED
            && !self.settings.has_tags
        {
            self.entries = fixed;
        }
        if self.entries == fixed && flags == 0 {
            self.spool
                .push(self.hasher.hash(key).below(BINS), [key, value])?;
        } else {
            if self.entries != Entries::Offsets {
                self.leave_fixed_layout()?;
            }
            self.append(record)?;
        }
        self.keys += u64::from(!self.continues);
        self.values += 1;
        self.stored_bytes += width as u64;
        self.data_bytes += match &self.settings.dictionary {
            Some(dictionary) if flags & CODED != 0 => key_len + dictionary.decoded_len(value),
            _ => width,
        } as u64;
        self.continues = flags & MORE != 0;
        Ok(())
    }

    #[inline]
    fn append(&mut self, record: Record<'_>) -> Result<()> {
        let (hash, offset) = (self.hasher.hash(record.key), self.out.position() as u64);
        let (lengths, used) = record.lengths();
        for part in [&lengths[..used], record.key, record.value] {
            self.out.push(part)?;
        }
        if self.continues {
            return Ok(());
        }
        self.spool.push(
            hash.below(BINS),
            [&hash.0.to_le_bytes(), &offset.to_le_bytes()],
        )
    }

    /// Records with one key share a bin, so they stay in the order that they came in.
    #[cold]
    pub(super) fn leave_fixed_layout(&mut self) -> Result<()> {
        let Entries::Records { key_len, width } =
            std::mem::replace(&mut self.entries, Entries::Offsets)
        else {
            return Ok(());
        };
        let empty = self.settings.spool(BINS, self.path());
        let old = std::mem::replace(&mut self.spool, empty);
        (0..BINS).try_for_each(|bin| {
            self.settings.watcher.check()?;
            old.read(bin, |records| {
                records.chunks_exact(width).try_for_each(|record| {
                    let (flags, (key, value)) = (0, record.split_at(key_len));
                    self.append(Record { flags, key, value })
                })
            })
        })
    }
}
