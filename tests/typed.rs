//! Codecs, and the handles that use them.

use std::fmt::Debug;

use hidx::codec::{Codec, CodecError, Decode, Encode};
use hidx::{BuildOptions, Builder, Error, Index, Layout, OnDuplicate, Reader, Result, SharedIndex};
use tempfile::tempdir;

/// These bytes are in `docs/format.md`, and may never change.
#[track_caller]
fn assert_stored<C>(item: C::Owned, hex: &str)
where
    C: Decode<Owned: Debug + PartialEq> + for<'a> Encode<&'a <C as Decode>::Owned>,
{
    let bytes = C::encode(&item).unwrap().as_ref().to_vec();
    let found = String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    assert_eq!(found, hex.replace(' ', ""));
    assert_eq!(C::decode(&bytes).unwrap(), item);
    // Whatever else it is given, it must not panic.
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut bytes = bytes.clone();
        bytes.resize(rng.usize(..bytes.len() + 3), 0xdd);
        if let Some(at) = rng.choice(0..bytes.len()) {
            bytes[at] = rng.u8(..);
        }
        assert_eq!(C::lend(&bytes).is_ok(), C::decode(&bytes).is_ok());
        C::describe(&bytes);
    }
}

#[test]
fn the_encodings() {
    assert_stored::<u8>(7, "07");
    assert_stored::<i16>(-2, "feff");
    assert_stored::<u32>(0x0102_0304, "04030201");
    assert_stored::<i128>(i128::MIN, &format!("{}80", "00".repeat(15)));
    assert_stored::<f32>(1.5, "0000c03f");
    assert_stored::<[u16; 2]>([1, 2], "0100 0200");
    assert_stored::<()>((), "");
    assert_stored::<String>("é".into(), "c3a9");
    assert_stored::<Vec<u8>>(vec![0, 255], "00ff");
    assert_stored::<(String, u16)>(("ab".into(), 7), "02000000 6162 0700");
    assert_stored::<(u8, Vec<u8>, String)>((1, vec![], "c".into()), "01 00000000 63");
    assert_stored::<((u8, u8), u8)>(((1, 2), 3), "02000000 0102 03");
}

#[test]
fn the_calls_of_an_index() -> Result<()> {
    let dir = tempdir().unwrap();
    let mut index = Index::open(dir.path().join("index"))?.typed::<String, String>();
    let owned = String::from("b");
    index.insert("a", "1")?;
    index.extend([(&owned, "2")])?;
    assert!(!index.insert_if_absent(owned, "no")? && index.insert_if_absent("c", "3")?);
    assert_eq!(index.update("a", |old| Some(old? + "1"))?.unwrap(), "11");
    assert_eq!(index.update("c", |_| None)?, None);
    index.commit()?;
    let failed = index.transaction(|all| all.clear().and(Err::<(), _>(Error::Cancelled)));
    assert!(failed.is_err() && index.len() == 2);
    let found: Result<Vec<_>> = index.get_many(["b", "c", "a"].repeat(400)).collect();
    assert_eq!(found?, [Some("2"), None, Some("11")].repeat(400));
    assert_eq!(index.retain(|key, value| key == "a" && value == "11")?, 1);
    assert!(index.iter().map(Result::unwrap).eq([("a", "11")]));
    assert!(
        index
            .keys()
            .chain(index.values())
            .map(Result::unwrap)
            .eq(["a", "11"])
    );
    let lent = index.get("a")?.unwrap().as_ptr();
    assert_eq!(lent, index.inner().get("a")?.unwrap().as_ptr());
    assert!(index.remove("a")? && !index.contains_key("a")?);
    index.rollback()?;
    index.as_typed::<u8, ()>().insert(0, ())?;
    index.sync()?;
    assert_eq!(Reader::open(index.path())?.len(), 3);
    index.close()
}

#[test]
fn the_calls_of_a_shared_index() -> Result<()> {
    let dir = tempdir().unwrap();
    let counts = SharedIndex::open(dir.path().join("index"))?.typed::<(String, u8), u64>();
    std::thread::scope(|scope| {
        for counts in [counts.clone(), counts.clone(), counts.clone()] {
            let add = move |_| {
                counts
                    .update(("visits", 1), |n| Some(n.unwrap_or(0) + 1))
                    .map(drop)
            };
            scope.spawn(move || (0..50).try_for_each(add).unwrap());
        }
    });
    assert_eq!(counts.get(("visits", 1))?, Some(150));
    counts.extend([(("a", 0), 1), (("b", 0), 2)])?;
    assert!(!counts.insert_if_absent(("a", 0), 9)? && counts.remove(("b", 0))?);
    let before = counts.snapshot();
    assert_eq!(counts.retain(|(name, _), _| name == "a")?, 1);
    assert_eq!(before.values().sum::<Result<u64>>()?, 151);
    assert!(counts.snapshot().keys().map(Result::unwrap).eq([("a", 0)]));
    counts.close()
}

#[test]
fn numbers_get_the_fixed_layout() -> Result<()> {
    let dir = tempdir().unwrap();
    let path = dir.path().join("index");
    let mut builder = Builder::create(&path)?.typed::<u64, u32>();
    (0..1000u32).try_for_each(|n| builder.insert(u64::from(n), n * n))?;
    builder.finish()?;
    for preload in [false, true] {
        let reader = hidx::ReadOptions::new().preload(preload).open(&path)?;
        assert_eq!(reader.stats().layout, Some(Layout::Fixed));
        let wider = reader.clone().typed::<u64, u64>();
        assert!(matches!(wider.get(3), Err(Error::Decode { .. })));
        let reader = reader.typed::<u64, u32>();
        assert_eq!((reader.get(30)?, reader.get(1000)?), (Some(900), None));
    }
    Ok(())
}

#[test]
fn several_values_for_a_key() -> Result<()> {
    let dir = tempdir().unwrap();
    let path = dir.path().join("index");
    let mut builder = BuildOptions::new()
        .on_duplicate(OnDuplicate::All)
        .create(&path)?
        .typed::<String, u16>();
    [80, 8080]
        .into_iter()
        .try_for_each(|port| builder.insert("http", port))?;
    builder.finish()?;
    let reader = Reader::open(&path)?.typed::<String, u16>();
    assert!(reader.get_all("http").map(Result::unwrap).eq([80, 8080]));
    assert_eq!((reader.keys().count(), reader.values().count()), (1, 2));
    Ok(())
}

#[test]
fn a_record_of_another_type_is_an_error_that_names_its_key() -> Result<()> {
    let dir = tempdir().unwrap();
    let mut index = Index::open(dir.path().join("index"))?;
    index
        .as_typed::<(u32, String), String>()
        .insert((42, "\x1b[2J"), "abc")?;
    let mut index = index.typed::<(u32, String), u64>();
    let key = (42, "\x1b[2J");
    index.insert((1, ""), 1)?;
    let errors = [
        index.update(key, |_| None).err(),
        index.retain(|_, _| true).err(),
        index.get(key).err(),
        index.get_many([key]).next().unwrap().err(),
        index.iter().find_map(Result::err),
    ];
    for error in errors.map(Option::unwrap) {
        assert!(
            error
                .to_string()
                .contains(r#"(42, "\u{1b}[2J") cannot be decoded: it has 3 bytes"#)
        );
        assert!(matches!(error, Error::Decode { key, .. } if key.starts_with(&[42, 0])));
    }
    assert_eq!((index.iter().count(), index.len()), (2, 2));
    let index = index.into_inner().typed::<u8, Vec<u8>>();
    assert!(
        index
            .keys()
            .all(|key| matches!(key, Err(Error::Decode { .. })))
    );
    Ok(())
}

struct Even;

impl Codec for Even {
    type Item = u8;

    fn to_bytes(item: &u8) -> Result<Vec<u8>, CodecError> {
        item.is_multiple_of(2)
            .then(|| vec![item / 2])
            .ok_or("odd".into())
    }

    fn from_bytes(bytes: &[u8]) -> Result<u8, CodecError> {
        Ok(2 * u8::decode(bytes)?)
    }
}

#[test]
fn what_cannot_be_encoded_is_refused_in_its_place() -> Result<()> {
    let dir = tempdir().unwrap();
    let mut index = Index::open(dir.path().join("index"))?.typed::<Even, Even>();
    assert!(matches!(
        index.extend([(2, 4), (4, 5), (6, 8)]),
        Err(Error::InvalidInput { .. })
    ));
    assert!(
        index
            .get_many([2, 3, 6])
            .map(Result::ok)
            .eq([Some(Some(4)), None, Some(None)])
    );
    let store = index.into_inner().into_shared()?.typed::<Even, Even>();
    assert!(store.extend([(8, 8), (9, 9)]).is_err() && store.len() == 1);
    assert!(store.snapshot().find(3).is_err());
    Ok(())
}

#[test]
fn a_codec_that_cannot_read_what_it_wrote_is_refused() -> Result<()> {
    struct Lopsided;
    impl Codec for Lopsided {
        type Item = u8;

        fn to_bytes(item: &u8) -> Result<Vec<u8>, CodecError> {
            Ok(vec![1; usize::from(*item)])
        }

        fn from_bytes(bytes: &[u8]) -> Result<u8, CodecError> {
            u8::decode(bytes)
        }
    }
    let dir = tempdir().unwrap();
    let mut index = Index::open(dir.path().join("index"))?.typed::<u8, Lopsided>();
    index.insert(0, 1)?;
    assert!(
        index
            .insert(0, 2)
            .unwrap_err()
            .to_string()
            .contains("read back")
    );
    assert_eq!(index.get(0)?, Some(1));
    Ok(())
}

#[cfg(feature = "serde")]
mod structs {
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
            index.as_typed::<C, ()>().insert(&item, ()),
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
            let bytes =
                |depth: usize| [&[0x93], item, &[0x90], &vec![0x91; depth - 1], &[0]].concat();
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

        let texts = users.into_inner().typed::<u32, String>();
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
        assert!(texts.find(7)?.unwrap().contains("Ada"));
        assert!(
            texts
                .find_many([7])
                .next()
                .unwrap()?
                .unwrap()
                .contains("Ada")
        );
        assert!(
            texts
                .records()
                .all(|record| record.unwrap().1.contains("Ada"))
        );
        Ok(())
    }
}
