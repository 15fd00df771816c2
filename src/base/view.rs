//! Bytes that never change, whoever owns them.
#![allow(unsafe_code)]

use std::ops::Range;
use std::panic::{AssertUnwindSafe, RefUnwindSafe};
use std::ptr::NonNull;
use std::sync::Arc;

use crate::base::error::Result;
use crate::base::progress::Watcher;

/// What keeps the bytes alive.
pub trait Owner: Send + Sync + RefUnwindSafe {
    /// The bytes for lookups, and the same again for scans, as a file is read ahead only for those.
    fn both(&self) -> [&[u8]; 2];

    /// Brings the bytes into memory.
    fn populate(&self, _: &Watcher) -> Result<()> {
        Ok(())
    }
}

/// It is asked for its bytes once and never touched again, so a panic cannot leave it half changed.
impl<T: AsRef<[u8]> + Send + Sync> Owner for AssertUnwindSafe<T> {
    fn both(&self) -> [&[u8]; 2] {
        [self.0.as_ref(); 2]
    }
}

/// The owner is asked once, so that a lookup pays nothing for not knowing its type.
#[derive(Clone)]
pub struct View {
    both: [NonNull<[u8]>; 2],
    owner: Arc<dyn Owner>,
}

// SAFETY: the pointers stand for shared borrows from `owner`, which may be sent and shared.
unsafe impl Send for View {}
// SAFETY: as above.
unsafe impl Sync for View {}

impl View {
    /// A record larger than this is read as a scan, or it would come from disk a page at a time.
    pub const LARGE: usize = 256 << 10;

    pub fn new(owner: impl Owner + 'static) -> Self {
        let owner: Arc<dyn Owner> = Arc::new(owner);
        let both = owner.both().map(NonNull::from);
        Self { both, owner }
    }

    pub fn of(bytes: impl AsRef<[u8]> + Send + Sync + 'static) -> Self {
        Self::new(AssertUnwindSafe(bytes))
    }

    /// A part of it, which must be there.
    pub fn slice(&self, range: Range<usize>) -> Self {
        let both = [self.for_lookup(), self.for_scan()];
        Self {
            both: both.map(|bytes| NonNull::from(&bytes[range.clone()])),
            owner: self.owner.clone(),
        }
    }

    #[inline(always)]
    pub fn for_lookup(&self) -> &[u8] {
        // SAFETY: this was borrowed from `owner`, which outlives `self` and is never moved or
        // borrowed mutably, so the borrow still holds.
        unsafe { self.both[0].as_ref() }
    }

    #[inline(always)]
    pub fn for_scan(&self) -> &[u8] {
        // SAFETY: as in `for_lookup`.
        unsafe { self.both[1].as_ref() }
    }

    pub fn populate(&self, watcher: &Watcher) -> Result<()> {
        self.owner.populate(watcher)
    }
}
