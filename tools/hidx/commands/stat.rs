use std::path::PathBuf;

use clap::Args;
use hidx::{Kind, Probes, Stats};
use serde_json::{Value, json};

use super::map;
use crate::lookup::{self, Table};
use crate::output;
use crate::process::failure::Result;
use crate::process::terminal;
use crate::types::has_types_or_bound;

/// The histogram's last row takes in all longer probes.
const ROWS: usize = 10;
const BAR_WIDTH: usize = 24;

/// Show an index's kind, size, load, maps and metadata, and a table's columns
#[derive(Args)]
#[command(after_help = "\
Examples:
  hidx stat words.hidx --probes
  hidx stat words.hidx --json | jq .keys")]
pub struct Stat {
    /// The index: live, frozen or sharded
    index: PathBuf,
    #[command(flatten)]
    at: lookup::At,
    /// Scan the table, and show how many probes lookups take beside what theory expects
    #[arg(long)]
    probes: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Stat {
    pub fn run(self) -> Result {
        let index = self.at.open(&self.index)?;
        let (reader, fields) = (
            index.outline()?,
            fields(&index.stats(), index.generation()?),
        );
        let (mut metadata, maps) = (reader.metadata()?, reader.maps()?);
        // A table whose columns cannot be shown still has its figures.
        let table = Table::open(&index).map(|table| table.map(|it| it.describe()));
        let (table, outcome) = match table {
            Ok(table) => (table, Ok(())),
            Err(failure) if cfg!(feature = "table") => (None, Err(failure)),
            Err(failure) => {
                terminal::note(failure.message());
                (None, Ok(()))
            }
        };
        let probes = self.probes.then(|| reader.probes()).transpose()?;
        terminal::clear_progress();
        if self.json {
            let mut json: Value = fields.into_iter().collect();
            json["metadata"] = json!(metadata);
            json["table"] = json!(table);
            json["maps"] = map::json(&maps);
            if let Some(probes) = probes {
                json["probes"] = json!({
                    "hits": probes.hits,
                    "misses": probes.misses,
                    "expected_hits": probes.expected_hits,
                    "expected_misses": probes.expected_misses,
                });
            }
            return output::print_json(&json).and(outcome);
        }
        let mut text: String = fields.iter().filter_map(line).collect();
        if table.is_some() {
            metadata.retain(|name, _| !lookup::NAMES.contains(&&name[..]));
        }
        if maps.len() > 1 || maps.iter().any(has_types_or_bound) {
            text += &format!("\nmaps\n{}", map::lines(&maps, "  "));
        }
        text += &section("metadata", metadata.into_iter());
        text.extend(table.as_ref().map(columns));
        text.extend(probes.as_ref().map(histograms));
        output::print(text.as_bytes()).and(outcome)
    }
}

/// The figures by their JSON names. Those that do not apply are null.
fn fields(stats: &Stats, generation: Option<u64>) -> Vec<(&'static str, Value)> {
    let ratio = |part: u64, whole: u64| json!((whole > 0).then(|| part as f64 / whole as f64));
    let of_shards = |figure: u64| json!((stats.kind == Kind::Sharded).then_some(figure));
    let overhead = stats.file_bytes.saturating_sub(stats.data_bytes);
    // Compression mixes what the index adds with what it saves.
    let keys = if stats.compressed { 0 } else { stats.keys };
    vec![
        ("kind", json!(stats.kind.to_string())),
        ("layout", json!(stats.layout.map(|it| it.to_string()))),
        ("version", json!(stats.version)),
        ("shards", json!(stats.shards)),
        ("generation", json!(generation)),
        ("deltas", of_shards(stats.deltas.into())),
        ("keys", json!(stats.keys)),
        ("values", json!(stats.values)),
        ("compressed", json!(stats.compressed)),
        ("slots", json!(stats.slots)),
        ("used_slots", json!(stats.used_slots)),
        ("load", ratio(stats.used_slots, stats.slots)),
        ("tail_records", json!(stats.tail_records)),
        ("file_bytes", json!(stats.file_bytes)),
        ("header_bytes", json!(stats.header_bytes)),
        ("slot_bytes", json!(stats.slot_bytes)),
        ("pilot_bytes", json!(stats.pilot_bytes)),
        ("record_bytes", json!(stats.record_bytes)),
        ("checksum_bytes", json!(stats.checksum_bytes)),
        ("dictionary_bytes", json!(stats.dictionary_bytes)),
        ("metadata_bytes", json!(stats.metadata_bytes)),
        ("delta_bytes", of_shards(stats.delta_bytes)),
        ("data_bytes", json!(stats.data_bytes)),
        ("garbage_bytes", json!(stats.garbage_bytes)),
        ("overhead_per_key", ratio(overhead, keys)),
    ]
}

fn line((name, value): &(&str, Value)) -> Option<String> {
    let value = match (value.as_str(), value.as_u64()) {
        (Some(word), _) => word.to_owned(),
        _ if value.is_boolean() => if value == true { "yes" } else { "no" }.into(),
        (_, Some(bytes @ 1024..)) if name.ends_with("_bytes") => {
            format!("{bytes} ({})", bytesize::ByteSize(bytes))
        }
        (_, Some(number)) => number.to_string(),
        _ => format!("{:.2}", value.as_f64()?),
    };
    Some(format!("{:18}{value}\n", name.replace('_', " ")))
}

/// Lines of users' names and texts under a title, if there are any.
fn section(title: &str, entries: impl Iterator<Item = (String, String)>) -> String {
    let line = |(name, text): (String, String)| {
        let [name, text] = [name, text].map(|it| terminal::field(it.as_bytes()));
        format!("  {name:15} {text}").trim_end().to_owned() + "\n"
    };
    let lines: String = entries.map(line).collect();
    if lines.is_empty() {
        lines
    } else {
        format!("\n{title}\n{lines}")
    }
}

fn columns(table: &Value) -> String {
    let key = table["key"].as_array().map_or(&[][..], Vec::as_slice);
    let entry = |column: &Value| {
        let [name, kind] = ["name", "type"].map(|it| column[it].as_str().unwrap_or_default());
        let role = match key.iter().position(|part| part == name) {
            Some(_) if key.len() == 1 => ", the key".into(),
            Some(part) => format!(", part {} of the key", part + 1),
            None => String::new(),
        };
        (name.into(), format!("{kind}{role}"))
    };
    section(
        "columns",
        table["columns"].as_array().into_iter().flatten().map(entry),
    )
}

fn histograms(probes: &Probes) -> String {
    histogram("hits", &probes.hits, &probes.expected_hits)
        + &histogram("misses", &probes.misses, &probes.expected_misses)
}

fn histogram(title: &str, measured: &[f64], expected: &[f64]) -> String {
    let row = |label: &str, left: &str, right: &str| {
        let row = format!("{label:>6}  {left:width$}{right}", width = BAR_WIDTH + 10);
        format!("{}\n", row.trim_end())
    };
    let mut text = format!("\nprobes for {title}\n{}", row("", "measured", "theory"));
    let rows = measured.len().max(expected.len()).min(ROWS);
    for at in 0..rows {
        let last = at + 1 == ROWS;
        let bar = |shares: &[f64]| {
            let shares = shares
                .iter()
                .skip(at)
                .take(if last { usize::MAX } else { 1 });
            let share = shares.fold(0.0, |sum, share| sum + share);
            let bar = "#".repeat((share * BAR_WIDTH as f64).round() as usize);
            format!("{:6.2}% {bar}", share * 100.0)
        };
        let label = format!("{}{}", at + 1, if last { "+" } else { "" });
        text += &row(&label, &bar(measured), &bar(expected));
    }
    let mean = |shares: &[f64]| {
        let terms = shares.iter().zip(1u32..);
        let mean = terms.fold(0.0, |sum, (share, probes)| sum + share * f64::from(probes));
        format!("{mean:7.3}")
    };
    text + &row("mean", &mean(measured), &mean(expected))
}
