//! The handles' calls on users' types. Each encodes, makes the call on bytes, and decodes.

pub mod codec;
mod maps;
mod reads;
mod writes;

use std::fmt;
use std::marker::PhantomData;
use std::path::Path;

use crate::base::error::{Error, Result, Shown};
use crate::base::maps::Selector;
use crate::handles::{index::Index, reader::Reader, shared::SharedIndex, transaction::Transaction};
use crate::jobs::builder::Builder;
use crate::lookup::scope::Scope;
use crate::typed::codec::{CodecError, Decode, Encode, describe};

/// One map of a handle `H`, whose keys and values go through the [codecs](crate::typed::codec) `K` and `V`.
///
/// `.typed::<K, V>()` makes one of an [`Index`], a [`SharedIndex`], a [`Transaction`], a
/// [`Reader`] or a [`Builder`], and it has that handle's calls on the unnamed map.
/// [`SharedIndex::map`] and its like make one for a named map.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("visits.hidx");
/// let mut visits = hidx::Index::open(&path)?.typed::<(String, u16), u64>();
/// visits.insert(("/home", 2026), 41)?;
/// assert_eq!(visits.update(("/home", 2026), |old| Some(old.unwrap_or(0) + 1))?, Some(42));
/// for pair in visits.iter() {
///     let ((page, year), count): ((&str, u16), u64) = pair?;
///     assert_eq!((page, year, count), ("/home", 2026, 42));
/// }
/// visits.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
///
/// Each call has the errors of its namesake on bytes. Besides, what a codec cannot read gives
/// [`Error::Decode`], and what it cannot write so that it reads back [`Error::InvalidInput`]. An
/// iterator goes on after either. A map that has other types gives [`Error::WrongType`], and one
/// that has been removed or renamed [`Error::NoSuchMap`]. Its `len` is then 0.
pub struct Typed<H, K, V> {
    handle: H,
    map: Selector,
    /// That of a reader's live map. Finding it for each lookup would keep those from overlapping.
    number: Option<u32>,
    codecs: PhantomData<fn() -> (K, V)>,
}

fn selector<K: Decode, V: Decode>(name: &str) -> Selector {
    Selector::new(name, [&K::name(), &V::name()])
}

impl<H, K: Decode, V: Decode> Typed<H, K, V> {
    fn new(handle: H, name: &str) -> Self {
        Self::of(handle, selector::<K, V>(name))
    }
}

impl<H, K, V> Typed<H, K, V> {
    fn of(handle: H, map: Selector) -> Self {
        let (number, codecs) = (None, PhantomData);
        Self {
            handle,
            map,
            number,
            codecs,
        }
    }

    /// The name of its map, which is empty for the unnamed one.
    pub fn name(&self) -> &str {
        self.map.name()
    }

    /// The handle of the whole index, for the calls that involve no key or value. Those that do
    /// are on the bytes of the unnamed map.
    pub fn inner(&self) -> &H {
        &self.handle
    }

    /// As [`inner`](Self::inner).
    pub fn inner_mut(&mut self) -> &mut H {
        self.number = None;
        &mut self.handle
    }

    /// As [`inner`](Self::inner).
    pub fn into_inner(self) -> H {
        self.handle
    }
}

macro_rules! typed {
    ($($handle:ty),*; $($borrowed:ty),*) => {
        $(impl $handle {
            /// Its unnamed map, with [codecs](crate::typed::codec) for the keys and values. If the
            /// map is empty and has no types, the first write records these.
            pub fn typed<K: Decode, V: Decode>(self) -> Typed<Self, K, V> {
                Typed::new(self, "")
            }
        })*
        $(impl $borrowed {
            /// [`typed`](Self::typed), for as long as it is borrowed.
            pub fn as_typed<K: Decode, V: Decode>(&mut self) -> Typed<&mut Self, K, V> {
                Typed::new(self, "")
            }
        })*
    };
}

typed!(Index, SharedIndex, Transaction<'_>; Index, Transaction<'_>);

impl<K, V> Typed<Reader, K, V> {
    fn of_reader(reader: Reader, map: Selector) -> Self {
        let mut typed = Self::of(reader, map);
        typed.note_number();
        typed
    }

    fn note_number(&mut self) {
        self.number = match self.handle.source().scope(&self.map) {
            Ok(Scope::Live(map)) => Some(map.id),
            _ => None,
        };
    }
}

impl Reader {
    /// Its unnamed map, with [codecs](crate::typed::codec) for the keys and values.
    pub fn typed<K: Decode, V: Decode>(self) -> Typed<Self, K, V> {
        Typed::of_reader(self, selector::<K, V>(""))
    }
}

impl Builder {
    /// This builder with [codecs](crate::typed::codec) for its keys and values. The index records
    /// their names.
    pub fn typed<K: Decode, V: Decode>(mut self) -> Typed<Self, K, V> {
        self.record_types(&selector::<K, V>(""));
        Typed::new(self, "")
    }
}

impl<H: Clone, K, V> Clone for Typed<H, K, V> {
    fn clone(&self) -> Self {
        let number = self.number;
        Self {
            number,
            ..Self::of(self.handle.clone(), self.map.clone())
        }
    }
}

impl<H: fmt::Debug, K, V> fmt::Debug for Typed<H, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Typed")
            .field(&self.handle)
            .field(&self.name())
            .finish()
    }
}

#[inline(always)]
fn encode<C: Encode<T>, T>(item: T) -> Result<impl AsRef<[u8]>> {
    C::encode(item).map_err(unwritable)
}

/// [`encode`], for what goes into the file.
#[inline(always)]
fn store<C: Encode<T> + Decode, T>(item: T) -> Result<impl AsRef<[u8]>> {
    C::encode_checked(item).map_err(unwritable)
}

#[cold]
fn unwritable(cause: CodecError) -> Error {
    Error::invalid(format!(
        "a key or value cannot be encoded: {}",
        safe(&cause)
    ))
}

/// A codec's words may quote what it read.
fn safe(cause: &CodecError) -> String {
    Shown(cause.to_string().as_bytes(), 500).to_string()
}

/// `what` is the start of a sentence that goes on with the key.
#[cold]
fn unreadable<K: Decode>(path: &Path, what: &str, key: &[u8], cause: CodecError) -> Error {
    let (named, cause) = (describe::<K>(key), safe(&cause));
    Error::Decode {
        path: path.into(),
        key: key.into(),
        reason: format!("{what} {named} cannot be decoded: {cause}"),
    }
}

/// The key, lent.
#[inline]
fn key_of<'a, K: Decode>(path: &Path, key: &'a [u8]) -> Result<K::Lent<'a>> {
    K::lend(key).map_err(|cause| unreadable::<K>(path, "the key", key, cause))
}

/// A value that was `decoded`, or an error that names its key. The path is asked for only then.
#[inline(always)]
fn value_of<'p, K: Decode, T>(
    path: impl FnOnce() -> &'p Path,
    key: &[u8],
    decoded: Result<T, CodecError>,
) -> Result<T> {
    decoded.map_err(|cause| unreadable::<K>(path(), "the value of the key", key, cause))
}

/// Looks up `keys` a batch at a time with `find`, which gives an answer for each, in order.
fn in_batches<K: Encode<Q>, Q, T>(
    keys: impl IntoIterator<Item = Q>,
    mut find: impl FnMut(&[&[u8]]) -> Vec<Result<T>>,
) -> impl Iterator<Item = Result<T>> {
    let mut keys = keys.into_iter().fuse();
    let batches = std::iter::from_fn(move || {
        let batch = Vec::from_iter(
            keys.by_ref()
                .take(4 * crate::disk::batch::BATCH)
                .map(encode::<K, Q>),
        );
        let usable = Vec::from_iter(batch.iter().flatten().map(AsRef::as_ref));
        let mut answers = find(&usable).into_iter();
        let answer =
            move |key: Result<_>| key.map_or_else(|error| Some(Err(error)), |_| answers.next());
        (!batch.is_empty()).then(|| batch.into_iter().filter_map(answer))
    });
    batches.flatten()
}
