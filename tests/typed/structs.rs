//! The codecs for types that serde knows.

use hidx::codec::{Json, MessagePack};
use serde::{Deserialize, Serialize};

use super::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    born: u16,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Member {
    #[serde(default)]
    tags: Vec<String>,
    born: u32,
    mail: Option<String>,
}

fn ada() -> User {
    User {
        name: "Ada".into(),
        born: 1815,
    }
}

#[test]
fn fields_are_stored_by_name() {
    assert_stored::<MessagePack<User>>(ada(), "82 a46e616d65 a3416461 a4626f726e cd0717");
    assert_eq!(
        Json::to_bytes(&ada()).unwrap(),
        br#"{"name":"Ada","born":1815}"#
    );
    let member = Member {
        tags: Vec::new(),
        born: 1815,
        mail: None,
    };
    assert_eq!(
        MessagePack::<Member>::decode(&MessagePack::to_bytes(&ada()).unwrap()).unwrap(),
        member
    );
    assert_eq!(
        Json::<Member>::decode(&Json::to_bytes(&ada()).unwrap()).unwrap(),
        member
    );
}

#[test]
fn what_is_stored_can_be_read() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Event {
        Login { from: std::net::IpAddr },
    }
    let event = Event::Login {
        from: [10, 0, 0, 1].into(),
    };
    assert_eq!(
        MessagePack::<Event>::decode(&MessagePack::to_bytes(&event).unwrap()).unwrap(),
        event
    );
}

/// Whether each way of writing takes `item`. They must agree, and a refusal changes nothing.
fn takes<C: Codec<Item: PartialEq + std::fmt::Debug>>(good: C::Item, item: C::Item) -> bool {
    let dir = tempdir().unwrap();
    let open = |name| {
        hidx::Options::new()
            .sync(false)
            .open(dir.path().join(name))
            .unwrap()
    };
    let mut index = open("index").typed::<u64, C>();
    let store = open("store").into_shared().unwrap().typed::<u8, (u8, C)>();
    let builder = hidx::Builder::create(dir.path().join("frozen")).unwrap();
    index.insert(0, &good).unwrap();
    let outcomes = [
        index.insert(0, &item),
        index.insert_if_absent(1, &item).map(drop),
        index.extend([(0, &item)]),
        index.transaction(|all| all.insert(0, &item)),
        index.map::<C, ()>("keys").unwrap().insert(&item, ()),
        store.insert(0, (0, &item)),
        builder.typed::<u8, C>().insert(0, &item),
    ];
    let taken = outcomes[0].is_ok();
    for outcome in outcomes {
        assert!(matches!(
            (taken, &outcome),
            (true, Ok(())) | (false, Err(Error::InvalidInput { .. }))
        ));
    }
    assert_eq!(
        index.get(0).unwrap().as_ref(),
        Some(if taken { &item } else { &good })
    );
    assert_eq!(index.update(0, |_| Some(item)).is_ok(), taken);
    taken
}

fn both_take<T>(good: impl Fn() -> T, item: impl Fn() -> T) -> [bool; 2]
where
    T: Serialize + serde::de::DeserializeOwned + PartialEq + std::fmt::Debug,
{
    [
        takes::<MessagePack<T>>(good(), item()),
        takes::<Json<T>>(good(), item()),
    ]
}

#[test]
fn a_write_is_refused_unless_it_reads_back() {
    use std::collections::{BTreeMap, HashMap, HashSet};
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Tagged {
        Plain,
        Wide { id: u128 },
        Counts { by_id: BTreeMap<u32, u32> },
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Sparse {
        #[serde(skip_serializing_if = "Vec::is_empty")]
        tags: Vec<u8>,
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Number {
        Float(f64),
        Whole(u32),
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Width {
        Wide(u64),
        Narrow(u8),
    }
    assert_eq!(
        both_take(|| Width::Wide(1), || Width::Narrow(1)),
        [false; 2]
    );
    let any = || serde_json::json!({"a": [1, -1, 1.0, 0.1f32, null, {"b": u64::MAX}]});
    assert_eq!(both_take(|| true.into(), any), [true; 2]);
    let by_id = || Tagged::Counts {
        by_id: [(1, 2)].into(),
    };
    assert_eq!(both_take(|| Tagged::Plain, by_id), [true, false]);
    assert_eq!(
        both_take(|| Tagged::Plain, || Tagged::Wide { id: 1 }),
        [false; 2]
    );
    assert_eq!(
        both_take(|| Sparse { tags: vec![1] }, || Sparse { tags: vec![] }),
        [false; 2]
    );
    assert_eq!(
        both_take(|| Number::Float(0.5), || Number::Whole(1)),
        [false; 2]
    );
    assert_eq!(both_take(|| None, || Some(f64::INFINITY)), [true, false]);
    assert_eq!(both_take(|| 0.0, || f32::NEG_INFINITY), [true, false]);
    assert_eq!(both_take(|| None, || Some(None::<u8>)), [false; 2]);
    assert_eq!(both_take(Vec::new, || vec![None, Some(())]), [false; 2]);
    assert_eq!(both_take(|| None, || Some(Some(0u8))), [true; 2]);
    assert_eq!(both_take(|| 0, || u128::MAX), [true; 2]);
    let sets = || HashMap::from_iter((0..50).map(|n| (n.to_string(), (0..n).collect())));
    assert_eq!(
        both_take(HashMap::<String, HashSet<i8>>::new, sets),
        [true; 2]
    );
    assert!(MessagePack::to_checked_bytes(&f64::NAN).is_ok());
}

#[test]
fn the_limit_on_depth_holds_for_every_shape_both_ways() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Deep {
        End,
        Variant(Box<Deep>),
        List(Vec<Deep>),
        Named { next: Option<Box<Deep>> },
    }
    type Wrap = fn(Deep) -> Deep;
    let shapes: [(Wrap, usize); 3] = [
        (|it| Deep::Variant(it.into()), 1),
        (|it| Deep::List(vec![it]), 2),
        (
            |it| Deep::Named {
                next: Some(it.into()),
            },
            2,
        ),
    ];
    for (wrap, levels) in shapes {
        let nest = |depth| (0..depth / levels).fold(Deep::End, |inner, _| wrap(inner));
        assert_eq!(both_take(|| Deep::End, || nest(126)), [true; 2]);
        assert_eq!(both_take(|| Deep::End, || nest(130)), [false; 2]);
        let huge = std::mem::ManuallyDrop::new(nest(200_000));
        assert!(MessagePack::<Deep>::to_checked_bytes(&huge).is_err());
        assert!(Json::<Deep>::to_checked_bytes(&huge).is_err());
        let one = MessagePack::to_bytes(&nest(levels)).unwrap();
        let (opening, end) = one.split_at(one.len() - b"\xa3End".len());
        let bytes = |depth| [&opening.repeat(depth / levels), end].concat();
        assert_eq!(MessagePack::<Deep>::decode(&bytes(128)).unwrap(), nest(128));
        for depth in [130, 200_000] {
            assert!(MessagePack::<Deep>::decode(&bytes(depth)).is_err());
        }
    }
}

/// Every kind of item, with contents that look like the start of an array, comes before the nest.
#[test]
fn depth_is_counted_past_every_kind_of_item() {
    let fixed = [
        (0xca, 4),
        (0xcb, 8),
        (0xcc, 1),
        (0xcd, 2),
        (0xce, 4),
        (0xcf, 8),
        (0xd0, 1),
        (0xd3, 8),
        (0xd4, 2),
        (0xd8, 17),
    ];
    let fixed = fixed.map(|(marker, len)| [vec![marker], vec![0x91; len]].concat());
    let sized: [&[u8]; 11] = [
        b"\xc4\x01\x91",
        b"\xc5\0\x01\x91",
        b"\xc6\0\0\0\x01\x91",
        b"\xc7\x01\x01\x91",
        b"\xa2\xc2\x91",
        b"\xd9\x02\xc2\x91",
        b"\xdb\0\0\0\x02\xc2\x91",
        b"\xdc\0\x01\xc0",
        b"\xdd\0\0\0\0",
        b"\xde\0\x01\0\0",
        b"\x81\0\0",
    ];
    for item in fixed.iter().map(Vec::as_slice).chain(sized) {
        #[derive(Deserialize)]
        struct Any(#[allow(dead_code)] serde::de::IgnoredAny);
        impl Serialize for Any {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.serialize_unit()
            }
        }
        let bytes = |depth: usize| [&[0x93], item, &[0x90], &vec![0x91; depth - 1], &[0]].concat();
        assert!(MessagePack::<Any>::decode(&bytes(128)).is_ok(), "{item:x?}");
        assert!(
            MessagePack::<Any>::decode(&bytes(129)).is_err(),
            "{item:x?}"
        );
    }
}

#[test]
fn floats_come_back_exactly() {
    let mut rng = fastrand::Rng::with_seed(1);
    let floats = Vec::from_iter((0..5000).map(|_| rng.f64() * 1e9));
    assert_eq!(
        Json::<Vec<f64>>::decode(&Json::to_bytes(&floats).unwrap()).unwrap(),
        floats
    );
}

#[test]
fn absurd_values_are_errors() {
    type Any = serde_json::Value;
    let nested = |depth| [vec![0x91; depth], vec![0]].concat();
    assert!(MessagePack::<Any>::decode(&nested(128)).is_ok());
    let huge = |mark| vec![mark, 255, 255, 255, 255];
    for bytes in [
        nested(100_000),
        huge(0xdb),
        huge(0xdd),
        huge(0xdf),
        huge(0xc6),
        vec![1, 2],
    ] {
        assert!(MessagePack::<Any>::decode(&bytes).is_err());
    }
    assert!(Json::<Any>::decode(&[b'['; 100_000]).is_err());
}

#[test]
#[cfg(feature = "compress")]
fn a_compressed_index_gives_all_that_need_not_be_lent() -> Result<()> {
    let dir = tempdir().unwrap();
    let path = dir.path().join("index");
    let mut builder = BuildOptions::new()
        .compress(true)
        .create(&path)?
        .typed::<u32, Json<User>>();
    (0..2000).try_for_each(|n| builder.insert(n, ada()))?;
    builder.finish()?;
    let users = Reader::open(&path)?.typed::<u32, Json<User>>();
    assert!(users.inner().stats().file_bytes < users.inner().stats().data_bytes);
    assert_eq!(users.get(7)?, Some(ada()));
    assert!(
        users
            .get_many(0..2000)
            .all(|user| user.unwrap() == Some(ada()))
    );
    assert_eq!(
        users
            .iter()
            .filter(|pair| pair.as_ref().unwrap().1 == ada())
            .count(),
        2000
    );

    let texts = users.into_inner().typed::<u32, hidx::codec::Raw>();
    let refusals = [
        texts.get(9999).err(),
        texts.values().next().unwrap().err(),
        texts.get_many([7]).next().unwrap().err(),
    ];
    assert!(
        refusals
            .iter()
            .all(|error| matches!(error, Some(Error::Compressed { .. })))
    );
    assert!(String::from_utf8_lossy(&texts.find(7)?.unwrap()).contains("Ada"));
    assert!(
        texts
            .find_many([7])
            .next()
            .unwrap()?
            .unwrap()
            .starts_with(br#"{"name":"Ada"#)
    );
    assert!(
        texts
            .records()
            .all(|record| record.unwrap().1.starts_with(br#"{"name":"Ada"#))
    );
    Ok(())
}
