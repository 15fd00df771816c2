//! No delta, pack, dictionary or manifest makes reading or updating panic, and a sound index
//! stays so.

#![no_main]

#[path = "../../tests/common/mod.rs"]
mod common;
mod forged_shards;
mod index_edits;

use forged_shards::GOLDEN;

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<(u8, index_edits::Edit<'_>)>)| {
    let (golden, edits) = (&GOLDEN[usize::from(input.0)], input.1);
    let scratch = common::scratch();
    let (path, out) = (&scratch.path().join("index"), &scratch.path().join("out"));
    std::fs::create_dir(path).unwrap();
    for (name, bytes) in golden.edited(&edits) {
        std::fs::write(path.join(name), bytes).unwrap();
    }
    let is_sound = common::forge::read_every_way(path, &golden.pairs, out);
    let expected = is_sound.then(|| common::contents(path));
    let (key, _) = (golden.pairs.keys().next().unwrap(), hidx::history(path));
    let updated = hidx::UpdateOptions::new()
        .threads(1)
        .open(path)
        .and_then(|mut updater| {
            updater.insert("added", "a value")?;
            updater.remove(key)?;
            match edits.len() % 2 {
                0 => updater.finish(),
                _ => updater.compact(),
            }
        });
    if let (Some(mut expected), Ok(_)) = (expected, updated) {
        expected.insert("added".into(), "a value".into());
        expected.remove(key);
        assert!(common::contents(path) == expected);
    }
    let _ = hidx::restore(path, 1);
});
