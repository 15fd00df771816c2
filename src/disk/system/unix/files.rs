//! Opening, locking and naming files.
#![allow(unsafe_code)]

use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

pub fn open(options: &OpenOptions, path: &Path) -> io::Result<File> {
    // Without O_NONBLOCK, opening a named pipe would hang.
    match options.clone().custom_flags(libc::O_NONBLOCK).open(path) {
        // A file server has a lease on it, which the kernel revokes within a set time.
        Err(error) if error.kind() == ErrorKind::WouldBlock => options.open(path),
        opened => opened,
    }
}

pub fn set_mode(options: &mut OpenOptions, mode: u32) {
    options.mode(mode);
}

/// Gives `file` the mode and the owner of `model`.
pub fn imitate(file: &File, model: &Metadata) -> io::Result<()> {
    // Only root may give a file away. Others keep the group if they belong to it.
    if fchown(file, Some(model.uid()), Some(model.gid())).is_err() {
        let _ = fchown(file, None, Some(model.gid()));
    }
    file.set_permissions(model.permissions())
}

pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    file.read_at(buffer, offset)
}

pub fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
    file.write_at(bytes, offset)
}

/// Gives `WouldBlock` if another has the lock and this is not to wait.
pub fn lock(file: &File, waits: bool) -> io::Result<()> {
    match waits {
        true => file.lock(),
        false => file.try_lock().map_err(TryLockError::into),
    }
}

pub fn unlock(file: &File) {
    let _ = file.unlock();
}

/// Whether a lock failed only because the file is not open for writing, as on NFS.
pub fn wants_write_access(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EBADF)
}

pub fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

/// The filesystem has no such call, or the directory may be entered but not opened.
pub fn rules_out_dir_sync(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EACCES))
}

pub fn link_loop() -> io::Error {
    io::Error::from_raw_os_error(libc::ELOOP)
}

fn numbers(metadata: &Metadata) -> [u64; 2] {
    [metadata.dev(), metadata.ino()]
}

pub fn identity(_: &File, metadata: &Metadata) -> io::Result<[u64; 2]> {
    Ok(numbers(metadata))
}

pub fn identity_at(path: &Path) -> Option<[u64; 2]> {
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
            return Some([device, found.stx_ino]);
        }
    }
    fs::metadata(path).ok().as_ref().map(numbers)
}

/// That of the name itself, even if it is a symbolic link.
pub fn identity_of_name(name: &Path) -> Option<[u64; 2]> {
    fs::symlink_metadata(name).ok().as_ref().map(numbers)
}
