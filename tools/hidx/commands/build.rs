use std::path::Path;

use clap::Args;
use hidx::parts::{record_input, record_types};
use hidx::{BuildReport, Error};

use super::target::Target;
use crate::formats::notation::Notation;
use crate::input::{self, Input, Source};
use crate::process::failure::{Failure, Result};
use crate::process::interrupt;
use crate::types::MapName;

/// Write records straight to a frozen index
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx build words.hidx /usr/share/dict/words --keys-only
  cdb -d old.cdb | hidx build new.hidx --on-duplicate all
  hidx build users.hidx users.jsonl --key id --compress --meta source=crm
  hidx build users.hidx users.parquet --key id --table
  hidx build users.hidx users.csv --key id --table --type id=int64 --type born=date
  hidx build big.hidx big.tsv.gz --shards 16 --memory 1GiB
  hidx build s3://shop/users users.parquet --key id --table --shards 64")]
pub struct Build {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    input: Input,
    /// Store whole rows with their types, from Parquet, csv, tsv or jsonl; --value keeps only some
    /// columns
    #[arg(long, requires = "key", conflicts_with_all = ["keys_only", "hex", "key_type", "value_type"])]
    table: bool,
    /// Give a column of text a type, as in id=int64; repeat it for several
    ///
    /// The types are string, bool, int8 to int64, uint8 to uint64, float32, float64,
    /// decimal(DIGITS,SCALE), date, time, timestamp, timestamptz and uuid.
    #[arg(long = "type", value_name = "COLUMN=TYPE", requires = "table")]
    column_types: Vec<String>,
    #[command(flatten)]
    notation: Notation,
}

impl Build {
    pub fn run(self) -> Result {
        self.notation.check(self.table).map_err(Failure::usage)?;
        // Opening a named pipe can block, and until then a signal has nothing to clean up.
        let source = Source::open(&self.input.input)?;
        interrupt::watch()?;
        let report = match self.table {
            true => self.build_table(source),
            false => self.build(source),
        };
        report.map(|it| self.target.summarize(&it))
    }

    fn build(&self, source: Source) -> Result<BuildReport> {
        let piped = source.piped;
        let mut records = self.input.records(source, None)?;
        let (name, policy) = (records.name.clone(), records.on_duplicate);
        let options = self.target.options(false)?.on_duplicate(policy.into());
        let mut builder = options
            .create(&self.target.out)
            .map_err(Failure::of_build)?;
        record_types(
            &mut builder,
            &self.input.types.selector(&MapName::default()),
        );
        let empty = records.parser.is_empty();
        if empty.map_err(|error| Failure::of_input(&name, 0, error))? && piped {
            self.target.refuse_to_empty(&name)?;
        }
        let recipe = records.for_each_batch(|batch| {
            Ok((batch.iter()).try_for_each(|(key, value)| builder.insert(key, value))?)
        })?;
        if let Some(text) = recipe.encode() {
            record_input(&mut builder, text)?;
        }
        interrupt::before_commit();
        let report = builder.finish().map_err(|error| match error {
            Error::DuplicateKey { key, .. } => input::repeated_key(
                &name,
                self.line_of_repeat(&key),
                &self.input.types.key_text(&key),
            ),
            _ => Failure::of_build(error),
        })?;
        (self.input).warn_of_repeats(
            &self.input.types,
            policy,
            report.duplicates,
            &report.duplicate_keys,
        );
        Ok(report)
    }

    #[cfg(feature = "table")]
    fn build_table(&self, source: Source) -> Result<BuildReport> {
        let policy = self.input.on_duplicate.unwrap_or(input::OnDuplicate::Error);
        let mut options = self.target.options(true)?.on_duplicate(policy.into());
        let mut recipe = crate::formats::Recipe {
            format: self.input.format,
            syntax: self.input.syntax.clone(),
            notation: self.notation.words(),
            ..Default::default()
        };
        // The table has its key.
        recipe.syntax.key.clear();
        if recipe.format.is_some() || recipe.syntax.has_options() || recipe.notation != [None, None]
        {
            recipe.format = recipe
                .format
                .or(crate::formats::Format::of_name(&self.input.input));
            options = (recipe.encode().into_iter())
                .fold(options, |it, text| it.metadata(hidx::parts::INPUT, text));
        }
        let reading = (self.notation, &self.column_types[..]);
        input::batches::build(&self.input, reading, source, &self.target.out, &options)
    }

    #[cfg(not(feature = "table"))]
    fn build_table(&self, _: Source) -> Result<BuildReport> {
        Err(Failure::not_built("--table was given", "table"))
    }

    /// A build finds repeats only at its end, so their line takes a second pass over the file.
    fn line_of_repeat(&self, key: &[u8]) -> Option<u64> {
        let path = &self.input.input;
        if path == Path::new("-") || !path.is_file() {
            return None;
        }
        let mut records = self.input.records(Source::open(path).ok()?, None).ok()?;
        records.notes = false;
        let mut lines = Vec::new();
        let search = records.for_each_batch(|batch| {
            let found = batch.iter().filter(|(other, _)| other.bytes == key);
            lines.extend(found.map(|(key, _)| key.line).take(2 - lines.len()));
            Ok(())
        });
        search.ok().and(lines.get(1).copied())
    }
}
