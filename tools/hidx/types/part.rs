//! A type that is not a tuple.

use std::fmt::Debug;
use std::str::FromStr;

use hidx::codec::{Decode, Encode};

use super::json;
use crate::formats::literal::quote;
use crate::formats::{Decoded, jsonl};

#[derive(Clone, Copy)]
pub enum Part {
    Bytes,
    String,
    Nothing,
    Number(Number),
    Array(Number, usize),
    MessagePack,
    Json,
}

/// One of the library's codecs for numbers.
#[derive(Clone, Copy)]
pub struct Number {
    name: &'static str,
    width: usize,
    read: fn(&str) -> Option<Vec<u8>>,
    show: fn(&[u8]) -> Decoded<String>,
}

impl Number {
    fn of<N: Encode<N> + Decode<Owned: Debug> + FromStr>(name: &'static str) -> Self {
        Self {
            name,
            width: size_of::<N>(),
            read: |text| Some(N::encode(text.parse().ok()?).ok()?.as_ref().into()),
            show: |bytes| {
                Ok(format!(
                    "{:?}",
                    N::decode(bytes).map_err(|e| e.to_string())?
                ))
            },
        }
    }

    fn named(name: &str) -> Option<Self> {
        macro_rules! all {
            ($($number:ty)*) => { [$(Self::of::<$number>(stringify!($number))),*] };
        }
        let all = all!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64);
        all.into_iter().find(|number| number.name == name)
    }

    fn read(self, text: &[u8], stored: &mut Vec<u8>) -> Decoded<()> {
        let bytes = str::from_utf8(text.trim_ascii()).ok().and_then(self.read);
        // A float that is too large parses as infinity.
        let is_infinite = |bytes: &Vec<u8>| (self.show)(bytes).is_ok_and(|it| it.ends_with("inf"));
        let bytes =
            bytes.filter(|bytes| !is_infinite(bytes) || !text.iter().any(u8::is_ascii_digit));
        let wrong = || format!("{} is not a number of the type {}", quote(text), self.name);
        bytes.map(|bytes| stored.extend(bytes)).ok_or_else(wrong)
    }
}

impl FromStr for Part {
    type Err = String;

    fn from_str(name: &str) -> Decoded<Self> {
        let array = || {
            let (number, count) = name.strip_suffix(']')?.split_once('[')?;
            Some(Self::Array(
                Number::named(number)?,
                count.parse::<u32>().ok()? as usize,
            ))
        };
        let known = "the types are bytes, string, u8 to u128, i8 to i128, f32, f64, arrays such \
                     as u8[16], msgpack, json and none, or several joined by commas, such as string,u32";
        Ok(match name {
            "bytes" => Self::Bytes,
            "string" | "String" | "str" => Self::String,
            "msgpack" | "messagepack" => Self::MessagePack,
            "json" => Self::Json,
            "none" => Self::Nothing,
            _ => Number::named(name)
                .map(Self::Number)
                .or_else(array)
                .ok_or(known)?,
        })
    }
}

impl Part {
    pub fn name(self) -> String {
        match self {
            Self::Bytes => "bytes".into(),
            Self::String => "string".into(),
            Self::Nothing => "none".into(),
            Self::Number(number) => number.name.into(),
            Self::Array(number, count) => format!("{}[{count}]", number.name),
            Self::MessagePack => "msgpack".into(),
            Self::Json => "json".into(),
        }
    }

    pub fn width(self) -> Option<usize> {
        match self {
            Self::Number(number) => Some(number.width),
            Self::Array(number, count) => Some(number.width * count),
            Self::Nothing => Some(0),
            _ => None,
        }
    }

    /// Appends what `text` stands for.
    pub fn read(self, text: &[u8], stored: &mut Vec<u8>) -> Decoded<()> {
        let wrong = |cause| format!("{} {cause}", quote(text));
        match self {
            Self::String if str::from_utf8(text).is_err() => {
                return Err(wrong("is not UTF-8".into()));
            }
            Self::Nothing if !text.is_empty() => {
                return Err(wrong("is not empty, as the type none is".into()));
            }
            Self::Bytes | Self::String | Self::Nothing => stored.extend_from_slice(text),
            Self::Number(number) => number.read(text, stored)?,
            Self::Array(number, count) => {
                let inner = text
                    .trim_ascii()
                    .strip_prefix(b"[")
                    .and_then(|it| it.strip_suffix(b"]"));
                let inner = inner.map(|inner| inner.split(|&byte| byte == b','));
                let inner = inner.filter(|inner| inner.clone().count() == count);
                let mut inner =
                    inner.ok_or_else(|| wrong(format!("is not an array of {count} numbers")))?;
                inner.try_for_each(|text| number.read(text, stored))?;
            }
            Self::MessagePack => json::to_message_pack(text, stored).map_err(wrong)?,
            Self::Json => stored.extend(
                json::compact(text)
                    .map_err(json::not_json)
                    .map_err(wrong)?
                    .bytes(),
            ),
        }
        Ok(())
    }

    /// Appends the text of `stored`, and returns whether that is JSON.
    pub fn show(self, stored: &[u8], text: &mut Vec<u8>) -> Decoded<bool> {
        let start = text.len();
        match self {
            Self::Nothing => <()>::decode(stored).map_err(|e| e.to_string())?,
            Self::Bytes => text.extend_from_slice(stored),
            Self::String => text.extend(String::lend(stored).map_err(|e| e.to_string())?.bytes()),
            Self::Number(number) => text.extend((number.show)(stored)?.bytes()),
            Self::Array(number, count) if stored.len() != number.width * count => {
                return Err(format!(
                    "it has {} bytes, and not {}",
                    stored.len(),
                    number.width * count
                ));
            }
            Self::Array(number, _) => {
                let numbers: Decoded<Vec<_>> =
                    stored.chunks(number.width).map(number.show).collect();
                text.extend(format!("[{}]", numbers?.join(",")).bytes());
            }
            Self::MessagePack => json::from_message_pack(stored, text)?,
            Self::Json => {
                let json =
                    json::compact(stored).map_err(|cause| format!("it is not JSON ({cause})"));
                let _ = jsonl::without_controls(text, &json?);
            }
        }
        Ok(match self {
            Self::Bytes | Self::String | Self::Nothing => false,
            Self::MessagePack | Self::Json => true,
            // JSON has no NaN or infinity.
            _ => !text[start..].iter().any(|byte| b"Ni".contains(byte)),
        })
    }
}
