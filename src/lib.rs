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
//! [`SharedIndex`] in any number of threads and processes, or from an [`Index`], which has the file
//! to itself and gathers changes until it is told to commit. Both begin [`Transaction`]s. Any
//! number of [`Reader`]s look on. A frozen one is read-only,
//! smaller and faster: a perfect hash leads each key to exactly one slot. It comes from
//! [`Index::freeze`] or a [`Builder`], and may be cut into [shards](BuildOptions::shards).
//! An [`Updater`] changes a part of one without building it again.
//!
//! Each handle takes bytes, and its `typed` gives the same calls on [your own types](codec). Its
//! [`map`](SharedIndex::map) gives them on one of many named maps, which one transaction spans. A
//! key may [expire](SharedIndex::insert_for), and a map may be a cache of bounded size.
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
//! - Any process may write, and one that is killed or idle holds up nobody.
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

// The map. A key goes from a handle through `lookup` to `live` or `frozen`. Imports point only down.
//
// | Room | Job |
// |---|---|
// | `remote` | the public names for indexes at a URL: thin, as all rules are below |
// | `table` | typed rows and joins, on Arrow, behind the feature `table` |
// | `typed` | the handles' calls on users' types, and the codecs |
// | `jobs` | what makes an index or a generation: build, load, freeze, thaw, update, repair |
// | `handles` | what users hold: `Index`, `SharedIndex`, `Transaction` and the readers |
// | `location` | a path or a URL: finding what is published there, and replacing it |
// | `lookup` | one lookup or scan for an open index of any kind |
// | `shards` | routing, the manifest, deltas, and which generations stay |
// | `frozen` | the perfect hash, its blocks, building and compression |
// | `live` | the log, the table, commits, checkpoints and rebuilds |
// | `disk` | all file I/O, and all that differs between systems |
// | `base` | errors, hashing, encodings, progress and the one pool of threads |
#[macro_use]
mod base;
mod disk;
mod frozen;
mod handles;
mod jobs;
mod live;
mod location;
mod lookup;
pub mod remote;
mod shards;
#[cfg(feature = "table")]
pub mod table;
mod typed;

/// What the tool and the Python package need beyond the public API. They are released with this
/// crate, so this module may change in any release.
pub mod parts {
    pub use crate::base::maps::Selector;
    pub use crate::base::metadata::INPUT;
    pub use crate::base::pool;
    pub use crate::disk::Process;
    pub use crate::disk::clock;
    pub use crate::handles::calls::{Edit, Lend};
    pub use crate::handles::direct::*;
    pub use crate::handles::open::take_back;
    pub use crate::handles::pinned::pinned;
    pub use crate::handles::portable::Portable;
    pub use crate::handles::turns::Turns;
    pub use crate::jobs::builder::{record_input, record_types};
    pub use crate::jobs::freeze::{filled_from, freeze_newest, seeded_like};
    pub use crate::jobs::loader::record_loaded_types;
    pub use crate::jobs::spread;
    pub use crate::jobs::update::{remembered, set_on_duplicate, updated_map};
    pub use crate::live::Change;
    #[cfg(feature = "table")]
    pub use crate::table::evolve::Fitter;
    #[cfg(feature = "table")]
    pub use crate::table::text::{read_cells, reads_as, unread_cell};
    pub use crate::typed::codec::tuples::{push_part, take_part};

    /// For another client of a store than our own.
    #[cfg(feature = "remote")]
    pub mod store {
        pub use crate::location::store::call::Attempt;
        pub use crate::location::store::client::{Client, Content, Entry, Part, transient};
        pub use crate::location::store::place::through;
    }
}

pub use base::error::{Error, Result};
pub use base::maps::{MAX_MAPS, MapInfo};
pub use base::metadata::MAX_METADATA_LEN;
pub use base::pair::{MAX_KEY_LEN, MAX_VALUE_LEN};
pub use base::progress::{Phase, Progress};
pub use base::stats::{Kind, Layout, Probes, Report, Stats};
pub use disk::{TIMEOUT as DEFAULT_TIMEOUT, discard_temporary_files};
pub use frozen::{OnDuplicate, Value, Values};
pub use handles::diff::Difference;
pub use handles::index::Index;
pub use handles::options::Options;
pub use handles::read_options::{ReadOptions, history, verify};
pub use handles::reader::Reader;
pub use handles::shared::{HeldValue, SharedIndex};
pub use handles::transaction::Transaction;
pub use jobs::builder::{BuildOptions, BuildReport, Builder};
pub use jobs::loader::Loader;
pub use jobs::repair::{Loss, RepairReport, SavedCommit, repair};
pub use jobs::shards::ShardBuilder;
pub use jobs::update::{UpdateOptions, UpdateReport, Updater, compact, restore};
pub use live::dropped::DroppedCommit;
pub use location::{Locate, Location};
pub use lookup::iter::{FindMany, GetMany, Iter, Records};
pub use shards::{Generation, MAX_SHARDS, Origin, ShardPlan, ShardReceipt};
pub use typed::{Typed, codec};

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
