//! Records on their way from a parser to an index, in batches.

use std::mem;
use std::sync::mpsc;

use crate::formats::{self, Batch, Column, Parser, ReadError, Recipe, Sink};
use crate::input::OnDuplicate;
use crate::process::failure::{Failure, Result};
use crate::process::{relay, terminal};
use crate::types::Types;

const BATCH_BYTES: usize = 256 << 10;

pub struct Records {
    pub name: String,
    pub on_duplicate: OnDuplicate,
    /// Whether to print the parser's notes.
    pub notes: bool,
    pub parser: Parser,
    pub types: Types,
}

impl Records {
    /// Parses on another thread if one can be had, a few batches ahead of `take`.
    /// It returns how they were read.
    pub fn for_each_batch(self, mut take: impl FnMut(&Batch) -> Result) -> Result<Recipe> {
        let (sender, receiver) = mpsc::sync_channel(4);
        let (give_back, spares) = mpsc::channel();
        let (report, reports) = mpsc::channel();
        // If `take` fails, we must not wait for a stalled input.
        let undone = relay::detach(self, move |records| {
            let _ = report.send(records.parse(|batch| {
                // A used batch has its memory already.
                let full = mem::replace(batch, spares.try_recv().unwrap_or_default());
                sender.send(full).is_ok()
            }));
        });
        if let Some(records) = undone {
            let mut taken = Ok(());
            let parsed = records.parse(|batch| {
                taken = take(batch);
                taken.is_ok()
            });
            return taken.and(parsed);
        }
        for batch in receiver {
            take(&batch)?;
            let _ = give_back.send(batch);
        }
        reports.recv().expect("the parser reports unless it panics")
    }

    /// Hands each batch to `deliver`, until that returns false.
    fn parse(self, deliver: impl FnMut(&mut Batch) -> bool) -> Result<Recipe> {
        let mut sink = Batcher {
            batch: Batch::default(),
            deliver,
            types: Some(&self.types).filter(|types| types.are_given()),
            stored: Default::default(),
            empty: true,
            recipe: self.parser.recipe(),
            name: self.notes.then_some(&self.name),
        };
        let outcome = self.parser.read(&mut sink);
        if outcome.is_ok() && sink.empty {
            sink.note("there are no records");
        }
        (outcome.and_then(|()| sink.send()))
            .map_err(|error| Failure::of_input(&self.name, 0, error))?;
        Ok(sink.recipe)
    }
}

struct Batcher<'a, F> {
    batch: Batch,
    deliver: F,
    types: Option<&'a Types>,
    /// Room for a key and a value of those types.
    stored: [Vec<u8>; 2],
    empty: bool,
    recipe: Recipe,
    /// The input's name, if notes are wanted.
    name: Option<&'a str>,
}

impl<F: FnMut(&mut Batch) -> bool> Batcher<'_, F> {
    fn send(&mut self) -> formats::Result<()> {
        let wanted = (self.deliver)(&mut self.batch);
        self.batch.clear();
        wanted.then_some(()).ok_or(ReadError::Stopped)
    }
}

impl<F: FnMut(&mut Batch) -> bool> Sink for Batcher<'_, F> {
    fn record(&mut self, line: u64, key: &[u8], value: &[u8]) -> formats::Result<()> {
        if let Some(types) = self.types {
            let [stored_key, stored_value] = &mut self.stored;
            (types.key().read(key, stored_key))
                .and_then(|()| types.value().read(value, stored_value))
                .map_err(|cause| formats::bad(line, cause))?;
            self.batch.record(line, stored_key, stored_value)?;
        } else {
            self.batch.record(line, key, value)?;
        }
        self.empty = false;
        if self.batch.size() >= BATCH_BYTES {
            self.send()?;
        }
        Ok(())
    }

    fn columns(&mut self, columns: [Vec<Column>; 2]) {
        self.recipe.columns = columns;
    }

    fn note(&mut self, text: &str) {
        if let Some(name) = self.name {
            terminal::note(&format!("{name}: {text}"));
        }
    }
}
