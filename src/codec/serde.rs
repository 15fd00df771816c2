//! Any type that serde knows.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Codec, CodecError};

/// The codec that stores a `T` as MessagePack, with the names of its fields.
///
/// In a value, fields can thus be reordered or dropped, and one that is added reads from old records if it
/// is an `Option` or has `#[serde(default)]`. Reading refuses more than 128 levels of nesting.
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

    fn to_bytes(item: &T) -> Result<Vec<u8>, CodecError> {
        let mut bytes = Vec::with_capacity(128);
        // serde cannot read the compact forms of addresses and their like from a tagged enum.
        let writer = rmp_serde::Serializer::new(&mut bytes).with_struct_map();
        item.serialize(&mut writer.with_human_readable())?;
        Ok(bytes)
    }

    fn from_bytes(mut bytes: &[u8]) -> Result<T, CodecError> {
        let mut reader = rmp_serde::Deserializer::new(&mut bytes).with_human_readable();
        // Its own limit would overflow a thread's stack.
        reader.set_max_depth(129);
        let item = T::deserialize(&mut reader)?;
        match bytes.len() {
            0 => Ok(item),
            more => Err(format!("{more} bytes follow the end of the MessagePack").into()),
        }
    }
}

/// The codec that stores a `T` as JSON. It takes more room than [`MessagePack`], and any program
/// reads it. JSON has no NaN or infinity, so such a float is refused, or in an `Option` stored as `None`.
#[derive(Debug)]
pub struct Json<T>(PhantomData<fn() -> T>);

impl<T: Serialize + DeserializeOwned> Codec for Json<T> {
    type Item = T;

    fn to_bytes(item: &T) -> Result<Vec<u8>, CodecError> {
        let text = serde_json::to_string(item)?;
        // A float that JSON lacks has become a null.
        if text.contains("null") {
            let unreadable =
                |error| format!("its JSON cannot be read back, as with a NaN ({error})");
            Self::from_bytes(text.as_bytes()).map_err(unreadable)?;
        }
        Ok(text.into())
    }

    fn from_bytes(bytes: &[u8]) -> Result<T, CodecError> {
        Ok(serde_json::from_slice(bytes)?)
    }
}
