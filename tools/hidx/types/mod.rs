//! `--key-type` and `--value-type`: between text and what the library's codecs store.

mod json;
mod maps;
mod part;

use std::fmt;
use std::str::FromStr;

use clap::Args;
use hidx::parts::{push_part, take_part};

pub use self::maps::{MapName, Use, has_types_or_bound};
use self::part::Part;
use crate::formats::Decoded;
use crate::formats::literal::{self, quote};
use crate::process::failure::{Failure, Result};

#[derive(Args, Clone, Default)]
pub struct Types {
    /// How the keys are stored: bytes, string, a number such as u64, i32 or f64, an array such as
    /// u8[16], msgpack or json; or a tuple such as string,u32, whose parts are joined by tabs
    /// [default: what the map has recorded]
    #[arg(
        long,
        value_name = "TYPE",
        conflicts_with = "hex",
        help_heading = "Types"
    )]
    key_type: Option<Type>,
    /// The same for values; msgpack is shown and read as JSON
    #[arg(
        long,
        value_name = "TYPE",
        conflicts_with = "hex",
        help_heading = "Types"
    )]
    value_type: Option<Type>,
}

static BYTES: Type = Type {
    parts: Vec::new(),
    must_fit: None,
};

impl Types {
    pub fn are_given(&self) -> bool {
        self.key_type.is_some() || self.value_type.is_some()
    }

    pub fn key(&self) -> &Type {
        self.key_type.as_ref().unwrap_or(&BYTES)
    }

    pub fn value(&self) -> &Type {
        self.value_type.as_ref().unwrap_or(&BYTES)
    }

    /// A stored key for a message.
    pub fn key_text(&self, key: &[u8]) -> Vec<u8> {
        let mut text = Vec::new();
        self.key()
            .show(key, &mut text)
            .map_or_else(|_| key.into(), |_| text)
    }

    /// See [`Type::show`].
    pub fn show_key(&self, key: &[u8], text: &mut Vec<u8>) -> Result<bool> {
        self.key().show(key, text).map_err(|cause| {
            let key = quote(key);
            Failure::usage(format!(
                "the key {key} does not fit --key-type {}: {cause}",
                self.key()
            ))
        })
    }

    pub fn show_value(&self, key: &[u8], value: &[u8], text: &mut Vec<u8>) -> Result<bool> {
        self.value().show(value, text).map_err(|cause| {
            let key = quote(&self.key_text(key));
            Failure::usage(format!(
                "the value of the key {key} does not fit --value-type {}: {cause}",
                self.value()
            ))
        })
    }
}

/// The parts of a tuple, or one part, or none for bytes.
#[derive(Clone, Default)]
pub struct Type {
    parts: Vec<Part>,
    /// For bytes that go into a map of this type.
    must_fit: Option<Box<Type>>,
}

/// Its name as a map records it.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.parts.iter().map(|it| it.name())).join(","))
    }
}

impl FromStr for Type {
    type Err = String;

    fn from_str(names: &str) -> Decoded<Self> {
        let parts: Decoded<_> = names.split(',').map(|name| name.trim().parse()).collect();
        Ok(Self {
            parts: parts?,
            must_fit: None,
        })
    }
}

impl Type {
    fn bytes_of(kind: Self) -> Self {
        let (parts, must_fit) = (vec![Part::Bytes], Some(kind.into()));
        Self { parts, must_fit }
    }

    /// Refuses `stored` bytes that are not of this type.
    pub fn check(&self, stored: &[u8]) -> Decoded<()> {
        let kind = self.must_fit.as_deref().unwrap_or(self);
        let shown = (!kind.is_bytes()).then(|| kind.show(stored, &mut Vec::new()));
        let misfit = |cause| {
            format!(
                "{} does not fit the map's type {kind}: {cause}",
                quote(stored)
            )
        };
        shown.transpose().map(drop).map_err(misfit)
    }

    pub fn is_bytes(&self) -> bool {
        matches!(self.parts[..], [] | [Part::Bytes])
    }

    /// Whether its text is any JSON, a string included.
    pub fn is_json(&self) -> bool {
        matches!(self.parts[..], [Part::Json | Part::MessagePack])
    }

    /// The number of tabs in its text, if that is fixed.
    pub fn tabs(&self) -> Option<usize> {
        (!matches!(self.parts[..], [] | [Part::Bytes | Part::String])).then(|| self.parts.len() - 1)
    }

    /// Sets `stored` to what `text` stands for.
    pub fn read(&self, text: &[u8], stored: &mut Vec<u8>) -> Decoded<()> {
        stored.clear();
        let parts = match &self.parts[..] {
            [] | [Part::Bytes] => {
                return self
                    .check(text)
                    .and_then(|()| Part::Bytes.read(text, stored));
            }
            [part] => return part.read(text, stored),
            parts => parts,
        };
        let fields = text.split(|&byte| byte == b'\t');
        if fields.clone().count() != parts.len() {
            let (text, count) = (quote(text), parts.len());
            return Err(format!("{text} is not {count} parts joined by tabs"));
        }
        for (n, (part, mut field)) in (1..).zip(parts.iter().zip(fields)) {
            let (mut spelled, mut bytes) = (Vec::new(), Vec::new());
            if field.starts_with(literal::OPENING) {
                literal::read(field, &mut spelled)?;
                field = &spelled;
            }
            part.read(field, &mut bytes)?;
            push_part(stored, &bytes, part.width(), n == parts.len()).map_err(|e| e.to_string())?;
        }
        Ok(())
    }

    /// Sets `text` to what `stored` stands for, and returns whether that is JSON.
    pub fn show(&self, mut stored: &[u8], text: &mut Vec<u8>) -> Decoded<bool> {
        text.clear();
        let parts = match &self.parts[..] {
            [] => return Part::Bytes.show(stored, text),
            [part] => return part.show(stored, text),
            parts => parts,
        };
        for (n, part) in (1..).zip(parts) {
            let (bytes, mut field) = (
                take_part(&mut stored, part.width(), n == parts.len()),
                Vec::new(),
            );
            part.show(bytes.map_err(|e| e.to_string())?, &mut field)?;
            match field.contains(&b'\t') || field.starts_with(literal::OPENING) {
                true => literal::write(text, &field),
                false => text.extend(field),
            }
            text.push(b'\t');
        }
        text.pop();
        Ok(false)
    }
}
