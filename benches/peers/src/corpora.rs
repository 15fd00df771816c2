//! Values that compress: three public data sets as Debian packages them, and generated profiles.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::workload::{WORD_LIST, Workload, mix};

pub const NAMES: [&str; 4] = ["glosses", "vendors", "unihan", "profiles"];

type Records = Vec<(String, String)>;

/// At most `limit` records.
pub fn load(name: &'static str, limit: usize) -> Result<Workload> {
    let mut records = match name {
        "glosses" => glosses(),
        "vendors" => vendors(),
        "unihan" => unihan(limit),
        _ => profiles(limit),
    }
    .with_context(|| format!("loading {name}"))?;
    records.truncate(limit);
    Ok(Workload::listed(name, records))
}

fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("reading {path}"))
}

/// JSON as Python writes it, with a space after each colon and comma.
fn object(fields: Records) -> String {
    let field = |(name, value)| format!("{}: {}", Value::from(name), Value::from(value));
    let fields: Vec<_> = fields.into_iter().map(field).collect();
    format!("{{{}}}", fields.join(", "))
}

/// WordNet's definitions, by part of speech and number (`wordnet-base`).
fn glosses() -> Result<Records> {
    let mut records = Vec::new();
    for part in ["noun", "verb", "adj", "adv"] {
        let text = read(&format!("/usr/share/wordnet/data.{part}"))?;
        let lines = text.lines().filter_map(|line| line.split_once(" | "));
        records
            .extend(lines.map(|(head, gloss)| (format!("{part}{head:.8}"), gloss.trim().into())));
    }
    Ok(records)
}

/// The IEEE's register of network vendors, by prefix (`ieee-data`).
fn vendors() -> Result<Records> {
    let mut records = BTreeMap::new();
    for row in csv::Reader::from_path("/usr/share/ieee-data/oui.csv")?.deserialize() {
        let (_, prefix, name, address): (String, String, String, String) = row?;
        let vendor = vec![
            ("name".into(), name),
            ("address".into(), address.trim().into()),
        ];
        records.insert(prefix, object(vendor));
    }
    Ok(records.into_iter().collect())
}

/// All that the Unihan database says of each character (`unicode-data`).
fn unihan(limit: usize) -> Result<Records> {
    let mut characters = BTreeMap::<String, Vec<(String, String)>>::new();
    for entry in fs::read_dir("/usr/share/unicode")? {
        let entry = entry?;
        if !entry.file_name().to_string_lossy().starts_with("Unihan_") {
            continue;
        }
        let output = Command::new("bzcat").arg(entry.path()).output()?;
        ensure!(
            output.status.success(),
            "bzcat failed on {:?}",
            entry.path()
        );
        let text = String::from_utf8(output.stdout)?;
        for line in text
            .lines()
            .filter(|line| line.starts_with("U+"))
            .take(limit)
        {
            if let [character, field, value] = line.split('\t').collect::<Vec<_>>()[..] {
                let fields = characters.entry(character.into()).or_default();
                fields.push((field.into(), value.into()));
            }
        }
    }
    let records = characters.into_iter();
    Ok(records.map(|(key, fields)| (key, object(fields))).collect())
}

/// Random ids, each with a JSON object whose names are capitalised words from the word list.
fn profiles(count: usize) -> Result<Records> {
    let list = read(WORD_LIST)?;
    let is_name = |word: &&str| {
        let rest = word.strip_prefix(|c: char| c.is_ascii_uppercase());
        rest.is_some_and(|rest| {
            (3..9).contains(&rest.len()) && rest.bytes().all(|b| b.is_ascii_lowercase())
        })
    };
    let names: Vec<_> = list.lines().filter(is_name).collect();
    let profile = |n: u64| {
        let draw = |field: u64, choices: u64| mix(16 * n + field) % choices;
        let name =
            |field, choices| names[mix(field << 32 | draw(field, choices)) as usize % names.len()];
        let (first, last, city) = (name(1, 1000), name(2, 5000), name(3, 500));
        let domain = ["example.com", "example.org", "mail.example.net"][draw(4, 3) as usize];
        let email = format!("{first}.{last}{}@{domain}", draw(5, 100)).to_lowercase();
        let plan = ["free", "free", "team", "enterprise"][draw(6, 4) as usize];
        let (year, month, day) = (2015 + draw(7, 10), 1 + draw(8, 12), 1 + draw(9, 28));
        let (hour, minute, second) = (draw(10, 24), draw(11, 60), draw(12, 60));
        let (active, score) = (draw(13, 5) > 0, draw(14, 100_000) as f64 / 100.0);
        let value = format!(
            "{{\"name\": \"{first} {last}\", \"email\": \"{email}\", \"city\": \"{city}\", \
             \"plan\": \"{plan}\", \"signup\": \"{year}-{month:02}-{day:02}T\
             {hour:02}:{minute:02}:{second:02}Z\", \"active\": {active}, \"score\": {score}}}"
        );
        (format!("{:016x}", mix(16 * n)), value.as_str().into())
    };
    Ok((0..count as u64).map(profile).collect())
}
