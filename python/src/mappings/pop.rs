//! The keys that `popitem` takes next.
//!
//! A search starts at the head of the log, and passes all that was popped before. So each one
//! notes as many keys as have been popped, and once it has found all, new keys are added to them.

use std::collections::VecDeque;

use hidx::parts::InMap;

#[derive(Default)]
pub struct Candidates {
    /// The name of the one that was last popped.
    map: String,
    /// Some may have been removed since.
    keys: VecDeque<Vec<u8>>,
    /// Whether every key of that map is among them.
    complete: bool,
    popped: usize,
}

impl Candidates {
    pub fn first(&mut self, map: InMap<'_, hidx::Index>) -> hidx::Result<Option<Vec<u8>>> {
        let len = map.count()?;
        if len == 0 {
            return Ok(None);
        }
        if self.map != map.1.name() {
            *self = Self::default();
            self.map = map.1.name().into();
        }
        self.popped += 1;
        while let Some(key) = self.keys.front() {
            if map.get(key)?.is_some() {
                return Ok(Some(key.clone()));
            }
            self.keys.pop_front();
        }
        let found = map.keys().take(self.popped);
        self.keys = found
            .map(|key| Ok(key?.into()))
            .collect::<hidx::Result<_>>()?;
        self.complete = self.keys.len() as u64 == len;
        Ok(self.keys.front().cloned())
    }

    /// Notes a key that is new to a `map`.
    #[inline]
    pub fn add(&mut self, map: InMap<'_, hidx::Index>, key: &[u8]) {
        if self.complete && self.map == map.1.name() {
            let len = map.count().unwrap_or(0) as usize;
            self.complete = self.keys.len() < self.popped.min(2 * len) + 1024;
            self.keys.push_back(key.into());
        }
    }

    /// Keys may have come back.
    pub fn doubt(&mut self) {
        self.complete = false;
    }
}
