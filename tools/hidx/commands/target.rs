//! What `build` and `freeze` share.

use std::io::ErrorKind;
use std::path::PathBuf;

use bytesize::ByteSize;
use clap::Args;
use hidx::{BuildOptions, BuildReport, Error};

use super::keeping::{self, Keeping};
use crate::formats::literal::quote;
use crate::lookup;
use crate::process::failure::{Code, Failure, Result};
use crate::process::progress;
use crate::process::terminal::{self, count, show};

/// The arguments of a command that writes a frozen index.
#[derive(Args)]
pub struct Target {
    /// The frozen index to write, or its URL; one that is already there is replaced atomically
    pub out: PathBuf,
    /// Replace OUT even if it is not a frozen index, was updated meanwhile, or if `build` is piped
    /// no data at all
    #[arg(long)]
    force: bool,
    /// Make OUT a directory of this many shards
    #[arg(long, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(hidx::MAX_SHARDS)))]
    shards: Option<u32>,
    #[command(flatten)]
    keeping: Keeping,
    /// Spill to disk beside OUT rather than use more memory than this
    #[arg(long, value_name = "SIZE", default_value = "256MiB")]
    memory: ByteSize,
    /// Derive the hash function from this number, so that the same input gives the same file
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Compress the values, each on its own, so that lookups stay fast
    #[arg(long, overrides_with = "no_compress")]
    compress: bool,
    /// Leave the values as they are [default, except for a table]
    #[arg(long, overrides_with = "compress")]
    no_compress: bool,
    #[command(flatten)]
    notes: Notes,
}

#[derive(Args)]
pub struct Notes {
    /// Store a note that `stat` shows, such as a source or a date; repeat it for several
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_meta)]
    meta: Vec<(String, String)>,
}

impl Notes {
    pub fn checked(&self, is_table: bool) -> Result<&[(String, String)]> {
        for (at, (name, _)) in self.meta.iter().enumerate() {
            let quoted = quote(name.as_bytes());
            if self.meta[..at].iter().any(|(earlier, _)| earlier == name) {
                return Err(Failure::usage(format!(
                    "--meta names {quoted} twice; leave one out"
                )));
            }
            if name.starts_with("hidx.") || (is_table && lookup::NAMES.contains(&&name[..])) {
                return Err(Failure::usage(format!(
                    "--meta cannot set {quoted}, which hidx writes itself; choose another name"
                )));
            }
        }
        Ok(&self.meta)
    }
}

fn parse_meta(text: &str) -> std::result::Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.into(), value.into())),
        _ => Err("give a name, `=` and a value, as in source=crm"),
    }
}

impl Target {
    /// Whether to compress, if the user has said.
    pub fn compress(&self) -> Option<bool> {
        (self.compress || self.no_compress).then_some(self.compress)
    }

    /// The options for a table, or for any other index.
    pub fn options(&self, is_table: bool) -> Result<BuildOptions> {
        let mut options = BuildOptions::new()
            .compress(self.compress().unwrap_or(is_table))
            .force(self.force)
            .memory(self.memory.as_u64() as usize)
            .progress(progress::report);
        if self.keeping.is_given() && self.shards.is_none() {
            return Err(Failure::usage(
                "--keep and --keep-for need --shards, as a single file has no generations",
            ));
        }
        options = (self.keeping.keep.into_iter()).fold(options, BuildOptions::keep);
        options = (self.keeping.keep_for.into_iter()).fold(options, BuildOptions::keep_for);
        if let Some(shards) = self.shards {
            options = options.shards(shards);
        }
        if let Some(seed) = self.seed {
            options = options.seed(seed);
        }
        for (name, value) in self.notes.checked(is_table)? {
            options = options.metadata(name, value);
        }
        Ok(options)
    }

    /// A program that fails before it writes anything must not cost the user a good index.
    pub fn refuse_to_empty(&self, input: &str) -> Result {
        let has_keys = match lookup::open(&self.out) {
            Ok(index) => index.stats().keys > 0,
            Err(Error::NotAnIndex { .. }) => false,
            Err(Error::Io { source, .. }) => source.kind() != ErrorKind::NotFound,
            // What is damaged may still be repaired.
            Err(_) => true,
        };
        if self.force || !has_keys {
            return Ok(());
        }
        let message = format!(
            "{input} is empty, so {} was left as it is\n\
             hint: check the command that feeds hidx, or give --force to empty the index",
            show(&self.out)
        );
        Err(Failure::new(Code::BadInput, message))
    }

    pub fn summarize(&self, report: &BuildReport) {
        keeping::tell(&report.removed_generations, report.warning.as_ref());
        let (keys, size) = (count(report.keys, "key"), ByteSize(report.file_bytes));
        let values = match report.values > report.keys {
            true => format!(" with {}", count(report.values, "value")),
            false => String::new(),
        };
        terminal::summary(&format!(
            "{} holds {keys}{values} in {size}",
            show(&self.out)
        ));
    }
}
