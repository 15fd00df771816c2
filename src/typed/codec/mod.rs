//! How keys and values of your own types become bytes, for [`Typed`](crate::Typed) handles.
//!
//! A codec is a type, named in `.typed::<K, V>()`:
//!
//! | Codec | Takes | Lends | Stored as |
//! |---|---|---|---|
//! | `u8` to `u128`, `i8` to `i128`, `f32`, `f64` | the number, or a reference | the number | little-endian, at its own width |
//! | `[u8; 16]`, or another array of numbers | the array, or a reference | the array | its numbers in turn |
//! | `String` | `&str`, `String` and their like | `&str` | UTF-8 |
//! | `Vec<u8>` | `&[u8]`, `Vec<u8>` and their like | `&[u8]` | itself |
//! | `()` | `()` | `()` | nothing, which makes the index a set |
//! | `(A, B)`, up to six codecs | a tuple of what they take | a tuple of what they lend | the parts in turn |
//! | `MessagePack<T>`, `Json<T>`, with the feature `serde` | `T` or `&T` | `T` | MessagePack with field names; JSON |
//!
//! For another encoding, implement [`Codec`]. A map records the [names](Decode::name) of its
//! codecs, such as `u64` or `msgpack`, and refuses others. No name of a Rust type is stored, so you
//! can rename and move yours. [`Raw`] opens a map of any types.

#[cfg(feature = "serde")]
mod outline;
mod plain;
#[cfg(feature = "serde")]
mod serde;
pub(crate) mod tuples;

use std::borrow::{Borrow, Cow};

pub use self::plain::Raw;
#[cfg(feature = "serde")]
pub use self::serde::{Json, MessagePack};

/// Why a codec failed. Any error converts to it, and so does a string.
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

const CUSTOM: &str = "custom";

/// The simple way to write a codec. It gives [`Encode`] and [`Decode`].
///
/// ```
/// use std::net::Ipv4Addr;
///
/// use hidx::codec::{Codec, CodecError};
///
/// struct Address;
///
/// impl Codec for Address {
///     type Item = Ipv4Addr;
///     const NAME: &'static str = "ipv4";
///
///     fn to_bytes(address: &Ipv4Addr) -> Result<Vec<u8>, CodecError> {
///         Ok(address.octets().into())
///     }
///
///     fn from_bytes(bytes: &[u8]) -> Result<Ipv4Addr, CodecError> {
///         Ok(<[u8; 4]>::try_from(bytes)?.into())
///     }
/// }
///
/// # let dir = tempfile::tempdir()?;
/// let mut hosts = hidx::Index::open(dir.path().join("hosts.hidx"))?.typed::<String, Address>();
/// hosts.insert("localhost", Ipv4Addr::LOCALHOST)?;
/// assert_eq!(hosts.get("localhost")?, Some(Ipv4Addr::LOCALHOST));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Codec {
    /// What it stores.
    type Item;

    /// What a map records of it: at most 255 bytes, with no control character. Codecs of one name
    /// can open each other's maps. Name a built-in one, such as `u8[4]`, if yours stores the same
    /// bytes, and the tool and Python can read them.
    const NAME: &'static str = CUSTOM;

    /// The bytes of an item. As a key, equal items must give equal bytes.
    ///
    /// # Errors
    /// If the item cannot be stored. The call then gives
    /// [`Error::InvalidInput`](crate::Error::InvalidInput).
    fn to_bytes(item: &Self::Item) -> Result<Vec<u8>, CodecError>;

    /// The item that `bytes` stand for. They may be anything.
    ///
    /// # Errors
    /// If they are no such item. The call then gives [`Error::Decode`](crate::Error::Decode).
    fn from_bytes(bytes: &[u8]) -> Result<Self::Item, CodecError>;

    /// The bytes of an item that is to be written, if they read back. By default it only sees
    /// that they can be decoded.
    ///
    /// # Errors
    /// As for [`to_bytes`](Self::to_bytes).
    fn to_checked_bytes(item: &Self::Item) -> Result<Vec<u8>, CodecError> {
        let bytes = Self::to_bytes(item)?;
        Self::from_bytes(&bytes).map_err(unreadable)?;
        Ok(bytes)
    }
}

#[cold]
fn unreadable(cause: CodecError) -> CodecError {
    format!("it would not read back: {cause}").into()
}

/// A codec that takes a `T`. Implement this in place of [`Codec`] to spare the allocation, or to
/// take several types.
#[diagnostic::on_unimplemented(
    message = "the codec `{Self}` does not take a `{T}`",
    note = "to store a struct, name `MessagePack<YourStruct>` as the codec, or implement `Codec`"
)]
pub trait Encode<T> {
    /// As [`Codec::to_bytes`].
    ///
    /// # Errors
    /// As for [`Codec::to_bytes`].
    fn encode(item: T) -> Result<impl AsRef<[u8]>, CodecError>;

    /// As [`Codec::to_checked_bytes`].
    ///
    /// # Errors
    /// As for that.
    #[inline(always)]
    fn encode_checked(item: T) -> Result<impl AsRef<[u8]>, CodecError>
    where
        Self: Decode,
    {
        let bytes = Self::encode(item)?;
        Self::lend(bytes.as_ref()).map_err(unreadable)?;
        Ok(bytes)
    }
}

/// A codec that reads. Implement this in place of [`Codec`] to lend from the mapped file.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a codec",
    note = "for text name `String`, for bytes `Vec<u8>`, and for a `usize` `u64`",
    note = "for a struct or any other type, name `MessagePack<YourType>`, or implement `Codec`"
)]
pub trait Decode {
    /// What it gives where the bytes outlast the call.
    type Lent<'a>;
    /// What it gives elsewhere.
    type Owned;
    /// The length of every encoding, if they have one. In a tuple, that saves storing it.
    const WIDTH: Option<usize> = None;

    /// As [`Codec::NAME`].
    fn name() -> Cow<'static, str> {
        CUSTOM.into()
    }

    /// As [`Codec::from_bytes`], and free to borrow.
    ///
    /// # Errors
    /// As for [`Codec::from_bytes`].
    fn lend(bytes: &[u8]) -> Result<Self::Lent<'_>, CodecError>;

    /// As [`Codec::from_bytes`].
    ///
    /// # Errors
    /// As for [`Codec::from_bytes`].
    fn decode(bytes: &[u8]) -> Result<Self::Owned, CodecError>;

    /// A way to [`lend`](Self::lend) that borrows nothing, if there is one. With it, `get` and
    /// `iter` read compressed indexes too.
    #[allow(clippy::type_complexity, reason = "it is only a function")]
    fn without_borrowing<'a>() -> Option<fn(&[u8]) -> Result<Self::Lent<'a>, CodecError>> {
        None
    }

    /// An encoded key as text, for messages. By default its bytes are shown.
    fn describe(_bytes: &[u8]) -> Option<String> {
        None
    }
}

/// The rest of [`Decode`] for a codec whose `decode` borrows nothing.
macro_rules! lend_by_decoding {
    () => {
        type Lent<'a> = Self::Owned;

        #[inline(always)]
        fn lend(bytes: &[u8]) -> Result<Self::Owned, CodecError> {
            Self::decode(bytes)
        }

        #[inline(always)]
        fn without_borrowing<'a>() -> Option<fn(&[u8]) -> Result<Self::Lent<'a>, CodecError>> {
            Some(Self::decode)
        }
    };
}
use lend_by_decoding;

impl<C: Codec, T: Borrow<C::Item>> Encode<T> for C {
    fn encode(item: T) -> Result<impl AsRef<[u8]>, CodecError> {
        C::to_bytes(item.borrow())
    }

    fn encode_checked(item: T) -> Result<impl AsRef<[u8]>, CodecError> {
        C::to_checked_bytes(item.borrow())
    }
}

impl<C: Codec> Decode for C {
    type Owned = C::Item;
    lend_by_decoding!();

    fn name() -> Cow<'static, str> {
        C::NAME.into()
    }

    fn decode(bytes: &[u8]) -> Result<C::Item, CodecError> {
        C::from_bytes(bytes)
    }
}

/// An encoded key for a message.
pub(crate) fn describe<K: Decode>(key: &[u8]) -> String {
    K::describe(key).unwrap_or_else(|| format!("\"{}\"", crate::base::error::Shown(key, 200)))
}
