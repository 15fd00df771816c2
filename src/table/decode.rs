//! Keys and rows to a batch's columns.

use std::path::Path;

use arrow_array::{ArrayRef, make_array};

use super::arrays::{Cells, cells};
use super::column::Column;
use super::layout::Layout;
use super::{keys, wire};
use crate::{Error, Result, Value};

/// Rows are decompressed a block at a time, and decoded column by column while it is in cache.
const BLOCK_ROWS: usize = 256;
const BLOCK_BYTES: usize = 64 << 10;

/// Where a batch is full. With one row more, of 1 GiB at most, it still fits 32-bit offsets.
const BATCH_ROWS: usize = 1 << 16;
pub const BATCH_BYTES: usize = 32 << 20;

const MISFIT: &str = "a row does not fit its schema";

/// Makes the columns of one batch.
pub struct Decoder<'a> {
    path: &'a Path,
    layout: &'a Layout,
    /// The key's columns if any of them is wanted, or else none.
    key: Vec<&'a Column>,
    /// Those, and then the row's.
    parts: Vec<Part<'a>>,
    block: Vec<u8>,
    ends: Vec<usize>,
    rows: usize,
    bytes: usize,
    /// The rows to make room for once the first block has shown their size.
    expected: Option<usize>,
}

enum Part<'a> {
    Skipped(&'a Column),
    Wanted {
        column: &'a Column,
        place: usize,
        cells: Box<dyn Cells + 'a>,
    },
}

impl<'a> Decoder<'a> {
    /// `wanted` are distinct positions in the schema, and about `expected` rows will come.
    pub fn new(path: &'a Path, layout: &'a Layout, wanted: &[usize], expected: usize) -> Self {
        let mut places = vec![None; layout.columns.len()];
        for (place, &at) in wanted.iter().enumerate() {
            places[at] = Some(place);
        }
        let wants_key = layout.key.iter().any(|&at| places[at].is_some());
        let key = if wants_key { &layout.key[..] } else { &[] };
        let part = |&at: &usize| match (&layout.columns[at], places[at]) {
            (column, None) => Part::Skipped(column),
            (column, Some(place)) => Part::Wanted {
                column,
                place,
                cells: cells(column, &layout.categories),
            },
        };
        Self {
            path,
            layout,
            key: key.iter().map(|&at| &layout.columns[at]).collect(),
            parts: key.iter().chain(&layout.row).map(part).collect(),
            block: Vec::new(),
            ends: Vec::new(),
            rows: 0,
            bytes: 0,
            expected: Some(expected),
        }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.rows >= BATCH_ROWS || self.bytes >= BATCH_BYTES
    }

    /// Counts bytes that the caller will put into the same batch.
    pub fn charge(&mut self, bytes: usize) {
        self.bytes += bytes;
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], value: Value<'_>) -> Result<()> {
        if !self.key.is_empty() && keys::put_cells(&mut self.block, &self.key, key).is_none() {
            return Err(bad(self.path, "a key does not fit its schema"));
        }
        let start = self.block.len();
        value.append_to(&mut self.block)?;
        if self.layout.added > 0 {
            (self.block).resize(self.block.len() + self.layout.added, wire::NULL);
        }
        match self.layout.weigh(&self.block[start..]) {
            Some(weight) => self.end_row(weight),
            None => Err(bad(self.path, MISFIT)),
        }
    }

    /// Adds a row of nulls.
    #[inline]
    pub fn push_missing(&mut self) -> Result<()> {
        (self.block).resize(self.block.len() + self.parts.len(), wire::NULL);
        self.end_row(self.layout.weigh(&[]).unwrap_or_default())
    }

    #[inline]
    fn end_row(&mut self, weight: usize) -> Result<()> {
        self.bytes += weight + self.block.len() - self.ends.last().unwrap_or(&0);
        self.rows += 1;
        self.ends.push(self.block.len());
        if self.ends.len() < BLOCK_ROWS && self.block.len() < BLOCK_BYTES {
            return Ok(());
        }
        self.decode_block()?;
        if let Some(expected) = self.expected.take() {
            let by_rows = expected.min(BATCH_ROWS) as f64 / self.rows as f64;
            let times = by_rows.min(BATCH_BYTES as f64 / self.bytes as f64);
            for part in &mut self.parts {
                if let Part::Wanted { cells, .. } = part {
                    cells.reserve(times);
                }
            }
        }
        Ok(())
    }

    fn decode_block(&mut self) -> Result<()> {
        let mut start = 0;
        let row = |&end: &usize| &self.block[std::mem::replace(&mut start, end)..end];
        let mut rows = Vec::from_iter(self.ends.iter().map(row));
        let decoded = self.parts.iter_mut().try_for_each(|part| match part {
            Part::Wanted { cells, .. } => cells.read_each(&mut rows),
            Part::Skipped(column) => {
                (rows.iter_mut()).try_for_each(|row| column.skip(row, &mut { usize::MAX }))
            }
        });
        // Only the nulls that `push` put behind a row may be left.
        if decoded.is_none() || rows.iter().any(|rest| rest.len() > self.layout.added) {
            return Err(bad(self.path, MISFIT));
        }
        self.block.clear();
        self.ends.clear();
        Ok(())
    }

    /// The wanted columns in their order. Of the rows, `missing` were `push_missing`'s.
    pub fn finish(mut self, missing: usize) -> Result<Vec<ArrayRef>> {
        self.decode_block()?;
        let mut arrays = Vec::new();
        for part in self.parts {
            if let Part::Wanted {
                column,
                place,
                cells,
            } = part
            {
                let may_be_null = column.field.is_nullable();
                match cells.finish() {
                    Some(data) if may_be_null || data.null_count() <= missing => {
                        arrays.push((place, make_array(data)));
                    }
                    _ => return Err(bad(self.path, MISFIT)),
                }
            }
        }
        arrays.sort_by_key(|&(place, _)| place);
        Ok(arrays.into_iter().map(|(_, array)| array).collect())
    }
}

#[cold]
fn bad(path: &Path, reason: &'static str) -> Error {
    let path = path.into();
    Error::BadTable { path, reason }
}
