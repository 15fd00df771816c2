//! Lookups in one map of a frozen file that has several.

use super::file::Frozen;
use super::maps::Tag;
use super::value::Value;
use crate::base::bytes::same;
use crate::base::cpu;
use crate::base::hash::Hash;
use crate::disk::Fetches;
use crate::disk::batch::{Answer, Probe, Steps};
use crate::disk::clock::{NEVER, has_passed};

#[derive(Clone, Copy)]
pub struct Tagged<'a>(pub &'a Frozen, pub Tag);

impl<'a> Tagged<'a> {
    /// The key's value and its deadline, unless that has passed.
    #[inline(always)]
    pub fn entry(self, key: &[u8]) -> Answer<'a, (Value<'a>, u64)> {
        let hash = self.0.hasher.hash_after(self.1.0, key);
        self.read(key, hash, self.0.slot_of(hash))
    }

    #[inline(always)]
    fn read(self, key: &[u8], hash: Hash, slot: usize) -> Answer<'a, (Value<'a>, u64)> {
        let Self(file, tag) = self;
        let is_key = |stored: &[u8]| {
            // The rest of the record would otherwise be a second miss after the first.
            cpu::prefetch(stored.as_ptr().addr() + 64);
            cpu::prefetch(stored.as_ptr().addr() + 128);
            Tag::split(stored).is_some_and(|it| it.0 == tag && same(key, it.1))
        };
        Ok(match file.read_slot_if(is_key, hash, slot)? {
            Some(value) if tag.is_timed() => {
                Some(value.split_deadline()?).filter(|it| !has_passed(it.1))
            }
            found => found.map(|value| (value, NEVER)),
        })
    }

    /// The last of the [`Steps`], for any file.
    #[inline(always)]
    pub fn finish_find(self, key: &[u8], probe: &Probe) -> Answer<'a, Value<'a>> {
        Ok(self.read(key, probe.hash, probe.slot)?.map(|it| it.0))
    }
}

impl<'a> Steps<'a> for Tagged<'a> {
    type Probe = Probe;

    #[inline(always)]
    fn start(self, key: &[u8], fetches: &mut Fetches) -> Probe {
        let hash = self.0.hasher.hash_after(self.1.0, key);
        fetches.add(self.0.address() + self.0.pilot_of(hash), 1);
        Probe {
            hash,
            ..Probe::default()
        }
    }

    #[inline(always)]
    fn find_slot(self, probe: &mut Probe, fetches: &mut Fetches) {
        self.0.find_slot(probe, fetches);
    }

    #[inline(always)]
    fn find_record(self, probe: &Probe, fetches: &mut Fetches) {
        self.0.find_record(probe, fetches);
    }

    #[inline(always)]
    fn finish(self, key: &[u8], probe: &Probe) -> Answer<'a> {
        Ok(self.finish_find(key, probe)?.map(Value::stored))
    }
}
