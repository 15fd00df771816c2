//! Arrow's columns, batches and streams, in and out.

pub mod arrow;
pub mod batches;
pub mod column;
pub mod producer;
pub mod rows;
