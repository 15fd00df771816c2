//! The categories of a dictionary column.
//!
//! Rows hold values, not codes, as a stream may bring new categories after the metadata is
//! written. The metadata lists those known by then, which keeps their order and the unused ones.

use ahash::AHashMap;

use super::column::Column;

/// Distinct values in their Avro encoding, numbered in the order in which they came.
#[derive(Clone, Default)]
pub struct Categories {
    codes: AHashMap<Box<[u8]>, usize>,
    /// All of them, end to end.
    encoded: Vec<u8>,
}

impl Categories {
    pub fn parse(column: &Column, mut encoded: &[u8]) -> Option<Self> {
        let mut categories = Self::default();
        while !encoded.is_empty() {
            categories.add(next_value(column, &mut encoded)?);
        }
        Some(categories)
    }

    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    pub fn len(&self) -> usize {
        self.codes.len()
    }

    #[inline]
    pub fn code(&self, value: &[u8]) -> Option<usize> {
        self.codes.get(value).copied()
    }

    /// Gives the code of `value`, which is the next one if it is new.
    pub fn add(&mut self, value: &[u8]) -> usize {
        self.code(value).unwrap_or_else(|| {
            let code = self.len();
            self.codes.insert(value.into(), code);
            self.encoded.extend_from_slice(value);
            code
        })
    }
}

/// Takes one value of the dictionary `column` off `input`, still encoded.
#[inline]
pub fn next_value<'a>(column: &Column, input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let start = *input;
    column.skip_value(input, &mut 0)?;
    Some(&start[..start.len() - input.len()])
}
