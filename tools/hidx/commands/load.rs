use bytesize::ByteSize;
use clap::Args;
use hidx::parts::{Edit, record_loaded_types};
use hidx::{Loader, Transaction};

use super::backup;
use super::writer::{self, Placing, Writer};
use crate::formats::Key;
use crate::input::records::Records;
use crate::input::{self, Input, OnDuplicate, Source};
use crate::process::failure::{Failure, Result};
use crate::process::interrupt;
use crate::process::terminal::{self, count, show};

/// How many repeated keys the warning names.
const EXAMPLES: usize = 3;

/// Add records to a live index, creating it; all or nothing
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx load words.hidx words.tsv
  hidx load vendors.hidx oui.csv --key Assignment --value 'Organization Name'
  hidx load users.hidx users.jsonl.gz --key id
  hidx load app.hidx tokens.tsv --map sessions --ttl 1h
  hidx load restored.hidx backup.jsonl
  mdb_dump old.lmdb | hidx load new.hidx")]
pub struct Load {
    #[command(flatten)]
    writer: Writer,
    /// Derive a new file's hash function from this number, not at random
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Into a new or empty index, spill to disk beside it rather than use more memory than this
    #[arg(long, value_name = "SIZE", default_value = "256MiB")]
    memory: ByteSize,
    #[command(flatten)]
    placing: Placing,
    #[command(flatten)]
    input: Input,
}

impl Load {
    pub fn run(self) -> Result {
        if self.input.on_duplicate == Some(OnDuplicate::All) {
            return Err(Failure::usage(
                "a live index holds one value a key, so `load` cannot keep all\n\
                 hint: write a frozen index with `hidx build --on-duplicate all`, or keep the first or last",
            ));
        }
        let source = Source::open(&self.input.input)?;
        let mut repeats = Repeats::default();
        let options = super::live_options(self.seed);
        let (policy, types, keys) = self.writer.commit_with(options, |index| {
            let info = self.placing.map.among(index.maps()?);
            let records = self.input.records(source, info.as_ref())?;
            let (policy, types) = (records.on_duplicate, records.types.clone());
            let is_plain = self.placing.map.map.is_none() && self.placing.ttl.is_none();
            if records.parser.is_backup {
                writer::transaction(index, |all| self.restore(all, records))?;
            } else if is_plain && let Ok(loader) = index.loader() {
                self.fill(loader, records, &mut repeats)?;
            } else {
                // It has keys, or cannot be replaced, as when it is mounted by itself.
                writer::transaction(index, |all| self.add(all, records, &mut repeats))?;
            }
            Ok((policy, types, index.stats().keys))
        })?;
        (self.input).warn_of_repeats(&types, policy, repeats.count, &repeats.examples);
        let path = show(&self.writer.path);
        terminal::summary(&format!("{path} holds {}", count(keys, "key")));
        Ok(())
    }

    fn restore(&self, all: &mut Transaction<'_>, records: Records) -> Result {
        let Input {
            types,
            syntax,
            on_duplicate,
            ..
        } = &self.input;
        if types.are_given()
            || on_duplicate.is_some()
            || syntax.keys_only
            || !syntax.value.is_empty()
        {
            let message = "this dump says what its records are; leave out the options about them";
            return Err(Failure::usage(message));
        }
        let (name, only, deadline) = (
            &records.name,
            self.placing.map.map.as_deref(),
            self.placing.deadline(),
        );
        backup::Load {
            name,
            only,
            deadline,
        }
        .run(records.parser.scanner, all)
    }

    fn fill(&self, loader: Loader<'_>, records: Records, repeats: &mut Repeats) -> Result {
        let (name, policy) = (records.name.clone(), records.on_duplicate);
        let (mut loader, types) = (
            loader.memory(self.memory.as_u64() as usize),
            records.types.clone(),
        );
        record_loaded_types(&mut loader, &self.input.types.selector(&self.placing.map));
        let mut lines = Lines::default();
        records.for_each_batch(|batch| {
            if policy == OnDuplicate::Error {
                batch.iter().for_each(|(key, _)| lines.push(key.line));
            }
            Ok((batch.iter()).try_for_each(|(key, value)| loader.insert(key, value))?)
        })?;
        interrupt::before_commit();
        loader.finish_with(|key, number| match policy {
            OnDuplicate::Error => Err(input::repeated_key(
                &name,
                lines.of(number),
                &types.key_text(key),
            )),
            _ => Ok(repeats.note(key, policy)),
        })
    }

    fn add(&self, all: &mut Transaction<'_>, records: Records, repeats: &mut Repeats) -> Result {
        let map = self.placing.open(all, &self.input.types)?;
        let (name, policy) = (records.name.clone(), records.on_duplicate);
        let types = records.types.clone();
        records.for_each_batch(|batch| {
            let mut refused = None;
            let mut on_repeat = |key: &Key<'_>| {
                if policy == OnDuplicate::Error && refused.is_none() {
                    refused = Some(input::repeated_key(
                        &name,
                        Some(key.line),
                        &types.key_text(key.bytes),
                    ));
                }
                repeats.note(key.bytes, policy)
            };
            all.put_all(
                &map,
                batch.iter(),
                self.placing.deadline(),
                Some(&mut on_repeat),
            )?;
            refused.map_or(Ok(()), Err)
        })?;
        Ok(())
    }
}

#[derive(Default)]
struct Repeats {
    count: u64,
    examples: Vec<Vec<u8>>,
}

impl Repeats {
    /// Returns whether the repeat replaces the earlier record.
    fn note(&mut self, key: &[u8], policy: OnDuplicate) -> bool {
        self.count += 1;
        if self.examples.len() < EXAMPLES && self.examples.iter().all(|known| known != key) {
            self.examples.push(key.to_vec());
        }
        policy == OnDuplicate::Last
    }
}

/// The line of each record, in bounded memory: a loader tells of a repeat by its number.
#[derive(Default)]
struct Lines {
    /// The records from which the line is ahead of the number by a new distance.
    jumps: Vec<(u64, u64)>,
    /// How many records have a known line.
    known: u64,
}

impl Lines {
    fn push(&mut self, line: u64) {
        if self.jumps.len() < 1 << 18 {
            let ahead = line.wrapping_sub(self.known);
            if self.jumps.last().is_none_or(|last| last.1 != ahead) {
                self.jumps.push((self.known, ahead));
            }
            self.known += 1;
        }
    }

    fn of(&self, number: u64) -> Option<u64> {
        let (_, ahead) = self.jumps.iter().rfind(|jump| jump.0 <= number)?;
        (number < self.known).then_some(number.wrapping_add(*ahead))
    }
}
