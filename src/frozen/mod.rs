//! The frozen file: a two-level perfect hash table, never changed once written.
//!
//! ```text
//! | header | records | filter | slots | pilots | dictionary | metadata | digest | a CRC-32 per block |
//! ```
//!
//! Only the general layout has records, only a delta has a filter, and the dictionary and the
//! metadata are optional.
//! A build goes through `stage`, `dedupe`, if need be `rewrite` and `compress`, and `build`.

mod block_writer;
pub mod blocks;
mod build;
mod coder;
mod coding;
#[cfg(feature = "compress")]
mod compress;
mod dedupe;
mod dictionary;
mod edits;
mod file;
mod filter;
pub mod header;
pub mod maps;
mod open;
mod perfect;
mod rewrite;
pub mod salvage;
mod scan;
mod settings;
mod stage;
pub mod tagged;
mod value;

pub use build::Built;
pub use coder::Coder;
#[cfg(feature = "compress")]
pub use compress::Sample;
pub use dedupe::Duplicates;
pub use dictionary::Dictionary;
pub use file::Frozen;
#[cfg(feature = "remote")]
pub use file::Packing;
pub use filter::{Filter, Filters};
pub use scan::Pairs;
pub use settings::{OnDuplicate, Settings};
pub use stage::Stage;
pub use value::{Value, Values};
