//! The narrowest type that holds every value of a JSON field, however late in the file it comes.
//!
//! `arrow-json`'s own inference would make floats of integers past 63 bits.

use std::collections::HashMap;

use arrow_schema::{DataType, Field, Fields};

use crate::formats::Decoded;
use crate::formats::json_object::{Object, items};
use crate::formats::literal::quote;

/// An object with more names is a map, and each row would pay for every name in the file.
const MAX_FIELDS: usize = 1000;
const MAX_COLUMNS: usize = 10_000;
const MAX_DEPTH: usize = 12;
/// The integers up to this are floats too.
const EXACT: u128 = 1 << f64::MANTISSA_DIGITS;
const DECIMAL_DIGITS: u8 = 38;

#[derive(Default)]
pub enum Type {
    /// Nothing but null so far.
    #[default]
    Unknown,
    Boolean,
    /// With the least and the greatest.
    Integer(i128, i128),
    Float,
    String,
    List(Box<Type>),
    Struct(Columns),
    /// No type holds them all, from this line on and for this reason.
    Text(u64, &'static str),
}

/// An object's fields, in the order of their first appearance.
#[derive(Default)]
pub struct Columns {
    pub fields: Vec<(String, Type)>,
    places: HashMap<Vec<u8>, usize>,
    /// For each field, the number of the latest object that had it.
    seen: Vec<u64>,
    objects: u64,
}

impl Columns {
    /// Where a name is. Most files keep one order, so `guess` is mostly right.
    pub fn place(&self, name: &[u8], guess: usize) -> Option<usize> {
        match self.fields.get(guess) {
            Some((known, _)) if known.as_bytes() == name => Some(guess),
            _ => self.places.get(name).copied(),
        }
    }

    /// Takes in the fields of a line that are `wanted`.
    pub fn see_line(
        &mut self,
        object: &Object<'_>,
        line: u64,
        wanted: impl Fn(&[u8]) -> bool,
    ) -> Decoded<()> {
        self.see(object.fields().filter(|(name, _)| wanted(name)), line, 0)?;
        if self.fields.len() > MAX_COLUMNS {
            return Err(format!(
                "over {MAX_COLUMNS} different fields; choose columns with --value"
            ));
        }
        Ok(())
    }

    fn see<'a>(
        &mut self,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])>,
        line: u64,
        depth: usize,
    ) -> Decoded<()> {
        self.objects += 1;
        for (guess, (name, json)) in fields.enumerate() {
            let place = self.place(name, guess).unwrap_or_else(|| {
                self.places.insert(name.into(), self.fields.len());
                self.fields
                    .push((String::from_utf8_lossy(name).into(), Type::Unknown));
                self.seen.push(0);
                self.fields.len() - 1
            });
            if std::mem::replace(&mut self.seen[place], self.objects) == self.objects {
                return Err(format!(
                    "the field {} appears twice; remove one",
                    quote(name)
                ));
            }
            self.fields[place].1.see(json, line, depth)?;
        }
        Ok(())
    }

    pub fn arrow(&self) -> Fields {
        let field = |(name, kind): &(String, Type)| Field::new(name, kind.arrow(), true);
        self.fields.iter().map(field).collect()
    }

    /// Tells `note` of each field that is stored as text for want of a type, below `path`.
    pub fn explain(&self, path: &str, note: &mut impl FnMut(String)) {
        for (name, kind) in &self.fields {
            let (path, mut kind) = (format!("{path}{name}"), kind);
            while let Type::List(items) = kind {
                kind = items;
            }
            match kind {
                Type::Struct(columns) => columns.explain(&format!("{path}."), note),
                Type::Text(line, reason) => note(format!(
                    "line {line}: the field {} {reason}, so it is stored as text",
                    quote(path.as_bytes())
                )),
                _ => {}
            }
        }
    }
}

impl Type {
    fn see(&mut self, json: &[u8], line: u64, depth: usize) -> Decoded<()> {
        let text = |reason| Self::Text(line, reason);
        match (&mut *self, json) {
            (Self::Text(..), _) | (_, b"null") | (Self::String, [b'"', ..]) => {}
            (Self::Boolean, b"true" | b"false") => {}
            (Self::Unknown, [b'"', ..]) => *self = Self::String,
            (Self::Unknown, b"true" | b"false") => *self = Self::Boolean,
            (Self::Unknown, [b'[' | b'{', ..]) if depth == MAX_DEPTH => {
                *self = text("is nested too deeply");
            }
            (Self::Unknown, [first @ (b'[' | b'{'), ..]) => {
                *self = match first {
                    b'[' => Self::List(Box::default()),
                    _ => Self::Struct(Columns::default()),
                };
                self.see(json, line, depth)?;
            }
            (Self::List(kind), [b'[', ..]) => {
                (items(json)?.iter()).try_for_each(|item| kind.see(item, line, depth + 1))?;
            }
            (Self::Struct(columns), [b'{', ..]) => {
                columns.see(Object::parse(json)?.fields(), line, depth + 1)?;
                if columns.fields.len() > MAX_FIELDS {
                    *self = text("has too many different fields");
                }
            }
            (
                Self::Unknown | Self::Integer(..) | Self::Float,
                [b'-' | b'0'..=b'9' | b'N' | b'I', ..],
            ) => {
                *self =
                    (self.with_number(json)).unwrap_or(text("has numbers that no one type holds"));
            }
            _ => *self = text("has values of several types"),
        }
        Ok(())
    }

    fn with_number(&self, json: &[u8]) -> Option<Self> {
        let is_exact = |number: i128| number.unsigned_abs() <= EXACT;
        if json[1..].iter().all(u8::is_ascii_digit) {
            let number: i128 = number(json)?;
            (number.unsigned_abs() < 10u128.pow(DECIMAL_DIGITS.into())).then_some(())?;
            return match *self {
                Self::Integer(low, high) => Some(Self::Integer(low.min(number), high.max(number))),
                Self::Float => is_exact(number).then_some(Self::Float),
                _ => Some(Self::Integer(number, number)),
            };
        }
        let overflows = number::<f64>(json)?.is_infinite() && !json.ends_with(b"Infinity");
        let rounds = matches!(*self, Self::Integer(low, high) if !is_exact(low) || !is_exact(high));
        (!overflows && !rounds).then_some(Self::Float)
    }

    /// How many cells a value takes even if it is null.
    pub fn cells(&self) -> usize {
        match self {
            Self::Struct(columns) => columns.fields.iter().fold(1, |sum, it| sum + it.1.cells()),
            _ => 1,
        }
    }

    pub fn arrow(&self) -> DataType {
        match *self {
            Self::Boolean => DataType::Boolean,
            Self::Integer(low, high) if low >= i64::MIN.into() && high <= i64::MAX.into() => {
                DataType::Int64
            }
            Self::Integer(0.., high) if high <= u64::MAX.into() => DataType::UInt64,
            Self::Integer(..) => DataType::Decimal128(DECIMAL_DIGITS, 0),
            Self::Float => DataType::Float64,
            Self::List(ref items) => DataType::new_list(items.arrow(), true),
            // Parquet cannot hold a struct without fields.
            Self::Struct(ref columns) if !columns.fields.is_empty() => {
                DataType::Struct(columns.arrow())
            }
            _ => DataType::Utf8,
        }
    }
}

pub fn number<T: std::str::FromStr>(json: &[u8]) -> Option<T> {
    str::from_utf8(json).ok()?.parse().ok()
}
