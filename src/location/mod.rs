//! Where an index lies.

#[cfg(feature = "remote")]
pub mod store;
pub mod target;
