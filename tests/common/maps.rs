//! All maps of an index as one [`Model`]. A key of a named map has that name after it, and a value
//! its deadline, so the unnamed map looks as it does alone.

use std::time::{Duration, SystemTime};

use hidx::codec::Raw;
use hidx::parts::Lend;
use hidx::{Reader, Result};

use super::{Model, listing};

const IN: &[u8] = b" <in> ";
const UNTIL: &[u8] = b" <until> ";

pub fn key_in(name: &str, key: &[u8]) -> Vec<u8> {
    match name {
        "" => key.into(),
        _ => [key, IN, name.as_bytes()].concat(),
    }
}

/// The name of its map, and the key itself.
pub fn split_key(key: &[u8]) -> (&[u8], &[u8]) {
    match key.windows(IN.len()).position(|bytes| bytes == IN) {
        Some(at) => (&key[at + IN.len()..], &key[..at]),
        None => (&[], key),
    }
}

pub fn time(millis: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(millis)
}

pub fn until(value: &[u8], deadline: Option<SystemTime>) -> Vec<u8> {
    let Some(deadline) = deadline else {
        return value.into();
    };
    let millis = deadline.duration_since(time(0)).unwrap().as_millis();
    [value, UNTIL, millis.to_string().as_bytes()].concat()
}

pub fn without_deadline(value: &[u8]) -> &[u8] {
    let end = value.windows(UNTIL.len()).rposition(|bytes| bytes == UNTIL);
    &value[..end.unwrap_or(value.len())]
}

/// Whether it has named maps or deadlines. Only then may it count keys that it does not show.
pub fn has_maps(reader: &Reader) -> bool {
    let is_timed = reader.source().may_have_deadlines(reader.selected());
    reader.maps().is_ok_and(|maps| maps.len() > 1) || is_timed.unwrap_or(false)
}

/// A map's name, types and bound.
pub type Spec = (String, [Option<String>; 2], Option<u64>);

pub fn specs(reader: &Reader) -> Result<Vec<Spec>> {
    let spec = |map: hidx::MapInfo| (map.name, [map.key_type, map.value_type], map.max_bytes);
    Ok(reader.maps()?.into_iter().map(spec).collect())
}

/// What scans of all maps give. No key may come twice.
pub fn whole(reader: &Reader) -> Result<Model> {
    let mut found = Model::new();
    if !has_maps(reader) {
        for (key, values) in listing(reader)? {
            assert!(found.insert(key.into(), values).is_none());
        }
        return Ok(found);
    }
    for info in reader.maps()? {
        let map = reader.map::<Raw, Raw>(&info.name)?;
        for record in map.records() {
            let (key, value) = record?;
            let value = until(&value, map.deadline(key)?.unwrap());
            assert!(found.insert(key_in(&info.name, key), value).is_none());
        }
    }
    Ok(found)
}

/// Reads one map in every way, and gives `failed` each error. If there is a `state`, each answer
/// must agree with it.
pub fn read_map(
    reader: &Reader,
    name: &str,
    keys: &[&[u8]],
    state: Option<&Model>,
    failed: impl Fn(&hidx::Error),
) {
    let map = match reader.map::<Raw, Raw>(name) {
        Ok(map) => map,
        Err(error) => return failed(&error),
    };
    let stored = |key| state.map(|state| state.get(&key_in(name, key)));
    let check = |key, answer: Result<Option<Vec<u8>>>| match (answer, stored(key)) {
        (Err(error), _) => failed(&error),
        (Ok(found), Some(value)) => {
            assert_eq!(found.as_deref(), value.map(|it| without_deadline(it)));
        }
        (Ok(_), None) => {}
    };
    for (&key, batched) in keys.iter().zip(map.find_many(keys)) {
        check(key, batched);
        check(key, map.find(key));
        match (map.deadline(key), stored(key)) {
            (Err(error), _) => failed(&error),
            (Ok(Some(at)), Some(Some(value))) => {
                assert_eq!(until(without_deadline(value), at), *value);
            }
            (Ok(found), Some(value)) => assert_eq!(found.is_some(), value.is_some()),
            (Ok(_), None) => {}
        }
    }
    if !reader.stats().compressed {
        for (&key, batched) in keys.iter().zip(map.get_many(keys)) {
            for answer in [batched, map.get(key)] {
                check(key, answer.map(|found| found.map(Vec::from)));
            }
        }
    }
    // Programs size their lists by it, and no record is shorter than two bytes.
    assert!(map.len() <= reader.stats().file_bytes / 2);
    let mut scanned = Vec::new();
    for record in map.records() {
        match record {
            Ok((key, value)) => {
                check(key, Ok(Some(value)));
                scanned.push(key_in(name, key));
            }
            Err(error) => return failed(&error),
        }
    }
    assert!(scanned.len() as u64 <= map.len());
    if let Some(state) = state {
        scanned.sort();
        let own = state.keys().filter(|it| split_key(it).0 == name.as_bytes());
        assert!(scanned.iter().eq(own));
    }
}

/// Each once, without the names of their maps.
pub fn bare<'a>(keys: impl IntoIterator<Item = &'a Vec<u8>>) -> Vec<&'a [u8]> {
    let mut keys = Vec::from_iter(keys.into_iter().map(|key| split_key(key).1));
    keys.sort_unstable();
    keys.dedup();
    keys
}
