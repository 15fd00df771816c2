use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use clap::Args;
use clap::builder::ArgPredicate;
use hidx::{Error, UpdateOptions, UpdateReport, Updater};
use serde_json::json;

use super::target::Notes;
use super::updating::Updating;
use crate::formats::notation::Notation;
use crate::input::key_list::KeyList;
use crate::input::{self, Input, OnDuplicate, Source};
use crate::lookup::{self, Index};
use crate::output;
use crate::process::failure::{Failure, Result};
use crate::process::{interrupt, terminal};
use crate::types::{MapName, Use};

/// Stands for INPUT when there is only something to delete.
const NOTHING: &str = "/dev/null";

/// Change some keys of a frozen index or a table, all or nothing
///
/// The records or rows of INPUT take the place of all that have their keys. A sharded index gets a
/// new generation, which shares most files with the last. A single file is rewritten.
#[derive(Args)]
#[command(mut_arg("input", |it| it.default_value_if("delete", ArgPredicate::IsPresent, NOTHING)))]
#[command(after_help = "\
Examples:
  hidx update prices.d changes.csv --key sku --value price
  hidx update prices.d --delete retired.txt
  hidx update s3://shop/users changed.parquet --delete gone.parquet --wait")]
pub struct Update {
    #[command(flatten)]
    index: Updating,
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    notation: Notation,
    /// Remove the keys in this file: one a line, or for a table, rows under a header that names
    /// the key's columns.
    /// Standard input is then read only if INPUT is `-`
    #[arg(long, value_name = "FILE")]
    delete: Option<PathBuf>,
    /// Spill to disk rather than use more memory than this
    #[arg(long, value_name = "SIZE", default_value = "256MiB")]
    memory: ByteSize,
    #[command(flatten)]
    notes: Notes,
    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
}

impl Update {
    pub fn run(mut self) -> Result {
        let upserts = Some(&*self.input.input).filter(|&it| it != Path::new(NOTHING));
        if upserts == self.delete.as_deref() && upserts.is_some() {
            return Err(Failure::usage(
                "INPUT and --delete are the same; leave one out",
            ));
        }
        if upserts.is_none() && self.delete.as_deref() != Some(Path::new("-")) && Source::is_fed() {
            terminal::warn("standard input is not read beside --delete, unless INPUT is `-`");
        }
        // Opening a named pipe can block, and until then a signal has nothing to clean up.
        let [upserts, deletes] =
            [upserts, self.delete.as_deref()].map(|it| it.map(Source::open).transpose());
        let (upserts, deletes) = (upserts?, deletes?);
        let index = lookup::open(&self.index.path, false)?;
        let (is_table, stats) = (lookup::is_table(&index.metadata()?), index.stats());
        self.input.syntax.must_choose = !is_table;
        self.notation.check(is_table).map_err(Failure::usage)?;
        let mut options = UpdateOptions::new().memory(self.memory.as_u64() as usize);
        for (name, value) in self.notes.checked(is_table)? {
            options = options.metadata(name, value);
        }
        let policy =
            (self.input.on_duplicate).or((stats.values > stats.keys).then_some(OnDuplicate::All));
        let report = match is_table {
            true => {
                let options = options.on_duplicate(policy.unwrap_or(OnDuplicate::Error).into());
                self.change_table(self.index.open(options)?, upserts, deletes)?
            }
            false => self.change_bytes(&index, options, policy, upserts, deletes)?,
        };
        let UpdateReport {
            added,
            replaced,
            removed,
            stats,
            ..
        } = &report;
        self.index.summarize(
            &format!("added {added}, replaced {replaced} and removed {removed}"),
            &report,
        );
        terminal::clear_progress();
        match self.json {
            true => output::print_json(&json!({
                "added": added, "replaced": replaced, "removed": removed,
                "generation": report.generation, "rewritten": report.rewritten,
                "written_bytes": report.written_bytes, "keys": stats.keys, "values": stats.values,
            })),
            false => Ok(()),
        }
    }

    fn change_bytes(
        &self,
        index: &Index,
        options: UpdateOptions,
        policy: Option<OnDuplicate>,
        upserts: Option<Source>,
        deletes: Option<Source>,
    ) -> Result<UpdateReport> {
        let info = MapName::default().among(index.maps()?);
        let records = upserts
            .map(|it| self.input.records(it, info.as_ref()))
            .transpose()?;
        let types =
            (self.input.types).for_map(info.as_ref(), Use::Read, [self.input.syntax.hex, true])?;
        let policy = policy
            .or(records.as_ref().map(|it| it.on_duplicate))
            .unwrap_or(OnDuplicate::Last);
        let mut updater = self.index.open(options.on_duplicate(policy.into()))?;
        let name = records
            .as_ref()
            .map(|it| it.name.clone())
            .unwrap_or_default();
        if let Some(records) = records {
            records.for_each_batch(|batch| {
                Ok(batch
                    .iter()
                    .try_for_each(|(key, value)| updater.insert(key, value))?)
            })?;
        }
        let list = KeyList::new(types.key());
        let deleted = deletes.as_ref().map(|it| it.name.clone());
        if let Some(source) = deletes {
            let (syntax, known) = (&self.input.syntax, |_: &Updater, count| {
                index.samples(count).unwrap_or_default()
            });
            let remove =
                |updater: &mut Updater, key: &[u8]| Ok(updater.remove(key).map(|()| false)?);
            list.remove_each(
                source,
                (syntax.encoding, syntax.hex),
                &mut updater,
                known,
                remove,
            )?;
        }
        interrupt::before_commit();
        let report = updater.finish().map_err(|error| match error {
            Error::DuplicateKey { key, .. } => {
                input::repeated_key(&name, None, &types.key_text(&key))
            }
            _ => error.into(),
        })?;
        self.input
            .warn_of_repeats(&types, policy, report.duplicates, &report.duplicate_keys);
        deleted
            .iter()
            .filter(|_| report.removed == 0)
            .for_each(|name| list.explain(name));
        Ok(report)
    }

    #[cfg(feature = "table")]
    fn change_table(
        &self,
        updater: Updater,
        upserts: Option<Source>,
        deletes: Option<Source>,
    ) -> Result<UpdateReport> {
        use crate::formats::Syntax;
        use crate::input::batches::Rows;

        let scratch = hidx::Locate::locate(&self.index.path)?.scratch();
        let mut updater = hidx::table::TableUpdater::new(updater)?;
        let key = Vec::from_iter(updater.key().into_iter().map(String::from));
        let columns = Vec::from_iter(updater.schema().fields().iter().map(|it| it.name().clone()));
        let (given, types) = (&self.input.syntax, &self.input.types);
        let spell = |names: &[String]| Vec::from_iter(names.iter().map(|it| it.to_lowercase()));
        if !(given.key.is_empty() || spell(&given.key) == spell(&key))
            || given.keys_only
            || given.hex
            || types.are_given()
        {
            return Err(Failure::usage(format!(
                "the index is a table with the key {key:?}; leave out --key, --keys-only, --hex and types"
            )));
        }
        let name = upserts
            .as_ref()
            .map(|it| it.name.clone())
            .unwrap_or_default();
        // The options are for INPUT, and only without one for the other file.
        let mut options = Some((self.input.format, given.clone()));
        let jobs = [
            (upserts, Some(&*self.input.input), false),
            (deletes, self.delete.as_deref(), true),
        ];
        for (source, path, is_deleted) in jobs {
            let Some((source, path)) = source.zip(path) else {
                continue;
            };
            let (format, mut syntax): (_, Syntax) = options.take().unwrap_or_default();
            let known = if is_deleted { &key } else { &columns };
            let numbers = (1..).zip(known).filter(|it| key.contains(it.1));
            syntax.key = match syntax.no_header {
                true => numbers.map(|it: (usize, _)| it.0.to_string()).collect(),
                false => key.clone(),
            };
            syntax.has_fixed_key = !syntax.no_header;
            if is_deleted {
                syntax.value = syntax.key.clone();
            }
            let reading = (self.notation, &[][..]);
            let Some(mut rows) = Rows::open(source, path, format, &syntax, reading, &scratch)?
            else {
                continue;
            };
            rows.name_after(known, !syntax.no_header)?;
            updater.expect_text(rows.is_text());
            while let Some(batch) = rows.next_for(&updater.schema(), is_deleted)? {
                let outcome = if is_deleted {
                    updater.delete(&batch)
                } else {
                    updater.upsert(&batch)
                };
                outcome.map_err(|error| rows.explain(error))?;
            }
        }
        interrupt::before_commit();
        let schema = updater.schema();
        let report = updater.finish().map_err(|error| match error {
            Error::DuplicateKey { key, .. } => input::repeated_key(&name, None, &key),
            _ => error.into(),
        })?;
        // It may be a stray one in a spreadsheet, and every later update will need it.
        for field in schema.fields().iter().skip(columns.len()) {
            let column = field.name();
            crate::process::terminal::note(&format!("the table has a new column, {column:?}"));
        }
        Ok(report)
    }

    #[cfg(not(feature = "table"))]
    fn change_table(
        &self,
        _: Updater,
        _: Option<Source>,
        _: Option<Source>,
    ) -> Result<UpdateReport> {
        Err(Failure::not_built("the index is a table", "table"))
    }
}
