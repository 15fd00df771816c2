//! `hidx::table`. The Python tests compare its joins with those of Polars and DuckDB.

mod forge;
mod forged;
mod golden;
mod joins;
mod keys;
mod random;
mod support;
mod types;
// For its unit test, which would otherwise need a second build of all the others.
#[path = "../../src/table/waves.rs"]
#[allow(dead_code)]
mod waves;
