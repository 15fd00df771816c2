//! Turning staged records into a frozen file: partitions are solved on all cores and written
//! in order.

use super::dedupe::{Duplicates, Repeats};
use super::dictionary::Dictionary;
use super::file::{Frozen, Packing};
use super::header::{Header, Role};
use super::perfect::{Shape, VACANT, solve};
use super::stage::{BINS, Entries, Stage};
use crate::base::bytes::u64_at;
use crate::base::error::{Error, Result};
use crate::base::hash::Hasher;
use crate::base::pool::in_order;
use crate::base::progress::Phase;
use crate::disk::{Spool, Temp};

/// The most keys in an average partition, while there are bins enough.
const PARTITION: u64 = 100_000;
/// The fewest bits of the hash in a slot.
const TAG_BITS: u32 = 6;
/// Most keys are absent from a delta, and in a store its slots tell that without a request.
const DELTA_TAG_BITS: u32 = 14;
const ATTEMPTS: usize = 16;

/// A whole file that has yet to be published.
pub struct Built {
    pub temp: Temp,
    pub header: Header,
}

impl Built {
    pub fn open(&self) -> Result<Frozen> {
        Frozen::open(self.temp.file())
    }
}

impl Stage {
    /// Settles repeated keys, compresses, and builds the table. Where that meets bad luck, such
    /// as two keys with one hash, it starts again under a new seed.
    pub fn finish(mut self, duplicates: &mut Duplicates) -> Result<Built> {
        self.check_usable()?;
        let mut settled = false;
        for _ in 0..ATTEMPTS {
            if !settled {
                self = match self.settle_repeats(duplicates)? {
                    Repeats::None if self.is_draft => self.rewrite(None)?,
                    Repeats::None => self,
                    Repeats::Edit(edits) => self.rewrite(Some(edits.finish()?))?,
                    Repeats::Collision => {
                        self = self.reseed()?;
                        continue;
                    }
                };
                settled = true;
            }
            if let Some(header) = self.try_build()? {
                let temp = self.temp;
                return Ok(Built { temp, header });
            }
            self = self.reseed()?;
        }
        let hopeless = std::io::Error::other("found no perfect hash function; try another seed");
        Err(Error::io(self.path(), hopeless))
    }

    fn try_build(&mut self) -> Result<Option<Header>> {
        let Some(mut header) = self.plan() else {
            return Ok(None);
        };
        self.out.pad_to(header.filter().start)?;
        self.out.push(self.settings.filter.0.as_flattened())?;
        self.out.pad_to(header.slots().start)?;
        let mut pilots = self.settings.spool(1, self.path());
        let job = Job {
            header: &header,
            spool: &self.spool,
            entries: self.entries,
            hasher: &self.hasher,
        };
        let Header { shape, width, .. } = header;
        let (mut done, total) = (0, shape.partitions);
        let workers = (self.settings).workers(shape.slots * (3 * width.max(16) + 40));
        let solve = |n| job.partition(n);
        let solved = in_order(workers.min(total), 0..total, solve, |partition| {
            let Some(partition) = partition? else {
                return Ok(false);
            };
            self.out.push(&partition.slots)?;
            done += 1;
            (self.settings.watcher).report(Phase::Build, done, total as u64)?;
            pilots.push(0, [&partition.pilots]).map(|()| true)
        })?;
        if !solved {
            return Ok(None);
        }
        pilots.read(0, |pilots| self.out.push(pilots))?;
        let dictionary = self.own_dictionary().cloned();
        (self.out).push(dictionary.as_ref().map_or(&[], Dictionary::section))?;
        self.out.push(&self.settings.metadata)?;
        self.out.finish(self.temp.file(), &mut header)?;
        Ok(Some(header))
    }

    fn own_dictionary(&self) -> Option<&Dictionary> {
        (self.settings.dictionary.as_ref()).filter(|_| self.settings.role == Role::Whole)
    }

    /// `None` if the partitions are too uneven.
    fn plan(&self) -> Option<Header> {
        let wanted = self.keys.div_ceil(PARTITION).next_power_of_two();
        let partitions = BINS.min(wanted as usize);
        let size = |n| {
            bins_of(n, partitions)
                .map(|bin| self.spool.size(bin))
                .sum::<usize>()
        };
        let largest = (0..partitions).map(size).max()? / self.entries.width();
        let average = self.keys as usize / partitions;
        if largest > average + average / 40 || average > 0 && (0..partitions).any(|n| size(n) == 0)
        {
            return None;
        }
        let records_end = self.out.position();
        let (key_len, width, offset_bits) = match self.entries {
            Entries::Records { key_len, width } => (key_len, width, 0),
            _ => {
                let bits = records_end.ilog2() + 1;
                let tag_bits = match self.settings.role {
                    Role::Delta(_) => DELTA_TAG_BITS,
                    _ => TAG_BITS,
                };
                (0, (bits + tag_bits).div_ceil(8).min(8) as usize, bits)
            }
        };
        Some(Header {
            role: self.settings.role,
            seed: self.seed,
            keys: self.keys,
            values: self.values,
            shape: Shape::new(partitions, largest),
            width,
            key_len,
            offset_bits,
            records_end,
            data_bytes: self.data_bytes,
            digest: 0,
            compressed: self.settings.compress,
            tokens: self.own_dictionary().map_or(0, |it| it.tokens().len()),
            dictionary_len: self.own_dictionary().map_or(0, |it| it.section().len()),
            metadata_len: self.settings.metadata.len(),
            filter_words: self.settings.filter.0.len(),
            map_flags: super::maps::flags_for(&self.settings.metadata),
            updates: 0,
        })
    }
}

fn bins_of(partition: usize, partitions: usize) -> std::ops::Range<usize> {
    partition * BINS / partitions..(partition + 1) * BINS / partitions
}

/// One partition as it goes into the file.
struct Partition {
    slots: Vec<u8>,
    pilots: Vec<u8>,
}

struct Job<'a> {
    header: &'a Header,
    spool: &'a Spool,
    entries: Entries,
    hasher: &'a Hasher,
}

impl Job<'_> {
    fn partition(&self, n: usize) -> Result<Option<Partition>> {
        let (Header { shape, width, .. }, stride) = (*self.header, self.entries.width());
        let mut entries = Vec::with_capacity(shape.slots * stride);
        for bin in bins_of(n, shape.partitions) {
            self.spool.read(bin, |chunk| {
                entries.extend_from_slice(chunk);
                Ok(())
            })?;
        }
        let hash = |entry| self.entries.hash(entry, self.hasher);
        let hashes: Vec<_> = entries.chunks_exact(stride).map(hash).collect();
        let Some(solution) = solve(&shape, n, &hashes) else {
            return Ok(None);
        };
        let mut slots = vec![0; shape.slots * width + 8];
        let packing = Packing::new(self.header);
        for (slot, &occupant) in solution.occupants.iter().enumerate() {
            let (place, at) = (&mut slots[slot * width..], occupant as usize);
            if self.header.key_len != 0 {
                // `plan` leaves no partition empty, so there is a first record to fill in with.
                let at = if occupant == VACANT { 0 } else { at };
                place[..width].copy_from_slice(&entries[at * width..][..width]);
            } else {
                let word = match occupant {
                    VACANT => 0,
                    _ => packing.pack(hashes[at], u64_at(&entries, at * stride + 8)),
                };
                // What does not fit is overwritten by the next slot.
                place[..8].copy_from_slice(&word.to_le_bytes());
            }
        }
        slots.truncate(shape.slots * width);
        let pilots = solution.pilots;
        Ok(Some(Partition { slots, pilots }))
    }
}
