//! `--map`, `--ttl`, recorded types, and dumps that keep them.

use std::time::Duration;

use hidx::codec::Raw;
use hidx::{Reader, SharedIndex};

use crate::support::{Dir, awkward, eventually, sorted};

const GOLDEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden");

fn service() -> Dir {
    let dir = Dir::new();
    let store = SharedIndex::open(dir.path("app")).unwrap();
    store
        .map::<u64, String>("users")
        .unwrap()
        .insert(7, "Ada")
        .unwrap();
    let sessions = store.map::<(String, u16), i64>("sessions").unwrap();
    sessions
        .insert_for(("web", 1), -5, Duration::from_secs(3600))
        .unwrap();
    dir
}

#[test]
fn the_tool_goes_by_the_recorded_types() {
    let dir = service();
    assert_eq!(dir.run("get app --map users 7").text(), "Ada\n");
    dir.run("put app --map users 8 Eve").ok();
    dir.pipe("load app --map users", "9\tMax\n").ok();
    assert_eq!(
        dir.pipe("get app --map users --keys", "8\n9\n").text(),
        "8\tEve\n9\tMax\n"
    );
    assert_eq!(
        dir.pipe("join app --map users --on id --format csv", "id\n7\nx\n")
            .text(),
        "id,value\n7,Ada\nx,\n"
    );
    dir.run("del app --map users 9").ok();
    dir.pipe("del app --map users --keys", "8\n").ok();
    assert_eq!(
        dir.run("dump app --map sessions --plain --format jsonl")
            .text(),
        "{\"key\":\"web\\t1\",\"value\":-5}\n"
    );
    assert_eq!(
        dir.run("get app --map users --hex 0700000000000000").text(),
        "416461\n"
    );

    let before = dir.read("app");
    dir.run("put app --map users seven Ada")
        .exits(2, &["not a number of the type u64"]);
    dir.run("put app --map users --hex 07 41")
        .exits(2, &["does not fit the map's type u64"]);
    dir.run("put app --map users 7 Ada --key-type bytes")
        .exits(2, &["does not fit"]);
    dir.pipe("put app --map users 7", b"\xff")
        .exits(2, &["not UTF-8"]);
    dir.pipe("load app --map users", "+1,1:7->A\n\n")
        .exits(2, &["line 1", "does not fit"]);
    dir.run("put app --map users 7 Ada --key-type i64")
        .exits(2, &["\"u64\", and not i64"]);
    dir.run("get app --map users 7 --key-type i64")
        .exits(2, &["\"u64\", and not i64"]);
    dir.run("get app --map user 7")
        .exits(2, &["has no map \"user\""]);
    dir.run("del app --map user 7")
        .exits(2, &["has no map \"user\""]);
    dir.run("get app 7").exits(1, &["choose one with --map"]);
    dir.run("map app users --retype --value-type u32")
        .exits(2, &["does not fit"]);
    assert!(dir.read("app")[16384..] == before[16384..]);
}

#[test]
fn given_types_are_recorded_where_there_is_nothing_yet() {
    let dir = Dir::new();
    dir.write("in", "7\t-1\n");
    let types = "--key-type u8 --value-type i8";
    for (name, command) in [
        ("a", "put a 7 -1"),
        ("b", "load b in"),
        ("c", "build c in"),
        ("d", "build d in --shards 2"),
    ] {
        dir.run(&format!("{command} {types}")).ok();
        assert_eq!(dir.run(&format!("get {name} 7")).text(), "-1\n");
        assert_eq!(
            Reader::open(dir.path(name))
                .unwrap()
                .map::<u8, i8>("")
                .unwrap()
                .get(7)
                .unwrap(),
            Some(-1)
        );
    }
    dir.pipe("update d", "8\t-2\n").ok();
    dir.pipe("update d", "8\t200\n").exits(2, &["type i8"]);
    assert_eq!(
        sorted(&dir.run("dump d --plain").text()),
        ["7\t-1", "8\t-2"]
    );
}

#[test]
fn maps_are_made_listed_changed_and_removed() {
    let dir = service();
    dir.run("map app cache --value-type json --max-bytes 200")
        .ok();
    dir.pipe("load app --map cache", "a\t1\nb\t2\nc\t3\nd\t4\n")
        .ok();
    assert_eq!(
        dir.run("dump app --map cache --plain").text(),
        "b\t2\nc\t3\nd\t4\n"
    );
    dir.run("map app users --rename people --retype --value-type bytes")
        .ok();
    dir.run("map app sessions --clear").ok();
    let listed = dir.run("map app").text();
    assert!(
        listed.contains("people          u64 to bytes, 1 key") && listed.contains("at most 200 B")
    );
    assert!(
        dir.run("stat app")
            .text()
            .contains("sessions        string,u16 to i64, 0 keys")
    );
    assert_eq!(
        dir.run("stat app --json").json()["maps"],
        dir.run("map app --json").json()
    );
    dir.run("map app people --remove").ok();
    dir.run("map app people --remove").exits(1, &["no map"]);
    dir.run("map app people --clear").exits(2, &["no map"]);
    dir.run("map other people --clear")
        .exits(4, &["no such index"]);
}

#[test]
fn keys_expire() {
    let dir = Dir::new();
    dir.pipe("load app --ttl 1h", "a\t1\nb\t2\nc\t3\n").ok();
    dir.run("put app d 4 --ttl 3600").ok();
    assert!(dir.run("expire app d").text().ends_with("Z\n"));
    dir.run("expire app a --never").ok();
    dir.run("expire app b --ttl 1ms").ok();
    eventually("the key expires", || {
        dir.run("dump app --plain").text().lines().count() == 3
    });
    assert_eq!(dir.run("expire app a").text(), "never\n");
    for command in [
        "get app b",
        "del app b",
        "expire app b",
        "expire app b --never",
    ] {
        dir.run(command).exits(1, &["not found"]);
    }
    dir.run("put app a 1 --ttl 0s").exits(2, &["at least 1ms"]);
}

#[test]
fn a_dump_restores_everything_or_says_what_it_cannot_hold() {
    let dir = service();
    let store = SharedIndex::open(dir.path("app")).unwrap();
    store.extend(awkward()).unwrap();
    // As text, neither would come back as the same bytes.
    dir.run("map app odd --key-type json --value-type msgpack --max-bytes 1MB")
        .ok();
    store
        .map::<Raw, Raw>("odd")
        .unwrap()
        .insert("[1, 2]", [0xca, 0x3d, 0xcc, 0xcc, 0xcd])
        .unwrap();
    let dump = dir.run("dump app").text();
    dir.pipe("load copy", &dump).ok();
    dir.run("freeze app frozen --compress --shards 2").ok();
    dir.run("thaw frozen thawed").ok();
    dir.run("repair frozen saved").ok();
    for name in ["copy", "frozen", "thawed", "saved"] {
        dir.run(&format!("verify {name}")).ok();
        assert_eq!(
            sorted(&dir.run(&format!("dump {name}")).text()),
            sorted(&dump)
        );
    }
    assert_eq!(dir.records("copy"), awkward());

    dir.run("dump app --format csv")
        .exits(2, &["has named maps", "--map"]);
    dir.run("dump app --map sessions --format tsv")
        .exits(2, &["has deadlines", "--plain"]);
    dir.run("dump app --map users --format csv")
        .exits(0, &["does not hold the map's types"]);
    dir.pipe("build built", &dump).exits(2, &["hidx load"]);
    dir.pipe("update frozen", "a\tb\n")
        .exits(2, &["takes no update"]);
    let cut = &dump[..dump.rfind("{\"end").unwrap()];
    dir.pipe("load cut", cut).exits(2, &["cut short"]);
    dir.pipe("load cut", dump.replace("\"Ada\"", "\"Ada\",\"expires\":1"))
        .exits(2, &["line", "expires"]);
    assert!(!dir.path("cut").exists());

    dir.pipe("load one --map users", &dump).ok();
    dir.pipe(
        "load one --map people",
        dir.run("dump app --map users").text(),
    )
    .ok();
    assert_eq!(
        dir.run("map one")
            .text()
            .matches("u64 to string, 1 key")
            .count(),
        2
    );
}

/// `tests/format/check.py` holds the same list to the format's description.
#[test]
fn golden_files_and_their_dump() {
    let dir = Dir::new();
    let expected = std::fs::read_to_string(format!("{GOLDEN}/maps.jsonl")).unwrap();
    dir.pipe("load loaded", &expected).ok();
    dir.write(
        "live",
        std::fs::read(format!("{GOLDEN}/maps-live.hidx")).unwrap(),
    );
    dir.run("compact live").ok();
    let golden =
        ["live.hidx", "frozen.hidx", "sharded"].map(|name| format!("{GOLDEN}/maps-{name}"));
    for name in golden.iter().map(String::as_str).chain(["loaded", "live"]) {
        dir.run(&format!("verify {name}")).ok();
        assert_eq!(
            sorted(&dir.run(&format!("dump {name}")).text()),
            sorted(&expected)
        );
    }
    for name in ["live", "frozen"] {
        assert_eq!(
            dir.run(&format!("get {GOLDEN}/types-{name}.hidx 7")).text(),
            "Ada\n"
        );
    }
}

#[test]
fn a_deadline_in_a_dump_may_be_of_any_zone() {
    let dir = Dir::new();
    let dump = |time: &str| {
        let record = format!(r#"{{"key":"a","value":"b","expires":"{time}"}}"#);
        [
            r#"{"hidx":1,"maps":[{"name":""}]}"#,
            &record,
            r#"{"end":1}"#,
        ]
        .join("\n")
    };
    for time in ["17:30:00+05:30", "07:00:00.000-0500", "12:00:00Z"] {
        dir.pipe("load index", dump(&format!("2999-01-01T{time}")))
            .ok();
        assert!(
            dir.run("dump index")
                .text()
                .contains("2999-01-01T12:00:00.000Z")
        );
    }
    dir.pipe("load index", dump("2999-01-01T12:00:00"))
        .exits(2, &["line 2", "zone"]);
}

#[test]
fn one_shard_of_maps_does_not_pass_for_an_index() {
    let names = std::fs::read_dir(format!("{GOLDEN}/maps-sharded")).unwrap();
    let mut names = names.map(|it| it.unwrap().path().display().to_string());
    let shard = names.find(|it| it.contains("/shard-")).unwrap();
    Dir::new()
        .run(&format!("map {shard}"))
        .exits(3, &["open its directory"]);
}

#[test]
fn types_are_never_passed_over() {
    let dir = Dir::new();
    dir.run("put typed 1 2 --key-type u64 --value-type u32")
        .ok();
    dir.pipe(
        "load plain --format jsonl",
        r#"{"hidx":1,"key":"a","value":"b"}"#,
    )
    .exits(0, &["only the fields"]);
    dir.pipe("load plain", dir.run("dump typed").text())
        .exits(2, &["--retype"]);
    dir.run("put typed --map m 1 2 --key-type u64").ok();
    dir.run("map typed m --clear --key-type string")
        .exits(2, &["u64", "string"]);
    assert_eq!(dir.run("get typed --map m 1").text(), "2\n");
}

#[test]
fn a_bound_removes_entries_only_by_force() {
    let dir = Dir::new();
    dir.run("put app --map m a 1").ok();
    dir.run("map app m --max-bytes 10")
        .exits(2, &["1 of", "--force"]);
    dir.run("get app --map m a").ok();
    dir.run("map app m --max-bytes 10 --force").ok();
    dir.run("get app --map m a").exits(1, &["not found"]);
}

#[test]
fn a_record_that_does_not_fit_its_types_is_restored() {
    let dir = Dir::new();
    let mut index = hidx::Index::open(dir.path("app")).unwrap();
    index.insert("1", "Ada").unwrap();
    index.set_types::<u64, u8>("").unwrap();
    index.close().unwrap();
    dir.pipe("load copy", dir.run("dump app").text()).ok();
    let copy = hidx::Reader::open(dir.path("copy")).unwrap();
    assert_eq!(copy.get("1").unwrap(), Some(&b"Ada"[..]));
}
