//! Tables: indexes whose values are typed rows. This needs the Cargo feature `table`.
//!
//! A [`TableBuilder`] writes Arrow record batches to a frozen or sharded index, and a [`Table`]
//! adds their columns to other batches. Unlike a hash join, it reads only the rows asked for.
//! A [`TableUpdater`] changes some of the rows.
//! `docs/tables.md` has the types and the format.
//!
//! Arrow's types are part of this API, so this module stays with Arrow 60. A program on
//! another release can use the crates that are re-exported here, and pass
//! batches through Arrow's C data interface. Files do not depend on the release.
//!
//! ```
//! use hidx::table::arrow_array::{RecordBatch, record_batch};
//! use hidx::table::{JoinOptions, Table, TableBuilder, arrow_schema};
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("users.hidx");
//!
//! let users = record_batch!(("id", Int64, [1, 2]), ("name", Utf8, ["Ada", "Bob"]))?;
//! let options = TableBuilder::options();
//! let mut builder = TableBuilder::create(&path, users.schema(), &["id"], &options)?;
//! builder.insert(&users)?;
//! builder.finish()?;
//!
//! let table = Table::new(hidx::Reader::open(&path)?)?;
//! let events = record_batch!(("user", Int32, [2, 7]))?;
//! let join = table.join(events.schema(), &["user"], &JoinOptions::new())?;
//! let joined: Vec<RecordBatch> = join.run([events]).collect::<hidx::Result<_>>()?;
//! let expected = record_batch!(("user", Int32, [2, 7]), ("name", Utf8, [Some("Bob"), None]))?;
//! assert_eq!(joined, [expected]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod arrays;
mod avro;
mod blank;
mod builder;
mod categories;
mod column;
mod decode;
mod encode;
pub(crate) mod evolve;
mod fit;
mod join;
mod keys;
mod layout;
mod lower;
mod matching;
mod metadata;
mod options;
mod pandas;
mod read;
mod recode;
mod size;
pub(crate) mod text;
mod update;
mod waves;
mod widen;
mod wire;

pub use {arrow_array, arrow_schema};

pub use builder::TableBuilder;
pub use encode::Encoder;
pub use join::{Join, Joined};
pub use matching::crossed_key;
pub use options::{How, JoinOptions};
pub use read::{Scan, Table};
pub use update::TableUpdater;
pub use widen::wider_type;

use crate::Error;

fn invalid(reason: impl ToString) -> Error {
    let reason = reason.to_string();
    Error::InvalidInput { reason }
}

fn wrong_type(reason: String) -> Error {
    Error::WrongType { reason }
}
