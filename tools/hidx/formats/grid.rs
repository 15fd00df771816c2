//! Whole rows of csv or tsv, both as cells and as they were written.

use super::csv::columns::Columns;
use super::csv::rows::{Row, Rows, Written};
use super::csv::shape::Shape;
use super::csv::totals::Totals;
use super::csv::{note_header, open_rows, refuse};
use super::literal::{self, quote};
use super::sheet::Dialect;
use super::suspects::Suspects;
use super::{Charset, Decoded, Result, Scanner, Sink, Syntax, bad};

pub struct Grid {
    pub dialect: Dialect,
    pub columns: Columns,
    /// The lines above the first row.
    pub preamble: Vec<u8>,
    /// The header's text and its line end.
    pub header: Option<(Vec<u8>, Vec<u8>)>,
    /// Whether it was taken for tsv only because its start has no quoted cell.
    pub is_guessed_tsv: bool,
    /// Whether `next` gives a last row of totals as a line that is no row.
    pub drops_total: bool,
    pub totals: Totals,
    /// The latest row.
    pub(super) row: Row,
    /// Set while `row` has been read but not handed out.
    held: Option<Written>,
    pub(super) rows: Rows,
    pub(super) shape: Shape,
    pub charset: Charset,
}

/// A row, or a line that is none, such as a comment.
pub struct Line<'a> {
    /// As written, but for empty cells beyond the header's.
    pub text: &'a [u8],
    pub end: &'a [u8],
    pub row: Option<&'a Row>,
}

impl Grid {
    /// Reads up to the first row, if there is one. `pick` has the last word on the dialect.
    pub(super) fn open(
        mut scanner: Scanner,
        mut charset: Charset,
        syntax: &Syntax,
        pick: impl FnOnce(&Shape) -> Dialect,
        sink: &mut dyn Sink,
    ) -> Result<Option<Self>> {
        scanner.keep();
        let (mut rows, shape) = open_rows(scanner, charset, syntax, sink)?;
        let dialect = pick(&shape);
        rows.plain = dialect == Dialect::Tsv;
        let mut preamble = rows.scanner.kept().to_vec();
        let (mut row, mut titles) = (Row::default(), shape.titles);
        let first = loop {
            let Some(written) = rows.next_as_written(&mut row)? else {
                return Ok(None);
            };
            let text = rows.scanner.kept();
            charset.check(text).map_err(|cause| bad(row.line, cause))?;
            if !written.is_comment && row.is_record() {
                if titles == 0 {
                    break written;
                }
                titles -= 1;
                let (line, title) = (row.line, quote(row.cell(0)));
                sink.note(&format!(
                    "line {line}: took {title} as a title above the header"
                ));
            }
            preamble.extend_from_slice(text);
        };
        let columns = Columns::choose(&row, shape.filled(), syntax, sink);
        let columns = columns.map_err(|cause| refuse(&row, cause))?;
        if !syntax.no_header && !columns.named {
            note_header(&row, &shape, sink);
        }
        rows.key_column = Some(columns.keys[0]);
        // The first row has shown that this is text, and `dump --raw` writes NUL as it is.
        charset.allow_nul = true;
        let (text, end) = rows.scanner.kept().split_at(first.len);
        Ok(Some(Self {
            dialect,
            preamble,
            header: (!syntax.no_header).then(|| (text.into(), end.into())),
            is_guessed_tsv: false,
            drops_total: false,
            totals: Totals::new(&columns.names),
            row,
            held: syntax.no_header.then_some(first),
            rows,
            shape,
            columns,
            charset,
        }))
    }

    /// A watch on the rows that follow. Call it before the first.
    pub fn suspects(&self) -> Suspects {
        Suspects::below(self.header.as_ref().map(|_| &self.row))
    }

    /// Whether a space follows each delimiter, and is no part of the cell.
    pub fn is_padded(&self) -> bool {
        self.shape.padded
    }

    /// Whether the next line may have to be waited for.
    pub fn is_drained(&self) -> bool {
        self.rows.scanner.rest().is_empty()
    }

    pub fn next(&mut self) -> Result<Option<Line<'_>>> {
        let written = match self.held.take() {
            Some(written) => written,
            None => match self.rows.next_as_written(&mut self.row)? {
                Some(written) => written,
                None => return Ok(None),
            },
        };
        let (row, width) = (&self.row, self.columns.names.len());
        let is_total = self.drops_total
            && !written.is_comment
            && !row.is_blank()
            && (self.totals).is_total(row, &self.columns.keys, &mut self.rows.scanner)?;
        let (mut text, end) = self.rows.scanner.kept().split_at(written.len);
        (self.charset.check(text)).map_err(|cause| bad(row.line, cause))?;
        // An empty row of the right width is a row of nulls, as data frames write it.
        if written.is_comment || is_total || (row.len() != width && row.is_blank()) {
            let row = None;
            return Ok(Some(Line { text, end, row }));
        }
        if self.is_guessed_tsv
            && memchr::memchr(b'"', text).is_some()
            && let Some(cell) = row.cells().find(|cell| is_quoted_as_in_csv(cell))
        {
            let cause = format!(
                "{} is quoted as in csv, unlike the start of the file; give --format csv if \
                 pandas or a spreadsheet wrote it, or --format tsv to keep the quotes",
                quote(cell)
            );
            return Err(bad(row.line, cause));
        }
        self.columns
            .check_width(row)
            .map_err(|cause| match self.dialect {
                Dialect::Tsv => format!("{cause}. Quotes count only with --format csv"),
                _ => cause,
            })
            .map_err(|cause| refuse(row, cause))?;
        for column in (width..row.len()).rev() {
            let quotes = 2 * usize::from(row.is_quoted_empty(column));
            text = &text[..text.len() - quotes];
            text = if self.shape.padded {
                text.trim_ascii_end()
            } else {
                text
            };
            text = &text[..text.len() - 1];
        }
        let row = Some(row);
        Ok(Some(Line { text, end, row }))
    }
}

/// Whether a csv writer would have had to spell a cell so: empty, or with quotes doubled.
fn is_quoted_as_in_csv(cell: &[u8]) -> bool {
    let [b'"', inner @ .., b'"'] = cell else {
        return false;
    };
    let mut runs = inner.split(|&byte| byte != b'"');
    (inner.is_empty() || inner.contains(&b'"')) && runs.all(|run| run.len() % 2 == 0)
}

/// What a cell holds, for which `buffer` may be used.
#[inline]
pub fn contents<'a>(
    dialect: Dialect,
    cell: &'a [u8],
    buffer: &'a mut Vec<u8>,
) -> Decoded<&'a [u8]> {
    if dialect != Dialect::Tsv || !cell.starts_with(literal::OPENING) {
        return Ok(cell);
    }
    literal::read(cell, buffer)?;
    Ok(buffer)
}
