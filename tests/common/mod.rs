//! Helpers for the tests of damage, readers and manners. The fuzz targets use them too.
#![allow(dead_code, reason = "each test program uses a part")]

pub mod forge;
pub mod maps;
pub mod ring;
pub mod samples;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use tempfile::TempDir;

/// A key that has several values has them joined, with [`AND`] between.
pub type Model = BTreeMap<Vec<u8>, Vec<u8>>;
pub const AND: &[u8] = b" <and> ";

/// Whether this is the long run.
pub fn long() -> bool {
    env::var_os("HIDX_LONG").is_some()
}

/// A directory in memory if there is one, as these tests have no use for real syncs.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap_or_else(|_| tempfile::tempdir().unwrap())
}

pub fn model<K: AsRef<[u8]>, V: AsRef<[u8]>>(pairs: impl IntoIterator<Item = (K, V)>) -> Model {
    let own = |(key, value): (K, V)| (key.as_ref().into(), value.as_ref().into());
    pairs.into_iter().map(own).collect()
}

/// All that the [maps] of an index hold, which must be sound.
pub fn contents(path: &Path) -> Model {
    let keys = hidx::verify(path).unwrap().stats.keys;
    let reader = hidx::Reader::open(path).unwrap();
    let found = maps::whole(&reader).unwrap();
    let expired = keys.checked_sub(found.len() as u64).unwrap();
    assert!(expired == 0 || maps::has_maps(&reader));
    found
}

/// Each key with its joined values, in the order of the file.
pub fn listing(reader: &hidx::Reader) -> hidx::Result<Vec<(&[u8], Vec<u8>)>> {
    let (mut pairs, mut joined) = (Vec::new(), Vec::new());
    for record in reader.records() {
        let (key, value) = record?;
        value.append_to(&mut joined)?;
        match value.is_last() {
            true => pairs.push((key, std::mem::take(&mut joined))),
            false => joined.extend(AND),
        }
    }
    Ok(pairs)
}

/// A value that was found, joined with the later ones of its key.
pub fn joined(found: hidx::Result<Option<hidx::Value<'_>>>) -> hidx::Result<Option<Vec<u8>>> {
    let all = |value: hidx::Value<'_>| value.onward().map(|value| value?.to_vec()).collect();
    let values: Option<Vec<_>> = found?.map(all).transpose()?;
    Ok(values.map(|values| values.join(AND)))
}

/// The values that were joined.
pub fn split(mut joined: &[u8]) -> Vec<&[u8]> {
    let mut values = Vec::new();
    while let Some(at) = joined.windows(AND.len()).position(|bytes| bytes == AND) {
        values.push(&joined[..at]);
        joined = &joined[at + AND.len()..];
    }
    values.push(joined);
    values
}

/// Asks for compression, where this build of the library has it.
pub fn compressing(options: hidx::BuildOptions) -> hidx::BuildOptions {
    #[cfg(feature = "compress")]
    let options = options.compress(true);
    options
}

pub fn build(options: &hidx::BuildOptions, path: &Path, pairs: &Model) -> hidx::Result<()> {
    let mut builder = options.create(path)?;
    // Round by round, so that a key's values do not come together.
    let mut left: Vec<_> = pairs.iter().map(|(key, all)| (key, split(all))).collect();
    for round in 0.. {
        left.retain(|(_, values)| values.len() > round);
        if left.is_empty() {
            break;
        }
        for (key, values) in &left {
            builder.insert(key, values[round])?;
        }
    }
    builder.finish().map(drop)
}

/// Removes an index of any kind, if it is there.
pub fn remove(path: &Path) {
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}

/// The entries of a directory, in order.
pub fn entries(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// The running test in another process, where [`role`] gives `role`.
pub fn spawn(role: impl AsRef<OsStr>) -> Child {
    let thread = std::thread::current();
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", thread.name().unwrap(), "--nocapture"]);
    command.env("HIDX_TEST_ROLE", role);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    command.spawn().unwrap()
}

/// What this process was [spawned](spawn) for, if it was.
pub fn role() -> Option<PathBuf> {
    env::var_os("HIDX_TEST_ROLE").map(PathBuf::from)
}

/// Closes the child's input, and asserts that it ran its test and passed.
pub fn join(child: Child) {
    let output = child.wait_with_output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{}: {text}", output.status);
    assert!(text.contains("1 passed"), "{text}");
}
