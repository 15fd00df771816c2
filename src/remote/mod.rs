//! Frozen indexes and tables at a URL, behind the Cargo feature `remote`.
//!
//! ```no_run
//! use hidx::{BuildOptions, remote};
//!
//! // Build on the local disk, and then publish.
//! let options = BuildOptions::new().shards(4);
//! let upload = remote::Upload::new("s3://shop/colours", &options)?;
//! let mut builder = options.create(upload.path())?;
//! builder.insert("red", "#f00")?;
//! builder.finish()?;
//! upload.publish()?;
//!
//! // A lookup reads a few small ranges, however large the index is.
//! let colours = remote::Reader::open("s3://shop/colours")?;
//! assert_eq!(colours.get("red")?, Some(b"#f00".to_vec()));
//! # Ok::<(), hidx::Error>(())
//! ```
//!
//! A URL starts with `s3://`, `gs://`, `az://` or, for reading, `https://`. Credentials come from
//! the usual variables and files, or from [`Options::setting`]. `docs/stores.md` has the details.
//!
//! Every call blocks, and may be made inside a Tokio runtime or after `fork`. A store's failures
//! are [`Error::Io`](crate::Error::Io), whose kind is `NotFound`, `PermissionDenied`, or
//! `HostUnreachable` once the retries or the time are used up.

#[cfg(feature = "table")]
mod table;

#[cfg(feature = "table")]
pub use table::Table;

pub use crate::location::store::{Options, Reader, Upload};

/// For the Python package, which is released with this crate. It is outside the API promise.
#[doc(hidden)]
pub mod parts {
    pub use crate::location::store::call::Attempt;
    pub use crate::location::store::client::{Client, Content, Entry, Part, transient};
    pub use crate::location::store::place::Place;
}
