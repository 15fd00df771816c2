//! Compressed input, and files that are not text at all.

use crate::support::{Dir, built, gzip, numbered, records};

fn zstd(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).unwrap();
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn zstd_is_read_by_its_content() {
    let expected = records(&[("a", "x")]);
    let skipped = b"P*M\x18\x01\0\0\0?".to_vec();
    for (file, bytes) in [
        ("in", zstd(b"a\tx\n")),
        ("in", [skipped, zstd(b"a\t"), zstd(b"x\n")].concat()),
        ("in.csv.zst", zstd(b"k,v\na,x\n")),
    ] {
        assert_eq!(built(file, "", bytes, &[]), expected);
    }
    let dir = Dir::new();
    dir.pipe("build out", zstd(numbered(50_000).as_bytes()))
        .ok();
    let run = dir.pipe("get out --keys -", zstd(b"key49999\n"));
    assert_eq!(run.ok().text(), "key49999\tvalue49999\n");
    dir.pipe("build out", zstd(b"")).exits(2, &["is empty"]);
}

#[test]
fn zstd_that_is_cut_or_changed_is_refused() {
    let dir = Dir::new();
    let mut whole = zstd(b"a\tb\n");
    for len in 1..whole.len() {
        dir.pipe("build out", &whole[..len]).exits(2, &["line "]);
    }
    let value = whole.len() - 6;
    whole[value] ^= 1;
    dir.pipe("build out", whole).exits(2, &["damaged"]);
    assert!(dir.names().is_empty());
}

#[test]
fn other_files_are_named_whatever_the_encoding() {
    let dir = Dir::new();
    dir.store("index", &records(&[("a", "1")]));
    let tar = [&b"a.tsv"[..], &[0; 252], b"ustar\0"].concat();
    let cases: [(&[u8], &str); 13] = [
        (b"\xfd7zXZ\0\0\x04\t\n", "xz -dc"),
        (b"BZh91AY&SY\n\t", "bzip2 -dc"),
        (b"BZh91AY&SYa\tbc\x06\xdd", "bzip2 -dc"),
        (b"\x04\x22\x4d\x18\x64\x40", "lz4 -dc"),
        (b"PK\x03\x04\x14\0", "xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "xls"),
        (b"PAR1\x15\x04\t", "Parquet"),
        (b"ARROW1\0\0", "Arrow"),
        (b"SQLite format 3\0\x10", "sqlite3 -csv"),
        (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
        (&gzip(&tar), "tar -xOf"),
        (&gzip(&gzip(b"a\t1\n")), "twice"),
        (&dir.read("index"), "hidx dump"),
    ];
    for (bytes, advice) in cases {
        for command in [
            "build out",
            "load index --encoding bytes --keys-only",
            "get index --keys -",
            "del index --keys - --encoding bytes",
        ] {
            dir.pipe(command, bytes).exits(2, &[advice]);
        }
    }
    assert_eq!(dir.names(), ["index"]);
    assert_eq!(dir.records("index"), records(&[("a", "1")]));
}

#[test]
fn a_key_may_look_like_the_mark_of_bzip2() {
    for key in ["code1AY&SY", "BZh91AY&SY and more"] {
        let found = built("in", "--keys-only", format!("{key}\n"), &[]);
        assert_eq!(found, records(&[(key, "")]));
    }
}

#[test]
fn zeros_may_follow_gzip_but_nothing_else() {
    let members = [gzip(b"a\t1\n"), gzip(b"b\t2\n"), vec![0; 100_000]].concat();
    assert_eq!(
        built("in.gz", "", &members, &[]),
        records(&[("a", "1"), ("b", "2")])
    );
    let dir = Dir::new();
    dir.pipe("build out", [&members[..], b"junk"].concat())
        .exits(2, &["damaged"]);
}

#[test]
fn a_new_volume_takes_shards() {
    let dir = Dir::new();
    std::fs::create_dir_all(dir.path("volume/lost+found")).unwrap();
    dir.pipe("build volume --shards 2", "a\t1\n").ok();
    assert_eq!(dir.records("volume"), records(&[("a", "1")]));
}
