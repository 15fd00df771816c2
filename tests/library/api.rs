//! What the documentation says of each call, at its edges.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use hidx::{
    BuildOptions, Builder, Error, Index, Layout, MAX_KEY_LEN, MAX_VALUE_LEN, OnDuplicate, Options,
    Phase, ReadOptions, Reader, verify,
};
use tempfile::tempdir;

#[test]
fn handles_cross_threads() {
    fn shared<T: Send + Sync + std::fmt::Debug>() {}
    shared::<(
        Index,
        Reader,
        Builder,
        Error,
        Options,
        ReadOptions,
        BuildOptions,
    )>();
    let dir = tempdir().unwrap();
    let path = dir.path().join("i");
    Index::open(&path).unwrap().insert("k", "v").unwrap();
    let reader = Reader::open(&path).unwrap();
    assert!(
        std::thread::spawn(move || reader.contains_key("k").unwrap())
            .join()
            .unwrap()
    );
}

#[test]
fn keys_and_values_may_be_empty() {
    let cases: [&[(&str, &str)]; 4] = [
        &[("", "")],
        &[("", "v")],
        &[("k", "")],
        &[("", "v"), ("k", "")],
    ];
    for pairs in cases {
        let dir = tempdir().unwrap();
        let (live, frozen) = (dir.path().join("l"), dir.path().join("f"));
        let mut index = Index::open(&live).unwrap();
        index.extend(pairs.iter().copied()).unwrap();
        index.freeze(&frozen).unwrap();
        index.close().unwrap();
        for path in [live, frozen] {
            let reader = Reader::open(&path).unwrap();
            for key in ["", "k", "\0"] {
                let expected = pairs.iter().find(|pair| pair.0 == key);
                assert_eq!(
                    reader.get(key).unwrap(),
                    expected.map(|pair| pair.1.as_bytes())
                );
            }
            assert_eq!(verify(&path).unwrap().stats.keys, pairs.len() as u64);
        }
    }
}

fn limit_of<T: std::fmt::Debug>(result: hidx::Result<T>) -> u64 {
    match result {
        Err(Error::TooLarge { size, limit, .. }) if size > limit => limit,
        other => panic!("expected TooLarge, got {other:?}"),
    }
}

type Insert<'a> = dyn FnMut(&[u8], &[u8]) -> hidx::Result<()> + 'a;

/// Stores a record of these lengths in each kind of index, after trying one byte more.
fn at_the_limit(key_len: usize, value_len: usize) {
    let dir = tempdir().unwrap();
    let paths = ["live", "frozen", "sharded"].map(|name| dir.path().join(name));
    // Zeroed memory costs nothing until it is written.
    let zeros = vec![0; MAX_VALUE_LEN + 1];
    let (key, value) = (&zeros[..key_len], &zeros[..value_len]);
    let try_all = |insert: &mut Insert<'_>| {
        assert_eq!(limit_of(insert(&zeros[..MAX_KEY_LEN + 1], b"")), 1 << 20);
        assert_eq!(limit_of(insert(b"k", &zeros)), 1 << 30);
        insert(key, value).unwrap();
    };
    let mut index = Index::open(&paths[0]).unwrap();
    try_all(&mut |key, value| index.insert(key, value));
    index.close().unwrap();
    for (options, path) in [BuildOptions::new(), BuildOptions::new().shards(2)]
        .iter()
        .zip(&paths[1..])
    {
        let mut builder = options.create(path).unwrap();
        try_all(&mut |key, value| builder.insert(key, value));
        builder.finish().unwrap();
    }
    for path in paths {
        let reader = Reader::open(path).unwrap();
        assert!(reader.get(key).unwrap() == Some(value) && reader.len() == 1);
        assert_eq!(reader.get(&zeros[..MAX_KEY_LEN + 1]).unwrap(), None);
    }
}

#[test]
fn the_longest_key_fits() {
    at_the_limit(MAX_KEY_LEN, 3 << 20);
}

#[test]
fn the_longest_value_fits() {
    // It writes 4 GiB, so the quick run takes a shorter one.
    let long = std::env::var_os("HIDX_LONG").is_some();
    at_the_limit(1, if long { MAX_VALUE_LEN } else { 1 << 16 });
}

#[test]
fn a_table_past_the_file_limit_is_refused() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("i");
    assert_eq!(
        limit_of(Options::new().capacity(u64::MAX).open(&path)),
        1 << 44
    );
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    let mut index = Index::open(&path).unwrap();
    assert_eq!(limit_of(index.reserve(1 << 41)), 1 << 44);
    index.insert("k", "v").unwrap();
    index.commit().unwrap();
    assert!(index.maintenance_error().is_none());
}

#[test]
fn a_transaction_is_all_or_nothing() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("i");
    let mut index = Index::open(&path).unwrap();
    index.insert("before", "").unwrap();
    let failed = index.transaction(|index| {
        index.insert("failed", "")?;
        index.reserve(10_000)?;
        Err::<(), Box<dyn std::error::Error>>("no".into())
    });
    let panicked = catch_unwind(AssertUnwindSafe(|| {
        index.transaction::<(), Error>(|index| panic!("{:?}", index.insert("panicked", "")))
    }));
    assert!(failed.is_err() && panicked.is_err());
    index.transaction(|index| index.insert("done", "")).unwrap();
    let reader = Reader::open(&path).unwrap();
    let mut keys: Vec<_> = reader.iter().map(|pair| pair.unwrap().0).collect();
    keys.sort();
    assert_eq!(keys, [&b"before"[..], b"done"]);
}

#[test]
fn dropping_commits_unless_panicking() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("i");
    Index::open(&path).unwrap().insert("kept", "").unwrap();
    let outcome = catch_unwind(|| {
        let mut index = Index::open(&path).unwrap();
        panic!("{:?}", index.insert("lost", ""));
    });
    let index = Index::open(&path).unwrap();
    assert!(outcome.is_err() && index.contains_key("kept").unwrap() && index.len() == 1);
}

#[test]
fn dropping_may_roll_back_instead() {
    let dir = tempdir().unwrap();
    let (path, options) = (dir.path().join("i"), Options::new().rollback_on_drop(true));
    let mut index = options.open(&path).unwrap();
    index
        .transaction(|index| index.insert("committed", ""))
        .unwrap();
    index.insert("dropped", vec![1; 2 << 20]).unwrap();
    drop(index);
    let mut index = options.open(&path).unwrap();
    index.insert("closed", "").unwrap();
    index.close().unwrap();
    let reader = Reader::open(&path).unwrap();
    assert!(reader.len() == 2 && !reader.contains_key("dropped").unwrap());
}

#[test]
fn get_many_is_lazy_and_in_order() {
    let dir = tempdir().unwrap();
    let mut index = Index::open(dir.path().join("i")).unwrap();
    index.extend((0..100u8).map(|n| ([n], [n]))).unwrap();
    let endless = index.get_many((0..200u8).cycle().map(|n| [n]));
    for (n, found) in (0..200u8).cycle().zip(endless).take(1000) {
        assert_eq!(found.unwrap(), (n < 100).then_some(&[n][..]));
    }
    for count in 0..70 {
        let mut answers = index.get_many((0..count).map(|n| [n]));
        for n in 0..count {
            assert_eq!(answers.size_hint().1, Some(usize::from(count - n)));
            assert_eq!(answers.next().unwrap().unwrap(), Some(&[n][..]));
        }
        assert!(answers.next().is_none() && answers.next().is_none());
    }
}

/// Enough records for several partitions, each key coming once or twice.
fn build(
    options: BuildOptions,
    path: &std::path::Path,
    fixed: bool,
    repeats: u64,
) -> hidx::Result<u64> {
    let mut builder = options.create(path)?;
    for n in (0..210_000u64).chain(0..repeats).enumerate() {
        builder.insert(n.1.to_le_bytes(), (n.0 as u64).to_le_bytes())?;
    }
    if !fixed {
        builder.insert("odd one", "out")?;
    }
    Ok(builder.finish()?.duplicates)
}

#[test]
fn a_seed_fixes_the_bytes_whatever_the_threads_and_memory() {
    let dir = tempdir().unwrap();
    let (a, b) = (dir.path().join("a"), dir.path().join("b"));
    for (fixed, layout) in [(true, Layout::Fixed), (false, Layout::General)] {
        build(BuildOptions::new().seed(7).threads(3), &a, fixed, 0).unwrap();
        build(BuildOptions::new().seed(7).memory(0), &b, fixed, 0).unwrap();
        assert!(std::fs::read(&a).unwrap() == std::fs::read(&b).unwrap());
        assert_eq!(verify(&a).unwrap().stats.layout, Some(layout));
    }
    build(BuildOptions::new(), &b, false, 0).unwrap();
    assert!(std::fs::read(&a).unwrap() != std::fs::read(&b).unwrap());
}

#[test]
fn duplicates_follow_the_policy() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("f");
    for fixed in [true, false] {
        for (policy, value) in [(OnDuplicate::First, 2u64), (OnDuplicate::Last, 210_002)] {
            let options = BuildOptions::new().on_duplicate(policy).memory(0);
            assert_eq!(build(options, &path, fixed, 5000).unwrap(), 5000);
            let reader = Reader::open(&path).unwrap();
            assert_eq!(
                reader.get(2u64.to_le_bytes()).unwrap(),
                Some(&value.to_le_bytes()[..])
            );
            assert_eq!(
                verify(&path).unwrap().stats.keys,
                210_000 + u64::from(!fixed)
            );
        }
        let refused = build(
            BuildOptions::new().on_duplicate(OnDuplicate::Error),
            &path,
            fixed,
            1,
        );
        assert!(matches!(refused, Err(Error::DuplicateKey { key, .. }) if key == [0; 8]));
        assert_eq!(dir.path().read_dir().unwrap().count(), 1);
    }
}

#[test]
fn one_key_may_come_very_often() {
    let dir = tempdir().unwrap();
    let mut builder = Builder::create(dir.path().join("f")).unwrap();
    (0..300_000u32).for_each(|n| builder.insert("k", n.to_le_bytes()).unwrap());
    let report = builder.finish().unwrap();
    assert_eq!(
        (report.keys, report.duplicate_keys),
        (1, vec![b"k".to_vec()])
    );
    assert!(report.file_bytes < 1000);
}

#[test]
fn long_jobs_report_to_their_end() {
    let dir = tempdir().unwrap();
    let (live, frozen) = (dir.path().join("l"), dir.path().join("f"));
    let finished = Arc::new(Mutex::new(Vec::new()));
    let sink = finished.clone();
    let note = move |at: hidx::Progress| {
        sink.lock()
            .unwrap()
            .extend((at.done == at.total).then_some(at.phase))
    };
    let mut index = Options::new().progress(note.clone()).open(&live).unwrap();
    index
        .extend((0..1000u32).map(|n| (n.to_le_bytes(), "")))
        .unwrap();
    index.commit().unwrap();
    index.freeze(&frozen).unwrap();
    for path in [live, frozen] {
        ReadOptions::new()
            .progress(note.clone())
            .verify(path)
            .unwrap();
    }
    let expected = [
        Phase::Copy,
        Phase::Copy,
        Phase::Build,
        Phase::Check,
        Phase::Check,
    ];
    assert_eq!(*finished.lock().unwrap(), expected);
}

#[test]
fn thawing_gives_back_a_writable_index() {
    let dir = tempdir().unwrap();
    let (frozen, live) = (dir.path().join("f"), dir.path().join("l"));
    build(BuildOptions::new(), &frozen, true, 0).unwrap();
    let refused = Index::open(&frozen).unwrap_err();
    assert!(matches!(refused, Error::Frozen { .. }) && refused.to_string().contains("thaw"));
    let source = Reader::open(&frozen).unwrap();
    Options::new().thaw(&source, &live).unwrap();
    assert!(matches!(
        Options::new().thaw(&source, &live),
        Err(Error::Exists { .. })
    ));
    let index = Index::open(&live).unwrap();
    assert!(
        source
            .iter()
            .map(Result::unwrap)
            .all(|(key, value)| index.get(key).unwrap() == Some(value))
    );
    assert_eq!(verify(&live).unwrap().stats.keys, 210_000);
}
