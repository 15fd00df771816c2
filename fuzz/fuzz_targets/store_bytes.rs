//! Nothing that a store sends makes a reader panic, by range or by download.

#![no_main]

#[path = "../../tests/common/mod.rs"]
mod common;
mod forged_shards;
mod index_edits;
#[allow(dead_code)]
#[path = "../../tests/remote/memory.rs"]
mod memory;

use std::sync::LazyLock;

use common::forge::{append_checksums, seal_header};
use forged_shards::GOLDEN;
use index_edits::Edit;

/// A file that is large enough to be read by range, without its checksums. What is worth editing
/// is at its end: the last records, the slots, the pilots, the dictionary and the metadata.
static LARGE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let scratch = common::scratch();
    let path = scratch.path().join("large");
    let mut builder = common::samples::everything().seed(1).create(&path).unwrap();
    let noise = (0..400_000u64).flat_map(|n| common::forge::hash(&n.to_le_bytes()).to_le_bytes());
    builder.insert("filler", Vec::from_iter(noise)).unwrap();
    for (n, (key, value)) in GOLDEN[0].pairs.iter().enumerate() {
        (0..=n % 2).for_each(|_| builder.insert(key, value.repeat(9)).unwrap());
    }
    builder.finish().unwrap();
    let checksums = hidx::Reader::open(&path).unwrap().stats().checksum_bytes as usize;
    let mut bytes = std::fs::read(path).unwrap();
    bytes.truncate(bytes.len() - checksums);
    bytes
});

libfuzzer_sys::fuzz_target!(|input: (bool, bool, u8, Vec<(u8, Edit<'_>)>)| {
    let ((is_large, has_tiers, key, edits), bucket) = (input, memory::Bucket::new(true));
    let golden = &GOLDEN[usize::from(has_tiers && !is_large)];
    if is_large {
        let mut bytes = LARGE.clone();
        edits.iter().for_each(|it| it.1.apply(&mut bytes));
        if bytes.len() >= 128 {
            append_checksums(&mut bytes);
            seal_header(&mut bytes);
        }
        bucket.set("users", bytes);
    } else {
        for (name, bytes) in golden.edited(&edits) {
            bucket.set(&format!("users/{name}"), bytes);
        }
    }
    let place = bucket.client().place();
    let Ok(reader) = place.open() else {
        return;
    };
    let keys = Vec::from_iter(golden.pairs.keys());
    let key = keys[usize::from(key) % keys.len()];
    let (values, _) = (reader.get_all(key), (reader.metadata(), place.history()));
    if let (Ok(values), Ok(all)) = (values, reader.get_many(&keys)) {
        let at = keys.iter().position(|it| *it == key).unwrap();
        assert_eq!(values.first(), all[at].as_ref());
    }
});
