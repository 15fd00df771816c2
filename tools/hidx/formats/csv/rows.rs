//! Splits csv into rows and cells.
//!
//! This drives the `csv` crate's parser directly. That parser accepts any input, so one stray
//! quote would swallow the rows after it; seeing each cell as written lets us refuse that.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};
use hidx::{MAX_KEY_LEN, MAX_VALUE_LEN};
use memchr::{memchr_iter, memchr2_iter};

use crate::formats::comments::is_comment;
use crate::formats::sheet::check_room;
use crate::formats::text::BOM;
use crate::formats::{ReadError, Result, Scanner, bad, grow};

const MAX_COLUMNS: usize = 1 << 20;

#[derive(Clone, Default)]
pub struct Row {
    pub line: u64,
    /// The cells, each followed by one spare byte so that no character can span two.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// The columns that hold `""`, in order.
    quoted_empty: Vec<usize>,
    /// Whether a cell after the first is quoted.
    has_later_quotes: bool,
}

impl Row {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Empty beyond the row's end.
    #[inline]
    pub fn cell(&self, column: usize) -> &[u8] {
        let Some(&end) = self.ends.get(column) else {
            return &[];
        };
        let start = column.checked_sub(1).map_or(0, |left| self.ends[left] + 1);
        &self.bytes[start..end]
    }

    pub fn cells(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        (0..self.len()).map(|column| self.cell(column))
    }

    /// The number of cells without the empty ones at the end.
    pub fn filled(&self) -> usize {
        let last = self.cells().rposition(|cell| !cell.is_empty());
        last.map_or(0, |last| last + 1)
    }

    pub fn is_quoted_empty(&self, column: usize) -> bool {
        self.quoted_empty.binary_search(&column).is_ok()
    }

    pub fn is_blank(&self) -> bool {
        self.filled() == 0 || self.text().trim_ascii().is_empty()
    }

    /// Whether it has a space after every delimiter that something follows.
    pub fn is_padded(&self) -> bool {
        let others = || self.cells().take(self.filled()).skip(1);
        others().len() > 0 && others().all(|cell| cell.starts_with(b" ")) && !self.has_later_quotes
    }

    pub fn is_record(&self) -> bool {
        // This is how `dump` writes an empty key with an empty value.
        !self.is_blank() || (self.len() == 2 && self.quoted_empty.len() == 2)
    }

    fn clear(&mut self, line: u64) {
        self.line = line;
        self.ends.clear();
        self.quoted_empty.clear();
        self.has_later_quotes = false;
    }

    /// Takes the cells of a line in which only tabs are special.
    fn split_at_tabs(&mut self, text: &[u8]) {
        self.bytes.clear();
        self.bytes.extend_from_slice(text);
        self.ends.extend(memchr_iter(b'\t', text).take(MAX_COLUMNS));
        self.ends.iter().for_each(|&end| self.bytes[end] = b',');
        self.ends.push(text.len());
    }

    /// All the cells, for checking their encoding.
    pub fn text(&self) -> &[u8] {
        &self.bytes[..self.ends.last().map_or(0, |&end| end)]
    }
}

/// A row or a comment, whose text and line end the scanner has kept.
#[derive(Clone, Copy)]
pub struct Written {
    /// The length without the line end.
    pub len: usize,
    pub is_comment: bool,
}

pub struct Rows {
    pub scanner: Scanner,
    parser: Reader,
    comment: Option<u8>,
    /// Whether to drop the byte-order mark that joining files leaves at the start of a row.
    pub drop_marks: bool,
    /// The column that is held to a key's length. In a header, `None`, all are.
    pub key_column: Option<usize>,
    /// Whether `next_as_written` reads tsv, which has no quoting.
    pub plain: bool,
    /// Whether the spaces around a cell are no part of it.
    pub padded: bool,
}

impl Rows {
    pub fn new(scanner: Scanner, delimiter: u8, comment: Option<u8>) -> Self {
        Self {
            scanner,
            parser: ReaderBuilder::new().delimiter(delimiter).build(),
            comment,
            drop_marks: true,
            key_column: None,
            plain: false,
            padded: false,
        }
    }

    /// Reads the next row that is not empty. Returns false at the end of the input.
    pub fn next(&mut self, row: &mut Row) -> Result<bool> {
        while self.scanner.need(1)? {
            if self.drop_mark()? || Self::pass_over_line(&mut self.scanner, self.comment)? {
                continue;
            }
            self.read_row(row)?;
            self.scanner.end_line()?;
            if row.is_record() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Reads the next row or comment. An empty line is a row of one empty cell.
    pub fn next_as_written(&mut self, row: &mut Row) -> Result<Option<Written>> {
        while self.scanner.need(1)? && self.drop_mark()? {}
        self.scanner.keep();
        let rest = self.scanner.rest();
        if rest.is_empty() {
            return Ok(None);
        }
        let is_comment = is_comment(rest, self.comment);
        if is_comment || self.plain || matches!(rest[0], b'\r' | b'\n') {
            row.clear(self.scanner.line);
            let line = self.scanner.next_line(|_| MAX_KEY_LEN + MAX_VALUE_LEN)?;
            let text = line.map_or(&[][..], |(_, text)| text);
            check_room(row.line, text.len())?;
            row.split_at_tabs(text);
            let len = text.len();
            return Ok(Some(Written { len, is_comment }));
        }
        self.read_row(row)?;
        let len = self.scanner.kept().len();
        check_room(row.line, len)?;
        self.scanner.end_line()?;
        Ok(Some(Written { len, is_comment }))
    }

    /// Moves past a byte-order mark, and returns whether it did. The window must not be empty.
    #[inline]
    fn drop_mark(&mut self) -> Result<bool> {
        let marked =
            self.scanner.rest()[0] == BOM[0] && self.drop_marks && self.scanner.starts_with(BOM)?;
        self.scanner.consume(if marked { BOM.len() } else { 0 });
        Ok(marked)
    }

    /// Moves past the next line if it is empty or a comment, and returns whether it did.
    #[inline]
    pub fn pass_over_line(scanner: &mut Scanner, comment: Option<u8>) -> Result<bool> {
        scanner.need(1)?;
        match scanner.rest() {
            [b'\r' | b'\n', ..] => {}
            rest if is_comment(rest, comment) => loop {
                let len = scanner.peek_line(MAX_KEY_LEN)?;
                scanner.consume(len);
                if len <= MAX_KEY_LEN {
                    break;
                }
            },
            _ => return Ok(false),
        }
        scanner.end_line().map(|()| true)
    }

    /// Reads a row and leaves its line end for `next` to count.
    fn read_row(&mut self, row: &mut Row) -> Result<()> {
        row.clear(self.scanner.line);
        while !self.read_cell(row)? {
            if row.len() == MAX_COLUMNS {
                let cause = format!("a row of over {MAX_COLUMNS} cells; check the file");
                return Err(bad(row.line, cause));
            }
        }
        Ok(())
    }

    /// Adds a cell to the row, and returns whether it was the last.
    fn read_cell(&mut self, row: &mut Row) -> Result<bool> {
        let line = self.scanner.line;
        let start = row.ends.last().map_or(0, |end| end + 1);
        let limit = match self.key_column {
            Some(column) if column != row.len() => MAX_KEY_LEN + MAX_VALUE_LEN + 1,
            _ => start + MAX_KEY_LEN,
        };
        // At a row's start, the parser would take a line of spaces for an empty one.
        while self.padded && row.len() > 0 && self.scanner.starts_with(b" ")? {
            self.scanner.consume(1);
        }
        let quoted = self.scanner.starts_with(b"\"")?;
        // How many bytes the cell takes as written, the last of them, and where it ends in `row`.
        let (mut written, mut last, mut end) = (0, 0, start);
        let row_ends = loop {
            if row.bytes.len() < end + 2 {
                grow(&mut row.bytes, end + (1 << 12)).map_err(ReadError::Io)?;
            }
            let room = end..row.bytes.len() - 1;
            let more = self.scanner.need(1)?;
            let input = if more { self.scanner.rest() } else { b"\n" };
            let (result, read, len) = self.parser.read_field(input, &mut row.bytes[room]);
            end += len;
            let row_ends = match result {
                ReadFieldResult::Field { record_end } => Some(record_end),
                _ => None,
            };
            let own = &input[..read - usize::from(row_ends.is_some())];
            written += own.len();
            last = own.last().copied().unwrap_or(last);
            if end > limit {
                let cause = "a cell is too long (keys are limited to 1 MiB, values to 1 GiB); \
                             look for a quote that is never closed";
                return Err(bad(line, cause));
            }
            if more {
                self.scanner
                    .consume(read - usize::from(row_ends == Some(true)));
            }
            match row_ends {
                Some(row_ends) => break row_ends,
                None if more => {}
                None => {
                    let cause = "a quote is never closed; close it, or get the whole file";
                    return Err(bad(line, cause));
                }
            }
        };
        if quoted {
            let cell = &row.bytes[start..end];
            if last != b'"' || written != cell.len() + memchr_iter(b'"', cell).count() + 2 {
                let cause = "a quoted cell goes on after its closing quote; \
                             double the quotes inside it, or close it where it should end";
                return Err(bad(line, cause));
            }
            let breaks = memchr2_iter(b'\r', b'\n', cell);
            let breaks = breaks.filter(|&at| !cell[at..].starts_with(b"\r\n"));
            self.scanner.line += breaks.count() as u64;
            row.has_later_quotes |= row.len() > 0;
            if start == end {
                row.quoted_empty.push(row.len());
            }
        } else if self.padded {
            let cell = &mut row.bytes[start..end];
            let spaces = cell.iter().take_while(|&&it| it == b' ').count();
            cell.rotate_left(spaces);
            end -= cell.iter().rev().take_while(|&&it| it == b' ').count();
        }
        row.bytes[end] = b',';
        row.ends.push(end);
        Ok(row_ends)
    }
}
