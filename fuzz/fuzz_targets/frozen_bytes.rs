//! No bytes make a frozen reader panic, and those that verify are a map.

#![no_main]

#[path = "../../tests/common/mod.rs"]
mod common;
mod index_edits;

use common::maps::{bare, has_maps, read_map, whole};
use common::{joined, listing, model};

libfuzzer_sys::fuzz_target!(|input: index_edits::Input<'_>| {
    input.edit(&[2, 3, 5, 6, 7, 11], |sample, _, bytes| {
        let Ok(reader) = hidx::Reader::from_bytes(bytes) else {
            return;
        };
        let keys = sample.current().keys();
        // Before and after its blocks have been checked.
        let answers = Vec::from_iter(keys.clone().map(|key| joined(reader.find(key)).ok()));
        let (pairs, metadata, report) = (listing(&reader), reader.metadata(), reader.verify());
        let batched = reader.find_many(keys.clone()).map(|it| joined(it).ok());
        assert!(batched.eq(answers));
        if has_maps(&reader) {
            let state = report.is_ok().then(|| whole(&reader).unwrap());
            let failed = |error: &hidx::Error| assert!(report.is_err(), "{error}");
            for map in reader.maps().unwrap() {
                read_map(
                    &reader,
                    &map.name,
                    &bare(keys.clone()),
                    state.as_ref(),
                    failed,
                );
            }
        } else if report.is_ok() {
            let (found, _) = (model(pairs.unwrap()), metadata.unwrap());
            assert_eq!(found.len() as u64, reader.len());
            for key in keys.chain(found.keys()) {
                assert_eq!(joined(reader.find(key)).unwrap().as_ref(), found.get(key));
            }
        }
    });
});
