//! Dates and numbers as people write them, respelled in the one way that a table reads.
//!
//! A cell has a reading under each convention that it fits. Where those differ, an option or the
//! input's other cells have to rule out all but one.

mod dates;
mod numbers;

use std::collections::HashMap;

use clap::{Args, ValueEnum};

use super::literal::quote;
use super::sheet::Dialect;
use super::{KeyColumn, Result, bad};

#[derive(Clone, Copy, ValueEnum)]
enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

#[derive(Clone, Copy, ValueEnum)]
enum DecimalMark {
    Point,
    Comma,
}

/// The arguments that settle how a table's dates and numbers are written.
#[derive(Args, Clone, Copy, Default)]
pub struct Notation {
    /// For a table: the order of day, month and year in dates such as 04/03/2024
    #[arg(long, value_name = "ORDER", help_heading = "Input")]
    date_order: Option<DateOrder>,
    /// For a table: what comes before the fraction in numbers such as 1,234
    #[arg(long, value_name = "MARK", help_heading = "Input")]
    decimal_mark: Option<DecimalMark>,
    /// Whether the build had decimal commas. That binds no update, as `dump` writes points.
    #[arg(skip)]
    had_commas: bool,
}

impl Notation {
    /// The words of the two options.
    #[cfg(feature = "table")]
    pub fn words(self) -> [Option<String>; 2] {
        let date_order = self.date_order.and_then(|it| it.to_possible_value());
        let decimal_mark = self.decimal_mark.and_then(|it| it.to_possible_value());
        [date_order, decimal_mark].map(|it| Some(it?.get_name().into()))
    }

    /// With these `words` for what was not given.
    #[cfg(feature = "table")]
    pub fn or(self, [order, mark]: &[Option<String>; 2]) -> Self {
        let mark = (mark.as_ref()).and_then(|it| DecimalMark::from_str(it, false).ok());
        let had_commas = matches!(mark, Some(DecimalMark::Comma));
        Self {
            date_order: (self.date_order)
                .or_else(|| DateOrder::from_str(order.as_ref()?, false).ok()),
            decimal_mark: self.decimal_mark.or(mark.filter(|_| !had_commas)),
            had_commas,
        }
    }

    /// Any other index takes its keys and values as they are written.
    pub fn check(self, is_table: bool) -> std::result::Result<(), &'static str> {
        match is_table || self.date_order.is_none() && self.decimal_mark.is_none() {
            true => Ok(()),
            false => Err("--date-order and --decimal-mark apply only to tables; leave them out"),
        }
    }
}

/// What a column holds, as far as its spelling goes.
#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(feature = "table"), allow(dead_code))]
pub enum Sort {
    Integer,
    Fraction,
    /// With or without a time.
    Date,
    Time,
    Other,
}

/// A set of conventions, with a bit for each variant of [`DateOrder`] or [`DecimalMark`].
type Conventions = u8;

const POINT: Conventions = 1 << DecimalMark::Point as u8;
/// What a cell may follow until something says otherwise.
const USUAL: Conventions = 0b11;

/// A cell's plain spelling under each convention.
#[derive(Default)]
struct Readings {
    texts: [Option<String>; 3],
    /// Nothing but the user can say where its year is.
    has_short_year: bool,
}

impl Readings {
    fn of(sort: Sort, cell: &[u8]) -> Option<Self> {
        let read = match sort {
            Sort::Integer | Sort::Fraction if !numbers::is_plain(cell) => numbers::read,
            Sort::Date if !dates::is_plain(cell) => dates::read,
            Sort::Time => dates::read_time,
            _ => return None,
        };
        let narrow = |it| match it {
            '\u{2212}' => '-',
            '\u{2019}' => '\'',
            '\u{ff01}'..='\u{ff5e}' => char::from((it as u32 - 0xfee0) as u8),
            _ if it.is_whitespace() => ' ',
            _ => it,
        };
        let text = str::from_utf8(cell).ok().filter(|it| it.len() < 256)?;
        read(text.chars().map(narrow).collect::<String>().trim()).filter(|it| it.fits() != 0)
    }

    fn alike(text: String) -> Self {
        Self {
            texts: [Some(text.clone()), Some(text.clone()), Some(text)],
            has_short_year: false,
        }
    }

    fn fits(&self) -> Conventions {
        (0..3)
            .filter(|&at| self.texts[at].is_some())
            .map(|at| 1 << at)
            .sum()
    }

    /// The one that all these conventions agree on, as far as the cell fits them.
    fn under(&self, conventions: Conventions) -> Option<&String> {
        let chosen = (0..3).filter(|at| conventions & 1 << at != 0);
        let mut texts = chosen.filter_map(|at| self.texts[at].as_ref());
        texts.next().filter(|&first| texts.all(|it| it == first))
    }
}

/// A cell whose reading rests on other cells, or that has none.
struct Doubt {
    line: u64,
    column: String,
    sort: Sort,
    cell: Vec<u8>,
    /// Whether its year is short, and whether it suggests a point. Cells alike in that fare alike.
    kind: (bool, bool),
}

/// Respells the cells of one input. Have it `see` some, `settle` them, and then `respell` them.
pub struct Respeller {
    notation: Notation,
    dialect: Dialect,
    /// Those that all numbers so far fit. One program has written them all.
    marks: Conventions,
    /// The same for each column of dates, which people paste together from anywhere.
    orders: HashMap<String, Conventions>,
    /// The first of each kind, as a later cell may yet unsettle them.
    doubts: Vec<Doubt>,
}

impl Respeller {
    pub fn new(notation: Notation, dialect: Dialect) -> Self {
        Self {
            notation,
            dialect,
            marks: USUAL,
            orders: HashMap::new(),
            doubts: Vec::new(),
        }
    }

    /// Learns from a cell, and returns whether it may have to be respelled.
    pub fn see(&mut self, line: u64, column: &str, sort: Sort, cell: &[u8]) -> bool {
        let is_number = matches!(sort, Sort::Integer | Sort::Fraction);
        // Most files have only such numbers, so they are spared the work below.
        if is_number && self.notation.decimal_mark.is_none() {
            let is_noted = || self.doubts.iter().any(|it| it.kind == (false, true));
            match numbers::plain_point(cell) {
                Some(false) => {
                    self.marks &= POINT;
                    return false;
                }
                Some(true) if self.assumes_point(sort, cell) && is_noted() => return false,
                _ => {}
            }
        }
        let Some(readings) = Readings::of(sort, cell) else {
            return false;
        };
        match sort {
            Sort::Date if readings.has_short_year => {}
            Sort::Date => *self.orders.entry(column.into()).or_insert(USUAL) &= readings.fits(),
            _ => self.marks &= readings.fits(),
        }
        let is_sure = match self.given(sort) {
            Some(given) => readings.fits() & given != 0,
            None => !readings.has_short_year && readings.under(!0).is_some(),
        };
        let kind = (readings.has_short_year, self.suggests_point(sort, cell));
        let is_alike = |it: &Doubt| it.kind == kind && it.column == column;
        if !is_sure && !self.doubts.iter().any(is_alike) {
            let (column, cell) = (column.into(), cell.into());
            self.doubts.push(Doubt {
                line,
                column,
                sort,
                cell,
                kind,
            });
        }
        true
    }

    /// Refuses the first cell so far that has no one reading.
    pub fn settle(&self) -> Result<()> {
        let unsettled = self.doubts.iter().filter_map(|it| {
            let readings = Readings::of(it.sort, &it.cell)?;
            let reading = self.choose(&it.column, it.sort, &it.cell, &readings);
            reading.is_none().then_some((it, readings))
        });
        let Some((doubt, readings)) = unsettled.min_by_key(|it| it.0.line) else {
            return Ok(());
        };
        let (option, choices) = match doubt.sort {
            Sort::Date => ("--date-order", ["dmy", "mdy", "ymd"]),
            _ => ("--decimal-mark", ["point", "comma", ""]),
        };
        let choices = choices.iter().zip(&readings.texts);
        let choices =
            choices.filter_map(|(name, text)| Some(format!("{name} for {}", text.as_ref()?)));
        let cause = match self.given(doubt.sort) {
            Some(_) => format!(
                "does not fit the {option} of this command or the build; correct it, or give"
            ),
            None if readings.has_short_year => "has a year without its century; give".into(),
            None => "can be read in two ways; give".into(),
        };
        let (column, cell) = (quote(doubt.column.as_bytes()), quote(&doubt.cell));
        let choices = Vec::from_iter(choices).join(", or ");
        let message = format!("the column {column} has {cell}, which {cause} {option} {choices}");
        Err(bad(doubt.line, message))
    }

    /// `None` for a cell that is plain already, or is no date or number.
    pub fn respell(&self, column: &str, sort: Sort, cell: &[u8]) -> Option<String> {
        let has_point = |may_group: bool| {
            !may_group || self.given(sort).is_none() && self.assumes_point(sort, cell)
        };
        if numbers::plain_point(cell).is_some_and(has_point) {
            return None;
        }
        self.choose(column, sort, cell, &Readings::of(sort, cell)?)
            .cloned()
    }

    /// Does all three for the columns of some keys, which have these names and sorts.
    pub fn respell_keys(
        &mut self,
        parts: &mut [KeyColumn],
        columns: &[(String, Sort)],
        line_of: impl Fn(usize) -> u64,
    ) -> Result<()> {
        let mut odd = Vec::new();
        for (at, (name, sort)) in columns
            .iter()
            .enumerate()
            .filter(|it| it.1.1 != Sort::Other)
        {
            for (row, cell) in parts[at].iter().enumerate() {
                if cell.is_some_and(|it| self.see(line_of(row), name, *sort, it)) {
                    odd.push((at, row));
                }
            }
        }
        for (at, row) in odd {
            let ((name, sort), cell) = (&columns[at], parts[at].get(row).unwrap_or_default());
            if let Some(text) = self.respell(name, *sort, cell) {
                parts[at].set(row, text.as_bytes());
            }
        }
        self.settle()
    }

    fn choose<'r>(
        &self,
        column: &str,
        sort: Sort,
        cell: &[u8],
        of: &'r Readings,
    ) -> Option<&'r String> {
        let shown = match (self.given(sort), sort) {
            (Some(given), _) => return of.under(given),
            _ if of.has_short_year => return None,
            (_, Sort::Date) => self.orders.get(column).copied().unwrap_or(USUAL),
            _ if self.assumes_point(sort, cell) => self.marks & POINT,
            _ => self.marks,
        };
        let is_as_built =
            self.notation.had_commas && sort != Sort::Date && !self.suggests_point(sort, cell);
        let as_built = || of.under(shown & !POINT).filter(|_| is_as_built);
        of.under(!0).or_else(|| of.under(shown)).or_else(as_built)
    }

    fn given(&self, sort: Sort) -> Option<Conventions> {
        match sort {
            Sort::Date => self.notation.date_order.map(|it| 1 << it as u8),
            _ => self.notation.decimal_mark.map(|it| 1 << it as u8),
        }
    }

    /// Whether a cell such as `1.234` has a decimal point as long as no other has a decimal comma.
    fn assumes_point(&self, sort: Sort, cell: &[u8]) -> bool {
        !self.notation.had_commas && self.suggests_point(sort, cell)
    }

    fn suggests_point(&self, sort: Sort, cell: &[u8]) -> bool {
        match (sort, self.dialect) {
            // Spreadsheets write semicolons where the comma is the decimal mark.
            (Sort::Fraction, dialect) => dialect != Dialect::Csv(b';') && cell.contains(&b'.'),
            (Sort::Integer, Dialect::Csv(b',') | Dialect::Jsonl) => cell.ends_with(b".000"),
            _ => false,
        }
    }
}

/// What other programs write for a null where a string cannot be meant.
#[cfg(feature = "table")]
pub fn is_null(cell: &[u8]) -> bool {
    let words = [
        "", "NA", "N/A", "#N/A", "<NA>", "NaN", "NaT", "None", "NULL", "\\N",
    ];
    (words.iter()).any(|word| cell.trim_ascii().eq_ignore_ascii_case(word.as_bytes()))
}
