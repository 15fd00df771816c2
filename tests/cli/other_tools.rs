//! Round trips through the real cdb, LMDB and gdbm tools (Debian: tinycdb, lmdb-utils, gdbmtool).
//!
//! Run them with `cargo test --test cli -- --ignored`.

use crate::support::{Dir, Records, Run, awkward, records};

/// Dumps `set` in `format`, passes it through another tool's database, and loads it again.
fn round_trip(mut set: Records, format: &str, load: [&str; 2], dump: [&str; 2]) {
    // Enough to overflow LMDB's default map, with values that waste much of their pages.
    set.extend((0..20_000).map(|n| (format!("key{n}").into(), vec![n as u8; 1 + n * 37 % 2500])));
    let dir = Dir::new();
    dir.store("index", &set);
    let text = dir
        .run(&format!("dump index --format {format}"))
        .ok()
        .stdout;
    Run::of(&mut dir.program(load[0], load[1]), &text).exits(0, &[]);
    let text = Run::of(&mut dir.program(dump[0], dump[1]), b"").ok().stdout;
    dir.pipe("build copy", text).ok();
    assert!(dir.records("copy") == set);
}

#[test]
#[ignore = "needs cdb"]
fn cdb() {
    round_trip(awkward(), "cdb", ["cdb", "-c db"], ["cdb", "-d db"]);
}

#[test]
#[ignore = "needs cdb"]
fn cdb_with_repeated_keys() {
    let dir = Dir::new();
    let cdb =
        |arguments: &str, input: &[u8]| Run::of(&mut dir.program("cdb", arguments), input).ok();
    let lines = (0..3000).map(|n| format!("key{} value{}\n", n * n % 101, n % 1000));
    cdb("-c -m old", lines.collect::<String>().as_bytes());
    let text = cdb("-d old", b"").stdout;
    for options in ["", "--compress --shards 3"] {
        let build = format!("build index{} --on-duplicate all {options}", options.len());
        dir.pipe(&build, &text).ok();
        let dump = format!("dump index{} --format cdb", options.len());
        cdb("-c new", &dir.run(&dump).ok().stdout);
        assert_eq!(cdb("-d new", b"").stdout.len(), text.len());
        for key in (0..=50).map(|n| n * n % 101) {
            let values = |file| cdb(&format!("-q -m {file} key{key}"), b"").text();
            assert!(values("old").lines().count() > 1);
            assert_eq!(values("new"), values("old"));
        }
    }
}

#[test]
#[ignore = "needs mdb_load and mdb_dump"]
fn lmdb() {
    let mut set = awkward();
    set.retain(|key, _| (1..=511).contains(&key.len()));
    round_trip(set, "db", ["mdb_load", "-n db"], ["mdb_dump", "-n db"]);
}

#[test]
#[ignore = "needs mdb_load and mdb_dump"]
fn lmdb_print_format() {
    let dir = Dir::new();
    Run::of(&mut dir.program("mdb_load", "-n -T db"), b"a b\n\\00\\ff\n").ok();
    let text = Run::of(&mut dir.program("mdb_dump", "-n -p db"), b"")
        .ok()
        .stdout;
    dir.pipe("load index", text).ok();
    assert_eq!(
        dir.records("index"),
        [(b"a b".into(), vec![0, 0xff])].into()
    );
}

#[test]
#[ignore = "needs gdbm_load and gdbm_dump"]
fn gdbm() {
    // gdbm_load 1.23 refuses empty fields, even in gdbm_dump's own output.
    let mut set = awkward();
    set.retain(|key, value| !key.is_empty() && !value.is_empty());
    round_trip(set, "gdbm", ["gdbm_load", "- db"], ["gdbm_dump", "db"]);
}

#[test]
#[ignore = "needs cdb"]
fn cdb_map_format() {
    let dir = Dir::new();
    Run::of(&mut dir.program("cdb", "-c -m db"), b"a  b c\n# note\nd\n").ok();
    let text = Run::of(&mut dir.program("cdb", "-d -m db"), b"")
        .ok()
        .stdout;
    dir.pipe("load index --format map", text).ok();
    assert_eq!(dir.records("index"), records(&[("a", "b c"), ("d", "")]));
}
