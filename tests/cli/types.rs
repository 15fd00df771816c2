//! `--key-type` and `--value-type`, against the library's codecs.

use std::collections::BTreeMap;

use hidx::codec::{Json, MessagePack};
use hidx::{Index, Reader};
use serde::{Deserialize, Serialize};

use crate::support::{Dir, sorted};

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct User {
    name: String,
    score: f32,
    by_year: BTreeMap<u16, i64>,
    large: u128,
}

const USERS: &str = "--key-type u64 --value-type msgpack";

#[test]
fn the_tool_reads_and_changes_what_a_program_stored() {
    let dir = Dir::new();
    let mut users = Index::open(dir.path("i"))
        .unwrap()
        .typed::<u64, MessagePack<User>>();
    let ada = User {
        name: "Ada\u{9b}".into(),
        score: 0.1,
        by_year: [(1843, -1)].into(),
        large: 1,
    };
    users.insert(7, &ada).unwrap();
    users.close().unwrap();
    let json = r#"{"name":"Ada\u009b","score":0.1,"by_year":{"$map":[[1843,-1]]},"large":{"$bytes":"AAAAAAAAAAAAAAAAAAAAAQ=="}}"#;
    let run = |command: &str| dir.run(&format!("{command} {USERS}"));
    assert_eq!(run("get i 7").text(), format!("{json}\n"));
    assert_eq!(run("dump i").text(), format!("7\t{json}\n"));
    assert_eq!(
        run("dump i --format jsonl").text(),
        format!("{{\"key\":7,\"value\":{json}}}\n")
    );
    run("get i 8").exits(1, &["key \"8\" not found"]);

    run(&format!("put i 8 {json}")).ok();
    dir.pipe(&format!("put i 9 {USERS}"), "{\"name\": \"Eve\"}\n")
        .ok();
    dir.write("more.jsonl", "{\"id\": 10, \"name\": \"Bob\"}\n");
    run("load i more.jsonl --key id").ok();
    run("del i 7").ok();
    let users = Reader::open(dir.path("i"))
        .unwrap()
        .typed::<u64, MessagePack<User>>();
    assert_eq!(
        (users.get(7).unwrap(), users.get(8).unwrap()),
        (None, Some(ada))
    );
    assert_eq!(
        [9, 10].map(|id| users.get(id).unwrap().unwrap().name),
        ["Eve", "Bob"]
    );

    let listed = |command: &str| dir.pipe(&format!("{command} --keys - {USERS}"), "9\n\n11\n");
    assert_eq!(
        listed("get i --missing empty").text(),
        "9\t{\"name\":\"Eve\"}\nb\"\"\t\n11\t\n"
    );
    assert_eq!(listed("get i --missing only").text(), "11\n");
    listed("del i").ok();
    assert_eq!(dir.records("i").len(), 2);
}

#[test]
fn a_dump_loads_back_to_the_same_bytes() {
    let dir = Dir::new();
    let open = |name| Index::open(dir.path(name)).unwrap();
    let texts = ["", "a\tb", "b\"x\"", "7", "\n", "=1"];
    let tuples = texts.map(|text| ((text, -5, text), [f32::NAN, 1e30]));
    open("tuples")
        .typed::<(String, i8, String), [f32; 2]>()
        .extend(tuples)
        .unwrap();
    let strings = (u128::MAX - 9..).zip(texts.map(String::from));
    open("strings")
        .typed::<u128, MessagePack<String>>()
        .extend(strings)
        .unwrap();
    let floats =
        texts
            .map(String::from)
            .into_iter()
            .zip([0.1, -0.0, f64::INFINITY, 1e300, 5e-324, 3.0]);
    open("floats")
        .typed::<Json<String>, f64>()
        .extend(floats)
        .unwrap();
    let odd: [&[u8]; 4] = [
        b"\x81\xa4$map\x01",
        b"\xd4\x05\x01",
        b"\xcb\x7f\xf0\0\0\0\0\0\0",
        b"\x81\x90\xc4\x01\xff",
    ];
    open("odd")
        .typed::<u8, hidx::codec::Raw>()
        .extend((0..).zip(odd).take(4))
        .unwrap();
    for (name, key, value) in [
        ("tuples", "string,i8,string", "f32[2]"),
        ("strings", "u128", "msgpack"),
        ("floats", "json", "f64"),
        ("odd", "u8", "msgpack"),
    ] {
        for format in ["tsv", "jsonl", "cdb"] {
            let options = format!("--format {format} --key-type {key} --value-type {value}");
            let dump = dir.run(&format!("dump {name} {options}")).ok().stdout;
            dir.pipe(&format!("build copy {options}"), dump).ok();
            assert_eq!(dir.records("copy"), dir.records(name), "{options}");
        }
    }
}

#[test]
fn white_space_makes_no_other_json_key() {
    let dir = Dir::new();
    let key = (1, String::from("a \\\" b"));
    Index::open(dir.path("i"))
        .unwrap()
        .typed::<Json<(u8, String)>, String>()
        .insert(key, "found")
        .unwrap();
    let found = dir.pipe("get i --keys - --key-type json", r#"[1, "a \\\" b" ]"#);
    assert!(found.text().ends_with("\tfound\n"));
}

#[test]
fn a_tuple_comes_from_several_columns() {
    let dir = Dir::new();
    dir.write("in.csv", "page,year,count\n/a,2026,3\n/b,2026,4\n");
    let types = "--key-type string,u16 --value-type u32";
    dir.run(&format!(
        "build i in.csv --key page --key year --value count {types}"
    ))
    .ok();
    let counts = Reader::open(dir.path("i"))
        .unwrap()
        .typed::<(String, u16), u32>();
    assert_eq!(counts.get(("/b", 2026)).unwrap(), Some(4));
    let found = dir.pipe(
        &format!("get i --keys - --format jsonl {types}"),
        "/a\t2026\n/a\t1\n",
    );
    assert_eq!(sorted(&found.text()), [r#"{"key":"/a\t2026","value":3}"#]);
}

#[test]
fn what_does_not_fit_its_type_is_refused() {
    let dir = Dir::new();
    dir.run("put i a text").ok();
    for (command, words) in [
        (
            "put i 256 x --key-type u8",
            "\"256\" is not a number of the type u8",
        ),
        ("put i a 1e99 --value-type f32", "is not a number"),
        ("put i a text --value-type msgpack", "is not JSON"),
        (
            "put i a {\"$bytes\":1} --value-type msgpack",
            "malformed $bytes",
        ),
        (
            "put i a [18446744073709551617] --value-type msgpack",
            "over 64 bits",
        ),
        ("put i a [1] --value-type u8[2]", "an array of 2"),
        ("del i a --key-type string,u8", "2 parts joined by tabs"),
        (
            "get i a --value-type u64",
            "the key \"a\" does not fit --value-type u64: it has 4 bytes",
        ),
        ("get i a --value-type msgpack", "follow the end"),
        ("dump i --value-type json", "is not JSON"),
        ("dump i --key-type u16", "does not fit --key-type"),
        ("dump i --key-type usize", "the types are"),
        ("dump i --key-type u8 --hex", "--hex"),
    ] {
        dir.run(command).exits(2, &[words]);
    }
    dir.pipe("load i --key-type u8", "1\tx\nx\ty\n")
        .exits(2, &["line 2"]);
    dir.pipe("get i --keys - --key-type u8", "1\nx\n")
        .exits(2, &["line 2"]);
    dir.pipe(
        "build f --key-type u8 --on-duplicate error",
        "1\tx\n01\ty\n",
    )
    .exits(2, &["duplicate key \"1\""]);
    assert_eq!(dir.run("dump i").text(), "a\ttext\n");
    dir.pipe("put i deep", vec![0x91; 100_000]).ok();
    dir.run("get i deep --value-type msgpack")
        .exits(2, &["not MessagePack"]);
}
