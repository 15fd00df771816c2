//! A persistent hash index from byte keys to byte values, in one memory-mapped file.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let (live, frozen) = (dir.path().join("live.hidx"), dir.path().join("frozen.hidx"));
//! let elements = hidx::SharedIndex::open(&live)?.typed::<String, u8>();
//! elements.insert("Fe", 26)?; // durable when it returns
//! elements.transaction(|all| all.extend([("Cu", 29), ("Sn", 50)]))?;
//! assert_eq!(elements.get("Fe")?, Some(26));
//!
//! hidx::BuildOptions::new().freeze(elements.snapshot().inner(), &frozen)?;
//! let reader = hidx::Reader::open(&frozen)?.typed::<String, u8>();
//! for number in reader.get_many(["Cu", "Xx"]) {
//!     println!("{:?}", number?);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! An index is **live** or **frozen**. A live one takes atomic, durable commits from a
//! [`SharedIndex`], which threads share, or from an [`Index`], which gathers changes until it is
//! told to commit. Both begin [`Transaction`]s. Any number of [`Reader`]s, in any process, look on. A frozen one is read-only,
//! smaller and faster: a perfect hash leads each key to exactly one slot. It comes from
//! [`Index::freeze`] or a [`Builder`], and may be cut into [shards](BuildOptions::shards).
//! An [`Updater`] changes a part of one without building it again.
//!
//! Each handle takes bytes, and its `typed` gives the same calls on [your own types](codec).
//!
//! For many lookups use [`Reader::get_many`], and for many inserts [`Index::extend`]. Both
//! overlap the cache misses that a loop would wait out one by one. [`Index::loader`] fills an
//! empty index in bounded memory.
//!
//! A frozen index can be compressed (the Cargo feature `compress` builds one), give a key
//! [several values](OnDuplicate::All), and carry [metadata](BuildOptions::metadata).
//! [`Reader::find`] reads every kind.
//!
//! A live file grows and sheds its garbage by itself, a little with each commit, so that no commit
//! is a long pause.
//!
//! # Promises
//!
//! - A commit that returned survives a kill or a power cut, and is all or nothing.
//! - Opening reads the header and the commits since the last checkpoint, also after a crash.
//! - Damage gives an [`Error`], not a wrong value, a false "absent", a panic or a hang. A live
//!   table's slots have only a check byte, though, so a stale or misplaced sector there takes
//!   [`verify`] to find. `docs/safety.md` has the details.
//! - A wait for a turn or a lock [ends](Options::timeout), and says what it was for.
//! - Readers take no lock, write nothing, and see one committed state until they refresh.
//! - Keys chosen without knowing the file's random seed cannot make the index slow.
//! - A file means the same on every machine.
//!
//! # Limits
//!
//! A key has at most [1 MiB](MAX_KEY_LEN) and a value [1 GiB](MAX_VALUE_LEN); both may be empty.
//! A live file has at most 16 TiB, and one frozen file 2³⁰ keys.
//!
//! A live index needs a 64-bit Unix. A frozen one is also built on 64-bit Windows, and is read
//! anywhere: from a file, or [from bytes](Reader::from_bytes) as in a browser.
//!
//! Files are mapped into memory. This crate never changes or cuts off bytes that a reader can
//! see, but it cannot stop another program from doing so: truncating or overwriting an open
//! index in place (as `cp new old` does) can crash the process with SIGBUS or change a borrowed
//! value. Replace files with `mv`. A sector that the disk cannot read is SIGBUS too.

mod batch;
mod builder;
mod bytes;
mod calls;
pub mod codec;
mod cpu;
mod crc;
mod disk;
mod error;
mod freeze;
mod frozen;
mod hash;
mod header;
mod index;
mod iter;
mod live;
mod loader;
mod metadata;
mod open;
mod options;
mod pair;
mod parallel;
mod progress;
mod read_options;
mod reader;
#[cfg(feature = "remote")]
pub mod remote;
mod repair;
mod repeats;
mod shards;
mod shared;
mod source;
mod stats;
// For the Python package, which is released with this crate. It is outside the API promise.
#[doc(hidden)]
pub mod store;
#[cfg(feature = "table")]
pub mod table;
mod target;
mod thaw;
mod theory;
mod transaction;
mod turns;
mod typed;
mod update;
mod view;

// For `turns`, which the model checker gives others.
use std::{sync, time::Instant};

use disk::this_thread;

pub use builder::{BuildOptions, BuildReport, Builder};
pub use disk::{TIMEOUT as DEFAULT_TIMEOUT, discard_temporary_files};
pub use error::{Error, Result};
pub use frozen::{OnDuplicate, Value, Values};
pub use index::Index;
pub use iter::{FindMany, GetMany, Iter, Records};
pub use live::dropped::DroppedCommit;
pub use loader::Loader;
pub use metadata::MAX_METADATA_LEN;
pub use options::Options;
pub use pair::{MAX_KEY_LEN, MAX_VALUE_LEN};
pub use progress::{Phase, Progress};
pub use read_options::{ReadOptions, verify};
pub use reader::Reader;
pub use repair::{Loss, RepairReport, SavedCommit, repair};
pub use shards::{Generation, MAX_SHARDS, Origin, ShardBuilder, ShardPlan, ShardReceipt, history};
pub use shared::{HeldValue, SharedIndex};
pub use stats::{Kind, Layout, Probes, Report, Stats};
pub use transaction::Transaction;
#[doc(hidden)]
pub use turns::Turns;
pub use typed::Typed;
pub use update::{UpdateOptions, UpdateReport, Updater, compact, restore};

/// Tests that need the I/O seam or a bent hash, neither of which is public.
#[cfg(test)]
#[path = "../tests/internal/mod.rs"]
mod internal;

#[cfg(all(doctest, feature = "serde"))]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../docs/recipes.md")]
struct Recipes;

#[cfg(doctest)]
#[doc = include_str!("../docs/rust.md")]
struct Guide;
