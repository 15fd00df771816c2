//! Each command's job and exit codes.

use std::fs;

use crate::support::{Dir, numbered, records};

#[test]
fn the_sample_goes_through_every_kind_of_index() {
    let dir = Dir::new();
    let sample = include_str!("../../samples/elements.tsv");
    let mut expected: Vec<_> = sample.lines().collect();
    expected.sort();
    dir.write("in", sample);
    for (command, kind) in [
        ("load a in", "live"),
        ("freeze a b", "frozen"),
        ("build c in --memory 16MiB", "frozen"),
        ("build d in --shards 3", "sharded"),
        ("freeze d e --shards 4", "sharded"),
        ("thaw e f", "live"),
    ] {
        dir.run(command).ok();
        let index = dir.names().into_iter().rfind(|name| name != "in").unwrap();
        assert_eq!(dir.run(&format!("get {index} Fe")).ok().text(), "Iron\n");
        let absent = dir.run(&format!("get {index} Xx")).exits(1, &["not found"]);
        assert_eq!(absent.text(), "");
        let verdict = dir.run(&format!("verify {index}")).ok().text();
        assert_eq!(verdict, format!("{index}: ok, {kind}, 118 keys\n"));
        let dump = dir.run(&format!("dump {index}")).ok().text();
        let mut lines: Vec<_> = dump.lines().collect();
        lines.sort();
        assert_eq!(lines, expected);
    }
    assert_eq!(dir.run("stat e --json").ok().json()["shards"], 4);
}

#[test]
fn put_get_and_del() {
    let dir = Dir::new();
    dir.run("put index a 1").ok();
    dir.run("put index a -2").ok();
    dir.pipe("put index b", b"\xff\n").ok();
    dir.run("put index --hex 00ff 0a").ok();
    assert_eq!(dir.run("get index a").ok().text(), "-2\n");
    assert_eq!(dir.run("get index b --raw").ok().stdout, b"\xff\n");
    assert_eq!(dir.run("get index --hex 00FF").ok().text(), "0a\n");
    dir.run("del index b").ok();
    dir.run("del index b").exits(1, &["not found"]);
    dir.run("del index --hex 00ff").ok();
    assert_eq!(dir.records("index"), records(&[("a", "-2")]));
}

#[test]
fn stat_adds_up_and_compact_drops_garbage() {
    let dir = Dir::new();
    dir.pipe("load index", numbered(1000)).ok();
    dir.pipe("load index", numbered(100)).ok();
    let stat = dir.run("stat index --json --probes").ok().json();
    let number = |name: &str| stat[name].as_u64().unwrap();
    assert_eq!((&stat["kind"], number("keys")), (&"live".into(), 1000));
    assert_eq!(number("data_bytes"), numbered(1000).len() as u64 - 2000);
    let sections = ["header", "slot", "pilot", "record", "checksum"];
    let sum: u64 = sections
        .map(|name| number(&format!("{name}_bytes")))
        .iter()
        .sum();
    assert_eq!(sum, dir.read("index").len() as u64);
    assert!(number("garbage_bytes") > 0);
    let hits = stat["probes"]["hits"].as_array().unwrap();
    let total: f64 = hits.iter().map(|share| share.as_f64().unwrap()).sum();
    assert!((total - 1.0).abs() < 1e-6);

    dir.run("compact index").ok();
    assert_eq!(dir.run("stat index --json").ok().json()["garbage_bytes"], 0);
    let text = dir.run("stat index --probes").ok().text();
    for word in [
        "keys              1000\n",
        "overhead per key",
        "theory",
        "% ####",
    ] {
        assert!(text.contains(word), "{text}");
    }
}

#[test]
fn a_seed_makes_a_build_reproducible() {
    let dir = Dir::new();
    for build in ["build a --seed 7", "build b --seed 7", "build c"] {
        dir.pipe(build, numbered(100)).ok();
    }
    assert!(dir.read("a") == dir.read("b") && dir.read("a") != dir.read("c"));
}

#[test]
fn only_a_frozen_index_is_replaced_without_force() {
    let dir = Dir::new();
    dir.write("notes", "precious");
    dir.run("put live a 1").ok();
    dir.pipe("build frozen", "b\t2").ok();
    dir.run("freeze live frozen").ok();
    for command in ["freeze live notes", "build notes", "build live"] {
        dir.run(command).exits(4, &["--force"]);
    }
    dir.run("thaw frozen notes").exits(4, &["another name"]);
    dir.run("put frozen a 2").exits(4, &["hidx thaw"]);
    for command in ["load notes", "get notes a", "verify notes", "compact notes"] {
        dir.run(command).exits(3, &["notes"]);
    }
    assert_eq!(dir.read("notes"), b"precious");
    dir.run("freeze frozen notes --force").ok();
    assert_eq!(dir.records("notes"), records(&[("a", "1")]));
}

/// An index of 5,000 records in which one byte of `value2500` is wrong.
fn damaged(command: &str) -> Dir {
    let dir = Dir::new();
    dir.pipe(&format!("{command} index"), numbered(5000)).ok();
    let mut bytes = dir.read("index");
    // Without its key, it could be `value250` and a byte of the next record's checksum.
    let at = memchr::memmem::find(&bytes, b"key2500value2500").unwrap();
    bytes[at + "key2500".len()] ^= 1;
    dir.write("index", bytes);
    dir
}

#[test]
fn damage_exits_3() {
    for command in ["load", "build"] {
        let dir = damaged(command);
        for command in [
            "get index key2500",
            "get index --keys -",
            "dump index",
            "join index --on 1 --no-header",
            "freeze index out",
        ] {
            dir.pipe(command, "key2500\n").exits(3, &["hidx repair"]);
        }
        let verdict = dir.run("verify index --json").exits(3, &[]).json();
        assert!(verdict["ok"] == false && verdict["offset"].is_u64());
        assert_eq!(dir.names(), ["index"]);
    }
}

#[test]
fn repair_saves_the_rest_and_leaves_the_original() {
    for command in ["load", "build"] {
        let dir = damaged(command);
        let before = dir.read("index");
        let report = dir.run("repair index out").exits(0, &[]).text();
        assert!(report.contains("lost "), "{report}");
        let saved = dir.records("out");
        assert!((4000..5000).contains(&saved.len()));
        assert!(
            saved
                .iter()
                .all(|(key, value)| key[3..] == value[5..] && value[0] == b'v')
        );
        assert!(dir.read("index") == before);
    }
}

#[test]
fn a_writer_tells_of_a_dropped_commit_and_repair_saves_it() {
    let dir = Dir::new();
    let options = hidx::Options::new().sync(false);
    let mut index = options.open(dir.path("open")).unwrap();
    index
        .extend([("gone", ""), ("saved", "1"), ("torn", "2")])
        .unwrap();
    index.remove("gone").unwrap();
    index.insert("torn", "3").unwrap();
    index.commit().unwrap();
    dir.write("index", dir.read("open").split_last().unwrap().1);
    dir.run("put index later 4")
        .exits(0, &["dropped", "index.torn-"]);
    dir.run("verify index").exits(0, &["index.torn-"]);
    let report = dir.run("repair index out").ok().text();
    assert!(report.contains("out.dropped-1 has 2 keys") && report.contains("removed \"gone\""));
    assert_eq!(dir.records("out"), records(&[("later", "4")]));
    assert_eq!(
        dir.records("out.dropped-1"),
        records(&[("saved", "1"), ("torn", "2")])
    );
}

#[test]
fn a_missing_shard_is_never_an_absent_key() {
    let dir = Dir::new();
    dir.pipe("build index --shards 2", numbered(1000)).ok();
    let files = fs::read_dir(dir.path("index"))
        .unwrap()
        .map(|file| file.unwrap().path());
    fs::remove_file(
        files
            .max_by_key(|path| path.metadata().unwrap().len())
            .unwrap(),
    )
    .unwrap();
    let keys: String = (0..1000).map(|n| format!("key{n}\n")).collect();
    for command in ["get index --keys -", "dump index", "verify index"] {
        dir.pipe(command, &keys).exits(3, &["shard"]);
    }
}

#[test]
fn help_completions_and_manual_cover_the_commands() {
    let dir = Dir::new();
    dir.run("man pages").ok();
    let script = dir.run("completions bash").ok().text();
    let manual = dir.run("man").ok().text();
    for name in "load build freeze thaw get join put del dump verify stat compact repair".split(' ')
    {
        let help = dir.run(&format!("{name} --help")).ok().text();
        assert!(help.contains("Example"), "{name}");
        assert!(script.contains(name) && manual.contains(name), "{name}");
        assert!(dir.path(&format!("pages/hidx-{name}.1")).exists());
    }
}
