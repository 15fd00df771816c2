//! One JSON object's fields, with the values left as written so that numbers keep their digits.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::Decoded;
use super::literal::quote;

/// Not JSON, but Python writes these for floats that have no digits.
const NON_FINITE: [&[u8]; 3] = [b"NaN", b"Infinity", b"-Infinity"];

pub struct Object<'a> {
    pub text: &'a [u8],
    /// Names and values, in order. Repeated names are kept, where a map would merge them.
    fields: Vec<(Cow<'a, [u8]>, &'a [u8])>,
}

impl<'a> Object<'a> {
    pub fn parse(text: &'a [u8]) -> Decoded<Self> {
        if text.trim_ascii_start().starts_with(b"[") {
            return Err("a JSON array, not an object a line; convert it with `jq -c '.[]'`".into());
        }
        let masked = &mask_non_finite(text);
        let mut json = serde_json::Deserializer::from_slice(masked);
        let fields = json.deserialize_map(Splitter { text, masked });
        let fields = fields
            .and_then(|it| json.end().map(|()| it))
            .map_err(|error| {
                let error = error.to_string().replace(" line 1 column", " column");
                format!("bad JSON ({error}); put one whole object on each line, as `jq -c .` does")
            })?;
        let text = text.trim_ascii();
        Ok(Self { text, fields })
    }

    pub fn len(&self) -> usize {
        self.fields.len()
    }

    /// Each field's name and JSON text.
    pub fn fields(&self) -> impl Iterator<Item = (&[u8], &'a [u8])> {
        self.fields.iter().map(|(name, json)| (&**name, *json))
    }

    /// The field with exactly this name, or else the one that it names as a path such as `a.b`.
    pub fn find(&self, path: &str) -> Decoded<Option<&'a [u8]>> {
        if let Some(value) = self.field(path)? {
            return Ok(Some(value));
        }
        // Names on the way may hold dots themselves.
        for (dot, _) in path.rmatch_indices('.') {
            if let Some(inner @ [b'{', ..]) = self.field(&path[..dot])?
                && let Some(value) = Object::parse(inner)?.find(&path[dot + 1..])?
            {
                return Ok(Some(value));
            }
        }
        Ok(None)
    }

    /// Adds a field for each of these paths that leads into another.
    #[cfg(feature = "table")]
    pub fn lift(&mut self, paths: &[String]) -> Decoded<()> {
        for path in paths.iter().filter(|it| it.contains('.')) {
            if self.field(path)?.is_none()
                && let Some(json) = self.find(path)?
            {
                self.fields.push((path.clone().into_bytes().into(), json));
            }
        }
        Ok(())
    }

    pub fn require(&self, path: &str) -> Decoded<&'a [u8]> {
        let advice = "choose fields with --key and --value";
        (self.find(path)?).ok_or_else(|| format!("{}; {advice}", self.lacks(path)))
    }

    /// Says that there is no such field, and which there are.
    pub fn lacks(&self, path: &str) -> String {
        let names: Vec<_> = self.fields.iter().take(20).map(|f| quote(&f.0)).collect();
        let (path, names) = (quote(path.as_bytes()), names.join(", "));
        format!("no field {path} among [{names}]")
    }

    fn field(&self, name: &str) -> Decoded<Option<&'a [u8]>> {
        let mut found = self.fields.iter().filter(|f| *f.0 == *name.as_bytes());
        match (found.next(), found.next()) {
            (first, None) => Ok(first.map(|field| field.1)),
            _ => Err(format!(
                "the field {} appears twice; remove one",
                quote(name.as_bytes())
            )),
        }
    }
}

/// The fields that no line has had yet, each with the first line and its complaint.
pub struct Absent(Vec<(String, Option<(u64, String)>)>);

impl Absent {
    pub fn new(names: &[String]) -> Self {
        Self(names.iter().map(|name| (name.clone(), None)).collect())
    }

    pub fn see(&mut self, object: &Object<'_>, line: u64) {
        self.0.retain_mut(|(name, first)| {
            first.get_or_insert_with(|| (line, object.lacks(name)));
            object.find(name) == Ok(None)
        });
    }

    /// A field that no line has is more likely misspelled than optional.
    pub fn finish(&self, option: &str) -> super::Result<()> {
        let Some((_, Some((line, lack)))) = self.0.first() else {
            return Ok(());
        };
        let cause = format!("here and on every other line, {lack}; choose one with {option}");
        Err(super::bad(*line, cause))
    }
}

/// The JSON text of each item of an array.
#[cfg(feature = "table")]
pub fn items(array: &[u8]) -> Decoded<Vec<&[u8]>> {
    let masked = mask_non_finite(array);
    let items: Vec<&RawValue> = serde_json::from_slice(&masked).map_err(|it| it.to_string())?;
    Ok(items
        .iter()
        .map(|item| &array[place(&masked, item)])
        .collect())
}

/// Where `part` is in the `text` that it was parsed from.
fn place(text: &[u8], part: &RawValue) -> Range<usize> {
    let start = part.get().as_ptr().addr() - text.as_ptr().addr();
    start..start + part.get().len()
}

/// A string's characters, or any other value's JSON text.
pub fn contents(json: &[u8]) -> Decoded<Cow<'_, [u8]>> {
    match json {
        [b'"', inner @ .., b'"'] if !inner.contains(&b'\\') => Ok(inner.into()),
        [b'"', ..] => match serde_json::from_slice::<String>(json) {
            Ok(string) => Ok(string.into_bytes().into()),
            Err(_) => Err("a string holds half of a surrogate pair; correct it".into()),
        },
        other => Ok(other.into()),
    }
}

/// Puts an empty array of the same length in place of each `NaN` and `Infinity`, so that the
/// parser takes them just where a value may stand, and every offset stays true.
fn mask_non_finite(text: &[u8]) -> Cow<'_, [u8]> {
    let mut masked = Cow::Borrowed(text);
    let is_word = |at: usize| NON_FINITE.iter().find(|word| text[at..].starts_with(word));
    if !memchr::memchr2_iter(b'N', b'I', text).any(|at| is_word(at).is_some()) {
        return masked;
    }
    let (mut at, mut in_string) = (0, false);
    while let Some(&byte) = text.get(at) {
        if in_string || byte == b'"' {
            in_string ^= byte == b'"';
            at += 1 + usize::from(byte == b'\\');
        } else if let Some(word) = is_word(at) {
            let array = &mut masked.to_mut()[at..at + word.len()];
            array.fill(b' ');
            (array[0], array[word.len() - 1]) = (b'[', b']');
            at += word.len();
        } else {
            at += 1;
        }
    }
    masked
}

/// Cuts `text` where the parser finds the names and values of `masked`.
struct Splitter<'a, 'm> {
    text: &'a [u8],
    masked: &'m [u8],
}

impl<'a, 'm> Visitor<'m> for Splitter<'a, 'm> {
    type Value = Vec<(Cow<'a, [u8]>, &'a [u8])>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'m>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let (mut fields, cut) = (Vec::new(), |part| &self.text[place(self.masked, part)]);
        while let Some((name, value)) = map.next_entry()? {
            fields.push((contents(cut(name)).map_err(Error::custom)?, cut(value)));
        }
        Ok(fields)
    }
}
