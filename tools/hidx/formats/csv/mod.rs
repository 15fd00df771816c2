//! Reads tables, and says which rows were not taken as records or perhaps should not have been.

pub mod columns;
pub mod rows;
pub mod shape;
pub mod totals;
pub mod write;

use self::columns::column_number;
use self::rows::{Row, Rows};
use self::shape::{SAMPLE_BYTES, Shape};
use crate::formats::comments;
use crate::formats::grid::Grid;
use crate::formats::literal::quote;
use crate::formats::sheet::Dialect;
use crate::formats::{Charset, ReadError, Result, Scanner, Sink, Syntax, bad};

pub fn parse_delimiter(text: &str) -> std::result::Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("give `tab`, or one ASCII character that is not a quote or a line end"),
    }
}

/// Reads up to the titles or the header, and finds the delimiter.
pub fn open_rows(
    mut scanner: Scanner,
    charset: Charset,
    syntax: &Syntax,
    sink: &mut dyn Sink,
) -> Result<(Rows, Shape)> {
    // However many comments come first, the sample must reach the table.
    while Rows::pass_over_line(&mut scanner, syntax.comment)? {}
    let declared = read_sep_line(&mut scanner, sink)?;
    let shape = Shape::detect(&mut scanner, syntax.delimiter.or(declared), syntax)?;
    if syntax.comment == Some(shape.delimiter) {
        let message = "--comment is also the delimiter, so rows whose first cell is empty would \
                       be lost; leave it out, or give --delimiter";
        return Err(ReadError::Usage(message.into()));
    }
    let mut rows = Rows::new(scanner, shape.delimiter, syntax.comment);
    (rows.drop_marks, rows.padded) = (!charset.is_bytes(), shape.padded);
    if syntax.no_header {
        let key = syntax.key.first().and_then(|it| column_number(it));
        rows.key_column = Some(key.unwrap_or(0));
    }
    Ok((rows, shape))
}

pub fn read(
    scanner: Scanner,
    charset: Charset,
    syntax: &Syntax,
    sink: &mut dyn Sink,
) -> Result<()> {
    let pick = |shape: &Shape| Dialect::Csv(shape.delimiter);
    let Some(mut grid) = Grid::open(scanner, charset, syntax, pick, sink)? else {
        return Ok(());
    };
    let mut suspects = grid.suspects();
    let (rows, row, columns, shape) = (&mut grid.rows, &mut grid.row, &grid.columns, &grid.shape);
    // A record needs only its cells, and not how they were written.
    rows.scanner.forget();
    let mut widest = row.len().max(shape.usual_width());
    let (mut joined, mut object) = (Vec::new(), Vec::new());
    let mut more = syntax.no_header || rows.next(row)?;
    if more && shape.starts_with_names(syntax) {
        let (line, text) = (row.line, show(row, shape));
        let has_key = columns.keys.iter().any(|&at| !row.cell(at).is_empty());
        let fate = if has_key {
            "but was stored as a record"
        } else {
            "and was passed over"
        };
        sink.note(&format!(
            "line {line}: {text} looks like a row of names or units, {fate}"
        ));
        more = has_key || rows.next(row)?;
    }
    while more {
        let line = row.line;
        let at = |cause| bad(line, cause);
        grid.charset.check(row.text()).map_err(at)?;
        if grid
            .totals
            .is_total(row, &columns.keys, &mut rows.scanner)?
        {
            break;
        }
        (columns.check_width(row)).map_err(|cause| refuse(row, cause))?;
        let key = columns.key(row, &mut joined).map_err(at)?;
        sink.record(line, key, columns.value(row, &mut object).map_err(at)?)?;
        suspects.see_row(row, key);
        if row.len() > widest {
            widest = usize::MAX;
            sink.note(&format!(
                "line {line}: more cells than in other rows, the last ones empty; \
                 if a cell holds the delimiter, quote it, or the cells after it are shifted"
            ));
        }
        more = rows.next(row)?;
    }
    suspects.report(sink);
    grid.totals.report(sink);
    Ok(())
}

pub fn refuse(row: &Row, cause: String) -> ReadError {
    bad(row.line, comments::explain(row.text(), cause))
}

fn show(row: &Row, shape: &Shape) -> String {
    quote(&row.cells().collect::<Vec<_>>().join(&shape.delimiter))
}

/// Names a header that was only assumed, if there is cause to doubt it.
pub fn note_header(header: &Row, shape: &Shape, sink: &mut dyn Sink) {
    let looks = shape.header();
    let doubt = if looks.as_ref().is_some_and(|it| it.is_like_data()) {
        "it looks like data; to store it, give --no-header"
    } else if matches!(header.cell(0), [b'#', _, ..]) {
        "if it is a comment, give --comment '#'"
    } else if shape.doubtful {
        "if it is a title, name the columns below it with --key and --value; \
         if it is data, give --no-header"
    } else if shape.titles > 0 {
        "if it is data, remove the title and give --no-header"
    } else if looks.is_some_and(|it| it.is_like_its_rows()) {
        "if it is data, give --no-header"
    } else {
        return;
    };
    let (line, row) = (header.line, show(header, shape));
    sink.note(&format!("line {line}: took {row} as the header; {doubt}"));
}

/// Passes over Excel's `sep=;` line and returns the delimiter that it names.
fn read_sep_line(scanner: &mut Scanner, sink: &mut dyn Sink) -> Result<Option<u8>> {
    let len = scanner.peek_line(SAMPLE_BYTES)?;
    let ([
        b's' | b'S',
        b'e' | b'E',
        b'p' | b'P',
        b'=',
        delimiter,
        padding @ ..,
    ]
    | [b'"', b's', b'e', b'p', b'=', delimiter, b'"', padding @ ..]) = &scanner.rest()[..len]
    else {
        return Ok(None);
    };
    let delimiter = *delimiter;
    if delimiter == b'"' || padding.iter().any(|&b| b != delimiter && b != b' ') {
        return Ok(None);
    }
    scanner.consume(len);
    sink.note(&format!(
        "line {}: passed over the sep= line, which names the delimiter",
        scanner.line
    ));
    Ok(Some(delimiter))
}
