//! Building, replacing and updating frozen indexes on Windows.

use std::fs;
use std::path::Path;

use hidx::{BuildOptions, Error, OnDuplicate, Reader, Updater};

use crate::{Pairs, assert_holds, expected};

fn build(options: &BuildOptions, path: &Path, pairs: &Pairs) {
    let mut builder = options.create(path).unwrap();
    assert!(matches!(options.create(path), Err(Error::Locked { .. })));
    for (key, values) in pairs {
        values
            .iter()
            .for_each(|value| builder.insert(key, value).unwrap());
    }
    builder.finish().unwrap();
    assert_holds(&Reader::open(path).unwrap(), pairs);
}

pub fn run() {
    let scratch = tempfile::tempdir().unwrap();
    let (file, shards) = (scratch.path().join("é.hidx"), scratch.path().join("shards"));
    let options = BuildOptions::new().seed(0xfedc_ba98_7654_3210);
    build(&options, &file, &expected("mixed-digest"));
    assert!(fs::read(&file).unwrap() == fs::read("mixed-digest.hidx").unwrap());

    // Enough to spill, and to be written by a second thread.
    let pair = |n: usize| {
        (
            n.to_string().into(),
            vec![format!("{n:x^40}").into(); 1 + n % 2],
        )
    };
    let mut pairs = Pairs::from_iter((0..40_000).map(pair));
    for (policy, compress) in [(OnDuplicate::All, false), (OnDuplicate::All, true)] {
        let options = BuildOptions::new()
            .on_duplicate(policy)
            .compress(compress)
            .memory(1 << 20);
        build(&options, &file, &pairs);
        build(&options.shards(3), &shards, &pairs);
    }
    let mut builder = hidx::Builder::create(&file).unwrap();
    (["a", "b"].iter()).for_each(|value| builder.insert("repeated", value).unwrap());
    assert_eq!(builder.finish().unwrap().duplicates, 1);

    let mut reader = Reader::open(&shards).unwrap();
    assert_holds(&reader, &pairs);
    let mut updater = Updater::open(&shards).unwrap();
    updater.insert("7", "new").unwrap();
    updater.finish().unwrap();
    pairs.insert(b"7".into(), vec![b"new".into()]);
    assert!(reader.refresh().unwrap());
    assert_holds(&reader, &pairs);
    assert_eq!(scratch.path().read_dir().unwrap().count(), 2);
}
