//! A record of the catalog, all in varints.
//!
//! ```text
//! | is whole | five numbers of the file | for each map that has changed: number, kind, tally, spec |
//! ```

use super::{Catalog, Tally};
use crate::base::bytes::{push_varint, take_varint};
use crate::base::maps::{Label, MAX_MAPS, Spec};
use crate::disk::clock::NEVER;
use crate::live::record::Record;

const REMOVED: u64 = 0;
const TALLY: u64 = 1;
const TALLY_AND_SPEC: u64 = 2;

impl Tally {
    fn numbers(&mut self) -> impl Iterator<Item = &mut u64> {
        let counts = [&mut self.keys, &mut self.data_bytes, &mut self.record_bytes];
        let list = [&mut self.oldest, &mut self.listed];
        let search = [&mut self.soonest, &mut self.swept, &mut self.spared];
        counts
            .into_iter()
            .chain(list)
            .chain(search)
            .chain(&mut self.heads)
    }
}

fn push(out: &mut Vec<u8>, numbers: impl IntoIterator<Item = u64>) {
    (numbers.into_iter()).for_each(|number| push_varint(&mut |byte| out.push(byte), number));
}

/// No sum of such numbers overflows.
fn small(bytes: &mut &[u8]) -> Option<u64> {
    take_varint(bytes).filter(|&number| number <= NEVER)
}

fn take_spec(bytes: &mut &[u8]) -> Option<Spec> {
    let max_bytes = Some(take_varint(bytes)?).filter(|&bound| bound > 0);
    let mut label = || {
        let len = usize::try_from(small(bytes)?).ok()?;
        Some(Label::new(str::from_utf8(bytes.split_off(..len)?).ok()?))
    };
    Some(Spec {
        name: label()?,
        types: [label()?, label()?],
        max_bytes,
    })
}

pub struct Head {
    pub is_whole: bool,
    pub next_id: u32,
    numbers: [u64; 4],
}

impl Head {
    pub fn has_prefixes(&self) -> bool {
        self.numbers[0] != 0
    }
}

/// What is new of one map. One without a tally has been removed.
pub struct Entry {
    pub id: u32,
    pub tally: Option<Tally>,
    pub spec: Option<Spec>,
}

pub fn entries(mut bytes: &[u8]) -> Option<(Head, Vec<Entry>)> {
    let (bytes, mut entries) = (&mut bytes, Vec::new());
    let head = Head {
        is_whole: small(bytes)? == 1,
        next_id: small(bytes)?.try_into().ok()?,
        numbers: [small(bytes)?, small(bytes)?, small(bytes)?, small(bytes)?],
    };
    while !bytes.is_empty() {
        // At most it removes all maps, and adds as many.
        if entries.len() == 2 * MAX_MAPS {
            return None;
        }
        let id = small(bytes)?.try_into().ok()?;
        let kind = small(bytes).filter(|&kind| kind <= TALLY_AND_SPEC)?;
        let mut tally = (kind != REMOVED).then(|| Tally::new(id));
        for number in tally.iter_mut().flat_map(Tally::numbers) {
            *number = small(bytes)?;
        }
        let spec = match kind {
            TALLY_AND_SPEC => Some(take_spec(bytes).filter(|it| it.check().is_ok())?),
            _ => None,
        };
        entries.push(Entry { id, tally, spec });
    }
    Some((head, entries))
}

impl Catalog {
    /// What makes it of `old`, or else all of it.
    pub fn encode(&self, old: Option<&Self>) -> Vec<u8> {
        let mut out = Vec::new();
        push(
            &mut out,
            [old.is_none().into(), self.next_id.into(), self.plain_end],
        );
        push(
            &mut out,
            [self.unswept.min(NEVER), self.swept_at, self.spare_len],
        );
        for gone in old.iter().flat_map(|it| &it.tallies) {
            if self.place_of(gone.id).is_none() {
                push(&mut out, [gone.id.into(), REMOVED]);
            }
        }
        for (tally, spec) in self.tallies.iter().zip(self.specs.list()) {
            let known = old.and_then(|old| Some((old, old.place_of(tally.id)?)));
            let kind = match known.filter(|(old, place)| old.specs.list()[*place] == *spec) {
                Some((old, place)) if old.tallies[place] == *tally => continue,
                Some(_) => TALLY,
                None => TALLY_AND_SPEC,
            };
            push(&mut out, [tally.id.into(), kind]);
            push(&mut out, { *tally }.numbers().map(|it| *it));
            if kind == TALLY_AND_SPEC {
                push(&mut out, [spec.max_bytes.unwrap_or(0)]);
                for label in [&spec.name].into_iter().chain(&spec.types) {
                    push(&mut out, [label.text().len() as u64]);
                    out.extend(label.text().as_bytes());
                }
            }
        }
        out
    }

    /// `None` unless `bytes` are all of one.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut catalog = Self::default();
        catalog.read(bytes)?.then_some(catalog)
    }

    /// Takes in a record of the catalog. After `None` it is of no use.
    pub(super) fn amend(&mut self, record: &Record<'_>) -> Option<()> {
        if self.read(record.prefix.rest())? {
            (self.at, self.len) = (record.offset, record.len as u64);
        }
        let fits = |it: &Tally| {
            // No record is shorter than 6 bytes.
            let least = 6 * it.keys.max(it.listed);
            let bytes = [it.oldest, it.swept, it.data_bytes, it.record_bytes, least];
            it.heads.iter().all(|&head| head < record.offset)
                && bytes.iter().all(|&n| n <= record.offset)
        };
        (self.plain_end <= record.offset && self.tallies.iter().all(fits)).then_some(())
    }

    /// Returns whether `bytes` were all of it.
    fn read(&mut self, bytes: &[u8]) -> Option<bool> {
        let (
            Head {
                is_whole,
                next_id,
                numbers,
            },
            entries,
        ) = entries(bytes)?;
        self.next_id = next_id;
        [self.plain_end, self.unswept, self.swept_at, self.spare_len] = numbers;
        // Most amendments are of a tally, and leave the specs alone.
        let mut maps = is_whole.then(Vec::new);
        for Entry { id, tally, spec } in entries {
            if let (Some(tally), None, None) = (tally, &spec, &maps) {
                let place = self.place_of(id)?;
                self.tallies[place] = tally;
                continue;
            }
            let maps = maps.get_or_insert_with(|| self.maps());
            match (tally, spec, maps.binary_search_by_key(&id, |it| it.0.id)) {
                (None, _, Ok(place)) => drop(maps.remove(place)),
                (Some(tally), None, Ok(place)) => maps[place].0 = tally,
                (Some(tally), Some(spec), Ok(place)) => maps[place] = (tally, spec),
                (Some(tally), Some(spec), Err(place)) if place == maps.len() => {
                    maps.push((tally, spec))
                }
                _ => return None,
            }
        }
        maps.map_or(Some(()), |maps| self.set_maps(maps))?;
        Some(is_whole)
    }
}
