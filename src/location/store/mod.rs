//! The back end for object stores and web servers.

pub mod cache;
pub mod call;
pub mod client;
pub mod cloud;
pub mod copies;
pub mod held;
pub mod options;
pub mod partial;
pub mod place;
pub mod process;
pub mod publish;
pub mod ranges;
pub mod reader;
pub mod update;
pub mod upload;
pub mod url;
pub mod version;

pub use options::Options;
pub use reader::Reader;
pub use upload::Upload;
