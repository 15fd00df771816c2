//! MessagePack as JSON and back. What JSON lacks is spelled as an object of one field:
//!
//! ```text
//! {"$bytes":"base64"}   {"$map":[[key,value],…]}   {"$float":"NaN"}   {"$ext":[type,"base64"]}
//! ```

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rmpv::Value;
use serde_json::value::RawValue;

use crate::formats::Decoded;
use crate::formats::jsonl::write_json;

const TAGS: [&str; 4] = ["$bytes", "$map", "$float", "$ext"];

pub fn not_json(error: serde_json::Error) -> String {
    format!("is not JSON ({error}); a string needs its double quotes")
}

/// Each character, and whether it is part of a string.
fn lex(json: &str) -> impl Iterator<Item = (char, bool)> {
    let (mut within, mut escaped) = (false, false);
    json.chars().map(move |c| {
        let was_within = within;
        within ^= c == '"' && !escaped;
        escaped = c == '\\' && !escaped;
        (c, within || was_within)
    })
}

/// The JSON without white space, as the library writes it.
pub fn compact(text: &[u8]) -> Result<String, serde_json::Error> {
    let tokens = lex(serde_json::from_slice::<&RawValue>(text)?.get());
    Ok(tokens
        .filter(|&(c, within)| within || !c.is_whitespace())
        .map(|it| it.0)
        .collect())
}

pub fn from_message_pack(mut stored: &[u8], text: &mut Vec<u8>) -> Decoded<()> {
    // It counts two for each level.
    let value = rmpv::decode::read_value_with_max_depth(&mut stored, 260);
    let value = value.map_err(|error| format!("it is not MessagePack ({error})"))?;
    if !stored.is_empty() {
        return Err(format!(
            "{} bytes follow the end of the MessagePack",
            stored.len()
        ));
    }
    spelled(value).map(|value| write_json(text, &value))
}

pub fn to_message_pack(text: &[u8], stored: &mut Vec<u8>) -> Decoded<()> {
    let value = meant(serde_json::from_slice(text).map_err(not_json)?)?;
    // These were read as floats.
    let bare = String::from_iter(
        lex(&String::from_utf8_lossy(text))
            .filter(|it| !it.1)
            .map(|it| it.0),
    );
    let mut words = bare.split(|c: char| c.is_whitespace() || "[]{},:".contains(c));
    let is_integer =
        |word: &str| word.len() > 18 && word.bytes().all(|it| matches!(it, b'-' | b'0'..=b'9'));
    if words.any(|word| {
        is_integer(word) && word.parse::<i64>().is_err() && word.parse::<u64>().is_err()
    }) {
        return Err(
            "has an integer of over 64 bits; give its 16 big-endian bytes as $bytes".into(),
        );
    }
    rmpv::encode::write_value(stored, &value).map_err(|error| error.to_string())
}

fn tag_of(fields: &[(Value, Value)]) -> Option<&str> {
    let [(name, _)] = fields else { return None };
    name.as_str().filter(|name| TAGS.contains(name))
}

/// The same with only what JSON has.
fn spelled(value: Value) -> Decoded<Value> {
    let tagged = |tag: &str, value: Value| Value::Map(vec![(tag.into(), value)]);
    Ok(match value {
        Value::String(text) if text.is_err() => return Err("a string in it is not UTF-8".into()),
        Value::F32(number) if !number.is_finite() => spelled(Value::F64(number.into()))?,
        Value::F64(number) if !number.is_finite() => tagged("$float", number.to_string().into()),
        Value::Binary(bytes) => tagged("$bytes", STANDARD.encode(bytes).into()),
        Value::Ext(kind, bytes) => tagged(
            "$ext",
            Value::Array(vec![kind.into(), STANDARD.encode(bytes).into()]),
        ),
        Value::Array(items) => {
            Value::Array(items.into_iter().map(spelled).collect::<Decoded<_>>()?)
        }
        Value::Map(fields)
            if tag_of(&fields).is_none() && fields.iter().all(|it| it.0.is_str()) =>
        {
            let fields = fields
                .into_iter()
                .map(|(name, value)| Ok((name, spelled(value)?)));
            Value::Map(fields.collect::<Decoded<_>>()?)
        }
        Value::Map(fields) => {
            let pairs = fields
                .into_iter()
                .map(|(key, value)| Value::Array(vec![key, value]));
            tagged("$map", spelled(Value::Array(pairs.collect()))?)
        }
        plain => plain,
    })
}

/// Undoes [`spelled`].
fn meant(value: Value) -> Decoded<Value> {
    Ok(match value {
        Value::Array(items) => Value::Array(items.into_iter().map(meant).collect::<Decoded<_>>()?),
        Value::Map(fields) => match tag_of(&fields) {
            Some(tag) => untagged(tag, meant(fields[0].1.clone())?)
                .ok_or_else(|| format!("has a malformed {tag}"))?,
            None => {
                let fields = fields
                    .into_iter()
                    .map(|(name, value)| Ok((name, meant(value)?)));
                Value::Map(fields.collect::<Decoded<_>>()?)
            }
        },
        plain => plain,
    })
}

fn untagged(tag: &str, value: Value) -> Option<Value> {
    let bytes = |value: &Value| STANDARD.decode(value.as_str()?).ok();
    let pair = |value: Value| {
        <[Value; 2]>::try_from(Vec::try_from(value).ok()?)
            .ok()
            .map(<(_, _)>::from)
    };
    Some(match tag {
        "$bytes" => Value::Binary(bytes(&value)?),
        "$float" => Value::F64(value.as_str()?.parse().ok()?),
        "$map" => Value::Map(
            Vec::<Value>::try_from(value)
                .ok()?
                .into_iter()
                .map(pair)
                .collect::<Option<_>>()?,
        ),
        _ => {
            let (kind, data) = pair(value)?;
            Value::Ext(kind.as_i64()?.try_into().ok()?, bytes(&data)?)
        }
    })
}
