//! Rows that were stored as records, though people often mean them as something else.

use super::csv::rows::Row;
use super::{Sink, comments};

#[derive(Default)]
pub struct Suspects {
    records: u64,
    /// The rows that start with `#`: how many, the first one's line, and whether a space follows.
    marked: u64,
    first_marked: u64,
    spaced: bool,
    first_keyless: Option<u64>,
    /// The line of the latest row, if that is called a total.
    total: Option<u64>,
    header: Option<Vec<u8>>,
    second_header: Option<u64>,
}

impl Suspects {
    pub fn below(header: Option<&Row>) -> Self {
        Self {
            header: header.map(|row| row.text().into()),
            ..Self::default()
        }
    }

    #[inline]
    pub fn see_row(&mut self, row: &Row, key: &[u8]) {
        self.see(row.line, row.cell(0), key);
        if self.header.as_deref() == Some(row.text()) {
            self.second_header.get_or_insert(row.line);
        }
    }

    /// Takes a row's first cell and its key, as they were written.
    #[inline]
    pub fn see(&mut self, line: u64, first: &[u8], key: &[u8]) {
        self.records += 1;
        self.total = None;
        if key.is_empty() {
            self.first_keyless.get_or_insert(line);
        }
        match first {
            [b'#', rest @ ..] => {
                self.marked += 1;
                self.spaced |= rest.starts_with(b" ");
                if self.marked == 1 {
                    self.first_marked = line;
                }
            }
            b"Total" | b"TOTAL" | b"Totals" | b"Total:" | b"Grand Total" | b"Sum" => {
                self.total = Some(line);
            }
            _ => {}
        }
    }

    pub fn report(&self, sink: &mut dyn Sink) {
        // Where most keys are like `#ff0000`, nothing is said.
        if self.spaced || (1..=self.records / 2).contains(&self.marked) {
            sink.note(&format!(
                "line {}: lines that start with # were stored as records ({} in all); {}",
                self.first_marked,
                self.marked,
                comments::ADVICE
            ));
        }
        let again = "the header comes again and was stored as a record; \
                     when joining files, drop their headers with `tail -n +2`";
        let total = "the last row looks like a total, but was stored as a record";
        for (line, what) in [
            (self.second_header, again),
            (self.first_keyless, "a row was stored under the empty key"),
            (self.total, total),
        ] {
            line.inspect(|line| sink.note(&format!("line {line}: {what}")));
        }
    }
}
