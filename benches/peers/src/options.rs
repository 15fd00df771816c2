//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use lexopt::prelude::*;

use crate::workload::Shape;
use crate::{corpora, engines};

const HELP: &str = "\
Measures hidx beside its peers. Markdown goes to standard output, progress to standard error.
Lists are separated by commas; counts may end in k or M.

  --sections LIST     build, frozen, threads, tool, load, live, open, commits, shared, processes,
                      maps, expiry, put, cold, scan, compression, duplicates, latency, scale
                      [all but the last two]
  --workloads LIST    ids, records, words [all]
  --corpora LIST      for the section compression: glosses, vendors, unihan, profiles [all]
  --engines LIST      hidx, tinycdb, sparkey, odht, rkyv, ptr_hash, tkrzw, lmdb, redb,
                      rocksdb, fjall, candystore, hashmap, limit [all]
  --keys N            keys in ids, records and profiles; scale also runs ten times as many [10M]
  --lookups N         lookups in a round [1M]
  --rounds N          rounds of lookups [7]
  --write-rounds N    rounds of whatever writes or reads a whole file [3]
  --commits N         commits of 1,000 records; one-record commits are five times as many [1000]
  --handles N         short-lived handles in the section put [5000]
  --dir DIR           keep the built files here and reuse them; one run at a time [temporary]
  --rebuild LIST      first discard the kept files of these engines
  --same-pages        give all engines copies written 2 MiB at a time, so that they get huge pages
  --tool FILE         the hidx program [built with cargo]
  --chart FILE        write the lookup rates as an SVG chart
  --tiny              every section at a size that only shows that it works

The section latency runs tkrzw, lmdb and redb only if --engines names them; limit is a bare append.

  --latency-parts LIST  commits (every engine), growth (hidx, to five times --keys ids),
                        gets (hidx's lookups during maintenance) [all]
  --latency-chart FILE  write the part commits as an SVG chart
  --latency-raw FILE    write the time of every commit as tab-separated text
  --settle SECONDS      before each run, sync the disk and let it rest; 0 does neither [5]";

const LATENCY_PARTS: [&str; 3] = ["commits", "growth", "gets"];

const SHAPES: [Shape; 3] = [Shape::Ids, Shape::Records, Shape::Words];

pub struct Options {
    pub sections: Vec<&'static str>,
    pub shapes: Vec<Shape>,
    pub corpora: Vec<&'static str>,
    pub engines: Vec<&'static str>,
    /// Whether the engines were asked for, rather than taken by default.
    pub engines_named: bool,
    pub keys: u64,
    pub lookups: usize,
    pub rounds: usize,
    pub write_rounds: usize,
    pub commits: usize,
    pub handles: usize,
    pub dir: Option<PathBuf>,
    pub rebuild: Vec<&'static str>,
    pub same_pages: bool,
    pub tool: Option<PathBuf>,
    pub chart: Option<PathBuf>,
    pub latency_parts: Vec<&'static str>,
    pub latency_chart: Option<PathBuf>,
    pub latency_raw: Option<PathBuf>,
    pub settle: Duration,
}

impl Options {
    fn defaults(sections: &[&'static str], tiny: bool) -> Self {
        let size = |full, small| if tiny { small } else { full };
        let sections = sections.iter().copied();
        Self {
            sections: sections
                .filter(|&name| tiny || !matches!(name, "latency" | "scale"))
                .collect(),
            shapes: SHAPES.to_vec(),
            corpora: corpora::NAMES.to_vec(),
            engines: engines::NAMES.to_vec(),
            engines_named: tiny,
            keys: size(10_000_000, 2000) as u64,
            lookups: size(1_000_000, 1000),
            rounds: size(7, 1),
            write_rounds: size(3, 1),
            commits: size(1000, 2),
            handles: size(5000, 5),
            dir: None,
            rebuild: Vec::new(),
            same_pages: false,
            tool: None,
            chart: None,
            latency_parts: LATENCY_PARTS.to_vec(),
            latency_chart: None,
            latency_raw: None,
            settle: Duration::from_secs(size(5, 0) as u64),
        }
    }

    /// Reads the arguments, given the names of all sections.
    pub fn parse(sections: &[&'static str]) -> Result<Self> {
        let mut options = Self::defaults(sections, std::env::args_os().any(|arg| arg == "--tiny"));
        let mut args = lexopt::Parser::from_env();
        while let Some(arg) = args.next()? {
            match arg {
                Long("sections") => options.sections = list(&mut args, sections, |name| name)?,
                Long("workloads") => options.shapes = list(&mut args, &SHAPES, Shape::name)?,
                Long("corpora") => options.corpora = list(&mut args, &corpora::NAMES, |name| name)?,
                Long("engines") => {
                    options.engines = list(&mut args, &engines::NAMES, |name| name)?;
                    options.engines_named = true;
                }
                Long("rebuild") => options.rebuild = list(&mut args, &engines::NAMES, |name| name)?,
                Long("keys") => options.keys = count(&mut args)? as u64,
                Long("lookups") => options.lookups = count(&mut args)?,
                Long("rounds") => options.rounds = count(&mut args)?,
                Long("write-rounds") => options.write_rounds = count(&mut args)?,
                Long("commits") => options.commits = count(&mut args)?,
                Long("handles") => options.handles = count(&mut args)?,
                Long("dir") => options.dir = Some(args.value()?.into()),
                Long("tool") => options.tool = Some(args.value()?.into()),
                Long("chart") => options.chart = Some(args.value()?.into()),
                Long("latency-parts") => {
                    options.latency_parts = list(&mut args, &LATENCY_PARTS, |name| name)?
                }
                Long("latency-chart") => options.latency_chart = Some(args.value()?.into()),
                Long("latency-raw") => options.latency_raw = Some(args.value()?.into()),
                Long("settle") => options.settle = Duration::from_secs(args.value()?.parse()?),
                Long("same-pages") => options.same_pages = true,
                Long("tiny") => {}
                Short('h') | Long("help") => {
                    println!("{HELP}");
                    std::process::exit(0);
                }
                _ => bail!("{}; see --help", arg.unexpected()),
            }
        }
        Ok(options)
    }
}

fn list<T: Copy>(
    args: &mut lexopt::Parser,
    known: &[T],
    name: fn(T) -> &'static str,
) -> Result<Vec<T>> {
    let text = args.value()?.string()?;
    let names: Vec<&str> = known.iter().map(|&item| name(item)).collect();
    let wanted: Vec<&str> = text.split(',').collect();
    for word in &wanted {
        ensure!(
            names.contains(word),
            "{word:?} is none of {}",
            names.join(", ")
        );
    }
    Ok(known
        .iter()
        .copied()
        .filter(|&item| wanted.contains(&name(item)))
        .collect())
}

fn count(args: &mut lexopt::Parser) -> Result<usize> {
    let text = args.value()?.string()?;
    let digits = match (text.strip_suffix('k'), text.strip_suffix('M')) {
        (Some(thousands), _) => format!("{thousands}000"),
        (_, Some(millions)) => format!("{millions}000000"),
        _ => text.clone(),
    };
    let count = digits.parse().ok().filter(|&count| count > 0);
    count.with_context(|| format!("{text:?} is not a count such as 5, 200k or 10M"))
}
