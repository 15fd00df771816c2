//! The measurements. Each section prints its tables when it ends.

mod cold;
mod commits;
mod compression;
mod duplicates;
mod expiry;
mod latency;
mod lookups;
mod maps;
mod open;
pub mod processes;
mod put;
mod scale;
mod shared;
mod text;
mod threads;
mod writes;

use anyhow::{Result, ensure};

use crate::charts::rates::Bar;
use crate::engines::{self, Lookups, Method};
use crate::files::Files;
use crate::options::Options;
use crate::workload::{Queries, Shape, Workload};

type Section = fn(&Bench, &mut Findings) -> Result<()>;

/// Lookups follow soon after the writes that make their files, before anything can evict those.
pub const ALL: [(&str, Section); 19] = [
    ("build", writes::build),
    ("frozen", lookups::frozen),
    ("threads", threads::run),
    ("tool", text::run),
    ("load", writes::load),
    ("live", lookups::live),
    ("open", open::run),
    ("commits", commits::run),
    ("shared", shared::run),
    ("processes", processes::run),
    ("maps", maps::run),
    ("expiry", expiry::run),
    ("put", put::run),
    ("cold", cold::lookups),
    ("scan", cold::scans),
    ("compression", compression::run),
    ("duplicates", duplicates::run),
    ("latency", latency::run),
    ("scale", scale::run),
];

pub struct Bench {
    pub options: Options,
    pub files: Files,
    pub workloads: Vec<Workload>,
}

/// What the sections gather for the end of the run.
#[derive(Default)]
pub struct Findings {
    pub bars: Vec<Bar>,
}

impl Bench {
    /// The chosen workloads that can have any size.
    pub fn generated(&self) -> impl Iterator<Item = &Workload> {
        self.workloads
            .iter()
            .filter(|workload| workload.shape != Shape::Words)
    }

    /// The workloads of a section that measures hidx alone: none if hidx is left out.
    fn for_hidx(&self) -> impl Iterator<Item = &Workload> {
        self.generated()
            .filter(|workload| self.includes("hidx", workload))
    }

    fn includes(&self, engine: &str, workload: &Workload) -> bool {
        self.options.engines.contains(&engine) && engines::can_hold(engine, workload.shape)
    }
}

/// Nanoseconds per key for the first `limit` queries, all of which must be answered correctly.
fn time(method: &Method, lookups: &mut Lookups, queries: &Queries, limit: usize) -> Result<f64> {
    let timing = queries.time(limit, lookups)?;
    ensure!(
        timing.correct || method.engine == "limit",
        "{} gave a wrong answer",
        method.label
    );
    Ok(timing.ns_per_key)
}
