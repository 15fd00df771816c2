//! Telling which file a name stands for.
#![allow(unsafe_code)]

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// A device and an inode number. They are unique only while the file is open or mapped, and
/// say nothing of its bytes: an overlay keeps them when it copies a file up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity(u64, u64);

impl Identity {
    pub fn of(metadata: &fs::Metadata) -> Self {
        Self(metadata.dev(), metadata.ino())
    }

    /// The file that `path` leads to now, if any.
    pub fn at(path: &Path) -> Option<Self> {
        // Once a file's times have been asked for, Linux records the next write's time exactly,
        // and a small commit takes half as long again. Only `statx` can leave them out.
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        // SAFETY: `statx` is plain integers, so zeros are valid, and the call writes only to it.
        // The path is a C string. The call goes by number, as some C libraries lack it.
        unsafe {
            let name = std::ffi::CString::new(path.as_os_str().as_encoded_bytes()).ok()?;
            let (name, mut found) = (name.as_ptr(), std::mem::zeroed::<libc::statx>());
            let (dir, mask) = (libc::AT_FDCWD, libc::STATX_INO);
            if libc::syscall(libc::SYS_statx, dir, name, 0, mask, &raw mut found) == 0 {
                let device = libc::makedev(found.stx_dev_major, found.stx_dev_minor);
                return Some(Self(device, found.stx_ino));
            }
        }
        fs::metadata(path).ok().as_ref().map(Self::of)
    }

    /// Whether `name` is this file itself, and not a symbolic link to it.
    pub fn has_name(self, name: &Path) -> bool {
        fs::symlink_metadata(name).is_ok_and(|found| Self::of(&found) == self)
    }
}
