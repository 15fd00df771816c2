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
fn what_is_not_text_is_refused() {
    let dir = Dir::new();
    dir.store("index", &records(&[("a", "1")]));
    let tar = [&b"a.tsv"[..], &[0; 252], b"ustar\0"].concat();
    let cases: [&[u8]; 7] = [
        b"\xfd7zXZ\0\0\x04\t\n",
        b"PK\x03\x04\x14\0",
        b"SQLite format 3\0\x10",
        b"\xff\xfe\0\0a\0\0\0",
        b"a\0\t\0b\0\n\0",
        &gzip(&tar),
        &gzip(&gzip(b"a\t1\n")),
    ];
    for command in [
        "build out",
        "load index --encoding windows-1252 --keys-only",
        "get index --keys -",
        "del index --keys - --encoding utf-8",
    ] {
        for bytes in cases {
            dir.pipe(command, bytes).exits(2, &["not text"]);
        }
        dir.pipe(command, b"PAR1\x15\x04\t").exits(2, &["Parquet"]);
        dir.pipe(command, dir.read("index"))
            .exits(2, &["hidx dump"]);
    }
    dir.pipe("build out", b"BZh91AY&SYa\tbc\x06\xdd")
        .exits(2, &["not text"]);
    assert_eq!(dir.names(), ["index"]);
    assert_eq!(dir.records("index"), records(&[("a", "1")]));
}

#[test]
fn only_gzip_may_follow_gzip() {
    let members = [gzip(b"a\t1\n"), gzip(b"b\t2\n")].concat();
    assert_eq!(
        built("in.gz", "", &members, &[]),
        records(&[("a", "1"), ("b", "2")])
    );
    for rest in [&b"junk"[..], &[0; 512]] {
        Dir::new()
            .pipe("build out", [&members, rest].concat())
            .exits(2, &["damaged"]);
    }
}

#[test]
fn a_new_volume_takes_shards() {
    let dir = Dir::new();
    std::fs::create_dir_all(dir.path("volume/lost+found")).unwrap();
    dir.pipe("build volume --shards 2", "a\t1\n").ok();
    assert_eq!(dir.records("volume"), records(&[("a", "1")]));
}
