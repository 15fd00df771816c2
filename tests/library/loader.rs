//! Bulk loads into an empty live index.

use crate::common::{Model, contents, entries, model, scratch};
use hidx::{Error, Index, MAX_KEY_LEN, Options, Reader};

/// Enough for several bins. Each value is the record's number.
fn records() -> impl Iterator<Item = (String, [u8; 8])> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..150_000u64).map(move |n| (rng.u32(..200_000).to_string(), n.to_le_bytes()))
}

#[test]
fn repeats_follow_the_callback_whatever_the_memory() {
    let dir = scratch();
    for (memory, last) in [(0, true), (0, false), (256 << 20, true)] {
        let path = dir.path().join(format!("{memory}-{last}"));
        let mut index = Options::new().seed(1).open(&path).unwrap();
        let (mut loader, mut expected) = (index.loader().unwrap().memory(memory), Model::new());
        let (mut repeats, mut asked) = (Vec::new(), Vec::new());
        for (n, (key, value)) in (0..).zip(records()) {
            loader.insert(&key, value).unwrap();
            let repeated = expected.contains_key(key.as_bytes());
            repeats.extend(repeated.then(|| (n, key.clone().into_bytes())));
            if last || !repeated {
                expected.insert(key.into(), value.into());
            }
        }
        let on_repeat = |key: &[u8], n| {
            asked.push((n, key.to_vec()));
            Ok::<_, Error>(last)
        };
        loader.finish_with(on_repeat).unwrap();
        asked.sort();
        assert!(asked == repeats && contents(&path) == expected);
        assert_eq!(index.stats().garbage_bytes, 0);
    }
    let [small, large] = ["0-true", "268435456-true"].map(|name| dir.path().join(name));
    assert!(std::fs::read(small).unwrap() == std::fs::read(large).unwrap());
}

#[test]
fn the_handle_goes_on_and_keeps_its_lock() {
    let dir = scratch();
    let path = dir.path().join("index");
    let mut index = Options::new().capacity(10_000).open(&path).unwrap();
    let mut reader = Reader::open(&path).unwrap();
    let pairs = model([("", vec![]), ("large", vec![7; 5 << 20])]);
    let mut loader = index.loader().unwrap();
    for (key, value) in &pairs {
        loader.insert(key, value).unwrap();
        let refused = loader.insert(vec![0; MAX_KEY_LEN + 1], "");
        assert!(matches!(refused, Err(Error::TooLarge { .. })));
    }
    loader.finish().unwrap();
    assert!(reader.is_empty() && reader.refresh().unwrap() && contents(&path) == pairs);
    assert!(matches!(Index::open(&path), Err(Error::Locked { .. })));
    assert!(matches!(index.loader(), Err(Error::InvalidInput { .. })));
    assert!(index.stats().slots > 10_000 && index.remove("large").unwrap());
}

#[test]
fn a_load_that_does_not_finish_changes_nothing() {
    let dir = scratch();
    let path = dir.path().join("index");
    let mut index = Index::open(&path).unwrap();
    index.loader().unwrap().insert("dropped", "").unwrap();
    let mut loader = index.loader().unwrap();
    (0..2).for_each(|_| loader.insert("twice", "").unwrap());
    let refused = loader.finish_with(|_, _| Err::<_, Box<dyn std::error::Error>>("no".into()));
    assert_eq!(refused.unwrap_err().to_string(), "no");
    index.loader().unwrap().finish().unwrap();
    assert!(contents(&path).is_empty() && entries(dir.path()) == [path]);
}
