//! A hash of all that serde can see of a value, to tell whether it came back the same.
//!
//! Bytes cannot tell: `Some(None)` and `None` give the same. The parts of a value are added up, as
//! a hash map or a hash set comes back in another order.

use std::fmt;
use std::hash::{BuildHasher, Hash};

use serde::ser::{self, Serialize};

/// Options and newtypes count too. This only guards the stack; each codec has its own limit.
const MAX_DEPTH: u32 = 640;

pub fn of(item: &impl Serialize) -> Result<u64, Refusal> {
    item.serialize(Outline { depth: 0 })
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

impl ser::Error for Refusal {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self(message.to_string())
    }
}

fn hash(parts: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(parts)
}

#[derive(Clone, Copy)]
struct Outline {
    depth: u32,
}

impl Outline {
    fn part(self, item: &(impl Serialize + ?Sized)) -> Result<u64, Refusal> {
        match self.depth < MAX_DEPTH {
            true => item.serialize(Self {
                depth: self.depth + 1,
            }),
            false => Err(Refusal(super::serde::TOO_DEEP.into())),
        }
    }

    fn parts(self, kind: impl Hash) -> Result<Parts, Refusal> {
        Ok(Parts {
            outline: self,
            sum: hash(kind),
            key: 0,
        })
    }
}

struct Parts {
    outline: Outline,
    sum: u64,
    key: u64,
}

impl Parts {
    fn add(&mut self, key: impl Hash, item: &(impl Serialize + ?Sized)) -> Result<(), Refusal> {
        self.sum = (self.sum).wrapping_add(hash((key, self.outline.part(item)?)));
        Ok(())
    }
}

/// Each call is given as its name, its arguments, and what it gives.
macro_rules! calls {
    ($result:ty, $this:ident; $($call:ident$(<$t:ident>)?($($name:ident: $type:ty),*) => $body:expr;)*) => {$(
        fn $call$(<$t: Serialize + ?Sized>)?($this, $($name: $type),*) -> Result<$result, Refusal> {
            $body
        }
    )*};
}

type Name = &'static str;

impl ser::Serializer for Outline {
    type Ok = u64;
    type Error = Refusal;
    type SerializeSeq = Parts;
    type SerializeTuple = Parts;
    type SerializeTupleStruct = Parts;
    type SerializeTupleVariant = Parts;
    type SerializeMap = Parts;
    type SerializeStruct = Parts;
    type SerializeStructVariant = Parts;

    calls! { u64, self;
        serialize_bool(it: bool) => Ok(hash((1u8, it)));
        serialize_i8(it: i8) => Ok(hash((2u8, it)));
        serialize_i16(it: i16) => Ok(hash((3u8, it)));
        serialize_i32(it: i32) => Ok(hash((4u8, it)));
        serialize_i64(it: i64) => Ok(hash((5u8, it)));
        serialize_i128(it: i128) => Ok(hash((6u8, it)));
        serialize_u8(it: u8) => Ok(hash((7u8, it)));
        serialize_u16(it: u16) => Ok(hash((8u8, it)));
        serialize_u32(it: u32) => Ok(hash((9u8, it)));
        serialize_u64(it: u64) => Ok(hash((10u8, it)));
        serialize_u128(it: u128) => Ok(hash((11u8, it)));
        serialize_f32(it: f32) => Ok(hash((12u8, (!it.is_nan()).then(|| it.to_bits()))));
        serialize_f64(it: f64) => Ok(hash((13u8, (!it.is_nan()).then(|| it.to_bits()))));
        serialize_char(it: char) => Ok(hash((14u8, it)));
        serialize_str(it: &str) => Ok(hash((15u8, it)));
        serialize_bytes(it: &[u8]) => Ok(hash((16u8, it)));
        serialize_none() => Ok(hash(17u8));
        serialize_some<T>(it: &T) => Ok(hash((18u8, self.part(it)?)));
        serialize_unit() => Ok(hash(19u8));
        serialize_unit_struct(name: Name) => Ok(hash((20u8, name)));
        serialize_unit_variant(name: Name, n: u32, _variant: Name) => Ok(hash((21u8, name, n)));
        serialize_newtype_struct<T>(name: Name, it: &T) => Ok(hash((22u8, name, self.part(it)?)));
        serialize_newtype_variant<T>(name: Name, n: u32, _variant: Name, it: &T) =>
            Ok(hash((23u8, name, n, self.part(it)?)));
    }

    calls! { Parts, self;
        serialize_seq(_len: Option<usize>) => self.parts(24u8);
        serialize_tuple(_len: usize) => self.parts(25u8);
        serialize_tuple_struct(name: Name, _len: usize) => self.parts((26u8, name));
        serialize_tuple_variant(name: Name, n: u32, _variant: Name, _len: usize) =>
            self.parts((27u8, name, n));
        serialize_map(_len: Option<usize>) => self.parts(28u8);
        serialize_struct(name: Name, _len: usize) => self.parts((29u8, name));
        serialize_struct_variant(name: Name, n: u32, _variant: Name, _len: usize) =>
            self.parts((30u8, name, n));
    }
}

macro_rules! compounds {
    ($($kind:ident $call:ident($($field:ident)?),)*) => {$(
        impl ser::$kind for Parts {
            type Ok = u64;
            type Error = Refusal;

            fn $call<T: Serialize + ?Sized>(&mut self, $($field: Name,)? item: &T) -> Result<(), Refusal> {
                self.add(($($field,)?), item)
            }

            fn end(self) -> Result<u64, Refusal> {
                Ok(self.sum)
            }
        }
    )*};
}

compounds! {
    SerializeSeq serialize_element(),
    SerializeTuple serialize_element(),
    SerializeTupleStruct serialize_field(),
    SerializeTupleVariant serialize_field(),
    SerializeStruct serialize_field(field),
    SerializeStructVariant serialize_field(field),
}

impl ser::SerializeMap for Parts {
    type Ok = u64;
    type Error = Refusal;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Refusal> {
        self.outline.part(key).map(|key| self.key = key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), Refusal> {
        self.add(self.key, item)
    }

    fn end(self) -> Result<u64, Refusal> {
        Ok(self.sum)
    }
}
