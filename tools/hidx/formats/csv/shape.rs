//! What the start of a csv file shows: its delimiter, its titles and its header.

use super::rows::{Row, Rows};
use crate::formats::header::{FirstRow, SAMPLE_ROWS};
use crate::formats::literal::quote;
use crate::formats::{Result, Scanner, Syntax, bad};

pub const DELIMITERS: [u8; 4] = *b",;\t|";
pub const SAMPLE_BYTES: usize = 1 << 16;

/// How the start of the input looks when it is split at one delimiter.
pub struct Shape {
    pub delimiter: u8,
    /// The rows above the header.
    pub titles: usize,
    /// The header could also be a title.
    pub doubtful: bool,
    /// A cell is quoted, and no quote is out of place.
    pub uses_quotes: bool,
    /// The header has a space after every delimiter. Without a header, all rows have.
    pub padded: bool,
    /// The rows from the header down.
    table: Vec<Row>,
    /// The lines of the rows that are as wide as the header; 0 if that has a single column.
    /// Counted in rows, the lines within a quoted cell could outvote the table around them.
    matching: usize,
}

impl Shape {
    pub fn detect(scanner: &mut Scanner, given: Option<u8>, syntax: &Syntax) -> Result<Self> {
        scanner.need(SAMPLE_BYTES)?;
        let sample = &scanner.rest()[..scanner.rest().len().min(SAMPLE_BYTES)];
        if let Some(delimiter) = given {
            return Ok(Self::of(sample, delimiter, syntax));
        }
        let mut shapes = DELIMITERS.map(|delimiter| Self::of(sample, delimiter, syntax));
        shapes.sort_by_key(|shape| (std::cmp::Reverse(shape.matching), shape.titles));
        let [best, second, ..] = shapes;
        if best.matching > 0 && (best.matching, best.titles) == (second.matching, second.titles) {
            let [one, other] = [best, second].map(|shape| quote(&[shape.delimiter]));
            let cause = format!("the delimiter could be {one} or {other}; give --delimiter");
            return Err(bad(scanner.line, cause));
        }
        Ok(best)
    }

    fn of(sample: &[u8], delimiter: u8, syntax: &Syntax) -> Self {
        let exact = Self::read(sample, delimiter, false, syntax);
        let mut telling = exact
            .table
            .iter()
            .take(if syntax.no_header { usize::MAX } else { 1 });
        match telling.len() > 0 && !delimiter.is_ascii_whitespace() && telling.all(Row::is_padded) {
            true => Self::read(sample, delimiter, true, syntax),
            false => exact,
        }
    }

    fn read(sample: &[u8], delimiter: u8, padded: bool, syntax: &Syntax) -> Self {
        let mut reader = Rows::new(Scanner::of(sample.to_vec()), delimiter, syntax.comment);
        reader.padded = padded;
        // A row that does not parse ends the sample. Reading in earnest reports it.
        let next = || {
            let mut row = Row::default();
            matches!(reader.next(&mut row), Ok(true)).then_some(row)
        };
        let mut rows: Vec<Row> = std::iter::from_fn(next).take(SAMPLE_ROWS).collect();
        let (titles, candidates) = match syntax.no_header {
            true => (0, 0),
            false => count_titles(&rows, syntax),
        };
        // A spreadsheet may have the names of groups of columns above those of the columns.
        let has_groups = matches!(&rows[titles..], [groups, names, ..] if !syntax.no_header
            && groups.cells().any(<[u8]>::is_empty)
            && !has_wanted_name(groups, syntax)
            && has_wanted_name(names, syntax));
        let titles = titles + usize::from(has_groups);
        let table = rows.split_off(titles);
        let width = table.first().map_or(0, Row::len);
        let matches = |row: &&Row| width > 1 && row.len() == width;
        Self {
            delimiter,
            titles,
            padded,
            doubtful: titles < candidates,
            uses_quotes: delimiter == b'\t' && uses_quotes(sample, syntax),
            matching: table.iter().filter(matches).map(lines).sum(),
            table,
        }
    }

    /// The number of columns up to the last that holds something.
    pub fn filled(&self) -> usize {
        self.table.iter().map(Row::filled).max().unwrap_or(0)
    }

    /// The number of cells in most rows, empty ones included.
    pub fn usual_width(&self) -> usize {
        let mut widths: Vec<_> = self.table.iter().skip(1).map(Row::len).collect();
        widths.sort_unstable();
        widths
            .get(widths.len().saturating_sub(1) / 2)
            .map_or(0, |&width| width)
    }

    /// Whether the first record looks like a second row of the header.
    pub fn starts_with_names(&self, syntax: &Syntax) -> bool {
        let first = self
            .table
            .get(1..)
            .filter(|_| !syntax.no_header)
            .and_then(first_row);
        first.is_some_and(|first| first.rows_below > 1 && first.is_only_names())
    }

    pub fn header(&self) -> Option<FirstRow> {
        first_row(&self.table)
    }
}

fn lines(row: &Row) -> usize {
    let within = |cell: &[u8]| {
        let count = |end| memchr::memchr_iter(end, cell).count();
        count(b'\n') + count(b'\r') - memchr::memmem::find_iter(cell, b"\r\n").count()
    };
    1 + row.cells().map(within).sum::<usize>()
}

/// Whether text with tabs has quoted cells, and is csv all through.
fn uses_quotes(sample: &[u8], syntax: &Syntax) -> bool {
    let opens = |pair: &[u8]| matches!(pair, [b'\t' | b'\n' | b'\r', b'"']);
    if !sample.starts_with(b"\"") && !sample.windows(2).any(opens) {
        return false;
    }
    let mut rows = Rows::new(Scanner::of(sample.to_vec()), b'\t', syntax.comment);
    let mut row = Row::default();
    loop {
        match rows.next(&mut row) {
            Ok(true) => {}
            Ok(false) => return true,
            // A full sample may end inside a cell.
            Err(_) => return sample.len() == SAMPLE_BYTES && rows.scanner.rest().is_empty(),
        }
    }
}

fn first_row(rows: &[Row]) -> Option<FirstRow> {
    let mut first = FirstRow::new(rows.first()?.cells());
    rows[1..]
        .iter()
        .for_each(|row| first.see_below(row.cells()));
    Some(first)
}

/// Returns the number of titles, and the number of rows that could be titles.
///
/// A title fills only its first cell, or is a `#` comment that does not fit the table below.
fn count_titles(rows: &[Row], syntax: &Syntax) -> (usize, usize) {
    let table_width = rows.get(rows.len() / 2).map_or(0, Row::len);
    let is_comment = |row: &Row| row.cell(0).starts_with(b"# ") && row.len() != table_width;
    let is_candidate = |row: &&Row| row.filled() == 1 || is_comment(row);
    let (above, below) = rows.split_at(rows.iter().take_while(is_candidate).count());
    // Without a real table below them, they are the rows of a table of one column.
    if below.iter().filter(|row| row.len() > 1).count() < above.len().max(2) {
        return (0, 0);
    }
    // A spreadsheet pads a title to the table's width. But such a row can also be a header with
    // unnamed columns, and passing over that would lose the record below it.
    let is_padded = |row: &&Row| row.len() == below[0].len() && !row.cell(0).starts_with(b"# ");
    let padded = above.iter().rev().take_while(is_padded).count();
    let sure = above.len() - padded;
    match padded == 0 || is_header_below(&above[sure..], below, syntax) {
        true => (above.len(), above.len()),
        false => (sure, above.len()),
    }
}

/// Whether the header is the first of `below`, which are two or more, and not one of `padded`.
fn is_header_below(padded: &[Row], below: &[Row], syntax: &Syntax) -> bool {
    let has_wanted_name = |row| has_wanted_name(row, syntax);
    if has_wanted_name(&below[0]) || has_wanted_name(&padded[0]) {
        return has_wanted_name(&below[0]);
    }
    let set_apart = below[0].line - padded[padded.len() - 1].line > below[1].line - below[0].line;
    first_row(below).is_some_and(|first| {
        first.is_like_names() || (!first.is_like_data() && (set_apart || below[0].len() > 2))
    })
}

/// Whether a cell has a name that the user gave for a column.
fn has_wanted_name(row: &Row, syntax: &Syntax) -> bool {
    let wanted = syntax.key.iter().chain(&syntax.value);
    let mut names = wanted.filter(|it| crate::formats::decimal(it.as_bytes()).is_none());
    names.any(|name| {
        let name = name.trim().to_lowercase();
        (row.cells()).any(|it| String::from_utf8_lossy(it).trim().to_lowercase() == name)
    })
}
