//! Sparkey's C library, read in place: uncompressed, or with Snappy.

use std::path::Path;
use std::{ptr, slice};

use anyhow::{Result, bail};
use sparkey_sys::{self as sys, compression_type, iter_state, returncode};

use super::{Method, Store, c_path, lookups};
use crate::workload::{Pair, digest};

pub const STORE: Store = Store {
    engine: "sparkey",
    label: "sparkey",
    dir: "sparkey",
    write: |path, _, pairs| write(path, pairs, compression_type::COMPRESSION_NONE, 0),
};
pub const GET: Method = Method {
    engine: "sparkey",
    label: "sparkey",
    store: &STORE,
    open: |path, _| {
        let mut reader = Reader::open(path)?;
        lookups(move |key| reader.get(key).map(digest))
    },
};

/// With the block size that sparkey's own tool takes by default.
const SNAPPY: Store = Store {
    engine: "sparkey",
    label: "sparkey, Snappy",
    dir: "sparkey-snappy",
    write: |path, _, pairs| write(path, pairs, compression_type::COMPRESSION_SNAPPY, 4096),
};
pub const SNAPPY_GET: Method = Method {
    engine: "sparkey",
    label: "sparkey, Snappy",
    store: &SNAPPY,
    open: |path, _| {
        let (mut reader, mut buffer) = (Reader::open(path)?, Vec::new());
        lookups(move |key| reader.get_whole(key, &mut buffer).map(digest))
    },
};

#[inline]
fn check(code: returncode) -> Result<()> {
    match code {
        returncode::SUCCESS => Ok(()),
        _ => bail!("sparkey: {code:?}"),
    }
}

fn write(path: &Path, pairs: &[Pair], compression: compression_type, block: i32) -> Result<()> {
    let (log_path, hash_path) = (c_path(path)?, c_path(&path.with_extension("hash"))?);
    let mut log = ptr::null_mut();
    // SAFETY: `log` is used only between its creation and its close; pointers come with lengths.
    unsafe {
        check(sys::logwriter_create(
            &mut log,
            log_path.as_ptr(),
            compression,
            block,
        ))?;
        for (key, value) in pairs {
            let (key_len, value_len) = (key.len() as u64, value.len() as u64);
            check(sys::logwriter_put(
                log,
                key_len,
                key.as_ptr(),
                value_len,
                value.as_ptr(),
            ))?;
        }
        check(sys::logwriter_close(&mut log))?;
        check(sys::hash_write(hash_path.as_ptr(), log_path.as_ptr(), 0))
    }
}

struct Reader {
    hash: *mut sys::hashreader,
    log: *mut sys::logreader,
    cursor: *mut sys::logiter,
}

impl Reader {
    #[inline]
    fn get(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        let (mut value, mut len) = (ptr::null_mut(), 0);
        // SAFETY: the handles are open. An uncompressed value is one chunk of the mapped log.
        unsafe {
            check(sys::hash_get(
                self.hash,
                key.as_ptr(),
                key.len() as u64,
                self.cursor,
            ))?;
            if !matches!(sys::logiter_state(self.cursor), iter_state::ITER_ACTIVE) {
                return Ok(None);
            }
            check(sys::logiter_valuechunk(
                self.cursor,
                self.log,
                u64::MAX,
                &mut value,
                &mut len,
            ))?;
            Ok(Some(slice::from_raw_parts(value, len as usize)))
        }
    }

    /// A compressed value may go on in the next block.
    #[inline]
    fn get_whole<'a>(&mut self, key: &[u8], buffer: &'a mut Vec<u8>) -> Result<Option<&'a [u8]>> {
        let Some(first) = self.get(key)? else {
            return Ok(None);
        };
        buffer.clear();
        buffer.extend_from_slice(first);
        let (done, mut filled) = (buffer.len(), 0);
        // SAFETY: the cursor is on a record, and the rest of `buffer` has the length given.
        unsafe {
            buffer.resize(sys::logiter_valuelen(self.cursor) as usize, 0);
            let rest = &mut buffer[done..];
            let (cursor, len) = (self.cursor, rest.len() as u64);
            check(sys::logiter_fill_value(
                cursor,
                self.log,
                len,
                rest.as_mut_ptr(),
                &mut filled,
            ))?;
        }
        Ok(Some(buffer))
    }

    fn open(path: &Path) -> Result<Self> {
        let (log_path, hash_path) = (c_path(path)?, c_path(&path.with_extension("hash"))?);
        let (mut hash, mut cursor) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: each handle is used only after the call that makes it has succeeded.
        unsafe {
            check(sys::hash_open(
                &mut hash,
                hash_path.as_ptr(),
                log_path.as_ptr(),
            ))?;
            let log = sys::hash_getreader(hash);
            check(sys::logiter_create(&mut cursor, log))?;
            Ok(Self { hash, log, cursor })
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // SAFETY: both handles are open, and nothing uses them afterwards.
        unsafe {
            sys::logiter_close(&mut self.cursor);
            sys::hash_close(&mut self.hash);
        }
    }
}
