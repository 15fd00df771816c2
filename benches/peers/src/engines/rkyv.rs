//! rkyv's archived `HashMap`, mapped and not validated.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::Result;
use rkyv::Archived;
use rkyv::rancor::Error;

use super::{Lookups, Method, Store, id};
use crate::system;
use crate::workload::{Pair, Shape, Workload, digest, get_each};

pub const STORE: Store = Store {
    engine: "rkyv",
    label: "rkyv",
    dir: "rkyv",
    write,
};
pub const GET: Method = Method {
    engine: "rkyv",
    label: "rkyv",
    store: &STORE,
    open,
};

type Ids = HashMap<u64, u64, foldhash::fast::RandomState>;
type Bytes = HashMap<Box<[u8]>, Box<[u8]>, foldhash::fast::RandomState>;

fn write(path: &Path, shape: Shape, pairs: &[Pair]) -> Result<()> {
    let pairs = pairs.iter().copied();
    let bytes = match shape {
        Shape::Ids => rkyv::to_bytes::<Error>(&Ids::from_iter(pairs.map(|(k, v)| (id(k), id(v))))),
        _ => rkyv::to_bytes(&Bytes::from_iter(pairs.map(|(k, v)| (k.into(), v.into())))),
    };
    Ok(fs::write(path, bytes?)?)
}

fn open(path: &Path, workload: &Workload) -> Result<Lookups> {
    let (map, shape) = (system::map(path)?, workload.shape);
    Ok(Box::new(move |keys| {
        if shape == Shape::Ids {
            // SAFETY: `write` made the file of this type, and a map is aligned.
            let table = unsafe { rkyv::access_unchecked::<Archived<Ids>>(&map) };
            return get_each(keys, |key| {
                let value = table
                    .get(&id(key).into())
                    .map(|it| it.to_native().to_le_bytes());
                Ok(digest(value.as_ref().map(|value| &value[..])))
            });
        }
        // SAFETY: as above.
        let table = unsafe { rkyv::access_unchecked::<Archived<Bytes>>(&map) };
        get_each(keys, |key| {
            Ok(digest(table.get(key).map(|value| value.get())))
        })
    }))
}
