//! Any type that serde knows.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Codec, CodecError, outline, unreadable};

const MAX_DEPTH: usize = 128;
pub const TOO_DEEP: &str = "it has more than 128 levels of nesting";

/// The bytes of `item`, if what they decode to is the same.
fn checked<C: Codec<Item: Serialize>>(item: &C::Item) -> Result<Vec<u8>, CodecError> {
    // First, as it stops at a depth that would overflow the encoder's stack.
    let before = outline::of(item)?;
    let bytes = C::to_bytes(item)?;
    let cause = match C::from_bytes(&bytes) {
        Ok(back) if outline::of(&back)? == before => return Ok(bytes),
        Ok(_) => "it would read back as another value".into(),
        Err(cause) => unreadable(cause),
    };
    let usual = "`Some(None)`, a NaN or an infinity in JSON, a skipped field, or an untagged enum";
    Err(format!("{cause}; look for {usual}").into())
}

/// The codec that stores a `T` as MessagePack, with the names of its fields.
///
/// In a value, fields can thus be reordered or dropped, and one that is added reads from old records if it
/// is an `Option` or has `#[serde(default)]`. A value that would not read back the same is
/// refused, and so are more than 128 levels of nesting. Untagged variants that serde writes alike
/// cannot be told apart, and read back as the first of them.
///
/// ```
/// use hidx::codec::MessagePack;
///
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct User {
///     name: String,
///     #[serde(default)]
///     admin: bool,
/// }
///
/// # let dir = tempfile::tempdir()?;
/// let users = hidx::SharedIndex::open(dir.path().join("users.hidx"))?;
/// let users = users.typed::<u64, MessagePack<User>>();
/// users.insert(7, User { name: "Ada".into(), admin: true })?;
/// assert!(users.get(7)?.is_some_and(|user| user.admin));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct MessagePack<T>(PhantomData<fn() -> T>);

impl<T: Serialize + DeserializeOwned> Codec for MessagePack<T> {
    type Item = T;
    const NAME: &'static str = "msgpack";

    fn to_bytes(item: &T) -> Result<Vec<u8>, CodecError> {
        let mut bytes = Vec::with_capacity(128);
        // serde cannot read the compact forms of addresses and their like from a tagged enum.
        let writer = rmp_serde::Serializer::new(&mut bytes).with_struct_map();
        item.serialize(&mut writer.with_human_readable())?;
        Ok(bytes)
    }

    fn from_bytes(mut bytes: &[u8]) -> Result<T, CodecError> {
        if is_too_deep(bytes) == Some(true) {
            return Err(TOO_DEEP.into());
        }
        let mut reader = rmp_serde::Deserializer::new(&mut bytes).with_human_readable();
        let item = T::deserialize(&mut reader)?;
        match bytes.len() {
            0 => Ok(item),
            more => Err(format!("{more} bytes follow the end of the MessagePack").into()),
        }
    }

    fn to_checked_bytes(item: &T) -> Result<Vec<u8>, CodecError> {
        checked::<Self>(item)
    }
}

/// The decoder's own count leaves out enums. `None` if the bytes end too soon.
fn is_too_deep(mut bytes: &[u8]) -> Option<bool> {
    let opens = |byte: &&u8| matches!(byte, 0x80..=0x9f | 0xdc..=0xdf);
    if bytes.iter().filter(opens).count() <= MAX_DEPTH {
        return Some(false);
    }
    // The items that each open array or map has yet to get.
    let mut left = vec![1];
    while let Some(items) = left.last_mut() {
        if *items == 0 {
            left.pop();
            continue;
        }
        *items -= 1;
        let marker = *bytes.split_off_first()?;
        let mut number = |power: u8| {
            let digits = bytes.split_off(..1usize << power)?;
            Some(digits.iter().fold(0, |n, &digit| n << 8 | u64::from(digit)))
        };
        let (skipped, inner) = match marker {
            0x80..=0x8f => (0, Some(2 * u64::from(marker & 15))),
            0x90..=0x9f => (0, Some(u64::from(marker & 15))),
            0xdc | 0xdd => (0, Some(number(marker - 0xdb)?)),
            0xde | 0xdf => (0, Some(2 * number(marker - 0xdd)?)),
            0xa0..=0xbf => (u64::from(marker & 31), None),
            0xc4..=0xc6 => (number(marker - 0xc4)?, None),
            0xc7..=0xc9 => (number(marker - 0xc7)? + 1, None),
            0xca..=0xd3 => (1 << (marker & 3), None),
            0xd4..=0xd8 => ((1 << (marker - 0xd4)) + 1, None),
            0xd9..=0xdb => (number(marker - 0xd9)?, None),
            _ => (0, None),
        };
        bytes.split_off(..usize::try_from(skipped).ok()?)?;
        left.extend(inner);
        if left.len() > MAX_DEPTH + 1 {
            return Some(true);
        }
    }
    Some(false)
}

/// The codec that stores a `T` as JSON. It takes more room than [`MessagePack`], and any program
/// reads it. A value that would not read back the same is refused, such as a NaN, an infinity, or
/// one with 128 levels of nesting.
#[derive(Debug)]
pub struct Json<T>(PhantomData<fn() -> T>);

impl<T: Serialize + DeserializeOwned> Codec for Json<T> {
    type Item = T;
    const NAME: &'static str = "json";

    fn to_bytes(item: &T) -> Result<Vec<u8>, CodecError> {
        Ok(serde_json::to_vec(item)?)
    }

    fn from_bytes(bytes: &[u8]) -> Result<T, CodecError> {
        Ok(serde_json::from_slice(bytes)?)
    }

    fn to_checked_bytes(item: &T) -> Result<Vec<u8>, CodecError> {
        checked::<Self>(item)
    }
}
