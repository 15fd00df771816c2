//! The hash, and the perfect hash on top of it.

use std::collections::HashSet;
use std::path::Path;

use super::skip_syncs;
use crate::base::hash::forced::RULE;
use crate::base::hash::{Hasher, Seed};
use crate::{BuildOptions, Error, Layout, OnDuplicate, Reader, verify};

/// Key `n` of each regular set. The first three give the fixed layout.
const KEY_SETS: [fn(u64) -> Vec<u8>; 5] = [
    |n| n.to_le_bytes().into(),
    |n| (n << 32).to_be_bytes().into(),
    |n| format!("{:040}", n * 4096).into(),
    |n| n.to_string().into(),
    |n| format!("https://example.com/{}/{n}", "shared/".repeat(12)).into(),
];

fn build_and_check(path: &Path, seed: u64, key: fn(u64) -> Vec<u8>, count: u64) -> Reader {
    let mut builder = BuildOptions::new().seed(seed).create(path).unwrap();
    (0..count).for_each(|n| builder.insert(key(n), n.to_le_bytes()).unwrap());
    assert_eq!(builder.finish().unwrap().keys, count);
    let reader = Reader::open(path).unwrap();
    for (n, found) in (0u64..).zip(reader.get_many((0..2 * count + 9).map(key))) {
        let value = n.to_le_bytes();
        assert_eq!(found.unwrap(), (n < count).then_some(&value[..]));
    }
    assert_eq!(reader.get("").unwrap(), None);
    assert_eq!(verify(path).unwrap().stats.keys, count);
    reader
}

#[test]
fn every_size_freezes() {
    skip_syncs();
    let dir = tempfile::tempdir().unwrap();
    for count in 0..=1100 {
        for (set, layout) in [(0, Layout::Fixed), (3, Layout::General)] {
            let reader = build_and_check(&dir.path().join("f"), count, KEY_SETS[set], count);
            assert!(count <= 10 || reader.stats().layout == Some(layout));
        }
    }
}

#[test]
fn regular_keys_freeze_under_many_seeds() {
    skip_syncs();
    let dir = tempfile::tempdir().unwrap();
    for key in KEY_SETS {
        for seed in 0..30 {
            build_and_check(&dir.path().join("f"), seed, key, 3000);
        }
    }
}

#[test]
fn keys_that_collide_are_parted_by_a_new_seed() {
    skip_syncs();
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("f");
    RULE.set(Some((|h| h & 0xff << 56, Some(Seed(1)))));
    for key in [KEY_SETS[0], KEY_SETS[3]] {
        build_and_check(&path, 1, key, 500);
        for (policy, kept) in [(OnDuplicate::First, "a"), (OnDuplicate::Last, "c")] {
            let options = BuildOptions::new().seed(1).on_duplicate(policy);
            let mut builder = options.create(&path).unwrap();
            for value in ["a", "b", "c"] {
                (0..500).for_each(|n| builder.insert(key(n), value).unwrap());
            }
            assert_eq!(builder.finish().unwrap().duplicates, 1000);
            let reader = Reader::open(&path).unwrap();
            assert!(reader.iter().all(|pair| pair.unwrap().1 == kept.as_bytes()));
        }
    }
}

/// The seed changes before the values are brought together, and again after they are coded.
#[test]
fn a_new_seed_keeps_several_values_and_the_dictionary() {
    skip_syncs();
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("f");
    let value = |n: u64, round: u64| format!("round {round} of a key that is numbered {n:05}");
    for unlucky in [Seed(1), Seed(1).derive(0)] {
        RULE.set(Some((|h| h & 0xff << 56, Some(unlucky))));
        for (key, compress) in [
            (KEY_SETS[0], false),
            (KEY_SETS[3], false),
            (KEY_SETS[0], true),
        ] {
            let mut options = BuildOptions::new().seed(1).on_duplicate(OnDuplicate::All);
            options.settings.compress = compress && cfg!(feature = "compress");
            let mut builder = options.create(&path).unwrap();
            for round in 0..3 {
                (round..500).for_each(|n| builder.insert(key(n), value(n, round)).unwrap());
            }
            assert_eq!(builder.finish().unwrap().values, 1497);
            let stats = verify(&path).unwrap().stats;
            assert_eq!(stats.dictionary_bytes > 0, options.settings.compress);
            let reader = Reader::open(&path).unwrap();
            for n in 0..500 {
                let found = reader.get_all(key(n)).map(|v| v.unwrap().to_vec().unwrap());
                assert!(found.eq((0..=n.min(2)).map(|round| value(n, round).into_bytes())));
            }
        }
    }
}

#[test]
fn a_build_that_cannot_succeed_gives_up() {
    let dir = tempfile::tempdir().unwrap();
    RULE.set(Some((|_| 0, None)));
    let mut builder = BuildOptions::new().create(dir.path().join("f")).unwrap();
    builder.insert("a", "").unwrap();
    builder.insert("b", "").unwrap();
    assert!(matches!(builder.finish(), Err(Error::Io { .. })));
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}

#[test]
fn every_bit_and_the_length_count() {
    let (hasher, mut seen) = (Hasher::new(Seed(0)), HashSet::new());
    for len in 0..150 {
        assert!(seen.insert(hasher.hash(&vec![0; len])));
        for bit in 0..8 * len {
            let mut key = vec![0; len];
            key[bit / 8] = 1 << (bit % 8);
            assert!(seen.insert(hasher.hash(&key)), "bit {bit} of {len} bytes");
        }
    }
}

/// The same table stands in `docs/format.md`.
#[test]
fn test_vectors() {
    let hasher = Hasher::new(Seed(42));
    let vectors: [(u8, u64); 11] = [
        (0, 0xbdcf_aa66_597d_b28c),
        (1, 0x59d1_edee_9522_2d95),
        (3, 0xf126_6fc5_9594_1c80),
        (4, 0x24c0_b3c4_9cc7_14e7),
        (8, 0xee2f_9e33_f072_f013),
        (9, 0x2962_12ea_2b21_2a95),
        (16, 0xe3bf_154e_8e62_e764),
        (17, 0xb5f0_5afb_c2ad_e4cf),
        (48, 0x9093_0337_9534_afe2),
        (49, 0x5ee1_c7ee_ec0f_413c),
        (200, 0xb7a8_6223_791b_ca63),
    ];
    for (len, expected) in vectors {
        let key: Vec<_> = (0..len).collect();
        assert_eq!(hasher.hash(&key).0, expected, "{len} bytes");
    }
}

#[test]
fn a_key_after_a_tag_hashes_as_the_two_joined() {
    let hasher = crate::base::hash::Hasher::new(crate::base::hash::Seed(7));
    for len in 2..120 {
        let joined = Vec::from_iter((0..len).map(|n: u8| n.wrapping_mul(37) ^ 0xa5));
        let tag = u16::from_le_bytes([joined[0], joined[1]]);
        assert_eq!(hasher.hash_after(tag, &joined[2..]), hasher.hash(&joined));
    }
}
