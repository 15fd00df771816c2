//! The part of RocksDB's C interface that is used, and ownership of what it allocates.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;

use anyhow::{Result, bail};

pub type Raw = *mut c_void;
type ErrorSlot = *mut *mut c_char;

pub const NO_COMPRESSION: c_int = 0;
pub const ZSTD_COMPRESSION: c_int = 7;

#[rustfmt::skip]
#[link(name = "rocksdb")]
unsafe extern "C" {
    fn rocksdb_free(memory: Raw);

    pub safe fn rocksdb_options_create() -> Raw;
    pub fn rocksdb_options_destroy(options: Raw);
    pub fn rocksdb_options_optimize_for_point_lookup(options: Raw, cache_mib: u64);
    pub fn rocksdb_options_set_bytes_per_sync(options: Raw, bytes: u64);
    pub fn rocksdb_options_set_compression(options: Raw, kind: c_int);
    pub fn rocksdb_options_set_create_if_missing(options: Raw, create: u8);

    pub fn rocksdb_open(options: Raw, path: *const c_char, error: ErrorSlot) -> Raw;
    pub fn rocksdb_open_for_read_only(options: Raw, path: *const c_char, refuse_log: u8, error: ErrorSlot) -> Raw;
    pub fn rocksdb_close(db: Raw);
    pub fn rocksdb_property_int(db: Raw, name: *const c_char, value: *mut u64) -> c_int;

    pub safe fn rocksdb_writeoptions_create() -> Raw;
    pub fn rocksdb_writeoptions_destroy(options: Raw);
    pub fn rocksdb_writeoptions_set_sync(options: Raw, sync: u8);
    pub safe fn rocksdb_writebatch_create() -> Raw;
    pub fn rocksdb_writebatch_destroy(batch: Raw);
    pub fn rocksdb_writebatch_clear(batch: Raw);
    pub fn rocksdb_writebatch_put(batch: Raw, key: *const u8, key_len: usize, value: *const u8, value_len: usize);
    pub fn rocksdb_put(db: Raw, options: Raw, key: *const u8, key_len: usize, value: *const u8, value_len: usize, error: ErrorSlot);
    pub fn rocksdb_write(db: Raw, options: Raw, batch: Raw, error: ErrorSlot);

    pub safe fn rocksdb_readoptions_create() -> Raw;
    pub fn rocksdb_readoptions_destroy(options: Raw);
    pub fn rocksdb_get_pinned(db: Raw, options: Raw, key: *const u8, key_len: usize, error: ErrorSlot) -> Raw;
    pub fn rocksdb_pinnableslice_value(pinned: Raw, len: *mut usize) -> *const u8;
    pub fn rocksdb_pinnableslice_destroy(pinned: Raw);

    pub fn rocksdb_create_iterator(db: Raw, options: Raw) -> Raw;
    pub fn rocksdb_iter_destroy(iterator: Raw);
    pub fn rocksdb_iter_seek_to_first(iterator: Raw);
    pub fn rocksdb_iter_valid(iterator: Raw) -> u8;
    pub fn rocksdb_iter_next(iterator: Raw);
    pub fn rocksdb_iter_get_error(iterator: Raw, error: ErrorSlot);

    pub safe fn rocksdb_envoptions_create() -> Raw;
    pub fn rocksdb_envoptions_destroy(options: Raw);
    pub fn rocksdb_sstfilewriter_create(env_options: Raw, options: Raw) -> Raw;
    pub fn rocksdb_sstfilewriter_destroy(writer: Raw);
    pub fn rocksdb_sstfilewriter_open(writer: Raw, path: *const c_char, error: ErrorSlot);
    pub fn rocksdb_sstfilewriter_put(writer: Raw, key: *const u8, key_len: usize, value: *const u8, value_len: usize, error: ErrorSlot);
    pub fn rocksdb_sstfilewriter_finish(writer: Raw, error: ErrorSlot);
    pub safe fn rocksdb_ingestexternalfileoptions_create() -> Raw;
    pub fn rocksdb_ingestexternalfileoptions_destroy(options: Raw);
    pub fn rocksdb_ingestexternalfileoptions_set_move_files(options: Raw, move_files: u8);
    pub fn rocksdb_ingest_external_file(db: Raw, paths: *const *const c_char, count: usize, options: Raw, error: ErrorSlot);
}

/// An object of RocksDB's, destroyed when dropped.
pub struct Owned {
    raw: Raw,
    destroy: unsafe extern "C" fn(Raw),
}

impl Owned {
    /// # Safety
    /// `raw` is a live object that has no other owner, and `destroy` is its destructor.
    #[inline]
    pub unsafe fn new(raw: Raw, destroy: unsafe extern "C" fn(Raw)) -> Self {
        Self { raw, destroy }
    }

    #[inline]
    pub fn raw(&self) -> Raw {
        self.raw
    }
}

impl Drop for Owned {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `new` requires that the two belong together, and nothing uses them afterwards.
        unsafe { (self.destroy)(self.raw) }
    }
}

/// Gives `call` a slot for an error message, and fails if it is filled.
///
/// # Safety
/// Only RocksDB may write to the slot.
#[inline]
pub unsafe fn checked<T>(call: impl FnOnce(ErrorSlot) -> T) -> Result<T> {
    let mut error = ptr::null_mut();
    let result = call(&mut error);
    if error.is_null() {
        return Ok(result);
    }
    // SAFETY: RocksDB left a C string, which is ours to free and is copied first.
    let message = unsafe {
        let message = CStr::from_ptr(error).to_string_lossy().into_owned();
        rocksdb_free(error.cast());
        message
    };
    bail!("RocksDB: {message}")
}
