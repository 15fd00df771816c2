//! Changing a frozen index. `tests/internal` cuts the power, and `tests/remote` has the stores.

mod damage;
mod history;
mod model;
mod rivals;
mod rules;
mod snapshots;

use std::path::Path;
use std::time::Duration;

use crate::common::{Model, build, model, split};
use hidx::{BuildOptions, UpdateOptions, UpdateReport};

/// The keys from `key 0` on, which all have this value.
fn all(count: usize, value: &str) -> Model {
    model((0..count).map(|n| (format!("key {n}"), value)))
}

fn four_shards(path: &Path) -> Model {
    let pairs = all(2000, "old");
    build(&BuildOptions::new().shards(4), path, &pairs).unwrap();
    pairs
}

fn keeping_nothing() -> UpdateOptions {
    UpdateOptions::new().keep(0).keep_for(Duration::ZERO)
}

fn change(
    options: &UpdateOptions,
    path: &Path,
    upserts: &Model,
    removals: &[Vec<u8>],
) -> hidx::Result<UpdateReport> {
    let mut updater = options.open(path)?;
    for (key, values) in upserts {
        split(values)
            .into_iter()
            .try_for_each(|value| updater.insert(key, value))?;
    }
    removals.iter().try_for_each(|key| updater.remove(key))?;
    updater.finish()
}

fn upsert(path: &Path, upserts: &Model) -> UpdateReport {
    change(&UpdateOptions::new(), path, upserts, &[]).unwrap()
}

/// As if so much time had passed.
fn age(dir: &Path, time: Duration) {
    for path in crate::common::entries(dir) {
        let file = std::fs::File::open(path).unwrap();
        let written = file.metadata().unwrap().modified().unwrap();
        file.set_modified(written - time).unwrap();
    }
}

fn numbers(path: &Path) -> Vec<u64> {
    hidx::history(path)
        .unwrap()
        .iter()
        .map(|it| it.number)
        .collect()
}

fn names(dir: &Path, prefix: &str) -> Vec<String> {
    let names = crate::common::entries(dir)
        .into_iter()
        .map(|it| it.file_name().unwrap().display().to_string());
    names.filter(|name| name.starts_with(prefix)).collect()
}
