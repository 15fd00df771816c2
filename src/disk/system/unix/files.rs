//! Opening, locking and naming files.
#![allow(unsafe_code)]

use std::fs::{self, File, Metadata, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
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

/// Gives `file` the permissions and the owner of the `model` at `path`.
pub fn imitate(file: &File, path: &Path, model: &Metadata) -> io::Result<()> {
    // Only root may give a file away. Others keep the group if they belong to it.
    if fchown(file, Some(model.uid()), Some(model.gid())).is_err() {
        let _ = fchown(file, None, Some(model.gid()));
    }
    // Beside an access list, the group's bits are the most that anyone on it may do. Without the
    // list they would go to the file's own group.
    let hidden = if copy_access_list(file, path) {
        0
    } else {
        0o070
    };
    // Only its owner may set a mode, and another user may have begun the file.
    match model.mode() & !hidden {
        mode if file.metadata()?.mode() == mode => Ok(()),
        mode => file.set_permissions(Permissions::from_mode(mode)),
    }
}

/// False if `model` has one, and `file` does not take it.
#[cfg(target_os = "linux")]
fn copy_access_list(file: &File, model: &Path) -> bool {
    use std::os::fd::AsRawFd;
    let Ok(model) = std::ffi::CString::new(model.as_os_str().as_encoded_bytes()) else {
        return true;
    };
    let (name, file, room) = (
        c"system.posix_acl_access".as_ptr(),
        file.as_raw_fd(),
        1 << 16,
    );
    let (mut wanted, mut present) = (vec![0u8; room], vec![0u8; room]);
    // SAFETY: the path and the name are C strings, `file` is open, and each list has `room` bytes,
    // of which the first call fills `len`.
    unsafe {
        let len = libc::getxattr(model.as_ptr(), name, wanted.as_mut_ptr().cast(), room);
        libc::fgetxattr(file, name, present.as_mut_ptr().cast(), room);
        match usize::try_from(len) {
            // Only its owner may set one, and another user may have begun the file.
            Ok(_) if wanted == present => true,
            Ok(len) => libc::fsetxattr(file, name, wanted.as_ptr().cast(), len, 0) == 0,
            // The directory may have given it one.
            Err(_) => (libc::fremovexattr(file, name), true).1,
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn copy_access_list(_: &File, _: &Path) -> bool {
    true
}

pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    file.read_at(buffer, offset)
}

pub fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
    file.write_at(bytes, offset)
}

/// Gives `WouldBlock` if another has the lock.
pub fn lock(file: &File) -> io::Result<()> {
    file.try_lock().map_err(TryLockError::into)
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

pub(super) fn numbers(metadata: &Metadata) -> [u64; 2] {
    [metadata.dev(), metadata.ino()]
}

/// Its numbers, and how many names it has.
pub fn identity(_: &File, metadata: &Metadata) -> io::Result<([u64; 2], u64)> {
    Ok((numbers(metadata), metadata.nlink()))
}

/// The same of the file that `path` leads to.
pub fn file_at(path: &Path) -> Option<([u64; 2], u64)> {
    // Once a file's times have been asked for, Linux records the next write's time exactly,
    // and a small commit takes half as long again. Only `statx` can leave them out.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `statx` is plain integers, so zeros are valid, and the call writes only to it.
    // The path is a C string. The call goes by number, as some C libraries lack it.
    unsafe {
        let name = std::ffi::CString::new(path.as_os_str().as_encoded_bytes()).ok()?;
        let (name, mut found) = (name.as_ptr(), std::mem::zeroed::<libc::statx>());
        let (dir, mask) = (libc::AT_FDCWD, libc::STATX_INO | libc::STATX_NLINK);
        if libc::syscall(libc::SYS_statx, dir, name, 0, mask, &raw mut found) == 0 {
            let device = libc::makedev(found.stx_dev_major, found.stx_dev_minor);
            return Some(([device, found.stx_ino], found.stx_nlink.into()));
        }
    }
    fs::metadata(path).ok().map(|it| (numbers(&it), it.nlink()))
}

/// That of the name itself, even if it is a symbolic link.
pub fn identity_of_name(name: &Path) -> Option<[u64; 2]> {
    fs::symlink_metadata(name).ok().as_ref().map(numbers)
}
