//! The `hidx` command, run as a user runs it.

mod bad_input;
mod batch;
#[cfg(feature = "table")]
mod cells;
mod commands;
mod containers;
mod features;
mod fields;
mod formats;
mod join;
mod manners;
mod maps;
mod other_tools;
#[cfg(feature = "parquet")]
mod parquet;
#[cfg(feature = "parquet")]
mod parquet_limits;
mod readme;
mod rows;
mod support;
#[cfg(feature = "table")]
mod table_joins;
#[cfg(feature = "table")]
mod tables;
#[cfg(feature = "serde")]
mod types;
mod updates;
#[cfg(not(feature = "parquet"))]
mod without_features;
