//! A `Builder` with codecs.

use super::{Typed, encode};
use crate::builder::{BuildReport, Builder};
use crate::codec::{Decode, Encode};
use crate::error::Result;

impl Builder {
    /// This builder with [codecs](crate::codec) for its keys and values.
    pub fn typed<K: Decode, V: Decode>(self) -> Typed<Self, K, V> {
        Typed::new(self)
    }
}

/// The calls of a [`Builder`].
impl<K, V> Typed<Builder, K, V> {
    /// As [`Builder::insert`].
    #[inline]
    pub fn insert<Q, T>(&mut self, key: Q, value: T) -> Result<()>
    where
        K: Encode<Q>,
        V: Encode<T>,
    {
        (self.handle).insert(encode::<K, Q>(key)?, encode::<V, T>(value)?)
    }

    /// As [`Builder::finish`].
    pub fn finish(self) -> Result<BuildReport> {
        self.handle.finish()
    }
}
