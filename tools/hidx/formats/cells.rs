//! Writes the cells that are added to a row.

use super::sheet::Dialect;
use super::{csv, jsonl, literal};

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "table"), allow(dead_code))]
pub enum Cell<'a> {
    Null,
    /// Anybody's text, or any bytes.
    Text(&'a [u8]),
    /// A number, a boolean, an array or an object.
    Json(&'a [u8]),
    /// Text of our own making that JSON has to quote, such as a date or `-Infinity`.
    Word(&'a [u8]),
    /// Bytes that are not meant as text, even where they could pass for it.
    Binary(&'a [u8]),
}

/// Appends cells, each with a separator before it.
#[derive(Clone)]
pub struct CellWriter {
    dialect: Dialect,
    raw: bool,
    padded: bool,
    /// What precedes each column's cell.
    leads: Vec<Vec<u8>>,
    /// Whether a csv cell was altered so as to stay text in a spreadsheet.
    pub altered: bool,
}

impl CellWriter {
    pub fn new(dialect: Dialect, names: &[String], raw: bool) -> Self {
        let lead = |name: &String| {
            let mut lead = vec![dialect.separator()];
            if dialect == Dialect::Jsonl {
                jsonl::write_json(&mut lead, name);
                lead.push(b':');
            }
            lead
        };
        Self {
            dialect,
            raw,
            padded: false,
            leads: names.iter().map(lead).collect(),
            altered: false,
        }
    }

    /// Puts a space after each delimiter.
    pub fn pad(&mut self) {
        self.leads.iter_mut().for_each(|lead| lead.push(b' '));
        self.padded = true;
    }

    /// The cells of a header.
    pub fn names(&mut self, out: &mut Vec<u8>, names: &[String]) {
        for (column, name) in names.iter().enumerate() {
            // Bare, a name that starts with a space could pass for padding.
            let padded = std::mem::replace(&mut self.padded, true);
            self.write(out, column, Cell::Text(name.as_bytes()));
            self.padded = padded;
        }
    }

    #[inline]
    pub fn write(&mut self, out: &mut Vec<u8>, column: usize, cell: Cell<'_>) {
        out.extend_from_slice(&self.leads[column]);
        match (self.dialect, cell) {
            (Dialect::Jsonl, Cell::Text(bytes)) if str::from_utf8(bytes).is_err() => {
                out.truncate(out.len() - b"\":".len());
                out.extend_from_slice(b"_base64\":");
                write_json(out, Cell::Binary(bytes));
            }
            (Dialect::Jsonl, cell) => write_json(out, cell),
            (_, Cell::Null) => {}
            // Other readers would take a quote at the start for one that has to be closed.
            (Dialect::Tsv, Cell::Text(bytes @ [b'"', ..]) | Cell::Binary(bytes @ [b'"', ..])) => {
                literal::write(out, bytes);
            }
            (Dialect::Tsv, Cell::Text(it) | Cell::Binary(it) | Cell::Json(it) | Cell::Word(it)) => {
                literal::write_field(out, it);
            }
            (Dialect::Csv(delimiter), Cell::Text(bytes) | Cell::Binary(bytes)) => {
                let harmless = (!self.raw).then(|| csv::write::defuse(bytes)).flatten();
                self.altered |= harmless.is_some();
                write_csv(
                    out,
                    harmless.as_deref().unwrap_or(bytes),
                    delimiter,
                    self.padded,
                );
            }
            (Dialect::Csv(delimiter), Cell::Json(bytes) | Cell::Word(bytes)) => {
                write_csv(out, bytes, delimiter, self.padded);
            }
        }
    }
}

impl Dialect {
    pub fn separator(self) -> u8 {
        match self {
            Self::Csv(delimiter) => delimiter,
            Self::Tsv => b'\t',
            Self::Jsonl => b',',
        }
    }
}

/// Quotes the empty string, which is how Polars and DuckDB tell it from null.
fn write_csv(out: &mut Vec<u8>, cell: &[u8], delimiter: u8, padded: bool) {
    let has_margin = padded && cell.trim_ascii() != cell;
    csv::write::write_cell(
        out,
        cell,
        cell.is_empty() || has_margin || cell.contains(&delimiter),
    );
}

/// Appends a cell as a JSON value.
#[inline]
pub fn write_json(out: &mut Vec<u8>, cell: Cell<'_>) {
    match cell {
        Cell::Null => out.extend_from_slice(b"null"),
        Cell::Json(json) => out.extend_from_slice(json),
        Cell::Text(text) | Cell::Word(text) => {
            jsonl::write_json(out, &*String::from_utf8_lossy(text));
        }
        Cell::Binary(bytes) => jsonl::write_base64(out, bytes),
    }
}
