//! The keys that `popitem` takes next.
//!
//! A search starts at the head of the log, and passes all that was popped before. So each one
//! notes as many keys as have been popped, and once it has found all, new keys are added to them.

use std::collections::VecDeque;

#[derive(Default)]
pub struct Candidates {
    /// Some may have been removed since.
    keys: VecDeque<Vec<u8>>,
    /// Whether every key of the index is among them.
    complete: bool,
    popped: usize,
}

impl Candidates {
    pub fn first(&mut self, index: &hidx::Index) -> hidx::Result<Option<Vec<u8>>> {
        if index.is_empty() {
            return Ok(None);
        }
        self.popped += 1;
        while let Some(key) = self.keys.front() {
            if index.contains_key(key)? {
                return Ok(Some(key.clone()));
            }
            self.keys.pop_front();
        }
        let found = index.iter().take(self.popped);
        self.keys = found
            .map(|record| Ok(record?.0.into()))
            .collect::<hidx::Result<_>>()?;
        self.complete = self.keys.len() as u64 == index.len();
        Ok(self.keys.front().cloned())
    }

    /// Notes a key that is new to an index of `len` others.
    #[inline]
    pub fn add(&mut self, key: &[u8], len: u64) {
        if self.complete {
            self.complete = self.keys.len() < self.popped.min(2 * len as usize) + 1024;
            self.keys.push_back(key.into());
        }
    }

    /// Keys may have come back.
    pub fn doubt(&mut self) {
        self.complete = false;
    }
}
