//! No files, as in a browser, where an index comes as bytes. `unix` says what each function is for.

use std::fs::{File, Metadata, OpenOptions};
use std::io::{self, ErrorKind};
use std::path::Path;

fn no_files<T>() -> io::Result<T> {
    let reason = "this system has no files; use Reader::from_bytes";
    Err(io::Error::new(ErrorKind::Unsupported, reason))
}

pub fn open(_: &OpenOptions, _: &Path) -> io::Result<File> {
    no_files()
}

pub fn read_at(_: &File, _: &mut [u8], _: u64) -> io::Result<usize> {
    no_files()
}

pub fn write_at(_: &File, _: &[u8], _: u64) -> io::Result<usize> {
    no_files()
}

pub fn lock(_: &File) -> io::Result<()> {
    no_files()
}

pub fn unlock(_: &File) {}

pub fn identity(_: &File, _: &Metadata) -> io::Result<([u64; 2], u64)> {
    no_files()
}

pub fn file_at(_: &Path) -> Option<([u64; 2], u64)> {
    None
}

pub fn identity_of_name(_: &Path) -> Option<[u64; 2]> {
    None
}
