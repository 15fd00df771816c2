//! Measures hidx beside other on-disk key-value stores. `docs/benchmarks.md` gives the method.

/// A line on standard error, with the seconds since the start.
macro_rules! progress {
    ($($text:tt)*) => {
        eprintln!("[{:4} s] {}", crate::START.elapsed().as_secs(), format_args!($($text)*))
    };
}

mod charts;
mod corpora;
mod engines;
mod files;
mod grid;
mod jobs;
mod options;
mod sections;
mod system;
#[path = "../../support/table.rs"]
mod table;
mod tool;
#[path = "../../support/workload.rs"]
mod workload;

use std::sync::LazyLock;
use std::time::Instant;
use std::{env, fs, io};

use anyhow::{Context, Result};

use crate::files::Files;
use crate::options::Options;
use crate::sections::{Bench, Findings, processes};
use crate::workload::Workload;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

fn main() -> Result<()> {
    LazyLock::force(&START);
    match env::args_os().nth(1) {
        Some(flag) if flag == jobs::FLAG => return jobs::run(),
        Some(flag) if flag == processes::FLAG => return processes::work(),
        _ => {}
    }
    let options = Options::parse(&sections::ALL.map(|section| section.0))?;
    // Beside the program rather than in /tmp, which is often not on a disk.
    let temporary = tempfile::tempdir_in(env::current_exe()?.with_file_name(""))?;
    let files = Files::open(options.dir.as_deref().unwrap_or(temporary.path()))?;
    let workloads = options
        .shapes
        .iter()
        .map(|&shape| Workload::new(shape, options.keys));
    let workloads = workloads.collect::<io::Result<Vec<_>>>()?;
    for store in engines::FROZEN_STORES.iter().chain(&engines::live_stores()) {
        if options.rebuild.contains(&store.engine) {
            workloads
                .iter()
                .try_for_each(|workload| files.forget(store, workload))?;
        }
    }

    let bench = Bench {
        options,
        files,
        workloads,
    };
    let sizes = bench
        .workloads
        .iter()
        .map(|w| format!("{} {}", table::grouped(w.len()), w.name()));
    println!(
        "{}. Workloads: {}.\n",
        system::describe(),
        sizes.collect::<Vec<_>>().join(", ")
    );
    let mut findings = Findings::default();
    for (name, section) in sections::ALL {
        if bench.options.sections.contains(&name) {
            progress!("section {name}");
            section(&bench, &mut findings).with_context(|| format!("in section {name}"))?;
        }
    }
    if let Some(path) = &bench.options.chart {
        let svg = charts::rates::draw(&findings.bars, &bench.generated().collect::<Vec<_>>())?;
        fs::write(path, svg).with_context(|| format!("writing {path:?}"))?;
    }
    progress!("done");
    Ok(())
}
