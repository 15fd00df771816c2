//! Files on Windows. `unix` says what each function is for.
#![allow(unsafe_code)]

use std::fs::{File, Metadata, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::windows::fs::{FileExt, OpenOptionsExt};
use std::os::windows::io::AsRawHandle;
use std::path::Path;

use windows_sys::Win32::Foundation::ERROR_LOCK_VIOLATION;
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT,
    GetFileInformationByHandle, LockFile, UnlockFile,
};

/// The high half of the offset of the byte that is locked. A lock here also keeps readers from
/// its bytes, so it lies past the end of any file.
const LOCKED: u32 = 1 << 30;

pub fn open(options: &OpenOptions, path: &Path) -> io::Result<File> {
    // So that a directory opens, and can be named as one.
    options
        .clone()
        .custom_flags(FILE_FLAG_BACKUP_SEMANTICS)
        .open(path)
}

pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    file.seek_read(buffer, offset)
}

pub fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
    file.seek_write(bytes, offset)
}

pub fn lock(file: &File) -> io::Result<()> {
    // SAFETY: the call takes no pointer, and `file` keeps the handle open.
    if unsafe { LockFile(file.as_raw_handle(), 0, LOCKED, 1, 0) } != 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    let is_taken = error.raw_os_error() == Some(ERROR_LOCK_VIOLATION as i32);
    Err(if is_taken {
        ErrorKind::WouldBlock.into()
    } else {
        error
    })
}

pub fn unlock(file: &File) {
    // SAFETY: as in `lock`.
    unsafe { UnlockFile(file.as_raw_handle(), 0, LOCKED, 1, 0) };
}

fn numbers(file: &File) -> io::Result<([u64; 2], u64)> {
    let mut found = BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: the call writes only to `found`, and `file` keeps the handle open.
    if unsafe { GetFileInformationByHandle(file.as_raw_handle(), &raw mut found) } == 0 {
        return Err(io::Error::last_os_error());
    }
    let index = u64::from(found.nFileIndexHigh) << 32 | u64::from(found.nFileIndexLow);
    Ok((
        [found.dwVolumeSerialNumber.into(), index],
        found.nNumberOfLinks.into(),
    ))
}

fn numbers_at(path: &Path, flags: u32) -> Option<([u64; 2], u64)> {
    let mut options = File::options();
    options
        .access_mode(0)
        .custom_flags(FILE_FLAG_BACKUP_SEMANTICS | flags);
    numbers(&options.open(path).ok()?).ok()
}

pub fn identity(file: &File, _: &Metadata) -> io::Result<([u64; 2], u64)> {
    numbers(file)
}

pub fn file_at(path: &Path) -> Option<([u64; 2], u64)> {
    numbers_at(path, 0)
}

pub fn identity_of_name(name: &Path) -> Option<[u64; 2]> {
    numbers_at(name, FILE_FLAG_OPEN_REPARSE_POINT).map(|found| found.0)
}
