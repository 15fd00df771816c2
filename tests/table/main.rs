//! `hidx::table`. The Python tests compare its joins with those of Polars and DuckDB.

mod forge;
mod forged;
mod golden;
mod joins;
mod keys;
mod random;
mod support;
mod types;
mod updates;
mod waves;

/// What the source that `waves` takes in imports.
mod base {
    pub use hidx::parts::pool;
}
