//! No file makes opening, reading, verifying or repairing panic, and one that verifies is a map.

#![no_main]

#[path = "../../tests/common/mod.rs"]
mod common;
mod index_edits;

libfuzzer_sys::fuzz_target!(|input: index_edits::Input<'_>| {
    input.run(&Vec::from_iter(0..13), |sample| {
        let out = sample.path.with_extension("repaired");
        common::forge::read_every_way(&sample.path, sample.current(), &out);
    });
});
