//! How a build has read its records. The index keeps that, so that an update reads alike.

use clap::ValueEnum;
use serde_json::{Value, json};

use super::{Format, Syntax};

/// A csv column's number from 0, and its name.
pub type Column = (usize, String);

#[derive(Clone, Default)]
pub struct Recipe {
    pub format: Option<Format>,
    /// Whether the first line had a tab.
    pub has_tab: bool,
    /// The options that were given. An encoding is not kept, as a wrong one would go unnoticed.
    pub syntax: Syntax,
    /// The columns that they led to in a csv file: those of the key, and of the value.
    pub columns: [Vec<Column>; 2],
    /// For a table, the order of its dates and its decimal mark.
    pub notation: [Option<String>; 2],
}

impl Recipe {
    /// `None` if an update would read the same way without it.
    pub fn encode(&self) -> Option<String> {
        let Syntax { key, value, .. } = &self.syntax;
        let is_told = (self.format).is_none_or(|it| it == Format::Tsv || it.is_binary());
        if is_told && !self.syntax.has_options() && self.notation == [None, None] {
            return None;
        }
        let all = json!({
            "format": self.format.map(Format::name), "tab": self.has_tab, "columns": self.columns,
            "key": key, "value": value, "keys_only": self.syntax.keys_only, "hex": self.syntax.hex,
            "no_header": self.syntax.no_header, "short_rows": self.syntax.short_rows,
            "delimiter": self.syntax.delimiter, "comment": self.syntax.comment,
            "notation": self.notation,
        });
        Some(all.to_string())
    }

    pub fn decode(text: &str) -> Option<Self> {
        let mut all: Value = serde_json::from_str(text).ok().filter(Value::is_object)?;
        let syntax = Syntax {
            key: serde_json::from_value(all["key"].take()).ok()?,
            value: serde_json::from_value(all["value"].take()).ok()?,
            keys_only: all["keys_only"] == true,
            hex: all["hex"] == true,
            no_header: all["no_header"] == true,
            short_rows: all["short_rows"] == true,
            delimiter: serde_json::from_value(all["delimiter"].take()).ok()?,
            comment: serde_json::from_value(all["comment"].take()).ok()?,
            ..Syntax::default()
        };
        Some(Self {
            format: (all["format"].as_str()).and_then(|it| Format::from_str(it, false).ok()),
            has_tab: all["tab"] == true,
            syntax,
            notation: serde_json::from_value(all["notation"].take()).ok()?,
            columns: serde_json::from_value(all["columns"].take()).ok()?,
        })
    }

    /// Gives `syntax` the options that say how the build's file was written, if the `format` is
    /// the same and the user has `given` no other way. A pipe needs to be called csv.
    pub fn lend_spelling(&self, syntax: &mut Syntax, given: Option<Format>, format: Format) {
        let is_told = syntax.has_options() || given.is_some_and(|it| it != Format::Csv);
        if is_told || self.format != Some(format) {
            return;
        }
        let ours = &self.syntax;
        (syntax.hex, syntax.no_header) = (ours.hex, ours.no_header);
        (syntax.short_rows, syntax.delimiter) = (ours.short_rows, ours.delimiter);
        syntax.comment = ours.comment;
    }

    /// Whether a row has the name of each of the build's csv columns, once.
    pub fn is_named_in(&self, names: &[String]) -> bool {
        let is_there = |it: &Column| {
            names
                .iter()
                .filter(|name| spell(name) == spell(&it.1))
                .count()
                == 1
        };
        !self.syntax.no_header
            && !self.columns[0].is_empty()
            && self.columns.iter().flatten().all(is_there)
    }

    /// Gives `syntax` the key and the value, where it lacks them, for a file of this `format`.
    /// In a csv file, `names` are those of its first row.
    pub fn lend_columns(&self, syntax: &mut Syntax, format: Format, names: &[String]) {
        let (by_name, has_columns) = (self.is_named_in(names), !self.columns[0].is_empty());
        let number = |it: &Column| match by_name {
            true => {
                names
                    .iter()
                    .position(|name| spell(name) == spell(&it.1))
                    .unwrap_or(0)
                    + 1
            }
            false => it.0.saturating_add(1),
        };
        let given = [&self.syntax.key, &self.syntax.value];
        let [key, value] = [0, 1].map(|n| match format {
            Format::Csv if by_name || syntax.no_header && has_columns => {
                Vec::from_iter(self.columns[n].iter().map(|it| number(it).to_string()))
            }
            // As `dump` writes it.
            Format::Csv if names == ["key", "value"] => Vec::new(),
            // The file may be a stranger, such as the error of a failed export.
            Format::Csv if given[n].is_empty() && !self.syntax.no_header => {
                Vec::from_iter(self.columns[n].iter().map(|it| it.1.clone()))
            }
            Format::Csv | Format::Jsonl => given[n].clone(),
            _ => Vec::new(),
        });
        if syntax.key.is_empty() {
            syntax.key = key;
        }
        if syntax.value.is_empty() && !syntax.keys_only {
            syntax.value = value;
            syntax.keys_only = self.syntax.keys_only && self.format == Some(format);
        }
    }
}

fn spell(name: &str) -> String {
    name.trim().to_lowercase()
}
