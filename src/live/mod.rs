//! The live file.
//!
//! ```text
//! | header ×3 | slot table | log of records →                                     |
//!                                ^ checkpoint   ^ target   ^ end of the last commit
//! ```
//!
//! The kernel writes mapped pages back when it likes, so a slot may only point at a record
//! that is already durable. The state is therefore the table plus the *tail*, the log past the
//! checkpoint, which every handle indexes in memory. While a checkpoint is under way, the tail
//! up to its target is *moving* into the table, and the rest is *waiting* for the next one.

pub mod catalog;
mod checkpoint;
pub mod dropped;
mod file;
pub mod header;
pub mod last_commit;
mod latest;
pub mod log;
mod new_file;
mod policy;
pub mod prefix;
mod rebuild;
pub mod record;
mod runs;
pub mod salvage;
mod snapshot;
pub mod table;
mod tail;
mod writer;

pub use file::LiveFile;
pub use latest::Latest;
pub use new_file::NewFile;
pub use policy::Settings;
pub use rebuild::successor;
pub use snapshot::{Map, Pairs, Snapshot};
pub use writer::{Change, Writer};
