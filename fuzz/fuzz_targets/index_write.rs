//! No live file makes a writer panic, and one that verifies still does after it was written to.

#![no_main]

#[path = "../../tests/common/mod.rs"]
mod common;
mod index_edits;

libfuzzer_sys::fuzz_target!(|input: index_edits::Input<'_>| {
    input.run(&[0, 1, 9, 10], |sample| {
        let sound = hidx::verify(&sample.path).is_ok();
        common::forge::write_every_way(&sample.path, sample.current(), sound);
    });
});
