//! Fetching many places ahead of their use, from memory or from the disk.

use super::system;
use crate::base::cpu;

/// A list of addresses that are wanted soon.
///
/// They are asked for in bursts. A prefetch holds up the CPU until its address is translated,
/// which in a large file is a cache miss of its own; only prefetches that stand close together
/// do their waiting at the same time.
pub struct Fetches {
    addresses: [usize; 256],
    len: usize,
    /// Ask the kernel for the pages, instead of the CPU for the cache lines.
    cold: bool,
}

impl Fetches {
    pub fn new(cold: bool) -> Self {
        Self {
            addresses: [0; 256],
            len: 0,
            cold,
        }
    }

    /// Wants `len` bytes, at most 193, from the address `start`. They need not exist.
    #[inline(always)]
    pub fn add(&mut self, start: usize, len: usize) {
        let Some(next) = self
            .addresses
            .get_mut(self.len..)
            .and_then(<[_]>::first_chunk_mut)
        else {
            return self.flush_and_add(start, len);
        };
        if len <= 1 {
            let [first, _, _, _] = next;
            *first = start;
            self.len += 1;
        } else {
            *next = [0, len - 1, 64, 128].map(|ahead| start.wrapping_add(ahead));
            self.len += 2 + usize::from(len > 65) + usize::from(len > 129);
        }
    }

    #[cold]
    fn flush_and_add(&mut self, start: usize, len: usize) {
        self.flush();
        self.add(start, len);
    }

    pub fn flush(&mut self) {
        let addresses = &self.addresses[..std::mem::take(&mut self.len)];
        match self.cold {
            true => system::read_ahead(addresses),
            false => addresses.iter().for_each(|&address| cpu::prefetch(address)),
        }
    }
}
