//! ptr_hash's quickest function, which lives in memory, with a mapped array beside it. For `ids`
//! the array has keys and values, and otherwise the places of records. The keys tell an absent one.

use std::hash::BuildHasher;
use std::io::Write;
use std::path::Path;

use anyhow::Result;
use memmap2::Mmap;
use ptr_hash::hash::{FastIntHash, KeyHasher};
use ptr_hash::{FastPtrHash, PtrHashParams};

use super::{FROZEN, Lookups, Method, id, lookups};
use crate::workload::{Shape, Workload, digest};

pub const GET: Method = Method {
    engine: "ptr_hash",
    label: "ptr_hash",
    store: &FROZEN,
    open,
};

/// The hash that it suggests for strings needs a build for one kind of CPU.
#[derive(Clone)]
struct Fold;

impl KeyHasher<&[u8]> for Fold {
    type H = u64;

    #[inline(always)]
    fn hash(key: &&[u8], seed: u64) -> u64 {
        foldhash::quality::FixedState::with_seed(seed).hash_one(key)
    }
}

fn mapped(bytes: &[u8]) -> Result<Mmap> {
    let mut file = tempfile::tempfile_in(std::env::current_exe()?.with_file_name(""))?;
    file.write_all(bytes)?;
    file.sync_all()?;
    // SAFETY: the file has no name, so nothing can change it.
    Ok(unsafe { Mmap::map(&file)? })
}

fn open(_: &Path, workload: &Workload) -> Result<Lookups> {
    let batch = workload.batch(0..workload.len());
    if workload.shape == Shape::Ids {
        let keys = Vec::from_iter(batch.pairs().map(|pair| id(pair.0)));
        let function = FastPtrHash::<FastIntHash>::new(&keys, PtrHashParams::default());
        let mut array = vec![[0; 8]; 2 * function.max_index()];
        for (key, value) in batch.pairs() {
            let at = 2 * function.index(&id(key));
            (array[at], array[at + 1]) = (key.try_into()?, value.try_into()?);
        }
        let map = mapped(array.as_flattened())?;
        return lookups(
            #[inline(always)]
            move |key| {
                let (found, value) = map[16 * function.index(&id(key))..][..16].split_at(8);
                Ok(digest((id(found) == id(key)).then_some(value)))
            },
        );
    }
    // The function's type names the keys' lifetime, though it keeps none of them.
    let keys: Vec<&'static [u8]> = batch.pairs().map(|pair| &*pair.0.to_vec().leak()).collect();
    let function = FastPtrHash::<Fold, _>::new(&keys, PtrHashParams::default());
    let mut file = vec![0; 8 * function.max_index()];
    for (key, (_, value)) in keys.iter().zip(batch.pairs()) {
        let place = file.len() << 24 | value.len() << 8 | key.len();
        file[8 * function.index(key)..][..8].copy_from_slice(&place.to_le_bytes());
        file.extend_from_slice(key);
        file.extend_from_slice(value);
    }
    let map = mapped(&file)?;
    lookups(
        #[inline(always)]
        move |key| {
            let function: &FastPtrHash<Fold, &[u8]> = &function;
            let place = id(&map[8 * function.index(&key)..][..8]) as usize;
            let (found, rest) = map[place >> 24..].split_at(place & 0xff);
            Ok(digest((found == key).then(|| &rest[..place >> 8 & 0xffff])))
        },
    )
}
