//! Lookups and scans in an index of any kind, once it is mapped.

pub mod iter;
pub mod scope;
pub mod source;
