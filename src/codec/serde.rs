//! Any type that serde knows.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Codec, CodecError};

/// The codec that stores a `T` as MessagePack, with the names of its fields.
///
/// Fields can thus be reordered or dropped, and one that is added reads from old records if it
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
        Ok(rmp_serde::to_vec_named(item)?)
    }

    fn from_bytes(mut bytes: &[u8]) -> Result<T, CodecError> {
        let mut reader = rmp_serde::Deserializer::new(&mut bytes);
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
/// reads it. JSON has no NaN or infinity: such a float is stored as `null`, and cannot be read back.
#[derive(Debug)]
pub struct Json<T>(PhantomData<fn() -> T>);

impl<T: Serialize + DeserializeOwned> Codec for Json<T> {
    type Item = T;

    fn to_bytes(item: &T) -> Result<Vec<u8>, CodecError> {
        Ok(serde_json::to_vec(item)?)
    }

    fn from_bytes(bytes: &[u8]) -> Result<T, CodecError> {
        Ok(serde_json::from_slice(bytes)?)
    }
}
