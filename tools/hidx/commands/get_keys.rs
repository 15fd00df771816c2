//! `get --keys`: a stream of keys in, their records out, in order, on all cores.

use clap::ValueEnum;

use crate::formats::keys::Piece;
use crate::formats::notation::{Notation, Respeller};
use crate::formats::sheet::Dialect;
use crate::formats::{self, Batch, KeyColumn, KeyFile, ReadError};
use crate::input::key_list::KeyList;
use crate::lookup::pairs::{How, pair_up};
use crate::lookup::{Index, Seen, Table};
use crate::output;
use crate::output::records::Style;
use crate::process::failure::{Failure, Result};
use crate::process::relay::{self, OUTPUT_BYTES, Turn};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Missing {
    /// Leave them out (a join)
    Skip,
    /// Print them with an empty value, so that no line goes without a row (a left join)
    Empty,
    /// Print only them (an anti-join)
    Only,
}

/// What all earlier pieces held.
#[derive(Default)]
struct Totals {
    lines: u64,
    records: u64,
    seen: Seen,
}

/// Turns keys as people write them into those of a table.
pub struct Speller(pub Table, pub Notation);

impl Speller {
    /// `fail` makes a failure of a key that has no one reading, whose line `line_of` has told.
    pub fn respell<'k>(
        &self,
        keys: impl Iterator<Item = &'k [u8]> + Clone,
        line_of: impl Fn(usize) -> u64,
        fail: impl FnOnce(ReadError) -> Failure,
    ) -> Result<(KeyColumn, Seen)> {
        let columns = Vec::from_iter(self.0.key().into_iter().zip(self.0.key_sorts()));
        let mut respeller = Respeller::new(self.1, Dialect::Tsv);
        (self.0).respell(keys, |parts| {
            respeller
                .respell_keys(parts, &columns, line_of)
                .map_err(fail)
        })
    }
}

struct Job {
    /// The input's.
    name: String,
    index: Index,
    how: How,
    style: Style,
    speller: Option<Speller>,
    list: KeyList,
}

pub fn run(
    index: Index,
    name: String,
    mut keys: KeyFile,
    missing: Missing,
    style: Style,
    speller: Option<Speller>,
) -> Result {
    // Rows are paired with lines by their position, so none may be left out.
    keys.keep_blanks = missing == Missing::Empty;
    let mut out = Vec::new();
    style.begin(&mut out, &index.stats());
    output::print(&out)?;

    let job = Job {
        name,
        index,
        how: match missing {
            Missing::Skip => How::Inner,
            Missing::Empty => How::Left,
            Missing::Only => How::Anti,
        },
        list: KeyList::new(style.types.key()),
        style,
        speller,
    };
    let (job, name, mut batch, mut text) = (&job, &job.name, Batch::default(), Vec::new());
    let work = move |piece: formats::Result<Piece>, turn: &mut Turn<Totals>| {
        let known = |count| job.index.samples(count).unwrap_or_default();
        batch.clear();
        text.clear();
        let parsed = piece.and_then(|piece| job.list.read(piece, &mut batch, known));
        let answered = job.answer_batch(&batch, &mut text, turn);
        // The answers before a failure are good.
        let totals = turn.wait()?;
        output::print(&text)?;
        totals.records += answered?;
        totals.lines += parsed.map_err(|error| Failure::of_input(name, totals.lines, error))?;
        Ok(())
    };
    let pieces = relay::until_error(move || keys.next_piece());
    let totals = relay::run(pieces, Totals::default(), work)?;
    job.list.explain(name);
    if let Some(Speller(table, _)) = &job.speller {
        (totals.seen).warn_of_cells(name, &table.key(), &table.key_types());
    }

    out.clear();
    job.style.end(&mut out, totals.records);
    output::print(&out)
}

impl Job {
    /// Returns the number of records.
    fn answer_batch(
        &self,
        batch: &Batch,
        out: &mut Vec<u8>,
        turn: &mut Turn<Totals>,
    ) -> Result<u64> {
        let given = batch.iter().map(|(key, _)| key.bytes);
        let Some(speller) = &self.speller else {
            return self.answer(given.map(Some), |_, key| key, out, turn);
        };
        let lines = Vec::from_iter(batch.iter().map(|(key, _)| key.line));
        let fail = |error| match turn.wait() {
            Ok(totals) => Failure::of_input(&self.name, totals.lines, error),
            Err(earlier) => earlier,
        };
        let (stored, mut seen) = speller.respell(given.clone(), |row| lines[row], fail)?;
        let given = Vec::from_iter(given);
        let records = self.answer(stored.iter(), |row, _| given[row], out, turn)?;
        let totals = turn.wait()?;
        seen.locate(|row| totals.lines + lines[row]);
        totals.seen.merge(seen);
        Ok(records)
    }

    /// `as_given` tells how to print a key that is absent.
    fn answer<'k>(
        &'k self,
        keys: impl Iterator<Item = Option<&'k [u8]>> + Clone,
        as_given: impl Fn(usize, &'k [u8]) -> &'k [u8],
        out: &mut Vec<u8>,
        turn: &mut Turn<Totals>,
    ) -> Result<u64> {
        let reader = self.index.fetch(keys.clone().flatten())?;
        let (mut printer, mut records) = (self.style.printer(), 0);
        let found = pair_up(&reader, keys, self.how, |row, key, value| {
            let key = value.map_or_else(|| as_given(row, key), |_| key);
            printer.record(out, key, value)?;
            records += 1;
            if out.len() > OUTPUT_BYTES {
                turn.wait()?;
                output::print(out)?;
                out.clear();
            }
            Ok(())
        });
        if printer.flush(out).and(found)? > 0 {
            self.list.mark_found();
        }
        Ok(records)
    }
}
