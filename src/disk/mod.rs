//! All file I/O. Every call that changes the disk passes through [`seam`].

mod appender;
pub mod batch;
pub mod clock;
mod fetch;
mod file;
mod identity;
mod lock;
mod map;
mod process;
mod publish;
mod queue;
pub mod seam;
mod spool;
mod staging;
pub mod system;
mod unfinished;

pub use appender::Appender;
pub use fetch::Fetches;
pub use file::{File, absolute, create_dir, list_dir, mode_of_copy, resolve, sync_parent};
pub use identity::Identity;
#[cfg(test)]
pub use identity::LIKE_FAT;
pub use lock::{Patience, TIMEOUT, Wait};
pub use map::{Bytes, Line, Lines};
#[cfg(all(test, target_os = "linux"))]
pub use process::wait_until_freed;
pub use process::{PerProcess, Process};
pub use process::{dispose, this_thread};
pub use publish::{Access, Temp, sibling, sweep, target_of_temp, temp_name};
pub use spool::Spool;
pub use staging::{Staged, Staging};
pub use system::{is_cold, prefer_huge_pages};
pub use unfinished::{discard_temporary_files, remove_dir, remove_if};
