//! The row of totals that a spreadsheet may have below its records.

use super::rows::Row;
use super::shape::DELIMITERS;
use crate::formats::{Result, Scanner, Sink, bad};

const LABELS: [&str; 4] = ["total", "totals", "grand total", "sum"];
/// Only so many cells are added up, so that large files do not pay for it.
const SUMMED_CELLS: usize = 1 << 20;
/// The most that empty rows may take below the last.
const TAIL_BYTES: usize = 1 << 12;

#[derive(Default)]
pub struct Totals {
    /// For each column, or NaN where that is not known.
    sums: Vec<f64>,
    cells: usize,
    records: u64,
    /// The line of the row that was passed over.
    line: Option<u64>,
}

impl Totals {
    /// A dump has no totals, whatever its values add up to.
    pub fn new(names: &[String]) -> Self {
        let start = if names == ["key", "value"] {
            f64::NAN
        } else {
            0.0
        };
        Self {
            sums: vec![start; names.len()],
            ..Self::default()
        }
    }

    /// Takes each row, with the `rest` of the input. One that may as well be a record is an error.
    #[inline]
    pub fn is_total(&mut self, row: &Row, keys: &[usize], rest: &mut Scanner) -> Result<bool> {
        let key = row.cell(keys[0]);
        if (key.is_empty() || is_label(key) || is_label(row.cell(0)))
            && self.judge(row, keys, rest)?
        {
            self.line = Some(row.line);
            return Ok(true);
        }
        (self.records, self.cells) = (self.records + 1, self.cells.saturating_add(row.len()));
        if self.cells > SUMMED_CELLS {
            self.sums.clear();
        }
        for (sum, cell) in self.sums.iter_mut().zip(row.cells()) {
            if !sum.is_nan() && !cell.is_empty() {
                *sum += number(cell).unwrap_or(f64::NAN);
            }
        }
        Ok(false)
    }

    #[cold]
    fn judge(&self, row: &Row, keys: &[usize], rest: &mut Scanner) -> Result<bool> {
        let filled = row
            .cells()
            .enumerate()
            .filter(|it| !it.1.trim_ascii().is_empty());
        let (labels, amounts): (Vec<_>, Vec<_>) = filled.partition(|it| is_label(it.1));
        let is_amount =
            |cell: &[u8]| !cell.iter().any(u8::is_ascii_alphabetic) || number(cell).is_some();
        if amounts.is_empty() || !amounts.iter().all(|it| is_amount(it.1)) || !is_over(rest)? {
            return Ok(false);
        }
        let is_sum = |&(at, cell): &(usize, &[u8])| {
            let pair = number(cell).zip(self.sums.get(at));
            pair.is_some_and(|(given, sum)| {
                given != 0.0 && (given - sum).abs() <= 1e-9 * given.abs()
            })
        };
        let adds_up = self.records > 1 && amounts.iter().any(is_sum);
        if keys.iter().all(|&at| row.cell(at).is_empty()) {
            return Ok(adds_up || self.records > 0 && !labels.is_empty());
        }
        let has_gap = self.records > 1 && labels.len() + amounts.len() < row.len();
        match (labels.is_empty(), adds_up, has_gap) {
            (true, ..) | (_, false, false) => Ok(false),
            (_, true, true) => Ok(true),
            _ => Err(bad(
                row.line,
                "the last row looks like a total; remove it, or move it up if it is a record",
            )),
        }
    }

    pub fn report(&mut self, sink: &mut dyn Sink) {
        if let Some(line) = self.line.take() {
            sink.note(&format!("line {line}: passed over a row of totals"));
        }
    }
}

#[inline]
fn is_label(cell: &[u8]) -> bool {
    let cell = cell.strip_suffix(b":").unwrap_or(cell);
    (LABELS.iter()).any(|it| cell.eq_ignore_ascii_case(it.as_bytes()))
}

fn number(cell: &[u8]) -> Option<f64> {
    str::from_utf8(cell).ok()?.trim().parse().ok()
}

/// Whether only empty rows are left.
fn is_over(rest: &mut Scanner) -> Result<bool> {
    let is_filler = |it: &u8| it.is_ascii_whitespace() || DELIMITERS.contains(it);
    Ok(!rest.need(TAIL_BYTES)? && rest.rest().iter().all(is_filler))
}
