//! A value that outlasts the state that it came from.

use std::fmt;
use std::ops::{Deref, Range};

use crate::disk::Bytes;
use crate::live::Snapshot;

const INLINE: usize = 30;
/// Up to here a copy costs less than the checksum that a read takes anyway.
const COPIED: usize = 16 << 10;

/// A value from [`SharedIndex::get`](crate::SharedIndex::get). It dereferences to the bytes, and
/// borrows nothing.
///
/// One of up to 16 KiB is a copy. A larger one stays in the mapped file, and so keeps that file's
/// disk space in use after a rebuild.
#[derive(Clone)]
pub struct HeldValue(Place);

#[derive(Clone)]
enum Place {
    Inline(u8, [u8; INLINE]),
    Heap(Box<[u8]>),
    Mapped(Box<(Bytes, Range<usize>)>),
}

impl HeldValue {
    /// `state` has lent the `value`.
    #[inline]
    pub(super) fn new(state: &Snapshot, value: &[u8]) -> Self {
        Self(match value.len() {
            len @ ..=INLINE => {
                let mut bytes = [0; INLINE];
                bytes[..len].copy_from_slice(value);
                Place::Inline(len as u8, bytes)
            }
            // A rollback cuts pending records off.
            len if len <= COPIED || state.pending().records > 0 => Place::Heap(value.into()),
            _ => Place::Mapped((state.log().map.clone(), state.log().place_of(value)).into()),
        })
    }
}

impl Deref for HeldValue {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Place::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Place::Heap(bytes) => bytes,
            Place::Mapped(mapped) => &mapped.0.for_lookup()[mapped.1.clone()],
        }
    }
}

impl AsRef<[u8]> for HeldValue {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for HeldValue {
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for HeldValue {}

impl fmt::Debug for HeldValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}
