//! Indexes at a URL, against a store in memory and a small web server on loopback.

#[cfg(feature = "cli")]
mod bucket;
#[cfg(feature = "cli")]
mod credentials;
mod locations;
mod memory;
mod publishing;
mod reading;
mod server;
#[cfg(feature = "cli")]
mod sharing;
#[cfg(feature = "cli")]
mod stores;
#[cfg(feature = "cli")]
mod tool;
mod updating;
mod web;

use hidx::remote::Reader;
use hidx::{BuildOptions, Locate, Result};
use memory::Place;

fn keys(count: usize) -> impl Iterator<Item = String> + Clone {
    (0..count).map(|n| format!("key {n}"))
}

fn fill(options: &BuildOptions, path: impl Locate, count: usize, value: &str) -> Result<()> {
    let mut builder = options.create(path)?;
    keys(count).try_for_each(|key| builder.insert(&key, format!("{key} {value}")))?;
    builder.finish().map(drop)
}

fn publish(place: &Place, options: &BuildOptions, count: usize, value: &str) -> Result<()> {
    fill(options, &place.0, count, value)
}

/// What [`fill`] put after each of the first keys, which must be the same for all.
fn value_in(reader: &Reader, count: usize) -> Result<String> {
    let found = keys(count).zip(reader.get_many(keys(count))?);
    let mut values = Vec::from_iter(found.map(|(key, value)| {
        let value = String::from_utf8(value.expect("a key is absent")).unwrap();
        value.strip_prefix(&format!("{key} ")).unwrap().to_owned()
    }));
    values.dedup();
    assert_eq!(values.len(), 1, "a mixture");
    Ok(values.remove(0))
}

fn io_kind<T>(outcome: Result<T>) -> Option<std::io::ErrorKind> {
    match outcome {
        Err(hidx::Error::Io { source, .. }) => Some(source.kind()),
        _ => None,
    }
}
