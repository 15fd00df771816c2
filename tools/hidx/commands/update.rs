use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use clap::Args;
use clap::builder::ArgPredicate;
use hidx::parts::{INPUT, remembered, set_on_duplicate};
use hidx::{Error, UpdateOptions, UpdateReport, Updater};
use serde_json::json;

use super::target::Notes;
use super::updating::Updating;
use crate::formats::Recipe;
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
/// new generation, which shares most files with the last. A single file is rewritten. INPUT is read
/// as that of the build was, unless options say otherwise.
#[derive(Args)]
#[command(mut_arg("input", |it| it.default_value_if("delete", ArgPredicate::IsPresent, NOTHING)))]
#[command(after_help = "\
Examples:
  hidx update prices.d changes.csv
  hidx update users.d today.parquet --snapshot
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
    /// Make the index equal to INPUT: write only what differs, and remove the keys that it lacks
    #[arg(long, conflicts_with = "delete")]
    snapshot: bool,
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
        let index = lookup::open(&self.index.path)?;
        let is_table = lookup::is_table(&index.metadata()?);
        self.notation.check(is_table).map_err(Failure::usage)?;
        let options = UpdateOptions::new().memory(self.memory.as_u64() as usize);
        let mut options = options.snapshot(self.snapshot);
        for (name, value) in self.notes.checked(is_table)? {
            options = options.metadata(name, value);
        }
        let policy = self.input.on_duplicate.map(Into::into);
        let updater = self.index.open(
            policy
                .into_iter()
                .fold(options, UpdateOptions::on_duplicate),
        )?;
        let recipe = (remembered(&updater).0.get(INPUT)).and_then(|it| Recipe::decode(it));
        let report = match is_table {
            true => self.change_table(updater, recipe, upserts, deletes)?,
            false => {
                (self.input.syntax.must_choose, self.input.syntax.recipe) =
                    (true, recipe.map(Box::new));
                self.change_bytes(&index, updater, upserts, deletes)?
            }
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
                "removed_generations": report.removed_generations,
                "written_bytes": report.written_bytes, "keys": stats.keys, "values": stats.values,
            })),
            false => Ok(()),
        }
    }

    fn change_bytes(
        &self,
        index: &Index,
        mut updater: Updater,
        upserts: Option<Source>,
        deletes: Option<Source>,
    ) -> Result<UpdateReport> {
        let info = MapName::default().among(index.maps()?);
        let records = upserts
            .map(|it| self.input.records(it, info.as_ref()))
            .transpose()?;
        let syntax = &self.input.syntax;
        let hex = match (&records, &syntax.recipe) {
            (Some(records), _) => records.parser.syntax.hex,
            (_, Some(recipe)) if self.input.format.is_none() => syntax.hex || recipe.syntax.hex,
            _ => syntax.hex,
        };
        let types = (self.input.types).for_map(info.as_ref(), Use::Read, [hex, true])?;
        let policy = (self.input.on_duplicate)
            .or(remembered(&updater).1.then_some(OnDuplicate::All))
            .or(records.as_ref().map(|it| it.on_duplicate))
            .unwrap_or(OnDuplicate::Last);
        set_on_duplicate(&mut updater, policy.into());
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
            let known = |_: &Updater, count| index.samples(count).unwrap_or_default();
            let remove =
                |updater: &mut Updater, key: &[u8]| Ok(updater.remove(key).map(|()| false)?);
            list.remove_each(source, (syntax.encoding, hex), &mut updater, known, remove)?;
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
        recipe: Option<Recipe>,
        upserts: Option<Source>,
        deletes: Option<Source>,
    ) -> Result<UpdateReport> {
        use crate::formats::{Format, Syntax};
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
        let (mut format, mut syntax) = (self.input.format, given.clone());
        let notation = (recipe.as_ref()).map_or(self.notation, |it| self.notation.or(&it.notation));
        if let Some(recipe) = recipe.filter(|_| upserts.is_some()) {
            let named = format.or(Format::of_name(&self.input.input));
            if let Some(built) = recipe.format.filter(|&it| named.unwrap_or(it) == it) {
                recipe.lend_spelling(&mut syntax, format, built);
                format = Some(built);
            }
            // The build has left some columns out.
            if given.value.is_empty() && !recipe.syntax.value.is_empty() {
                syntax.value = match syntax.no_header {
                    true => recipe.syntax.value,
                    false => columns.clone(),
                };
            }
        }
        let mut options = Some((format, syntax));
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
            let reading = (notation, &[][..]);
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
        _: Option<Recipe>,
        _: Option<Source>,
        _: Option<Source>,
    ) -> Result<UpdateReport> {
        Err(Failure::not_built("the index is a table", "table"))
    }
}
