//! Lookups take as many probes as theory says, whatever the keys and the history.

use std::path::Path;

use hidx::{Index, Options, Reader};
use tempfile::tempdir;

fn mean(shares: &[f64]) -> f64 {
    (1..)
        .zip(shares)
        .map(|(n, share)| f64::from(n) * share)
        .sum()
}

/// Compares hits and misses with theory, and returns the mean for misses.
fn assert_as_expected(path: &Path) -> f64 {
    let probes = Reader::open(path).unwrap().probes().unwrap();
    for (found, expected) in [
        (&probes.hits, &probes.expected_hits),
        (&probes.misses, &probes.expected_misses),
    ] {
        let (found, expected) = (mean(found), mean(expected));
        assert!(
            (found / expected - 1.0).abs() < 0.03,
            "{found} probes, not {expected}"
        );
    }
    mean(&probes.misses)
}

#[test]
fn regular_keys_probe_like_random_ones() {
    let key_sets: [fn(u64) -> Vec<u8>; 6] = [
        |n| fastrand::Rng::with_seed(n).u128(..).to_le_bytes().into(),
        |n| n.to_le_bytes().into(),
        |n| (n << 40).to_le_bytes().into(),
        |n| (n * 4096).to_be_bytes().into(),
        |n| format!("user:{n:020}").into(),
        |n| format!("{}{n}", "a long shared prefix/".repeat(4)).into(),
    ];
    for (seed, key) in (0..).zip(key_sets) {
        for keys in [50_000, 70_000] {
            let dir = tempdir().unwrap();
            let path = dir.path().join("i");
            let mut index = Options::new()
                .seed(seed)
                .capacity(70_000)
                .open(&path)
                .unwrap();
            index.extend((0..keys).map(|n| (key(n), ""))).unwrap();
            index.close().unwrap();
            assert_as_expected(&path);
        }
    }
}

#[test]
fn churn_keeps_probes_and_size_bounded() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("i");
    let mut index = Options::new().seed(1).sync(false).open(&path).unwrap();
    for n in 0..200_000u64 {
        index.insert(n.to_le_bytes(), [0; 20]).unwrap();
        assert_eq!(
            index.remove(n.wrapping_sub(10_000).to_le_bytes()).unwrap(),
            n >= 10_000
        );
        if n % 4000 == 3999 {
            // Closing checkpoints, so removed keys are left in their slots.
            index.close().unwrap();
            index = Options::new().seed(1).sync(false).open(&path).unwrap();
            assert!(path.metadata().unwrap().len() < 2 << 20);
            assert!(mean(&Reader::open(&path).unwrap().probes().unwrap().misses) < 1.5);
        }
    }
    assert_eq!(index.len(), 10_000);
}

#[test]
fn an_emptied_index_shrinks_and_a_reserved_one_does_not() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("i");
    let keys = || (0..20_000u32).map(u32::to_le_bytes);
    let slots = Options::new()
        .capacity(20_000)
        .open(&path)
        .unwrap()
        .stats()
        .slots;
    for key_count in [1, 20_000] {
        let mut index = Index::open(&path).unwrap();
        index
            .extend(keys().take(key_count).map(|key| (key, "")))
            .unwrap();
        index.commit().unwrap();
        assert_eq!(index.stats().slots, slots);
    }
    let mut index = Index::open(&path).unwrap();
    assert!(keys().skip(100).all(|key| index.remove(key).unwrap()));
    index.commit().unwrap();
    assert!(index.stats().slots < slots / 10);
}

#[test]
fn room_that_is_reserved_beside_pending_removals_is_there() {
    let dir = tempdir().unwrap();
    let mut index = Options::new()
        .sync(false)
        .open(dir.path().join("i"))
        .unwrap();
    let pairs = |keys: std::ops::Range<u32>| keys.map(|n| (n.to_le_bytes(), ""));
    index.extend(pairs(0..10_000)).unwrap();
    index.commit().unwrap();
    assert!(pairs(0..8000).all(|(key, _)| index.remove(key).unwrap()));
    index.reserve(10_000).unwrap();
    index.commit().unwrap();
    let slots = index.stats().slots;
    index.extend(pairs(10_000..20_000)).unwrap();
    index.commit().unwrap();
    assert!(index.stats().slots == slots && !index.needs_maintenance());
}

/// In hash order, a prefix of the keys would crowd one end of a table with the same hash.
#[test]
fn one_index_loads_into_another_in_linear_work() {
    let dir = tempdir().unwrap();
    let [first, frozen, second] = ["a", "f", "b"].map(|name| dir.path().join(name));
    // Each file must derive a seed of its own.
    let options = Options::new().seed(42);
    let mut index = options.open(&first).unwrap();
    index
        .extend((0..250_000u64).map(|n| (n.to_le_bytes(), "")))
        .unwrap();
    index.freeze(&frozen).unwrap();
    index.close().unwrap();
    for source in [first, frozen] {
        let source = Reader::open(source).unwrap();
        let mut pairs = source.iter().map(Result::unwrap);
        for _ in 0..5 {
            let mut copy = options.clone().capacity(250_000).open(&second).unwrap();
            copy.extend(pairs.by_ref().take(50_000)).unwrap();
            copy.close().unwrap();
            assert!(assert_as_expected(&second) < 1.5);
        }
        std::fs::remove_file(&second).unwrap();
    }
}
