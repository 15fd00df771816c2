//! Cuts text into pieces of rows, each row as it was written and with its key.

use std::borrow::Cow;
use std::ops::Range;

use crate::formats::KeyColumn;
use crate::formats::grid::{self, Grid};
use crate::formats::json_object::{Absent, Object, contents};
use crate::formats::literal::quote;
use crate::formats::notation::{Respeller, Sort};
use crate::formats::sheet::{Objects, Sheet};
use crate::formats::{Decoded, ReadError, Result, bad};

const PIECE_BYTES: usize = 128 << 10;

#[derive(Default)]
pub struct Piece {
    pub text: Vec<u8>,
    pub rows: Vec<Row>,
    /// One for each of the key's columns.
    pub parts: Vec<KeyColumn>,
    /// The lines that are no rows, each with the number of rows before it.
    pub asides: Vec<(usize, Range<usize>)>,
    /// What stopped the reading, after these rows.
    pub error: Option<ReadError>,
}

/// A row in [`Piece::text`], cut where the new cells go.
pub struct Row {
    pub line: u64,
    pub start: usize,
    pub cut: usize,
    pub end: usize,
    /// An object without fields, whose first new one needs no comma.
    pub bare: bool,
}

impl Piece {
    /// With its keys as a table reads them. It ends before a key that has no one reading.
    pub fn respelled(mut self, respeller: &mut Respeller, columns: &[(String, Sort)]) -> Self {
        let outcome = respeller.respell_keys(&mut self.parts, columns, |row| self.rows[row].line);
        if let Err(error @ ReadError::Bad { line, .. }) = outcome {
            let rows = self.rows.partition_point(|row| row.line < line);
            self.rows.truncate(rows);
            self.parts.iter_mut().for_each(|part| part.truncate(rows));
            self.asides.retain(|aside| aside.0 <= rows);
            self.error = Some(error);
        }
        self
    }

    fn aside(&mut self, text: &[u8], end: &[u8]) {
        let start = self.text.len();
        self.text.extend_from_slice(text);
        self.text.extend_from_slice(end);
        self.asides.push((self.rows.len(), start..self.text.len()));
    }
}

type CheckName = Box<dyn Fn(&[u8]) -> Decoded<()> + Send>;

pub struct Cutter {
    sheet: Sheet,
    /// Refuses the name of a field.
    check_name: CheckName,
    /// The key's fields.
    on: Vec<String>,
    absent: Absent,
    /// The line end for a last line that has none.
    end: Vec<u8>,
    ended: bool,
}

impl Iterator for Cutter {
    type Item = Piece;

    /// The rows that have arrived, and at least one line.
    fn next(&mut self) -> Option<Piece> {
        if self.ended {
            return None;
        }
        let mut piece = Piece::default();
        piece.parts.resize(self.on.len(), KeyColumn::default());
        let mut sheet = std::mem::replace(&mut self.sheet, Sheet::Empty);
        let more = match &mut sheet {
            Sheet::Empty => Ok(false),
            Sheet::Grid(grid) => self.cut_grid(grid, &mut piece),
            Sheet::Objects(objects) => self.cut_objects(objects, &mut piece),
        };
        self.sheet = sheet;
        self.ended = !matches!(more, Ok(true));
        piece.error = more.err();
        // A row that was refused may have left some of its key.
        (piece.parts.iter_mut()).for_each(|part| part.truncate(piece.rows.len()));
        Some(piece)
    }
}

impl Cutter {
    pub fn new(sheet: Sheet, check_name: CheckName, on: &[String], end: &[u8]) -> Self {
        Self {
            sheet,
            check_name,
            on: on.into(),
            absent: Absent::new(on),
            end: end.into(),
            ended: false,
        }
    }

    fn end_like(&mut self, end: &[u8]) -> &[u8] {
        if !end.is_empty() && !end.iter().eq(&self.end) {
            self.end = end.into();
        }
        &self.end
    }

    /// Returns whether more may follow.
    fn cut_grid(&mut self, grid: &mut Grid, piece: &mut Piece) -> Result<bool> {
        let (width, columns) = (grid.columns.names.len(), grid.columns.keys.clone());
        let dialect = grid.dialect;
        let mut buffer = Vec::new();
        while let Some(line) = grid.next()? {
            if let Some(row) = line.row {
                for (part, &column) in piece.parts.iter_mut().zip(&columns) {
                    let cell = grid::contents(dialect, row.cell(column), &mut buffer);
                    let cell = cell.map_err(|cause| bad(row.line, cause))?;
                    let is_null = row.cell(column).is_empty() && !row.is_quoted_empty(column);
                    part.push((!is_null).then_some(cell));
                }
                let (start, text) = (piece.text.len(), &mut piece.text);
                text.extend_from_slice(line.text);
                text.extend((row.len()..width).map(|_| dialect.separator()));
                let cut = text.len();
                text.extend_from_slice(self.end_like(line.end));
                let (end, bare) = (text.len(), false);
                piece.rows.push(Row {
                    line: row.line,
                    start,
                    cut,
                    end,
                    bare,
                });
            } else {
                piece.aside(line.text, self.end_like(line.end));
            }
            if piece.text.len() >= PIECE_BYTES || grid.is_drained() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns whether more may follow.
    fn cut_objects(&mut self, objects: &mut Objects, piece: &mut Piece) -> Result<bool> {
        while let Some(line) = objects.next()? {
            if let Some(object) = &line.object {
                let at = |cause| bad(line.number, cause);
                (object
                    .fields()
                    .try_for_each(|(name, _)| (self.check_name)(name)))
                .map_err(at)?;
                for (part, name) in piece.parts.iter_mut().zip(&self.on) {
                    part.push(key_part(object, name).map_err(at)?.as_deref());
                }
                self.absent.see(object, line.number);
                let inside = &line.text[..line.text.trim_ascii_end().len() - 1];
                let start = piece.text.len();
                piece.text.extend_from_slice(line.text);
                piece.text.extend_from_slice(self.end_like(line.end));
                piece.rows.push(Row {
                    line: line.number,
                    start,
                    cut: start + inside.trim_ascii_end().len(),
                    end: piece.text.len(),
                    bare: object.len() == 0,
                });
            } else {
                piece.aside(line.text, self.end_like(line.end));
            }
            if piece.text.len() >= PIECE_BYTES || objects.is_drained() {
                return Ok(true);
            }
        }
        self.absent.finish("--on").map(|()| false)
    }
}

/// A field as part of a key; `None` if it is absent, null or NaN.
fn key_part<'a>(object: &Object<'a>, name: &str) -> Decoded<Option<Cow<'a, [u8]>>> {
    match object.find(name)? {
        None | Some([b'n' | b'N', ..]) => Ok(None),
        Some([b'[' | b'{', ..]) => Err(format!(
            "the key {} is an array or an object; correct it, or choose another field with --on",
            quote(name.as_bytes())
        )),
        Some(json) => contents(json).map(Some),
    }
}
