//! Codecs, and the handles that use them.

mod maps;

use std::fmt::Debug;

use hidx::codec::{Codec, CodecError, Decode, Encode, Raw};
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
    index.as_typed::<Raw, Raw>().insert([0], [])?;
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
        assert!(matches!(wider.get(3), Err(Error::WrongType { .. })));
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
    // A map that is not empty records no types.
    index.insert([1, 0, 0, 0], 1u64.to_le_bytes())?;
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
mod structs;
