//! Rows and schemas that no builder writes give errors: no panic, long loop or huge allocation.

use fastrand::Rng;
use hidx::Error;
use hidx::table::{Encoder, JoinOptions};

use crate::forge::{forge, read_every_way};
use crate::random;
use crate::support::*;

/// A table with the key `k`, an Int8, and one column that has these further members.
fn schema(members: &str) -> String {
    let fields = format!(r#"[{{"name":"k","format":"c"}},{{"name":"v",{members}}}]"#);
    format!(r#"{{"version":1,"key":["k"],"fields":{fields}}}"#)
}

fn format(format: &str) -> String {
    format!(r#""format":"{format}""#)
}

fn around(outer: &str, inner: &str) -> String {
    format!(r#""format":"{outer}","children":[{{"name":"x",{inner}}}]"#)
}

#[test]
fn rows_that_do_not_fit_are_errors() {
    let billions = b"\x02\xfe\xff\xff\xff\x0f\x00";
    let many_nulls = [&b"\x02\x80\x80\x08"[..], &[0; 65_537]].concat();
    let cases: [(String, &[u8], &[u8]); 19] = [
        // The type, a sound row and a forged one.
        (format("l"), b"\x02\x02", b""),
        (format("l"), b"\x02\x02", b"\x02"),
        (format("l"), b"\x02\x02", b"\x02\x02\x02"),
        (format("l"), b"\x00", b"\x04\x02"),
        (
            format("l"),
            b"\x00",
            b"\x02\xff\xff\xff\xff\xff\xff\xff\xff\xff\x02",
        ),
        (format("c"), b"\x02\xfe\x01", b"\x02\x80\x02"),
        (format("L"), b"\x02\x02\x7f", b"\x02\x02\xff"),
        (format("L"), b"\x00", b"\x02\x00"),
        (format("b"), b"\x02\x01", b"\x02\x02"),
        (format("n"), b"\x00", b"\x02\x00"),
        (format("u"), b"\x02\x02a", b"\x02\x02\xff"),
        (format("vu"), b"\x02\x00", b"\x02\x01"),
        (format("z"), b"\x02\x00", b"\x02\xfe\xff\xff\xff\x0f"),
        (format("l") + r#","required":true"#, b"\x02\x00", b"\x00"),
        (
            around("+s", r#""format":"l","required":true"#),
            b"\x00",
            b"\x02\x00",
        ),
        (
            around("+l", &format("n")),
            b"\x02\x01\x02\x00\x00",
            billions,
        ),
        (around("+l", &format("+s")), b"\x02\x02\x02\x00", billions),
        (around("+w:2", &format("n")), b"\x00", b"\x02\x02\x00\x00"),
        // 64 KiB that would take 64 GiB.
        (
            around("+l", &format("w:1048576")),
            b"\x02\x02\x00\x00",
            &many_nulls,
        ),
    ];
    let (dir, input) = (Scratch::new(), batch([("on", ids([1, 2, 1]))]));
    for (members, sound, forged) in cases {
        let records = [(&b"1"[..], sound), (b"2", forged)];
        assert!(read_every_way(
            &forge(&dir.path(), &schema(&members), &records[..1]).unwrap()
        ));
        let table = forge(&dir.path(), &schema(&members), &records).unwrap();
        for result in [
            scan(&table),
            join(&table, &input, &["on"], &JoinOptions::new()),
        ] {
            assert!(
                matches!(result, Err(Error::BadTable { .. })),
                "{members}: {result:?}"
            );
        }
    }
}

#[test]
fn keys_that_do_not_fit_are_errors() {
    let dir = Scratch::new();
    let pair = schema(&format("u")).replace(r#"["k"]"#, r#"["k","v"]"#);
    for key in [
        "1",
        "x\ta",
        "128\ta",
        "1\ta\tb",
        "1\ta\t1,2",
        "1\ta\tb\t1,1",
        "1\ta\t1,99999999999",
    ] {
        let table = forge(&dir.path(), &pair, &[(key.as_bytes(), b"")]).unwrap();
        assert!(
            matches!(scan(&table), Err(Error::BadTable { .. })),
            "{key:?}"
        );
    }
}

#[test]
fn schemas_that_no_table_has_are_errors() {
    let deep = |levels| (0..levels).fold(format("l"), |inner, _| around("+l", &inner));
    let formats = [
        "",
        "?",
        "+l",
        "+m",
        "+r",
        "+ud:0",
        "w:-1",
        "w:0",
        "w:2147483647",
        "d:0,0",
    ];
    let mut members = Vec::from(formats.map(format));
    members.extend(["d:39,0", "tsu:\\u0000", "tsu:\\u001b"].map(format));
    members.extend(["+w:-1", "+w:2147483647", "+m", "l"].map(|outer| around(outer, &format("l"))));
    members.push((0..4).fold(format("l"), |inner, _| around("+w:2147483647", &inner)));
    members.extend([deep(25), deep(5000)]);
    members.extend(["u", "c"].map(|codes| format(codes) + r#","dictionary":"u""#));
    let mut schemas = Vec::from_iter(members.iter().map(|it| schema(it)));
    let sound = schema(&format("g"));
    schemas.extend([r#"[]"#, r#"["v"]"#, r#"["w"]"#].map(|key| sound.replace(r#"["k"]"#, key)));
    schemas.extend([
        sound.replace(r#""v""#, r#""k""#),
        sound.replace(":1,", ":0,"),
    ]);
    schemas.extend(["", "{}", "[".repeat(100_000).as_str()].map(String::from));
    let dir = Scratch::new();
    for schema in schemas {
        let table = forge(&dir.path(), &schema, &[]);
        assert!(
            matches!(table, Err(Error::BadTable { .. })),
            "{schema}: {table:?}"
        );
    }
    let later = forge(&dir.path(), r#"{"version":3}"#, &[]);
    assert!(matches!(
        later,
        Err(Error::UnsupportedVersion { found: 3, .. })
    ));
}

#[test]
fn random_changes_to_rows_and_schemas_never_panic() {
    let (dir, mut outcomes) = (Scratch::new(), [0; 3]);
    for seed in 0..600 {
        let mut rng = Rng::with_seed(seed);
        let data = random::batch(&mut rng, 4);
        let mut encoder = Encoder::new(&data, &["id"]).unwrap();
        let mut texts = vec![encoder.metadata()["hidx.table"].clone().into_bytes()];
        let keep = |key: &[u8], row: &[u8]| {
            texts.extend([key.to_vec(), row.to_vec()]);
            Ok(())
        };
        encoder.encode(&data, keep).unwrap();
        let victim = &mut texts[rng.choice([0, 1, 2, 2, 4, 4]).unwrap()];
        let at = rng.usize(..=victim.len());
        let end = rng.usize(at..=victim.len().min(at + 1));
        let (any, likely) = (rng.u8(..), rng.choice(*b"\0\x01\x02\xff9lu").unwrap());
        victim.splice(
            at..end,
            rng.choice([None, Some(any), Some(likely)]).unwrap(),
        );
        let records = Vec::from_iter(texts[1..].chunks(2).map(|it| (&it[0][..], &it[1][..])));
        let table = forge(&dir.path(), &String::from_utf8_lossy(&texts[0]), &records);
        outcomes[table.map_or(2, |table| usize::from(read_every_way(&table)))] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 30), "{outcomes:?}");
}
