//! All that differs between systems. Each of `unix`, `windows` and `bare` has the same functions.

#[cfg(not(any(unix, windows)))]
mod bare;
#[cfg(not(unix))]
mod portable;
#[cfg_attr(
    not(all(target_os = "linux", target_pointer_width = "64")),
    path = "no_queue.rs"
)]
mod queue;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::io::{self, ErrorKind};
use std::path::Path;

#[cfg(not(any(unix, windows)))]
pub use self::bare::*;
#[cfg(not(unix))]
pub use self::portable::*;
pub use self::queue::*;
#[cfg(unix)]
pub use self::unix::*;
#[cfg(windows)]
pub use self::windows::*;
use crate::base::error::{Error, Result, check_limit};

#[cfg(all(
    any(feature = "cli", feature = "remote"),
    not(all(unix, target_pointer_width = "64"))
))]
compile_error!("the features `cli` and `remote` need a 64-bit Unix; set default-features = false");

pub const IS_64_BIT: bool = usize::BITS == 64;
/// Windows allows it only on some filesystems.
pub const RENAMES_OVER_OPEN_FILES: bool = cfg!(unix);

/// A live file is mapped past its end, and is replaced under its readers.
pub fn check_live(path: &Path) -> Result<()> {
    let reason = "a live index needs a 64-bit Unix; freeze it there, and open the frozen one here";
    require(cfg!(unix) && IS_64_BIT, path, reason)
}

pub fn check_writing(path: &Path) -> Result<()> {
    let reason = "writing an index needs a 64-bit Unix or Windows";
    require(cfg!(any(unix, windows)) && IS_64_BIT, path, reason)
}

/// Refuses a file that no slice could hold.
pub fn check_size(path: &Path, size: u64) -> Result<()> {
    let what = "the size in bytes of a file for a 32-bit program";
    check_limit(path, what, size, isize::MAX as u64)
}

fn require(is_met: bool, path: &Path, reason: &'static str) -> Result<()> {
    match is_met {
        true => Ok(()),
        false => Err(Error::io(
            path,
            io::Error::new(ErrorKind::Unsupported, reason),
        )),
    }
}
