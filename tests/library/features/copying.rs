//! What `freeze` and `thaw` carry over.

use hidx::{BuildOptions, Index, OnDuplicate, Options, Reader};

use super::{metadata, stats};
use crate::common::samples::{METADATA, Sample, everything, prose};
use crate::common::{contents, model, remove, scratch, split};

#[test]
fn freeze_loses_nothing_unless_told() {
    let dir = scratch();
    let (sample, out) = (
        Sample::everything_sharded(dir.path()),
        dir.path().join("out"),
    );
    let source = Reader::open(&sample.path).unwrap();
    BuildOptions::new().freeze(&source, &out).unwrap();
    assert_eq!(contents(&out), *sample.current());
    assert_eq!(metadata(&out), METADATA.map(|(k, v)| (k.into(), v.into())));
    assert!(!stats(&out).compressed);

    let options = BuildOptions::new().on_duplicate(OnDuplicate::First);
    let report = options
        .metadata("made", "again")
        .freeze(&source, &out)
        .unwrap();
    assert_eq!(report.duplicates, source.stats().values - source.len());
    assert_eq!(metadata(&out)[0].1, "again");
    assert_eq!(metadata(&out).len(), 2);

    let mut index = Index::open(dir.path().join("live")).unwrap();
    index.extend(prose(60, 1)).unwrap();
    index.freeze_with(&everything().seed(1), &out).unwrap();
    assert!(contents(&out) == prose(60, 1) && stats(&out).dictionary_bytes > 0);
}

#[test]
fn thaw_must_be_told_which_value_to_keep() {
    let dir = scratch();
    let (sample, out) = (Sample::everything(dir.path()), dir.path().join("out"));
    let source = Reader::open(&sample.path).unwrap();
    for options in [Options::new(), Options::new().thaw_keeps(OnDuplicate::All)] {
        let error = options.thaw(&source, &out).unwrap_err();
        assert!(error.to_string().contains("the first or the last") && !out.exists());
    }
    for policy in [OnDuplicate::First, OnDuplicate::Last] {
        Options::new()
            .thaw_keeps(policy)
            .thaw(&source, &out)
            .unwrap();
        let kept = sample.current().iter().map(|(key, all)| match policy {
            OnDuplicate::First => (key, split(all)[0]),
            _ => (key, split(all).pop().unwrap()),
        });
        assert_eq!(contents(&out), model(kept));
        remove(&out);
    }
    let sample = Sample::compressed(dir.path());
    Options::new()
        .thaw(&Reader::open(&sample.path).unwrap(), &out)
        .unwrap();
    assert_eq!(contents(&out), *sample.current());
}
